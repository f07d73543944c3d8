"""Where curves of ρ_ss against the delay cross, and which is lowest in between."""

import bisect
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from jaxdelay.explain.curve import Curve, PerDelay

# Shares of a margin at which curves are sampled. They crowd towards both ends, where curves bend or start level.
_SCANNED = np.unique(np.r_[np.geomspace(1e-9, 0.01, 15), np.linspace(0, 0.95, 153), 1 - np.geomspace(0.05, 1e-14, 90)])
_SHOWN = np.r_[np.linspace(0, 0.78, 40), 1 - np.geomspace(0.2, 1e-3, 32), 1 - np.geomspace(1e-4, 1e-7, 4)]
_FEW = np.r_[np.linspace(0, 0.9, 15), 0.94, 0.965, 0.98, 1 - np.geomspace(1e-2, 1e-6, 5)]  # each costs an evaluation
_LARGE = 50_000  # nodes, from which on half of those must do


class Crossover(NamedTuple):
    """A delay at which two networks change places. `rho_ss` is their common value, or +inf at a margin.

    With a period, `tau` is the last delay at which `better_before` leads, and `rho_ss` is that of `better_after` one
    period later, or +inf if the other is unstable by then.
    """

    tau: float
    rho_ss: float
    better_before: str
    better_after: str


class Interval(NamedTuple):
    """A range of delays and the network of least variance on it. Several winners are tied throughout.

    With a period it includes its end and not its start, unless that is zero and no interval comes before it.
    """

    start: float
    end: float
    winners: tuple[str, ...]


class _Order(NamedTuple):
    """The sign of ρ(one) - ρ(other) at small delays, 0 for the same curve, and the delays at which it flips."""

    sign: int
    flips: list[float]

    def sign_at(self, tau: float) -> int:
        return self.sign * (-1) ** sum(flip < tau for flip in self.flips)


class _Sample(NamedTuple):
    """ρ(one) - ρ(other) at one delay."""

    tau: float
    difference: float


def fails_first(one: Curve, other: Curve) -> bool:
    """Whether `one` has the smaller margin, beyond doubt."""
    if one.period is not None:  # margins are whole numbers of periods
        return one.margin < other.margin
    uncertainty = 2 * (one.margin_uncertainty + other.margin_uncertainty) * other.margin
    return bool(other.margin - one.margin > uncertainty)


def below_margin(curve: Curve, tau: ArrayLike) -> PerDelay:
    """ρ_ss at each delay, and +inf beyond the margin, where it is not evaluated."""
    delays = np.asarray(tau, float)
    is_below = delays < curve.margin + (curve.period or 0) / 2  # with a period, the margin itself is stable
    rho = np.full(delays.shape, np.inf)
    rho[is_below] = curve.rho(delays[is_below])
    return rho


def delays_to_show(curves: list[Curve], nodes: int) -> PerDelay:
    """Delays that trace every curve up to its margin. With a period, which all share, whole numbers of it."""
    return _on_ticks(_traced_delays(curves, nodes), curves[0].period)


def _on_ticks(delays: PerDelay, period: float | None) -> PerDelay:
    return delays if period is None else np.unique(np.round(delays / period)) * period


def _traced_delays(curves: list[Curve], nodes: int) -> PerDelay:
    margins = np.unique([curve.margin for curve in curves])
    if all(curve.is_cheap for curve in curves):
        return np.unique(np.outer(margins, _SHOWN))
    delays = np.outer(margins, _FEW[::2] if nodes >= _LARGE else _FEW)
    # Below the margin before it, a curve is traced by the delays of the earlier ones.
    previous_margins = np.append(0, margins[:-1])
    return np.union1d(0, delays[delays >= previous_margins[:, None]])


def rank(curves: Mapping[str, Curve], shown: PerDelay) -> tuple[tuple[Crossover, ...], tuple[Interval, ...]]:
    """The crossovers of every pair, and who wins between them. A network counts up to its margin."""
    orders = {}
    crossovers = []
    for one, other in itertools.combinations(curves, 2):
        order = _order(curves[one], curves[other], shown)
        orders[one, other] = order
        ranking = [one, other] if order.sign < 0 else [other, one]
        for tau in order.flips:
            rho = _level_at(tau, curves[ranking[0]], curves[ranking[1]])
            crossovers.append(Crossover(tau, rho, better_before=ranking[0], better_after=ranking[1]))
            ranking.reverse()
    crossovers.sort()
    return tuple(crossovers), _intervals(curves, orders, crossovers)


def _level_at(tau: float, before: Curve, after: Curve) -> float:
    """The `rho_ss` of a crossover."""
    if before.period is None:
        return max(float(below_margin(before, tau)), float(below_margin(after, tau)))
    next_tick = tau + before.period
    return float(below_margin(after, next_tick)) if below_margin(before, next_tick) < np.inf else np.inf


def _intervals(
    curves: Mapping[str, Curve], orders: Mapping[tuple[str, str], _Order], crossovers: list[Crossover]
) -> tuple[Interval, ...]:
    margins = {name: curve.margin for name, curve in curves.items()}
    ends = sorted([0.0, *margins.values(), *(crossover.tau for crossover in crossovers)])
    # Ends that differ by rounding alone, as those of twin networks do, are one end.
    resolution = max(1e-12, *(4 * curve.margin_uncertainty for curve in curves.values()))
    intervals: list[Interval] = []
    # With a period, no delay at all is a step of its own.
    stable_at_once = [name for name, curve in curves.items() if curve.period is not None and curve.is_stable(0.0)]
    if stable_at_once:
        intervals.append(Interval(0.0, 0.0, _winners(stable_at_once, orders, 0.0)))
    for start, end in itertools.pairwise(ends):
        if end - start <= resolution * end:
            continue
        middle = (start + end) / 2
        stable = [name for name, margin in margins.items() if middle < margin]
        winners = _winners(stable, orders, middle)
        if intervals and intervals[-1].winners == winners:
            intervals[-1] = intervals[-1]._replace(end=end)
        else:
            intervals.append(Interval(intervals[-1].end if intervals else 0.0, end, winners))
    return tuple(intervals)


def _winners(names: list[str], orders: Mapping[tuple[str, str], _Order], tau: float) -> tuple[str, ...]:
    winners = names[:1]
    for name in names[1:]:
        sign = orders[winners[0], name].sign_at(tau)
        if sign > 0:
            winners = [name]
        elif sign == 0:
            winners.append(name)
    return tuple(winners)


def _order(one: Curve, other: Curve, shown: PerDelay) -> _Order:
    """Only differences that rounding cannot explain count, so equal curves never cross."""
    one_starts = bool(one.is_stable(0.0))
    other_starts = bool(other.is_stable(0.0))
    if not (one_starts and other_starts):
        return _Order(other_starts - one_starts, [])

    def difference(tau: float) -> float:
        return float(one.rho(tau) - other.rho(tau))

    end = min(one.margin, other.margin)
    is_cheap = one.is_cheap and other.is_cheap
    period = one.period
    delays = _on_ticks(end * _SCANNED, period) if is_cheap else shown[shown < end + (period or 0) / 2]
    samples = _sure_samples(one, other, delays[one.is_stable(delays) & other.is_stable(delays)])
    if not samples:
        return _Order(0, [])

    # Two crossings between neighbouring samples show as a dip towards zero.
    for left, middle, right in list(zip(samples, samples[1:], samples[2:], strict=False)):
        if left.difference / middle.difference >= 1 and right.difference / middle.difference >= 1:
            lowest = _bottom_of_dip(difference, left, middle, right, 1e-9 if is_cheap else 1e-3)
            samples += _sure_samples(one, other, _on_ticks(np.array([lowest]), period))
    samples.sort()

    flips = []
    for left, right in itertools.pairwise(samples):
        if (left.difference > 0) == (right.difference > 0):
            continue
        if period is not None:
            flips.append(_last_tick_before_flip(difference, left, right, period))
        else:
            root = brentq(difference, left.tau, right.tau, xtol=(1e-16 if is_cheap else 1e-8) * end)
            flips.append(cast(float, root))
    one_ends_quieter = samples[-1].difference < 0
    if fails_first(one, other) if one_ends_quieter else fails_first(other, one):
        flips.append(end)  # the quieter one is lost to a mode that the output hardly sees
    return _Order(1 if samples[0].difference > 0 else -1, flips)


def _last_tick_before_flip(difference: Callable[[float], float], left: _Sample, right: _Sample, period: float) -> float:
    """By bisection on whole numbers of periods."""

    def has_flipped(tick: int) -> bool:
        return (difference(tick * period) > 0) != (left.difference > 0)

    first = round(left.tau / period)
    between = range(first + 1, round(right.tau / period))
    return (first + bisect.bisect(between, False, key=has_flipped)) * period


def _sure_samples(one: Curve, other: Curve, delays: PerDelay) -> list[_Sample]:
    """At those of these stable delays where the difference is greater than its uncertainty."""
    one_rho, one_uncertainty = one.rho_with_uncertainty(delays)
    other_rho, other_uncertainty = other.rho_with_uncertainty(delays)
    differences = one_rho - other_rho
    is_sure = np.abs(differences) > one_uncertainty + other_uncertainty
    return list(map(_Sample, delays[is_sure].tolist(), differences[is_sure].tolist()))


def _bottom_of_dip(
    difference: Callable[[float], float], left: _Sample, middle: _Sample, right: _Sample, tolerance: float
) -> float:
    """The delay between `left` and `right` at which the difference comes nearest to the other sign."""
    width = right.tau - left.tau

    def height(share: float) -> float:
        return difference(left.tau + share * width) / middle.difference

    return left.tau + width * minimize_scalar(height, bounds=(0, 1), options={"xatol": tolerance}).x
