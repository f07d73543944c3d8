"""The relaxation of a dense search's `Space`."""

import numpy as np

from jaxdelay.design.continuous.driver import Settings
from jaxdelay.design.continuous.shares import best_shares
from jaxdelay.design.problem.candidates import Links

__all__ = ["Settings", "minimise", "on_matrix"]


class on_matrix:  # TRANSITIONAL
    def __init__(self, problem, space, unit, tolerance):
        self.space = space
        self.unit = np.asarray(unit)
        self.penalty = space.limits or space.longest_delay


def minimise(problem, objective, start, budget, settings):  # TRANSITIONAL
    space = objective.space
    cells = np.flatnonzero(objective.unit)
    edges = np.stack([np.asarray(ends) for ends in space.grid.ends(cells)], axis=1).astype(np.int64)
    prices, most, ports = space.limits or (None, None, None)
    links = Links(edges, objective.unit.ravel()[cells], None if prices is None else np.ravel(prices)[cells])
    found = best_shares(problem, links, start.ravel()[cells], int(budget.total), settings, most, ports)
    best = np.zeros_like(start)
    last = np.zeros_like(start)
    best.flat[cells] = found.x
    last.flat[cells] = found.last
    return found._replace(x=best, last=last)
