"""Batched inverses with their determinants."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.measure.backend import matmul, on_host, xp


def invert(matrices: Array) -> tuple[Array, Array]:
    """The inverse of each matrix, and a logarithm of its determinant if it is complex. A singular one gives NaN."""
    if not on_host():
        return _invert(matrices)
    sign, log_modulus = np.linalg.slogdet(matrices)
    regular = np.isfinite(log_modulus)
    if not regular.all():  # NumPy would raise for the whole batch
        matrices = xp.where(regular[:, None, None], matrices, np.nan)
    return xp.linalg.inv(matrices), log_modulus + xp.log(sign)


@jax.custom_jvp
def _invert(matrices: Array) -> tuple[Array, Array]:
    """Both from one LU factorisation."""
    lu, swaps, permutation = jax.lax.linalg.lu(matrices)
    positions = jnp.arange(matrices.shape[-1], dtype=permutation.dtype)
    permuted_identity = (permutation[:, :, None] == positions[None, None, :]).astype(lu.dtype)
    halfway = jax.lax.linalg.triangular_solve(lu, permuted_identity, left_side=True, lower=True, unit_diagonal=True)
    inverse = jax.lax.linalg.triangular_solve(lu, halfway, left_side=True)

    # Each swap of two rows changes the determinant's sign.
    pivots = jnp.diagonal(lu, axis1=1, axis2=2)
    signed_pivots = jnp.where(swaps == positions[None], pivots, -pivots)
    return inverse, jnp.log(signed_pivots).sum(axis=1)


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹ and d log det A = Tr[A⁻¹ dA], which is cheaper than differentiating the factors."""
    inverse, log_det = _invert(primals[0])
    change = tangents[0]
    inverse_change = -matmul(matmul(inverse, change), inverse)
    log_det_change = jnp.sum(inverse.mT * change, axis=(1, 2))
    return (inverse, log_det), (inverse_change, log_det_change)
