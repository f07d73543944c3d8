"""Simulate a network in one call, and set the estimate of ρ_ss beside its exact value."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Unpack

import jax
import numpy as np
from jaxtyping import Float

from jaxdelay.display import data_frame, html_table
from jaxdelay.errors import InputError, check_count, check_positive, check_seed
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.evaluate.evaluator import resolved
from jaxdelay.explain.curve import Curve
from jaxdelay.explain.modes import curve_for
from jaxdelay.explain.paths import as_initial, check_step_is_period
from jaxdelay.explain.run import (
    FRAMES,
    MEMORY,
    MOST_STEPS,
    ROOM,
    WORK,
    Run,
    Scales,
    Schedule,
    check_length,
    check_room,
    count_steps,
    plan_sampled,
    plan_stable,
    plan_unstable,
    top_speed,
    trial_rate,
    work_of_step,
)
from jaxdelay.model.inputs import ByNode
from jaxdelay.model.keywords import ModelKeywords, NetworkLike, model_at_delay, takes_model
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay, in_seconds
from jaxdelay.network.mark import about_share
from jaxdelay.progress import Progress, report, reporting_to

if TYPE_CHECKING:
    import pandas as pd

_LEAST_ERROR = 1e-9
_JSON_KEYS = (
    *("tau", "stable", "estimate", "standard_error", "rho_ss", "step_bias", "settling_rate"),
    *("paths", "step", "steps", "horizon", "warmup", "notes", "control_effort", "effort_estimate"),
)


@dataclass(frozen=True, eq=False)
class Simulation:
    """The outcome of `simulate`.

    Attributes:
        estimate: the mean of yᵀy over the paths, from `warmup` to `horizon`; +inf for an unstable network.
        standard_error: of the estimate, from the scatter of the independent paths; +inf for one noisy path.
        rho_ss: the exact value, which the estimate does not use.
        control_effort: its exact value too.
        effort_estimate: with a period, the mean of the commands' summed squares over the same time; else None.
        step_bias: a bound on how far the finite step moves the estimate: zero with a period, and a rule of thumb with
            latencies, directions or other agents.
        settling_rate: negative where the network is unstable; None where it has no closed form.
        final: every path's last state.
        times, states: of the kept paths. None if none are kept.
        notes: what the network's file brought, and the warnings that the run gave.
        model: all that `simulate` was given about the network.
    """

    network: Network
    tau: float
    stable: bool
    estimate: float
    standard_error: float
    rho_ss: float
    step_bias: float
    settling_rate: float | None
    paths: int
    step: float
    steps: int
    horizon: float
    warmup: float
    final: Float[np.ndarray, "paths n"] = field(repr=False)
    times: Float[np.ndarray, " frames"] | None = field(repr=False)
    states: Float[np.ndarray, "kept frames n"] | None = field(repr=False)
    notes: tuple[str, ...]
    model: Model = field(repr=False)
    control_effort: float = field(repr=False)
    effort_estimate: float | None = field(repr=False)

    def to_pandas(self) -> pd.DataFrame:
        """One row to each path, time and node: the kept frames, or the last states if none were kept."""
        if self.times is None or self.states is None:
            return data_frame(self._columns(np.array([self.horizon]), self.final[:, None]))
        return data_frame(self._columns(self.times, self.states))

    def as_json(self) -> dict[str, object]:
        """What `--json` prints."""
        return {key: getattr(self, key) for key in _JSON_KEYS}

    def _columns(self, times: np.ndarray, states: Float[np.ndarray, "paths frames n"]) -> dict[str, np.ndarray]:
        path, frame, node = np.indices(states.shape).reshape(3, -1)
        names = np.array(self.network.names, object)
        return {"path": path, "time": times[frame], "node": names[node], "state": states.ravel()}

    def _repr_html_(self) -> str:
        names = ("tau", "stable", "estimate", "standard_error", "step_bias", "rho_ss", "paths", "horizon", "step")
        names += ("control_effort", "effort_estimate")
        facts = {"model": self.model.describe() or None}
        facts |= {name: getattr(self, name) for name in names}
        return html_table(f"Simulation of {self.network.name or 'a network'}", facts, {}, self.notes)


@takes_model
def simulate(
    network: NetworkLike,
    tau: float | str | Delay | None = None,
    *,
    initial: ByNode | None = None,
    horizon: float | None = None,
    paths: int | None = None,
    step: float | None = None,
    error: float = 0.008,
    keep: int = 0,
    seed: int = 0,
    precision: str = "float64",
    progress: Progress | None = None,
    **model: Unpack[ModelKeywords],
) -> Simulation:
    """Integrate the noisy network on many paths at once, and estimate ρ_ss from them.

    Args:
        network: a `Network` or a networkx graph.
        tau: a time, or a text such as "20ms" or "50%" of the delay margin. By default, the one that its file records.
        output, noise: C and B, as in `rho_ss`. `noise` may be one number, and zero.
        initial: x(0), one value to a node; by default zero. As in the paper, x is zero before that; agents
            of higher order have been at rest at x(0). A node that is the reference stays at zero.
        horizon: how long each path runs. By default, until the standard error is the share `error` of the
            estimate, or a fixed amount of work is spent.
        paths: by default 64; fewer on large networks, and one without noise.
        step: by default, short enough that its bias is a third of the standard error. With a period, it is that.
        keep: how many paths to keep, in a few hundred frames.
        progress: called now and then with (what, done, total).

    The model's keywords are as in `grow`. The evaluator gives only the exact value and the margin.
    """
    posed, delay = model_at_delay(network, tau, precision, **model)
    horizon = None if horizon is None else check_positive("horizon", in_seconds(horizon))
    step = None if step is None else check_positive("step", in_seconds(step))
    if posed.period is not None:
        check_step_is_period(step or posed.period, posed.period)
        step = posed.period
    error = max(check_positive("error", error), _LEAST_ERROR)
    keep = check_count("keep", keep)
    seed = check_seed(seed)
    paths = _count_paths(posed, paths, keep)
    if horizon:  # before the decomposition, which may take long. No step that follows the fastest mode is longer.
        check_length(posed, paths, count_steps(horizon, step or 2 / top_speed(posed)))

    with jax.enable_x64(True), reporting_to(progress):
        first_states = np.asarray(as_initial(initial, posed.network, paths, np.float64))
        report("finding rho_ss")
        curve = _exact_curve(posed)
        tau = resolved(delay, curve.margin)
        rho = float(curve.rho(tau))
        stable = rho < math.inf
        effort = curve.effort(tau) if stable else math.inf
        scales = Scales.of(posed, curve, tau)
        settling_rate = curve.settling_rate(tau)
        if settling_rate is None:
            scales = scales._replace(rates=np.array([trial_rate(posed, tau, scales, paths, stable=stable)]))
        if rho == 0:
            scales = scales._replace(shares=np.zeros_like(scales.shares))

        excess = _excess(first_states, posed, rho)
        if posed.period is not None:
            plan = plan_sampled(scales, posed, tau, excess if stable else None, horizon)
        elif stable:
            plan = plan_stable(scales, paths=paths, error=error, excess=excess, horizon=horizon, step=step)
        else:
            plan = plan_unstable(scales, horizon=horizon, step=step)
        most_steps = plan.steps if horizon else max(2, min(MOST_STEPS, int(WORK / work_of_step(posed, paths))))
        plan = plan._replace(steps=min(plan.steps, most_steps))
        check_length(posed, paths, plan.steps)

        run = Run(posed, tau, plan.step, first_states, seed=seed, warmup=plan.warmup, keep=keep)
        run.extend_to(plan.steps, stops_at_overflow=not stable)
        if stable:
            _extend_to_error(run, error, most_steps)

    bias = math.inf
    if stable:
        bias = scales.bias(plan.step) * rho if posed.period is None else 0.0
    notes = _doubts(plan, run, bias, None if horizon else error) if 0 < rho < math.inf else []
    doubt = curve.warning(tau)
    if doubt:
        notes.append(doubt)
    if not stable and posed.worst_loss and _exact_curve(posed.mean()).is_stable(tau):
        notes.append(
            "the mean is stable and the variance is not: most paths look calm, and rare bursts grow without bound"
        )
    if run.has_overflowed:
        time = run.steps * plan.step
        notes.append(f"by time {time:.3g} the states had outgrown {posed.precision}; they are capped there")
    for note in notes:
        warnings.warn(note, stacklevel=3)  # past `takes_model`
    return Simulation(
        network=posed.network,
        tau=tau,
        stable=stable,
        estimate=run.estimate if stable else math.inf,
        standard_error=run.standard_error if stable else math.inf,
        rho_ss=rho,
        step_bias=bias,
        settling_rate=settling_rate,
        paths=paths,
        step=plan.step,
        steps=run.steps,
        horizon=run.steps * plan.step,
        warmup=plan.warmup * plan.step,
        final=run.state().T,
        times=np.array(list(run.frames)) * plan.step if keep else None,
        states=np.stack(list(run.frames.values()), axis=1) if keep else None,
        notes=tuple(filter(None, (*posed.notes, about_share(posed.network, delay, tau), *notes))),
        model=posed,
        control_effort=effort,
        effort_estimate=None if posed.period is None else run.effort if stable else math.inf,
    )


def _exact_curve(model: Model) -> Curve:
    """In float64, whatever the precision of the paths."""
    return curve_for(replace(model, precision="float64"), Purpose.SHOWING)


def _extend_to_error(run: Run, error: float, most_steps: int) -> None:
    """Go on until the standard error is this share of the estimate, or the steps are spent."""
    while run.steps < most_steps and 0 < error * run.estimate < run.standard_error < math.inf:
        # A fifth more than the error asks for, so that one more round is usually the last.
        factor = 1.2 * (run.standard_error / (error * run.estimate)) ** 2
        measured_steps = math.ceil(factor * (run.steps - run.warmup))
        run.extend_to(min(most_steps, run.warmup + measured_steps))


def _count_paths(model: Model, paths: int | None, keep: int) -> int:
    """By default 64, down to 16 on large networks, and fewer still if memory asks for it."""
    network = model.network
    if paths is None:
        fitting = int(MEMORY / 2 / (ROOM * network.n + 2 * network.m))
        usual = min(int(np.clip(2**14 // network.n, 16, 64)), fitting)
        paths = max(usual if model.is_noisy else 1, keep, 1)
    paths = check_count("paths", paths, 1)
    if keep > paths:
        raise InputError(f"cannot keep {keep} of {paths} paths; keep fewer or run more")
    check_room(model, paths, ROOM + FRAMES * keep / paths, "run or keep fewer paths; a plot keeps one")
    return paths


def _excess(initial: Float[np.ndarray, "n paths"], model: Model, rho: float) -> float:
    """The initial disagreement's square, as a multiple of ρ_ss."""
    gain = 1 if model.output is None else np.sum(np.square(model.output))
    square = np.sum(model.subspace.project(initial) ** 2, axis=0).max()
    return min(float(gain * square / rho), 1e300) if rho > 0 else 0.0


def _doubts(plan: Schedule, run: Run, bias: float, error: float | None) -> list[str]:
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
    if run.paths < 8:
        notes.append("fewer than 8 paths say little about the standard error; run more")
    states = run.state()
    rounding = np.finfo(states.dtype).eps * np.abs(states).max()
    if run.equation.subspace.drifts and rounding > 1e-3 * states.std(axis=0).max():
        notes.append(
            f"the average has drifted too far for {states.dtype} to hold the disagreement; take a shorter horizon"
        )
    return notes
