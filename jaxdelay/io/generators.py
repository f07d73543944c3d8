"""The links of built-in networks, in the order and from the random draws that networkx gives them."""

import random
from collections.abc import Hashable
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.network.attributes import Attributes


class Drawn(NamedTuple):
    """Links between `n` nodes that count from 0, and the attributes of the nodes."""

    n: int
    edges: NDArray[np.int64]
    attributes: dict[Hashable, Attributes] | None = None


def path(n: int) -> Drawn:
    return Drawn(n, np.arange(n - 1)[:, None] + [0, 1])


def ring(n: int) -> Drawn:
    return Drawn(n, np.insert(path(n).edges, 1, [0, n - 1], axis=0))


def star(n: int) -> Drawn:
    return Drawn(n, np.arange(1, n)[:, None] * [0, 1])


def complete(n: int) -> Drawn:
    return Drawn(n, np.column_stack(np.triu_indices(n, 1)))


def grid(rows: int, columns: int) -> Drawn:
    y, x = np.divmod(nodes := np.arange(rows * columns), columns)
    below_and_right = nodes[:, None, None] + [[0, columns], [0, 1]]
    edges = below_and_right[np.column_stack([y < rows - 1, x < columns - 1])]
    return Drawn(len(nodes), edges, {k: {"x": k % columns, "y": k // columns} for k in range(len(nodes))})


def preferential(n: int, m: int, seed: int) -> Drawn:
    """Barabási–Albert: from a star, each new node links to m others, drawn in proportion to their degrees."""
    choose, stubs = random.Random(seed).choice, [0] * m + list(range(1, m + 1))
    for node in range(m + 1, n):
        chosen: set[int] = set()
        while len(chosen) < m:
            chosen.add(choose(stubs))
        stubs += [*chosen, *[node] * m]
    edges = np.array(stubs).reshape(-1, 2, m).swapaxes(1, 2).reshape(-1, 2)
    return Drawn(n, edges[np.argsort(edges[:, 0], kind="stable")])


def geometric(n: int, radius: float, seed: int) -> Drawn:
    from scipy.spatial import KDTree

    draw = random.Random(seed).random
    points = [(draw(), draw()) for _ in range(n)]
    edges = KDTree(points).query_pairs(radius, output_type="ndarray").astype(np.int64)
    return Drawn(n, edges[np.lexsort(edges.T[::-1])], {k: {"x": x, "y": y} for k, (x, y) in enumerate(points)})


def by_networkx(generator: str, *parameters: float, **seed: int) -> Drawn:
    import networkx as nx

    graph: nx.Graph = getattr(nx, generator)(*parameters, **seed)
    edges = np.fromiter(chain.from_iterable(graph.edges), dtype=np.int64).reshape(-1, 2)
    return Drawn(len(graph), edges, {node: found for node, found in graph.nodes(data=True) if found})
