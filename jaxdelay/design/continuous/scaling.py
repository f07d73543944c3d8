"""The best factor on a set of weights: exactly in the paper's model, or to a factor of two from any evaluator."""

import itertools
import math
from functools import cache

import jax
import numpy as np

from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.problem import Problem
from jaxdelay.measure.evaluator import LinkEvaluator
from jaxdelay.measure.poles import EXACT, HALF_PI, Z_STAR
from jaxdelay.measure.spectral.spectrum import Spectrum

CLOSEST_TO_MARGIN = 1 - 1e-6
OCTAVES = 30


def best_scale(problem: Problem, spectrum: Spectrum, most: float = math.inf) -> float:
    """The κ up to `most` that minimises ρ_ss(κL) within the headroom. It is convex in κ, so bisect on its slope."""
    tau, values = problem.tau, np.asarray(spectrum.values)

    def is_falling(scale: float) -> bool:
        return (spectrum.visibility * values) @ EXACT.divided_difference(scale * values, scale * values, tau) < 0

    if tau == 0:
        return most
    most = min(most, spectrum.margin / problem.longest_delay * (1 - 1e-13))
    low, high = Z_STAR / (tau * values[-1]), min(Z_STAR / (tau * values[0]), CLOSEST_TO_MARGIN * spectrum.margin / tau)
    if most < high and is_falling(most):
        return most
    for _ in range(55):
        middle = (low + high) / 2
        low, high = (middle, high) if is_falling(middle) else (low, middle)
    return float(min(low, most))


def scale_by_slope(problem: Problem) -> tuple[float, float]:
    """The same κ with no spectrum, and the bound that the tangent there proves.

    ρ_ss(κL, τ) = ρ_ss(L, t)/κ at t = κτ, which is least where t ρ'(t) = ρ(t). The log of their ratio is nearly linear
    in the log of what t leaves of the margin, so a few secant steps find that.
    """
    from scipy.optimize import brentq

    margin, tau, steps = problem.start.margin, problem.tau, itertools.count()

    @cache
    def at(log_room: float) -> tuple[float, float, float]:
        problem.report("seeking the best scale", next(steps), 20)
        delay = -margin * math.expm1(log_room)
        value, slope = jax.jvp(problem.evaluator.value, (np.float64(delay),), (np.float64(delay),))
        return delay / tau, float(value) * tau / delay, float(slope / value)

    most = min(CLOSEST_TO_MARGIN, tau / problem.longest_delay * (1 - 1e-12))
    best, least = math.log1p(-most), math.log1p(-min(most, 0.99 * Z_STAR / HALF_PI))
    if at(best)[2] > 1:
        best = float(brentq(lambda log_room: math.log(at(log_room)[2]), best, least, xtol=1e-10))  # pyright: ignore[reportArgumentType]
    scale, value, ratio = at(best)
    return scale, value * (1 - max(ratio - 1, (1 - ratio) * (most * margin / tau / scale - 1)))


def rough_scale(
    problem: Problem, evaluator: LinkEvaluator, weights: Floats, most: float = math.inf
) -> tuple[float, float]:
    """The best of the factors up to `most` that lie octaves from 1, and its ρ_ss; +inf if none is feasible."""
    delays = [
        jax.device_put(np.float64(delay))
        for delay in dict.fromkeys([problem.longest_delay * 1.01**problem.needs_room, problem.tau])
    ]

    @cache
    def value(scale: float) -> float:
        scaled, found = evaluator.with_weights(jax.device_put(scale * weights)), math.inf
        for delay in delays:
            if (found := float(scaled.value(delay))) == math.inf:
                break
        return found

    # Lighter links mend the paper's model. Agents with inertia may need heavier ones.
    octaves = range(-OCTAVES, 1 if problem.model.agent is None else OCTAVES)
    tries = (min(min(1.0, most) * 2.0**octave, most) for octave in sorted(octaves, key=abs))
    scale = next((scale for scale in tries if value(scale) < math.inf), min(1.0, most))
    for factor in (2, 0.5):
        while 2.0**-OCTAVES < (further := min(scale * factor, most)) < 2.0**OCTAVES and value(further) < value(scale):
            scale = further
    return scale, value(scale)
