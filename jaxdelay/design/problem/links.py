"""From links as users name them, by their nodes' labels, to arrays of positions."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxdelay.errors import InputError, check_count
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among
from jaxdelay.network.words import as_number

Edges = Int[np.ndarray, "m 2"]
Floats = Float[np.ndarray, "..."]
Indices = Int[np.ndarray, " count"]
Pairs = Iterable[Iterable[Hashable]]
PerLink = ArrayLike | Mapping[tuple[Hashable, Hashable], float]
"""One number for all links, a list in their order, or values by pairs of labels in a mapping or a Series."""

_MOST_NEARBY = 10**8


def link_name(network: Network, edge: Iterable[int]) -> str:
    """A link as messages call it."""
    return (" → " if network.directed else " – ").join(network.names[position] for position in edge)


def positions(network: Network, pairs: Pairs, role: str) -> Edges:
    """The (m, 2) positions of pairs of labels, the smaller first unless the network is directed."""
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise InputError(f"{role} must be a list of pairs of nodes, not {pairs!r}")
    edges = []
    for pair in np.asarray(pairs, object).tolist() if hasattr(pairs, "shape") else pairs:
        ends = [] if isinstance(pair, str) or not isinstance(pair, Iterable) else list(pair)
        if len(ends) != 2:
            raise InputError(f"{role} must be a list of pairs of nodes, and {pair!r} is not a pair")
        edges.append((list if network.directed else sorted)(map(network.index, ends)))
        if edges[-1][0] == edges[-1][1]:
            raise InputError(f"{role} joins node {network.names[edges[-1][0]]!r} to itself; drop that pair")
    return np.array(edges, np.int64).reshape(-1, 2)


def named_rows(network: Network, pairs: Pairs, among: Edges, role: str) -> Indices:
    """The rows of `among` that `pairs` name. Each must be there."""
    edges = positions(network, pairs, role)
    rows = rows_among(edges, among)
    if np.any(rows < 0):
        raise InputError(
            f"{role} names {link_name(network, edges[rows.argmin()])}, which is not a link; drop that pair"
        )
    return rows


def by_pair(values: object) -> Mapping | None:
    """The values as a mapping, if they are labelled by pairs of nodes. Labels win over positions."""
    if isinstance(values, Mapping):
        return values
    if not (hasattr(values, "loc") and np.ndim(values) == 1):  # pyright: ignore[reportArgumentType, reportCallIssue]
        return None
    items = list(values.items())  # pyright: ignore[reportAttributeAccessIssue]
    if not (items and all(isinstance(label, tuple) for label, _ in items)):
        return None
    if len(mapping := dict(items)) < len(items):
        raise InputError("a Series of values to links names a link twice; keep one of its rows")
    return mapping


def per_link(
    network: Network, values: PerLink | None, edges: Edges, default: float, role: str, *, may_name_others: bool = False
) -> Floats:
    """One number, zero or more, to each of `edges`. With a `default` of NaN, a mapping must name them all."""
    result, rows = np.full(len(edges), default), np.arange(len(edges))
    given = ~np.isnan(result)
    if (mapping := by_pair(values)) is not None:
        named = (
            positions(network, mapping, role) if may_name_others else edges[named_rows(network, mapping, edges, role)]
        )
        rows, values = rows_among(edges, named), list(mapping.values())
        numbers = _numbers(values)
        if len(clashes := np.flatnonzero(numbers[rows_among(named, named)] != numbers)) and not np.isnan(numbers).any():
            raise InputError(f"{role} gives {link_name(network, named[clashes[0]])} two values; keep one")
        result[rows >= 0], given = numbers[rows[rows >= 0]], given | (rows >= 0)
    elif values is not None:
        if (numbers := _numbers(values)).shape not in ((), result.shape):
            raise InputError(f"{role} must be one number, or one to each of the {len(edges)} links")
        result[:], given[:] = numbers, True
    if len(wrong := np.flatnonzero(~(result >= 0))):
        e = wrong[0]
        fault = "missing" if not given[e] else "not a number" if np.isnan(result[e]) else result[e]
        raise InputError(f"{role} is {fault} for {link_name(network, edges[e])}; give zero or more")
    return result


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
    at = np.asarray(at, object).tolist() if hasattr(at, "shape") else at
    nodes = [at] if isinstance(at, str) or not isinstance(at, Iterable) else at
    return np.isin(np.arange(network.n), [network.index(node) for node in nodes])


def nearby(network: Network, within: int) -> Edges:
    """The pairs of different nodes, in both orders, that lie within so many hops. They come sorted."""
    from scipy.sparse import csr_array

    hop = csr_array((np.ones(network.m, bool), tuple(network.edges.T)), shape=(network.n, network.n))
    reached = hop = hop + hop.T
    for _ in range(check_count("within", within, 2) - 1):
        if (further := reached + reached @ hop).nnz == reached.nnz:
            break
        if (reached := further).nnz > _MOST_NEARBY:
            raise InputError(f"more than {_MOST_NEARBY:,} pairs lie within {within} hops; lower within")
    reached.sort_indices()
    pairs = np.column_stack(reached.nonzero()).astype(np.int64)
    return pairs[pairs[:, 0] != pairs[:, 1]]
