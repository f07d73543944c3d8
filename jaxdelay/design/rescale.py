"""Multiply every weight by the best factor."""

import itertools
import math
from typing import Unpack

import numpy as np

from jaxdelay.bounds.heavy_factors import HEAVY_FACTORS, beyond
from jaxdelay.bounds.impulse import impulse_bound, least_impulse_bound
from jaxdelay.compute.arrays import as_scalar
from jaxdelay.design.continuous.allocation import convex_below
from jaxdelay.design.continuous.scaling import Scale, ScaleFinder
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.model.branches import Branches
from jaxdelay.model.keywords import NetworkLike
from jaxdelay.stopping import time_is_up
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.status import Status, highest
from jaxdelay.weights.task import WeightTask, objective_of

_USUAL_TRIALS = 20
_GAP = 1e-5


@design_verb
def rescale(
    net: NetworkLike,
    tau: float | str | None = None,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """Multiply every weight by the κ that minimises ρ_ss, or a worst case. `scale` holds κ.

    The network may be unstable. The leaders' gains stay as they are.
    """
    problem = Problem.pose("rescale", net, tau, keywords)
    problem.require_links()
    network = problem.network
    if problem.heavier_is_better:
        raise InputError(
            "at tau = 0 heavier links are always better, so no scale is best; give a positive delay, or reweight"
        )
    scale = _best_scale(problem)
    has_feeds = problem.model.has_feeds
    gains = "the leaders' gains" if has_feeds else "the agent's gains"
    remedy = f"change the delay or {gains}, or use reweight"
    if scale.value == math.inf:
        raise InputError(f"no multiple of the weights is stable, with the headroom; {remedy}")
    if scale.is_unbounded:
        raise InputError(f"{'heavier' if scale.factor > 1 else 'lighter'} is better, so no scale is best; {remedy}")

    problem.notes.insert(0, f"every weight is multiplied by {scale.factor:.6g}")
    if has_feeds:
        problem.notes.append("the leaders' gains are left as they are")
    if scale.is_at_margin:
        problem.notes.append("the output does not see the fastest mode, so the best scale lies at the delay margin")
    outcome = Outcome.of(problem, Branches(network.edges, scale.factor * network.weights))
    history = [problem.before, outcome.rho]
    if scale.bound != 0:
        status = Status.OPTIMAL if scale.bound >= scale.value * (1 - _GAP) else Status.STATIONARY
        return outcome.design("exact", status, history, scale.bound, scale=scale.factor)
    outcome.announce()
    trivial = problem.trivial_bound(network.latency)
    bound = highest(trivial, _convex_bound(problem, scale.factor))
    return outcome.design("exact", Status.STATIONARY, history, bound, scale=scale.factor)


def _task(problem: Problem) -> WeightTask:
    return problem.task_on(Branches.of(problem.network))


def _best_scale(problem: Problem) -> Scale:
    trials = itertools.count()

    def on_trial() -> None:
        done = next(trials)
        problem.report("seeking the best scale", done, max(done + 1, _USUAL_TRIALS))

    objective = objective_of(_task(problem), problem.evaluator)
    finder = ScaleFinder(problem, objective.ray(objective.pad(np.ones(problem.network.m))), on_trial)
    rough = finder.rough()
    return rough if rough.value == math.inf or rough.is_unbounded else finder.best(rough.factor)


def _convex_bound(problem: Problem, factor: float) -> float:
    """For an objective that is not convex, the optimum of something below it that is; 0 where none is known."""
    model = problem.model
    if time_is_up():
        return 0.0
    easier = convex_below(problem)
    if easier is not None and not easier.heavier_is_better:
        return problem.share_of_total / easier.share_of_total * _best_scale(easier).bound
    if model.has_modes:
        return 0.0
    if not HEAVY_FACTORS.takes(model.parts) or model.has_feeds:
        return 0.0
    # Heavier links then act as longer delays do, so the stretch is the factor at which stability is lost.
    stretch, doubt, _ = problem.evaluator.stretch(as_scalar(problem.tau))
    most = float(stretch) / (1 + problem.headroom.total)
    if doubt or not factor <= most * (1 + 1e-6) < math.inf:
        return 0.0
    bound = _bound_up_to(problem, most)
    if problem.headroom.total:  # no larger factor has the room, even if it is stable
        return bound
    fitted = impulse_bound(_task(problem), np.full(model.network.m, most))
    rest = None if fitted is None else beyond(model, fitted, most, bound)
    if rest is None:
        return 0.0
    if rest.factor > most:
        bound = _bound_up_to(problem, rest.factor)
    return float(np.minimum(rest.bound, bound))


def _bound_up_to(problem: Problem, most: float) -> float:
    """For every factor up to this one."""
    ones = np.ones(problem.network.m)
    return least_impulse_bound(
        _task(problem), Budget(most * len(ones), 0 * ones, most * ones, ones), most * ones, problem.report
    )
