"""The headroom of a large network: λ_n ≤ Λ by the method of multipliers, with no dense matrix.

The multiplier is X Xᵀ for a few columns X, and the penalty is Polyak's modified barrier p² Tr[Xᵀ((1 + p)I - L/Λ)⁻¹X].
Its gradient is that of a Lagrangian, so every iterate proves a bound. Unlike a plain barrier it needs no small p.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxdelay.measure.arrays import Edges, PerLink, Scalar
from jaxdelay.measure.sparse.evaluator import Sparse
from jaxdelay.measure.sparse.factor import Columns
from jaxdelay.measure.sparse.resolvents import differences

_RANK = 16  # modes that lie far apart can share a column
_SOFTEST, _HARDEST, _HARDENS = 0.2, 0.02, 0.85


class Ceiling(NamedTuple):
    """Λ, X and p. It aims a share `inset` below Λ, so that iterates end up feasible."""

    height: Scalar
    multipliers: Columns
    softness: Scalar
    inset: Scalar

    @classmethod
    def first(cls, height: float, n: int, energy: float) -> "Ceiling":
        """With a multiplier of this trace, spread over all modes."""
        return cls(np.float64(height), _noise(n, energy, 0), np.float64(_SOFTEST), np.float64(0))  # pyright: ignore[reportArgumentType]

    def updated(self, evaluator: Sparse) -> tuple[Bool[Array, ""], Columns]:
        """Whether the penalty is finite, and the next multipliers."""
        pole = self.height * (1 - self.inset + self.softness)
        return evaluator.solve_below(pole, self.height * self.softness * self.multipliers)

    def terms(self, evaluator: Sparse) -> tuple[Scalar, Scalar, Scalar, Bool[Array, ""]]:
        """What it adds to the merit and what the Lagrangian does, the multipliers' drift, and whether λ_n ≤ Λ."""
        (finite, new), old, system = self.updated(evaluator), self.multipliers, evaluator.system
        new = jnp.where(finite, new, 0)
        strain = jnp.sum(differences(new, system.edges) ** 2, axis=1)
        lagrangian = jnp.sum(system.weights * strain) / self.height - jnp.sum(new**2)
        merit = jnp.where(finite, self.softness * jnp.sum(old * (new - old)), jnp.inf)
        drift = self.softness * (jnp.sum((new - old) ** 2) + abs(jnp.sum(new * (new - old))))
        holds, _ = evaluator.solve_below(self.height, old)
        return merit + (lagrangian - jax.lax.stop_gradient(lagrangian)), lagrangian, drift, holds

    def curvature(self, edges: Edges) -> PerLink:
        """The second derivative in each weight, roughly: as if each link's mode had a few nodes."""
        return jnp.sum(differences(self.multipliers, edges) ** 2, axis=1) / (self.softness * self.height**2)

    def tightened(self, evaluator: Sparse, allowance: float, seed: int) -> "Ceiling":
        """The next round's, from the host. The inset may cost the bound about this `allowance`."""
        columns, softness = np.asarray(self.updated(evaluator)[1]), np.maximum(_HARDEST, _HARDENS * self.softness)
        inset = allowance / (np.sum(columns**2) + 10 * allowance / softness)
        if not evaluator.solve_below(self.height * (1 - inset + softness / 2), columns)[0]:  # too near the new pole
            softness, inset = self.softness, np.minimum(self.inset, inset)
        if not evaluator.solve_below(self.height, columns)[0]:  # a mode whose multiplier has died would never recover
            columns = columns + _noise(len(columns), float(allowance / 10 / softness**2), seed)
        return Ceiling(self.height, columns, softness, inset)  # pyright: ignore[reportArgumentType]


def _noise(n: int, energy: float | Scalar, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(0, np.sqrt(energy / n / _RANK), (n, _RANK))
