"""Exhaustive search: every subset of the offers, scored in batches."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxdelay.measure.spectral.derivatives import evaluate
from jaxdelay.measure.spectral.forms import leaves_room
from jaxdelay.measure.spectral.matrices import laplacian
from jaxdelay.measure.spectral.screening import screen
from jaxdelay.solvers.discrete.engine import Engine, Task
from jaxdelay.solvers.discrete.swaps import EMPTY


def count_subsets(m: int, sizes: range, most: int) -> int:
    """How many subsets of m links have one of these sizes, or `most` + 1 if there are more than `most`."""
    total = 0
    for size in sizes:
        # A subset size far from both ends has at least 2^64 subsets, which would be slow to count exactly.
        total += most + 1 if min(size, m - size) > 64 else math.comb(m, size)
        if total > most:
            return most + 1
    return total


def batches(links: NDArray[np.int64], sizes: range, batch: int) -> Iterator[NDArray[np.int32]]:
    """All subsets of `links` with these sizes, smallest first, as the columns of arrays of one shape.

    EMPTY pads a small subset, and the last subset repeats to fill a batch.
    """
    m, cap = len(links), 2**62
    for size in sizes:
        total = math.comb(m, size)
        # The combinatorial number system: a rank is Σ C(c_t, t) over the subset's members c_1 < … < c_size.
        tables = [np.array([min(math.comb(c, t + 1), cap) for c in range(m)]) for t in range(size)]
        for first in range(0, total, batch):
            ranks = np.minimum(np.arange(first, first + batch), total - 1)
            subsets = np.full((sizes[-1], batch), EMPTY, "int32")
            for t in reversed(range(size)):
                members = np.searchsorted(tables[t], ranks, side="right") - 1
                subsets[t], ranks = links[members], ranks - tables[t][members]
            yield subsets


def _links(task: Task, subsets: Array) -> tuple[Array, Array, Array]:
    indices = jnp.maximum(subsets, 0)
    return *task.pool.ends(indices), jnp.where(subsets == EMPTY, 0, task.offer.ravel()[indices])


@jax.jit
def subset_changes(task: Task, engine: Engine, subsets: Array) -> Array:
    """The change in ρ from each subset, for a fresh engine and offers of one sign.

    The engine's updates run on the small matrices of mutual forms within a subset, so the cost is free of n.
    """
    i, j, amounts = _links(task, subsets)
    terms, factors = len(engine.halves), task.measure.stacked_terms(task.tau).factor

    def mutual(matrices: list[Array]) -> Array:
        a, b, c, d = i[:, None], j[:, None], i[None], j[None]
        return jnp.stack([X[a, c] - X[a, d] - X[b, c] + X[b, d] for X in matrices])

    def apply(t: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, B, change = state
        couplings = jnp.stack(task.couplings(amounts[t]))
        slack = 1 + couplings * A[:, t, t]
        allowed = leaves_room(slack[0], slack[1]) & (slack[task.guard] > task.least_tree_ratio)
        alpha = couplings / slack
        fall = alpha[:terms] * B[:, t, t]
        u, scaled = A[:, t], alpha[:, None] * A[:, t]
        half = scaled[:terms, :, None] * (B[:, t] - fall[:, None] * u[:terms] / 2)[:, None]
        change = jnp.where(allowed & (change < jnp.inf), change - jnp.sum(factors[:, None] * fall, axis=0), jnp.inf)
        return A - scaled[:, :, None] * u[:, None], B - half - half.swapaxes(1, 2), change

    seen = engine.seen.ravel()[subsets] if engine.seen.ndim else engine.seen
    linear = task.measure.polynomial(task.tau, 0, jnp.sum(amounts * seen, axis=0))
    halves = mutual(engine.halves)
    start = mutual(engine.resolvents), halves + halves.swapaxes(1, 2), linear
    return jax.lax.fori_loop(0, len(subsets), apply, start)[2]


@jax.jit
def subset_values(task: Task, subsets: Array) -> Array:
    """ρ with each subset applied, by one decomposition each. It needs no stable network to start from."""

    def value(i: Array, j: Array, amounts: Array) -> Array:
        safe, spectrum = screen(task.L + laplacian(len(task.L), jnp.stack([i, j], axis=1), amounts), task.tau)
        return safe.or_else(evaluate(task.measure, 0, spectrum, safe.L, safe.tau, task.Lo))

    return jax.vmap(value, in_axes=1)(*_links(task, subsets))
