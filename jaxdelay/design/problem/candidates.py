"""The links that a verb may add or remove, with their weights, prices and latencies, and the limits on them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxdelay.design.problem.links import (
    Edges,
    Floats,
    Indices,
    Pairs,
    PerLink,
    by_pair,
    chosen_nodes,
    link_name,
    named_rows,
    nearby,
    per_link,
    positions,
)
from jaxdelay.design.problem.pricing import Lookup, latency_lookup, placed_nodes, price_lookup
from jaxdelay.design.problem.problem import Problem
from jaxdelay.errors import InputError, check_count, check_positive
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among


class Links(NamedTuple):
    """Links with the signed weight that each gains, and its price and latency where those are in play."""

    edges: Edges
    weights: Floats
    prices: Floats | None = None
    latency: Floats | None = None

    def take(self, rows: Indices | Bool[np.ndarray, " m"]) -> "Links":
        """Some of them."""
        return Links(*(None if column is None else column[rows] for column in self))  # pyright: ignore[reportArgumentType]


@dataclass(frozen=True)
class Candidates:
    """What may change. Absent links are described and not listed, since a large network has too many.

    Attributes:
        edges: the links that may be added, at `weights`. None is every absent link that `admits` lets in.
        removable: the rows of the network's links that may go.
        at, usable: a new link has an end among the first of these nodes, and both among the second.
        budget, ports: the most to spend, and how many links each node may still take. None is no limit.
    """

    network: Network
    edges: Edges | None = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    weights: Floats | float = 0.0
    removable: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    at: Bool[np.ndarray, " n"] | None = None
    usable: Bool[np.ndarray, " n"] | None = None
    price_of: Lookup | None = None
    latency_of: Lookup | None = None
    budget: float | None = None
    ports: Indices | None = None

    @property
    def is_limited(self) -> bool:
        """Whether a budget or ports limit the choice."""
        return self.budget is not None or self.ports is not None

    def admits(self, edges: Edges) -> Bool[np.ndarray, " m"]:
        """Which pairs are absent, and have their ends where a new link may."""
        admitted = (rows_among(edges, self.network.edges) < 0) & (edges[:, 0] != edges[:, 1])
        admitted &= True if self.at is None else self.at[edges].any(axis=1)
        return admitted & (True if self.usable is None else self.usable[edges].all(axis=1))

    def additions(self, edges: Edges | None = None) -> Links:
        """The links that may be added. Where they are not listed, `edges` may name some that are admitted."""
        if edges is None and (edges := self.edges) is None:
            wanted = np.ones((self.network.n,) * 2, bool) if self.at is None else self.at[:, None] | self.at[None, :]
            edges = np.argwhere(wanted if self.network.directed else np.triu(wanted, 1))
            edges = edges[self.admits(edges)]
        return self.describe(edges, np.broadcast_to(self.weights, len(edges)))

    def listed(self) -> Links:
        """The additions, and then the removals with minus their weights."""
        network, added = self.network, self.additions()
        removed = self.describe(network.edges[self.removable], -network.weights[self.removable])
        return Links(*(None if a is None else np.concatenate([a, b]) for a, b in zip(added, removed, strict=True)))  # pyright: ignore

    def describe(self, edges: Edges, weights: Floats) -> Links:
        """These changes with their prices and latencies. A removal is free, and has its link's latency."""
        new, network = weights > 0, self.network
        prices = None if self.price_of is None else np.zeros(len(edges))
        latency = None if network.latency is None else network.latency[rows_among(edges, network.edges)]
        for column, lookup in ((prices, self.price_of), (latency, self.latency_of)):
            if column is not None and lookup is not None and new.any():
                column[new] = lookup(edges[new])
        return Links(edges, weights, prices, latency)

    def most_additions(self, k: int) -> int:
        """A bound on how many links k and the ports allow."""
        return (
            k if self.ports is None else min(k, (int(self.ports.clip(0).sum()) + 2 * min(k, len(self.removable))) // 2)
        )

    def with_removals(self, protect: Pairs | None, at: Iterable[Hashable] | None = None) -> "Candidates":
        """With every link free to go that has an end `at` these nodes, unless it is protected."""
        network, chosen = self.network, chosen_nodes(self.network, at)
        free = np.ones(network.m, bool) if chosen is None else np.logical_or(*chosen[network.edges.T])
        if protect is not None:
            free[named_rows(network, protect, network.edges, "protect")] = False
        return replace(self, removable=np.flatnonzero(free))


def new_links(
    problem: Problem,
    pairs: Pairs | None,
    weights: PerLink | None = None,
    *,
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    cap: float | None = None,
    costs: PerLink | str | None = None,
    budget: float | None = None,
    max_degree: int | None = None,
    latency: PerLink | str | None = None,
) -> Candidates:
    """Absent links, at the network's median weight unless `weights` or a `cap` says otherwise."""
    network = problem.network
    given = None if pairs is None else positions(network, pairs, "candidates")
    middle = np.sort(network.weights)[[(network.m - 1) // 2, network.m // 2]]  # np.median takes ten times as long
    default = float(middle[0] + middle[1]) / 2 if cap is None else cap
    if budget is not None and costs is None:
        problem.notes.append("no costs were given, so each new link counts 1 toward the budget")
    latency = "distance" if latency is None and network.speed is not None else latency
    by_distance = any(isinstance(source, str) and source == "distance" for source in (costs, latency))
    degrees = None if max_degree is None else np.bincount(network.edges.ravel(), minlength=network.n)
    candidates = Candidates(
        network,
        at=chosen_nodes(network, at),
        usable=placed_nodes(network, problem.notes) if by_distance else None,
        price_of=price_lookup(network, 1.0 if costs is None and budget is not None else costs, given),
        latency_of=latency_lookup(network, latency, given),
        budget=None if budget is None else 0.0 if budget == 0 else check_positive("budget", budget),
        ports=None if degrees is None else check_count("max_degree", max_degree, 1) - degrees,
    )
    near = None if within is None else nearby(network, within)
    if given is not None:
        edges, amounts = _distinct(problem, given, per_link(network, weights, given, default, "weights"), cap)
        kept = candidates.admits(edges) & (amounts > 0) & (near is None or rows_among(edges, near) >= 0)
        return replace(candidates, edges=edges[kept], weights=amounts[kept])
    if by_pair(weights) is not None or np.ndim(weights):  # pyright: ignore[reportArgumentType, reportCallIssue]
        raise InputError("a weight to each link needs the links too; give candidates, or one weight for all")
    if near is not None:
        near = near[candidates.admits(near) & (network.directed | (near[:, 0] < near[:, 1]))]
    weight = default if weights is None else check_positive("the weight of a new link", weights)
    return replace(candidates, edges=near, weights=weight)


def _distinct(problem: Problem, edges: Edges, weights: Floats, cap: float | None) -> tuple[Edges, Floats]:
    network = problem.network
    if cap is None and np.isinf(weights).any():
        raise InputError(f"the candidate {link_name(network, edges[weights.argmax()])} needs a finite weight")
    _, first, inverse = np.unique(edges @ (network.n, 1), return_index=True, return_inverse=True)
    if len(clashes := np.flatnonzero(weights != weights[first][inverse])):
        raise InputError(f"the candidate {link_name(network, edges[clashes[0]])} has two weights; list it once")
    rows = np.sort(first)
    if (present := rows_among(edges[rows], network.edges) >= 0).any():
        example = link_name(network, edges[rows[present][0]])
        problem.notes.append(f"skipped the candidates that are links already: {present.sum()}, such as {example}")
    return edges[rows], weights[rows]
