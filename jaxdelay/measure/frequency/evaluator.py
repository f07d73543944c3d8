"""Latencies, directions and other agents, answered by an integral over frequencies."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdelay.errors import InputError, PrecisionWarning
from jaxdelay.measure.arrays import Edges, PerLink, Scalar, Square, is_traced
from jaxdelay.measure.evaluator import LinkEvaluator
from jaxdelay.measure.frequency.backend import (
    eager_or_compiled,
    held,
    mapped,
    matmul,
    put,
    xp,
)
from jaxdelay.measure.frequency.characteristic import Characteristic
from jaxdelay.measure.frequency.gains import Candidates, gains
from jaxdelay.measure.frequency.margin import margin
from jaxdelay.measure.frequency.panels import Panel, summed, with_derivatives
from jaxdelay.measure.frequency.sweep import Sweep
from jaxdelay.measure.frequency.variance import Channel, Trust
from jaxdelay.measure.poles import EXACT, Measure

NODE_LIMIT = 1024
_CANDIDATES_AT_ONCE = 16384
_T = TypeVar("_T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frequency(LinkEvaluator):
    """ρ_ss = (1/π) ∫ ‖C Δ(iω)⁻¹ B‖² dω where a count of the roots shows stability, and +inf elsewhere.

    Outside all transformations, `doubt` tells if a value falls short, and the other answers warn by themselves.
    """

    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        value, trust = self._checked(measure)._value(tau)
        value = self._as_result(value)
        if not is_traced(value):
            self._doubts[np.asarray(value).tobytes()] = _doubt(trust, self.dtype)
        return value

    def doubt(self, value: np.ndarray) -> str:
        return self._doubts.get(value.tobytes(), "")

    def margin(self) -> Scalar:
        return self._told(*self._checked()._margin())

    def delay_slope(self, tau: Float[Array, "*delays"]) -> Float[Array, "*delays"]:
        return self._told(*self._checked()._delay_slope(tau))

    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        return self._told(*self._checked()._covariance(tau))

    def covariance(self, tau: Scalar) -> Square:
        return self._told(*self._checked()._covariance(tau, whole=True))

    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        self._checked(measure, edges, latency)
        return self._told(*self.slopes(tau, edges, latency)[1:]) if len(edges) else xp.zeros(0, self.dtype)

    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        self._checked(measure, edges, latency)
        return self._told(*self.gains(tau, edges, weights, latency)[1:]) if len(edges) else xp.zeros(0, self.dtype)

    @eager_or_compiled
    def is_stable(self, tau: Scalar) -> Bool[Array, ""]:
        """Whether the agents come to agree."""
        return self._channel(tau).is_stable()

    @eager_or_compiled
    def slopes(self, tau: Scalar, edges: Edges, latency: PerLink | None) -> tuple[Scalar, PerLink, Trust]:
        """For a search, in one walk and with no warning: ρ_ss, which has no derivative, and `sensitivity`."""
        weights = held(abs(self.system.weights))
        typical = weights.sum() / xp.maximum(xp.sum(weights > 0), 1).astype(self.dtype)  # errors are judged at it
        typical = xp.where((typical > 0) & (typical < xp.inf), typical, 1)
        value, falls, trust = self.gains(tau, edges, xp.full(len(edges), typical), latency, linear=True)
        at_padding = (value < xp.inf) & _within(edges, self.n) & ~self._are_real(edges)
        return value, xp.where(at_padding, 0, xp.where(falls > -xp.inf, -falls / typical, xp.inf)), trust

    @eager_or_compiled
    def gains(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None, *, linear: bool = False
    ) -> tuple[Scalar, PerLink, Trust]:
        """For a search, in one walk and with no warning: ρ_ss, which has no derivative, and `link_gain`."""
        system, allowed = self.system, self._are_real(edges) & xp.isfinite(weights)
        edges = xp.where(allowed[:, None], edges, 0)
        latency, known = self._latency(edges, latency)
        allowed &= known
        weights = xp.where(allowed & (edges[:, 0] != edges[:, 1]), weights, 0)
        if system.agent is not None and system.latency is not None and not system.own_latency and not linear:
            # Here one link can change which motions are drift, and so each changed network is judged whole.
            def changed(*link: Array) -> tuple[Scalar, Trust]:
                return self._with_links(*(part[None] for part in link))._value(tau)

            values, trust = mapped(changed, *map(_after_nothing, (edges, weights, latency)))
            finite = allowed & (values[0] < xp.inf) & (values[1:] < xp.inf)
            return values[0], xp.where(finite, values[0] - values[1:], -xp.inf), trust
        channel = self._channel(tau, 0.0 if linear else abs(weights).max())
        links = Candidates(edges, weights, latency * channel.model.unit)
        if (m := len(edges)) <= _CANDIDATES_AT_ONCE:
            value, falls, trust = gains(channel, links, linear)
        else:
            batches = -(-m // _CANDIDATES_AT_ONCE)
            slots = xp.arange(batches * -(-m // batches)).reshape(batches, -1) % m
            value, falls, trust = mapped(
                lambda batch: gains(channel, batch, linear), Candidates(*(part[slots] for part in links))
            )
        return value.max(), xp.where(allowed, falls.ravel()[:m], -xp.inf), trust

    @cached_property
    def _doubts(self) -> dict[bytes, str]:
        return {}

    def _as_result(self, result: Array) -> Array:
        return result if isinstance(result, Array) else jax.device_put(np.asarray(result, self.dtype))

    def _told(self, result: Array, trust: Trust) -> Array:
        """The result, after a warning if it can be seen to fall short."""
        if not is_traced(trust) and (doubt := _doubt(trust, self.dtype)):
            warnings.warn(doubt, PrecisionWarning, stacklevel=4)
        return self._as_result(result)

    def _checked(
        self, measure: Measure = EXACT, edges: Edges | None = None, latency: PerLink | None = None
    ) -> "Frequency":
        if self.n > NODE_LIMIT:
            raise InputError(
                f"latencies, directions and other agents are limited to {NODE_LIMIT:,} nodes, since each frequency "
                "takes a dense inverse; use a smaller network, or one delay for all links"
            )
        if measure != EXACT:
            raise InputError(
                "the surrogate has no meaning with latencies, directions or other agents; use the exact measure"
            )
        system = self.system
        if (
            edges is not None
            and latency is None
            and system.latency is not None
            and not is_traced((edges, system.edges))
        ):
            there = np.eye(self.n, dtype=bool)
            there[tuple(np.asarray(system.edges).T)] = True
            absent = ~(there if system.directed else there | there.T)[tuple(np.asarray(edges).T)]
            if not is_traced(system.node_count):
                absent &= np.asarray(edges).max(axis=1) < np.asarray(system.node_count or self.n)
            if absent.any():
                pair = tuple(np.asarray(edges)[absent][0].tolist())
                raise InputError(f"the link {pair} is not there, so its latency is unknown; give latency=")
        return self

    def _channel(self, tau: Scalar, spare_weight: Scalar | float = 0.0) -> Channel:
        return Channel.of(Characteristic.of(self.system, tau, spare_weight), self.output, self.noise)

    @eager_or_compiled
    def _value(self, tau: Float[Array, "*delays"]) -> tuple[Array, Trust]:
        def at(fixed: Frequency, tau: Scalar) -> tuple[Scalar, Sweep, Trust]:
            found = (channel := fixed._channel(tau)).integrate()
            return channel.value(found), found._replace(samples=None), channel.trust(found)

        def again(inputs: tuple[Frequency, Array, Sweep], moving: tuple[Frequency, Array, Sweep]) -> Array:
            in_delays = bool(moving[1] or moving[0].system.latency)
            return _each(lambda tau, found: inputs[0]._integral(tau, found, in_delays), *inputs[1:])

        value, found, trust = _each(partial(at, held(self)), held(tau))
        return with_derivatives(value, again, (self, tau, found)), trust

    def _integral(self, tau: Scalar, found: Sweep, in_delays: bool) -> Scalar:
        """ρ_ss once more on the mesh that was found, in a form that can be differentiated."""
        channel = self._channel(tau)

        def term(nodes: Panel) -> Scalar:
            return xp.sum(nodes.weight[:, None] * channel.power(nodes, channel.model.respond(nodes.s)))

        return summed(term, channel.mesh_for_derivatives(found, in_delays)) * channel.model.loudness

    @eager_or_compiled
    def _margin(self) -> tuple[Scalar, Trust]:
        return margin(Characteristic.of(self.system, xp.zeros((), self.dtype)))

    @eager_or_compiled
    def _covariance(self, tau: Scalar, *, whole: bool = False) -> tuple[Array, Trust]:
        channel = replace(self, output=None)._channel(tau)
        found = (fixed := held(channel)).integrate()

        def term(nodes: Panel) -> Array:
            response = channel.model.respond(nodes.s)
            if not whole:
                return matmul(nodes.weight, channel.power(nodes, response))
            transfer = channel.transfer(nodes, response)
            return xp.sum(nodes.weight[:, None, None] * matmul(transfer, transfer.mT.conj()).real, axis=0)

        variance = summed(term, fixed.mesh_for_derivatives(found, in_delays=True)) * channel.model.loudness
        return xp.where(found.stable[0], variance, xp.inf), fixed.trust(found)

    @eager_or_compiled
    def _delay_slope(self, tau: Float[Array, "*delays"]) -> tuple[Array, Trust]:
        def at(tau: Scalar) -> tuple[Scalar, Trust]:
            found = (fixed := held(channel := self._channel(tau))).integrate()
            model, mesh = channel.model, fixed.mesh_for_derivatives(found, in_delays=True)
            slope = summed(lambda nodes: matmul(nodes.weight, channel.delay_slope(nodes, model.respond(nodes.s))), mesh)
            return xp.where(found.stable[0], slope * model.loudness * model.unit, xp.inf), fixed.trust(found)

        return _each(at, tau)

    def _are_real(self, edges: Edges) -> Bool[Array, " m"]:
        return _within(edges, self.n if self.system.node_count is None else self.system.node_count)

    def _latency(self, edges: Edges, given: PerLink | None) -> tuple[PerLink, Bool[Array, " m"]]:
        """The latency of each of `edges`, and whether it is known. By default a link that is there keeps its own."""
        system = self.system
        if given is None and system.latency is not None:
            table = put(xp.full((self.n, self.n), -1, self.dtype), tuple(system.edges.T), system.latency, "max")
            table = table if system.directed else xp.maximum(table, table.T)
            given = xp.where(edges[:, 0] == edges[:, 1], 0, table[tuple(edges.T)])
        given = xp.zeros(len(edges), self.dtype) if given is None else given
        known = (given >= 0) & (given < xp.inf)
        return xp.where(known, given, 0), known

    def _with_links(self, edges: Edges, weights: PerLink, latency: PerLink) -> "Frequency":
        old = self.system
        lags = xp.concatenate([xp.zeros_like(old.weights) if old.latency is None else old.latency, latency])
        edges, weights = xp.concatenate([old.edges, edges]), xp.concatenate([old.weights, weights])
        return replace(self, system=replace(old, edges=edges, weights=weights, latency=lags))


def _within(edges: Edges, n: int | Array) -> Bool[Array, " m"]:
    return ((edges >= 0) & (edges < n)).all(axis=1)


def _after_nothing(links: Array) -> Array:
    return xp.concatenate([xp.zeros_like(links[:1]), links])


def _each(function: Callable[..., _T], tau: Float[Array, "*delays"], *others: object) -> _T:
    """`function` at one delay after another, so that memory does not grow with their number."""
    if not tau.ndim:
        return function(tau, *others)
    flat = jax.tree.map(lambda leaf: leaf.reshape(tau.size, *leaf.shape[tau.ndim :]), (tau, *others))
    results = mapped(function, *flat)
    return jax.tree.map(lambda leaf: leaf.reshape(tau.shape + leaf.shape[1:]), results)


def _doubt(trust: Trust, dtype: np.dtype) -> str:
    if not np.all(np.asarray(trust.decided)):
        reason = "a root lies within rounding of the axis, or the delays or weights span too many decades"
        return f"stability could not be shown, and is taken as lost: {reason}"
    if (error := np.max(np.asarray(trust.error), initial=0)) > (1e-6 if dtype.itemsize == 8 else 1e-3):
        reason = "the network is very near its margin, or its delays or weights span many decades"
        return f"the integral may be off by a relative {error:.0e}: {reason}"
    return ""
