"""The convex relaxation of a discrete search."""

from dataclasses import replace

import numpy as np

from jaxdelay.design.continuous.latency_bound import latency_bound
from jaxdelay.design.continuous.shares import best_shares
from jaxdelay.design.continuous.task import task_on
from jaxdelay.design.discrete.searcher import Searcher
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import Floats, Links
from jaxdelay.weights.driver import Settings
from jaxdelay.weights.solver.budget import Budget

_GAP = 1e-5


def relax(searcher: Searcher, chosen: Links, k: int, iterations: int) -> tuple[Floats, float]:
    """Give each link a share in [0, 1], summing to at most k. Return each cell's share, and the bound."""
    problem = searcher.scored
    candidates = searcher.candidates
    board = searcher.first_board
    is_candidate = board.space.weights != 0
    shares = np.zeros(is_candidate.shape)
    shares.flat[board.indices_of(chosen.edges)] = 1
    relaxing = replace(problem, report=lambda gap, *of: problem.report(f"relaxing, {gap}", *of))
    budget = None if candidates.budget is None else candidates.spendable
    settings = Settings(_GAP, iterations)
    minimum = best_shares(relaxing, board.links(), shares[is_candidate], k, settings, budget, candidates.ports)
    bound = minimum.bound
    proven = bound / searcher.delivered
    problem.details.append(f"the relaxation ran {len(minimum.history)} iterations and proves ρ_ss ≥ {proven:.6g}")
    # Under limits the iterates near the optimum from outside, so the last says more than the best that is feasible.
    shares[is_candidate] = minimum.last if candidates.is_limited or problem.needs_room else minimum.x
    return shares, bound


def bound_with_latencies(searcher: Searcher, chosen: Links, k: int) -> float:
    """The bound by the impulse response, over the same shares of the new links. It is 0 where none is known."""
    links = searcher.candidates.additions()
    shares = 1.0 * (rows_among(links.edges, chosen.edges) >= 0)
    budget = Budget(k, np.zeros_like(shares), np.ones_like(shares), np.ones_like(shares))
    return latency_bound(searcher.scored, task_on(searcher.scored, links, keeps_links=True), budget, shares)
