"""Which absent links a breakdown tries, where each one costs work."""

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxdelay.measure.curve.interface import NodePairs, PerNode, PerPair
from jaxdelay.measure.model import Model
from jaxdelay.network import Network
from jaxdelay.network.geography import distances

_REGIONS = 4


def absent_among(network: Network, nodes: Int[np.ndarray, " nodes"]) -> tuple[NodePairs, PerPair]:
    """The absent links among these nodes, and their latencies. Those whose latency is not known are left out."""
    first, second = np.meshgrid(nodes, nodes, indexing="ij")
    is_pair = first != second if network.directed else first < second
    pairs = np.column_stack([first[is_pair], second[is_pair]])
    is_present = np.isin(pairs @ [network.n, 1], network.edges @ [network.n, 1])
    pairs = pairs[~is_present]
    if network.latency is None:
        return pairs, np.zeros(len(pairs))
    if not network.speed:
        return pairs[:0], np.zeros(0)
    latency = distances(network, pairs) / network.speed
    is_known = np.isfinite(latency)
    return pairs[is_known], latency[is_known]


def far_apart_nodes(model: Model, variance: PerNode | None) -> Int[np.ndarray, " nodes"]:
    """The noisiest node of each of a few regions that lie far apart. Links between them tend to help most.

    The two nodes that an output sees most count too, however close they are.
    """
    network = model.network
    seen = np.ones(network.n) if model.output is None else np.sum(model.output**2, axis=0)
    if variance is not None:
        seen = seen * variance
    lengths = sparse.csr_array((1 / network.weights, tuple(network.edges.T)), shape=(network.n, network.n))
    lengths = lengths + lengths.T

    # Each region's centre is the node farthest from the centres before it.
    from_centres = [dijkstra(lengths, indices=seen.argmax())]
    while len(from_centres) < min(_REGIONS, network.n):
        farthest = np.min(from_centres, axis=0).argmax()
        from_centres.append(dijkstra(lengths, indices=farthest))
    regions = np.argmin(from_centres, axis=0)
    nodes = [np.where(regions == region, seen, -1).argmax() for region in range(len(from_centres))]
    if model.output is not None:
        nodes.extend(np.argsort(seen)[-2:])
    return np.unique(nodes)
