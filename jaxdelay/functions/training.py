"""A loss for training: ρ_ss well inside the stable region, and finite past it."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxdelay.compute.arrays import Flag, Scalar, Square, eps_of
from jaxdelay.compute.differentiation import as_root, divided
from jaxdelay.compute.loops import at_each, only_if
from jaxdelay.evaluate.agents.evaluator import Modal
from jaxdelay.evaluate.dense.derivatives import eigenvalue, resolvent_in_modes
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.spectrum import Spectrum
from jaxdelay.evaluate.evaluator import Delays, Evaluator, stackwise
from jaxdelay.evaluate.frequency.evaluator import Frequency
from jaxdelay.evaluate.lossy import Lossy
from jaxdelay.evaluate.sensing import Sensing
from jaxdelay.functions.arguments import array_function, evaluator_for
from jaxdelay.model.clock import Stretch
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delays
from jaxdelay.model.measure import Measure

_Evaluator = TypeVar("_Evaluator", bound=Evaluator)

_KNEE = 0.95
"""The share of the way to instability up to which the loss is ρ_ss."""
_UNSTABLE_WITHOUT_DELAY = 1e6
_BESIDE_THE_POLE = 1e-5  # the bias in a derivative grows with this, and the rounding in a second one with its inverse
_LEAST_SCALE = 2.0**-32


@array_function
def training_loss(
    L: LaplacianLike, tau: ArrayLike, *, output: ByNode | None = None, noise: ByNode | None = None
) -> Delays:
    """ρ_ss up to 95% of the way to instability. Past that it stays finite, and its gradient leads back to stability.

    It takes every model. It is +inf only where no weights on these links could help, as for a disconnected network,
    or where the precision cannot tell ρ_ss from that.

    - The paper's model, also with leaders or a period: it is convex in the weights, and has second derivatives. Each
      mode's term follows its tangent past the knee. With an output or noise, the poles give way instead, at a price.
    - Packet loss, or both an output and noise: ρ_ss(s · weights)/s, for the s ≤ 1 that brings it back to the knee.
    - Latencies, arcs, other agents and plants: ρ_ss(s · delays)/s², with s = min(1, 0.95 · `delay_stretch`). For
      agents of higher order the factor is (1 + 20 (1/s - 1))/s³. There a local minimum can lie past the margin, if the
      delays are close to what the agent could stand with any weights. Where a network hangs on a link too faint for the
      integral, the loss goes on rising with the power of that link's weight that ρ_ss has.
    - The same with a period, or a loss to each link: the period shrinks with the delays, so each keeps its number of
      periods, and s is 95% of the factor at which that is unstable.
    - A network that is unstable with no delay at all: 10⁶ (1 + its growth rate), which leads back too. The loss has
      a pole on that border, so clip the gradient where training may cross it.

    >>> float(training_loss([[1, -1], [-1, 1]], 10.0)) < float("inf")
    True
    """
    evaluator = evaluator_for(L, output, noise, dense="training_loss")
    delays = as_delays(tau, evaluator.dtype)
    if isinstance(evaluator, Dense):
        return _loss_of_modes(evaluator, delays)
    if isinstance(evaluator, Lossy):
        return _loss_under_packet_loss(evaluator, delays)
    if isinstance(evaluator, Modal | Sensing):
        evaluator = evaluator.by_integral()
    assert isinstance(evaluator, Frequency)
    return _loss_by_frequency(evaluator, delays)


@jax.jit
@stackwise()
def _loss_of_modes(evaluator: Dense, delays: Delays) -> Delays:
    # Without a delay or a period, every connected network is stable.
    found = evaluator.changed(period=None).decomposed(jnp.zeros((), delays.dtype))
    spectrum = found.spectrum
    L = found.L

    def at(tau: Scalar) -> Scalar:
        delay = evaluator.measure(tau).delay
        valid = found.is_finite & (delay >= 0) & (delay < jnp.inf)
        tau = jnp.where(valid, tau, 0)
        measure = evaluator.measure(tau)
        measure = measure._replace(delay=jnp.where(valid, measure.delay, 0))
        knee = _KNEE * measure.stability_limit
        gram = found.gram
        if gram is None:
            loss = _along_tangents(measure, spectrum, L, knee)
        elif not found.is_coupled:
            loss = _with_moved_poles(measure, spectrum, L, knee, gram)
        else:
            scale = knee / jnp.maximum(measure.delay * eigenvalue(spectrum, L, spectrum.values[-1]), knee)
            links = jnp.where(valid, scale * evaluator.of_links(), 0)
            scaled = replace(_scaled(evaluator, scale), laplacian=links)
            loss = jnp.where(valid, scaled.value(tau), 0) / scale
        return jnp.where(valid, loss, jnp.inf)

    return jnp.vectorize(at)(delays)


def _along_tangents(measure: Measure, spectrum: Spectrum, L: Square, knee: Scalar | float) -> Scalar:
    """Σ g(λ_i), to second order in the change of L, which holds at repeated eigenvalues too."""
    tau = measure.delay
    values = spectrum.values
    is_past = tau * values > knee
    touching = jnp.where(is_past, knee / jnp.where(is_past, tau, 1), values)

    def slope_at(points: Array) -> Array:
        return measure.divided_difference(points, points)

    slopes, bends = jax.jvp(slope_at, (touching,), (jnp.ones_like(touching),))
    bends = jnp.where(is_past, 0, bends)
    # The second derivative in L is made of the divided differences of g'.
    gaps = values[:, None] - values[None, :]
    tied = abs(gaps) <= eps_of(L) ** 0.5 * values[:, None]
    turns = jnp.where(tied, bends[:, None], (slopes[:, None] - slopes[None, :]) / jnp.where(tied, 1, gaps))

    change = spectrum.into_modes(L - jax.lax.stop_gradient(L))  # zero, but for its derivative
    terms = measure.of_mode(touching) + slopes * (values - touching + change.diagonal())
    return jnp.sum(spectrum.visibility * terms) + jnp.sum(turns * (change + change.T) ** 2) / 8


def _with_moved_poles(measure: Measure, spectrum: Spectrum, L: Square, knee: Scalar | float, Lo: Square) -> Scalar:
    """The least over shifts ν ≥ 0 that keep the poles at p + ν clear of τλ_n, of the measure plus a price on ν.

    That is convex in L, where tangents would not be, and never blind to the unstable mode. The price outweighs all
    that a shift can save, so the least shift is the best.
    """
    tau = measure.delay
    shift = jnp.maximum(tau * eigenvalue(spectrum, L, spectrum.values[-1]) - knee, 0)
    places, residues = jnp.array(measure.poles.pairs, L.dtype).T
    moves = places > 0
    price = tau * jnp.trace(Lo) * jnp.sum(jnp.where(moves, residues / (places - knee) ** 2, 0))

    terms = measure.stacked_terms()
    offsets = terms.offset + jnp.where(jnp.pad(moves, (1, 0)), shift, 0)  # the first term is G's
    resolvents = jax.vmap(resolvent_in_modes, (None, None, 0, 0))(spectrum, L, offsets, terms.slope)
    return jnp.sum(Lo * jnp.sum(terms.factor[:, None, None] * resolvents, axis=0)) + price * shift


@jax.jit
@stackwise()
def _loss_under_packet_loss(evaluator: Lossy, delays: Delays) -> Delays:
    def at(tau: Scalar) -> Scalar:
        scale = _scale_to_the_knee(evaluator.seeing(), tau)
        scale = jnp.where(scale > 0, scale, 1)
        return _times(_calmed(evaluator, scale, tau), 1 / scale)

    return at_each(at, delays)


@jax.jit
def _scale_to_the_knee(evaluator: Evaluator, tau: Scalar) -> Scalar:
    """95% of the factor at which the variance has its pole, or 1 if that is less; 0 if no factor is stable."""
    fixed, fixed_tau = jax.lax.stop_gradient((evaluator, tau))
    closeness = 1e-6 if tau.dtype.itemsize == 8 else 1e-3
    one = jnp.ones_like(tau)

    def halve(bracket: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        stable, unstable, trial = bracket
        holds = _calmed(fixed, trial, fixed_tau) < jnp.inf
        stable = jnp.where(holds, trial, stable)
        unstable = jnp.where(holds, unstable, trial)
        return stable, unstable, jnp.sqrt(stable * unstable)

    # The first trial closes the bracket for a network that is short of the knee.
    start = (_LEAST_SCALE * one, one / _KNEE, one / _KNEE)
    stable, _, _ = jax.lax.while_loop(lambda bracket: bracket[1] > bracket[0] * (1 + closeness), halve, start)
    is_past = (stable < 1 / _KNEE) & (stable > _LEAST_SCALE)

    def at_the_pole() -> Scalar:
        # Beside a simple pole, ρ/ρ' is the distance to it, and the pole moves as the level sets of ρ do.
        beside = stable * (1 - max(closeness, _BESIDE_THE_POLE))
        rho, slope = jax.jvp(lambda scale: _calmed(fixed, scale, fixed_tau), (beside,), (one,))
        return as_root(_reciprocal, divided, beside, (evaluator, tau)) + jnp.where(is_past, rho / slope, 0)

    return jnp.where(is_past, _KNEE * only_if(is_past, at_the_pole, one), (stable > _LEAST_SCALE).astype(tau.dtype))


def _reciprocal(scale: Scalar, inputs: tuple[Evaluator, Scalar]) -> Scalar:
    """1/ρ_ss, which passes smoothly through the pole."""
    evaluator, tau = inputs
    return 1 / _calmed(evaluator, scale, tau)


def _calmed(evaluator: Evaluator, scale: Scalar, tau: Scalar) -> Scalar:
    """ρ_ss with every delay and the period shorter by this factor."""
    if evaluator.system.has_only_links:
        # For this agent lighter links are shorter delays, and a derivative in them compiles sooner.
        return _scaled(evaluator, scale).value(tau)
    return evaluator.stretched(Stretch.of_both(scale)).value(scale * tau)


def _scaled(evaluator: _Evaluator, scale: Scalar) -> _Evaluator:
    return evaluator.with_system(evaluator.system.scaled(scale))


def _loss_by_frequency(evaluator: Frequency, delays: Delays) -> Delays:
    """Not compiled unless a transformation asks for it, as the integral is not."""
    system, faintness, blur = evaluator.within_precision()
    loss_at = partial(_with_shorter_delays, evaluator.with_system(system), blur.hides_stability)
    losses = at_each(loss_at, delays, stage="training loss", shared=evaluator)
    is_finite = faintness < jnp.inf
    return jnp.where(is_finite, _times(losses, jnp.where(is_finite, faintness, 1)), jnp.inf)


def _with_shorter_delays(evaluator: Frequency, may_be_stable: Flag, tau: Scalar) -> Scalar:
    system = evaluator.system
    if system.period is None:
        stretch = evaluator.stretch(tau, enough=1 / _KNEE).value
        scale = jnp.where(_KNEE * stretch < 1, _KNEE * stretch, 1)
    else:
        scale = _scale_to_the_knee(evaluator.seeing(), tau)
    is_hopeless = scale == 0
    scale = jnp.where(is_hopeless, 1, scale)
    rho = _calmed(evaluator, scale, tau)
    factor = 1 / scale
    if not system.has_only_links:
        # At higher order ρ_ss falls with the square of the weights, and the stretch slowly. This must outgrow that.
        factor = scale**-2 if len(system.agent.a) == 2 else (1 + 20 * (1 / scale - 1)) / scale**3

    rate = evaluator.growth_without_delay(is_hopeless)
    # Stability that rounding hides comes with a ρ_ss past all that can be computed, so it must not score as a growth.
    diverges = is_hopeless & ~may_be_stable & (tau >= 0) & (tau < jnp.inf)
    return jnp.where(diverges, _UNSTABLE_WITHOUT_DELAY * (1 + rate), _times(rho, factor))


def _times(values: Array, factor: Scalar) -> Array:
    """The product, in which +inf stays as it is, with no derivative."""
    is_infinite = values == jnp.inf
    return jnp.where(is_infinite, jnp.inf, jnp.where(is_infinite, 0, values) * factor)
