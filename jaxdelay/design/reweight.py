"""Choose the links' weights."""

from typing import Unpack

import numpy as np
import optax

from jaxdelay.design.continuous.allocation import Allocation, checked_settings
from jaxdelay.design.continuous.sdp import check_sdp_size
from jaxdelay.design.problem.candidates import Links, new_links
from jaxdelay.design.problem.links import Floats, Pairs, PerLink, link_name, named_rows, per_link
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_positive
from jaxdelay.measure.model import ModelKeywords, NetworkLike, takes_model
from jaxdelay.measure.poles import as_measure
from jaxdelay.network import Network, as_network
from jaxdelay.solvers.continuous.budget import Budget

_ROUNDING = 1e-12
_CANDIDATES_START = 1e-3


@takes_model
@in_float64
def reweight(
    net: NetworkLike,
    tau: float | str,
    *,
    budget: float | None = None,
    method: str = "gradient",
    measure: str = "exact",
    lower: PerLink | None = None,
    upper: PerLink | None = None,
    costs: PerLink | None = None,
    fixed: Pairs | None = None,
    candidates: Pairs | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 5000,
    optimizer: optax.GradientTransformation | None = None,
    progress: Progress | None = None,
    headroom: float | str | None = None,
    latency: PerLink | str | None = None,
    **model: Unpack[ModelKeywords],
) -> Design:
    """The weights that minimise ρ_ss with Σ costs · w ≤ budget, and a proof of how close they are.

    Past the paper's model the problem is not convex, so the result is stationary, and not proven best.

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
    settings = checked_settings(method, tolerance, max_iterations, optimizer)
    if method == "sdp":
        check_sdp_size((net := as_network(net)).n)
        model["evaluator"] = "dense"
    problem = Problem.pose(
        "reweight",
        net,
        tau,
        model,
        progress,
        headroom,
        adds_latency=latency is not None and candidates is not None,
    )
    network, added = (
        problem.network,
        None if candidates is None else new_links(problem, candidates, latency=latency).additions(),
    )
    links = Links(network.edges, network.weights, None, network.latency)
    if added is not None:
        added = added._replace(weights=np.zeros(len(added.edges)))
        links = Links(*(None if a is None else np.concatenate([a, b]) for a, b in zip(links, added, strict=True)))  # pyright: ignore
    edges, today = links.edges, links.weights

    roles = ((lower, 0.0, "lower"), (upper, np.inf, "upper"), (costs, 1.0, "costs"))
    least, most, prices = (per_link(network, values, edges, default, role) for values, default, role in roles)
    if fixed is not None:
        held = named_rows(network, fixed, edges, "fixed")
        least[held] = most[held] = today[held]
    total = float(prices @ today) if budget is None else check_positive("budget", budget)
    allocation = Allocation(problem, links, _possible(network, links, total, least, most, prices), as_measure(measure))
    if least.any() and not (margin := allocation.margin(least)) > problem.longest_delay * (1 + 1e-14):
        fault = "short of the headroom" if margin > problem.tau else "unstable"
        raise InputError(
            f"the lower bounds and fixed links alone are {fault}, with a delay margin of {margin:.6g} against "
            f"tau = {problem.tau:.6g}; lower them, or fix fewer links"
        )
    feasible = np.all((least <= today) & (today <= most)) and prices @ today <= total * (1 + _ROUNDING)
    return allocation.solve(method, _start(allocation, today), settings, today if feasible else None)


def _possible(network: Network, links: Links, total: float, lower: Floats, upper: Floats, costs: Floats) -> Budget:
    """The budget, unless it admits no connected network."""
    edges = links.edges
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
    if (needed := float(costs @ lower)) > total * (1 + _ROUNDING):
        raise InputError(
            f"the lower bounds and fixed links cost {needed:g}, more than the budget {total:g}; raise it or lower them"
        )
    usable = upper > 0 if needed < total else lower > 0
    try:
        if not usable.all():
            network.with_links(edges, usable.astype(float), links.latency)
    except InputError:
        raise InputError(
            "the upper bounds and the budget leave too few links to connect the network; raise them"
        ) from None
    return Budget(max(total, needed * (1 + _ROUNDING)), lower, upper, costs)


def _start(allocation: Allocation, today: Floats) -> Floats:
    """Even weights or today's, whichever is better at its best affordable scale. Both keep every usable link."""
    (total, lower, upper, costs), present = map(np.asarray, allocation.budget), today > 0
    even = np.where(present, 1, _CANDIDATES_START) / np.sqrt(costs)
    shapes = [even * np.median(today[present] / even[present])]
    if np.ptp(today[present] / even[present]) > 0:
        shapes.append(np.where(present, today, _CANDIDATES_START * today[present].min()))
    wanted = np.clip(min(map(allocation.scaled, shapes), key=lambda start: start[0])[1], lower, upper)
    extra, spare = costs @ (wanted - lower), total - costs @ lower
    return wanted if extra <= spare else lower + (wanted - lower) * (spare / extra)
