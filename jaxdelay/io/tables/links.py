"""A table with one link to a row, as a raw graph. Every format that lists its links comes this way."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import chain, zip_longest

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.tables.cells import ERROR_CELL, is_number, unguarded
from jaxdelay.io.tables.choice import chosen_rows
from jaxdelay.io.tables.columns import Cells, add_named_columns, add_unnamed_columns, in_service, node_columns
from jaxdelay.io.tables.ends import find_ends
from jaxdelay.io.tables.labels import natural_order, refuse_error_cell, respelled
from jaxdelay.io.tables.table import Table
from jaxdelay.network.attributes import names_in
from jaxdelay.network.column_use import ColumnUse
from jaxdelay.network.mark import Mark
from jaxdelay.network.merging import pair_keys
from jaxdelay.network.raw_graph import RawGraph

_WIDEST = 200
_CIRCUIT = re.compile(r"(?:ckt|circuit)(?:[ _]?(?:id|no|number))?", re.IGNORECASE)
_MISSING = ("", "na", "nan", "n/a", "null", "none")


def link_graph(header: list[str], table: Table, nodes: Collection[str] = (), mark: Mark | None = None) -> RawGraph:
    """The graph of the rows. `nodes` are those declared elsewhere in the file, and a `mark` rules out all guessing."""
    table, fixed = chosen_rows(header, table)
    check_rows(table, header)
    table, of_service = (table, []) if mark else in_service(header, table, fixed)
    columns = columns_of(table, len(header))
    (first, second), hint = find_ends(header, columns, table, fixed)
    raw = _between(columns[first], columns[second], table, nodes, literal=mark is not None)
    raw.mark = mark
    raw.directed = None
    raw.lines = table.lines
    others = [k for k in range(len(columns)) if k not in (first, second)]
    if header:
        add_named_columns(raw, {header[k]: columns[k] for k in others if header[k]}, table)
        if sum(name.casefold() == raw.weight_names[0].casefold() for name in header) > 1:
            raise InputError(f"two columns are called {raw.weight_names[0]!r}; rename one")
        _settle_repeats(raw, header, header[first], table)
    else:
        numbered = {str(k + 1): columns[k] for k in others}
        after_ends = str(max(first, second) + 2)  # columns count from 1
        add_unnamed_columns(raw, numbered, after_ends, table)
        # A first row of words that no other row names may be a header.
        if not (is_number(columns[first][0]) or np.isin(raw.ends[0], raw.ends[1:]).any()):
            raw.suspicion = f"if line {table.lines[0]} is a header, call its columns source and target"
    _settle_stacked(raw)
    is_weight_guessed = raw.weights is not None and header and raw.weight_names[0].casefold() != "weight"
    if is_weight_guessed and table.rules.weight is None and not table.rules.unweighted:
        hint = hint or "--weight takes another"
    # What is neither a value of the links nor without a name went to the directions or to the nodes.
    kept = {*names_in(raw.link_attributes), *raw.weight_names, ""}
    of_nodes = {name for _, *pair in node_columns(header) for name in pair} if raw.node_attributes else ()
    described = [k for k in others if header and (header[k] not in kept or header[k] in of_nodes)]
    roles = {"the ends": [first, second], "the rows": fixed + of_service, "directions or places": described}
    has_dictionaries = not isinstance(raw.link_attributes, Mapping)  # networkx's, in the place of further columns
    raw.column_use = ColumnUse(header, columns[:2] if has_dictionaries else columns, roles, hint)
    return raw


def check_rows(table: Table, header: list[str]) -> None:
    if not table.rows:
        raise InputError("the file is empty below its header; give one that lists links")
    widths = list(map(len, table.rows))
    if header:
        allowed = len(header)
    elif table.delimiter is None:
        allowed = max(3, min(widths))
    else:  # a row loses its empty last cells, so the shortest says little
        median = sorted(widths)[len(widths) // 2]
        allowed = max(3, median)
    if max(widths) > allowed:
        k = next(k for k, width in enumerate(widths) if width > allowed)
        raise InputError(
            f"line {table.lines[k]} has {widths[k]} cells where {len(header) or min(widths)} are expected; write one "
            "link to a line, not an adjacency list, and quote any cell that holds the delimiter or give --delimiter"
        )
    if table.ends_midline and len(widths) > 2 and widths[-1] < min(widths[:-1]) and widths[-1] < 3:
        raise InputError(f"the file is cut off in line {table.lines[-1]}; complete that line and end it")


def columns_of(table: Table, least: int) -> list[Cells]:
    width = max(2, least, max(map(len, table.rows)))
    if width > _WIDEST:
        raise InputError(f"the table has {width:,} columns and is not square; give a whole matrix, or a list of links")
    limits.check_cells(width * len(table.rows))
    columns: list[Cells] = list(zip_longest(*table.rows, fillvalue=""))
    return columns + [[""] * len(table.rows)] * (width - len(columns))


def _between(sources: Cells, targets: Cells, table: Table, declared: Collection[str], literal: bool) -> RawGraph:
    """The nodes that two columns name, and the links between them."""
    row_by_row = chain.from_iterable(zip(sources, targets, strict=True))
    cells = dict.fromkeys(chain(declared, row_by_row))
    if "" in cells:
        line = next(line for line, *pair in zip(table.lines, sources, targets, strict=True) if "" in pair)
        raise InputError(f"line {line} does not name two nodes; mend it, or give --ends, --delimiter or --format")
    if literal:
        changed = {cell: unguarded(cell) for cell in cells if cell[0] == "'" and cell not in declared}
    else:
        error = next(filter(ERROR_CELL.fullmatch, cells), None)
        if error:
            rows = zip(table.lines, sources, targets, strict=True)
            refuse_error_cell(error, next((line for line, *pair in rows if error in pair), table.lines[0]))
        changed = respelled(cells, table.notes)
    labels = [changed.get(cell, cell) for cell in cells]
    nodes = list(dict.fromkeys(labels)) if declared else natural_order(labels)
    position = dict(zip(nodes, range(len(nodes)), strict=True))
    position |= {cell: position[label] for cell, label in changed.items()}
    ends = [np.fromiter(map(position.__getitem__, column), np.int64, len(column)) for column in (sources, targets)]
    return RawGraph(nodes, np.column_stack(ends))


def _settle_repeats(raw: RawGraph, header: Sequence[str], source: str, table: Table) -> None:
    """In a table of power lines, a repeated link is a twin circuit, unless every line is listed from both ends."""
    is_weighted = raw.weights is not None or table.rules.weight is not None
    of_power_lines = "bus" in source.casefold() or any(map(_CIRCUIT.fullmatch, header))
    if is_weighted and of_power_lines and not raw.mark:
        raw.parallel_links_add = True
        forth = np.sort(pair_keys(raw.ends))
        back = np.sort(pair_keys(raw.ends[:, ::-1]))
        if not table.rules.directed and np.array_equal(forth, back):
            raw.directed = True


def _settle_stacked(raw: RawGraph) -> None:
    """A row to each entry of a matrix, the diagonal's too, is that matrix."""
    n = len(raw.nodes)
    if raw.weights is not None and len(raw.ends) == n * n == len(np.unique(pair_keys(raw.ends))):
        raw.notes.append("read the rows as the entries of a stacked matrix")
        raw.is_matrix = True
        raw.directed = True
        raw.weights = ["0" if str(cell).casefold() in _MISSING else cell for cell in raw.weights]
