"""A batch of paths, advanced piece by piece so that it can report, keep frames, and be interrupted.

The modes guide how long it runs, and in what steps. The estimate never uses them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxdelay.errors import InputError
from jaxdelay.explain.curve import Curve, PerMode
from jaxdelay.explain.equation import Equation
from jaxdelay.explain.integrator import SIMULATED, advance, start
from jaxdelay.explain.modes import ModalCurve
from jaxdelay.explain.paths import states_stored
from jaxdelay.model.branches import Branches
from jaxdelay.model.measure import HALF_PI
from jaxdelay.model.model import Model
from jaxdelay.progress import report

SETTLING_TIMES = 3.0  # of warm-up, which leave exp(-6) of the slowest mode's variance still to come
GROWTH_TIMES = 7.0  # in which an unstable network's disagreement grows a thousandfold
_FIRST_ROUND = 5  # warm-ups to a default run, before it is extended
_LONGEST_STEP = 0.4  # times 1/λ_n, by default
_NOISELESS_STEP = 0.02  # the same without noise
_BIAS_SHARE = 1 / 3  # of the standard error
WORK = 1.5e9  # node updates that a run may take unless the caller sets its horizon
MOST_WORK = 1e13  # if the caller does
MOST_STEPS = 10**9
MEMORY = 2e8  # stored numbers
FRAMES = 600  # kept to a round
ROOM = 16  # the history grows by this many steps at a time, so that nearby delays share compiled code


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
    longest = tau if model.network.latency is None else tau + model.network.latency.max(initial=0)
    round_trip = float(model.clock.periods_in(longest)) + 1  # updates before one sees its own effect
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


def top_speed(model: Model) -> float:
    """A bound on |s| for every root that is not damped: beyond it, |a(s)| exceeds the rest of its row in Δ."""
    n = model.network.n
    a, k, headway = map(np.abs, model.system.agent.columns())
    degrees = model.degrees
    sizes = a * np.ones(n)
    sizes[: len(k)] += 2 * degrees * k
    sizes[1 : len(k) + 1] += headway * degrees * k
    if model.physical is not None:
        sizes[0] += 2 * Branches.of(model.physical).degrees(n)
    sizes = sizes[:, model.subspace.moving]
    # Cauchy's bound: where the leading term equals the sum of all the lower ones. The greatest of each term will do
    # for like agents.
    rows = sizes.T if model.system.agent.is_unlike else [sizes.max(axis=1)]
    falling = (np.trim_zeros(row[::-1], "f") for row in rows)
    return max(float(np.abs(np.roots([row[0], *-row[1:]])).max(initial=0)) for row in falling) or 1.0


class Run:
    """Paths of a model from the states `initial`. It must be made and extended with float64 enabled."""

    def __init__(
        self,
        model: Model,
        tau: float,
        step: float,
        initial: Float[np.ndarray, "n paths"],
        *,
        seed: int = 0,
        warmup: int = 0,
        keep: int = 0,
    ) -> None:
        SIMULATED.check(model.parts, "a simulation")
        network = model.network
        self.paths = initial.shape[1]
        longest_delay = tau if network.latency is None else tau + network.latency.max(initial=0)
        delay_steps = longest_delay / step
        remedy = "take fewer paths" if model.period else "take a longer step or horizon, or fewer paths"
        check_room(model, self.paths, states_stored(model.system, delay_steps), remedy)
        if model.period is not None:  # counted here, since float32 may round to another number of periods
            if network.latency is not None:
                ticks = model.clock.periods_in(tau + network.latency) - model.clock.periods_in(tau)
                model = model.changed(latency=ticks * model.period)
            tau = float(model.clock.periods_in(tau)) * model.period
        self.is_noisy = model.is_noisy

        def in_precision(array: ArrayLike) -> Array:
            return jax.device_put(np.asarray(array, model.precision))

        self.equation = Equation(
            key=jax.random.key(seed),
            system=jax.device_put(model.in_precision()[0]),
            tau=in_precision(tau),
            step=in_precision(step),
            initial=in_precision(initial if model.subspace.drifts else model.subspace.project(initial)),
            output=None if model.output is None else in_precision(model.output),
            noise=in_precision(np.ones(network.n) if model.noise is None else model.noise),
            subspace=jax.device_put(model.subspace),
        ).with_sensors_in_its_noise()
        self.history = start(self.equation, ROOM * math.floor(delay_steps / ROOM + 1))
        self.steps = 0
        self.warmup = warmup
        self.keep = keep
        self.longest_piece = max(1, int(WORK / 100 / work_of_step(model, self.paths)))
        self.energy = np.zeros(self.paths)
        self.frames = {0: self.state()[:, :keep].T.copy()}

    def state(self) -> Float[np.ndarray, "n paths"]:
        """The latest x."""
        ring = np.asarray(self.history.ring)
        return ring[self.steps % len(ring)].copy()

    def take(self, steps: int) -> Float[np.ndarray, " paths"]:
        """Take these steps at once, and give each path's sum of yᵀy over them."""
        self.history, energy = advance(self.equation, self.history, steps, self.warmup)
        self.energy += np.asarray(energy)
        self.steps += steps
        return np.asarray(energy)

    def extend_to(self, total: int, *, stops_at_overflow: bool = False) -> None:
        """Go on to this many steps in all."""
        piece = math.ceil((total - self.steps) / (FRAMES if self.keep else 50))
        while self.steps < total and not (stops_at_overflow and self.has_overflowed):
            self.take(min(piece, total - self.steps, self.longest_piece))
            last_frame = next(reversed(self.frames))
            if self.keep and (self.steps == total or self.steps - last_frame >= piece):
                self.frames[self.steps] = self.state()[:, : self.keep].T.copy()
            report("simulating", self.steps, total)

    @property
    def has_overflowed(self) -> bool:
        """Whether some state has outgrown the precision."""
        return not np.isfinite(self.energy).all()

    @property
    def estimate(self) -> float:
        """The mean of yᵀy after the warm-up."""
        return float(self.energy.mean() / (self.steps - self.warmup))

    @property
    def effort(self) -> float:
        """With a period, the mean of the summed squares of the commands after the warm-up."""
        return float(np.asarray(self.history.effort, float).mean() / (self.steps - self.warmup))

    @property
    def standard_error(self) -> float:
        """From the scatter between the paths."""
        if not (self.has_overflowed or self.is_noisy):
            return 0.0
        if self.has_overflowed or self.paths == 1:
            return math.inf
        return float(self.energy.std(ddof=1) / math.sqrt(self.paths) / (self.steps - self.warmup))


def trial_rate(model: Model, tau: float, scales: Scales, paths: int, *, stable: bool) -> float:
    """A settling rate to plan with, from how long random disagreement takes to die or to grow without noise."""
    n = model.network.n
    step = model.period or (scales.longest_step(0.05) if stable else 0.1 / scales.speeds[-1])
    noiseless = replace(model.changed(sensor_noise=0.0), output=None, noise=np.zeros(n), precision="float64")
    initial = np.random.default_rng(0).normal(size=(n, paths))  # as many as the run has, to share its code
    run = Run(noiseless, tau, step, initial)
    most_steps = min(2e6, WORK / 10 / work_of_step(model, paths))
    # The slowest mode starts with an nth of the disagreement.
    settled = initial.var() * math.exp(-2 * SETTLING_TIMES)
    diverged = n * initial.var() * math.exp(2 * GROWTH_TIMES)
    while run.steps < most_steps:
        report("finding the settling time")
        steps = min(16 + run.steps // 4, run.longest_piece)
        level = run.take(steps).mean() / steps
        # Under packet loss, nearly every path may settle although the variance grows.
        may_settle = stable or model.worst_loss
        if (may_settle and level < settled) or (not stable and level > diverged):
            break
    time = run.steps * step
    if not stable:
        return -GROWTH_TIMES / time
    if run.steps >= most_steps:
        time *= 10  # it has not settled, so the time is a guess
    return SETTLING_TIMES / time


def work_of_step(model: Model, paths: int) -> float:
    """In node updates. A link with a latency of its own reads the past by itself, and costs more.

    Under packet loss, each direction of a link draws a random number, as a node does.
    """
    network = model.network
    per_link = 0.25 if network.latency is None else 0.5
    of_lines = 0 if model.physical is None else network.n**2 / 100  # products with a dense matrix
    return paths * (network.n + network.m * (1.0 if model.worst_loss else per_link) + of_lines)


def check_room(model: Model, paths: int, states: float, remedy: str) -> None:
    """Refuse to hold this many states of each path, if that is past the limit."""
    numbers = paths * (model.network.n * states + 2 * model.network.m)
    if numbers > MEMORY:
        raise InputError(
            f"this simulation of {model.network.n:,} nodes would hold {8e-9 * numbers:.3g} GB of states, and the limit "
            f"is {8e-9 * MEMORY:g}; {remedy}"
        )


def check_length(model: Model, paths: int, steps: int) -> None:
    """Refuse a run that would not end."""
    most = int(min(MOST_STEPS, MOST_WORK / work_of_step(model, paths)))
    if steps > most:
        raise InputError(
            f"this horizon takes {steps:.2g} steps or more, and the limit for this network and {paths} paths is "
            f"{most:.2g}; give a shorter horizon, a longer step or fewer paths"
        )
