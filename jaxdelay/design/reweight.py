"""Choose the links' weights."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.design.continuous.allocation import Allocation, Settings
from jaxdelay.design.continuous.sdp import check_sdp_size
from jaxdelay.design.problem.candidates import additions
from jaxdelay.design.problem.links import Edges, Pairs, PerLink, link_name, named_rows, per_link
from jaxdelay.design.problem.modes import Floats, Modes
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_positive
from jaxdelay.measure.spectral.spectrum import is_stable
from jaxdelay.network import Network, as_network
from jaxdelay.solvers.continuous.budget import Budget

_ROUNDING = 1e-12
_CANDIDATES_START = 1e-3


@in_float64
def reweight(
    net: Any,
    tau: float | str,
    *,
    budget: float | None = None,
    method: str = "gradient",
    output: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    measure: str = "exact",
    lower: PerLink | None = None,
    upper: PerLink | None = None,
    costs: PerLink | None = None,
    fixed: Pairs | None = None,
    candidates: Pairs | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 5000,
    optimizer: Any = None,
    progress: Progress | None = None,
) -> Design:
    """The weights that minimise ρ_ss with Σ costs · w ≤ budget, and a proof of how close they are.

    The network may be unstable. A link whose best weight is zero is dropped. Values to a link come as one number,
    as a mapping from pairs of labels, or as a list in the order of `net.edges` followed by the candidates.

    Args:
        budget: by default, what today's weights cost.
        method: "gradient" is projected gradient; "sdp" is the paper's semidefinite program, on ρ̃.
        measure: what the gradient method minimises, "exact" or "surrogate".
        lower, upper, costs: bounds on each weight, and the cost of a unit of it. By default 0, none and 1.
        fixed: links that keep today's weight. They count toward the budget.
        candidates: absent links that may gain weight.
        tolerance: stop when `after` is within this share of `lower_bound`.
        optimizer: an optax transformation, in place of Barzilai-Borwein steps.

    The other arguments are as in `grow`.
    """
    settings, network = Settings.checked(method, measure, tolerance, max_iterations, optimizer), as_network(net)
    if method == "sdp":
        check_sdp_size(network.n)
    problem = Problem.pose("reweight", network, tau, output, noise, progress)
    edges = (
        network.edges if candidates is None else np.r_[network.edges, additions(problem, candidates, None).listed()[0]]
    )
    today = np.r_[network.weights, np.zeros(len(edges) - network.m)]

    roles = ((lower, 0.0, "lower"), (upper, np.inf, "upper"), (costs, 1.0, "costs"))
    least, most, prices = (per_link(network, values, edges, default, role) for values, default, role in roles)
    if fixed is not None:
        held = named_rows(network, fixed, edges, "fixed")
        least[held] = most[held] = today[held]
    limits = Budget(float(prices @ today) if budget is None else check_positive("budget", budget), least, most, prices)
    allocation = Allocation(problem, np.zeros_like(problem.L), edges, _possible(network, edges, limits))
    if least.any() and not is_stable((modes := allocation.modes(least)).values[-1], problem.tau):
        raise InputError(
            f"the lower bounds and fixed links alone are unstable, with a delay margin of {modes.margin:.6g} against "
            f"tau = {problem.tau:.6g}; lower them, or fix fewer links"
        )
    feasible = np.all((least <= today) & (today <= most)) and limits.spent(today) <= limits.total * (1 + _ROUNDING)
    return allocation.solve(_start(allocation, today), settings, today if feasible else None)


def _possible(network: Network, edges: Edges, budget: Budget) -> Budget:
    """The budget, unless it admits no connected network."""
    total, lower, upper, costs = budget
    if len(wrong := np.flatnonzero((costs == 0) | np.isinf(costs))):
        raise InputError(
            f"costs is {costs[wrong[0]]} for {link_name(network, edges[wrong[0]])}; give a finite cost above zero"
        )
    if len(wrong := np.flatnonzero(lower > upper)):
        e = wrong[0]
        raise InputError(
            f"the lower bound {lower[e]:g} on {link_name(network, edges[e])} exceeds its upper bound {upper[e]:g}; "
            "change one"
        )
    if (needed := float(budget.spent(lower))) > total * (1 + _ROUNDING):
        raise InputError(
            f"the lower bounds and fixed links cost {needed:g}, more than the budget {total:g}; raise it or lower them"
        )
    usable = upper > 0 if needed < total else lower > 0
    try:
        network.with_links(edges, usable.astype(float))
    except InputError:
        raise InputError(
            "the upper bounds and the budget leave too few links to connect the network; raise them"
        ) from None
    return budget._replace(total=max(total, needed * (1 + _ROUNDING)))


def _start(allocation: Allocation, today: Floats) -> Floats:
    """Even weights or today's, whichever is better at its best affordable scale. Both keep every usable link."""
    (total, lower, upper, costs), tau = allocation.budget, allocation.problem.tau
    shapes = [np.where(today > 0, 1, _CANDIDATES_START) / np.sqrt(costs)]
    if np.ptp(today[today > 0] / shapes[0][today > 0]) > 0:
        shapes.append(np.where(today > 0, today, _CANDIDATES_START * today[today > 0].min()))

    def scaled(shape: Floats) -> tuple[float, Floats]:
        modes: Modes = allocation.problem.modes if np.array_equal(shape, today) else allocation.modes(shape)
        scale = modes.best_scale(tau, total / (costs @ shape)) if modes.is_resolved else 0.0
        return modes.scaled(scale).rho(tau), scale * shape

    wanted = np.clip(min(map(scaled, shapes), key=lambda start: start[0])[1], lower, upper)
    extra, spare = costs @ (wanted - lower), total - costs @ lower
    return wanted if extra <= spare else lower + (wanted - lower) * (spare / extra)
