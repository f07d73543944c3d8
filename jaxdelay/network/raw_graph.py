"""A graph as its source states it, before any rule is applied."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.network.attributes import Attributes, Column, LinkTable, rows_of
from jaxdelay.network.column_use import ColumnUse
from jaxdelay.network.mark import MARK_KEY, Mark
from jaxdelay.network.words import listed, plain

if TYPE_CHECKING:
    import networkx as nx

NODE_LIMIT = 5_000_000
DENSE_LIMIT = 10_000

Field = Any  # the value of a field of `RawGraph`


def check_size(nodes: int) -> None:
    """Refuse a network that is too large even as a list of links. Call it before allocating."""
    if nodes > NODE_LIMIT:
        raise InputError(f"the network has {nodes:,} nodes, past the limit of {NODE_LIMIT:,}; use a part of it")


def check_dense(nodes: int, what: str = "a dense matrix", remedy: str = "list the links, or use a sparse one") -> None:
    """Refuse `what`, which takes n² numbers, for a large network. Call it before allocating."""
    if nodes > DENSE_LIMIT:
        raise InputError(f"{nodes:,} nodes are past the limit of {DENSE_LIMIT:,} for {what}; {remedy}")


def check_square(shape: Sequence[int]) -> int:
    """The number of nodes of a matrix of this shape, if it can be a network's."""
    if len(shape) != 2 or shape[0] != shape[1]:
        other = ", or --range R if its rows are positions" if len(shape) == 2 and shape[1] in (2, 3) else ""
        raise InputError(f"the matrix has shape {tuple(map(int, shape))}; give a square adjacency or Laplacian{other}")
    check_size(shape[0])
    return int(shape[0])


@dataclass
class RawGraph:
    """Nodes and links that may loop, repeat, point one way, fall apart or carry anything as a weight.

    `ends` holds positions in `nodes`, one row to a link. Whatever else there is one of to a link follows its rows.
    """

    nodes: Sequence[Hashable]
    ends: NDArray[np.int64]
    weights: Column | None = None  # if the format has a place for them; else they are sought among the attributes
    weight_names: tuple[str, ...] = ("weight",)
    weight_note: str = ""  # what to tell the user if these weights are used
    resistance: str = ""  # what the weights are called, if the format says that they are to be inverted
    latency: NDArray[np.float64] | None = None  # seconds, if they come apart from the attributes
    loss: NDArray[np.float64] | None = None  # likewise
    units: Mapping[str, str] = field(default_factory=dict)  # as a row of units has them, by the name of a column
    column_use: ColumnUse | None = None  # if the source is a table
    directed: bool | Sequence[bool] | None = False  # None where the source does not say
    is_matrix: bool = False
    gaps_are_no_links: bool = False  # NaN in a matrix
    parallel_links_add: bool = False
    keeps_zeros: bool = False
    only_names_pairs: bool = False  # so that a repeat means nothing
    mark: Mark | None = None
    kind: str = "graph"  # what a message calls it
    suspicion: str = ""  # a likely cause if the graph falls apart, or is not symmetric
    graph_attributes: Attributes = field(default_factory=dict)
    node_attributes: Mapping[Hashable, Attributes] = field(default_factory=dict)
    link_attributes: LinkTable = ()
    lines: Sequence[int] | NDArray[np.int64] = ()
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_pairs(
        cls,
        nodes: Iterable[Hashable],
        pairs: Iterable[Sequence[Hashable]],
        groups: Collection[Hashable] = (),
        **fields: Field,
    ) -> "RawGraph":
        """The graph of declared nodes and of links that name them. `groups` are nodes that hold others in a drawing."""
        nodes = list(nodes)
        ends = list(chain.from_iterable(pairs))
        notes = []
        if groups:
            idle = set(groups).difference(ends)
            nodes = [node for node in nodes if node not in idle]
            if idle:
                notes.append(f"left out {counted(len(idle), 'group')} of nodes, and kept the nodes")
            linked = [group for group in groups if group not in idle]
            if linked:
                notes.append(f"kept as nodes the groups that have links of their own: {listed(linked)}")
        position = dict(zip(nodes, range(len(nodes)), strict=True))
        if len(position) < len(nodes):
            twice = next(node for k, node in enumerate(nodes) if position[node] != k)
            raise InputError(f"the node {twice!r} is declared twice; give each node an id of its own")
        try:
            found = np.fromiter(map(position.__getitem__, ends), np.int64, len(ends))
        except KeyError:
            found = _loose_positions(position, ends)
        raw = cls(nodes, found.reshape(-1, 2), **fields)
        raw.notes += notes
        return raw

    @classmethod
    def from_networkx(cls, graph: "nx.Graph") -> "RawGraph":
        """A networkx graph of any class, in its own order."""
        links = list(iter(graph.edges(data=True)))  # iter spares the view's slow len()
        raw = cls.from_pairs(graph, map(itemgetter(0, 1), links))
        raw.directed = graph.is_directed()
        raw.parallel_links_add = graph.is_multigraph()
        raw.node_attributes = dict(graph.nodes(data=True))
        raw.link_attributes = list(map(itemgetter(2), links))
        raw.mark = Mark.find(graph.graph.get(MARK_KEY))
        raw.graph_attributes = {key: value for key, value in graph.graph.items() if not (key == MARK_KEY and raw.mark)}
        return raw

    @classmethod
    def from_entries(
        cls,
        nodes: Sequence[Hashable],
        rows: ArrayLike,
        columns: ArrayLike,
        values: ArrayLike,
        *,
        mirrored: bool = False,
    ) -> "RawGraph":
        """The entries of a matrix. If `mirrored`, each stands for its mirror image too."""
        values = np.asarray(values)
        if np.iscomplexobj(values) and np.any(np.imag(values)):
            raise InputError("the matrix has complex entries; give the real matrix of coupling gains")
        stored = values != 0
        ends = np.column_stack([rows, columns]).astype(np.int64)[stored]
        weights = np.real(values[stored]).astype(np.float64)
        return cls(nodes, ends, weights, directed=not mirrored, is_matrix=True)

    def in_order(self, nodes: Sequence[Hashable]) -> "RawGraph":
        """The same graph with its nodes in another order."""
        position = dict(zip(nodes, range(len(nodes)), strict=True))
        new_position = np.array([position[node] for node in self.nodes])
        return replace(self, nodes=nodes, ends=new_position[self.ends])

    def arcs(self, unless_stated: bool) -> NDArray[np.bool_]:
        """Which links go one way."""
        stated = unless_stated if self.directed is None else self.directed
        return np.full(len(self.ends), stated) if isinstance(stated, bool) else np.array(stated, bool)

    def taking(self, rows: NDArray[np.int64]) -> "RawGraph":
        """The graph with these links, which may repeat."""
        table = self.link_attributes
        if isinstance(table, Mapping):
            table = {name: rows_of(column, rows) for name, column in table.items()}
        elif table:
            table = [table[row] for row in rows.tolist()]
        return replace(
            self,
            ends=self.ends[rows],
            weights=None if self.weights is None else rows_of(self.weights, rows),
            latency=None if self.latency is None else self.latency[rows],
            loss=None if self.loss is None else self.loss[rows],
            directed=self.directed if isinstance(self.directed, bool | None) else self.arcs(False)[rows].tolist(),
            link_attributes=table,
            lines=np.asarray(self.lines)[rows] if len(self.lines) else (),
        )

    def describe(self, link: int) -> str:
        """Where to find a link, for a message."""
        u, v = (self.nodes[end] for end in self.ends[link])
        line = f" (line {self.lines[link]})" if len(self.lines) else ""
        return f"link {u!r} – {v!r}{line}"


def _loose_positions(position: Mapping[Hashable, int], ends: Sequence[Hashable]) -> NDArray[np.int64]:
    """The positions of ends that are spelled otherwise than their nodes: `"1"` for 1, or with another kind of space."""
    alike = {plain(str(node)): at for node, at in position.items()}
    found = [position[end] if end in position else alike.get(plain(str(end)), -1) for end in ends]
    if -1 in found:
        raise InputError(f"a link ends at {ends[found.index(-1)]!r}, which is not a declared node; declare or fix it")
    return np.array(found, dtype=np.int64)
