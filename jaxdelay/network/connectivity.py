"""Which nodes can agree: components, and for arcs the groups that listen to nobody else."""

import numpy as np
from numpy.typing import NDArray

_FEW_LINKS = 200  # below this, a loop is quicker than NumPy's calls


def component_labels(n: int, edges: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each of `n` nodes, the smallest position in its component."""
    if max(n, len(edges)) < _FEW_LINKS:
        return np.array(_by_union(n, edges.tolist()), dtype=np.int64)
    root = np.arange(n)
    i, j = edges.T
    while len(i):
        # Hang the later end of each link on the earlier one, then halve the paths until each tree is flat.
        np.minimum.at(root, np.maximum(i, j), np.minimum(i, j))
        above = root[root]
        while np.any(root != above):
            root = above
            above = root[root]
        # Only the links between two trees are left for the next round.
        i = root[i]
        j = root[j]
        apart = i != j
        i = i[apart]
        j = j[apart]
    return root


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


def strong_labels(n: int, arcs: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each node, the number of the group in which every node reaches every other."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    matrix = coo_array((np.ones(len(arcs), bool), tuple(arcs.T)), shape=(n, n))
    _, labels = connected_components(matrix, connection="strong")
    return labels.astype(np.int64)


def roots(n: int, arcs: NDArray[np.int64]) -> NDArray[np.int64]:
    """One node from each group that no arc enters. With just one such group, its nodes reach all others."""
    labels = strong_labels(n, arcs)
    source, target = labels[arcs.T]
    entered = target[source != target]
    _, first_of_group = np.unique(labels, return_index=True)
    return np.sort(np.delete(first_of_group, entered))
