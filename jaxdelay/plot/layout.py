"""Where to draw each node: at the file's coordinates if it has them, and else by distance in the network."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import laplacian, shortest_path
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from jaxdelay.network import Network

_GEOGRAPHIC = ("longitude", "latitude")
_KEYS = (_GEOGRAPHIC, ("lon", "lat"), ("lng", "lat"), ("long", "lat"), ("x", "y"), ("pos",))
_PIVOTS = 50
_RELAXING_WORK = 1e8  # pairs of nodes, over all rounds


class Layout(NamedTuple):
    """Positions (n, 2), the names of the two axes if they mean something, and the aspect to draw them at."""

    positions: NDArray[np.float64]
    axes: tuple[str, str] | None = None
    aspect: float = 1.0


def lay_out(network: Network) -> Layout:
    """The same network always gets the same layout."""
    links = sparse.coo_array((np.ones(network.m), network.edges.T), shape=(network.n, network.n)).tocsr()
    links = links + links.T
    attributes = [network.node_attributes.get(node, {}) for node in network.nodes]
    folded = [{str(key).casefold(): value for key, value in each.items()} for each in attributes]
    for keys in _KEYS:
        positions = np.array([_point(each, keys) for each in folded])
        known = np.isfinite(positions.sum(axis=1))
        if known.mean() >= 0.5 and np.ptp(positions[known], axis=0).any():
            positions = _among_neighbours(links, positions, known)
            if "lat" not in keys[-1]:
                return Layout(positions, ("x", "y"))
            return Layout(positions, _GEOGRAPHIC, 1 / max(math.cos(math.radians(positions[:, 1].mean())), 0.2))
    return Layout(_by_distance(links))


def _point(attributes: Mapping[str, Any], keys: tuple[str, ...]) -> tuple[float, float]:
    try:
        values = [attributes[key] for key in keys] if len(keys) == 2 else attributes[keys[0]]
        x, y, *_ = re.findall(r"[^\s,;()\[\]!]+", values) if isinstance(values, str) else values
        return float(x), float(y)
    except (KeyError, TypeError, ValueError):
        return math.nan, math.nan


def _among_neighbours(links: Any, positions: NDArray[np.float64], known: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Put each node that has no coordinates at the mean of its neighbours, and a little aside so that it shows."""
    if not known.all():
        rows = sparse.csr_array(laplacian(links))[~known]
        means = spsolve(rows[:, ~known].tocsc(), -(rows[:, known] @ positions[known])).reshape(-1, 2)
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, len(means))
        positions[~known] = (
            means + 0.04 * np.ptp(positions[known], axis=0).max() * np.c_[np.cos(angles), np.sin(angles)]
        )
    return positions


def _by_distance(links: Any) -> NDArray[np.float64]:
    """Classical scaling from a few pivots, then stress majorisation for as long as the size allows."""
    n, random = links.shape[0], np.random.default_rng(0)
    squares = shortest_path(links, unweighted=True, indices=random.permutation(n)[:_PIVOTS]).T ** 2
    squares -= squares.mean(axis=0)
    positions = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)[0][:, :2]
    positions = positions + random.normal(scale=0.02 / math.sqrt(n), size=(n, 2))  # twins would coincide
    if (rounds := min(300, int(_RELAXING_WORK / n**2))) < 10:
        return positions
    hops = shortest_path(links, unweighted=True)
    positions *= hops.max() / np.ptp(positions)
    np.fill_diagonal(hops, np.inf)
    stiffness = hops**-2
    total = stiffness.sum(axis=1, keepdims=True)
    for _ in range(rounds):
        push = 1 / (hops * (cdist(positions, positions) + 1e-9))
        wanted = ((stiffness - push) @ positions + push.sum(axis=1, keepdims=True) * positions) / total
        positions += 0.8 * (wanted - positions)
    return positions
