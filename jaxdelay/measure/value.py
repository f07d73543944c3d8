"""How noisy a network is: ρ_ss, its surrogate ρ̃, and its slope in the delay."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.measure.inputs import LaplacianLike, as_delays, as_laplacian, as_noise, as_output
from jaxdelay.measure.matrices import gram, seen_trace
from jaxdelay.measure.poles import EXACT, SURROGATE, Measure
from jaxdelay.measure.spectral.covariance import steady_covariance
from jaxdelay.measure.spectral.derivatives import evaluate
from jaxdelay.measure.spectral.spectrum import Screened, screen


def rho_ss(
    L: LaplacianLike, tau: ArrayLike, *, output: ArrayLike | None = None, noise: ArrayLike | None = None
) -> Array:
    """The steady variance lim E[yᵀy] of x' = -L x(t - τ) + B ξ, y = C x. It is the square of the H2 norm.

    For B = I it is Σ_{i≥2} Δ_i tan(π/4 + τλ_i/2) / (2λ_i), with Δ_i = |C q_i|².

    Args:
        L: a Laplacian or a `Network`.
        tau: the delay, or an array of delays, which share one decomposition.
        output: C, whose rows sum to zero. By default, each node's deviation from the average.
        noise: B, or its diagonal: one standard deviation to a node. By default, the identity.

    Returns:
        An array shaped like `tau`, with +inf where the network is unstable or disconnected.

    >>> round(float(rho_ss([[1, -1], [-1, 1]], 0.0)), 6)
    0.25
    """
    return _measure(EXACT, 0, L, tau, output, noise)


def rho_tilde(L: LaplacianLike, tau: ArrayLike, *, output: ArrayLike | None = None) -> Array:
    """The paper's one-pole surrogate for ρ_ss, which lies below it by a relative 1.95e-4 at most."""
    return _measure(SURROGATE, 0, L, tau, output, None)


def delay_slope(L: LaplacianLike, tau: ArrayLike, *, output: ArrayLike | None = None) -> Array:
    """dρ_ss/dτ = ½ Σ_{i≥2} Δ_i / (1 - sin τλ_i). It is positive: delay never helps."""
    return _measure(EXACT, 1, L, tau, output, None)


def _measure(
    measure: Measure, order: int, L: LaplacianLike, tau: ArrayLike, output: ArrayLike | None, noise: ArrayLike | None
) -> Array:
    L = as_laplacian(L)
    output, noise = as_output(output, len(L), L.dtype), as_noise(noise, len(L), L.dtype)
    return _at_each_delay(measure, order, L, as_delays(tau, L.dtype), output, noise)


@jax.jit(static_argnums=1)
def _at_each_delay(
    measure: Measure, order: int, L: Array, tau: Array, output: Array | None, noise: Array | None
) -> Array:
    def at(tau: Array) -> Array:
        safe = screen(L, tau, output, values_suffice=output is None and noise is None)
        return measure_screened(measure, safe, order=order, output=output, noise=noise)

    return jnp.vectorize(at)(tau)


def measure_screened(
    measure: Measure, safe: Screened, *, order: int = 0, output: Array | None = None, noise: Array | None = None
) -> Array:
    """The measure of a network that is already decomposed."""
    if output is not None and noise is not None:
        return safe.or_else(seen_trace(gram(output), steady_covariance(safe, noise)))
    # Duality: noise B seen through M is as loud as unit noise seen through BᵀM.
    Lo = gram(output if noise is None else noise.T)
    return safe.or_else(evaluate(measure, order, safe.spectrum, safe.L, safe.tau, Lo))
