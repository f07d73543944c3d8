"""Dense algebra on many small matrices at once. The last axis counts them."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

Blocks = Float[Array, "rows columns fronts"]
PLANNED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
UNSIGNED = {"allow_negative_indices": False}
_WRITTEN_OUT = 16
"""Sums up to this length are written out, since a library call would cost more than their arithmetic."""


def turned(blocks: Blocks) -> Blocks:
    """The transposes."""
    return blocks.swapaxes(0, 1)


def product(left: Blocks, right: Blocks) -> Blocks:
    """The matrix products."""
    if len(right) <= (_WRITTEN_OUT if right.shape[2] > 1 else 1):
        return reduce(lax.add, (left[:, k : k + 1] * right[k : k + 1] for k in range(len(right))))
    return jnp.einsum("ikf,kjf->ijf", left, right, precision="highest")


def row_sums(blocks: Blocks) -> Float[Array, "rows fronts"]:
    """The sum of each row."""
    return reduce(lax.add, jnp.unstack(blocks, axis=1)) if blocks.shape[1] <= _WRITTEN_OUT else blocks.sum(axis=1)


def upper(blocks: Blocks) -> Float[Array, "pairs fronts"]:
    """The entries above the diagonal."""
    above = np.flatnonzero(~np.tri(len(blocks), dtype=bool)).astype(np.int32)
    return blocks.reshape(-1, blocks.shape[2]).at[above].get(**PLANNED)


def symmetric(entries: Float[Array, "pairs fronts"], size: int) -> Blocks:
    """With these entries above the diagonal and below it, and zeros on it."""
    index = np.zeros((size, size), np.int32)
    index[np.triu_indices(size, 1)] = np.arange(1, len(entries) + 1)
    return jnp.pad(entries, ((1, 0), (0, 0))).at[index + index.T].get(**PLANNED)


def invert(links: Blocks, grounds: Float[Array, "rows fronts"]) -> Blocks:
    """The inverse of each matrix with these conductances, by Gauss-Jordan elimination in blocks.

    The diagonal of `links` is not read. A pivot that is not positive leaves a row and a column of zeros.
    """
    size = len(links)
    if size == 1:
        return jnp.where(grounds > 0, 1 / jnp.where(grounds > 0, grounds, 1), 0)[None]
    block = 64 if size >= 1024 else 16 if size > 64 else 1
    index = np.arange(size, dtype=np.int32)[None, :, None]
    identity = jnp.broadcast_to(np.eye(block, dtype=links.dtype)[:, :, None], (block, block, links.shape[2]))

    def sweep(state: tuple[Blocks, Array], start: Array) -> tuple[tuple[Blocks, Array], None]:
        matrix, grounds = state
        rows, own = (lax.dynamic_slice_in_dim(each, start, block, **UNSIGNED) for each in state)
        later, inner = index >= start + block, lax.dynamic_slice_in_dim(rows, start, block, 1, **UNSIGNED)
        inverse = invert(inner, own + row_sums(jnp.where(later, rows, 0)))
        rows = lax.dynamic_update_slice_in_dim(rows, identity, start, 1, **UNSIGNED)
        shares, others = product(inverse, rows), later | (index < start)
        matrix = jnp.where(others & others.swapaxes(0, 1), matrix, 0) + product(turned(rows), shares)
        return (matrix, grounds + product(own[None], shares)[0]), None

    return lax.scan(sweep, (links, grounds), jnp.arange(0, size, block, dtype="int32"))[0][0]
