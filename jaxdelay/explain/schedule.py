"""How long a simulation runs, and in what steps. The modes guide these choices; the estimate never uses them."""

import math
from typing import NamedTuple

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.explain.curve import Curve
from jaxdelay.explain.delay_curve import DelayCurve, PerMode, rates_of
from jaxdelay.explain.model import Model
from jaxdelay.measure.poles import HALF_PI

SETTLING_TIMES = 3.0  # of warm-up, which leave exp(-6) of the slowest mode's variance still to come
GROWTH_TIMES = 7.0  # in which an unstable network's disagreement grows a thousandfold
_FIRST_ROUND = 5  # warm-ups to a default run, before it is extended
_LONGEST_STEP, _NOISELESS_STEP = 0.4, 0.02  # times 1/λ_n, by default
_BIAS_SHARE = 1 / 3  # of the standard error


class Scales(NamedTuple):
    """For each mode: how fast it moves, its share of ρ_ss, how far it is from instability, and how fast it settles.

    Without a spectrum, one mode stands for the worst of all. `delay` is None past the paper's model.
    """

    speeds: PerMode
    shares: PerMode
    slack: PerMode
    rates: PerMode
    delay: float | None

    @classmethod
    def of(cls, model: Model, curve: Curve, tau: float) -> "Scales":
        """Past the paper's model no formula gives the rate, which is left NaN for a trial run to find."""
        if isinstance(curve, DelayCurve):
            values, variances = curve.values, curve.variances(tau * curve.is_stable(tau))
            return cls(
                values, variances / (variances.sum() or 1), 1 - tau * values / HALF_PI, rates_of(values, tau), tau
            )
        paper, rate = model.follows_the_paper, curve.settling_rate(tau)
        speed = HALF_PI / curve.margin if paper else top_speed(model)
        slack = min(1, abs(curve.margin - tau) * speed / HALF_PI)
        speeds, shares, slacks, rates = np.array([[speed], [1], [slack], [math.nan if rate is None else rate]])
        return cls(speeds, shares, slacks, rates, tau if paper else None)

    def bias(self, step: float) -> float:
        """A bound on the relative bias that the step causes: the integrator's own, and its shift of the margin."""
        angles = step * self.speeds
        if self.delay is None:
            own, shift = 0.15 * angles**2, 0.1 * angles**2
        else:
            own = (0.25 if self.delay < step else 0.09) * angles**2
            shift = 0.02 * angles**4 if self.delay > 1.999 * step else 0.1 * angles**2 * self.delay * self.speeds
        return float(self.shares @ (own + shift / np.maximum(self.slack, 1e-12)))

    def longest_step(self, allowed: float) -> float:
        """The longest step within the allowed bias. With no noise to hide behind, a short one keeps the paths exact."""
        step = float((_LONGEST_STEP if allowed else _NOISELESS_STEP) / self.speeds[-1])
        while allowed and self.bias(step) > allowed:
            step *= 0.9
        return step


class Schedule(NamedTuple):
    """The first round of a run. `settled` is the number of steps that the start needs to be forgotten."""

    step: float
    steps: int
    settled: float

    @property
    def warmup(self) -> int:
        """The steps that the estimate leaves out."""
        return math.ceil(min(self.settled, self.steps // 2))


def top_speed(model: Model) -> float:
    """A bound on |s| for every root that is not damped: beyond it, |a(s)| exceeds |k(s)| times twice any degree."""
    agent, degree = model.agent, model.largest_degree
    a, k = (np.abs(np.array(each, float)) for each in (((0, 1), (1,)) if agent is None else (agent.a, agent.k)))
    lower = a[:-1] + 2 * degree * np.pad(k, (0, len(a) - 1 - len(k)))
    return float(np.abs(np.roots([a[-1], *-lower[::-1]])).max()) or 1.0


def plan_stable(
    scales: Scales, *, paths: int, error: float, excess: float, horizon: float | None, step: float | None
) -> Schedule:
    """Aim at this relative `error`. `excess` is the initial state's yᵀy as a multiple of the steady one."""
    warmup = (SETTLING_TIMES + math.log1p(excess) / 2) / scales.rates.min()
    length = horizon or _FIRST_ROUND * warmup
    if step is None:
        # A mode that forgets at the rate r gives its variance to a relative error of about √(2/(r T)).
        expected = math.sqrt(np.sum(scales.shares**2 * 2 / scales.rates) / (paths * length))
        allowed = _BIAS_SHARE * (expected if horizon else min(expected, error))
        step = _fitted(scales.longest_step(allowed), scales.delay, length)
    _check_step(step, scales)
    return Schedule(step, count_steps(length, step), warmup / step)


def plan_unstable(scales: Scales, *, horizon: float | None, step: float | None) -> Schedule:
    """By default, run until disagreement has grown a thousandfold. The paper's swings no faster than once in 2τ."""
    growth, tau = -scales.rates.min(), scales.delay
    if tau is None:
        length = horizon or GROWTH_TIMES / growth
        step = step or _fitted(0.05 / scales.speeds[-1], None, length)
        _check_step(step, scales)
    else:
        length = horizon or tau * max(8, GROWTH_TIMES / max(growth * tau, 0.005))
        step = step or _fitted(tau / 32, tau, length)
    return Schedule(step, count_steps(length, step), 0)


def count_steps(length: float, step: float) -> int:
    """How many steps make up this length."""
    return max(1, round(min(length / step, 2**62)))


def _check_step(step: float, scales: Scales) -> None:
    if step * scales.speeds[-1] > 1:
        raise InputError(
            f"a step of {step:g} cannot follow the fastest mode; give {1 / scales.speeds[-1]:.2g} at the very most, "
            "or leave the step out"
        )


def _fitted(step: float, tau: float | None, length: float) -> float:
    """No longer than `step`, short enough to draw a brief run, and a whole part of a delay that is longer."""
    step = min(step, length / 100)
    return float(tau / math.ceil(tau / step) if tau and tau > step else step)
