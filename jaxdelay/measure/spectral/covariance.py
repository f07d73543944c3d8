"""The steady covariance of the nodes' deviations from their average."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.measure.inputs import LaplacianLike, as_delay, as_laplacian, as_noise
from jaxdelay.measure.matrices import centred, gram, matmul
from jaxdelay.measure.spectral.spectrum import Screened, screen

# Taylor coefficients of cos x and sin(x)/x in x², highest first. Thirteen reach rounding for x up to π/2.
_SERIES = [[(-1) ** k / math.factorial(2 * k + odd) for odd in (0, 1)] for k in reversed(range(13))]


def covariance(L: LaplacianLike, tau: ArrayLike, *, noise: ArrayLike | None = None) -> Array:
    """The steady covariance Σ of M x, of shape (n, n). For any output, ρ_ss = Tr[C Σ Cᵀ].

    Σ = Q (K ∘ QᵀBBᵀQ) Qᵀ with K_ij = cos(τω) / (λ_i + λ_j - 2ω sin τω) and ω = √(λ_i λ_j). `noise` is B, or its
    diagonal. Every entry is +inf for an unstable or disconnected network.
    """
    L = as_laplacian(L)
    return _covariance(L, as_delay(tau, L.dtype), as_noise(noise, len(L), L.dtype))


@jax.jit
def _covariance(L: Array, tau: Array, noise: Array | None) -> Array:
    safe = screen(L, tau)
    return safe.or_else(steady_covariance(safe, noise))


def coupled_modes(values: Array, tau: Array) -> tuple[Array, Array]:
    """τω and λ_i + λ_j - 2ω sin τω for each pair of modes, in a form that does not cancel near the margin."""
    root = jnp.sqrt(values)
    omega = jnp.outer(root, root)
    angle = jax.lax.stop_gradient(tau) * omega
    return angle, (root[:, None] - root[None, :]) ** 2 + 4 * omega * jnp.sin(math.pi / 4 - angle / 2) ** 2


def steady_covariance(safe: Screened, noise: Array | None) -> Array:
    """Σ from the spectrum, differentiated through the equation that it solves, so repeated eigenvalues do no harm."""
    spectrum, L, tau = safe.spectrum, centred(safe.L + safe.L.T) / 2, safe.tau
    drive = None if noise is None else gram(noise.T)

    angle, damping = coupled_modes(spectrum.values, tau)

    def residual(sigma: Array) -> Array:
        """Zero at Σ. The map X ↦ L X L has eigenvalues ω², so functions of ω are power series in it."""
        cosine_of = centred(jnp.eye(len(L), dtype=L.dtype)) if drive is None else drive
        sine_of = 2 * matmul(tau * L, matmul(sigma, L))

        def horner(total: Array, coefficients: Array) -> tuple[Array, None]:
            total = matmul(tau * L, matmul(total, tau * L))
            return total + coefficients[0] * cosine_of + coefficients[1] * sine_of, None

        series, _ = jax.lax.scan(horner, jnp.zeros_like(sigma), jnp.array(_SERIES, L.dtype))
        return matmul(L, sigma) + matmul(sigma, L) - series

    def solve(*_: object) -> Array:
        kernel = jnp.cos(angle) / damping
        return spectrum.from_modes(kernel.diagonal() if drive is None else kernel * spectrum.into_modes(drive))

    def solve_linearised(operator: Callable[[Array], Array], right: Array) -> Array:
        return jax.lax.custom_linear_solve(
            operator, right, lambda _, right: spectrum.from_modes(spectrum.into_modes(right) / damping), symmetric=True
        )

    return jax.lax.custom_root(residual, jnp.zeros_like(L), solve, solve_linearised)
