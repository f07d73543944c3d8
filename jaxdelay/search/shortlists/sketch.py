"""Where new links would help most, told from a sketch, since a large network has too many pairs to score.

A link of weight w gains about w ‖C G b‖² / (2 + 2w bᵀG b). With Ω random, the rows of G CᵀΩ place the nodes so that
squared distances estimate ‖C G b‖², and random sums of links do the same for bᵀG b (Spielman and Srivastava). The
shortlist takes what reaches furthest along each of many random directions, so it spreads over all the slow modes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices, Mask
from jaxdelay.model.branches import Branches, differences
from jaxdelay.network import Network
from jaxdelay.search.shortlists.changed import Inverse

_COLUMNS = 32
_DIRECTIONS = 16
_MOST_PAIRS = 8192
_PAIRS_AT_ONCE = 2**17
_NEIGHBOURS = 9


class Sketch(NamedTuple):
    """The places of the nodes, and their `load`: links of weight w are stable while w (load_i + load_j) < 1, about."""

    G: Inverse
    places: Floats
    load: Floats
    random: np.random.Generator

    @classmethod
    def draw(cls, G: Inverse, load: Floats, signal: Floats, random: np.random.Generator) -> "Sketch":
        """A new sketch, for the output that `signal` stands for."""
        noise = random.standard_normal((signal.shape[-1], _COLUMNS))
        probes = np.sqrt(signal)[:, None] * noise if signal.ndim == 1 else signal @ noise
        return cls(G, G.times(probes), load, random)

    def far_nodes(self, among: Mask, weight: float, count: int) -> Indices:
        """So many nodes that are good ends for a link to the far side of the network."""
        nodes = np.flatnonzero(among)
        worth = _room(2 * weight * self.load[nodes]) / (1 + 2 * weight * self.G.diagonal[nodes])
        return self._furthest(self.places[nodes] * np.sqrt(worth)[:, None], nodes[:, None], count, np.positive)

    def best_ends(self, links: Branches, priority: Floats, present: Branches, count: int) -> Indices:
        """So many ends of the `links` that gain most, times their priority, on a network of the `present` ones."""
        from scipy.sparse import csr_array

        edges = links.ends
        weights = links.weights
        m = present.size
        flows = np.outer(np.sqrt(present.weights / _COLUMNS), (1, -1)).ravel()
        incidence = csr_array((flows, (present.ends.ravel(), np.arange(m).repeat(2))), (len(self.load), m))
        voltages = self.G.times(incidence @ self.random.standard_normal((m, _COLUMNS)))
        worth = priority * weights * _room(weights * self.load[edges].sum(axis=1))
        worth /= 1 + weights * _squared_distances(voltages, edges)
        rows = np.argsort(-worth * _squared_distances(self.places, edges))[:_MOST_PAIRS]
        spans = differences(self.places, edges[rows]) * np.sqrt(worth[rows, None])
        return self._furthest(spans, edges[rows], count, np.abs)

    def _furthest(self, points: Floats, ends: Indices, count: int, reach: Callable[[Floats], Floats]) -> Indices:
        chosen: dict[int, None] = {}  # a set that keeps its order
        left = np.ones(len(points), bool)
        while len(chosen) < count and left.any():
            along = reach(self.random.standard_normal((_DIRECTIONS, _COLUMNS)) @ points.T)
            rows = np.where(left, along, -np.inf).argmax(axis=1)
            left[rows] = False
            chosen |= dict.fromkeys(ends[rows].ravel().tolist())
        return np.array(list(chosen)[:count], np.int64)


def neighbours_on_the_map(network: Network, among: Mask, random: np.random.Generator) -> Indices:
    """Pairs that are cheap by distance, at every scale: the nearest neighbours in ever thinner samples."""
    from scipy.spatial import KDTree

    points = network.points
    nodes = random.permutation(np.flatnonzero(among))
    pairs = [np.zeros((0, 2), np.int64)]
    while len(nodes) > 1:
        _, nearest = KDTree(points[nodes]).query(points[nodes[: 2**15]], min(_NEIGHBOURS, len(nodes)))
        nearest = np.asarray(nearest)
        sources = np.arange(len(nearest)).repeat(nearest.shape[1])
        pairs.append(nodes[np.c_[sources, nearest.ravel()]])
        nodes = nodes[: len(nodes) // 3]
    return np.sort(np.concatenate(pairs), axis=1)


def _room(load: Floats) -> Floats:
    """What is likely unstable comes last."""
    return np.clip(4 * (1 - load), 1e-6, 1)


def _squared_distances(points: Floats, edges: Indices) -> Floats:
    parts = np.split(edges, range(_PAIRS_AT_ONCE, len(edges), _PAIRS_AT_ONCE))
    return np.concatenate([np.sum(differences(points, part) ** 2, axis=1) for part in parts])
