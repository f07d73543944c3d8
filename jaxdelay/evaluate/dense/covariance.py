"""The steady covariance of the nodes' disagreement, at one moment and across a lag."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from jaxdelay.compute.arrays import Floats, Scalar, Square, matmul, namespace
from jaxdelay.compute.backend import stop_gradient
from jaxdelay.compute.differentiation import LinearMap, as_root
from jaxdelay.evaluate.dense.spectrum import Decomposed, Spectrum
from jaxdelay.model.measure import Measure, Poles

LAG_SLACK = 1 + 1e-6
"""A lag that rounding has pushed past τ still counts."""
_TERMS = 13  # of the series of cos x and sin(x)/x: they reach rounding for x up to π/2
_SERIES = [[(-1) ** k / math.factorial(2 * k + odd) for odd in (0, 1)] for k in range(_TERMS)]


def coupled_modes(values: Any, measure: Measure) -> tuple[Any, Any]:
    """The numerator and the denominator of the covariance of each pair of modes under unit noise.

    In continuous time they are cos τω and λ_i + λ_j - 2ω sin τω, with ω = √(λ_i λ_j). A period bends the angle τω.
    """
    poles, tau, _ = measure
    xp = namespace(values, tau)
    root = xp.sqrt(values)
    omega = root[:, None] * root[None, :]
    if isinstance(poles.half_tick, float) and poles.half_tick == 0:
        angle = tau * omega
        numerator = xp.cos(angle)
    else:
        half_step = xp.arcsin(xp.minimum(tau * omega * poles.half_tick, 1))
        angle = half_step / poles.half_tick
        numerator = xp.cos(angle) / xp.cos(half_step)
    # This form does not cancel near the margin.
    return numerator, (root[:, None] - root[None, :]) ** 2 + 4 * omega * xp.sin(math.pi / 4 - angle / 2) ** 2


def _series_of(poles: Poles, dtype: DTypeLike) -> Float[Array, "terms 2"]:
    """The coefficients, in powers of (τω)², of the numerator above and of the sine over τω."""
    odd_numbers = 2 * jnp.arange(_TERMS, dtype=dtype) - 1
    bends = jnp.cumprod(jnp.where(odd_numbers > 0, 1 - (odd_numbers * poles.half_tick) ** 2, 1))
    return jnp.array(_SERIES, dtype) * bends[:, None]


def _on_modes(L: Square, spectrum: Spectrum) -> Square:
    """The part of L that acts on disagreement. It equals L, but so its derivative has no other part."""
    M = spectrum.from_modes(spectrum.visibility)
    return matmul(M, matmul(L + L.T, M)) / 2


class _Balance(NamedTuple):
    """What the steady covariance depends on. `damping` is the denominator of `coupled_modes`."""

    L: Square
    tau: Scalar
    drive: Square | None
    spectrum: Spectrum
    poles: Poles
    damping: Float[Array, "modes modes"]


def steady_covariance(found: Decomposed, drive: Square | None) -> Square:
    """Σ from the spectrum, differentiated through the equation that it solves, so repeated eigenvalues do no harm."""
    spectrum = found.spectrum
    poles, tau, _ = found.measure
    fixed_tau, fixed_drive = stop_gradient((tau, drive))
    numerator, damping = coupled_modes(spectrum.values, Measure(poles, fixed_tau))
    kernel = numerator / damping
    sigma = spectrum.from_modes(kernel.diagonal() if fixed_drive is None else kernel * spectrum.into_modes(fixed_drive))
    return as_root(_imbalance, _undamped, sigma, _Balance(found.L, tau, drive, spectrum, poles, damping))


def _imbalance(sigma: Square, balance: _Balance) -> Square:
    """Zero at Σ. The map X ↦ L X L has eigenvalues ω², so functions of ω are power series in it."""
    spectrum = balance.spectrum
    L = _on_modes(balance.L, spectrum)
    lag = balance.tau * L
    cosine_of = spectrum.from_modes(spectrum.visibility) if balance.drive is None else balance.drive
    sine_of = 2 * matmul(lag, matmul(sigma, L))

    def horner(total: Array, coefficients: Array) -> tuple[Array, None]:
        total = matmul(lag, matmul(total, lag))
        return total + coefficients[0] * cosine_of + coefficients[1] * sine_of, None

    series, _ = jax.lax.scan(horner, jnp.zeros_like(sigma), _series_of(balance.poles, L.dtype), reverse=True)
    return matmul(L, sigma) + matmul(sigma, L) - series


def _undamped(damp: LinearMap, right: Square, balance: _Balance) -> Square:
    return _solve_in_modes(damp, right, balance.spectrum, balance.damping)


def _solve_in_modes(damp: LinearMap, right: Square, spectrum: Spectrum, damping: Array) -> Square:
    """The X with damp(X) = right, for a map that multiplies each pair of modes by its `damping`."""
    return jax.lax.custom_linear_solve(
        damp, right, lambda _, right: spectrum.from_modes(spectrum.into_modes(right) / damping), symmetric=True
    )


def lagged_covariance(found: Decomposed, lags: Float[Array, " lags"]) -> Float[Array, "lags n n"]:
    """The delay Lyapunov matrix at each lag; +inf for a lag beyond τ."""
    spectrum = found.spectrum
    Lo = found.gram

    # In units of λ_n no power below can overflow.
    unit = spectrum.values[-1]
    L = _on_modes(found.L, spectrum) / unit
    tau = found.measure.delay * unit

    def powers_of(matrix: Array) -> Array:
        """X ↦ L X L has eigenvalues ω², so functions of ω are series in it, smooth at repeated eigenvalues."""
        return jax.lax.scan(lambda power, _: (matmul(L, matmul(power, L)), power), matrix, length=_TERMS)[1]

    def series(powers: Array, time: Array, odd: int) -> Array:
        """cos tω, or sin(tω)/ω if `odd`, applied to the matrix whose `powers` these are."""
        terms = [(-1) ** k / math.factorial(2 * k + odd) * time ** (2 * k + odd) for k in range(_TERMS)]
        return jnp.tensordot(jnp.stack(terms), powers, 1, precision="highest")

    def damp(matrix: Array) -> Array:
        return matmul(L, matrix) + matmul(matrix, L) - 2 * matmul(L, matmul(series(powers_of(matrix), tau, 1), L))

    _, damping = coupled_modes(spectrum.values / unit, found.measure._replace(delay=jax.lax.stop_gradient(tau)))
    seen = spectrum.from_modes(spectrum.visibility) if Lo is None else Lo
    undamped = _solve_in_modes(damp, seen, spectrum, damping)
    powers = powers_of(undamped / unit)

    def at(lag: Array) -> Array:
        inside = found.is_finite & (jnp.abs(lag) <= found.measure.delay * LAG_SLACK)
        time = jnp.where(inside, jnp.where(lag < 0, -lag, lag), 0) * unit
        forward = series(powers, tau - time, 0) - matmul(series(powers, time, 1), L)
        return jnp.where(inside, jnp.where(lag < 0, forward.T, forward), jnp.inf)

    return jax.vmap(at)(lags)


def coupled_derivatives(
    values: Floats, measure: Measure, output_gram: Floats, noise_gram: Floats
) -> tuple[Floats, float]:
    """The derivatives of Σ_ij output_ij K_ij noise_ij in QᵀLQ and in τ, for the kernel K of continuous time.

    On the host they take 4 products, where differentiating the series above would take 80.
    """
    tau = measure.delay
    numerator, damping = coupled_modes(values, measure)
    kernel = numerator / damping
    root = np.sqrt(values)
    omega = np.outer(root, root)
    sine = np.sin(tau * omega)
    # The kernel's partial derivatives: in the angle τω, in ω, and in its first eigenvalue.
    by_angle = (2 * omega * np.cos(tau * omega) * kernel - sine) / damping
    by_omega = tau * by_angle + 2 * sine * kernel / damping
    by_value = by_omega * omega / (2 * values[:, None]) - kernel / damping

    # Where two eigenvalues are close, on the scale on which the kernel varies, the derivative stands in for the
    # divided difference.
    ceiling = measure.stability_limit / tau if tau else math.inf
    scale = np.minimum(values, ceiling - values)
    gaps = np.subtract.outer(values, values)
    are_close = np.abs(gaps) <= 1e-5 * scale[:, None]
    differences = (output_gram * kernel) @ noise_gram - output_gram @ (kernel * noise_gram)
    limits = ((output_gram * by_value) @ noise_gram + output_gram @ (by_value * noise_gram).T) / 2
    half = np.where(are_close, limits, differences / np.where(are_close, 1, gaps))
    return half + half.T, float(np.sum(output_gram * noise_gram * omega * by_angle))
