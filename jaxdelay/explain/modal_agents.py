"""Any agent on mutual links with one delay, mode by mode and in closed form, by Walton and Marshall's method.

A mode has the characteristic D(s) = a(s) + λ k(s) e^{-sτ}. All follows from the roots of the even polynomial
P(s) = a(s) a(-s) - λ² k(s) k(-s), which do not depend on τ.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from jaxdelay.explain.curve import PerMode

_Polynomial = Float[np.ndarray, " powers"]
_Roots = NDArray[np.complex128]  # a row to each root, and a column to each mode
_PerModePolynomial = Float[np.ndarray, "powers modes"]


@dataclass(frozen=True)
class ModalAgents:
    """The agent's polynomials, in rising powers, and the eigenvalues of the links."""

    a: _Polynomial
    k: _Polynomial
    values: PerMode

    def margin(self) -> float:
        """The least delay at which D has a root on the imaginary axis; 0 if it is not stable without delay."""
        if _roots(self._combined(self.a, self.k, self.values)).real.max() >= 0:
            return 0.0
        is_imaginary = (self._squares.imag == 0) & (self._squares.real < 0)
        omega = np.sqrt(-self._squares.real[is_imaginary])
        # There e^{-iωτ} = -a / (λ k).
        phase = np.angle(-polyval(1j * omega, self.k) / polyval(1j * omega, self.a)) % (2 * math.pi)
        return float(np.min(phase / omega, initial=math.inf))

    def variances(self, tau: float) -> PerMode:
        """Each mode's variance at a stable delay: the sum of the residues of -a / (D P) at the roots of P."""
        s = np.multiply.outer([1, -1], np.sqrt(self._squares))
        # At a root of P, a(s) : λk(s) equals λk(-s) : a(-s). The second form serves where a(s) is lost to rounding.
        own = polyval(s, self.a)
        heard = self.values * polyval(s, self.k)
        is_lost = abs(own) < abs(heard[::-1])
        own, heard = np.where(is_lost, [heard[::-1], own[::-1]], [own, heard])
        # Far to the left the exponential would overflow, and the residue is nothing.
        heard *= np.exp(np.minimum(-tau * np.real(s), 200) - 1j * tau * np.imag(s))
        orders = np.arange(1, len(self._even))[:, None]
        slope = 2 * s * polyval(self._squares, orders * self._even[1:], tensor=False)
        variances = np.sum(-own / (own + heard) / slope, axis=(0, 1)).real
        return np.where(variances > 0, variances, math.inf)  # anything else is rounding at the margin

    @cached_property
    def _even(self) -> _PerModePolynomial:
        """P, in powers of s²."""
        return self._combined(_times_mirror(self.a), _times_mirror(self.k), -(self.values**2))

    @cached_property
    def _squares(self) -> _Roots:
        """The values of s² at the roots of P."""
        return _roots(self._even)

    @staticmethod
    def _combined(first: _Polynomial, second: _Polynomial, factors: PerMode) -> _PerModePolynomial:
        return first[:, None] + np.outer(np.pad(second, (0, len(first) - len(second))), factors)


def _times_mirror(polynomial: _Polynomial) -> _Polynomial:
    """p(s) p(-s), in powers of s²."""
    return np.convolve(polynomial, polynomial * (-1) ** np.arange(len(polynomial)))[::2]


def _roots(polynomials: _PerModePolynomial) -> _Roots:
    """The eigenvalues of the companion matrices."""
    order = len(polynomials) - 1
    companions = np.tile(np.eye(order, k=-1), (polynomials.shape[1], 1, 1))
    companions[:, 0] = -(polynomials[-2::-1] / polynomials[-1]).T
    return np.linalg.eigvals(companions).T.astype(complex)
