"""The steady covariance of the nodes' deviations from their average, at one moment and across a lag."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdelay.measure.arrays import Scalar, Square, matmul
from jaxdelay.measure.spectral.matrices import centred
from jaxdelay.measure.spectral.screening import Safe
from jaxdelay.measure.spectral.spectrum import Spectrum

LAG_SLACK = 1 + 1e-6
"""A lag that rounding has pushed past τ still counts."""
_TERMS = 13  # of the series of cos x and sin(x)/x: they reach rounding for x up to π/2
_SERIES = [[(-1) ** k / math.factorial(2 * k + odd) for odd in (0, 1)] for k in reversed(range(_TERMS))]


def _coupled_modes(values: Float[Array, " modes"], tau: Scalar) -> tuple[Array, Array]:
    """τω and λ_i + λ_j - 2ω sin τω for each pair of modes, in a form that does not cancel near the margin."""
    root = jnp.sqrt(values)
    omega = jnp.outer(root, root)
    angle = jax.lax.stop_gradient(tau) * omega
    return angle, (root[:, None] - root[None, :]) ** 2 + 4 * omega * jnp.sin(math.pi / 4 - angle / 2) ** 2


def steady_covariance(safe: Safe, spectrum: Spectrum, drive: Square | None) -> Square:
    """Σ from the spectrum, differentiated through the equation that it solves, so repeated eigenvalues do no harm."""
    L, tau = centred(safe.L + safe.L.T) / 2, safe.tau
    angle, damping = _coupled_modes(spectrum.values, tau)

    def residual(sigma: Array) -> Array:
        """Zero at Σ. The map X ↦ L X L has eigenvalues ω², so functions of ω are power series in it."""
        cosine_of = spectrum.from_modes(spectrum.visibility) if drive is None else drive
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


def lagged_covariance(
    safe: Safe, spectrum: Spectrum, Lo: Square | None, lags: Float[Array, " lags"]
) -> Float[Array, "lags n n"]:
    """The delay Lyapunov matrix at each lag; +inf for a lag beyond τ."""
    unit = spectrum.values[-1]
    # In units of λ_n no power below can overflow.
    L, tau = centred(safe.L + safe.L.T) / (2 * unit), safe.tau * unit

    def powers_of(matrix: Array) -> Array:
        """X ↦ L X L has eigenvalues ω², so functions of ω are series in it, smooth at repeated eigenvalues."""
        return jax.lax.scan(lambda power, _: (matmul(L, matmul(power, L)), power), matrix, length=_TERMS)[1]

    def series(powers: Array, time: Array, odd: int) -> Array:
        """cos tω, or sin(tω)/ω if `odd`, applied to the matrix whose `powers` these are."""
        terms = [(-1) ** k / math.factorial(2 * k + odd) * time ** (2 * k + odd) for k in range(_TERMS)]
        return jnp.tensordot(jnp.stack(terms), powers, 1, precision="highest")

    def damp(matrix: Array) -> Array:
        return matmul(L, matrix) + matmul(matrix, L) - 2 * matmul(L, matmul(series(powers_of(matrix), tau, 1), L))

    _, damping = _coupled_modes(spectrum.values / unit, tau)
    seen = spectrum.from_modes(spectrum.visibility) if Lo is None else Lo
    undamped = jax.lax.custom_linear_solve(
        damp, seen, lambda _, right: spectrum.from_modes(spectrum.into_modes(right) / damping), symmetric=True
    )
    powers = powers_of(undamped / unit)

    def at(lag: Array) -> Array:
        inside = safe.finite & (jnp.abs(lag) <= safe.tau * LAG_SLACK)
        time = jnp.where(inside, jnp.where(lag < 0, -lag, lag), 0) * unit
        forward = series(powers, tau - time, 0) - matmul(series(powers, time, 1), L)
        return jnp.where(inside, jnp.where(lag < 0, forward.T, forward), jnp.inf)

    return jax.vmap(at)(lags)
