"""A network posed at one delay, with the proof that its answer is finite; and the random signs that probe it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxdelay.compute.arrays import Columns, Flag, Scalar, as_floats, eps_of, is_traced
from jaxdelay.compute.backend import quick_jit
from jaxdelay.errors import check_seed
from jaxdelay.evaluate.probes.largest import Bracket
from jaxdelay.evaluate.probes.products import Operator, Pattern
from jaxdelay.evaluate.resolvents import AtDelay
from jaxdelay.model.clock import Clock
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.measure import Measure, Poles, TracedPoles, with_few_poles
from jaxdelay.model.signal import Signal, screened
from jaxdelay.model.system import System

_POLES = 3
_SPARE_POLE = (-10.0, 0.0)
WIDTH = 8
"""The probes in a batch: one random byte to a node, and one cache line to a row."""
MOST_EXACT_COLUMNS = 1024
"""Up to this rank, an output's own rows take the place of random probes."""

Batch = Int[Array, ""] | np.int32
Key = UInt32[Array | np.ndarray, "2"]
Solutions = Float[Array, "terms n width"]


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
        return as_floats(1e-16 if is_exact and dtype == np.float64 else 1e-8, "precision", dtype)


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
def few_poles(clock: Clock, tau: Scalar, surrogate: Poles | None, *, shares_code: bool) -> tuple[Measure, Scalar]:
    """A measure of arrays, and what λ_n must stay below, which is zero for a delay that is none.

    If it `shares_code`, every measure gets the same number of poles.
    """
    is_delay = (tau >= 0) & (tau < jnp.inf)
    poles, delay = with_few_poles(clock.measure(jnp.where(is_delay, tau, 0), surrogate))
    spare = (_SPARE_POLE,) * (_POLES - len(poles.pairs)) if shares_code else ()
    traced = TracedPoles(poles.pairs + spare, poles.c0, poles.c1, poles.quietest_mode, poles.half_tick)
    measure = Measure(jax.tree.map(lambda number: jnp.asarray(number, tau.dtype), traced), delay)
    return measure, jnp.where(is_delay, measure.stability_limit / abs(lax.stop_gradient(delay)), 0)


@quick_jit
def verdict(is_sound: Flag, delay: Scalar, ceiling: Scalar, ends: Bracket) -> tuple[Scalar, Flag, Flag]:
    """A delay that is safe to compute with, whether the answer is finite, and whether that cannot be told."""
    is_stable = ceiling > ends.upper * (1 + 4 * eps_of(ceiling))  # the margin itself is unstable
    is_finite = is_sound & is_stable
    return jnp.where(is_finite, delay, 0), is_finite, is_sound & ~is_stable & (ceiling > ends.lower)
