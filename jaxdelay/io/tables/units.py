"""The row of units that a table may have under its header."""

import re
from dataclasses import replace

from jaxdelay.io.tables.cells import is_number
from jaxdelay.io.tables.table import Table
from jaxdelay.io.tables.titles import TITLE_ROWS
from jaxdelay.network.times import unit_of

_NO_UNIT = re.compile(r"[-–—]*|[(\[].*[)\]]")
_UNIT = re.compile(r"[(\[].*[)\]]|[kcm]?m|deg|°|%|p\.?u\.?|ohms?|Ω|k?Hz|[kMG]?(?:W|VA?|bps)|\w+/\w+", re.IGNORECASE)


def without_units_row(table: Table) -> Table:
    """The table without a row of units under its header. Those of time are kept, by the name of their column."""
    rows = table.rows
    at = next((k for k in range(1, min(TITLE_ROWS, len(rows) - 1)) if _holds_units(rows, k)), None)
    if at is None:
        return table
    table.notes.append(f"read line {table.lines[at]} as the units of the columns")
    times = {name: unit_of(cell) for name, cell in zip(rows[at - 1], rows[at], strict=False) if unit_of(cell)}
    return replace(table.keeping([k != at for k in range(len(rows))]), units=times)


def _holds_units(rows: list[list[str]], at: int) -> bool:
    header, row, below = rows[at - 1 : at + 2]
    if any(map(is_number, header + row)) or len(row) > len(header):
        return False
    is_above_number = [k < len(below) and is_number(below[k]) for k in range(len(row))]
    units = [cell for cell, above in zip(row, is_above_number, strict=True) if above]
    if not any(unit_of(cell) or (_UNIT.fullmatch(cell) and cell.casefold() != "n/a") for cell in units):
        return False
    # Two different words may be the ends of a link, whose last cell is then refused as no number.
    others = {cell for cell, above in zip(row, is_above_number, strict=True) if not above}
    words = {cell for cell in others if not _NO_UNIT.fullmatch(cell)}
    return len(words) < 2 and all(words.isdisjoint(later) for later in rows[at + 1 :])
