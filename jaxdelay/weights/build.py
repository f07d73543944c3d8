"""The one way to build an objective."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxdelay.evaluate.choice import Purpose, choose_evaluator
from jaxdelay.evaluate.dense.evaluator import Spectral
from jaxdelay.evaluate.evaluator import Evaluator, LinkEvaluator
from jaxdelay.evaluate.probes.evaluator import Stochastic
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.model import Model
from jaxdelay.network.merging import rows_among
from jaxdelay.weights.dense import DenseObjective, dense_objective
from jaxdelay.weights.dense_worst import worst_case_of
from jaxdelay.weights.objective import Objective, WeightTask, link_objective, place
from jaxdelay.weights.sampled import sampled_objective
from jaxdelay.weights.sparse import sparse_objective
from jaxdelay.weights.worst import worst_case_on_links


def _of_rho(evaluator: Evaluator, task: WeightTask) -> Objective:
    if isinstance(evaluator, Spectral):
        return dense_objective(evaluator, task)
    if isinstance(evaluator, Stochastic):
        return sampled_objective(evaluator, task)
    assert isinstance(evaluator, LinkEvaluator)
    if place(evaluator, task) is not None:
        return sparse_objective(evaluator, task) if isinstance(evaluator, Sparse) else link_objective(evaluator, task)
    network = task.model.network
    is_new = rows_among(task.edges, network.edges) < 0
    edges = np.concatenate([network.edges, task.edges[is_new]])
    latency = None
    if network.latency is not None and task.latency is not None:
        latency = np.concatenate([network.latency, task.latency[is_new]])
    widened = network.with_links(edges, np.ones(len(edges)), latency)
    purpose = Purpose.FAILURES if task.objective == "worst-failure" else Purpose.VALUES
    return _of_rho(choose_evaluator(task.model.on(widened), purpose), task)


def objective_for(evaluator: Evaluator, task: WeightTask) -> Objective:
    """The task's objective, which may be a worst case, from the evaluator of its model."""
    if task.objective == "total":
        return _of_rho(evaluator, task)
    intact: Any = _of_rho(evaluator_of_cases(evaluator, task.model, task.objective), task)
    if isinstance(intact, DenseObjective):
        return worst_case_of(intact, task)
    return worst_case_on_links(intact, intact.placement, task)


def evaluator_of_cases(evaluator: Evaluator, model: Model, objective: str) -> Evaluator:
    """A worst case may ask for an output together with noise, which not every evaluator of the model answers."""
    if objective == "worst-failure" and model.output is not None and model.noise is not None:
        return choose_evaluator(model, Purpose.FAILURES)
    if objective == "worst-node" and model.noise is not None:
        return choose_evaluator(replace(model, evaluator="dense"))
    return evaluator
