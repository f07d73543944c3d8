"""What no update tells, and the links alone do: which new links mend bridges, and which parts lack a leader."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxdelay.compute.arrays import Floats, Indices, Mask, as_scalar
from jaxdelay.evaluate.choice import evaluator_of
from jaxdelay.evaluate.dense.matrices import laplacian_of
from jaxdelay.model.branches import REFERENCE, Branches, across
from jaxdelay.model.model import Model, bridges_of, joining_edges, standing
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.connectivity import component_labels, link_matrix, roots, source_labels, unled_nodes

_MOST_INVERTED = 1500  # nodes


class CutOff(NamedTuple):
    """The nodes that each of some failures cuts off, with a last column for the reference.

    A new branch mends a failure if it reaches those nodes from the others. An arc may not be enough.

    Attributes:
        has_loose_root: whether the links are arcs with no leader, so that the root may come to follow those cut off.
    """

    nodes: Bool[np.ndarray, "failures n+1"]
    has_loose_root: bool

    @classmethod
    def of(cls, intact: Any, failed: Iterable[Any]) -> "CutOff":
        """From a `System`, and the same after each failure."""
        n = intact.n
        # Any node that reaches all the others stands for the reference.
        root = roots(n, joining_edges(intact))[0] if intact.directed else 0
        drifts = intact.subspace.drifts
        of_the_root = 1.0 * (np.arange(n) == root)
        rows = [
            unled_nodes(n, joining_edges(each), each.directed, of_the_root if drifts else each.leaders)
            for each in failed
        ]
        return cls(np.pad(rows, ((0, 0), (0, 1))), intact.directed and drifts)

    def mended(self, failures: Indices, further: Branches) -> Bool[np.ndarray, "failures links"]:
        """Whether each new branch mends each of these failures."""
        source, listener = (self.nodes[failures][:, ends] for ends in further.ends.T)
        crosses = ~(source & listener) if self.has_loose_root else source != listener
        return crosses & (further.weights > 0)

    def counts_mended(self, further: Branches) -> Floats:
        """The sum of `mended` over all the failures, in memory that does not grow with their number."""
        source, listener = further.ends.T
        nodes = self.nodes.astype("float32")
        together = nodes.T @ nodes  # how many failures cut off both of two nodes
        counts = len(nodes) - together[source, listener] if self.has_loose_root else across(together, further.ends)
        return np.where(further.weights > 0, counts, 0)


class BridgeTree:
    """A network of mutual links, with each group of nodes that no single failure parts drawn together into one.

    The reference is node n. Where it hangs by one feed, no link can mend that, and it is left out.
    """

    def __init__(self, system: System) -> None:
        n = system.n
        ends = standing(system).ends
        ends = np.where(ends == REFERENCE, n, ends).astype(np.int64)
        is_bridge = bridges_of(system)
        pinned = np.flatnonzero(~system.subspace.moving)
        lines = joining_edges(system.changed(weights=0 * system.weights))
        joined = np.concatenate([ends[~is_bridge], lines, np.c_[pinned, np.full_like(pinned, n)]])
        self.groups = component_labels(n + 1, joined)
        self.edges = self.groups[ends[is_bridge]]
        if np.count_nonzero(self.edges == n) == 1:
            self.edges = self.edges[(self.edges != n).all(axis=1)]
        self.leaves = np.flatnonzero(np.bincount(self.edges.ravel()) == 1)

    @property
    def links_to_mend(self) -> int:
        """The fewest new links that leave no bridge in it (Eswaran and Tarjan)."""
        return (len(self.leaves) + 1) // 2

    def best_pairs(self, k: int) -> Indices:
        """At most k pairs of groups, whose links would mend the most bridges that k links can.

        They are the 2k leaves that span most of the tree, each joined to the one halfway round it.
        """
        from scipy.sparse.csgraph import depth_first_order, dijkstra

        if not k or not len(self.leaves):
            return np.zeros((0, 2), np.int64)
        tree = link_matrix(len(self.groups), self.edges)

        def furthest_from(groups: Indices) -> tuple[int, Indices]:
            depth, towards, *_ = dijkstra(tree, False, groups, return_predecessors=True, min_only=True)
            return int(self.leaves[depth[self.leaves].argmax()]), towards

        first, _ = furthest_from(self.leaves[:1])
        spanned = [first]
        for _ in range(min(2 * k, len(self.leaves)) - 1):
            group, towards = furthest_from(np.array(spanned))
            while towards[group] >= 0:
                spanned.append(group)
                group = towards[group]
        order, _ = depth_first_order(tree, first, directed=False)
        chosen = order[np.isin(order, np.intersect1d(spanned, self.leaves))]
        count = (len(chosen) + 1) // 2
        return np.sort(np.c_[chosen[:count], chosen[-count:]], axis=1)


@dataclass
class SourceGroups:
    """The groups of nodes that listen to no others. Each needs a leader."""

    network: Network

    @cached_property
    def labels(self) -> Indices:
        """The group of each node, or -1."""
        network = self.network
        return source_labels(network.n, network.edges, network.directed)

    def unled(self, gains: Floats) -> Mask:
        """The nodes of the groups with no leader."""
        is_led = np.zeros(self.network.n + 1, bool)
        is_led[self.labels[gains > 0]] = True
        is_led[-1] = True
        return ~is_led[self.labels]

    def count_unled(self, gains: Floats) -> int:
        """How many groups have no leader."""
        return len(np.unique(self.labels[self.unled(gains)]))

    @cached_property
    def variances(self) -> Floats:
        """Of each node within its group, with mutual links and no delay. The least marks the best first leader."""
        network = self.network
        variances = np.zeros(network.n)
        labels, sizes = np.unique(self.labels[self.labels >= 0], return_counts=True)
        for label in labels[sizes > 1]:
            is_member = self.labels == label
            rows = is_member[network.edges].all(axis=1)
            edges = (np.cumsum(is_member) - 1)[network.edges[rows]]
            variances[is_member] = _variances(int(is_member.sum()), edges, network.weights[rows])
        return variances


def _variances(n: int, edges: Indices, weights: Floats) -> Floats:
    if n <= _MOST_INVERTED:  # the constant that makes it invertible adds alike to every node
        return np.linalg.inv(laplacian_of(n, edges, weights) + weights.mean() / n).diagonal() / 2
    pairs, pair_of = np.unique(np.sort(edges, axis=1), axis=0, return_inverse=True)
    mutual = Network(range(n), pairs, np.bincount(pair_of.ravel(), weights).astype(float))
    return np.asarray(evaluator_of(Model.plain(mutual)).node_variance(as_scalar(0)))
