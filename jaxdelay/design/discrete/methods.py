"""From a method's name to its search. Each is written once, and runs on every scorer."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from jaxdelay.design.discrete.auto import beat_greedy
from jaxdelay.design.discrete.choice import Choice, Request
from jaxdelay.design.discrete.repair import pin_hubs, repair, still_unstable
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.exhaustive import (
    Exhaustion,
    count_subsets,
    too_many_subsets,
)
from jaxdelay.search.greedy import Best, Steepest, best_of, greedy_moves, price_powers, random_runs
from jaxdelay.search.local import Rewire
from jaxdelay.search.scorer import SECOND, Hints
from jaxdelay.search.searcher import Moves, Searcher
from jaxdelay.stopping import whatever_the_time
from jaxdelay.weights.status import Status

_WORK_LIMIT = 600 * SECOND
_SHORTLIST_SUBSETS = 200_000
_TIE = 1e-13
_ROUNDING = 1e-9
_JUDGED_UNDER_LOSS = 32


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
    tried = by_exhaustion(choice) if method in ("auto", "exhaustive") else None
    if tried is None:
        return _from_greedy(choice)
    if tried.status is not Status.TIME_LIMIT:
        return tried
    # The subsets come smallest first, so even a few greedy moves may beat those that were tried.
    return min(tried, _from_greedy(choice), key=lambda design: design.rank)


def _from_greedy(choice: Choice) -> Design:
    """Greedy's design, after any moves that make the network feasible. The method "auto" goes on from there."""
    request = choice.request
    searcher = choice.searcher
    is_auto = request.method == "auto"
    if searcher.scorer.sketches:
        choice = replace(choice, request=request._replace(method="sketch"))
    lead = repair(choice, Best(forced=True), Hints()) if choice.candidates.gain is None else pin_hubs(choice)
    if lead.status is Status.UNSTABLE:
        return still_unstable(choice, lead)
    with whatever_the_time() if request.exactly else nullcontext():
        greedy = greedy_moves(searcher.after(lead.links), request.k - lead.size, request.exactly, shares_code=is_auto)
    return beat_greedy(choice, lead, greedy) if is_auto else choice.conclude(lead.then(greedy))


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


def by_exhaustion(choice: Choice) -> Design | None:
    """The best design. None if no subset is feasible, or if the method is "auto" and has better ways to spend."""
    problem = choice.problem
    request = choice.request
    is_auto = request.method == "auto"
    is_whole = choice.searcher.scorer.lays_out_all
    if is_auto and not is_whole:
        return None
    searcher = choice.searcher if is_whole else _shortlisted(choice)
    trial = Exhaustion(
        searcher, searcher.most_links(request.k), request.exactly, choice.scored.accepts(choice.scored.start)
    )
    total = trial.count(trial.scorer.auto_work if is_auto else _WORK_LIMIT)
    if total is None and is_auto:
        return None
    if total is None:
        raise too_many_subsets(trial.k, trial.links.size)

    def accepts(links: Branches) -> bool:
        # Stability at the longest delay does not prove it at every shorter one, in every model.
        return is_lossy or not problem.headroom.is_asked or choice.outcome(links).is_feasible

    # Under packet loss the scores are the mean network's, so the best few are judged afresh.
    is_lossy = choice.scores_the_mean
    finalists, is_complete = trial.best(_JUDGED_UNDER_LOSS if is_lossy else 1, total, accepts)
    outcomes = [(choice.outcome(links), links) for _, links in finalists]
    ranked = [(outcome.found.rank, links) for outcome, links in outcomes if outcome.is_feasible]
    if is_complete:
        (problem.details if ranked else problem.notes).append(_account(total, bool(ranked), choice.candidates.adds))
    if choice.may_stay and not (request.exactly and trial.sizes):  # it wins a tie
        ranked.insert(0, (problem.start.rank.times(1 - _TIE), NO_BRANCHES))
    if not ranked:
        return None
    _, best = min(ranked, key=lambda each: each[0])

    # So few links are cheaper to measure one after another than to put through a search.
    steps = choice.steps(best)
    history = np.array([step.rho for step in steps])
    if not is_complete:
        return choice.conclude(Moves(best, history, Status.TIME_LIMIT), 0.0, steps[-1])
    if is_whole and not is_lossy and problem.start.standard_error is None:
        return steps[-1].design(request.method, Status.OPTIMAL, history, steps[-1].rho)
    status = Status.COMPLETE if best.size == request.k else Status.NO_GAIN
    bound = 0.0
    if is_lossy and problem.criterion.is_total:
        lowest = finalists[0][0].value if finalists else np.inf
        unchanged = choice.scored.before if choice.may_stay and not request.exactly else np.inf
        bound = min(lowest / choice.overstated, unchanged) * (1 - _ROUNDING)
    return choice.conclude(Moves(best, history, status), bound, steps[-1])


def _shortlisted(choice: Choice) -> Searcher:
    """With greedy's links as candidates, and as many of those that are best alone as can be afforded."""
    problem = choice.problem
    searcher = choice.searcher
    request = choice.request
    if not problem.accepts(problem.start):
        raise InputError("exhaustive search on shortlists needs a stable start with its headroom; use the method auto")
    greedy = greedy_moves(searcher, request.k, request.exactly).links
    size = 2 * searcher.scorer.most_returnable
    if greedy.size > size:
        raise InputError(f"exhaustive search on shortlists takes at most {size} links; lower k, or use the method auto")
    sizes = range(1, min(request.k, size) + 1)
    while size > greedy.size and count_subsets(size, sizes, _SHORTLIST_SUBSETS) > _SHORTLIST_SUBSETS:
        size -= 1
    others = searcher.scorer.listed.without(greedy)
    if others.size:
        alone = searcher.scorer.subset_scorer(others, 1, True).prepare()(np.arange(others.size)[:, None]).value
        others = others.take(np.argsort(alone, kind="stable")[: size - greedy.size])
    shortlist = greedy.then(others)
    problem.notes.append(f"there are too many candidates, so the subsets are those of {shortlist.size} good ones")
    return replace(searcher, scorer=searcher.scorer.only(shortlist))


def _account(total: int, any_allowed: bool, adds: bool) -> str:
    if not total:
        return "there was nothing to choose: k is 0, or there is no candidate within the limits"
    if any_allowed:
        return f"tried all {total:,} subsets"
    return f"none of the {total:,} subsets gives a stable and connected network" + (
        "; try lighter links" if adds else ""
    )
