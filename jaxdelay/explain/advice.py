"""Which remedies can lower ρ_ss, as far as its derivatives tell."""

import itertools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from jaxdelay.measure.curve import Breakdown
from jaxdelay.measure.curve.interface import NodePairs, PerPair
from jaxdelay.measure.model import Model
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


def advise(model: Model, breakdown: Breakdown, rho: float) -> dict[str, Advice]:
    """For a stable network. Changes below the breakdown's resolution do not count."""
    network = model.network
    sensitivity = breakdown.sensitivity
    total_weight = network.weights.sum()
    least_slope = breakdown.resolution * rho / total_weight

    to_add = _rows_below(breakdown.slopes, -least_slope)[:_LINKS_NAMED].tolist()
    harmful = _rows_below(-sensitivity, -least_slope)
    to_remove = list(itertools.islice(_removable(network, harmful), _LINKS_NAMED))
    # The duality gap: what moving all the weight to the steepest link, or dropping it, gains to first order.
    gap = sensitivity @ network.weights - total_weight * min(0, sensitivity.min())
    to_move = []
    if gap > max(1e-6, breakdown.resolution) * rho:
        to_move = np.unique([sensitivity.argmin(), sensitivity.argmax()]).tolist()

    # The verdict where no small change helps.
    otherwise = False if model.has_modes else None
    return {
        "grow": _advice(
            network, breakdown.pairs[to_add], breakdown.slopes[to_add], otherwise if breakdown.exhaustive else None
        ),
        "sparsify": _advice(
            network, network.edges[to_remove], sensitivity[to_remove], otherwise if _has_spare_link(model) else False
        ),
        "reweight": _advice(network, network.edges[to_move], sensitivity[to_move], otherwise),
    }


def advise_unstable(model: Model) -> dict[str, Advice]:
    """Light enough weights steady any network of first-order agents. A new link steadies none that has modes."""
    removing_helps = True if model.has_modes else None
    return {
        "grow": Advice(False if model.has_modes else None),
        "sparsify": Advice(removing_helps if _has_spare_link(model) else False),
        "reweight": Advice(True if model.agent is None else None),
    }


def _advice(network: Network, pairs: NodePairs, slopes: PerPair, otherwise: bool | None) -> Advice:
    """These links help. If there are none, the verdict is `otherwise`."""
    rows = zip(pairs.tolist(), slopes.tolist(), strict=True)
    links = tuple((network.nodes[source], network.nodes[target], slope) for (source, target), slope in rows)
    return Advice(True, links) if links else Advice(otherwise)


def _has_spare_link(model: Model) -> bool:
    """Whether it has more links than it needs to agree, which is one to each mode."""
    return bool(model.network.m > model.subspace.mode_count)


def _rows_below(values: PerPair, ceiling: float) -> Int[np.ndarray, " rows"]:
    """The lowest first."""
    rows = np.flatnonzero(values < ceiling)
    return rows[np.argsort(values[rows], kind="stable")]


def _removable(network: Network, rows: Int[np.ndarray, " rows"]) -> Iterator[int]:
    """Those of the links without which the network can still agree, each alone."""
    if network.directed:
        for row in rows.tolist():
            others = np.delete(network.edges, row, axis=0)
            if len(roots(network.n, others)) == 1:
                yield row
    elif len(rows):
        yield from rows[~_bridges(network)[rows]]


def _bridges(network: Network) -> Bool[np.ndarray, " m"]:
    """Send a random flow along each link outside a spanning tree, and back through the tree. No flow takes a bridge."""
    n = network.n
    first, second = network.edges.T
    adjacency = sparse.csr_array((np.ones(network.m), (first, second)), shape=(n, n))
    _, parent = breadth_first_order(adjacency, 0, directed=False)
    first_is_child = parent[first] == second
    in_tree = first_is_child | (parent[second] == first)

    # The flows are whole numbers, small enough that their sums are exact.
    amounts = np.random.default_rng(0).integers(1, 2**53 // (2 * network.m), network.m)
    flow = np.where(in_tree, 0, amounts)
    # What leaves each node, and then each subtree. Position n stands for what is above the root.
    outflow = np.bincount(first, flow, n + 1) - np.bincount(second, flow, n + 1)
    ancestor = np.append(np.where(parent < 0, n, parent), n)
    while (ancestor < n).any():  # each round doubles the depth that is summed
        outflow += np.bincount(ancestor, np.where(ancestor < n, outflow, 0), n + 1)
        ancestor = ancestor[ancestor]
    child = np.where(first_is_child, first, second)
    return in_tree & (outflow[child] == 0)
