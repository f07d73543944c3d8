"""From a verb's arguments, which name nodes by label, to the links that it may change and their values."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxdelay.arguments import as_float, check_budget
from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.design.problem.problem import Problem
from jaxdelay.errors import InputError, check_count, check_positive, suggestion
from jaxdelay.model.controller import check_chances
from jaxdelay.network import Network
from jaxdelay.network.connectivity import link_matrix
from jaxdelay.network.delay import parse_packet_loss
from jaxdelay.network.geography import distances, signal_speed, within_range
from jaxdelay.network.merging import rows_among
from jaxdelay.network.words import as_number
from jaxdelay.search.candidates import Candidates, Lookup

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
    hop = link_matrix(network.n, network.edges).astype(bool)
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


def with_removals(candidates: Candidates, protect: Pairs | None, at: Iterable[Hashable] | None = None) -> Candidates:
    """With every link free to go that has an end `at` these nodes, unless it is protected."""
    network = candidates.network
    chosen = chosen_nodes(network, at)
    free = np.ones(network.m, bool) if chosen is None else np.logical_or(*chosen[network.edges.T])
    if protect is not None:
        free[named_rows(network, protect, network.edges, "protect")] = False
    return replace(candidates, removable=np.flatnonzero(free))


def new_links(
    problem: Problem,
    pairs: Pairs | None,
    weights: LinkValues | None = None,
    *,
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    cap: float | None = None,
    costs: LinkValues | str | None = None,
    budget: float | None = None,
    max_degree: int | None = None,
    latency: LinkValues | str | None = None,
    new_link_loss: LinkValues | None = None,
) -> Candidates:
    """Absent links, at the network's median weight unless `weights` or a `cap` says otherwise."""
    network = problem.network
    given = None if pairs is None else positions(network, pairs, "candidates")
    costs, budget = checked_prices(problem, costs, budget, "link")
    if latency is None and network.speed is not None:
        latency = "distance"
    by_distance = any(isinstance(source, str) and source == "distance" for source in (costs, latency))
    candidates = Candidates(
        problem.model,
        at=chosen_nodes(network, at),
        usable=placed_nodes(network, problem.notes) if by_distance else None,
        price_of=price_lookup(network, costs, given),
        latency_of=latency_lookup(network, latency, given),
        loss_of=loss_lookup(network, new_link_loss, given),
        budget=budget,
        ports=None if max_degree is None else _free_ports(network, check_count("max_degree", max_degree, 1)),
        leaders_may_fail=problem.criterion.over_leaders,
    )
    near = None if within is None else nearby(problem.model.coupling, within)
    default = network.median_weight if cap is None else cap
    if not network.m and weights is None and cap is None and problem.verb == "grow":
        problem.notes.append("with no links to take the median of, a new one has the weight 1; see --link-weight")
    if given is not None:
        edges, amounts = _distinct(problem, given, per_link(network, weights, given, default, "weights"), cap)
        kept = candidates.admits(edges) & (amounts > 0)
        if near is not None:
            kept &= rows_among(edges, near) >= 0
        too_far = kept & ~within_range(network, edges)
        if too_far.any():
            example = link_name(network, edges[too_far.argmax()])
            problem.notes.append(f"skipped the candidates that are out of range: {too_far.sum()}, such as {example}")
            kept &= ~too_far
        return replace(candidates, edges=edges[kept], weights=amounts[kept])

    if weights is not None and not is_one_number(weights):
        raise InputError("a weight to each link needs the links too; give candidates, or one weight for all")
    if near is not None:
        is_listed_once = network.directed | (near[:, 0] < near[:, 1])
        near = near[candidates.admits(near) & is_listed_once & within_range(network, near)]
    elif network.range is not None:
        near = candidates.pairs_in_range()
    weight = default if weights is None else check_positive("the weight of a new link", weights)
    return replace(candidates, edges=near, weights=weight)


def checked_prices(problem: Problem, costs: Any, budget: float | None, what: str) -> tuple[Any, float | None]:
    """The costs, which under a budget are 1 by default; and the budget, which is None for no limit."""
    most = budget if budget is None or budget == 0 else check_budget(budget)
    if most is None or most == np.inf:
        return costs, None
    if costs is None:
        problem.notes.append(f"no costs were given, so each new {what} counts 1 toward the budget")
        costs = 1.0
    return costs, float(most)


def _free_ports(network: Network, max_degree: int) -> np.ndarray:
    return max_degree - np.bincount(network.edges.ravel(), minlength=network.n)


def _distinct(problem: Problem, edges: Indices, weights: Floats, cap: float | None) -> tuple[Indices, Floats]:
    """Each candidate once, in the order in which they were first named."""
    network = problem.network
    if cap is None and np.isinf(weights).any():
        raise InputError(f"the candidate {link_name(network, edges[weights.argmax()])} needs a finite weight")
    _, first, inverse = np.unique(edges @ (network.n, 1), return_index=True, return_inverse=True)
    clashes = np.flatnonzero(weights != weights[first][inverse])
    if len(clashes):
        raise InputError(f"the candidate {link_name(network, edges[clashes[0]])} has two weights; list it once")
    rows = np.sort(first)
    present = rows_among(edges[rows], network.edges) >= 0
    if present.any():
        example = link_name(network, edges[rows[present][0]])
        problem.notes.append(f"skipped the candidates that are links already: {present.sum()}, such as {example}")
    return edges[rows], weights[rows]


def price_lookup(network: Network, costs: LinkValues | str | None, listed: Indices | None) -> Lookup | None:
    """Prices, which by "distance" are in km or the unit of x and y. A list follows the `listed` candidates."""
    return None if costs is None else _lookup(network, costs, listed, "the price (costs)", 1.0)


def latency_lookup(network: Network, latency: LinkValues | str | None, listed: Indices | None) -> Lookup | None:
    """Latencies, at the speed that the network's own came from if by "distance"."""
    if latency is None and network.latency is not None:
        raise InputError(
            "a new link needs a latency, as the others have; give latency as a number, one to each candidate, or "
            "'distance' (on the command line: --latency distance, --link-latency T, or a column in --candidates)"
        )
    if latency is None:
        return None
    speed = signal_speed(network, network.speed) if isinstance(latency, str) else 1.0
    return _lookup(network, latency, listed, "the latency", speed)


def loss_lookup(network: Network, loss: LinkValues | None, listed: Indices | None) -> Lookup | None:
    """The share of its packets that each new link loses."""
    if loss is None and network.link_loss is not None:
        raise InputError(
            "a new link needs a loss, as the others have; give new_link_loss as a number or one to each candidate (on "
            "the command line: --new-link-loss P, or a column link_loss or link_delivery in --candidates)"
        )
    if loss is None:
        return None
    shares = parse_packet_loss(loss, "new_link_loss") if is_one_number(loss) else loss
    look_up = _lookup(network, shares, listed, "the loss (new_link_loss)", 1.0)

    def checked(edges: Indices) -> Floats:
        found = look_up(edges)
        check_chances(found, "each new_link_loss")
        return found

    return checked


def node_prices(network: Network, costs: Any, needed: Indices) -> Floats:
    """The price of making each node a leader, from one number or by label. The `needed` nodes must have one."""
    if hasattr(costs, "items"):
        prices = np.full(network.n, np.nan)
        for label, price in costs.items():
            prices[network.index(label)] = as_float(price)
    elif np.isnan(as_float(costs)):
        raise InputError(f"a leader's price (costs) must be one number, or a mapping by node, not {costs!r}")
    else:
        prices = np.full(network.n, as_float(costs))
    wrong = needed[~((prices[needed] >= 0) & (prices[needed] < np.inf))]
    if len(wrong):
        fault = "missing" if np.isnan(prices[wrong[0]]) else prices[wrong[0]]
        raise InputError(
            f"the price (costs) is {fault} for {network.names[wrong[0]]!r}; give zero or more, or name the candidates"
        )
    return prices


def placed_nodes(network: Network, notes: list[str]) -> Bool[np.ndarray, " n"]:
    """Which nodes have coordinates. The others get no new link, and a note."""
    placed = network.places.known()
    if placed.sum() < 2:
        raise InputError("distance needs longitude and latitude, or x and y, and this network has none; give numbers")
    lost = np.flatnonzero(~placed)
    if len(lost):
        names = ", ".join(network.names[node] for node in lost[:5]) + (", …" if len(lost) > 5 else "")
        notes.append(f"nodes with no coordinates get no new link: {len(lost)} ({names})")
    return placed


def _lookup(network: Network, source: LinkValues | str, listed: Indices | None, role: str, km_each: float) -> Lookup:
    if isinstance(source, str):
        if source != "distance":
            raise InputError(f"{role} is {source!r}{suggestion(source, ['distance'])}; give numbers, or 'distance'")
        return lambda edges: distances(network, edges) / km_each
    in_order = by_pair(source) is None and not is_one_number(source)
    if in_order and listed is None:
        raise InputError(f"{role} comes as a list, which needs the links too; give candidates, or a mapping by pairs")
    values = per_link(network, source, listed, np.nan, role) if in_order and listed is not None else None

    def look_up(edges: Indices) -> Floats:
        if values is None or listed is None:
            found = per_link(network, source, edges, np.nan, role, may_name_others=True)
        else:
            found = values[rows_among(edges, listed)]
        if np.isinf(found).any():
            raise InputError(f"{role} is infinite for {link_name(network, edges[found.argmax()])}; drop that candidate")
        return found

    return look_up
