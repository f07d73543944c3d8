"""Which nodes are eliminated together, and in which shapes.

A *front* is a subtree of what is left of the elimination tree. Its nodes, the *pivots*, go at once, by dense products,
and its neighbours are those of its top. A *round* takes fronts that do not touch. A *stage* pads many rounds to one
shape, and is compiled once. What is left at the end is the *core*, one dense front.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxdelay.compute.arrays import Indices
from jaxdelay.evaluate.sparse.ordering import Tree


def block_for(pivots: int) -> int:
    """How many pivots a sweep of their inversion takes at once. Their count must be a multiple of it."""
    for least, block in ((1024, 128), (256, 32), (48, 16), (16, 8)):
        if pivots > least:
            return block
    return 1


class Shape(NamedTuple):
    """The most pivots of a front, and its most neighbours, of which the last is the ground."""

    pivots: int
    width: int

    @property
    def entries(self) -> int:
        """How many numbers a front holds or updates."""
        return self.pivots * (self.pivots + self.width) + self.width * (self.width - 1) // 2

    @property
    def seconds(self) -> float:
        """Roughly what one front takes of an elimination and its selected inversion, on one core of a CPU."""
        pivots = self.pivots
        width = self.width
        slots = pivots * (pivots + width)
        updates = width * (width - 1) / 2
        products = 4 * pivots * width * (pivots + width) + 2 * pivots**3
        sweeps = pivots**3 / block_for(pivots)
        # A slot is costly because its memory is fresh, and an update because it is scattered and gathered.
        return 1e-9 * (20 * slots + 9 * updates + 0.06 * products + 1.4 * sweeps)

    def seconds_for(self, steps: int, fronts: int) -> float:
        """A step takes some time however few its fronts are."""
        return steps * (fronts * self.seconds + 6e-6 + 1e-6 * self.pivots)


_LADDER = (
    *((1, 4), (2, 6), (2, 8), (4, 8), (4, 12), (4, 16), (8, 16), (8, 24), (8, 32), (16, 32), (16, 48), (16, 64)),
    *((32, 64), (24, 96), (48, 96), (32, 128), (64, 128), (48, 192), (64, 256), (96, 384), (128, 512), (128, 768)),
    *((192, 1024), (256, 1536), (256, 2048)),
)
_STAGE_SHARE = 0.25
"""A stage must be compiled, so it has to save this share of the time that fronts without any padding would take."""
_LEAST_SAVING = 2e-4  # seconds
_ONE_FRONT_UP_TO = 64
"""So many nodes are all left to the core. Networks of one size then share their compiled code."""
_STEP_ENTRIES = 2**16
"""The arrays of a step should stay in the processor's cache."""


class Round(NamedTuple):
    """The nodes that it eliminates, front by front, each front's top last; and how many each front has."""

    nodes: Indices
    sizes: Indices


class Rounds(NamedTuple):
    """The rounds of one stage. Each is cut into steps of so many `fronts`."""

    shape: Shape
    fronts: int
    rounds: list[Round]

    @property
    def steps(self) -> int:
        """How many steps they take."""
        return sum(math.ceil(len(each.sizes) / self.fronts) for each in self.rounds)

    @property
    def seconds(self) -> float:
        """See `Shape.seconds`."""
        return self.shape.seconds_for(self.steps, self.fronts)


class Schedule(NamedTuple):
    """Some stages, and the nodes that they leave. `parents` and `first` are those of a `Tree`, among these nodes."""

    stages: tuple[Rounds, ...]
    nodes: Indices
    parents: Indices
    first: Indices
    widths: Indices

    @classmethod
    def empty(cls, tree: Tree) -> "Schedule":
        """With every node in the core."""
        return cls((), np.arange(len(tree.names), dtype=np.int32), tree.parents, tree.first, tree.widths)

    def then(self, shape: Shape, most_rounds: int = 1024) -> "Schedule | None":
        """With one more stage, which takes the fronts that fit this shape; None if there are none."""
        left = self
        rounds: list[Round] = []
        width = 1
        for _ in range(most_rounds):
            tops = left._tops(shape)
            # A round costs a pass over the tree and a whole step, so the last few fronts are left to the next stage.
            if not len(tops) or (rounds and len(tops) < len(rounds[0].sizes) / 64):
                break
            width = max(width, 1 + int(left.widths[tops].max()))
            taken, left = left._without(tops)
            rounds.append(taken)
        if not rounds:
            return None
        shape = Shape(shape.pivots, width)
        most_fronts = max(1, _STEP_ENTRIES // shape.entries)
        choices = [Rounds(shape, 2**power, rounds) for power in range(most_fronts.bit_length())]
        return left._replace(stages=(*self.stages, min(choices, key=lambda choice: choice.seconds)))

    def with_core(self) -> tuple[Rounds, ...]:
        """All the stages. The core is padded to whole blocks of its inversion."""
        size = len(self.nodes)
        if not size:
            return self.stages
        block = max(block_for(size), 8)
        core = Round(self.nodes, np.array([size]))
        return (*self.stages, Rounds(Shape(size + -size % block, 1), 1, [core]))

    def _tops(self, shape: Shape) -> Indices:
        """The tops of the largest subtrees that fit the shape, as far as they are worth a front."""
        count = len(self.nodes)
        sizes = np.arange(1, count + 1, dtype=np.int32) - self.first
        tops = np.flatnonzero((sizes <= shape.pivots) & (self.widths < shape.width))
        # One that lies within a later one is not among the largest.
        reach = np.minimum.accumulate(self.first[tops][::-1])[::-1]
        tops = tops[np.append(reach[1:], np.int64(count))[: len(tops)] > tops]
        # A small one waits to go with its parent, unless it has so many small siblings that they would not fit.
        is_small = sizes[tops] < shape.pivots / 3
        parents = self.parents[tops]
        waiting = np.bincount(parents, sizes[tops] * is_small)[parents]
        return tops[~is_small | (waiting >= shape.pivots / 2)]

    def _without(self, tops: Indices) -> tuple[Round, "Schedule"]:
        """The round that takes the subtrees of these tops, and what it leaves, numbered anew."""
        bounds = np.zeros(len(self.nodes) + 1, np.int8)
        bounds[self.first[tops]] += 1
        bounds[tops + 1] -= 1
        is_taken = np.cumsum(bounds[:-1], dtype=np.int8) > 0
        kept = np.flatnonzero(~is_taken)
        numbers = np.append(np.int32(0), np.cumsum(~is_taken, dtype=np.int32))
        parents = numbers[self.parents[kept]]
        left = Schedule(self.stages, self.nodes[kept], parents, numbers[self.first[kept]], self.widths[kept])
        return Round(self.nodes[is_taken], tops + 1 - self.first[tops]), left


def cheapest_stages(tree: Tree, largest_core: int) -> tuple[Rounds, ...] | None:
    """The stages that take least time, with a price on each; None if all leave too large a core.

    For each shape of a ladder in turn, it keeps the best schedule that ends in that shape.
    """
    if len(tree.names) <= _ONE_FRONT_UP_TO:
        return Schedule.empty(tree).with_core()
    widths = tree.widths.astype(float) + 1
    unpadded_seconds = 1e-9 * np.sum(30 * widths + 0.2 * widths**2)
    price = max(_STAGE_SHARE * unpadded_seconds, _LEAST_SAVING)

    def cost(stages: tuple[Rounds, ...]) -> float:
        return sum(stage.seconds + price for stage in stages)

    def prospect(schedule: Schedule, shape: Shape) -> float:
        """A node that is left will cost a few times what it would in a full front of this shape."""
        return cost(schedule.stages) + 4 * len(schedule.nodes) * shape.seconds / shape.pivots

    schedules = [Schedule.empty(tree)]
    for shape in map(Shape._make, _LADDER):
        # Only the most promising are worth a pass over their nodes.
        known = sorted(schedules, key=lambda schedule: prospect(schedule, shape))[:4]
        longer = (schedule.then(shape) for schedule in known)
        best = min(filter(None, longer), key=lambda schedule: prospect(schedule, shape), default=None)
        if best is not None:
            schedules.append(best)
    finished = [schedule.with_core() for schedule in schedules if len(schedule.nodes) <= largest_core]
    return min(finished, key=cost, default=None)
