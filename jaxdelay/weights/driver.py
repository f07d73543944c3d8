"""Drives the gradient solver from the host, where it can report its gap and be interrupted."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import optax

from jaxdelay.compute.arrays import Floats
from jaxdelay.compute.batching import batchable
from jaxdelay.progress import Progress
from jaxdelay.weights.objective import Ceiling, Objective
from jaxdelay.weights.solver import rounds
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.solver.rounds import Setup, State, StepRule
from jaxdelay.weights.status import Status, highest

_MOST_AT_ONCE = 128
_SECOND = 1e9
_STEPS_TO_A_STAGE = 24


class Settings(NamedTuple):
    """Stop at this relative gap, or after so many evaluations. `optimizer` replaces the default steps."""

    tolerance: float
    max_iterations: int
    optimizer: optax.GradientTransformation | None = None


class Minimum(NamedTuple):
    """The best point and the last, why the search ended, and the best value and bound after each evaluation.

    The bounds are zero unless the objective is convex.

    The prices are the derivatives of the least value: in the budget's total, and in minus the logarithm of the height
    of the first ceiling, if there is one. `barrier` is the last.
    """

    x: Floats
    last: Floats
    status: Status
    history: Floats
    bounds: Floats
    budget_price: float = 0.0
    ceiling_price: float = 0.0
    barrier: float = 0.0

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
    """Minimise within the budget, the headroom and any other `limits`.

    The start, and the budget's bounds and costs, have one entry to each of the task's links.
    """
    traits = objective.traits
    total, lower, upper, costs = map(np.asarray, budget)
    padded = Budget(np.float64(total), objective.pad(lower), objective.pad(upper), objective.pad(costs, costs.max()))
    tolerance = np.float64(max(settings.tolerance, traits.resolution))
    ceilings = (*objective.ceilings(), *limits)
    setup = Setup(StepRule(traits, settings.optimizer), padded, ceilings, tolerance)

    state = _begin(setup, objective.pad(start))
    stages = itertools.count()
    objective = objective.sharpened(objective.pad(start), next(stages))
    trails = []
    status = None
    while status is None:
        state, trail = _go_on(objective, setup, state, settings)
        trails.append(trail)
        is_found = state.value < np.inf
        stage = f"gap {1 - max(state.bound, 0) / state.value:.1e}" if is_found else "seeking a stable start"
        report(stage, int(state.iterations), settings.max_iterations)
        if state.has_converged(tolerance):
            status = Status.OPTIMAL if traits.is_convex else Status.STATIONARY
        elif state.iterations >= settings.max_iterations:
            status = Status.ITERATION_LIMIT
        elif state.has_stalled():
            status = Status.STALLED
        elif traits.is_smoothed and _needs_sharpening(state):
            objective = objective.sharpened(np.asarray(state.last), next(stages))
            state = state._replace(round_ends=state.iterations)

    history, bounds = np.concatenate(trails).T
    best = np.asarray(state.best)
    bounds = bounds * (1 - objective.rounding()) if traits.is_convex else np.zeros_like(bounds)
    last = np.asarray(state.last) if state.descent.here.merit < np.inf else best
    count = len(start)
    points = np.clip([best[:count], last[:count]], lower, upper)
    prices = (-float(state.prices[0]), float(state.prices[1]) if ceilings else 0.0)
    return Minimum(points[0], points[1], status, history, bounds, *prices, float(state.barrier))


def _needs_sharpening(state: State) -> bool:
    """Whether a smoothed merit has had its steps, or is so near its least that only the smoothing is in the way."""
    here = state.descent.here
    if here.merit == np.inf:
        return False
    slack = here.parts.value - here.parts.floor - state.barrier
    return bool(state.iterations % _STEPS_TO_A_STAGE == 0 or 2 * here.gap < slack < np.inf)


def _go_on(objective: Objective, setup: Setup, state: State, settings: Settings) -> tuple[State, Floats]:
    """About a second's worth of iterations, with the value and the bound after each."""
    if objective.compiling == "never" and settings.optimizer is None:
        if state.round_is_over():
            barrier = _next_barrier(setup, state)
            state = _next_round(setup, state, objective.curvature(state.last, barrier))
        state = _step(setup, state, objective.read(_trial_of(setup, state), state.barrier))
        return state, np.array([[state.value, state.bound]])
    done = int(state.iterations)
    at_once = int(np.clip(_SECOND / objective.work(), 1, _MOST_AT_ONCE))
    if objective.traits.is_smoothed:
        at_once = min(at_once, _STEPS_TO_A_STAGE - done % _STEPS_TO_A_STAGE)
    until = np.int32(min(done + at_once, settings.max_iterations))
    run = _run_tuned if objective.compiling == "tuned" else _run_quickly
    state, trail = run(objective, setup, state, until, np.zeros((_MOST_AT_ONCE, 2)))
    return state, np.asarray(trail)[: state.iterations - done]


_begin = batchable(rounds.begin)
_trial_of = batchable(rounds.trial_of)
_step = batchable(rounds.step)
_next_barrier = batchable(rounds.next_barrier)
_next_round = batchable(rounds.next_round)
_run_quickly = batchable(rounds.run)
_run_tuned = batchable(rounds.run, tuned=True)
