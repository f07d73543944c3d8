"""A loss for training: ρ_ss well inside the margin, and finite and convex past it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxdelay.measure.arrays import Scalar, Square
from jaxdelay.measure.choice import spectral_for
from jaxdelay.measure.inputs import ByNode, LaplacianLike, as_delays
from jaxdelay.measure.poles import EXACT, HALF_PI
from jaxdelay.measure.spectral.evaluator import Spectral
from jaxdelay.measure.spectral.resolvents import resolvent_in_modes
from jaxdelay.measure.spectral.spectrum import Spectrum, eigenvalue

_KNEE = 0.95 * HALF_PI


def training_loss(L: LaplacianLike, tau: ArrayLike, *, output: ByNode | None = None) -> Float[Array, "*delays"]:
    """ρ_ss up to 95% of the delay margin. Past that it grows linearly, so a gradient leads back to stability.

    It is convex in the weights, finite for every connected network, and has first and second derivatives. With the
    default output, each mode's term follows its tangent from τλ = 0.95 π/2 on. That would not be convex for another
    output, and might be blind to the unstable mode; there the poles give way instead, at a price.

    >>> float(training_loss([[1, -1], [-1, 1]], 10.0)) < float("inf")
    True
    """
    evaluator = spectral_for("training_loss", L, output)
    return _loss(evaluator, as_delays(tau, evaluator.dtype))


@jax.jit
def _loss(evaluator: Spectral, delays: Float[Array, "*delays"]) -> Float[Array, "*delays"]:
    safe, spectrum, Lo, _ = evaluator.screened(jnp.zeros((), delays.dtype))

    def at(tau: Scalar) -> Scalar:
        valid = safe.finite & (tau >= 0) & (tau < jnp.inf)
        tau = jnp.where(valid, tau, 0)
        loss = _along_tangents(spectrum, safe.L, tau) if Lo is None else _with_moved_poles(spectrum, safe.L, tau, Lo)
        return jnp.where(valid, loss, jnp.inf)

    return jnp.vectorize(at)(delays)


def _along_tangents(spectrum: Spectrum, L: Square, tau: Scalar) -> Scalar:
    """Σ g(λ_i), to second order in the change of L, which holds at repeated eigenvalues too."""
    values, is_past = spectrum.values, tau * spectrum.values > _KNEE
    knees = jnp.where(is_past, _KNEE / jnp.where(is_past, tau, 1), values)
    slopes, bends = jax.jvp(lambda at: EXACT.divided_difference(at, at, tau), (knees,), (jnp.ones_like(knees),))
    gaps = values[:, None] - values[None, :]
    tied = abs(gaps) <= float(jnp.finfo(L.dtype).eps) ** 0.5 * values[:, None]
    turns = jnp.where(
        tied, jnp.where(is_past, 0, bends)[:, None], (slopes[:, None] - slopes[None, :]) / jnp.where(tied, 1, gaps)
    )
    change = spectrum.into_modes(L - jax.lax.stop_gradient(L))
    terms = EXACT.of_mode(knees, tau) + slopes * (values - knees + change.diagonal())
    return jnp.sum(spectrum.visibility * terms) + jnp.sum(turns * (change + change.T) ** 2) / 8


def _with_moved_poles(spectrum: Spectrum, L: Square, tau: Scalar, Lo: Square) -> Scalar:
    """The least over shifts ν ≥ 0 that keep the poles at p + ν clear of τλ_n, of the measure plus a price on ν.

    That is convex in L. The price outweighs all that a shift can save, so the least shift is the best.
    """
    shift = jnp.maximum(tau * eigenvalue(spectrum, L, spectrum.values[-1]) - _KNEE, 0)
    terms, moves = EXACT.stacked_terms(tau), jnp.array([0, *(p > 0 for p, _ in EXACT.poles)], L.dtype)
    resolvents = jax.vmap(resolvent_in_modes, (None, None, 0, 0))(
        spectrum, L, terms.offset + moves * shift, terms.slope
    )
    price = tau * jnp.trace(Lo) * sum(a / (p - _KNEE) ** 2 for p, a in EXACT.poles if p > 0)
    return jnp.sum(Lo * jnp.sum(terms.factor[:, None, None] * resolvents, axis=0)) + price * shift
