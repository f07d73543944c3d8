"""A verb's problem and links, as what its evaluator's objective is built from."""

from dataclasses import replace

from jaxdelay.design.problem.problem import Problem
from jaxdelay.evaluate.choice import choose_evaluator
from jaxdelay.model.measure import EXACT, Measure
from jaxdelay.search.candidates import Links
from jaxdelay.weights.build import objective_for
from jaxdelay.weights.objective import Objective, WeightTask
from jaxdelay.weights.worst import worst_of


def task_on(problem: Problem, links: Links, measure: Measure = EXACT, *, keeps_links: bool = False) -> WeightTask:
    """Each variable is a multiple of its link's weight.

    They add to the network's own links if it `keeps_links`. The task is then of ρ_ss, whatever the problem's objective.
    """
    objective = "total" if keeps_links else problem.objective
    stretch = None if problem.least_stretch is None else 1 + problem.total_headroom
    delays = (problem.tau, problem.longest_delay)
    variables = (links.edges, links.weights, links.latency)
    return WeightTask(problem.model, *delays, measure, *variables, keeps_links, stretch, objective, problem.spare)


def objective_over_losses(problem: Problem, task: WeightTask) -> Objective:
    """The task's objective. Over a range of losses, it is the worse of those at its two ends."""
    objective = objective_for(problem.evaluator, task)
    if not problem.spans_losses:
        return objective
    model = problem.model.at_loss(problem.least_loss)
    return worst_of(objective, objective_for(choose_evaluator(model), task._replace(model=model)))


def convex_below(problem: Problem) -> Problem | None:
    """For a problem with modes that is not convex, a convex one that bounds it, if one is known.

    It is that of the mean network. Under uneven noise its objective is ρ_ss in the place of the worst node.
    """
    mean = problem.model.mean()
    if not mean.is_convex:
        return None
    objective = "total" if problem.objective == "worst-node" and mean.noise is not None else problem.objective
    return replace(problem, model=mean, evaluator=choose_evaluator(mean), objective=objective)
