"""Try every remedy, and keep the best."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from jaxdelay.design.grow import grow
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.rescale import rescale
from jaxdelay.design.result import Design
from jaxdelay.design.reweight import reweight
from jaxdelay.design.rewire import rewire
from jaxdelay.design.sparsify import sparsify
from jaxdelay.errors import check_count

_MOST_LINKS = 10
_GAP, _ITERATIONS = 1e-4, 200


@in_float64
def improve(
    net: Any,
    tau: float | str,
    k: int | None = None,
    *,
    output: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Design:
    """The best of growing, sparsifying, rewiring, reweighting and rescaling, each with a modest effort.

    The discrete remedies run greedily with k links: by default one for every 20 there are, from 1 to 10. Reweighting
    keeps today's total. The result's `verb` names the winner and `alternatives` holds every remedy's design.
    `lower_bound` holds for any one remedy within those budgets.
    """
    problem = Problem.pose("improve", net, tau, output, noise, progress)
    network, stable = problem.network, problem.before < float("inf")
    k = min(max(round(network.m / 20), 1), _MOST_LINKS) if k is None else check_count("k", k)
    discrete = {"k": k, "method": "greedy"}
    remedies: list[tuple[Any, bool, dict[str, Any]]] = [
        (grow, stable, discrete),
        (sparsify, True, discrete),
        (rewire, stable, discrete),
        (rescale, problem.tau > 0, {}),
        (reweight, True, {"tolerance": _GAP, "max_iterations": _ITERATIONS}),
    ]

    def run(verb: Any, settings: dict[str, Any]) -> Design:
        def report(what: str, done: int, total: int) -> None:
            problem.report(f"{verb.__name__}: {what}", done, total)

        return verb(network, problem.tau, output=output, noise=noise, progress=report, **settings)

    designs = {verb.__name__: run(verb, settings) for verb, applies, settings in remedies if applies}
    best = min(designs.values(), key=lambda design: design.after)
    skipped = ["grow and rewire were skipped, since they need a stable start"] * (not stable)
    skipped += ["rescale was skipped, since at tau = 0 no scale is best"] * (problem.tau == 0)
    bound = min(design.lower_bound for design in designs.values())
    return replace(best, alternatives=designs, lower_bound=bound, notes=(*best.notes, *skipped))
