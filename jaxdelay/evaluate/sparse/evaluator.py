"""A model that has modes, answered from one sparse elimination to each term of the measure."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, PerNode, Scalar, Square, is_traced
from jaxdelay.compute.backend import is_eager, quick_jit
from jaxdelay.evaluate.dense.evaluator import Spectral, check_dense
from jaxdelay.evaluate.dense.lambert import mode_rates
from jaxdelay.evaluate.evaluator import Evaluator, LinkEvaluator
from jaxdelay.evaluate.sparse import changes
from jaxdelay.evaluate.sparse.changes import Pairs
from jaxdelay.evaluate.sparse.extremes import bracket_width, eigenvalue, largest, second_smallest
from jaxdelay.evaluate.sparse.factor import Columns, Factor
from jaxdelay.evaluate.sparse.layout import PerBranch
from jaxdelay.evaluate.sparse.loops import stacked, unstacked
from jaxdelay.evaluate.sparse.plan import Plan
from jaxdelay.evaluate.sparse.resolvents import Reading, eliminate, read, read_pairs, solve_pairs, traces, traces_in
from jaxdelay.evaluate.sparse.screening import Screened, branches_of, screen
from jaxdelay.model.clock import Clock
from jaxdelay.model.measure import EXACT, SURROGATE, Measure
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among
from jaxdelay.progress import report

_WITHOUT_DELAY = Measure(())
"""Every measure at τ = 0: the term in G alone."""


class _Kept(NamedTuple):
    """The eliminations of ρ_ss at one delay, a factor and a reading to each term. Those of ρ̃ are the first two."""

    tau: float
    factors: list[Factor]
    readings: list[Reading]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse(LinkEvaluator):
    """Evaluates `system` by the `plan` of its links, with an output or with noise. Both at once need a dense matrix."""

    plan: Plan

    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        if jnp.ndim(tau):
            return self._at_each(tau, measure)
        safe = self.screened(tau, measure)
        if self._kept_at(tau, measure) is None:
            return safe.total(traces(safe.layout, safe.terms, safe.signal))
        return safe.total(traces_in(self._read(safe, tau, measure), safe.signal))

    def margin(self) -> Scalar:
        layout, weights, valid = branches_of(self.system, self.plan)
        has_negative, rounding = _signs_of(lax.stop_gradient(weights))
        if is_traced(has_negative) or has_negative:  # then it may be unstable without any delay
            valid &= ~has_negative | layout.is_definite(layout.factor(lax.stop_gradient(weights), rounding))
        return _margin(self.clock, self.fastest(), valid)

    def delay_slope(self, tau: Float[Array, "*delays"]) -> Float[Array, "*delays"]:
        if self.system.period is not None:  # it moves in steps
            return jnp.where(self.value(tau) < jnp.inf, jnp.zeros_like(tau), jnp.inf)
        if jnp.ndim(tau) or is_traced(tau) or float(tau) == 0:
            # Not as one compiled whole, so that it shares its eliminations' code with the sensitivities.
            value, slope = jax.jvp(self.value, (tau,), (jnp.ones_like(tau),))
            return jnp.where(value < jnp.inf, slope, jnp.inf)
        safe = self.screened(tau)
        return safe.delay_slope(self._read(safe, tau, EXACT))

    def slowest(self) -> Scalar:
        """The least eigenvalue that is not the drift's; zero if it is disconnected, invalid or unstable at once."""
        layout, weights, _ = branches_of(self.system, self.plan)
        return eigenvalue(second_smallest, layout, weights)

    def fastest(self) -> Scalar:
        """λ_n, from below; zero for a network that is invalid. Outside transformations it is found once."""
        known = vars(self)
        if "_fastest" in known:
            return known["_fastest"]
        layout, weights, _ = branches_of(self.system, self.plan)
        found = eigenvalue(largest, layout, weights)
        if not is_traced(found):
            known["_fastest"] = found
        return found

    def settling_rate(self, tau: Scalar) -> Scalar:
        """The rate of the slowest mode or of the fastest, whichever settles later. Weights must not be negative."""
        return mode_rates(jnp.stack([self.slowest(), self.fastest()]), tau, self.clock).min()

    def node_variance(self, tau: Scalar) -> PerNode:
        if self.noise is not None:
            return self._dense("node_variance with noise").node_variance(tau)
        if self.output is not None:
            return replace(self, output=None).node_variance(tau)
        safe = self.screened(tau)
        return safe.variance(self._read(safe, tau, EXACT, with_forms=False))

    def covariance(self, tau: Scalar) -> Square:
        return self._dense("covariance").covariance(tau)

    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        safe = self.screened(tau, measure)
        pairs = self._pairs(edges)
        return changes.slopes(safe, self._read(safe, tau, measure, pairs), pairs)

    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        safe = self.screened(tau, measure)
        pairs = self._pairs(edges)
        hops = changes.unweighted_resistances(safe, pairs)
        return changes.link_gains(safe, self._read(safe, tau, measure, pairs), hops, pairs, weights)

    def feed_gain(self, tau: Scalar, nodes: Int[Array, " k"], gains: Float[Array, " k"]) -> Float[Array, " k"]:
        assert self.system.leaders is not None
        safe = self.screened(tau)
        hops = changes.unweighted_resistances(safe)
        return changes.feed_gains(safe, self._read(safe, tau, EXACT), hops, nodes, gains)

    def failure_gains(self, model: Model, tau: float) -> Float[np.ndarray, " cases"]:
        # The links and the feeds then take one set of eliminations between them.
        sharing = self if "_kept" in vars(self) or not len(model.fed_nodes) else self.keeping_factors()
        return Evaluator.failure_gains(sharing, model, tau)

    def curvature(self, tau: Scalar, measure: Measure = SURROGATE) -> PerLink:
        """∂²ρ/∂w² for each of its own links. It costs as much as the measure's gradient, so ρ̃ is the default."""
        safe = self.screened(tau, measure)
        return safe.curvature(self._read(safe, tau, measure))

    def changed_to(self, model: Model, network: Network) -> "Sparse | None":
        rows = rows_among(network.edges, model.network.edges)
        if rows.min() < 0:  # a new link needs a new plan
            return None
        weights = np.bincount(rows, network.weights, model.network.m)
        return self.with_weights(jax.device_put(weights.astype(self.dtype)))

    @quick_jit
    def solve_below(self, ceiling: Scalar, right: Columns | np.ndarray) -> tuple[Bool[Array, ""], Columns]:
        """Whether λ_n is below the `ceiling`, and (ceiling·I - L)⁻¹ · right. It has no derivative.

        The answer is zero at the nodes that do not move.
        """
        layout, weights, _ = branches_of(self.system, self.plan)
        factor = layout.factor(-lax.stop_gradient(weights), ceiling)
        return layout.is_definite(factor), factor.solve(jnp.asarray(right))

    def screened(self, tau: Scalar, measure: Measure = EXACT) -> Screened:
        """The terms of the measure at this delay, on its clock, and the signal."""
        if self.system.period is None and not is_traced(tau) and float(tau) == 0:
            measure = _WITHOUT_DELAY
        return screen(self.system, self.plan, self.output, self.noise, tau, measure)

    def keeping_factors(self) -> "Sparse":
        """A copy that keeps the eliminations of the first delay it is asked about, for all later questions there."""
        copy = replace(self)
        vars(copy).update(vars(self), _kept=None)
        return copy

    def _kept_at(self, tau: Scalar, measure: Measure) -> _Kept | None:
        known = vars(self)
        if "_kept" not in known or not is_eager() or is_traced(tau) or measure not in (EXACT, SURROGATE):
            return None
        if known["_kept"] is None:
            safe = self.screened(tau)
            kept = _Kept(float(tau), [], [])
            terms = unstacked(safe.terms)
            for done, term in enumerate(terms):
                report("eliminating", done, len(terms))
                factor, reading = jax.block_until_ready(eliminate(safe.layout, term, safe.signal, with_forms=True))
                kept.factors.append(factor)
                kept.readings.append(reading)
            known["_kept"] = kept
        return known["_kept"] if known["_kept"].tau == float(tau) else None

    def _read(
        self, safe: Screened, tau: Scalar, measure: Measure, pairs: Pairs | None = None, *, with_forms: bool = True
    ) -> Reading:
        """Of its own branches by selected inversion, or by solves of pairs that are not all among them."""
        kept = self._kept_at(tau, measure)
        count = len(safe.terms.offsets)
        if pairs is None or pairs.rows is not None:
            if kept is None:
                return read(safe.layout, safe.terms, safe.signal, with_forms=with_forms)
            return stacked(kept.readings[:count])
        if kept is None:
            return read_pairs(safe.layout, safe.terms, safe.signal, pairs.edges)
        return stacked([solve_pairs(safe.layout, factor, safe.signal, pairs.edges) for factor in kept.factors[:count]])

    def _pairs(self, edges: Edges) -> Pairs:
        own = self.system.edges
        rows = None
        if edges is own or not len(edges):
            rows = np.arange(len(edges), dtype=np.int32)
        elif not is_traced((edges, own)):
            rows = _rows_of(np.asarray(edges), np.asarray(own), self.n)
        return Pairs(edges, self.system.node_mask, None if rows is None else jax.device_put(rows))

    @quick_jit
    def _at_each(self, tau: Float[Array, "*delays"], measure: Measure) -> Float[Array, "*delays"]:
        return lax.map(partial(self.value, measure=measure), tau.ravel()).reshape(tau.shape)

    def _dense(self, question: str) -> Evaluator:
        check_dense(self.n, question)
        return Spectral.of(self.system, self.output, self.noise)


@quick_jit
def _signs_of(weights: PerBranch) -> tuple[Bool[Array, ""], Scalar]:
    """Whether any is negative, and how far below zero rounding may then take an eigenvalue."""
    return jnp.any(weights < 0), bracket_width(weights.dtype) * jnp.max(abs(weights), initial=0)


@quick_jit
def _margin(clock: Clock, top: Scalar, valid: Bool[Array, ""]) -> Scalar:
    if clock.period is not None:  # this margin is itself stable, so it needs λ_n from above
        top *= 1 + bracket_width(top.dtype)
    margin = jnp.where(top > 0, clock.margin_at(jnp.where(top > 0, top, 1)), jnp.inf)
    return jnp.where(valid, margin, 0)


def _rows_of(pairs: np.ndarray, edges: np.ndarray, n: int) -> Int[np.ndarray, " k"] | None:
    """Where each pair is among `edges`, if all are."""
    if np.array_equal(pairs, edges):
        return np.arange(len(edges), dtype=np.int32)
    if not len(edges):
        return None
    wanted, keys = (np.minimum(*each.T).astype(np.int64) * n + np.maximum(*each.T) for each in (pairs, edges))
    order = np.argsort(keys, kind="stable")
    rows = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return rows.astype(np.int32) if np.array_equal(keys[rows], wanted) else None
