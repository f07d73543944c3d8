"""The candidates of a search, laid out as a grid.

Every per-link array in the solvers has the grid's shape, and a link's index is its flat position there. Spare cells
have a weight of zero. A grid lets the best link be found in two quick stages: the row, then the column.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxdelay.measure.arrays import Scalar, Square

Cells = Float[Array, "rows columns"]
Index = Int[Array, ""]
_Combine = Callable[[Array, Array], Array]
_Arrays = TypeVar("_Arrays")
_Either = TypeVar("_Either", Array, np.ndarray)
_WIDTH = 128


class LinkList(NamedTuple):
    """Chosen links, in their given order."""

    first: Int[Array, "rows columns"]
    second: Int[Array, "rows columns"]

    @classmethod
    def of(cls, edges: Int[Array | np.ndarray, "m 2"], cells: int = 0) -> "LinkList":
        """The grid of `edges`, with at least so many cells."""
        return cls(*(as_cells(ends.astype("int32"), cells) for ends in edges.T))

    def ends(self, index: _Either) -> tuple[_Either, _Either]:
        """The two nodes of the links at `index`."""
        return self.first.ravel()[index], self.second.ravel()[index]  # pyright: ignore[reportReturnType]

    def at_ends(self, combine: _Combine, vectors: Shaped[Array, "p n"]) -> list[Cells]:
        """For each row v, `combine(v[i], v[j])` on each link, with the ends in an order of the link's own."""
        return [combine(_pick(v, self.first), _pick(v, self.second)) for v in materialised(list(vectors))]

    def across(self, matrix: Square) -> Cells:
        """bᵀ X b for each link, for a symmetric X."""
        diagonal = matrix.diagonal()
        return _pick(diagonal, self.first) + _pick(diagonal, self.second) - 2 * _pick(matrix, (self.first, self.second))

    def adjacency(self, weights: Cells, n: int) -> Square:
        """The symmetric matrix with these weights on the links."""
        half = jnp.zeros((n, n), weights.dtype).at[self.first, self.second].add(weights)
        return half + half.T


def as_cells(values: Shaped[Array | np.ndarray, " m"], cells: int = 0) -> Cells:
    """One value to a link, laid out like a `LinkList` of at least so many cells."""
    spare = -(-max(len(values), cells, 1) // _WIDTH) * _WIDTH - len(values)
    concatenate = np.concatenate if isinstance(values, np.ndarray) else jnp.concatenate
    return concatenate([values, np.zeros(spare, values.dtype)]).reshape(-1, _WIDTH)  # pyright: ignore[reportReturnType]


def materialised(arrays: _Arrays) -> _Arrays:
    """Have XLA store these. Left alone, it merges them into a loop over all links, which then runs far slower."""
    return jax.lax.optimization_barrier(arrays)


def _pick(array: Array, index: Array | tuple[Array, Array]) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AllPairs:
    """Every pair of the first `n` of `size` nodes, with no stored indices and no gathers over links.

    The upper triangle of the matrix is folded in two. Cell (r, c) is the pair {r, c} right of the diagonal, and
    the pair {n - 1 - r, n - 1 - c} left of it. So padding changes neither a link's cell nor the order of links.
    """

    n: Index
    size: int = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        """Half the rows of the matrix, and all its columns."""
        return (self.size + 1) // 2, self.size

    def filled(self, value: float) -> Float[np.ndarray, "rows columns"]:
        """The grid with `value` on every pair."""
        cells, n = np.zeros(self.shape), int(self.n)
        cells[: (n + 1) // 2, :n] = value
        cells.flat[:: self.size + 1] = 0
        if n % 2:  # the middle row folds onto itself
            cells[n // 2, : n // 2] = 0
        return cells

    def index(self, edges: Int[np.ndarray, "m 2"]) -> Int[np.ndarray, " m"]:
        """Where each of `edges` lies, given with the smaller node first."""
        flat, last = edges[:, 0] * self.size + edges[:, 1], int(self.n) - 1
        return np.where(edges[:, 0] <= last // 2, flat, last * (self.size + 1) - flat)

    def ends(self, index: _Either) -> tuple[_Either, _Either]:
        """The two nodes of the links at `index`."""
        row, column = divmod(index, self.size)
        folded = ((column < row) & (row < self.n)).astype(row.dtype)
        return row + folded * (self.n - 1 - 2 * row), column + folded * (self.n - 1 - 2 * column)  # pyright: ignore

    def at_ends(self, combine: _Combine, vectors: Shaped[Array, "p n"]) -> list[Cells]:
        """For each row v, `combine(v[i], v[j])` on each link, with the ends in an order of the link's own."""
        both_ways = materialised(jnp.stack([vectors, self._mirrored(vectors, 1)], axis=1))
        return [
            jnp.where(self._right_of_diagonal(), *(combine(v[: self.shape[0], None], v[None, :]) for v in pair))
            for pair in both_ways
        ]

    def across(self, matrix: Square) -> Cells:
        """bᵀ X b for each link, for a symmetric X."""
        rows, mirrored = self.shape[0], self._mirrored(matrix, 0, 1)
        (diagonals,) = self.at_ends(jnp.add, matrix.diagonal()[None])
        return diagonals - 2 * jnp.where(self._right_of_diagonal(), matrix[:rows], mirrored[:rows])

    def adjacency(self, weights: Cells, n: int) -> Square:
        """The symmetric matrix with these weights on the links."""
        right, rest = self._right_of_diagonal(), ((0, n - self.shape[0]), (0, 0))
        half = jnp.pad(jnp.where(right, weights, 0), rest) + self._mirrored(
            jnp.pad(jnp.where(right, 0, weights), rest), 0, 1
        )
        return half + half.T

    def _mirrored(self, array: Array, *axes: int) -> Array:
        """With the first n entries in reverse along `axes`, and zeros after them."""
        padding = [(0, self.size * (axis in axes)) for axis in range(array.ndim)]
        starts = [self.size - self.n if axis in axes else np.int32(0) for axis in range(array.ndim)]
        return jax.lax.dynamic_slice(
            jnp.pad(jnp.flip(array, axes), padding), starts, array.shape, allow_negative_indices=False
        )

    def _right_of_diagonal(self) -> Bool[Array, "rows columns"]:
        return jax.lax.broadcasted_iota("int32", self.shape, 1) > jax.lax.broadcasted_iota("int32", self.shape, 0)


Grid = LinkList | AllPairs


def changed_laplacian(L: Square, grid: Grid, amounts: Cells) -> Square:
    """L with `amounts` added to the grid's links. Degrees are summed anew, so a heavy link leaves no residue."""
    diagonal = jnp.eye(len(L), dtype=bool)
    adjacency = jnp.where(diagonal, 0, grid.adjacency(amounts, len(L)) - L)
    return jnp.where(diagonal, adjacency.sum(axis=1, keepdims=True), -adjacency)


def least(scores: Cells) -> tuple[Index, Scalar]:
    """The index and the value of the least score. Scores that differ only by rounding tie, and the first wins."""
    row_minima = materialised(scores.min(axis=1))
    best = row_minima.min()
    good_enough = best + jnp.abs(best) * float(jnp.finfo(scores.dtype).eps) ** 0.65
    row = _first(row_minima <= good_enough)
    return row * scores.shape[1] + _first(row_of(scores, row) <= good_enough), best


def _first(mask: Bool[Array, " m"]) -> Index:
    return jnp.where(mask, jnp.arange(len(mask), dtype="int32"), len(mask) - 1).min()


def at(cells: Array, index: Index) -> Scalar:
    """One cell, or the number that stands for all of them."""
    return row_of(cells.ravel(), index) if cells.ndim else cells


def row_of(array: Array, index: Index, axis: int = 0) -> Array:
    """One entry along `axis`."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def put(array: Array, value: Array, index: Index, axis: int = 0) -> Array:
    """The array with one entry along `axis` replaced."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)
