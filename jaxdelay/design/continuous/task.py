"""A verb's problem and links, as what its evaluator's objective is built from."""

from dataclasses import replace

from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.problem import Problem
from jaxdelay.errors import InputError
from jaxdelay.measure.choice import choose_evaluator
from jaxdelay.measure.objective import WeightTask
from jaxdelay.measure.poles import EXACT, Measure


def task_on(problem: Problem, links: Links, measure: Measure = EXACT, *, keeps_links: bool = False) -> WeightTask:
    """Each variable is a multiple of its link's weight.

    They add to the network's own links if it `keeps_links`. The task is then of ρ_ss, whatever the problem's objective.
    """
    objective = "total" if keeps_links else problem.objective
    if objective != "total" and problem.start.standard_error is not None:
        raise InputError(
            f"the objective {objective} is not offered on estimates, whose errors hide which case is worst"
        )
    stretch = None if problem.least_stretch is None else 1 + problem.total_headroom
    delays = (problem.tau, problem.longest_delay)
    variables = (links.edges, links.weights, links.latency)
    return WeightTask(problem.model, *delays, measure, *variables, keeps_links, stretch, objective)


def convex_below(problem: Problem) -> Problem | None:
    """For a problem with modes that is not convex, a convex one that bounds it, if one is known.

    It is that of the mean network. Under uneven noise its objective is ρ_ss in the place of the worst node.
    """
    mean = problem.model.mean()
    if not mean.is_convex:
        return None
    objective = "total" if problem.objective == "worst-node" and mean.noise is not None else problem.objective
    return replace(problem, model=mean, evaluator=choose_evaluator(mean), objective=objective)
