"""The scorer of a task. An evaluator's own serves links and ρ_ss; leaders and worst cases go by trials."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdelay.evaluate.choice import Purpose, choose_evaluator
from jaxdelay.evaluate.dense.evaluator import Spectral
from jaxdelay.evaluate.evaluator import Evaluator, LinkEvaluator
from jaxdelay.evaluate.probes.evaluator import Stochastic
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.evaluate.sparse.plan import FillError
from jaxdelay.model.model import Model
from jaxdelay.search.engine.dense import dense_scorer
from jaxdelay.search.interface import Scorer, SearchTask
from jaxdelay.search.shortlists.probing import probing_scorer
from jaxdelay.search.shortlists.shortlists import sparse_scorer
from jaxdelay.search.stepwise.generic import GenericScorer, generic_scorer
from jaxdelay.search.stepwise.losses import LossTrials
from jaxdelay.search.stepwise.modal import ModalTrials
from jaxdelay.search.stepwise.trials import Trials
from jaxdelay.search.stepwise.worst import WorstTrials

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
        return scorer_of(evaluator, task)
    of_ends = tuple(trials_of(_for_trials(end.evaluator, end.task, objective), end.task) for end in ends)
    shared = (evaluator, task.candidates, task.tau)
    trials = of_ends[0]
    if len(ends) > 1:
        trials = LossTrials(*shared, ends=of_ends, factors=tuple(end.factor for end in ends))
    if objective != "total":
        trials = WorstTrials(*shared, intact=trials, of_failures=objective == "worst-failure", typical=typical)
    return GenericScorer(task, trials, plain=lambda: scorer_of(evaluator, task))


def scorer_of(evaluator: Evaluator, task: SearchTask) -> Scorer:
    """The scorer of ρ_ss itself, for links."""
    if isinstance(evaluator, Spectral):
        return dense_scorer(evaluator, task)
    if isinstance(evaluator, Sparse):
        return sparse_scorer(evaluator, task)
    if isinstance(evaluator, Stochastic):
        return probing_scorer(evaluator, task)
    return generic_scorer(evaluator, task)


def trials_of(evaluator: Evaluator, task: SearchTask) -> Trials:
    """The trials of ρ_ss."""
    settings = (evaluator, task.candidates, task.tau, *task.room)
    return Trials(*settings) if isinstance(evaluator, LinkEvaluator) else ModalTrials(*settings, task=task)


def for_leaders(evaluator: Evaluator, model: Model) -> Evaluator:
    """The model's evaluator, or one that is quicker at many sets of leaders."""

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
