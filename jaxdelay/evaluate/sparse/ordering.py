"""The order of elimination. It is found on the host, and reads no weights.

Eliminating a node links all its neighbours. Nodes of up to three links go first, since that adds no more links than it
removes. METIS orders the rest by nested dissection: a small cut goes last, and each side of it is ordered likewise.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

Indices = NDArray[np.integer]

_FEW_LINKS = 3
_REGIONS = 2048
_BORDERS_A_NODE = 6
"""A random graph's narrowest cuts have at least one node to so many of the links that close its cycles."""


def adjacency(n: int, edges: Indices) -> csr_array:
    """The symmetric pattern of the links, each pair once and with no diagonal."""
    ends = edges[edges[:, 0] != edges[:, 1]].astype(np.int32)
    return csr_array((np.ones(ends.size, bool), (ends.ravel(), ends[:, ::-1].ravel())), (n, n))


def elimination_order(links: csr_array) -> Indices:
    """The nodes, first to last."""
    random = np.random.default_rng(0)
    nodes = np.arange(len(links.indptr) - 1, dtype=np.int32)
    order = []
    while len(nodes):
        chosen = _independent(links, random)
        if chosen.sum() < len(nodes) / 64:  # no longer worth a pass over the graph
            order.append(nodes[_dissected(links)])
            break
        order.append(nodes[chosen])
        nodes = nodes[~chosen]
        links = _after_eliminating(links, chosen)
    return np.concatenate(order)


def has_no_small_cuts(links: csr_array, widest: int) -> bool:
    """Whether the graph is plainly like a random one, whose cuts have more than `widest` nodes. It takes linear time.

    Its hubs are left out, since they alone may be a small cut. Then both signs must show. Distances from one node give
    no small cut. And when the graph is shrunk to regions, far more of these border on each other than on any map.
    """
    n = len(links.indptr) - 1
    if n <= 2 * widest or links.nnz / 2 <= _BORDERS_A_NODE * widest:
        return False
    others = np.sort(np.argpartition(-np.diff(links.indptr), widest // 4)[widest // 4 :])
    links = links[others][:, others]
    n = len(others)
    reached, parents = breadth_first_order(links, np.diff(links.indptr).argmax())
    # The queue of the search, as it stands halfway, is a cut.
    is_early = np.zeros(n, bool)
    is_early[reached[: len(reached) // 2]] = True
    queue = is_early[parents[reached[max(1, len(reached) // 2) :]]]
    if queue.sum() <= widest:
        return False

    centres = np.random.default_rng(0).choice(n, min(_REGIONS, n), replace=False)
    regions = dijkstra(links, indices=centres, unweighted=True, min_only=True, return_predecessors=True)[2]
    borders = adjacency(n, regions.clip(0)[np.column_stack(links.nonzero())])
    return borders.nnz / 2 > _BORDERS_A_NODE * max(widest, len(centres) * 2)


def _independent(links: csr_array, random: np.random.Generator) -> NDArray[np.bool_]:
    """Nodes of few links of which no two are linked, those of fewest first (Luby's method)."""
    degrees = np.diff(links.indptr)
    rank = degrees + random.random(len(degrees))
    is_free = degrees <= _FEW_LINKS
    rows, columns = links.nonzero()
    chosen = np.zeros_like(is_free)
    for _ in range(3):
        is_contest = is_free[rows] & is_free[columns]
        rows = rows[is_contest]
        columns = columns[is_contest]
        wins = is_free.copy()
        wins[rows[rank[rows] >= rank[columns]]] = False
        chosen |= wins
        is_free &= ~wins
        is_free[columns[wins[rows]]] = False
    return chosen


def _after_eliminating(links: csr_array, chosen: NDArray[np.bool_]) -> csr_array:
    to_rest = links[:, ~chosen]
    touched = to_rest[chosen]
    filled = csr_array(to_rest[~chosen] + touched.T.tocsr() @ touched)
    rows = np.repeat(np.arange(len(filled.indptr) - 1), np.diff(filled.indptr))
    filled.data = filled.indices != rows
    filled.eliminate_zeros()
    return filled


def _dissected(links: csr_array) -> Indices:
    import pymetis

    index_type = pymetis.zero_copy_dtype()
    starts = np.asarray(links.indptr, index_type)
    neighbours = np.asarray(links.indices, index_type)
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))
    return np.asarray(order)
