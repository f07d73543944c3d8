"""Removes links from an unstable network until it is stable."""

import bisect
from dataclasses import replace

import jax
import numpy as np

from jaxdelay.design.discrete.searcher import Indices, Plan, Searcher
from jaxdelay.design.problem.modes import Modes
from jaxdelay.design.result import Status
from jaxdelay.measure.poles import HALF_PI, Measure
from jaxdelay.solvers.discrete.grids import changed_laplacian
from jaxdelay.solvers.discrete.rules import Best

# The pole at the margin, so heavy that nothing else counts: lowering this measure pushes the top eigenvalues down.
_BARRIER = Measure(((HALF_PI, 1e12),))
_NEAR_THE_MARGIN = 0.98


def stabilise(searcher: Searcher, k: int) -> tuple[Plan, Searcher]:
    """A plan of at most k removals that restores stability, and the searcher that goes on from there.

    The engine needs a stable network, so it works at a delay just inside the present margin, and the delay follows
    the margin outward. If k removals are not enough, the plan's status says so.
    """
    problem, removed, modes = searcher.problem, np.zeros(0, np.int64), searcher.problem.modes

    def modes_without(links: Indices) -> Modes:
        return Modes.of(np.asarray(_without(searcher, links).task.L), problem.Lo)

    while modes.rho(problem.tau) == np.inf and len(removed) < k:
        problem.report("restoring stability", len(removed), k)
        rest = _without(searcher, removed)
        task = rest.task._replace(measure=_BARRIER, tau=np.float64(_NEAR_THE_MARGIN * modes.margin), Lo=None)
        quiet = replace(rest, task=task, problem=replace(problem, report=lambda *_: None))
        more = quiet.follow("", Best(True), min(1 + len(removed) // 4, k - len(removed))).indices
        if not len(more):
            break
        known_unstable, removed = len(removed), np.r_[removed, more]
        modes = modes_without(removed)
        if modes.rho(problem.tau) < np.inf and len(more) > 1:  # a part of the last batch may do
            enough = bisect.bisect(
                range(len(removed)),
                False,
                known_unstable + 1,
                key=lambda c, links=removed: modes_without(links[:c]).rho(problem.tau) < np.inf,
            )
            removed = removed[:enough]
            modes = modes_without(removed)

    start = modes.rho(problem.tau, searcher.task.measure)
    history = np.r_[np.full(len(removed), np.inf), start]
    plan = Plan(
        removed, searcher.offers.grid.ravel()[removed], history, Status.COMPLETE if start < np.inf else Status.UNSTABLE
    )
    return plan, _without(searcher, removed)


def _without(searcher: Searcher, links: Indices) -> Searcher:
    if not len(links):
        return searcher
    task, gone = searcher.task, searcher.grid_of(links)
    task = task._replace(L=jax.jit(changed_laplacian)(task.L, task.pool, gone))
    if task.skeleton is not None:
        task = task.with_bridge_guard()
    return replace(searcher, task=task).offering(searcher.offers.grid - gone)
