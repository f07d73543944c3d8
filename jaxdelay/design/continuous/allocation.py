"""Sharing a budget of weight among links: the problem behind reweighting and the relaxations of growth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import optax

from jaxdelay.arguments import METHODS
from jaxdelay.bounds.impulse import least_impulse_bound
from jaxdelay.compute.arrays import Floats
from jaxdelay.compute.batching import is_batched
from jaxdelay.design.continuous.scaling import ScaleFinder
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_choice, check_count, check_positive
from jaxdelay.evaluate.choice import evaluator_of
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import TOTAL, Criterion
from jaxdelay.model.headroom import ROUNDING
from jaxdelay.model.measure import SURROGATE, Poles, surrogate_named
from jaxdelay.model.model import Model
from jaxdelay.model.parts import TRACES
from jaxdelay.stopping import time_is_up
from jaxdelay.weights.choice import step_rule
from jaxdelay.weights.driver import Minimum, Settings, minimise
from jaxdelay.weights.objective import Ceiling, Objective
from jaxdelay.weights.sdp import NODE_LIMIT, solve_sdp
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.solver.confirming import confirmed
from jaxdelay.weights.status import Status, highest
from jaxdelay.weights.task import WeightTask, objective_of
from jaxdelay.weights.total import total_for

_SDP_GAP = 2e-4  # as close as ρ̃ is to ρ_ss
_MOST_LOAD = 1 - 1e-12
_UNSPENT = 1e-3
_PROOF_STEPS = 2000
_MOST_STEPS_AT_EDGE = 300
_INSIDE = 0.99
_PRICE_OF_NOTHING = 20  # barriers; one that binds has about the barrier over the share of room that is left


def checked_settings(
    method: str, tolerance: float, max_iterations: int, optimizer: optax.GradientTransformation | None = None
) -> Settings:
    """The settings, if they make sense."""
    check_choice("method", method, METHODS["reweight"])
    tolerance = check_positive("tolerance", tolerance)
    max_iterations = check_count("max_iterations", max_iterations, 1, 1_000_000)
    if optimizer is not None and method == "newton":
        raise InputError(
            "an optimizer replaces the steps of the method gradient; leave out the method or the optimizer"
        )
    is_implied = optimizer is not None and method == "auto"
    return Settings(tolerance, max_iterations, "gradient" if is_implied else method, optimizer)


def checked_surrogate(problem: Problem, measure: str) -> Poles | None:
    """That of the measure to minimise. A model that has none gets the exact measure, with a note."""
    surrogate = surrogate_named(measure)
    if surrogate is None or problem.model.is_convex:
        return surrogate
    what = TRACES.obstacle(problem.model.parts)
    problem.notes.append(f"there is no surrogate with {what}, so the exact measure is minimised")
    return None


def check_sdp(model: Model, criterion: Criterion) -> None:
    """Refuse a problem that has no such program, or one that would be too large to build and solve."""
    if model.network.n > NODE_LIMIT:
        raise InputError(
            f"the SDP is limited to {NODE_LIMIT} nodes, since its memory and time grow steeply, and this network has "
            f"{model.network.n:,}; use the default method"
        )
    if not criterion.is_total:
        raise InputError(f"the SDP is not offered for the objective {criterion.name}; use the default method")
    TRACES.check(model.parts, "the SDP, which rests on the surrogate,", "use the default method")


@dataclass(frozen=True)
class Allocation:
    """Weights for `links` within `budget`, whose bounds and costs have one entry to a link.

    They are added to the network's own if it `keeps_links`, and otherwise are all that there is.
    """

    problem: Problem
    links: Branches
    budget: Budget
    surrogate: Poles | None
    settings: Settings
    keeps_links: bool = False

    @cached_property
    def method(self) -> str:
        """The step rule. Beside the SDP it proves the bound."""
        problem = self.problem
        asked = self.settings.method
        # Links that use up the headroom leave no inside, which is where Newton's method moves.
        if self.keeps_links and cast(Dense, problem.evaluator).fastest() > problem.ceiling * (1 - ROUNDING):
            return "gradient"
        chosen = step_rule(asked, problem.evaluator, self.links.size, problem.criterion, problem.headroom, is_verb=True)
        if asked == "newton" and chosen != asked:
            problem.notes.append("the matrices of Newton's method would not fit in memory, so projected gradient ran")
        return chosen

    @cached_property
    def task(self) -> WeightTask:
        """Its variables are the weights. A link that may have none is no link, so it cannot stand in for another."""
        units = self.links._replace(weights=np.greater(self.budget.upper, 0).astype(float))
        task = self.problem.task_on(units, self.surrogate, keeps_links=self.keeps_links)
        return task._replace(padding=self.method if self.method == "gradient" or is_batched() else None)

    @cached_property
    def objective(self) -> Objective:
        """The task's, from the problem's evaluator."""
        return objective_of(self.task, self.problem.evaluator)

    def load(self, weights: Floats) -> float:
        """The objective's load, which is at most 1 where the headroom is met."""
        model = self.problem.model
        if self.objective.traits.has_modes and not (self.keeps_links or weights.any()):  # only the feeds are left
            return model.branches.weights[model.network.m :].max(initial=0) / self.task.ceiling
        return self.objective.load(self.objective.pad(weights))

    def solve(self, start: Floats, incumbent: Floats | None) -> Design:
        """The best design found from `start`. It is never worse than `incumbent`: today's weights, if feasible."""
        problem = self.problem
        method = "sdp" if self.settings.method == "sdp" else self.method
        minimum = {"sdp": self._by_sdp, "newton": self._descend, "gradient": self._by_gradient}[method](start)
        minimum, outcome = self._best_of(minimum)
        weights = minimum.x
        if incumbent is not None and problem.accepts(problem.start):
            today = Outcome.unchanged(problem)
            if not outcome.is_better(today):
                weights = incumbent
                outcome = today

        status = minimum.status
        has_converged = status in (Status.OPTIMAL, Status.STATIONARY)
        unspent = 1 - np.dot(self.budget.costs, weights) / np.asarray(self.budget.total)
        if outcome.rho == np.inf and status is not Status.FAILED:
            status = Status.UNSTABLE
            problem.notes.append("no stable weights were found; loosen the bounds or allow more iterations")
        elif unspent > _UNSPENT and np.isfinite(self.budget.total):
            why = ", since more weight would not help" if has_converged else ""
            problem.notes.append(f"{unspent:.1%} of the budget is left unspent{why}")
        is_convex = self.objective.traits.is_convex
        is_priced = has_converged and not self.keeps_links
        return outcome.design(
            method,
            status,
            minimum.history,
            minimum.bound if is_convex else self._convex_bound(outcome, weights),
            bound_history=minimum.bounds if is_convex else None,
            budget_price=(0.0 if unspent > _UNSPENT else minimum.budget_price) if is_priced else None,
            headroom_price=self._headroom_price(minimum) if is_priced else None,
        )

    def _convex_bound(self, outcome: Outcome, weights: Floats) -> float:
        """For an objective that is not convex, the optimum of something below it that is."""
        problem = self.problem
        trivial = problem.trivial_bound(self.links.latency)
        if outcome.rho == np.inf or time_is_up():
            return trivial
        outcome.announce()
        easier = convex_below(problem)
        if easier is None and not problem.model.has_modes:
            return highest(trivial, least_impulse_bound(self.task, self.budget, weights, problem.report, outcome.rho))
        if easier is None or (easier.ceiling == np.inf and not self.budget.is_bounded()):
            return trivial
        factor = problem.model.system.delivered(self.links.loss)
        total, lower, upper, costs = map(np.asarray, self.budget)
        budget = Budget(total, factor * lower, factor * upper, costs / factor)
        settings = Settings(self.settings.tolerance, _PROOF_STEPS, "auto")
        allocation = replace(
            self, problem=easier, links=self.links.losing_at_most(None), budget=budget, settings=settings
        )
        return problem.share_of_total / easier.share_of_total * allocation._descend(factor * weights).bound

    def _headroom_price(self, minimum: Minimum) -> float | None:
        """The derivative in the headroom, or in both at once. With a period, the least value is a step function."""
        problem = self.problem
        if not problem.headroom.is_asked or problem.model.period is not None:
            return None
        if self.objective.ceilings():
            # A multiplier stays a little above zero where the ceiling does not bind.
            binds = minimum.ceiling_price > self.settings.tolerance * minimum.history[-1]
            return minimum.ceiling_price * problem.tau / problem.headroom.longest_delay if binds else 0.0
        price = minimum.barrier and minimum.barrier * self.objective.guard_slope(self.objective.pad(minimum.last))
        # A barrier has a price even where the headroom does not bind, but then one that is lost in the tolerance.
        return price if price > _PRICE_OF_NOTHING * minimum.barrier else 0.0

    def _best_of(self, minimum: Minimum) -> tuple[Minimum, Outcome]:
        """The solver's best point, judged afresh. If it stopped early, its last may be better once it is feasible."""
        outcome = Outcome.of(self.problem, self.links._replace(weights=minimum.x))
        if self.objective.traits.guards_headroom and not outcome.is_feasible and minimum.history[-1] < np.inf:
            return self._before_the_window(minimum)
        if minimum.status is Status.OPTIMAL or not self.objective.ceilings():
            return minimum, outcome
        inside = self._within_headroom(minimum.last)
        rival = Outcome.of(self.problem, self.links._replace(weights=inside))
        if rival.is_feasible and (rival.rho < outcome.rho or not outcome.is_feasible):
            value = float(self.objective.value(self.objective.pad(inside)))
            return minimum._replace(x=inside, history=np.append(minimum.history[:-1], value)), rival
        return minimum, outcome

    def _before_the_window(self, minimum: Minimum) -> tuple[Minimum, Outcome]:
        """For a result that is stable at its longest delays, but not at all the shorter ones: an earlier point."""
        objective = self.objective
        reached = minimum.history[-1]
        x, value = confirmed(objective, objective.pad(minimum.x), reached, minimum.path)
        x = np.asarray(x)[: self.links.size]
        if value == np.inf:
            x = self._within_room(minimum.x, minimum.x)
            value = objective.value(objective.pad(x))
        if value > reached * (1 + max(self.settings.tolerance, objective.traits.resolution)):
            minimum = minimum._replace(status=Status.STALLED)
            self.problem.notes.append(
                f"weights that are {100 * (1 - reached / float(value)):.2g}% better bear the longest delays, but are "
                "unstable at some shorter ones, so the search stopped short of them"
            )
        minimum = minimum._replace(x=x, history=np.append(minimum.history[:-1], value))
        return minimum, Outcome.of(self.problem, self.links._replace(weights=x))

    def _by_gradient(self, start: Floats) -> Minimum:
        """A guard slows it even where the headroom does not bind, so it first tries without."""
        if not self.objective.traits.guards_headroom:
            return self._descend(start)
        settings = self.settings._replace(method="gradient")
        without_room = replace(self, problem=self.problem.with_room(0.0, 0.0), settings=settings)
        unguarded = without_room._descend(start, limits=self._ceilings_of_the_mean())
        if self.load(unguarded.x) <= 1:
            return unguarded._replace(barrier=0.0)  # any that it had was not on the headroom
        if self.links.latency is not None:  # along a fold of the edge, steps can go on gaining next to nothing
            settings = settings._replace(max_iterations=min(settings.max_iterations, _MOST_STEPS_AT_EDGE))
        return self._descend(self._within_room(unguarded.x, start), settings)

    def _ceilings_of_the_mean(self) -> tuple[Ceiling, ...]:
        """Over a range of losses, the headroom of the mean network at the least. As a rule it is all that binds."""
        least_loss = self.problem.criterion.least_loss
        if least_loss is None or not self.problem.model.has_modes:
            return ()
        mean = self.task.system().changed(packet_loss=least_loss).mean()
        return total_for(Dense(mean), (1 - least_loss) * self.task.links.weights, self.task.headroom).ceilings()

    def _within_room(self, weights: Floats, otherwise: Floats) -> Floats:
        """Scaled down to a little inside the headroom, if that can be done."""
        finder = ScaleFinder(self.problem, self.objective.ray(self.objective.pad(weights)))
        lighter = finder.rough(most=1.0)
        if lighter.value == np.inf:
            return otherwise
        factor = _INSIDE * finder.best(lighter.factor, 1.0).factor
        return np.maximum(factor * weights, self.budget.lower) if finder.value(factor) < np.inf else otherwise

    def _descend(self, start: Floats, settings: Settings | None = None, limits: Sequence[Ceiling] = ()) -> Minimum:
        settings = (settings or self.settings)._replace(method=self.method)
        return minimise(self.objective, start, self.within_stability(), settings, self.problem.report, limits)

    def within_stability(self) -> Budget:
        """With modes, the budget without what no stable network could spend."""
        model = self.problem.model
        if not self.objective.traits.has_modes:
            return self.budget
        ceiling = model.clock.ceiling(self.problem.tau)
        leaders_may_fail = self.problem.criterion.over_leaders
        return self.budget.within_stability(self.links.ends, model.subspace, ceiling, leaders_may_fail)

    def _within_headroom(self, weights: Floats) -> Floats:
        """Drawn toward the lower bounds until the headroom is met, which the load's convexity makes sure of."""
        load = self.load(weights)
        if load <= _MOST_LOAD:
            return weights
        lower = np.asarray(self.budget.lower)
        least_load = self.load(lower)
        return lower + (weights - lower) * max(_MOST_LOAD - least_load, 0) / (load - least_load)

    def _by_sdp(self, start: Floats) -> Minimum:
        """The SDP's answer, made feasible and stable, with a bound that projected gradient proves."""
        problem = self.problem
        problem.report("solving the SDP", 0, 1)
        weights, status, remark = solve_sdp(self.task, self.within_stability(), start)
        (problem.details if status is Status.OPTIMAL else problem.notes).append(remark)
        answer = start if weights is None else np.clip(weights, self.budget.lower, self.budget.upper)

        # One evaluation projects onto the budget. A solver's answer can lie a hair past the margin or off a faint link.
        surrogate = replace(self, surrogate=SURROGATE)
        for mix in (0, 1e-6, 1e-4, 1e-2, 1):
            point = (1 - mix) * answer + mix * start
            if problem.headroom.is_asked:
                point = self._within_headroom(point)
            minimum = surrogate._descend(point, Settings(0.0, 1))
            if minimum.history[-1] < np.inf:
                break
        proof = surrogate._descend(minimum.x, Settings(_SDP_GAP / 100, 1000))
        bound = proof.bounds[-1:]
        if status is Status.OPTIMAL and not minimum.history[-1] <= bound[0] * (1 + _SDP_GAP):
            status = Status.INACCURATE
        return proof._replace(x=minimum.x, last=minimum.last, status=status, history=minimum.history, bounds=bound)


def convex_below(problem: Problem) -> Problem | None:
    """For a problem that is not convex, a convex one that bounds it, if one is known.

    It is that of the mean network, with perfect sensors. Under uneven noise its objective is ρ_ss in the place of the
    worst node.
    """
    mean = problem.model.mean()
    if not mean.is_convex:
        mean = mean.without_effort()
    if not mean.is_convex:
        return None
    criterion = TOTAL if problem.criterion.over_nodes and mean.noise is not None else problem.criterion.at_one_loss()
    return replace(problem, model=mean, evaluator=evaluator_of(mean), criterion=criterion)
