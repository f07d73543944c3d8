"""How long a simulation runs, and in what steps. The modes guide these choices; the estimate never uses them."""

import math
from typing import NamedTuple

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.explain.curve import Curve, PerMode
from jaxdelay.explain.modes import ModalCurve
from jaxdelay.model.measure import HALF_PI
from jaxdelay.model.model import Model

SETTLING_TIMES = 3.0  # of warm-up, which leave exp(-6) of the slowest mode's variance still to come
GROWTH_TIMES = 7.0  # in which an unstable network's disagreement grows a thousandfold
_FIRST_ROUND = 5  # warm-ups to a default run, before it is extended
_LONGEST_STEP = 0.4  # times 1/λ_n, by default
_NOISELESS_STEP = 0.02  # the same without noise
_BIAS_SHARE = 1 / 3  # of the standard error


class Scales(NamedTuple):
    """For each mode: how fast it moves, its share of ρ_ss, how far it is from instability, and how fast it settles.

    Without a spectrum, one mode stands for the worst of all. `delay` is None unless all links share one.
    """

    speeds: PerMode
    shares: PerMode
    slack: PerMode
    rates: PerMode
    delay: float | None

    @classmethod
    def of(cls, model: Model, curve: Curve, tau: float) -> "Scales":
        """A rate that the curve does not know is left NaN, for a trial run to find."""
        if isinstance(curve, ModalCurve):
            # An unstable network has no variances, so those without delay stand in.
            variances = curve.mode_variances(tau if curve.is_stable(tau) else 0.0)
            rates = curve.settling_rates(tau)
            speeds = curve.modes.values
            return cls(speeds, variances / (variances.sum() or 1), 1 - speeds / model.clock.ceiling(tau), rates, tau)
        speed = curve.largest_eigenvalue or top_speed(model)
        slack = min(1.0, abs(curve.margin - tau) * speed / HALF_PI)
        rate = curve.settling_rate(tau)
        return cls(
            speeds=np.array([speed]),
            shares=np.ones(1),
            slack=np.array([slack]),
            rates=np.array([math.nan if rate is None else rate]),
            delay=tau if model.has_modes else None,
        )

    def bias(self, step: float) -> float:
        """A bound on the relative bias that the step causes: the integrator's own, and its shift of the margin."""
        angles = step * self.speeds
        if self.delay is None:
            own = 0.15 * angles**2
            shift = 0.1 * angles**2
        else:
            own = (0.25 if self.delay < step else 0.09) * angles**2
            mends_curvature = self.delay > 1.999 * step
            shift = 0.02 * angles**4 if mends_curvature else 0.1 * angles**2 * self.delay * self.speeds
        return float(self.shares @ (own + shift / np.maximum(self.slack, 1e-12)))

    def longest_step(self, allowed: float) -> float:
        """The longest step within the allowed bias. With no noise to hide behind, a short one keeps the paths exact."""
        if not allowed:
            return float(_NOISELESS_STEP / self.speeds[-1])
        step = float(_LONGEST_STEP / self.speeds[-1])
        while self.bias(step) > allowed:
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
    """By default, run until disagreement has grown a thousandfold. No mode swings faster than once in 2τ."""
    growth = -scales.rates.min()
    tau = scales.delay
    if tau is None:
        length = horizon or GROWTH_TIMES / growth
        step = step or _fitted(0.05 / scales.speeds[-1], None, length)
        _check_step(step, scales)
    else:
        length = horizon or tau * max(8, GROWTH_TIMES / max(growth * tau, 0.005))
        step = step or _fitted(tau / 32, tau, length)
    return Schedule(step, count_steps(length, step), 0)


def plan_sampled(scales: Scales, model: Model, tau: float, excess: float | None, horizon: float | None) -> Schedule:
    """A step is one update. `excess` is as in `plan_stable`, and None for an unstable network."""
    period = model.period
    assert period is not None
    round_trip = float(model.clock.periods_in(tau)) + 1  # updates before one sees its own effect
    rate = scales.rates.min() * period
    if excess is None:
        settled = 0.0
        steps = round_trip * max(8, GROWTH_TIMES / max(-rate * round_trip, 0.005))
    else:
        settled = round_trip + (SETTLING_TIMES + math.log1p(excess) / 2) / rate
        steps = max(100, _FIRST_ROUND * settled)
    return Schedule(period, count_steps(horizon or steps * period, period), settled)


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


def largest_degree(model: Model) -> float:
    """The most weight that one node listens with, a leader's own gain included."""
    network = model.network
    listeners = network.edges[:, 1:] if network.directed else network.edges
    weights = network.weights.repeat(listeners.shape[1])
    degrees = np.bincount(listeners.ravel(), weights, network.n)
    return float(np.where(model.subspace.moving, degrees + model.gains, 0).max())


def top_speed(model: Model) -> float:
    """A bound on |s| for every root that is not damped: beyond it, |a(s)| exceeds |k(s)| times twice any degree."""
    a, k = map(np.abs, model.system.agent.polynomials())
    # Cauchy's bound: where the leading term equals the sum of all the lower ones.
    lower = a[:-1] + 2 * largest_degree(model) * np.pad(k, (0, len(a) - 1 - len(k)))
    roots = np.roots([a[-1], *-lower[::-1]])
    return float(np.abs(roots).max()) or 1.0
