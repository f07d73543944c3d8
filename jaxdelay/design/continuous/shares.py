"""The relaxation of a choice among whole links, which bounds it and suggests where to search."""

import numpy as np

from jaxdelay.design.continuous.task import task_on
from jaxdelay.design.problem.problem import Problem
from jaxdelay.model.padding import padded, padded_nodes
from jaxdelay.search.candidates import Floats, Links
from jaxdelay.weights.build import objective_for
from jaxdelay.weights.driver import Minimum, Settings, minimise
from jaxdelay.weights.solver.allowances import Allowances
from jaxdelay.weights.solver.budget import Budget


def best_shares(
    problem: Problem,
    links: Links,
    start: Floats,
    k: int,
    settings: Settings,
    budget: float | None = None,
    ports: np.ndarray | None = None,
) -> Minimum:
    """Give each link a share in [0, 1] of its signed weight. The shares sum to at most k.

    New links count by their shares toward the `budget`, at their prices, and toward each node's `ports`.
    """
    objective = objective_for(problem.evaluator, task_on(problem, links, keeps_links=True))
    limits = []
    if budget is not None or ports is not None:
        size = padded_nodes(problem.network.n)
        is_new = links.weights > 0
        prices = np.zeros_like(start) if links.prices is None else np.where(is_new, links.prices, 0)
        edges = np.where(is_new[:, None], links.edges, size).astype(np.int32)
        # A limit that was not given is one that is out of reach.
        most = 2 * prices.sum() + 1 if budget is None else budget
        free_ports = np.full(size, size) if ports is None else padded(np.maximum(ports, 0), size, fill=size)
        arrays: tuple = (objective.pad(prices), np.float64(most), objective.pad(edges, size), free_ports.astype(float))
        limits.append(Allowances(*arrays))
    shares = Budget(k, np.zeros_like(start), np.ones_like(start), np.ones_like(start))
    return minimise(objective, start, shares, settings, problem.report, limits)
