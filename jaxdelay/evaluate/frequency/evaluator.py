"""Latencies, directions, other agents, plants and sensors, answered by an integral over frequencies."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdelay.compute.arrays import Edges, Flag, PerLink, Scalar, Square, is_traced, matmul, namespace
from jaxdelay.compute.backend import eager_or_compiled, needs_jax, on_host, stop_gradient, xp
from jaxdelay.compute.differentiation import with_derivatives
from jaxdelay.compute.loops import at_each, mapped, only_if
from jaxdelay.compute.pytrees import pytree
from jaxdelay.errors import InputError
from jaxdelay.evaluate.evaluator import (
    Answer,
    Delays,
    Evaluator,
    PerBranch,
    Taylor,
    after_none,
    falls_from_first,
    masked_slopes,
    stackwise,
)
from jaxdelay.evaluate.frequency.changes import Changes
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.evaluate.frequency.connectivity import adjacency, latest
from jaxdelay.evaluate.frequency.extremes import Blur, Bottleneck, blur, growth_rate
from jaxdelay.evaluate.frequency.gains import low_rank_gains
from jaxdelay.evaluate.frequency.hessian import expansion
from jaxdelay.evaluate.frequency.margin import delay_margin, delay_stretch
from jaxdelay.evaluate.frequency.panels import Panel, sum_over
from jaxdelay.evaluate.frequency.quadrature import Quadrature
from jaxdelay.evaluate.frequency.sampled import characteristic_of
from jaxdelay.evaluate.frequency.variance import Accuracy, Channel
from jaxdelay.evaluate.frequency.whole_periods import Verdict, last_stable
from jaxdelay.model.branches import REFERENCE, Branches, at_ends, cancels
from jaxdelay.model.clock import Clock, Stretch
from jaxdelay.model.padding import pad_branches
from jaxdelay.model.parts import Support
from jaxdelay.model.system import System

NODE_LIMIT = 1024
_EITHER_WAY = (
    "latency own_latency directed agent unlike headway output_derivative sensor_noise effort leaders output noise"
)
SAMPLED = f"{_EITHER_WAY} period"
_Found = tuple[Scalar, PerBranch, Accuracy]
"""ρ_ss, a result to each branch, and how far they hold."""


def check_integral(n: int) -> None:
    """Refuse a question that needs dense inverses of more nodes than can be afforded."""
    if n > NODE_LIMIT:
        raise InputError(
            f"this is limited to {NODE_LIMIT:,} nodes, since each frequency takes a dense inverse: latencies, "
            "directions, unlike agents, a headway, a physical layer, velocities, a loss to each link, and a period "
            "with other agents; what a link does under sensor noise, or with an output beside noise or effort; and "
            "with other agents also a search for links, training_loss, and the derivatives of gains or of variances "
            "under noise. Use a smaller network, or leave out that part of the model"
        )


@pytree
class Frequency(Evaluator):
    """ρ_ss = (1/π) ∫ ‖C Δ(iω)⁻¹ B‖² dω where a count of the roots shows stability, and +inf elsewhere.

    `evaluate` and `find_margin` return their doubts. `value`, `margin` and `value_and_slopes` are silent. The other
    answers warn if they fall short, outside all transformations.
    """

    TAKES = Support(f"{_EITHER_WAY} physical", SAMPLED)
    REPAYS_PADDING = True
    PADS_BRANCHES = True

    @property
    def work_size(self) -> int:
        """Each frequency takes a dense matrix, however few the links."""
        return self.n**2

    def evaluate(self, tau: Delays) -> Answer:
        return _answer(*self._value(tau))

    def find_margin(self) -> Answer:
        return _answer(*self._margin())

    def stretch(self, tau: Scalar, enough: Scalar | float | None = None) -> Answer:
        """A stretch above `enough` may come out as +inf, which spares the search for it."""
        if self.system.latency is None:
            return super().stretch(tau)
        answer = _answer(*self._stretch(tau, None if enough is None else 0 * tau + enough))
        doubt = "the stretch may be higher than this: past it the roots are too many or too near the axis to count"
        return answer._replace(doubt=doubt) if answer.doubt else answer

    def value(self, tau: Delays) -> Delays:
        return self.evaluate(tau).value

    def margin(self) -> Scalar:
        return self.find_margin().value

    def delay_slope(self, tau: Delays) -> Delays:
        if self.system.period is None:
            return _answer(*self._delay_slope(tau)).reported()
        value = self.evaluate(tau).reported()  # which moves in steps
        return namespace(value).where(value < np.inf, self.scalar(0), value)

    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        return _answer(*self._covariance(tau, diagonal_only=True)).reported()

    def covariance(self, tau: Scalar) -> Square:
        return _answer(*self._covariance(tau, diagonal_only=False)).reported()

    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        self._check_are_known(branches)
        return _answer(*self._padded_if_compiled(self._slopes, tau, branches)[1:]).reported()

    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        self._check_are_known(changes)
        return _answer(*self._padded_if_compiled(self._gains, tau, changes)[1:]).reported()

    def rough_gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        """`gain` on the mesh of the network itself. It is far off for a change that brings a root near the axis.

        Under packet loss it holds the added noise, and its prices, as they are today.
        """
        return self._padded_if_compiled(partial(self._gains, rough=True), tau, changes)[1]

    def value_and_slopes(self, tau: Scalar) -> tuple[Scalar, PerLink]:
        """In one pass. The value has no derivative."""
        return self._padded_if_compiled(self._slopes, tau, self.system.links())[:2]

    @eager_or_compiled
    def expansion(self, tau: Scalar) -> Taylor:
        system = self.system
        links = system.links()
        units = links._replace(weights=xp.ones_like(links.weights))
        changes = Changes.of(system, tau, units, 2 * links.weights)
        channel, _ = self._channel_of_changes(tau)
        found = expansion(channel, changes, 2 * changes.weights)
        return found if channel.is_plain else Taylor(*self._slopes(tau, links)[:2], found.hessian)

    @eager_or_compiled
    def growth_without_delay(self, is_needed: Flag) -> Scalar:
        """About the rate at which disagreement would grow with no delay at all; +inf where no weights could help."""
        zero = xp.zeros((), self.dtype)
        channel = self.with_system(self.system.mean().changed(period=None))._mean_channel(zero)
        return xp.where(channel.bounded, only_if(is_needed, lambda: growth_rate(channel.delta), zero), xp.inf)

    @eager_or_compiled
    def within_precision(self) -> tuple[System, Scalar, Blur]:
        """Its system, or one like it without links too faint to resolve; the ratio of their ρ_ss; and its own blur."""
        system = self.system
        bottleneck = Bottleneck.of(system)
        if system.has_only_links and not system.directed:  # which spares compiling one more integral
            found = Blur(bottleneck.is_blurred, xp.array(False))
        else:
            undelayed = stop_gradient(system.mean().changed(latency=None, period=None))
            # Only a faint link can blur the paper's agent.
            may_blur = bottleneck.is_faint | (not system.has_only_links)
            sharp = Blur(xp.array(False), xp.array(False))
            found = only_if(may_blur, lambda: blur(undelayed), sharp)
        return *bottleneck.lifted(system, bottleneck.is_faint & found.spoils_value), found

    def _padded_if_compiled(self, answer: Callable[..., _Found], tau: Scalar, changes: Branches) -> _Found:
        """So that any number of changes share compiled code."""
        changes = changes._replace(prices=None)
        if is_traced(changes) or not needs_jax(self, tau, changes):
            return answer(tau, changes)
        value, results, accuracy = answer(tau, pad_branches(changes, 128))
        return value, results[: changes.size], accuracy

    @eager_or_compiled
    def _slopes(self, tau: Scalar, branches: Branches) -> _Found:
        # A slope's error is judged by what it comes to over a typical weight.
        magnitudes = stop_gradient(abs(self.system.weights))
        typical = magnitudes.sum() / xp.maximum(xp.sum(magnitudes > 0), 1).astype(self.dtype)
        typical = xp.where((typical > 0) & (typical < xp.inf), typical, 1)
        value, falls, accuracy = self._gains(
            tau, branches._replace(weights=xp.full(branches.size, typical)), linear=True
        )

        slopes = xp.where(falls > -xp.inf, -falls / typical, xp.inf)
        return value, masked_slopes(self.system, branches.ends, slopes, value < xp.inf), accuracy

    @eager_or_compiled
    @stackwise()
    def _gains(self, tau: Scalar, given: Branches, *, linear: bool = False, rough: bool = False) -> _Found:
        system = self.system
        if given.size == 0:
            value, accuracy = stop_gradient(self._value(tau))
            return value, xp.zeros(0, self.dtype), accuracy
        if system.latency is None and given.latency is not None:
            # Whether agents know their own state afresh matters from the first latency on.
            system = system.changed(latency=xp.zeros_like(system.weights))
        evaluator = self.with_system(system)

        branches, allowed = evaluator.screened_changes(given)
        if system.loses_packets and not (linear or rough):
            value, falls, accuracy = evaluator._gains_one_by_one(tau, branches, allowed)
            return value, xp.where(allowed, falls, -xp.inf), accuracy
        changes = Changes.of(system, tau, branches, evaluator._rise_in_squares(branches, linear))
        channel, known = evaluator._channel_of_changes(tau, spare_weight=0.0 if linear else changes.heaviest)
        delta = stop_gradient(channel.delta)
        may_change_drift = not (linear or system.agent.is_the_papers) and delta.sees_drift and delta.drifts
        # A node that becomes the reference has no command any more, where the limit of a high gain would have one.
        may_lose_command = not (linear or delta.drifts or system.effort is None)
        is_apart = xp.zeros_like(allowed)
        if not linear:
            fixed = stop_gradient(changes)
            # The count of roots would not tell: agents that are stable alone stay so when they are cut apart.
            allowed &= ~fixed.disconnects(delta)
            if may_change_drift:
                is_apart = allowed & fixed.may_change_drift(delta)
            if may_lose_command:
                is_apart = allowed & (fixed.weights == xp.inf)
            if delta.is_plant:
                allowed &= is_apart | ~fixed.leaves_root_at_zero(delta)
            changes = changes.only(allowed)

        value, falls, accuracy = low_rank_gains(channel, changes.only(~is_apart), linear, rough)
        if may_change_drift or may_lose_command:
            _, falls_apart, accuracies = evaluator._gains_one_by_one(tau, branches, is_apart, needs_value=False)
            falls = xp.where(is_apart, falls_apart, falls)
            accuracy = jax.tree.map(xp.append, accuracy, accuracies)
        return value if known is None else known, xp.where(allowed, falls, -xp.inf), accuracy

    def _check_are_known(self, branches: Branches) -> None:
        """Refuse a new link without a latency or a loss, where the others have one and the links can be seen."""
        system = self.system
        columns = {"latency": (system.latency, branches.latency), "link_loss": (system.link_loss, branches.loss)}
        unknown = [name for name, (own, given) in columns.items() if own is not None and given is None]
        if not unknown or is_traced((branches.ends, system.edges)):
            return
        is_there = np.eye(self.n, dtype=bool)
        is_there[tuple(np.asarray(system.edges).T)] = True
        if not system.directed:
            is_there = is_there | is_there.T
        pairs = np.asarray(branches.ends)
        absent = ~is_there[tuple(pairs.T)] & (pairs[:, 0] != REFERENCE)
        if system.node_count is not None and not is_traced(system.node_count):
            absent &= pairs.max(axis=1) < np.asarray(system.node_count)  # a link at padding needs none
        if absent.any():
            pair = tuple(pairs[absent][0].tolist())
            raise InputError(f"the link {pair} is not there, so its {unknown[0]} is unknown; give {unknown[0]}=")

    def _mean_channel(self, tau: Scalar, spare_weight: Scalar | float = 0.0) -> Channel:
        delta = characteristic_of(self.system, tau, spare_weight)
        return Channel.of(delta, self.system, self.output, self.noise)

    def _channel(self, tau: Scalar) -> Channel:
        """The one whose integrals are the true variances."""
        return self._mean_channel(tau)

    def _channel_of_changes(self, tau: Scalar, spare_weight: Scalar | float = 0.0) -> tuple[Channel, Scalar | None]:
        """The one that has the true slopes; and the value, unless that is its integral."""
        return self._mean_channel(tau, spare_weight), None

    def _verdict(self, tau: Scalar) -> Verdict:
        return Verdict.of(characteristic_of(self.system, tau))

    @eager_or_compiled
    @stackwise(has_aux=True)
    def _value(self, tau: Delays) -> tuple[Array, Accuracy]:
        fixed = stop_gradient(self)

        def at(tau: Scalar) -> tuple[Scalar, Accuracy, Quadrature | None]:
            channel = fixed._channel(tau)
            found = channel.integrate()
            # Only derivatives need the meshes, which would fill the memory along a fine curve.
            return channel.value(found), channel.accuracy(found), None if on_host() else found

        def on_the_meshes(inputs: tuple, varies: tuple) -> Array:
            evaluator, delays, found = inputs
            in_delays = bool(varies[1] or varies[0].system.latency)
            return at_each(lambda tau, found: evaluator._value_on_mesh(tau, found, in_delays), delays, found)

        value, accuracy, found = at_each(at, stop_gradient(tau))
        return with_derivatives(value, on_the_meshes, (self, tau, found)), accuracy

    def _value_on_mesh(self, tau: Scalar, found: Quadrature, in_delays: bool) -> Scalar:
        """ρ_ss once more on the mesh that was found, in a form that can be differentiated."""
        channel = self._channel(tau)

        def term(nodes: Panel) -> Scalar:
            return xp.sum(nodes.weight[:, None] * channel.power(nodes, channel.delta.resolvent(nodes.s)))

        integral = sum_over(channel.mesh_for_derivatives(found, in_delays), term) * channel.delta.variance_unit
        return integral + xp.where(found.stable[0], channel.effort_of_sensors, 0)

    @eager_or_compiled
    @stackwise(has_aux=True)
    def _margin(self) -> tuple[Scalar, Accuracy]:
        system = self.system
        if system.period is None:
            return delay_margin(Characteristic.of(system, xp.zeros((), self.dtype)))
        judge = stop_gradient(self)._verdict
        return last_stable(judge, xp.ones(1, self.dtype), self._clock, is_safe=not system.loses_packets)

    @eager_or_compiled
    @stackwise(has_aux=True)
    def _stretch(self, tau: Scalar, enough: Scalar | None) -> tuple[Scalar, Accuracy]:
        system = self.system
        if system.period is None:
            return delay_stretch(Characteristic.of(system, tau), enough)
        fixed, fixed_tau = stop_gradient((self, tau))

        def judge(factor: Scalar) -> Verdict:
            return fixed.stretched(Stretch(on_latency=factor))._verdict(factor * fixed_tau)

        branches = system.branches()
        delays = xp.append(tau, xp.where(branches.weights != 0, tau + xp.asarray(branches.latency), 0))
        has_delay = (delays.max() > 0) & (delays.max() < xp.inf)
        # With no delay to stretch, the first verdict tells all.
        enough = xp.where(has_delay, xp.inf if enough is None else enough, -1)
        return last_stable(judge, xp.where(has_delay, delays, 1), self._clock, is_safe=False, enough=enough)

    @property
    def _clock(self) -> Clock:
        """With a stand-in for a period that is none, at which no verdict finds it stable."""
        period = xp.asarray(self.system.period, self.dtype)
        return Clock(xp.where((period > 0) & (period < xp.inf), period, 1))

    @eager_or_compiled
    @stackwise()
    def _covariance(self, tau: Scalar, *, diagonal_only: bool) -> tuple[Array, Accuracy]:
        channel = self.seeing(None, self.noise).changed(effort=None)._channel(tau)

        def term(nodes: Panel) -> Array:
            resolvent = channel.delta.resolvent(nodes.s)
            if diagonal_only:
                return matmul(nodes.weight, channel.power(nodes, resolvent))
            transfer = channel.transfer(nodes, resolvent)
            return xp.sum(nodes.weight[:, None, None] * matmul(transfer, transfer.mT.conj()).real, axis=0)

        return _integral_of(channel, term, channel.delta.variance_unit)

    @eager_or_compiled
    def _delay_slope(self, tau: Delays) -> tuple[Array, Accuracy]:
        def at(tau: Scalar) -> tuple[Scalar, Accuracy]:
            channel = self._channel(tau)
            delta = channel.delta

            def term(nodes: Panel) -> Scalar:
                return matmul(nodes.weight, channel.power_slope(nodes, delta.resolvent(nodes.s)))

            return _integral_of(channel, term, delta.variance_unit * delta.frequency_unit)

        return at_each(at, tau)

    def screened_changes(self, changes: Branches) -> tuple[Branches, Bool[Array, " m"]]:
        """The changes with their latencies and losses, and which are valid. The others become changes of nothing."""
        system = self.system
        weights = changes.weights
        valid = xp.isfinite(weights)
        if system.leaders is not None:
            gains = at_ends(system.leaders, changes.ends[:, 1])
            valid = xp.where(changes.is_feed, (gains + weights >= 0) | cancels(gains, weights), valid)
        valid &= system.admits(changes.ends)
        ends = xp.where(valid[:, None], changes.ends, 0)

        def completed(given: PerBranch | None, own: PerLink | None) -> PerBranch:
            return xp.where(changes.is_feed, 0, self._present(own, ends) if given is None else given)

        latency = completed(changes.latency, system.latency)
        loss = completed(changes.loss, system.link_loss)
        valid &= (latency >= 0) & (latency < xp.inf) & (loss >= 0) & (loss < 1)
        weights = xp.where(valid & (ends[:, 0] != ends[:, 1]), weights, 0)
        return Branches(ends, weights, xp.where(valid, latency, 0), loss=xp.where(valid, loss, 0)), valid

    def _present(self, values: PerLink | None, ends: Edges) -> PerBranch:
        """Those of the links between these ends, or -1 where there is none."""
        if values is None:
            return xp.zeros(len(ends), self.dtype)
        source, listener = ends.T
        table = latest(self.n, xp.asarray(self.system.edges), values, self.system.directed)
        return xp.where(source == listener, 0, table[listener, source])

    def _rise_in_squares(self, changes: Branches, linear: bool) -> PerBranch | None:
        """With sensors or loss, what each change adds to the squared weight of its branch, or that to first order."""
        system = self.system
        if not (system.has_sensor_noise or system.loses_packets):
            return None
        ends, amounts, latency, _, loss = changes
        source, listener = ends.T
        # A link with another latency or loss is one of its own, beside any that is there.
        is_same = (latency == self._present(system.latency, ends)) & (loss == self._present(system.link_loss, ends))

        def present(power: int) -> PerBranch:
            weights = system.branches().weights ** power
            links = adjacency(self.n, xp.asarray(system.edges), weights[: len(system.edges)], system.directed)
            of_links = xp.where(is_same, links[listener, source], 0)
            if system.leaders is None:
                return of_links
            return xp.where(changes.is_feed, weights[len(system.edges) + listener], of_links)

        total = present(1)
        squares = present(2)
        amounts = xp.where(amounts < xp.inf, amounts, 0)  # the reference has no noise at all
        if linear:  # parallel links share it
            return 2 * amounts * xp.where(total != 0, squares / xp.where(total != 0, total, 1), total)
        return xp.where(amounts != 0, (total + amounts) ** 2 - squares, 0)

    def _gains_one_by_one(
        self, tau: Scalar, changes: Branches, is_needed: Bool[Array, " m"], *, needs_value: bool = True
    ) -> _Found:
        """From a whole integral for each changed network that `is_needed`. The other falls mean nothing."""
        is_needed = is_needed & (changes.weights != 0)
        zero = xp.zeros((), self.dtype)
        skipped = (zero, Accuracy(zero, xp.array(True)))

        def value_with(change: Branches, is_needed: Flag) -> tuple[Scalar, Accuracy]:
            return only_if(is_needed, lambda: self.with_system(self.system.with_change(change))._value(tau), skipped)

        values, accuracy = mapped(value_with, after_none(changes), xp.append(is_needed.any() | needs_value, is_needed))
        return values[0], xp.where(is_needed | (values[0] == xp.inf), falls_from_first(values), 0), accuracy


def _answer(result: Array, accuracy: Accuracy) -> Answer:
    return Answer(result, accuracy.doubt())


def _integral_of(channel: Channel, term: Callable[[Panel], Array], unit: Scalar) -> tuple[Array, Accuracy]:
    """Another integral on the mesh that ρ_ss needs, times its unit; +inf where ρ_ss is."""
    fixed = stop_gradient(channel)
    found = fixed.integrate()
    integral = sum_over(fixed.mesh_for_derivatives(found, in_delays=True), term) * unit
    return xp.where(found.stable[0], integral, xp.inf), fixed.accuracy(found)
