"""Projected gradient as a pure function, stopped by the duality gap."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Int

from jaxdelay.compute.arrays import Flag, Scalar, as_floats, eps_of, is_traced
from jaxdelay.errors import InputError, ProofWarning, check_count
from jaxdelay.weights.solver.budget import Budget, Weights
from jaxdelay.weights.solver.descent import SPECTRAL_STEPS, Descent, MeritParts, advance, begin, point_at
from jaxdelay.weights.solver.implicit import Optimum, with_derivatives
from jaxdelay.weights.status import DROPPED, is_credible


class Solution(NamedTuple):
    """What `projected_gradient` or `optimal_weights` found.

    `weights` and `value` carry the derivatives of the optimum, forward and reverse, in the budget, the bounds, the
    costs and all that the objective closes over. Those of `weights`, and the second ones of `value`, are NaN where the
    solver did not converge or the optimum is not unique.

    Attributes:
        weights: the best point.
        value: the objective there; +inf if no finite start was found or the budget is impossible.
        gap: where there is a `lower_bound`, how far `value` lies above it. Otherwise it only measures how far the
            point is from stationary.
        lower_bound: proven for a convex objective whose weights are bounded, and otherwise -inf. One that `value`
            refutes is dropped, and the solver then has not converged.
        converged: whether the gap met the tolerance.
        iterations: the steps of Newton's method, or else how many times the objective was evaluated.
    """

    weights: Any
    value: Scalar
    gap: Scalar
    lower_bound: Scalar
    converged: Flag
    iterations: Int[Array, ""]

    @classmethod
    def of(cls, found: Optimum, gap: Scalar, is_proof: ArrayLike, iterations: Array) -> "Solution":
        """Without derivatives. `gap` is the solver's own, whatever its sign."""
        value = found.value
        bound = jnp.where(is_proof & (value < jnp.inf), value - gap, -jnp.inf)
        holds = is_credible(bound, value, eps_of(value) ** 0.5)
        # A bound that holds and yet is above the value is the same number, computed in another way.
        gap = jnp.where(holds, jnp.maximum(gap, 0), jnp.inf)
        bound = jnp.where(holds & (bound > -jnp.inf), value - gap, -jnp.inf)
        return cls(found.weights, value, gap, bound, found.converged & holds, iterations)

    def told(self, cause: str) -> "Solution":
        """With a warning if its bound was dropped, where that can be seen."""
        if not is_traced(self.gap) and self.gap == jnp.inf and jnp.isfinite(jax.lax.stop_gradient(self.value)):
            warnings.warn(f"{DROPPED}. {cause}", ProofWarning, stacklevel=3)
        return self


def projected_gradient(
    objective: Callable[[Any], Scalar],
    start: Any,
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
        start: an array, or any pytree of arrays. If the objective is infinite there, it is drawn toward the lower
            bounds, which mends instability.
        budget: a `Budget`, or a number for w ≥ 0 with Σw at most that, where inf is no limit. Bounds and costs are
            shaped like `start`.
        convex: declare it only if true. `rho_ss` and `rho_tilde` are convex in the weights, as are their sums.
        optimizer: any optax transformation. Its updates are the gradient projected on the feasible set, whose zeros
            are the constrained optima; the plain gradient is the extra argument `grad`.
        tolerance: stop when the gap is at most this share of the value.
    """
    template = start if _is_pytree(start) else as_floats(start, "start")
    template = jax.tree.map(lambda leaf: jnp.asarray(as_floats(leaf, "start")), template)
    start, shaped = ravel_pytree(jax.lax.stop_gradient(template))
    budget, possible = as_budget(budget, template)
    if not is_traced(max_iterations):
        check_count("max_iterations", max_iterations, 1)
    tolerance = as_floats(tolerance, "tolerance", start.dtype)
    max_iterations = jnp.asarray(max_iterations, "int32")

    # What the objective closes over becomes its parameters, which keeps derivatives out of the loop.
    traced = jax.make_jaxpr(lambda weights: jnp.asarray(objective(shaped(weights)), start.dtype))(start)
    program = traced.jaxpr
    parameters = [jnp.asarray(constant) for constant in traced.consts]
    fixed_parameters, fixed_budget = jax.lax.stop_gradient((parameters, budget))

    # Where a weight may grow without limit, a tangent falls without limit too, and only nearby points can be judged.
    is_bounded = fixed_budget.is_bounded()
    is_proof = convex & is_bounded

    def merit(weights: Weights, parameters: list[Array]) -> Scalar:
        return jax.core.eval_jaxpr(program, parameters, weights)[0]

    def goes_on(state: Descent) -> Array:
        ended = state.has_converged(tolerance, is_proof) | state.has_stalled()
        return possible & ~ended & (state.iterations < max_iterations)

    def value_at(weights: Weights) -> Scalar:
        return merit(weights, fixed_parameters)

    def iterate(state: Descent) -> Descent:
        weights = state.trial(fixed_budget)
        value, gradient = jax.value_and_grad(value_at)(weights)
        trial = point_at(weights, value, MeritParts.plain(value), gradient, fixed_budget, ~is_bounded)
        return advance(state, trial, fixed_budget, optimizer, value_at)

    state = jax.lax.while_loop(goes_on, iterate, begin(start, fixed_budget, optimizer))
    best = state.best
    converged = state.has_converged(tolerance, is_proof)
    found = Optimum(best.weights, best.parts.value, converged, best.weights, best.gradient, best.price)
    solution = Solution.of(found, state.gap(is_proof), is_proof, state.iterations)
    weights, value = with_derivatives(merit, found._replace(converged=solution.converged), budget, parameters)
    return solution._replace(weights=shaped(weights), value=value).told("The objective is not convex as declared")


def as_budget(budget: Budget | ArrayLike, template: Any) -> tuple[Budget, Flag]:
    """With flat bounds and costs, one to each number in `template`; and whether any weights meet it."""
    dtype = ravel_pytree(template)[0].dtype

    def spread(given: Any, subtree: Any) -> Any:
        numbers = as_floats(given, "budget", dtype)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(numbers, leaf.shape), subtree)

    def flat(part: Any) -> Weights:
        is_split = _is_pytree(template) and (_is_pytree(part) or isinstance(part, list | tuple))
        try:
            return ravel_pytree(jax.tree.map(spread, part, template) if is_split else spread(part, template))[0]
        except ValueError as error:
            raise InputError(
                f"the budget's bounds and costs must be numbers or shaped like the weights: {error}"
            ) from None

    total, *parts = budget if isinstance(budget, Budget) else Budget(budget)
    total = jnp.asarray(as_floats(total, "budget", dtype))
    lower, upper, costs = map(flat, parts)
    budget = Budget(total, lower, upper, costs)
    least = budget.spent(lower)
    possible = jnp.isfinite(least) & (least <= total) & jnp.all(lower <= upper) & jnp.all(costs > 0)
    if not (is_traced(possible) or possible):
        raise InputError(
            "the budget is impossible: it needs lower ≤ upper, positive costs, and a total that pays for lower"
        )
    return budget, possible


def _is_pytree(given: Any) -> bool:
    """Whether it holds several arrays. A plain list or tuple whose entries have one shape counts as one array."""
    if type(given) in (list, tuple):
        return any(map(_is_pytree, given)) or len({jnp.shape(jnp.asarray(entry)) for entry in given}) > 1
    return not jax.tree_util.all_leaves([given])
