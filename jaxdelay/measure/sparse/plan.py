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
from scipy.sparse import csr_array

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

    neighbours: Int[Array, "steps fronts width"]
    targets: Int[Array, "steps fronts pairs"]
    """The slot of each pair of neighbours, in the order of `triu_indices`."""
    pivots: int = field(metadata={"static": True})

    @property
    def panels(self) -> tuple[int, int, int, int]:
        """The shape of its slots: steps, fronts, rows and columns."""
        steps, fronts, width = self.neighbours.shape
        return steps, fronts, self.pivots, self.pivots + width


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """The stages, each node's place, and the slots of the links: the network's own, and each node's to the ground."""

    stages: tuple[Stage, ...]
    places: Int[Array, " n"]
    links: Int[Array, " m"]
    grounds: Int[Array, " n"]

    def starts(self, axes: int) -> list[int]:
        """Where each stage begins, and the last ends: among the places for 3 `axes`, and among the slots for 4."""
        return [0, *itertools.accumulate(math.prod(stage.panels[:axes]) for stage in self.stages)]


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
    stages.append(Round(padded(graph.nodes, padded_nodes(core), fill=-1)[None, None], np.full((1, 1, 1), -1)))
    with jax.ensure_compile_time_eval():
        return jax.device_put(_lay_out(n, edges, stages))


def _in_steps(rounds: list[Round]) -> Round:
    """The rounds of one stage, cut into steps of one size. Large steps waste padding, and small ones overhead."""
    counts, area = np.array([len(each.pivots) for each in rounds]), rounds[0].neighbours.shape[1] ** 2
    sizes = [2**power for power in range(13) if power == 0 or 2**power * area <= 2**17]
    fronts = min(sizes, key=lambda size: np.ceil(counts / size).sum() * (size * area + 4000))
    lengths = -(-counts // fronts) * fronts
    steps = int(lengths.sum()) // fronts
    steps += -steps % 2 ** max(steps.bit_length() - 4, 0)  # a ladder, so that like networks share compiled code

    def joined(parts: tuple[Indices, ...]) -> Indices:
        whole = np.concatenate([padded(part, length, fill=-1) for part, length in zip(parts, lengths, strict=True)])
        return padded(whole, steps * fronts, fill=-1).reshape(steps, fronts, -1)

    return Round(*map(joined, zip(*rounds, strict=True)))


def _lay_out(n: int, edges: Indices, stages: list[Round]) -> Plan:
    order = np.concatenate([stage.pivots.ravel() for stage in stages])
    ground = len(order)
    places = np.full(n + 1, ground, np.int32)
    places[order[order >= 0]] = np.flatnonzero(order >= 0)
    neighbours = [np.sort(places[stage.neighbours]) for stage in stages]
    slots = _Slots([stage.pivots.shape[-1] for stage in stages], neighbours, ground)
    ends = places[edges]
    return Plan(
        tuple(Stage(near, slots.among(near), s.pivots.shape[-1]) for s, near in zip(stages, neighbours, strict=True)),  # pyright: ignore[reportArgumentType]
        places[:n],  # pyright: ignore[reportArgumentType]
        slots.between(ends.min(axis=1), ends.max(axis=1)),  # pyright: ignore[reportArgumentType]
        slots.row_ends[places[:n]] - 1,  # pyright: ignore[reportArgumentType]
    )


class _Slots:
    """Finds the slot of a link: in the row of the end that is eliminated first, at the column of the other."""

    def __init__(self, pivots: list[int], neighbours: list[Indices], ground: int) -> None:
        counts, widths = zip(*((near.size // near.shape[-1], near.shape[-1]) for near in neighbours), strict=True)
        rows, columns = np.repeat(pivots, counts), np.repeat(np.add(pivots, widths), counts)
        self.front = np.repeat(np.arange(len(rows), dtype=np.int32), rows)
        self.row_ends = np.cumsum(columns[self.front], dtype=np.int32)
        members, first = [], 0
        for most, count, near in zip(pivots, counts, neighbours, strict=True):
            own = np.arange(first, first := first + count * most, dtype=np.int32).reshape(count, most)
            members.append(np.hstack([own, near.reshape(count, -1)]).ravel())
        places, bounds = np.concatenate(members), np.append(0, np.cumsum(columns)).astype(np.int32)
        from_end = np.repeat(bounds[1:], columns) - np.arange(len(places), dtype=np.int32)
        self.from_end = csr_array((np.where(places < ground, from_end, 0), places, bounds), (len(rows), ground + 1))
        self.from_end.eliminate_zeros()
        self.ground, self.nothing = ground, self.row_ends[-1]

    def between(self, first: Indices, later: Indices) -> Indices:
        slots, real = np.full(first.shape, self.nothing), (first < later) & (later < self.ground)
        if len(first := first[real]):
            slots[real] = self.row_ends[first] - self.from_end[self.front[first], later[real]]
        return slots

    def among(self, neighbours: Indices) -> Indices:
        width = neighbours.shape[-1]
        fronts, (one, other) = neighbours.reshape(-1, width), np.triu_indices(width, 1)
        slots, to_ground = np.empty((len(fronts), len(one)), np.int32), np.append(self.row_ends - 1, self.nothing)
        batch = max(2**23, self.from_end.nnz) // width**2 + 1  # SciPy bisects the rows only for a large query
        for start in range(0, len(fronts), batch):
            part, found = fronts[start : start + batch], slots[start : start + batch]
            found[:] = self.between(part.take(one, axis=1), part.take(other, axis=1))
            found[:, other == width - 1] = to_ground[part[:, :-1]]
        return slots.reshape(*neighbours.shape[:-1], len(one))
