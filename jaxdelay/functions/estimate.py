"""ρ_ss of a large network, with its standard error."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.sparse import csr_array, issparse

from jaxdelay.compute.arrays import is_traced
from jaxdelay.errors import InputError, check_positive
from jaxdelay.evaluate.evaluator import Answer
from jaxdelay.evaluate.probes.evaluator import TOLERANCE, Estimate, Stochastic
from jaxdelay.model.inputs import (
    ByNode,
    LaplacianLike,
    as_delay,
    as_laplacian,
    as_noise,
    as_output,
    is_laplacian,
    kept_sparse,
)
from jaxdelay.model.system import System
from jaxdelay.network import Network


def estimate(
    L: LaplacianLike,
    tau: ArrayLike,
    *,
    output: ByNode | None = None,
    noise: ByNode | None = None,
    tolerance: float = TOLERANCE,
    seed: int = 0,
) -> Estimate:
    """ρ_ss by random probes, in time and memory that are linear in the links. It suits networks that mix quickly.

    For a vector z of random signs, zᵀf_τ(L)z has the mean ρ_ss. Probes are added until the standard error is within
    `tolerance` of the value. If that is out of reach, or τ is too near the margin to tell whether the network is
    stable, `converged` is false and a `PrecisionWarning` says why. Derivatives are those of the same probes' mean.

    Args:
        L: a Laplacian, dense or SciPy's sparse, a `Network` or a `System`. It may have leaders and a period.
        tau: one delay.
        output, noise: one of them, as in `rho_ss`. Either may also be a diagonal SciPy sparse matrix. Such an output
            weighs each node's deviation from the average, or its error from the reference.
        seed: the same seed gives the same estimate.

    >>> found = estimate([[1, -1], [-1, 1]], 0.0, tolerance=0.05)
    >>> bool(abs(found.value - 0.25) < 4 * found.standard_error)
    True
    """
    source = kept_sparse(L)
    system = _as_system(source)
    if system.edges.ndim > 2 or system.weights.ndim > 1:
        raise InputError("this System is a stack of networks; take it through jax.vmap")
    dtype = system.weights.dtype
    nodes = source if isinstance(source, Network) else system.n
    output_weights = _diagonal_of(output, system.n)
    if output_weights is not None and noise is None:  # by duality, it is as loud as noise of these levels
        output = None
        noise = output_weights
    elif output_weights is not None:
        raise InputError("an estimate takes an output or noise, but not both at once; leave out one of them")
    noise_levels = _diagonal_of(noise, system.n)
    evaluator = Stochastic.of(
        system,
        as_output(output, source if isinstance(source, Network) else system, dtype, drifts=system.leaders is None),
        as_noise(noise if noise_levels is None else noise_levels, nodes, dtype),
        tolerance if is_traced(tolerance) else check_positive("tolerance", tolerance),
        seed,
    )
    found, trouble = evaluator.estimate(as_delay(tau, dtype))
    Answer(found.value, trouble).reported()
    return found


def _as_system(source: LaplacianLike) -> System:
    if isinstance(source, System):
        return source
    if isinstance(source, Network):
        return System.from_network(source)
    matrix = as_laplacian(source)
    if not is_traced(matrix):
        return _as_system(kept_sparse(csr_array(np.asarray(matrix))))
    # A transformation hides which pairs are linked, so all are.
    first, second = np.triu_indices(len(matrix), 1)
    weights = jnp.where(is_laplacian(matrix), -(matrix[first, second] + matrix[second, first]) / 2, jnp.nan)
    return System(len(matrix), np.column_stack([first, second]), weights)


def _diagonal_of(matrix: Any, n: int) -> np.ndarray | None:
    """Of a square sparse matrix that holds nothing else."""
    if not issparse(matrix) or matrix.shape != (n, n):
        return None
    diagonal = matrix.diagonal()
    return diagonal if np.count_nonzero(diagonal) == matrix.count_nonzero() else None
