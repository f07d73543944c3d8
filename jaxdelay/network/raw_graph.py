"""A graph as its source states it, before any rule is applied."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.errors import InputError

if TYPE_CHECKING:
    import networkx as nx

NODE_LIMIT = 10_000

Attributes = Mapping[str, Any]


def check_size(nodes: int) -> None:
    """Refuse a network whose dense matrices would be too large. Call it before allocating."""
    if nodes > NODE_LIMIT:
        raise InputError(f"the network has {nodes:,} nodes, past the limit of {NODE_LIMIT:,}; use a part of it")


def check_square(shape: Sequence[int]) -> int:
    """The number of nodes of a matrix of this shape, if it can be a network's."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"the matrix has shape {tuple(map(int, shape))}; give a square adjacency or Laplacian matrix")
    check_size(shape[0])
    return int(shape[0])


@dataclass
class RawGraph:
    """Nodes and links that may loop, repeat, point one way, fall apart or carry anything as a weight.

    `ends` holds positions in `nodes`, one row to a link; `weights`, `link_attributes`, `lines` and `directed` (unless
    it is one flag for all) follow its rows. A format with a place for weights fills `weights`, with None for a missing
    one. Otherwise they are looked for among the link attributes. `weight_names` is what they are usually called,
    and `weight_note` what to tell the user if they are used. `suspicion` is a likely cause if the graph falls apart.
    """

    nodes: Sequence[Hashable]
    ends: NDArray[np.int64]
    weights: Sequence[Any] | NDArray[Any] | None = None
    weight_names: tuple[str, ...] = ("weight",)
    weight_note: str = ""
    suspicion: str = ""
    directed: bool | Sequence[bool] = False
    is_matrix: bool = False
    parallel_links_add: bool = False
    keeps_zeros: bool = False
    node_attributes: Mapping[Hashable, Attributes] = field(default_factory=dict)
    link_attributes: Sequence[Attributes] = ()
    lines: Sequence[int] = ()
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_pairs(cls, nodes: Iterable[Hashable], pairs: Iterable[Sequence[Hashable]], **fields: Any) -> "RawGraph":
        """The graph of declared nodes and of links that name them."""
        position: dict[Hashable, int] = {}
        for node in nodes:
            if node in position:
                raise InputError(f"the node {node!r} is declared twice; give each node an id of its own")
            position[node] = len(position)
        try:
            ends = np.fromiter(map(position.__getitem__, chain.from_iterable(pairs)), dtype=np.int64)
        except KeyError as error:
            raise InputError(f"a link ends at {error}, which is not a declared node; declare it or fix it") from None
        return cls(list(position), ends.reshape(-1, 2), **fields)

    @classmethod
    def from_networkx(cls, graph: "nx.Graph") -> "RawGraph":
        """A networkx graph of any class, in its own order."""
        links = list(iter(graph.edges(data=True)))  # iter spares the view's slow len()
        return cls.from_pairs(
            graph,
            map(itemgetter(0, 1), links),
            directed=graph.is_directed(),
            parallel_links_add=graph.is_multigraph(),
            node_attributes=dict(graph.nodes(data=True)),
            link_attributes=[link[2] for link in links],
        )

    @classmethod
    def from_matrix(cls, matrix: Any, nodes: Iterable[Hashable] | None = None) -> "RawGraph":
        """An adjacency or Laplacian matrix, dense or sparse. Its nodes count from 0 unless given."""
        from scipy.sparse import issparse

        if not issparse(matrix):
            try:
                matrix = np.asarray(np.ma.filled(matrix, 0))
            except ValueError:
                raise InputError("the matrix has rows of different lengths; give a square one") from None
        n = check_square(matrix.shape)
        if matrix.dtype.kind not in "biufc" and not np.can_cast(matrix.dtype, np.float64):
            raise InputError(f"the matrix holds {matrix.dtype} values; give it a numeric dtype")
        labels = list(range(n) if nodes is None else nodes.tolist() if isinstance(nodes, np.ndarray) else nodes)
        if len(labels) != n or len(set(labels)) != n:
            raise InputError(f"the matrix has {n} rows and {len(set(labels))} different labels; give one to a row")
        if isinstance(matrix, np.ndarray):
            rows, columns = np.nonzero(matrix)
            return cls.from_entries(labels, rows, columns, matrix[rows, columns])
        entries = matrix.tocoo(copy=True)
        entries.sum_duplicates()
        return cls.from_entries(labels, entries.row, entries.col, entries.data)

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
        return cls(nodes, ends, np.real(values[stored]).astype(np.float64), directed=not mirrored, is_matrix=True)

    def describe(self, link: int) -> str:
        """Where to find a link, for a message."""
        u, v = (self.nodes[end] for end in self.ends[link])
        return f"link {u!r} – {v!r}" + (f" (line {self.lines[link]})" if len(self.lines) else "")
