"""The poles' part of the measure, Tr A with A = Sᵀ f(L) S, as the mean of ξᵀA ξ over random signs ξ (Hutchinson).

One probe has the variance 2 Σ_{i≠j} A_ij², which is twice the sum over i of the variance of ξ_i (A ξ)_i. Taken so,
from every node, the standard error is itself known well after a few probes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxdelay.compute.arrays import Columns, Flag, Scalar, is_traced
from jaxdelay.compute.backend import is_eager, quick_jit
from jaxdelay.evaluate.evaluator import PerBranch
from jaxdelay.evaluate.probes.probes import WIDTH, Batch, Question, Solutions, probes_of, solve_terms
from jaxdelay.progress import report

_FEWEST_BATCHES = 2
"""A mode on two nodes hides from each probe half of the time, so one batch would miss it too often."""
_LEAST_ENTRIES = 4096
"""A smaller matrix takes no less time."""
_MOST_WORK = 2e10
"""Multiplications by entries of L, after which no more probes are added."""


class Goal(NamedTuple):
    """Add batches until the standard error is this share of the value. Above zero, `batches` fixes their number."""

    tolerance: Scalar | np.ndarray
    batches: Batch


class Sample(NamedTuple):
    """The mean over `probes` probes. `steps` counts the products with a batch, and is +inf if a solve failed."""

    value: Scalar
    standard_error: Scalar
    probes: Scalar
    steps: Scalar
    delay_slope: Scalar
    """Of the value. It has no derivative itself."""


class _Variables(NamedTuple):
    """What the trace has derivatives in."""

    weights: PerBranch
    delay: Scalar
    factor: Array

    @classmethod
    def of(cls, question: Question) -> "_Variables":
        return cls(question.operator.branches.weights, question.measure.delay, question.signal.factor)


class _Tally(NamedTuple):
    """Sums over the probes so far: of ξ_i (A ξ)_i and of its square, and of the gradient if that is wanted."""

    sums: Float[Array, " rank+1"]
    squares: Float[Array, " rank+1"]
    gradient: _Variables | None
    batches: Int[Array, ""]
    sample: Sample
    goes_on: Flag


@jax.custom_jvp
def sample_trace(question: Question, goal: Goal) -> Sample:
    """Its derivatives are those of the same probes' mean. They cost no more solves."""
    return _tally(question, goal, with_gradient=False).sample


@sample_trace.defjvp
def _sample_with_tangent(primals: tuple[Question, Goal], tangents: tuple[Question, Goal]) -> tuple[Sample, Sample]:
    # A loop of unknown length cannot be reversed, so the gradient is gathered on the way.
    tally = _tally(*primals, with_gradient=True)
    assert tally.gradient is not None
    parts = zip(tally.gradient, _Variables.of(tangents[0]), strict=True)
    change = sum(jnp.sum(slope * tangent) for slope, tangent in parts) / jnp.maximum(tally.sample.probes, 1)
    zero = jnp.zeros_like(tally.sample.value)
    return tally.sample, Sample(change, zero, zero, zero, zero)


def _tally(question: Question, goal: Goal, with_gradient: bool) -> _Tally:
    tally = _empty(question, with_gradient=with_gradient)
    if is_traced((question, goal)) or not is_eager():
        return _with_all_batches(question, goal, tally)
    while tally.goes_on:
        value, error, probes = map(float, tally.sample[:3])
        needed = probes * (error / (float(goal.tolerance) * value)) ** 2 if value else 0
        report("estimating ρ_ss", int(probes), int(max(needed, probes + WIDTH, _FEWEST_BATCHES * WIDTH)))
        tally = _with_batch(question, goal, tally)
    return tally


@quick_jit
def _with_all_batches(question: Question, goal: Goal, tally: _Tally) -> _Tally:
    return lax.while_loop(lambda tally: tally.goes_on, lambda tally: _with_batch(question, goal, tally), tally)


def _with_batch(question: Question, goal: Goal, tally: _Tally) -> _Tally:
    mixtures, probes = probes_of(question, tally.batches)
    solutions, steps = solve_terms(question, probes, probes, question.precision(question.exact_batches > 0))
    return _counted(question, goal, tally, mixtures, solutions, steps)


@quick_jit
def _empty(question: Question, *, with_gradient: bool) -> _Tally:
    zero = jnp.zeros_like(question.measure.delay)
    sums = jnp.zeros(question.signal.factor.shape[-1] + 1, zero.dtype)
    gradient = jax.tree.map(jnp.zeros_like, _Variables.of(question)) if with_gradient else None
    return _Tally(sums, sums, gradient, jnp.int32(0), Sample(zero, zero, zero, zero, zero), question.is_finite)


@quick_jit
def _counted(
    question: Question, goal: Goal, tally: _Tally, mixtures: Columns, solutions: Solutions, steps: Scalar
) -> _Tally:
    """With one more batch."""
    factors = question.measure.stacked_terms().factor
    responses = question.signal.seen(jnp.sum(factors[:, None, None] * solutions, axis=0))
    # The common mode is tallied apart, like one more node.
    common = question.common_mode()
    along = jnp.sum(common * responses, axis=0, keepdims=True)
    parts = jnp.concatenate([mixtures * (responses - common * along), jnp.sum(common * mixtures, axis=0)[None] * along])
    sums = tally.sums + parts.sum(axis=1)
    squares = tally.squares + jnp.sum(parts**2, axis=1)
    gradient = tally.gradient
    if gradient is not None:
        more = jax.grad(_stationary_form)(_Variables.of(question), question, mixtures, solutions)
        gradient = jax.tree.map(jnp.add, gradient, more)

    batches = tally.batches + 1
    probes = tally.sample.probes + WIDTH
    steps += tally.sample.steps
    value = sums.sum() / probes
    if question.exact_batches:
        error = jnp.zeros_like(value)
        wants_more = batches < question.exact_batches
    else:
        variance = 2 * jnp.sum(squares - sums**2 / probes) / (probes - 1)
        error = jnp.sqrt(jnp.maximum(lax.stop_gradient(variance), 0) / probes)
        can_afford_more = steps * WIDTH * max(len(question.operator.entries), _LEAST_ENTRIES) < _MOST_WORK
        is_short = (batches < _FEWEST_BATCHES) | ((error > goal.tolerance * value) & can_afford_more)
        wants_more = jnp.where(goal.batches > 0, batches < goal.batches, is_short)
    # τ a / (p - τλ) has the slope a p / (p - τλ)² in τ.
    poles = zip(question.measure.poles.pairs, solutions[1:], strict=True)
    slope = sum(residue * place * jnp.sum(solution**2) for (place, residue), solution in poles)
    mean_slope = tally.sample.delay_slope + (slope - WIDTH * tally.sample.delay_slope) / probes
    sample = Sample(value, error, probes, steps, mean_slope)
    return _Tally(sums, squares, gradient, batches, sample, wants_more & (steps < jnp.inf))


def _stationary_form(variables: _Variables, question: Question, mixtures: Columns, solutions: Solutions) -> Scalar:
    """zᵀA⁻¹z is the most that 2 zᵀx - xᵀA x can be. So with x held at the solution, the two have one gradient."""
    probes = question.signal._replace(factor=variables.factor).times(mixtures)
    terms = question.measure._replace(delay=variables.delay).stacked_terms()
    energies = lax.map(question.operator.branches._replace(weights=variables.weights).energy, solutions)
    overlaps = jnp.sum(probes[None] * solutions, axis=(1, 2))
    norms = jnp.sum(solutions**2, axis=(1, 2))
    return jnp.sum(terms.factor * (2 * overlaps - terms.offset * norms - terms.slope * energies))
