"""A verb's problem and links, as what its evaluator's objective is built from."""

from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.problem import Problem
from jaxdelay.measure.objective import WeightTask
from jaxdelay.measure.poles import EXACT, Measure


def task_on(problem: Problem, links: Links, measure: Measure = EXACT, *, keeps_links: bool = False) -> WeightTask:
    """Each variable is a multiple of its link's weight. They add to the network's own links if it `keeps_links`."""
    delays = (problem.tau, problem.longest_delay)
    return WeightTask(problem.model, *delays, measure, links.edges, links.weights, links.latency, keeps_links)
