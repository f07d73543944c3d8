"""The parts of a network that follow no leader yet. No update tells what a part's first leader does."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices, Mask, as_scalar
from jaxdelay.evaluate.choice import evaluator_of
from jaxdelay.evaluate.dense.matrices import laplacian_of
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.connectivity import component_labels, roots, strong_labels

_MOST_INVERTED = 1500  # nodes


@dataclass
class SourceGroups:
    """The groups of nodes that listen to no others. Each needs a leader."""

    network: Network

    @cached_property
    def labels(self) -> Indices:
        """The group of each node, or -1."""
        network = self.network
        if not network.directed:
            return component_labels(network.n, network.edges)
        labels = strong_labels(network.n, network.edges)
        return np.where(np.isin(labels, labels[roots(network.n, network.edges)]), labels, -1)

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
