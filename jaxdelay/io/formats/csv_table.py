"""A table whose name does not say whether it is an edge list or a matrix."""

from dataclasses import replace

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.cells import is_number
from jaxdelay.io.csv_text import csv_line
from jaxdelay.io.exported import Exported
from jaxdelay.io.formats import edge_list, text_matrix
from jaxdelay.io.formats.text_matrix import Layout
from jaxdelay.io.headers import end_columns
from jaxdelay.io.source import Source
from jaxdelay.io.table import Table, read_table
from jaxdelay.raw_graph import RawGraph


def read(source: Source) -> RawGraph:
    table = read_table(source).without_title()
    layout = text_matrix.find_layout(table)
    if layout is not None and _is_matrix(table, layout):
        return text_matrix.from_layout(layout)
    if layout is None and _is_broken_matrix(table):
        raise InputError(
            f"{len(table.rows):,} rows of {max(map(len, table.rows)):,} cells look like a matrix that is cut off or not "
            "square; complete it, or read it as links with --format edgelist"
        )
    return edge_list.from_table(table)


def _is_matrix(table: Table, layout: Layout) -> bool:
    """Whether a square table is a matrix. A list of three weighted links is square too."""
    n = len(layout.body.rows)
    if layout.above and layout.beside and sorted(layout.above) == sorted(layout.beside):
        return True
    if n < 2 or _says_links(table):
        return False
    values = replace(layout, body=replace(layout.body, notes=[])).values()
    if np.isnan(values).all(axis=0).any() or (n <= 3 and np.isnan(values).any()):
        return False
    symmetric, hollow = np.allclose(values, values.T), not values.diagonal().any()
    if layout.above is None and layout.beside is None and _may_have_numeric_corner(table):
        raise InputError(
            "the first row and column could be labels or weights; empty the corner cell if they are labels, "
            "or give --format matrix"
        )
    balanced = values.min() < 0 and np.allclose(values.sum(axis=1), 0)
    plausible = hollow or balanced or (symmetric and n > 2)
    if layout.above or layout.beside:
        plausible = plausible and (symmetric or n > 3 or not any(map(is_number, layout.above or layout.beside or ())))
    ids = [cell for row in layout.body.rows for cell in row[:2]]
    if max(map(len, table.rows)) > 4 or not all(is_number(cell) for cell in ids) or (layout.above and layout.beside):
        return plausible or n > 4
    if not all(float(cell.replace(",", ".")).is_integer() and not cell.startswith("-") for cell in ids):
        return plausible or not (layout.above or layout.beside)
    if plausible and n <= 3 and not (layout.above and not is_number(layout.above[0]) and symmetric and hollow):
        raise InputError(
            "the table could be a matrix or an edge list; give --format matrix or --format edgelist, "
            "or add the header source,target"
        )
    if not plausible and layout.above is None and layout.beside is None:
        table.notes.append("read the square table as an edge list; --format matrix reads it as a matrix")
    return bool(plausible)


def _says_links(table: Table) -> bool:
    """Whether a header or a comment says that the rows are links."""
    comments = [comment.lstrip("#% ").replace(",", " ").split() for comment in table.comments]
    konect = any(words[:1] in (["sym"], ["asym"], ["bip"]) for words in comments[:1])
    named = any(end_columns(words) for words in comments if len(words) == len(table.rows[0]))
    return konect or named or end_columns(table.rows[0], short_names=len(table.rows[0]) <= 3) is not None


def _may_have_numeric_corner(table: Table) -> bool:
    top, side = table.rows[0][1:], [row[0] for row in table.rows[1:]]
    counting = any(top == [str(first + k) for k in range(len(top))] for first in (0, 1))
    return len(top) >= 3 and top == side and counting


def _is_broken_matrix(table: Table) -> bool:
    """Whether the rows are too many numbers wide to be links."""
    rows = table.rows[:20]
    wide = len(rows[0]) > 4 and all(is_number(cell) for row in rows[1:] for cell in row[1:] if cell)
    labelled = len(rows) > 1 and not rows[0][0] and [row[0] for row in rows[1:]] == rows[0][1 : len(rows)]
    return (wide or labelled) and not _says_links(table) and (is_number(rows[0][-1]) or len(table.rows) <= len(rows[0]))


def write(network: Exported, delimiter: str = ",") -> str:
    network.check_ids_fit_cells()
    labels = [attributes.get("label") for attributes in network.node_attributes]
    header = ["source", "target", "weight", *(edge_list.LABEL_COLUMNS if any(x is not None for x in labels) else ())]
    taken = {"source", "target", *edge_list.LABEL_COLUMNS}
    others = list({name: None for *_, record in network.links for name in record if name.casefold() not in taken})
    rows = (
        [*[network.ids[i], network.ids[j], weight, labels[i], labels[j]][: len(header)], *map(record.get, others)]
        for i, j, weight, record in network.links
    )
    return "".join(csv_line(row, delimiter) for row in (header + others, *rows))
