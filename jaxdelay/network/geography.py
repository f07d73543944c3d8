"""Where nodes are, on the Earth or in a plane, and how far apart."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.network.attributes import Attributes, LinkTable, column_of, names_in, node_table
from jaxdelay.network.merging import sorted_pairs
from jaxdelay.network.rules import LIGHT_IN_FIBRE
from jaxdelay.network.words import as_number, as_numbers, listed, words_in
from jaxdelay.progress import report

if TYPE_CHECKING:
    from jaxdelay.network import Network

EARTH_RADIUS = 6371.0  # km
DEGREES = "epsg:4326"  # the `crs` of a graph whose x and y are longitude and latitude
PAIR_LIMIT = 20_000_000
# What node attributes call the two, in any case and in order of preference.
LONGITUDE = ("longitude", "lon", "lng", "long")
LATITUDE = ("latitude", "lat")

_GEOGRAPHIC = re.compile(
    r"epsg\W{1,3}(?:4326|4979|4269|4267|4258|4230|4277|4283|4167|4171|4490|4612|4617|4674|6318|6668|7844)\b"
    r"|\A\W*(?:4326|wgs ?84)\W*\Z|longlat|latlong|crs:?84|\Ageogcr?s",
    re.IGNORECASE,
)
_HEIGHT = re.compile(r"(?:altitude|height|depth|\b(?:alt|hgt|elev?|elevation|[pt]?z|h|up|down|agl|asl|a?msl))\b")
_MOTION = re.compile(r"\b(?:v|vel|velocity|speed|acc|accel|acceleration|gyro|mag|rate|km h)\b")
_ROUNDING = 1e-9  # by which points that are the range apart may seem further
_SAMPLE = 2000


class Places(NamedTuple):
    """A row to each node, of NaN if it has no place: longitude and latitude if `on_earth`, else x, y and perhaps z."""

    stated: NDArray[np.float64]
    on_earth: bool

    @classmethod
    def of(
        cls, nodes: Sequence[Hashable], attributes: Mapping[Hashable, Attributes], graph_attributes: Attributes
    ) -> "Places":
        """From `longitude` and `latitude`, else from `x` and `y` or `pos`, which are planar unless `crs` says not."""
        n = len(nodes)
        table = node_table(nodes, attributes)
        names = names_in(table)
        degrees = np.column_stack([_axis(table, names, spellings, n) for spellings in (LONGITUDE, LATITUDE)])
        if np.isfinite(degrees).all(axis=1).any():
            return cls(degrees, on_earth=True)
        planar = np.column_stack([_axis(table, names, [axis], n) for axis in "xyz"])
        if "pos" in names:
            whole = np.array([point(value) for value in column_of(table, "pos")])
            planar = np.where(np.isnan(planar[:, :2]).any(axis=1, keepdims=True), whole, planar)
        if is_in_degrees(graph_attributes):
            return cls(planar[:, :2], on_earth=True)
        has_heights = np.isfinite(planar[:, 2]).any()
        return cls(planar if has_heights else planar[:, :2], on_earth=False)

    def known(self) -> NDArray[np.bool_]:
        """Which nodes have a place."""
        is_valid = np.abs(self.stated) <= (360, 90) if self.on_earth else np.isfinite(self.stated)
        return np.asarray(is_valid.all(axis=1))

    def points(self) -> NDArray[np.float64]:
        """Cartesian points, whose distances rank as the true ones do. NaN where a node has no place."""
        stated = np.where(self.known()[:, None], self.stated, np.nan)
        if not self.on_earth:
            return stated
        longitude, latitude = np.radians(stated).T
        across = np.cos(latitude)
        return EARTH_RADIUS * np.c_[across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]

    def pairs_within(self, reach: float) -> NDArray[np.int64]:
        """Every pair of nodes at most `reach` apart, sorted, with the smaller position first."""
        from scipy.spatial import KDTree

        radius = reach * (1 + _ROUNDING)
        if self.on_earth:  # the chord under that arc
            radius = 2 * EARTH_RADIUS * np.sin(min(radius / (2 * EARTH_RADIUS), np.pi / 2))
        nodes = np.flatnonzero(self.known())
        if len(nodes) > _SAMPLE:
            report("finding the pairs in range")
        located = self.points()[nodes]
        tree = KDTree(located, balanced_tree=False)
        if len(nodes) > _SAMPLE:
            # A sample tells how many there are, before the memory is taken.
            sample = np.random.default_rng(0).choice(located, _SAMPLE, replace=False)
            neighbours = np.mean(tree.query_ball_point(sample, radius, return_length=True)) - 1
            count = len(nodes) * neighbours / 2
            if count > PAIR_LIMIT:
                fault = f"about {count:,.0f} pairs are within the range {reach:g}, past the limit of {PAIR_LIMIT:,}"
                raise InputError(f"{fault}; give a shorter --range, in the unit of the positions")
        return sorted_pairs(nodes[tree.query_pairs(radius, output_type="ndarray")])

    def out_of_range(self, names: Sequence[Hashable]) -> str:
        """What to say of coordinates that are not on the Earth, and else nothing."""
        strays = np.flatnonzero(np.isfinite(self.stated).all(axis=1) & ~self.known())
        if not len(strays):
            return ""
        longitude, latitude = self.stated[strays[0]]
        swapped = abs(longitude) <= 90 and abs(latitude) <= 360
        remedy = "the two may be swapped" if swapped else "if they are planar, call them x and y, without a crs"
        return (
            f"the coordinates of {counted(len(strays), 'node')} are out of range: {names[strays[0]]!r} has the "
            f"longitude {longitude:.10g} and the latitude {latitude:.10g}; {remedy}"
        )

    def check_known(self, names: Sequence[Hashable], needed: NDArray[np.int64], purpose: str, other: str = "") -> None:
        """Refuse by name those of the `needed` nodes that have no place. `other` is a further remedy."""
        lacking = ~self.known()
        if not lacking[needed].any():
            return
        lost = np.unique(needed[lacking[needed]])
        raise InputError(
            self.out_of_range(names)
            or f"{purpose} need coordinates, and there are none for {counted(len(lost), 'node')}: "
            f"{listed(names[node] for node in lost)}; give each the attributes longitude and latitude, "
            f"in degrees, or x and y{other}"
        )


def names_a_height(name: object) -> bool:
    words = words_in(str(name))
    return bool(_HEIGHT.search(words)) and not _MOTION.search(words)


def is_in_degrees(graph_attributes: Attributes) -> bool:
    """Whether the graph's `crs` makes x and y its longitude and latitude. A projection may quote its datum's."""
    crs = str(graph_attributes.get("crs", ""))
    return _GEOGRAPHIC.search(crs) is not None and not crs.upper().startswith("PROJ")


def _axis(table: LinkTable, names: list[str], spellings: Iterable[str], n: int) -> NDArray[np.float64]:
    values = np.full(n, np.nan)
    for spelling in spellings:
        for name in names:
            if str(name).casefold() == spelling:
                # A later spelling only fills the gaps that the earlier ones leave.
                values = np.where(np.isnan(values), as_numbers(column_of(table, name)), values)
    return values


def point(pos: object) -> list[float]:
    """x, y and z in networkx's `pos`, which files hold as a list or as its text. NaN for what it lacks."""
    if isinstance(pos, str):
        pos = re.findall(r"[^\s,;()\[\]!]+", re.sub(r"[\w.]+\(", "(", pos))  # NumPy prints np.float64(2.0)
    parts = list(pos) if isinstance(pos, Iterable) and getattr(pos, "ndim", 1) == 1 else []
    if len(parts) not in (2, 3):
        return [np.nan] * 3
    return [*map(as_number, parts), np.nan][:3]


def coordinates(network: "Network") -> NDArray[np.float64]:
    """Each node's longitude and latitude in degrees, (n, 2). Both are NaN where a node has no place on the Earth."""
    places = network.places
    on_earth = places.known() & places.on_earth
    return np.where(on_earth[:, None], places.stated[:, :2], np.nan)


def distances(network: "Network", edges: ArrayLike) -> NDArray[np.float64]:
    """How far apart each pair is, (m,): km along a great circle, or else in the unit of x and y. NaN if not known."""
    i, j = np.asarray(edges, dtype=np.int64).reshape(-1, 2).T
    chords = np.linalg.norm(network.points[i] - network.points[j], axis=1)
    if not network.places.on_earth:
        return chords
    sines = np.minimum(chords / (2 * EARTH_RADIUS), 1)  # rounding may pass 1 between antipodes
    return 2 * EARTH_RADIUS * np.arcsin(sines)


def within_range(network: "Network", edges: ArrayLike) -> NDArray[np.bool_]:
    """Which pairs a new link may join, (m,): all of them if the network has no range."""
    if network.range is None:
        return np.ones(np.size(edges) // 2, bool)
    return distances(network, edges) <= network.range * (1 + _ROUNDING)


def pairs_in_range(network: "Network") -> NDArray[np.int64]:
    """Every pair within the network's range, linked or not, with the smaller position first. It needs a range."""
    assert network.range is not None
    return network.places.pairs_within(network.range)


def signal_speed(network: "Network", speed: float | None) -> float:
    """`speed`, or that of light in fibre. Planar coordinates have no known unit, and so no default."""
    places = network.places
    if speed is None and not places.on_earth and places.known().any():
        remedy = "--speed V in that unit per second with --latency distance, or --degrees for longitude and latitude"
        raise InputError(f"the coordinates are planar, in a unit of their own; give {remedy}")
    return speed or LIGHT_IN_FIBRE


def travel_times(network: "Network", edges: NDArray[np.int64], speed: float) -> NDArray[np.float64]:
    """The seconds that a signal at `speed` takes between each pair. Ends with no place are refused by name."""
    lengths = distances(network, edges)
    if np.isnan(lengths).any():
        other = ", or state the latencies and name them with --latency NAME"
        network.places.check_known(network.names, edges, "latencies from distance", other)
    return lengths / speed
