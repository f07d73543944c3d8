"""The convex relaxations of growth."""

from collections.abc import Hashable, Iterable
from typing import Unpack

import numpy as np

from jaxdelay.design.continuous.allocation import (
    Allocation,
    check_sdp,
    checked_measure,
    checked_settings,
    why_not_convex,
)
from jaxdelay.design.problem.candidates import new_links
from jaxdelay.design.problem.links import LinkValues, Pairs
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import DesignKeywords, Problem, in_float64, takes_design
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_choice, check_count
from jaxdelay.model.model import Model, NetworkLike
from jaxdelay.progress import Progress
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.status import Status


@takes_design
@in_float64
def relax_growth(
    net: NetworkLike,
    tau: float | str | None = None,
    k: int | None = None,
    *,
    candidates: Pairs | None = None,
    weights: LinkValues | None = None,
    form: str = "shares",
    method: str = "gradient",
    measure: str = "exact",
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 5000,
    progress: Progress | None = None,
    headroom: float | str | None = None,
    **model: Unpack[DesignKeywords],
) -> Design:
    """Add fractions of links in place of k whole ones. `lower_bound` then bounds every choice of k links.

    With `form="budget"`, the paper's, the new weights sum to at most W_k, the k largest candidate weights together.
    With "shares", which is tighter, each link gets a share in [0, 1] of its weight, and the shares sum to at most k.
    The other arguments are as in `grow` and `reweight`.
    """
    check_choice("form", form, ("shares", "budget"))
    k = check_count("k", k)
    settings = checked_settings(method, tolerance, max_iterations)
    model["evaluator"] = "dense"  # the candidates would fill any sparse plan in

    def check(posed: Model, objective: str) -> None:
        if objective != "total":
            raise InputError(f"relax_growth does not offer the objective {objective}; use grow")
        if not posed.is_convex:
            raise InputError(
                f"with {why_not_convex(posed)} ρ_ss is not convex, so a relaxation bounds nothing; use grow"
            )
        if method == "sdp":
            check_sdp(posed, objective)

    problem = Problem.pose("relax_growth", net, tau, model, progress, headroom, check=check)
    problem.require_stable()
    links = new_links(problem, candidates, weights, at=at, within=within).additions()
    if not (k and len(links.edges)):
        return Outcome.unchanged(problem).design(method, Status.OPTIMAL, [problem.before], problem.before)

    whole = links.weights
    nothing = np.zeros_like(whole)
    if form == "shares":
        budget = Budget(float(min(k, len(whole))), nothing, whole, 1 / whole)
    else:
        budget = Budget(float(np.sort(whole)[-k:].sum()), nothing, np.full_like(whole, np.inf), np.ones_like(whole))
    affordable_share = float(budget.total / np.sum(whole * budget.costs))
    start = whole * min(1, affordable_share)
    allocation = Allocation(problem, links, budget, checked_measure(problem, measure), keeps_links=True)
    return allocation.solve(method, start, settings, nothing)
