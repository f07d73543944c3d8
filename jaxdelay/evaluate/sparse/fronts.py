"""Dense algebra on many small matrices at once. The first axis counts them."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxdelay.compute.arrays import matmul
from jaxdelay.evaluate.sparse.schedule import block_for

Blocks = Float[Array, "fronts rows columns"]
_WRITTEN_OUT = 4
"""Sums up to this length are written out, since a library call would cost more than their arithmetic."""


def product(left: Blocks, right: Blocks) -> Blocks:
    """The matrix products."""
    length = right.shape[1]
    if length <= _WRITTEN_OUT:
        return reduce(lax.add, (left[:, :, k : k + 1] * right[:, k : k + 1] for k in range(length)))
    return matmul(left, right)


def row_sums(blocks: Blocks) -> Float[Array, "fronts rows 1"]:
    """The sum of each row."""
    return blocks.sum(axis=2, keepdims=True)


def upper(blocks: Blocks) -> Float[Array, "fronts pairs"]:
    """The entries above the diagonal."""
    size = blocks.shape[1]
    return _columns_at(blocks.reshape(len(blocks), -1), np.flatnonzero(~np.tri(size, dtype=bool)))


def symmetric(entries: Float[Array, "fronts pairs"], size: int) -> Blocks:
    """With these entries above the diagonal and below it, and zeros on it."""
    index = np.zeros((size, size), np.int32)
    index[np.triu_indices(size, 1)] = np.arange(1, entries.shape[1] + 1)
    return _columns_at(jnp.pad(entries, ((0, 0), (1, 0))), index + index.T)


def _columns_at(array: Array, index: np.ndarray) -> Array:
    return array.at[:, index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def invert(links: Blocks, grounds: Float[Array, "fronts rows 1"]) -> Blocks:
    """The inverse of each matrix with these conductances, by Gauss-Jordan elimination in blocks.

    The diagonal of `links` is not read. A pivot that is not positive leaves a row and a column of zeros.
    """
    fronts, size, _ = links.shape
    if size == 1:
        return jnp.where(grounds > 0, 1 / jnp.where(grounds > 0, grounds, 1), 0)
    block = block_for(size)
    columns = np.arange(size + 1, dtype=np.int32)[None, None, :]
    identity = jnp.broadcast_to(np.eye(block, dtype=links.dtype), (fronts, block, block))

    def sweep(matrix: Blocks, start: Array) -> tuple[Blocks, None]:
        rows = lax.dynamic_slice_in_dim(matrix, start, block, 1, allow_negative_indices=False)
        inner = lax.dynamic_slice_in_dim(rows, start, block, 2, allow_negative_indices=False)
        is_later = columns >= start + block
        # To the block, the nodes that come later are as good as the ground.
        inverse = invert(inner, row_sums(jnp.where(is_later, rows, 0)))
        rows = lax.dynamic_update_slice_in_dim(rows, identity, start, 2, allow_negative_indices=False)
        is_other = is_later | (columns < start)
        untouched = jnp.where(is_other & is_other.mT[:, :size], matrix, 0)
        return untouched + product(rows[:, :, :size].mT, product(inverse, rows)), None

    starts = jnp.arange(0, size, block, dtype="int32")
    swept, _ = lax.scan(sweep, jnp.concatenate([links, grounds], axis=2), starts)
    return swept[:, :, :size]
