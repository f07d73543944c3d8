"""The links that a search may change, laid out as a grid.

Every per-link array in the solvers has its pool's `shape`, and a link's index is its flat position there. Spare
cells offer a weight of zero. A grid lets the best link be found in two quick stages: the row, then the column.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

_WIDTH = 128


class LinkList(NamedTuple):
    """Chosen links, in their given order."""

    first: Any
    second: Any

    @classmethod
    def of(cls, edges: Any) -> "LinkList":
        """The pool of `edges`, of shape (m, 2)."""
        return cls(*(as_grid(ends.astype("int32")) for ends in edges.T))

    def ends(self, index: Any) -> tuple[Any, Any]:
        """The two nodes of the links at `index`."""
        return self.first.ravel()[index], self.second.ravel()[index]

    def differences(self, vectors: Array) -> list[Array]:
        """For each row v, bᵀv on each link, up to a sign of the link's own."""
        return [_pick(v, self.first) - _pick(v, self.second) for v in stored(list(vectors))]

    def across(self, matrix: Array) -> Array:
        """bᵀ X b for each link, for a symmetric X."""
        diagonal = matrix.diagonal()
        return _pick(diagonal, self.first) + _pick(diagonal, self.second) - 2 * _pick(matrix, (self.first, self.second))

    def adjacency(self, weights: Array, n: int) -> Array:
        """The symmetric matrix with these weights on the links."""
        half = jnp.zeros((n, n), weights.dtype).at[self.first, self.second].add(weights)
        return half + half.T


def as_grid(values: Any) -> Any:
    """One value to a link, laid out like a `LinkList`."""
    pad = np.pad if isinstance(values, np.ndarray) else jnp.pad
    return pad(values, (0, -len(values) % _WIDTH if len(values) else _WIDTH)).reshape(-1, _WIDTH)


def stored(arrays: Any) -> Any:
    """Have XLA store these. Left alone, it merges them into a loop over all links, which then runs far slower."""
    return jax.lax.optimization_barrier(arrays)


def _pick(array: Array, index: Any) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_static
@dataclass(frozen=True)
class AllPairs:
    """Every pair of n nodes, with no stored indices and no gathers.

    The upper triangle of the matrix is folded in two. Cell (r, c) is the pair {r, c} right of the diagonal, and
    the pair {n - 1 - r, n - 1 - c} left of it.
    """

    n: int

    @property
    def shape(self) -> tuple[int, int]:
        """Half the rows of the matrix, and all its columns."""
        return (self.n + 1) // 2, self.n

    def filled(self, value: float) -> NDArray[np.float64]:
        """The grid with `value` on every pair."""
        grid = np.full(self.shape, value)
        np.fill_diagonal(grid, 0)
        if self.n % 2:  # the middle row folds onto itself
            grid[-1, : self.n // 2] = 0
        return grid

    def index(self, edges: NDArray[np.int64]) -> NDArray[np.int64]:
        """Where each of `edges` lies, given with the smaller node first."""
        flat = edges[:, 0] * self.n + edges[:, 1]
        return np.where(edges[:, 0] < self.shape[0], flat, self.n**2 - 1 - flat)

    def ends(self, index: Any) -> tuple[Any, Any]:
        """The two nodes of the links at `index`."""
        row, column = divmod(index, self.n)
        folded = column < row
        return row + folded * (self.n - 1 - 2 * row), column + folded * (self.n - 1 - 2 * column)

    def differences(self, vectors: Array) -> list[Array]:
        """For each row v, bᵀv on each link, up to a sign of the link's own."""
        both_ways = stored(jnp.stack([vectors, vectors[:, ::-1]], axis=1))
        return [
            jnp.where(self._right_of_diagonal(), *(v[: self.shape[0], None] - v[None, :] for v in pair))
            for pair in both_ways
        ]

    def across(self, matrix: Array) -> Array:
        """bᵀ X b for each link, for a symmetric X."""
        rows, diagonal = self.shape[0], matrix.diagonal()
        forms = diagonal[:, None] + diagonal[None, :] - 2 * matrix
        return jnp.where(self._right_of_diagonal(), forms[:rows], forms[::-1, ::-1][:rows])

    def adjacency(self, weights: Array, n: int) -> Array:
        """The symmetric matrix with these weights on the links."""
        right, rest = self._right_of_diagonal(), ((0, n - self.shape[0]), (0, 0))
        half = jnp.pad(jnp.where(right, weights, 0), rest) + jnp.pad(jnp.where(right, 0, weights), rest)[::-1, ::-1]
        return half + half.T

    def _right_of_diagonal(self) -> Array:
        return jax.lax.broadcasted_iota("int32", self.shape, 1) > jax.lax.broadcasted_iota("int32", self.shape, 0)


Pool = LinkList | AllPairs


def changed_laplacian(L: Array, pool: Pool, amounts: Array) -> Array:
    """L with `amounts` added to the pool's links. Degrees are summed anew, so a heavy link leaves no residue."""
    diagonal = jnp.eye(len(L), dtype=bool)
    adjacency = jnp.where(diagonal, 0, pool.adjacency(amounts, len(L)) - L)
    return jnp.where(diagonal, adjacency.sum(axis=1, keepdims=True), -adjacency)


def least(scores: Array) -> tuple[Array, Array]:
    """The index and the value of the least score. Scores that differ only by rounding tie, and the first wins."""
    row_minima = stored(scores.min(axis=1))
    best = row_minima.min()
    good_enough = best + jnp.abs(best) * jnp.finfo(scores.dtype).eps ** 0.65
    row = _first(row_minima <= good_enough)
    return row * scores.shape[1] + _first(scores[row] <= good_enough), best


def _first(mask: Array) -> Array:
    return jnp.where(mask, jnp.arange(len(mask), dtype="int32"), len(mask) - 1).min()
