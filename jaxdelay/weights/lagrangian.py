"""For each step rule, a function whose stationary point is the optimum, and follows it to first order.

It holds the constraints other than the budget and the bounds. Each that binds has its multiplier, and a stiff spring
that keeps it binding. For a ceiling A ≤ I with the multiplier Z, those are Tr[Z A], and Tr[Z D ((1 + p)I - A₀)⁻¹ D]
with D = A - A₀. For a tiny p the second holds the eigenvalues that touch the ceiling there, however often they repeat.
It also brings in their curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdelay.compute.arrays import Columns, Scalar, eps_of, matmul
from jaxdelay.compute.linalg import inverse_cholesky
from jaxdelay.weights.objective import Objective, Variables
from jaxdelay.weights.solver.interior import Blocks, Point


class AtInteriorPoint(NamedTuple):
    """The objective, which has the derivatives, and Newton's last point, which has none."""

    objective: Objective
    point: Point


def at_interior_point(x: Variables, lagrangian: AtInteriorPoint) -> Scalar:
    """Its Hessian is that of the last linear system, but for the far poles and for p."""
    objective, point = lagrangian
    slacks = Blocks.of(point.slacks, len(x))
    shares = point.shares
    values = jnp.where(shares > 0, objective.values(x), 0)
    merit = jnp.sum(shares * values)
    if len(shares) > 1:  # the cases that bind stay level with each other
        stiffness = shares / slacks.cases
        rises = _moving_part(values)
        merit += jnp.sum(stiffness * (rises - jnp.sum(stiffness * rises) / stiffness.sum()) ** 2) / 2

    cone = objective.cone()
    if cone is None:
        return merit + _on_the_guard(objective, x, slacks.guard[0] * point.prices.guard[0])
    assert point.matrix is not None
    slack = cone.slack(x)
    fixed = jax.lax.stop_gradient(slack)
    # p lies halfway, in decades, between the slack of a mode that binds and that of one that does not.
    barrier = cone.inner(fixed, point.matrix) / cone.moving.sum() / jax.lax.stop_gradient(merit)
    softness = jnp.maximum(jnp.sqrt(barrier), eps_of(x) ** 0.4)
    whitened = matmul(inverse_cholesky(fixed + softness * jnp.eye(len(fixed), dtype=x.dtype)), _moving_part(slack))
    return merit - cone.inner(slack, point.matrix) + jnp.sum(matmul(whitened, point.matrix) * whitened)


class AtMultipliers(NamedTuple):
    """The same for projected gradient, whose multiplier on each ceiling is X Xᵀ for some columns X."""

    objective: Objective
    barrier: Scalar
    multipliers: tuple[Columns, ...]


def at_multipliers(x: Variables, lagrangian: AtMultipliers) -> Scalar:
    """It needs no dense matrix."""
    objective, barrier, multipliers = lagrangian
    merit = objective.value(x) + _on_the_guard(objective, x, barrier)
    pole = jnp.asarray(1 + eps_of(x) ** 0.4, x.dtype)
    for ceiling, columns in zip(objective.ceilings(), multipliers, strict=True):
        load, image = jax.value_and_grad(ceiling.load_on, 1)(x, columns)
        change = _moving_part(image) / 2
        fixed, optimum = jax.lax.stop_gradient((ceiling, x))
        merit += load + jnp.sum(change * fixed.solve_below(optimum, pole, change)[1])
    return merit


def _on_the_guard(objective: Objective, x: Variables, barrier: Scalar) -> Scalar | float:
    return barrier * objective.log_guard(x) if objective.traits.has_guard else 0.0


def _moving_part(array: jax.Array) -> jax.Array:
    """Zero, but for its derivatives."""
    return array - jax.lax.stop_gradient(array)
