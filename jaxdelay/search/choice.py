"""The scorer of a task. An evaluator's own serves links and ρ_ss; leaders and worst cases go by trials."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdelay.evaluate.choice import Purpose, evaluator_of, for_leaders
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.probes.evaluator import Probes
from jaxdelay.evaluate.resolvents import ByResolvents
from jaxdelay.model.criterion import Criterion
from jaxdelay.model.headroom import Headroom
from jaxdelay.search.engine.dense import dense_scorer
from jaxdelay.search.scorer import Scorer, SearchTask
from jaxdelay.search.shortlists.scorer import shortlist_scorer
from jaxdelay.search.stepwise.cases import Cases, FailedLeaders, FailedLinks, NodeVariances
from jaxdelay.search.stepwise.losses import LossTrials, ScreenedLossTrials
from jaxdelay.search.stepwise.modal import ModalTrials
from jaxdelay.search.stepwise.scorer import StepwiseScorer
from jaxdelay.search.stepwise.screened import FEWEST_SCREENED, ScreenedTrials
from jaxdelay.search.stepwise.trials import Trials
from jaxdelay.search.stepwise.worst import WorstTrials


class Scored(NamedTuple):
    """A task, the evaluator of its model, and the factor at which its values count beside those of others."""

    evaluator: Evaluator
    task: SearchTask
    factor: float = 1.0


def scorer_for(ends: Sequence[Scored], criterion: Criterion) -> Scorer:
    """Over a range of losses there are two `ends`, and else one."""
    evaluator, task, _ = ends[0]
    if criterion.is_total and task.candidates.gain is None and len(ends) == 1:
        return scorer_of(evaluator, task)
    trials = _over_the_losses(ends, criterion)
    if not criterion.is_total:
        cases = _cases_of(trials, ends, criterion)
        trials = WorstTrials(evaluator, trials.task, cases=cases, counts_cuts=not criterion.ignores_bridges)
    return StepwiseScorer(task, trials, plain=lambda: scorer_of(evaluator, task))


def scorer_of(evaluator: Evaluator, task: SearchTask) -> Scorer:
    """The scorer of ρ_ss itself, for links."""
    if isinstance(evaluator, Dense):
        return dense_scorer(evaluator, task)
    if isinstance(evaluator, ByResolvents):
        return shortlist_scorer(evaluator, task)
    system = evaluator.system
    is_screened = system.loses_packets or (system.may_ring and task.model.network.n >= FEWEST_SCREENED)
    return StepwiseScorer(task, (ScreenedTrials if is_screened else Trials)(evaluator, task))


def _cases_of(trials: Trials, ends: Sequence[Scored], criterion: Criterion) -> Cases:
    if not criterion.over_leaders:
        return NodeVariances(trials) if criterion.over_nodes else FailedLinks(trials)
    if not trials.task.headroom.is_asked:
        return FailedLeaders(trials, trials)
    without_room = [end._replace(task=replace(end.task, headroom=Headroom(end.task.headroom.tau))) for end in ends]
    return FailedLeaders(trials, _over_the_losses(without_room, criterion))


def _over_the_losses(ends: Sequence[Scored], criterion: Criterion) -> Trials:
    of_ends = tuple(_trials_of(end.evaluator, end.task, criterion) for end in ends)
    if len(ends) == 1:
        return of_ends[0]
    first = ends[0]
    is_screened = first.evaluator.system.loses_packets and criterion.is_total and first.task.candidates.gain is None
    kind = ScreenedLossTrials if is_screened else LossTrials
    return kind(first.evaluator, of_ends[0].task, ends=of_ends, factors=tuple(end.factor for end in ends))


def _trials_of(evaluator: Evaluator, task: SearchTask, criterion: Criterion) -> Trials:
    model = task.model
    if task.candidates.gain is not None:
        model = model.with_leaders(model.gains)
        task = replace(task, model=model)
        evaluator = evaluator_of(model, Purpose.FAILURES, criterion)
    if criterion.over_nodes and model.noise is not None:  # a node's variance is then an output beside the noise
        n = model.network.n
        evaluator = evaluator_of(replace(model, output=np.eye(1, n) - 1 / n), Purpose.SEARCHING)
    elif isinstance(evaluator, Probes):  # solves give the gains, so rough values will do
        evaluator = evaluator.for_searching(2)
    elif criterion.is_total and task.candidates.gain is not None:
        evaluator = for_leaders(evaluator)
    return ModalTrials(evaluator, task) if isinstance(evaluator, Dense) else Trials(evaluator, task)
