"""The dense Laplacian, and the resolvent (offset·I + slope·L)⁻¹ of a measure's term by a factorisation."""

from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.linalg import blas, lapack

from jaxdelay.compute.arrays import (
    Edges,
    PerLink,
    PerNode,
    Square,
    are_nodes,
    as_edges,
    matmul,
    namespace,
    one_to_a_link,
)
from jaxdelay.compute.backend import materialised, on_host, xp
from jaxdelay.compute.linalg import inverse_and_log_det, inverse_cholesky
from jaxdelay.errors import check_count
from jaxdelay.evaluate.evaluator import PerBranch
from jaxdelay.model.branches import REFERENCE, across
from jaxdelay.model.measure import Term
from jaxdelay.model.subspace import Subspace

# SciPy makes these modules' functions as it loads, so they have no declared types.
_BLAS = cast(Any, blas)
_LAPACK = cast(Any, lapack)
_SIGNS = np.array([1.0, 1.0, -1.0, -1.0])  # of a link in the cells ii, jj, ij and ji
_SMALL = 64  # rows, up to which a whole product is quicker than half of one and its mirror image


def laplacian(n: int, edges: ArrayLike | Sequence[Sequence[int]], weights: ArrayLike | Sequence[float] = 1.0) -> Square:
    """L = Σ_e w_e b_e b_eᵀ with b_e = e_i - e_j, for `edges` of shape (m, 2). Repeated links add.

    Under a transformation, a position out of range cannot raise an error. It makes L infinite, and so invalid.
    """
    n = check_count("n", n, 1)
    pairs = as_edges(edges, n)
    return _checked_laplacian(n, pairs, one_to_a_link(weights, len(pairs), "weights"))


@jax.jit(static_argnums=0)
def _checked_laplacian(n: int, edges: Edges, weights: PerLink) -> Square:
    return laplacian_of(n, edges, weights).at[0, 0].add(jnp.where(are_nodes(edges, n).all(), 0, jnp.inf))


def laplacian_of(n: int, edges: Any, weights: Any) -> Any:
    """That of links which need not connect the nodes, in NumPy if they are NumPy's. Padding adds nothing."""
    first, second = edges.T
    if namespace(edges, weights) is np:
        gains = np.where(first == second, 0, weights)
        cells = edges @ np.array([[n + 1, 0, n, 1], [0, n + 1, 1, n]], np.int64)
        matrix = np.bincount(cells.ravel(), (gains[:, None] * _SIGNS).ravel(), n * n)
        return matrix.reshape(n, n).astype(weights.dtype, copy=False)
    # Padding points out of range, where it is skipped. On a GPU many adds to one address would queue.
    rows = jnp.where(first == second, n, first)
    half = jnp.zeros((n, n), weights.dtype).at[rows, second].add(weights, mode="drop", wrap_negative_indices=False)
    return with_degrees(half + half.T)


def with_degrees(adjacency: Any) -> Any:
    """The Laplacian of a matrix of weights with no diagonal."""
    return namespace(adjacency).diag(adjacency.sum(axis=1)) - adjacency


def unweighted(L: Square) -> Square:
    """The Laplacian with the same links, each of weight 1."""
    return with_degrees(((L != 0) & ~xp.eye(len(L), dtype=bool)).astype(L.dtype))


def weight_on(laplacian: Square, gains: PerNode | None, ends: Edges) -> PerBranch:
    """The weight that each of these branches has now."""
    source, listener = ends.T.clip(max=len(laplacian) - 1)
    of_links = xp.where(source == listener, 0, -laplacian[source, listener])
    return of_links if gains is None else xp.where(source == REFERENCE, gains[listener], of_links)


def resolvent(L: Square, term: Term, subspace: Subspace) -> Square:
    """By Cholesky, with zeros at the nodes that do not move. It is NaN unless the term is definite.

    Where the average drifts, it is G plus a constant at offset 0. No difference between nodes sees that constant.
    """
    shifted = term.slope * L
    if on_host():
        return _inverted_in_place(shifted, term.offset, subspace).astype(L.dtype, copy=False)
    moving = jnp.asarray(subspace.moving)
    if subspace.drifts:
        shifted += jnp.where(term.offset == 0, drift_term(L, subspace), 0)
    diagonal = jnp.eye(len(L), dtype=bool)
    shifted += jnp.where(diagonal, term.offset, 0)
    factor = inverse_cholesky(jnp.where(moving[:, None] & moving[None, :], shifted, diagonal.astype(L.dtype)))
    return _gram(jnp.where(moving[None, :], factor, 0))


def drift_term(L: Any, subspace: Subspace) -> Any:
    """The constant that makes L definite. It is scaled like L, so that no result depends on the unit of time."""
    return L.diagonal().sum() / subspace.node_count.astype(L.dtype) ** 2


def sandwich(inverse: Square, Lo: Square | None) -> Square:
    """A L_o A, as far as differences between nodes see it."""
    return _gram(inverse.T) if Lo is None else _product(inverse, _product(Lo, inverse))


def forms_of(inverse: Square, gram: Square | None, ends: Edges) -> tuple[PerBranch, PerBranch]:
    """The resistances and the biharmonic forms of one resolvent."""
    return across(inverse, ends), across(sandwich(inverse, gram), ends)


# On the host these go through SciPy's BLAS alone. NumPy has its own, whose threads would fight with it.


def small_inverses(matrices: Any) -> Any:
    """Of a stack of any square matrices. A singular one gives NaN."""
    if not on_host():
        return inverse_and_log_det(matrices)[0]
    identity = np.eye(matrices.shape[-1])
    solved = (_LAPACK.dgesv(matrix, identity) for matrix in matrices)
    return np.array([np.nan * identity if failed else inverse for *_, inverse, failed in solved], matrices.dtype)


def _inverted_in_place(matrix: Any, offset: float, subspace: Subspace) -> Any:
    moving = np.asarray(subspace.moving)
    all_move = moving.all()
    if subspace.drifts and offset == 0:
        matrix += drift_term(matrix, subspace)
    if not all_move:
        matrix *= np.outer(moving, moving)
    matrix.flat[:: len(matrix) + 1] += offset if all_move else np.where(moving, offset, 1)
    factor, failed = _LAPACK.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        return np.full_like(factor, np.nan)
    inverse, _ = _LAPACK.dtrtri(factor, lower=1, overwrite_c=1)
    return _gram(inverse if all_move else inverse * moving)


def _gram(matrix: Any) -> Any:
    """XᵀX."""
    if not on_host():
        # On a CPU a small product is three times as slow if its first factor is transposed within it.
        rows = materialised(matrix.T) if len(matrix) <= 2 * _SMALL else matrix.T
        return matmul(rows, rows.T)
    if len(matrix) <= _SMALL:
        return _BLAS.dgemm(1.0, matrix, matrix, trans_a=1).T.astype(matrix.dtype, copy=False)
    upper = _BLAS.dsyrk(1.0, matrix, trans=1)
    upper.flat[:: len(upper) + 1] /= 2
    return np.add(upper.T, upper, order="C", dtype=matrix.dtype)


def _product(left: Any, right: Any) -> Any:
    return _BLAS.dgemm(1.0, right.T, left.T).T.astype(left.dtype, copy=False) if on_host() else matmul(left, right)
