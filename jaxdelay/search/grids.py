"""The candidates of a search, laid out as a grid.

Every per-link array of a search has the grid's shape, and a link's index is its flat position there. Spare cells
have a weight of zero. A grid lets the best link be found in two quick stages: the row, then the column.
"""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxdelay.compute.arrays import eps_of
from jaxdelay.compute.backend import materialised, on_host, put, xp
from jaxdelay.compute.pytrees import STATIC, pytree

# Each of these is NumPy's on the host, and JAX's in compiled code.
Cells = Float[Any, "rows columns"]
Matrix = Float[Any, "n n"]
Number = Float[Any, ""]
Index = Int[Any, ""]

_Combine = Callable[[Any, Any], Any]
_WIDTH = 128
_BEFORE = [(slice(None),) * axis for axis in range(3)]


class LinkList(NamedTuple):
    """Chosen links, in their given order."""

    first: Int[Any, "rows columns"]
    second: Int[Any, "rows columns"]

    @classmethod
    def of(cls, edges: Int[Any, "m 2"], cells: int = 0) -> "LinkList":
        """The grid of `edges`, with at least so many cells."""
        edges = edges.astype("int32")
        return cls(as_cells(edges[:, 0], cells), as_cells(edges[:, 1], cells))

    def ends(self, index: Index) -> tuple[Index, Index]:
        """The two nodes of the links at `index`."""
        return self.first.ravel()[index], self.second.ravel()[index]

    def at_ends(self, combine: _Combine, vectors: Shaped[Any, "p n"]) -> list[Cells]:
        """For each row v, `combine(v[i], v[j])` on each link, with the ends in an order of the link's own."""
        if on_host():
            return combine(vectors.take(self.first, axis=1), vectors.take(self.second, axis=1))
        return [combine(_pick(v, self.first), _pick(v, self.second)) for v in materialised(list(vectors))]

    def across(self, matrix: Matrix) -> Cells:
        """bᵀ X b for each link, for a symmetric X."""
        diagonal = matrix.diagonal()
        return _pick(diagonal, self.first) + _pick(diagonal, self.second) - 2 * _pick(matrix, (self.first, self.second))

    def adjacency(self, weights: Cells, n: int) -> Matrix:
        """The symmetric matrix with these weights on the links."""
        half = put(xp.zeros((n, n), weights.dtype), (self.first, self.second), weights, "add")
        return half + half.T


@pytree
class AllPairs:
    """Every pair of the first `n` of `size` nodes, with no stored indices and no gathers over links.

    The upper triangle of the matrix is folded in two. Cell (r, c) is the pair {r, c} right of the diagonal, and
    the pair {n - 1 - r, n - 1 - c} left of it. So padding changes neither a link's cell nor the order of links.
    """

    n: Index
    size: int = field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        """Half the rows of the matrix, and all its columns."""
        return (self.size + 1) // 2, self.size

    def filled(self, value: float) -> Float[np.ndarray, "rows columns"]:
        """The grid with `value` on every pair."""
        n = int(self.n)
        cells = np.zeros(self.shape)
        cells[: (n + 1) // 2, :n] = value
        cells.flat[:: self.size + 1] = 0
        if n % 2:  # the middle row folds onto itself
            cells[n // 2, : n // 2] = 0
        return cells

    def index(self, edges: Int[np.ndarray, "m 2"]) -> Int[np.ndarray, " m"]:
        """Where each of `edges` lies, given with the smaller node first."""
        last = int(self.n) - 1
        flat = edges[:, 0] * self.size + edges[:, 1]
        return np.where(edges[:, 0] <= last // 2, flat, last * (self.size + 1) - flat)

    def ends(self, index: Index) -> tuple[Index, Index]:
        """The two nodes of the links at `index`."""
        row, column = divmod(index, self.size)
        folded = ((column < row) & (row < self.n)).astype(row.dtype)
        return row + folded * (self.n - 1 - 2 * row), column + folded * (self.n - 1 - 2 * column)

    def at_ends(self, combine: _Combine, vectors: Shaped[Array, "p n"]) -> list[Cells]:
        """For each row v, `combine(v[i], v[j])` on each link, with the ends in an order of the link's own."""
        rows = self.shape[0]
        cells = []
        for straight, mirrored in materialised(jnp.stack([vectors, self._mirrored(vectors, 1)], axis=1)):
            right = combine(straight[:rows, None], straight[None, :])
            left = combine(mirrored[:rows, None], mirrored[None, :])
            cells.append(jnp.where(self._right_of_diagonal(), right, left))
        return cells

    def across(self, matrix: Matrix) -> Cells:
        """bᵀ X b for each link, for a symmetric X."""
        rows = self.shape[0]
        mirrored = self._mirrored(matrix, 0, 1)
        (diagonals,) = self.at_ends(jnp.add, matrix.diagonal()[None])
        return diagonals - 2 * jnp.where(self._right_of_diagonal(), matrix[:rows], mirrored[:rows])

    def adjacency(self, weights: Cells, n: int) -> Matrix:
        """The symmetric matrix with these weights on the links."""
        lower_rows = ((0, n - self.shape[0]), (0, 0))
        right = jnp.pad(jnp.where(self._right_of_diagonal(), weights, 0), lower_rows)
        left = jnp.pad(jnp.where(self._right_of_diagonal(), 0, weights), lower_rows)
        half = right + self._mirrored(left, 0, 1)
        return half + half.T

    def _mirrored(self, array: Array, *axes: int) -> Array:
        """With the first n entries in reverse along `axes`, and zeros after them."""
        padding = [(0, self.size * (axis in axes)) for axis in range(array.ndim)]
        starts = [self.size - self.n if axis in axes else np.int32(0) for axis in range(array.ndim)]
        flipped = jnp.pad(jnp.flip(array, axes), padding)
        return jax.lax.dynamic_slice(flipped, starts, array.shape, allow_negative_indices=False)

    def _right_of_diagonal(self) -> Bool[Array, "rows columns"]:
        return jax.lax.broadcasted_iota("int32", self.shape, 1) > jax.lax.broadcasted_iota("int32", self.shape, 0)


Grid = LinkList | AllPairs


def as_cells(values: Shaped[Any, " m"], cells: int = 0) -> Cells:
    """One value to a link, laid out like a `LinkList` of at least so many cells."""
    rows = -(-max(len(values), cells, 1) // _WIDTH)
    spare = np.zeros(rows * _WIDTH - len(values), values.dtype)
    concatenate = np.concatenate if isinstance(values, np.ndarray) else jnp.concatenate
    return concatenate([values, spare]).reshape(rows, _WIDTH)


def least(scores: Cells) -> tuple[Index, Number]:
    """The index and the value of the least score. Scores that differ only by rounding tie, and the first wins."""
    row_minima = scores if on_host() else materialised(scores.min(axis=1))
    best = row_minima.min()
    good_enough = best + abs(best) * eps_of(scores) ** 0.65
    if on_host():
        return np.int32((scores <= good_enough).argmax()), best
    row = _first(row_minima <= good_enough)
    column = _first(row_of(scores, row) <= good_enough)
    return row * scores.shape[1] + column, best


def at(cells: Cells, index: Index) -> Number:
    """One cell, or the number that stands for all of them."""
    return row_of(cells.ravel(), index) if cells.ndim else cells


def row_of(array: Any, index: Index, axis: int = 0) -> Any:
    """One entry along `axis`."""
    if on_host():
        return array[_BEFORE[axis] + (index,)]
    return jax.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, value: Array, index: Index, axis: int = 0) -> Array:
    """The array with one entry along `axis` replaced."""
    if on_host():
        return put(array, _BEFORE[axis] + (index,), value)
    return jax.lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def _first(mask: Bool[Any, " m"]) -> Index:
    return xp.where(mask, xp.arange(len(mask), dtype="int32"), len(mask) - 1).min()


def _pick(array: Any, index: Any) -> Any:
    return array[index] if on_host() else array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
