"""The Laplacian, and the small pieces of matrix algebra that the measures and solvers share."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxdelay.errors import check_count
from jaxdelay.measure.inputs import as_edges, one_to_a_link
from jaxdelay.measure.poles import Measure, Term


def laplacian(n: int, edges: ArrayLike, weights: ArrayLike = 1.0) -> Array:
    """L = Σ_e w_e b_e b_eᵀ with b_e = e_i - e_j, for `edges` of shape (m, 2). Repeated links add."""
    pairs = as_edges(edges, check_count("n", n, 1))
    return _assemble(n, pairs, one_to_a_link(weights, len(pairs), "weights"))


@jax.jit(static_argnums=0)
def _assemble(n: int, edges: Array, weights: Array) -> Array:
    i, j = edges.T
    weights = jnp.where(i == j, 0, weights)
    rows, columns = jnp.concatenate([i, j, i, j]), jnp.concatenate([i, j, j, i])
    entries = jnp.concatenate([weights, weights, -weights, -weights])
    return jnp.zeros((n, n), weights.dtype).at[rows, columns].add(entries, wrap_negative_indices=False)


def matmul(left: Array, right: Array) -> Array:
    """The product at full precision: by default, recent GPUs multiply float32 with a 10-bit mantissa."""
    return jnp.matmul(left, right, precision="highest")


def centred(matrix: Array) -> Array:
    """M X M: the part of a square matrix that acts on disagreement."""
    matrix = matrix - matrix.mean(axis=0, keepdims=True)
    return matrix - matrix.mean(axis=1, keepdims=True)


def gram(output: Array | None) -> Array | None:
    """L_o = M CᵀC M. None stands for M in both."""
    if output is None:
        return None
    output = output - output.mean(axis=1, keepdims=True)
    return matmul(output.T, output)


def seen_trace(Lo: Array | None, matrix: Array) -> Array:
    """Tr[L_o X] for a symmetric X."""
    return matrix.diagonal().sum() - matrix.sum() / len(matrix) if Lo is None else jnp.sum(Lo * matrix)


def total_visibility(Lo: Any, n: int) -> Any:
    """Tr[L_o], which is Σ Δ_i for any network of n nodes. Takes NumPy and JAX arrays."""
    return n - 1 if Lo is None else Lo.diagonal().sum()


def sandwich(inverse: Array, Lo: Array | None) -> Array:
    """A L_o A, as far as differences between nodes see it."""
    return matmul(inverse, inverse if Lo is None else matmul(Lo, inverse))


def resolvent(L: Array, term: Term) -> Array:
    """(offset·I + slope·L)⁻¹. At offset 0 it is G plus a constant, which no difference between nodes sees."""
    n = len(L)
    identity = jnp.eye(n, dtype=L.dtype)
    # The constant is scaled like L, so that no result depends on the unit of time.
    lift = term.offset * identity + jnp.where(term.offset == 0, jax.lax.stop_gradient(L.diagonal().sum()) / n**2, 0)
    factor = _inverse_cholesky(term.slope * L + lift)
    return matmul(factor.T, factor)


def from_resolvents(measure: Measure, resolvents: Iterable[Array], L: Array, tau: Array, Lo: Array | None) -> Array:
    """The measure, from the resolvent of each of its terms."""
    fractions = sum(term.factor * seen_trace(Lo, A) for term, A in zip(measure.terms(tau), resolvents, strict=True))
    return fractions + measure.polynomial(tau, total_visibility(Lo, len(L)), seen_trace(Lo, L))


def _inverse_cholesky(matrix: Array, splits: int = 3) -> Array:
    """The lower triangular W with WᵀW = matrix⁻¹. Halving turns most of the work into fast matrix products."""
    n, half = len(matrix), len(matrix) // 2
    if n <= 256 or not splits:
        return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(n, dtype=matrix.dtype), lower=True)
    first = _inverse_cholesky(matrix[:half, :half], splits - 1)
    coupling = matmul(matrix[half:, :half], first.T)
    second = _inverse_cholesky(matrix[half:, half:] - matmul(coupling, coupling.T), splits - 1)
    corner = -matmul(second, matmul(coupling, first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])


def across(matrix: Array, edges: Array) -> Array:
    """bᵀ X b for each link, for a symmetric X."""
    i, j = edges[..., 0], edges[..., 1]
    return matrix[i, i] + matrix[j, j] - 2 * matrix[i, j]


def unweighted(L: Array) -> Array:
    """The Laplacian with the same links, each of weight 1."""
    links = ((L != 0) & ~jnp.eye(len(L), dtype=bool)).astype(L.dtype)
    return jnp.diag(links.sum(axis=1)) - links
