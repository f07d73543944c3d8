"""Latencies, directions, other agents and real plants, answered by an integral over frequencies."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdelay.compute.arrays import Edges, Flag, PerLink, Scalar, Square, is_traced, matmul
from jaxdelay.compute.backend import eager_or_compiled, needs_jax, on_host, put, stop_gradient, xp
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
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.evaluate.frequency.extremes import Blur, Bottleneck, blur, growth_rate
from jaxdelay.evaluate.frequency.gains import Changes, low_rank_gains
from jaxdelay.evaluate.frequency.hessian import expansion
from jaxdelay.evaluate.frequency.margin import delay_margin, delay_stretch
from jaxdelay.evaluate.frequency.panels import Panel, sum_over
from jaxdelay.evaluate.frequency.quadrature import Quadrature
from jaxdelay.evaluate.frequency.variance import Accuracy, Channel
from jaxdelay.model.branches import REFERENCE, Branches, at_ends, cancels
from jaxdelay.model.padding import pad_branches
from jaxdelay.model.parts import PLANT, Support
from jaxdelay.model.system import System

NODE_LIMIT = 1024
_Found = tuple[Scalar, PerBranch, Accuracy]
"""ρ_ss, a result to each branch, and how far they hold."""


def check_integral(n: int) -> None:
    """Refuse a question that needs dense inverses of more nodes than can be afforded."""
    if n > NODE_LIMIT:
        raise InputError(
            f"this is limited to {NODE_LIMIT:,} nodes, since each frequency takes a dense inverse: latencies, "
            "directions, unlike agents, a headway, a physical layer, velocities, and both an output and noise in a "
            "link's gain or with other agents; with other agents also a search for links, training_loss, and the "
            "derivatives of gains or of variances under noise. Use a smaller network, or leave out that part of the "
            "model"
        )


@pytree
class Frequency(Evaluator):
    """ρ_ss = (1/π) ∫ ‖C Δ(iω)⁻¹ B‖² dω where a count of the roots shows stability, and +inf elsewhere.

    `evaluate` and `find_margin` return their doubts. `value`, `margin` and `value_and_slopes` are silent. The other
    answers warn if they fall short, outside all transformations.
    """

    TAKES = Support(f"latency own_latency directed agent {PLANT} leaders output noise")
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
        return _answer(*self._delay_slope(tau)).reported()

    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        return _answer(*self._covariance(tau, diagonal_only=True)).reported()

    def covariance(self, tau: Scalar) -> Square:
        return _answer(*self._covariance(tau, diagonal_only=False)).reported()

    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        self._check_latency_is_known(branches.ends, branches.latency)
        return _answer(*self._padded_if_compiled(self._slopes, tau, branches)[1:]).reported()

    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        self._check_latency_is_known(changes.ends, changes.latency)
        return _answer(*self._padded_if_compiled(self._gains, tau, changes)[1:]).reported()

    def rough_gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        """`gain` on the mesh of the network itself. It is far off for a change that brings a root near the axis."""
        return self._padded_if_compiled(partial(self._gains, rough=True), tau, changes)[1]

    def value_and_slopes(self, tau: Scalar) -> tuple[Scalar, PerLink]:
        """In one pass. The value has no derivative."""
        system = self.system
        return self._padded_if_compiled(self._slopes, tau, Branches(system.edges, system.weights, system.latency))[:2]

    @eager_or_compiled
    def expansion(self, tau: Scalar) -> Taylor:
        system = self.system
        units = xp.ones_like(system.weights)
        latency = 0 * units if system.latency is None else system.latency
        return expansion(self._channel(tau), Changes(system.edges, units, latency))

    @eager_or_compiled
    def growth_without_delay(self, is_needed: Flag) -> Scalar:
        """About the rate at which disagreement would grow with no delay at all; +inf where no weights could help."""
        zero = xp.zeros((), self.dtype)
        channel = self._channel(zero)
        return xp.where(channel.bounded, only_if(is_needed, lambda: growth_rate(channel.delta), zero), xp.inf)

    @eager_or_compiled
    def within_precision(self) -> tuple[System, Scalar, Blur]:
        """Its system, or one like it without links too faint to resolve; the ratio of their ρ_ss; and its own blur."""
        system = self.system
        bottleneck = Bottleneck.of(system)
        if system.has_only_links and not system.directed:  # which spares compiling one more integral
            found = Blur(bottleneck.is_blurred, xp.array(False))
        else:
            undelayed = stop_gradient(system.changed(latency=None))
            # Only a faint link can blur the paper's agent.
            may_blur = bottleneck.is_faint | (not system.has_only_links)
            sharp = Blur(xp.array(False), xp.array(False))
            found = only_if(may_blur, lambda: blur(Characteristic.of(undelayed, xp.zeros((), self.dtype))), sharp)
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

        changes, allowed = evaluator.screened_changes(given)
        channel = evaluator._channel(tau, spare_weight=0.0 if linear else changes.heaviest)
        delta = stop_gradient(channel.delta)
        may_change_drift = not (linear or system.agent.is_the_papers) and delta.sees_drift and delta.drifts
        is_apart = xp.zeros_like(allowed)
        if not linear:
            fixed = stop_gradient(changes)
            # The count of roots would not tell: agents that are stable alone stay so when they are cut apart.
            allowed &= ~fixed.disconnects(delta)
            if may_change_drift:
                is_apart = allowed & fixed.may_change_drift(delta)
            if delta.is_plant:
                allowed &= is_apart | ~fixed.leaves_root_at_zero(delta)
            changes = changes.only(allowed)

        value, falls, accuracy = low_rank_gains(channel, changes.only(~is_apart), linear, rough)
        if may_change_drift:
            falls_apart, accuracies = evaluator._gains_one_by_one(tau, Branches(*changes.only(is_apart)))
            falls = xp.where(is_apart, falls_apart, falls)
            accuracy = jax.tree.map(xp.append, accuracy, accuracies)
        return value, xp.where(allowed, falls, -xp.inf), accuracy

    def _check_latency_is_known(self, edges: Edges, latency: PerLink | None) -> None:
        """Refuse a new link without a latency, where the others have one and the links can be seen."""
        system = self.system
        if latency is not None or system.latency is None or is_traced((edges, system.edges)):
            return
        is_there = np.eye(self.n, dtype=bool)
        is_there[tuple(np.asarray(system.edges).T)] = True
        if not system.directed:
            is_there = is_there | is_there.T
        pairs = np.asarray(edges)
        absent = ~is_there[tuple(pairs.T)] & (pairs[:, 0] != REFERENCE)
        if system.node_count is not None and not is_traced(system.node_count):
            absent &= pairs.max(axis=1) < np.asarray(system.node_count)  # a link at padding needs none
        if absent.any():
            pair = tuple(pairs[absent][0].tolist())
            raise InputError(f"the link {pair} is not there, so its latency is unknown; give latency=")

    def _channel(self, tau: Scalar, spare_weight: Scalar | float = 0.0) -> Channel:
        return Channel.of(Characteristic.of(self.system, tau, spare_weight), self.output, self.noise)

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

        return sum_over(channel.mesh_for_derivatives(found, in_delays), term) * channel.delta.variance_unit

    @eager_or_compiled
    @stackwise(has_aux=True)
    def _margin(self) -> tuple[Scalar, Accuracy]:
        return delay_margin(Characteristic.of(self.system, xp.zeros((), self.dtype)))

    @eager_or_compiled
    @stackwise(has_aux=True)
    def _stretch(self, tau: Scalar, enough: Scalar | None) -> tuple[Scalar, Accuracy]:
        return delay_stretch(Characteristic.of(self.system, tau), enough)

    @eager_or_compiled
    @stackwise()
    def _covariance(self, tau: Scalar, *, diagonal_only: bool) -> tuple[Array, Accuracy]:
        channel = self.seeing(None, self.noise)._channel(tau)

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

    def screened_changes(self, changes: Branches) -> tuple[Changes, Bool[Array, " m"]]:
        """The changes, and which of them are valid. The others become changes of nothing."""
        system = self.system
        weights = changes.weights
        valid = xp.isfinite(weights)
        if system.leaders is not None:
            gains = at_ends(system.leaders, changes.ends[:, 1])
            valid = xp.where(changes.is_feed, (gains + weights >= 0) | cancels(gains, weights), valid)
        valid &= system.admits(changes.ends)
        ends = xp.where(valid[:, None], changes.ends, 0)
        latency = self._present_latency(ends) if changes.latency is None else changes.latency
        latency = xp.where(changes.is_feed, 0, latency)
        valid &= (latency >= 0) & (latency < xp.inf)
        return Changes(ends, weights, xp.where(valid, latency, 0)).only(valid & (ends[:, 0] != ends[:, 1])), valid

    def _present_latency(self, edges: Edges) -> PerLink:
        """The latency that each of `edges` has in the network, or -1 if that is unknown."""
        system = self.system
        if system.latency is None:
            return xp.zeros(len(edges), self.dtype)
        table = put(xp.full((self.n, self.n), -1, self.dtype), tuple(system.edges.T), system.latency, "max")
        if not system.directed:
            table = xp.maximum(table, table.T)
        return xp.where(edges[:, 0] == edges[:, 1], 0, table[tuple(edges.T)])

    def _gains_one_by_one(self, tau: Scalar, changes: Branches) -> tuple[PerBranch, Accuracy]:
        """From a whole integral for each changed network. A change of nothing is skipped, and has no valid fall."""
        is_needed = changes.weights != 0
        zero = xp.zeros((), self.dtype)
        skipped = (zero, Accuracy(zero, xp.array(True)))

        def value_with(change: Branches, is_needed: Flag) -> tuple[Scalar, Accuracy]:
            return only_if(is_needed, lambda: self.with_system(self.system.with_change(change))._value(tau), skipped)

        values, accuracy = mapped(value_with, after_none(changes), xp.append(is_needed.any(), is_needed))
        return falls_from_first(values), accuracy


def _answer(result: Array, accuracy: Accuracy) -> Answer:
    return Answer(result, accuracy.doubt())


def _integral_of(channel: Channel, term: Callable[[Panel], Array], unit: Scalar) -> tuple[Array, Accuracy]:
    """Another integral on the mesh that ρ_ss needs, times its unit; +inf where ρ_ss is."""
    fixed = stop_gradient(channel)
    found = fixed.integrate()
    integral = sum_over(fixed.mesh_for_derivatives(found, in_delays=True), term) * unit
    return xp.where(found.stable[0], integral, xp.inf), fixed.accuracy(found)
