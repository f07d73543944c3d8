"""Where nodes are on the Earth, and how far apart."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.errors import InputError
from jaxdelay.network.attributes import column_of, names_in
from jaxdelay.network.words import as_numbers, counted, listed

if TYPE_CHECKING:
    from jaxdelay.network.network import Network

EARTH_RADIUS = 6371.0  # km
# What node attributes call the two, in any case and in order of preference.
LONGITUDE, LATITUDE = ("longitude", "lon", "lng", "long"), ("latitude", "lat")


def coordinates(network: "Network") -> NDArray[np.float64]:
    """Each node's longitude and latitude in degrees, (n, 2). Both are NaN where a node has no place on the Earth."""
    places = np.column_stack([_degrees(network, LONGITUDE), _degrees(network, LATITUDE)])
    places[~(np.abs(places) <= (360, 90)).all(axis=1)] = np.nan
    return places


def _degrees(network: "Network", spellings: Iterable[str]) -> NDArray[np.float64]:
    records = [network.node_attributes.get(node, {}) for node in network.nodes] if network.node_attributes else []
    present, found = names_in(records), np.full(network.n, np.nan)
    for name in (name for spelling in spellings for name in present if str(name).casefold() == spelling):
        found = np.where(np.isnan(found), as_numbers(column_of(records, name)), found)
    return found


def distances(network: "Network", edges: ArrayLike) -> NDArray[np.float64]:
    """The km along a great circle between each pair of positions, (m,). NaN where an end has no place."""
    longitude, latitude = np.radians(coordinates(network)).T
    i, j = np.asarray(edges, dtype=np.int64).reshape(-1, 2).T
    across = np.cos(latitude[i]) * np.cos(latitude[j]) * np.sin((longitude[i] - longitude[j]) / 2) ** 2
    haversine = np.sin((latitude[i] - latitude[j]) / 2) ** 2 + across
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(haversine.clip(0, 1)))


def travel_times(network: "Network", edges: NDArray[np.int64], speed: float) -> NDArray[np.float64]:
    """The seconds that a signal at `speed` km/s takes between each pair. Ends with no place are refused by name."""
    lengths = distances(network, edges)
    if np.isnan(lengths).any():
        lost = np.intersect1d(edges, np.flatnonzero(np.isnan(coordinates(network)[:, 0])))
        raise InputError(
            f"latencies from distance need coordinates, and there are none for {counted(len(lost), 'node')}: "
            f"{listed(network.names[node] for node in lost)}; give each the attributes longitude and latitude, "
            "in degrees, or state the latencies and name them with --latency NAME"
        )
    return lengths / speed
