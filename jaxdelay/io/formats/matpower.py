"""MATPOWER cases: a branch in service couples its two buses by 1/x."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.formats.matpower_code import Value, apply_statements
from jaxdelay.io.source import Source
from jaxdelay.network.connectivity import component_labels
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.rules import Rules
from jaxdelay.network.words import as_numbers

AS_A_NETWORK = "the delay is that of a control layer with the grid's topology; --physical takes the case as power lines"
_BRANCH_COLUMNS = {"r": 2, "x": 3, "b": 4, "rateA": 5}
# Columns of the branch table, from 0.
_X = 3
_TAP = 8
_STATUS = 10
_ISOLATED = 4  # a type of bus


def read(source: Source) -> RawGraph:
    code = _code(source.lines)
    text = "\n".join(code)
    case = _case_prefix(text, source.notes)
    bus, _ = _take_table(code, case, "bus")
    branch, lines = _take_table(code, case, "branch")
    apply_statements(enumerate(code, 1), case, bus, branch, source.notes)
    has_dc_lines = re.search(rf"(?m)^[ \t]*{re.escape(case)}(?:dcline|branchdc)\s*=\s*\[\s*\d", text) is not None
    return from_case(bus, branch, source.rules, has_dc_lines, lines)


def _case_prefix(text: str, notes: list[str]) -> str:
    """Such as `mpc.`: the struct that holds the case. The first version of the format has none."""
    prefixes = re.findall(r"(?m)^[ \t]*(\w+\.|)bus\s*=\s*\[", text)
    returned = re.search(r"(?m)^[ \t]*function\s+\[?(\w+)\]?\s*=", text)
    likely = [f"{returned[1]}."] if returned else []
    case = next((prefix for prefix in (*likely, "mpc.", *prefixes) if prefix in prefixes), "mpc.")
    if returned and prefixes and case != likely[0]:
        notes.append(f"read the tables {case}bus and {case}branch, whatever the code makes of them in {returned[1]}")
    return case


def from_case(bus: Value, branch: Value, rules: Rules, has_dc_lines: bool, lines: Sequence[int] = ()) -> RawGraph:
    """The graph of a case's bus and branch tables."""
    check_size(len(bus))
    if min(len(bus), len(branch)) == 0 or branch.shape[1] <= _X or bus.shape[1] < 2:
        raise InputError("the case lacks buses, or branches with a reactance in column 4; give a whole MATPOWER case")
    isolated = bus[:, 1] == _ISOLATED
    in_service = branch[:, _STATUS : _STATUS + 1].all(axis=1)  # a slice, since the table may end before that column
    at_isolated_bus = np.isin(branch[:, :2], bus[isolated, 0]).any(axis=1)
    live = in_service & ~at_isolated_bus
    rows = branch[live]
    raw = RawGraph.from_pairs(_bus_numbers(bus[~isolated, 0]), _bus_numbers(rows[:, :2]))
    raw.weights = rows[:, _X]
    raw.resistance = "reactance"
    raw.parallel_links_add = True
    raw.weight_note = "weighted each branch by 1/x, the inverse of its reactance"
    raw.link_attributes = {name: rows[:, k] for name, k in _BRANCH_COLUMNS.items() if k < rows.shape[1]}
    raw.lines = np.array(lines)[live] if lines else ()
    raw.notes.append(AS_A_NETWORK)
    if not live.all():
        raw.notes.append(f"skipped {len(branch) - len(rows):,} of {len(branch):,} branches as out of service")
    if isolated.any():
        raw.notes.append(f"skipped {counted(isolated.sum(), 'node')} of the isolated bus type")
    if has_dc_lines:
        raw.notes.append("left out the DC lines (dcline), which do not couple the angles of their buses")
        raw.suspicion = "its DC lines couple nothing"
    if rules.unweighted or str(rules.weight or "x").casefold() not in ("x", "weight"):
        return raw
    taps = np.count_nonzero(~np.isin(rows[:, _TAP : _TAP + 1], (0, 1)))  # 0 means no transformer
    if taps:
        raw.notes.append(
            f"ignored the tap ratio of {counted(taps, 'transformer')}, which divides 1/x in a DC power flow"
        )
    if str(rules.weight).casefold() == "x" and not rules.weight_is_resistance:
        raw.notes.append("took the reactances themselves as gains; for 1/x, leave out --weight")
        return raw
    return _joined(raw, rows[:, _X] == 0)


def _joined(raw: RawGraph, shorted: NDArray[np.bool_]) -> RawGraph:
    """A branch without reactance holds its buses at one angle, so they are one node."""
    if shorted.any():
        kept, position = np.unique(component_labels(len(raw.nodes), raw.ends[shorted]), return_inverse=True)
        raw.notes.append(
            f"joined the buses at the ends of {counted(shorted.sum(), 'branch')} of zero reactance into one node, "
            f"named as the first of them: {raw.describe(int(shorted.argmax()))}"
        )
        raw.nodes = [raw.nodes[k] for k in kept]
        raw.ends = position[raw.ends]
    return raw


def _bus_numbers(numbers: Value) -> list:
    is_whole = (np.abs(numbers) < 2**53) & (numbers == numbers.round())
    if not is_whole.all():
        raise InputError(f"a bus is numbered {numbers[~is_whole][0]}; give it a whole number")
    return numbers.astype(np.int64).tolist()


def _code(lines: list[str]) -> list[str]:
    """The lines without their comments."""
    code = []
    depth = 0  # of block comments, which nest
    for line in lines:
        if line.strip() == "%{":
            depth += 1
        elif line.strip() == "%}":
            depth = max(0, depth - 1)
        code.append("" if depth else line.partition("%")[0])
    return code


def _take_table(code: list[str], case: str, name: str) -> tuple[Value, list[int]]:
    """A table and the line of each of its rows. It is taken out of the code."""
    opening = re.compile(rf"\s*{re.escape(case)}{name}\s*=\s*\[(?!\s*(?:\w+\.)?{name}\b)")
    starts = [k for k, line in enumerate(code) if opening.match(line)]
    if len(starts) != 1:
        raise InputError(f"there are {len(starts)} tables {case}{name}; give a whole MATPOWER case, or a --format")
    cells = []
    lines = []
    carried = ""  # the start of a row that `...` continues
    width = 0
    code[starts[0]] = code[starts[0]].partition("[")[2]
    for k in range(starts[0], len(code)):
        text, closed, code[k] = (carried + code[k]).partition("]")
        text, continued, _ = text.partition("...")
        carried = text + " " if continued else ""
        rows = [] if continued else text.split(";")
        for row in rows:
            words = row.replace(",", " ").split()
            if not words:
                continue
            width = width or len(words)
            if len(words) != width:
                raise InputError(f"line {k + 1} has {len(words)} of {width} columns; the file may be cut off")
            cells += words
            lines.append(k + 1)
            limits.check_items(len(cells), "entries in a table")
        if closed:
            if code[k].strip()[:1] not in ("", ";", ","):
                raise InputError(f"line {k + 1} computes with the table {case}{name} as it ends; write the result out")
            break
    else:
        raise InputError(f"the file is cut off inside {case}{name}; fetch or save it again")
    table = as_numbers(cells).reshape(len(lines), width)
    needed = (0, 1, _X, _STATUS) if name == "branch" else (0, 1)
    used = [k for k in needed if k < width]
    faults = np.argwhere(np.isnan(table[:, used]))
    if len(faults):
        row, k = faults[0]
        word = cells[row * width + used[k]][:40]
        raise InputError(f"line {lines[row]} has {word!r}, which is not a number; write its value")
    return table, lines
