"""A network posed at one delay, the random signs that probe it, and the trace that they estimate.

The poles' part of the measure, Tr A with A = Sᵀ f(L) S, is the mean of ξᵀA ξ over random signs ξ (Hutchinson).
One probe has the variance 2 Σ_{i≠j} A_ij², which is twice the sum over i of the variance of ξ_i (A ξ)_i. Taken so,
from every node, the standard error is itself known well after a few probes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxdelay.compute.arrays import Columns, Flag, Scalar, as_floats, eps_of, is_traced
from jaxdelay.compute.backend import is_eager, quick_jit
from jaxdelay.errors import check_seed
from jaxdelay.evaluate.evaluator import PerBranch
from jaxdelay.evaluate.probes.largest import Bracket
from jaxdelay.evaluate.probes.products import Operator, Pattern
from jaxdelay.evaluate.resolvents import AtDelay
from jaxdelay.model.clock import Clock
from jaxdelay.model.controller import Blend
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.measure import Measure, Poles, TracedPoles, with_few_poles
from jaxdelay.model.signal import Signal, screened
from jaxdelay.model.system import System
from jaxdelay.progress import report

_POLES = 3
_SPARE_POLE = (-10.0, 0.0)
WIDTH = 8
"""The probes in a batch: one random byte to a node, and one cache line to a row."""
MOST_EXACT_COLUMNS = 1024
"""Up to this rank, an output's own rows take the place of random probes."""

Batch = Int[Array, ""] | np.int32
Key = UInt32[Array | np.ndarray, "2"]
Solutions = Float[Array, "terms n width"]
_FEWEST_BATCHES = 2
"""A mode on two nodes hides from each probe half of the time, so one batch would miss it too often."""
_LEAST_ENTRIES = 4096
"""A smaller matrix takes no less time."""
_MOST_WORK = 2e10
"""Multiplications by entries of L, after which no more probes are added."""


class Question(NamedTuple):
    """A network at one delay, with the poles that stand for its measure there.

    Attributes:
        is_finite: whether the network was shown to be valid, connected and stable. If not, nothing is solved.
        is_too_near, is_too_long: whether its stability, or its connection, could not be told.
    """

    operator: Operator
    measure: Measure
    signal: Signal
    key: Key
    is_finite: Flag
    is_too_near: Flag
    is_too_long: Flag

    @property
    def at_delay(self) -> AtDelay:
        """For the shared formulas."""
        return AtDelay(self.measure, self.signal, self.operator.branches, self.is_finite)

    @property
    def exact_batches(self) -> int:
        """How many batches hold all the signal's columns, if it has so few; else 0."""
        if self.signal.is_diagonal or self.signal.factor.shape[1] > MOST_EXACT_COLUMNS:
            return 0
        return max(1, -(-self.signal.factor.shape[1] // WIDTH))

    @property
    def probes_polynomial(self) -> bool:
        """The effort's terms largely cancel its polynomial part. If the probes see both, their errors cancel too."""
        return self.measure.effort is not None

    def signs(self, batch: Batch, rows: int, stream: int = 0) -> Columns:
        """Independent for each key, batch and stream."""
        key = jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32")
        octets = jax.random.bits(jax.random.fold_in(key, 4 * batch + stream), (rows, 1), "uint8")
        bits = (octets >> jnp.arange(WIDTH, dtype="uint8")[None]) & 1
        return 1 - 2 * bits.astype(self.measure.delay.dtype)

    def mixtures(self, batch: Batch) -> Columns:
        """How each probe mixes the signal's columns. Their outer products have the mean I."""
        rank = self.signal.factor.shape[-1]
        if not self.exact_batches:
            signs = self.signs(batch, rank)
            if self.operator.subspace.drifts:
                return signs
            # With a part of ±1 along the common mode, that mode adds no random error however slow it is.
            common = self.common_mode()
            turns = np.resize([1, -1], (1, WIDTH)).astype(signs.dtype)
            return signs + common * (turns - jnp.sum(common * signs, axis=0, keepdims=True))
        picked = WIDTH * batch + jnp.arange(WIDTH, dtype="int32")
        is_picked = jnp.arange(rank, dtype="int32")[:, None] == picked[None]
        return (WIDTH * self.exact_batches) ** 0.5 * is_picked.astype(self.measure.delay.dtype)

    def common_mode(self) -> Columns:
        """The mixture of norm 1 that shifts all followers alike. Few leaders hold that mode only weakly."""
        subspace = self.operator.subspace
        shift = lax.stop_gradient(self.signal.seen(jnp.asarray(subspace.moving, self.measure.delay.dtype)[:, None]))
        norm = jnp.linalg.norm(shift)
        return jnp.where((norm > 0) & (not subspace.drifts), shift / norm, 0)

    def precision(self, is_exact: bool) -> Scalar:
        """By how much squared residuals must fall. With random probes, below any one node's share of them."""
        dtype = self.measure.delay.dtype
        is_fine = is_exact or self.measure.effort is not None
        return as_floats(1e-16 if is_fine and dtype == np.float64 else 1e-8, "precision", dtype)


@quick_jit
def solve_terms(question: Question, first: Columns, rest: Columns, precision: Scalar) -> tuple[Solutions, Scalar]:
    """G · first, and each pole's resolvent times `rest`; and the steps taken in all, or +inf if they did not do."""
    _, offsets, slopes = question.measure.stacked_terms()
    # The far poles are well conditioned, and carry a few hundredths of the measure.
    precisions = jnp.where(jnp.arange(len(offsets)) < 2, precision, 100 * precision)

    counts = question.is_finite & (jnp.array([1, *(residue for _, residue in question.measure.poles.pairs)]) != 0)

    def solve(term: tuple[Scalar, Scalar, Scalar, Flag]) -> tuple[Columns, Scalar]:
        offset, slope, precision, counts = term
        right = jnp.where(counts, jnp.where(offset == 0, first, rest), 0)
        return question.operator.solve(offset, slope, right, precision)

    solutions, steps = lax.map(solve, (offsets, slopes, precisions, counts))
    return solutions, steps.sum()


@quick_jit
def probes_of(question: Question, batch: Batch) -> tuple[Columns, Columns]:
    """The mixtures and the probes of a batch."""
    mixtures = question.mixtures(batch)
    return mixtures, question.signal.times(mixtures)


def key_of(seed: Any) -> Key:
    """The two words of a seed, which may be traced."""
    if is_traced(seed):
        return jnp.stack([jnp.zeros_like(seed), seed]).astype("uint32")
    return np.array(divmod(check_seed(seed), 2**32), "uint32")


@quick_jit
def screen(system: System, pattern: Pattern, output: Output, noise: Noise) -> tuple[Operator, Signal, Flag, Flag]:
    """What holds at every delay: the operator, the signal, whether it is valid and connected, and `is_too_long`."""
    operator = Operator.of(system, pattern)
    output, noise, is_valid = screened(output, noise, operator.subspace)
    is_valid &= operator.valid
    is_connected, is_told = lax.stop_gradient(operator).reach()
    signal = Signal.of(output, noise, operator.subspace, system.weights.dtype)
    return operator, signal, is_valid & is_connected, is_valid & ~is_told


@quick_jit
def few_poles(
    clock: Clock, effort: Blend | None, tau: Scalar, surrogate: Poles | None, *, shares_code: bool
) -> tuple[Measure, Scalar]:
    """A measure of arrays, and what λ_n must stay below, which is zero for a delay that is none.

    If it `shares_code`, every measure gets the same number of poles.
    """
    is_delay = (tau >= 0) & (tau < jnp.inf)
    poles, delay, _ = with_few_poles(clock.measure(jnp.where(is_delay, tau, 0), surrogate).blended(effort))
    spare = (_SPARE_POLE,) * (_POLES - len(poles.pairs)) if shares_code else ()
    traced = TracedPoles(poles.pairs + spare, poles.c0, poles.c1, poles.quietest_mode, poles.half_tick)
    measure = Measure(jax.tree.map(lambda number: jnp.asarray(number, tau.dtype), traced), delay, effort)
    return measure, jnp.where(is_delay, measure.stability_limit / abs(lax.stop_gradient(delay)), 0)


@quick_jit
def verdict(is_sound: Flag, delay: Scalar, ceiling: Scalar, ends: Bracket) -> tuple[Scalar, Flag, Flag]:
    """A delay that is safe to compute with, whether the answer is finite, and whether that cannot be told."""
    is_stable = ceiling > ends.upper * (1 + 4 * eps_of(ceiling))  # the margin itself is unstable
    is_finite = is_sound & is_stable
    return jnp.where(is_finite, delay, 0), is_finite, is_sound & ~is_stable & (ceiling > ends.lower)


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
    responses = jnp.sum(factors[:, None, None] * solutions, axis=0)
    if question.probes_polynomial:
        columns = question.signal.times(mixtures)
        responses += question.measure.polynomial(columns, question.operator.branches.times(columns))
    responses = question.signal.seen(responses)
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
    measure = question.measure._replace(delay=variables.delay)
    branches = question.operator.branches._replace(weights=variables.weights)
    terms = measure.stacked_terms()
    energies = lax.map(branches.energy, solutions)
    overlaps = jnp.sum(probes[None] * solutions, axis=(1, 2))
    norms = jnp.sum(solutions**2, axis=(1, 2))
    form = jnp.sum(terms.factor * (2 * overlaps - terms.offset * norms - terms.slope * energies))
    if question.probes_polynomial:
        form += measure.polynomial(jnp.sum(probes**2), branches.energy(probes))
    return form
