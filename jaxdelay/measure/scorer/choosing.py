"""The scorer of a task. An evaluator's own serves links and ρ_ss; leaders and worst cases go by trials."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdelay.measure.choice import Purpose, choose_evaluator
from jaxdelay.measure.evaluator import Evaluator, LinkEvaluator
from jaxdelay.measure.model import Model
from jaxdelay.measure.scorer.generic import GenericScorer
from jaxdelay.measure.scorer.interface import Scorer, SearchTask
from jaxdelay.measure.scorer.losses import LossTrials
from jaxdelay.measure.scorer.trials import Trials
from jaxdelay.measure.scorer.worst import WorstTrials
from jaxdelay.measure.sparse.plan import FillError
from jaxdelay.measure.spectral.scorer.trials import ModalTrials

_DENSE_LEADERS_UP_TO = 500  # nodes; past that, eliminations of a thin network repay their compiling
_THIN = 5  # links to a node


class Scored(NamedTuple):
    """A task, the evaluator of its model, and the factor at which its values count beside those of others."""

    evaluator: Evaluator
    task: SearchTask
    factor: float = 1.0


def scorer_for(ends: Sequence[Scored], objective: str, typical: float) -> Scorer:
    """For this objective, of which `typical` is a value. Over a range of losses there are two `ends`, and else one."""
    evaluator, task, _ = ends[0]
    adds_leaders = task.candidates.gain is not None
    if objective == "total" and not adds_leaders and len(ends) == 1:
        return evaluator.scorer(task)
    of_ends = tuple(trials_of(_for_trials(end.evaluator, end.task, objective), end.task) for end in ends)
    shared = (evaluator, task.candidates, task.tau)
    trials = of_ends[0]
    if len(ends) > 1:
        trials = LossTrials(*shared, ends=of_ends, factors=tuple(end.factor for end in ends))
    if objective != "total":
        trials = WorstTrials(*shared, intact=trials, of_failures=objective == "worst-failure", typical=typical)
    return GenericScorer(task, trials, plain=lambda: evaluator.scorer(task))


def trials_of(evaluator: Evaluator, task: SearchTask) -> Trials:
    """The trials of ρ_ss."""
    settings = (evaluator, task.candidates, task.tau, *task.room)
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


def _for_trials(evaluator: Evaluator, task: SearchTask, objective: str) -> Evaluator:
    model = task.model
    if objective == "worst-node" and model.noise is not None:  # a node's variance is then an output beside the noise
        n = model.network.n
        return choose_evaluator(replace(model, output=np.eye(1, n) - 1 / n), Purpose.SEARCHING)
    return for_leaders(evaluator, model) if objective == "total" and task.candidates.gain is not None else evaluator
