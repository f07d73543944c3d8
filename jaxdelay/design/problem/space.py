"""A problem and its candidates as the solvers take them: dense, and padded to the ladder of sizes."""

from dataclasses import replace

import numpy as np

from jaxdelay.design.problem.candidates import Candidates, Links
from jaxdelay.design.problem.problem import Problem
from jaxdelay.measure.padding import padded, padded_links, padded_nodes
from jaxdelay.measure.poles import Measure
from jaxdelay.solvers.discrete.grids import AllPairs, Cells, Grid, LinkList, as_cells
from jaxdelay.solvers.discrete.space import Limits, Space

BUDGET_ROUNDING = 1 + 1e-12


def space_on(problem: Problem, links: Links, measure: Measure) -> Space:
    """The space of a list of links."""
    cells = padded_links(len(links.edges), max(512, 8 * padded_nodes(problem.network.n)))
    return _space(problem, measure, LinkList.of(links.edges, cells), as_cells(links.weights, cells))


def space_of(problem: Problem, candidates: Candidates, measure: Measure) -> Space:
    """The space of a verb's candidates, with their limits."""
    network, size = problem.network, padded_nodes(problem.network.n)
    prices = None
    if candidates.edges is None and candidates.at is None and candidates.usable is None and candidates.price_of is None:
        grid = AllPairs(np.int32(network.n), size)  # pyright: ignore[reportArgumentType]
        weights, present = grid.filled(float(candidates.weights)), grid.index(network.edges)
        weights.ravel()[present] = 0
        weights.ravel()[present[candidates.removable]] = -network.weights[candidates.removable]
        space = _space(problem, measure, grid, weights)
    else:
        links = candidates.listed()
        space, prices = space_on(problem, links, measure), links.prices
    if candidates.is_limited:
        prices = np.zeros_like(space.weights) if prices is None else as_cells(prices, space.weights.size)
        budget = 2 * prices.sum() if candidates.budget is None else candidates.budget * BUDGET_ROUNDING
        ports = np.full(network.n, size) if candidates.ports is None else candidates.ports
        space = replace(space, limits=Limits(prices, np.float64(budget), padded(ports.astype(float), size)))  # pyright: ignore
    if len(candidates.removable):
        weights = np.concatenate([network.weights, space.weights[space.weights > 0]])
        space = space.with_bridge_guard(network.n, float(weights.max() / weights.min()))
    return space


def _space(problem: Problem, measure: Measure, grid: Grid, weights: Cells | np.ndarray) -> Space:
    n, size = problem.network.n, padded_nodes(problem.network.n)
    L, Lo = (None if matrix is None else padded(matrix, size, size) for matrix in (problem.L, problem.Lo))
    return Space(measure, L, np.int32(n), np.float64(problem.tau), Lo, grid, weights, problem.guarded_delay)  # pyright: ignore[reportArgumentType]
