"""The convex relaxation of a choice among whole links, which bounds it and suggests where to search."""

from typing import cast

import numpy as np
from jax import Array

from jaxdelay.bounds.impulse import least_impulse_bound
from jaxdelay.compute.arrays import Floats
from jaxdelay.compute.batching import is_batched
from jaxdelay.design.discrete.choice import Choice
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.model.branches import Branches, Limits
from jaxdelay.model.padding import padded, padded_nodes
from jaxdelay.network.merging import rows_among
from jaxdelay.weights.driver import Settings, minimise
from jaxdelay.weights.objective import Objective
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.solver.multipliers import Allowances
from jaxdelay.weights.status import Status
from jaxdelay.weights.task import objective_of

_GAP = 1e-5
_MOST_BY_NEWTON = 600  # candidates


def relax(choice: Choice, chosen: Branches, k: int, iterations: int) -> tuple[Floats, float]:
    """Give each candidate a share in [0, 1] of its signed weight, summing to at most k. Return those, and the bound."""
    problem = choice.scored
    candidates = choice.candidates
    links = choice.searcher.scorer.listed
    task = problem.task_on(links, keeps_links=True)
    start, budget = _shares_of(links, chosen, k)

    def report(gap: str, done: int, total: int) -> None:
        problem.report(f"relaxing, {gap}", done, total)

    minimum = None
    if _suits_newton(choice, links):
        objective = objective_of(task._replace(padding=None), problem.evaluator)
        minimum = minimise(objective, start, budget, Settings(_GAP, iterations, "newton"), report)
    # Links that use up the headroom leave no inside, which is where Newton's method moves.
    if minimum is None or minimum.status is Status.STALLED:
        objective = objective_of(task, problem.evaluator)
        allowances = [_allowances(objective, links, candidates.limits)] if candidates.is_limited else []
        minimum = minimise(objective, start, budget, Settings(_GAP, iterations), report, allowances)
    proven = minimum.bound / choice.searcher.delivered
    problem.details.append(f"the relaxation ran {len(minimum.history)} iterations and proves ρ_ss ≥ {proven:.6g}")
    # Under limits the iterates near the optimum from outside, so the last says more than the best that is feasible.
    return minimum.last if candidates.is_limited or problem.headroom.is_asked else minimum.x, minimum.bound


def _suits_newton(choice: Choice, links: Branches) -> bool:
    """For so few new links it runs in NumPy, in less time than projected gradient takes to compile."""
    candidates = choice.candidates
    is_plain = isinstance(choice.scored.evaluator, Dense) and not (candidates.is_limited or candidates.removes)
    return is_plain and links.size <= _MOST_BY_NEWTON and not is_batched()


def bound_with_latencies(choice: Choice, chosen: Branches, k: int, reached: float) -> float:
    """The bound by the impulse response, over the same shares of the new links. It is 0 where none is known."""
    problem = choice.scored
    links = choice.candidates.additions()
    shares, budget = _shares_of(links, chosen, k)
    return least_impulse_bound(problem.task_on(links, keeps_links=True), budget, shares, problem.report, reached)


def _shares_of(links: Branches, chosen: Branches, k: int) -> tuple[Floats, Budget]:
    shares = 1.0 * (rows_among(links.ends, chosen.ends) >= 0)
    return shares, Budget(k, np.zeros_like(shares), np.ones_like(shares), np.ones_like(shares))


def _allowances(objective: Objective, links: Branches, limits: Limits) -> Allowances:
    """New links count by their shares toward the budget, at their prices, and toward each node's ports."""
    size = padded_nodes(len(limits.ports))
    is_new = links.weights > 0
    prices = np.zeros(links.size) if links.prices is None else np.where(is_new, links.prices, 0)
    edges = np.where(is_new[:, None], links.ends, size).astype(np.int32)
    # A limit that was not given is one that is out of reach.
    most = np.float64(limits.budget if limits.budget < np.inf else 2 * prices.sum() + 1)
    ports = padded(np.where(limits.ports < np.inf, limits.ports.clip(0), size), size, fill=size)
    return Allowances(objective.pad(prices), cast(Array, most), objective.pad(edges, size), cast(Array, ports))
