"""How noisy a network is: ρ_ss, its surrogate ρ̃, and its slope in the delay."""

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxdelay.evaluate.choice import evaluator_for
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delays
from jaxdelay.model.measure import EXACT, SURROGATE, Measure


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
    return _value(evaluator_for(L, output, noise), tau, EXACT)


def rho_tilde(L: LaplacianLike, tau: ArrayLike, *, output: ByNode | None = None) -> Float[Array, "*delays"]:
    """The paper's one-pole surrogate for ρ_ss, which lies below it by a relative 1.95e-4 at most."""
    return _value(evaluator_for(L, output), tau, SURROGATE)


def delay_slope(L: LaplacianLike, tau: ArrayLike, *, output: ByNode | None = None) -> Float[Array, "*delays"]:
    """dρ_ss/dτ. For the paper's model it is ½ Σ_{i≥2} Δ_i / (1 - sin τλ_i): there, delay never helps.

    With a period, ρ_ss is a step function of τ, and its slope is 0.
    """
    evaluator = evaluator_for(L, output)
    return evaluator.delay_slope(as_delays(tau, evaluator.dtype))


def _value(evaluator: Evaluator, tau: ArrayLike, measure: Measure) -> Float[Array, "*delays"]:
    return evaluator.evaluate(as_delays(tau, evaluator.dtype), measure).reported()
