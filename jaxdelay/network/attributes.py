"""The attributes of links. A table's stay in columns, so that a million links need no million dictionaries."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

Attributes = Mapping[str, object]
Column = Sequence[object] | NDArray[np.float64]
# A column to each name, with None for a missing value; or the attributes of each link in turn.
LinkTable = Mapping[str, Column] | Sequence[Attributes]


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


@dataclass(eq=False, repr=False)
class _FromColumns(Mapping[tuple[int, int], Attributes]):
    """Dictionaries that are made when one is first asked for."""

    columns: Mapping[str, Column]
    edges: NDArray[np.int64]
    rows: NDArray[np.int64]

    @cached_property
    def _records(self) -> dict[tuple[int, int], Attributes]:
        columns = {
            name: column.tolist() if isinstance(column, np.ndarray) else column for name, column in self.columns.items()
        }
        records = {}
        for (i, j), row in zip(self.edges.tolist(), self.rows.tolist(), strict=True):
            record = {name: column[row] for name, column in columns.items() if column[row] is not None}
            if record:
                records[i, j] = record
        return records

    def __getitem__(self, link: tuple[int, int]) -> Attributes:
        return self._records[link]

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return repr(self._records)
