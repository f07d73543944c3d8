"""Resolvents with no decomposition, for a stack of small networks.

Two inverses guard connection and stability. Every other pole lies far from the stable modes, so its resolvent is a
short series in L. That is products alone, which batch well on any device. They say whether they are sure, and a
member of which they are not gets the decomposition.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Flag, Scalar, Square, eps_of, matmul
from jaxdelay.compute.differentiation import with_derivatives
from jaxdelay.compute.loops import repeat
from jaxdelay.evaluate.dense.matrices import resolvent
from jaxdelay.model.measure import NO_DELAY, Measure
from jaxdelay.model.subspace import Subspace

_MOST_CONDITION = {8: 1e5, 4: 2e3}
"""By the bytes in a float. An inverse loses about so many digits, and past that the decomposition loses fewer."""
_STRIDE = 4
_DEGREES = {8: 16, 4: 8}
"""Each further power is at least five times as small: the nearest far pole is at -3, with a delay of one period."""
_SQUARINGS = 14


class Inverted(NamedTuple):
    """A network at one delay. Unless it `is_finite`, the rest may be NaN.

    Attributes:
        near: the resolvents of the measure's first two terms.
        is_sure: whether its results are as good as a decomposition's.
    """

    L: Square
    measure: Measure
    subspace: Subspace
    near: Float[Array, "2 n n"]
    is_finite: Flag
    is_sure: Flag

    @classmethod
    def of(cls, L: Square, measure: Measure, subspace: Subspace, is_valid: Flag) -> "Inverted":
        """Rounding cannot tell a cut from a faint link, so it is never sure of one."""
        terms = jax.tree.map(lambda column: column[:2], measure.stacked_terms())
        near = jax.vmap(resolvent, (None, 0, None))(*jax.lax.stop_gradient((L, terms)), subspace)
        traces = near.diagonal(axis1=1, axis2=2).sum(axis=1)
        conditions = traces * jnp.stack([L.diagonal().max(), terms.offset[1]])
        is_finite = is_valid & (measure.delay >= 0) & ~jnp.isnan(traces[1])
        is_sharp = (conditions < _MOST_CONDITION[L.dtype.itemsize]).all()
        return cls(L, measure, subspace, near, is_finite, is_sharp | ~is_finite)

    def resolvents(self) -> Float[Array, "terms n n"]:
        """Of every term."""
        # A negative pole's matrix is negated, as in the terms.
        far = [self._series([(place, place / abs(place))]) for place, _ in self.measure.poles.pairs[1:]]
        return jnp.stack([*self.near, *far])

    def of_modes(self) -> Square:
        """f_τ(L), as far as disagreement sees it. The poles' resolvents count as constants in a derivative."""
        measure = self.measure
        fixed = jax.lax.stop_gradient(self)
        (_, residue), *far = measure.poles.pairs
        fractions = residue * fixed.near[1] + fixed._series(far)
        of_poles = NO_DELAY.factor * fixed.near[0] + measure.delay * fractions
        return of_poles + measure.polynomial(self._identity(), self.L)

    def value(self, gram: Square | None) -> Scalar:
        """Tr[L_o f_τ(L)], with its first derivatives. Autodiff through the products would take three times as long."""
        value = self.subspace.seen(self.of_modes(), gram)
        inputs = (*jax.lax.stop_gradient((self, gram)), self.L, self.measure.delay * self.L)
        zero = jnp.zeros_like(value)
        return value + with_derivatives(zero, lambda inputs, _: Inverted._to_first_order(*inputs), inputs)

    def _to_first_order(self, gram: Square | None, L: Square, lags: Square) -> Scalar:
        """What the resolvents add to the value, up to a constant: G through L, and the others through τL."""
        (_, residue), *far = self.measure.poles.pairs
        if gram is None:
            squares = matmul(self.near, self.near)
            of_far = self._series(far, power=2)
        else:
            squares = matmul(matmul(self.near, jnp.stack([gram, gram])), self.near)
            # The derivative of a function of a symmetric matrix is its own adjoint.
            of_far = jax.jvp(lambda lags: self._series(far, lags=lags), (self.measure.delay * self.L,), (gram,))[1]
        in_L = -NO_DELAY.factor * squares[0]
        in_lags = self.measure.delay * (residue * squares[1] + of_far)
        return jnp.sum(in_L * L + in_lags * lags)

    def _identity(self) -> Square:
        return jnp.diag(jnp.asarray(self.subspace.moving).astype(self.L.dtype))

    def _series(self, pairs: Any, power: int = 1, lags: Square | None = None) -> Square:
        """Σ a (pI - τL)^-power over these pairs (p, a), by Taylor's series about the middle of the stable τλ."""
        if not pairs:
            return jnp.zeros_like(self.L)
        middle = self.measure.stability_limit / 2
        identity = self._identity()
        centred = (self.measure.delay * self.L if lags is None else lags) / middle - identity
        degree = _DEGREES[self.L.dtype.itemsize]
        coefficients = [
            math.comb(k + power - 1, k) * middle**k * sum(a / (p - middle) ** (k + power) for p, a in pairs)
            for k in range(degree + 1)
        ]

        # Horner's rule in the fourth power, after Paterson and Stockmeyer, takes six products for the degree 16.
        powers = [identity, centred]
        while len(powers) <= _STRIDE:
            powers.append(matmul(powers[-1], centred))
        giant = powers.pop()
        total = coefficients[degree] * giant
        for start in reversed(range(0, degree, _STRIDE)):
            total += sum(coefficient * each for coefficient, each in zip(coefficients[start:], powers, strict=False))
            total = matmul(total, giant) if start else total
        return total


def fastest_mode(L: Square) -> tuple[Scalar, Flag]:
    """λ_n of a semidefinite L with its first derivative, and whether that is sure: not if another lies near it.

    A high power of L is the projector on that eigenspace. So where λ_n repeats, the derivative follows the mean.
    """
    fixed = jax.lax.stop_gradient(L)

    def normalised(matrix: Square) -> Square:
        return matrix / matrix.diagonal().sum()

    projector = repeat(_SQUARINGS, lambda power: normalised(matmul(power, power)), normalised(fixed))
    fastest = jnp.sum(projector * L)
    residual = matmul(fixed / fastest, projector) - projector
    return fastest, jnp.sum(residual**2) < (16 * eps_of(L)) ** 2 * jnp.sum(projector**2)
