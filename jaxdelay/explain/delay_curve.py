"""One decomposition of a network, kept in NumPy to be asked about many delays. On a CPU, nothing compiles for it."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxdelay.devices import check_memory
from jaxdelay.errors import InputError
from jaxdelay.explain.model import Model
from jaxdelay.measure.poles import HALF_PI
from jaxdelay.measure.spectral.host import spectrum_of
from jaxdelay.measure.spectral.spectrum import is_blurred, is_stable

PerDelay = Float[np.ndarray, "*delays"]
PerMode = Float[np.ndarray, " modes"]
Modal = Float[np.ndarray, "modes modes"]


@dataclass(frozen=True, eq=False)
class DelayCurve:
    """ρ_ss of the paper's model at any delay, from the eigenvalues λ_2 … λ_n and how much each counts.

    `loudness` is a vector, or with both an output and noise the matrix QᵀCᵀCQ ∘ QᵀBBᵀQ. `blur` is how far rounding may
    have moved λ_n. A spectrum that is `sharp` came from a factor of L, and its small eigenvalues have moved less.
    """

    values: PerMode
    loudness: PerMode | Modal
    blur: float
    sharp: bool = False
    vectors: Float[np.ndarray, "n modes"] | None = None

    @classmethod
    def of(cls, model: Model, *, vectors: bool = False) -> "DelayCurve":
        """Decompose the network, and keep the `vectors` if asked. Where float32 would not do, it takes float64."""
        needed = vectors or model.output is not None or model.noise is not None
        check_memory((8 if needed else 3) * model.network.n**2, "use the sparse evaluator")
        L, rounding = model.network.laplacian(), 16 * float(np.finfo(model.precision).eps)
        L /= (unit := L.diagonal().max())
        with jax.enable_x64(True):
            found = spectrum_of(L.astype(model.precision, copy=False), vectors=needed)
        if model.precision != "float64" and rounding * found.values[-1] > 1e-3 * found.values[0]:
            return cls.of(replace(model, precision="float64"), vectors=vectors)
        if not found.is_resolved():
            raise InputError("the weights span too many decades for float64; raise the faintest ones or drop them")
        values, Q = unit * np.asarray(found.values, float), np.asarray(found.vectors, float)
        sides = [side for side in in_modes(model, Q) if side is not None]
        if len(sides) == 2:
            loudness = (sides[0].T @ sides[0]) * (sides[1].T @ sides[1])
        else:
            loudness = np.sum(sides[0] ** 2, axis=0) if sides else np.ones_like(values)
        return cls(values, loudness, rounding * values[-1], bool(is_blurred(found.values)), Q if vectors else None)

    @property
    def own_loudness(self) -> PerMode:
        """How much each mode counts by itself."""
        return self.loudness if self.loudness.ndim == 1 else self.loudness.diagonal()

    @property
    def margin(self) -> float:
        """The delay margin."""
        return float(HALF_PI / self.values[-1])

    @property
    def margin_doubt(self) -> float:
        """The share by which the margin may be off."""
        return self.blur / self.values[-1]

    def is_stable(self, tau: ArrayLike) -> Bool[np.ndarray, "*delays"]:
        """Whether the network is stable at each delay, beyond what rounding leaves in doubt."""
        delays = np.asarray(tau)
        return np.logical_and(is_stable(self.values[-1], delays), delays * (self.values[-1] + self.blur) < HALF_PI)

    def variances(self, tau: ArrayLike) -> Float[np.ndarray, "*delays modes"]:
        """What each mode adds by itself at stable delays."""
        return self.own_loudness * np.tan(np.pi / 4 + np.multiply.outer(tau, self.values) / 2) / (2 * self.values)

    def kernel(self, tau: float) -> tuple[Modal, Modal]:
        """K_ij = cos τω / (λ_i + λ_j - 2ω sin τω) and its denominator, in a form that holds near the margin."""
        root = np.sqrt(self.values)
        omega = np.outer(root, root)
        slack = HALF_PI - tau * omega
        damping = np.subtract.outer(root, root) ** 2 + 4 * omega * np.sin(slack / 2) ** 2
        return np.sin(slack) / damping, damping

    def rho(self, tau: ArrayLike) -> PerDelay:
        """ρ_ss at each delay; +inf where unstable."""
        stable = self.is_stable(tau)
        delays = np.where(stable, tau, 0)
        if self.loudness.ndim == 1:
            return np.where(stable, self.variances(delays).sum(axis=-1), np.inf)
        coupled = np.vectorize(lambda delay: np.sum(self.loudness * self.kernel(delay)[0]), otypes=[float])
        return np.where(stable, coupled(delays), np.inf)

    def doubt(self, tau: ArrayLike) -> PerDelay:
        """How far rounding may have moved ρ_ss at stable delays."""
        angles = np.multiply.outer(tau, self.values)
        relative = self.margin_doubt * (self.values[-1] / self.values) ** (0.5 if self.sharp else 1)
        # The second term is for the eigenvectors, which decide how much of a mode the output sees.
        return np.sum(self.variances(tau) * (relative * (1 + angles / (HALF_PI - angles)) + relative[0]), axis=-1)

    def warning(self, tau: float) -> str:
        """Why ρ_ss at this delay is less exact than it looks, if it is."""
        rho = float(self.rho(tau))
        share = float(self.doubt(tau)) / rho if 0 < rho < np.inf else 0.0
        if share <= (1e-6 if self.margin_doubt < 1e-10 else 1e-2):
            return ""
        is_near = tau > 0.9 * self.margin
        cause = "the delay is within rounding of the margin" if is_near else "the weights span too many decades"
        return f"{cause}, so rho_ss may be off by {share:.1g} of itself"

    def settling_rate(self, tau: float) -> float:
        """How fast disagreement dies without noise."""
        return float(rates_of(self.values[[0, -1]], tau).min())


def rates_of(values: PerMode, tau: float) -> PerMode:
    """Each mode's own settling rate, λ Re exp(-W₀(-τλ)). It is zero within rounding of the margin."""
    from scipy.special import lambertw

    rates = values * np.exp(-np.nan_to_num(lambertw(-tau * values), nan=-1.0)).real  # NaN at the branch point
    return np.where(is_stable(np.float64(1), tau * values), rates, np.minimum(rates, 0))


def in_modes(model: Model, Q: Float[np.ndarray, "n modes"]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """C Q and Bᵀ Q, each None if it is the default."""
    C, B = model.output, model.noise
    return None if C is None else C @ Q, None if B is None else B[:, None] * Q if B.ndim == 1 else B.T @ Q
