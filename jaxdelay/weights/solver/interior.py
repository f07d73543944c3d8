"""The inequalities as an interior-point method sees them, and Newton's linear system for one step.

Each inequality has a slack s > 0 and a multiplier z > 0, and a step aims at a chosen product s z. They are, in order:

- the lower bounds, the upper bounds and the budget;
- the guard, whose slack is one over it;
- the cases, ρ_c ≤ t, where t is what is minimised. Their multipliers are shares, which sum to 1.

A `Cone` adds a matrix slack S with a matrix multiplier Z. Its step is that of Helmberg, Kojima and Monteiro.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Scalar, Square, eps_of, matmul
from jaxdelay.compute.backend import xp
from jaxdelay.compute.linalg import inverse_cholesky, largest_eigenvalue, symmetric_eigen
from jaxdelay.weights.objective import Cone, Expansion, Variables
from jaxdelay.weights.solver.budget import Budget

PerInequality = Float[Array, " inequalities"]
Factor = Float[Array, "size size"]
"""A matrix W with WᵀW = M⁻¹."""

_TO_A_BOUND = 0.995
_TO_THE_CEILING = 0.95
_TO_A_CUT = 0.7


class Blocks(NamedTuple):
    """One number to each inequality, by kind."""

    lower: Variables
    upper: Variables
    budget: Float[Array, "1"]
    guard: Float[Array, "1"]
    cases: Float[Array, " cases"]

    @classmethod
    def of(cls, joined: PerInequality, size: int) -> "Blocks":
        """For so many variables."""
        ends = (0, size, 2 * size, 2 * size + 1, 2 * size + 2, len(joined))
        return cls._make(joined[start:end] for start, end in itertools.pairwise(ends))

    def joined(self) -> PerInequality:
        """As one vector."""
        return xp.concatenate(list(self))


class Point(NamedTuple):
    """The variables, the slacks and the multipliers, with Z if there is a cone. It may stand for a step too."""

    x: Variables
    slacks: PerInequality
    multipliers: PerInequality
    matrix: Square | None

    def moved(self, step: "Point", length: Scalar) -> "Point":
        """So far along a step."""
        return jax.tree.map(lambda here, change: here + length * change, self, step)

    @property
    def prices(self) -> Blocks:
        """The multipliers by kind."""
        return Blocks.of(self.multipliers, len(self.x))

    @property
    def shares(self) -> Float[Array, " cases"]:
        """Those of the cases, whatever rounding has done to their sum."""
        return self.prices.cases / self.prices.cases.sum()


def emphasis(budget: Budget, found: Expansion) -> PerInequality:
    """The product s z that each inequality aims at, as a multiple of the barrier. It is zero for one that is absent."""
    is_free = movable(budget)
    dtype = found.hessian.dtype
    # The guard stands for many roots at once. With no more say than one bound, it would be needlessly stiff.
    of_the_guard = 0 if found.guard is None else 1 + is_free.sum().astype(dtype) / 2
    has_upper = is_free & xp.isfinite(budget.upper)
    blocks = (is_free, has_upper, xp.isfinite(budget.total), of_the_guard, found.values > -np.inf)
    return Blocks._make(xp.atleast_1d(xp.asarray(block)).astype(dtype) for block in blocks).joined()


def movable(budget: Budget) -> Array:
    """Which variables have any room: not padding, fixed links, or those whose lower bounds spend all."""
    return xp.less(budget.lower, budget.upper) & (budget.spent(xp.asarray(budget.lower)) < budget.total)


class Ceiled(NamedTuple):
    """A cone at one point: S, and the factors of S⁻¹ and Z⁻¹."""

    cone: Cone
    slack: Square
    multiplier: Square
    of_slack: Square
    of_multiplier: Square

    @classmethod
    def at(cls, cone: Cone, point: Point) -> "Ceiled":
        """The factors are NaN where rounding has left the cone."""
        assert point.matrix is not None
        slack = cone.slack(point.x)
        return cls(cone, slack, point.matrix, inverse_cholesky(slack), inverse_cholesky(point.matrix))

    @property
    def inverse(self) -> Square:
        """S⁻¹."""
        return matmul(self.of_slack.T, self.of_slack)

    def stiffness(self) -> Float[Array, "size size"]:
        """What it adds to Newton's matrix: (VᵀZ V) ∘ (VᵀS⁻¹V)."""
        columns = self.cone.columns
        whitened = matmul(self.of_slack, columns)
        return matmul(columns.T, matmul(self.multiplier, columns)) * matmul(whitened.T, whitened)

    def strain(self, step: Point) -> Scalar:
        """One over the longest step that keeps S and Z positive definite."""
        losses = ((self.of_slack, self.cone.load(step.x)), (self.of_multiplier, -xp.asarray(step.matrix)))
        return largest_eigenvalue(xp.stack([matmul(factor, matmul(loss, factor.T)) for factor, loss in losses]))


class LinearSystem(NamedTuple):
    """Newton's equations at one point, with the slacks, the multipliers and t eliminated.

    Attributes:
        stiffness: z/s.
        rows: the gradients of the slacks that follow the bounds.
        gradient: that of the cases, mixed by their stiffness.
        excess: how far each case with its slack lies above that mix of them. Only the cases' curvature leaves any.
        resistances: as in `Expansion`.
    """

    point: Point
    emphasis: PerInequality
    ceiled: Ceiled | None
    stiffness: PerInequality
    rows: Float[Array, "rows size"]
    gradient: Variables
    excess: Float[Array, " cases"]
    resistances: Variables
    factor: Factor

    @classmethod
    def at(cls, point: Point, found: Expansion, budget: Budget, cone: Cone | None, is_convex: bool) -> "LinearSystem":
        """`found` is the objective there."""
        size = len(point.x)
        weights = emphasis(budget, found)
        stiffness = xp.where(weights > 0, point.multipliers / point.slacks, 0)
        by_kind = Blocks.of(stiffness, size)
        slacks = Blocks.of(point.slacks, size)

        mix = by_kind.cases / by_kind.cases.sum()
        gradient = matmul(mix, found.gradients)
        levels = xp.where(mix > 0, found.values + slacks.cases, 0)
        hessian = found.hessian
        of_the_guard = xp.zeros_like(gradient)
        if found.guard is not None:
            of_the_guard = found.guard.slopes
            hessian = hessian - point.prices.guard[0] * found.guard.hessian
        rows = xp.concatenate([-xp.asarray(budget.costs)[None], of_the_guard[None], gradient[None] - found.gradients])

        matrix = hessian + xp.diag(by_kind.lower + by_kind.upper) + matmul(rows.T * stiffness[None, 2 * size :], rows)
        ceiled = None if cone is None else Ceiled.at(cone, point)
        if ceiled is not None:
            matrix += ceiled.stiffness()
        factor = _factor_of(matrix, movable(budget), is_convex)
        excess = levels - matmul(mix, levels)
        return cls(point, weights, ceiled, stiffness, rows, gradient, excess, found.resistances, factor)

    def step_to(self, barrier: Scalar, guess: Point | None = None) -> Point:
        """The step after which each product is this barrier. A `guess` of the step gives its second-order part."""
        point = self.point
        ceiled = self.ceiled
        size = len(point.x)
        products = barrier * self.emphasis - (0 if guess is None else guess.slacks * guess.multipliers)
        push = xp.where(self.emphasis > 0, products / point.slacks, 0)

        # The slacks of the cases move even if x does not, so that their shares keep their sum.
        rise = (Blocks.of(push, size).cases.sum() - 1) / Blocks.of(self.stiffness, size).cases.sum()
        drift = xp.concatenate([xp.zeros(2 * size + 2, push.dtype), rise - self.excess])
        pull = push - self.stiffness * drift
        right = pull[:size] - pull[size : 2 * size] + matmul(pull[2 * size :], self.rows) - self.gradient
        matrix_push = None
        if ceiled is not None:
            matrix_push = barrier * ceiled.inverse
            if guess is not None:
                matrix_push += matmul(guess.matrix, matmul(ceiled.cone.load(guess.x), ceiled.inverse))
            right -= ceiled.cone.slopes(matrix_push)

        move = matmul(matmul(self.factor, right), self.factor)
        slacks = xp.where(self.emphasis > 0, xp.concatenate([move, -move, matmul(self.rows, move)]) + drift, 0)
        multipliers = push - self.stiffness * slacks - point.multipliers
        if ceiled is None:
            return Point(move, slacks, multipliers, None)
        matrix = matrix_push + matmul(ceiled.multiplier, matmul(ceiled.cone.load(move), ceiled.inverse))
        return Point(move, slacks, multipliers, (matrix + matrix.T) / 2 - ceiled.multiplier)

    def longest(self, step: Point) -> Scalar:
        """The share of a step that stays inside, and cuts no link that the network hangs on."""
        point = self.point
        falls = xp.maximum(-step.slacks / point.slacks, -step.multipliers / point.multipliers)
        strain = xp.max(falls, where=self.emphasis > 0, initial=0) / _TO_A_BOUND
        strain = xp.maximum(strain, xp.max(-step.x * self.resistances) / _TO_A_CUT)
        if self.ceiled is not None:
            strain = xp.maximum(strain, self.ceiled.strain(step) / _TO_THE_CEILING)
        return 1 / xp.maximum(strain, 1)

    @property
    def degree(self) -> Scalar:
        """How many times the barrier counts in the duality gap."""
        return self.emphasis.sum() + (0 if self.ceiled is None else self.ceiled.cone.moving.sum())

    def barrier_at(self, point: Point) -> Scalar:
        """The mean product of slack and multiplier."""
        total = xp.sum(point.slacks * point.multipliers)
        if self.ceiled is not None:
            cone = self.ceiled.cone
            total += cone.inner(cone.slack(point.x), point.matrix)
        return total / self.degree


def _factor_of(matrix: Float[Array, "size size"], is_free: Array, is_convex: bool) -> Factor:
    """On the free variables. Where the matrix curves down, the step goes downhill as if it curved up."""
    size = len(matrix)
    eps = eps_of(matrix)
    scale = xp.where(is_free, abs(matrix.diagonal()) ** -0.5, 0)
    scaled = xp.where(is_free[:, None] & is_free[None, :], scale[:, None] * matrix * scale[None, :], 0)
    # The ridge outweighs the rounding in a matrix that is all but singular.
    scaled += xp.diag(xp.where(is_free, 2 * size**0.5 * eps, 1).astype(matrix.dtype))
    if is_convex:
        return inverse_cholesky(scaled) * scale[None, :]
    values, vectors = symmetric_eigen(scaled)
    return xp.maximum(abs(values), eps)[:, None] ** -0.5 * vectors.T * scale[None, :]
