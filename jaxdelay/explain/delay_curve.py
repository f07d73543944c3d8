"""One decomposition of a network, kept in NumPy to be asked about many delays."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.measure.inputs import as_noise, as_output
from jaxdelay.measure.poles import HALF_PI
from jaxdelay.measure.spectral.spectrum import decompose, is_stable
from jaxdelay.network import Network


@dataclass(frozen=True)
class DelayCurve:
    """The eigenvalues λ_2 … λ_n, and how much each counts in ρ_ss.

    `loudness` is a vector if the output or the noise is the default. With both given, pairs of modes count, and it
    is the matrix QᵀCᵀCQ ∘ QᵀBBᵀQ. `blur` is how far rounding may have moved an eigenvalue.
    """

    values: NDArray[np.float64]
    loudness: NDArray[np.float64]
    blur: float

    @classmethod
    def of(cls, network: Network, output: Any = None, noise: Any = None, precision: str = "float64") -> "DelayCurve":
        """Decompose the network on JAX's default device."""
        with jax.enable_x64(True):
            output, noise = as_output(output, network.n, float), as_noise(noise, network.n, float)
            noise = np.diag(noise) if noise is not None and noise.ndim == 1 else noise
            L = network.laplacian()
            unit = L.diagonal().max()
            decomposition = decompose(np.asarray(L / unit, precision))
        eps = float(np.finfo(precision).eps)
        values, vectors = (np.asarray(part, np.float64) for part in (decomposition.values, decomposition.vectors))
        if values[0] <= eps * values[-1]:
            raise InputError(f"the network is disconnected as far as {precision} can tell; raise its weakest weights")
        sides = [
            np.asarray(side) @ vectors for side in (output, None if noise is None else noise.T) if side is not None
        ]
        if len(sides) == 2:
            loudness = (sides[0].T @ sides[0]) * (sides[1].T @ sides[1])
        else:
            loudness = np.sum(sides[0] ** 2, axis=0) if sides else np.ones_like(values)
        return cls(values * unit, loudness, 16 * eps * values[-1] * unit)

    @property
    def margin(self) -> float:
        """The delay margin."""
        return float(HALF_PI / self.values[-1])

    @property
    def own_loudness(self) -> NDArray[np.float64]:
        """How much each mode counts by itself."""
        return self.loudness if self.loudness.ndim == 1 else self.loudness.diagonal()

    def is_stable(self, tau: Any) -> Any:
        """Whether the network is stable at each delay, beyond what rounding leaves in doubt."""
        return is_stable(self.values[-1], tau) & (tau * (self.values[-1] + self.blur) < HALF_PI)

    def variances(self, tau: Any) -> NDArray[np.float64]:
        """What each mode adds by itself at stable delays, along a last axis."""
        return self.own_loudness * np.tan(np.pi / 4 + np.multiply.outer(tau, self.values) / 2) / (2 * self.values)

    def rho(self, tau: Any) -> NDArray[np.float64]:
        """ρ_ss at each delay; +inf where unstable."""
        stable = self.is_stable(np.asarray(tau))
        delays = np.where(stable, tau, 0)
        if self.loudness.ndim == 1:
            return np.where(stable, self.variances(delays).sum(axis=-1), np.inf)
        root = np.sqrt(self.values)
        omega, apart = np.outer(root, root), np.subtract.outer(root, root) ** 2

        def coupled(delay: float) -> float:
            slack = HALF_PI - delay * omega
            return np.sum(self.loudness * np.sin(slack) / (apart + 4 * omega * np.sin(slack / 2) ** 2))

        return np.where(stable, np.vectorize(coupled, otypes=[float])(delays), np.inf)

    def doubt(self, tau: Any) -> NDArray[np.float64]:
        """How far rounding may have moved ρ_ss at stable delays."""
        angles = np.multiply.outer(tau, self.values)
        relative = self.blur / self.values * (1 + angles / (HALF_PI - angles))
        # The second term is for the eigenvectors, which decide how much of a mode the output sees.
        return np.sum(self.variances(tau) * (relative + self.blur / self.values[0]), axis=-1)
