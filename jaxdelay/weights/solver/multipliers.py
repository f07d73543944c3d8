"""Constraints beyond the budget, by the method of multipliers: the headroom, prices and ports.

Each is a `Ceiling`, A(x) ≤ I. Its multiplier is X Xᵀ for some columns X, and its penalty is Polyak's modified barrier
p² Tr[Xᵀ((1 + p)I - A)⁻¹X]. The penalty's gradient is that of a Lagrangian, so every iterate proves a bound. Unlike a
plain barrier, it needs no small p.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Columns, Edges, Flag, Scalar, eps_of
from jaxdelay.weights.objective import Ceiling, Variables

_FIRST_SOFTNESS = 0.2
_HARDENS = 0.85
_MOST_GROWTH = 4.0  # of the trace in one round
_REVIVAL = 1e-5  # more would disturb a multiplier that is nearly right


class Penalty(NamedTuple):
    """What a ceiling adds at one point.

    Attributes:
        merit, gradient: its part of the function to descend on.
        lagrangian: what the Lagrangian with that gradient adds to the objective.
        drift: how far the error in the multiplier holds the merit's optimum from the true one.
        holds: whether the constraint is met.
        price: as in `Multiplier`, for that Lagrangian.
    """

    merit: Scalar
    gradient: Variables
    lagrangian: Scalar
    drift: Scalar
    holds: Flag
    price: Scalar


class Multiplier(NamedTuple):
    """X and p. It aims a share `inset` below the ceiling, so that iterates end up feasible."""

    columns: Columns
    softness: Scalar
    inset: Scalar

    @classmethod
    def first(cls, ceiling: Ceiling, trace: Scalar) -> "Multiplier":
        """With this trace, spread over all of the constraint."""
        softness = jnp.full_like(trace, max(_FIRST_SOFTNESS, ceiling.least_softness))
        return cls(jnp.sqrt(trace) * ceiling.probes(), softness, jnp.zeros_like(trace))

    @property
    def price(self) -> Scalar:
        """At the optimum, how fast the objective falls as the ceiling rises, per share of its height."""
        return jnp.sum(self.columns**2)

    def penalty(self, ceiling: Ceiling, x: Variables) -> Penalty:
        """Its terms at x."""
        old = self.columns
        is_finite, new = self.estimate(ceiling, x)
        load, gradient = jax.value_and_grad(ceiling.load_on)(x, new)
        change = new - old
        merit = jnp.where(is_finite, self.softness * jnp.sum(old * change), jnp.inf)
        drift = self.softness * (jnp.sum(change**2) + abs(jnp.sum(new * change)))
        price = jnp.sum(new**2)
        # The difference cancels, so the bound allows for the rounding of each side.
        lagrangian = load - price - 16 * eps_of(x) * (abs(load) + price)
        return Penalty(merit, gradient, lagrangian, drift, self._is_below(ceiling, x, 1.0), price)

    def curvature(self, ceiling: Ceiling, x: Variables) -> Variables:
        """The penalty's second derivative in each variable, roughly."""
        slopes = jax.grad(ceiling.load_on)(x, self.columns)
        return abs(slopes) * ceiling.leverage() / self.softness

    def updated(self, ceiling: Ceiling, x: Variables, allowance: Scalar) -> "Multiplier":
        """The next round's, after one that ended at x. The inset may cost the bound about this `allowance`."""
        _, columns = self.estimate(ceiling, x)
        # Beside the pole the estimate is far too large, and a round that is cut short may end there.
        trace = jnp.sum(columns**2)
        columns *= jnp.where(trace > _MOST_GROWTH * self.price, jnp.sqrt(_MOST_GROWTH * self.price / trace), 1)
        softness = jnp.maximum(ceiling.least_softness, _HARDENS * self.softness)
        inset = allowance / (jnp.sum(columns**2) + 10 * allowance / softness)
        # The pole moves in only if x stays well clear of it.
        is_clear = self._is_below(ceiling, x, 1 - inset + softness / 2)
        softness = jnp.where(is_clear, softness, self.softness)
        inset = jnp.where(is_clear, inset, jnp.minimum(self.inset, inset))
        # Updates multiply, so a part of the multiplier that has died out would never recover by itself.
        holds = self._is_below(ceiling, x, 1.0)
        revival = jnp.where(holds, 0, jnp.sqrt(_REVIVAL * allowance) / softness)
        return Multiplier(columns + revival * ceiling.probes(), softness, inset)

    def estimate(self, ceiling: Ceiling, x: Variables) -> tuple[Flag, Columns]:
        """Whether the penalty is finite, and the columns of the Lagrangian that has its gradient."""
        pole = 1 - self.inset + self.softness
        is_finite, columns = ceiling.solve_below(x, pole, self.softness * self.columns)
        return is_finite, jnp.where(is_finite, columns, 0)

    def _is_below(self, ceiling: Ceiling, x: Variables, level: Scalar | float) -> Flag:
        return ceiling.solve_below(x, jnp.asarray(level, x.dtype), self.columns)[0]


class Allowances(NamedTuple):
    """The limits on whole links as a `Ceiling` on their shares: the most to spend, and how many each node may take.

    Its matrix is diagonal: what is used of each. The ends of a variable that takes no port are out of range.
    """

    prices: Variables
    budget: Scalar
    edges: Edges
    ports: Float[Array, " n"]

    @property
    def least_softness(self) -> float:
        """As in `Ceiling`. A budget ties all variables together, which no scaling of them could make up for."""
        return 0.4

    def solve_below(self, x: Variables, level: Scalar, columns: Columns) -> tuple[Flag, Columns]:
        """As in `Ceiling`."""
        slack = level - self._used(x)
        return (slack >= 0).all(), columns / slack[:, None]

    def load_on(self, x: Variables, columns: Columns) -> Scalar:
        """As in `Ceiling`."""
        return jnp.sum(self._used(x)[:, None] * columns**2)

    def leverage(self) -> Variables:
        """As in `Ceiling`."""
        units = self._units()
        of_ports = (1 / units[1:]).at[self.edges].get(mode="fill", fill_value=0)
        return jnp.maximum(self.prices / units[0], of_ports.max(axis=1))

    def probes(self) -> Columns:
        """As in `Ceiling`. The budget has as much as all the ports."""
        of_ports = jnp.full_like(self.ports, 0.5 / len(self.ports))
        return jnp.sqrt(jnp.concatenate([of_ports.sum(keepdims=True), of_ports]))[:, None]

    def _limits(self) -> Float[Array, " limits"]:
        return jnp.concatenate([self.budget[None], self.ports])

    def _units(self) -> Float[Array, " limits"]:
        return jnp.where(self._limits() > 0, self._limits(), 1)

    def _used(self, x: Variables) -> Float[Array, " limits"]:
        """The share of each limit that is used. A limit of zero counts as used up."""
        spent = jnp.sum(self.prices * x, keepdims=True)
        taken = jnp.zeros_like(self.ports).at[self.edges].add(x[:, None], mode="drop")
        return 1 + (jnp.concatenate([spent, taken]) - self._limits()) / self._units()
