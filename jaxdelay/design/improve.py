"""Try every remedy, and keep the best."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Unpack

from jaxdelay.design.grow import grow
from jaxdelay.design.problem.candidates import new_links
from jaxdelay.design.problem.links import LinkValues
from jaxdelay.design.problem.problem import DesignKeywords, Problem, Progress, in_float64, takes_design
from jaxdelay.design.rescale import rescale
from jaxdelay.design.result import Design
from jaxdelay.design.reweight import reweight
from jaxdelay.design.rewire import rewire
from jaxdelay.design.sparsify import sparsify
from jaxdelay.errors import InputError, check_count
from jaxdelay.measure.model import NetworkLike

_MOST_LINKS = 10
_GAP = 1e-4
_ITERATIONS = 200


@takes_design
@in_float64
def improve(
    net: NetworkLike,
    tau: float | str,
    k: int | None = None,
    *,
    progress: Progress | None = None,
    headroom: float | str | None = None,
    costs: LinkValues | str | None = None,
    budget: float | None = None,
    max_degree: int | None = None,
    latency: LinkValues | str | None = None,
    **model: Unpack[DesignKeywords],
) -> Design:
    """The best of growing, sparsifying, rewiring, reweighting and rescaling, each with a modest effort.

    The discrete remedies run greedily with k links: by default one for every 20 there are, from 1 to 10. Reweighting
    keeps today's total. The result's `verb` names the winner and `alternatives` holds every remedy's design.
    `lower_bound` holds for any one remedy within those budgets. A remedy that does not apply is skipped, with a note.
    The other arguments are as in `grow`.
    """
    problem = Problem.pose("improve", net, tau, model, progress, headroom, adds_latency=latency is not None)
    k = min(max(round(problem.network.m / 20), 1), _MOST_LINKS) if k is None else check_count("k", k)
    greedy = {"k": k, "method": "greedy"}
    new = {"costs": costs, "budget": budget, "max_degree": max_degree, "latency": latency}
    remedies: dict[Callable[..., Design], Mapping[str, object]] = {
        grow: greedy | new,
        sparsify: greedy,
        rewire: greedy | new,
        rescale: {},
        reweight: {"tolerance": _GAP, "max_iterations": _ITERATIONS},
    }
    if any(value is not None for value in new.values()):  # a mistake in these is no reason to skip a remedy
        new_links(replace(problem, notes=[]), None, **new)
    designs = {}
    notes = []
    for verb, settings in remedies.items():

        def report(what: str, done: int, total: int, name: str = verb.__name__) -> None:
            problem.report(f"{name}: {what}", done, total)

        try:
            designs[verb.__name__] = verb(problem, problem.tau, progress=report, **settings)
        except InputError as error:
            notes.append(f"{verb.__name__} was skipped: {error}")
    if not designs:
        raise InputError(notes[-1].partition(": ")[2])

    def rank(design: Design) -> tuple[bool, int, float]:
        bridges = len(design.bridges) if problem.objective == "worst-failure" else 0
        return design.rho_ss == math.inf, bridges, design.after

    best = min(designs.values(), key=rank)
    bound = min(design.lower_bound for design in designs.values())
    return replace(best, alternatives=designs, lower_bound=bound, notes=(*best.notes, *notes))
