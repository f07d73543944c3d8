"""Projected gradient as a pure function, stopped by the duality gap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Int

from jaxdelay.errors import InputError, check_count
from jaxdelay.measure.arrays import Scalar, as_floats, is_traced
from jaxdelay.solvers.continuous.budget import Budget, Weights
from jaxdelay.solvers.continuous.descent import Descent, Parts, Point, advance, begin, point_at
from jaxdelay.solvers.continuous.step_rule import SPECTRAL_STEPS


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

    weights: Weights
    value: Scalar
    gap: Scalar
    lower_bound: Scalar
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def projected_gradient(
    objective: Callable[[Weights], Scalar],
    start: ArrayLike,
    budget: Budget | ArrayLike,
    *,
    convex: bool = False,
    optimizer: optax.GradientTransformation = SPECTRAL_STEPS,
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
    start = jax.lax.stop_gradient(jnp.asarray(as_floats(start, "start")))
    if not isinstance(budget, Budget):
        budget = Budget(budget)
    budget = Budget(*(as_floats(part, "budget", start.dtype) for part in budget))
    possible = _is_possible(budget, start)
    if not (is_traced(possible) or possible):
        raise InputError(
            "the budget is impossible: it needs lower ≤ upper, positive costs, and a finite total that pays for lower"
        )
    if not is_traced(max_iterations):
        check_count("max_iterations", max_iterations, 1)
    tolerance = as_floats(tolerance, "tolerance", start.dtype)
    max_iterations = jnp.asarray(max_iterations, "int32")

    # Hoisting what the objective closes over keeps derivatives out of the loop.
    hoisted, parameters = jax.closure_convert(objective, start)
    fixed_parameters, fixed_budget = jax.lax.stop_gradient((parameters, budget))

    def goes_on(state: Descent) -> Array:
        ended = state.has_converged(tolerance, convex) | state.has_stalled()
        return possible & ~ended & (state.iterations < max_iterations)

    def value_at(weights: Weights) -> Scalar:
        return hoisted(weights, *fixed_parameters).astype(start.dtype)

    def iterate(state: Descent) -> Descent:
        weights = state.trial(fixed_budget)
        value, gradient = jax.value_and_grad(value_at)(weights)
        trial = point_at(weights, value, Parts.plain(value), gradient, fixed_budget)
        return advance(state, trial, fixed_budget, optimizer, value_at)

    state = jax.lax.while_loop(goes_on, iterate, begin(start, fixed_budget, optimizer))
    best = state.best
    gap = state.gap(convex)
    value = _optimal_value(best, budget, lambda parameters: hoisted(best.weights, *parameters), parameters)
    bound = jnp.minimum(state.bound, best.parts.value) if convex else jnp.full_like(gap, -jnp.inf)
    return Solution(best.weights, value, gap, bound, state.has_converged(tolerance, convex), state.iterations)


def _is_possible(budget: Budget, start: Weights) -> Bool[Array, ""]:
    pays_for_lower = budget.spent(0 * start + budget.lower) <= budget.total
    is_ordered = jnp.all(jnp.less_equal(budget.lower, budget.upper))
    return pays_for_lower & is_ordered & jnp.all(jnp.greater(budget.costs, 0)) & jnp.less(budget.total, jnp.inf)


def _optimal_value(
    best: Point, budget: Budget, objective: Callable[[list[Array]], Scalar], parameters: list[Array]
) -> Scalar:
    """The value, with the derivatives of the Lagrangian at fixed weights and multipliers."""
    reduced = best.gradient + best.price * jax.lax.stop_gradient(budget.costs)
    at_upper = best.weights >= budget.upper
    bounds = jnp.where(at_upper, jnp.minimum(reduced, 0), 0) * jnp.where(at_upper, budget.upper, 0)
    bounds += jnp.where(best.weights <= budget.lower, jnp.maximum(reduced, 0), 0) * budget.lower
    lagrangian = bounds.sum() + best.price * (budget.spent(best.weights) - budget.total)
    if parameters:
        lagrangian += objective(parameters).astype(lagrangian.dtype)
    lagrangian = jnp.where(best.parts.value < jnp.inf, lagrangian, 0)
    return best.parts.value + (lagrangian - jax.lax.stop_gradient(lagrangian))
