"""Which nodes reach which. These questions are about the links alone, and no rounding of a weight may decide them."""

from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.measure.arrays import Edges
from jaxdelay.measure.backend import put, repeat, xp
from jaxdelay.measure.frequency.inverse import invert


def adjacency(n: int, edges: Edges, amounts: Float[Array, " m"], directed: bool) -> Float[Array, "n n"]:
    """The summed amounts, with a row to each listener."""
    matrix = put(xp.zeros((n, n), amounts.dtype), (edges[:, 1], edges[:, 0]), amounts, "add")
    return matrix if directed else matrix + matrix.T


def reachability(linked: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether a path leads from the column's node to the row's."""
    n = len(linked)
    within_one_step = (linked | xp.eye(n, dtype=bool)).astype("float32")
    # Each squaring doubles the length of the paths, and none needs more than n - 1 links.
    squarings = (n - 1).bit_length()
    return repeat(squarings, lambda reached: xp.minimum(reached @ reached, 1), within_one_step) > 0


def cancels(weights: Array, changes: Array) -> Bool[Array, "..."]:
    """Whether each change takes away the whole of a weight, to within rounding."""
    eps = float(xp.finfo(weights.dtype).eps)
    return (weights != 0) & (abs(weights + changes) <= 4 * eps * abs(weights))


def is_bridge(
    linked: Bool[Array, "n n"], moving: Bool[Array, " n"], root: Int[Array, ""], edges: Edges, directed: bool
) -> Bool[Array, " m"]:
    """Whether every spanning tree (rooted, for arcs) needs the link.

    By the matrix-tree theorem, the unweighted Laplacian with ones for the root's column has the number of such trees
    as its determinant. A link is a change of rank one, so the inverse gives the share of the trees that use it.
    """
    ones = linked.astype(float)
    laplacian = xp.diag(xp.where(moving, ones.sum(axis=1), 1)) - ones
    counting_matrix = put(laplacian, (slice(None), root), moving.astype(float))
    inverse = invert(counting_matrix[None])[0][0].real
    inverse = put(inverse, root, 0)  # no link changes the column of ones

    source, listener = edges.T
    share = inverse[listener, listener] - inverse[source, listener]
    if not directed:
        share += inverse[source, source] - inverse[listener, source]
    return 1 - share < xp.finfo(ones.dtype).eps ** 0.5
