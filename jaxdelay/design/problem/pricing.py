"""The price and the latency of a new link: one number, a table, or from the distance between its ends."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxdelay.arguments import as_float
from jaxdelay.design.problem.links import LinkValues, by_pair, is_one_number, link_name, per_link
from jaxdelay.errors import InputError, suggestion
from jaxdelay.network import Network
from jaxdelay.network.geography import distances, signal_speed
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import Edges, Floats, Indices, Lookup


def price_lookup(network: Network, costs: LinkValues | str | None, listed: Edges | None) -> Lookup | None:
    """Prices, which by "distance" are in km or the unit of x and y. A list follows the `listed` candidates."""
    return None if costs is None else _lookup(network, costs, listed, "the price (costs)", 1.0)


def latency_lookup(network: Network, latency: LinkValues | str | None, listed: Edges | None) -> Lookup | None:
    """Latencies, at the speed that the network's own came from if by "distance"."""
    if latency is None and network.latency is not None:
        raise InputError(
            "a new link needs a latency, as the others have; give latency as a number, one to each candidate, or "
            "'distance' (on the command line: --latency distance, --link-latency T, or a column in --candidates)"
        )
    if latency is None:
        return None
    speed = signal_speed(network, network.speed) if isinstance(latency, str) else 1.0
    return _lookup(network, latency, listed, "the latency", speed)


def node_prices(network: Network, costs: Any, needed: Indices) -> Floats:
    """The price of making each node a leader, from one number or by label. The `needed` nodes must have one."""
    if hasattr(costs, "items"):
        prices = np.full(network.n, np.nan)
        for label, price in costs.items():
            prices[network.index(label)] = as_float(price)
    elif np.isnan(as_float(costs)):
        raise InputError(f"a leader's price (costs) must be one number, or a mapping by node, not {costs!r}")
    else:
        prices = np.full(network.n, as_float(costs))
    wrong = needed[~((prices[needed] >= 0) & (prices[needed] < np.inf))]
    if len(wrong):
        fault = "missing" if np.isnan(prices[wrong[0]]) else prices[wrong[0]]
        raise InputError(
            f"the price (costs) is {fault} for {network.names[wrong[0]]!r}; give zero or more, or name the candidates"
        )
    return prices


def placed_nodes(network: Network, notes: list[str]) -> Bool[np.ndarray, " n"]:
    """Which nodes have coordinates. The others get no new link, and a note."""
    placed = network.places.known()
    if placed.sum() < 2:
        raise InputError("distance needs longitude and latitude, or x and y, and this network has none; give numbers")
    lost = np.flatnonzero(~placed)
    if len(lost):
        names = ", ".join(network.names[node] for node in lost[:5]) + (", …" if len(lost) > 5 else "")
        notes.append(f"nodes with no coordinates get no new link: {len(lost)} ({names})")
    return placed


def _lookup(network: Network, source: LinkValues | str, listed: Edges | None, role: str, km_each: float) -> Lookup:
    if isinstance(source, str):
        if source != "distance":
            raise InputError(f"{role} is {source!r}{suggestion(source, ['distance'])}; give numbers, or 'distance'")
        return lambda edges: distances(network, edges) / km_each
    in_order = by_pair(source) is None and not is_one_number(source)
    if in_order and listed is None:
        raise InputError(f"{role} comes as a list, which needs the links too; give candidates, or a mapping by pairs")
    values = per_link(network, source, listed, np.nan, role) if in_order and listed is not None else None

    def look_up(edges: Edges) -> Floats:
        if values is None or listed is None:
            found = per_link(network, source, edges, np.nan, role, may_name_others=True)
        else:
            found = values[rows_among(edges, listed)]
        if np.isinf(found).any():
            raise InputError(f"{role} is infinite for {link_name(network, edges[found.argmax()])}; drop that candidate")
        return found

    return look_up
