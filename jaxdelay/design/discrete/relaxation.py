"""The convex relaxation of a discrete search."""

from dataclasses import replace

import numpy as np

from jaxdelay.design.continuous.driver import Settings
from jaxdelay.design.continuous.shares import best_shares
from jaxdelay.design.discrete.searcher import Searcher
from jaxdelay.measure.scorer.candidates import Floats, Links

_GAP = 1e-5


def relax(searcher: Searcher, chosen: Links, k: int, iterations: int) -> tuple[Floats, float]:
    """Give each link a share in [0, 1], summing to at most k. Return each cell's share, and the bound."""
    problem = searcher.problem
    candidates = searcher.candidates
    board = searcher.first_board
    is_candidate = board.space.weights != 0
    shares = np.zeros(is_candidate.shape)
    shares.flat[board.indices_of(chosen.edges)] = 1
    relaxing = replace(problem, report=lambda gap, *of: problem.report(f"relaxing, {gap}", *of))
    budget = None if candidates.budget is None else candidates.spendable
    settings = Settings(_GAP, iterations)
    minimum = best_shares(relaxing, board.links(), shares[is_candidate], k, settings, budget, candidates.ports)
    bound = float(minimum.bounds[-1])
    problem.notes.append(f"the relaxation ran {len(minimum.history)} iterations and proves {max(bound, 0):.6g}")
    # Under limits the iterates near the optimum from outside, so the last says more than the best that is feasible.
    shares[is_candidate] = minimum.last if candidates.is_limited or problem.needs_room else minimum.x
    return shares, bound
