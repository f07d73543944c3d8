"""From a method's name to its search. Each is written once, and runs on every scorer."""

from dataclasses import replace

import numpy as np

from jaxdelay.design.discrete.auto import beat_greedy
from jaxdelay.design.discrete.choice import Choice
from jaxdelay.design.discrete.exhaustive import by_exhaustion
from jaxdelay.design.discrete.repair import pin_hubs, repair, still_unstable
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.greedy import Best, Steepest, best_of, greedy_moves, price_powers, random_runs
from jaxdelay.search.local import Rewire
from jaxdelay.search.scorer import Hints
from jaxdelay.weights.status import Status


def design_by(problem: Problem, candidates: Candidates, request: Request) -> Design:
    """The design that the request's method finds among the candidates."""
    choice = Choice.of(problem, candidates, request._replace(method="greedy") if request.swaps else request)
    searcher = choice.searcher
    method = request.method
    if request.swaps:
        return _rewired(choice)
    if method == "sensitivity":
        return choice.conclude(searcher.follow("choosing links", Steepest(), request.k))
    if method == "random":
        return _best_run(choice)
    if method in ("auto", "exhaustive"):
        design = by_exhaustion(choice)
        if design is not None:
            return design
    if searcher.scorer.sketches:
        choice = replace(choice, request=request._replace(method="sketch"))
    lead = repair(choice, Best(forced=True), Hints()) if candidates.gain is None else pin_hubs(choice)
    if lead.status is Status.UNSTABLE:
        return still_unstable(choice, lead)
    rest = searcher.after(lead.links)
    greedy = greedy_moves(rest, request.k - lead.size, request.exactly, shares_code=method == "auto")
    return beat_greedy(choice, lead, greedy) if method == "auto" else choice.conclude(lead.then(greedy))


def _best_run(choice: Choice) -> Design:
    runs = random_runs(choice.searcher, choice.request.k, choice.request.runs)
    finals = [moves.history[-1] for moves in runs]
    ends = f", which ended from {min(finals):.6g} to {max(finals):.6g}" if choice.problem.criterion.is_total else ""
    choice.problem.details.append(f"kept the best of {len(runs)} runs{ends}")
    return choice.conclude(best_of(runs))


def _rewired(choice: Choice) -> Design:
    searcher = choice.searcher
    width = searcher.scorer.swap_width()
    if width < len(choice.candidates.removable):
        choice.problem.details.append(f"each move tried dropping at most the {width} links that are least missed")
    rule = Rewire(np.int32(width))
    ways = [Hints(None if choice.candidates.budget is None else power) for power in price_powers(searcher)]
    lead = repair(choice, rule, ways[-1])
    if lead.status is Status.UNSTABLE:
        return choice.conclude(lead)
    rest = searcher.after(lead.links)
    left = choice.request.k - lead.size // 2
    return choice.conclude(lead.then(best_of([rest.follow("moving links", rule, left, hints) for hints in ways])))
