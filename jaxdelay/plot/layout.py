"""Where to draw each node: at the file's coordinates if it has them, and else by distance in the network."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from jaxdelay.network import Network
from jaxdelay.network.connectivity import link_matrix

Positions = Float[np.ndarray, "n 2"]

_FAINT = 0.15
_FEWEST_PIVOTS = 12
_MOST_PIVOTS = 50
_PIVOT_WORK = 3e6  # nodes times pivots
_RELAXING_WORK = 1e8  # pairs of nodes, over all rounds


class Placement(NamedTuple):
    """Positions, the names of the axes if they mean something, their aspect, and the nodes whose place is a guess."""

    positions: Positions
    axes: tuple[str, str] | None = None
    aspect: float = 1.0
    guessed: Int[np.ndarray, " few"] = np.zeros(0, int)

    @property
    def shape(self) -> float:
        """Width over height on the page, kept within what a panel can be."""
        width, height = np.ptp(self.positions, axis=0) * [1, self.aspect]
        return float(np.clip(width / max(height, 1e-3 * width), 0.6, 3.2))


def lay_out(network: Network) -> Placement:
    """The same network always gets the same layout."""
    links = link_matrix(network.n, network.edges)
    links = sparse.csr_array((links + links.T).sign())
    places = network.places
    known = places.known()
    positions = places.stated[:, :2].copy()  # a swarm in space is seen from above
    if known.mean() >= 0.5 and np.ptp(positions[known], axis=0).any():
        positions = _among_neighbours(links, positions, known)
        if not places.on_earth:
            return Placement(positions, ("x", "y"), guessed=np.flatnonzero(~known))
        # A degree of longitude shrinks towards the poles.
        shrink = math.cos(math.radians(positions[:, 1].mean()))
        return Placement(positions, ("longitude", "latitude"), 1 / max(shrink, 0.2), np.flatnonzero(~known))
    positions = _by_distance(links)
    positions = positions - positions.mean(axis=0)
    _, principal_axes = np.linalg.eigh(positions.T @ positions)
    return Placement(positions @ principal_axes[:, ::-1])  # its long side lies flat


def backbone(network: Network) -> Network:
    """Without the links that are faint at both ends. Elimination may link all nodes, and hops then tell nothing."""
    strongest = np.zeros(network.n)
    np.maximum.at(strongest, network.edges, network.weights[:, None])
    strong = network.edges[network.weights >= _FAINT * strongest[network.edges].min(axis=1)]
    tree = minimum_spanning_tree(link_matrix(network.n, network.edges, 1 / network.weights)).nonzero()
    edges = np.unique(np.sort(np.concatenate([strong, np.transpose(tree)]), axis=1), axis=0)
    return network.as_layer(edges, np.ones(len(edges)))


def _among_neighbours(links: sparse.csr_array, positions: Positions, known: Bool[np.ndarray, " n"]) -> Positions:
    """Put each node that has no coordinates at the mean of its neighbours, and a little aside so that it shows."""
    if not known.all():
        # A faint pull to the centre places a part of the network in which no node has coordinates.
        centre = positions[known].mean(axis=0)
        rows = sparse.csr_array(sparse.diags_array(links.sum(axis=1) + 1e-9) - links)[~known]
        pulls = -(rows[:, known] @ (positions[known] - centre))
        means = centre + np.asarray(spsolve(rows[:, ~known].tocsc(), pulls)).reshape(-1, 2)
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, len(means))
        aside = min(0.04, 0.2 / math.sqrt(len(known))) * np.ptp(positions[known], axis=0).max()
        positions[~known] = means + aside * np.c_[np.cos(angles), np.sin(angles)]
    return positions


def _by_distance(links: sparse.csr_array) -> Positions:
    """Classical scaling from a few pivots that lie far apart, then stress majorisation if the size allows."""
    n = len(links.indptr) - 1
    positions = _classical_scaling(links, n)
    positions += np.random.default_rng(0).normal(scale=min(0.02, 50 / n), size=(n, 2))  # twins would coincide
    rounds = min(300, int(_RELAXING_WORK / n**2))
    return positions if rounds < 10 else _relaxed(links, positions, rounds)


def _hops(links: sparse.csr_array, source: int | None = None) -> np.ndarray:
    """From one node or from all. Parts that only leaders join lie a little farther apart than any two linked nodes."""
    hops = dijkstra(links, indices=source)
    is_reached = np.isfinite(hops)
    hops[~is_reached] = hops[is_reached].max() + 2
    return hops


def _classical_scaling(links: sparse.csr_array, n: int) -> Positions:
    """Each pivot is the node farthest from the pivots before it."""
    pivots = min(n, np.clip(_PIVOT_WORK // n, _FEWEST_PIVOTS, _MOST_PIVOTS))
    to_nearest_pivot = _hops(links, 0)
    hops = [to_nearest_pivot]
    while len(hops) < pivots:
        hops.append(_hops(links, int(to_nearest_pivot.argmax())))
        to_nearest_pivot = np.minimum(to_nearest_pivot, hops[-1])
    squares = np.transpose(hops) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, directions = np.linalg.eigh(squares.T @ squares)
    positions = squares @ directions[:, -2:]
    return positions / np.maximum(positions.std(axis=0), 1e-3 * positions.std())


def _relaxed(links: sparse.csr_array, positions: Positions, rounds: int) -> Positions:
    """Move each node towards where its distances on the page would equal those in the network."""
    hops = _hops(links)
    positions = positions * (hops.max() / np.ptp(positions))
    np.fill_diagonal(hops, np.inf)
    stiffness = hops**-2
    total = stiffness.sum(axis=1, keepdims=True)
    for _ in range(rounds):
        push = 1 / (hops * (cdist(positions, positions) + 1e-9))
        wanted = ((stiffness - push) @ positions + push.sum(axis=1, keepdims=True) * positions) / total
        positions += 0.8 * (wanted - positions)
    return positions
