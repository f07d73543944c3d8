"""Which of several networks is quietest at which delay."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq, minimize_scalar

from jaxdelay.devices import PRECISIONS
from jaxdelay.errors import InputError, check_choice
from jaxdelay.explain.delay_curve import DelayCurve
from jaxdelay.measure.inputs import check_delays
from jaxdelay.measure.limits import QUIETEST_MODE
from jaxdelay.network import Network, as_network

# Shares of a margin at which curves are sampled. They crowd towards both ends, where curves bend or start level.
_SHARES = np.unique(np.r_[np.geomspace(1e-9, 0.01, 15), np.linspace(0, 0.95, 153), 1 - np.geomspace(0.05, 1e-14, 90)])
_DRAWN = np.r_[np.linspace(0, 0.78, 40), 1 - np.geomspace(0.2, 1e-3, 32), 1 - np.geomspace(1e-4, 1e-7, 4)]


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


@dataclass(frozen=True, eq=False)
class Comparison:
    """The outcome of `compare`. Networks go by name.

    Attributes:
        margins: each network's delay margin.
        crossovers: of every pair, by rising delay.
        intervals: who wins, from zero to the largest margin.
        delays, curves: ρ_ss of each network at these delays; +inf where unstable.
        hard_limit: at these delays, the least that any network of one of these sizes can reach. None if both the
            output and the noise are given.
        modes: each network's eigenvalues, and how much each counts.
    """

    networks: dict[str, Network]
    margins: dict[str, float]
    crossovers: tuple[Crossover, ...]
    intervals: tuple[Interval, ...]
    delays: NDArray[np.float64] = field(repr=False)
    curves: dict[str, NDArray[np.float64]] = field(repr=False)
    hard_limit: NDArray[np.float64] | None = field(repr=False)
    modes: dict[str, DelayCurve] = field(repr=False)

    def rho_ss(self, tau: ArrayLike) -> dict[str, NDArray[np.float64]]:
        """Each network's ρ_ss at other delays, with no new decomposition."""
        check_delays(tau)
        return {name: modes.rho(tau) for name, modes in self.modes.items()}

    def sufficient_interval(self, worse: str, better: str) -> tuple[float, float] | None:
        """`crossover_interval` for two of the networks. None where the theorem does not apply or gives nothing."""
        for name in (worse, better):
            check_choice("network", name, self.networks)
        one, other = self.modes[worse], self.modes[better]
        if one.loudness.ndim > 1 or not _fails_first(one, other):
            return None
        start, end = _sufficient_interval(one, other)
        return (start, end) if start < end else None


def compare(
    networks: Iterable[Any] | Mapping[Any, Any], *, output: Any = None, noise: Any = None, precision: str = "float64"
) -> Comparison:
    """Set networks against each other over all delays, from one decomposition each.

    Args:
        networks: a list of `Network`s or networkx graphs, or a dict of them by name.
        output, noise: C and B as in `rho_ss`: one for all the networks, or a dict of one to each name.
    """
    check_choice("precision", precision, PRECISIONS)
    named = _named(networks)
    modes = {name: DelayCurve.of(net, _for(name, output), _for(name, noise), precision) for name, net in named.items()}
    margins = {name: each.margin for name, each in modes.items()}
    crossovers, intervals = _rank(modes)
    delays = np.unique(np.r_[np.outer(list(margins.values()), _DRAWN).ravel(), [each.tau for each in crossovers]])
    curves = {name: each.rho(delays) for name, each in modes.items()}
    coupled = any(each.loudness.ndim > 1 for each in modes.values())
    limit = None if coupled else delays * QUIETEST_MODE * min(each.loudness.sum() for each in modes.values())
    return Comparison(named, margins, crossovers, intervals, delays, curves, limit, modes)


def crossover_interval(L1: Any, L2: Any, *, output: ArrayLike | None = None) -> tuple[float, float]:
    """Delays [start, end) on which L1 is proven noisier than L2, given that λ_n(L1) > λ_n(L2).

    `end` is L1's margin, and `start` is π p̂ / (2 p̂ λ_n + Δ_n), where p̂ is L2's ρ_ss at `end` and Δ_n is how much
    the output sees of L1's whole top eigenspace. If it sees none, the two are equal. The curves may cross earlier.
    """
    one, other = (DelayCurve.of(as_network(L), output) for L in (L1, L2))
    if not _fails_first(one, other):
        raise InputError(
            f"L1 must have the smaller delay margin, but it has {one.margin:.6g} against {other.margin:.6g}; "
            "swap them, or use compare if the margins are equal"
        )
    return _sufficient_interval(one, other)


def _sufficient_interval(one: DelayCurve, other: DelayCurve) -> tuple[float, float]:
    top, level = one.values[-1], float(other.rho(one.margin))
    seen = one.loudness[one.values >= top - 4 * one.blur].sum()
    if seen <= np.finfo(float).eps * one.loudness.sum():
        return one.margin, one.margin
    return float(math.pi * level / (2 * level * top + seen)), one.margin


def _fails_first(one: DelayCurve, other: DelayCurve) -> bool:
    return bool(one.values[-1] - other.values[-1] > 2 * (one.blur + other.blur))


def _named(networks: Any) -> dict[str, Network]:
    if isinstance(networks, Mapping):
        names, members = [str(name) for name in networks], [as_network(net) for net in networks.values()]
    elif isinstance(networks, str) or hasattr(networks, "adj") or not isinstance(networks, Iterable):
        raise InputError(f"compare takes a list or a dict of networks, not one {type(networks).__name__}")
    else:
        given = list(networks)
        members = [as_network(net) for net in given]
        names = [getattr(net, "name", "") or f"network {place}" for place, net in enumerate(given, 1)]
    if not members:
        raise InputError("there are no networks to compare; give one or more")
    uses = Counter(names)
    unique = [name if uses[name] == 1 else f"{name} ({place})" for place, name in enumerate(names, 1)]
    return dict(zip(unique, members, strict=True))


def _for(name: str, setting: Any) -> Any:
    if not isinstance(setting, Mapping):
        return setting
    by_name = {str(key): value for key, value in setting.items()}
    if name not in by_name:
        raise InputError(f"a dict of outputs or noises needs an entry for each network; add {name!r}")
    return by_name[name]


class _Duel(NamedTuple):
    """The sign of ρ(one) - ρ(other) at small delays, 0 for the same curve, and the delays at which it flips."""

    sign: int
    flips: list[float]

    def sign_at(self, tau: float) -> int:
        return self.sign * (-1) ** sum(flip < tau for flip in self.flips)


def _duel(one: DelayCurve, other: DelayCurve) -> _Duel:
    """Only differences that rounding cannot explain count, so equal curves never cross."""

    def gap(tau: Any) -> Any:
        return one.rho(tau) - other.rho(tau)

    def lead(tau: Any) -> Any:
        return np.where(np.abs(gaps := gap(tau)) > one.doubt(tau) + other.doubt(tau), gaps, 0)

    end = min(one.margin, other.margin)
    delays = end * _SHARES
    delays = delays[one.is_stable(delays) & other.is_stable(delays)]
    samples = [(tau, ahead) for tau, ahead in zip(delays, lead(delays), strict=True) if ahead]
    # Two crossings between neighbouring samples show as a dip towards zero.
    for (left, before), (_, middle), (right, after) in list(zip(samples, samples[1:], samples[2:], strict=False)):
        if min(before / middle, after / middle) >= 1:
            nearest: Any = minimize_scalar(
                lambda share, a=left, b=right, sign=middle: gap(a + share * (b - a)) / sign,
                bounds=(0, 1),
                options={"xatol": 1e-9},
            )
            if ahead := float(lead(tau := left + nearest.x * (right - left))):
                samples.append((tau, ahead))
    signs = [(tau, int(np.sign(ahead))) for tau, ahead in sorted(samples)]
    roots: list[Any] = [
        brentq(gap, left, right, xtol=1e-16 * end)
        for (left, before), (right, after) in itertools.pairwise(signs)
        if before != after
    ]
    last = _fails_first(one, other) - _fails_first(other, one)
    if signs and last == -signs[-1][1]:
        roots.append(end)  # the quieter one is lost to a mode that the output hardly sees
    return _Duel(signs[0][1] if signs else 0, roots)


def _rank(modes: dict[str, DelayCurve]) -> tuple[tuple[Crossover, ...], tuple[Interval, ...]]:
    duels = {(one, other): _duel(modes[one], modes[other]) for one, other in itertools.combinations(modes, 2)}
    crossovers = [
        Crossover(tau, max(float(modes[name].rho(tau)) for name in pair), *pair[:: -duel.sign * (-1) ** count])
        for pair, duel in duels.items()
        for count, tau in enumerate(duel.flips)
    ]
    # Ends that differ by rounding alone, as those of twin networks do, are one end.
    resolution = max(1e-12, *(4 * each.blur / each.values[-1] for each in modes.values()))
    ends = sorted([0.0, *(each.margin for each in modes.values()), *(crossover.tau for crossover in crossovers)])
    intervals: list[Interval] = []
    for start, end in itertools.pairwise(ends):
        if end - start <= resolution * end:
            continue
        middle = (start + end) / 2
        losses = {name: 0 for name, each in modes.items() if middle < each.margin}
        for (one, other), duel in duels.items():
            if one in losses and other in losses and duel.sign:
                losses[one if duel.sign_at(middle) > 0 else other] += 1
        fewest = min(losses.values())
        winners = tuple(name for name, count in losses.items() if count == fewest)
        if intervals and intervals[-1].winners == winners:
            intervals[-1] = intervals[-1]._replace(end=end)
        else:
            intervals.append(Interval(intervals[-1].end if intervals else 0.0, end, winners))
    return tuple(sorted(crossovers)), tuple(intervals)
