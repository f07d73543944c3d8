"""A proof for the models without closed forms: the least that a convex bound on ρ_ss can be."""

import numpy as np

from jaxdelay.bounds.impulse import impulse_bound
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.problem.proof import highest
from jaxdelay.search.candidates import Floats
from jaxdelay.weights.driver import Settings, minimise
from jaxdelay.weights.objective import WeightTask
from jaxdelay.weights.solver.budget import Budget

_REFITS = 3
_MOST_WORK = 2e10
_ROUNDING = 1e-9


def latency_bound(problem: Problem, task: WeightTask, budget: Budget, x: Floats) -> float:
    """No variables within the budget give a stable network a lower ρ_ss. It is 0 where no bound is known.

    The bound is fitted at x and minimised, and then fitted again at the mean of x and the minima so far. Every round
    is a proof.
    """
    if problem.objective == "worst-node" or not budget.is_bounded():
        return 0.0

    def report(_stage: str, done: int, total: int) -> None:
        problem.report("proving a bound", done, total)

    best = 0.0
    start = x
    for done in range(_REFITS):
        bound = impulse_bound(task, x)
        if bound is None:
            break
        iterations = int(np.clip(_MOST_WORK / _REFITS / bound.work(), 3, 150))
        minimum = minimise(bound, start, budget, Settings(1e-4, iterations), report)
        best = highest(best, minimum.bound)
        start = minimum.x
        x = x + (minimum.x - x) / (done + 2)
    return best * (1 - _ROUNDING)
