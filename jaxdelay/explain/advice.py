"""Which remedies can lower ρ_ss, as far as its derivatives tell."""

import itertools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from jaxdelay.explain.breakdown import Breakdown, Pairs
from jaxdelay.explain.model import Model
from jaxdelay.network import Network
from jaxdelay.network.connectivity import roots

_LINKS_NAMED = 3


class Advice(NamedTuple):
    """Whether a remedy can help, and where: up to three links, as (source, target, dρ_ss/dw), the most promising first.

    True is sure for small amounts; a whole link may overshoot. False is proven for any number of links, by convexity.
    None is no verdict: no small change that was tried helps, but ρ_ss is not convex or not every link was tried.
    """

    can_help: bool | None
    links: tuple[tuple[Hashable, Hashable, float], ...] = ()


def advise(model: Model, found: Breakdown, rho: float, accuracy: float) -> dict[str, Advice]:
    """For a stable network. Changes below the share `accuracy` of ρ_ss do not count."""
    network, present = model.network, found.sensitivity
    total = network.weights.sum()
    floor = accuracy * rho / total
    ruled_out = False if model.follows_the_paper else None

    def advice(pairs: Pairs, slopes: Float[np.ndarray, " pairs"], rows: list[int], otherwise: bool | None) -> Advice:
        links = tuple((network.nodes[pairs[row, 0]], network.nodes[pairs[row, 1]], float(slopes[row])) for row in rows)
        return Advice(True, links) if links else Advice(otherwise)

    to_add = _below(found.slopes, -floor)[:_LINKS_NAMED].tolist()
    to_remove = list(itertools.islice(_removable(network, _below(-present, -floor)), _LINKS_NAMED))
    # The duality gap: what moving all the weight to the steepest link, or dropping it, gains to first order.
    gap = present @ network.weights - total * min(0, present.min())
    to_move = np.unique([present.argmin(), present.argmax()]).tolist() if gap > max(1e-6, accuracy) * rho else []
    return {
        "grow": advice(found.pairs, found.slopes, to_add, ruled_out if found.exhaustive else None),
        "sparsify": advice(network.edges, present, to_remove, ruled_out if network.m >= network.n else False),
        "reweight": advice(network.edges, present, to_move, ruled_out),
    }


def advise_unstable(model: Model) -> dict[str, Advice]:
    """Light enough weights steady any network of first-order agents. A new link steadies none of the paper's."""
    spare, paper = model.network.m >= model.network.n, model.follows_the_paper
    return {
        "grow": Advice(False if paper else None),
        "sparsify": Advice(None if spare and not paper else spare),
        "reweight": Advice(True if model.agent is None else None),
    }


def _below(values: Float[np.ndarray, " m"], ceiling: float) -> Int[np.ndarray, " rows"]:
    rows = np.flatnonzero(values < ceiling)
    return rows[np.argsort(values[rows], kind="stable")]


def _removable(network: Network, rows: Int[np.ndarray, " rows"]) -> Iterator[int]:
    """Those of the links without which the network can still agree, each alone."""
    if network.directed:
        return (row for row in rows if len(roots(network.n, np.delete(network.edges, row, axis=0))) == 1)
    return iter(rows[~_bridges(network)[rows]] if len(rows) else ())


def _bridges(network: Network) -> Bool[np.ndarray, " m"]:
    """Send a random flow along each link outside a spanning tree, and back through the tree. No flow takes a bridge."""
    n, (i, j) = network.n, network.edges.T
    parent = breadth_first_order(sparse.csr_array((np.ones(network.m), (i, j)), shape=(n, n)), 0, directed=False)[1]
    in_tree = (parent[i] == j) | (parent[j] == i)
    flow = np.where(in_tree, 0, np.random.default_rng(0).integers(1, 2**53 // (2 * network.m), network.m))
    below = np.bincount(i, flow, n + 1) - np.bincount(j, flow, n + 1)  # whole numbers, so their sums are exact
    ancestor = np.r_[np.where(parent < 0, n, parent), n]
    while (ancestor < n).any():  # each round doubles the depth that is summed
        below += np.bincount(ancestor, np.where(ancestor < n, below, 0), n + 1)
        ancestor = ancestor[ancestor]
    return in_tree & (below[np.where(parent[i] == j, i, j)] == 0)
