"""Whether errors grow as they pass along a string of agents.

In a chain, each agent listens to the one ahead, by a link of weight w and latency ℓ, and to the reference by a gain g.
It passes that one's error on by

    T(s) = w k e^{-s(τ + ℓ)} / (a + k e^{-sτ} (w e^{-sθℓ} + g))

where θ is 0 for a fresh own state, and else 1. The *string gain* is the peak of |T(iω)|, at the worst link.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy.sparse.csgraph import dijkstra

from jaxdelay.compute.arrays import Floats
from jaxdelay.explain.modes import curve_for
from jaxdelay.model.model import Model
from jaxdelay.network.connectivity import link_matrix, strong_labels
from jaxdelay.search.connectivity import SourceGroups

_ROUNDING = 1e-9
_POINTS_A_DECADE = 100
_POINTS_A_TURN = 16  # of the delay's phase
_MOST_POINTS = 100_000
_ZOOMS = 14
_LEAST_GROWTH = 100  # of the variance along a string that is unstable
_MOST_BY_POWER_LAW = 10  # over the far half of a string; even the cube of the distance gives only 8
_UNSTABLE = "the string is unstable, though the network is stable"


def is_chain(model: Model) -> bool:
    """Whether its arcs run along one chain, or several, with no branch and no cycle."""
    network = model.network
    if not network.directed:
        return False
    arcs = network.edges[model.subspace.moving[network.edges[:, 1]]]  # the reference listens to nobody
    if not len(arcs) or max(np.bincount(ends).max() for ends in arcs.T) > 1:
        return False
    return len(np.unique(strong_labels(network.n, arcs))) == network.n


def string_gain(model: Model, tau: float) -> float | None:
    """That of a stable chain; None for any other network."""
    if not is_chain(model):
        return None
    network = model.network
    latency = np.zeros(network.m) if network.latency is None else network.latency
    feeds = model.gains[network.edges[:, 1]]
    links = np.unique(np.column_stack([network.weights, latency, feeds])[feeds < math.inf], axis=0)
    a, k = map(Polynomial, model.system.agent.polynomials())
    own = model.system.own_latency
    return max(_peak(a, k, weight, feed, tau, tau + own * lag) for weight, lag, feed in links.tolist())


def _peak(a: Polynomial, k: Polynomial, weight: float, feed: float, tau: float, own_delay: float) -> float:
    """A resonance may be too sharp for any mesh, but it is a smooth dip in 1/|T|. So each dip is zoomed in on."""

    def attenuation(omega: Floats) -> Floats:
        s = 1j * omega
        feedback = k(s) * (weight * np.exp(-s * own_delay) + feed * np.exp(-s * tau))
        with np.errstate(divide="ignore"):
            return abs(a(s) + feedback) / abs(weight * k(s))

    mesh = _frequencies(a, (weight + feed) * k, own_delay)
    values = attenuation(mesh)
    dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    low = mesh[dips - 1]
    high = mesh[dips + 1]
    least = min(values.min(), attenuation(np.zeros(1))[0])
    for _ in range(_ZOOMS):
        points = np.linspace(low, high, 9)
        values = attenuation(points)
        least = values.min(initial=least)
        middle = np.take_along_axis(points, values.argmin(axis=0)[None], axis=0)[0]
        step = (high - low) / 8
        low = middle - step
        high = middle + step
    return float(1 / least)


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


def string_instability(model: Model, tau: float, gain: float | None, variance: Floats | None) -> str:
    """A note if errors grow along a stable network. A chain is judged by its `gain`, and others by their variances."""
    if gain is None:
        return _by_variances(model, tau, variance)
    if not amplifies(gain):
        return ""
    return (
        f"{_UNSTABLE}: each agent amplifies the error ahead by up to {in_words(gain)}, its string gain; more damping, "
        "or links from the leaders to nodes further down, can cure that"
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
        is_root = SourceGroups(model.network).labels >= 0
        if is_root.all():
            return ""
        source = "the root"
        leaders = np.where(is_root, np.inf, 0)
        variance = curve_for(replace(model.with_leaders(leaders), output=None)).node_variances(tau)

    network = model.network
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
