"""Multiply every weight by the best factor."""

import itertools
import math
from typing import Unpack

import numpy as np

from jaxdelay.design.continuous.scaling import ScaleFinder
from jaxdelay.design.continuous.task import task_on
from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.measure.model import ModelKeywords, NetworkLike, takes_model
from jaxdelay.solvers.status import Status

_USUAL_TRIALS = 20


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
    network = problem.network
    if problem.model.has_modes and problem.model.ceiling(problem.tau) == math.inf:
        raise InputError(
            "at tau = 0 heavier links are always better, so no scale is best; give a positive delay, or reweight"
        )
    trials = itertools.count()

    def on_trial() -> None:
        done = next(trials)
        problem.report("seeking the best scale", done, max(done + 1, _USUAL_TRIALS))

    links = Links(network.edges, network.weights, latency=network.latency)
    objective = problem.evaluator.objective(task_on(problem, links))
    finder = ScaleFinder(problem, objective.ray(objective.pad(np.ones(network.m))), on_trial)
    rough = finder.rough()
    remedy = "change the delay or the agent's gains, or use reweight"
    if rough.value == math.inf:
        raise InputError(f"no multiple of the weights is stable, with the headroom; {remedy}")
    if rough.is_unbounded:
        raise InputError(f"no scale is best; {remedy}")

    scale = finder.best(rough.factor)
    problem.notes.insert(0, f"every weight is multiplied by {scale.factor:.6g}")
    if scale.is_at_margin:
        problem.notes.append("the output does not see the fastest mode, so the best scale lies at the delay margin")
    outcome = Outcome.of(problem, Links(network.edges, scale.factor * network.weights))
    history = [problem.before, outcome.rho]
    if objective.traits.is_convex:
        return outcome.design("exact", Status.OPTIMAL, history, scale.bound, scale=scale.factor)
    bound = problem.shortest_delay_bound(network.latency)
    return outcome.design("exact", Status.STATIONARY, history, bound, scale=scale.factor)
