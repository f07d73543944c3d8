"""Which nodes can agree, which follow no leader, and which links and nodes the network cannot lose."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FEW_LINKS = 2000  # below this, a loop takes less time than importing and calling SciPy
Edges = NDArray[np.int64]
Mask = NDArray[np.bool_]


def link_matrix(n: int, edges: NDArray[np.integer], values: NDArray[np.float64] | None = None) -> "csr_array":
    """For SciPy's graph routines: a row to each source, with these values or with ones."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(edges)) if values is None else values, tuple(edges.T)), shape=(n, n))


def component_labels(n: int, edges: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each of `n` nodes, the smallest position in its component."""
    if max(n, len(edges)) < _FEW_LINKS:
        return np.array(_by_union(n, edges.tolist()), dtype=np.int64)
    labels = _labels(n, edges, "weak")
    _, first_of_component = np.unique(labels, return_index=True)
    return first_of_component[labels]


def _by_union(n: int, edges: list[list[int]]) -> list[int]:
    """Rem's union-find, in which a node's parent is never after it."""
    parent = list(range(n))
    for i, j in edges:
        while parent[i] != parent[j]:
            # Climb from the end whose parent is later, and move it into the other end's tree on the way.
            if parent[i] < parent[j]:
                i, j = j, i
            above = parent[i]
            parent[i] = parent[j]
            i = above
    # Parents come first, so one pass takes every node to its root.
    for node in range(n):
        parent[node] = parent[parent[node]]
    return parent


def _labels(n: int, arcs: NDArray[np.int64], connection: str) -> NDArray[np.int64]:
    from scipy.sparse.csgraph import connected_components

    return connected_components(link_matrix(n, arcs), connection=connection)[1].astype(np.int64)


def strong_labels(n: int, arcs: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each node, the number of the group in which every node reaches every other."""
    return _labels(n, arcs, "strong")


def roots(n: int, arcs: NDArray[np.int64]) -> NDArray[np.int64]:
    """One node from each group that no arc enters. With just one such group, its nodes reach all others."""
    labels = strong_labels(n, arcs)
    source, target = labels[arcs.T]
    entered = target[source != target]
    _, first_of_group = np.unique(labels, return_index=True)
    return np.sort(np.delete(first_of_group, entered))


def source_labels(n: int, edges: Edges, directed: bool) -> NDArray[np.int64]:
    """For each node, the number of its group if that listens to no other, and else -1. Each group needs a leader."""
    if not directed:
        return component_labels(n, edges)
    labels = strong_labels(n, edges)
    return np.where(np.isin(labels, labels[roots(n, edges)]), labels, -1)


def sole_leaders(n: int, edges: Edges, directed: bool, leaders: NDArray[np.float64]) -> Mask:
    """The leaders without which some nodes would follow none."""
    labels = source_labels(n, edges, directed)
    is_needed = (leaders > 0) & (labels >= 0)
    return is_needed & (np.bincount(labels[is_needed], minlength=n)[labels] == 1)


def unled_nodes(n: int, edges: Edges, directed: bool, leaders: NDArray[np.float64]) -> Mask:
    """The nodes that no leader reaches."""
    if not directed:
        labels = component_labels(n, edges)
        return ~np.isin(labels, labels[leaders > 0])
    from scipy.sparse.csgraph import breadth_first_order

    unled = np.ones(n + 1, bool)
    unled[breadth_first_order(link_matrix(n + 1, _with_feeds(n, edges, leaders > 0)), n)[0]] = False
    return unled[:n]


def bridges(n: int, edges: Edges, directed: bool = False, leaders: NDArray[np.float64] | None = None) -> Mask:
    """The links without which the nodes cannot agree. With leaders, the feeds of those of finite gain follow them."""
    if leaders is None:
        return _essential_arcs(n, edges, None) if directed else _undirected_bridges(n, edges)
    # A feed is a link from the reference, which is node n, and is every node of infinite gain too.
    links = _with_feeds(n, edges, (leaders > 0) & (leaders < np.inf))
    position = np.append(np.where(leaders == np.inf, n, np.arange(n)), n)
    links = position[links]
    return _essential_arcs(n + 1, links, n) if directed else _undirected_bridges(n + 1, links, n)


def cut_nodes(n: int, edges: Edges, directed: bool = False, leaders: NDArray[np.float64] | None = None) -> Mask:
    """The nodes without which the rest cannot agree: they fall apart, or some are cut off from every leader."""
    if directed:
        return np.array([not _agree_without(node, n, edges, leaders) for node in range(n)])
    if leaders is None:
        return _articulation_points(n, edges, 0)
    return _articulation_points(n + 1, _with_feeds(n, edges, leaders > 0), n)[:n]


def _agree_without(node: int, n: int, arcs: Edges, leaders: NDArray[np.float64] | None) -> bool:
    rest = arcs[(arcs != node).all(axis=1)]
    if leaders is None:
        return len(roots(n, rest)) == 2  # the lost node is one
    return not np.delete(unled_nodes(n, rest, True, leaders), node).any()


def _articulation_points(n: int, edges: Edges, root: int) -> Mask:
    """By Hopcroft and Tarjan's search in depth. With networkx, a large network would take far longer than its ρ_ss."""
    both_ways = link_matrix(n, np.concatenate([edges, edges[:, ::-1]]))
    neighbours: list[int] = np.asarray(both_ways.indices).ravel().tolist()
    starts: list[int] = np.asarray(both_ways.indptr).ravel().tolist()
    unread = starts[:-1]
    depth = [-1] * n
    highest = [0] * n  # the least depth that one link reaches from a node's subtree
    parts_below = [0] * n
    depth[root] = 0
    path = [root]
    while path:
        node = path[-1]
        if unread[node] < starts[node + 1]:
            other = neighbours[unread[node]]
            unread[node] += 1
            if depth[other] < 0:
                depth[other] = len(path)
                highest[other] = len(path)
                path.append(other)
            elif depth[other] < highest[node]:
                highest[node] = depth[other]
            continue
        path.pop()
        if path:
            parent = path[-1]
            parts_below[parent] += highest[node] >= depth[parent]
            highest[parent] = min(highest[parent], highest[node])
    parts_below[root] -= 1  # nothing lies above it
    return np.array(parts_below) > 0


def _with_feeds(n: int, edges: Edges, is_fed: Mask) -> Edges:
    fed = np.flatnonzero(is_fed)
    return np.concatenate([edges, np.stack([np.full_like(fed, n), fed], axis=1)])


def _spanning_tree(n: int, edges: Edges, directed: bool, root: int) -> tuple[NDArray[np.int64], NDArray[np.int64], int]:
    """Each node's parent, the link that leads to it from there, and how many nodes the root reaches. -1 is none."""
    from scipy.sparse.csgraph import breadth_first_order

    order, parent = breadth_first_order(link_matrix(n, edges), root, directed=directed)
    link_to = np.full(n, -1)
    for start, end in [edges.T] if directed else [edges.T, edges.T[::-1]]:
        rows = np.flatnonzero(parent[end] == start)
        link_to[end[rows]] = rows  # of links in parallel, one is taken
    return np.maximum(parent, -1), link_to, len(order)


def _undirected_bridges(n: int, edges: Edges, root: int = 0) -> Mask:
    """Send a random flow along each link outside a spanning tree, and back through the tree. No flow takes a bridge."""
    parent, link_to, _ = _spanning_tree(n, edges, False, root)
    children = np.flatnonzero(link_to >= 0)
    # The flows are whole numbers, small enough that their sums are exact.
    flow = np.random.default_rng(0).integers(1, 2**53 // (2 * len(edges)), len(edges))
    flow[link_to[children]] = 0
    # What leaves each node, and then each subtree. Position n stands for what is above the root.
    outflow = np.bincount(edges[:, 0], flow, n + 1) - np.bincount(edges[:, 1], flow, n + 1)
    ancestor = np.append(np.where(parent < 0, n, parent), np.int64(n))
    while (ancestor < n).any():  # each round doubles the depth that is summed
        outflow += np.bincount(ancestor, np.where(ancestor < n, outflow, 0), n + 1)
        ancestor = ancestor[ancestor]
    is_bridge = np.zeros(len(edges), bool)
    is_bridge[link_to[children]] = outflow[children] == 0
    return is_bridge


def _essential_arcs(n: int, arcs: Edges, reference: int | None) -> Mask:
    """Only the arcs of one spanning tree can be essential, so each of those is taken out in turn."""
    root = int(roots(n, arcs)[0]) if reference is None else reference
    _, link_to, reached = _spanning_tree(n, arcs, True, root)
    is_essential = np.zeros(len(arcs), bool)
    for row in link_to[link_to >= 0]:
        rest = np.delete(arcs, row, axis=0)
        if reference is None:  # another node may then be the one that reaches all
            is_essential[row] = len(roots(n, rest)) > 1
        else:
            is_essential[row] = _spanning_tree(n, rest, True, root)[2] < reached
    return is_essential
