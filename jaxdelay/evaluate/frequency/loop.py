"""Agents under delayed feedback, in a unit of time that puts every root which could be unstable within |s| = 1.

Coefficients come in rising powers of s, with a column to each agent. Like agents share one column.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdelay.compute.arrays import Flag, Scalar, eps_of
from jaxdelay.compute.backend import put, stop_gradient, xp

Points = Complex[Array, " s"]
Coefficients = Float[Array, " powers"]
Polynomials = Float[Array, "powers agents"]
AtAgents = Complex[Array, "s agents"]


class Contour(NamedTuple):
    """The frequencies that the walk goes along: the whole axis, or with a period, half of the unit circle.

    Attributes:
        first_ends: the upper ends of the first panels, in falling order. The first is where it ends.
        counted_to: the frequency up to which the phase is followed.
        is_circle: whether that is its end, where every determinant is real again.
    """

    first_ends: Float[Array, " ends"]
    counted_to: Scalar | float = 1.0
    is_circle: bool = False


@dataclass(frozen=True)
class Loop(ABC):
    """What the integral needs to know of them.

    Attributes:
        a, k: scaled so that the last coefficient of each a is 1.
        frequency_unit: the frequency that was scaled to 1.
        variance_unit: what turns a variance back into the system's units, if the first agent's noise is unscaled.
        root_free_from: the |s| past which the loop gain is below 1 in the right half-plane, so that no root lies there.
        valid: whether the input is valid, and a root or the leaders reach every node.
    """

    tau: Scalar
    a: Polynomials
    k: Polynomials
    frequency_unit: Scalar
    variance_unit: Scalar
    root_free_from: Scalar
    valid: Flag

    @staticmethod
    def scaled(
        a: Polynomials,
        k: Polynomials,
        tau: Scalar,
        coupling: Polynomials,
        node_count: Array,
        valid: Flag,
        period: Scalar | None = None,
    ) -> dict[str, Any]:
        """These fields. In each row of Δ, the sizes of all the terms beside a sum to at most `coupling` at |s|."""
        leading = a[-1:]
        unit = power_of_two_above(_root_radius(a / leading, coupling / leading, node_count).max())
        valid = valid & (unit < xp.inf)
        unit = xp.where(valid & (unit > 0), unit, 1)
        if period is not None:  # so that a derivative in the period leaves the end of the contour where it is
            period = xp.where(valid, period, 1)
            unit = unit * (stop_gradient(period) / period)
        # Put unit · s for s, and divide each equation by what then leads its a. The noise is divided with it.
        scales = (unit ** xp.arange(1 - len(a), 1, dtype=a.dtype))[:, None]
        return {
            "tau": xp.where(valid, tau, 0) * unit,
            "a": xp.where(valid, a / leading * scales, 1),
            "k": xp.where(valid, k / leading * scales[: len(k)], 0),
            "frequency_unit": unit,
            "variance_unit": unit * (scales[0, 0] / leading[0, 0]) ** 2,
            "root_free_from": where_it_outweighs(a / leading, 1.1 * coupling / leading).max() / unit,
            "valid": valid,
        }

    @property
    @abstractmethod
    def n(self) -> int:
        """The size of Δ, padding included."""

    @property
    @abstractmethod
    def longest_delay(self) -> Scalar:
        """Among the links that are there."""

    @property
    @abstractmethod
    def dominance_limit(self) -> Scalar:
        """A delay up to which it is known to be stable; negative if there is none."""

    @abstractmethod
    def resolvent(self, s: Points) -> Any:
        """Δ⁻¹ at each point, with the `log_det` and the `turns` of a `Resolvent`."""

    @abstractmethod
    def condition(self, s: Points, resolvent: Any) -> Float[Array, " s"]:
        """How much the determinant changes when each term on the diagonal changes in its last digit."""

    @abstractmethod
    def stable_winding(self) -> Scalar:
        """How far the determinant's phase turns along the counted contour if no root is unstable. Each takes π off."""

    @property
    def contour(self) -> Contour:
        """In continuous time, the axis."""
        return Contour(xp.asarray((np.inf, 1, 1 / 4, 1 / 32, 1 / 256), self.tau.dtype))

    @property
    def most_panels(self) -> int:
        """In one integral, which bounds the time that a hopeless one takes. It is a power of two.

        A long latency lines the axis with roots, and each needs panels of its own. A small network can afford more.
        """
        return 4096 if self.n <= 32 else 1024

    @property
    def is_first_order(self) -> bool:
        """Whether the response falls only like 1/s."""
        return len(self.a) == 2

    @property
    def is_unlike(self) -> bool:
        """Whether each agent has coefficients of its own."""
        return self.a.shape[1] > 1

    def as_complex(self, array: Array | np.ndarray) -> Array:
        """As complex numbers of this precision."""
        return xp.asarray(array).astype(complex_type(self.tau))

    def agent(self, s: Points) -> AtAgents:
        """a(s)."""
        return by_horner(self.as_complex(self.a)[:, None], s[:, None])

    def agent_size(self, s: Points) -> Float[Array, "s agents"]:
        """The sum of the sizes of its terms. Beside a root they cancel the feedback, so Δ may be far smaller."""
        return by_horner(abs(self.a)[:, None], abs(s)[:, None])

    def stand_in(self, s: Points) -> Points:
        """A stable polynomial of an agent's degree, whose phase past |s| = 1 stays near that of the power alone."""
        degree = len(self.a) - 1
        return (s + 0.25 / degree) ** degree

    def controller(self, s: Points) -> AtAgents:
        """k(s) e^{-sτ}."""
        return by_horner(self.as_complex(self.k)[:, None], s[:, None]) * xp.exp(-s * self.as_complex(self.tau))[:, None]


def complex_type(real: Array) -> str:
    """The complex type of the same precision."""
    return f"complex{16 * real.dtype.itemsize}"


def power_of_two_above(scale: Scalar) -> Scalar:
    """A power of two that is strictly greater, and at most 2.02 times as great.

    A scale that goes in steps keeps the frequencies fixed under small changes, and so the results smooth. The odd
    offset keeps the steps away from round numbers, where people take differences, and it outweighs any rounding.
    """
    return xp.exp2(xp.ceil(xp.log2(stop_gradient(scale)) + 0.01234))


def with_least_lag(a: Polynomials, gains: int, coupling: Polynomials, node_count: Array) -> Polynomials:
    """With a lag too short to matter in the place of each leading zero, for agents with so many `gains`.

    A lag of zero so has the value of the agent without one, and the slope from above.
    """
    # The root balances the bias in a value and the rounding in a slope. In float32, values come first.
    share = min(eps_of(a) ** 0.5, 3e-5)
    for degree in range(gains + 1, len(a)):
        lower = stop_gradient(a[:degree])
        has_top = lower[-1] != 0
        leading = xp.where(has_top, lower[-1], 1)
        radii = _root_radius(lower / leading[None], coupling[: degree - 1] / leading[None], node_count)
        radius = xp.where(has_top, radii, 0).max()  # of all, since an agent that hears nobody may have none
        is_last = has_top & (a[degree:] == 0).all(axis=0)
        a = put(a, degree, xp.where(is_last & (radius > 0), leading * share / radius, 0), "add")
    return a


def _root_radius(a: Polynomials, coupling: Polynomials, node_count: Array) -> Float[Array, " agents"]:
    """A radius past which, in the right half-plane, this row of the loop gain K = Δ/a - I is small. `a` ends with 1.

    Past all of them, ‖K‖ ≤ q = 1 / max(2, ∛n). So no root lies there, and two terms of the series of log det(I + K)
    are off by n q³ / (3 (1 - q)) ≤ 2/3 at most, where the count of roots allows π/2. The radius may be rounded up,
    never down: a lightly damped agent has its roots just inside it.
    """
    return where_it_outweighs(a, xp.maximum(2, xp.cbrt(node_count.astype(a.dtype))) * coupling)


def where_it_outweighs(a: Polynomials, b: Polynomials) -> Float[Array, " agents"]:
    """A radius past which |a(s)| ≥ |b(s)|, for an `a` that ends with 1."""
    degree = len(a) - 1
    # That holds wherever |s|^degree ≥ Σ c_i |s|^i, with these c.
    lower_terms = abs(a[:-1]) + with_powers(abs(b), degree)
    # Term i alone would need the radius r_i = c_i^(1/(degree - i)). Past Σ r_i, it takes the share r_i / |s| at most.
    radii = stop_gradient(lower_terms) ** (1 / xp.arange(degree, 0, -1, dtype=a.dtype))[:, None]
    return radii.sum(axis=0)


def with_powers(polynomials: Polynomials, count: int, times_s: int = 0) -> Polynomials:
    """Times a power of s, and then cut or filled up to so many coefficients."""
    return xp.pad(polynomials, ((times_s, count), (0, 0)))[:count]


def by_horner(coefficients: Array, s: Array) -> Array:
    """A polynomial in rising powers, along the first axis. JAX's own would be a loop, which takes longer to compile."""
    total = xp.zeros_like(s) + coefficients[-1]
    for power in reversed(range(len(coefficients) - 1)):
        total = total * s + coefficients[power]
    return total
