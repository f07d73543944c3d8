"""From a method's name to its search. Each is written once, and runs on whatever scorer the evaluator provides."""

from jaxdelay.design.discrete.auto import beat_greedy
from jaxdelay.design.discrete.exhaustive import by_exhaustion
from jaxdelay.design.discrete.greedy import best_of, best_random_moves, by_swaps, greedy_moves, price_powers
from jaxdelay.design.discrete.repair import pin_hubs, repair, still_unstable
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.searcher import Searcher, Strategy
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.rules import Best, Steepest
from jaxdelay.weights.status import Status

_LEAST_HARMFUL = Strategy.of("", Best(forced=True))


def choose(problem: Problem, candidates: Candidates, request: Request) -> Design:
    """The design that the request's method finds among the candidates."""
    searcher = Searcher.of(problem, candidates, request)
    method = request.method
    if request.swaps:
        return _rewired(searcher, request._replace(method="greedy"))
    if method == "sensitivity":
        return searcher.conclude(searcher.follow(Strategy.of("choosing links", Steepest()), request.k), request)
    if method == "random":
        return searcher.conclude(best_random_moves(searcher, request.k, request.seed, request.runs), request)
    if method in ("auto", "exhaustive"):
        design = by_exhaustion(searcher, request)
        if design is not None:
            return design

    if searcher.scorer.sketches:
        request = request._replace(method="sketch")
    lead = repair(searcher, request, _LEAST_HARMFUL) if candidates.gain is None else pin_hubs(searcher, request.k)
    if lead.status is Status.UNSTABLE:
        return still_unstable(searcher, lead, request)
    rest = searcher.after(lead.links)
    greedy = greedy_moves(rest, request.k - lead.size, request.exactly, shares_code=method == "auto")
    if method == "auto":
        return beat_greedy(searcher, lead, greedy, request)
    return searcher.conclude(lead.then(greedy), request)


def _rewired(searcher: Searcher, request: Request) -> Design:
    width = searcher.scorer.swap_width()
    if width < len(searcher.candidates.removable):
        searcher.problem.details.append(f"each move tried dropping at most the {width} links that are least missed")
    strategies = [by_swaps(searcher, power) for power in price_powers(searcher)]
    lead = repair(searcher, request, strategies[-1])
    if lead.status is Status.UNSTABLE:
        return searcher.conclude(lead, request)
    rest = searcher.after(lead.links)
    left = request.k - lead.size // 2
    return searcher.conclude(lead.then(best_of([rest.follow(strategy, left) for strategy in strategies])), request)
