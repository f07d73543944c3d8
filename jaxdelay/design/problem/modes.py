"""A network's eigenvalues on the host, from which the verbs judge their start and their result afresh."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from jaxdelay.devices import current_device
from jaxdelay.measure.poles import EXACT, HALF_PI, Z_STAR, Measure
from jaxdelay.measure.spectral.spectrum import decompose, is_stable

Floats = NDArray[np.float64]

CLOSEST_TO_MARGIN = 1 - 1e-6


class Modes(NamedTuple):
    """The non-zero eigenvalues in rising order, and how much of each mode the output sees."""

    values: Floats
    visibility: Floats

    @classmethod
    def of(cls, L: Floats, Lo: Floats | None = None) -> "Modes":
        """The modes of a connected network."""
        # On a CPU, JAX computes the eigenvectors even when asked for the values alone.
        if Lo is None and current_device().platform == "cpu":
            return cls(scipy.linalg.eigvalsh(L.T, check_finite=False, driver="evd")[1:], np.ones(len(L) - 1))
        return cls(*jax.device_get(_seen_modes(L, Lo)))

    @property
    def margin(self) -> float:
        """The delay margin."""
        return float(HALF_PI / self.values[-1])

    @property
    def is_resolved(self) -> bool:
        """Whether the slowest mode stands clear of rounding."""
        return bool(self.values[0] > np.finfo(float).eps * self.values[-1])

    def rho(self, tau: float, measure: Measure = EXACT) -> float:
        """The measure at this delay; +inf if unstable."""
        if not (self.is_resolved and is_stable(self.values[-1], tau)):
            return math.inf
        return float(self.visibility @ measure.of_mode(self.values, tau))

    def scaled(self, factor: float) -> "Modes":
        """The modes with every weight multiplied by `factor`."""
        return self._replace(values=factor * self.values)

    def best_scale(self, tau: float, most: float = math.inf) -> float:
        """The κ up to `most` that minimises ρ_ss(κL). The measure is convex in κ, so bisect on its slope."""

        def is_falling(scale: float) -> bool:
            values = scale * self.values
            return (self.visibility * values) @ EXACT.divided_difference(values, values, tau) < 0

        if tau == 0:
            return most
        low = Z_STAR / (tau * self.values[-1])
        high = min(Z_STAR / (tau * self.values[0]), CLOSEST_TO_MARGIN * self.margin / tau)
        if most < high and is_falling(most):
            return most
        for _ in range(55):
            middle = (low + high) / 2
            low, high = (middle, high) if is_falling(middle) else (low, middle)
        return float(min(low, most))

    def interlacing_bound(self, tau: float, added: int, removed: int) -> float:
        """A lower bound on ρ_ss with the default output, after adding and removing so many links of any weight.

        Each link moves λ_i no further than its neighbour (Cauchy's interlacing), and f_τ is least at z*/τ.
        """
        count = len(self.values)
        lowest = np.r_[np.zeros(min(removed, count)), self.values][:count]
        highest = np.r_[self.values[added:], np.full(count, math.inf)][:count]
        if tau == 0:
            return float(np.sum(0.5 / highest))
        return self._replace(values=np.clip(Z_STAR / tau, lowest, highest)).rho(tau)


@jax.jit
def _seen_modes(L: Floats, Lo: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    spectrum = decompose(L)
    return spectrum.values, jnp.maximum(spectrum.seen_by(Lo).visibility, 0)
