"""A network of like agents in its modes: which are stable, and the sum of their variances with its derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdelay.compute.arrays import Flag, Scalar, Square, matmul
from jaxdelay.compute.backend import on_host, stop_gradient, xp
from jaxdelay.compute.differentiation import along, custom_jvp, is_moving, with_derivatives
from jaxdelay.evaluate.agents.mode import Modes, PerMode, Variances
from jaxdelay.evaluate.agents.spectral import Differences, InModes
from jaxdelay.evaluate.dense.spectrum import Spectrum
from jaxdelay.evaluate.frequency.loop import Coefficients
from jaxdelay.model.controller import Blend
from jaxdelay.model.signal import Signal

_NUDGE = 1e-4  # of a mode's clearance, in a finite difference


class Decomposed(NamedTuple):
    """What no delay changes. Unless it `is_valid`, these are stand-ins that cause no NaN."""

    L: Square
    spectrum: Spectrum
    a: Coefficients
    k: Coefficients
    signal: Signal | None
    effort: Blend | None
    is_valid: Flag

    def at(self, tau: Scalar) -> tuple["Stable", Flag]:
        """Its modes at this delay, or stable stand-ins; and whether they are its own."""
        is_finite = self.is_valid & (tau >= 0) & (tau < np.inf)
        verdict = Modes.of(self.a, self.k, self.spectrum.values).verdict(xp.where(is_finite, tau, 0))
        is_finite &= verdict.is_stable.all()
        harmless = np.poly(-1.0 - np.arange(len(self.a) - 1))[::-1].astype(self.a.dtype)
        stable = Stable(
            L=self.L,
            spectrum=self.spectrum._replace(values=xp.where(is_finite, self.spectrum.values, 1)),
            a=xp.where(is_finite, self.a, harmless),
            k=xp.where(is_finite, self.k, 0.1),
            tau=xp.where(is_finite, tau, 0),
            clearance=xp.where(is_finite, verdict.clearance, 0.1),
            signal=self.signal,
            effort=self.effort,
        )
        return stable, is_finite


class Stable(NamedTuple):
    """A stable network at one delay. Only `near` has derivatives in L."""

    L: Square
    spectrum: Spectrum
    a: Coefficients
    k: Coefficients
    tau: Scalar
    clearance: PerMode
    signal: Signal | None
    effort: Blend | None

    def variances(self, eigenvalues: PerMode | None = None) -> Variances:
        """Of its modes, or of some that are very near them."""
        eigenvalues = self.spectrum.values if eigenvalues is None else eigenvalues
        return Modes.of(self.a, self.k, eigenvalues).variances(self.tau, self.clearance, self.effort)

    def differences(self) -> Differences:
        """Those of each mode's variance."""
        values = self.spectrum.values
        if on_host():  # where only Newton's method reads the second derivative
            found = self.variances()
            below, above = (values * (1 + side * _NUDGE * self.clearance) for side in (-1, 1))
            bends = (self.variances(above).slopes - self.variances(below).slopes) / (above - below)
            bends = xp.where(above != below, bends, 0)
        else:
            found, changes = jax.jvp(self.variances, (values,), (jnp.ones_like(values),))
            bends = changes.slopes
        return Differences.of(values, found.values, found.slopes, bends)

    @property
    def seen(self) -> Array | None:
        """SᵀQ."""
        return None if self.signal is None else self.signal.seen(self.spectrum.vectors)

    @property
    def gram(self) -> InModes | None:
        """QᵀL_o Q."""
        seen = self.seen
        return None if seen is None else matmul(seen.T, seen)

    @property
    def visibility(self) -> PerMode:
        """The diagonal of that."""
        seen = self.seen
        return self.spectrum.visibility if seen is None else xp.sum(seen**2, axis=0)

    def near(self) -> InModes:
        """f(L) in the modes."""
        return self.differences().near(self.spectrum, self.L)

    def smooth_value(self) -> Scalar:
        """ρ_ss by way of `near`."""
        gram = self.gram
        return jnp.trace(self.near()) if gram is None else jnp.sum(gram * self.near())

    def gradient(self) -> Square:
        """Of ρ_ss in L."""
        fixed = stop_gradient(self)
        gram = fixed.gram
        in_modes = fixed.variances().slopes if gram is None else gram * fixed.differences().first
        return with_derivatives(fixed.spectrum.from_modes(in_modes), _smooth_gradient, self)


def _smooth_gradient(stable: Stable, _varies: object) -> Square:
    return jax.grad(lambda L: stable._replace(L=L).smooth_value())(stable.L)


@custom_jvp
def rho_of(stable: Stable) -> Scalar:
    """Its gradient in L takes one product, where that of `smooth_value` would take ten."""
    return xp.sum(stable.visibility * stable.variances().values)


@partial(rho_of.defjvp, symbolic_zeros=True)
def _rho_jvp(primals: tuple[Stable], tangents: tuple[Stable]) -> tuple[Scalar, Scalar]:
    (stable,), (moves,) = primals, tangents
    value = rho_of(stable)
    change = jnp.sum(stable.gradient() * moves.L) if is_moving(moves.L) else jnp.zeros_like(value)
    others = {name: getattr(moves, name) for name in ("a", "k", "tau", "signal")}
    if any(map(is_moving, jax.tree.leaves(others))):
        given = {name: getattr(stable, name) for name in others}
        change += along(lambda moved: stable._replace(**moved).smooth_value(), given, others)
    return value, change
