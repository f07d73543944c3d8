"""The form in which a `Comparison` keeps a network's modes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxdelay.evaluate.curve.closed_form import SpectralCurve
from jaxdelay.evaluate.curve.interface import ModalMatrix, Modes, PerDelay, PerMode
from jaxdelay.evaluate.curve.modes import covariance_kernel, find_modes
from jaxdelay.model.model import Model


@dataclass(frozen=True, eq=False)
class DelayCurve(SpectralCurve):
    """ρ_ss at any delay, from the eigenvalues λ_2 … λ_n and how much each counts.

    The first five fields are those of `Modes`, where `loudness` is called the visibility. Without a `model`, the
    modes are taken for the paper's.
    """

    values: PerMode
    loudness: PerMode | ModalMatrix
    blur: float
    sharp: bool = False
    vectors: Float[np.ndarray, "n modes"] | None = None
    model: Model | None = field(default=None, repr=False)

    @classmethod
    def of(cls, model: Model, *, vectors: bool = False) -> "DelayCurve":
        """Decompose the network, and keep the `vectors` if asked."""
        return cls(*find_modes(model, vectors=vectors), model=model)

    @cached_property
    def _modes(self) -> Modes:
        return Modes(self.values, self.loudness, self.blur, self.sharp, self.vectors)

    @property
    def own_loudness(self) -> PerMode:
        """How much each mode counts by itself."""
        return self.modes.own_visibility

    @property
    def margin_doubt(self) -> float:
        """The share by which the margin may be off."""
        return self.margin_uncertainty

    def doubt(self, tau: ArrayLike) -> PerDelay:
        """How far rounding may have moved ρ_ss at stable delays."""
        return self.rho_with_uncertainty(tau)[1]

    def variances(self, tau: ArrayLike) -> Float[np.ndarray, "*delays modes"]:
        """What each mode adds by itself at stable delays."""
        return self.mode_variances(tau)

    def kernel(self, tau: float) -> tuple[ModalMatrix, ModalMatrix]:
        """The covariance of each pair of modes under unit noise, and its denominator."""
        return covariance_kernel(self.values, tau)
