"""The paper's model, answered from one sparse elimination to each term of the measure."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxdelay.measure.arrays import Edges, PerLink, Scalar, Square, are_nodes, is_traced
from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.evaluator import Evaluator, LinkEvaluator
from jaxdelay.measure.inputs import rows_sum_to_zero
from jaxdelay.measure.model import Model
from jaxdelay.measure.poles import EXACT, HALF_PI, SURROGATE, Measure
from jaxdelay.measure.sparse.extremes import eigenvalue, largest, second_smallest
from jaxdelay.measure.sparse.factor import Columns
from jaxdelay.measure.sparse.plan import Plan
from jaxdelay.measure.sparse.resolvents import Layout, Reading, Signal, Terms, differences, read, read_pairs, traces
from jaxdelay.measure.spectral.evaluator import Spectral, check_dense
from jaxdelay.measure.spectral.forms import Forms, bridge_threshold
from jaxdelay.measure.spectral.lambert import mode_rates
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among

if TYPE_CHECKING:
    from jaxdelay.measure.curve import Curve
    from jaxdelay.measure.objective import Objective, WeightTask
    from jaxdelay.measure.scorer import Scorer, SearchTask


class Screened(NamedTuple):
    """What is safe to compute with. Unless the input is `sound` and each term definite, results are thrown away."""

    layout: Layout
    terms: Terms
    signal: Signal
    tau: Scalar
    sound: Bool[Array, ""]

    def seen(self, edges: Edges) -> PerLink:
        """bᵀL_o b."""
        if self.signal.ndim == 2:
            return jnp.sum(differences(self.signal, edges) ** 2, axis=1)
        return jnp.where(edges[:, 0] == edges[:, 1], 0, self.signal[edges].sum(axis=1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse(LinkEvaluator):
    """Evaluates `system` by the `plan` of its links, with an output or with noise. Both at once need a dense matrix."""

    plan: Plan

    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        if jnp.ndim(tau):
            return self._at_each(tau, measure)
        safe = self.screened(tau, measure)
        return self._total(safe, traces(*safe[:3]), measure)

    def margin(self) -> Scalar:
        layout, weights, valid = self._links()
        if is_traced(self.system.weights) or np.any(np.asarray(self.system.weights) < 0):
            valid &= _is_semidefinite(layout, lax.stop_gradient(weights))
        return _margin(eigenvalue(largest, layout, weights), valid)

    def delay_slope(self, tau: Float[Array, "*delays"]) -> Float[Array, "*delays"]:
        # Not as one compiled whole, so that it shares its eliminations' code with the sensitivities.
        value, slope = jax.jvp(self.value, (tau,), (jnp.ones_like(tau),))
        return jnp.where(value < jnp.inf, slope, jnp.inf)

    def slowest(self) -> Scalar:
        """λ_2; zero for a network that is disconnected, invalid or unstable without delay."""
        return eigenvalue(second_smallest, *self._links()[:2])

    def settling_rate(self, tau: Scalar) -> Scalar:
        """The rate of the slowest mode or of the fastest, whichever settles later. Weights must not be negative."""
        return mode_rates(jnp.stack([self.slowest(), HALF_PI / self.margin()]), tau).min()

    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        if self.noise is not None:
            return self._dense("node_variance with noise").node_variance(tau)
        safe = replace(self, output=None).screened(tau, EXACT)
        return _variance(safe, read(*safe[:3]))

    def covariance(self, tau: Scalar) -> Square:
        return self._dense("covariance").covariance(tau)

    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        safe = self.screened(tau, measure)
        return self._slopes(safe, self._read(safe, edges), edges, measure)

    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        safe = self._with_hops(self.screened(tau, measure))
        return self._gains(safe, self._read(safe, edges), edges, weights, measure)

    def curvature(self, tau: Scalar, measure: Measure = SURROGATE) -> PerLink:
        """∂²ρ/∂w² for each of its own links. It costs as much as the measure's gradient, so ρ̃ is the default."""
        safe = self.screened(tau, measure)
        return _curvature(safe, read(*safe[:3], with_forms=True), measure)

    def changed_to(self, model: Model, network: Network) -> "Sparse | None":
        rows = rows_among(network.edges, model.network.edges)
        if rows.min() < 0:  # a new link needs a new plan
            return None
        weights = np.bincount(rows, network.weights, model.network.m)
        return self.with_weights(jax.device_put(weights.astype(self.dtype)))

    def curve(self, model: Model) -> "Curve":
        from jaxdelay.measure.sparse.curve import curve_of

        return curve_of(self, model)

    def scorer(self, task: "SearchTask") -> "Scorer":
        from jaxdelay.measure.sparse.scorer import scorer_of

        return scorer_of(self, task)

    def objective(self, task: "WeightTask") -> "Objective":
        from jaxdelay.measure.sparse.objective import objective_of

        return objective_of(self, task)

    @quick_jit
    def solve_below(self, ceiling: Scalar, right: Columns | np.ndarray) -> tuple[Bool[Array, ""], Columns]:
        """Whether λ_n is below the `ceiling`, and (ceiling·I - L)⁻¹ · right. It has no derivative."""
        layout, weights, _ = self._links()
        factor = layout.factor(-lax.stop_gradient(weights), ceiling)
        return layout.is_definite(factor), factor.solve(jnp.asarray(right))

    @quick_jit
    def screened(self, tau: Scalar, measure: Measure = EXACT) -> Screened:
        """The terms of the measure at this delay, and the signal. Noise B is as loud as the output BᵀM, by duality."""
        layout, weights, sound = self._links()
        signal = layout.real.astype(self.dtype)
        if self.output is not None:
            signal = jnp.where(layout.real[:, None], self.output.T, 0)
            sound &= rows_sum_to_zero(signal.T)
        elif self.noise is not None:
            signal = jnp.where(layout.real if self.noise.ndim == 1 else layout.real[:, None], self.noise, 0)
        sound &= jnp.isfinite(signal).all() & (tau >= 0) & (tau * layout.degrees(weights).max() < HALF_PI)
        signal, tau = jnp.where(sound, signal, 0), jnp.where(sound, tau, 0)
        _, offsets, slopes = measure.stacked_terms(tau)
        links = slopes[:, None] * weights[None, :]
        # Only negative conductances can cancel. Within rounding of a singular matrix must count as singular.
        links = jnp.where(links < 0, links * (1 + 16 * float(jnp.finfo(self.dtype).eps)), links)
        signal = signal**2 if signal.ndim == 1 else layout.centred(signal)
        return Screened(layout, Terms(links, offsets), signal, tau, sound)

    @quick_jit
    def _links(self) -> tuple[Layout, PerLink, Bool[Array, ""]]:
        """With no weight on padding, and none at all unless the system is valid."""
        system, valid = self.system, self.system.is_valid()
        # Given a million links as constants, XLA would spend minutes folding sums over them.
        layout = lax.optimization_barrier(Layout(self.plan, jnp.asarray(system.edges), system.node_mask))
        return layout, jnp.where(valid & system.link_mask, system.weights, 0), valid

    @quick_jit
    def _at_each(self, tau: Float[Array, "*delays"], measure: Measure) -> Float[Array, "*delays"]:
        return lax.map(partial(self.value, measure=measure), tau.ravel()).reshape(tau.shape)

    @quick_jit
    def _total(self, safe: Screened, seen: Float[Array, " terms"], measure: Measure) -> Scalar:
        total = jnp.sum(measure.stacked_terms(safe.tau).factor * seen)
        if measure.c0 or measure.c1:
            signal, count = safe.signal, safe.layout.real.sum().astype(self.dtype)
            constant = signal.sum() * (1 - 1 / count) if signal.ndim == 1 else jnp.sum(signal**2)
            total += measure.polynomial(safe.tau, constant, jnp.sum(safe.terms.links[0] * safe.seen(safe.layout.edges)))
        return jnp.where(safe.sound & (seen[0] >= 0), total, jnp.inf)

    def _read(self, safe: Screened, edges: Edges) -> Reading:
        """By selected inversion if the pairs can be seen to be its own links, and else by solves."""
        own = self.system.edges
        if edges is own or not len(edges):
            rows = slice(len(edges))
        elif is_traced((edges, own)) or (rows := _positions(np.asarray(edges), np.asarray(own), self.n)) is None:
            return read_pairs(*safe[:3], edges)
        definite, response, *forms = read(*safe[:3], with_forms=True)
        return Reading(definite, response, *(form[:, rows] for form in forms))  # pyright: ignore[reportOptionalSubscript]

    @quick_jit
    def _slopes(self, safe: Screened, reading: Reading, edges: Edges, measure: Measure) -> PerLink:
        slopes = _forms(safe, reading, edges, measure).slope(measure, safe.tau)
        finite = safe.sound & reading.definite.all() & are_nodes(edges, self.n)
        return jnp.where(finite, jnp.where(safe.layout.real[edges].all(axis=1), slopes, 0), jnp.inf)

    @quick_jit
    def _with_hops(self, safe: Screened) -> Screened:
        """With one more term, in which each linked pair has weight 1. Its resistances tell the bridges exactly."""
        slots, weights = self.plan.links, lax.stop_gradient(safe.terms.links[0])
        both = jnp.stack([weights, jnp.ones_like(weights)], axis=1)
        total, count = jnp.zeros((self.plan.first_slots[-1] + 1, 2), self.dtype).at[slots].add(both)[slots].T
        links, offsets = safe.terms
        hops = jnp.where(total != 0, 1 / count, 0)
        return safe._replace(terms=Terms(jnp.vstack([links, hops[None]]), jnp.append(offsets, offsets[0])))

    @quick_jit
    def _gains(self, safe: Screened, reading: Reading, edges: Edges, weights: PerLink, measure: Measure) -> PerLink:
        present = _weights_on(edges, safe.layout.edges, lax.stop_gradient(safe.terms.links[0]))
        removed = (present > 0) & (present + weights <= 4 * float(jnp.finfo(self.dtype).eps) * present)
        is_bridge = 1 - reading.resistance[-1] < bridge_threshold(self.n)  # pyright: ignore[reportOptionalSubscript]
        allowed = are_nodes(edges, self.n) & safe.layout.real[edges].all(axis=1) & ~(removed & is_bridge)
        gains = -_forms(safe, reading, edges, measure).change(measure, safe.tau, weights)
        return jnp.where(safe.sound & reading.definite.all() & allowed, gains, -jnp.inf)

    def _dense(self, question: str) -> Evaluator:
        check_dense(self.n, question)
        return Spectral.of(self.system, self.output, self.noise)


def _forms(safe: Screened, reading: Reading, edges: Edges, measure: Measure) -> Forms:
    count = len(measure.poles) + 1
    resistance, biharmonic = (list(jnp.where(reading.definite.all(), form[:count], 0)) for form in reading[2:])  # pyright: ignore[reportOptionalSubscript]
    return Forms(resistance, biharmonic, safe.seen(edges))


@quick_jit
def _variance(safe: Screened, reading: Reading) -> Float[Array, " n"]:
    variance = jnp.sum(EXACT.stacked_terms(safe.tau).factor[:, None] * reading.response, axis=0)
    return jnp.where(safe.sound & reading.definite.all(), variance, jnp.inf)


@quick_jit
def _curvature(safe: Screened, reading: Reading, measure: Measure) -> PerLink:
    factor, _, slope = measure.stacked_terms(safe.tau)
    total = 2 * jnp.sum((factor * slope**2)[:, None] * reading.resistance * reading.biharmonic, axis=0)
    return jnp.where(safe.sound & reading.definite.all(), jnp.maximum(total, 0), jnp.inf)


@quick_jit
def _margin(top: Scalar, valid: Bool[Array, ""]) -> Scalar:
    return jnp.where(valid, jnp.where(top > 0, HALF_PI / jnp.where(top > 0, top, 1), jnp.inf), 0)


@quick_jit
def _is_semidefinite(layout: Layout, weights: PerLink) -> Bool[Array, ""]:
    rounding = 64 * float(jnp.finfo(weights.dtype).eps) * jnp.max(abs(weights), initial=0)
    return jnp.all(weights >= 0) | layout.is_definite(layout.factor(weights, rounding))


def _positions(pairs: np.ndarray, edges: np.ndarray, n: int) -> np.ndarray | None:
    """Where each pair is among `edges`, if all are."""
    wanted, keys = (each.min(axis=1).astype(np.int64) * n + each.max(axis=1) for each in (pairs, edges))
    if not len(keys):
        return None
    order = np.argsort(keys, kind="stable")
    rows = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return rows.astype(np.int32) if np.array_equal(keys[rows], wanted) else None


def _weights_on(pairs: Edges, edges: Edges, weights: PerLink) -> PerLink:
    """The total weight of the `edges` that join each of `pairs`."""
    ends = jnp.concatenate([pairs, edges])
    low, high, order = lax.sort((ends.min(axis=1), ends.max(axis=1), lax.iota("int32", len(ends))), num_keys=2)
    is_new = (low != jnp.roll(low, 1)) | (high != jnp.roll(high, 1))
    group = jnp.zeros_like(order).at[order].set(jnp.cumsum(is_new, dtype="int32"))
    return jax.ops.segment_sum(weights, group[len(pairs) :], len(ends) + 1)[group[: len(pairs)]]
