"""What lies behind ρ_ss: the covariance, each node's variance, risk levels, and the settling rate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxdelay.compute.arrays import Scalar, Square, as_floats, as_times, is_traced, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense.covariance import LAG_SLACK, lagged_covariance
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.functions.arguments import array_function, closed_forms_for, evaluator_for
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delay, by_node, is_output
from jaxdelay.network import Network


@array_function
def covariance(L: LaplacianLike, tau: ArrayLike, *, noise: ByNode | None = None) -> Square:
    """The steady covariance Σ of the nodes' deviations from their average, or with leaders of their errors.

    For any output, ρ_ss = Tr[C Σ Cᵀ].

    For the paper's model, Σ = Q (K ∘ QᵀBBᵀQ) Qᵀ with K_ij = cos(τω) / (λ_i + λ_j - 2ω sin τω) and ω = √(λ_i λ_j).
    `noise` is B, or its diagonal. Every entry is +inf for an unstable or disconnected network.
    """
    evaluator = evaluator_for(L, noise=noise, dense="covariance")
    return evaluator.covariance(as_delay(tau, evaluator.dtype))


@array_function
def node_variance(L: LaplacianLike, tau: ArrayLike, *, noise: ByNode | None = None) -> Float[Array, " n"]:
    """The steady variance of each node's deviation from the average, or from the reference. They sum to ρ_ss."""
    evaluator = evaluator_for(L, noise=noise)
    return evaluator.node_variance(as_delay(tau, evaluator.dtype))


def risk_level(
    L: LaplacianLike, tau: ArrayLike, observable: ByNode, probability: ArrayLike, *, noise: ByNode | None = None
) -> Float[Array, "..."]:
    """The δ such that, at any one moment of the steady state, |cᵀx| > δ with this probability ε.

    δ = √2 erf⁻¹(1 - ε) √(cᵀΣc). `observable` is one vector c, or rows of them. Without leaders each sums to zero.
    The result has the shape of `probability`, followed by one entry to a row if there are rows.
    """
    evaluator = evaluator_for(L, observable, noise, dense="risk_level")
    chance = as_floats(probability, "the probability", evaluator.dtype)
    if not is_traced(probability) and not np.all((np.asarray(probability) > 0) & (np.asarray(probability) <= 1)):
        raise InputError(f"the probability must be above 0 and at most 1, like 0.05, not {probability}")
    sigma = evaluator.covariance(as_delay(tau, evaluator.dtype))
    levels = _risk_level(sigma, evaluator.output, chance.ravel(), drifts=evaluator.system.subspace.drifts)
    given = by_node(observable, L if isinstance(L, Network) else evaluator.n, "the observable", axis=-1)
    return levels.reshape(chance.shape + given.shape[:-1])


@jax.jit(static_argnames="drifts")
def _risk_level(
    sigma: Square, rows: Float[Array, "rows n"], chance: Float[Array, " p"], *, drifts: bool
) -> Float[Array, "p rows"]:
    finite = jnp.isfinite(sigma).all() & is_output(rows, drifts)
    rows = jnp.where(finite, rows, 0)
    variance = jnp.sum(matmul(rows, jnp.where(finite, sigma, 0)) * rows, axis=1)
    # The root has no derivative at zero.
    deviation = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    valid = (chance > 0) & (chance <= 1)
    quantile = 0 - ndtri(jnp.where(valid, chance, 1) / 2)
    return jnp.where(finite & valid[:, None], jnp.outer(quantile, deviation), jnp.inf)


def delay_lyapunov(
    L: LaplacianLike, tau: ArrayLike, lags: ArrayLike, *, output: ByNode | None = None
) -> Float[Array, "*lags n n"]:
    """The delay Lyapunov matrix U(t) = ∫ Ψ(s)ᵀ CᵀC Ψ(s + t) ds, where Ψ is the fundamental matrix.

    For t ≥ 0, in the modes, U_ij = (QᵀCᵀCQ)_ij (cos (τ - t)ω - λ_j sin(tω)/ω) / (λ_i + λ_j - 2ω sin τω) with
    ω = √(λ_i λ_j), and U(-t) = U(t)ᵀ. Tr[Bᵀ U(0) B] is ρ_ss. `lags` lie in [-τ, τ]; the result has their shape,
    followed by (n, n).
    """
    evaluator = closed_forms_for("delay_lyapunov", L, output, continuous=True)
    delay = as_delay(tau, evaluator.dtype)
    times = as_times(lags, "the lags", evaluator.dtype)
    if not is_traced((delay, times)) and not np.all(np.abs(times) <= np.asarray(delay) * LAG_SLACK):
        raise InputError(
            f"the lags must lie between -tau and tau = {float(delay):g}, not reach {np.abs(times).max():g}"
        )
    return _delay_lyapunov(evaluator, delay, times.ravel()).reshape(*times.shape, evaluator.n, evaluator.n)


@quick_jit
def _delay_lyapunov(evaluator: Dense, tau: Scalar, lags: Float[Array, " lags"]) -> Float[Array, "lags n n"]:
    return lagged_covariance(evaluator.decomposed(tau), lags)


def settling_rate(L: LaplacianLike, tau: ArrayLike) -> Scalar:
    """The r such that, without noise, disagreement dies like exp(-r t): r = -max_i Re W₀(-τλ_i)/τ.

    It is λ_2 at τ = 0, zero at the delay margin and for a disconnected network, and negative for an unstable one,
    whose disagreement grows at the rate -r. Where the deciding eigenvalue repeats, derivatives follow its mean.
    With a period h, the slowest root of z^d (1 - z) = hλ gives r = -log|z| / h.
    """
    evaluator = closed_forms_for("settling_rate", L)
    return evaluator.settling_rate(as_delay(tau, evaluator.dtype))
