"""Where nodes are on the Earth, and how far apart."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.errors import InputError
from jaxdelay.network.attributes import Attributes, column_of, names_in
from jaxdelay.network.words import as_numbers, counted, listed

EARTH_RADIUS = 6371.0  # km
# What node attributes call the two, in any case and in order of preference.
LONGITUDE = ("longitude", "lon", "lng", "long")
LATITUDE = ("latitude", "lat")


class LabelledNodes(Protocol):
    """The part of a network that says where its nodes are and what to call them."""

    @property
    def nodes(self) -> Sequence[Hashable]: ...

    @property
    def node_attributes(self) -> Mapping[Hashable, Attributes]: ...

    @cached_property
    def names(self) -> tuple[str, ...]: ...


def coordinates(network: LabelledNodes) -> NDArray[np.float64]:
    """Each node's longitude and latitude in degrees, (n, 2). Both are NaN where a node has no place on the Earth."""
    places = np.column_stack([_degrees(network, LONGITUDE), _degrees(network, LATITUDE)])
    on_earth = (np.abs(places) <= (360, 90)).all(axis=1)
    places[~on_earth] = np.nan
    return places


def _degrees(network: LabelledNodes, spellings: Iterable[str]) -> NDArray[np.float64]:
    records = [network.node_attributes.get(node, {}) for node in network.nodes] if network.node_attributes else []
    present = names_in(records)
    degrees = np.full(len(network.nodes), np.nan)
    for spelling in spellings:
        for name in present:
            if str(name).casefold() == spelling:
                # A later spelling only fills the gaps that the earlier ones leave.
                stated = as_numbers(column_of(records, name))
                degrees = np.where(np.isnan(degrees), stated, degrees)
    return degrees


def distances(network: LabelledNodes, edges: ArrayLike) -> NDArray[np.float64]:
    """The km along a great circle between each pair of positions, (m,). NaN where an end has no place."""
    longitude, latitude = np.radians(coordinates(network)).T
    i, j = np.asarray(edges, dtype=np.int64).reshape(-1, 2).T
    across = np.cos(latitude[i]) * np.cos(latitude[j]) * np.sin((longitude[i] - longitude[j]) / 2) ** 2
    haversine = np.sin((latitude[i] - latitude[j]) / 2) ** 2 + across
    half_angle = np.arcsin(np.sqrt(haversine.clip(0, 1)))  # rounding may pass 1 between antipodes
    return 2 * EARTH_RADIUS * half_angle


def travel_times(network: LabelledNodes, edges: NDArray[np.int64], speed: float) -> NDArray[np.float64]:
    """The seconds that a signal at `speed` km/s takes between each pair. Ends with no place are refused by name."""
    lengths = distances(network, edges)
    if np.isnan(lengths).any():
        unplaced = np.flatnonzero(np.isnan(coordinates(network)[:, 0]))
        lost = np.intersect1d(edges, unplaced)
        raise InputError(
            f"latencies from distance need coordinates, and there are none for {counted(len(lost), 'node')}: "
            f"{listed(network.names[node] for node in lost)}; give each the attributes longitude and latitude, "
            "in degrees, or state the latencies and name them with --latency NAME"
        )
    return lengths / speed
