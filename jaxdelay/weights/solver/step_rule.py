"""The default steps of projected gradient, as optax gradient transformations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

from jaxdelay.compute.arrays import matmul
from jaxdelay.compute.linalg import inverse_and_log_det
from jaxdelay.weights.solver.budget import Budget, Weights

_MODEL_STEPS = 200


class _Last(NamedTuple):
    params: optax.Params
    gradient: optax.Updates
    step: Array


def barzilai_borwein() -> optax.GradientTransformationExtraArgs:
    """Steps of -(sᵀs / sᵀy) g, with s and y the last changes in the parameters and in the gradient.

    The first step is as long as a tenth of the parameters, so there is no learning rate and no unit of time. It
    needs a line search. It uses the extra argument `grad` where that is given, and otherwise the updates.
    """

    def start(params: optax.Params) -> _Last:
        return _Last(params, optax.tree.zeros_like(params), jnp.zeros_like(optax.tree.norm(params)))

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        *,
        grad: optax.Updates | None = None,
        **_: object,
    ) -> tuple[optax.Updates, _Last]:
        assert isinstance(state, _Last) and params is not None
        gradient = updates if grad is None else grad
        move = optax.tree.sub(params, state.params)
        curvature = jnp.asarray(optax.tree.vdot(move, optax.tree.sub(gradient, state.gradient)))
        # Before the first gradient, a move is only the rounding of a projection.
        curvature = jnp.where(optax.tree.norm(state.gradient) > 0, curvature, 0)
        secant = optax.tree.vdot(move, move) / jnp.where(curvature > 0, curvature, 1)
        natural = _natural_step(params, gradient)
        step = jnp.where(state.step == 0, natural / 10, jnp.where(curvature > 0, secant, 2 * state.step))
        step = jnp.minimum(step, 1e4 * natural)  # a longer one would round the parameters away in the projection
        return jax.tree.map(lambda g: -step * g, gradient), _Last(params, gradient, step)

    return optax.GradientTransformationExtraArgs(start, update)


def with_first_step(state: optax.OptState, step: float) -> optax.OptState:
    """A new state of `barzilai_borwein`, for a caller who knows a good first step. With no secant yet, steps double."""
    assert isinstance(state, _Last)
    return state._replace(step=state.step + step / 2)


def _natural_step(params: optax.Params, gradient: optax.Updates) -> Array:
    """The step that moves the parameters by their own length."""
    size = optax.tree.norm(params)
    slope = optax.tree.norm(gradient)
    return jnp.where(size > 0, size, 1) / jnp.where(slope > 0, slope, 1)


class _Hessian(NamedTuple):
    weights: Weights
    gradient: Weights
    matrix: Float[Array, "size size"]


def _quasi_newton() -> optax.GradientTransformationExtraArgs:
    """Steps to the least feasible point of a quadratic model, whose Hessian is learnt by damped BFGS updates.

    The variables must be scaled to a curvature of about 1. It takes the extra arguments `grad` and `budget`.
    """

    def start(params: optax.Params) -> _Hessian:
        weights = jnp.asarray(params)
        return _Hessian(weights, jnp.zeros_like(weights), jnp.eye(len(weights), dtype=weights.dtype))

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, _Hessian]:
        assert isinstance(state, _Hessian)
        weights = jnp.asarray(params)
        grad = extra["grad"]
        hessian = _learn(state.matrix, weights - state.weights, grad - state.gradient, jnp.linalg.norm(weights))
        return _least_of_model(hessian, grad, weights, extra["budget"]) - weights, _Hessian(weights, grad, hessian)

    return optax.GradientTransformationExtraArgs(start, update)


def _learn(hessian: Array, move: Weights, change: Weights, size: Array) -> Array:
    """The BFGS update for one move and its change in the gradient. Powell's damping keeps it positive definite."""
    predicted = matmul(hessian, move)
    expected = matmul(move, predicted)
    found = matmul(move, change)
    trust = jnp.where(found >= 0.2 * expected, 1, 0.8 * expected / (expected - found))
    change = trust * change + (1 - trust) * predicted
    updated = hessian - jnp.outer(predicted, predicted) / expected + jnp.outer(change, change) / matmul(move, change)
    # A round begins where the last one ended, with another merit. That is no move to learn from.
    has_moved = jnp.linalg.norm(move) > 1e-12 * size
    return jnp.where(has_moved & jnp.isfinite(updated).all(), updated, hessian)


def _least_of_model(hessian: Array, gradient: Weights, weights: Weights, budget: Budget) -> Weights:
    """Nearly the least feasible point of the quadratic model, by the alternating direction method of multipliers."""
    stiffness = jnp.exp(jnp.log(hessian.diagonal()).mean())
    inverse, _ = inverse_and_log_det(hessian + stiffness * jnp.eye(len(weights), dtype=weights.dtype))

    def alternate(_: Array, last: tuple[Weights, Weights]) -> tuple[Weights, Weights]:
        feasible, dual = last
        free = weights + matmul(inverse, stiffness * (feasible - weights - dual) - gradient)
        feasible = budget.project(free + dual)
        return feasible, dual + free - feasible

    return jax.lax.fori_loop(0, _MODEL_STEPS, alternate, (weights, -gradient / stiffness))[0]


SPECTRAL_STEPS = barzilai_borwein()
QUASI_NEWTON = _quasi_newton()
