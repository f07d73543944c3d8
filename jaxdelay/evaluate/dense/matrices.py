"""The dense Laplacian, and the small pieces of matrix algebra that the measures and solvers share."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxdelay.compute.arrays import Edges, PerLink, Square, are_nodes, as_edges, matmul, one_to_a_link
from jaxdelay.errors import check_count
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System


def laplacian(n: int, edges: ArrayLike | Sequence[Sequence[int]], weights: ArrayLike | Sequence[float] = 1.0) -> Square:
    """L = Σ_e w_e b_e b_eᵀ with b_e = e_i - e_j, for `edges` of shape (m, 2). Repeated links add.

    Under a transformation, a position out of range cannot raise an error. It makes L infinite, and so invalid.
    """
    n = check_count("n", n, 1)
    pairs = as_edges(edges, n)
    return _assemble(n, pairs, one_to_a_link(weights, len(pairs), "weights"))


@jax.jit
def laplacian_of(system: System) -> Square:
    """The Laplacian of a system's mutual links, without its leaders. Padding nodes have rows of zeros."""
    return _assemble(system.n, system.edges, system.weights).at[0, 0].add(jnp.where(system.is_valid(), 0, jnp.inf))


@jax.jit(static_argnums=0)
def _assemble(n: int, edges: Edges, weights: PerLink) -> Square:
    i, j = jnp.clip(edges, 0, n - 1).T
    weights = jnp.where(i == j, 0, weights)
    on_diagonal = jnp.where(are_nodes(edges, n), weights, jnp.inf)
    # Padding points out of range, where it is skipped. On a GPU many adds to one address would queue.
    rows = jnp.where(jnp.tile((i == j) & (on_diagonal == 0), 4), n, jnp.concatenate([i, j, i, j]))
    columns = jnp.concatenate([i, j, j, i])
    entries = jnp.concatenate([on_diagonal, on_diagonal, -weights, -weights])
    return jnp.zeros((n, n), weights.dtype).at[rows, columns].add(entries, mode="drop", wrap_negative_indices=False)


def gram(output: Output, subspace: Subspace) -> Square | None:
    """L_o = M CᵀC M. None stands for M in both."""
    if output is None:
        return None
    columns = subspace.project(jnp.asarray(output).T)
    return matmul(columns, columns.T)


def drive(noise: Noise, subspace: Subspace) -> Square | None:
    """M B Bᵀ M."""
    if noise is None:
        return None
    return subspace.centred(jnp.diag(noise**2)) if noise.ndim == 1 else gram(noise.T, subspace)


def sandwich(inverse: Square, Lo: Square | None) -> Square:
    """A L_o A, as far as differences between nodes see it."""
    return matmul(inverse, inverse if Lo is None else matmul(Lo, inverse))


def across(matrix: Square, edges: Edges) -> Float[Array, " m"]:
    """bᵀ X b for each link, for a symmetric X."""
    i = edges[..., 0]
    j = edges[..., 1]
    return matrix[i, i] + matrix[j, j] - 2 * matrix[i, j]


def unweighted(L: Square) -> Square:
    """The Laplacian with the same links, each of weight 1."""
    links = ((L != 0) & ~jnp.eye(len(L), dtype=bool)).astype(L.dtype)
    return jnp.diag(links.sum(axis=1)) - links
