"""What an analysis says in words."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxdelay.compute.arrays import Floats
from jaxdelay.explain.breakdown import Breakdown
from jaxdelay.explain.modes import curve_for, has_spectrum
from jaxdelay.model.model import Model
from jaxdelay.model.parts import CLOSED_FORMS
from jaxdelay.network.connectivity import roots, strong_labels
from jaxdelay.network.raw_graph import DENSE_LIMIT

_LEAST_GROWTH = 100  # of the variance along a string that is unstable
_MOST_BY_POWER_LAW = 10  # over the far half of a string; even the cube of the distance gives only 8


def left_out(model: Model, breakdown: Breakdown) -> list[str]:
    """A note on each thing that the analysis does not tell, or tells roughly."""
    network = model.network
    notes = []
    if not model.has_modes:
        notes.append(
            "rho_tilde, settling rate and eigenvalues are left out: "
            "they need first-order agents, mutual links and one common delay"
        )
    elif not CLOSED_FORMS.takes(model.parts):
        notes.append("rho_tilde, settling rate and eigenvalues are left out: lost packets mix the modes")
    elif not has_spectrum(model):
        notes.append(f"the eigenvalues are left out: they need a dense matrix, limited to {DENSE_LIMIT:,} nodes")
    if breakdown.variance is None:
        notes.append("the nodes' variances are left out: with noise they need a dense matrix, which is too large")
    elif breakdown.parts is None:
        notes.append("the nodes' shares are left out: with an output they need a dense matrix, which is too large")
    if model.output is not None and breakdown.output_variance is None:
        notes.append("each output's own variance is left out: in so large a network, ask for a few outputs at a time")
    rounding = np.finfo(float).eps * network.weights.max() / network.weights.min()
    if rounding > 1e-6:
        notes.append(
            "the weights span many decades, so the tiny sensitivities of the heaviest links may be off by "
            f"{rounding:.0e} of themselves"
        )
    if breakdown.delay_slope < math.inf:
        notes.append(_links_not_tried(model, breakdown))
    return notes


def _links_not_tried(model: Model, breakdown: Breakdown) -> str:
    network = model.network
    if breakdown.exhaustive:
        is_full = network.range is not None and not len(breakdown.pairs)
        return f"no link can be added: all nodes within the range of {network.range:g} are linked" if is_full else ""
    if network.latency is not None and not network.speed:
        return "no new link was tried, since its latency is not known; grow takes one, or read them as distance"
    if network.latency is not None and network.n <= 256:
        return "no new link was tried at a node without coordinates, since its latency is not known"
    where = "between a few far-apart nodes" if network.range is None else "at a few nodes of high variance"
    return f"new links were tried only {where}; grow searches more widely"


def next_leader(model: Model, breakdown: Breakdown, rho: float) -> str:
    """Where one more leader would help, if the breakdown knows."""
    if breakdown.next_leader is None:
        return ""
    node, after = breakdown.next_leader
    if not after < rho * (1 - breakdown.resolution):
        return ""
    return f"one more leader, at {model.network.names[node]}, would lower rho_ss to {after:.6g}; pin chooses several"


def string_instability(model: Model, tau: float, variance: Floats | None) -> str:
    """A note if the variance grows geometrically, and by orders of magnitude, with the hops from the leaders.

    First-order agents with mutual links never amplify what they pass on.
    """
    if model.has_modes or variance is None:
        return ""
    source = "the leaders"
    leaders = model.gains
    if model.subspace.drifts:
        # The tail of such a string dominates the average, so the errors are taken from the root instead.
        is_root = _is_root(model)
        if is_root.all():
            return ""
        source = "the root"
        leaders = np.where(is_root, np.inf, 0)
        variance = curve_for(replace(model.with_leaders(leaders), output=None)).node_variances(tau)

    network = model.network
    links = sparse.csr_array((np.ones(network.m), tuple(network.edges.T)), shape=(network.n, network.n))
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
        f"the string is unstable, though the network is stable: the variance grows {fold}-fold over "
        f"{len(steps)} hops away from {source}, by a factor of {math.exp(step):.3g} with each; links from {source} "
        "to nodes further down, or more damping, can cure that"
    )


def _is_root(model: Model) -> np.ndarray:
    """The nodes that reach all others."""
    network = model.network
    if not network.directed:
        return np.ones(network.n, bool)
    groups = strong_labels(network.n, network.edges)
    return groups == groups[roots(network.n, network.edges)[0]]
