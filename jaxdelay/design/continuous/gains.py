"""The search for the agents' gains. It moves their logarithms by the simplex method, which copes with +inf."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.design.problem.problem import Problem, worst_case_of
from jaxdelay.evaluate.agents.mode import Modes
from jaxdelay.evaluate.choice import evaluator_of
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.spectrum import Spectrum
from jaxdelay.evaluate.evaluator import is_stable_at_checkpoints, quietly
from jaxdelay.model.agent import PAPERS_AGENT, Agent
from jaxdelay.model.model import Model
from jaxdelay.model.parts import TRACES
from jaxdelay.stopping import time_is_up

_Logs = Float[np.ndarray, " gains"]
_GUESSES = ((0, 1), (0, 2), (1, 3), (2, 5), (3, 8))  # decades by which to lower all gains, and that on position
_SLOWER = np.array([-2.0, -1.0])  # the way in which the logarithms move to slow a double integrator down
_ALONG_THE_EDGE = np.array([-0.5, 0.2])  # and roughly that in which its delay margin stays the same
_FURTHEST = 60  # of a logarithm, so that nothing overflows
_SMALL = 24  # nodes, up to which a value takes milliseconds
_STAGE = "searching for the best gains"


class Found(NamedTuple):
    """The gains that were the best in their turn, the best of all last."""

    path: list[_Logs]
    values: list[float]
    has_settled: bool


@dataclass(frozen=True)
class Tuning:
    """A problem's objective as a function of some of its gains, which are those on these `powers` of s.

    Gains that differ among the agents keep their proportions, and their mean is what moves.
    """

    problem: Problem
    powers: list[int]
    _with_headroom: list[float] = field(default_factory=list)  # the values that were seen to keep it

    def best(self) -> Found | None:
        """None if no gains that were tried are stable, with the headroom."""
        model = self.problem.model
        starts = self._guesses()
        if model.physical is None:
            # The closed form costs next to nothing. Where it is not the model's own, it still tells where to start.
            found = self._search(self._by_modes, starts, (1e-10, 1e-10), most_values=1000)
            is_exact = self.problem.criterion.is_total and TRACES.takes(model.parts - {"agent"}) and not model.period
            if found is not None and is_exact:
                return found
            if found is not None:
                starts = [*(found.path[-1] + slowing * self._slower for slowing in (0.05, 0.3, 1.0)), *starts]
        n = model.network.n
        # Along the edge of a headroom the search creeps, and more digits are too costly.
        tolerances = (1e-4, 1e-9) if n <= _SMALL else (1e-3, 1e-5)
        return self._search(self.value, starts, tolerances, most_values=200 if n <= _SMALL else 120 if n <= 64 else 60)

    def model_with(self, logs: _Logs) -> Model:
        """With the gains of these logarithms."""
        agent = self.problem.model.system.agent
        gains: list[Any] = [*agent.k, *[0.0] * (max(self.powers) + 1 - len(agent.k))]
        for power, gain in zip(self.powers, np.exp(logs).tolist(), strict=True):
            shares = gains[power]
            gains[power] = gain * shares / shares.mean() if np.ndim(shares) and shares.mean() > 0 else gain
        return self.problem.model.changed(agent=Agent(agent.a, gains, agent.headway))

    def value(self, logs: _Logs) -> float:
        """Each further loss and headroom costs one more value, so those wait until the gains would be the best yet."""
        problem = self.problem
        ends = problem.criterion.ends(self.model_with(logs))
        evaluators = []
        value = 0.0
        with quietly():
            for end in ends:
                evaluator = evaluator_of(end, criterion=problem.criterion)
                evaluators.append(evaluator)
                rho = float(evaluator.value(evaluator.scalar(problem.tau)))
                worst = worst_case_of(end, evaluator, problem.criterion, problem.tau, rho) if rho < math.inf else None
                value = max(value, rho if worst is None else worst)
                if value == math.inf:
                    return value
            if value >= min(self._with_headroom, default=math.inf):
                return value
            if not all(is_stable_at_checkpoints(evaluator, problem.headroom) for evaluator in evaluators):
                return math.inf
        self._with_headroom.append(value)
        return value

    @property
    def own_delay(self) -> float:
        """The longest with which an agent sees its own state, with the half period that holding a command adds."""
        model = self.problem.model
        latency = model.system.latency_of_own_state
        return self._on_the_clock(self.problem.tau + (0 if latency is None else float(latency.max())))

    def _on_the_clock(self, delay: float, period_factor: float = 1.0) -> float:
        """The delay in continuous time that acts much as this one does."""
        clock = self.problem.model.clock
        if clock.period is not None:
            clock = clock._replace(period=period_factor * clock.period)
        return float(clock.measure(delay).delay)

    @property
    def _slower(self) -> _Logs:
        return np.array([_SLOWER[power] if power < 2 < len(self._mean_a) else -1.0 for power in self.powers])

    def _guesses(self) -> list[_Logs]:
        """The agent's own gains, and then ever lower ones, which one-way cycles need."""
        model = self.problem.model
        a = np.abs(self._mean_a)
        order = min(len(a) - 1, 2)
        mass = a[order] or a[-1]
        lag = a[3] / mass if len(a) > 3 else 0.0
        slowness = self.own_delay + lag or 1.0
        highest = mass * 0.4 / (slowness * model.degrees.max())
        powers = np.array(self.powers)
        below_the_top = order - 1 - powers
        guesses = [
            np.log(highest * 0.1**both * (0.1**weaker / slowness) ** below_the_top.clip(0) * 0.1 ** (powers > 1))
            for both, weaker in _GUESSES
        ]
        given = np.append(model.system.agent.columns().k.mean(axis=1), 0)[powers]
        return [np.log(given), *guesses] if np.all(given > 0) else guesses

    def _by_modes(self, logs: _Logs) -> float:
        """For the mean agent with no headway, on the mean network made mutual, with its mean latency added to τ."""
        problem = self.problem
        model = problem.model
        network = model.network
        latency = 0.0 if network.latency is None else float(np.average(network.latency, weights=network.weights))
        delay = self._on_the_clock(problem.tau + latency)
        at_checkpoints = (
            self._on_the_clock(tau + by.on_latency * latency, by.on_period)
            for tau, by in problem.headroom.checkpoints()
        )
        longest = max(at_checkpoints, default=delay)
        tuned = self.model_with(logs).system
        spectrum = self._spectrum
        drive = spectrum.visibility
        if tuned.has_sensor_noise:
            drive = drive + np.mean(tuned.sensed_noise()) * (1 if model.output is None else drive)
        # The mean gain under each radio, as a multiple of that under the model's own.
        ends = problem.criterion.ends(model)
        strengths = [_mean_delivery(end) / _mean_delivery(model) for end in ends]
        values = []
        with numpy_standing_in():
            gains = tuned.agent.columns().k.mean(axis=1)
            for strength in strengths:
                modes = Modes.of(cast(Any, self._mean_a), gains, strength * spectrum.values)
                variances = modes.within_margin(np.float64(delay), longest, tuned.effort)
                values.append(float(variances @ drive) if np.all(variances < math.inf) else math.inf)
        return max(values)

    @cached_property
    def _mean_a(self) -> Float[np.ndarray, " powers"]:
        return self.problem.model.system.agent.columns().a.mean(axis=1)

    @cached_property
    def _spectrum(self) -> Spectrum:
        model = self.problem.model
        mean = model.system.mean()
        weights = mean.weights / (2 if mean.directed else 1)
        mutual = mean.changed(weights=weights, directed=False, latency=None, period=None, agent=PAPERS_AGENT)
        return Dense(mutual, model.output, model.noise if model.output is None else None).modes

    def _search(
        self, measure: Callable[[_Logs], float], starts: list[_Logs], tolerances: tuple[float, float], most_values: int
    ) -> Found | None:
        """From the better of the first two stable `starts`. The first tolerance is that at a wall of +inf."""
        known: dict[bytes, float] = {}
        found = Found([], [], has_settled=False)

        def log_value(logs: _Logs) -> float:
            key = logs.tobytes()
            if key not in known:
                self.problem.report(_STAGE, min(len(known), most_values), most_values)
                value = measure(logs) if abs(logs).max() < _FURTHEST else math.inf
                known[key] = math.log(max(value, np.finfo(float).tiny))
                if value < min(found.values, default=math.inf):
                    found.path.append(logs.copy())
                    found.values.append(value)
            return known[key]

        def heed_the_time(_logs: _Logs) -> None:
            if time_is_up():
                raise StopIteration

        stable = 0
        for start in starts:
            stable += stable < 2 and log_value(start) < math.inf
        if not stable:
            return None
        tolerance, finest = tolerances
        sides = self._first_sides()
        while len(known) + len(sides) <= most_values and not time_is_up():
            best = found.path[-1]
            options = {"initial_simplex": best + sides, "xatol": math.inf, "fatol": tolerance}
            options["maxfev"] = most_values - len(known)
            result = minimize(log_value, best, method="Nelder-Mead", options=options, callback=heed_the_time)
            progress = log_value(best) - result.fun
            # A simplex may collapse against a wall of +inf, and a new one then moves on.
            is_at_wall = math.inf in list(known.values())[-10:]
            found = found._replace(has_settled=found.has_settled or (result.success and not is_at_wall))
            if result.success and (progress <= 10 * tolerance if is_at_wall else tolerance == finest):
                return found._replace(has_settled=True)
            if is_at_wall:
                sides = sides * np.resize([0.3, -0.7], (len(sides), 1))
            else:
                sides = sides * 0.1
                tolerance = finest
        return found

    def _first_sides(self) -> Float[np.ndarray, "corners gains"]:
        count = len(self.powers)
        sides = -0.3 * np.eye(count + 1, count, -1)
        if self.powers[:2] == [0, 1]:
            sides[1:3, :2] = _ALONG_THE_EDGE, 0.15 * _SLOWER
        return sides


def _mean_delivery(model: Model) -> float:
    return float(np.mean(model.system.delivered(model.system.link_loss)))
