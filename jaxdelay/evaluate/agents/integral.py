"""The integral over frequencies in the modes, where Δ(s) is diagonal: for the gains of branches, and for noise.

A change adds c v vᵀ to Δ, where v is its row in the modes. So Woodbury's formula needs only sums over the modes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdelay.compute.arrays import Flag, PerLink, Scalar, matmul
from jaxdelay.compute.backend import xp
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.agents.mode import PerMode
from jaxdelay.evaluate.agents.spectral import InModes
from jaxdelay.evaluate.dense.spectrum import Spectrum
from jaxdelay.evaluate.frequency.changes import Changes
from jaxdelay.evaluate.frequency.gains import in_batches, judged
from jaxdelay.evaluate.frequency.loop import Coefficients, Loop, Points, power_of_two_above
from jaxdelay.evaluate.frequency.panels import NODES, Panel, sum_over
from jaxdelay.evaluate.frequency.quadrature import Samples, integrate
from jaxdelay.evaluate.frequency.variance import Accuracy, Transfer, squared_modulus
from jaxdelay.model.branches import differences

_NUMBERS_AT_ONCE = 2**25
_AtPoints = Complex[Array, "s modes"]


class _Resolvent(NamedTuple):
    """The diagonal of Δ(s), with 1 for what is no mode, and that of its inverse, with 0."""

    diagonal: _AtPoints
    inverse: _AtPoints

    @property
    def log_det(self) -> Points:
        return xp.log(self.diagonal).sum(axis=1)

    def turns(self) -> Float[Array, " s-1"]:
        return xp.angle(self.diagonal[1:] / self.diagonal[:-1]).sum(axis=1)


@pytree
class _Diagonal(Loop):
    """It is `valid` only if it is known to be stable, so its own roots need no counting."""

    eigenvalues: PerMode
    is_mode: Bool[Array, " modes"]

    @property
    def n(self) -> int:
        return len(self.eigenvalues)

    @property
    def longest_delay(self) -> Scalar:
        return self.tau

    @property
    def dominance_limit(self) -> Scalar:
        return xp.where(self.valid, self.tau, -1)

    def stable_winding(self) -> Scalar:
        return 0 * self.tau

    def resolvent(self, s: Points) -> _Resolvent:
        diagonal = self.agent(s) + self.controller(s) * self.as_complex(self.eigenvalues)[None, :]
        diagonal = xp.where(self.is_mode[None, :], diagonal, 1)
        return _Resolvent(diagonal, xp.where(self.is_mode[None, :], 1 / diagonal, 0))

    def condition(self, s: Points, resolvent: _Resolvent) -> Float[Array, " s"]:
        return self.n + 2 * self.agent_size(s)[:, 0] * abs(resolvent.inverse).sum(axis=1)


@pytree
class InTheModes(Transfer):
    """`seen` is SᵀQ for the signal, or None for the default. By symmetry, noise acts on ρ_ss as an output does."""

    delta: _Diagonal
    vectors: Float[Array, "n modes"]
    seen: Float[Array, "rows modes"] | None

    @classmethod
    def of(
        cls,
        agent: tuple[Coefficients, Coefficients],
        spectrum: Spectrum,
        tau: Scalar,
        is_stable: Flag,
        seen: Array | None = None,
        spare_weight: Scalar | float = 0.0,
    ) -> "InTheModes":
        """`spare_weight` is as in `Characteristic.of`."""
        values = spectrum.values
        # Only the change's own term must stay small past |s| = 1, as one node's would.
        a, k = (polynomial[:, None] for polynomial in agent)
        loop = Loop.scaled(a, k, tau, (abs(values).max() + 2 * spare_weight) * k, xp.ones((), "int32"), is_stable)
        delta = _Diagonal(**loop, eigenvalues=values, is_mode=spectrum.visibility > 0)
        return cls(delta, delta.valid, spectrum.vectors, seen)

    def power(self, nodes: Panel, resolvent: _Resolvent) -> Float[Array, "s modes"]:
        power = squared_modulus(self._shifted(nodes, resolvent))
        return power if self.seen is None else power * xp.sum(self.seen**2, axis=0)[None, :]

    def shift_pole(self) -> Scalar | None:
        delta = self.delta
        if not delta.is_first_order:
            return None
        rates = abs(delta.a[0]) + abs(delta.k[0] * delta.eigenvalues)
        return xp.minimum(power_of_two_above(rates.mean() / 2), 1)

    def kernel(self) -> tuple[InModes, Accuracy]:
        """The covariance of each pair of modes under one noise."""
        found = self.integrate()

        def term(nodes: Panel) -> InModes:
            shifted = self._shifted(nodes, self.delta.resolvent(nodes.s))
            parts = xp.concatenate([shifted.real, shifted.imag])
            return matmul(parts.T * xp.tile(nodes.weight, 2)[None, :], parts)

        return sum_over(found.mesh, term) * self.delta.variance_unit, self.accuracy(found)

    def gains(self, changes: Changes) -> tuple[Scalar, PerLink, Accuracy]:
        """As `low_rank_gains`."""
        width = self.delta.n + (0 if self.seen is None else 4 * NODES * len(self.seen))
        return in_batches(self._gains, changes, max(64, _NUMBERS_AT_ONCE // max(width, 2048)))

    def _gains(self, changes: Changes) -> tuple[Scalar, PerLink, Accuracy]:
        delta = self.delta
        rows = differences(self.vectors, changes.ends).T
        squares = rows**2

        def summed(terms: Array, weights: Float[Array, "modes m"]) -> Array:
            """Complex terms times real weights, in half the work of a complex product."""
            real, imaginary = matmul(xp.stack([terms.real, terms.imag]).reshape(-1, delta.n), weights).reshape(
                2, *terms.shape[:-1], -1
            )
            return delta.as_complex(real) + 1j * delta.as_complex(imaginary)

        def integrand(nodes: Panel, resolvent: _Resolvent) -> Samples:
            g = resolvent.inverse
            echo = g * self._shifted(nodes, resolvent).conj()
            response, cross = summed(xp.stack([g, g * echo]), squares)
            driven = matmul(squared_modulus(g), squares)
            seen = driven
            if self.seen is not None:
                output = delta.as_complex(self.seen)[None]
                of_change, of_echo = (summed(output * each[:, None, :], rows) for each in (g, echo))
                seen = squared_modulus(of_change).sum(axis=1)
                cross = xp.sum(of_change * of_echo, axis=1)

            gain, divisor = changes.gains_at(delta, nodes.s)
            ratio = divisor + gain * response
            rises = squared_modulus(gain / ratio) * seen * driven - 2 * (gain / ratio * cross).real
            return Samples(xp.concatenate([self.power(nodes, resolvent).sum(axis=1)[:, None], rises], axis=1), ratio)

        found = self.screened(integrate(delta, integrand, self.shift_pole(), len(changes.weights)))
        return judged(self, changes, found, found.total[1:])

    def _shifted(self, nodes: Panel, resolvent: _Resolvent) -> _AtPoints:
        return xp.where(
            self.delta.is_mode[None, :], resolvent.inverse - nodes.shift[:, None], np.zeros((), nodes.s.dtype)
        )
