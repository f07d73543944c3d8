"""How long a simulation runs, and in what steps. The spectrum guides these choices; the estimate never uses it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.explain.delay_curve import DelayCurve
from jaxdelay.measure.poles import HALF_PI

_SETTLING_TIMES = 3.0  # of warm-up, which leave exp(-6) of the slowest mode's variance still to come
_FIRST_ROUND = 5  # warm-ups to a default run, before it is extended
_LONGEST_STEP, _NOISELESS_STEP = 0.4, 0.02  # times 1/λ_n, by default
_BIAS_SHARE = 1 / 3  # of the standard error


class Schedule(NamedTuple):
    """The first round of a run. `settled` is the number of steps that the start needs to be forgotten."""

    step: float
    steps: int
    settled: float

    @property
    def warmup(self) -> int:
        """The steps that the estimate leaves out."""
        return math.ceil(min(self.settled, self.steps // 2))


def plan_stable(
    modes: DelayCurve,
    rates: NDArray[np.float64],
    tau: float,
    *,
    paths: int,
    error: float,
    excess: float,
    horizon: float | None,
    step: float | None,
) -> Schedule:
    """Aim at this relative `error`. `excess` is the initial state's yᵀy as a multiple of the steady one."""
    warmup = (_SETTLING_TIMES + math.log1p(excess) / 2) / rates.min()
    length = horizon or _FIRST_ROUND * warmup
    if step is None:
        # A mode that forgets at the rate r gives its variance to a relative error of about √(2/(r T)).
        expected = math.sqrt(np.sum(_shares(modes, tau) ** 2 * 2 / rates) / (paths * length))
        allowed = _BIAS_SHARE * (expected if horizon else min(expected, error))
        step = _fitted(_longest_step(modes, tau, allowed), tau, length)
    elif step * modes.values[-1] > 1:
        raise InputError(
            f"a step of {step:g} cannot follow the fastest mode; give {1 / modes.values[-1]:.2g} at the very most, "
            "or leave the step out"
        )
    return Schedule(step, _count(length, step), warmup / step)


def plan_unstable(rate: float, tau: float, *, horizon: float | None, step: float | None) -> Schedule:
    """By default, run until disagreement has grown a thousandfold. It swings no faster than once in two delays."""
    length = horizon or tau * max(8, 7 / max(-rate * tau, 0.005))
    step = step or _fitted(tau / 32, tau, length)
    return Schedule(step, _count(length, step), 0)


def step_bias(modes: DelayCurve, tau: float, step: float) -> float:
    """A bound on the relative bias that the step causes: the integrator's own, and its shift of the margin."""
    angles, ratio = step * modes.values, tau / step
    shift = 0.02 * angles**4 if ratio > 1.999 else 0.1 * angles**2 * tau * modes.values
    per_mode = (0.25 if ratio < 1 else 0.09) * angles**2 + shift / (1 - tau * modes.values / HALF_PI)
    return float(_shares(modes, tau) @ per_mode)


def _longest_step(modes: DelayCurve, tau: float, allowed: float) -> float:
    """The longest step within the allowed bias. With no noise to hide behind, a short one keeps the paths exact."""
    step = float((_LONGEST_STEP if allowed else _NOISELESS_STEP) / modes.values[-1])
    while step_bias(modes, tau, step) > allowed:
        step *= 0.9
    return step


def _shares(modes: DelayCurve, tau: float) -> NDArray[np.float64]:
    variances = modes.variances(tau)
    return variances / (variances.sum() or 1)


def _fitted(step: float, tau: float, length: float) -> float:
    """No longer than `step`, short enough to draw a brief run, and a whole part of a delay that is longer."""
    step = min(step, length / 100)
    return float(tau / math.ceil(tau / step) if tau > step else step)


def _count(length: float, step: float) -> int:
    return max(1, round(min(length / step, 2**62)))
