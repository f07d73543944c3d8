"""The attributes of links and nodes. A table's stay in columns, so that a million rows need no million dictionaries."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Attributes = Mapping[str, object]
Column = Sequence[object] | NDArray[np.float64]
# A column to each name, with None for a missing value; or the attributes of each link in turn.
LinkTable = Mapping[str, Column] | Sequence[Attributes]
Key = TypeVar("Key")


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
        return _FromColumns({name: table[name] for name in names}, edges, rows)
    attributes = {}
    for (i, j), row in zip(edges.tolist(), rows.tolist(), strict=True):
        record = {name: value for name, value in table[row].items() if name in names}
        if record:
            attributes[i, j] = record
    return attributes


def rows_of(column: Column, rows: NDArray[np.int64]) -> Column:
    return column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows.tolist()]


def node_table(nodes: Sequence[Hashable], attributes: Mapping[Hashable, Attributes]) -> LinkTable:
    """The attributes of these nodes in turn, or nothing if there are none."""
    if isinstance(attributes, NodeColumns) and attributes.nodes == tuple(nodes):
        return attributes.columns
    return [attributes.get(node, {}) for node in nodes] if attributes else []


class _Records(Mapping[Key, Attributes]):
    """Dictionaries that are made from columns when one is first asked for."""

    columns: Mapping[str, Column]

    def _rows(self) -> Iterator[tuple[Key, int]]:
        """Each key, and its row in the columns."""
        raise NotImplementedError

    @cached_property
    def _records(self) -> dict[Key, Attributes]:
        columns = {
            name: column.tolist() if isinstance(column, np.ndarray) else column for name, column in self.columns.items()
        }
        records = {}
        for key, row in self._rows():
            record = {name: column[row] for name, column in columns.items() if column[row] is not None}
            if record:
                records[key] = record
        return records

    def __getitem__(self, key: Key) -> Attributes:
        return self._records[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return repr(self._records)


@dataclass(eq=False, repr=False)
class _FromColumns(_Records[tuple[int, int]]):
    """The attributes of `edges`, which stand for these `rows`."""

    columns: Mapping[str, Column]
    edges: NDArray[np.int64]
    rows: NDArray[np.int64]

    def _rows(self) -> Iterator[tuple[tuple[int, int], int]]:
        return (((i, j), row) for (i, j), row in zip(self.edges.tolist(), self.rows.tolist(), strict=True))


@dataclass(eq=False, repr=False)
class NodeColumns(_Records[Hashable]):
    """The attributes of `nodes`, each of which has a row."""

    columns: Mapping[str, Column]
    nodes: tuple[Hashable, ...]

    def _rows(self) -> Iterator[tuple[Hashable, int]]:
        return zip(self.nodes, range(len(self.nodes)), strict=True)

    def __bool__(self) -> bool:
        return bool(self.columns)
