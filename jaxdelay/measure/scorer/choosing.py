"""The scorer of a task. An evaluator's own serves links and ρ_ss; leaders and worst cases go by trials."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.measure.choice import Purpose, choose_evaluator
from jaxdelay.measure.evaluator import Evaluator, LinkEvaluator
from jaxdelay.measure.model import Model
from jaxdelay.measure.scorer.generic import GenericScorer
from jaxdelay.measure.scorer.interface import Scorer, SearchTask
from jaxdelay.measure.scorer.trials import Trials
from jaxdelay.measure.scorer.worst import WorstTrials
from jaxdelay.measure.sparse.plan import FillError
from jaxdelay.measure.spectral.scorer.trials import ModalTrials

_WORST_CASE_NODES = 1_000
_WORST_CASE_NODES_BY_INTEGRAL = 200
_DENSE_LEADERS_UP_TO = 500  # nodes; past that, eliminations of a thin network repay their compiling
_THIN = 5  # links to a node


def scorer_for(evaluator: Evaluator, task: SearchTask, objective: str, typical: float) -> Scorer:
    """For this objective, of which `typical` is a value."""
    adds_leaders = task.candidates.gain is not None
    if objective == "total" and not adds_leaders:
        return evaluator.scorer(task)
    if objective == "total":
        return GenericScorer(task, trials_of(for_leaders(evaluator, task.model), task))
    intact = trials_of(_for_worst_case(evaluator, task, objective), task)
    of_failures = objective == "worst-failure"
    trials = WorstTrials(evaluator, task.candidates, task.tau, intact=intact, of_failures=of_failures, typical=typical)
    return GenericScorer(task, trials, plain=lambda: evaluator.scorer(task))


def trials_of(evaluator: Evaluator, task: SearchTask) -> Trials:
    """The trials of ρ_ss."""
    settings = (evaluator, task.candidates, task.tau, task.longest_delay, task.least_stretch)
    return Trials(*settings) if isinstance(evaluator, LinkEvaluator) else ModalTrials(*settings, task=task)


def for_leaders(evaluator: Evaluator, model: Model) -> Evaluator:
    """The model's evaluator, or one that is quicker at many sets of leaders."""
    from jaxdelay.measure.stochastic.evaluator import Stochastic

    if isinstance(evaluator, Stochastic):  # solves give the gains, so rough values will do
        return evaluator.for_searching(2)
    network = model.network
    is_open = model.evaluator == "auto" and model.is_convex and not isinstance(evaluator, LinkEvaluator)
    if is_open and network.n > _DENSE_LEADERS_UP_TO and network.m < _THIN * network.n:
        with suppress(FillError):
            return choose_evaluator(replace(model, evaluator="sparse"))
    return evaluator


def _for_worst_case(evaluator: Evaluator, task: SearchTask, objective: str) -> Evaluator:
    model = task.model
    n = model.network.n
    if objective == "worst-node" and model.noise is not None:  # a node's variance is then an output beside the noise
        if model.period is not None:
            raise InputError("a search for worst-node is not offered with both noise and a period; leave out one")
        model = replace(model, output=np.eye(1, n) - 1 / n)
    most = _WORST_CASE_NODES if model.is_convex else _WORST_CASE_NODES_BY_INTEGRAL
    if n > most or model.evaluator not in ("auto", "dense"):
        raise InputError(
            f"a search for {objective} is not offered on the sparse evaluator or on estimates, nor past {most:,} nodes "
            "for this model; use the objective total, whose report shows the worst failure too"
        )
    return evaluator if model is task.model else choose_evaluator(model, Purpose.SEARCHING)
