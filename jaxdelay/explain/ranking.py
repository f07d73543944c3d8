"""Where curves of ρ_ss against the delay cross, and which is lowest in between."""

import itertools
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from jaxdelay.explain.curve import Curve
from jaxdelay.explain.delay_curve import DelayCurve, PerDelay

# Shares of a margin at which curves are sampled. They crowd towards both ends, where curves bend or start level.
_SHARES = np.unique(np.r_[np.geomspace(1e-9, 0.01, 15), np.linspace(0, 0.95, 153), 1 - np.geomspace(0.05, 1e-14, 90)])
_SHOWN = np.r_[np.linspace(0, 0.78, 40), 1 - np.geomspace(0.2, 1e-3, 32), 1 - np.geomspace(1e-4, 1e-7, 4)]
_FEW = np.r_[np.linspace(0, 0.9, 15), 0.94, 0.965, 0.98, 1 - np.geomspace(1e-2, 1e-6, 5)]  # each costs an evaluation
_LARGE = 50_000  # nodes, from which on half of those must do


class Crossover(NamedTuple):
    """A delay at which two networks change places. `rho_ss` is their common value, or +inf at a margin."""

    tau: float
    rho_ss: float
    better_before: str
    better_after: str


class Interval(NamedTuple):
    """A range of delays and the quietest network on it. Several winners are tied throughout."""

    start: float
    end: float
    winners: tuple[str, ...]


def fails_first(one: Curve, other: Curve) -> bool:
    """Whether `one` has the smaller margin, beyond doubt."""
    return bool(other.margin - one.margin > 2 * (one.margin_doubt + other.margin_doubt) * other.margin)


def below_margin(curve: Curve, tau: ArrayLike) -> PerDelay:
    """ρ_ss at each delay, and +inf from the margin on."""
    below = np.asarray(tau) < curve.margin
    return np.where(below, curve.rho(np.where(below, tau, 0)), np.inf)


def delays_to_show(curves: list[Curve], nodes: int) -> PerDelay:
    """Delays that trace every curve up to its margin."""
    margins = np.unique([each.margin for each in curves])
    if all(isinstance(each, DelayCurve) for each in curves):
        return np.unique(np.outer(margins, _SHOWN))
    delays = np.outer(margins, _FEW[:: 1 + (nodes >= _LARGE)])
    return np.union1d(0, delays[delays >= np.r_[0, margins[:-1]][:, None]])  # the curve before covers the rest


class _Duel(NamedTuple):
    """The sign of ρ(one) - ρ(other) at small delays, 0 for the same curve, and the delays at which it flips."""

    sign: int
    flips: list[float]

    def sign_at(self, tau: float) -> int:
        return self.sign * (-1) ** sum(flip < tau for flip in self.flips)


def _duel(one: Curve, other: Curve, shown: PerDelay) -> _Duel:
    """Only differences that rounding cannot explain count, so equal curves never cross."""

    def gap(tau: ArrayLike) -> PerDelay:
        return one.rho(tau) - other.rho(tau)

    def lead(tau: ArrayLike) -> PerDelay:
        return np.where(np.abs(gaps := gap(tau)) > one.doubt(tau) + other.doubt(tau), gaps, 0)

    end = min(one.margin, other.margin)
    if not (one.is_stable(0.0) and other.is_stable(0.0)):
        return _Duel(int(other.is_stable(0.0)) - int(one.is_stable(0.0)), [])
    is_cheap = isinstance(one, DelayCurve) and isinstance(other, DelayCurve)
    delays = end * _SHARES if is_cheap else shown[shown < end]
    delays = delays[one.is_stable(delays) & other.is_stable(delays)]
    samples = [(tau, ahead) for tau, ahead in zip(delays, lead(delays), strict=True) if ahead]
    # Two crossings between neighbouring samples show as a dip towards zero.
    for (left, before), (_, middle), (right, after) in list(zip(samples, samples[1:], samples[2:], strict=False)):
        if min(before / middle, after / middle) >= 1:
            nearest = minimize_scalar(
                lambda share, a=left, b=right, sign=middle: gap(a + share * (b - a)) / sign,
                bounds=(0, 1),
                options={"xatol": 1e-9 if is_cheap else 1e-3},
            )
            if ahead := float(lead(tau := left + nearest.x * (right - left))):
                samples.append((tau, ahead))
    signs = [(tau, int(np.sign(ahead))) for tau, ahead in sorted(samples)]
    roots = [
        cast(float, brentq(gap, left, right, xtol=(1e-16 if is_cheap else 1e-8) * end))
        for (left, before), (right, after) in itertools.pairwise(signs)
        if before != after
    ]
    last = fails_first(one, other) - fails_first(other, one)
    if signs and last == -signs[-1][1]:
        roots.append(end)  # the quieter one is lost to a mode that the output hardly sees
    return _Duel(signs[0][1] if signs else 0, roots)


def rank(modes: dict[str, Curve], shown: PerDelay) -> tuple[tuple[Crossover, ...], tuple[Interval, ...]]:
    """The crossovers of every pair, and who wins between them. A network counts up to its margin."""
    duels = {(a, b): _duel(modes[a], modes[b], shown) for a, b in itertools.combinations(modes, 2)}
    crossovers = [
        Crossover(
            tau, max(float(below_margin(modes[name], tau)) for name in pair), *pair[:: -duel.sign * (-1) ** count]
        )
        for pair, duel in duels.items()
        for count, tau in enumerate(duel.flips)
    ]
    # Ends that differ by rounding alone, as those of twin networks do, are one end.
    resolution = max(1e-12, *(4 * each.margin_doubt for each in modes.values()))
    ends = sorted([0.0, *(each.margin for each in modes.values()), *(crossover.tau for crossover in crossovers)])
    intervals: list[Interval] = []
    for start, end in itertools.pairwise(ends):
        if end - start <= resolution * end:
            continue
        middle = (start + end) / 2
        best, *others = (name for name, each in modes.items() if middle < each.margin)
        winners = (best,)
        for other in others:
            if (sign := duels[winners[0], other].sign_at(middle)) >= 0:
                winners = (other,) if sign else (*winners, other)
        if intervals and intervals[-1].winners == winners:
            intervals[-1] = intervals[-1]._replace(end=end)
        else:
            intervals.append(Interval(intervals[-1].end if intervals else 0.0, end, winners))
    return tuple(sorted(crossovers)), tuple(intervals)
