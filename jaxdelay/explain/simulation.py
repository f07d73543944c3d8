"""Simulate a network in one call, and set the estimate of ρ_ss beside the closed form."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxdelay.devices import PRECISIONS
from jaxdelay.errors import InputError, check_choice, check_count, check_positive
from jaxdelay.explain.delay_curve import DelayCurve
from jaxdelay.explain.integrator import Equation, advance, as_initial, as_levels, build_equation, start
from jaxdelay.explain.schedule import Schedule, plan_stable, plan_unstable, step_bias
from jaxdelay.measure.spectral.lambert import mode_rates
from jaxdelay.network import Network, as_network
from jaxdelay.network.delay import Delay

Progress = Callable[[str, int, int], None]

_WORK = 1.5e9  # node updates that a run may take unless the caller sets its horizon
_MEMORY = 2e8  # stored numbers
_FRAMES = 600  # kept to a round
_ROOM = 16  # the history grows by this many steps at a time, so that nearby delays share compiled code


@dataclass(frozen=True, eq=False)
class Simulation:
    """The outcome of `simulate`.

    Attributes:
        estimate: the mean of yᵀy over the paths, from `warmup` to `horizon`; +inf for an unstable network.
        standard_error: of the estimate, from the scatter of the independent paths; +inf for one noisy path.
        rho_ss: the closed form, which the estimate does not use.
        step_bias: a bound on how far the finite step moves the estimate.
        settling_rate: negative where the network is unstable.
        final: every path's last state, (paths, n).
        times, states: of the kept paths, (frames,) and (kept, frames, n). None if none are kept.
        notes: the warnings that the run gave.
    """

    network: Network
    tau: float
    stable: bool
    estimate: float
    standard_error: float
    rho_ss: float
    step_bias: float
    settling_rate: float
    paths: int
    step: float
    steps: int
    horizon: float
    warmup: float
    final: NDArray[Any] = field(repr=False)
    times: NDArray[np.float64] | None = field(repr=False)
    states: NDArray[Any] | None = field(repr=False)
    notes: tuple[str, ...] = ()


def simulate(
    network: Any,
    tau: float | str | Delay,
    *,
    output: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    horizon: float | None = None,
    paths: int | None = None,
    step: float | None = None,
    error: float = 0.008,
    keep: int = 0,
    seed: int = 0,
    precision: str = "float64",
    progress: Progress | None = None,
) -> Simulation:
    """Integrate dx = -L x(t - τ) dt + B dW on many paths at once, and estimate ρ_ss from them.

    Args:
        network: a `Network` or a networkx graph.
        tau: a time, or a text such as "20ms" or "50%" of the delay margin.
        output, noise: C and B, as in `rho_ss`. `noise` may be one number, and zero.
        initial: x(0), one value to a node; by default zero. As in the paper, x is zero before that.
        horizon: how long each path runs. By default, until the standard error is the share `error` of the
            estimate, or a fixed amount of work is spent.
        paths: by default 64; fewer on large networks, and one without noise.
        step: by default, short enough that its bias is a third of the standard error.
        keep: how many paths to keep, in a few hundred frames.
        progress: called now and then with (what, done, total).
    """
    network, delay = as_network(network), Delay.parse(tau)
    check_choice("precision", precision, PRECISIONS)
    horizon = None if horizon is None else check_positive("horizon", horizon)
    step = None if step is None else check_positive("step", step)
    error, keep, seed = check_positive("error", error), check_count("keep", keep), check_count("seed", seed)
    with jax.enable_x64(True):
        levels = np.asarray(as_levels(noise, network.n, float))
        usual = int(np.clip(2**14 // network.n, 16, 64)) if levels.any() else 1
        paths = max(usual, keep) if paths is None else check_count("paths", paths, 1)
        if keep > paths:
            raise InputError(f"cannot keep {keep} of {paths} paths; keep fewer or run more")
        _check_memory(network, paths, _ROOM + _FRAMES * keep / paths, "run or keep fewer paths")
        modes = DelayCurve.of(network, output, None if noise is None else levels)
        tau = delay.resolve(modes.margin)
        rates, rho = np.asarray(mode_rates(modes.values, np.float64(tau))), float(modes.rho(tau))
        if stable := bool(modes.is_stable(tau)):
            excess = _excess(np.asarray(as_initial(initial, network.n, paths, float)), output, rho)
            plan = plan_stable(modes, rates, tau, paths=paths, error=error, excess=excess, horizon=horizon, step=step)
        else:
            plan = plan_unstable(rates.min(), tau, horizon=horizon, step=step)
        _check_memory(network, paths, tau / plan.step, "take a longer step or horizon, or fewer paths")
        most = plan.steps if horizon else max(2, int(_WORK / (paths * (network.n + network.m / 4))))
        plan = plan._replace(steps=min(plan.steps, most))

        weights, key = network.weights.astype(precision), jax.random.key(seed % 2**63)
        equation = build_equation(
            key, network.n, network.edges, weights, tau, plan.step, paths, initial, output, levels
        )
        room = _ROOM * math.floor(tau / plan.step / _ROOM + 1)
        run = _Run(equation, room, plan.warmup, keep, progress)
        run.extend_to(plan.steps, or_overflow=not stable)
        while stable and paths > 1 and run.steps < most and 0 < error * run.estimate < run.standard_error < math.inf:
            # A fifth more than the error asks for, so that one more round is usually the last.
            longer = 1.2 * (run.standard_error / (error * run.estimate)) ** 2
            run.extend_to(min(most, plan.warmup + math.ceil(longer * (run.steps - plan.warmup))))

    estimate, scatter = (run.estimate, run.standard_error) if stable else (math.inf, math.inf)
    bias = step_bias(modes, tau, plan.step) * rho if stable else math.inf
    notes = _doubts(plan, run, bias, None if horizon else error) if stable and rho > 0 else ()
    if run.has_overflowed:
        notes += (f"by time {run.steps * plan.step:.3g} the states had outgrown {precision}; they are capped there",)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Simulation(
        network=network,
        tau=tau,
        stable=stable,
        estimate=estimate,
        standard_error=scatter,
        rho_ss=rho,
        step_bias=bias,
        settling_rate=float(rates.min()),
        paths=paths,
        step=plan.step,
        steps=run.steps,
        horizon=run.steps * plan.step,
        warmup=plan.warmup * plan.step,
        final=run.state().T,
        times=np.array(list(run.frames)) * plan.step if keep else None,
        states=np.stack(list(run.frames.values()), axis=1) if keep else None,
        notes=notes,
    )


class _Run:
    """A batch of paths, advanced piece by piece so that it can report, keep frames, and be interrupted."""

    def __init__(self, equation: Equation, delay_steps: int, warmup: int, keep: int, progress: Progress | None) -> None:
        self.equation, self.warmup, self.keep, self.progress = equation, warmup, keep, progress
        self.history, self.steps = start(equation, delay_steps), 0
        self.energy = np.zeros(equation.initial.shape[1])
        self.frames = {0: self.state()[:, :keep].T}

    def state(self) -> NDArray[Any]:
        ring = np.asarray(self.history.ring)
        return ring[self.steps % len(ring)].copy()

    def extend_to(self, total: int, or_overflow: bool = False) -> None:
        piece = math.ceil((total - self.steps) / (_FRAMES if self.keep else 50))
        while self.steps < total and not (or_overflow and self.has_overflowed):
            steps = min(piece, total - self.steps, max(1, int(_WORK / 100 / self.equation.initial.size)))
            self.history, energy = advance(self.equation, self.history, steps, self.warmup)
            self.energy, self.steps = self.energy + np.asarray(energy), self.steps + steps
            if self.keep and (self.steps == total or self.steps - next(reversed(self.frames)) >= piece):
                self.frames[self.steps] = self.state()[:, : self.keep].T.copy()
            if self.progress:
                self.progress("simulating", self.steps, total)

    @property
    def has_overflowed(self) -> bool:
        return not np.isfinite(self.energy).all()

    @property
    def estimate(self) -> float:
        return float(self.energy.mean() / (self.steps - self.warmup))

    @property
    def standard_error(self) -> float:
        if self.has_overflowed:
            return math.inf
        if not np.any(self.equation.noise):
            return 0.0
        paths = len(self.energy)
        return float(self.energy.std(ddof=1) / math.sqrt(paths) / (self.steps - self.warmup)) if paths > 1 else math.inf


def _excess(initial: NDArray[np.float64], output: ArrayLike | None, rho: float) -> float:
    """The initial disagreement's square, as a multiple of ρ_ss."""
    gain = 1 if output is None else np.sum(np.square(output))
    return min(float(gain * len(initial) * initial.var(axis=0).max() / rho), 1e300) if rho > 0 else 0.0


def _check_memory(network: Network, paths: int, states: float, remedy: str) -> None:
    if (numbers := paths * (network.n * states + 2 * network.m)) > _MEMORY:
        raise InputError(f"this simulation would hold {8e-9 * numbers:.3g} GB of states; {remedy}")


def _doubts(plan: Schedule, run: _Run, bias: float, error: float | None) -> tuple[str, ...]:
    """Why the estimate may be worse than it looks, or than was asked."""
    notes = []
    if plan.warmup < plan.settled:
        notes.append(
            f"the horizon {run.steps * plan.step:.3g} is short for the slowest mode, so the estimate still depends "
            f"on the start; give a horizon of {2.02 * plan.settled * plan.step:.3g} or more"
        )
    elif error and error * run.estimate < run.standard_error < math.inf:
        notes.append(
            f"the default amount of work left a standard error of {run.standard_error / run.estimate:.1%}; "
            f"give a horizon longer than {run.steps * plan.step:.3g} to lower it"
        )
    if bias > run.standard_error:
        notes.append(f"the step may bias the estimate by {bias:.2g}, more than the standard error; take a shorter one")
    if len(run.energy) < 8:
        notes.append("fewer than 8 paths say little about the standard error; run more")
    return tuple(notes)
