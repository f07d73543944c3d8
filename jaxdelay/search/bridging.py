"""Which new links stand in for which bridges."""

import numpy as np
from jaxtyping import Bool

from jaxdelay.network import Network
from jaxdelay.network.bridges import bridges, unled_nodes
from jaxdelay.network.connectivity import component_labels, roots
from jaxdelay.search.candidates import Edges, Indices, Links, Mask
from jaxdelay.search.stepwise.trials import Changed


def bridges_of(changed: Changed, network: Network) -> Mask:
    """Which of its branches are bridges."""
    return bridges(network.n, changed.links.edges, network.directed, changed.leaders)


def mended_by(further: Links, changed: Changed, network: Network, is_bridge: Mask) -> Bool[np.ndarray, "bridges links"]:
    """Whether each new link or feed reaches the nodes that each bridge's failure cuts off. An arc may not be enough."""
    n = network.n
    source, target = further.edges.T
    source = np.where(source == target, n, source)  # a feed comes from the reference
    anchored = changed
    if changed.leaders is None:  # any node that reaches all the others stands for the reference
        root = roots(n, changed.links.edges)[0] if network.directed else 0
        anchored = changed._replace(leaders=np.where(np.arange(n) == root, np.inf, 0))
    rows = []
    for branch in np.flatnonzero(is_bridge).tolist():
        links, leaders = anchored.weakened(branch, 0)
        assert leaders is not None
        is_cut_off = np.append(unled_nodes(n, links.edges[links.weights > 0], network.directed, leaders), False)
        crosses = is_cut_off[source] != is_cut_off[target]
        if network.directed and changed.leaders is None:  # the root may come to follow those that were cut off
            crosses |= ~is_cut_off[target]
        rows.append(crosses & (further.weights > 0))
    return np.array(rows)


class BridgeTree:
    """A network of mutual links, with each group of nodes that no single failure parts drawn together into one.

    The reference is node n. Where it hangs by one feed, no link can mend that, and it is left out.
    """

    def __init__(self, changed: Changed, network: Network) -> None:
        n = network.n
        ends = changed.branches().edges.copy()
        ends[ends[:, 0] == ends[:, 1], 0] = n
        is_bridge = bridges_of(changed, network)
        pinned = np.flatnonzero(np.isinf(np.zeros(n) if changed.leaders is None else changed.leaders))
        joined = np.concatenate([ends[~is_bridge], np.c_[pinned, np.full_like(pinned, n)]])
        self.groups = component_labels(n + 1, joined)
        self.edges = self.groups[ends[is_bridge]]
        if np.count_nonzero(self.edges == n) == 1:
            self.edges = self.edges[(self.edges != n).all(axis=1)]
        self.leaves = np.flatnonzero(np.bincount(self.edges.ravel()) == 1)

    @property
    def links_to_mend(self) -> int:
        """The fewest new links that leave no bridge in it (Eswaran and Tarjan)."""
        return (len(self.leaves) + 1) // 2

    def best_pairs(self, k: int) -> Edges:
        """At most k pairs of groups, whose links would mend the most bridges that k links can.

        They are the 2k leaves that span most of the tree, each joined to the one halfway round it.
        """
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import depth_first_order, dijkstra

        if not k or not len(self.leaves):
            return np.zeros((0, 2), np.int64)
        size = len(self.groups)
        tree = csr_array((np.ones(len(self.edges)), tuple(self.edges.T)), shape=(size, size))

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
