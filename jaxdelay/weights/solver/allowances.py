"""The limits on whole links, as a ceiling on their shares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdelay.compute.arrays import Edges, Scalar
from jaxdelay.weights.objective import Columns, Variables


class Allowances(NamedTuple):
    """The most to spend, and how many new links each node may take. Its matrix is diagonal: what is used of each.

    The ends of a variable that takes no port are out of range.
    """

    prices: Variables
    budget: Scalar
    edges: Edges
    ports: Float[Array, " n"]

    @property
    def least_softness(self) -> float:
        """As in `Ceiling`. A budget ties all variables together, which no scaling of them could make up for."""
        return 0.4

    def solve_below(self, x: Variables, level: Scalar, columns: Columns) -> tuple[Bool[Array, ""], Columns]:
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
