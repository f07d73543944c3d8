"""The default step of projected gradient, as an optax gradient transformation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array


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
        assert isinstance(state, _Last)
        gradient = updates if grad is None else grad
        moved, turned = optax.tree.sub(params, state.params), optax.tree.sub(gradient, state.gradient)
        curvature = jnp.asarray(optax.tree.vdot(moved, turned))
        size, slope = optax.tree.norm(params), optax.tree.norm(gradient)
        natural = jnp.where(size > 0, size, 1) / jnp.where(slope > 0, slope, 1)
        secant = optax.tree.vdot(moved, moved) / jnp.where(curvature > 0, curvature, 1)
        step = jnp.where(state.step == 0, natural / 10, jnp.where(curvature > 0, secant, 2 * state.step))
        step = jnp.minimum(step, 1e4 * natural)  # a longer one would round the parameters away in the projection
        assert params is not None
        return jax.tree.map(lambda g: -step * g, gradient), _Last(params, gradient, step)

    return optax.GradientTransformationExtraArgs(start, update)


def with_first_step(state: optax.OptState, step: float) -> optax.OptState:
    """A new state of `barzilai_borwein`, for a caller who knows a good first step. With no secant yet, steps double."""
    assert isinstance(state, _Last)
    return state._replace(step=state.step + step / 2)
