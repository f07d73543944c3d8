"""Drives either step rule from the host, where it can report its gap and be interrupted."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import optax

from jaxdelay.compute.arrays import Floats
from jaxdelay.compute.batching import batchable, is_batched
from jaxdelay.model.padding import rounded_up
from jaxdelay.progress import Progress
from jaxdelay.stopping import time_is_up
from jaxdelay.weights.objective import Ceiling, Objective, Variables
from jaxdelay.weights.solver import newton, rounds
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.solver.confirming import Path
from jaxdelay.weights.solver.record import Fixed, Setup
from jaxdelay.weights.status import Status, highest

_MOST_AT_ONCE = 128
_SECOND = 1e9
_STEPS_TO_A_STAGE = 24


class Settings(NamedTuple):
    """Stop at this relative gap, or after so many iterations. `optimizer` replaces the steps of projected gradient."""

    tolerance: float
    max_iterations: int
    method: str = "gradient"
    optimizer: optax.GradientTransformation | None = None


class Minimum(NamedTuple):
    """The best point and the last, why the search ended, and the best value and bound after each evaluation.

    The bounds are zero unless the objective is convex.

    The prices are the derivatives of the least value: in the budget's total, and in minus the logarithm of the height
    of the first ceiling, if there is one. `barrier` is the last. Where a guard keeps the headroom, it is still to be
    confirmed, with the `path` to fall back on.
    """

    x: Floats
    last: Floats
    status: Status
    history: Floats
    bounds: Floats
    budget_price: float = 0.0
    ceiling_price: float = 0.0
    barrier: float = 0.0
    path: Path | None = None

    @property
    def bound(self) -> float:
        """The last bound. No measure is negative, which is all that is known until a stable point is found."""
        return highest(self.bounds[-1], 0.0)


def minimise(
    objective: Objective,
    start: Floats,
    budget: Budget,
    settings: Settings,
    report: Progress,
    limits: Sequence[Ceiling] = (),
) -> Minimum:
    """Minimise within the budget, the headroom and any other `limits`, which only projected gradient takes.

    The start, and the budget's bounds and costs, have one entry to each of the task's links.
    """
    traits = objective.traits
    total, lower, upper, costs = map(np.asarray, budget)
    padded = Budget(np.float64(total), objective.pad(lower), objective.pad(upper), objective.pad(costs, costs.max()))
    by_newton = settings.method == "newton"
    ceilings = (*objective.ceilings(), *limits)
    tolerance = np.float64(max(settings.tolerance, traits.resolution))
    setup = Setup(Fixed(traits, settings.optimizer), padded, ceilings, tolerance)

    trail = np.zeros((0, 2))
    legs = (_by_newton if by_newton else _by_gradient)(objective, setup, objective.pad(start), settings)
    while True:
        state, rows = next(legs)
        record = state.record
        # A trial that is no iteration of its own rewrites the last row.
        trail = np.concatenate([trail, rows])[: record.iterations]
        trail[-1] = (record.value, record.bound)
        is_found = record.value < np.inf
        stage = f"gap {1 - max(record.bound, 0) / record.value:.1e}" if is_found else "seeking a stable start"
        report(stage, int(record.iterations), settings.max_iterations)
        status = _why_to_stop(setup, state, settings)
        if status is not None:
            break

    history, bounds = trail.T
    best = np.asarray(record.best)
    bounds = bounds * (1 - objective.rounding()) if traits.is_convex else np.zeros_like(bounds)
    last = np.asarray(state.last) if state.stands() else best
    count = len(start)
    points = np.clip([best[:count], last[:count]], lower, upper)
    prices = (-float(record.prices[0]), float(record.prices[1]) if ceilings else 0.0)
    return Minimum(points[0], points[1], status, history, bounds, *prices, float(state.barrier), state.path)


def _why_to_stop(setup: Setup, state: rounds.State | newton.State, settings: Settings) -> Status | None:
    """The one stopping rule. The time limit waits for a first stable point."""
    record = state.record
    if record.has_converged(setup.tolerance):
        closed = Status.OPTIMAL if setup.traits.is_convex else Status.STATIONARY
        return closed if state.is_done(setup.tolerance) else None
    if record.iterations >= settings.max_iterations:
        return Status.ITERATION_LIMIT
    if state.has_stalled():
        return Status.STALLED
    return Status.TIME_LIMIT if state.stands() and time_is_up() else None


def _by_newton(
    objective: Objective, setup: Setup, start: Variables, settings: Settings
) -> Iterator[tuple[newton.State, Floats]]:
    """The state after each leg, with the value and the bound after each of its iterations.

    A step takes so few calls that NumPy keeps up with compiled code, and then nothing compiles.
    """
    state = newton.begin(setup, objective, start)
    while is_batched() and objective.compiling != "never":
        state, trail = _compiled_leg(_run_newton, objective, setup, state, settings.max_iterations)
        yield state, trail
    cone = objective.cone()
    while True:
        state = newton.step(setup, cone, state, objective.expand(*newton.trial_of(setup, state)))
        yield state, np.array([[state.record.value, state.record.bound]])


def _by_gradient(
    objective: Objective, setup: Setup, start: Variables, settings: Settings
) -> Iterator[tuple[rounds.State, Floats]]:
    """As `_by_newton`."""
    state = _begin(setup, start)
    stages = itertools.count()
    objective = objective.sharpened(start, next(stages))
    while True:
        if objective.compiling == "never" and settings.optimizer is None:
            if state.round_is_over():
                state = _next_round(setup, state, objective.curvature(state.last, _next_barrier(setup, state)))
            state = _step(setup, state, objective.read(_trial_of(setup, state), state.barrier))
            yield state, np.array([[state.record.value, state.record.bound]])
        else:
            most = settings.max_iterations
            if setup.traits.is_smoothed:
                most = min(most, rounded_up(int(state.record.iterations) + 1, _STEPS_TO_A_STAGE))
            run = _run_tuned if objective.compiling == "tuned" else _run_quickly
            state, trail = _compiled_leg(run, objective, setup, state, most)
            yield state, trail
        if setup.traits.is_smoothed and _needs_sharpening(state):
            objective = objective.sharpened(np.asarray(state.last), next(stages))
            state = state._replace(round_ends=state.record.iterations)


def _compiled_leg(
    run: Callable[..., Any], objective: Objective, setup: Setup, state: Any, most: int
) -> tuple[Any, Floats]:
    """About a second's worth of iterations, up to the `most` in all."""
    done = int(state.record.iterations)
    at_once = int(np.clip(_SECOND / objective.work(), 1, _MOST_AT_ONCE))
    state, trail = run(objective, setup, state, np.int32(min(done + at_once, most)), np.zeros((_MOST_AT_ONCE, 2)))
    return state, np.asarray(trail)[: state.record.iterations - done]


def _needs_sharpening(state: rounds.State) -> bool:
    """Whether a smoothed merit has had its steps, or is so near its least that only the smoothing is in the way."""
    here = state.descent.here
    if here.merit == np.inf:
        return False
    slack = here.parts.value - here.parts.floor - state.barrier
    return bool(state.record.iterations % _STEPS_TO_A_STAGE == 0 or 2 * here.gap < slack < np.inf)


_begin = batchable(rounds.begin)
_trial_of = batchable(rounds.trial_of)
_step = batchable(rounds.step)
_next_barrier = batchable(rounds.next_barrier)
_next_round = batchable(rounds.next_round)
_run_quickly = batchable(rounds.run)
_run_tuned = batchable(rounds.run, tuned=True)
_run_newton = batchable(newton.run)
