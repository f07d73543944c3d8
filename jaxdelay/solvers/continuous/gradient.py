"""Projected gradient with a non-monotone line search, stopped by the duality gap."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.errors import InputError, check_count
from jaxdelay.measure.arrays import as_floats, is_traced
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.continuous.step_rule import barzilai_borwein

DEFAULT_OPTIMIZER = barzilai_borwein()
WithBarrier = Callable[[Array], tuple[Array, Array]]
"""An objective that returns its value, and the part of that which is a barrier."""

_MEMORY = 10
_SHORTEST_STEP = 2.0**-50


class Solution(NamedTuple):
    """What `projected_gradient` found.

    Attributes:
        weights: the best point. It carries no derivative.
        value: the objective there; +inf if no finite start was found or the budget is impossible. Its first
            derivatives are those of the optimal value, by the envelope theorem. Higher ones are not.
        gap: for a convex objective, a proven bound on how far `value` lies above the optimum. Otherwise it only
            measures how far the point is from stationary.
        lower_bound: `value - gap` for an objective declared convex, and otherwise -inf.
        converged: whether the gap met the tolerance.
        iterations: how many times the objective was evaluated.
    """

    weights: Array
    value: Array
    gap: Array
    lower_bound: Array
    converged: Array
    iterations: Array


class Point(NamedTuple):
    """Weights with the objective, its gradient, the linearised gap, and the budget's multiplier there.

    `barrier` is the part of `value` that only keeps iterates off the edge of the domain. Its linearisation must be at
    most twice its value all over the domain, as holds for the trace of an inverse; then it costs the bound that much.
    """

    weights: Array
    value: Array
    barrier: Array
    gradient: Array
    gap: Array
    price: Array


class Descent(NamedTuple):
    """The solver's state: the next trial is `here.weights + length · direction`."""

    here: Point
    best: Point
    bound: Array
    direction: Array
    length: Array
    recent: Array
    optimizer_state: Any
    iterations: Array

    def gap(self, convex: bool) -> Array:
        """Convexity makes every iterate's bound hold for good, so the highest one counts."""
        return jnp.maximum(self.best.value - self.bound if convex else self.best.gap, 0)

    def has_converged(self, tolerance: Any, convex: bool) -> Array:
        """Whether the gap is within the relative tolerance."""
        return (self.best.value < jnp.inf) & (self.gap(convex) <= tolerance * abs(self.best.value))

    def has_stalled(self) -> Array:
        """Whether the line search found nothing."""
        return self.length < _SHORTEST_STEP


def projected_gradient(
    objective: Callable[[Array], Array],
    start: ArrayLike,
    budget: Budget | ArrayLike,
    *,
    convex: bool = False,
    optimizer: optax.GradientTransformation = DEFAULT_OPTIMIZER,
    tolerance: ArrayLike = 1e-6,
    max_iterations: ArrayLike = 5000,
) -> Solution:
    """Minimise a differentiable `objective` of the weights within a budget. It runs under `jit`, `vmap` and `grad`.

    Args:
        objective: may return +inf, as `rho_ss` does; no such point is ever accepted.
        start: if the objective is infinite there, it is drawn toward the lower bounds, which mends instability.
        budget: a `Budget`, or a number for w ≥ 0 with Σw at most that.
        convex: declare it only if true. `rho_ss` and `rho_tilde` are convex in the weights, as are their sums.
        optimizer: any optax transformation. Its updates are the gradient projected on the feasible set, whose zeros
            are the constrained optima; the plain gradient is the extra argument `grad`.
        tolerance: stop when the gap is at most this share of the value.
    """
    start = jax.lax.stop_gradient(as_floats(start, "start"))
    budget = Budget(
        *(as_floats(part, "budget", start.dtype) for part in (budget if isinstance(budget, Budget) else Budget(budget)))
    )
    possible = (budget.spent(budget.lower + 0 * start) <= budget.total) & jnp.all(budget.lower <= budget.upper)
    possible &= jnp.all(budget.costs > 0) & (budget.total < jnp.inf)
    if not (is_traced(possible) or possible):
        raise InputError(
            "the budget is impossible: it needs lower ≤ upper, positive costs, and a finite total that pays for lower"
        )
    if not is_traced(max_iterations):
        check_count("max_iterations", max_iterations, 1)

    # Hoisting what the objective closes over keeps derivatives out of the loop.
    hoisted, parameters = jax.closure_convert(objective, start)
    fixed_parameters, fixed_budget = jax.lax.stop_gradient((parameters, budget))

    def goes_on(state: Descent) -> Array:
        ended = state.has_converged(tolerance, convex) | state.has_stalled()
        return possible & ~ended & (state.iterations < max_iterations)

    def fixed_objective(weights: Array) -> tuple[Array, Array]:
        return hoisted(weights, *fixed_parameters).astype(start.dtype), jnp.zeros((), start.dtype)

    state = begin(start, fixed_budget, optimizer)
    state = jax.lax.while_loop(goes_on, lambda state: advance(fixed_objective, fixed_budget, optimizer, state), state)
    best, gap = state.best, state.gap(convex)
    value = _optimal_value(best, budget, lambda parameters: hoisted(best.weights, *parameters), parameters)
    bound = jnp.minimum(state.bound, best.value) if convex else jnp.full_like(gap, -jnp.inf)
    return Solution(best.weights, value, gap, bound, state.has_converged(tolerance, convex), state.iterations)


def _optimal_value(best: Point, budget: Budget, objective: Callable[[Any], Array], parameters: Any) -> Array:
    """The value, with the derivatives of the Lagrangian at fixed weights and multipliers."""
    reduced = best.gradient + best.price * jax.lax.stop_gradient(budget.costs)
    at_upper = best.weights >= budget.upper
    bounds = jnp.where(at_upper, jnp.minimum(reduced, 0), 0) * jnp.where(at_upper, budget.upper, 0)
    bounds += jnp.where(best.weights <= budget.lower, jnp.maximum(reduced, 0), 0) * budget.lower
    lagrangian = bounds.sum() + best.price * (budget.spent(best.weights) - budget.total)
    if parameters:
        lagrangian += objective(parameters)
    lagrangian = jnp.where(best.value < jnp.inf, lagrangian, 0)
    return best.value + (lagrangian - jax.lax.stop_gradient(lagrangian))


def begin(start: Array, budget: Budget, optimizer: optax.GradientTransformation) -> Descent:
    """The state whose first trial is `start`, made feasible. Its line search backs off toward the lower bounds."""
    zero, infinity = jnp.zeros((), start.dtype), jnp.array(jnp.inf, start.dtype)
    floor = Point(budget.lower + jnp.zeros_like(start), infinity, zero, jnp.zeros_like(start), infinity, zero)
    direction, recent = budget.project(start) - floor.weights, jnp.full(_MEMORY, -infinity)
    return Descent(floor, floor, -infinity, direction, zero + 1, recent, optimizer.init(start), jnp.int32(0))


def advance(objective: WithBarrier, budget: Budget, optimizer: optax.GradientTransformation, state: Descent) -> Descent:
    """Evaluate one trial. Accept it and aim the next step, or else shorten this one."""
    here, step = state.here, state.length * state.direction
    weights = jnp.clip(here.weights + step, budget.lower, budget.upper)
    (value, barrier), gradient = jax.value_and_grad(objective, has_aux=True)(weights)
    trial = Point(weights, value, barrier, gradient, *budget.steepest_fall(gradient, weights))

    # Near the optimum the values differ by less than their rounding, while the gradient still leads the way.
    rounding = 100 * jnp.finfo(value.dtype).eps * abs(value)
    expected = jnp.sum(here.gradient * step)
    falls = (here.value == jnp.inf) | (value <= state.recent.max() + 1e-4 * expected + rounding)
    accepted = falls & jnp.isfinite(value) & jnp.isfinite(trial.gap)

    direction, optimizer_state = _aim(objective, budget, optimizer, state.optimizer_state, trial)
    moved = state._replace(
        here=trial,
        best=_select(value - barrier <= state.best.value + rounding, trial._replace(value=value - barrier), state.best),
        bound=jnp.maximum(state.bound, value - trial.gap - 2 * barrier),
        direction=direction,
        length=jnp.ones_like(state.length),
        recent=jnp.roll(state.recent, 1).at[0].set(value),
        optimizer_state=optimizer_state,
    )
    parabola = -expected / (2 * (value - here.value - expected))
    shortened = state._replace(length=state.length * jnp.where(parabola > 0, jnp.clip(parabola, 0.1, 0.5), 0.3))
    return _select(accepted, moved, shortened)._replace(iterations=state.iterations + 1)


def _aim(
    objective: WithBarrier, budget: Budget, optimizer: optax.GradientTransformation, state: Any, at: Point
) -> tuple[Array, Any]:
    """The optimiser's step, made feasible."""
    size, slope = jnp.linalg.norm(at.weights), jnp.linalg.norm(at.gradient)
    probe = 1e-3 * jnp.where(size > 0, size, 1) / jnp.where(slope > 0, slope, 1)
    downhill = budget.project(at.weights - probe * at.gradient) - at.weights
    updates, state = optax.with_extra_args_support(optimizer).update(
        -downhill / probe, state, at.weights, value=at.value, grad=at.gradient, value_fn=lambda w: objective(w)[0]
    )
    direction = budget.project(at.weights + jnp.asarray(updates)) - at.weights
    if optimizer is DEFAULT_OPTIMIZER:  # it always leads down, and without `downhill` one projection is saved
        return direction, state
    return jnp.where(jnp.sum(at.gradient * direction) < 0, direction, downhill), state


def _select(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
