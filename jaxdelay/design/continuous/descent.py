"""Drives projected gradient from the host, where it can report its gap and be interrupted.

Most problems end within the first round of plain steps. Later rounds rescale the variables by the measure's
curvature, so that weights decades apart move at their own pace. An output that is blind to some mode lets the
optimum lie on the edge of stability or connection, where steps jam; so a little of the default output is mixed in
as a barrier, and less of it each round.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.design.problem.modes import Floats
from jaxdelay.design.problem.problem import Progress
from jaxdelay.design.result import Status
from jaxdelay.measure.poles import SURROGATE
from jaxdelay.measure.spectral.derivatives import evaluate
from jaxdelay.measure.spectral.screening import screen
from jaxdelay.solvers.continuous import gradient
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.discrete.engine import Task, build
from jaxdelay.solvers.discrete.grids import changed_laplacian

_PLAIN_ITERATIONS = 100
_FIRST_BARRIER, _BARRIER_SHRINKS = 1e-3, 30


class Minimum(NamedTuple):
    """The best point, why the search ended, and the best value and bound after each evaluation."""

    x: Floats
    status: Status
    history: Floats
    bounds: Floats


def minimise(
    task: Task,
    start: Floats,
    budget: Budget,
    tolerance: float,
    max_iterations: int,
    report: Progress,
    optimizer: Any = None,
) -> Minimum:
    """Minimise the task's measure over x, the multiples of its offers to add, until the relative gap is `tolerance`."""
    task, rule = jax.device_put(task._replace(skeleton=None)), optimizer or gradient.DEFAULT_OPTIMIZER
    barrier = 0.0 if task.Lo is None else _FIRST_BARRIER * float(jnp.trace(task.Lo)) / len(task.L)
    x, best, value, bound = start, (1.0, start), np.inf, -np.inf
    trail: list[tuple[float, float]] = []
    status = None
    while status is None:
        # A user's optimiser keeps the units that its learning rate was chosen for.
        rescales = optimizer is None and len(trail) >= _PLAIN_ITERATIONS
        scale = np.asarray(_scale(task, barrier, x)) if rescales else np.ones_like(x)
        scaled_task, scaled_budget, state = _begin(task, budget, x, scale, rule)
        round_ends, gap_at_first = max(_PLAIN_ITERATIONS, 1.4 * len(trail)), value - bound
        while status is None:
            state, summary = _advance(scaled_task, barrier, scaled_budget, rule, state)
            found, proven, stalled, centred = np.asarray(summary).tolist()
            if found < value:
                value, best = found, (scale, state.best.weights)
            bound = max(bound, proven)
            trail.append((value, bound))
            report(
                f"gap {1 - max(bound, 0) / value:.1e}" if value < np.inf else "seeking a stable start",
                len(trail),
                max_iterations,
            )
            if value < np.inf and value - bound <= tolerance * value:
                status = Status.OPTIMAL
            elif len(trail) >= max_iterations:
                status = Status.ITERATION_LIMIT
            elif centred:
                barrier /= _BARRIER_SHRINKS
                break
            elif stalled:
                status = None if value - bound < gap_at_first else Status.STALLED
                break
            elif optimizer is None and len(trail) >= round_ends and found < np.inf:
                break
        x = scale * np.asarray(state.here.weights)
    x = best[0] * np.asarray(best[1])
    return Minimum(np.clip(x, budget.lower, budget.upper), status, *np.transpose(trail))


@jax.jit
def _scale(task: Task, barrier: Array, x: Array) -> Array:
    """One over the root of the second derivative in each variable, which ρ̃ gives closely enough."""
    Lo = None if task.Lo is None else task.Lo + barrier * jnp.eye(len(task.L))
    engine = build(task._replace(measure=SURROGATE, Lo=Lo), task.offer * x)
    terms = zip(SURROGATE.terms(task.tau), engine.resistance, engine.exposure, strict=True)
    curvature = sum(term.factor * (term.slope * task.offer) ** 2 * a * b for term, a, b in terms)
    return jax.lax.rsqrt(jnp.where(curvature > 0, curvature / jnp.nanmax(curvature), 1))


@jax.jit(static_argnames="optimizer")
def _begin(task: Task, budget: Budget, x: Array, scale: Array, optimizer: Any) -> tuple[Task, Budget, gradient.Descent]:
    budget = Budget(budget.total, budget.lower / scale, budget.upper / scale, budget.costs * scale)
    return task._replace(offer=task.offer * scale), budget, gradient.begin(x / scale, budget, optimizer)


@jax.jit(static_argnames="optimizer")
def _advance(
    task: Task, barrier: Array, budget: Budget, optimizer: Any, state: gradient.Descent
) -> tuple[gradient.Descent, Array]:
    def objective(x: Array) -> tuple[Array, Array]:
        safe, spectrum = screen(changed_laplacian(task.L, task.pool, task.offer * x), task.tau)
        Lo = None if task.Lo is None else task.Lo + barrier * jnp.eye(len(task.L))
        value = evaluate(task.measure, 0, spectrum, safe.L, safe.tau, Lo)
        return safe.or_else(value), barrier * task.measure.of_mode(spectrum.values, safe.tau).sum()

    state = gradient.advance(objective, budget, optimizer, state)
    return state, jnp.stack([state.best.value, state.bound, state.has_stalled(), state.here.gap < state.here.barrier])
