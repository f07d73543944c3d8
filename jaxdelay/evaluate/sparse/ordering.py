"""The order of elimination, and its tree. They are found on the host, and read no weights.

Eliminating a node links all its neighbours. Nodes of up to three links go first, since that adds no more links than it
removes. METIS orders the rest by nested dissection: a small cut goes last, and each side of it is ordered likewise.

The tree tells what each node will be linked to, without making any fill.
A node's parent is the first of its neighbours to be eliminated after it. Those neighbours are the ancestors that
some node of its subtree is linked to. Nodes are numbered in postorder, so each subtree is a range that ends at its top.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.compute.arrays import Indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FEW_LINKS = 3
_LARGE_MESH = 1000  # nodes left to order, from which the order shows in the time
_REGIONS = 2048
_BORDERS_A_NODE = 6
"""A random graph's narrowest cuts have at least one node to so many of the links that close its cycles."""


def adjacency(n: int, edges: Indices) -> csr_array:
    """The symmetric pattern of the links, each pair once and with no diagonal."""
    from scipy.sparse import csr_array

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
    from scipy.sparse.csgraph import breadth_first_order, dijkstra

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
    from scipy.sparse import csr_array

    to_rest = links[:, ~chosen]
    touched = to_rest[chosen]
    filled = csr_array(to_rest[~chosen] + touched.T.tocsr() @ touched)
    rows = np.repeat(np.arange(len(filled.indptr) - 1), np.diff(filled.indptr))
    filled.data = filled.indices != rows
    filled.eliminate_zeros()
    return filled


def _dissected(links: csr_array) -> Indices:
    try:
        import pymetis
    except ImportError:  # it has no wheel for some platforms
        return _by_minimum_degree(links)

    index_type = pymetis.zero_copy_dtype()
    starts = np.asarray(links.indptr, index_type)
    neighbours = np.asarray(links.indices, index_type)
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))
    return np.asarray(order)


def _by_minimum_degree(links: csr_array) -> Indices:
    """SuperLU's order, which SciPy gives only with a factorisation. One that drops all its fill costs little."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spilu

    degrees = np.diff(links.indptr)
    if len(degrees) > _LARGE_MESH:
        warnings.warn("without pymetis, large meshes are slower; `pip install pymetis` needs a compiler", stacklevel=1)
    dominant = (diags_array(degrees + 1.0) - links).tocsc()  # so that no pivot leaves the diagonal
    factors = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return inverse_permutation(factors.perm_c)


class Tree(NamedTuple):
    """Every array but `names` holds numbers in postorder. The parent of a root is the count of nodes.

    Attributes:
        names: each node's position in the network.
        first: the start of each node's subtree.
        widths: how many neighbours each node has when it is eliminated.
        early, late: the two ends of each link, sorted by the late one and then by the early one.
    """

    names: Indices
    parents: Indices
    first: Indices
    widths: Indices
    early: Indices
    late: Indices

    @classmethod
    def of(cls, links: csr_array, order: Indices) -> Tree:
        """For a symmetric pattern, and the order in which its nodes are eliminated."""
        n = len(order)
        parents, sizes, offsets = _merged(_lower_half(links, order))
        first = _summed_over_ancestors(offsets, parents)
        numbers = first + sizes - 1
        postorder = inverse_permutation(numbers)
        names = order[postorder]
        parents = np.append(numbers, np.int64(n))[parents[postorder]]
        first = first[postorder]
        late, early = _lower_half(links, names).nonzero()
        return cls(names, parents, first, _widths(parents, first, early, late), early, late)

    def neighbours_of(self, fronts: Indices, tops: Indices) -> tuple[Indices, Indices]:
        """Pairs of a front and one of its neighbours, given each node's front and each front's top node.

        The late end of a link is a neighbour of every front on the way up to it from the early end. Each way is
        followed only until it meets the next one to the same late end, so no pair is found twice.
        """
        parent_fronts = np.append(fronts, np.int64(-1))[self.parents[tops]]
        front = fronts[self.early]
        late = self.late
        stop = _next_ends(self.early, late)
        found_fronts = [front[:0]]
        found_nodes = [late[:0]]
        while len(front):
            goes_on = tops[front] < stop
            front, late, stop = (each[goes_on] for each in (front, late, stop))
            found_fronts.append(front)
            found_nodes.append(late)
            front = parent_fronts[front]
        return np.concatenate(found_fronts), np.concatenate(found_nodes)


def inverse_permutation(order: Indices) -> Indices:
    """Where each number stands in `order`."""
    positions = np.empty(len(order), np.int32)
    positions[order] = np.arange(len(order), dtype=np.int32)
    return positions


def _lower_half(links: csr_array, order: Indices) -> csr_array:
    """A row to each node in this order, with its links to those before it."""
    from scipy.sparse import csr_array

    positions = inverse_permutation(order)
    rows, columns = (positions[ends] for ends in links.nonzero())
    is_lower = columns < rows
    return csr_array((np.ones(is_lower.sum(), bool), (rows[is_lower], columns[is_lower])), links.shape)


def _merged(lower: csr_array) -> tuple[Indices, Indices, Indices]:
    """Each node's parent, the size of its subtree, and how far into its parent's subtree that starts (Liu's method)."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    n = len(lower.indptr) - 1
    # Only the links of a spanning tree that is lightest by their late ends merge anything, which keeps the loop short.
    late_ends = np.repeat(np.arange(n, dtype=float), np.diff(lower.indptr))
    ends = np.array(minimum_spanning_tree(csr_array((late_ends, lower.indices, lower.indptr), (n, n))).nonzero())
    ends = np.sort(ends, axis=0)[:, np.argsort(ends.max(axis=0), kind="stable")]
    parents = [n] * n
    sizes = [1] * n
    offsets = [0] * n
    shortcuts = list(range(n))
    for node, late in zip(*ends.tolist(), strict=True):
        while shortcuts[node] != node:  # up to the root so far, and the path is shortened on the way
            above = shortcuts[node]
            shortcuts[node] = late
            node = above
        shortcuts[node] = late
        parents[node] = late
        offsets[node] = sizes[late] - 1
        sizes[late] += sizes[node]

    parents, sizes, offsets = (np.array(each, np.int32) for each in (parents, sizes, offsets))
    is_root = parents == n
    offsets[is_root] = np.cumsum(sizes[is_root]) - sizes[is_root]
    return parents, sizes, offsets


def _summed_over_ancestors(values: Indices, parents: Indices) -> Indices:
    """Each node's value and those of all above it, by jumps that double in length."""
    n = len(values)
    totals = np.append(values, np.int32(0))
    jumps = np.append(parents, np.int32(n))
    while jumps.min() < n:
        totals = totals + totals[jumps]
        jumps = jumps[jumps]
    return totals[:n]


def _next_ends(early: Indices, late: Indices) -> Indices:
    """For each link, the early end of the next one with the same late end; for the last, that late end."""
    has_next = np.append(late[1:] == late[:-1], False)[: len(late)]
    return np.where(has_next, np.roll(early, -1), late)


def _widths(parents: Indices, first: Indices, early: Indices, late: Indices) -> Indices:
    """By Gilbert, Ng and Peyton: each link adds one from its early end up, until its way meets the next one's."""
    n = len(parents)
    meetings = _largest_between(parents, early, _next_ends(early, late))  # in postorder, that is the common ancestor
    steps = np.bincount(early, minlength=n) - np.bincount(meetings, minlength=n)
    totals = np.append(np.int64(0), np.cumsum(steps))
    return (totals[1:] - totals[first]).astype(np.int32)


def _largest_between(values: Indices, starts: Indices, stops: Indices) -> Indices:
    """The largest of values[start:stop] for each range, from two windows whose length is a power of two."""
    powers = np.frexp(stops - starts)[1] - 1
    found = np.empty(len(starts), values.dtype)
    windows = values
    for power in range(powers.max(initial=-1) + 1):
        length = 2**power
        rows = np.flatnonzero(powers == power)
        found[rows] = np.maximum(windows[starts[rows]], windows[stops[rows] - length])
        windows = np.maximum(windows[:-length], windows[length:])
    return found
