"""The links of built-in networks, in the order and from the random draws that networkx gives them."""

import random
from array import array
from collections.abc import Hashable
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.network.attributes import Attributes
from jaxdelay.network.merging import sorted_pairs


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
    nodes = np.arange(rows * columns)
    y, x = np.divmod(nodes, columns)
    # Each node's link to the one below and to the one on its right, where there is one.
    below_and_right = nodes[:, None, None] + [[0, columns], [0, 1]]
    exists = np.column_stack([y < rows - 1, x < columns - 1])
    places: dict[Hashable, Attributes] = {k: {"x": k % columns, "y": k // columns} for k in range(len(nodes))}
    return Drawn(len(nodes), below_and_right[exists], places)


def preferential(n: int, m: int, seed: int) -> Drawn:
    """Barabási–Albert: from a star, each new node links to m others, drawn in proportion to their degrees."""
    draw_bits = random.Random(seed).getrandbits
    stubs = array("i", [0] * m + list(range(1, m + 1)))  # each node once to each of its links
    for node in range(m + 1, n):
        count = len(stubs)
        bits = count.bit_length()
        chosen: set[int] = set()
        while len(chosen) < m:
            place = draw_bits(bits)  # the draws of `random.choice`, without the cost of calling it
            if place < count:
                chosen.add(stubs[place])
        stubs.fromlist([*chosen] + [node] * m)
    # The stubs come in blocks: the m earlier ends of a node's links, then their m later ends.
    blocks = np.array(stubs, np.int64).reshape(-1, 2, m)
    return Drawn(n, sorted_pairs(blocks.swapaxes(1, 2).reshape(-1, 2)))


def geometric(n: int, radius: float, seed: int) -> Drawn:
    from scipy.spatial import KDTree

    draw = random.Random(seed).random
    points = [(draw(), draw()) for _ in range(n)]
    edges = KDTree(points).query_pairs(radius, output_type="ndarray").astype(np.int64)
    return Drawn(n, sorted_pairs(edges), {k: {"x": x, "y": y} for k, (x, y) in enumerate(points)})


def by_networkx(generator: str, *parameters: float, **seed: int) -> Drawn:
    import networkx as nx

    graph: nx.Graph = getattr(nx, generator)(*parameters, **seed)
    edges = np.fromiter(chain.from_iterable(graph.edges), dtype=np.int64).reshape(-1, 2)
    return Drawn(len(graph), edges, {node: found for node, found in graph.nodes(data=True) if found})
