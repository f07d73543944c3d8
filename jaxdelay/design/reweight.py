"""Choose the links' weights."""

from typing import Unpack

import numpy as np
import optax

from jaxdelay.arguments import check_budget
from jaxdelay.compute.arrays import Floats
from jaxdelay.design.continuous.allocation import Allocation, check_sdp, checked_settings, checked_surrogate
from jaxdelay.design.continuous.scaling import ScaleFinder
from jaxdelay.design.problem.candidates import LinkValues, Pairs, link_name, named_rows, new_links, per_link
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import Criterion
from jaxdelay.model.keywords import NetworkLike
from jaxdelay.model.model import Model
from jaxdelay.weights.solver.budget import NO_BEST_WEIGHTS, Budget
from jaxdelay.weights.start import even_weights
from jaxdelay.weights.task import most_weights

_ROUNDING = 1e-12
_CANDIDATES_START = 1e-3
_GAP = 1e-6
_GAP_OF_A_WORST_CASE = 1 - 1 / 1.001


@design_verb
def reweight(
    net: NetworkLike,
    tau: float | str | None = None,
    *,
    budget: float | None = None,
    method: str = "auto",
    measure: str = "exact",
    lower: LinkValues | None = None,
    upper: LinkValues | None = None,
    costs: LinkValues | None = None,
    fixed: Pairs | None = None,
    candidates: Pairs | None = None,
    tolerance: float | None = None,
    max_iterations: int = 5000,
    optimizer: optax.GradientTransformation | None = None,
    latency: LinkValues | str | None = None,
    new_link_loss: LinkValues | None = None,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """The weights that minimise ρ_ss, or a worst case, with Σ costs · w ≤ budget, and a proof of how close they are.

    With latencies, directions, other agents, sensor noise or lost packets the problem is not convex, so the result
    is stationary, and not proven best. `budget_price` and `headroom_price` are the derivatives of `after` in those two.

    The network may be unstable. A link whose best weight is zero is dropped. Values to a link come as one number,
    as a mapping from pairs of labels, or as a list in the order of `net.edges` followed by the candidates.

    Args:
        budget: by default, what today's weights cost. inf is no limit.
        method: "newton" takes about a dozen steps, whose cost grows with the cube of the number of links. "gradient"
            takes many cheap ones. "auto" picks the quicker. "sdp" is the paper's semidefinite program, on ρ̃.
        measure: what the first two minimise, "exact" or "surrogate". A model with no surrogate gets the
            exact measure, with a note.
        lower, upper, costs: bounds on each weight, and the cost of a unit of it. By default 0, none and 1.
        fixed: links that keep today's weight. They count toward the budget.
        candidates: absent links that may gain weight.
        tolerance: stop when `after` is within this share of `lower_bound`: by default 1e-6, or 1e-3 for a worst case.
        optimizer: an optax transformation, in place of the Barzilai-Borwein steps of the method "gradient".

    The other arguments are as in `grow`.
    """
    settings = checked_settings(method, _GAP if tolerance is None else tolerance, max_iterations, optimizer)
    if method == "sdp":
        keywords["evaluator"] = "dense"
    if method == "newton" and keywords.get("evaluator") in ("sparse", "estimate"):
        raise InputError(
            "the method newton needs dense matrices; leave the evaluator at auto, or use the method gradient"
        )

    def check(posed: Model, criterion: Criterion) -> None:
        if method == "sdp":
            check_sdp(posed, criterion)
        _check_offered(posed, criterion, posed.network.m, optimizer is not None)

    adds_latency = latency is not None and candidates is not None
    adds_loss = new_link_loss is not None and candidates is not None
    problem = Problem.pose("reweight", net, tau, keywords, adds_latency=adds_latency, adds_loss=adds_loss, check=check)
    if method == "newton":
        problem = problem.dense_if_it_fits()
    if tolerance is None and not problem.criterion.is_total:
        settings = settings._replace(tolerance=_GAP_OF_A_WORST_CASE)
    network = problem.network
    links = Branches.of(network)
    if candidates is not None:
        absent = new_links(problem, candidates, latency=latency, new_link_loss=new_link_loss).additions()
        links = links.then(absent._replace(weights=np.zeros(absent.size)))
        _check_offered(problem.model, problem.criterion, links.size, optimizer is not None)
    if not network.m and (not links.size or budget is None):
        problem.require_links("give candidates (--candidates) and a budget (--budget), or add some with grow")
    today = links.weights

    least = per_link(network, lower, links.ends, 0.0, "lower")
    most = per_link(network, upper, links.ends, np.inf, "upper")
    prices = per_link(network, costs, links.ends, 1.0, "costs")
    if fixed is not None:
        rows = named_rows(network, fixed, links.ends, "fixed")
        least[rows] = today[rows]
        most[rows] = today[rows]
    total = float(prices @ today) if budget is None else check_budget(budget)
    allowed = _possible(problem.model, links, total, least, most, prices)
    if not allowed.is_bounded() and problem.model.is_convex and problem.ceiling == np.inf:
        allowed = _worth_their_effort(problem, links, allowed)
    allocation = Allocation(problem, links, allowed, checked_surrogate(problem, measure), settings)
    _check_lower_bounds(allocation, least)
    if not allowed.is_bounded() and problem.heavier_is_better:
        raise InputError(NO_BEST_WEIGHTS)

    is_within_bounds = np.all((least <= today) & (today <= most))
    is_affordable = prices @ today <= total * (1 + _ROUNDING)
    incumbent = today if is_within_bounds and is_affordable else None
    return allocation.solve(_start(allocation, today), incumbent)


def _check_offered(model: Model, criterion: Criterion, links: int, has_optimizer: bool) -> None:
    """A worst case with no closed form is found on the host, and slowly."""
    most = most_weights(model, criterion)
    if most == np.inf:
        return
    what = model.describe() or "this size, output and noise, or evaluator"
    if has_optimizer:
        raise InputError(f"with {what}, the objective {criterion.name} takes no optimizer; leave that out")
    if links > most:
        raise InputError(
            f"with {what}, reweight offers the objective {criterion.name} for up to {most:,} links, not {links:,}; "
            "use rescale, or the objective total"
        )


def _check_lower_bounds(allocation: Allocation, lower: Floats) -> None:
    """Refuse lower bounds that leave no room. Only with modes is it sure that more weight cannot widen the margin."""
    problem = allocation.problem
    if not allocation.objective.traits.has_modes:
        return
    load = allocation.load(lower)
    if load < 1 - 1e-14:
        return
    largest_eigenvalue = load * problem.ceiling
    margin = problem.model.clock.margin_at(largest_eigenvalue)
    is_stable = largest_eigenvalue < problem.model.clock.ceiling(problem.tau)
    fault = "short of the headroom" if is_stable else "unstable"
    held = "leaders' gains, lower bounds" if problem.model.has_feeds else "lower bounds"
    raise InputError(
        f"the {held} and fixed links alone are {fault}, with a delay margin of {margin:.6g} against "
        f"tau = {problem.tau:.6g}; lower them, or fix fewer links"
    )


def _possible(model: Model, links: Branches, total: float, lower: Floats, upper: Floats, costs: Floats) -> Budget:
    """The budget, unless it admits no connected network."""
    network = model.network
    edges = links.ends
    wrong = np.flatnonzero((costs == 0) | np.isinf(costs))
    if len(wrong):
        raise InputError(
            f"costs is {costs[wrong[0]]} for {link_name(network, edges[wrong[0]])}; give a finite cost above zero"
        )
    wrong = np.flatnonzero(lower > upper)
    if len(wrong):
        e = wrong[0]
        raise InputError(
            f"the lower bound {lower[e]:g} on {link_name(network, edges[e])} exceeds its upper bound {upper[e]:g}; "
            "change one"
        )
    needed = float(costs @ lower)
    if needed > total * (1 + _ROUNDING):
        raise InputError(
            f"the lower bounds and fixed links cost {needed:g}, more than the budget {total:g}; raise it or lower them"
        )
    usable = upper > 0 if needed < total else lower > 0
    if not (usable.all() or _can_agree(model, links.take(usable))):
        raise InputError("the upper bounds and the budget leave too few links to connect the network; raise them")
    return Budget(max(total, needed * (1 + _ROUNDING)), lower, np.where(usable, upper, 0), costs)


def _worth_their_effort(problem: Problem, links: Branches, budget: Budget) -> Budget:
    """With no delay, a weight w takes an effort of w b²/2 or more under the noise b, and that limits the best."""
    model = problem.model
    blend = model.system.effort
    quietest = model.signal.at_nodes()[model.subspace.moving].min() if model.signal.is_diagonal else 0
    if blend is None or not quietest:
        return budget
    feasible = Outcome.of(problem, links._replace(weights=np.clip(links.weights, budget.lower, budget.upper)))
    return budget._replace(upper=np.minimum(budget.upper, 2 * feasible.rho / (blend.of_effort * quietest)))


def _can_agree(model: Model, links: Branches) -> bool:
    network = model.network.allowing_parts()
    linked = model.on(network.with_links(links.ends, np.ones(links.size), links.latency, links.loss))
    if not model.subspace.drifts:
        return not linked.unled_nodes().any()
    try:
        linked.coupling.check_reach()
    except InputError:
        return False
    return True


def _start(allocation: Allocation, today: Floats) -> Floats:
    """Even weights or today's, whichever is better at its best affordable scale. Both keep every usable link.

    Newton's method gains nothing from a better start, so it takes the first where their scale is known.
    """
    problem = allocation.problem
    has_optimum = problem.tau > 0 or (allocation.budget.is_bounded() and problem.model.system.effort is None)
    if allocation.method == "newton" and problem.model.system.has_only_links and has_optimum:
        return even_weights(allocation.task.system(), allocation.within_stability(), problem.headroom)
    total, _, upper, costs = map(np.asarray, allocation.budget)
    total = min(total, costs @ upper) if total == np.inf else total
    if not today.any():  # the budget is then the only scale
        today = np.full(len(today), total / costs.sum() if total < np.inf else 1.0)
    present = today > 0
    even = np.where(present, 1, _CANDIDATES_START) / np.sqrt(costs)
    ratios = today[present] / even[present]
    shapes = [even * np.median(ratios)]
    if np.ptp(ratios) > 0:
        shapes.append(np.where(present, today, _CANDIDATES_START * today[present].min()))

    objective = allocation.objective
    scales = []
    for shape in shapes:
        finder = ScaleFinder(problem, objective.ray(objective.pad(shape)))
        scales.append(finder.rough(most=float(total / (costs @ shape))))
    winner = np.argmin([scale.value for scale in scales])
    if total == np.inf and scales[winner].is_unbounded and scales[winner].factor > 1:
        raise InputError(NO_BEST_WEIGHTS)
    return allocation.budget.shrunk(scales[winner].factor * shapes[winner])
