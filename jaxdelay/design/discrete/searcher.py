"""Drives the discrete search from the host, where it can report progress and be interrupted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxdelay.design.problem.candidates import Offers
from jaxdelay.design.problem.modes import Floats
from jaxdelay.design.problem.problem import Outcome, Problem
from jaxdelay.design.result import Design, Status
from jaxdelay.devices import check_memory
from jaxdelay.measure.poles import Measure
from jaxdelay.solvers.discrete.engine import Task
from jaxdelay.solvers.discrete.rules import Best
from jaxdelay.solvers.discrete.search import Ending, Rule, Walk, begin, search

Indices = NDArray[np.int64]

_USUAL_LOG = 2**14
_STATUS = {Ending.COMPLETE: Status.COMPLETE, Ending.NO_GAIN: Status.NO_GAIN, Ending.EXHAUSTED: Status.EXHAUSTED}


class Plan(NamedTuple):
    """Links of the pool in order, the weight added to each, the measure along the way, and why it ends there."""

    indices: Indices
    amounts: Floats
    history: Floats
    status: Status

    def then(self, rest: "Plan") -> "Plan":
        """This plan followed by one that starts where it ends."""
        indices, amounts = np.r_[self.indices, rest.indices], np.r_[self.amounts, rest.amounts]
        return Plan(indices, amounts, np.r_[self.history[:-1], rest.history], rest.status)


@dataclass(frozen=True)
class Searcher:
    """Runs searches on one task."""

    problem: Problem
    offers: Offers
    task: Task

    @classmethod
    def of(cls, problem: Problem, offers: Offers, measure: Measure) -> "Searcher":
        """The searcher for these offers on the problem's network."""
        task = Task(measure, problem.L, np.float64(problem.tau), problem.Lo, *offers)
        searcher = cls(problem, offers, task)
        check_memory(searcher.floats, "use the surrogate measure, or fewer candidates")
        if offers.grid.min() < 0:
            weights = np.r_[problem.network.weights, offers.grid[offers.grid > 0]]
            task = task.with_bridge_guard(float(weights.max() / weights.min()))
        return replace(searcher, task=jax.device_put(task))

    @property
    def floats(self) -> int:
        """About how many numbers one search holds."""
        return (2 * len(self.task.measure.poles) + 8) * (self.problem.L.size + self.offers.grid.size)

    @property
    def size(self) -> int:
        """The number of links on offer."""
        return int(np.count_nonzero(self.offers.grid))

    def capacity(self, turns: int) -> int:
        """A log long enough for `turns` moves, of a length that hardly depends on them: a new one would recompile."""
        return min(self.offers.grid.size, max(_USUAL_LOG, 1 << (turns - 1).bit_length()))

    def grid_of(self, indices: Indices) -> Floats:
        """The offers on these links alone."""
        grid = np.zeros_like(self.offers.grid)
        grid.ravel()[indices] = self.offers.grid.ravel()[indices]
        return grid

    def offering(self, grid: Floats) -> "Searcher":
        """The same network and pool with other offers."""
        return replace(
            self, offers=self.offers._replace(grid=grid), task=self.task._replace(offer=jax.device_put(grid))
        )

    def walk(self, doing: str, rule: Rule, turns: int, applied: Floats | None = None) -> Walk:
        """Follow `rule` for at most `turns` turns."""

        def loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
            while goes_on(state):
                walk = state if isinstance(state, Walk) else state[0]
                self.problem.report(doing, turns - int(walk.turns_left), turns)
                state = step(state)
            return state

        return search(self.task, begin(self.task, rule, turns, self.capacity(turns), applied), loop)

    def follow(self, doing: str, rule: Rule, k: int, links_a_move: int = 1) -> Plan:
        """The plan of at most k moves that `rule` makes."""
        return self.plan(self.walk(doing, rule, min(k, self.offers.grid.size)), k, links_a_move)

    def plan(self, walk: Walk, k: int, links_a_move: int = 1) -> Plan:
        """Read a finished walk's log."""
        count, status = int(walk.moves), _STATUS[Ending(int(walk.ending))]
        indices = np.asarray(walk.indices)[:count, :links_a_move].ravel().astype(np.int64)
        history = np.asarray(walk.history)[: count + 1]
        if status is Status.COMPLETE and count < k:
            status = Status.EXHAUSTED if count == self.size else Status.NO_GAIN
        return Plan(indices, np.asarray(walk.applied).ravel()[indices], history, status)

    def in_order(self, indices: Indices, k: int) -> Plan:
        """The plan that applies these links, the most useful first."""
        plan = self.offering(self.grid_of(indices)).follow("ordering", Best(True), len(indices))
        status = Status.EXHAUSTED if len(indices) == self.size else Status.NO_GAIN
        return plan._replace(status=Status.COMPLETE if len(indices) == k else status)

    def outcome(self, plan: Plan) -> Outcome:
        """The network that a plan leads to."""
        return self.problem.outcome(self.offers.edges(plan.indices), np.maximum(plan.amounts, 0))

    def conclude(
        self, plan: Plan, method: str, k: int, bound: float = 0.0, forced: bool = False, outcome: Outcome | None = None
    ) -> Design:
        """The design of a plan of at most k moves. Unless it was `forced`, it is never worse than the start."""
        problem, grid = self.problem, self.offers.grid
        outcome = outcome or self.outcome(plan)
        if outcome.rho > problem.before and not forced:
            problem.notes.append("the gains that the search saw were within its error, so nothing was changed")
            outcome, plan = problem.unchanged(), plan._replace(history=plan.history[:1], status=Status.NO_GAIN)
        if problem.Lo is None:
            added, removed = (k if possible else 0 for possible in (grid.max() > 0, grid.min() < 0))
            bound = max(bound, problem.modes.interlacing_bound(problem.tau, added, removed))
        return problem.design(outcome, method, plan.status, plan.history, bound)
