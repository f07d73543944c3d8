"""The resolvent (offset·I + slope·L)⁻¹ of a measure's term: by a factorisation, or from a spectrum already at hand."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxdelay.measure.arrays import Square, matmul
from jaxdelay.measure.poles import Term
from jaxdelay.measure.spectral.spectrum import Count, Spectrum, real_nodes


def resolvent(L: Square, term: Term, node_count: Count = None) -> Square:
    """By Cholesky. At offset 0 it is G plus a constant, which no difference between real nodes sees."""
    real, diagonal = real_nodes(len(L), node_count), jnp.eye(len(L), dtype=bool)
    # The constant is scaled like L, so that no result depends on the unit of time.
    constant = jnp.where(term.offset == 0, L.diagonal().sum() / real.sum().astype(L.dtype) ** 2, 0)
    shifted = term.slope * L + jnp.where(diagonal, term.offset, 0) + constant
    factor = _inverse_cholesky(jnp.where(real[:, None] & real[None, :], shifted, diagonal.astype(L.dtype)))
    factor = jnp.where(real[None, :], factor, 0)
    return matmul(factor.T, factor)


def _inverse_cholesky(matrix: Square, splits: int = 3) -> Square:
    """The lower triangular W with WᵀW = matrix⁻¹. Halving turns most of the work into fast matrix products."""
    n, half = len(matrix), len(matrix) // 2
    if n <= 256 or not splits:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(factor, jnp.eye(n, dtype=matrix.dtype), lower=True)
    first = _inverse_cholesky(matrix[:half, :half], splits - 1)
    coupling = matmul(matrix[half:, :half], first.T)
    second = _inverse_cholesky(matrix[half:, half:] - matmul(coupling, coupling.T), splits - 1)
    corner = -matmul(second, matmul(coupling, first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])


@jax.custom_jvp
def resolvent_in_modes(spectrum: Spectrum, L: Square, offset: Array, slope: Array) -> Square:
    """On disagreement alone, from the spectrum of L. Its derivatives of every order are products of itself."""
    return spectrum.from_modes(1 / (offset + slope * spectrum.values))


@resolvent_in_modes.defjvp
def _resolvent_jvp(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    (_, L, _, slope), (_, dL, doffset, dslope), inverse = primals, tangents, resolvent_in_modes(*primals)
    change = (slope * dL + dslope * L) / 2
    return inverse, -matmul(inverse, matmul(change + change.T + doffset * jnp.eye(len(L), dtype=L.dtype), inverse))
