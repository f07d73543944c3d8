"""From links as users name them, by their nodes' labels, to arrays of positions."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.errors import InputError, check_count
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among
from jaxdelay.network.words import as_number

Pairs = Iterable[Iterable[Hashable]]
LinkValues = ArrayLike | Mapping[tuple[Hashable, Hashable], float]
"""One number for all links, a list in their order, or values by pairs of labels in a mapping or a Series."""

_MOST_NEARBY = 10**8


def link_name(network: Network, edge: Iterable[int]) -> str:
    """A link as messages call it."""
    return (" → " if network.directed else " – ").join(network.names[position] for position in edge)


def positions(network: Network, pairs: Pairs, role: str) -> Indices:
    """The (m, 2) positions of pairs of labels, the smaller first unless the network is directed."""
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise InputError(f"{role} must be a list of pairs of nodes, not {pairs!r}")
    edges = []
    for pair in _as_labels(pairs):
        ends = [] if isinstance(pair, str) or not isinstance(pair, Iterable) else list(pair)
        if len(ends) != 2:
            raise InputError(f"{role} must be a list of pairs of nodes, and {pair!r} is not a pair")
        edge = [network.index(end) for end in ends]
        if edge[0] == edge[1]:
            raise InputError(f"{role} joins node {network.names[edge[0]]!r} to itself; drop that pair")
        edges.append(edge if network.directed else sorted(edge))
    return np.array(edges, np.int64).reshape(-1, 2)


def named_rows(network: Network, pairs: Pairs, among: Indices, role: str) -> Indices:
    """The rows of `among` that `pairs` name. Each must be there."""
    edges = positions(network, pairs, role)
    rows = rows_among(edges, among)
    if np.any(rows < 0):
        raise InputError(
            f"{role} names {link_name(network, edges[rows.argmin()])}, which is not a link; drop that pair"
        )
    return rows


def by_pair(values: Any) -> Mapping | None:
    """The values as a mapping, if they are labelled by pairs of nodes. Labels win over positions."""
    if isinstance(values, Mapping):
        return values
    if not (hasattr(values, "loc") and np.ndim(values) == 1):
        return None
    items = list(values.items())
    if not (items and all(isinstance(label, tuple) for label, _ in items)):
        return None
    mapping = dict(items)
    if len(mapping) < len(items):
        raise InputError("a Series of values to links names a link twice; keep one of its rows")
    return mapping


def per_link(
    network: Network,
    values: LinkValues | None,
    edges: Indices,
    default: float,
    role: str,
    *,
    may_name_others: bool = False,
) -> Floats:
    """One number, zero or more, to each of `edges`. With a `default` of NaN, a mapping must name them all."""
    result = np.full(len(edges), default)
    is_given = ~np.isnan(result)
    mapping = by_pair(values)
    if mapping is not None:
        if may_name_others:
            named = positions(network, mapping, role)
        else:
            named = edges[named_rows(network, mapping, edges, role)]
        numbers = _numbers(list(mapping.values()))
        clashes = np.flatnonzero(numbers[rows_among(named, named)] != numbers)
        if len(clashes) and not np.isnan(numbers).any():
            raise InputError(f"{role} gives {link_name(network, named[clashes[0]])} two values; keep one")
        rows = rows_among(edges, named)
        result[rows >= 0] = numbers[rows[rows >= 0]]
        is_given |= rows >= 0
    elif values is not None:
        numbers = _numbers(values)
        if numbers.shape not in ((), result.shape):
            raise InputError(f"{role} must be one number, or one to each of the {len(edges)} links")
        result[:] = numbers
        is_given[:] = True
    wrong = np.flatnonzero(~(result >= 0))
    if len(wrong):
        row = wrong[0]
        fault = "missing" if not is_given[row] else "not a number" if np.isnan(result[row]) else result[row]
        raise InputError(f"{role} is {fault} for {link_name(network, edges[row])}; give zero or more")
    return result


def is_one_number(values: Any) -> bool:
    """Whether they are neither a list nor labelled by pairs."""
    return by_pair(values) is None and np.ndim(values) == 0


def _as_labels(values: Any) -> Any:
    """An array or a table as lists of Python's objects, which is what labels are."""
    return np.asarray(values, object).tolist() if hasattr(values, "shape") else values


def _numbers(values: object) -> Floats:
    """NaN for whatever is no number."""
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        return np.vectorize(as_number, otypes=[float])(np.asarray(values, object))


def chosen_nodes(network: Network, at: Iterable[Hashable] | None) -> Bool[np.ndarray, " n"] | None:
    """The mask of the nodes named, if any are."""
    if at is None:
        return None
    labels = _as_labels(at)
    nodes = [labels] if isinstance(labels, str) or not isinstance(labels, Iterable) else labels
    return np.isin(np.arange(network.n), [network.index(node) for node in nodes])


def nearby(network: Network, within: int) -> Indices:
    """The pairs of different nodes, in both orders, that lie within so many hops. They come sorted."""
    from scipy.sparse import csr_array

    hop = csr_array((np.ones(network.m, bool), tuple(network.edges.T)), shape=(network.n, network.n))
    hop = hop + hop.T
    reached = hop
    for _ in range(check_count("within", within, 2) - 1):
        further = reached + reached @ hop
        if further.nnz == reached.nnz:
            break
        reached = further
        if reached.nnz > _MOST_NEARBY:
            raise InputError(f"more than {_MOST_NEARBY:,} pairs lie within {within} hops; lower within")
    reached.sort_indices()
    pairs = np.column_stack(reached.nonzero()).astype(np.int64)
    return pairs[pairs[:, 0] != pairs[:, 1]]
