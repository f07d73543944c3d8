"""The links that a verb may add or remove, each with its signed weight."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from jaxdelay.design.problem.links import (
    Edges,
    Pairs,
    PerLink,
    absent_links,
    link_name,
    named_rows,
    near,
    per_link,
    positions,
    rows_among,
    touching,
)
from jaxdelay.design.problem.modes import Floats
from jaxdelay.design.problem.problem import Problem
from jaxdelay.errors import InputError, check_positive
from jaxdelay.network import Network
from jaxdelay.solvers.discrete.grids import AllPairs, LinkList, Pool, as_grid


class Offers(NamedTuple):
    """A pool of links, and the grid of what each may gain. Zero is no offer."""

    pool: Pool
    grid: Floats

    @classmethod
    def of(cls, edges: Edges, weights: Floats) -> "Offers":
        """The offers on a list of links."""
        return cls(LinkList.of(edges), as_grid(weights))

    def edges(self, indices: np.ndarray) -> Edges:
        """The links at these indices."""
        return np.stack(self.pool.ends(indices), axis=-1).astype(np.int64)

    def listed(self) -> tuple[Edges, Floats]:
        """The links on offer, and their weights."""
        indices = np.flatnonzero(self.grid)
        return self.edges(indices), self.grid.ravel()[indices]

    def plus(self, edges: Edges, weights: Floats) -> "Offers":
        """These offers and more, on other links."""
        if isinstance(self.pool, AllPairs):
            grid = self.grid.copy()
            grid.ravel()[self.pool.index(edges)] = weights
            return Offers(self.pool, grid)
        own_edges, own_weights = self.listed()
        return Offers.of(np.r_[own_edges, edges], np.r_[own_weights, weights])


def additions(
    problem: Problem,
    candidates: Pairs | None,
    weights: PerLink | None,
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    default: float | None = None,
) -> Offers:
    """Absent links, at the network's median weight unless `weights` or another `default` says otherwise."""
    network = problem.network
    default = float(np.median(network.weights)) if default is None else default
    if candidates is not None:
        edges, offered = _listed(problem, candidates, weights, default)
        kept = touching(network, edges, at) & near(network, within)[tuple(edges.T)]
        return Offers.of(edges[kept], offered[kept])
    if np.ndim(weights) or isinstance(weights, dict):  # pyright: ignore[reportArgumentType, reportCallIssue]
        raise InputError("a weight to each link needs the links too; give candidates, or one weight for all")
    weight = default if weights is None else check_positive("the weight of a new link", weights)
    if at is None and within is None:
        pool = AllPairs(network.n)
        grid = pool.filled(weight)
        grid.ravel()[pool.index(network.edges)] = 0
        return Offers(pool, grid)
    edges = absent_links(network, at, within)
    return Offers.of(edges, np.full(len(edges), weight))


def _listed(problem: Problem, candidates: Pairs, weights: PerLink | None, default: float) -> tuple[Edges, Floats]:
    network = problem.network
    edges = positions(network, candidates, "candidates")
    offered = per_link(network, weights, edges, default, "weights")
    if weights is not None and np.isinf(offered).any():
        raise InputError(f"the candidate {link_name(network, edges[offered.argmax()])} needs a finite weight")
    _, first, inverse = np.unique(edges @ (network.n, 1), return_index=True, return_inverse=True)
    if len(clashes := np.flatnonzero(offered != offered[first][inverse])):
        raise InputError(f"the candidate {link_name(network, edges[clashes[0]])} has two weights; list it once")
    rows = np.sort(first)
    present = rows_among(network, edges[rows], network.edges) >= 0
    if present.any():
        example = link_name(network, edges[rows[present][0]])
        problem.notes.append(f"skipped the candidates that are links already: {present.sum()}, such as {example}")
    return edges[rows[~present]], offered[rows[~present]]


def removals(network: Network, protect: Pairs | None, at: Iterable[Hashable] | None = None) -> tuple[Edges, Floats]:
    """The links that may go, each with minus its weight."""
    free = touching(network, network.edges, at)
    if protect is not None:
        free[named_rows(network, protect, network.edges, "protect")] = False
    return network.edges[free], -network.weights[free]
