"""Past greedy: more starts from the convex relaxation, each improved by exchanging links."""

import numpy as np

from jaxdelay.design.continuous.descent import minimise
from jaxdelay.design.discrete.effort import effort
from jaxdelay.design.discrete.searcher import Indices, Plan, Searcher
from jaxdelay.design.problem.modes import Floats
from jaxdelay.design.result import Design
from jaxdelay.measure.poles import EXACT
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.discrete.rules import Preferred
from jaxdelay.solvers.discrete.swaps import EMPTY, Exchange

_RELAXATION_GAP = 1e-5
_LEAST_PRIORITY = 1e-3
_TIE = 1e-10


def beat_greedy(whole: Searcher, lead: Plan, rest: Searcher, greedy: Plan, k: int, exactly: bool, seed: int) -> Design:
    """The best design found from several starts. It is never worse than greedy's in exact ρ_ss.

    `lead` holds the moves of the `whole` search that every design begins with, since they restore stability.
    `rest` searches on from there, and `greedy` is its greedy plan.
    """
    notes, left = whole.problem.notes, k - len(lead.indices)
    plan = lead.then(greedy)
    outcome, bound = whole.outcome(plan), 0.0
    notes.append(f"greedy reached {outcome.rho:.6g}")
    iterations, starts, tries = effort(rest, len(greedy.indices))
    if iterations:
        shares, bound = _relax(whole, plan.indices, k, iterations)
    else:
        shares = np.zeros(0)
        notes.append("skipped the relaxation at this size, so the lower bound is loose")

    random, found = np.random.default_rng(seed), []
    for start in range(starts):
        origin = greedy
        if start:
            # The first rounding follows the shares; later ones shake them.
            priority = (shares + _LEAST_PRIORITY) * random.uniform(1 if start == 1 else 0, 1, shares.shape)
            origin = rest.follow("rounding", Preferred(priority, exactly), left)
        found.append(_exchange(rest, origin, left, tries, exactly))
    # Ties go to the earliest start. If k is exact, a start that fell short of it does not compete.
    values = np.array([value if not exactly or len(links) >= len(greedy.indices) else np.inf for links, value in found])
    winner = int(np.argmax(values <= values.min() * (1 + _TIE)))

    if set(found[winner][0]) != set(greedy.indices):
        rival_plan = lead.then(rest.in_order(found[winner][0], left))
        rival = whole.outcome(rival_plan)
        if rival.rho < outcome.rho and len(rival_plan.indices) == len(lead.indices) + len(found[winner][0]):
            origin = "the rounded relaxation" if winner else "greedy's choice"
            notes.append(
                f"exchanging links from {origin} reached {rival.rho:.6g}"
                + f", the best of {starts} starts" * (starts > 1)
            )
            return whole.conclude(rival_plan, "auto", k, bound, exactly, rival)
    notes.append("exchanging links" + f" from {starts} starts" * (starts > 1) + " found nothing better")
    return whole.conclude(plan, "auto", k, bound, exactly, outcome)


def _relax(searcher: Searcher, chosen: Indices, k: int, iterations: int) -> tuple[Floats, float]:
    """Give each link a share in [0, 1], summing to at most k. Return the shares and the bound that they prove."""
    task, report = searcher.task._replace(measure=EXACT), searcher.problem.report
    budget = Budget(float(k), 0.0, (searcher.offers.grid != 0).astype(float))
    start = (searcher.grid_of(chosen) != 0).astype(float)
    minimum = minimise(
        task, start, budget, _RELAXATION_GAP, iterations, lambda gap, *of: report(f"relaxing, {gap}", *of)
    )
    searcher.problem.notes.append(
        f"the relaxation ran {len(minimum.history)} iterations and proves {max(minimum.bounds[-1], 0):.6g}"
    )
    return minimum.x, float(minimum.bounds[-1])


def _exchange(searcher: Searcher, plan: Plan, k: int, tries: int, exactly: bool) -> tuple[Indices, float]:
    """The links that local search arrives at from `plan`, and their measure."""
    capacity, held = searcher.capacity(k), len(plan.indices)
    k = min(k, capacity)
    if not k:
        return plan.indices, plan.history[-1]
    slots = np.full(capacity, EMPTY, "int32")
    slots[:held] = plan.indices
    rule = Exchange(slots, np.int32(min(k, held + 1)), np.int32(k), np.int32(tries), exactly, np.int32(0))
    walk = searcher.walk("exchanging", rule, capacity, searcher.grid_of(plan.indices))
    return np.flatnonzero(np.asarray(walk.applied)), np.asarray(walk.history)[int(walk.moves)]
