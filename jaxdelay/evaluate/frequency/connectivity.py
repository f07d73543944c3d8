"""Which nodes reach which. These questions are about the links alone, and no rounding of a weight may decide them."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdelay.compute.arrays import Edges, Flag
from jaxdelay.compute.backend import on_host, put, xp
from jaxdelay.compute.linalg import inverse_and_log_det
from jaxdelay.compute.loops import repeat


def scattered_ends(n: int, edges: Edges) -> Int[Array, "2 m"]:
    """The sources and the listeners. On a device padding points out of range, or its adds would queue at one place."""
    return edges.T if on_host() else xp.where((edges[:, 0] == edges[:, 1])[None, :], n, edges.T)


def adjacency(n: int, edges: Edges, amounts: Float[Array, " m"], directed: bool) -> Float[Array, "n n"]:
    """The summed amounts, with a row to each listener."""
    source, listener = scattered_ends(n, edges)
    matrix = put(xp.zeros((n, n), amounts.dtype), (listener, source), amounts, "add")
    return matrix if directed else matrix + matrix.T


def latest(n: int, edges: Edges, amounts: Float[Array, " m"], directed: bool) -> Float[Array, "n n"]:
    """The greatest amount between each two nodes, with a row to each listener; -1 where there is no link."""
    source, listener = edges.T
    table = put(
        xp.full((n, n), -1, amounts.dtype), (listener, source), xp.where(source == listener, -1, amounts), "max"
    )
    return table if directed else xp.maximum(table, table.T)


def reachability(linked: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether a path leads from the column's node to the row's."""
    n = len(linked)
    within_one_step = (linked | xp.eye(n, dtype=bool)).astype("float32")
    # Each squaring doubles the length of the paths, and none needs more than n - 1 links.
    squarings = (n - 1).bit_length()
    return repeat(squarings, lambda reached: xp.minimum(reached @ reached, 1), within_one_step) > 0


def is_reached(reaches: Bool[Array, "n n"], moving: Bool[Array, " n"], leads: Bool[Array, " n"] | None) -> Flag:
    """Whether those that lead reach every moving node; with None, whether some one node does."""
    if leads is None:
        return (reaches | ~moving[:, None]).all(axis=0).any()
    return ((reaches & leads[None, :]).any(axis=1) | ~moving).all()


def tree_inverse(
    ones: Float[Array, "n n"], moving: Bool[Array, " n"], root: Int[Array, ""], is_fed: Bool[Array, " n"] | None
) -> Float[Array, "n n"]:
    """The matrix whose form at a link or a feed is the share of the spanning trees (rooted, for arcs) that use it.

    By the matrix-tree theorem, the unweighted Laplacian has the number of such trees as its determinant, if it is
    grounded or has ones for the root's column. A link is a change of rank one, so the inverse gives its share.
    `ones` counts the links between each two nodes, and `is_fed` is None without leaders.
    """
    both_move = moving[:, None] & moving[None, :]
    degrees = ones.sum(axis=1) if is_fed is None else ones.sum(axis=1) + is_fed.astype(float)
    laplacian = xp.diag(xp.where(moving, degrees, 1)) - xp.where(both_move, ones, 0)
    if is_fed is not None:
        return xp.where(both_move, invert(laplacian[None])[0][0].real, 0)
    counting_matrix = put(laplacian, (slice(None), root), moving.astype(float))
    inverse = invert(counting_matrix[None])[0][0].real
    return put(inverse, root, 0)  # no link changes the column of ones


def is_bridge(share: Float[Array, " m"]) -> Bool[Array, " m"]:
    """Whether a link that this share of the spanning trees use is needed by all."""
    return 1 - share < xp.finfo(share.dtype).eps ** 0.5


def invert(matrices: Array) -> tuple[Array, Array]:
    """The inverse of each matrix, and a logarithm of its determinant if it is complex. A singular one gives NaN."""
    if not on_host():
        inverse, log_det = inverse_and_log_det(matrices)
        return inverse, log_det
    sign, log_modulus = np.linalg.slogdet(matrices)
    regular = np.isfinite(log_modulus)
    if not regular.all():  # NumPy would raise for the whole batch
        matrices = xp.where(regular[:, None, None], matrices, np.nan)
    return xp.linalg.inv(matrices), log_modulus + xp.log(sign)
