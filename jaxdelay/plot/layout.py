"""Where to draw each node: at the file's coordinates if it has them, and else by distance in the network."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from jaxdelay.network import Network
from jaxdelay.network.attributes import column_of, names_in
from jaxdelay.network.geography import coordinates
from jaxdelay.network.words import as_numbers

Positions = Float[np.ndarray, "n 2"]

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
    links = sparse.csr_array((np.ones(network.m), tuple(network.edges.T)), shape=(network.n, network.n))
    links = sparse.csr_array((links + links.T).sign())
    for axes, positions in _stated(network):
        known = np.isfinite(positions.sum(axis=1))
        if known.mean() >= 0.5 and np.ptp(positions[known], axis=0).any():
            positions = _among_neighbours(links, positions, known)
            # A degree of longitude shrinks towards the poles.
            shrink = math.cos(math.radians(positions[:, 1].mean())) if axes[1] == "latitude" else 1
            return Placement(positions, axes, 1 / max(shrink, 0.2), np.flatnonzero(~known))
    positions = _by_distance(links)
    positions = positions - positions.mean(axis=0)
    _, principal_axes = np.linalg.eigh(positions.T @ positions)
    return Placement(positions @ principal_axes[:, ::-1])  # its long side lies flat


def _stated(network: Network) -> Iterator[tuple[tuple[str, str], Positions]]:
    """Each kind of coordinates that the nodes have, with NaN for a node that lacks them."""
    if not network.node_attributes:
        return
    records = [network.node_attributes.get(node, {}) for node in network.nodes]
    names = {str(name).casefold(): name for name in names_in(records)}
    if any(name.startswith("lat") for name in names):
        yield ("longitude", "latitude"), coordinates(network)
    if "x" in names and "y" in names:
        yield ("x", "y"), np.column_stack([as_numbers(column_of(records, names[axis])) for axis in "xy"])
    if "pos" in names:
        yield ("x", "y"), np.array([_point(value) for value in column_of(records, names["pos"])])


def _point(value: object) -> tuple[float, float]:
    try:
        x, y, *_ = re.findall(r"[^\s,;()\[\]!]+", value) if isinstance(value, str) else cast(Iterable[float], value)
        return float(x), float(y)
    except (TypeError, ValueError):
        return math.nan, math.nan


def _among_neighbours(links: sparse.csr_array, positions: Positions, known: Bool[np.ndarray, " n"]) -> Positions:
    """Put each node that has no coordinates at the mean of its neighbours, and a little aside so that it shows."""
    if not known.all():
        rows = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)[~known]
        means = np.asarray(spsolve(rows[:, ~known].tocsc(), -(rows[:, known] @ positions[known]))).reshape(-1, 2)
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
