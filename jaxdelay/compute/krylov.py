"""Conjugate gradients, for every solve that knows its matrix only by products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdelay.compute.arrays import Columns, Flag, Scalar


class Iterate(NamedTuple):
    """Each column is a system of its own, and `is_active` until it is solved.

    Attributes:
        size: the squared residual, in the preconditioner's norm.
        flattest, steepest: the least and the greatest curvature along any direction so far.
    """

    solution: Columns
    residual: Columns
    direction: Columns
    size: Float[Array, " columns"]
    is_active: Bool[Array, " columns"]
    flattest: Scalar
    steepest: Scalar
    steps: Int[Array, ""]


def conjugate_gradients(
    product: Callable[[Columns], Columns],
    right: Columns,
    precision: Scalar | float,
    goes_on: Callable[[Iterate], Flag],
    precondition: Callable[[Columns], Columns] = lambda columns: columns,
) -> Iterate:
    """Until each squared residual has fallen by the factor `precision`, or for as long as it `goes_on`.

    The curvatures cost nothing unless they are read.
    """
    first_direction = precondition(right)
    first_size = jnp.sum(right * first_direction, axis=0)
    first_norm = jnp.sum(right**2, axis=0)

    def step(state: Iterate) -> Iterate:
        # A finished column rests: past its rounding, it would drift along the null space.
        image = product(state.direction)
        energy = jnp.sum(state.direction * image, axis=0)
        length = jnp.where(state.is_active, state.size / energy, 0)[None]
        solution = state.solution + length * state.direction
        residual = state.residual - length * image
        preferred = precondition(residual)
        size = jnp.sum(residual * preferred, axis=0)
        direction = preferred + jnp.where(state.is_active, size / state.size, 0)[None] * state.direction
        # Either norm alone would overlook some rows, where the scales span decades.
        is_done = (size <= precision * first_size) & (jnp.sum(residual**2, axis=0) <= precision * first_norm)
        curvature = energy / jnp.sum(state.direction**2, axis=0)
        flattest = jnp.minimum(state.flattest, curvature.min(where=state.is_active, initial=jnp.inf))
        steepest = jnp.maximum(state.steepest, curvature.max(where=state.is_active, initial=0))
        return Iterate(solution, residual, direction, size, ~is_done, flattest, steepest, state.steps + 1)

    zero = jnp.zeros((), right.dtype)
    first = Iterate(0 * right, right, first_direction, first_size, first_size != 0, zero + jnp.inf, zero, jnp.int32(0))
    return jax.lax.while_loop(lambda state: state.is_active.any() & goes_on(state), step, first)
