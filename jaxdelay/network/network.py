"""Labelled links and weights, valid once built."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.display import Columns, data_frame, html_table
from jaxdelay.errors import InputError, check_positive, suggestion
from jaxdelay.network.attributes import column_of, names_in, node_table
from jaxdelay.network.cleaning import as_saved, clean, linked_in_range
from jaxdelay.network.connectivity import component_labels, roots
from jaxdelay.network.geography import DEGREES, Places, is_in_degrees, signal_speed, travel_times
from jaxdelay.network.latencies import holds_latencies, with_latencies
from jaxdelay.network.mark import MARK_KEY, Mark, SavedModel
from jaxdelay.network.matrices import Matrix, matrix_graph, position_graph
from jaxdelay.network.merging import has_repeats, rows_among
from jaxdelay.network.raw_graph import RawGraph, check_dense, check_size
from jaxdelay.network.rules import Rules
from jaxdelay.network.times import as_seconds
from jaxdelay.network.words import listed, plain

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

Keyword = Any  # the value of a field of `Rules`, which checks it
UsersAttributes = Mapping[str, Any]

_MOST_SUGGESTED = 20_000  # names to search for a near one
_OF_NODES = ("names", "places", "points", "_by_label", "_by_text")  # what is cached, and holds whatever the links
_LARGEST_DEGREE = np.finfo(np.float64).max / 2


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A connected network whose weights are coupling gains. Its arrays are read-only.

    `edges` holds positions in `nodes`, one row to a link with the smaller position first. Matrices and per-node
    arrays everywhere follow the order of `nodes`. Node attributes are keyed by label, link attributes by a row
    of `edges` as a tuple. `notes` says what reading changed or assumed.

    `latency` is each link's delay on top of τ, in seconds or as durations, and `speed` that by which it came from
    distance. If the network is `directed`, row (j, i) of `edges` means that i listens to j, and some node reaches all
    others. `link_loss` is the share of its packets that each link loses.

    With `allow_parts` it may be in several parts, or have several roots. The verbs then need leaders or a physical
    layer that reach them. `range` is the greatest distance between the ends of a new link. `saved_model` is the model
    that its file records, as keywords in the types of JSON, or None, and `saved_tau` is the delay. The verbs
    apply both. `in_seconds` says that its delay came with a unit, so that its weights are per second.
    """

    nodes: Sequence[Hashable]
    edges: NDArray[np.int64]
    weights: NDArray[np.float64]
    node_attributes: Mapping[Hashable, UsersAttributes] = field(default_factory=dict)
    link_attributes: Mapping[tuple[int, int], UsersAttributes] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    name: str = ""
    latency: NDArray[np.float64] | None = None
    directed: bool = False
    speed: float | None = None
    graph_attributes: UsersAttributes = field(default_factory=dict)
    allow_parts: bool = False
    range: float | None = None
    saved_model: SavedModel | None = None
    saved_tau: float | None = None
    in_seconds: bool = False
    link_loss: NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        check_size(len(self.nodes))
        nodes = self.nodes.tolist() if isinstance(self.nodes, np.ndarray) else self.nodes
        has_speed = self.speed is not None and self.latency is not None
        checked = {
            "nodes": tuple(nodes),
            "edges": _as_edges(self.edges, self.directed),
            "weights": _as_floats(self.weights, "weights"),
            "latency": None if self.latency is None else _as_latency(self.latency),
            "directed": bool(self.directed),
            "speed": check_positive("speed", self.speed) if has_speed else None,
            "range": None if self.range is None else check_positive("range", self.range),
        }
        checked["link_loss"] = _as_link_loss(self.link_loss, len(checked["edges"]))
        # The fields are frozen, so they are set as a pickle's are, which also makes the arrays read-only.
        self.__setstate__(checked)
        if self.n < 2 or len(set(self.nodes)) < self.n:
            raise InputError("a network needs two or more nodes, each with a label of its own")
        self._check_links()
        if not self.allow_parts:
            self.check_reach()
        if self.range is not None:
            self.places.check_known(self.nodes, np.arange(self.n), "links within a range")

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __setstate__(self, state: dict[str, object]) -> None:
        """Copies and pickles come this way too, since NumPy makes their arrays writable."""
        self.__dict__.update(state)
        for array in (self.edges, self.weights, self.latency, self.link_loss):
            if array is not None:
                array.flags.writeable = False

    def _with(self, **fields: object) -> "Network":
        """A copy with other values in fields that say nothing of the nodes. It is not checked."""
        known = self.__dict__
        kept = {name: known[name] for name in (*self.__dataclass_fields__, *_OF_NODES) if name in known}
        copy = object.__new__(type(self))
        copy.__setstate__(kept | fields)
        return copy

    def _check_links(self) -> None:
        n = self.n
        edges = self.edges
        weights = self.weights
        lightest = weights.min(initial=1)
        heaviest = weights.max(initial=0)
        if weights.shape != (len(edges),) or not (lightest > 0 and heaviest < np.inf):  # NaN fails both
            raise InputError("a network needs one finite weight above zero to each link")
        outside = edges.min(initial=0) < 0 or edges.max(initial=0) >= n
        if outside or (edges[:, 0] == edges[:, 1]).any() or has_repeats(edges):
            raise InputError(f"each link must join two different positions from 0 to {n - 1}, and appear once")
        if heaviest > _LARGEST_DEGREE / n:  # or else no degree can be too large
            degrees = np.bincount(edges.ravel(), weights.repeat(2))
            if degrees.max() > _LARGEST_DEGREE:
                raise InputError("the weights are too large to add up; give them in a larger unit")
        if self.latency is not None:
            self._check_latency(self.latency)
        if self.link_loss is not None:
            self._check_link_loss(self.link_loss)

    def _check_link_loss(self, loss: NDArray[np.float64]) -> None:
        valid = (loss >= 0) & (loss < 1)
        if not valid.all():
            row = valid.argmin()
            remedy = "leave that link out" if loss[row] == 1 else "give a chance from 0 to below 1, like 0.1 for 10%"
            raise InputError(f"{self._link_name(self.edges[row])} has the link_loss {loss[row]:g}; {remedy}")

    def _check_latency(self, latency: NDArray[np.float64]) -> None:
        if latency.shape != self.weights.shape:
            raise InputError(f"the latencies have shape {latency.shape}; give one to each of the {self.m:,} links")
        valid = np.isfinite(latency) & (latency >= 0)
        if not valid.all():
            row = valid.argmin()
            link = self._link_name(self.edges[row])
            raise InputError(f"{link} has the latency {latency[row]:g}; give seconds, zero or more")

    def check_reach(self) -> None:
        """Refuse a network that cannot agree without leaders."""
        if component_labels(self.n, self.edges).any():
            raise InputError(
                "the network is not connected, so it cannot agree; link its parts, take one of them, or give each a "
                "leader (--leaders) or a physical layer (--physical), with allow_parts in Python"
            )
        if not self.directed:
            return
        root_nodes = roots(self.n, self.edges)
        if len(root_nodes) > 1:
            both = " and ".join(repr(self.names[node]) for node in root_nodes[:2])
            raise InputError(
                f"no node reaches all others, so the network cannot agree: none reaches both {both}; add an arc, "
                "or lead each root (--leaders, with allow_parts in Python)"
            )

    def _link_name(self, ends: Iterable[int]) -> str:
        joint = " → " if self.directed else " – "
        return "link " + joint.join(repr(self.names[end]) for end in ends)

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        noun = "arcs" if self.directed else "links"
        values = [word for word, each in (("latencies", self.latency), ("losses", self.link_loss)) if each is not None]
        having = f" with {' and '.join(values)}" if values else ""
        return f"Network({name}{self.n} nodes, {self.m} {noun}{having})"

    @property
    def n(self) -> int:
        """The number of nodes."""
        return len(self.nodes)

    @property
    def m(self) -> int:
        """The number of links."""
        return len(self.weights)

    @property
    def mark(self) -> Mark:
        """What a saved copy must say of itself to read back as this network."""
        return Mark(
            directed=self.directed,
            latency=self.latency is not None,
            loss=self.link_loss is not None,
            speed=self.speed,
            parts=self.allow_parts,
            degrees=is_in_degrees(self.graph_attributes),
            range=self.range,
            model=self.saved_model,
            tau=self.saved_tau,
            seconds=self.in_seconds and self.saved_tau is not None,
        )

    @property
    def median_weight(self) -> float:
        """That of a new link, unless another is given. With no links it is 1."""
        if not self.m:
            return 1.0
        weights = np.sort(self.weights)  # np.median takes ten times as long
        return float(weights[(self.m - 1) // 2] + weights[self.m // 2]) / 2

    @cached_property
    def places(self) -> Places:
        """Where its attributes put each node."""
        return Places.of(self.nodes, self.node_attributes, self.graph_attributes)

    @cached_property
    def points(self) -> NDArray[np.float64]:
        """A Cartesian point to each node, whose distances rank as the true ones do. NaN where it has no place."""
        return self.places.points()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """What to call each node for people: its `label` attribute if it has one, told apart where it repeats."""
        table = node_table(self.nodes, self.node_attributes)
        called = self.nodes
        if "label" in names_in(table):
            labels = zip(self.nodes, column_of(table, "label"), strict=True)
            called = [node if label is None else label for node, label in labels]
        shown = tuple(map(str, called))
        if len(set(shown)) == self.n:
            return shown
        uses = Counter(shown)
        return tuple(name if uses[name] == 1 else f"{name} ({self.nodes[k]})" for k, name in enumerate(shown))

    @cached_property
    def _by_label(self) -> dict[Hashable, int]:
        return dict(zip(self.nodes, range(self.n), strict=True))

    @cached_property
    def _by_text(self) -> dict[str, int]:
        ids = list(map(str, self.nodes))
        spellings = (map(plain, self.names), map(plain, ids), self.names, ids)  # the later ones win
        return {key: position for keys in spellings for position, key in enumerate(keys)}

    def find(self, node: Hashable) -> int | None:
        """As `index`, or None for a node that it does not have."""
        if isinstance(node, Hashable) and node in self._by_label:
            return self._by_label[node]
        text = str(node)
        if text in self._by_label:
            return self._by_label[text]
        spellings = (text, plain(text), text.removesuffix(".0"))
        return next((self._by_text[key] for key in spellings if key in self._by_text), None)

    def index(self, node: Hashable) -> int:
        """The position of a node given by its label, that label as text, or its name."""
        position = self.find(node)
        if position is None:
            hint = suggestion(node, self.names[:_MOST_SUGGESTED])
            raise InputError(f"unknown node {node!r}{hint}; the nodes are named like {listed(self.names[:3])}")
        return position

    def positions_of(self, words: Sequence[Hashable]) -> list[int]:
        """Of the nodes that one file names. Shown names win over ids, since a label such as `3` can be another's id."""
        shown = {name: position for position, name in enumerate(self.names)}
        if all(str(word) in shown for word in words):
            return [shown[str(word)] for word in words]
        return [self.index(word) for word in words]

    def name_of(self, node: Hashable) -> str:
        """The name that people see for the node of this label. A leader's link comes from None."""
        return "reference" if node is None else self.names[self.index(node)]

    def ends_as_json(self, source: Hashable, target: Hashable) -> dict[str, object]:
        """The labels of a link's ends, and their names."""
        source_name = None if source is None else self.name_of(source)
        return {"source": source, "target": target, "source_name": source_name, "target_name": self.name_of(target)}

    def laplacian(self) -> NDArray[np.float64]:
        """The dense Laplacian, in float64. Row i holds what node i listens to, and sums to zero."""
        check_dense(self.n, "a dense Laplacian", "pass the network itself, or use its edges and weights")
        sources, targets = self.edges.T
        matrix = np.zeros((self.n, self.n))
        matrix[targets, sources] = -self.weights
        if self.directed:
            degrees = np.bincount(targets, self.weights, self.n)
        else:
            matrix[sources, targets] = -self.weights
            degrees = np.bincount(self.edges.ravel(), self.weights.repeat(2), self.n)
        np.fill_diagonal(matrix, degrees)
        return matrix

    def with_links(
        self, edges: ArrayLike, weights: ArrayLike, latency: ArrayLike | None = None, link_loss: ArrayLike | None = None
    ) -> "Network":
        """The same nodes and attributes with these links instead. A weight of zero is no link.

        Without `latency`, a link that stays keeps its own, and a new one takes it from distance if the others did.
        Without `link_loss`, a link that stays keeps its own too.
        """
        edges = _as_edges(edges, self.directed)
        weights = _as_floats(weights, "weights")
        latency = None if latency is None else _as_latency(latency)
        if weights.shape != (len(edges),) or (latency is not None and latency.shape != weights.shape):
            raise InputError(f"there are {len(edges):,} links; give one weight to each, and one latency if any")
        link_loss = _as_link_loss(link_loss, len(edges))
        kept = weights != 0
        if not kept.all():
            edges = edges[kept]
            weights = weights[kept]
            latency = None if latency is None else latency[kept]
            link_loss = None if link_loss is None else link_loss[kept]
        if latency is None and self.latency is not None:
            latency = self._latency_of(edges, self.latency)
        if link_loss is None and self.link_loss is not None:
            rows = rows_among(edges, self.edges)
            if (rows < 0).any():
                raise InputError("a new link needs a loss, as the others have; give link_loss, with one to every link")
            link_loss = self.link_loss[rows]
        links = {"edges": edges, "weights": weights, "latency": latency, "link_loss": link_loss}
        # The nodes are checked already, and new links alone cannot part them.
        changed = self._with(**links, notes=(), saved_model=None, saved_tau=None)
        changed._check_links()
        only_adds_links = np.array_equal(edges[: self.m], self.edges)
        if not (only_adds_links or self.allow_parts):
            changed.check_reach()
        return changed

    def with_link_loss(self, link_loss: ArrayLike | None) -> "Network":
        """The same network, whose links lose these shares of their packets: one for all, or one to each of `edges`."""
        network = self._with(link_loss=_as_link_loss(link_loss, self.m))
        if network.link_loss is not None:
            network._check_link_loss(network.link_loss)
        return network

    def as_layer(self, edges: ArrayLike, weights: ArrayLike, notes: tuple[str, ...] = ()) -> "Network":
        """Its nodes with these mutual links, which have no latency and need not connect them."""
        links = {"edges": _as_edges(edges, False), "weights": _as_floats(weights, "weights"), "link_attributes": {}}
        absent = dict.fromkeys(("latency", "link_loss", "speed", "range", "saved_model", "saved_tau"))
        layer = self._with(**links, **absent, directed=False, allow_parts=True, notes=notes)
        layer._check_links()
        return layer

    def allowing_parts(self) -> "Network":
        """The same network, whose changes may part it."""
        return self if self.allow_parts else self._with(allow_parts=True)

    def recording(self, model: SavedModel | None, tau: float | None) -> "Network":
        """The same network, meant for this model and this delay."""
        return self._with(saved_model=model, saved_tau=tau)

    def timed_in_seconds(self) -> "Network":
        """The same network, whose weights are known to be per second."""
        return self._with(in_seconds=True)

    def timed_by_distance(self, speed: float | None) -> "Network":
        """The same network, whose links are as late as they are long at this speed: by default, that in a fibre."""
        speed = signal_speed(self, speed)
        network = self._with(latency=travel_times(self, self.edges, speed), speed=speed)
        network._check_links()
        return network

    def known_to_be_connected(self) -> "Network":
        """The same network without `allow_parts`, for a caller that has checked its reach."""
        return self._with(allow_parts=False)

    def _latency_of(self, edges: NDArray[np.int64], known: NDArray[np.float64]) -> NDArray[np.float64]:
        rows = rows_among(edges, self.edges)
        latency = known[rows]
        in_range = ((edges >= 0) & (edges < self.n)).all(axis=1)  # the others are refused when the links are checked
        new = (rows < 0) & in_range
        if new.any():
            if self.speed is None:
                raise InputError(f"the new {self._link_name(edges[new][0])} has no latency; give one to every link")
            latency[new] = travel_times(self, edges[new], self.speed)
        return latency

    @classmethod
    def from_raw(cls, raw: RawGraph, name: str = "", **rules: Keyword) -> "Network":
        """The network that the cleaning rules make of a raw graph. `rules` are the keywords of `read_network`."""
        latencies = rules.pop("latency") if holds_latencies(rules.get("latency")) else None
        chosen = Rules(**rules)
        if (chosen.where or chosen.axes or chosen.node_column) and raw.column_use is None:
            raise InputError("--where, --axes and --node-column choose in a table of links or positions; this is none")
        saved = raw.mark or Mark()
        if (chosen.degrees or saved.degrees) and not is_in_degrees(raw.graph_attributes):
            raw = replace(raw, graph_attributes={**raw.graph_attributes, "crs": DEGREES})
        if chosen.range is not None:
            raw = linked_in_range(raw, chosen.range)
        if latencies is not None:
            raw = with_latencies(raw, latencies, replace(chosen, directed=as_saved(raw, chosen).directed))
        speed = None
        if raw.mark and as_saved(raw, chosen).latency in (None, "latency") and not chosen.round_trip:
            speed = raw.mark.speed  # it holds for the saved latencies alone
        network = cls(
            **clean(raw, chosen)._asdict(),
            name=name,
            speed=speed,
            graph_attributes=raw.graph_attributes,
            allow_parts=True,  # cleaning has seen to that
            range=chosen.range or saved.range,
            in_seconds=saved.seconds,
        )
        if chosen.saved_model:
            network = network.recording(saved.model, saved.tau)
        if chosen.latency == "distance":
            network = network.timed_by_distance(chosen.speed)
        strays = network.places.out_of_range(network.nodes) if network.node_attributes else ""
        notes = (*network.notes, strays) if strays else network.notes
        return network._with(allow_parts=chosen.allow_parts or saved.parts, notes=notes)

    @classmethod
    def from_networkx(cls, graph: "nx.Graph", **rules: Keyword) -> "Network":
        """The network of a networkx graph, with its attributes and its nodes in the graph's order."""
        return cls.from_raw(RawGraph.from_networkx(graph), **rules)

    @classmethod
    def from_matrix(cls, matrix: Matrix, nodes: Iterable[Hashable] | None = None, **rules: Keyword) -> "Network":
        """The network of an adjacency or Laplacian matrix, dense or sparse. Its nodes count from 0 unless given.

        `latency` may be a second matrix, of seconds. If `directed`, an adjacency's entry (j, i) is the arc j → i.
        With `range`, the rows are positions.
        """
        read = matrix_graph if rules.get("range") is None else position_graph
        return cls.from_raw(read(matrix, nodes), **rules)

    def _repr_html_(self) -> str:
        facts = {"nodes": self.n, "arcs" if self.directed else "links": self.m}
        return html_table(self.name or "Network", facts, self._columns(), self.notes)

    def to_pandas(self) -> "pd.DataFrame":
        """One row to a link: `source`, `target`, `weight`, and `latency` and `link_loss` if it has those."""
        return data_frame(self._columns())

    def _columns(self) -> Columns:
        source, target = np.array(self.names, dtype=object)[self.edges.T]
        return {"source": source, "target": target, **self.link_values()}

    def link_values(self) -> dict[str, NDArray[np.float64]]:
        """The arrays that it has along its links, under the names that files give them."""
        values = {"weight": self.weights, "latency": self.latency, "link_loss": self.link_loss}
        return {name: column for name, column in values.items() if column is not None}

    def to_networkx(self) -> "nx.Graph":
        """A networkx Graph or DiGraph with the labels, the attributes, and the columns of `to_pandas`."""
        import networkx as nx

        graph = nx.DiGraph() if self.directed else nx.Graph()
        graph.graph.update(self.graph_attributes)
        if self.mark.says_anything:
            graph.graph[MARK_KEY] = str(self.mark)
        graph.add_nodes_from((node, dict(self.node_attributes.get(node, {}))) for node in self.nodes)
        columns = self.link_values()
        rows = np.column_stack(list(columns.values())).tolist()
        links = []
        for (i, j), row in zip(self.edges.tolist(), rows, strict=True):
            attributes = dict(self.link_attributes.get((i, j), {}))
            attributes.update(zip(columns, row, strict=True))
            links.append((self.nodes[i], self.nodes[j], attributes))
        graph.add_edges_from(links)
        return graph


def _as_edges(given: ArrayLike, directed: bool) -> NDArray[np.int64]:
    """A copy with one row to a link. Two rows of more than two ends are the sources and the targets."""
    try:
        edges = np.asarray(given)
        edges = edges if edges.dtype.kind in "iu" else edges.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError("the edges must be pairs of positions in the nodes; look labels up with index()") from None
    if edges.ndim == 2 and len(edges) == 2 and edges.shape[1] != 2:
        edges = edges.T
    elif edges.ndim == 1 and edges.size % 2 == 0:
        edges = edges.reshape(-1, 2)
    are_whole = edges.dtype.kind != "f" or np.all((abs(edges) < 2**62) & (edges == edges.round()))
    if edges.shape[1:] != (2,) or not are_whole:
        raise InputError(f"the edges have shape {edges.shape}; give two whole positions to each link, in shape (m, 2)")
    edges = edges.astype(np.int64, order="C")
    if not directed:
        edges.sort(axis=1)
    return edges


def _as_latency(given: Any) -> NDArray[np.float64]:
    """Seconds, from numbers, durations or text such as `10ms`."""
    kind = "f"
    with suppress(TypeError, ValueError):  # what makes no array is refused as no numbers
        kind = np.asarray(given).dtype.kind if np.ndim(given) == 1 else "f"
    return as_seconds(given) if kind in "mOU" else _as_floats(given, "latencies")


def _as_link_loss(given: ArrayLike | None, m: int) -> NDArray[np.float64] | None:
    if given is None:
        return None
    loss = _as_floats(given, "losses (link_loss)")
    if loss.shape not in ((), (m,)):
        raise InputError(f"link_loss has the shape {loss.shape}; give one number, or one to each of the {m:,} links")
    return np.broadcast_to(loss, m).copy()


def _as_floats(given: ArrayLike, what: str) -> NDArray[np.float64]:
    with suppress(TypeError, ValueError):
        if np.asarray(given).dtype.kind not in "cmM":
            return np.array(given, dtype=np.float64)
    raise InputError(f"the {what} must be real numbers, one to each link")


def as_network(source: object, **rules: Keyword) -> Network:
    """The network of a networkx graph or a matrix. A `Network` stays as it is unless `rules` ask for a change."""
    if isinstance(source, Network):
        changes = rules if not rules or holds_latencies(rules.get("latency")) else Rules(**rules).changed()
        if changes.keys() - {"allow_parts"}:
            return Network.from_raw(_as_raw(source), source.name, **rules)
        return source.allowing_parts() if changes else source
    if _is_networkx_graph(source):
        return Network.from_networkx(source, **rules)
    if hasattr(source, "shape") or isinstance(source, list | tuple):
        return Network.from_matrix(source, **rules)
    remedy = "; read a file or a built-in name with read_network" if isinstance(source, str | PathLike) else ""
    raise InputError(f"expected a Network, a networkx graph or a square matrix, not {type(source).__name__}{remedy}")


def _is_networkx_graph(source: object) -> "TypeGuard[nx.Graph]":
    """Told by a method, since importing networkx takes time."""
    return hasattr(source, "is_multigraph") and not isinstance(source, type)


def _as_raw(network: Network) -> RawGraph:
    raw = RawGraph(
        network.nodes,
        network.edges,
        network.weights,
        latency=network.latency,
        loss=network.link_loss,
        directed=network.directed,
        mark=network.mark,
        notes=list(network.notes),
        graph_attributes=network.graph_attributes,
        node_attributes=network.node_attributes,
    )
    if network.link_attributes:
        raw.link_attributes = [network.link_attributes.get((i, j), {}) for i, j in network.edges.tolist()]
    return raw
