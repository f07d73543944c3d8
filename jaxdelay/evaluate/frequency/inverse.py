"""Batched inverses with their determinants."""

import numpy as np
from jax import Array

from jaxdelay.compute.backend import on_host, xp
from jaxdelay.compute.linalg import inverse_and_log_det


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
