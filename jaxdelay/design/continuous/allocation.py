"""Sharing a budget of weight among links: the problem behind reweighting and the relaxations of growth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import optax

from jaxdelay.design.continuous.minimise import Minimum, Settings, minimise, on_links, on_matrix
from jaxdelay.design.continuous.scaling import best_scale, rough_scale
from jaxdelay.design.continuous.sdp import solve_sdp
from jaxdelay.design.continuous.stationary import find_stationary
from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.problem.space import space_on
from jaxdelay.design.result import Design
from jaxdelay.devices import check_memory
from jaxdelay.errors import InputError, check_choice, check_count, check_positive
from jaxdelay.measure.evaluator import LinkEvaluator
from jaxdelay.measure.padding import padded
from jaxdelay.measure.poles import EXACT, HALF_PI, SURROGATE, Measure
from jaxdelay.measure.spectral.host import laplacian_on_host, spectrum_of
from jaxdelay.measure.spectral.spectrum import Spectrum
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.status import Status

METHODS = ("gradient", "sdp")
_SDP_GAP = 2e-4  # as close as ρ̃ is to ρ_ss


def checked_settings(
    method: str, tolerance: float, max_iterations: int, optimizer: optax.GradientTransformation | None = None
) -> Settings:
    """The settings, if they make sense."""
    check_choice("method", method, METHODS)
    return Settings(
        check_positive("tolerance", tolerance), check_count("max_iterations", max_iterations, 1, 1_000_000), optimizer
    )


@dataclass(frozen=True)
class Allocation:
    """Weights for `links` within `budget`, whose bounds and costs have one entry to a link.

    They are added to the network's own if it `keeps_links`, and otherwise are all that there is.
    """

    problem: Problem
    links: Links
    budget: Budget
    measure: Measure
    keeps_links: bool = False

    @cached_property
    def evaluator(self) -> LinkEvaluator | None:
        """The evaluator of the links, unless they go through the dense matrix."""
        problem, (edges, _, _, latency) = self.problem, self.links
        evaluator = problem.evaluator
        if isinstance(evaluator, LinkEvaluator) and len(edges) > problem.network.m:
            evaluator = problem.evaluator_of(problem.network.with_links(edges, np.ones(len(edges)), latency))
        return evaluator if isinstance(evaluator, LinkEvaluator) else None

    def _base(self) -> Floats:
        return self.problem.L if self.keeps_links else np.zeros((self.problem.network.n,) * 2)

    def _spectrum(self, weights: Floats) -> Spectrum:
        added = laplacian_on_host(self.problem.network.n, self.links.edges, weights)
        return spectrum_of(self._base() + added, self.problem.Lo)

    def margin(self, weights: Floats) -> float:
        """The delay margin with these weights. It is +inf past the paper's model, where more weight can widen it."""
        if self.evaluator is None:
            return self._spectrum(weights).margin
        return float(self.evaluator.with_weights(weights).margin()) if self.problem.is_convex else np.inf  # pyright: ignore

    def scaled(self, shape: Floats) -> tuple[float, Floats]:
        """ρ_ss at about the best affordable multiple of these weights, and that multiple."""
        problem, most = self.problem, float(self.budget.total / self.budget.spent(shape))  # pyright: ignore
        if self.evaluator is not None:
            scale, value = rough_scale(problem, self.evaluator, padded(shape, len(self.evaluator.system.weights)), most)
            return value, scale * shape
        spectrum = problem.spectrum if np.array_equal(shape, problem.network.weights) else self._spectrum(shape)
        scale = best_scale(problem, spectrum, most) if spectrum.is_resolved() else 0.0
        return spectrum.scaled(scale).rho(problem.tau), scale * shape

    def solve(self, method: str, start: Floats, settings: Settings, incumbent: Floats | None) -> Design:
        """The best design found from `start`. It is never worse than `incumbent`: today's weights, if feasible."""
        problem = self.problem
        if not problem.is_convex and (method == "sdp" or self.measure != EXACT):
            raise InputError("the surrogate and its SDP know no latencies, directions or agents; use the defaults")
        minimum = self._by_sdp(start) if method == "sdp" else self._descend(start, settings)
        weights, status = minimum.x, minimum.status
        outcome = Outcome.of(problem, self.links._replace(weights=weights))
        if problem.needs_room and problem.is_convex and status is not Status.OPTIMAL:
            last = Outcome.of(problem, self.links._replace(weights=(inside := self._within_headroom(minimum.last))))
            outcome, weights = (last, inside) if last.is_feasible and last.rho < outcome.rho else (outcome, weights)
        if (
            incumbent is not None
            and problem.accepts(problem.start)
            and (problem.before <= outcome.rho or not outcome.is_feasible)
        ):
            outcome, weights = Outcome.unchanged(problem), incumbent
        if outcome.rho == np.inf and status is not Status.FAILED:
            status = Status.UNSTABLE
            problem.notes.append("no stable weights were found; loosen the bounds or allow more iterations")
        elif (unspent := 1 - self.budget.spent(weights) / self.budget.total) > 1e-3:  # pyright: ignore
            why = ", since more weight would not help" if status in (Status.OPTIMAL, Status.STATIONARY) else ""
            problem.notes.append(f"{unspent:.1%} of the budget is left unspent{why}")
        bounds = minimum.bounds if problem.is_convex else None
        bound = float(minimum.bounds[-1]) if problem.is_convex else problem.shortest_delay_bound(self.links.latency)
        return outcome.design(method, status, minimum.history, bound, bound_history=bounds)

    def _descend(self, start: Floats, settings: Settings) -> Minimum:
        problem, (total, lower, upper, costs), ones = self.problem, self._within_stability(), np.ones(len(start))
        if self.evaluator is None:
            check_memory(14 * problem.network.n**2 + 30 * len(start), "use the sparse evaluator, or fewer candidates")
            space = space_on(problem, self.links._replace(weights=ones), self.measure)
            space = space if self.keeps_links else replace(space, L=np.zeros_like(space.L))
            objective = on_matrix(problem, space, np.asarray(space.weights), settings.tolerance)
        else:
            objective = on_links(
                problem, self.evaluator, self.measure, padded(ones, len(self.evaluator.system.weights))
            )

        def laid_out(values: object, fill: float = 0) -> Floats:
            return padded(np.asarray(values), objective.unit.size, fill=fill).reshape(objective.unit.shape)

        budget = Budget(np.asarray(total, float), laid_out(lower), laid_out(upper), laid_out(costs, np.max(costs)))
        minimum = (minimise if problem.is_convex else find_stationary)(
            problem, objective, laid_out(start), budget, settings
        )
        return minimum._replace(x=minimum.x.ravel()[: len(start)], last=minimum.last.ravel()[: len(start)])

    def _within_stability(self) -> Budget:
        """The budget without what no stable network could spend, which would only loosen the bound.

        λ_n is at least twice any weight, and at least the mean of the n - 1 eigenvalues, whose sum is 2 Σw.
        """
        (total, lower, upper, costs), problem = self.budget, self.problem
        heaviest = HALF_PI / 2 / problem.tau if problem.tau and problem.is_convex else np.inf
        total = np.minimum(total, (problem.network.n - 1) * heaviest * np.max(costs))
        return Budget(total, lower, np.minimum(upper, np.maximum(lower, heaviest)), costs)

    def _within_headroom(self, weights: Floats) -> Floats:
        """Drawn toward the lower bounds until the headroom is met, which λ_n's convexity makes sure of."""
        lower, limit = np.asarray(self.budget.lower), (1 - 1e-12) / self.problem.longest_delay
        here, there = (1 / self.margin(point) if point.any() or self.keeps_links else 0 for point in (weights, lower))
        return weights if here <= limit else lower + (weights - lower) * max(limit - there, 0) / (here - there)

    def _by_sdp(self, start: Floats) -> Minimum:
        """The SDP's answer, made feasible and stable, with a bound that projected gradient proves."""
        problem, surrogate = self.problem, replace(self, measure=SURROGATE)
        problem.report("solving the SDP", 0, 1)
        weights, status, remark = solve_sdp(
            problem, self._base(), self.links.edges, self._within_stability(), self._spectrum(start)
        )
        problem.notes.append(remark)
        # One evaluation projects onto the budget. A solver's answer can lie a hair past the margin or off a faint link.
        for mix in (0, 1e-6, 1e-4, 1e-2, 1):
            point = start if weights is None else (1 - mix) * np.clip(weights, *self.budget[1:3]) + mix * start
            minimum = surrogate._descend(
                self._within_headroom(point) if problem.needs_room else point, Settings(0.0, 1)
            )
            if minimum.history[-1] < np.inf:
                break
        bound = surrogate._descend(minimum.x, Settings(_SDP_GAP / 100, 1000)).bounds[-1:]
        if status is Status.OPTIMAL and not minimum.history[-1] <= bound[0] * (1 + _SDP_GAP):
            status = Status.INACCURATE
        return minimum._replace(status=status, bounds=bound)
