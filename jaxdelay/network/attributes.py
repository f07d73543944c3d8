"""The attributes of links and nodes. A table's stay in columns, so that a million rows need no million dictionaries."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Attributes = Mapping[str, object]
Column = Sequence[object] | NDArray[np.float64]
# A column to each name, with None for a missing value; or the attributes of each link in turn.
LinkTable = Mapping[str, Column] | Sequence[Attributes]
Key = TypeVar("Key")
T = TypeVar("T")


def names_in(table: LinkTable) -> list[str]:
    return list(table if isinstance(table, Mapping) else dict.fromkeys(chain.from_iterable(table)))


def column_of(table: LinkTable, name: str) -> Column:
    return table[name] if isinstance(table, Mapping) else [record.get(name) for record in table]


def by_link(
    table: LinkTable, names: Collection[str], edges: NDArray[np.int64], rows: NDArray[np.int64]
) -> Mapping[tuple[int, int], Attributes]:
    """The attributes called `names`, keyed by `edges`, which stand for these `rows` of the table."""
    if not names:
        return {}
    if isinstance(table, Mapping):
        return _Records({name: table[name] for name in names}, partial(_link_rows, edges, rows))
    records = ((link, {k: v for k, v in table[row].items() if k in names}) for link, row in _link_rows(edges, rows))
    return {link: record for link, record in records if record}


def record_at(columns: Mapping[str, Sequence[T | None]], row: int) -> dict[str, T]:
    """The values that a row has."""
    return {name: value for name, column in columns.items() if (value := column[row]) is not None}


def rows_of(column: Column, rows: NDArray[np.int64]) -> Column:
    return column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows.tolist()]


def node_table(nodes: Sequence[Hashable], attributes: Mapping[Hashable, Attributes]) -> LinkTable:
    """The attributes of these nodes in turn, or nothing if there are none."""
    if isinstance(attributes, NodeColumns) and attributes.nodes == tuple(nodes):
        return attributes.columns
    return [attributes.get(node, {}) for node in nodes] if attributes else []


class _Records(Mapping[Key, Attributes]):
    """Dictionaries that are made from columns when one is first asked for. `rows` gives each key, and its row."""

    def __init__(self, columns: Mapping[str, Column], rows: Callable[[], Iterable[tuple[Key, int]]]) -> None:
        self.columns = columns
        self._rows = rows

    @cached_property
    def _records(self) -> dict[Key, Attributes]:
        lists = {name: one.tolist() if isinstance(one, np.ndarray) else one for name, one in self.columns.items()}
        records = ((key, record_at(lists, row)) for key, row in self._rows())
        return {key: record for key, record in records if record}

    def __getitem__(self, key: Key) -> Attributes:
        return self._records[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return repr(self._records)


def _link_rows(edges: NDArray[np.int64], rows: NDArray[np.int64]) -> Iterator[tuple[tuple[int, int], int]]:
    return (((i, j), row) for (i, j), row in zip(edges.tolist(), rows.tolist(), strict=True))


class NodeColumns(_Records[Hashable]):
    """The attributes of `nodes`, each of which has a row."""

    def __init__(self, columns: Mapping[str, Column], nodes: tuple[Hashable, ...]) -> None:
        super().__init__(columns, partial(zip, nodes, range(len(nodes))))
        self.nodes = nodes

    def __bool__(self) -> bool:
        return bool(self.columns)
