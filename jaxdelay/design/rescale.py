"""Multiply every weight by the best factor."""

from typing import Unpack

import numpy as np

from jaxdelay.design.continuous.scaling import CLOSEST_TO_MARGIN, OCTAVES, best_scale, rough_scale, scale_by_slope
from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Assessment, Problem, Progress, in_float64
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.measure.evaluator import LinkEvaluator
from jaxdelay.measure.model import ModelKeywords, NetworkLike, takes_model
from jaxdelay.measure.padding import padded
from jaxdelay.measure.poles import EXACT
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.status import Status


@takes_model
@in_float64
def rescale(
    net: NetworkLike,
    tau: float | str,
    *,
    progress: Progress | None = None,
    headroom: float | str | None = None,
    **model: Unpack[ModelKeywords],
) -> Design:
    """Multiply every weight by the κ that minimises ρ_ss(κL). The network may be unstable. `scale` holds κ."""
    problem = Problem.pose("rescale", net, tau, model, progress, headroom)
    if problem.tau == 0 and problem.is_convex:
        raise InputError(
            "at tau = 0 heavier links are always better, so no scale is best; give a positive delay, or reweight"
        )
    found, network = None, problem.network
    if isinstance(problem.evaluator, LinkEvaluator) and not problem.is_convex:
        scale, status, bound = _by_descent(problem, problem.evaluator)
    elif isinstance(problem.evaluator, LinkEvaluator):
        (scale, bound), status = scale_by_slope(problem), Status.OPTIMAL
    else:
        scale, status = best_scale(problem, problem.spectrum), Status.OPTIMAL
        spectrum = problem.spectrum.scaled(scale)
        found = Assessment(problem.tau, spectrum.margin, bound := spectrum.rho(problem.tau))
    if problem.is_convex and scale * problem.tau / problem.start.margin > CLOSEST_TO_MARGIN**2:
        problem.notes.append("the output does not see the fastest mode, so the best scale lies at the delay margin")
        bound *= CLOSEST_TO_MARGIN**2  # κ·ρ_ss(κL) never falls, so this covers the factors up to the margin
    outcome = Outcome.of(problem, Links(network.edges, scale * network.weights), found)
    problem.notes.insert(0, f"every weight is multiplied by {scale:.6g}")
    return outcome.design("exact", status, [problem.before, outcome.rho], bound, scale=scale)


def _by_descent(problem: Problem, evaluator: LinkEvaluator) -> tuple[float, Status, float]:
    """Projected gradient on the one factor, for the models in which it does not simply divide the margin."""
    from jaxdelay.design.continuous.minimise import Settings, on_links  # brings in optax
    from jaxdelay.design.continuous.stationary import find_stationary

    weights = padded(problem.network.weights, len(evaluator.system.weights))
    start, value = rough_scale(problem, evaluator, weights)
    if value == np.inf or not 2.0 ** (1 - OCTAVES) < start < 2.0 ** (OCTAVES - 1):
        why = "no multiple of the weights is stable, with the headroom" if value == np.inf else "no scale is best"
        raise InputError(f"{why}; change the delay or the agent's gains, or use reweight")
    budget = Budget(np.float64(2 * start), np.zeros(1), np.full(1, 2 * start), np.ones(1))
    objective = on_links(problem, evaluator, EXACT, weights)
    minimum = find_stationary(problem, objective, np.full(1, start), budget, Settings(1e-6, 200))
    return float(minimum.x[0]), minimum.status, problem.shortest_delay_bound(problem.network.latency)
