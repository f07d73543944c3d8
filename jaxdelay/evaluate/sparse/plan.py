"""Where every number of an elimination lives. Planned once on the host, from the links alone.

Every node is linked to one more, the ground, so that a shifted Laplacian is a Laplacian again. Each link, first or
filled in, has a *slot* in one flat array. A front owns a panel of slots: a row to each pivot, with a column to each
pivot and then to each neighbour. The last neighbour is the ground. Panels lie in the order of elimination, and so do
the nodes' *places*. Padding points past the end of both.
"""

import functools
import itertools
import math
from dataclasses import field

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxdelay.compute.arrays import Indices
from jaxdelay.compute.pytrees import STATIC, pytree
from jaxdelay.errors import InputError
from jaxdelay.evaluate.sparse.ordering import Tree, adjacency, elimination_order, has_no_small_cuts, inverse_permutation
from jaxdelay.evaluate.sparse.schedule import Rounds, Shape, cheapest_stages
from jaxdelay.progress import report

CORE_LIMIT = 7168
"""The most nodes that may be left to the dense core."""
ENTRY_LIMIT = 400_000_000
"""The most slots and updates together. Each takes 4 to 40 bytes."""
_SECONDS_OF_WORK = 1e-10
"""One unit of `most_work`."""
_ELIMINATIONS = 4
"""How many a value takes."""


class FillError(InputError):
    """Elimination would link too many pairs of nodes."""


@pytree
class Stage:
    """Fronts of one shape, in steps of equally many. The core is a last stage of one front."""

    neighbours: Int[Array, "steps fronts width"]
    targets: Int[Array, "steps fronts pairs"]
    """The slot of each pair of neighbours, in the order of `triu_indices`."""
    pivots: int = field(metadata=STATIC)

    @property
    def panels(self) -> tuple[int, int, int, int]:
        """The shape of its slots."""
        steps, fronts, width = self.neighbours.shape
        return steps, fronts, self.pivots, self.pivots + width

    @property
    def places(self) -> tuple[int, int, int]:
        """The shape of its places."""
        return self.panels[:3]


@pytree
class Plan:
    """The stages, each node's place, and the slots of the links: the network's own, and each node's to the ground.

    `pairs` gives the same number, below m, to the links that join the same two nodes.
    """

    stages: tuple[Stage, ...]
    places: Int[Array, " n"]
    links: Int[Array, " m"]
    grounds: Int[Array, " n"]
    pairs: Int[Array, " m"]

    @property
    def first_slots(self) -> list[int]:
        """Of each stage, and then the count of slots."""
        return [0, *itertools.accumulate(math.prod(stage.panels) for stage in self.stages)]

    @property
    def first_places(self) -> list[int]:
        """Of each stage, and then the count of places."""
        return [0, *itertools.accumulate(math.prod(stage.places) for stage in self.stages)]

    def seconds(self) -> float:
        """Roughly what one value takes on a CPU, once compiled. A gradient takes three times that, `analyze` six."""
        total = 0.0
        for stage in self.stages:
            steps, fronts, width = stage.neighbours.shape
            total += Shape(stage.pivots, width).seconds_for(steps, fronts)
        return _ELIMINATIONS * total


def plan_for(n: int, edges: Indices, most_work: float = math.inf) -> Plan:
    """The plan for these links, or a `FillError`. `most_work` is in units where a core of c nodes costs c³."""
    plan = _recent_plan(n, np.asarray(edges, np.int32).tobytes(), most_work)
    if isinstance(plan, str):
        raise FillError(
            f"the network fills in under sparse elimination: {plan}. At this size only networks with small cuts, as "
            'grids and roads have, can be evaluated exactly; use evaluator="estimate" (--evaluator estimate)'
        )
    return plan


@functools.lru_cache(maxsize=4)
def _recent_plan(n: int, content: bytes, most_work: float) -> Plan | str:
    """The plan, or why there is none. A refusal is remembered too."""
    edges = np.frombuffer(content, np.int32).reshape(-1, 2)
    too_dense = f"more than {CORE_LIMIT:,} of its {n:,} nodes would be left densely linked"
    report("ordering the nodes")
    links = adjacency(n, edges)
    if has_no_small_cuts(links, CORE_LIMIT):
        return too_dense
    order = elimination_order(links)
    report("planning the elimination", 0, 2)
    tree = Tree.of(links, order)
    stages = cheapest_stages(tree, CORE_LIMIT)
    if stages is None:
        return too_dense
    entries = sum(stage.steps * stage.fronts * stage.shape.entries for stage in stages)
    if entries > ENTRY_LIMIT:
        return f"it would take {entries:,} updates, and the limit is {ENTRY_LIMIT:,}"
    if sum(stage.seconds for stage in stages) > most_work * _SECONDS_OF_WORK:
        return "it would take more work than is allowed"
    report("planning the elimination", 1, 2)
    with jax.ensure_compile_time_eval():
        return _lay_out(tree, stages, edges)


def _lay_out(tree: Tree, stages: tuple[Rounds, ...], edges: Indices) -> Plan:
    slots = _Slots(tree, stages)
    laid_out = []
    first_front = 0
    for stage in stages:
        count = stage.steps * stage.fronts
        neighbours = slots.neighbours(first_front, count, stage.shape.width)
        pair_count = math.comb(stage.shape.width, 2)
        targets = slots.among(neighbours).reshape(stage.steps, stage.fronts, pair_count)
        neighbours = neighbours.reshape(stage.steps, stage.fronts, -1)
        laid_out.append(Stage(jax.device_put(neighbours), jax.device_put(targets), stage.shape.pivots))
        first_front += count

    places = slots.places[inverse_permutation(tree.names)]
    early = np.minimum(*places[edges].T)
    late = np.maximum(*places[edges].T)
    links = np.where(early < late, slots.rows[early] + slots.columns(slots.fronts[early], late), slots.count)
    pairs = np.unique(links, return_inverse=True)[1].astype(np.int32)
    return Plan(tuple(laid_out), *jax.device_put((places, links, slots.grounds[places], pairs)))


class _Slots:
    """Finds the slot of a link: in the row of the end that is eliminated first, at the column of the other.

    Attributes:
        places: of the tree's nodes.
        fronts, rows, grounds: for each place, its front, the first slot of its row and the last. Each has one more
            entry, for padding.
        count: of all slots.
    """

    def __init__(self, tree: Tree, stages: tuple[Rounds, ...]) -> None:
        from scipy.sparse import csr_array

        counts = [stage.steps * stage.fronts for stage in stages]
        pivots, widths = np.repeat(np.array([stage.shape for stage in stages], np.int32), counts, axis=0).T
        self._first_places = _starts(pivots)
        self._pivots = pivots
        self.fronts = np.repeat(np.arange(len(pivots) + 1, dtype=np.int32), np.append(pivots, np.int64(1)))
        self._padding = len(self.fronts) - 1
        self.rows = _starts((pivots + widths)[self.fronts[:-1]])
        self.count = self.rows[-1]
        self.grounds = np.append(self.rows[1:] - 1, np.int32(self.count))

        self.places = np.empty(len(tree.names), np.int32)
        tops = np.zeros(len(pivots), np.int32)
        front = 0
        for stage in stages:
            for nodes, sizes in stage.rounds:
                starts = _starts(sizes)
                shifts = self._first_places[front : front + len(sizes)] - starts[:-1]
                self.places[nodes] = np.arange(len(nodes)) + np.repeat(shifts, sizes)
                tops[front : front + len(sizes)] = nodes[starts[1:] - 1]
                front += len(sizes) + -len(sizes) % stage.fronts

        fronts, nodes = tree.neighbours_of(self.fronts[self.places], tops)
        shape = (len(pivots) + 1, len(self.fronts))
        self._pattern = csr_array((np.ones(len(nodes), bool), (fronts, self.places[nodes])), shape)
        self._keys = self._key(*self._pattern.nonzero())

    def neighbours(self, first_front: int, count: int, width: int) -> Indices:
        """The places of the neighbours of so many fronts, in rising order and then padded."""
        bounds = self._pattern.indptr[first_front : first_front + count + 1]
        found = np.full((count, width), self._padding, np.int32)
        found[np.arange(width) < np.diff(bounds)[:, None]] = self._pattern.indices[bounds[0] : bounds[-1]]
        return found

    def columns(self, fronts: Indices, places: Indices) -> Indices:
        """The column of each place in the panel of a front that has it as a pivot or as a neighbour."""
        as_pivot = places - self._first_places[fronts]
        pivots = self._pivots.take(fronts, mode="clip")
        among_neighbours = np.searchsorted(self._keys, self._key(fronts, places)) - self._pattern.indptr[fronts]
        return np.where(as_pivot < pivots, as_pivot, pivots + among_neighbours).astype(np.int32)

    def among(self, neighbours: Indices) -> Indices:
        """The slot of each pair of each front's neighbours."""
        width = neighbours.shape[1]
        owners = self.fronts[neighbours[:, :-1]]
        # Neighbours that are pivots of one front share their columns, so these are looked up once for each such run.
        starts_run = np.diff(owners, axis=1, prepend=-1) != 0
        runs = np.cumsum(starts_run).reshape(owners.shape) - 1
        later = neighbours[np.nonzero(starts_run)[0], :-1]
        columns = self.columns(owners[starts_run][:, None], later)
        columns[later == self._padding] = self.count

        slots = np.empty((len(neighbours), math.comb(width, 2)), np.int32)
        start = 0
        for one in range(width - 1):
            stop = start + width - 1 - one
            places = neighbours[:, one]
            slots[:, start : stop - 1] = self.rows[places, None] + columns[runs[:, one], one + 1 :]
            slots[:, stop - 1] = self.grounds[places]
            start = stop
        return slots

    def _key(self, fronts: Indices, places: Indices) -> Indices:
        return fronts.astype(np.int64) * len(self.fronts) + places


def _starts(lengths: Indices) -> Indices:
    """Where each of these stretches starts when they are laid end to end, and where the last one ends."""
    return np.append(np.int64(0), np.cumsum(lengths)).astype(np.int32)
