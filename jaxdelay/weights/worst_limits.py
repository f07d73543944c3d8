"""Where a worst case is offered. It is told from the model alone, so that a refusal comes before any measuring."""

import math

from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import choose_evaluator
from jaxdelay.evaluate.evaluator import LinkEvaluator
from jaxdelay.model.model import Model
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.weights.build import evaluator_of_cases

_SEARCH_NODES = 1_000
_SEARCH_NODES_BY_INTEGRAL = 200
_MOST_WEIGHTS = {"worst-failure": 128, "worst-node": 1_024}


def check_search(model: Model, objective: str) -> None:
    """Refuse a search for links or leaders whose worst cases would take too long."""
    if objective == "total":
        return
    nodes_under_noise = objective == "worst-node" and model.noise is not None  # each is an output beside the noise
    if nodes_under_noise and model.period is not None:
        raise InputError("a search for worst-node is not offered with both noise and a period; leave out one")
    has_updates = model.mean().is_convex and not nodes_under_noise
    most = _SEARCH_NODES if has_updates else _SEARCH_NODES_BY_INTEGRAL
    if model.network.n > most or model.evaluator not in ("auto", "dense"):
        raise InputError(
            f"a search for {objective} is not offered on the sparse evaluator or on estimates, nor past {most:,} nodes "
            "for this model; use the objective total, whose report shows the worst failure too"
        )


def most_weights(model: Model, objective: str) -> float:
    """How many can be chosen one by one in reasonable time. Only with a dense decomposition is there no limit."""
    if objective == "total":
        return math.inf
    if model.network.n <= DENSE_LIMIT:
        evaluator = evaluator_of_cases(choose_evaluator(model, may_estimate=False), model, objective)
        if not isinstance(evaluator, LinkEvaluator):
            return math.inf
    return _MOST_WEIGHTS[objective]
