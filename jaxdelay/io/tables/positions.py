"""A table with one node to a row, and its position. `--range` links them."""

import re
from collections.abc import Sequence

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import is_index, is_number, unguarded, with_decimal_points
from jaxdelay.io.tables.columns import Cells, typed_column
from jaxdelay.io.tables.headers import FIRM, LIKELY, NODE_NAMES, named_pairs
from jaxdelay.io.tables.links import check_rows, columns_of
from jaxdelay.io.tables.table import Table
from jaxdelay.network.attributes import Column, NodeColumns
from jaxdelay.network.geography import LATITUDE, LONGITUDE
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.rules import Rules
from jaxdelay.network.words import as_numbers

_AXES = {axis: axis for axis in "xyz"} | dict.fromkeys(LONGITUDE, "longitude") | dict.fromkeys(LATITUDE, "latitude")
_AXIS = re.compile(rf"(?:pos(?:ition)?|coord)?({'|'.join(_AXES)})(?:pos(?:ition)?|coord(?:inate)?)?(k?m|cm|mm|ft|deg)?")
_SAMPLE_ROWS = 200


def named_axes(header: Sequence[str], rules: Rules) -> dict[str, int]:
    """The column of each axis, if the header names a whole position and no two ends of a link."""
    axes: dict[str, int] = {}
    units = set()
    for k, name in enumerate(header):
        found = _AXIS.fullmatch(re.sub(r"[\W_]", "", name.casefold()))
        if found:
            axes.setdefault(_AXES[found[1]], k)
            units.add(found[2] if found[1] in "xyz" else None)
    is_whole = axes.keys() >= {"x", "y"} or axes.keys() >= {"longitude", "latitude"}
    names_ends = FIRM if rules.range else LIKELY  # beside a position, u and v may be its velocity
    if not is_whole or any(firmness <= names_ends for firmness in named_pairs(header).values()):
        return {}
    if len(units - {None}) > 1:
        raise InputError(f"the axes in {', '.join(header)[:80]!r} have different units; give them all in one")
    return axes


def _split_header(table: Table) -> tuple[list[str], Table]:
    """The names of the columns, in the first row or in a comment, and the rows below them."""
    first = table.rows[0]
    if named_axes(first, table.rules):
        return first, table.after(1)
    for comment in table.comments[:20]:
        names = [name.strip() for name in comment.lstrip("#%/ \t").split(table.delimiter if "," in comment else None)]
        if len(names) == len(first) and named_axes(names, table.rules):
            return names, table
    return [], table


def has_positions(table: Table) -> bool:
    """Whether a header names the axes, above numbers."""
    header, body = _split_header(table)
    axes = named_axes(header, table.rules).values()
    return bool(header and body.rows) and all(is_number(row[k]) for row in body.rows[:3] for k in axes if k < len(row))


def refuse_positions(table: Table) -> None:
    """Refuse what is a table of positions, by its header or by its numbers."""
    are_weighted_links = [name.casefold() for name in table.rows[0]] == ["x", "y", "weight"]
    if (has_positions(table) and not are_weighted_links) or _has_fractions_for_nodes(table):
        raise InputError(
            "the table seems to list positions, not links; give --range R to link those at most R apart, "
            "or name the two ends of a link with --ends A B"
        )


def _has_fractions_for_nodes(table: Table) -> bool:
    """Whether the second column holds fractions, and the first two have more values than the rows could connect."""
    rows = table.rows[:_SAMPLE_ROWS]
    if len(rows) < 3 or not all(2 <= len(row) <= 4 and all(map(is_number, row[1:])) for row in rows):
        return False
    if all(float(row[1].replace(",", ".")).is_integer() for row in rows):
        return False
    return len({cell for row in table.rows for cell in row[:2]}) > len(table.rows) + 1


def position_graph(table: Table) -> RawGraph:
    """The nodes of the rows, with no links yet. They count from 0 unless a column names them."""
    header, table = _split_header(table)
    check_size(len(table.rows))
    check_rows(table, header)
    columns = columns_of(table, len(header))
    header = header or _unstated_header(columns, table)
    axes = named_axes(header, table.rules)
    others = [k for k in range(len(header)) if k not in axes.values()]
    key = next((k for name in NODE_NAMES for k in others if header[k].casefold() == name), None)
    if key is None and others[:1] == [0] and _could_be_ids(columns[0]):
        key = 0
    nodes = tuple(range(len(table.rows))) if key is None else _ids(columns[key], table)
    attributes: dict[str, Column] = {
        header[k]: typed_column(columns[k], table) for k in others if header[k] and k != key
    }
    for axis, k in axes.items():
        values = as_numbers(with_decimal_points(columns[k], table.delimiter, table.notes))
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise InputError(f"line {table.lines[row]} has {columns[k][row][:40]!r} for {axis}; write it like 1234.5")
        attributes[axis] = values
    if "longitude" in axes and "latitude" in axes and len(axes) > 2:
        table.notes.append("took the distances along the ground, from the longitudes and latitudes alone")
    return RawGraph(nodes, np.zeros((0, 2), np.int64), node_attributes=NodeColumns(attributes, nodes))


def _could_be_ids(cells: Cells) -> bool:
    return is_index(cells) or (len(set(cells)) == len(cells) and not any(map(is_number, cells[:_SAMPLE_ROWS])))


def _ids(cells: Cells, table: Table) -> tuple[str, ...]:
    ids = tuple(map(unguarded, cells))
    if len(set(ids)) < len(ids) or "" in ids:
        seen = {""}
        for line, node in zip(table.lines, ids, strict=True):
            if node in seen:
                fault = f"repeats the node {node!r}" if node else "names no node"
                raise InputError(f"line {line} {fault}; list each node once, at one moment")
            seen.add(node)
    return ids


def _unstated_header(columns: list[Cells], table: Table) -> list[str]:
    """What the columns of a table without a header are, where only one reading fits."""
    first = columns[0]
    start = 0 if first[0] == "0" else 1
    counts = all(cell == str(k) for k, cell in enumerate(first, start))
    has_ids = len(columns) > 2 and (counts or not is_number(first[0]))
    header = (["id"] if has_ids else []) + ["x", "y", "z"]
    is_doubtful = len(columns) == 3 and not has_ids and is_index(first)
    if len(columns) > len(header) or is_doubtful or not is_number(columns[1][0]):
        raise InputError(
            "--range needs positions, and no header names them; call the columns like id,x,y or id,x,y,z, "
            "or latitude and longitude"
        )
    header = header[: len(columns)]
    table.notes.append(f"read the columns as {', '.join(header)}; a header can say otherwise")
    return header
