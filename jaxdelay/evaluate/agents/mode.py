"""One mode of any agent, in closed form: its stability, its delay margin and its variance.

A mode has the characteristic D(s) = a(s) + b(s) e^{-sτ}, with b = λk. All follows from the roots of the even polynomial
P(s) = a(s) a(-s) - b(s) b(-s), which do not depend on τ. A root of D can lie on the axis only where one of P does.
By Walton and Marshall's method the variance is

    f = Σ ψ(s)/P'(s)  over the roots of P with Re s ≥ 0,    where ψ = (b e^{-sτ} - a)/D.

Two roots of P can meet, where the terms have poles though their sum has none. So f is taken as its mean round a small
circle of complex modes, which it equals since it is analytic.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdelay.compute.arrays import Scalar, eps_of
from jaxdelay.compute.backend import stop_gradient, xp
from jaxdelay.compute.differentiation import as_root, divided
from jaxdelay.evaluate.agents.polynomials import (
    Polynomials,
    Roots,
    at,
    derivative,
    roots,
    times_mirror,
    with_each_other,
)
from jaxdelay.evaluate.frequency.loop import Coefficients, complex_type
from jaxdelay.model.controller import Blend

PerMode = Float[Array, " modes"]

_UPPER_HALF = np.exp(1j * np.pi * np.array([1, 3, 5]) / 6)
"""Of six points on a circle. The others give the conjugates."""


class Variances(NamedTuple):
    """f(λ), and its derivatives in λ and in τ."""

    values: PerMode
    slopes: PerMode
    delay_slopes: PerMode


class Verdict(NamedTuple):
    """Which modes are stable, and about the share by which each one's coefficients are off from losing that."""

    is_stable: Bool[Array, " modes"]
    clearance: PerMode


class Modes(NamedTuple):
    """The agent's polynomials at each of some eigenvalues, in a unit of time that suits that mode.

    Attributes:
        rate: the frequency that was scaled to 1.
        size: what the equation was divided by.
    """

    a: Polynomials
    k: Polynomials
    eigenvalues: PerMode
    rate: PerMode
    size: PerMode

    @classmethod
    def of(cls, a: Coefficients, k: Coefficients, eigenvalues: PerMode) -> "Modes":
        """The last coefficient of `a` must not be zero."""
        degree = len(a) - 1
        size = stop_gradient(abs(a[0]) + abs(eigenvalues * k[0]))
        size = xp.where(size > 0, size, 1)
        rate = (size / stop_gradient(abs(a[-1]))) ** (1 / degree)
        scales = xp.stack([rate**power / size for power in range(degree + 1)])
        a, k = (xp.pad(each, (0, degree + 1 - len(each)))[:, None] * scales for each in (a, k))
        return cls(a.astype(complex_type(a)), k.astype(complex_type(a)), eigenvalues, rate, size)

    @property
    def b(self) -> Polynomials:
        """λk."""
        return self.k * self._complex(self.eigenvalues)[None]

    def verdict(self, tau: Scalar) -> Verdict:
        """At this delay. It has no derivative."""
        fixed, tau = stop_gradient((self, tau))
        return _Axis.of(fixed).verdict(tau * fixed.rate)

    def crossings(self) -> tuple[PerMode, PerMode]:
        """Each mode's delay margin, and the frequency at which it is lost, with no derivatives.

        The margin is 0 for a mode that is not stable without delay, and +inf for one that no delay upsets.
        """
        fixed = stop_gradient(self)
        return fixed._crossings(_Axis.of(fixed))

    def within_margin(self, tau: Any, longest: float, effort: Blend | None = None) -> PerMode:
        """On the host: the variances, if the margin is above the `longest` delay; else +inf."""
        axis = _Axis.of(self)
        if not self._crossings(axis)[0].min() > longest:
            return xp.full_like(self.rate, np.inf)
        is_stable, clearance = axis.verdict(tau * self.rate)
        return xp.where(is_stable, self.variances(tau, clearance, effort).values, np.inf)

    def margins_at(self, frequencies: PerMode) -> PerMode:
        """The margins once more, with their derivatives, from the frequencies of their `crossings`."""
        return self._first_delay(as_root(_imbalance, divided, (frequencies / self.rate)[None], self))[0]

    def variances(self, tau: Scalar, clearance: PerMode, effort: Blend | None = None) -> Variances:
        """Of modes that are stable, with the `clearance` of their verdict; or their blend with the effort."""
        # Both a(0) and λ move, since each alone leaves some pairs of roots together.
        shifts = (
            xp.asarray(_UPPER_HALF, self.a.dtype)[:, None] * self._complex(eps_of(clearance) ** 0.2 * clearance)[None]
        )
        a = xp.stack(
            [self.a[0][None] * (1 - shifts), *(xp.broadcast_to(higher, shifts.shape) for higher in self.a[1:])]
        )
        k = xp.broadcast_to(self.k[:, None], a.shape)
        gain = self._complex(self.eigenvalues)[None] * (1 + shifts)
        delay = self._complex(tau * self.rate)[None, None]
        unit = self.rate / self.size / self.size
        if effort is not None:  # a command is scaled as its equation is, and a state is not
            effort = Blend(self._complex(effort.of_rho), self._complex(effort.of_effort * self.size**2)[None, None])
        terms = _terms(a, k, gain[None], delay, effort)
        values, slopes, delay_slopes = (each.real.sum(axis=0).mean(axis=0) for each in terms)
        return Variances(unit * values, unit * slopes, unit * self.rate * delay_slopes)

    def _crossings(self, axis: "_Axis") -> tuple[PerMode, PerMode]:
        omega = axis.ends[1:-1]
        crosses = (axis.is_heard[1:] != axis.is_heard[:-1]) & (omega > 0)
        # A root may also touch the axis and turn back.
        own, heard = (abs(at(each, 1j * self._complex(omega))) for each in (axis.a, axis.b))
        touches = (abs(own - heard) < 32 * eps_of(own) * own) & (omega > eps_of(own) ** 0.2)
        delays = xp.where(crosses | touches, self._first_delay(omega), np.inf)
        first = xp.take_along_axis(omega, delays.argmin(axis=0)[None], axis=0)[0]
        return xp.where(axis.verdict(0 * self.rate).is_stable, delays.min(axis=0), 0), first * self.rate

    def _first_delay(self, omega: Array) -> Array:
        """The least at which D has a root at a frequency where |a| = |b|."""
        s = 1j * self._complex(omega)
        return xp.angle(-at(self.b, s) / at(self.a, s)) % (2 * math.pi) / (omega * self.rate[None])

    def _complex(self, real: Array) -> Array:
        return xp.asarray(real).astype(self.a.dtype)


def _terms(
    a: Polynomials, k: Polynomials, gain: Array, delay: Array, effort: Blend | None
) -> tuple[Roots, Roots, Roots]:
    """The variance's term at each root, and its derivatives in the gain λ and in the delay."""
    of_k = times_mirror(k)
    even = times_mirror(a) - gain**2 * of_k
    squares = roots(even)
    s = xp.sqrt(squares)
    gaps = with_each_other(squares, 1)
    # As a product, P' has the same errors as the roots, so that they cancel between two that are close.
    steepness = even[-1][None] * math.prod(gaps[:, other] for other in range(len(s)))
    own = at(a, s)
    lag = xp.exp(-s * delay)
    heard = gain * at(k, s) * lag
    weight = 1 / (2 * s * steepness * (heard + own))
    terms = (heard - own) * weight

    # The roots move with the gain.
    of_squares = 2 * gain * at(of_k, squares) / steepness
    of_s = of_squares / (2 * s)
    of_own = at(derivative(a), s) * of_s
    of_heard = (at(k, s) + gain * at(derivative(k), s) * of_s) * lag - delay * heard * of_s
    of_log_divisor = of_s / s + xp.sum(with_each_other(of_squares, 0) / gaps, axis=1)
    weight = 2 * weight / (heard + own)
    slopes = (own * of_heard - heard * of_own) * weight - terms * of_log_divisor
    delay_slopes = -s * own * heard * weight
    if effort is None:
        return terms, slopes, delay_slopes

    # The command is b(s) times the state, so each term of the effort has the further factor b(s) b(-s).
    factor = effort.of_rho + effort.of_effort * gain**2 * at(of_k, squares)
    of_factor = effort.of_effort * gain * (2 * at(of_k, squares) + gain * at(derivative(of_k), squares) * of_squares)
    return factor * terms, factor * slopes + of_factor * terms, factor * delay_slopes


class _Axis(NamedTuple):
    """The frequency axis, cut wherever |a| and |b| may be equal. More cuts than that do no harm.

    Attributes:
        mirrored: the roots of P with Re s ≥ 0.
        is_heard: for each piece, whether b is the larger on it.
        guides: for each piece, the roots of a polynomial whose phase stays within 30° of the larger one's.
    """

    a: Polynomials
    b: Polynomials
    mirrored: Roots
    ends: Float[Array, "pieces+1 modes"]
    is_heard: Bool[Array, "pieces modes"]
    guides: Array

    @classmethod
    def of(cls, modes: Modes) -> "_Axis":
        a = modes.a
        b = modes.b
        found = roots(xp.stack([times_mirror(a) - times_mirror(b), a + 2 * b, a + b / 2], axis=1))
        squares = found[:, 0]
        cuts = xp.sort(xp.sqrt(xp.maximum(-squares.real, 0)), axis=0)
        far = 100 * len(a) * (cuts[-1] + abs(found[:, 1:]).max(axis=(0, 1)))
        ends = xp.concatenate([0 * far[None], cuts, far[None]])
        middles = 0.5j * (ends[1:] + ends[:-1]).astype(a.dtype)
        is_heard = abs(at(b, middles)) > (1 + 16 * eps_of(far)) * abs(at(a, middles))
        guides = xp.where(is_heard[None], found[:, 1, None], found[:, 2, None])
        return cls(a, b, xp.sqrt(squares), ends, is_heard, guides)

    def verdict(self, delay: PerMode) -> Verdict:
        """By the argument principle: along the axis, the phase of a stable D turns by a right angle to each degree."""
        a, b, mirrored, ends, is_heard, guides = self
        lag = delay.astype(a.dtype)[None]

        def off_the_guide(s: Array) -> Array:
            """The phase of D less that of the guide, and less the delay's where b is the larger. It is principal."""
            own = at(a, s)
            gain = at(b, s)
            turned = xp.exp(s * lag)
            return xp.angle(
                xp.where(is_heard, (own * turned + gain) / (own + 2 * gain), (own + gain / turned) / (own + gain / 2))
            )

        low = 1j * ends[:-1].astype(a.dtype)
        high = 1j * ends[1:].astype(a.dtype)
        turns = xp.angle((high[None] - guides) / (low[None] - guides)).sum(axis=0)
        turns += off_the_guide(high) - off_the_guide(low) - xp.where(is_heard, delay[None] * xp.diff(ends, axis=0), 0)
        has_no_root = abs(turns.sum(axis=0) - (len(a) - 1) * math.pi / 2) < 1

        # A root of D near the axis is near one of P too.
        own = at(a, mirrored)
        turned = xp.exp(-mirrored * lag)
        heard = at(b, mirrored) * turned
        cancels_to = xp.min(abs(own + heard) / (abs(a[:1]) + abs(own) + abs(heard) * (1 + abs(mirrored * lag))), axis=0)

        # Where roots of P meet they move much faster, so a far smaller change takes one as far as a root of D.
        slope = abs(at(derivative(a), mirrored)) + abs(at(derivative(b), mirrored) * turned) + abs(heard * lag)
        way = abs(own + heard) / slope
        both_sides = xp.concatenate([mirrored, -mirrored])
        needed = abs(a[-1:]) ** 2 * math.prod(abs(mirrored - root[None]) + way for root in both_sides)
        per_share = abs(at(b, mirrored) * at(b, -mirrored)) + abs(a[:1]) * (abs(own) + abs(at(a, -mirrored)))
        clearance = xp.fmin(cancels_to, xp.nanmin(needed / per_share, axis=0, initial=1))
        return Verdict(has_no_root & (cancels_to > 8 * eps_of(clearance)), clearance)


def _imbalance(omega: Array, modes: Modes) -> Array:
    """P(iω)."""
    return at((times_mirror(modes.a) - times_mirror(modes.b)).real, -(omega**2))
