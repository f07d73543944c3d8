"""Latencies, directions and other agents, answered by an integral over frequencies."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdelay.errors import InputError, PrecisionWarning
from jaxdelay.measure.arrays import Edges, PerLink, Scalar, Square, are_nodes, is_traced, matmul
from jaxdelay.measure.evaluator import LinkEvaluator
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

    Outside all transformations, each method warns by itself if its result falls short, and so `doubt` adds nothing.
    """

    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        return _told(*self._checked(measure)._value(tau))

    def margin(self) -> Scalar:
        return _told(*self._checked()._margin())

    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        return _told(*self._checked()._covariance(tau, whole=False))

    def covariance(self, tau: Scalar) -> Square:
        return _told(*self._checked()._covariance(tau, whole=True))

    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        return _told(*self._checked(measure, edges, latency)._sensitivity(tau, edges, latency))

    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        self._checked(measure, edges, latency)
        return _told(*self._link_gain(tau, edges, weights, latency)) if len(edges) else jnp.zeros(0, self.dtype)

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

    @jax.jit
    def _value(self, tau: Float[Array, "*delays"]) -> tuple[Array, Trust]:
        def at(fixed: Frequency, tau: Scalar) -> tuple[Scalar, Sweep, Trust]:
            found = (channel := fixed._channel(tau)).integrate()
            value = jnp.where(found.stable[0], abs(found.total[0]) * channel.model.loudness, jnp.inf)
            return value, found._replace(samples=None), channel.trust(found)

        def again(inputs: tuple[Frequency, Array, Sweep], moving: tuple[Frequency, Array, Sweep]) -> Array:
            in_delays = bool(moving[1] or moving[0].system.latency)
            return _each(lambda tau, found: inputs[0]._integral(tau, found, in_delays), *inputs[1:])

        value, found, trust = _each(partial(at, jax.lax.stop_gradient(self)), jax.lax.stop_gradient(tau))
        return with_derivatives(value, again, (self, tau, found)), trust

    def _integral(self, tau: Scalar, found: Sweep, in_delays: bool) -> Scalar:
        """ρ_ss once more on the mesh that was found, in a form that can be differentiated."""
        channel = self._channel(tau)

        def term(nodes: Panel) -> Scalar:
            return jnp.sum(nodes.weight[:, None] * channel.power(nodes, channel.model.respond(nodes.s)))

        return summed(term, channel.mesh_for_derivatives(found, in_delays)) * channel.model.loudness

    @jax.jit
    def _margin(self) -> tuple[Scalar, Trust]:
        return margin(Characteristic.of(self.system, jnp.zeros((), self.dtype)))

    @partial(jax.jit, static_argnames="whole")
    def _covariance(self, tau: Scalar, *, whole: bool) -> tuple[Array, Trust]:
        channel = replace(self, output=None)._channel(tau)
        found = (fixed := jax.lax.stop_gradient(channel)).integrate()

        def term(nodes: Panel) -> Array:
            response = channel.model.respond(nodes.s)
            if not whole:
                return matmul(nodes.weight, channel.power(nodes, response))
            transfer = channel.transfer(nodes, response)
            return jnp.sum(nodes.weight[:, None, None] * matmul(transfer, transfer.mT.conj()).real, axis=0)

        variance = summed(term, fixed.mesh_for_derivatives(found, in_delays=True)) * channel.model.loudness
        return jnp.where(found.stable[0], variance, jnp.inf), fixed.trust(found)

    @jax.jit
    def _sensitivity(self, tau: Scalar, edges: Edges, latency: PerLink | None) -> tuple[PerLink, Trust]:
        real, (latency, known) = self._are_real(edges), self._latency(edges, latency)

        def of_added(weights: PerLink) -> tuple[Scalar, Trust]:
            return self._with_links(jnp.where((real & known)[:, None], edges, 0), weights, latency)._value(tau)

        (value, trust), slopes = jax.value_and_grad(of_added, has_aux=True)(jnp.zeros(len(edges), self.dtype))
        return jnp.where((value < jnp.inf) & are_nodes(edges, self.n) & (known | ~real), slopes, jnp.inf), trust

    @jax.jit
    def _link_gain(self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None) -> tuple[PerLink, Trust]:
        system, (latency, known) = self.system, self._latency(edges, latency)
        allowed = self._are_real(edges) & known & jnp.isfinite(weights)
        edges, weights = (
            jnp.where(allowed[:, None], edges, 0),
            jnp.where(allowed & (edges[:, 0] != edges[:, 1]), weights, 0),
        )
        if system.agent is not None and system.latency is not None and not system.own_latency:
            # Here one link can change which motions are drift, and so each changed network is judged whole.
            def changed(link: tuple[Array, ...]) -> tuple[Scalar, Trust]:
                return self._with_links(*(part[None] for part in link))._value(tau)

            values, trust = jax.lax.map(changed, jax.tree.map(_after_nothing, (edges, weights, latency)))
            finite = allowed & (values[0] < jnp.inf) & (values[1:] < jnp.inf)
            return jnp.where(finite, values[0] - values[1:], -jnp.inf), Trust(trust.error, trust.decided[0])
        channel = self._channel(tau, abs(weights).max())
        links = Candidates(edges, weights, latency * channel.model.unit)
        if (m := len(edges)) <= _CANDIDATES_AT_ONCE:
            falls, trust = gains(channel, links)
        else:
            slots = jnp.arange(-(-m // _CANDIDATES_AT_ONCE) * _CANDIDATES_AT_ONCE).reshape(-1, _CANDIDATES_AT_ONCE)
            falls, trust = jax.lax.map(partial(gains, channel), jax.tree.map(lambda part: part[slots % m], links))
        return jnp.where(allowed, falls.ravel()[:m], -jnp.inf), trust

    def _are_real(self, edges: Edges) -> Bool[Array, " m"]:
        return are_nodes(edges, self.n if self.system.node_count is None else self.system.node_count)

    def _latency(self, edges: Edges, given: PerLink | None) -> tuple[PerLink, Bool[Array, " m"]]:
        """The latency of each of `edges`, and whether it is known. By default a link that is there keeps its own."""
        system = self.system
        if given is None and system.latency is not None:
            table = jnp.full((self.n, self.n), -1, self.dtype).at[tuple(system.edges.T)].max(system.latency)
            table = table if system.directed else jnp.maximum(table, table.T)
            given = jnp.where(edges[:, 0] == edges[:, 1], 0, table[tuple(edges.T)])
        given = jnp.zeros(len(edges), self.dtype) if given is None else given
        known = (given >= 0) & (given < jnp.inf)
        return jnp.where(known, given, 0), known

    def _with_links(self, edges: Edges, weights: PerLink, latency: PerLink) -> "Frequency":
        old = self.system
        lags = jnp.concatenate([jnp.zeros_like(old.weights) if old.latency is None else old.latency, latency])
        edges, weights = jnp.concatenate([old.edges, edges]), jnp.concatenate([old.weights, weights])
        return replace(self, system=replace(old, edges=edges, weights=weights, latency=lags))


def _after_nothing(links: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(links[:1]), links])


def _each(function: Callable[..., _T], tau: Float[Array, "*delays"], *others: object) -> _T:
    """`function` at one delay after another, so that memory does not grow with their number."""
    if not tau.ndim:
        return function(tau, *others)
    flat = jax.tree.map(lambda leaf: leaf.reshape(tau.size, *leaf.shape[tau.ndim :]), (tau, *others))
    results = jax.lax.map(lambda each: function(*each), flat)
    return jax.tree.map(lambda leaf: leaf.reshape(tau.shape + leaf.shape[1:]), results)


def _told(result: Array, trust: Trust) -> Array:
    """The result, after a warning if it can be seen to fall short."""
    if is_traced(trust):
        return result
    if not np.all(trust.decided):
        reason = "a root lies within rounding of the axis, or the delays or weights span too many decades"
        warnings.warn(f"stability could not be shown, and is taken as lost: {reason}", PrecisionWarning, stacklevel=5)
    elif (error := np.max(np.asarray(trust.error), initial=0)) > (1e-6 if result.dtype.itemsize == 8 else 1e-3):
        reason = "the network is very near its margin, or its delays or weights span many decades"
        warnings.warn(f"the integral may be off by a relative {error:.0e}: {reason}", PrecisionWarning, stacklevel=5)
    return result
