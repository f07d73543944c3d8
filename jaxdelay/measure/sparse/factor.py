"""Eliminate A = Laplacian + diagonal, and read from the factor its solves and the entries of Z = A⁻¹ on the links.

A is held as conductances, on the links and to the ground, and never by its diagonal. A pivot is the sum of its node's
conductances, so where these are positive nothing is ever subtracted, however many decades they span, and a cut gives
an exact zero (Grassmann, Taksar and Heyman). Z is held likewise, as effective resistances.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact, Int

from jaxdelay.measure.arrays import PerLink, matmul
from jaxdelay.measure.sparse.plan import Plan

PerNode = Float[Array, " n"]
Columns = Float[Array, "n columns"]
_PLANNED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_UNSIGNED = {"allow_negative_indices": False}
_Step = TypeVar("_Step")
Shape = tuple[int, ...]
UNROLL, SMALL = 2, 32


class Factor(NamedTuple):
    """Each stage's panels: the inverse of the pivots' block, then the share of their current that each neighbour takes.

    A pivot that is not positive is skipped, and leaves a row of zeros.
    """

    plan: Plan
    panels: tuple[Inexact[Array, "steps fronts pivots columns"], ...]

    def rank(self) -> Int[Array, ""]:
        """The count of positive pivots. A is positive definite if it is that of the nodes."""
        own = jnp.concatenate([jnp.diagonal(panels, axis1=2, axis2=3).ravel() for panels in self.panels])
        return jnp.sum(own.real > 0, dtype="int32")

    def solve(self, right: Columns) -> Columns:
        """Z · right."""

        def down(own: Array, step: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            neighbours, panel = step
            return neighbours, _product(_halves(panel)[1].mT, own), own

        def up(x: Array, step: tuple[Array, Array, Array]) -> Array:
            neighbours, panel, own = step
            return _product(panel, jnp.concatenate([own, x.at[neighbours].get(**_PLANNED)], axis=1))

        plan, passed = self.plan, []
        starts = plan.starts(3)
        x = jnp.zeros((starts[-1] + 1, right.shape[1]), right.dtype).at[plan.places].add(right, **_PLANNED)
        for start, stage, panels in zip(starts, plan.stages, self.panels, strict=False):
            x, own = _downwards(down, x, start, (*stage.panels[1:3], right.shape[1]), (stage.neighbours, panels))
            passed.append((start, own.shape[1:3], (stage.neighbours, panels, own)))
        x = x.at[-1].set(0)
        for start, block, steps in reversed(passed):
            x = _upwards(up, x, start, block, steps)
        return x.at[plan.places].get(**_PLANNED)

    def resistances(self) -> tuple[PerLink, PerNode]:
        """bᵀZ b for each link, and the diagonal of Z: Takahashi's selected inversion.

        A pivot's resistances follow from those among its neighbours. Differences of the entries of Z would lose
        eleven digits of the sensitivities on a ring of a million nodes.
        """

        def up(slots: Array, step: tuple[Array, Array]) -> Array:
            targets, (inverse, shares) = step[0], _halves(step[1])
            mean = _product(shares, _symmetric(slots.at[targets].get(**_PLANNED), shares.shape[-1]))
            local = inverse - _product(mean, shares.mT) / 2
            own = jnp.diagonal(local, axis1=1, axis2=2)[:, :, None]
            return jnp.concatenate([own + own.mT - 2 * local, own + mean], axis=2)

        plan, starts = self.plan, self.plan.starts(4)
        slots = jnp.zeros(starts[-1] + 1, self.panels[0].dtype)
        for start, stage, panels in reversed(list(zip(starts, plan.stages, self.panels, strict=False))):
            slots = _upwards(up, slots, start, stage.panels[1:], (stage.targets, panels))
        return slots.at[plan.links].get(**_PLANNED), slots.at[plan.grounds].get(**_PLANNED)


def factorise(plan: Plan, links: PerLink, grounds: PerNode) -> Factor:
    """Eliminate the matrix with these conductances. A link from a node to itself must have none."""

    def down(panel: Array, targets: Array) -> tuple[Array, Array, Array]:
        inner, outer = _halves(panel)
        inverse = _invert(inner + inner.mT, outer.sum(axis=2))
        shares = _product(inverse, outer)
        return targets, _upper(_product(outer.mT, shares)), jnp.concatenate([inverse, shares], axis=2)

    starts, done = plan.starts(4), []
    slots = jnp.zeros(starts[-1] + 1, links.dtype)
    slots = slots.at[jnp.concatenate([plan.links, plan.grounds])].add(jnp.concatenate([links, grounds]), **_PLANNED)
    for start, stage in zip(starts, plan.stages, strict=False):
        slots, panels = _downwards(down, slots, start, stage.panels[1:], stage.targets)
        done.append(panels)
    return Factor(plan, tuple(done))


def _downwards(
    rule: Callable[[Array, _Step], tuple[Array, Array, Array]], array: Array, start: int, block: Shape, steps: _Step
) -> tuple[Array, Array]:
    """Take the blocks of `array` in turn. From each, `rule` tells where to add, what, and what to keep."""
    rows = math.prod(block) // math.prod(array.shape[1:])

    def step(state: tuple[Array, Array, Array], given: _Step) -> tuple[tuple[Array, Array, Array], Array]:
        array, here, own = state
        targets, amounts, kept = rule(own.reshape(block), given)
        array = array.at[targets].add(amounts, **_PLANNED)
        # The next block is read now: XLA copies an array whole if a step reads it and then writes it.
        return (array, here + rows, lax.dynamic_slice_in_dim(array, here + rows, rows, **_UNSIGNED)), kept

    (array, _, _), kept = lax.scan(step, (array, jnp.int32(start), array[start : start + rows]), steps)
    return array, kept


def _upwards(rule: Callable[[Array, _Step], Array], array: Array, start: int, block: Shape, steps: _Step) -> Array:
    """Fill the blocks of `array` from last to first, each by `rule` from those that follow it."""
    rows, count = math.prod(block), len(jax.tree.leaves(steps)[0])

    def step(array: Array, given: tuple[Array, _Step]) -> tuple[Array, None]:
        own = rule(array, given[1]).reshape(rows, *array.shape[1:])
        return lax.dynamic_update_slice_in_dim(array, own, given[0], 0, **_UNSIGNED), None

    return lax.scan(step, array, (start + rows * np.arange(count, dtype=np.int32), steps), reverse=True)[0]


def _invert(links: Inexact[Array, "fronts p p"], grounds: Inexact[Array, "fronts p"]) -> Inexact[Array, "fronts p p"]:
    """Dense inverses, by Gauss-Jordan elimination in blocks. The diagonal of `links` is not read."""
    size = links.shape[-1]
    if size == 1:
        positive = grounds.real > 0
        return jnp.where(positive, 1 / jnp.where(positive, grounds, 1), 0)[:, :, None]
    block = 64 if size >= 512 else 16 if size > 64 else 1
    index, identity = np.arange(size, dtype=np.int32)[None, None, :], np.eye(block, dtype=links.dtype)[None]

    def sweep(state: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        matrix, grounds = state
        rows, own = (lax.dynamic_slice_in_dim(each, start, block, 1, **_UNSIGNED) for each in state)
        later, inner = index >= start + block, lax.dynamic_slice_in_dim(rows, start, block, 2, **_UNSIGNED)
        inverse = _invert(inner, own + rows.sum(axis=2, where=later))
        rows = lax.dynamic_update_slice_in_dim(rows, identity.repeat(len(rows), axis=0), start, 2, **_UNSIGNED)
        shares, others = _product(inverse, rows), later | (index < start)
        matrix = jnp.where(others & others.mT, matrix, 0) + _product(rows.mT, shares)
        return (matrix, grounds + jnp.sum(shares * own[:, :, None], axis=1)), None

    return lax.scan(sweep, (links, grounds), np.arange(0, size, block, dtype=np.int32))[0][0]


def _product(left: Array, right: Array) -> Array:
    """Of batches of matrices. A library call for each tiny one would cost more than its arithmetic."""
    if left.shape[2] <= UNROLL:
        return reduce(jnp.add, (left[:, :, k, None] * right[:, None, k, :] for k in range(left.shape[2])))
    if left.shape[1] * right.shape[2] <= SMALL:
        return jnp.sum(left[:, :, :, None] * right[:, None, :, :], axis=2)
    return matmul(left, right)


def _halves(panel: Array) -> list[Array]:
    return jnp.split(panel, [panel.shape[1]], axis=2)


def _upper(matrices: Float[Array, "fronts width width"]) -> Float[Array, "fronts pairs"]:
    width = matrices.shape[-1]
    return matrices.reshape(len(matrices), -1).at[:, np.flatnonzero(~np.tri(width, dtype=bool))].get(**_PLANNED)


def _symmetric(upper: Float[Array, "fronts pairs"], width: int) -> Float[Array, "fronts width width"]:
    index = np.zeros((width, width), np.int32)
    index[np.triu_indices(width, 1)] = np.arange(1, upper.shape[1] + 1)
    return jnp.pad(upper, ((0, 0), (1, 0))).at[:, index + index.T].get(**_PLANNED)
