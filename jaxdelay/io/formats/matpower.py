"""MATPOWER cases: a branch in service couples its two buses by 1/x. The MATLAB code is read, never run."""

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.source import Source
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.words import as_number, counted

_BRANCH_COLUMNS = {"r": 2, "x": 3, "b": 4, "rateA": 5}
_STATUS, _ISOLATED = 10, 4


def read(source: Source) -> RawGraph:
    code = _code(source.lines)
    (buses, _), (branches, lines) = _matrix(code, "bus"), _matrix(code, "branch")
    raw = from_case(buses, branches, lines)
    if any(re.match(r"\s*(?:\w+\.)?branch\s*\(.*\)\s*=", line) for line in code):
        raw.notes.append(
            "the case has code that changes its branches, which was not run; the table was read as written"
        )
    return raw


def from_case(
    buses: Sequence[Sequence[float]], branches: Sequence[Sequence[float]], lines: Sequence[int] = ()
) -> RawGraph:
    """The graph of a case's bus and branch tables."""
    check_size(len(buses))
    if not branches or len(branches[0]) < 4 or not buses or len(buses[0]) < 2:
        raise InputError("the case lacks buses, or branches with a reactance in column 4; give a whole MATPOWER case")
    isolated = {row[0] for row in buses if row[1] == _ISOLATED}
    live = [k for k, row in enumerate(branches) if 0 not in row[_STATUS : _STATUS + 1] and isolated.isdisjoint(row[:2])]
    notes = []
    if len(live) < len(branches):
        notes.append(f"skipped {len(branches) - len(live):,} of {len(branches):,} branches as out of service")
    if isolated:
        notes.append(f"skipped {counted(len(isolated), 'node')} of the isolated bus type")
    rows = [branches[k] for k in live]
    return RawGraph.from_pairs(
        (_bus(row[0]) for row in buses if row[0] not in isolated),
        [(_bus(row[0]), _bus(row[1])) for row in rows],
        weights=np.array([1 / row[3] if row[3] else math.inf for row in rows]),
        weight_note="weighted each branch by 1/x, the inverse of its reactance",
        parallel_links_add=True,
        link_attributes=[{name: row[k] for name, k in _BRANCH_COLUMNS.items() if k < len(row)} for row in rows],
        lines=[lines[k] for k in live] if lines else (),
        notes=notes,
    )


def _bus(number: float) -> int:
    if not float(number).is_integer():
        raise InputError(f"a bus is numbered {number}; give it a whole number")
    return int(number)


def _code(lines: list[str]) -> list[str]:
    """The lines without their comments."""
    code, depth = [], 0
    for line in lines:
        depth = max(0, depth + (line.strip() == "%{") - (line.strip() == "%}"))
        code.append("" if depth else line.partition("%")[0])
    return code


def _matrix(code: list[str], name: str) -> tuple[list[list[float]], list[int]]:
    """The rows of a table, and the line of each."""
    opening = re.compile(rf"\s*(?:\w+\.)?{name}\s*=\s*\[")
    starts = [k for k, line in enumerate(code) if opening.match(line)]
    if len(starts) != 1:
        raise InputError(f"there are {len(starts)} tables mpc.{name}; give a whole MATPOWER case, or another --format")
    rows, lines, carried = [], [], ""
    for number, line in enumerate(code[starts[0] :], starts[0] + 1):
        text, closed, _ = (carried + line.rpartition("[")[2]).partition("]")
        if "..." in text:
            carried = text.partition("...")[0] + " "
            continue
        carried = ""
        for words in filter(None, (row.replace(",", " ").split() for row in text.split(";"))):
            rows.append([as_number(word) for word in words])
            lines.append(number)
            limits.check_items(len(rows) * len(words), "entries in a table")
            if len(words) != len(rows[0]):
                raise InputError(f"line {number} has {len(words)} of {len(rows[0])} columns; the file may be cut off")
            used = (0, 1, 3, _STATUS) if name == "branch" else (0, 1)
            if odd := [words[k] for k in used if k < len(words) and math.isnan(rows[-1][k])]:
                raise InputError(f"line {number} has {odd[0][:40]!r}, which is not a number; write its value")
        if closed:
            return rows, lines
    raise InputError(f"the file is cut off inside mpc.{name}; fetch or save it again")
