"""The measure as a pure function of some links' weights, and that function for any `LinkEvaluator`.

A variable x_e adds `x_e · unit_e` to link e. The last variables may be padding, which adds nothing.
"""

import math
import warnings
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, Scalar, is_traced
from jaxdelay.errors import PrecisionWarning
from jaxdelay.evaluate.evaluator import LinkEvaluator
from jaxdelay.model.measure import Measure
from jaxdelay.model.model import Model
from jaxdelay.model.padding import padded
from jaxdelay.network.merging import rows_among

Variables = Float[Array, " size"]
HostVariables = Float[np.ndarray, " size"]
Columns = Float[Array, "rows rank"]

SOFTNESS_OF_HEADROOM = 0.02

# The error of an integral hides a smaller gap. Next to the guard's pole, each digit costs many more evaluations.
INTEGRAL_RESOLUTION = 1e-5
_RESOLUTION_IF_BLIND = 3e-5
_RESOLUTION_WITH_HEADROOM = 2e-4
_MOST_FOR_A_HESSIAN = 1024
_NUDGE = 1e-4  # of the headroom, in a finite difference


class WeightTask(NamedTuple):
    """Links whose weights are to be chosen, and what the choice is judged by.

    Attributes:
        longest_delay: the result must be stable up to this delay, which is `tau` without a headroom.
        edges, unit, latency: the links, the signed weight that one unit of each variable adds, and their latencies.
        keeps_links: whether they are added to the model's own links, or are all that there is.
        least_stretch: with latencies, the result must be stable while they and τ all grow by up to this factor.
        objective: "total", or the worst case that `objective_for` builds.
        spare: as in `Clock`; 1 without a headroom.
    """

    model: Model
    tau: float
    longest_delay: float
    measure: Measure
    edges: Int[np.ndarray, "m 2"]
    unit: Float[np.ndarray, " m"]
    latency: Float[np.ndarray, " m"] | None = None
    keeps_links: bool = False
    least_stretch: float | None = None
    objective: str = "total"
    spare: float = 1.0

    @property
    def needs_room(self) -> bool:
        """Whether the result must be stable past τ."""
        return self.longest_delay > self.tau or self.least_stretch is not None or self.spare > 1

    @property
    def ceiling(self) -> float:
        """With modes, the highest λ_n that leaves the headroom."""
        return self.model.ceiling(self.longest_delay) / self.spare

    @property
    def may_be_blind(self) -> bool:
        """Whether some mode may go unseen or undriven, so that the measure stays finite up to the edge of stability."""
        model = self.model
        drives_every_node = model.noise is None or (model.noise.ndim == 1 and model.noise.all())
        return model.output is not None or not drives_every_node

    @property
    def share_of_total(self) -> float:
        """The objective is at least this share of ρ_ss, and about that."""
        return self.model.share_of_total(self.objective)

    def fixed_matrix(self) -> Float[np.ndarray, "n n"]:
        """The dense matrix with no variable added."""
        model = self.model
        if self.keeps_links:
            return model.matrix()
        return model.subspace.grounded(np.zeros((model.network.n, model.network.n)), model.leaders)

    def traits_of_modes(self, plain_steps: int = 0) -> "Traits":
        """The traits of an objective that has the closed forms."""
        is_homogeneous = not (self.keeps_links or len(self.model.fed_nodes))
        return Traits(self.model.is_convex, self.may_be_blind, True, is_homogeneous, plain_steps=plain_steps)


class Ceiling(Protocol):
    """The constraint A(x) ≤ I, on a symmetric matrix that is affine in the variables. It is a pytree."""

    @property
    def least_softness(self) -> float:
        """How near to the ceiling its penalty's pole may come, as a share. Nearer is stiffer, but learns faster."""
        ...

    def solve_below(self, x: Variables, level: Scalar, columns: Columns) -> tuple[Bool[Array, ""], Columns]:
        """Whether A(x) is below `level`, and (level·I - A(x))⁻¹ · columns."""
        ...

    def load_on(self, x: Variables, columns: Columns) -> Scalar:
        """Tr[XᵀA(x) X] for the columns X, with its derivative in x."""
        ...

    def leverage(self) -> Variables:
        """Roughly how far one unit of each variable can move an eigenvalue of A."""
        ...

    def probes(self) -> Columns:
        """Columns of norm 1 in all that touch every eigenvector of A."""
        ...


class Shortened(NamedTuple):
    """A ceiling for an objective that has less padding than its own. `unit` is that objective's."""

    ceiling: Ceiling
    unit: Variables

    @property
    def least_softness(self) -> float:
        return self.ceiling.least_softness

    def solve_below(self, x: Variables, level: Scalar, columns: Columns) -> tuple[Bool[Array, ""], Columns]:
        return self.ceiling.solve_below(self._padded(x), level, columns)

    def load_on(self, x: Variables, columns: Columns) -> Scalar:
        return self.ceiling.load_on(self._padded(x), columns)

    def leverage(self) -> Variables:
        return self.ceiling.leverage()[: len(self.unit)]

    def probes(self) -> Columns:
        return self.ceiling.probes()

    def _padded(self, x: Variables) -> Variables:
        return jnp.pad(x, (0, len(self.ceiling.leverage()) - len(x)))


class Reading(NamedTuple):
    """The measure at one point, and the merit, `value + barrier · log guard`, with its gradient.

    If the measure is smoothed, the gradient is that of a function which lies `slack` below it.
    """

    value: Scalar
    merit: Scalar
    gradient: Variables
    slack: Scalar | float = 0.0


@dataclass(frozen=True)
class Traits:
    """What a solver may assume of an objective.

    Attributes:
        is_convex: whether a duality gap proves a bound.
        has_guard: whether it needs a barrier.
        has_modes: whether its load is λ_n over the model's ceiling, and so convex.
        is_homogeneous: whether a factor on the variables is that factor on every eigenvalue.
        resolution: the least relative gap that the error in its values does not hide.
        plain_steps: how many steps are worth trying before its curvature is.
        is_dear: whether an evaluation costs more than a step with a dense Hessian does.
        is_smoothed: whether it is a maximum, whose merit is rounded off and is to be `refocused` now and then.
        guards_headroom: whether its guard stands in for a ceiling.
    """

    is_convex: bool
    has_guard: bool
    has_modes: bool = False
    is_homogeneous: bool = False
    resolution: float = 0.0
    plain_steps: int = 0
    is_dear: bool = False
    is_smoothed: bool = False
    guards_headroom: bool = False


@dataclass(frozen=True)
class Objective(ABC):
    """A pytree whose methods compose with every transformation, unless they say that they are for the host.

    Steps jam on the edge of stability or connection. Where the measure does not keep them off it, the *guard* does: a
    function that is +inf beyond the edge. For a convex measure it is a sum of traces of inverses. The tangent of its
    logarithm then rises by at most 1 over the whole domain, so a barrier μ · log guard costs a bound no more than μ.
    """

    traits: Traits = field(metadata={"static": True})
    unit: Variables

    compiling: ClassVar[Literal["quick", "tuned", "never"]]
    """How much effort a loop of its evaluations repays."""

    @abstractmethod
    def value(self, x: Variables) -> Scalar:
        """The measure; +inf if the network is unstable or disconnected."""

    @abstractmethod
    def read(self, x: Variables, barrier: Scalar) -> Reading:
        """All that one step needs."""

    @abstractmethod
    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        """Roughly the merit's second derivative in each variable, to scale steps by."""

    @abstractmethod
    def load(self, x: HostVariables) -> float:
        """On the host: at most 1 where the headroom is met."""

    @abstractmethod
    def work(self) -> float:
        """About how many nanoseconds one evaluation takes."""

    def ceilings(self) -> tuple[Ceiling, ...]:
        """Its headroom, unless the guard keeps that."""
        return ()

    def ray(self, x: HostVariables) -> "Ray":
        """On the host: the multiples of x."""
        return Ray(self, x)

    def rounding(self) -> float:
        """On the host: the share by which rounding may lift a bound."""
        return 0.0

    def guard_slope(self, x: HostVariables) -> float:
        """On the host: how fast log guard rises with the headroom, if the guard keeps that."""
        return 0.0

    def refocused(self, x: HostVariables, count: int) -> "Objective":
        """On the host: a smoothed objective for its next stage, after `count` of them have led to x."""
        return self

    def unguarded(self) -> Self:
        """With no barrier in its merit."""
        return replace(self, traits=replace(self.traits, has_guard=False))

    def pad(self, values: np.ndarray, fill: float = 0.0) -> HostVariables:
        """On the host: one value to each of the task's links, as one to each variable."""
        return padded(values, len(self.unit), fill=fill)


class Ray:
    """An objective along the multiples κ·x of one point, on the host."""

    def __init__(self, objective: Objective, x: HostVariables) -> None:
        self.objective = objective
        self.x = x
        self._loads: dict[float, float] = {}

    def value(self, scale: float) -> float:
        """The measure; +inf if the network is unstable."""
        return float(self.objective.value(jax.device_put(scale * self.x)))

    def elasticity(self, scale: float) -> float:
        """d log ρ / d log κ; NaN if the network is unstable."""
        reading = self.objective.unguarded().read(jax.device_put(scale * self.x), jax.device_put(np.float64(0)))
        value = float(reading.value)
        return scale * float(np.asarray(reading.gradient) @ self.x) / value if 0 < value < math.inf else math.nan

    def load(self, scale: float) -> float:
        """As in `Objective`."""
        measured_at = 1.0 if self.objective.traits.is_homogeneous else scale
        if measured_at not in self._loads:
            self._loads[measured_at] = self.objective.load(measured_at * self.x)
        return self._loads[measured_at] * scale / measured_at


def with_barrier(value: Scalar, guard: Scalar, barrier: Scalar) -> Scalar:
    """The merit. It is +inf wherever the guard is, even for a barrier of zero."""
    is_inside = guard < jnp.inf
    return jnp.where(is_inside, value + barrier * jnp.log(jnp.where(is_inside, guard, 1)), jnp.inf)


def quietly() -> AbstractContextManager:
    """A trial may be in doubt without a warning, since the result is judged afresh."""
    return warnings.catch_warnings(action="ignore", category=PrecisionWarning)


@runtime_checkable
class _GivesBoth(Protocol):
    """An evaluator that finds ρ_ss and its sensitivities in one pass."""

    def slopes(self, tau: Scalar, edges: Edges, latency: PerLink | None) -> tuple[Scalar, PerLink, object]: ...


class Placement(NamedTuple):
    """An evaluator that holds the fixed weights, and the row among its links of each variable."""

    evaluator: LinkEvaluator
    rows: Int[Array, " size"]

    def adding(self, amounts: Variables) -> LinkEvaluator:
        """The evaluator with these weights added."""
        fixed = jnp.asarray(self.evaluator.system.weights)
        return self.evaluator.with_weights(fixed.at[self.rows].add(amounts, mode="drop"))

    def pick(self, per_link: Float[Array, " m"]) -> Variables:
        """From one number to each of the evaluator's links, one to each variable."""
        return jnp.asarray(per_link).at[self.rows].get(mode="fill", fill_value=0)

    def slopes(self, evaluator: LinkEvaluator, tau: Scalar, measure: Measure) -> tuple[Scalar, Variables]:
        """The measure of an evaluator on the same links, and its slope in each variable's weight."""
        system = evaluator.system
        if isinstance(evaluator, _GivesBoth):
            value, slopes, _ = evaluator.slopes(tau, system.edges, system.latency)
            return jnp.asarray(value), self.pick(slopes)
        with quietly():
            slopes = evaluator.sensitivity(tau, system.edges, system.latency, measure)
        return evaluator.value(tau, measure), self.pick(slopes)


def place(evaluator: LinkEvaluator, task: WeightTask) -> Placement | None:
    """Where the task's links lie among the evaluator's; None unless it has them all."""
    edges = np.asarray(evaluator.system.edges)
    size = len(edges)
    if np.array_equal(edges[: len(task.edges)], task.edges):
        rows = np.arange(len(task.edges))
    else:
        rows = rows_among(task.edges, edges)
    if rows.min() < 0:
        return None
    network = task.model.network
    fixed = np.zeros(size, evaluator.dtype)
    if task.keeps_links:
        fixed[rows_among(network.edges, edges)] = network.weights
    rows = padded(rows.astype(np.int32), size, fill=size)
    return Placement(evaluator.with_weights(jax.device_put(fixed)), jax.device_put(rows))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinkObjective(Objective):
    """From an evaluator's values, sensitivities and margin alone.

    With no matrix to put a ceiling on, the guard keeps the headrooms. It is ρ_ss with the default output and noise: at
    the longest delay, and with every delay stretched. `spare` is as in `Clock`, or None where that would be 1.
    """

    placement: Placement
    measure: Measure
    tau: Scalar
    longest_delay: Scalar
    least_stretch: Scalar | None = None
    spare: Scalar | None = None

    compiling = "never"  # its evaluator knows best

    def value(self, x: Variables) -> Scalar:
        return self._at(x).value(self.tau, self.measure)

    def read(self, x: Variables, barrier: Scalar) -> Reading:
        evaluator = self._at(x)
        if not self.traits.has_guard:
            value, gradient = self._with_slopes(evaluator, self.tau)
            return Reading(value, value, gradient)
        guard, guard_gradient = self._guard(evaluator)
        if not is_traced(guard) and float(guard) == math.inf:  # the rest would be thrown away
            return Reading(guard, guard, guard_gradient)
        value, gradient = self._with_slopes(evaluator, self.tau)
        weight = barrier / self._pole_order
        return Reading(value, with_barrier(value, guard, weight), gradient + weight * guard_gradient / guard)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        evaluator = self._at(x)
        shape = evaluator.curvature(self.tau)
        # Its factor is not known. Take that of a sum of terms in 1/w, for which Σ w² ∂²ρ/∂w² = 2ρ.
        factor = 2 * self.value(x) / jnp.sum(shape * evaluator.system.weights**2)
        return factor * self.unit**2 * self.placement.pick(shape)

    def load(self, x: HostVariables) -> float:
        evaluator = self._at(jax.device_put(x))
        rooms = [math.inf]  # with no headroom a finite value tells all, and costs less than the margin
        if self.spare is not None:  # a margin of whole periods would tell no more than one value does
            sparing, longest_delay = self._sparing(evaluator)
            return 0.0 if sparing.value(longest_delay) < math.inf else math.inf
        if self.longest_delay > self.tau:
            rooms.append(float(evaluator.find_margin().value) / float(self.longest_delay))
        if self.least_stretch is not None:
            rooms.append(float(evaluator.stretch(self.tau).value) / float(self.least_stretch))
        # The margin may equal the longest delay, and rounding must not decide.
        return (1 - 1e-12) / min(rooms) if min(rooms) else math.inf

    def guard_slope(self, x: HostVariables) -> float:
        evaluator = self._at(jax.device_put(x))
        longest_delay = jnp.maximum(self.longest_delay - _NUDGE * self.tau, self.tau)
        least_stretch = None if self.least_stretch is None else self.least_stretch - _NUDGE
        laxer = replace(self, longest_delay=longest_delay, least_stretch=least_stretch)
        # Near its pole, it is one over the guard that is linear.
        return float(self._guard(evaluator)[0] / laxer._guard(evaluator)[0] - 1) / _NUDGE / self._pole_order

    def work(self) -> float:
        return 1e3 * self.placement.evaluator.n**3

    @property
    def _pole_order(self) -> int:
        """Along a one-way chain, every node raises the order of the guard's pole."""
        evaluator = self.placement.evaluator
        return evaluator.n if evaluator.system.directed else 1

    def _guard(self, evaluator: LinkEvaluator) -> tuple[Scalar, Variables]:
        sees_all = replace(evaluator, output=None, noise=None)
        if self.least_stretch is None:
            return self._with_slopes(*self._sparing(sees_all))
        guard, gradient = self._with_slopes(sees_all.stretched(self.least_stretch), self.least_stretch * self.tau)
        if not is_traced(self) and self.longest_delay == self.tau:
            return guard, gradient
        delayed, delayed_gradient = self._with_slopes(sees_all, self.longest_delay)
        return guard + delayed, gradient + delayed_gradient

    def _sparing(self, evaluator: LinkEvaluator) -> tuple[LinkEvaluator, Scalar]:
        """The evaluator, and the delay at which it must be stable for the headroom on τ."""
        if self.spare is None:
            return evaluator, self.longest_delay
        return evaluator.stretched(self.spare), self.spare * self.longest_delay

    def _at(self, x: Variables) -> LinkEvaluator:
        return self.placement.adding(self.unit * x)

    def _with_slopes(self, evaluator: LinkEvaluator, tau: Scalar) -> tuple[Scalar, Variables]:
        value, slopes = self.placement.slopes(evaluator, tau, self.measure)
        return value, self.unit * slopes


def link_objective(evaluator: LinkEvaluator, task: WeightTask) -> Objective:
    """The objective of an evaluator that has none of its own."""
    placement = place(evaluator, task)
    assert placement is not None
    has_guard = task.needs_room or task.may_be_blind
    resolution = _RESOLUTION_IF_BLIND if task.may_be_blind else INTEGRAL_RESOLUTION
    if task.needs_room:
        resolution = _RESOLUTION_WITH_HEADROOM
    is_dear = len(placement.rows) <= _MOST_FOR_A_HESSIAN
    traits = Traits(
        task.model.is_convex, has_guard, resolution=resolution, is_dear=is_dear, guards_headroom=task.needs_room
    )
    unit = padded(task.unit, len(placement.rows))
    unit, tau, longest_delay = jax.device_put((unit, np.float64(task.tau), np.float64(task.longest_delay)))
    stretch = None if task.least_stretch is None else jax.device_put(np.float64(task.least_stretch))
    spare = None if task.spare == 1 else jax.device_put(np.float64(task.spare))
    return LinkObjective(traits, unit, placement, task.measure, tau, longest_delay, stretch, spare)
