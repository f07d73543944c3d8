"""Which search answers a discrete verb, and the methods that run on the update engine."""

import numpy as np

from jaxdelay.design.discrete.effort import SECOND, swap_work
from jaxdelay.design.discrete.exhaustive import by_exhaustion
from jaxdelay.design.discrete.greedy import best_random_moves, greedy_moves
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.searcher import Searcher
from jaxdelay.design.discrete.stabilise import lead_in, still_unstable
from jaxdelay.design.problem.candidates import Candidates
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.solvers.discrete.rules import Best, Steepest
from jaxdelay.solvers.discrete.swaps import Rewire
from jaxdelay.solvers.status import Status

_SHORTEST_LIST = 8


def choose(problem: Problem, candidates: Candidates, request: Request) -> Design:
    """The design that the request's method finds among the candidates."""
    if not problem.is_convex:
        from jaxdelay.design.discrete.general.stepwise import step_by_step

        return step_by_step(problem, candidates, request)
    if request.method == "sketch" or problem.model.evaluator == "sparse" or problem.network.n > DENSE_LIMIT:
        from jaxdelay.design.discrete.large.sketch import by_sketch

        return by_sketch(problem, candidates, request)
    searcher, (k, method, _, exactly, swaps, seed, runs) = Searcher.of(problem, candidates, request.measure), request
    if swaps:
        return _by_swaps(searcher, k)
    if method == "sensitivity":
        return searcher.conclude(searcher.follow("choosing links", Steepest(), k), method, k)
    if method == "random":
        return searcher.conclude(best_random_moves(searcher, k, seed, runs), method, k)
    if method != "greedy" and (design := by_exhaustion(searcher, request, SECOND if method == "auto" else None)):
        return design

    lead = lead_in(searcher, k, Best(True), 1)
    if lead.status is Status.UNSTABLE:
        return still_unstable(searcher, lead, k, method)
    greedy = greedy_moves(searcher.after(lead.indices), k - len(lead.indices), exactly, any_rule=method == "auto")
    if method != "auto":
        return searcher.conclude(lead.then(greedy), method, k, forced=exactly)

    from jaxdelay.design.discrete.auto import beat_greedy  # brings in optax

    return beat_greedy(searcher, lead, greedy, request)


def _by_swaps(searcher: Searcher, k: int) -> Design:
    removable = len(searcher.candidates.removable)
    shortlist = min(removable, max(_SHORTEST_LIST, int(SECOND / 20 / swap_work(searcher))))
    if shortlist < removable:
        searcher.problem.notes.append(f"each move tried dropping the {shortlist} links that are least missed")
    rules = [
        Rewire(np.int32(shortlist), np.float64(power))
        for power in (0, 1)[: 1 + (searcher.candidates.budget is not None)]
    ]
    moves = lead = lead_in(searcher, k, rules[-1], 2)
    if lead.status is not Status.UNSTABLE:
        rest, left = searcher.after(lead.indices), k - len(lead.indices) // 2
        moves = lead.then(
            min((rest.follow("moving links", rule, left, 2) for rule in rules), key=lambda m: m.history[-1])
        )
    return searcher.conclude(moves, "greedy", k)
