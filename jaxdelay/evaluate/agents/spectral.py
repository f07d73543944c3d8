"""A smooth function of L from its values at the eigenvalues, with derivatives that hold where those repeat.

To second order in a change E of L, written in the modes, f(L) has the entries

    f(λ_i) δ_ij + f[λ_i, λ_j] E_ij + Σ_k f[λ_i, λ_k, λ_j] E_ik E_kj

with f's divided differences. Where two eigenvalues are close, derivatives stand in for those.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdelay.compute.arrays import Scalar, Square, eps_of, matmul
from jaxdelay.compute.backend import xp
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.compute.loops import repeat
from jaxdelay.errors import InputError
from jaxdelay.evaluate.agents.mode import PerMode
from jaxdelay.evaluate.dense.spectrum import Spectrum

InModes = Float[Array, "modes modes"]


class Differences(NamedTuple):
    """Of one function.

    Attributes:
        first, second: f[λ_i, λ_j] and f[λ_i, λ_i, λ_j].
        per_gap: 1/(λ_i - λ_j), and zero where they `are_close`.
    """

    values: PerMode
    first: InModes
    second: InModes
    per_gap: InModes
    are_close: Bool[Array, "modes modes"]

    @classmethod
    def of(cls, eigenvalues: PerMode, values: PerMode, slopes: PerMode, bends: PerMode) -> "Differences":
        """From f, which is positive, and its first two derivatives."""
        gaps = eigenvalues[:, None] - eigenvalues[None, :]
        # One over the distance in which f changes by its own size.
        pace = abs(slopes / values) + xp.sqrt(abs(bends / values)) + 1 / abs(eigenvalues).max()
        are_close = abs(gaps) * (pace[:, None] + pace[None, :]) < eps_of(gaps) ** 0.25
        per_gap = xp.where(are_close, 0, 1 / xp.where(are_close, 1, gaps))

        hermite = (slopes[:, None] + slopes[None, :]) / 2 - gaps * (bends[:, None] - bends[None, :]) / 12
        first = xp.where(are_close, hermite, (values[:, None] - values[None, :]) * per_gap)
        second = xp.where(are_close, (2 * bends[:, None] + bends[None, :]) / 6, (slopes[:, None] - first) * per_gap)
        return cls(values, first, second, per_gap, are_close)

    def near(self, spectrum: Spectrum, L: Square) -> InModes:
        """f(L) in the modes, with two derivatives in L."""
        # Zero, but for its derivative.
        change = spectrum.into_modes(_twice_differentiable(L - jax.lax.stop_gradient(L)))
        change = (change + change.T) / 2
        linear = self.first * change
        apart = matmul(linear, change)
        close = matmul(self.second * change, change)
        quadratic = jnp.where(self.are_close, (close + close.T) / 2, (apart - apart.T) * self.per_gap)
        return jnp.diag(spectrum.visibility * self.values) + linear + quadratic

    def hessian(self, rows: Float[Array, "m modes"], gram: InModes | None) -> Float[Array, "m m"]:
        """Of Tr[L_o f(L)] in the weights of the branches that have these rows in the modes, as `gram` is L_o."""

        def add_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
            k, total = state
            pairs = rows * rows[:, k][:, None]
            second = self.second[:, k]
            if gram is None:
                return k + 1, total + matmul(pairs * second[None, :], pairs.T)
            apart = (self.first[:, k][:, None] - self.first[k][None, :]) * self.per_gap
            kernel = gram * xp.where(self.are_close, (second[:, None] + second[None, :]) / 2, apart)
            return k + 1, total + matmul(matmul(pairs, kernel), pairs.T)

        start = (xp.zeros((), "int32"), xp.zeros((len(rows), len(rows)), rows.dtype))
        return 2 * repeat(rows.shape[1], add_one, start)[1]


def _twice_differentiable(change: Square) -> Square:
    """The same, but a third derivative is refused. It would come out as zero."""
    return change + _tripwire(3, change[0, 0])


@partial(custom_jvp, nondiff_argnums=(0,))
def _tripwire(orders: int, point: Scalar) -> Scalar:
    """Zero, with zeros for its derivatives below this order."""
    return jnp.zeros_like(point)


@_tripwire.defjvp
def _tripwire_jvp(orders: int, primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Scalar, Scalar]:
    if orders == 1:
        raise InputError(
            "the modes of like agents give two derivatives in the weights; for more, give the System latency=0, "
            "which takes the integral"
        )
    lower = _tripwire(orders - 1, *primals)
    return jax.lax.stop_gradient(lower), lower * tangents[0]
