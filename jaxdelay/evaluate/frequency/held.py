"""Agents whose input is held over each period h, as polynomials in δ = (z - 1)/h. They tend to those in s as h falls.

An agent's partial state v obeys a_h(δ) v = u, and its r-th derivative is x⁽ʳ⁾ = n_r(δ) v. One matrix exponential gives
both. The loop is closed in v, since n_0 may vanish on the unit circle, as that of a double integrator does at z = -1.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Flag, Scalar, matmul
from jaxdelay.compute.backend import on_host, stop_gradient, xp
from jaxdelay.compute.loops import repeat
from jaxdelay.evaluate.frequency.drift import Drift, lowest_powers
from jaxdelay.evaluate.frequency.loop import Polynomials, with_powers

_Numerators = Float[Array, "derivatives powers agents"]
_Squares = Float[Array, "agents order order"]
_TERMS = 8  # of the exponential's series
_DOUBLINGS = 40  # enough for a lag that is 10¹⁰ times shorter than the period
_SHORT = 2.0**-6


class Held(NamedTuple):
    """a_h, which ends with 1, and each n_r."""

    a: Polynomials
    numerators: _Numerators

    @classmethod
    def of(cls, a: Polynomials, period: Scalar) -> "Held":
        """From polynomials in s that end with 1, and whose roots lie within |s| = 1."""
        order = len(a) - 1
        identity = xp.eye(order, dtype=a.dtype)[None]
        companion = xp.eye(order, k=1, dtype=a.dtype)[None] - identity[:, :, -1:] * a[:-1].T[:, None, :]
        mean = mean_exponential(companion, period)
        rates = matmul(companion, mean)

        # Faddeev and LeVerrier's recursion gives det(δI - rates) and the adjugate, from the highest power down.
        adjugate = identity + 0 * rates
        coefficients = [xp.ones_like(a[0])]
        numerators = []
        for step in range(1, order + 1):
            numerators.append(matmul(adjugate, mean[:, :, -1:])[:, :, 0].T)
            product = matmul(rates, adjugate)
            coefficients.append(-xp.trace(product, axis1=1, axis2=2) / step)
            adjugate = product + coefficients[-1][:, None, None] * identity
        # An integrator stays one, and rounding must not make it leak.
        is_zero = xp.arange(order + 1, dtype="int32")[:, None] < lowest_powers(a)[None, :]
        return cls(_zeroed(xp.stack(coefficients[::-1]), is_zero), xp.stack(numerators[::-1], axis=1))


class Together(NamedTuple):
    """How unlike agents move as one: with v_j = c_j(δ) times the root's, their states are n_root + `excess`.

    The excess has every root of the drift, so it stays finite when it is divided by σ.
    """

    c: Polynomials
    excess: _Numerators

    @classmethod
    def of(cls, held: Held, root: Int[Array, ""], drift: Drift) -> "Together":
        """c_j is the series of n_0,root / n_0,j, up to the drift's power."""
        numerators = held.numerators
        positions = numerators[0]
        order = len(positions)
        lowest = xp.where(positions[0] == 0, 1, positions[0])
        series: list[Array] = []
        for power in range(order):
            known = sum(positions[power - lower] * term for lower, term in enumerate(series))
            series.append(xp.where(power < xp.maximum(drift.power, 1), (positions[power, root] - known) / lowest, 0))

        def excess_of(numerator: Polynomials) -> Polynomials:
            products = (with_powers(numerator * term[None], 2 * order, power) for power, term in enumerate(series))
            excess = sum(products) - with_powers(numerator[:, root, None], 2 * order)
            return _zeroed(excess, drift.is_free | (xp.arange(2 * order, dtype="int32")[:, None] < drift.power))

        return cls(xp.stack(series), xp.stack([excess_of(numerator) for numerator in numerators]))


def _zeroed(values: Array, is_zero: Flag) -> Array:
    """With exact zeros in these places, which keep their derivatives."""
    return values - xp.where(is_zero, stop_gradient(values), 0)


def mean_exponential(matrices: _Squares, period: Scalar) -> _Squares:
    """The mean of exp(A t) over the period, from that over a short time. Doubling it so loses no digits to the 1."""
    doublings = int(xp.clip(xp.ceil(xp.log2(period / _SHORT)), 0, _DOUBLINGS)) if on_host() else _DOUBLINGS
    step = matrices * (period / 2.0**doublings)
    identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype)[None]
    mean = identity + 0 * step
    for term in range(_TERMS, 1, -1):
        mean = identity + matmul(step, mean) / term

    def doubled(state: tuple[_Squares, _Squares]) -> tuple[_Squares, _Squares]:
        mean, growth = state  # the second is exp(A t) - I
        return mean + matmul(growth, mean) / 2, 2 * growth + matmul(growth, growth)

    return repeat(doublings, doubled, (mean, matmul(step, mean)))[0]
