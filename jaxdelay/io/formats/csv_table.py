"""A table whose name does not say whether it is an edge list or a matrix."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, repeat

import numpy as np

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.io.exported import Exported, Scalar, renamed
from jaxdelay.io.formats import edge_list, text_matrix
from jaxdelay.io.formats.text_matrix import MatrixLayout
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import csv_text, guarded, is_fraction, is_number, is_plainly_time, is_value
from jaxdelay.io.tables.columns import COORDINATES, tells_service
from jaxdelay.io.tables.headers import are_automatic, end_columns, stem
from jaxdelay.io.tables.labels import would_be_respelled
from jaxdelay.io.tables.positions import position_graph
from jaxdelay.io.tables.table import Table
from jaxdelay.network.raw_graph import RawGraph

_EITHER = "the table could be a matrix or an edge list; give --format matrix or --format edgelist, or add a header"
_GAPS = ("na", "nan", "inf")
_MISLEADING = re.compile(r"[,;|\t{]|^(?:[#%]|//)")  # text that, unquoted, may pass for several cells or for a comment


def read(source: Source) -> RawGraph:
    table = edge_list.trimmed_table(source)
    if edge_list.lists_positions(table):
        return position_graph(table)
    if source.rules.ends and not source.known:
        return edge_list.from_table(table)
    layout = text_matrix.find_layout(table)
    if not _says_links(table):
        text_matrix.check_labels_pair_up(table)
    if not (layout and _is_plainly_matrix(layout)):  # which may have the labels x, y and z, or fractions
        edge_list.check_lists_links(table)
    if layout is not None and _is_matrix(table, layout):
        return text_matrix.from_layout(layout)
    if layout is None and not _says_links(table) and _is_broken_matrix(table):
        shape = f"{counted(len(table.rows), 'row')} of {max(map(len, table.rows)):,} cells"
        remedy = "complete it, or read one link to a line with --format edgelist or --ends"
        raise InputError(f"with {shape} this looks like a matrix that is cut off or not square; {remedy}")
    return edge_list.from_table(table)


def _is_plainly_matrix(layout: MatrixLayout) -> bool:
    if layout.above and layout.beside and sorted(layout.above) == sorted(layout.beside):
        return True
    return _could_be_matrix(layout) if layout.above else not np.isnan(layout.values[0]).any()


def _is_matrix(table: Table, layout: MatrixLayout) -> bool:
    """Whether a square table is a matrix. A list of three weighted links is square too."""
    labels = layout.above or layout.beside
    labelled_alike = bool(labels) and sorted(layout.above or ()) == sorted(layout.beside or ())
    if len(layout.body.rows) < 2 or (_says_links(table) and not labelled_alike):
        return False
    if np.isnan(layout.values).all(axis=0).any():  # a column of words
        return False
    if _may_name_ends(table.rows[0]) and not (labelled_alike or _could_be_matrix(layout)):
        return False
    if labels is None and _has_border_of_ids(table, layout):
        raise InputError("the first row and column may be labels or weights; empty the corner, or give --format matrix")
    if not _could_be_links(layout):
        return True
    if labelled_alike:  # as pandas numbers three links too
        values = np.nan_to_num(layout.values)
        if labels == ["0", "1", "2"] and values.diagonal().any() and not np.array_equal(values, values.T):
            raise InputError(_EITHER)
        return True
    if not _could_be_matrix(layout):
        if labels is None:
            table.notes.append("read the square table as an edge list; --format matrix reads it as a matrix")
        return False
    if len(layout.values) > 3 or (labels and not is_number(labels[0]) and not layout.values.diagonal().any()):
        return True
    raise InputError(_EITHER)


def _could_be_links(layout: MatrixLayout) -> bool:
    """Whether the rows are narrow, and begin with what could be two nodes."""
    cells = [cell for row in layout.body.rows[:5] for cell in row[:2]]
    return len(layout.body.rows) <= 4 and not any(_is_no_node(cell) or cell.lower() in _GAPS for cell in cells)


def _is_no_node(cell: str) -> bool:
    return not cell or is_plainly_time(cell) or is_fraction(cell) or (is_number(cell) and cell[0] in "-−")


def _could_be_matrix(layout: MatrixLayout) -> bool:
    """Whether the entries have a pattern that a list of links has only by chance."""
    values = layout.values
    if len(values) <= 3 and np.isnan(values).any():
        return False
    values = np.nan_to_num(values)
    symmetric = np.array_equal(values, values.T)
    hollow = not values.diagonal().any()
    if len(values) == 2 or (len(values) == 3 and (layout.above or layout.beside)):
        return symmetric and hollow
    return symmetric or hollow


def _may_name_ends(row: list[str]) -> bool:
    """As `n1, n2, length` does, and `n1, n2, n3` does not."""
    return end_columns(row, loosely=True) is not None and len(set(map(stem, filter(None, row)))) > 1


def _says_links(table: Table) -> bool:
    """Whether a header or a comment says that the rows are links."""
    comments = [comment.lstrip("#% ").replace(",", " ").split() for comment in table.comments[:20]]
    konect = any(words[:1] in (["sym"], ["asym"], ["bip"]) for words in comments[:1])
    named = any(end_columns(words) for words in comments if len(words) == len(table.rows[0]))
    return konect or named or end_columns(table.rows[0]) is not None


def _has_border_of_ids(table: Table, layout: MatrixLayout) -> bool:
    """Whether the first row and column look like ids: they count, or they rise and dwarf every other entry."""
    top = table.rows[0][1:]
    side = [row[0] for row in table.rows[1:]]
    if len(top) < 3 or top != side:
        return False
    ids = layout.values[0, 1:]
    rest = np.nan_to_num(layout.values[1:, 1:])
    stand_out = all(map(str.isdecimal, top)) and np.all(np.diff(ids) > 0) and 0 < np.abs(rest).max() < ids[0] / 4
    return bool(stand_out) or are_automatic(top)


def _is_broken_matrix(table: Table) -> bool:
    """Whether a table that is not square begins as a matrix does."""
    rows = table.rows[:20]
    top = rows[0]
    if not top[0] and len(rows) > 1 and [row[0] for row in rows[1:]] == top[1 : len(rows)]:
        return True
    names_ends = _may_name_ends(top)
    if not top[0] and (names_ends or are_automatic(top[1:])) and len(top) < min(6, len(rows)):  # of pandas or R
        return False
    if len(top) < 4 or not all(is_value(cell) for row in rows[1:] for cell in row[1:] if cell):
        return False
    if not is_value(top[-1]):
        return len(top) > max(4, len(rows)) and not names_ends
    hollow = len(rows) > 1 and all(row[k : k + 1] == ["0"] for k, row in enumerate(rows[:4]))
    return len(top) > 4 or hollow or any(_is_no_node(cell) for row in rows for cell in row[:2])


def write(network: Exported, delimiter: str = ",") -> str:
    network.check_ids_fit_cells()
    network = network.with_lone_nodes()
    mark = network.mark
    count = len(network.sources)

    def at_ends(name: str, values: Sequence[Scalar | None]) -> dict[str, Iterable[Scalar | None]]:
        """The two columns that give each link these values of its ends."""
        cell_of = list(map(guarded, values)).__getitem__
        return {f"source{name}": map(cell_of, network.sources), f"target{name}": map(cell_of, network.targets)}

    columns = at_ends("", network.ids) | network.values
    if "label" in network.of_nodes:
        columns |= at_ends("_label", network.of_nodes["label"])
    last: dict[str, Iterable[Scalar | None]] = {}
    if mark.directed:
        last["type"] = repeat("Directed", count)  # Gephi's word
    for name, column in network.of_nodes.items():
        if name.casefold() in COORDINATES:
            last |= at_ends(f"_{name}", column)
    reserved = {"source_label", "target_label", *map(str.casefold, columns | last)}
    types = (column for name, column in network.of_links.items() if name.casefold() == "type")
    if any(str(value).casefold() == "directed" for column in types for value in column):
        reserved.add("type")  # or the links would read back as Gephi's arcs
    for name, column in renamed(network.of_links, reserved).items():
        columns[name] = map(guarded, column)
    columns |= last
    # The mark keeps reading from guessing, so it is written wherever a guess would change the network.
    # The default model alone is not worth a column, which would break the programs that expect three.
    if mark.version > 1 or any(map(tells_service, network.of_links)) or would_be_respelled(network.ids):
        columns[str(mark)] = repeat(None, count)  # a comment would trouble spreadsheets, an empty column does not
    cells = chain(network.ids, network.of_nodes.get("label", ()), *network.of_links.values())
    misleads = any(isinstance(cell, str) and _MISLEADING.search(cell) for cell in cells)
    rows = zip(*columns.values(), strict=True)
    return csv_text([map(guarded, columns)], delimiter) + csv_text(rows, delimiter, quote_text=misleads)
