"""Who hears whom. These questions are about the links alone, and no rounding of a weight may decide them."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.measure.arrays import Edges


def adjacency(n: int, edges: Edges, amounts: Float[Array, " m"], directed: bool) -> Float[Array, "n n"]:
    """The summed amounts, with a row to each listener."""
    matrix = jnp.zeros((n, n), amounts.dtype).at[edges[:, 1], edges[:, 0]].add(amounts)
    return matrix if directed else matrix + matrix.T


def hearing(linked: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether news of the column's node reaches the row's, along any path."""

    def double(_: int, heard: Array) -> Array:
        return jnp.minimum(heard @ heard, 1)

    n = len(linked)
    return jax.lax.fori_loop(0, (n - 1).bit_length(), double, (linked | jnp.eye(n, dtype=bool)).astype("float32")) > 0


def is_bridge(
    linked: Bool[Array, "n n"], real: Bool[Array, " n"], root: Int[Array, ""], edges: Edges, directed: bool
) -> Bool[Array, " m"]:
    """Whether every spanning tree (rooted, for arcs) needs the link: the matrix-tree theorem, with unit weights."""
    ones = linked.astype(float)
    L = jnp.diag(jnp.where(real, ones.sum(axis=1), 1)) - ones
    inverse = jnp.linalg.inv(L.at[:, root].set(real.astype(float))).at[root].set(0)
    j, i = edges.T
    share = inverse[i, i] - inverse[j, i] + (0 if directed else inverse[j, j] - inverse[i, j])
    return 1 - share < jnp.finfo(float).eps ** 0.5
