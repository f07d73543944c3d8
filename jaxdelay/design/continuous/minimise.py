"""Drives projected gradient from the host, where it can report its gap and be interrupted.

Most problems end within the first round of plain steps. Later rounds rescale the variables by the measure's
curvature, so that weights decades apart move at their own pace. A round also ends when the barrier or the penalty is
all that holds it from the optimum; the next has less barrier, and better multipliers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdelay.design.batching import compiled
from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.problem import Problem
from jaxdelay.measure.evaluator import LinkEvaluator
from jaxdelay.measure.poles import HALF_PI, Measure
from jaxdelay.solvers.continuous import descent
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.continuous.ceiling import Ceiling
from jaxdelay.solvers.continuous.objectives import Objective, OnLinks, OnMatrix
from jaxdelay.solvers.continuous.penalty import Excess, Penalty
from jaxdelay.solvers.continuous.step_rule import with_first_step
from jaxdelay.solvers.discrete.space import Space
from jaxdelay.solvers.status import Status

_PLAIN_ITERATIONS, _MOST_AT_ONCE = 100, 128
_FIRST_BARRIER, _BARRIER_SHRINKS = 1e-3, 30
_SHARE_OF_NEWTON = 0.7
_STIFFNESS, _STIFFENS = 1.0, 2.0


class Settings(NamedTuple):
    """Stop at this relative gap, or after so many evaluations. `optimizer` replaces the default steps."""

    tolerance: float
    max_iterations: int
    optimizer: optax.GradientTransformation | None = None


class Minimum(NamedTuple):
    """The best point and the last, why the search ended, and the best value and bound after each evaluation."""

    x: Floats
    last: Floats
    status: Status
    history: Floats
    bounds: Floats


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Method:
    optimizer: optax.GradientTransformation
    convex: bool


def on_matrix(problem: Problem, space: Space, unit: Floats, tolerance: float) -> OnMatrix:
    """The objective in a dense space, with its first barrier and penalty."""
    n, size = problem.network.n, len(space.L)
    barrier = np.float64(0 if problem.Lo is None else _FIRST_BARRIER * problem.loudness / n)
    multipliers = [np.zeros((size, size))] * (space.longest_delay is not None)
    multipliers += [np.zeros(()), np.zeros(size)] * (space.limits is not None)
    stiffness = _STIFFNESS * (problem.before if problem.before < np.inf else 3 * problem.hard_limit) / np.sqrt(n)
    penalty = Penalty(multipliers, np.float64(stiffness), np.float64(tolerance / 5)) if multipliers else None  # pyright: ignore
    return OnMatrix(space, unit, barrier, penalty)  # pyright: ignore[reportArgumentType]


def on_links(problem: Problem, evaluator: LinkEvaluator, measure: Measure, unit: Floats) -> OnLinks:
    """The objective on an evaluator's links, with its first barrier and ceiling."""
    output, noise = problem.model.output, problem.model.noise
    may_be_blind = output is not None or (noise is not None and (noise.ndim > 1 or not noise.all()))
    longest, ceiling = np.float64(problem.longest_delay) if problem.needs_room or may_be_blind else None, None
    if problem.needs_room and problem.is_convex:
        longest = np.float64(problem.tau) if may_be_blind else None
        ceiling = Ceiling.first(HALF_PI / problem.longest_delay, evaluator.n, problem.hard_limit)
    barrier = np.float64(_FIRST_BARRIER * (problem.loudness or 1) / problem.network.n)
    return OnLinks(evaluator, measure, np.float64(problem.tau), unit, barrier, longest, ceiling)  # pyright: ignore[reportArgumentType]


def minimise(problem: Problem, objective: Objective, start: Floats, budget: Budget, settings: Settings) -> Minimum:
    """Minimise the objective over x within the budget, whose bounds and costs are shaped like x."""
    tolerance, max_iterations, optimizer = settings
    method, unit = _Method(optimizer or descent.DEFAULT_OPTIMIZER, problem.is_convex), objective.unit
    x, best, value, bound, scale = start, start, np.inf, -np.inf, np.ones_like(start)
    trail: list[tuple[float, float]] = []
    status, drift, at_once = None, np.inf, _evaluations_at_once(objective)
    reduced_gradient = np.zeros_like(start)
    is_sparse = isinstance(objective, OnLinks) and problem.is_convex
    descend = _tuned_descend if is_sparse else _quick_descend
    while status is None:
        # A user's optimiser keeps the units that its learning rate was chosen for.
        first_step = 0.0
        if optimizer is None and x.size > 1 and len(trail) >= _PLAIN_ITERATIONS * isinstance(objective, OnMatrix):
            curvature = _curvature(objective._replace(unit=unit), x)
            if is_sparse:
                curvature = curvature + _braking(x - budget.lower, reduced_gradient)
            steepest = np.nanmax(curvature, initial=1e-300)
            scale = np.where(curvature > 0, curvature / steepest, 1) ** -0.5
            first_step = _SHARE_OF_NEWTON / steepest if is_sparse and 1e-300 < steepest < np.inf else 0.0
        objective = objective._replace(unit=unit * scale)
        scaled = Budget(budget.total, budget.lower / scale, budget.upper / scale, budget.costs * scale)
        state = _begin(x / scale, scaled, method)._replace(bound=np.float64(bound))
        if first_step:
            state = state._replace(optimizer_state=with_first_step(state.optimizer_state, first_step))
        round_ends = _end_of_round(objective, len(trail), is_sparse) if optimizer is None else np.inf
        gap_at_first = value - bound
        while status is None:
            count = int(min(at_once, max_iterations - len(trail), max(1, np.ceil(round_ends - len(trail)))))
            state, steps, centred = descend(objective, scaled, method, state, np.float64(tolerance), np.int32(count))
            if state.best.parts.value < value:
                best = scale * state.best.weights
            for found, proven in steps[~np.isnan(steps[:, 0])].tolist():
                value, bound = min(value, found), max(bound, proven) if method.convex else proven
                trail.append((value, bound))
            what = f"gap {1 - max(bound, 0) / value:.1e}" if value < np.inf else "seeking a stable start"
            problem.report(what, len(trail), max_iterations)
            if value < np.inf and value - bound <= tolerance * value:
                status = Status.OPTIMAL if method.convex else Status.STATIONARY
            elif len(trail) >= max_iterations:
                status = Status.ITERATION_LIMIT
            elif state.has_stalled() and not centred:
                status = None if value - bound < gap_at_first else Status.STALLED
                break
            elif centred or (len(trail) >= round_ends and state.here.merit < np.inf):
                break
        here = state.here
        x = scale * here.weights if here.merit < np.inf else x
        reduced_gradient = np.asarray(here.gradient / scale + here.price * budget.costs)
        if here.gap < here.parts.barrier:
            objective = objective._replace(barrier=objective.barrier / _BARRIER_SHRINKS)
        if isinstance(objective, OnLinks) and objective.ceiling is not None and status is None and here.merit < np.inf:
            there, allowance = objective.evaluator.with_weights(jax.device_put(unit * x)), tolerance * abs(here.merit)
            objective = objective._replace(ceiling=objective.ceiling.tightened(there, 0.4 * allowance, len(trail)))  # pyright: ignore[reportArgumentType]
        if objective.penalty is not None and status is None and here.merit < np.inf:
            multipliers, stiffness, inset = _multipliers(objective, here.weights), *objective.penalty[1:]
            stiffness, drift = (
                stiffness * (_STIFFENS if here.gap < here.parts.drift > drift / 3 else 1),
                here.parts.drift,
            )
            objective = objective._replace(penalty=Penalty(multipliers, stiffness, inset))
    best, x = (np.clip(point, budget.lower, budget.upper) for point in (best, x))
    history, bounds = np.transpose(trail)
    return Minimum(best, x, status, history, bounds * _trust(problem) if method.convex else np.zeros_like(bounds))


def _end_of_round(objective: Objective, done: int, is_sparse: bool) -> float:
    """On the sparse evaluator the curvature is exact and costs less than a step, so the early rounds are short."""
    if not (is_sparse and isinstance(objective, OnLinks)):
        return max(_PLAIN_ITERATIONS, 1.4 * done)
    if objective.ceiling is not None:  # whose multipliers learn only between rounds
        return max(done + 8, 1.05 * done)
    return max(done + 6, 1.4 * done) if done else 1


def _braking(room: Floats, reduced_gradient: Floats) -> Floats:
    """Curvature that keeps a weight from losing over half its room in one step, and so cutting the network.

    It vanishes at the optimum (Coleman and Li).
    """
    pushed = (room > 0) & (reduced_gradient > 0)
    return np.divide(2 * reduced_gradient, room + 1e-6 * room.mean(), out=np.zeros_like(room), where=pushed)


def _trust(problem: Problem) -> float:
    """Rounding in a gradient grows with the spread of the eigenvalues, and must not lift a bound."""
    spectrum = problem.spectrum if hasattr(problem.evaluator, "L") else None
    return 1.0 if spectrum is None else 1 - min(1e-16 * float(spectrum.values[-1] / spectrum.values[0]), 1e-7)


def _evaluations_at_once(objective: Objective) -> int:
    """About a second's worth."""
    if isinstance(objective, OnMatrix):
        work = 0.15 * len(objective.space.L) ** 3 + 250 * objective.unit.size
    else:
        work = (
            5e3 * objective.unit.size
            if objective.evaluator.system.follows_the_paper
            else 1e3 * objective.evaluator.n**3
        )
    return int(np.clip(1e9 / work, 1, _MOST_AT_ONCE))


@compiled
def _curvature(objective: Objective, x: Floats) -> Floats:
    return objective.curvature(x)  # pyright: ignore


@compiled
def _multipliers(objective: OnMatrix, x: Array) -> Excess:
    assert objective.penalty is not None
    return objective.penalty.updated(objective.excess(x))


@compiled
def _begin(x: Floats, budget: Budget, method: _Method) -> descent.Descent:
    return descent.begin(jnp.asarray(x), budget, method.optimizer)


def _descend(
    objective: Objective,
    budget: Budget,
    method: _Method,
    state: descent.Descent,
    tolerance: np.float64,
    count: np.int32,
) -> tuple[descent.Descent, Array, Array]:
    """Up to `count` evaluations, with the best value and bound after each, and whether the round has done its part."""

    def is_centred(state: descent.Descent) -> Array:
        return state.here.gap < jnp.maximum(state.here.parts.barrier, state.here.parts.drift)

    def goes_on(loop: tuple[descent.Descent, Array, Array]) -> Array:
        state, _, done = loop
        return (done == 0) | (
            (done < count) & ~(state.has_converged(tolerance, method.convex) | state.has_stalled() | is_centred(state))
        )

    def step(loop: tuple[descent.Descent, Array, Array]) -> tuple[descent.Descent, Array, Array]:
        state = descent.advance(objective.merit, budget, method.optimizer, loop[0])
        value = state.best.parts.value
        bound = state.bound if method.convex else jnp.where(value < jnp.inf, value - state.gap(False), -jnp.inf)
        return state, loop[1].at[loop[2]].set(jnp.stack([value, bound])), loop[2] + 1

    state, steps, _ = jax.lax.while_loop(goes_on, step, (state, jnp.full((_MOST_AT_ONCE, 2), jnp.nan), jnp.int32(0)))
    return state, steps, is_centred(state)


# A dense step's time goes to LAPACK, and a sparse one's to compiled loops.
_quick_descend, _tuned_descend = compiled(_descend), compiled(_descend, tuned=True)
