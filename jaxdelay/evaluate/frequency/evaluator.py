"""Latencies, directions and other agents, answered by an integral over frequencies."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, Scalar, Square, is_traced
from jaxdelay.compute.backend import (
    eager_or_compiled,
    mapped,
    matmul,
    needs_jax,
    on_host,
    only_if,
    put,
    stop_gradient,
    xp,
)
from jaxdelay.errors import InputError
from jaxdelay.evaluate.evaluator import Answer, LinkEvaluator
from jaxdelay.evaluate.frequency.accuracy import Accuracy
from jaxdelay.evaluate.frequency.changes import FeedChanges, LinkChanges
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.evaluate.frequency.connectivity import cancels
from jaxdelay.evaluate.frequency.derivatives import sum_over, with_derivatives
from jaxdelay.evaluate.frequency.faint_links import Bottleneck
from jaxdelay.evaluate.frequency.gains import low_rank_gains
from jaxdelay.evaluate.frequency.margin import delay_margin, delay_stretch, is_stable
from jaxdelay.evaluate.frequency.panels import Panel
from jaxdelay.evaluate.frequency.quadrature import Quadrature
from jaxdelay.evaluate.frequency.undelayed import Blur, blur, growth_rate
from jaxdelay.evaluate.frequency.variance import Channel
from jaxdelay.model.measure import EXACT, Measure
from jaxdelay.model.padding import padded, padded_links
from jaxdelay.model.system import System

NODE_LIMIT = 1024
_T = TypeVar("_T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frequency(LinkEvaluator):
    """ρ_ss = (1/π) ∫ ‖C Δ(iω)⁻¹ B‖² dω where a count of the roots shows stability, and +inf elsewhere.

    `evaluate` and `find_margin` return their doubts, and `slopes` and `gains` their accuracy. `value`, `margin` and
    `is_stable` are silent. The other answers warn if they fall short, outside all transformations.

    Attributes:
        doubt_is_told: whether the caller tells the doubt of ρ_ss itself, so that no answer on its mesh repeats it.
    """

    doubt_is_told: bool = field(default=False, metadata={"static": True})

    @property
    def work_size(self) -> int:
        """Each frequency takes a dense matrix, however few the links."""
        return self.n**2

    def evaluate(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Answer:
        self._check(measure)
        return self._answer(*self._value(tau))

    def find_margin(self) -> Answer:
        self._check()
        return self._answer(*self._margin())

    def stretch(self, tau: Scalar, enough: float = np.inf) -> Answer:
        """A stretch above `enough` may come out as +inf, which spares the search for it."""
        if self.system.latency is None:
            return super().stretch(tau)
        self._check()
        answer = self._answer(*self._stretch(tau, enough=enough))
        doubt = "the stretch may be higher than this: past it the roots are too many or too near the axis to count"
        return answer._replace(doubt=doubt) if answer.doubt else answer

    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        return self.evaluate(tau, measure).value

    def margin(self) -> Scalar:
        return self.find_margin().value

    def delay_slope(self, tau: Float[Array, "*delays"]) -> Float[Array, "*delays"]:
        self._check()
        return self._on_the_mesh(*self._delay_slope(tau))

    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        self._check()
        return self._on_the_mesh(*self._covariance(tau, diagonal_only=True))

    def covariance(self, tau: Scalar) -> Square:
        self._check()
        return self._on_the_mesh(*self._covariance(tau, diagonal_only=False))

    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        self._check(measure)
        self._check_latency_is_known(edges, latency)
        _, slopes, accuracy = self.slopes(tau, edges, latency)
        return self._on_the_mesh(slopes, accuracy)

    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        self._check(measure)
        self._check_latency_is_known(edges, latency)
        _, falls, accuracy = self.gains(tau, edges, weights, latency)
        return self._answer(falls, accuracy).reported()

    def feed_gain(self, tau: Scalar, nodes: Int[Array, " k"], gains: Float[Array, " k"]) -> Float[Array, " k"]:
        self._check()
        _, falls, accuracy = self.feed_gains(tau, nodes, gains)
        return self._answer(falls, accuracy).reported()

    def slopes(self, tau: Scalar, edges: Edges, latency: PerLink | None) -> tuple[Scalar, PerLink, Accuracy]:
        """For a search, in one pass and with no warning: ρ_ss, which has no derivative, and `sensitivity`."""
        return self._padded_if_compiled(self._slopes, tau, edges, latency)

    def gains(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None
    ) -> tuple[Scalar, PerLink, Accuracy]:
        """Likewise, with `link_gain`."""
        return self._padded_if_compiled(self._gains, tau, edges, weights, latency)

    def feed_gains(
        self, tau: Scalar, nodes: Int[Array, " k"], gains: Float[Array, " k"]
    ) -> tuple[Scalar, Float[Array, " k"], Accuracy]:
        """Likewise, with `feed_gain`."""
        return self._padded_if_compiled(self._feed_gains, tau, nodes, gains)

    @eager_or_compiled
    def growth_without_delay(self, is_needed: Bool[Array, ""]) -> Scalar:
        """About the rate at which disagreement would grow with no delay at all; +inf where no weights could help."""
        zero = xp.zeros((), self.dtype)
        channel = self._channel(zero)
        return xp.where(channel.bounded, only_if(is_needed, lambda: growth_rate(channel.delta), zero), xp.inf)

    @eager_or_compiled
    def within_precision(self) -> tuple[System, Scalar, Blur]:
        """Its system, or one like it without links too faint to resolve; the ratio of their ρ_ss; and its own blur."""
        system = self.system
        bottleneck = Bottleneck.of(system)
        undelayed = stop_gradient(replace(system, latency=None))
        # Only a faint link can blur the paper's agent.
        may_blur = bottleneck.is_faint | (system.agent is not None)
        sharp = Blur(xp.array(False), xp.array(False))
        found = only_if(may_blur, lambda: blur(Characteristic.of(undelayed, xp.zeros((), self.dtype))), sharp)
        return *bottleneck.lifted(system, bottleneck.is_faint & found.spoils_value), found

    @eager_or_compiled
    def is_stable(self, tau: Scalar) -> Bool[Array, ""]:
        """Whether the agents come to agree."""
        return is_stable(Characteristic.of(self.system, tau))

    def _padded_if_compiled(
        self, answer: Callable[..., tuple[Scalar, PerLink, Accuracy]], tau: Scalar, *columns: Array | None
    ) -> tuple[Scalar, PerLink, Accuracy]:
        """With changes of nothing up to the ladder's next count, so that any number of them share compiled code."""
        count = len(jax.tree.leaves(columns)[0])
        if is_traced(columns) or not needs_jax(self, tau, *columns):
            return answer(tau, *columns)
        value, results, accuracy = answer(tau, *jax.tree.map(lambda each: padded(each, padded_links(count)), columns))
        return value, results[:count], accuracy

    @eager_or_compiled
    def _slopes(self, tau: Scalar, edges: Edges, latency: PerLink | None) -> tuple[Scalar, PerLink, Accuracy]:
        # A slope's error is judged by what it comes to over a typical weight.
        magnitudes = stop_gradient(abs(self.system.weights))
        typical = magnitudes.sum() / xp.maximum(xp.sum(magnitudes > 0), 1).astype(self.dtype)
        typical = xp.where((typical > 0) & (typical < xp.inf), typical, 1)
        value, falls, accuracy = self._gains(tau, edges, xp.full(len(edges), typical), latency, linear=True)

        slopes = xp.where(falls > -xp.inf, -falls / typical, xp.inf)
        at_padding = _are_within(edges, self.n) & ~self._join_real_nodes(edges)
        return value, xp.where(at_padding & (value < xp.inf), 0, slopes), accuracy

    @eager_or_compiled
    def _gains(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None, *, linear: bool = False
    ) -> tuple[Scalar, PerLink, Accuracy]:
        system = self.system
        if len(edges) == 0:
            value, accuracy = stop_gradient(self._value(tau))
            return value, xp.zeros(0, self.dtype), accuracy
        if system.latency is None and latency is not None:
            # Whether agents know their own state afresh matters from the first latency on.
            system = replace(system, latency=xp.zeros_like(system.weights))
        evaluator = replace(self, system=system)

        changes, allowed = evaluator._screened(edges, weights, latency)
        channel = evaluator._channel(tau, spare_weight=0.0 if linear else abs(changes.weights).max())
        delta = stop_gradient(channel.delta)
        if not linear:
            # The count of roots would not tell: agents that are stable alone stay so when they are cut apart.
            allowed &= ~stop_gradient(changes).disconnects(delta)
            changes = changes.only(allowed)

        if linear or system.agent is None or delta.own_latency or not delta.drifts:
            value, falls, accuracy = low_rank_gains(channel, changes, linear)
        else:
            is_apart = stop_gradient(changes).may_change_drift(delta)
            value, falls, accuracy = low_rank_gains(channel, changes.only(~is_apart))
            falls_apart, accuracies = evaluator._gains_one_by_one(tau, changes.only(is_apart))
            falls = xp.where(is_apart, falls_apart, falls)
            accuracy = jax.tree.map(xp.append, accuracy, accuracies)
        return value, xp.where(allowed, falls, -xp.inf), accuracy

    @eager_or_compiled
    def _feed_gains(
        self, tau: Scalar, nodes: Int[Array, " k"], gains: Float[Array, " k"]
    ) -> tuple[Scalar, Float[Array, " k"], Accuracy]:
        leaders = self.system.leaders
        assert leaders is not None
        if len(nodes) == 0:
            value, accuracy = stop_gradient(self._value(tau))
            return value, xp.zeros(0, self.dtype), accuracy
        allowed = (nodes >= 0) & (nodes < self.n)
        nodes = xp.where(allowed, nodes, 0)
        allowed &= xp.asarray(self.subspace.moving)[nodes]
        allowed &= (leaders[nodes] + gains >= 0) | cancels(leaders[nodes], gains)
        changes = FeedChanges(nodes, gains).only(allowed)

        channel = self._channel(tau, spare_weight=abs(changes.only(gains < xp.inf).weights).max())
        allowed &= ~stop_gradient(changes).disconnects(stop_gradient(channel.delta))
        value, falls, accuracy = low_rank_gains(channel, changes.only(allowed))
        return value, xp.where(allowed, falls, -xp.inf), accuracy

    def _answer(self, result: Array, accuracy: Accuracy) -> Answer:
        """With the result as JAX's array, whichever library computed it."""
        if not isinstance(result, Array):
            result = jax.device_put(np.asarray(result, self.dtype))
        return Answer(result, accuracy.doubt())

    def _on_the_mesh(self, result: Array, accuracy: Accuracy) -> Array:
        """A result that is as doubtful as ρ_ss."""
        answer = self._answer(result, accuracy)
        return answer.value if self.doubt_is_told else answer.reported()

    def check_size(self) -> None:
        """Refuse a network that is too large."""
        if self.n > NODE_LIMIT:
            raise InputError(
                f"latencies, directions, other agents, and a link's gain with both an output and noise are limited to "
                f"{NODE_LIMIT:,} nodes, since each frequency takes a dense inverse; use a smaller network, or leave "
                "out that part of the model"
            )

    def _check(self, measure: Measure = EXACT) -> None:
        self.check_size()
        if measure != EXACT:
            raise InputError(
                "the surrogate has no meaning with latencies, directions or other agents; use the exact measure"
            )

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
        absent = ~is_there[tuple(pairs.T)]
        if system.node_count is not None and not is_traced(system.node_count):
            absent &= pairs.max(axis=1) < np.asarray(system.node_count)  # a link at padding needs none
        if absent.any():
            pair = tuple(pairs[absent][0].tolist())
            raise InputError(f"the link {pair} is not there, so its latency is unknown; give latency=")

    def _channel(self, tau: Scalar, spare_weight: Scalar | float = 0.0) -> Channel:
        return Channel.of(Characteristic.of(self.system, tau, spare_weight), self.output, self.noise)

    @eager_or_compiled
    def _value(self, tau: Float[Array, "*delays"]) -> tuple[Array, Accuracy]:
        fixed = stop_gradient(self)

        def at(tau: Scalar) -> tuple[Scalar, Accuracy, Quadrature | None]:
            channel = fixed._channel(tau)
            found = channel.integrate()
            # Only derivatives need the meshes, which would fill the memory along a fine curve.
            return channel.value(found), channel.accuracy(found), None if on_host() else found

        def on_the_meshes(inputs: tuple, varies: tuple) -> Array:
            evaluator, delays, found = inputs
            in_delays = bool(varies[1] or varies[0].system.latency)
            return _at_each_delay(lambda tau, found: evaluator._value_on_mesh(tau, found, in_delays), delays, found)

        value, accuracy, found = _at_each_delay(at, stop_gradient(tau))
        return with_derivatives(value, on_the_meshes, (self, tau, found)), accuracy

    def _value_on_mesh(self, tau: Scalar, found: Quadrature, in_delays: bool) -> Scalar:
        """ρ_ss once more on the mesh that was found, in a form that can be differentiated."""
        channel = self._channel(tau)

        def term(nodes: Panel) -> Scalar:
            return xp.sum(nodes.weight[:, None] * channel.power(nodes, channel.delta.resolvent(nodes.s)))

        return sum_over(channel.mesh_for_derivatives(found, in_delays), term) * channel.delta.variance_unit

    @eager_or_compiled
    def _margin(self) -> tuple[Scalar, Accuracy]:
        return delay_margin(Characteristic.of(self.system, xp.zeros((), self.dtype)))

    @eager_or_compiled
    def _stretch(self, tau: Scalar, *, enough: float) -> tuple[Scalar, Accuracy]:
        return delay_stretch(Characteristic.of(self.system, tau), enough)

    @eager_or_compiled
    def _covariance(self, tau: Scalar, *, diagonal_only: bool) -> tuple[Array, Accuracy]:
        channel = replace(self, output=None)._channel(tau)

        def term(nodes: Panel) -> Array:
            resolvent = channel.delta.resolvent(nodes.s)
            if diagonal_only:
                return matmul(nodes.weight, channel.power(nodes, resolvent))
            transfer = channel.transfer(nodes, resolvent)
            return xp.sum(nodes.weight[:, None, None] * matmul(transfer, transfer.mT.conj()).real, axis=0)

        return _integral_of(channel, term, channel.delta.variance_unit)

    @eager_or_compiled
    def _delay_slope(self, tau: Float[Array, "*delays"]) -> tuple[Array, Accuracy]:
        def at(tau: Scalar) -> tuple[Scalar, Accuracy]:
            channel = self._channel(tau)
            delta = channel.delta

            def term(nodes: Panel) -> Scalar:
                return matmul(nodes.weight, channel.power_slope(nodes, delta.resolvent(nodes.s)))

            return _integral_of(channel, term, delta.variance_unit * delta.frequency_unit)

        return _at_each_delay(at, tau)

    def _join_real_nodes(self, edges: Edges) -> Bool[Array, " m"]:
        return _are_within(edges, self.n if self.system.node_count is None else self.system.node_count)

    def _screened(
        self, edges: Edges, weights: PerLink, latency: PerLink | None
    ) -> tuple[LinkChanges, Bool[Array, " m"]]:
        """The changes, and which of them are valid. The others become changes of nothing."""
        valid = self._join_real_nodes(edges) & xp.isfinite(weights)
        edges = xp.where(valid[:, None], edges, 0)
        if latency is None:
            latency = self._present_latency(edges)
        valid &= (latency >= 0) & (latency < xp.inf)
        changes = LinkChanges(edges, weights, xp.where(valid, latency, 0))
        return changes.only(valid & (edges[:, 0] != edges[:, 1])), valid

    def _present_latency(self, edges: Edges) -> PerLink:
        """The latency that each of `edges` has in the network, or -1 if that is unknown."""
        system = self.system
        if system.latency is None:
            return xp.zeros(len(edges), self.dtype)
        table = put(xp.full((self.n, self.n), -1, self.dtype), tuple(system.edges.T), system.latency, "max")
        if not system.directed:
            table = xp.maximum(table, table.T)
        return xp.where(edges[:, 0] == edges[:, 1], 0, table[tuple(edges.T)])

    def _gains_one_by_one(self, tau: Scalar, changes: LinkChanges) -> tuple[PerLink, Accuracy]:
        """From a whole integral for each changed network. A change of nothing is skipped, and has no valid fall."""
        is_needed = changes.weights != 0
        zero = xp.zeros((), self.dtype)
        skipped = (zero, Accuracy(zero, xp.array(True)))

        def value_with(change: LinkChanges, is_needed: Bool[Array, ""]) -> tuple[Scalar, Accuracy]:
            return only_if(is_needed, lambda: self._with_change(*change)._value(tau), skipped)

        # The network itself goes first, so that its value comes from the same compiled code.
        changes = jax.tree.map(lambda part: xp.concatenate([xp.zeros_like(part[:1]), part]), changes)
        values, accuracy = mapped(value_with, changes, xp.append(is_needed.any(), is_needed))
        before = values[0]
        after = values[1:]
        return xp.where((before < xp.inf) & (after < xp.inf), before - after, -xp.inf), accuracy

    def _with_change(self, edge: Array, weight: Scalar, latency: Scalar) -> "Frequency":
        """With one more row of links. It takes over any like link's weight, so that a link that is removed is gone."""
        system = self.system
        latencies = xp.zeros_like(system.weights) if system.latency is None else system.latency
        has_same_ends = (system.edges == edge[None]).all(axis=1)
        if not system.directed:
            has_same_ends |= (system.edges == edge[None, ::-1]).all(axis=1)
        is_alike = has_same_ends & (latencies == latency)
        present = xp.sum(xp.where(is_alike, system.weights, 0))
        merged = xp.where(cancels(present, weight), 0, present + weight)
        changed = replace(
            system,
            edges=xp.concatenate([system.edges, edge[None]]),
            weights=xp.concatenate([xp.where(is_alike, 0, system.weights), merged[None]]),
            latency=xp.concatenate([latencies, latency[None]]),
        )
        return replace(self, system=changed)


def _integral_of(channel: Channel, term: Callable[[Panel], Array], unit: Scalar) -> tuple[Array, Accuracy]:
    """Another integral on the mesh that ρ_ss needs, times its unit; +inf where ρ_ss is."""
    fixed = stop_gradient(channel)
    found = fixed.integrate()
    integral = sum_over(fixed.mesh_for_derivatives(found, in_delays=True), term) * unit
    return xp.where(found.stable[0], integral, xp.inf), fixed.accuracy(found)


def _are_within(edges: Edges, n: int | Array) -> Bool[Array, " m"]:
    return ((edges >= 0) & (edges < n)).all(axis=1)


def _at_each_delay(function: Callable[..., _T], tau: Float[Array, "*delays"], *others: object) -> _T:
    """`function` at one delay after another, so that memory does not grow with their number."""
    if not tau.ndim:
        return function(tau, *others)
    rows = jax.tree.map(lambda leaf: leaf.reshape(tau.size, *leaf.shape[tau.ndim :]), (tau, *others))
    results = mapped(function, *rows)
    return jax.tree.map(lambda leaf: leaf.reshape(tau.shape + leaf.shape[1:]), results)
