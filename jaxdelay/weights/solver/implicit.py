"""Derivatives of a minimum, by the implicit function theorem. The iterations that found it are never unrolled.

The weights that sit on a bound stay there, and a budget that binds stays spent. On that face of the feasible set the
gradient is zero, and differentiating this condition gives one linear system in the Hessian. Conjugate gradients solve
it by Hessian-vector products, so no matrix is formed. After Newton's method, its last linear system is all but that
one, and they only refine its solution. Nothing here runs unless a derivative is asked for.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdelay.compute.arrays import Flag, Scalar, eps_of, matmul
from jaxdelay.compute.differentiation import LinearMap, along, custom_jvp
from jaxdelay.compute.krylov import Iterate, conjugate_gradients
from jaxdelay.weights.solver.budget import Budget

Vector = Float[Array, " size"]
Merit = Callable[[Vector, Any], Scalar]
"""A function of the weights and of a pytree of parameters. It must close over nothing that is traced."""


class Optimum(NamedTuple):
    """What a solver found, with no derivatives.

    Attributes:
        origin: the point where they are taken: `weights`, or the last one before a landing.
        gradient, price: the merit's gradient there, and the budget's multiplier.
        factor: W, if WᵀW is nearly the inverse of the Hessian on the face.
    """

    weights: Vector
    value: Scalar
    converged: Flag
    origin: Vector
    gradient: Vector
    price: Scalar
    factor: Float[Array, "size size"] | None = None


class _Inputs(NamedTuple):
    budget: Budget
    parameters: Any


def with_derivatives(merit: Merit, found: Optimum, budget: Budget, parameters: Any) -> tuple[Vector, Scalar]:
    """The best weights and their value, as functions of the budget and of the merit's parameters.

    The weights' derivatives are NaN where the solver did not converge or the optimum is not unique. The value's first
    derivatives need neither.
    """
    inputs = _Inputs(budget, parameters)
    return _weights(merit, found, inputs), _value(merit, found, inputs)


class _Face(NamedTuple):
    """The face of the feasible set on which the optimum lies, with coordinates that are zero there.

    Attributes:
        unit: the weight that one unit of each coordinate adds. It evens out the Hessian's diagonal.
        normal: the unit vector of coordinates that would change a binding budget; else zero.
        size: the scale of the merit.
    """

    origin: Vector
    at_lower: Bool[Array, " size"]
    at_upper: Bool[Array, " size"]
    unit: Vector
    normal: Vector
    size: Scalar

    @classmethod
    def of(cls, found: Optimum, budget: Budget) -> "_Face":
        """A constraint binds where its slack is smaller than its multiplier, each on its own scale."""
        budget = jax.lax.stop_gradient(budget)
        weights = found.origin
        typical = _or_one(abs(weights).mean())
        size = _or_one(jnp.maximum(abs(found.value), jnp.sum(abs(found.gradient * weights))))
        size = jnp.where(size < jnp.inf, size, 1)
        push = (found.gradient + found.price * budget.costs) * typical / size
        above_lower = (weights - budget.lower) / typical
        below_upper = jnp.subtract(budget.upper, weights) / typical
        # A weight between equal bounds follows the one that it presses on.
        at_upper = (below_upper <= jnp.maximum(-push, 0)) & ((above_lower > 0) | (push < 0))
        at_lower = (above_lower <= jnp.maximum(push, 0)) & ~at_upper
        unit = jnp.where(at_lower | at_upper, 0, abs(weights) + typical / 10)
        total = _or_one(abs(jnp.asarray(budget.total)))
        binds = (total < jnp.inf) & (budget.slack(weights) / total < found.price * total / size)
        normal = jnp.where(binds, unit * budget.costs, 0)
        return cls(weights, at_lower, at_upper, unit, normal / _or_one(jnp.linalg.norm(normal)), size)

    def tangential(self, coordinates: Vector) -> Vector:
        """The part that moves along the face."""
        return jnp.where(self.unit > 0, coordinates, 0) - self.normal * jnp.sum(self.normal * coordinates)

    def weights(self, coordinates: Vector, budget: Budget) -> Vector:
        """The point at these coordinates, on the same face of this budget."""
        fixed = jax.lax.stop_gradient(budget)
        moves = self.unit * self.tangential(coordinates)
        moves = jnp.where(self.at_lower, jnp.subtract(budget.lower, fixed.lower), moves)
        moves = jnp.where(self.at_upper, budget.upper - jnp.where(self.at_upper, fixed.upper, 0), moves)
        weights = self.origin + moves
        direction = self.unit * self.normal
        freed = budget.slack(weights) - fixed.slack(self.origin)
        return weights + direction * freed / _or_one(budget.spent(direction))

    def preconditioned(self, factor: Array | None, right: Vector) -> Vector:
        """About the solution of the system that `_coordinates_jvp` solves."""
        if factor is None:
            return right
        per_unit = jnp.where(self.unit > 0, 1 / _or_one(self.unit), 0)
        along_face = self.tangential(right)
        solution = per_unit * matmul(matmul(factor, per_unit * along_face), factor)
        return self.size * self.tangential(solution) + len(right) * (right - along_face)


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _on_face(merit: Merit, face: _Face, coordinates: Vector, inputs: _Inputs) -> Scalar:
    return merit(face.weights(coordinates, inputs.budget), inputs.parameters)


@partial(custom_jvp, nondiff_argnums=(0,))
def _coordinates(merit: Merit, found: Optimum, inputs: _Inputs) -> Vector:
    """Where on its face the optimum lies."""
    return jnp.zeros_like(found.weights)


@partial(_coordinates.defjvp, symbolic_zeros=True)
def _coordinates_jvp(merit: Merit, primals: tuple[Optimum, _Inputs], tangents: tuple) -> tuple[Vector, Vector]:
    found, inputs = primals
    face = _Face.of(found, inputs.budget)
    here = _coordinates(merit, found, inputs)

    def condition(coordinates: Vector, inputs: _Inputs) -> Vector:
        # Coordinates that leave the face move nothing. A spring holds them, so that the Hessian is definite.
        idle = coordinates - face.tangential(coordinates)
        return jax.grad(_on_face, 2)(merit, face, coordinates, inputs) / face.size + idle / len(coordinates)

    _, hessian = jax.linearize(lambda coordinates: condition(coordinates, inputs), here)

    def solve(product: LinearMap, right: Vector) -> Vector:
        # A singular system may still have solutions. It has none for a vector that follows no pattern.
        probe = jax.random.normal(jax.random.key(0), right.shape, right.dtype)
        preconditioned = partial(face.preconditioned, found.factor)
        solutions, solved = jax.lax.map(partial(_solved, product, preconditioned), jnp.stack([right, probe]))
        return jnp.where(found.converged & solved.all(), solutions[0], jnp.nan)

    pull = along(partial(condition, here), inputs, tangents[1])
    return here, -jax.lax.custom_linear_solve(hessian, pull, solve, symmetric=True)


@partial(custom_jvp, nondiff_argnums=(0,))
def _weights(merit: Merit, found: Optimum, inputs: _Inputs) -> Vector:
    return found.weights


@partial(_weights.defjvp, symbolic_zeros=True)
def _weights_jvp(merit: Merit, primals: tuple[Optimum, _Inputs], tangents: tuple) -> tuple[Vector, Vector]:
    found, inputs = primals
    face = _Face.of(found, inputs.budget)

    def best(inputs: _Inputs) -> Vector:
        return face.weights(_coordinates(merit, found, inputs), inputs.budget)

    return _weights(merit, found, inputs), along(best, inputs, tangents[1])


@partial(custom_jvp, nondiff_argnums=(0,))
def _value(merit: Merit, found: Optimum, inputs: _Inputs) -> Scalar:
    return found.value


@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(merit: Merit, primals: tuple[Optimum, _Inputs], tangents: tuple) -> tuple[Scalar, Scalar]:
    """The envelope theorem: to first order, the optimum's own move along the face changes nothing."""
    found, inputs = primals
    face = _Face.of(found, inputs.budget)
    here = _coordinates(merit, found, inputs)
    change = along(partial(_on_face, merit, face, here), inputs, tangents[1]).astype(found.value.dtype)
    return _value(merit, found, inputs), jnp.where(found.value < jnp.inf, change, 0)


def _solved(product: LinearMap, precondition: LinearMap, right: Vector) -> tuple[Vector, Flag]:
    """The solution, and whether it was found with no direction whose curvature is negative or lost in rounding."""
    eps = eps_of(right)

    def is_definite(state: Iterate) -> Flag:
        return state.flattest > eps**0.8 * state.steepest

    def goes_on(state: Iterate) -> Flag:
        return is_definite(state) & (state.steps < 200 + 20 * len(right))

    def on_columns(linear: LinearMap) -> LinearMap:
        return lambda columns: linear(columns[:, 0])[:, None]

    last = conjugate_gradients(on_columns(product), right[:, None], eps**1.2, goes_on, on_columns(precondition))
    return last.solution[:, 0], is_definite(last) & ~last.is_active[0]
