"""What lies behind ρ_ss: who strays, how far, with what memory, and how fast the network settles."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxdelay.errors import InputError
from jaxdelay.measure.inputs import (
    LaplacianLike,
    as_delay,
    as_floats,
    as_laplacian,
    as_noise,
    as_output,
    is_laplacian,
    is_traced,
)
from jaxdelay.measure.matrices import centred, gram, matmul
from jaxdelay.measure.spectral.covariance import coupled_modes, covariance, steady_covariance
from jaxdelay.measure.spectral.lambert import lambert_of_negative
from jaxdelay.measure.spectral.spectrum import is_stable, screen

_TERMS = 13  # of the series of cos x and sin(x)/x: they reach rounding for x up to π/2
_LAG_SLACK = 1 + 1e-6  # a lag that rounding has pushed past τ still counts


def node_variance(L: LaplacianLike, tau: ArrayLike, *, noise: ArrayLike | None = None) -> Array:
    """The steady variance of each node's deviation from the average, of shape (n,). They sum to ρ_ss."""
    return covariance(L, tau, noise=noise).diagonal()


def risk_level(
    L: LaplacianLike, tau: ArrayLike, observable: ArrayLike, probability: ArrayLike, *, noise: ArrayLike | None = None
) -> Array:
    """The δ such that, at any one moment of the steady state, |cᵀx| > δ with this probability ε.

    δ = √2 erf⁻¹(1 - ε) √(cᵀΣc). `observable` is one vector c that sums to zero, or rows of them. The result has the
    shape of `probability`, followed by one entry to a row if there are rows.
    """
    L = as_laplacian(L)
    observable = as_floats(observable, "the observable", L.dtype)
    chance = as_floats(probability, "the probability", L.dtype)
    if not is_traced(probability) and not np.all((np.asarray(probability) > 0) & (np.asarray(probability) <= 1)):
        raise InputError(f"the probability must be above 0 and at most 1, like 0.05, not {probability}")
    rows, noise = as_output(observable, len(L), L.dtype), as_noise(noise, len(L), L.dtype)
    levels = _risk_level(L, as_delay(tau, L.dtype), rows, chance.ravel(), noise)
    return levels.reshape(chance.shape + observable.shape[:-1])


@jax.jit
def _risk_level(L: Array, tau: Array, rows: Array, chance: Array, noise: Array | None) -> Array:
    safe = screen(L, tau, rows)
    rows = jnp.where(safe.finite, rows, 0)
    variance = jnp.sum(matmul(rows, steady_covariance(safe, noise)) * rows, axis=1)
    # The root has no derivative at zero.
    deviation = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    valid = (chance > 0) & (chance <= 1)
    quantile = 0 - ndtri(jnp.where(valid, chance, 1) / 2)
    return safe.or_else(jnp.where(valid[:, None], jnp.outer(quantile, deviation), jnp.inf))


def delay_lyapunov(L: LaplacianLike, tau: ArrayLike, lags: ArrayLike, *, output: ArrayLike | None = None) -> Array:
    """The delay Lyapunov matrix U(t) = ∫ Ψ(s)ᵀ CᵀC Ψ(s + t) ds, where Ψ is the fundamental matrix.

    For t ≥ 0, in the modes, U_ij = (QᵀCᵀCQ)_ij (cos (τ - t)ω - λ_j sin(tω)/ω) / (λ_i + λ_j - 2ω sin τω) with
    ω = √(λ_i λ_j), and U(-t) = U(t)ᵀ. Tr[Bᵀ U(0) B] is ρ_ss. `lags` lie in [-τ, τ]; the result has their shape,
    followed by (n, n).
    """
    L = as_laplacian(L)
    delay, times = as_delay(tau, L.dtype), as_floats(lags, "the lags", L.dtype)
    if not is_traced((delay, times)) and not np.all(np.abs(times) <= np.asarray(delay) * _LAG_SLACK):
        raise InputError(
            f"the lags must lie between -tau and tau = {float(delay):g}, not reach {np.abs(times).max():g}"
        )
    matrices = _delay_lyapunov(L, delay, times.ravel(), as_output(output, len(L), L.dtype))
    return matrices.reshape(times.shape + L.shape)


@jax.jit
def _delay_lyapunov(L: Array, tau: Array, lags: Array, output: Array | None) -> Array:
    safe = screen(L, tau, output)
    spectrum, unit = safe.spectrum, safe.spectrum.values[-1]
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

    _, damping = coupled_modes(spectrum.values / unit, tau)
    seen = centred(jnp.eye(len(L), dtype=L.dtype)) if output is None else gram(jnp.where(safe.finite, output, 0))
    undamped = jax.lax.custom_linear_solve(
        damp, seen, lambda _, right: spectrum.from_modes(spectrum.into_modes(right) / damping), symmetric=True
    )
    powers = powers_of(undamped / unit)

    def at(lag: Array) -> Array:
        inside = safe.finite & (jnp.abs(lag) <= safe.tau * _LAG_SLACK)
        time = jnp.where(inside, jnp.where(lag < 0, -lag, lag), 0) * unit
        forward = series(powers, tau - time, 0) - matmul(series(powers, time, 1), L)
        return jnp.where(inside, jnp.where(lag < 0, forward.T, forward), jnp.inf)

    return jax.vmap(at)(lags)


def settling_rate(L: LaplacianLike, tau: ArrayLike) -> Array:
    """The r such that, without noise, disagreement dies like exp(-r t): r = -max_i Re W₀(-τλ_i)/τ.

    It is λ_2 at τ = 0, zero at the delay margin and for a disconnected network, and negative for an unstable one,
    whose disagreement grows at the rate -r. Where the deciding eigenvalue repeats, derivatives follow its mean.
    """
    L = as_laplacian(L)
    return _settling_rate(L, as_delay(tau, L.dtype))


@jax.jit
def _settling_rate(L: Array, tau: Array) -> Array:
    safe, valid = screen(L, jnp.zeros_like(tau)), is_laplacian(L) & (tau >= 0)
    modal = safe.spectrum.into_modes(jnp.where(valid, L + L.T, 0) / 2)
    slowest = jnp.where(safe.finite, _eigenvalue(modal, 0), 0)
    rate = _rate_of_modes(jnp.stack([slowest, _eigenvalue(modal, -1)]), jnp.where(valid, tau, 0))
    return jnp.where(valid, rate, -jnp.inf)


def _eigenvalue(modal: Array, position: int) -> Array:
    """One eigenvalue of a matrix that is diagonal here, with first and second derivatives by perturbation theory."""
    values = jax.lax.stop_gradient(modal.diagonal())
    change, gaps = modal - jax.lax.stop_gradient(modal), values[position] - values
    tied = jnp.abs(gaps) <= 64 * jnp.finfo(modal.dtype).eps * jnp.abs(values[-1])
    shifts = change.diagonal() + jnp.sum(change**2 / jnp.where(tied, jnp.inf, gaps)[None, :], axis=1)
    return values[position] + jnp.mean(shifts, where=tied)


def rate_of_modes(eigenvalues: ArrayLike, tau: ArrayLike) -> Array:
    """The settling rate, one number, from the eigenvalues λ_2 … λ_n. Leave out the average's zero."""
    values = as_floats(eigenvalues, "the eigenvalues")
    return _rate_of_modes(values, as_delay(tau, values.dtype))


@jax.jit
def _rate_of_modes(values: Array, tau: Array) -> Array:
    return jnp.min(mode_rates(values, tau))


@jax.jit
def mode_rates(values: Array, tau: Array) -> Array:
    """Each mode's own settling rate. -W/τ is written as λ exp(-W), which holds at τ = 0 too."""
    rates = values * jnp.exp(-lambert_of_negative(tau * values)).real
    return jnp.where(is_stable(values, tau) | (rates < 0), rates, rates - jax.lax.stop_gradient(rates))
