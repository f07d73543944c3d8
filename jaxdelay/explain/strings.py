"""Whether errors grow as they pass along a string of agents.

In a chain, each agent listens to the one ahead, by a link of weight w and latency ℓ, and to the reference by a gain g.
With the headway h, it passes that one's error on by

    T(s) = w k e^{-s(τ + ℓ)} / (a + k e^{-sτ} (1 + hs) (w e^{-sθℓ} + g))

where θ is 0 for a fresh own state, and else 1. The *string gain* is the peak of |T(iω)|, at the worst link.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.sparse.csgraph import dijkstra

from jaxdelay.compute.arrays import Floats, Mask
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.explain.modes import curve_for
from jaxdelay.model.model import Model
from jaxdelay.network.connectivity import link_matrix, strong_labels
from jaxdelay.search.connectivity import SourceGroups

_ROUNDING = 1e-9
_ROUNDING_AT_THE_LEAST = 1e-14  # at low frequencies the excess goes with the square of the headway that is lacking
_MOST_ROUNDS = 200
_POINTS_A_DECADE = 100
_POINTS_A_TURN = 16  # of the delay's phase
_MOST_POINTS = 100_000
_ZOOMS = 14
_LEAST_GROWTH = 100  # of the variance along a string that is unstable
_MOST_BY_POWER_LAW = 10  # over the far half of a string; even the cube of the distance gives only 8
_UNSTABLE = "the string is unstable, though the network is stable"


def is_chain(model: Model) -> bool:
    """Whether it has a string gain: in continuous time, with arcs that `form_chains`."""
    return model.period is None and form_chains(model)


def form_chains(model: Model) -> bool:
    """Whether its arcs run along one chain, or several, with no branch and no cycle."""
    network = model.network
    if not network.directed or model.physical is not None:
        return False
    arcs = network.edges[model.subspace.moving[network.edges[:, 1]]]  # the reference listens to nobody
    if not len(arcs) or max(np.bincount(ends).max() for ends in arcs.T) > 1:
        return False
    return len(np.unique(strong_labels(network.n, arcs))) == network.n


class _Follower(NamedTuple):
    """An agent of a chain. It sees itself through its link after `own_delay`."""

    a: Polynomial
    k: Polynomial
    headway: float
    weight: float
    feed: float
    tau: float
    own_delay: float

    def terms(self, omega: Floats) -> tuple[Floats, Floats, Floats]:
        """At s = iω: the denominator of T with no headway, what a unit of headway adds to it, and |numerator|."""
        s = 1j * omega
        feedback = self.k(s) * (self.weight * np.exp(-s * self.own_delay) + self.feed * np.exp(-s * self.tau))
        return self.a(s) + feedback, s * feedback, abs(self.weight * self.k(s))

    def attenuation(self, omega: Floats) -> Floats:
        """1/|T|."""
        plain, ahead, passed = self.terms(omega)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(abs(plain + self.headway * ahead) / passed, nan=np.inf)

    def peak(self) -> tuple[float, float]:
        """The greatest |T|, and its frequency.

        A resonance may be too sharp for any mesh, but it is a smooth dip in 1/|T|. So each dip is zoomed in on.
        """
        own_term = (self.weight + self.feed) * self.k * Polynomial([1, self.headway])
        mesh = _frequencies(self.a, own_term, self.own_delay)
        values = self.attenuation(mesh)
        dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        low = mesh[dips - 1]
        high = mesh[dips + 1]
        middle = mesh[dips]
        for _ in range(_ZOOMS):
            points = np.linspace(low, high, 9)
            middle = np.take_along_axis(points, self.attenuation(points).argmin(axis=0)[None], axis=0)[0]
            step = (high - low) / 8
            low = middle - step
            high = middle + step
        omegas = np.concatenate([[0, mesh[values.argmin()]], middle])
        least = self.attenuation(omegas)
        return float(1 / least.min()), float(omegas[least.argmin()])

    def next_headway(self, omega: float) -> float:
        """The least longer one with which |T| is 1 at this frequency. 1/|T|² is a parabola in the headway."""
        plain, ahead, passed = (part[0] for part in self.terms(np.array([omega])))
        if ahead == 0:
            return math.inf
        centre = -plain / ahead
        return float(centre.real + math.sqrt(max((passed / abs(ahead)) ** 2 - centre.imag**2, 0)))


def _followers(model: Model, tau: float) -> list[_Follower]:
    """One of each kind."""
    network = model.network
    listeners = network.edges[:, 1]
    latency = np.zeros(network.m) if network.latency is None else network.latency
    a, k, headway = model.system.agent.columns()
    own = listeners % len(headway)  # like agents share a column
    own_delays = tau + model.system.own_latency * latency
    table = np.column_stack([headway[own], network.weights, model.gains[listeners], own_delays, a.T[own], k.T[own]])
    kinds = np.unique(table[model.subspace.moving[listeners]], axis=0).tolist()
    return [
        _Follower(Polynomial(both[: len(a)]), Polynomial(both[len(a) :]), time, weight, feed, tau, own_delay)
        for time, weight, feed, own_delay, *both in kinds
    ]


def string_gain(model: Model, tau: float) -> float | None:
    """That of a stable chain; None for any other network."""
    return max(follower.peak()[0] for follower in _followers(model, tau)) if is_chain(model) else None


def least_headway(model: Model, tau: float) -> float | None:
    """The least headway, the same for all, with which a chain is stable and amplifies nothing; +inf if none is found.

    It is None for any other network, and where a headway would make the equation neutral.
    """
    if not is_chain(model) or _would_be_neutral(model):
        return None
    followers = _followers(model, tau)
    headway = 0.0
    for _ in range(_MOST_ROUNDS):
        # Every headway that this steps over amplifies the frequency that is the worst now.
        start = headway
        for follower in followers:
            gain, omega = follower._replace(headway=headway).peak()
            if gain > 1 + _ROUNDING_AT_THE_LEAST:
                headway = follower.next_headway(omega)
            if headway == math.inf:
                return headway
        if headway <= start:
            return headway if _is_stable_with(model, tau, headway) else math.inf
    return math.inf


def _would_be_neutral(model: Model) -> bool:
    columns = model.system.agent.columns()
    are_neutral = columns._replace(headway=np.ones_like(columns.headway)).are_neutral
    return bool(np.any(are_neutral & _follows(model)))


def _follows(model: Model) -> Mask:
    """Which nodes listen to one ahead."""
    return np.isin(np.arange(model.network.n), model.network.edges[:, 1]) & model.subspace.moving


def _is_stable_with(model: Model, tau: float, headway: float) -> bool:
    """Of the followers alone, behind heads that are the reference."""
    follows = _follows(model)
    led = model.seeing_all().with_leaders(np.where(follows, model.gains, np.inf))
    agent = model.system.agent
    led = led.changed(agent=agent.with_headway(headway * follows if agent.is_unlike else headway))
    return bool(curve_for(led, Purpose.VALUES).is_stable(tau))


def _frequencies(a: Polynomial, k: Polynomial, delay: float) -> Floats:
    """From far below the slowest root of the agent or its loop to far above the fastest, where |T| only falls."""
    corners = abs(np.concatenate([each.trim().roots() for each in (a, k, a + k)]))
    corners = corners[corners > 1e-12 * corners.max()]
    slowest = 1e-4 * min(corners.min(), 1 / delay if delay else math.inf)
    fastest = 100 * corners.max()
    by_decades = np.geomspace(slowest, fastest, int(_POINTS_A_DECADE * math.log10(fastest / slowest)))
    count = min(int(_POINTS_A_TURN * fastest * delay / (2 * math.pi)), _MOST_POINTS)
    return np.union1d(by_decades, np.linspace(slowest, fastest, count))


def amplifies(gain: float) -> bool:
    """Whether a string gain is above 1. That of agents which follow a constant error fully is never below."""
    return gain > 1 + _ROUNDING


def in_words(gain: float) -> str:
    """With enough digits to show that it is above 1."""
    return f"{gain:.{max(3, 2 - math.floor(math.log10(gain - 1)))}g}"


def string_instability(
    model: Model, tau: float, gain: float | None, headway: float | None, variance: Floats | None
) -> str:
    """A note if errors grow along a stable network. A chain is judged by its `gain`, and others by their variances.

    `headway` is the `least_headway`.
    """
    if gain is None:
        return _by_variances(model, tau, variance)
    if not amplifies(gain):
        return ""
    cures = "more damping, or links from the leaders to nodes further down, can cure that"
    if headway == math.inf:
        cures = f"no headway was found that cures that, but {cures.removesuffix(' cure that')}"
    elif headway is not None:
        cures = f"a headway of {_rounded_up(headway):.4g} (--headway), {cures}"
    elif len(model.system.agent.a) > 2:
        cures += ", and so may a headway, once the agents have a lag (--lag)"
    return f"{_UNSTABLE}: each agent amplifies the error ahead by up to {in_words(gain)}, its string gain; {cures}"


def _rounded_up(headway: float) -> float:
    """To four digits, so that what is shown is enough."""
    unit = 10.0 ** (math.floor(math.log10(headway)) - 3) if headway else 1.0
    return math.ceil(headway / unit - 1e-9) * unit


def drifting_gaps(model: Model) -> str:
    """A note on why agents with a headway and no leader are not stable, if that is why."""
    system = model.system
    if not (system.agent.has_headway and model.subspace.drifts) or system.agent.columns().a[:2].any():
        return ""
    if not model.network.directed or (SourceGroups(model.coupling).labels >= 0).sum() > 1:
        return ""
    return (
        "the speed of the head drifts without bound, and with a headway the gaps grow with it; make the head a leader "
        "(--leaders), or give the agents damping"
    )


def _by_variances(model: Model, tau: float, variance: Floats | None) -> str:
    """A note if the variance grows geometrically, and by orders of magnitude, with the hops from the leaders.

    First-order agents with mutual links never amplify what they pass on.
    """
    if model.has_modes or variance is None:
        return ""
    source = "the leaders"
    leaders = model.gains
    if model.subspace.drifts:
        # The tail of such a string dominates the average, so the errors are taken from the root instead.
        is_root = SourceGroups(model.coupling).labels >= 0
        if is_root.all():
            return ""
        source = "the root"
        leaders = np.where(is_root, np.inf, 0)
        variance = curve_for(replace(model.with_leaders(leaders), output=None)).node_variances(tau)

    network = model.coupling
    links = link_matrix(network.n, network.edges)
    hops = dijkstra(links, network.directed, np.flatnonzero(leaders), min_only=True).astype(int)
    by_hops = np.zeros(hops.max() + 1)
    np.maximum.at(by_hops, hops, variance)
    by_hops = by_hops[by_hops > 0]
    if len(by_hops) < 3 or not np.isfinite(by_hops).all():
        return ""
    growth = by_hops[-1] / by_hops[0]
    # The median step, so that one weak link does not pass for an unstable string.
    steps = np.diff(np.log(by_hops))
    far_steps = steps[(len(steps) - 1) // 2 :]
    step = np.quantile(far_steps, 0.5, method="lower")
    if growth < _LEAST_GROWTH or step * len(far_steps) < math.log(_MOST_BY_POWER_LAW):
        return ""
    fold = f"{growth:,.0f}" if growth < 1e6 else f"{growth:.2g}"
    return (
        f"{_UNSTABLE}: the variance grows {fold}-fold over "
        f"{len(steps)} hops away from {source}, by a factor of {math.exp(step):.3g} with each; links from {source} "
        "to nodes further down, or more damping, can cure that"
    )
