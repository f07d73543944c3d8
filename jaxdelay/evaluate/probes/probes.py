"""Random signs in batches, what the measure's terms make of them, and the loops over the batches.

Outside a transformation the host drives those loops, so that they report their progress and share compiled code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxdelay.compute.arrays import Scalar, as_floats, is_traced, matmul
from jaxdelay.compute.backend import is_eager, quick_jit
from jaxdelay.errors import check_seed
from jaxdelay.evaluate.probes.products import Columns, Flag, Operator
from jaxdelay.model.measure import Measure
from jaxdelay.progress import report

WIDTH = 8
"""The probes in a batch: one random byte to a node, and one cache line to a row."""
MOST_EXACT_COLUMNS = 1024
"""Up to this rank, an output's own rows take the place of random probes."""

Batch = Int[Array, ""] | np.int32
Key = UInt32[Array | np.ndarray, "2"]
Signal = Float[Array, " n"] | Float[Array, "n rank"]
Solutions = Float[Array, "terms n width"]
_Tree = TypeVar("_Tree")


class Question(NamedTuple):
    """A network at one delay, with the poles that stand for its measure there.

    Attributes:
        signal: S, or its diagonal, where L_o = M S Sᵀ M.
        is_finite: whether the network was shown to be valid, connected and stable. If not, nothing is solved.
        is_too_near, is_too_long: whether its stability, or its connection, could not be told.
    """

    operator: Operator
    measure: Measure
    delay: Scalar
    signal: Signal
    key: Key
    is_finite: Flag
    is_too_near: Flag
    is_too_long: Flag

    @property
    def exact_batches(self) -> int:
        """How many batches hold all the signal's columns, if it has so few; else 0."""
        if self.signal.ndim == 1 or self.signal.shape[1] > MOST_EXACT_COLUMNS:
            return 0
        return max(1, -(-self.signal.shape[1] // WIDTH))

    def signs(self, batch: Batch, rows: int, stream: int = 0) -> Columns:
        """Independent for each key, batch and stream."""
        key = jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32")
        octets = jax.random.bits(jax.random.fold_in(key, 4 * batch + stream), (rows, 1), "uint8")
        bits = (octets >> jnp.arange(WIDTH, dtype="uint8")[None]) & 1
        return 1 - 2 * bits.astype(self.delay.dtype)

    def mixtures(self, batch: Batch) -> Columns:
        """How each probe mixes the signal's columns. Their outer products have the mean I."""
        rank = self.signal.shape[-1]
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
        return (WIDTH * self.exact_batches) ** 0.5 * is_picked.astype(self.delay.dtype)

    def common_mode(self) -> Columns:
        """The mixture of norm 1 that shifts all followers alike. Few leaders hold that mode only weakly."""
        subspace = self.operator.subspace
        shift = lax.stop_gradient(self.seen(jnp.asarray(subspace.moving, self.delay.dtype)[:, None]))
        norm = jnp.linalg.norm(shift)
        return jnp.where((norm > 0) & (not subspace.drifts), shift / norm, 0)

    def probes(self, mixtures: Columns) -> Columns:
        """M S Ξ."""
        mixed = self.signal[:, None] * mixtures if self.signal.ndim == 1 else matmul(self.signal, mixtures)
        return self.operator.subspace.project(mixed)

    def seen(self, columns: Columns) -> Columns:
        """Sᵀ X."""
        return self.signal[:, None] * columns if self.signal.ndim == 1 else matmul(self.signal.T, columns)

    def precision(self, is_exact: bool) -> Scalar:
        """By how much squared residuals must fall. With random probes, below any one node's share of them."""
        dtype = self.delay.dtype
        return as_floats(1e-16 if is_exact and dtype == np.float64 else 1e-8, "precision", dtype)


@quick_jit
def solve_terms(question: Question, first: Columns, rest: Columns, precision: Scalar) -> tuple[Solutions, Scalar]:
    """G · first, and each pole's resolvent times `rest`; and the steps taken in all, or +inf if they did not do."""
    _, offsets, slopes = question.measure.stacked_terms(question.delay)
    # The far poles are well conditioned, and carry a few hundredths of the measure.
    precisions = jnp.where(jnp.arange(len(offsets)) < 2, precision, 100 * precision)

    counts = question.is_finite & (jnp.array([1, *(residue for _, residue in question.measure.poles)]) != 0)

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
    return mixtures, question.probes(mixtures)


def key_of(seed: Any) -> Key:
    """The two words of a seed, which may be traced."""
    if is_traced(seed):
        return jnp.stack([jnp.zeros_like(seed), seed]).astype("uint32")
    return np.array(divmod(check_seed(seed), 2**32), "uint32")


def runs_on_host(*arguments: object) -> bool:
    """Whether values can be seen."""
    return is_eager() and not is_traced(arguments)


def mean_over(stage: str, batches: int, function: Callable[[Batch], _Tree]) -> _Tree:
    """The mean of `function` over so many batches."""
    if not runs_on_host():
        shapes = jax.eval_shape(function, np.int32(0))
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        total = lax.fori_loop(np.int32(0), np.int32(batches), lambda i, total: add(total, function(i)), zeros)
        return jax.tree.map(lambda leaf: leaf / batches, total)
    total: Any = None
    for batch in range(batches):
        report(stage, batch, batches)
        found = jax.tree.map(np.asarray, function(np.int32(batch)))
        total = found if total is None else jax.tree.map(np.add, total, found)
    return jax.tree.map(lambda leaf: leaf / batches, total)


def each_of(stage: str, rows: Any, function: Callable[[Any], _Tree]) -> _Tree:
    """`function` of each row, stacked."""
    if not runs_on_host(rows):
        return lax.map(function, rows)
    found = []
    for row in np.asarray(rows):
        report(stage, len(found), len(rows))
        found.append(jax.block_until_ready(function(row)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def add(one: _Tree, other: _Tree) -> _Tree:
    """Leaf by leaf."""
    return jax.tree.map(jnp.add, one, other)
