"""The convex relaxations of growth."""

from collections.abc import Hashable, Iterable
from typing import Unpack

import numpy as np

from jaxdelay.design.continuous.allocation import Allocation, check_sdp, checked_settings, checked_surrogate
from jaxdelay.design.problem.candidates import LinkValues, Pairs, new_links
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_choice, check_count
from jaxdelay.model.criterion import Criterion
from jaxdelay.model.keywords import NetworkLike
from jaxdelay.model.model import Model
from jaxdelay.model.parts import TRACES
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.status import Status


@design_verb
def relax_growth(
    net: NetworkLike,
    tau: float | str | None = None,
    k: int | None = None,
    *,
    candidates: Pairs | None = None,
    weights: LinkValues | None = None,
    form: str = "shares",
    method: str = "auto",
    measure: str = "exact",
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 5000,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """Add fractions of links in place of k whole ones. `lower_bound` then bounds every choice of k links.

    With `form="budget"`, the paper's, the new weights sum to at most W_k, the k largest candidate weights together.
    With "shares", which is tighter, each link gets a share in [0, 1] of its weight, and the shares sum to at most k.
    The other arguments are as in `grow` and `reweight`.
    """
    check_choice("form", form, ("shares", "budget"))
    k = check_count("k", k)
    settings = checked_settings(method, tolerance, max_iterations)
    keywords["evaluator"] = "dense"  # the candidates would fill any sparse plan in

    def check(posed: Model, criterion: Criterion) -> None:
        if not criterion.is_total:
            raise InputError(f"relax_growth does not offer the objective {criterion.name}; use grow")
        TRACES.check(posed.parts, "a relaxation, which bounds nothing where ρ_ss is not convex,", "use grow")
        if method == "sdp":
            check_sdp(posed, criterion)

    problem = Problem.pose("relax_growth", net, tau, keywords, check=check)
    problem.require_stable()
    links = new_links(problem, candidates, weights, at=at, within=within).additions()
    if not (k and links.size):
        return Outcome.unchanged(problem).design(method, Status.OPTIMAL, [problem.before], problem.before)

    whole = links.weights
    nothing = np.zeros_like(whole)
    if form == "shares":
        budget = Budget(float(min(k, len(whole))), nothing, whole, 1 / whole)
    else:
        budget = Budget(float(np.sort(whole)[-k:].sum()), nothing, np.full_like(whole, np.inf), np.ones_like(whole))
    affordable_share = float(budget.total / np.sum(whole * budget.costs))
    start = whole * min(1, affordable_share)
    allocation = Allocation(problem, links, budget, checked_surrogate(problem, measure), settings, keeps_links=True)
    return allocation.solve(start, nothing)
