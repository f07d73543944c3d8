"""From a system and a delay to a question, with the proof that its answer is finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdelay.compute.arrays import Scalar
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.probes.largest import Bracket, bracket
from jaxdelay.evaluate.probes.probes import Key, Question, Signal, runs_on_host
from jaxdelay.evaluate.probes.products import Flag, Operator, Pattern
from jaxdelay.model.clock import Clock
from jaxdelay.model.inputs import Noise, Output, is_output
from jaxdelay.model.measure import Measure, TracedMeasure, with_few_poles
from jaxdelay.model.system import System

_POLES = 3
_SPARE_POLE = (-10.0, 0.0)


class Screened(NamedTuple):
    """What holds at every delay. A network `is_sound` if it is valid and connected. The rest is as in `Question`."""

    operator: Operator
    signal: Signal
    is_sound: Flag
    is_too_long: Flag


@quick_jit
def screen(system: System, pattern: Pattern, output: Output, noise: Noise) -> Screened:
    """By duality, noise B is as loud as the output BᵀM."""
    operator = Operator.of(system, pattern)
    subspace = operator.subspace
    signal = subspace.moving.astype(operator.weights.dtype)
    is_valid = operator.valid
    if output is not None:
        signal = subspace.project(jnp.transpose(output))
        is_valid &= is_output(output, subspace.drifts)
    elif noise is not None:
        signal = subspace.project(jnp.asarray(noise)) if noise.ndim == 2 else jnp.where(subspace.moving, noise, 0)
    is_valid &= jnp.isfinite(signal).all()
    is_connected, is_told = lax.stop_gradient(operator).reach()
    return Screened(operator, jnp.where(is_valid, signal, 0), is_valid & is_connected, is_valid & ~is_told)


def pose(screened: Screened, clock: Clock, tau: Scalar, measure: Measure, key: Key, all_poles: bool) -> Question:
    """Unless it needs `all_poles`, a few and a polynomial stand for the measure."""
    # On the host every measure gets the same number of poles, so that they all share their compiled code.
    least_poles = _POLES if runs_on_host(screened, clock, tau) else 1
    poles, delay, ceiling = _closed_form(clock, tau, measure, all_poles=all_poles, least_poles=least_poles)
    ends = bracket(screened.operator, ceiling)
    delay, is_finite, is_too_near = _verdict(screened.is_sound, delay, ceiling, ends)
    return Question(screened.operator, poles, delay, screened.signal, key, is_finite, is_too_near, screened.is_too_long)


@quick_jit
def _closed_form(
    clock: Clock, tau: Scalar, measure: Measure, *, all_poles: bool, least_poles: int
) -> tuple[Measure, Scalar, Scalar]:
    """The poles as arrays, their delay, and what λ_n must stay below. That is zero for a delay that is none."""
    is_delay = (tau >= 0) & (tau < jnp.inf)
    poles, delay = clock.closed_form(jnp.where(is_delay, tau, 0), measure)
    if not all_poles:
        poles = with_few_poles(poles)
    spare = (_SPARE_POLE,) * (least_poles - len(poles.poles))
    traced = TracedMeasure(poles.poles + spare, poles.c0, poles.c1, poles.quietest_mode, poles.half_tick)
    ceiling = jnp.where(is_delay, poles.stability_limit / abs(lax.stop_gradient(delay)), 0)
    return jax.tree.map(lambda number: jnp.asarray(number, tau.dtype), traced), delay, ceiling


@quick_jit
def _verdict(is_sound: Flag, delay: Scalar, ceiling: Scalar, ends: Bracket) -> tuple[Scalar, Flag, Flag]:
    """A delay that is safe to compute with, whether the answer is finite, and whether that cannot be told."""
    is_stable = ceiling > ends.upper * (1 + 4 * float(jnp.finfo(ceiling.dtype).eps))  # the margin itself is unstable
    is_finite = is_sound & is_stable
    return jnp.where(is_finite, delay, 0), is_finite, is_sound & ~is_stable & (ceiling > ends.lower)
