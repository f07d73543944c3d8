"""From links as users name them, by their nodes' labels, to arrays of positions."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.errors import InputError, check_count
from jaxdelay.network import Network

Edges = NDArray[np.int64]
Pairs = Iterable[Iterable[Hashable]]
PerLink = ArrayLike | Mapping[tuple[Hashable, Hashable], float]


def link_name(network: Network, edge: Iterable[int]) -> str:
    """A link as messages call it."""
    return " – ".join(network.names[position] for position in edge)


def positions(network: Network, pairs: Pairs, role: str) -> Edges:
    """The (m, 2) positions of pairs of labels, the smaller first."""
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise InputError(f"{role} must be a list of pairs of nodes, not {pairs!r}")
    edges = []
    for pair in pairs.tolist() if isinstance(pairs, np.ndarray) else pairs:
        ends = [] if isinstance(pair, str) or not isinstance(pair, Iterable) else list(pair)
        if len(ends) != 2:
            raise InputError(f"{role} must be a list of pairs of nodes, and {pair!r} is not a pair")
        edges.append(sorted(map(network.index, ends)))
        if edges[-1][0] == edges[-1][1]:
            raise InputError(f"{role} joins node {network.names[edges[-1][0]]!r} to itself; drop that pair")
    return np.array(edges, np.int64).reshape(-1, 2)


def rows_among(network: Network, edges: Edges, among: Edges) -> NDArray[np.int64]:
    """The row of `among` that holds each of `edges`, or -1."""
    keys, wanted = among @ (network.n, 1), edges @ (network.n, 1)
    if not len(keys):
        return np.full(len(edges), -1)
    order = np.argsort(keys)
    rows = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
    return np.where(keys[rows] == wanted, rows, -1)


def named_rows(network: Network, pairs: Pairs, among: Edges, role: str) -> NDArray[np.int64]:
    """The rows of `among` that `pairs` name. Each must be there."""
    edges = positions(network, pairs, role)
    rows = rows_among(network, edges, among)
    if np.any(rows < 0):
        raise InputError(
            f"{role} names {link_name(network, edges[rows.argmin()])}, which is not a link; drop that pair"
        )
    return rows


def per_link(network: Network, values: PerLink | None, edges: Edges, default: float, role: str) -> NDArray[np.float64]:
    """One number, zero or more, to each of `edges`: from one number, a list, or a mapping from pairs."""
    rows: Any = slice(None)
    if isinstance(values, Mapping):
        rows, values = named_rows(network, values, edges, role), list(values.values())
    result = np.full(len(edges), default)
    try:
        if values is not None and np.shape(values) not in ((), result[rows].shape):
            raise ValueError
        result[rows] = default if values is None else values
    except (TypeError, ValueError):
        raise InputError(f"{role} must be one number, or one to each of the {len(edges)} links") from None
    if len(wrong := np.flatnonzero(~(result >= 0))):
        raise InputError(f"{role} is {result[wrong[0]]} for {link_name(network, edges[wrong[0]])}; give zero or more")
    return result


def touching(network: Network, edges: Edges, at: Iterable[Hashable] | None) -> NDArray[np.bool_]:
    """Which of `edges` have an end among the nodes `at`; all of them if that is None."""
    chosen = _chosen(network, at)
    return chosen[edges[:, 0]] | chosen[edges[:, 1]]


def absent_links(network: Network, at: Iterable[Hashable] | None = None, within: int | None = None) -> Edges:
    """The pairs with no link, that have an end `at` these nodes and lie `within` so many hops."""
    chosen = _chosen(network, at)
    wanted = np.triu((chosen[:, None] | chosen[None, :]) & near(network, within), 1)
    wanted[tuple(network.edges.T)] = False
    return np.argwhere(wanted)


def near(network: Network, within: int | None) -> NDArray[np.bool_]:
    """Which pairs of nodes lie within so many hops, as a matrix."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    if within is None:
        return np.broadcast_to(True, (network.n, network.n))
    graph = csr_array((network.weights, tuple(network.edges.T.astype("int32"))), shape=(network.n, network.n))
    return dijkstra(graph, directed=False, unweighted=True, limit=check_count("within", within, 2)) < np.inf


def _chosen(network: Network, at: Iterable[Hashable] | None) -> NDArray[np.bool_]:
    if at is None:
        return np.ones(network.n, bool)
    nodes = [at] if isinstance(at, str) or not isinstance(at, Iterable) else at
    return np.isin(np.arange(network.n), [network.index(node) for node in nodes])
