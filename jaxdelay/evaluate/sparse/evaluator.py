"""A model that has modes, answered from one sparse elimination to each term of the measure."""

from dataclasses import KW_ONLY, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdelay.compute.arrays import Columns, Edges, Flag, PerLink, PerNode, Scalar, Square, eps_of, is_traced
from jaxdelay.compute.backend import is_eager, quick_jit
from jaxdelay.compute.loops import at_each, stacked, unstacked
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.dense.evaluator import Dense, check_dense
from jaxdelay.evaluate.evaluator import Delays, PerBranch
from jaxdelay.evaluate.resolvents import AtDelay, ByResolvents, Forms, margin_from, removed_bridges
from jaxdelay.evaluate.sparse.extremes import bracket_width, extreme, largest, second_smallest
from jaxdelay.evaluate.sparse.factor import Factor
from jaxdelay.evaluate.sparse.plan import Plan
from jaxdelay.evaluate.sparse.resolvents import (
    Layout,
    Selection,
    Terms,
    Weighing,
    change_of_traces,
    eliminate,
    laid_out,
    read,
    read_pairs,
    solve_pairs,
    traces,
    traces_in,
    weighing_of,
)
from jaxdelay.model.branches import Branches
from jaxdelay.model.measure import SURROGATE, Poles, with_few_poles
from jaxdelay.model.signal import Signal, screened
from jaxdelay.model.system import System
from jaxdelay.network.merging import rows_among
from jaxdelay.progress import report

_WITHOUT_DELAY = Poles(())
"""Every measure at τ = 0: the term in G alone."""


class _Kept(NamedTuple):
    """The eliminations of ρ_ss at one delay, a factor and a selection to each term. Those of ρ̃ are the first two."""

    tau: Scalar
    factors: list[Factor]
    selections: list[Selection]


class _Posed(NamedTuple):
    """The matrices to eliminate at one delay. Until they prove definite, `at.is_finite` tells only of sound input."""

    at: AtDelay
    layout: Layout
    terms: Terms
    weighing: Weighing

    @quick_jit
    def total(self, traces: Float[Array, " terms"]) -> Scalar:
        """The measure, from the trace of each term."""
        total = jnp.sum(self.at.measure.stacked_terms().factor * traces) + self.at.polynomial()
        return jnp.where(self.at.is_finite & (traces[0] >= 0), total, jnp.inf)

    @quick_jit
    def forms(self, selection: Selection, ends: Edges, rows: Int[Array, " k"] | None) -> tuple[AtDelay, Forms]:
        """From these rows of the selection, or from all."""
        is_definite = selection.definite.all()

        def chosen(form: Any) -> Array:
            return jnp.where(is_definite & (ends[:, 0] != ends[:, 1])[None], form if rows is None else form[:, rows], 0)

        forms = Forms(chosen(selection.resistance), chosen(selection.biharmonic), self.at.signal.across(ends))
        return self.at._replace(is_finite=self.at.is_finite & is_definite), forms

    @quick_jit
    def delay_slope(self, selection: Selection) -> Scalar:
        """dρ/dτ in continuous time, from a selection with forms."""
        at = self.at
        traces = traces_in(selection, self.weighing)
        # Each term's matrix is its slope times the Laplacian, so τ moves them all along the weights.
        along_weights = change_of_traces(selection, at.branches.weights[None], 0 * self.weighing)

        def linearised(tau: Scalar) -> Scalar:
            measure = at.measure._replace(delay=tau)
            slopes = measure.stacked_terms().slope
            moved = traces + along_weights * (slopes - lax.stop_gradient(slopes))
            return self._replace(at=at._replace(measure=measure)).total(moved)

        value, slope = jax.jvp(linearised, (at.measure.delay,), (jnp.ones_like(at.measure.delay),))
        return jnp.where(value < jnp.inf, slope, jnp.inf)


@pytree
class Sparse(ByResolvents):
    """Evaluates its system by the `plan` of its links."""

    _: KW_ONLY
    plan: Plan

    def value(self, tau: Delays) -> Delays:
        if jnp.ndim(tau):
            return self._at_each(tau)
        posed = self._posed(tau)
        if not self._keeps(tau):
            return posed.total(traces(posed.layout, posed.terms, posed.weighing))
        return posed.total(traces_in(self._selected(posed, tau), posed.weighing))

    def margin(self) -> Scalar:
        layout, weights, valid = laid_out(self.system, self.plan)
        has_negative, rounding = _signs_of(lax.stop_gradient(weights))
        if is_traced(has_negative) or has_negative:  # then it may be unstable without any delay
            valid &= ~has_negative | layout.is_definite(layout.factor(lax.stop_gradient(weights), rounding))
        # With a period the margin is itself stable, so it needs λ_n from above.
        above = 1 if self.system.period is None else 1 + bracket_width(self.dtype)
        return margin_from(self.system.clock, above * self.fastest(), valid)

    def delay_slope(self, tau: Delays) -> Delays:
        if self.system.period is not None:  # it moves in steps
            return jnp.where(self.value(tau) < jnp.inf, jnp.zeros_like(tau), jnp.inf)
        if jnp.ndim(tau) or is_traced(tau) or float(tau) == 0:
            # Not as one compiled whole, so that it shares its eliminations' code with the sensitivities.
            value, slope = jax.jvp(self.value, (tau,), (jnp.ones_like(tau),))
            return jnp.where(value < jnp.inf, slope, jnp.inf)
        posed = self._posed(tau)
        return posed.delay_slope(self._selected(posed, tau))

    def slowest(self) -> Scalar:
        """The least eigenvalue that is not the drift's; zero if it is disconnected, invalid or unstable at once."""
        return extreme(second_smallest, *laid_out(self.system, self.plan)[:2])

    def fastest(self) -> Scalar:
        """λ_n, from below; zero for a network that is invalid. Outside transformations it is found once."""
        return self._fastest if is_eager() else extreme(largest, *laid_out(self.system, self.plan)[:2])

    def node_variance(self, tau: Scalar) -> PerNode:
        if self.noise is not None:
            return self._dense("node_variance with noise").node_variance(tau)
        if self.output is not None:
            return self.seeing().node_variance(tau)
        posed = self._posed(tau)
        selection = self._selected(posed, tau, with_forms=False)
        at = posed.at._replace(is_finite=posed.at.is_finite & selection.definite.all())
        return at.variances(selection.response)

    def covariance(self, tau: Scalar) -> Square:
        return self._dense("covariance").covariance(tau)

    def forms(self, tau: Scalar, ends: Edges) -> tuple[AtDelay, Forms]:
        """By selected inversion if all are its own branches, and else by a solve each."""
        posed = self._posed(tau)
        rows = self._rows_of(ends)
        if rows is not None:
            return posed.forms(self._selected(posed, tau), ends, rows)
        if not self._keeps(tau):
            return posed.forms(read_pairs(posed.layout, posed.terms, posed.weighing, ends), ends, None)
        factors = self.kept.factors[: len(posed.terms.offsets)]
        return posed.forms(
            stacked([solve_pairs(posed.layout, each, posed.weighing, ends) for each in factors]), ends, None
        )

    def cuts(self, changes: Branches) -> Bool[Array, " changes"]:
        layout, weights, _ = laid_out(self.system, self.plan)
        totals, conductances = _on_each_pair(layout, lax.stop_gradient(weights))
        rows = self._rows_of(changes.ends)

        def resistances() -> Any:
            factor = layout.factor(conductances, self.scalar(0))
            if rows is None:
                return solve_pairs(layout, factor, layout.moving.astype(self.dtype), changes.ends).resistance
            return layout.resistances(*factor.resistances())[rows]

        present = _weight_on(Branches(layout.ends, weights), changes.ends) if rows is None else totals[rows]
        return removed_bridges(present, changes.weights, resistances, self.n)

    def curvature(self, tau: Scalar) -> PerLink:
        """That of ρ̃, since it costs as much as the measure's gradient."""
        at, forms = replace(self, surrogate=SURROGATE).forms(tau, self.system.edges)
        return jnp.where(at.is_finite, forms.curvature(at.measure), jnp.inf)

    @quick_jit
    def solve_below(self, ceiling: Scalar, right: Columns) -> tuple[Flag, Columns]:
        layout, weights, _ = laid_out(self.system, self.plan)
        factor = layout.factor(-lax.stop_gradient(weights), ceiling)
        return layout.is_definite(factor), factor.solve(right)

    def sharing_work(self, tau: Scalar) -> Self:
        if is_traced((self, tau)) or not is_eager() or self._keeps(tau):
            return self
        posed = replace(self, surrogate=None)._posed(tau)
        kept = _Kept(tau, [], [])
        terms = unstacked(posed.terms)
        for done, term in enumerate(terms):
            report("eliminating", done, len(terms))
            factor, selection = jax.block_until_ready(eliminate(posed.layout, term, posed.weighing, with_forms=True))
            kept.factors.append(factor)
            kept.selections.append(selection)
        return replace(self, kept=kept)

    def sharing_plan(self, system: System) -> Self | None:
        rows = rows_among(np.asarray(system.edges), np.asarray(self.system.edges))
        if rows.min() < 0:  # a new link needs a new plan
            return None
        weights = np.bincount(rows, system.weights, len(self.system.edges)).astype(self.dtype)
        return self.with_system(system.changed(edges=self.system.edges, weights=weights))

    @cached_property
    def _fastest(self) -> Scalar:
        return extreme(largest, *laid_out(self.system, self.plan)[:2])

    def _posed(self, tau: Scalar) -> _Posed:
        is_undelayed = self.system.period is None and not is_traced(tau) and float(tau) == 0
        return _pose(replace(self, kept=None, surrogate=_WITHOUT_DELAY if is_undelayed else self.surrogate), tau)

    def _keeps(self, tau: Scalar) -> bool:
        return self.kept is not None and not is_traced((tau, self.kept.tau)) and float(self.kept.tau) == float(tau)

    def _selected(self, posed: _Posed, tau: Scalar, *, with_forms: bool = True) -> Selection:
        if self._keeps(tau):
            return stacked(self.kept.selections[: len(posed.terms.offsets)])
        return read(posed.layout, posed.terms, posed.weighing, with_forms=with_forms)

    def _rows_of(self, ends: Edges) -> Any:
        """Where each pair is among its own branches, if all are and that can be seen. Padding has any row."""
        system = self.system
        if ends is system.edges or not len(ends):
            return np.arange(len(ends), dtype=np.int32)
        if is_traced((ends, system.edges)) or not len(system.edges):
            return None
        pairs = np.asarray(ends)
        rows = np.where(pairs[:, 0] == pairs[:, 1], 0, system.branches().rows_of(pairs))
        return rows.astype(np.int32) if rows.min() >= 0 else None

    @quick_jit
    def _at_each(self, tau: Delays) -> Delays:
        return at_each(self.value, tau)

    def _dense(self, question: str) -> Dense:
        check_dense(self.n, question)
        return Dense(self.system, self.output, self.noise)


@quick_jit
def _pose(evaluator: Sparse, tau: Scalar) -> _Posed:
    layout, weights, sound = laid_out(evaluator.system, evaluator.plan)
    output, noise, is_valid = screened(evaluator.output, evaluator.noise, layout.subspace)
    signal = Signal.of(output, noise, layout.subspace, weights.dtype)
    measure = with_few_poles(evaluator.measure(tau))
    sound &= is_valid
    if measure.poles.pairs:  # λ_n is at least the largest degree; the test keeps a huge delay from overflowing
        sound &= (measure.delay >= 0) & (measure.delay * layout.degrees(weights).max() < measure.stability_limit)
    measure = measure._replace(delay=jnp.where(sound, measure.delay, 0).astype(weights.dtype))

    _, offsets, slopes = measure.stacked_terms()
    conductances = slopes[:, None] * weights[None, :]
    # Only negative conductances can cancel. Within rounding of a singular matrix must count as singular.
    conductances = jnp.where(conductances < 0, conductances * (1 + 16 * eps_of(weights)), conductances)
    at = AtDelay(measure, signal, Branches(layout.ends, weights), sound)
    return _Posed(at, layout, Terms(conductances, offsets), weighing_of(signal))


@quick_jit
def _signs_of(weights: PerBranch) -> tuple[Flag, Scalar]:
    """Whether any is negative, and how far below zero rounding may then take an eigenvalue."""
    return jnp.any(weights < 0), bracket_width(weights.dtype) * jnp.max(abs(weights), initial=0)


@quick_jit
def _on_each_pair(layout: Layout, weights: PerBranch) -> tuple[PerBranch, PerBranch]:
    """For each branch, the weight of all that join its two ends; and its share of a weight of 1 among those."""
    pairs = layout.plan.pairs
    groups = jnp.concatenate([pairs, jnp.arange(len(pairs), len(weights), dtype=pairs.dtype)])
    totals, counts = (jax.ops.segment_sum(each, groups, len(weights))[groups] for each in (weights, 0 * weights + 1))
    return totals, jnp.where(totals != 0, 1 / counts, 0)


@quick_jit
def _weight_on(branches: Branches, ends: Edges) -> PerBranch:
    """One pass over the branches to each pair, which costs less than its solve."""
    return lax.map(lambda pair: jnp.sum(branches.weights, where=branches.joins(pair)), ends)
