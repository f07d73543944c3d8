"""Choosing at most k of the offers, by the methods that growing and sparsifying share."""

from dataclasses import replace

import numpy as np

from jaxdelay.design.discrete.effort import SECOND
from jaxdelay.design.discrete.exhaustive import best_subset, exhaustive_work, subset_sizes
from jaxdelay.design.discrete.searcher import Plan, Searcher
from jaxdelay.design.discrete.stabilise import stabilise
from jaxdelay.design.result import Design, Status
from jaxdelay.devices import check_memory
from jaxdelay.measure.poles import EXACT
from jaxdelay.solvers.discrete.rules import Best


def choose(searcher: Searcher, k: int, method: str, exactly: bool = False, seed: int = 0) -> Design:
    """The design by "greedy", "exhaustive" or "auto"."""
    is_small = method == "auto" and exhaustive_work(searcher, subset_sizes(searcher, k, exactly)) <= SECOND
    if (method == "exhaustive" or is_small) and (design := _by_exhaustion(searcher, k, method, exactly)):
        return design

    lead, rest = stabilise(searcher, k)
    if lead.status is Status.UNSTABLE:
        return _still_unstable(searcher, lead, k, method)
    if len(lead.indices):
        searcher.problem.notes.append(f"removing the first {len(lead.indices)} of these links restores stability")
    greedy = rest.follow("choosing links", Best(exactly), k - len(lead.indices))
    if method != "auto":
        return searcher.conclude(lead.then(greedy), method, k, forced=exactly)

    from jaxdelay.design.discrete.auto import beat_greedy  # brings in optax

    return beat_greedy(searcher, lead, rest, greedy, k, exactly, seed)


def _by_exhaustion(searcher: Searcher, k: int, method: str, exactly: bool) -> Design | None:
    problem = searcher.problem
    exact = replace(searcher, task=searcher.task._replace(measure=EXACT))
    check_memory(exact.floats, "use the method greedy")
    links = best_subset(exact, subset_sizes(searcher, k, exactly), exactly)
    if links is None:
        return None
    amounts = searcher.offers.grid.ravel()[links]
    plan = Plan(links, amounts, np.zeros(0), Status.OPTIMAL)
    # So few links are cheaper to measure one after another than to put through the engine.
    history = [searcher.outcome(plan._replace(indices=links[:c], amounts=amounts[:c])) for c in range(len(links) + 1)]
    return problem.design(history[-1], method, Status.OPTIMAL, [step.rho for step in history], history[-1].rho)


def _still_unstable(searcher: Searcher, plan: Plan, k: int, method: str) -> Design:
    problem, outcome, count = searcher.problem, searcher.outcome(plan), len(plan.indices)
    remedy = "raise k" if count == k else "every link left is a bridge or protected, so lower the delay"
    removed = f"{count} of the links" if count else "links"
    problem.notes.append(
        f"removing {removed} was not enough to restore stability: the delay margin is then {outcome.modes.margin:.6g} "
        f"and tau is {problem.tau:.6g}; {remedy}, or use rescale or reweight"
    )
    return problem.design(outcome, method, Status.UNSTABLE, plan.history, 0.0)
