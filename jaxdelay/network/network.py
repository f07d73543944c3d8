"""Labelled links and weights, valid once built."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.errors import InputError, suggestion
from jaxdelay.network.cleaning import Rules, clean, component_labels
from jaxdelay.network.raw_graph import RawGraph, check_size

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A connected undirected network whose weights are coupling gains.

    `edges` holds positions in `nodes`, one row to a link with the smaller position first. Matrices and per-node
    arrays everywhere follow the order of `nodes`. Node attributes are keyed by label, link attributes by a row
    of `edges` as a tuple. `notes` says what reading changed or assumed.

    `latency` is each link's delay on top of τ, and `speed` the km/s by which it came from distance. If the network is
    `directed`, row (j, i) of `edges` means that i listens to j.
    """

    nodes: Sequence[Hashable]
    edges: NDArray[np.int64]
    weights: NDArray[np.float64]
    node_attributes: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    link_attributes: Mapping[tuple[int, int], Mapping[str, Any]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    name: str = ""
    latency: NDArray[np.float64] | None = None
    directed: bool = False
    speed: float | None = None

    def __post_init__(self) -> None:
        check_size(len(self.nodes))
        edges = np.array(self.edges, dtype=np.int64).reshape(-1, 2)
        edges = edges if self.directed else np.sort(edges, axis=1)
        weights = np.array(self.weights, dtype=np.float64)
        edges.flags.writeable = weights.flags.writeable = False
        for name, value in (("nodes", tuple(self.nodes)), ("edges", edges), ("weights", weights)):
            object.__setattr__(self, name, value)
        self._check()

    def _check(self) -> None:
        n, (i, j) = self.n, self.edges.T
        if n < 2 or len(set(self.nodes)) < n:
            raise InputError("a network needs two or more nodes, each with a label of its own")
        if self.weights.shape != i.shape or not np.all((self.weights > 0) & np.isfinite(self.weights)):
            raise InputError("a network needs one finite weight above zero to each link")
        if np.any((i < 0) | (j >= n) | (i == j)) or np.any(np.diff(np.sort(i * n + j)) == 0):
            raise InputError(f"each link must join two different positions from 0 to {n - 1}, and appear once")
        if np.bincount(self.edges.ravel(), np.repeat(self.weights, 2), n).max() > np.finfo(np.float64).max / 2:
            raise InputError("the weights are too large to add up; give them in a larger unit")
        if component_labels(n, self.edges).any():
            raise InputError("the network is not connected, so it cannot agree; link its parts or take one of them")

    def __repr__(self) -> str:
        return f"Network({f'{self.name!r}, ' if self.name else ''}{self.n} nodes, {self.m} links)"

    @property
    def n(self) -> int:
        """The number of nodes."""
        return len(self.nodes)

    @property
    def m(self) -> int:
        """The number of links."""
        return len(self.weights)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """What to call each node for people: its `label` attribute if it has one, told apart where it repeats."""
        shown = [str(self.node_attributes.get(node, {}).get("label", node)) for node in self.nodes]
        uses = Counter(shown)
        return tuple(
            name if uses[name] == 1 else f"{name} ({node})" for name, node in zip(shown, self.nodes, strict=True)
        )

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        spellings = (self.names, map(str, self.nodes), self.nodes)  # the later ones win
        return {key: position for keys in spellings for position, key in enumerate(keys)}

    def index(self, node: Hashable) -> int:
        """The position of a node given by its label, that label as text, or its name."""
        for key in (node, str(node)):
            if isinstance(key, Hashable) and key in self._positions:
                return self._positions[key]
        known = ", ".join(map(repr, self.names[:3]))
        raise InputError(f"unknown node {node!r}{suggestion(node, self.names)}; the nodes are named like {known}")

    def laplacian(self) -> NDArray[np.float64]:
        """The dense Laplacian, in float64."""
        matrix, (i, j) = np.zeros((self.n, self.n)), self.edges.T
        matrix[i, j] = matrix[j, i] = -self.weights
        np.fill_diagonal(matrix, np.bincount(self.edges.ravel(), np.repeat(self.weights, 2), self.n))
        return matrix

    def with_links(self, edges: ArrayLike, weights: ArrayLike, latency: ArrayLike | None = None) -> "Network":
        """The same nodes and attributes with these links instead. A weight of zero is no link."""
        edges, weights = np.asarray(edges), np.asarray(weights)
        kept = weights != 0
        latency = None if latency is None else np.asarray(latency, np.float64)[kept]
        return replace(self, edges=edges[kept], weights=weights[kept], notes=(), latency=latency)

    @classmethod
    def from_raw(cls, raw: RawGraph, name: str = "", **rules: Any) -> "Network":
        """The network that the cleaning rules make of a raw graph. `rules` are the keywords of `read_network`."""
        return cls(*clean(raw, Rules(**rules)), name=name)

    @classmethod
    def from_networkx(cls, graph: "nx.Graph", **rules: Any) -> "Network":
        """The network of a networkx graph, with its attributes and its nodes in the graph's order."""
        return cls.from_raw(RawGraph.from_networkx(graph), **rules)

    @classmethod
    def from_matrix(cls, matrix: Any, nodes: Iterable[Hashable] | None = None, **rules: Any) -> "Network":
        """The network of an adjacency or Laplacian matrix, dense or sparse. Its nodes count from 0 unless given."""
        return cls.from_raw(RawGraph.from_matrix(matrix, nodes), **rules)

    def to_networkx(self) -> "nx.Graph":
        """A networkx graph with the labels, the attributes, and each link's `weight`."""
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from((node, dict(self.node_attributes.get(node, {}))) for node in self.nodes)
        graph.add_edges_from(
            (self.nodes[i], self.nodes[j], {**self.link_attributes.get((i, j), {}), "weight": weight})
            for (i, j), weight in zip(self.edges.tolist(), self.weights.tolist(), strict=True)
        )
        return graph


def as_network(source: Any, **rules: Any) -> Network:
    """The network of a networkx graph or a matrix. A `Network` stays as it is unless `rules` ask for a change."""
    if isinstance(source, Network):
        if not rules or Rules(**rules) == Rules():
            return source
        attributes = [source.link_attributes.get((i, j), {}) for i, j in source.edges.tolist()]
        raw = RawGraph(source.nodes, source.edges, source.weights, link_attributes=attributes)
        return Network.from_raw(
            replace(raw, node_attributes=source.node_attributes, notes=list(source.notes)), source.name, **rules
        )
    if hasattr(source, "is_multigraph") and not isinstance(source, type):
        return Network.from_networkx(source, **rules)
    if hasattr(source, "columns") and hasattr(source, "loc"):  # a data frame, whose rows may be in another order
        labels = list(source.columns)
        return Network.from_matrix(source.loc[labels] if set(labels) == set(source.index) else source, labels, **rules)
    if hasattr(source, "shape") or isinstance(source, list | tuple):
        return Network.from_matrix(source, **rules)
    remedy = "; read a file or a built-in name with read_network" if isinstance(source, str | PathLike) else ""
    raise InputError(f"expected a Network, a networkx graph or a square matrix, not {type(source).__name__}{remedy}")
