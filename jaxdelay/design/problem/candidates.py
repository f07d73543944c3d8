"""From a verb's arguments to the links that it may add or remove, with their prices and latencies."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxdelay.arguments import as_float, check_budget
from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.design.problem.links import (
    LinkValues,
    Pairs,
    by_pair,
    chosen_nodes,
    is_one_number,
    link_name,
    named_rows,
    nearby,
    per_link,
    positions,
)
from jaxdelay.design.problem.problem import Problem
from jaxdelay.errors import InputError, check_count, check_positive, suggestion
from jaxdelay.network import Network
from jaxdelay.network.geography import distances, pairs_in_range, signal_speed, within_range
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import Candidates, Lookup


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
) -> Candidates:
    """Absent links, at the network's median weight unless `weights` or a `cap` says otherwise."""
    network = problem.network
    given = None if pairs is None else positions(network, pairs, "candidates")
    budget = checked_budget(budget)
    if budget is not None and costs is None:
        problem.notes.append("no costs were given, so each new link counts 1 toward the budget")
        costs = 1.0
    if latency is None and network.speed is not None:
        latency = "distance"
    by_distance = any(isinstance(source, str) and source == "distance" for source in (costs, latency))
    candidates = Candidates(
        problem.model,
        at=chosen_nodes(network, at),
        usable=placed_nodes(network, problem.notes) if by_distance else None,
        price_of=price_lookup(network, costs, given),
        latency_of=latency_lookup(network, latency, given),
        budget=budget,
        ports=None if max_degree is None else _free_ports(network, check_count("max_degree", max_degree, 1)),
    )
    near = None if within is None else nearby(network, within)
    default = network.median_weight if cap is None else cap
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
    if near is None and network.range is not None:
        pairs_near = pairs_in_range(network)
        near = np.concatenate([pairs_near, pairs_near[:, ::-1]]) if network.directed else pairs_near
    if near is not None:
        is_listed_once = network.directed | (near[:, 0] < near[:, 1])
        near = near[candidates.admits(near) & is_listed_once & within_range(network, near)]
    weight = default if weights is None else check_positive("the weight of a new link", weights)
    return replace(candidates, edges=near, weights=weight)


def checked_budget(budget: float | None) -> float | None:
    """Zero or more, or None for no limit."""
    if budget is None:
        return None
    most = 0.0 if budget == 0 else check_budget(budget)
    return most if most < np.inf else None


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
