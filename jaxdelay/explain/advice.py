"""Which remedies can lower ρ_ss, as far as its derivatives tell."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdelay.measure.curve import Breakdown, has_closed_form
from jaxdelay.measure.curve.interface import NodePairs, PerPair
from jaxdelay.measure.model import Model
from jaxdelay.network import Network
from jaxdelay.network.bridges import bridges

_LINKS_NAMED = 3


class Advice(NamedTuple):
    """Whether a remedy can help, and where: up to three links, as (source, target, dρ_ss/dw), the most promising first.

    True is sure for small amounts; a whole link may overshoot. False is proven for any number of links, by convexity
    or because no link may be added or removed.
    None is no verdict: no small change that was tried helps, but ρ_ss is not convex, is an estimate, or not every
    link was tried.
    """

    can_help: bool | None
    links: tuple[tuple[Hashable, Hashable, float], ...] = ()


def advise(model: Model, breakdown: Breakdown, rho: float, *, is_exact: bool) -> dict[str, Advice]:
    """For a stable network. Changes below the breakdown's resolution do not count, and estimates prove nothing."""
    network = model.network
    sensitivity = breakdown.sensitivity
    total_weight = network.weights.sum()
    least_slope = breakdown.resolution * rho / total_weight

    to_add = _rows_below(breakdown.slopes, -least_slope)[:_LINKS_NAMED].tolist()
    harmful = _rows_below(-sensitivity, -least_slope)
    to_remove = _removable(model, harmful)[:_LINKS_NAMED].tolist()
    # The duality gap: what moving all the weight to the steepest link, or dropping it, gains to first order.
    gap = sensitivity @ network.weights - total_weight * min(0, sensitivity.min())
    to_move = []
    if gap > max(1e-6, breakdown.resolution) * rho:
        to_move = np.unique([sensitivity.argmin(), sensitivity.argmax()]).tolist()

    # The verdict where no small change helps.
    otherwise = False if model.is_convex and is_exact else None
    without_new_link = None
    if breakdown.exhaustive:
        without_new_link = otherwise if len(breakdown.pairs) else False
    return {
        "grow": _advice(network, breakdown.pairs[to_add], breakdown.slopes[to_add], without_new_link),
        "sparsify": _advice(
            network, network.edges[to_remove], sensitivity[to_remove], otherwise if _has_spare_link(model) else False
        ),
        "reweight": _advice(network, network.edges[to_move], sensitivity[to_move], otherwise),
    }


def advise_unstable(model: Model) -> dict[str, Advice]:
    """Light enough weights steady any network of first-order agents. A new link steadies none that has modes."""
    removing_helps = True if has_closed_form(model) else None
    reweighting_helps = True if model.agent is None else None
    if len(model.fed_nodes):  # a leader's own gain may be too high, whatever the links
        removing_helps = None
        reweighting_helps = None
    return {
        "grow": Advice(False if has_closed_form(model) else None),
        "sparsify": Advice(removing_helps if _has_spare_link(model) else False),
        "reweight": Advice(reweighting_helps),
    }


def _advice(network: Network, pairs: NodePairs, slopes: PerPair, otherwise: bool | None) -> Advice:
    """These links help. If there are none, the verdict is `otherwise`."""
    rows = zip(pairs.tolist(), slopes.tolist(), strict=True)
    links = tuple((network.nodes[source], network.nodes[target], slope) for (source, target), slope in rows)
    return Advice(True, links) if links else Advice(otherwise)


def _has_spare_link(model: Model) -> bool:
    """Whether it has more links than it needs to agree, which is one to each mode."""
    return bool(model.network.m + len(model.fed_nodes) > model.subspace.mode_count)


def _rows_below(values: PerPair, ceiling: float) -> Int[np.ndarray, " rows"]:
    """The lowest first."""
    rows = np.flatnonzero(values < ceiling)
    return rows[np.argsort(values[rows], kind="stable")]


def _removable(model: Model, rows: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " fewer"]:
    """Those of the links without which the network can still agree, each alone."""
    if not len(rows):
        return rows
    network = model.network
    return rows[~bridges(network.n, network.edges, network.directed, model.leaders)[rows]]
