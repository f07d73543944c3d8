"""A table with one node to a row, and its position. `--range` links them."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.exported import renamed
from jaxdelay.io.tables.cells import are_times, counts_up, is_fraction, is_index, is_number, with_decimal_points
from jaxdelay.io.tables.choice import chosen_columns, chosen_rows
from jaxdelay.io.tables.columns import COORDINATES, Cells, node_columns, typed_column
from jaxdelay.io.tables.headers import FIRM, LIKELY, NODE_NAMES, length_unit, named_pairs
from jaxdelay.io.tables.labels import respelled
from jaxdelay.io.tables.links import check_rows, columns_of
from jaxdelay.io.tables.table import Table
from jaxdelay.network.attributes import Column, NodeColumns
from jaxdelay.network.column_use import ColumnUse
from jaxdelay.network.geography import LATITUDE, LONGITUDE, names_a_height
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.rules import Rules
from jaxdelay.network.words import as_numbers, bare, listed, words_in

_AXES = {axis: axis for axis in "xyz"} | dict.fromkeys(LONGITUDE, "longitude") | dict.fromkeys(LATITUDE, "latitude")
_ON_EARTH = ("longitude", "latitude")
_PLACE = "(?:pos|position|coord|coordinate)?"
_AXIS = re.compile(rf"{_PLACE}({'|'.join(_AXES)}){_PLACE}(.*)")
# What turns the name of a first axis into that of the second, as in `x_location` and `utm_easting`.
_SECOND_AXIS = {"x": "y", "east": "north", "longitude": "latitude", "long": "lat", "lon": "lat", "lng": "lat"}
_TIME = re.compile(r"\b(?:t|ts|\w*time|\w*stamp|date|utc|frame\w*|\w*step|epoch|tick|sample|m?secs?|seconds|millis)\b")
_THING = "track|mote|node|agent|vehicle|veh|drone|uav|robot|sensor|station|device|object|ped|car|ship|tag|sat"
_OWN_ID = re.compile(rf"(?:{_THING})(?:id|no|num|number|name)|mmsi|icao24")
_ANY_ID = re.compile(rf"{_THING}|mac|callsign|.*(?:id|name)")
_ONE_MOMENT = "list each node once, keep one moment with --where COLUMN=VALUE, or name the nodes with --node-column"
_SAMPLE_ROWS = 200


def named_axes(header: Sequence[str], rules: Rules) -> dict[str, int]:
    """The column of each axis, if the header names a whole position and no two ends of a link."""
    axes: dict[str, int] = {}
    for k, name in enumerate(header):
        found = _AXIS.fullmatch(bare(name))
        if found and (not found[2] or length_unit(found[2])):
            axes.setdefault(_AXES[found[1]], k)
    names_ends = FIRM if rules.range else LIKELY  # beside a position, u and v may be its velocity
    if any(firmness <= names_ends for firmness in named_pairs(header).values()):
        return {}
    if axes.keys() >= set(_ON_EARTH):
        return {axis: axes[axis] for axis in _ON_EARTH}
    return {axis: axes[axis] for axis in "xyz" if axis in axes} if axes.keys() >= {"x", "y"} else {}


def _split_header(table: Table) -> tuple[list[str], Table]:
    """The names of the columns, in the first row or in a comment, and the rows below them."""
    first = table.rows[0]
    if not any(map(is_number, first)) or named_axes(first, table.rules) or table.is_named_header(first):
        return first, table.after(1)
    return table.commented_header(lambda names: named_axes(names, table.rules) or _pairs_axes(names)), table


def has_positions(table: Table) -> bool:
    """Whether a header names the axes, above numbers."""
    header, body = _split_header(table)
    return _are_numeric(body, list(named_axes(header, table.rules).values()))


def _are_numeric(table: Table, columns: list[int]) -> bool:
    rows = table.rows[:_SAMPLE_ROWS]
    return bool(columns) and any(all(k < len(row) and is_number(row[k]) for k in columns[:2]) for row in rows)


def _pairs_axes(header: list[str]) -> list[int]:
    """Two columns whose names differ as those of two axes do, in a header that names no ends."""
    names = [bare(name) for name in header[:200]] if not (named_pairs(header) or any(node_columns(header))) else []
    for k, name in enumerate(names):
        for first, second in _SECOND_AXIS.items():
            other = name.replace(first, second, 1)
            if other != name and other in names and not _ANY_ID.fullmatch(name.replace(first, "", 1)):
                return [k, names.index(other)]
    return []


def refuse_positions(table: Table) -> None:
    """Refuse what is a table of positions, by its header or by its numbers."""
    header, body = _split_header(table)
    are_weighted_links = [name.casefold() for name in header] == ["x", "y", "weight"]
    is_named = has_positions(table) or _are_numeric(body, _pairs_axes(header))
    if (is_named and not are_weighted_links) or (not named_pairs(header) and _has_fractions_for_nodes(body)):
        raise InputError(
            "the table seems to list positions, not links; give --range R to link those at most R apart, with "
            "--axes X Y unless they are called so, or name the two ends of a link with --ends A B"
        )


def _has_fractions_for_nodes(table: Table) -> bool:
    """Whether the second column holds fractions, and the first two have more values than the rows could connect."""
    rows = table.rows[:_SAMPLE_ROWS]
    if len(rows) < 3 or not all(2 <= len(row) <= 4 and all(map(is_number, row[1:])) for row in rows):
        return False
    has_fractions = any(is_fraction(row[1]) for row in rows)
    return has_fractions and len({cell for row in table.rows for cell in row[:2]}) > len(table.rows) + 1


def position_graph(table: Table) -> RawGraph:
    """The nodes of the rows, with no links yet. They count from 0 unless a column names them."""
    rules = table.rules
    header, table = _split_header(table)
    table, fixed = chosen_rows(header, table)
    check_size(len(table.rows))
    check_rows(table, header)
    columns = columns_of(table, len(header))
    names = header or [""] * len(columns)
    key = chosen_columns("--node-column", [rules.node_column], header, table) if rules.node_column else []
    free = [k for k in range(len(columns)) if k not in key + fixed]
    if rules.axes:
        axes = _chosen_axes(chosen_columns("--axes", rules.axes, header, table), names)
    else:
        axes = named_axes(header, rules) if header else _unnamed_axes(columns, free, has_names=bool(key))
    if not axes:
        among = f"among {listed(header, 50)}" if header else "without a header"
        raise InputError(f"--range finds no positions {among}; choose them with --axes X Y, or call them like id,x,y")
    taken = list(axes.values())
    key = key or _naming_column(names, columns, [k for k in free if k not in taken])
    nodes = _ids(columns[key[0]], table) if key else tuple(range(len(table.rows)))
    attributes = {axis: _coordinates(axis, columns[k], nodes, table) for axis, k in axes.items()}
    others = {name: typed_column(columns[k], table) for k, name in enumerate(names) if name and k not in key + taken}
    unit = _common_unit({names[k] or axis: axis for axis, k in axes.items()}, table)
    if not rules.axes and "z" not in axes:
        _refuse_heights(others, [names[k] for k in taken], rules.range if unit == "deg" else None)
    # Another column must not pass for an axis, or for the names that the user chose.
    reserved = [*(COORDINATES if "x" in axes else axes), "label" if rules.node_column else ""]
    of_nodes = NodeColumns(attributes | renamed(others, reserved), nodes)
    roles = {f"the positions in {unit}" if unit else "the positions": taken, "the names": key, "the rows": fixed}
    hint = "--axes and --node-column take others" if key else "the nodes count from 0, unless --node-column names them"
    use = ColumnUse(header, columns, roles, hint)
    return RawGraph(nodes, np.zeros((0, 2), np.int64), node_attributes=of_nodes, column_use=use, notes=use.notes())


def _chosen_axes(chosen: list[int], names: list[str]) -> dict[str, int]:
    """They are x, y and z in the user's order, unless their names say longitude and latitude."""
    by_name = {_AXES[word]: k for k in chosen for word in _AXES if re.search(rf"{word}\b", words_in(names[k]))}
    if not by_name.keys() >= set(_ON_EARTH):
        return dict(zip("xyz", chosen, strict=False))
    return {axis: by_name[axis] for axis in _ON_EARTH} | dict(zip("z", chosen[2:], strict=False))


def _unnamed_axes(columns: list[Cells], free: list[int], has_names: bool) -> dict[str, int]:
    """The axes of a table without a header, where only one reading fits: they follow any names or row numbers."""
    first = columns[free[0]] if free else [""]
    if len(free) > 2 and not has_names and (counts_up(first) or not is_number(first[0])):
        free = free[1:]
    elif len(free) == 3 and not has_names and is_index(first):  # ids, or a whole x
        return {}
    return dict(zip("xyz", free, strict=False)) if 2 <= len(free) <= 3 and is_number(columns[free[0]][0]) else {}


def _naming_column(names: list[str], columns: list[Cells], free: list[int]) -> list[int]:
    """The column that names the nodes, if there is one. Times are no names."""
    own = [k for k in free if _OWN_ID.fullmatch(bare(names[k]))]
    usual = [k for name in NODE_NAMES for k in free if names[k].casefold() == name] + own
    times = [k for k in free if k not in usual and (_TIME.search(words_in(names[k])) or are_times(columns[k]))]
    is_log = any(len(set(columns[k])) > 1 for k in times)
    unique = [k for k in free if k not in times and len(set(columns[k])) == len(columns[k])]
    likely = [k for k in free if k not in times and _ANY_ID.fullmatch(bare(names[k])) and (is_log or k in unique)]
    # In a log, a first column of whole numbers only counts the rows.
    words = [k for k in unique if not any(map(is_number, columns[k]))]
    first = [k for k in free[:1] if k in words or (k == 0 and k in unique and is_index(columns[k]) and not is_log)]
    repeating = [k for k in own if is_log and k not in unique]  # then no row is a node, whatever tells rows apart
    ranked = repeating + [k for k in usual if k in unique] + usual + likely + first
    if is_log and not ranked:
        raise InputError(f"the rows are at several times, and no column names their nodes; {_ONE_MOMENT}")
    return ranked[:1]


def _ids(cells: Cells, table: Table) -> tuple[str, ...]:
    changed = respelled(dict.fromkeys(cells), table.notes)
    ids = tuple(changed.get(cell, cell) for cell in cells)
    seen = {""}
    for line, node in zip(table.lines, ids, strict=True):
        if node in seen:
            fault = f"repeats the node {node!r}" if node else "names no node"
            raise InputError(f"line {line} {fault}; {_ONE_MOMENT}")
        seen.add(node)
    return ids


def _coordinates(axis: str, cells: Cells, nodes: Sequence[object], table: Table) -> Column:
    values = as_numbers(with_decimal_points(cells, table.delimiter, table.notes))
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise InputError(
            f"line {table.lines[row]} has {cells[row][:40]!r} for {axis}, so node {nodes[row]!r} has no position; "
            "write it like 1234.5, or leave such rows out with --where COLUMN!=VALUE"
        )
    return values


def _common_unit(axes: dict[str, str], table: Table) -> str:
    """The unit that the names of these columns, or a row of units, give them all."""
    units = {}
    for name in axes:
        found = _AXIS.fullmatch(bare(name))
        suffix = found[2] if found else words_in(name).partition(" ")[2].rpartition(" ")[2]
        stated = table.units.get(name, "")
        units[name] = length_unit(stated) or stated or length_unit(suffix)
    distinct = set(units.values()) - {""}
    shown = ", ".join(f"{name!r} in {unit}" for name, unit in units.items() if unit)
    on_earth = table.rules.degrees or "longitude" in axes.values()
    if on_earth and (distinct - {"deg"} or "z" in axes.values()):
        raise InputError(f"{shown or listed(axes)} are not two axes in degrees; give --axes so, or x, y, z in one unit")
    if len(distinct) > 1 or (distinct - {"m", "deg"} and not all(units.values())):
        raise InputError(f"the axes have different units, or none, with {shown}; state one and the same for all")
    return "deg" if on_earth else "".join(distinct)


def _refuse_heights(others: dict[str, list[object]], axes: list[str], reach_in_km: float | None) -> None:
    """Refuse to leave a third coordinate. On the Earth, heights within a tenth of the range change next to nothing."""
    for name in filter(names_a_height, others):
        heights = as_numbers(others[name])
        if np.fmax.reduce(heights) - np.fmin.reduce(heights) > 100 * (reach_in_km or 0):  # in metres
            flat = f"--axes {shlex.join(axes)}"
            whole = "give x, y and z in one unit" if reach_in_km else f"take it with {flat} {shlex.quote(name)}"
            raise InputError(f"the column {name!r} may be a third coordinate; {whole}, or leave it with {flat}")
