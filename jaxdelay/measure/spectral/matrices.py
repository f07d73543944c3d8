"""The dense Laplacian, and the small pieces of matrix algebra that the measures and solvers share."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxdelay.errors import check_count
from jaxdelay.measure.arrays import Edges, PerLink, Square, are_nodes, as_edges, matmul, one_to_a_link
from jaxdelay.measure.inputs import Noise, Output
from jaxdelay.measure.system import System


def laplacian(n: int, edges: ArrayLike | Sequence[Sequence[int]], weights: ArrayLike | Sequence[float] = 1.0) -> Square:
    """L = Σ_e w_e b_e b_eᵀ with b_e = e_i - e_j, for `edges` of shape (m, 2). Repeated links add.

    Under a transformation, a position out of range cannot raise an error. It makes L infinite, and so invalid.
    """
    pairs = as_edges(edges, n := check_count("n", n, 1))
    return _assemble(n, pairs, one_to_a_link(weights, len(pairs), "weights"))


@jax.jit
def laplacian_of(system: System) -> Square:
    """The Laplacian of a system that follows the paper. Padding nodes have rows of zeros."""
    return _assemble(system.n, system.edges, system.weights).at[0, 0].add(jnp.where(system.is_valid(), 0, jnp.inf))


@jax.jit(static_argnums=0)
def _assemble(n: int, edges: Edges, weights: PerLink) -> Square:
    i, j = jnp.clip(edges, 0, n - 1).T
    weights = jnp.where(i == j, 0, weights)
    on_diagonal = jnp.where(are_nodes(edges, n), weights, jnp.inf)
    rows, columns = jnp.concatenate([i, j, i, j]), jnp.concatenate([i, j, j, i])
    entries = jnp.concatenate([on_diagonal, on_diagonal, -weights, -weights])
    return jnp.zeros((n, n), weights.dtype).at[rows, columns].add(entries, wrap_negative_indices=False)


def centred(matrix: Square) -> Square:
    """M X M: the part of a square matrix that acts on disagreement."""
    matrix = matrix - matrix.mean(axis=0, keepdims=True)
    return matrix - matrix.mean(axis=1, keepdims=True)


def gram(output: Output) -> Square | None:
    """L_o = M CᵀC M. None stands for M in both."""
    if output is None:
        return None
    output = output - output.mean(axis=1, keepdims=True)
    return matmul(output.T, output)


def drive(noise: Noise) -> Square | None:
    """M B Bᵀ M."""
    return None if noise is None else centred(jnp.diag(noise**2)) if noise.ndim == 1 else gram(noise.T)


def sandwich(inverse: Square, Lo: Square | None) -> Square:
    """A L_o A, as far as differences between nodes see it."""
    return matmul(inverse, inverse if Lo is None else matmul(Lo, inverse))


def across(matrix: Square, edges: Edges) -> Float[Array, " m"]:
    """bᵀ X b for each link, for a symmetric X."""
    i, j = edges[..., 0], edges[..., 1]
    return matrix[i, i] + matrix[j, j] - 2 * matrix[i, j]


def unweighted(L: Square) -> Square:
    """The Laplacian with the same links, each of weight 1."""
    links = ((L != 0) & ~jnp.eye(len(L), dtype=bool)).astype(L.dtype)
    return jnp.diag(links.sum(axis=1)) - links
