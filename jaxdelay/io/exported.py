"""A network in the terms that every format has: ids as text, and attributes as columns of single values."""

import json
import math
import numbers
import re
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.network import Network
from jaxdelay.network.attributes import Attributes, names_in, record_at
from jaxdelay.network.geography import point
from jaxdelay.network.mark import Mark
from jaxdelay.network.times import own_seconds

Scalar = bool | int | float | str
AttributeColumns = Mapping[str, Sequence[Scalar | None]]  # None where a node or a link lacks the attribute
T = TypeVar("T")

_LONGEST_MARK = 100_000  # that a cell or a line of a table holds


@dataclass(frozen=True)
class Exported:
    """`sources` and `targets` are positions. `values` are the network's `link_values`."""

    network: Network
    mark: Mark
    ids: list[str]
    sources: list[int]
    targets: list[int]
    values: dict[str, list[float]]
    of_nodes: AttributeColumns
    of_links: AttributeColumns

    @classmethod
    def of(cls, network: Network) -> "Exported":
        ids = list(map(str, network.nodes))
        if len(set(ids)) < len(ids):
            text, uses = Counter(ids).most_common(1)[0]
            raise InputError(f"{uses} nodes would all be written as {text!r}; relabel them")
        sources, targets = network.edges.T.tolist()
        values = {name: column.tolist() for name, column in network.link_values().items()}
        of_nodes = _columns(network.node_attributes, iter(network.nodes))
        of_links = _columns(network.link_attributes, zip(sources, targets, strict=True))
        of_links = {name: column for name, column in of_links.items() if name.casefold() != "weight"}
        return cls(network, network.mark, ids, sources, targets, values, of_nodes, renamed(of_links, values))

    def with_lone_nodes(self) -> "Exported":
        """With a self-loop of weight zero at each node that has no link, which a list of links would lose."""
        degrees = np.bincount(self.network.edges.ravel(), minlength=len(self.ids))
        lone = np.flatnonzero(degrees == 0).tolist()
        if not lone:
            return self
        return replace(
            self,
            sources=self.sources + lone,
            targets=self.targets + lone,
            values={name: column + [0.0] * len(lone) for name, column in self.values.items()},
            of_links={name: [*column, *[None] * len(lone)] for name, column in self.of_links.items()},
        )

    def check_ids_fit_cells(self) -> None:
        """Refuse the ids that reading a table would change."""
        changed = re.compile(r"\A(?!\S)|\s\Z|[\n\r\0\ufeff]")
        node = next(filter(changed.search, self.ids), None)
        if node is not None:
            raise InputError(f"a table cannot keep the blanks in the label {node!r}; write .graphml or .gml")


def check_mark_fits_line(mark: Mark) -> None:
    """Refuse a model that a table could not hold."""
    if len(str(mark)) > _LONGEST_MARK:
        raise InputError(
            "this format has no room to record so many leaders, agents or physical links; write .graphml, .gml or .gexf"
        )


def renamed(attributes: Mapping[str, T], reserved: Container[str], spell: Callable[[str], str] = str) -> dict[str, T]:
    """The attributes under names that a format allows. One that is reserved, in any case, or taken gets a `_`."""
    result: dict[str, T] = {}
    for name, value in attributes.items():
        name = spell(name)
        while name.casefold() in reserved or name in result:
            name += "_"
        result[name] = value
    return result


def _columns(attributes: Mapping[T, Attributes], keys: Iterator[T]) -> AttributeColumns:
    found = [attributes.get(key, {}) for key in keys] if attributes else []
    if "pos" in names_in(found):
        found = list(map(_with_axes, found))
    columns = {str(name): [record.get(name) for record in found] for name in names_in(found)}
    return {name: _scalars(column) for name, column in columns.items() if any(one is not None for one in column)}


def _with_axes(attributes: Attributes) -> Attributes:
    """networkx keeps coordinates as one value."""
    pos = attributes.get("pos")
    axes = {axis: value for axis, value in zip("xyz", point(pos), strict=True) if math.isfinite(value)}
    if "x" in attributes or "y" in attributes or not axes:
        return attributes
    return {**attributes, "pos": pos if isinstance(pos, str) else None, **axes}


def _scalars(column: list[Any]) -> list[Scalar | None]:
    # The exact type counts, since NumPy's float64 is a float that prints otherwise.
    return [value if value is None or type(value) in (bool, int, float, str) else _scalar(value) for value in column]


def _scalar(value: object) -> Scalar:
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, np.timedelta64):  # an integer to NumPy
        return f"{own_seconds(value)!r} s"
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) else str(value)


def write_node_comments(network: Exported, sign: str) -> list[str]:
    """One line to a node."""
    return [f"{sign} node {json.dumps([node, record_at(network.of_nodes, k)])}" for k, node in enumerate(network.ids)]


def read_node_comments(comments: Iterable[str]) -> dict[Hashable, Attributes]:
    """The attributes of each node, in order, from a file that has the mark."""
    texts = [comment.lstrip("#% \t") for comment in comments]
    entries = [text.removeprefix("node ") for text in texts if text.startswith("node [")]
    try:
        nodes = json.loads("[" + ",".join(entries) + "]")  # one call is far quicker than one to a node
        return {str(node): dict(attributes) for node, attributes in nodes}
    except (ValueError, TypeError, RecursionError):
        raise InputError("a `node` comment is damaged; restore it, or delete all of them") from None
