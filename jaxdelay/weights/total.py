"""ρ_ss as an objective: by its derivatives where there are modes, and else by an evaluator's sensitivities."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.compute.arrays import Columns, Flag, Scalar, is_traced, namespace
from jaxdelay.compute.backend import eager_or_compiled, xp
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.matrices import resolvent
from jaxdelay.evaluate.evaluator import Evaluator, Taylor, has_spare
from jaxdelay.evaluate.resolvents import ByResolvents
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.branches import across, incidence
from jaxdelay.model.clock import Stretch
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.measure import NO_DELAY, SURROGATE
from jaxdelay.model.parts import MODES, TRACES
from jaxdelay.weights.objective import (
    Ceiling,
    Cone,
    Evaluation,
    Expansion,
    Objective,
    Ray,
    Traits,
    Variables,
    with_barrier,
)

# The error of an integral hides a smaller gap. Next to the guard's pole, each digit costs many more evaluations.
_INTEGRAL_RESOLUTION = 1e-5
_RESOLUTION_IF_BLIND = 3e-5
_RESOLUTION_WITH_HEADROOM = 2e-4
_PLAIN_STEPS = 100  # most dense problems end within these
_MULTIPLIER_RANK = 16  # without a dense matrix; modes that lie far apart can share a column
_NUDGE = 1e-4  # of the headroom, in a finite difference


@dataclass(frozen=True)
class Total(Objective):
    """The `evaluator` holds the fixed weights, and has a link to each variable."""

    evaluator: Evaluator
    tau: Scalar

    def at(self, x: Variables) -> Any:
        """The evaluator at these variables."""
        return self.evaluator.changed(weights=self.evaluator.system.weights + self.unit * x)

    def value(self, x: Variables) -> Scalar:
        return self.at(x).value(self.tau)

    def with_slopes(self, evaluator: Evaluator, tau: Scalar) -> tuple[Scalar, Variables]:
        """The value of an evaluator on the same links, and its gradient in the variables."""
        value, slopes = evaluator.value_and_slopes(tau)
        return value, self.unit * namespace(slopes, self.unit).where(self.unit == 0, 0, slopes)

    def expanded(self, evaluator: Evaluator, tau: Scalar) -> Taylor:
        """The same to second order."""
        value, slopes, hessian = evaluator.expansion(tau)
        return Taylor(value, self.unit * slopes, self.unit[:, None] * hessian * self.unit[None, :])

    def expand(self, x: Variables, shares: Array) -> Expansion:
        slack = self.guard_slack(x)
        if slack is not None and not is_traced(slack) and slack.value == 0:  # the rest would be thrown away
            value, slopes, hessian = slack._replace(value=slack.value + np.inf)
        else:
            value, slopes, hessian = self.expanded(self.at(x), self.tau)
        return Expansion(value[None], slopes[None], hessian, self.resistances(x), slack)

    def resistances(self, x: Variables) -> Variables:
        """As in `Expansion`, for the same links taken as mutual."""
        return self.unit * _resistances(Dense(self.at(x).system))

    def guard_slack(self, x: Variables) -> Taylor | None:
        """As in `Expansion`."""
        return None

    def slack_without_cone(self, x: Variables) -> Taylor | None:
        """`guard_slack`, for a solver that keeps to the cone of another network."""
        return self.guard_slack(x)


@eager_or_compiled
def _resistances(network: Dense) -> Variables:
    resistances = across(resolvent(network.matrix(), NO_DELAY, network.system.subspace), network.system.edges)
    return xp.where(xp.isfinite(resistances), resistances, 0)


def total_for(evaluator: Evaluator, unit: Variables, headroom: Headroom, *, is_homogeneous: bool = False) -> Total:
    """The one builder of ρ_ss as an objective. It runs under every transformation."""
    tau = headroom.tau if isinstance(headroom.tau, Array) else evaluator.scalar(headroom.tau)
    noise = evaluator.noise
    moving = evaluator.system.subspace.moving
    drives_every_node = noise is None or (
        noise.ndim == 1 and not is_traced((noise, moving)) and bool(np.asarray(noise)[moving].all())
    )
    # A mode that goes unseen or undriven leaves the measure finite up to the edge of stability.
    may_be_blind = evaluator.output is not None or not drives_every_node
    # So do velocities, where the links that hold the nodes together grow faint.
    may_be_blind |= bool(evaluator.system.output_derivative) and evaluator.system.physical is None
    if not isinstance(evaluator, ByResolvents):
        resolution = _RESOLUTION_IF_BLIND if may_be_blind else _INTEGRAL_RESOLUTION
        traits = Traits(
            is_convex=False,
            has_guard=headroom.is_asked or may_be_blind,
            resolution=_RESOLUTION_WITH_HEADROOM if headroom.is_asked else resolution,
            guards_headroom=headroom.is_asked,
        )
        return _BySensitivities(traits, unit, evaluator, tau, headroom)

    is_dense = isinstance(evaluator, Dense)
    traits = Traits(
        TRACES.takes(evaluator.parts), may_be_blind, True, is_homogeneous, plain_steps=_PLAIN_STEPS * is_dense
    )
    if not (is_dense or isinstance(evaluator, Sparse)):  # an estimate proves nothing until its error is allowed for
        traits = replace(traits, is_convex=False, resolution=_INTEGRAL_RESOLUTION)
    height = headroom.ceiling(evaluator.system.clock)
    probes = None
    if headroom.is_asked:
        height = namespace(height).minimum(height, np.finfo(evaluator.dtype).tiny ** -0.25)  # +inf would give NaN
        random = np.random.default_rng(0).normal(size=(evaluator.n, _MULTIPLIER_RANK)).astype(evaluator.dtype)
        probes = evaluator.system.subspace.projector(evaluator.dtype) if is_dense else random
        probes = probes / (probes**2).sum() ** 0.5
    # The sparse evaluator has few poles.
    return OfModes(traits, unit, evaluator, tau, height, probes, evaluator.scalar(0 if is_dense else 1e-9))


@pytree
class OfModes(Total):
    """With a headroom, λ_n must stay under `height`, and `probes` start its multiplier. `error` is its `rounding`."""

    height: Scalar
    probes: Columns | None
    error: Scalar

    @property
    def compiling(self) -> Literal["quick", "tuned"]:
        """A step's time goes to LAPACK, or else to compiled loops."""
        return "quick" if self._is_dense else "tuned"

    def read(self, x: Variables, barrier: Scalar) -> Evaluation:
        def merit_of(x: Variables) -> tuple[Scalar, Scalar]:
            evaluator = self.at(x).sharing_work(self.tau)
            value = evaluator.value(self.tau)
            if not self.traits.has_guard:
                return value, value
            return with_barrier(value, self._guard(evaluator).value(self.tau), barrier), value

        (merit, value), gradient = jax.value_and_grad(merit_of, has_aux=True)(x)
        return Evaluation(value, merit, gradient)

    def with_gradient(self, x: Variables) -> tuple[Scalar, Variables]:
        # On the host nothing compiles for dense sensitivities.
        return self.with_slopes(self.at(x), self.tau) if self._is_dense else super().with_gradient(x)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        evaluator = self.at(x)
        total = evaluator.curvature(self.tau)
        if self.traits.has_guard:
            guard = self._guard(evaluator)
            total += barrier * guard.curvature(self.tau) / guard.value(self.tau)
        return self.unit**2 * total

    def log_guard(self, x: Variables) -> Scalar:
        return jnp.log(self._guard(self.at(x)).value(self.tau))

    def slack_without_cone(self, x: Variables) -> Taylor | None:
        """One over a sum of traces of inverses is concave, so its tangents keep a bound true."""
        return self.expanded(self._guard(self.at(x)), self.tau).to_the(-1) if self.traits.has_guard else None

    def load(self, x: Variables) -> float:
        return float(self.at(x).seeing().fastest()) / float(self.height)

    def work(self) -> float:
        return 0.15 * self.evaluator.n**3 + 250 * len(self.unit) if self._is_dense else 5e3 * len(self.unit)

    def ceilings(self) -> tuple[Ceiling, ...]:
        return () if self.probes is None else (_FastestMode(self),)

    @eager_or_compiled
    def cone(self) -> Cone:
        system = self.evaluator.system
        dtype = self.evaluator.dtype
        moving = xp.asarray(system.subspace.moving).astype(dtype)
        room = xp.eye(len(moving), dtype=dtype) - Dense(system).matrix() / self.height
        lengths = xp.sqrt(self.unit) * self.height**-0.5
        return Cone(room, moving[:, None] * incidence(len(moving), system.edges, dtype) * lengths[None, :], moving)

    def ray(self, x: Variables) -> Ray:
        has_one_spectrum = self._is_dense and self.traits.is_convex and self.traits.is_homogeneous
        return _RayOfModes(self, x) if has_one_spectrum else Ray(self, x)

    def rounding(self) -> float:
        return float(self.error)

    @property
    def _is_dense(self) -> bool:
        return isinstance(self.evaluator, Dense)

    def _guard(self, evaluator: Evaluator) -> Evaluator:
        """With every mode in sight. Without a spectrum to share, ρ̃ takes half the work."""
        return evaluator.seeing() if self._is_dense else replace(evaluator.seeing(), surrogate=SURROGATE)


class _FastestMode(NamedTuple):
    """The `Ceiling` of a headroom: L over its height."""

    objective: OfModes

    @property
    def least_softness(self) -> float:
        return 0.02

    def solve_below(self, x: Variables, level: Scalar, columns: Columns) -> tuple[Flag, Columns]:
        height = self.objective.height
        return self.objective.at(x).solve_below(level * height, height * columns)

    def load_on(self, x: Variables, columns: Columns) -> Scalar:
        return self.objective.at(x).energy(columns) / self.objective.height

    def leverage(self) -> Variables:
        return abs(self.objective.unit) / self.objective.height

    def probes(self) -> Columns:
        return jnp.asarray(self.objective.probes)


class _RayOfModes(Ray):
    """One spectrum serves for every multiple."""

    def __init__(self, objective: OfModes, x: Variables) -> None:
        super().__init__(objective, x)
        self.spectrum = objective.at(x).modes
        self.measure = objective.evaluator.measure(objective.tau)
        self.height = float(objective.height)

    def value(self, scale: float) -> float:
        return self.spectrum.scaled(scale).value(self.measure)

    def elasticity(self, scale: float) -> float:
        value = self.value(scale)
        if value == math.inf:
            return math.nan
        values = scale * self.spectrum.values
        return float((self.spectrum.visibility * values) @ self.measure.divided_difference(values, values)) / value

    def load(self, scale: float) -> float:
        return scale * float(self.spectrum.values[-1]) / self.height

    def root(self, function: Callable[[float], float], low: float, high: float, *, tolerance: float) -> float:
        """By bisection, since its forty trials take less time than importing SciPy's optimisers."""
        rises = function(high) > function(low)
        middle = (low + high) / 2
        while high - low > tolerance / 8 and low < middle < high:  # as near as Brent's last step usually comes
            if (function(middle) > 0) == rises:
                high = middle
            else:
                low = middle
            middle = (low + high) / 2
        return middle


@pytree
class _BySensitivities(Total):
    """With no matrix to put a ceiling on, the guard keeps the headroom.

    It is ρ_ss with the default output and noise, summed over the headroom's checkpoints.
    """

    headroom: Headroom

    def read(self, x: Variables, barrier: Scalar) -> Evaluation:
        evaluator = self.at(x)
        if not self.traits.has_guard:
            value, gradient = self.with_slopes(evaluator, self.tau)
            return Evaluation(value, value, gradient)
        guard, guard_gradient = self._guard(evaluator)
        if not is_traced(guard) and float(guard) == math.inf:  # the rest would be thrown away
            return Evaluation(guard, guard, guard_gradient)
        value, gradient = self.with_slopes(evaluator, self.tau)
        weight = barrier / self._pole_order
        return Evaluation(value, with_barrier(value, guard, weight), gradient + weight * guard_gradient / guard)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        evaluator = self.at(x)
        shape = evaluator.curvature(self.tau)
        # Its factor is not known. Take that of a sum of terms in 1/w, for which Σ w² ∂²ρ/∂w² = 2ρ.
        return 2 * self.value(x) / (shape * evaluator.system.weights**2).sum() * self.unit**2 * shape

    def load(self, x: Variables) -> float:
        evaluator = self.at(x)
        headroom = self.headroom
        rooms = [math.inf]  # with no headroom a finite value tells all, and costs less than the margin
        if headroom.keeps_spare:  # a margin of whole periods would tell no more than one value does
            return 0.0 if has_spare(evaluator, headroom) else math.inf
        if headroom.longest_delay is not None:
            rooms.append(float(evaluator.margin()) / float(headroom.longest_delay))
        if headroom.stretch is not None:
            rooms.append(float(evaluator.stretch(self.tau).value) / float(headroom.stretch))
        # The margin may equal the longest delay, and rounding must not decide.
        return (1 - 1e-12) / min(rooms) if min(rooms) else math.inf

    def has_room(self, x: Variables) -> Flag:
        evaluator = self.at(x)
        asked = self.headroom.less_rounding(1e-12)
        holds = np.True_
        is_monotone = MODES.takes(evaluator.parts)  # a longer delay is then never stabler
        if asked.longest_delay is not None and not is_monotone:
            holds &= evaluator.margin() >= asked.longest_delay
        if asked.stretch is not None:
            holds &= evaluator.stretch(self.tau, enough=asked.stretch).value >= asked.stretch
        return holds

    def log_guard(self, x: Variables) -> Scalar:
        return jnp.log(self._guard_value(x)) / self._pole_order

    def guard_slack(self, x: Variables) -> Taylor | None:
        if not self.traits.has_guard:
            return None
        return Taylor.sum(starmap(self.expanded, self._checkpoints(self.at(x)))).to_the(-1 / self._pole_order)

    def guard_slope(self, x: Variables) -> float:
        laxer = self.headroom
        if laxer.longest_delay is not None:
            laxer = laxer._replace(longest_delay=np.maximum(laxer.longest_delay - _NUDGE * self.tau, self.tau))
        if laxer.stretch is not None:
            laxer = laxer._replace(stretch=laxer.stretch - _NUDGE)
        # Near its pole, it is one over the guard that is linear.
        ratio = self._guard_value(x) / replace(self, headroom=laxer)._guard_value(x)
        return float(ratio - 1) / _NUDGE / self._pole_order

    def work(self) -> float:
        return 1e3 * self.evaluator.n**3

    @property
    def _pole_order(self) -> int:
        """Along a one-way chain, every node raises the order of the guard's pole."""
        return self.evaluator.n if self.evaluator.system.directed else 1

    def _guard(self, evaluator: Evaluator) -> tuple[Scalar, Variables]:
        return jax.tree.map(lambda *each: sum(each), *starmap(self.with_slopes, self._checkpoints(evaluator)))

    def _guard_value(self, x: Variables) -> Any:
        return sum(evaluator.value(delay) for evaluator, delay in self._checkpoints(self.at(x)))

    def _checkpoints(self, evaluator: Evaluator) -> list[tuple[Evaluator, Scalar]]:
        """The terms of the guard, as an evaluator with its delay."""
        points = self.headroom.checkpoints() or [(self.tau, Stretch())]
        seeing_all = evaluator.seeing().changed(output_derivative=0, effort=None)
        return [(seeing_all.stretched(by), 0 * self.tau + delay) for delay, by in points]
