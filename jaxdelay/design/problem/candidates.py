"""From a verb's arguments to the links that it may add or remove."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np

from jaxdelay.arguments import check_budget
from jaxdelay.design.problem.links import (
    LinkValues,
    Pairs,
    chosen_nodes,
    is_one_number,
    link_name,
    named_rows,
    nearby,
    per_link,
    positions,
)
from jaxdelay.design.problem.pricing import latency_lookup, placed_nodes, price_lookup
from jaxdelay.design.problem.problem import Problem
from jaxdelay.errors import InputError, check_count, check_positive
from jaxdelay.network import Network
from jaxdelay.network.geography import pairs_in_range, within_range
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import Candidates, Edges, Floats, Links

__all__ = ["Candidates", "Links", "checked_budget", "new_links", "with_removals"]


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
        network,
        at=chosen_nodes(network, at),
        usable=placed_nodes(network, problem.notes) if by_distance else None,
        price_of=price_lookup(network, costs, given),
        latency_of=latency_lookup(network, latency, given),
        budget=budget,
        ports=None if max_degree is None else _free_ports(network, check_count("max_degree", max_degree, 1)),
        leaders=problem.model.leaders,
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


def _distinct(problem: Problem, edges: Edges, weights: Floats, cap: float | None) -> tuple[Edges, Floats]:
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
