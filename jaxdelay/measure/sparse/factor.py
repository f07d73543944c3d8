"""Eliminate A = Laplacian + diagonal, and read from the factor its solves and the entries of Z = A⁻¹ on the links.

A is held as conductances, on the links and to the ground, and never by its diagonal. A pivot is the sum of its node's
conductances, so where these are positive nothing is ever subtracted, however many decades they span, and a cut gives
an exact zero (Grassmann, Taksar and Heyman). Z is held likewise, as effective resistances.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxdelay.measure.arrays import PerLink
from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.sparse.fronts import (
    PLANNED,
    UNSIGNED,
    Blocks,
    invert,
    product,
    row_sums,
    symmetric,
    turned,
    upper,
)
from jaxdelay.measure.sparse.plan import Plan

PerNode = Float[Array, " n"]
Columns = Float[Array, "n columns"]
_Step = TypeVar("_Step")


class Factor(NamedTuple):
    """Each stage's panels: the inverse of the pivots' block, then the share of their current that each neighbour takes.

    A pivot that is not positive is skipped, and leaves a row of zeros.
    """

    plan: Plan
    panels: tuple[Float[Array, "steps pivots columns fronts"], ...]

    @property
    def rank(self) -> Int[Array, ""]:
        """The count of positive pivots. A is positive definite if it is that of the nodes."""
        own = jnp.concatenate([jnp.diagonal(panels, axis1=1, axis2=2).ravel() for panels in self.panels])
        return jnp.sum(own > 0, dtype="int32")

    @quick_jit
    def solve(self, right: Columns) -> Columns:
        """Z · right."""

        def down(own: Array, step: tuple[Array, Blocks]) -> tuple[Array, Array, Blocks]:
            neighbours, panel = step
            return neighbours, product(turned(_halves(panel)[1]), own.mT).mT, own

        def up(x: Columns, step: tuple[Array, Blocks, Array]) -> Array:
            neighbours, panel, own = step
            inverse, shares = _halves(panel)
            return (product(inverse, own.mT) + product(shares, x.at[neighbours].get(**PLANNED).mT)).mT

        plan, passed, columns = self.plan, [], right.shape[1]
        x = jnp.zeros((plan.first_places[-1] + 1, columns), right.dtype).at[plan.places].add(right, **PLANNED)
        for start, stage, panels in zip(plan.first_places, plan.stages, self.panels, strict=False):
            x, own = _downwards(down, x, start, (*stage.places[1:], columns), (stage.neighbours, panels))
            passed.append((start, stage.places, (stage.neighbours, panels, own)))
        x = x.at[-1].set(0)
        for start, shape, steps in reversed(passed):
            x = _upwards(up, x, start, shape, steps)
        return x.at[plan.places].get(**PLANNED)

    @quick_jit
    def resistances(self) -> tuple[PerLink, PerNode]:
        """bᵀZ b for each link, and the diagonal of Z: Takahashi's selected inversion.

        A pivot's resistances follow from those among its neighbours. Differences of the entries of Z would lose
        eleven digits of the sensitivities on a ring of a million nodes.
        """

        def up(slots: Array, step: tuple[Array, Blocks]) -> Blocks:
            targets, (inverse, shares) = step[0], _halves(step[1])
            mean = product(shares, symmetric(slots.at[targets].get(**PLANNED), shares.shape[1]))
            local = inverse - product(mean, turned(shares)) / 2
            own = jnp.diagonal(local).T[:, None]
            return jnp.concatenate([own + turned(own) - 2 * local, own + mean], axis=1)

        plan = self.plan
        slots = jnp.zeros(plan.first_slots[-1] + 1, self.panels[0].dtype)
        for start, stage, panels in reversed(list(zip(plan.first_slots, plan.stages, self.panels, strict=False))):
            slots = _upwards(up, slots, start, stage.panels, (stage.targets, panels))
        return slots.at[plan.links].get(**PLANNED), slots.at[plan.grounds].get(**PLANNED)


@quick_jit
def factorise(plan: Plan, links: PerLink, grounds: PerNode) -> Factor:
    """Eliminate the matrix with these conductances. A link from a node to itself must have none."""

    def down(panel: Blocks, targets: Array) -> tuple[Array, Array, Blocks]:
        inner, outer = _halves(panel)
        inverse = invert(inner + turned(inner), row_sums(outer))
        shares = product(inverse, outer)
        return targets, upper(product(turned(outer), shares)), jnp.concatenate([inverse, shares], axis=1)

    slots, done = jnp.zeros(plan.first_slots[-1] + 1, links.dtype), []
    slots = slots.at[jnp.concatenate([plan.links, plan.grounds])].add(jnp.concatenate([links, grounds]), **PLANNED)
    for start, stage in zip(plan.first_slots, plan.stages, strict=False):
        slots, panels = _downwards(down, slots, start, stage.panels[1:], stage.targets)
        done.append(panels)
    return Factor(plan, tuple(done))


def _downwards(
    rule: Callable[[Array, _Step], tuple[Array, Array, Array]], array: Array, start: int, block: tuple, steps: _Step
) -> tuple[Array, Array]:
    """Take the blocks of `array` in turn. From each, `rule` tells where to add, what, and what to keep."""
    rows = math.prod(block) // math.prod(array.shape[1:])

    def step(state: tuple[Array, Array, Array], given: _Step) -> tuple[tuple[Array, Array, Array], Array]:
        array, here, own = state
        targets, amounts, kept = rule(own.reshape(block), given)
        array = array.at[targets].add(amounts, **PLANNED)
        # The next block is read now: XLA copies an array whole if a step reads it and then writes it.
        return (array, here + rows, lax.dynamic_slice_in_dim(array, here + rows, rows, **UNSIGNED)), kept

    (array, _, _), kept = lax.scan(step, (array, jnp.int32(start), array[start : start + rows]), steps)
    return array, kept


def _upwards(rule: Callable[[Array, _Step], Array], array: Array, start: int, shape: tuple, steps: _Step) -> Array:
    """Fill the blocks of `array` from last to first, each by `rule` from those that follow it."""
    rows = math.prod(shape[1:])

    def step(array: Array, given: tuple[Array, _Step]) -> tuple[Array, None]:
        own = rule(array, given[1]).reshape(rows, *array.shape[1:])
        return lax.dynamic_update_slice_in_dim(array, own, given[0], 0, **UNSIGNED), None

    return lax.scan(step, array, (start + rows * jnp.arange(shape[0], dtype="int32"), steps), reverse=True)[0]


def _halves(panel: Blocks) -> tuple[Blocks, Blocks]:
    return panel[:, : len(panel)], panel[:, len(panel) :]
