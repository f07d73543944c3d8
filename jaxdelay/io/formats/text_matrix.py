"""An adjacency or Laplacian matrix as text, with labels above it, beside it, both or neither."""

import unicodedata
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import is_fraction, is_number, is_plainly_time, is_value, unguarded, with_decimal_points
from jaxdelay.io.tables.first_row import without_counts
from jaxdelay.io.tables.headers import are_automatic
from jaxdelay.io.tables.labels import refuse_error_cell
from jaxdelay.io.tables.table import Table, read_table, without_totals
from jaxdelay.network.matrices import matrix_graph
from jaxdelay.network.raw_graph import RawGraph, check_dense
from jaxdelay.network.times import is_time, own_seconds
from jaxdelay.network.words import as_number, listed, plain

_MISSING = ("na", "nan", "n/a", "#n/a", "<na>", "null", "none")
_SPELLED = {"": "0", "-": "0", "−": "0", "true": "1", "false": "0", "∞": "inf"} | dict.fromkeys(_MISSING, "0")
_ON_THE_DIAGONAL = (*_MISSING, "inf", "infinity", "-", "false")


@dataclass(frozen=True)
class MatrixLayout:
    """A table read as a matrix: its rows of entries, and the labels of its columns and rows where it has them."""

    body: Table
    above: list[str] | None
    beside: list[str] | None
    notes: list[str] = field(default_factory=list)

    @property
    def label_columns(self) -> int:
        """How many cells of each row come before its entries."""
        return 0 if self.beside is None else 1

    @cached_property
    def cells(self) -> list[str]:
        """Each entry that occurs, once."""
        return list({cell for row in self.body.rows for cell in row[self.label_columns :]})

    @cached_property
    def times(self) -> dict[str, float]:
        """The seconds in the entries that have a unit. Some must plainly be times, unless latencies are asked for."""
        times = {cell: own_seconds(cell) for cell in self.cells if not is_number(cell) and is_time(cell)}
        return times if self.body.rules.latency or any(map(is_plainly_time, times)) else {}

    @cached_property
    def values(self) -> NDArray[np.float64]:
        """The entries, with NaN for any that is not a number. An empty or missing one is zero."""
        skip = self.label_columns
        n = len(self.body.rows)
        check_dense(n)
        cells = self.cells
        texts = with_decimal_points(cells, self.body.delimiter, self.notes)
        number = {cell: as_number(_SPELLED.get(text.lower(), text)) for cell, text in zip(cells, texts, strict=True)}
        number |= self.times
        off_diagonal = (row[skip : skip + k] + row[skip + k + 1 :] for k, row in enumerate(self.body.rows))
        missing = {cell for cell in cells if cell.lower() in _MISSING}
        if missing and not all(map(missing.isdisjoint, off_diagonal)):
            self.notes.append(f"read {min(missing)!r} as no link")
        matrix = np.zeros((n, n))
        for entries, row in zip(matrix, self.body.rows, strict=True):
            entries[: len(row) - skip] = [number[cell] for cell in row[skip:]]
        return matrix


def read(source: Source) -> RawGraph:
    table = without_totals(without_counts(read_table(source)).without_title())
    check_labels_pair_up(table)
    layout = find_layout(table)
    if layout is None:
        shape = f"{len(table.rows):,} rows of up to {max(map(len, table.rows)):,} cells"
        raise InputError(f"{shape} make no square matrix; complete it, or choose another --format")
    return from_layout(layout)


def check_labels_pair_up(table: Table) -> None:
    """Refuse a matrix whose rows and columns have names in common, but are not as many."""
    above = table.rows[0][1:]
    body = table.rows[1:]
    if len(above) < 2 or any(map(_is_entry, above)) or len(above) == len(body):
        return
    if not all(_is_entry(cell) for row in body[:20] for cell in row[1:]):
        return
    beside = [row[0] for row in body]
    if sorted(table.rows[0]) == sorted(beside) or len(set(above) & set(beside)) < 2:  # R writes no corner cell
        return
    lacks_columns = len(beside) > len(above)
    more, fewer = (beside, set(above)) if lacks_columns else (above, set(beside))
    odd = listed(label for label in more if label not in fewer) or "a label that repeats"
    fault = "not square" if lacks_columns else "cut off or not square"
    lacking = "column" if lacks_columns else "row"
    shape = f"{len(beside):,} rows and {len(above):,} columns, with no {lacking} for {odd}"
    raise InputError(f"the matrix is {fault}: it has {shape}; give every node a row and a column")


def find_layout(table: Table) -> MatrixLayout | None:
    """The way in which the table is square, if there is one."""
    rows = table.rows
    top = rows[0]
    count = len(rows)
    width = max(map(len, rows))
    if not count - 1 <= width <= count + 1:
        return None
    side = [row[0] for row in rows]
    spelling = {plain(label): label for label in side[1:]}
    if len(spelling) == count - 1:
        top = [spelling.get(plain(label), label) for label in top]
    for labels in (top[1:], top):  # with a corner cell, or without as R writes it
        alike = width == count > 2 and sorted(labels) == sorted(side[1:])
        # The first row and column of a symmetric matrix are alike too, but there the corner is an entry.
        corner_is_entry = len(top) == count and (is_value(top[0]) or top[0].lower() in _ON_THE_DIAGONAL)
        if alike and _are_labels(labels) and not (corner_is_entry and all(map(_is_entry, labels))):
            return MatrixLayout(table.after(1), labels, side[1:])
    if width == count > 2 and len(top) >= count - 1 and all(side[1:]) and all(top[1:]):
        # The two sets of labels differ, so only an empty corner or words on both sides mark them as labels.
        in_words = not any(map(_is_entry, top if len(top) < count else top + side))
        if in_words or (not top[0] and _are_labels(top[1:]) and _are_labels(side[1:])):
            return MatrixLayout(table.after(1), top[1 - count :], side[1:])
    if width == count:
        return MatrixLayout(table, None, None)
    if width == count - 1 and len(top) == width and _are_labels(top):
        return MatrixLayout(table.after(1), top, None)
    return MatrixLayout(table, None, side) if width == count + 1 and _are_labels(side) else None


def _is_entry(cell: str) -> bool:
    return is_value(cell) or cell.lower() in _SPELLED or cell.lower() in _ON_THE_DIAGONAL


def _are_labels(cells: list[str]) -> bool:
    whole = not any(map(is_fraction, cells))
    are_times = all(map(_is_entry, cells)) and any(map(is_plainly_time, cells))
    return whole and not are_times and all(cells) and len(set(cells)) == len(cells)


def from_layout(layout: MatrixLayout) -> RawGraph:
    body = layout.body
    skip = layout.label_columns
    matrix = layout.values
    for line, row in zip(body.lines, body.rows, strict=True):
        # Between delimiters a row may end in empty cells, but then the others have some too.
        if len(row) - skip < len(matrix) and (body.delimiter is None or _is_only_short_row(row, body, skip)):
            raise InputError(f"line {line} has {len(row) - skip} of {len(matrix)} entries; the file may be cut off")
    if np.isnan(matrix).any():
        np.fill_diagonal(matrix, np.nan_to_num(matrix.diagonal()))  # R leaves NA there
        faults = np.argwhere(np.isnan(matrix))
        if len(faults):
            i, j = faults[0]
            where = f"line {body.lines[i]} has {body.rows[i][j + skip][:40]!r} in column {j + skip + 1}"
            raise InputError(f"{where}, which is not a number; write it like 1234.5, and 0 for no link")
    labels = layout.beside or layout.above
    if labels and not (layout.above and layout.beside):
        layout.notes.append(f"took the first {'row' if layout.above else 'column'} as the labels of the matrix")
    for line, label in zip(body.lines, labels or (), strict=False):
        refuse_error_cell(label, line)
    order = list(range(len(matrix)))
    if layout.above and layout.beside:
        order = _column_order(layout.above, layout.beside, layout.notes)
        matrix = matrix[:, order]
    raw = matrix_graph(matrix, labels and map(unguarded, labels))
    if layout.times:  # they stay as written, since a unit on the command line is for bare numbers alone
        written = (body.rows[i][order[j] + skip] for i, j in raw.ends.tolist())
        entries = zip(written, np.asarray(raw.weights).tolist(), strict=True)
        raw.weights = [cell if cell in layout.times else number for cell, number in entries]
    raw.notes += layout.notes
    raw.lines = [body.lines[row] for row in raw.ends[:, 0].tolist()]
    return raw


def _is_only_short_row(row: list[str], body: Table, skip: int) -> bool:
    n = len(body.rows)
    others_are_whole = all(len(other) == n + skip and all(other) for other in body.rows if other is not row)
    # The last row may lack its last entry, which is on the diagonal, if its line is ended.
    lacks_the_diagonal = row is body.rows[-1] and len(row) == n + skip - 1 and not body.ends_midline
    return others_are_whole and not lacks_the_diagonal


def _column_order(above: list[str], beside: list[str], notes: list[str]) -> list[int]:
    """The columns in the order of the rows."""
    if sorted(above) == sorted(beside):
        position = {label: k for k, label in enumerate(above)}
        return [position[label] for label in beside]
    # R names the columns V1, V2, … or respells them as X1 and New.York; pandas may number either side.
    respelled = list(map(_letters, above)) == list(map(_letters, beside))
    if respelled or are_automatic(above) or are_automatic(beside):
        notes.append("the row and column labels differ, so the columns were taken in the order of the rows")
        return list(range(len(above)))
    odd = next((label for label in above if label not in beside), above[0])
    raise InputError(f"the column {odd!r} has no row of its own; give the rows and the columns the same labels")


def _letters(label: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFC", label))).removeprefix("X").casefold()
