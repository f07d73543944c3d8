"""A table with a row to each agent: its node, and any of its inertia, damping, gains, lag and headway."""

import difflib
import math
import os
import re
from collections.abc import Sequence
from typing import Any

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.io.listed import open_table
from jaxdelay.io.loading import blaming
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import is_index, unguarded, with_decimal_points
from jaxdelay.io.tables.headers import NODE_NAMES
from jaxdelay.io.tables.table import Table, read_table, without_totals, without_units_row
from jaxdelay.network.delay import PER_SECOND
from jaxdelay.network.rules import Rules
from jaxdelay.network.saved_plant import TERMS, Summarised
from jaxdelay.network.times import is_time, own_seconds, unit_of
from jaxdelay.network.words import Words, as_number, bare, listed, plain, words_in

_TIMES = ("lag", "headway")
_SPELLINGS = {bare(term): term for term in TERMS} | {"mass": "inertia", "timeheadway": "headway", "actuatorlag": "lag"}
_OF_NODES = re.compile(rf"(?:{'|'.join(NODE_NAMES)}|machine|generator|gen|vehicle|truck|robot)(?:id|i|no|number|name)?")
_UNIT_IN_BRACKETS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_CHOICES = ", ".join(TERMS)
# Authors use these in several senses and units, so they are never taken for a term, and never passed over.
_SYMBOLS = {
    "inertia": ("m", "h", "j"),
    "damping": ("d", "damp"),
    "position_gain": ("k", "kp", "gain"),
    "velocity_gain": ("kv", "kd"),
    "lag": ("t", "tau", "timeconstant"),
    "headway": ("th", "timegap"),
}
_SHEETS = ("agents", "machines", "generators", "vehicles")


def read_agent_table(source: Any, notes: list[str]) -> Summarised:
    """`nodes`, and those of the `TERMS` that a file or a data frame has. None stands for an empty cell."""
    if hasattr(source, "to_csv"):
        has_labels = source.index.name is not None or list(source.index) != list(range(len(source)))
        text = source.to_csv(index=has_labels)
        return _columns(read_table(Source(text.encode(), "csv", Rules(delimiter=","))), notes)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the agents come as the name of a file or as a data frame, not {type(source).__name__}")
    with blaming(source):
        return _columns(open_table(source, sheets=_SHEETS), notes)


def _columns(table: Table, notes: list[str]) -> Summarised:
    header, table = _split(table)
    terms = _term_columns(header)
    place = _node_column(header, terms, table)
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) > len(header) or (len(row) < len(header) and table.delimiter is None):  # blanks show no gap
            raise InputError(f"line {line} has {counted(len(row), 'cell')}, and the header {len(header)}; correct it")

    nodes = list(map(unguarded, table.column(place)))
    first_lines: dict[str, int] = {}
    for line, node in zip(table.lines, nodes, strict=True):
        if not node:
            raise InputError(f"line {line} names no node; name one in the column {header[place]!r}")
        first = first_lines.setdefault(plain(node), line)
        if first != line:
            raise InputError(f"node {node!r} is listed twice, in lines {first} and {line}; keep one row")

    columns = {term: _values(term, header[k], table.column(k), nodes, table) for term, k in terms.items()}
    others = [name for k, name in enumerate(header) if name and k != place and k not in terms.values()]
    notes += table.notes
    if others:
        notes.append(f"left {listed(others)} aside; the columns that count are {_CHOICES}")
    return Summarised(nodes=Words(nodes), **columns)


def _split(table: Table) -> tuple[list[str], Table]:
    """The header, and the rows of the agents."""

    def names_a_term(row: list[str]) -> bool:
        return any(_term_and_unit(cell)[0] for cell in row)

    # A title may name a term too, and a header has a node's column beside it.
    top = next((k for k, row in enumerate(table.rows) if len(row) > 1 and names_a_term(row)), None)
    if top is None:
        header = table.commented_header(names_a_term)
        if not header:
            _term_columns(table.rows[0])  # which tells of a slip of typing
            raise InputError(f"no header names a node's column and one of {_CHOICES}; add one, like node,inertia")
        return header, table
    table = without_totals(without_units_row(table.after(top)))
    if len(table.rows) < 2:
        raise InputError("there is a header, but no agent; give a row to each node")
    header = table.rows[0]
    if table.delimiter is None:  # white space parts a name from its unit
        header = re.sub(r" (?=[(\[]|gain\b)", "_", " ".join(header), flags=re.IGNORECASE).split()
    return header, table.after(1)


def _term_and_unit(name: str) -> tuple[str, str]:
    """What a heading such as `Lag (ms)` or `lag_ms` stands for. Both are empty for one that is no term."""
    bracketed = _UNIT_IN_BRACKETS.fullmatch(name)
    stem, _, last = words_in(name).rpartition(" ")
    readings = [(name, ""), bracketed.groups() if bracketed else ("", ""), (stem, last)]
    for words, unit in readings:
        term = _SPELLINGS.get(bare(words))
        if term and (bracketed or not unit or unit_of(unit) or unit in ("kg", "pu")):
            return term, unit
    return "", ""


def _term_columns(header: list[str]) -> dict[str, int]:
    terms: dict[str, int] = {}
    for k, name in enumerate(header):
        term, _ = _term_and_unit(name)
        if term in terms:
            raise InputError(f"the columns {header[terms[term]]!r} and {name!r} both give the {term}; keep one")
        if term:
            terms[term] = k
    # A column that is left aside by a slip would leave its term to the flags.
    missing = {spelling: term for spelling, term in _SPELLINGS.items() if term not in terms}
    for name in (name for k, name in enumerate(header) if k not in terms.values()):
        spellings = difflib.get_close_matches(bare(name), missing, n=1, cutoff=0.75)
        spellings += [spelling for spelling in missing if spelling in words_in(name).split()]
        symbol = bare(_UNIT_IN_BRACKETS.sub(r"\1", name))
        near = [missing[spelling] for spelling in spellings]
        near += [term for term in missing.values() if symbol in _SYMBOLS[term]]
        if near:
            raise InputError(f"unknown column {name!r} (did you mean {near[0]!r}?); rename it, or delete it")
    return terms


def _node_column(header: list[str], terms: dict[str, int], table: Table) -> int:
    """That which is most plainly called so, or else the only other. One that only numbers the rows comes last."""
    others = [k for k in range(len(header)) if k not in terms.values() and any(table.column(k))]
    if not others:
        raise InputError("no column names the nodes; add one, called node")

    def rank(k: int) -> int:
        heading = bare(header[k])
        tests = (
            heading in ("node", "bus"),
            re.search("node|bus", heading) and _OF_NODES.fullmatch(heading),
            {"node", "bus"} & set(words_in(header[k]).split()),
            _OF_NODES.fullmatch(heading),
            not (re.fullmatch(r"(unnamed\d*|index)?", heading) and is_index(table.column(k))),
        )
        return next((place for place, passes in enumerate(tests) if passes), len(tests))

    best = min(map(rank, others))
    likely = [k for k in others if rank(k) == best]
    if len(likely) > 1:
        raise InputError(f"{listed(header[k] for k in likely)} could each name the nodes; call just one `node`")
    return likely[0]


def _values(term: str, heading: str, cells: Sequence[str], nodes: list[str], table: Table) -> list[float | None]:
    written_unit = _term_and_unit(heading)[1] or table.units.get(heading, "")
    unit = unit_of(written_unit) if term in _TIMES else ""
    if term in _TIMES and written_unit and not unit:
        raise InputError(f"the {term} is a time, not in {written_unit!r}; give it in s or ms")
    has_own_units = term in _TIMES and not unit and any(map(is_time, cells))
    values: list[float | None] = []
    for line, node, cell in zip(
        table.lines, nodes, with_decimal_points(cells, table.delimiter, table.notes), strict=True
    ):
        where = f"node {node!r} (line {line})"
        if not cell and term != "inertia":
            values.append(None)
            continue
        is_timed = term in _TIMES and is_time(cell)
        value = own_seconds(cell) if is_timed else as_number(cell) / PER_SECOND[unit or "s"]
        if term == "inertia" and not 0 < value < math.inf:
            fault = f"the inertia {cell!r}, which is not a positive number" if cell else "no inertia"
            raise InputError(f"{where} has {fault}; give one above zero, or delete the row of a node that is passive")
        # A machine may be damped negatively, and its control make up for that.
        if not math.isfinite(value) or (value < 0 and term != "damping"):
            least = "" if term == "damping" else ", zero or more"
            raise InputError(f"{where} has the {term} {cell!r}; write a finite number{least}, like 0.25")
        if has_own_units and value and not is_timed:
            raise InputError(f"{where} has the {term} {cell!r} with no unit, among others with one; give each its unit")
        values.append(value)
    return values
