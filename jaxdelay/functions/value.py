"""How noisy a network is: ρ_ss, its surrogate ρ̃, its slope in the delay, its estimate, and the control effort."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.sparse import csr_array, issparse

from jaxdelay.compute.arrays import is_traced
from jaxdelay.errors import InputError, check_positive
from jaxdelay.evaluate.evaluator import Answer, Evaluator
from jaxdelay.evaluate.probes.evaluator import TOLERANCE, Estimate, Probes
from jaxdelay.functions.arguments import array_function, evaluator_for, links_as_system, signals_for
from jaxdelay.model.inputs import (
    ByNode,
    LaplacianLike,
    as_delay,
    as_delays,
    as_laplacian,
    is_laplacian,
    kept_sparse,
)
from jaxdelay.model.measure import SURROGATE
from jaxdelay.model.system import System
from jaxdelay.network import Network


@array_function
def rho_ss(
    L: LaplacianLike, tau: ArrayLike, *, output: ByNode | None = None, noise: ByNode | None = None
) -> Float[Array, "*delays"]:
    """The steady variance lim E[yᵀy] of x' = -L x(t - τ) + B ξ, y = C x. It is the square of the H2 norm.

    For B = I it is Σ_{i≥2} Δ_i tan(π/4 + τλ_i/2) / (2λ_i), with Δ_i = |C q_i|².

    Args:
        L: a Laplacian, a `Network` or a `System`. A SciPy sparse matrix stays sparse.
        tau: the delay, or an array of delays, which share one decomposition.
        output: C. By default each node's deviation from the average, or with leaders its error from the reference.
            Without leaders, its rows sum to zero.
        noise: B, or its diagonal: a standard deviation to each node, or one for all. By default, the identity.

    Returns:
        An array shaped like `tau`, with +inf where the network is unstable or disconnected.

    >>> round(float(rho_ss([[1, -1], [-1, 1]], 0.0)), 6)
    0.25
    """
    return _value(evaluator_for(L, output, noise), tau)


@array_function
def control_effort(L: LaplacianLike, tau: ArrayLike, *, noise: ByNode | None = None) -> Float[Array, "*delays"]:
    """Σ E[u_i²], the steady variance of all the commands. For the paper's model it is Σ λ_i² f_τ(λ_i).

    In continuous time it leaves out the sensors' own white noise, whose variance is infinite. With a period it is that
    of the commands as they are applied, with the sensors' noise and the lost packets in them. The arguments and +inf
    are as in `rho_ss`.

    >>> round(float(control_effort([[1, -1], [-1, 1]], 0.0)), 6)
    1.0
    """
    evaluator = evaluator_for(L, noise=noise)
    return evaluator.effort(as_delays(tau, evaluator.dtype)).reported()


@array_function
def rho_tilde(L: LaplacianLike, tau: ArrayLike, *, output: ByNode | None = None) -> Float[Array, "*delays"]:
    """The paper's one-pole surrogate for ρ_ss, which lies below it by a relative 1.95e-4 at most."""
    return _value(evaluator_for(L, output, surrogate=SURROGATE), tau)


@array_function
def delay_slope(L: LaplacianLike, tau: ArrayLike, *, output: ByNode | None = None) -> Float[Array, "*delays"]:
    """dρ_ss/dτ. For the paper's model it is ½ Σ_{i≥2} Δ_i / (1 - sin τλ_i): there, delay never helps.

    With a period, ρ_ss is a step function of τ, and its slope is 0.
    """
    evaluator = evaluator_for(L, output)
    return evaluator.delay_slope(as_delays(tau, evaluator.dtype))


def _value(evaluator: Evaluator, tau: ArrayLike) -> Float[Array, "*delays"]:
    return evaluator.evaluate(as_delays(tau, evaluator.dtype)).reported()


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
    output_weights = _diagonal_of(output, system.n)
    if output_weights is not None and noise is None:  # by duality, it gives the ρ_ss of noise of these levels
        output = None
        noise = output_weights
    elif output_weights is not None:
        raise InputError("an estimate takes an output or noise, but not both at once; leave out one of them")
    noise_levels = _diagonal_of(noise, system.n)
    evaluator = Probes.of(
        system,
        *signals_for(source, system, output, noise if noise_levels is None else noise_levels),
        tolerance if is_traced(tolerance) else check_positive("tolerance", tolerance),
        seed,
    )
    found, trouble = evaluator.estimate(as_delay(tau, evaluator.dtype))
    Answer(found.value, trouble).reported()
    return found


def _as_system(source: LaplacianLike) -> System:
    if isinstance(source, System | Network):
        return links_as_system(source, "estimate")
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
