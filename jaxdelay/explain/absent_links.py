"""Which absent links may be added, and which of them a breakdown tries where each one costs work."""

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.model.model import Model
from jaxdelay.network import Network, geography
from jaxdelay.network.merging import rows_among

_REGIONS = 4
_FEW_PAIRS = 6


def pairs_to_try(model: Model, variance: Floats | None, *, every: bool) -> tuple[Indices, bool]:
    """Absent links that may be added: `every` one, or a likely few. And whether they are all that there are."""
    network = model.network
    if network.range is None:
        nodes = np.arange(network.n) if every else far_apart_nodes(model, variance)
        first, second = np.triu_indices(len(nodes), 1)
        return _allowed(model, np.column_stack([nodes[first], nodes[second]])), every
    pairs = _allowed(model, geography.pairs_in_range(network))
    if every or len(pairs) <= _FEW_PAIRS:
        return pairs, True
    sums = np.zeros(len(pairs)) if variance is None else variance[pairs].sum(axis=1)
    return pairs[np.argsort(-sums, kind="stable")[:_FEW_PAIRS]], False


def allowed_pairs(model: Model) -> Bool[np.ndarray, "n n"]:
    """Which mutual links may be added, above the diagonal."""
    network = model.network
    if network.range is not None:
        allowed = np.zeros((network.n, network.n), bool)
        allowed[tuple(_allowed(model, geography.pairs_in_range(network)).T)] = True
        return allowed
    moving = model.subspace.moving
    allowed = np.triu(np.logical_or.outer(moving, moving), 1)
    allowed[tuple(network.edges.T)] = False
    return allowed


def _allowed(model: Model, pairs: Indices) -> Indices:
    """The absent links between these pairs, either way round, to which some node other than the reference listens."""
    network = model.network
    moving = np.asarray(model.subspace.moving)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if network.directed:
        pairs = np.vstack([pairs, pairs[:, ::-1]])
    is_heard = moving[pairs[:, 1]] if network.directed else moving[pairs].any(axis=1)
    return pairs[is_heard & (rows_among(pairs, network.edges) < 0)]


def with_latencies(network: Network, pairs: Indices) -> tuple[Indices, Floats]:
    """Those of the absent links whose latency is known, and their latencies."""
    if network.latency is None:
        return pairs, np.zeros(len(pairs))
    if not network.speed:
        return pairs[:0], np.zeros(0)
    latency = geography.distances(network, pairs) / network.speed
    is_known = np.isfinite(latency)
    return pairs[is_known], latency[is_known]


def far_apart_nodes(model: Model, variance: Floats | None) -> Int[np.ndarray, " nodes"]:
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
