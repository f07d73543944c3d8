"""Which nodes can agree: components, and for arcs the groups that listen to nobody else."""

import numpy as np
from numpy.typing import NDArray

_FEW_LINKS = 200  # below this, a loop is quicker than NumPy's calls


def component_labels(n: int, edges: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each of `n` nodes, the smallest position in its component."""
    if max(n, len(edges)) < _FEW_LINKS:
        return np.array(_by_union(n, edges.tolist()), dtype=np.int64)
    root, (i, j) = np.arange(n), edges.T
    while len(i):
        np.minimum.at(root, np.maximum(i, j), np.minimum(i, j))
        while np.any(root != (above := root[root])):
            root = above
        i, j = root[i], root[j]
        apart = i != j
        i, j = i[apart], j[apart]
    return root


def _by_union(n: int, edges: list[list[int]]) -> list[int]:
    root = list(range(n))
    for i, j in edges:
        while (above := root[i]) != (other := root[j]):  # Rem's algorithm: a node's parent is never after it
            if above < other:
                i, j, above, other = j, i, other, above
            root[i], i = other, above
    for node in range(n):
        root[node] = root[root[node]]
    return root


def strong_labels(n: int, arcs: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each node, the number of the group in which every node reaches every other."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    matrix = coo_array((np.ones(len(arcs), bool), tuple(arcs.T)), shape=(n, n))
    return connected_components(matrix, connection="strong")[1].astype(np.int64)


def roots(n: int, arcs: NDArray[np.int64]) -> NDArray[np.int64]:
    """One node from each group that no arc enters. With just one such group, its nodes reach all others."""
    labels = strong_labels(n, arcs)
    source, target = labels[arcs.T]
    first = np.unique(labels, return_index=True)[1]
    return np.sort(np.delete(first, target[source != target]))
