"""One link to a row: SNAP, KONECT, Network Repository, networkx, and CSV from Gephi, pandas or R."""

import re
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.exported import Exported
from jaxdelay.io.node_comments import read_node_comments, write_node_comments
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import INTEGER, guarded, is_number, typed, unguarded, with_decimal_points
from jaxdelay.io.tables.csv_text import quoted
from jaxdelay.io.tables.first_row import guess_ends, split_header
from jaxdelay.io.tables.headers import WEIGHT_NAMES, end_columns
from jaxdelay.io.tables.table import Table, read_table
from jaxdelay.network.raw_graph import RawGraph

LABEL_COLUMNS = ("source_label", "target_label")
_DIRECTIONS = {"directed", "undirected", "mutual", ""}
_DECLARES_DIRECTED = re.compile(r"#\s*directed graph\b|%\s*asym\b", re.IGNORECASE)
_DECLARES_LINKS = re.compile(r"#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,18})|%\s*(\d{1,18})\s+\d+\s+\d+$")
_SAVED_BY_NUMPY = re.compile(r"\d\.\d{7,}e\+\d\d")  # savetxt writes the node 3 as 3.000000000000000000e+00
_STRING = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_GROUP = r"[(\[{](?:[^()\[\]{}]|[(\[{][^()\[\]{}]*+[)\]}])*+[)\]}]"
_DICTIONARY_ENTRY = re.compile(rf"\s*({_STRING})\s*:\s*({_STRING}|[\w.]*+{_GROUP}|[^,{{}}]++)\s*[,}}]")


def read(source: Source) -> RawGraph:
    return from_table(read_table(source).without_title())


def from_table(table: Table) -> RawGraph:
    header, table = split_header(table)
    _check_rows(table, header)
    columns = _columns(table, len(header))
    first, second = end_columns(header, loosely=True) or guess_ends(header, columns, table)
    ends = [_labels(columns[first], table), _labels(columns[second], table)]
    if any(re.match(r"%\s*bip\b", comment) for comment in table.comments[:1]):
        table.notes.append("the graph is bipartite, so its two sets of ids became L1, L2, … and R1, R2, …")
        ends = [[side + label for label in column] for side, column in zip("LR", ends, strict=True)]
    described = read_node_comments(table.comments)
    nodes = natural_order(chain.from_iterable(zip(*ends, strict=True)))
    if described.keys() == set(nodes):
        nodes = list(described)
    raw = RawGraph.from_pairs(nodes, zip(*ends, strict=True), lines=table.lines, node_attributes=described)
    raw.suspicion = _suspicion(raw, has_header=bool(header))
    raw.directed = any(map(_DECLARES_DIRECTED.match, table.comments)) or None
    others = {k: column for k, column in enumerate(columns) if k not in (first, second)}
    if header:
        _add_named_columns(raw, {header[k]: others[k] for k in others if k < len(header) and header[k]}, table, ends)
    elif others:
        _add_unnamed_columns(raw, list(others.values()), table)
    return raw


def _suspicion(raw: RawGraph, has_header: bool) -> str:
    labels = set(map(str, raw.nodes))
    if twin := min((label for label in labels if label.endswith(".0") and label[:-2] in labels), default=None):
        return f"{twin[:-2]!r} and {twin!r} are two nodes; if they are one, write them alike"
    if not (has_header or is_number(str(raw.nodes[raw.ends[0, 0]])) or np.isin(raw.ends[1:], raw.ends[0]).any()):
        return f"if line {raw.lines[0]} is a header, call its columns source and target"
    return ""


def natural_order(labels: Iterable[str]) -> list[str]:
    """Each label once: by value if all are integers, and else as they first appear."""
    distinct = list(dict.fromkeys(labels))
    return sorted(distinct, key=int) if all(map(INTEGER.fullmatch, distinct)) else distinct


def _check_rows(table: Table, header: list[str]) -> None:
    if not table.rows:
        raise InputError("the file is empty below its header; give one that lists links")
    for found in filter(None, map(_DECLARES_LINKS.match, table.comments[:10])):
        if len(table.rows) < (declared := int(found[1] or found[2])) and (found[1] or "sym" in table.comments[0]):
            raise InputError(
                f"the file is cut off: it declares {declared:,} links and has {len(table.rows):,}; "
                "fetch it again, or delete the comment with the count"
            )
    widths = list(map(len, table.rows))
    allowed = len(header) or max(3, min(widths) if table.delimiter is None else sorted(widths)[len(widths) // 2])
    if max(widths) > allowed:
        k = next(k for k, width in enumerate(widths) if width > allowed)
        raise InputError(
            f"line {table.lines[k]} has {widths[k]} cells where {len(header) or min(widths)} are expected; "
            "write one link to a line, and quote any cell that holds the delimiter"
        )
    if table.ends_midline and len(widths) > 2 and widths[-1] < min(widths[:-1]) and widths[-1] < 3:
        raise InputError(f"the file is cut off in line {table.lines[-1]}; complete that line and end it")


def _columns(table: Table, least: int) -> list[list[str]]:
    width = max(2, least, max(map(len, table.rows)))
    if width > 200:
        raise InputError(f"the table has {width:,} columns and is not square; give a whole matrix, or a list of links")
    limits.check_cells(width * len(table.rows))
    return [[row[k] if len(row) > k else "" for row in table.rows] for k in range(width)]


def _labels(column: list[str], table: Table) -> list[str]:
    if "" in column:
        line = table.lines[column.index("")]
        raise InputError(f"line {line} does not name two nodes; complete or delete it, or choose another --format")
    changed = {cell: label for cell in set(column) if (label := _label(cell)) != cell}
    return [changed.get(cell, cell) for cell in column] if changed else column


def _label(cell: str) -> str:
    if "+" in cell and _SAVED_BY_NUMPY.fullmatch(cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return unguarded(cell)


def _add_named_columns(raw: RawGraph, columns: dict[str, list[str]], table: Table, ends: list[list[str]]) -> None:
    for name, end in zip(LABEL_COLUMNS, ends, strict=True):
        labels = zip(end, columns.pop(name, ()), strict=False)
        raw.node_attributes = {**raw.node_attributes, **{n: {"label": unguarded(text)} for n, text in labels if text}}
    for name in list(columns):
        if name.casefold() == "type" and {cell.casefold() for cell in set(columns[name])} <= _DIRECTIONS:
            raw.directed = [cell.casefold() == "directed" for cell in columns.pop(name)]
    # A unit may follow the name, as in `Weight (kg)`.
    bare = {re.sub(r"^(?:edge|link)[ _]?|\s*[(\[].*", "", name.casefold()): name for name in reversed(columns)}
    unnamed = ("2", "v3", "x3", "column3") if len(columns) == 1 else ()  # what programs call a third column
    if name := next((bare[usual] for usual in WEIGHT_NAMES + unnamed if usual in bare), None):
        raw.weights = with_decimal_points(columns.pop(name), table.delimiter, table.notes)
        raw.weight_names = (name,)
        if name.casefold() != "weight":
            raw.weight_note = f"took the weights from the column {name!r}"
    raw.link_attributes = _records(columns, table)


def _add_unnamed_columns(raw: RawGraph, columns: list[list[str]], table: Table) -> None:
    if any(cell.startswith("{") for cell in columns[0]):
        raw.link_attributes = [_dictionary(cell, line) for cell, line in zip(columns[0], table.lines, strict=True)]
        return
    raw.weights, raw.weight_names = with_decimal_points(columns[0], table.delimiter, table.notes), ("3", "weight")
    if len(columns) > 1:
        raw.weight_note = f"took the weights from column 3 of {len(columns) + 2}; --weight 4 takes the next"
        raw.link_attributes = _records({str(k): column for k, column in enumerate(columns[1:], 4)}, table)


def _records(columns: dict[str, list[str]], table: Table) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = [{} for _ in table.rows] if columns else []
    for name, column in columns.items():
        cells = with_decimal_points(column, table.delimiter, table.notes)
        values = {cell: typed(unguarded(cell)) for cell in set(cells)}
        for record, cell in zip(records, cells, strict=True):
            if cell:
                record[name] = values[cell]
    return records


def _dictionary(cell: str, line: int) -> dict[str, Any]:
    """The attributes that networkx printed, taken apart as text."""
    if cell.startswith("{'weight': ") and cell.endswith("}") and is_number(cell[11:-1]):  # nearly every file's case
        return {"weight": cell[11:-1]}
    found, position = {}, 1
    while entry := _DICTIONARY_ENTRY.match(cell, position):
        value = re.sub(r"^np\.\w+\((.*)\)$", r"\1", entry[2].strip())
        found[entry[1][1:-1]] = None if value == "None" else value[1:-1] if value[:1] in "'\"" else typed(value)
        position = entry.end()
    if cell not in ("", "{}") and not (cell.startswith("{") and position == len(cell) and cell.endswith("}")):
        raise InputError(f"line {line} has cut-off or damaged attributes; write them like {{'weight': 2}}")
    return found


def write(network: Exported) -> str:
    network.check_ids_fit_cells()
    order = natural_order([network.ids[end] for link in network.links for end in link[:2]])
    comments = write_node_comments(network, "#")
    lines = comments if any(network.node_attributes) or order != network.ids else comments[:1]
    lines.append("# source target weight")
    words = [quoted(word) if re.search(r'[\s",;|#%/({<*\[]', word) else word for word in map(guarded, network.ids)]
    return "\n".join([*lines, *(f"{words[i]} {words[j]} {weight!r}" for i, j, weight, _ in network.links), ""])
