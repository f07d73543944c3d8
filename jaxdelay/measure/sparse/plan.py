"""Where every number of an elimination lives. Planned once on the host, from the links alone.

Every node is linked to one more, the ground, so that a shifted Laplacian is a Laplacian again. Each link, first or
filled in, has a *slot* in one flat array. A front owns a panel of slots: a row to each pivot, with a column to each
pivot and then to each neighbour. The last neighbour is the ground. Panels lie in the order of elimination, and so do
the nodes' *places*. The last slot and the last place stand for padding, and hold zero.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jaxtyping import Int
from scipy.sparse import csr_array, vstack

from jaxdelay.errors import InputError
from jaxdelay.measure.padding import padded, padded_nodes
from jaxdelay.measure.sparse.ordering import Graph, Indices, Round

CORE_LIMIT = 6144
"""The most nodes that may be left to the dense core."""
ENTRY_LIMIT = 400_000_000
"""The most slots and updates together. Each takes 4 to 40 bytes."""
_ENTRY_WORK = 60
"""What a slot or an update costs, where a core of c nodes costs c³."""


class FillError(InputError):
    """Elimination would link too many pairs of nodes."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """Fronts of one shape, in steps of equally many. The core is a last stage of one front."""

    neighbours: Int[Array, "steps width fronts"]
    targets: Int[Array, "steps pairs fronts"]
    """The slot of each pair of neighbours, in the order of `triu_indices`."""
    pivots: int = field(metadata={"static": True})

    @property
    def panels(self) -> tuple[int, int, int, int]:
        """The shape of its slots. Fronts come last, so that arithmetic on small ones runs along them."""
        steps, width, fronts = self.neighbours.shape
        return steps, self.pivots, self.pivots + width, fronts

    @property
    def places(self) -> tuple[int, int, int]:
        """The shape of its places."""
        return len(self.neighbours), self.pivots, self.neighbours.shape[2]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """The stages, each node's place, and the slots of the links: the network's own, and each node's to the ground."""

    stages: tuple[Stage, ...]
    places: Int[Array, " n"]
    links: Int[Array, " m"]
    grounds: Int[Array, " n"]
    pairs: Int[Array, " m"]

    @property
    def first_slots(self) -> list[int]:
        """Of each stage, and then the slot for padding."""
        return [0, *itertools.accumulate(math.prod(stage.panels) for stage in self.stages)]

    @property
    def first_places(self) -> list[int]:
        """Of each stage, and then the place of the ground."""
        return [0, *itertools.accumulate(math.prod(stage.places) for stage in self.stages)]


def plan_for(n: int, edges: Indices, most_work: float = math.inf) -> Plan:
    """The plan for these links, or a `FillError`. `most_work` is in units where a core of c nodes costs c³."""
    plan = _recent_plan(n, np.asarray(edges, np.int32).tobytes(), most_work)
    if isinstance(plan, str):
        raise FillError(plan)
    return plan


@functools.lru_cache(maxsize=4)
def _recent_plan(n: int, content: bytes, most_work: float) -> Plan | str:
    """A refusal is remembered too."""
    edges = np.frombuffer(content, np.int32).reshape(-1, 2)
    graph, rounds, entries = Graph(n, edges), list[Round](), 0
    # In a graph with small separators the groups' links never grow much. Elsewhere they explode within a few rounds.
    most_links = 6 * graph.links.nnz + min(CORE_LIMIT**2, most_work ** (2 / 3)) / 8
    for each in graph.rounds(most_links):
        rounds.append(each)
        (fronts, pivots), width = each.pivots.shape, each.neighbours.shape[1]
        entries += fronts * (pivots * (pivots + width) + width**2 // 2)
        if entries > ENTRY_LIMIT:
            break
    core = len(graph.nodes)
    if core > CORE_LIMIT or entries > ENTRY_LIMIT or core**3 + _ENTRY_WORK * entries > most_work:
        return (
            f"the network fills in under sparse elimination: {core:,} of its {n:,} nodes are left densely linked after "
            f"{entries:,} updates (the limits are {CORE_LIMIT:,} and {ENTRY_LIMIT:,}); at this size only networks with "
            "small cuts can be evaluated, as grids and roads have, so take a part of it"
        )
    stages = [_in_steps(list(alike)) for _, alike in itertools.groupby(rounds, lambda each: each.neighbours.shape[1])]
    stages.append(Round(padded(graph.nodes, padded_nodes(core), fill=-1)[None, :, None], np.full((1, 1, 1), -1)))
    with jax.ensure_compile_time_eval():
        return _lay_out(n, edges, stages)


def _in_steps(rounds: list[Round]) -> Round:
    """The rounds of one stage, as (steps, nodes, fronts). Large steps waste padding, and small ones overhead."""
    width = 1 + max(int((each.neighbours >= 0).any(axis=0).sum()) for each in rounds)
    width += -width % 2 ** max(width.bit_length() - 3, 0)  # ladders, so that like networks share compiled code
    counts = np.array([len(each.pivots) for each in rounds])
    sizes = [2**power for power in range(12) if power == 0 or 2**power * width**2 <= 2**17]
    fronts = min(sizes, key=lambda size: np.ceil(counts / size).sum() * (size * width**2 + 4000))
    lengths = -(-counts // fronts) * fronts
    steps = int(lengths.sum()) // fronts
    steps += -steps % 2 ** max(steps.bit_length() - 4, 0)

    def joined(parts: tuple[Indices, ...]) -> Indices:
        whole = np.concatenate([padded(part, length, fill=-1) for part, length in zip(parts, lengths, strict=True)])
        return padded(whole, steps * fronts, fill=-1).reshape(steps, fronts, -1).mT

    pivots, neighbours = map(joined, zip(*rounds, strict=True))
    return Round(pivots, neighbours[:, :width])


def _lay_out(n: int, edges: Indices, stages: list[Round]) -> Plan:
    order = np.concatenate([stage.pivots.ravel() for stage in stages])
    places = np.full(n + 1, len(order), np.int32)
    places[order[order >= 0]] = np.flatnonzero(order >= 0)
    stages = [Round(pivots, np.sort(places[neighbours], axis=1)) for pivots, neighbours in stages]
    slots, ends, put = _Slots(stages), places[edges], jax.device_put
    return Plan(
        tuple(Stage(put(near), put(slots.among(near)), pivots.shape[1]) for pivots, near in stages),
        put(places[:n]),
        put(slots.between(ends.min(axis=1), ends.max(axis=1))),
        put(slots.grounds[places[:n]]),
        put(np.unique(slots.between(ends.min(axis=1), ends.max(axis=1)), return_inverse=True)[1].astype(np.int32)),
    )


class _Slots:
    """Finds the slot of a link: in the row of the end that is eliminated first, at the column of the other."""

    def __init__(self, stages: list[Round]) -> None:
        self.ground = sum(stage.pivots.size for stage in stages)
        fronts_of, grounds, tables = [], [], []
        place = slot = front = 0
        for pivots, neighbours in stages:
            (steps, rows, fronts), columns = pivots.shape, pivots.shape[1] + neighbours.shape[1]
            own = np.arange(pivots.size, dtype=np.int32).reshape(pivots.shape)
            fronts_of.append((front + own // (rows * fronts) * fronts + own % fronts).ravel())
            grounds.append((slot + (own // fronts * columns + columns - 1) * fronts + own % fronts).ravel())
            members = np.concatenate([place + own, neighbours], axis=1).mT.reshape(-1, columns)
            real, before = members < self.ground, fronts * np.arange(columns, dtype=np.int32)[::-1]
            bounds = np.append(0, np.cumsum(real.sum(axis=1))).astype(np.int32)
            tables.append(csr_array(((real * before)[real], members[real], bounds), (len(members), self.ground)))
            place, slot, front = place + own.size, slot + own.size * columns, front + steps * fronts
        self.front, self.grounds = np.concatenate(fronts_of), np.concatenate([*grounds, [np.int32(slot)]])
        self.before_ground = csr_array(vstack(tables))

    def between(self, first: Indices, later: Indices) -> Indices:
        slots, real = np.full(first.shape, self.grounds[-1]), (first < later) & (later < self.ground)
        if len(first := first[real]):
            slots[real] = self.grounds[first] - self.before_ground[self.front[first], later[real]]
        return slots

    def among(self, neighbours: Indices) -> Indices:
        steps, width, fronts = neighbours.shape
        one, other = np.triu_indices(width, 1)
        slots = np.empty((steps, len(one), fronts), np.int32)
        batch = max(2**23, self.before_ground.nnz) // (fronts * width**2) + 1  # SciPy bisects only for a large query
        for start in range(0, steps, batch):
            part, found = neighbours[start : start + batch], slots[start : start + batch]
            found[:] = self.between(part.take(one, axis=1), part.take(other, axis=1))
            found[:, other == width - 1] = self.grounds[part[:, :-1]]
        return slots
