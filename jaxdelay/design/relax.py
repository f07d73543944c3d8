"""The convex relaxations of growth."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.design.continuous.allocation import Allocation, Settings
from jaxdelay.design.continuous.sdp import check_sdp_size
from jaxdelay.design.problem.candidates import additions
from jaxdelay.design.problem.links import Pairs, PerLink
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.result import Design, Status
from jaxdelay.errors import check_choice, check_count
from jaxdelay.network import as_network
from jaxdelay.solvers.continuous.budget import Budget


@in_float64
def relax_growth(
    net: Any,
    tau: float | str,
    k: int,
    *,
    candidates: Pairs | None = None,
    weights: PerLink | None = None,
    form: str = "shares",
    method: str = "gradient",
    output: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    measure: str = "exact",
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 5000,
    progress: Progress | None = None,
) -> Design:
    """Add fractions of links in place of k whole ones. `lower_bound` then bounds every choice of k links.

    With `form="budget"`, the paper's, the new weights sum to at most W_k, the k largest candidate weights together.
    With "shares", which is tighter, each link gets a share in [0, 1] of its weight, and the shares sum to at most k.
    The other arguments are as in `grow` and `reweight`.
    """
    check_choice("form", form, ("shares", "budget"))
    k, settings, network = (
        check_count("k", k),
        Settings.checked(method, measure, tolerance, max_iterations),
        as_network(net),
    )
    if method == "sdp":
        check_sdp_size(network.n)
    problem = Problem.pose("relax_growth", network, tau, output, noise, progress)
    problem.require_stable()
    edges, offered = additions(problem, candidates, weights, at, within).listed()
    if not (k and len(edges)):
        return problem.design(problem.unchanged(), method, Status.OPTIMAL, [problem.before], problem.before)
    nothing = np.zeros(len(edges))
    if form == "shares":
        budget = Budget(float(min(k, len(edges))), nothing, offered, 1 / offered)
    else:
        budget = Budget(float(np.sort(offered)[-k:].sum()), nothing, nothing + np.inf, nothing + 1)
    start = offered * min(1, budget.total / budget.spent(offered))
    return Allocation(problem, problem.L, edges, budget).solve(start, settings, nothing)
