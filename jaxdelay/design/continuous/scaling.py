"""The best factor on a set of weights, within the headroom."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from jaxdelay.design.problem.problem import Problem
from jaxdelay.stopping import time_is_up
from jaxdelay.weights.objective import Ray

_OCTAVES = 30
_HOPELESS_PHASE = 50
_CLOSEST_TO_MARGIN = 1 - 1e-6
_CLOSEST_TO_HEADROOM = 1 - 1e-13


class _OutOfTime(Exception):
    """Leaves the search for a root."""


class Scale(NamedTuple):
    """A factor and its value. `bound` holds for every factor if the objective is convex.

    It `is_unbounded` if the value still fell where the walk gave up.
    """

    factor: float
    value: float
    bound: float = 0.0
    is_at_margin: bool = False
    is_unbounded: bool = False


class ScaleFinder:
    """A walk by octaves, which `best` refines. Without convexity, that is the best near the first feasible factor.

    `on_trial` is called before each evaluation.
    """

    def __init__(self, problem: Problem, ray: Ray, on_trial: Callable[[], None] = lambda: None) -> None:
        self.ray = ray
        self.on_trial = on_trial
        self.may_need_weight = not problem.model.system.agent.is_the_papers
        self.hopeless = _hopeless_factor(problem, ray) if self.may_need_weight else math.inf
        self.most_load = _CLOSEST_TO_HEADROOM if ray.objective.traits.has_modes else 1.0
        if ray.objective.traits.has_modes and problem.model.clock.ceiling(problem.tau) < math.inf:
            # An output that is blind to the fastest mode would otherwise lead onto the margin itself.
            load_at_margin = problem.model.clock.ceiling(problem.tau) / problem.ceiling
            self.most_load = min(self.most_load, _CLOSEST_TO_MARGIN * load_at_margin)
        self.precision = 1e-7 if ray.objective.traits.resolution else 1e-12
        self.value = cache(self._value)
        self.elasticity = cache(self._elasticity)

    def rough(self, most: float = math.inf) -> Scale:
        """The best of the factors up to `most` that lie octaves apart. Its value is +inf if none is feasible."""
        factor = self._first_feasible(most)
        if factor is None:
            return Scale(min(1.0, most), math.inf)
        # With modes the measure turns up in the end, however far off the weights' unit is.
        most_steps = 1000 if self.ray.objective.traits.is_homogeneous else _OCTAVES
        for ratio in (2, 0.5):
            for _ in range(most_steps):
                further = min(factor * ratio, most)
                if time_is_up() or not self.value(further) < self.value(factor):
                    break
                factor = further
            else:
                return Scale(factor, self.value(factor), is_unbounded=True)
        return Scale(factor, self.value(factor))

    def best(self, near: float, most: float = math.inf) -> Scale:
        """The best factor up to `most`, within an octave of a feasible one such as `rough` finds."""
        try:
            return self._refined(near, most)
        except _OutOfTime:
            return Scale(near, self.value(near))

    def _refined(self, near: float, most: float) -> Scale:
        downhill = 1 if self.elasticity(near) < 0 else -1
        beyond = min(near * 2.0**downhill, most)
        edge = self._last_within(self.most_load, near, beyond)

        def ascent(factor: float) -> float:
            """How the measure rises on the way from `near`, squeezed into [-1, 1]. An unstable network has 1."""
            elasticity = self.elasticity(factor)
            return 1.0 if math.isnan(elasticity) else downhill * elasticity / (1 + abs(elasticity))

        def is_worse(factor: float) -> bool:
            return not self.value(factor) <= self.value(near) * (1 + 1e-12)

        stops_at_edge = ascent(edge) <= 0
        factor = edge if stops_at_edge else self._root(ascent, near, edge)
        if is_worse(factor) and not self.ray.objective.traits.is_convex:
            # The slope has led over a ridge, or into a window where stability returns. A minimum lies before that.
            stops_at_edge = False
            factor = self._root(lambda factor: 1.0 if is_worse(factor) else ascent(factor), near, factor)
        is_root = not stops_at_edge
        if is_worse(factor):
            is_root = False
            factor = near
        value = self.value(factor)
        if not self.ray.objective.traits.is_convex:
            return Scale(factor, value)

        # The optimum lies between these two, and the tangent lies below the measure.
        # A worst case may have a kink there, where no tangent is level.
        ends = (near, self._last_within(1.0, near, beyond))
        if is_root:
            ends = (factor * (1 - 4 * self.precision), factor * (1 + 4 * self.precision))
        fall = max(self.elasticity(factor) * (1 - end / factor) for end in ends)
        is_at_margin = stops_at_edge and edge != beyond and self.most_load < _CLOSEST_TO_HEADROOM
        return Scale(factor, value, value * (1 - max(fall, 0)), is_at_margin)

    def _first_feasible(self, most: float) -> float | None:
        """Lighter links mend most models, but agents with inertia may need heavier ones."""
        first = min(1.0, most)
        if self.ray.objective.traits.is_homogeneous:
            while self.ray.load(first) > self.most_load:
                first /= 2
            return first if self.value(first) < math.inf else None
        may_fall = True
        may_rise = self.may_need_weight
        for octave in range(_OCTAVES):
            lighter = first * 2.0**-octave
            heavier = min(2 * first * 2.0**octave, most)
            if may_fall and self.value(lighter) < math.inf:
                return lighter
            if may_rise and self.value(heavier) < math.inf:
                return heavier
            # Extreme weights are slow to judge, so each walk ends once the margin shows where it leads.
            may_fall = may_fall and not self._has_settled(lighter)
            may_rise = may_rise and heavier < self.hopeless and not self._runs_away(heavier)
        return None

    def _has_settled(self, factor: float) -> bool:
        """Whether the last two octaves down to this factor left the margin short, and all but unchanged."""
        load = self.ray.load(factor)
        return 1.01 < load < math.inf and abs(self.ray.load(4 * factor) / load - 1) < 1e-4

    def _runs_away(self, factor: float) -> bool:
        """Whether the margin was far too short two octaves below this factor, and has halved since."""
        return 4 < 2 * self.ray.load(factor / 4) < self.ray.load(factor) < math.inf

    def _last_within(self, most_load: float, inside: float, outside: float) -> float:
        """The factor nearest to `outside` whose load is at most this, coming from `inside`."""
        if self.ray.load(outside) <= most_load:
            return outside
        factor = self._root(lambda factor: min(self.ray.load(factor), 4) - most_load, inside, outside)
        # The root is known only to a tolerance, and may lie on the wrong side.
        retreat = 1e-15
        while self.ray.load(factor) > most_load:
            factor += retreat * (inside - factor)
            retreat = min(1.0, 10 * retreat)
        return factor

    def _root(self, function: Callable[[float], float], one: float, other: float) -> float:
        def in_time(factor: float) -> float:
            if time_is_up():
                raise _OutOfTime
            return function(factor)

        return self.ray.root(in_time, *sorted([one, other]), tolerance=self.precision * one)

    def _value(self, factor: float) -> float:
        """+inf where the headroom is not met. Stability at the longest delay would not tell: a window may reopen."""
        self.on_trial()
        return self.ray.value(factor) if self.ray.load(factor) <= self.most_load else math.inf

    def _elasticity(self, factor: float) -> float:
        self.on_trial()
        return self.ray.elasticity(factor)


def _hopeless_factor(problem: Problem, ray: Ray) -> float:
    """Past it, the heaviest link's loop gain is above 1 while the delay turns its phase many times."""
    model = problem.model
    a, k, _ = map(abs, model.system.agent.columns())
    heaviest = float(np.max(np.abs(ray.objective.unit * ray.x), initial=0))
    if not (problem.tau and heaviest and k.any()):
        return math.inf
    omega = _HOPELESS_PHASE / problem.tau
    stiffness = 0 if model.physical is None else 2 * model.physical.weights.sum()
    gains = polyval(omega, k)
    return float((polyval(omega, a).max() + stiffness) / (heaviest * gains[gains > 0].min()))
