"""Constraints beyond the budget, by the method of multipliers: headroom, prices and ports.

Each is convex in the weights, and the penalty's gradient is that of a Lagrangian, so every iterate proves a bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxdelay.measure.arrays import Scalar, matmul

Excess = list[Array]
"""How far each constraint is broken, as a share of its limit. A matrix must be negative semidefinite."""


class Penalty(NamedTuple):
    """The augmented Lagrangian's terms. It aims a share `inset` inside the limits, so that iterates end up feasible."""

    multipliers: Excess
    stiffness: Scalar
    inset: Scalar

    def updated(self, excess: Excess) -> Excess:
        """The next multipliers, which are also the penalty's gradient in the excess."""

        def positive_part(multiplier: Array, excess: Array) -> Array:
            if excess.ndim < 2:
                return jnp.maximum(multiplier + self.stiffness * (excess + self.inset), 0)
            values, vectors = jnp.linalg.eigh(multiplier + self.stiffness * excess, symmetrize_input=False)
            return matmul(vectors * jnp.maximum(values + self.stiffness * self.inset, 0)[None, :], vectors.T)

        return jax.tree.map(positive_part, self.multipliers, jax.lax.stop_gradient(excess))

    def terms(self, excess: Excess) -> tuple[Scalar, Scalar, Scalar]:
        """What it adds to the merit; what the Lagrangian adds to the objective; and the multipliers' drift."""
        new, old = self.updated(excess), self.multipliers
        lagrangian, moved = _dot(new, excess), [a - b for a, b in zip(new, old, strict=True)]
        merit = (_dot(new, new) - _dot(old, old)) / (2 * self.stiffness)
        drift = _dot(moved, moved) / self.stiffness + abs(_dot(new, moved)) / self.stiffness
        return merit + (lagrangian - jax.lax.stop_gradient(lagrangian)), lagrangian, drift


def holds(excess: Excess) -> Bool[Array, ""]:
    """Whether the constraints that are numbers hold. A matrix is told by its spectrum, which the caller has."""
    return jnp.array([(part <= 0).all() for part in excess if part.ndim < 2], bool).all()


def _dot(one: Excess, other: Excess) -> Scalar:
    return jnp.stack([jnp.sum(a * b) for a, b in zip(one, other, strict=True)]).sum()
