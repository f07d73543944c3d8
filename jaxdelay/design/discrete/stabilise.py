"""Removes or moves links until a network is stable, with the headroom."""

import bisect
from dataclasses import replace
from functools import cache

import numpy as np

from jaxdelay.design.discrete.searcher import Moves, Searcher
from jaxdelay.design.problem.problem import Assessment
from jaxdelay.design.result import Design
from jaxdelay.measure.poles import HALF_PI, Measure
from jaxdelay.solvers.discrete.search import Rule
from jaxdelay.solvers.status import Status

# The pole at the margin, so heavy that nothing else counts: lowering this measure pushes the top eigenvalues down.
BARRIER = Measure(((HALF_PI, 1e12),))
NEAR_THE_MARGIN = 0.98


def stabilise(searcher: Searcher, k: int, rule: Rule, links_a_move: int = 1) -> Moves:
    """At most k moves by `rule` that make the network feasible. Their status says if k were not enough.

    The engine needs a stable network, so it works at a delay just inside the present margin, and the delay follows
    the margin outward.
    """
    problem, taken = searcher.problem, np.zeros(0, np.int64)

    @cache
    def after(moves: int) -> Assessment:
        links = taken[: moves * links_a_move]
        return searcher.outcome(Moves(links, searcher.amounts(links), np.zeros(0), Status.COMPLETE)).found

    quiet, made, known_short = replace(searcher, problem=replace(problem, report=lambda *_: None)), 0, 0
    while not problem.accepts(after(made)) and made < k:
        problem.report("winning room" if problem.needs_room else "restoring stability", made, k)
        inside = quiet.changed(
            measure=BARRIER, tau=np.float64(NEAR_THE_MARGIN * after(made).margin), Lo=None, longest_delay=None
        )
        if not len(more := inside.after(taken).follow("", rule, min(1 + made // 4, k - made), links_a_move).indices):
            break
        known_short, taken = made, np.concatenate([taken, more])
        made = len(taken) // links_a_move
    if made and problem.accepts(after(made)):  # a part of the last batch may do
        made = bisect.bisect(range(made), False, known_short + 1, key=lambda moves: problem.accepts(after(moves)))
    history = np.array(
        [after(moves).rho if problem.needs_room or moves == made else np.inf for moves in range(made + 1)]
    )
    taken, status = taken[: made * links_a_move], Status.COMPLETE if problem.accepts(after(made)) else Status.UNSTABLE
    return Moves(taken, searcher.amounts(taken), history, status)


def lead_in(searcher: Searcher, k: int, rule: Rule, links_a_move: int) -> Moves:
    """The moves that every design begins with, since they make the network feasible."""
    problem = searcher.problem
    if problem.accepts(problem.start):
        return Moves(searcher.taken, np.zeros(0), np.array([problem.before]), Status.COMPLETE)
    lead = stabilise(searcher, k, rule, links_a_move)
    if lead.status is Status.COMPLETE:
        doing, aim = (
            "removing" if links_a_move == 1 else "changing",
            "wins the headroom" if problem.needs_room else "restores stability",
        )
        problem.notes.append(f"{doing} the first {len(lead.indices)} of these links {aim}")
    return lead


def still_unstable(searcher: Searcher, moves: Moves, k: int, method: str) -> Design:
    """The design of moves that were not enough."""
    problem, outcome, count = searcher.problem, searcher.outcome(moves), len(moves.indices)
    remedy = "raise k" if count == k else "every link left is a bridge or protected, so lower the delay"
    removed = f"{count} of the links" if count else "links"
    problem.notes.append(
        f"removing {removed} was not enough to restore stability: the delay margin is then {outcome.found.margin:.6g} "
        f"and tau is {problem.tau:.6g}; {remedy}, or use rescale or reweight"
    )
    return outcome.design(method, Status.UNSTABLE, moves.history)
