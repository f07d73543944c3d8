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
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Columns, PerLink, PerNode, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.sparse.plan import Plan
from jaxdelay.evaluate.sparse.schedule import block_for

Blocks = Float[Array, "fronts rows columns"]
_WRITTEN_OUT = 4
"""Sums up to this length are written out, since a library call would cost more than their arithmetic."""
Selected = tuple[PerLink, PerNode]
_Step = TypeVar("_Step")


def product(left: Blocks, right: Blocks) -> Blocks:
    """The matrix products."""
    length = right.shape[1]
    if length <= _WRITTEN_OUT:
        return reduce(lax.add, (left[:, :, k : k + 1] * right[:, k : k + 1] for k in range(length)))
    return matmul(left, right)


def row_sums(blocks: Blocks) -> Float[Array, "fronts rows 1"]:
    """The sum of each row."""
    return blocks.sum(axis=2, keepdims=True)


def upper(blocks: Blocks) -> Float[Array, "fronts pairs"]:
    """The entries above the diagonal."""
    size = blocks.shape[1]
    return _columns_at(blocks.reshape(len(blocks), -1), np.flatnonzero(~np.tri(size, dtype=bool)))


def symmetric(entries: Float[Array, "fronts pairs"], size: int) -> Blocks:
    """With these entries above the diagonal and below it, and zeros on it."""
    index = np.zeros((size, size), np.int32)
    index[np.triu_indices(size, 1)] = np.arange(1, entries.shape[1] + 1)
    return _columns_at(jnp.pad(entries, ((0, 0), (1, 0))), index + index.T)


def _columns_at(array: Array, index: np.ndarray) -> Array:
    return array.at[:, index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def invert(links: Blocks, grounds: Float[Array, "fronts rows 1"]) -> Blocks:
    """The inverse of each matrix with these conductances, by Gauss-Jordan elimination in blocks.

    The diagonal of `links` is not read. A pivot that is not positive leaves a row and a column of zeros.
    """
    fronts, size, _ = links.shape
    if size == 1:
        return jnp.where(grounds > 0, 1 / jnp.where(grounds > 0, grounds, 1), 0)
    block = block_for(size)
    columns = np.arange(size + 1, dtype=np.int32)[None, None, :]
    identity = jnp.broadcast_to(np.eye(block, dtype=links.dtype), (fronts, block, block))

    def sweep(matrix: Blocks, start: Array) -> tuple[Blocks, None]:
        rows = lax.dynamic_slice_in_dim(matrix, start, block, 1, allow_negative_indices=False)
        inner = lax.dynamic_slice_in_dim(rows, start, block, 2, allow_negative_indices=False)
        is_later = columns >= start + block
        # To the block, the nodes that come later are as good as the ground.
        inverse = invert(inner, row_sums(jnp.where(is_later, rows, 0)))
        rows = lax.dynamic_update_slice_in_dim(rows, identity, start, 2, allow_negative_indices=False)
        is_other = is_later | (columns < start)
        untouched = jnp.where(is_other & is_other.mT[:, :size], matrix, 0)
        return untouched + product(rows[:, :, :size].mT, product(inverse, rows)), None

    starts = jnp.arange(0, size, block, dtype="int32")
    swept, _ = lax.scan(sweep, jnp.concatenate([links, grounds], axis=2), starts)
    return swept[:, :, :size]


class Panel(NamedTuple):
    """The inverse of the pivots' block, and the share of their current that each neighbour takes."""

    inverse: Float[Array, "*steps fronts pivots pivots"]
    shares: Float[Array, "*steps fronts pivots width"]


class Factor(NamedTuple):
    """The panels of each stage. A pivot that is not positive is skipped, and leaves a row of zeros.

    `rank` counts the others. A is positive definite if it is the count of the nodes.
    """

    plan: Plan
    panels: tuple[Panel, ...]
    rank: Int[Array, ""]

    @quick_jit
    def solve(self, right: Columns) -> Columns:
        """Z · right."""

        def down(own: Blocks, step: tuple[Array, Panel]) -> tuple[Array, Array, Blocks]:
            neighbours, panel = step
            return neighbours, product(own.mT, panel.shares).mT, product(panel.inverse, own)

        def up(voltages: Columns, step: tuple[Array, Blocks, Blocks]) -> Blocks:
            neighbours, shares, own = step
            return own + product(shares, _gathered(voltages, neighbours))

        plan = self.plan
        columns = right.shape[1]
        values = _added(jnp.zeros((plan.first_places[-1], columns), right.dtype), plan.places, right)
        passed = []
        for start, stage, panels in zip(plan.first_places, plan.stages, self.panels, strict=False):
            values, own = _downwards(down, values, start, (*stage.places[1:], columns), (stage.neighbours, panels))
            passed.append((start, stage.places, (stage.neighbours, panels.shares, own)))
        for start, shape, steps in reversed(passed):
            values = _upwards(up, values, start, shape, steps)
        return _gathered(values, plan.places)

    @quick_jit
    def resistances(self) -> Selected:
        """bᵀZ b for each link, and the diagonal of Z: Takahashi's selected inversion.

        A pivot's resistances follow from those among its neighbours. Differences of the entries of Z would lose
        eleven digits of the sensitivities on a ring of a million nodes.
        """

        def up(slots: Array, step: tuple[Array, Panel]) -> Blocks:
            targets, (inverse, shares) = step
            mean = product(shares, symmetric(_gathered(slots, targets), shares.shape[2]))
            local = inverse - product(mean, shares.mT) / 2
            own = jnp.diagonal(local, axis1=1, axis2=2)[:, :, None]
            return jnp.concatenate([own + own.mT - 2 * local, own + mean], axis=2)

        plan = self.plan
        slots = jnp.zeros(plan.first_slots[-1], self.panels[0].inverse.dtype)
        for start, stage, panels in reversed(list(zip(plan.first_slots, plan.stages, self.panels, strict=False))):
            slots = _upwards(up, slots, start, stage.panels, (stage.targets, panels))
        return _gathered(slots, plan.links), _gathered(slots, plan.grounds)

    @quick_jit
    def resistances_with_slopes(self, grounds: PerNode) -> tuple[Selected, Selected]:
        """`resistances`, and their derivatives as the conductances to the ground move along `grounds`.

        The elimination's derivative is written out. It then reads the finished panels, and inverts nothing again.
        """

        def down(rows: Blocks, step: tuple[Array, Panel]) -> tuple[Array, Array, Panel]:
            targets, (inverse, shares) = step
            inner, outer = _halves(rows)
            is_diagonal = np.eye(rows.shape[1], dtype=bool)[None]
            block = jnp.where(is_diagonal, row_sums(inner) + row_sums(outer), -inner)
            drawn = product(block, shares)
            half = product(shares.mT, outer - drawn / 2)
            slopes = Panel(-product(inverse, product(block, inverse)), product(inverse, outer - drawn))
            return targets, upper(half + half.mT), slopes

        plan = self.plan
        slots = _added(jnp.zeros(plan.first_slots[-1], grounds.dtype), plan.grounds, grounds)
        slopes = []
        for start, stage, panels in zip(plan.first_slots, plan.stages, self.panels, strict=False):
            slots, found = _downwards(down, slots, start, stage.panels[1:], (stage.targets, panels))
            slopes.append(found)
        return jax.jvp(lambda panels: self._replace(panels=panels).resistances(), (self.panels,), (tuple(slopes),))


@quick_jit
def factorise(plan: Plan, links: PerLink, grounds: PerNode) -> Factor:
    """Eliminate the matrix with these conductances. Those of links from a node to itself are not read."""

    def down(rows: Blocks, targets: Array) -> tuple[Array, Array, Panel]:
        inner, outer = _halves(rows)
        inverse = invert(inner, row_sums(outer))
        shares = product(inverse, outer)
        return targets, upper(product(outer.mT, shares)), Panel(inverse, shares)

    slots = jnp.zeros(plan.first_slots[-1], links.dtype)
    slots = _added(slots, jnp.concatenate([plan.links, plan.grounds]), jnp.concatenate([links, grounds]))
    done = []
    for start, stage in zip(plan.first_slots, plan.stages, strict=False):
        slots, panels = _downwards(down, slots, start, stage.panels[1:], stage.targets)
        done.append(panels)
    diagonal = jnp.concatenate([jnp.diagonal(panels.inverse, axis1=2, axis2=3).ravel() for panels in done])
    return Factor(plan, tuple(done), jnp.sum(diagonal > 0, dtype="int32"))


def _halves(rows: Blocks) -> tuple[Blocks, Blocks]:
    """The conductances among the pivots, of which the slots hold only one triangle, and those to the neighbours."""
    pivots = rows.shape[1]
    triangle = rows[:, :, :pivots]
    return triangle + triangle.mT, rows[:, :, pivots:]


def _added(array: Array, index: Array, amounts: Array) -> Array:
    """Padding is dropped."""
    return array.at[index].add(amounts, mode="drop", wrap_negative_indices=False)


def _gathered(array: Array, index: Array) -> Array:
    """Padding reads zero, as the ground's voltage is."""
    return array.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _downwards(
    rule: Callable[[Array, _Step], tuple[Array, Array, object]], array: Array, start: int, block: tuple, steps: _Step
) -> tuple:
    """Take the blocks of `array` in turn. From each, `rule` tells where to add, what, and what to keep."""
    rows = math.prod(block) // math.prod(array.shape[1:])

    def step(state: tuple[Array, Array, Array], given: _Step) -> tuple[tuple[Array, Array, Array], object]:
        array, here, own = state
        targets, amounts, kept = rule(own.reshape(block), given)
        array = _added(array, targets, amounts)
        # The next block is read now: XLA copies an array whole if a step reads it and then writes it.
        following = lax.dynamic_slice_in_dim(array, here + rows, rows, allow_negative_indices=False)
        return (array, here + rows, following), kept

    (array, _, _), kept = lax.scan(step, (array, jnp.int32(start), array[start : start + rows]), steps)
    return array, kept


def _upwards(rule: Callable[[Array, _Step], Array], array: Array, start: int, shape: tuple, steps: _Step) -> Array:
    """Fill the blocks of `array` from last to first, each by `rule` from those that follow it."""
    rows = math.prod(shape[1:])

    def step(array: Array, given: tuple[Array, _Step]) -> tuple[Array, None]:
        here, inputs = given
        own = rule(array, inputs).reshape(rows, *array.shape[1:])
        return lax.dynamic_update_slice_in_dim(array, own, here, 0, allow_negative_indices=False), None

    starts = start + rows * jnp.arange(shape[0], dtype="int32")
    array, _ = lax.scan(step, array, (starts, steps), reverse=True)
    return array
