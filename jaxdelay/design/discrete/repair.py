"""Removes or moves links, or adds leaders, until a network is stable, with the headroom."""

import bisect
from collections.abc import Callable
from functools import cache

import numpy as np

from jaxdelay.design.discrete.choice import Choice
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Problem, Standing
from jaxdelay.design.result import Design
from jaxdelay.display import counted
from jaxdelay.evaluate.failures import LeaderFailures
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.search.rule import Rule
from jaxdelay.search.scorer import Hints
from jaxdelay.search.searcher import Moves, Searcher
from jaxdelay.stopping import whatever_the_time
from jaxdelay.weights.status import Status


def repair(choice: Choice, rule: Rule, hints: Hints) -> Moves:
    """The moves that every design begins with, since they make the network feasible. The status says if k were too few.

    A scorer needs a stable network. So the moves are picked in a model where this one is barely stable, which follows
    the network as it mends.
    """
    problem = choice.problem
    if problem.accepts(problem.start):
        return Moves(NO_BRANCHES, np.array([problem.before]), Status.COMPLETE)
    request = choice.request
    k = request.k
    links_a_move = 2 if request.swaps else 1
    links = NO_BRANCHES

    @cache
    def after(moves: int) -> Standing:
        return choice.outcome(links.take(slice(moves * links_a_move))).found

    def suffice(moves: int) -> bool:
        return problem.accepts(after(moves))

    made = 0
    known_too_few = 0
    while not suffice(made) and made < k:
        problem.report("winning room" if problem.headroom.is_asked else "restoring stability", made, k)
        nearby = Searcher(choice.searcher.scorer.barely_stable(links), lambda *_: None, made=links)
        # The batches grow, so that a long repair judges the network only a few times.
        with whatever_the_time():
            batch = nearby.follow("", rule, min(1 + made // 4, k - made), hints)
        if not batch.size:
            break
        known_too_few = made
        links = links.then(batch.links)
        made = links.size // links_a_move

    if suffice(made):  # a part of the last batch may do
        made = bisect.bisect(range(made), False, known_too_few + 1, key=suffice)
        doing = "changing" if request.swaps else "removing"
        aim = "wins the headroom" if problem.headroom.is_asked else "restores stability"
        problem.notes.append(f"{doing} the first {made * links_a_move} of these links {aim}")
    history = [after(moves).rho if problem.headroom.is_asked or moves == made else np.inf for moves in range(made + 1)]
    status = Status.COMPLETE if suffice(made) else Status.UNSTABLE
    return Moves(links.take(slice(made * links_a_move)), np.array(history), status)


def pin_hubs(choice: Choice) -> Moves:
    """The new leaders that every design begins with, since they win the room. No moves if none are needed, or enough.

    The fastest modes lie at the nodes of highest degree, and leave with those that become the reference.
    """
    problem = choice.problem
    candidates = choice.candidates
    none = Moves(NO_BRANCHES, np.array([problem.before]), Status.COMPLETE)
    # A part with no leader makes ρ_ss infinite too, which is not for hubs to mend.
    has_room = problem.start.margin > problem.tau and problem.start.has_room(problem.headroom)
    is_feasible = has_room or problem.accepts(problem.start)
    must_survive = problem.criterion.over_leaders and _may_be_unstable_after_a_loss(problem)
    if (is_feasible and not must_survive) or candidates.gain != np.inf:
        return none
    network = problem.network
    degrees = Branches.of(network).degrees(network.n)
    feeds = candidates.additions()
    hubs = feeds.take(np.argsort(-degrees[feeds.ends[:, 1]], kind="stable")[: choice.request.k])
    if hubs.prices is not None:
        hubs = hubs.take(np.cumsum(hubs.prices) <= candidates.spendable)
    counts = range(1, hubs.size + 1)

    @cache
    def with_first(count: int) -> Outcome:
        return choice.outcome(hubs.take(slice(count)))

    def fewest(suffice: Callable[[Outcome], bool]) -> int | None:
        count = 1 + bisect.bisect(counts, False, key=lambda count: suffice(with_first(count)))
        return count if count in counts else None

    count = fewest(lambda outcome: outcome.is_feasible and outcome.rho < np.inf) if must_survive else None
    if count is None and not is_feasible:  # where hubs survive no loss, the search may still find leaders that do
        count = fewest(lambda outcome: outcome.is_feasible)
    if count is None:
        return none
    problem.notes.append(f"the room in the delay comes from the first {counted(count, 'leader')}")
    hubs = hubs.take(slice(count))
    return Moves(hubs, np.array([step.rho for step in choice.steps(hubs)]), Status.COMPLETE)


def _may_be_unstable_after_a_loss(problem: Problem) -> bool:
    """More leaders make no mode faster, so it is enough to look at the start."""
    if problem.before < np.inf:
        return False
    margin = problem.start.margin
    if problem.model.gains.any() and problem.start.rho < np.inf:
        margin, _ = LeaderFailures(problem.model, problem.tau).least_margin()
    # With a period, the margin itself is stable.
    return margin <= problem.tau if problem.model.period is None else margin < problem.tau


def still_unstable(choice: Choice, moves: Moves) -> Design:
    """The design of a repair that was not enough."""
    problem = choice.problem
    outcome = choice.outcome(moves.links)
    remedy = (
        "raise k" if moves.size == choice.request.k else "every link left is a bridge or protected, so lower the delay"
    )
    removed = f"{moves.size} of the links" if moves.size else "links"
    problem.notes.append(
        f"removing {removed} was not enough to restore stability: the delay margin is then {outcome.found.margin:.6g} "
        f"and tau is {problem.tau:.6g}; {remedy}, or use rescale or reweight"
    )
    return outcome.design(choice.request.method, Status.UNSTABLE, moves.history)
