"""What both step rules share: the problem, the best point and bound so far, and when the gap counts as closed."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Flag, Scalar
from jaxdelay.compute.backend import xp
from jaxdelay.weights.objective import Ceiling, Traits, Variables
from jaxdelay.weights.solver.budget import Budget

Trail = Float[Array | np.ndarray, "rows 2"]
"""The value and the bound after each iteration."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Fixed:
    """What is fixed when the solver compiles. `own_optimizer` replaces the default steps of projected gradient."""

    traits: Traits
    own_optimizer: optax.GradientTransformation | None = None


class Setup(NamedTuple):
    """All of a problem but its objective. The budget's bounds and costs have one entry to a variable."""

    fixed: Fixed
    budget: Budget
    ceilings: tuple[Ceiling, ...]
    tolerance: Scalar | np.float64

    @property
    def traits(self) -> Traits:
        """Those of the objective."""
        return self.fixed.traits


class Record(NamedTuple):
    """What a search has found.

    Attributes:
        best, value: the best feasible point so far and its value, which is +inf until one is found.
        bound: proven if the objective is convex. Otherwise it tells how far the last point is from stationary.
        prices: the multipliers behind `bound`: the budget's, and then the trace of each ceiling's.
    """

    best: Variables
    value: Scalar
    bound: Scalar
    prices: Float[Array, " constraints"]
    iterations: Int[Array, ""]

    @classmethod
    def blank(cls, setup: Setup, start: Variables) -> "Record":
        """Before the first evaluation."""
        infinity = xp.full((), np.inf, start.dtype)
        return cls(start, infinity, -infinity, xp.zeros(1 + len(setup.ceilings), start.dtype), xp.zeros((), "int32"))

    def after(self, setup: Setup, x: Variables, value: Scalar, bound: Scalar, prices: Array) -> "Record":
        """With one more evaluation. The value is +inf where x is not feasible, and the bound -inf if it gave none."""
        # Only convexity makes an earlier bound hold for good.
        is_proof = bound > (self.bound if setup.traits.is_convex else -np.inf)
        is_better = value < self.value
        return Record(
            best=xp.where(is_better, x, self.best),
            value=xp.where(is_better, value, self.value),
            bound=xp.where(is_proof, bound, self.bound),
            prices=xp.where(is_proof, prices, self.prices),
            iterations=self.iterations + 1,
        )

    def has_converged(self, tolerance: Scalar | np.float64) -> Flag:
        """Whether the gap is within the relative tolerance."""
        return (self.value < np.inf) & (self.value * (1 - tolerance) <= self.bound)

    def noted_in(self, trail: Array, first: Int[Array, ""]) -> Array:
        """The trail that starts after so many iterations, with this row too if it has room."""
        return trail.at[self.iterations - first - 1].set(xp.stack([self.value, self.bound]), mode="drop")
