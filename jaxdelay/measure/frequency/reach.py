"""Who hears whom. These questions are about the links alone, and no rounding of a weight may decide them."""

from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.measure.arrays import Edges
from jaxdelay.measure.frequency.backend import invert, put, repeat, xp


def adjacency(n: int, edges: Edges, amounts: Float[Array, " m"], directed: bool) -> Float[Array, "n n"]:
    """The summed amounts, with a row to each listener."""
    matrix = put(xp.zeros((n, n), amounts.dtype), (edges[:, 1], edges[:, 0]), amounts, "add")
    return matrix if directed else matrix + matrix.T


def hearing(linked: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether news of the column's node reaches the row's, along any path."""
    near = (linked | xp.eye(len(linked), dtype=bool)).astype("float32")
    return repeat((len(linked) - 1).bit_length(), lambda heard: xp.minimum(heard @ heard, 1), near) > 0


def is_bridge(
    linked: Bool[Array, "n n"], real: Bool[Array, " n"], root: Int[Array, ""], edges: Edges, directed: bool
) -> Bool[Array, " m"]:
    """Whether every spanning tree (rooted, for arcs) needs the link: the matrix-tree theorem, with unit weights."""
    ones = linked.astype(float)
    L = xp.diag(xp.where(real, ones.sum(axis=1), 1)) - ones
    inverse = put(invert(put(L.T, root, real.astype(float)).T[None])[0][0].real, root, 0)
    j, i = edges.T
    share = inverse[i, i] - inverse[j, i] + (0 if directed else inverse[j, j] - inverse[i, j])
    return 1 - share < xp.finfo(ones.dtype).eps ** 0.5
