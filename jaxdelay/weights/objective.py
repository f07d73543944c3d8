"""What the solvers minimise: a pure function of some links' weights, and the ceilings on them.

A variable x_e adds `x_e · unit_e` to link e. The last variables may be padding, which adds nothing.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxdelay.compute.arrays import Columns, Flag, PerNode, Scalar, Square, matmul, namespace
from jaxdelay.compute.pytrees import STATIC
from jaxdelay.evaluate.evaluator import Taylor
from jaxdelay.model.padding import padded

Variables = Float[Any, " size"]
"""NumPy's on the host, and JAX's in compiled code."""


class Ceiling(Protocol):
    """The constraint A(x) ≤ I, on a symmetric matrix that is affine in the variables. It is a pytree."""

    @property
    def least_softness(self) -> float:
        """How near to the ceiling its penalty's pole may come, as a share. Nearer is stiffer, but learns faster."""
        ...

    def solve_below(self, x: Variables, level: Scalar, columns: Columns) -> tuple[Flag, Columns]:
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


class Cone(NamedTuple):
    """A `Ceiling` as dense matrices, for Newton's method: its slack S = room - V diag(x) Vᵀ must stay definite.

    `moving` is 1 at the nodes that count. At the others S is the identity.
    """

    room: Square
    columns: Float[Any, "n size"]
    moving: PerNode

    def load(self, x: Variables) -> Square:
        """V diag(x) Vᵀ."""
        return matmul(self.columns * x[None, :], self.columns.T)

    def slack(self, x: Variables) -> Square:
        """S."""
        return self.room - self.load(x)

    def slopes(self, matrix: Square) -> Variables:
        """The gradient of Tr[matrix · load]."""
        return (self.columns * matmul(matrix, self.columns)).sum(axis=0)

    def inner(self, one: Square, other: Any) -> Scalar:
        """The trace of the product of two symmetric matrices, over the nodes that count."""
        return (self.moving[:, None] * one * other).sum()


class Expansion(NamedTuple):
    """An objective to second order at one point, as the worst of its cases. Padding has the value -inf.

    Attributes:
        hessian: that of the cases, mixed by the shares that were given. It may be a little off.
        resistances: for each variable, one over the fall in it that would cut the network. Zero if none would.
        guard: where it needs one and has no cone, a slack that falls to zero where the guard has its pole.
    """

    values: Float[Any, " cases"]
    gradients: Float[Any, "cases size"]
    hessian: Float[Any, "size size"]
    resistances: Variables
    guard: Taylor | None = None

    @property
    def value(self) -> Scalar:
        """The worst case."""
        return self.values.max()


class Evaluation(NamedTuple):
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
        is_smoothed: whether it is a maximum, whose merit is rounded off and is to be `sharpened` now and then.
        guards_headroom: whether its guard stands in for a ceiling.
    """

    is_convex: bool
    has_guard: bool
    has_modes: bool = False
    is_homogeneous: bool = False
    resolution: float = 0.0
    plain_steps: int = 0
    is_smoothed: bool = False
    guards_headroom: bool = False


@dataclass(frozen=True)
class Objective(ABC):
    """A pytree whose methods compose with every transformation, unless they say that they are for the host.

    Steps jam on the edge of stability or connection. Where the measure does not keep them off it, the *guard* does: a
    function that is +inf beyond the edge. For a convex measure it is a sum of traces of inverses. The tangent of its
    logarithm then rises by at most 1 over the whole domain, so a barrier μ · log guard costs a bound no more than μ.
    """

    traits: Traits = field(metadata=STATIC)
    unit: Variables

    @property
    def compiling(self) -> Literal["quick", "tuned", "never"]:
        """How much effort a loop of its evaluations repays."""
        return "never"

    @abstractmethod
    def value(self, x: Variables) -> Scalar:
        """The measure; +inf if the network is unstable or disconnected."""

    @abstractmethod
    def read(self, x: Variables, barrier: Any) -> Evaluation:
        """All that one step of projected gradient needs."""

    @abstractmethod
    def expand(self, x: Variables, shares: Float[Any, " cases"]) -> Expansion:
        """All that one step of Newton's method needs."""

    @abstractmethod
    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        """Roughly the merit's second derivative in each variable, to scale steps by."""

    @abstractmethod
    def load(self, x: Variables) -> float:
        """On the host: at most 1 where the headroom is met."""

    @abstractmethod
    def work(self) -> float:
        """About how many nanoseconds one evaluation takes."""

    def values(self, x: Variables) -> Float[Any, " cases"]:
        """Those of its cases, with their derivatives."""
        return self.value(x)[None]

    def log_guard(self, x: Variables) -> Scalar:
        """What the barrier multiplies, with its derivatives; zero without a guard."""
        return 0 * x.sum()

    def has_room(self, x: Variables) -> Flag:
        """Whether a point that is stable at the headroom's longest delays is so at all shorter ones, as with modes."""
        return np.True_

    def with_gradient(self, x: Variables) -> tuple[Scalar, Variables]:
        """The measure and its gradient, with no barrier."""
        unguarded = replace(self, traits=replace(self.traits, has_guard=False))
        value, _, gradient, _ = unguarded.read(x, np.zeros((), x.dtype))
        return value, gradient

    def ceilings(self) -> tuple[Ceiling, ...]:
        """Its headroom, unless the guard keeps that."""
        return ()

    def cone(self) -> Cone | None:
        """With modes, the ceiling of its headroom, or else that of stability."""
        return None

    @property
    def case_count(self) -> int:
        """How many cases it has, padding included."""
        return 1

    def ray(self, x: Variables) -> "Ray":
        """On the host: the multiples of x."""
        return Ray(self, x)

    def rounding(self) -> float:
        """On the host: the share by which rounding may lift a bound."""
        return 0.0

    def guard_slope(self, x: Variables) -> float:
        """On the host: how fast log guard rises with the headroom, if the guard keeps that."""
        return 0.0

    def sharpened(self, x: Variables, count: int) -> "Objective":
        """On the host: a smoothed objective for its next stage, after `count` of them have led to x."""
        return self

    def pad(self, values: np.ndarray, fill: float = 0.0) -> Variables:
        """On the host: one value to each of the task's links, as one to each variable."""
        return padded(values, len(self.unit), fill=fill)


class Ray:
    """An objective along the multiples κ·x of one point, on the host."""

    def __init__(self, objective: Objective, x: Variables) -> None:
        self.objective = objective
        self.x = x
        self._loads: dict[float, float] = {}

    def value(self, scale: float) -> float:
        """The measure; +inf if the network is unstable."""
        return float(self.objective.value(scale * self.x))

    def elasticity(self, scale: float) -> float:
        """d log ρ / d log κ; NaN if the network is unstable."""
        value, gradient = self.objective.with_gradient(scale * self.x)
        return scale * float(np.asarray(gradient) @ self.x) / float(value) if 0 < value < math.inf else math.nan

    def load(self, scale: float) -> float:
        """As in `Objective`."""
        measured_at = 1.0 if self.objective.traits.is_homogeneous else scale
        if measured_at not in self._loads:
            self._loads[measured_at] = self.objective.load(measured_at * self.x)
        return self._loads[measured_at] * scale / measured_at

    def root(self, function: Callable[[float], float], low: float, high: float, *, tolerance: float) -> float:
        """Of a function of κ that changes sign between these two."""
        from scipy.optimize import root_scalar

        return root_scalar(function, bracket=[low, high], xtol=tolerance, method="brentq").root


def with_barrier(value: Scalar, guard: Scalar, barrier: Scalar) -> Scalar:
    """The merit. It is +inf wherever the guard is, even for a barrier of zero."""
    xp = namespace(value, guard, barrier)
    is_inside = guard < np.inf
    return xp.where(is_inside, value + barrier * xp.log(xp.where(is_inside, guard, 1)), np.inf)
