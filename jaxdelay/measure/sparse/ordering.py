"""The order of elimination: least degree first, many nodes at a time. It runs on the host and reads no weights.

Eliminating a node links all its neighbours. Nodes that come to have the same neighbours are kept as one group, so the
graph shrinks though it fills in, and they leave together, as the pivots of one dense *front*.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Indices = NDArray[np.integer]

SHAPES = ((1, 4), (2, 16), (8, 48), (32, 160), (128, 512))
"""The most pivots and neighbours of a front, stage by stage. Each shape that is used is compiled once."""


class Round(NamedTuple):
    """Fronts that no link joins, so that they can be eliminated at once. Rows list nodes, and are padded with -1."""

    pivots: Indices
    neighbours: Indices


class Graph:
    """What is left to eliminate. `links` joins the groups, and each to itself."""

    def __init__(self, n: int, edges: Indices) -> None:
        self.nodes = self.group = np.arange(n, dtype=np.int32)
        rows, columns = (np.concatenate([edges[:, end], edges[:, 1 - end], self.nodes]) for end in (0, 1))
        self.links = _pattern(rows, columns, (n, n))
        self.random = np.random.default_rng(0)

    def rounds(self, most_links: float) -> Iterator[Round]:
        """Eliminate while it pays and the groups keep to `most_links`. The `nodes` left are the dense core."""
        for most, width in SHAPES:
            begun = False
            while len(self.nodes) > max(32, 4 * width):
                size = np.bincount(self.group)
                reach = self.links @ size
                fits = reach - np.minimum(size, most) < width  # the last neighbour of every front is the ground
                # A stage must be worth compiling, and a round worth a pass over the graph.
                if size[fits].sum() < len(self.nodes) / (32 if begun else 8):
                    break
                begun, chosen = True, self._independent(fits, reach - size)
                if self.links.nnz + np.sum(np.diff(self.links.indptr)[chosen].astype(float) ** 2) > most_links:
                    return
                yield self._eliminate(chosen, most, width)

    def _independent(self, free: NDArray[np.bool_], degree: Indices) -> Indices:
        """Groups among the `free` of which no two are linked, those of low degree first (Luby's method)."""
        rank = np.where(free, degree + self.random.random(len(free)), np.inf)
        chosen = np.zeros_like(free)
        for _ in range(3):
            if not len(rest := np.flatnonzero(rank < np.inf)):
                break
            rows = self.links[rest]
            wins = rank[rest] == np.minimum.reduceat(rank[rows.indices], rows.indptr[:-1])
            chosen[rest[wins]] = True
            rank[rows.indices[np.repeat(wins, np.diff(rows.indptr))]] = np.inf
        return np.flatnonzero(chosen)

    def _eliminate(self, chosen: Indices, most: int, width: int) -> Round:
        groups, count = len(self.links.indptr) - 1, len(self.nodes)
        members = _pattern(self.group, np.arange(count, dtype=np.int32), (groups, count))
        pivots = _rows(members[chosen], most)
        stays = np.ones(count, bool)
        stays[pivots[pivots >= 0]] = False
        members.data = stays[members.indices]
        touched = self.links[chosen]
        neighbours, names = _rows(touched @ members, width), np.append(self.nodes, np.int32(-1))
        self.nodes, self.group = self.nodes[stays], self.group[stays]
        self._regroup(self.links + touched.T.tocsr() @ touched, merge=most > 1)
        return Round(names[pivots], names[neighbours])

    def _regroup(self, links: csr_array, *, merge: bool) -> None:
        """Drop the groups that are gone, and merge those with equal rows. A false match would only add fill."""
        alive = np.bincount(self.group, minlength=len(links.indptr) - 1) > 0
        kept, label = np.flatnonzero(alive), np.cumsum(alive, dtype=np.int32) - 1
        self.links, self.group = links[kept][:, kept], label[self.group]
        if merge and len(kept):
            digests, label = np.unique(self.links @ self.random.integers(2**62, size=len(kept)), return_inverse=True)
            into = _pattern(np.arange(len(kept)), label, (len(kept), len(digests)))
            self.links, self.group = into.T.tocsr() @ self.links @ into, label[self.group]


def _pattern(rows: Indices, columns: Indices, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows), bool), (rows.astype(np.int32), columns.astype(np.int32))), shape)


def _rows(pattern: csr_array, width: int) -> Indices:
    """The first `width` columns of each row, padded with -1."""
    places = pattern.indptr[:-1, None] + np.arange(width, dtype=np.int32)
    return np.append(pattern.indices, np.int32(-1))[np.where(places < pattern.indptr[1:, None], places, -1)]
