"""A batch of paths, advanced piece by piece so that it can report, keep frames, and be interrupted."""

import math
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxdelay.errors import InputError
from jaxdelay.explain.integrator import SIMULATED, Equation, advance, start
from jaxdelay.explain.schedule import GROWTH_TIMES, SETTLING_TIMES, Scales
from jaxdelay.model.model import Model
from jaxdelay.progress import report

WORK = 1.5e9  # node updates that a run may take unless the caller sets its horizon
MOST_WORK = 1e13  # if the caller does
MOST_STEPS = 10**9
MEMORY = 2e8  # stored numbers
FRAMES = 600  # kept to a round
ROOM = 16  # the history grows by this many steps at a time, so that nearby delays share compiled code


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
        longest_delay = tau if network.latency is None else tau + network.latency.max()
        delay_steps = longest_delay / step
        remedy = "take fewer paths" if model.period else "take a longer step or horizon, or fewer paths"
        check_room(model, self.paths, delay_steps, remedy)
        if model.period is not None:  # counted here, since float32 may round to another number of periods
            tau = float(model.clock.periods_in(tau)) * model.period
        self.noise = np.ones(network.n) if model.noise is None else model.noise

        def in_precision(array: ArrayLike) -> Array:
            return jax.device_put(np.asarray(array, model.precision))

        self.equation = Equation(
            key=jax.random.key(seed),
            system=jax.device_put(model.in_precision()[0]),
            tau=in_precision(tau),
            step=in_precision(step),
            initial=in_precision(initial if model.subspace.drifts else model.subspace.project(initial)),
            output=None if model.output is None else in_precision(model.output),
            noise=in_precision(self.noise),
            subspace=jax.device_put(model.subspace),
        )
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
    def standard_error(self) -> float:
        """From the scatter between the paths."""
        if not (self.has_overflowed or self.noise.any()):
            return 0.0
        if self.has_overflowed or self.paths == 1:
            return math.inf
        return float(self.energy.std(ddof=1) / math.sqrt(self.paths) / (self.steps - self.warmup))


def trial_rate(model: Model, tau: float, scales: Scales, paths: int, *, stable: bool) -> float:
    """A settling rate to plan with, from how long random disagreement takes to die or to grow without noise."""
    n = model.network.n
    step = model.period or (scales.longest_step(0.05) if stable else 0.1 / scales.speeds[-1])
    noiseless = replace(model, output=None, noise=np.zeros(n), precision="float64")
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
        may_settle = stable or model.packet_loss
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
    return paths * (network.n + network.m * (1.0 if model.packet_loss else per_link))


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
