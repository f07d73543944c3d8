"""Sharing a budget of weight among links: the problem behind reweighting and the relaxations of growth."""

from typing import Any, NamedTuple

import numpy as np

from jaxdelay.design.continuous.descent import Minimum, minimise
from jaxdelay.design.continuous.sdp import solve_sdp
from jaxdelay.design.problem.links import Edges
from jaxdelay.design.problem.modes import Floats, Modes
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design, Status
from jaxdelay.devices import check_memory
from jaxdelay.errors import check_choice, check_count, check_positive
from jaxdelay.measure.poles import HALF_PI, SURROGATE, Measure, as_measure
from jaxdelay.measure.spectral.matrices import laplacian
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.discrete.engine import Task
from jaxdelay.solvers.discrete.grids import LinkList, as_grid

METHODS = ("gradient", "sdp")
_SDP_GAP = 2e-4  # as close as ρ̃ is to ρ_ss


class Settings(NamedTuple):
    """How to solve."""

    method: str
    measure: Measure
    tolerance: float
    max_iterations: int
    optimizer: Any

    @classmethod
    def checked(
        cls, method: str, measure: str, tolerance: float, max_iterations: int, optimizer: Any = None
    ) -> "Settings":
        """The settings, if they make sense."""
        check_choice("method", method, METHODS)
        tolerance, max_iterations = (
            check_positive("tolerance", tolerance),
            check_count("max_iterations", max_iterations, 1),
        )
        return cls(method, as_measure(measure), tolerance, max_iterations, optimizer)


class Allocation(NamedTuple):
    """Weights within `budget` to add on `edges` to the Laplacian `base`. Bounds and costs have one entry to a link."""

    problem: Problem
    base: Floats
    edges: Edges
    budget: Budget

    def modes(self, weights: Floats) -> Modes:
        """The modes of the network with these weights added."""
        return Modes.of(self.base + np.asarray(laplacian(len(self.base), self.edges, weights)), self.problem.Lo)

    def solve(self, start: Floats, settings: Settings, incumbent: Floats | None) -> Design:
        """The best design found from `start`. It is never worse than `incumbent`: today's weights, if feasible."""
        problem = self.problem
        check_memory(14 * self.base.size + 30 * len(self.edges), "use a smaller network or fewer candidates")
        minimum = self._by_sdp(start) if settings.method == "sdp" else self._descend(start, settings)
        weights, status = minimum.x, minimum.status
        outcome = problem.outcome(self.edges, weights)
        if incumbent is not None and problem.before <= outcome.rho:
            outcome, weights = problem.unchanged(), incumbent
        if outcome.rho == np.inf and status is not Status.FAILED:
            status = Status.UNSTABLE
            problem.notes.append("no stable weights were found; loosen the bounds or allow more iterations")
        elif (unspent := 1 - self.budget.spent(weights) / self.budget.total) > 1e-3:
            why = ", since more weight would not help" if status is Status.OPTIMAL else ""
            problem.notes.append(f"{unspent:.1%} of the budget is left unspent{why}")
        bound = float(minimum.bounds[-1])
        return problem.design(outcome, settings.method, status, minimum.history, bound, bound_history=minimum.bounds)

    def _descend(self, start: Floats, settings: Settings) -> Minimum:
        problem, (total, lower, upper, costs) = self.problem, self._within_stability()
        unit = as_grid(np.ones(len(self.edges)))
        task = Task(settings.measure, self.base, np.float64(problem.tau), problem.Lo, LinkList.of(self.edges), unit)
        budget = Budget(total, as_grid(lower), as_grid(upper), np.where(unit, as_grid(costs), costs.max()))
        minimum = minimise(
            task,
            as_grid(start),
            budget,
            settings.tolerance,
            settings.max_iterations,
            problem.report,
            settings.optimizer,
        )
        return minimum._replace(x=minimum.x.ravel()[: len(self.edges)])

    def _within_stability(self) -> Budget:
        """The budget without what no stable network could spend, which would only loosen the bound.

        λ_n is at least twice any weight, and at least the mean of the n - 1 eigenvalues, whose sum is 2 Σw.
        """
        total, lower, upper, costs = self.budget
        heaviest = HALF_PI / 2 / self.problem.tau if self.problem.tau else np.inf
        total = min(total, (len(self.base) - 1) * heaviest * costs.max())
        return Budget(total, lower, np.minimum(upper, np.maximum(lower, heaviest)), costs)

    def _by_sdp(self, start: Floats) -> Minimum:
        """The SDP's answer, made feasible and stable, with a bound that projected gradient proves."""
        problem = self.problem
        problem.report("solving the SDP", 0, 1)
        weights, status, remark = solve_sdp(
            self.base, self.edges, self._within_stability(), problem.tau, problem.Lo, self.modes(start)
        )
        problem.notes.append(remark)
        # One evaluation projects onto the budget. A solver's answer can lie a hair past the margin or off a faint link.
        for mix in (0, 1e-6, 1e-4, 1e-2, 1):
            point = start if weights is None else (1 - mix) * weights + mix * start
            minimum = self._descend(point, Settings("gradient", SURROGATE, 0.0, 1, None))
            if minimum.history[-1] < np.inf:
                break
        bound = self._descend(minimum.x, Settings("gradient", SURROGATE, _SDP_GAP / 100, 500, None)).bounds[-1:]
        if status is Status.OPTIMAL and not minimum.history[-1] <= bound[0] * (1 + _SDP_GAP):
            status = Status.INACCURATE
        return minimum._replace(status=status, bounds=bound)
