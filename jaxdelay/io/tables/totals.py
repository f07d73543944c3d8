"""The row and the column of totals that spreadsheets, pandas and R add to a table."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxdelay.io.tables.table import Table
from jaxdelay.network.words import as_numbers

_TOTAL = re.compile(r"(?:(?:grand|row|col(?:umn)?)[ _]?)?(?:totals?|sums?|all|summe|gesamt|σ)\b\W*", re.IGNORECASE)


def without_totals(table: Table) -> Table:
    """The table without a last row or column that adds up the others."""
    rows = table.rows
    top = rows[0]
    if len(rows) < 3:
        return table
    label = next(filter(None, rows[-1]))
    if _TOTAL.fullmatch(label) and not any(label in row[:2] for row in rows[1:-1]):
        sums = [k for k, cell in enumerate(rows[-1]) if cell and cell != label]
        adds_up = [_adds_up([row[k] for row in rows[1:-1] if len(row) > k], rows[-1][k], top[k : k + 1]) for k in sums]
        is_no_link = len(rows[-1]) < min(map(len, rows[1:-1])) or not all(rows[-1][:2])
        if sums and (all(adds_up) or (is_no_link and any(adds_up))):
            table.notes.append(f"skipped the row {label!r} in line {table.lines[-1]}, which adds up the others")
            table = replace(table, rows=rows[:-1], lines=table.lines[:-1])
    body = table.rows[1:]
    width = len(table.rows[-1])
    if len(top) > 3 and _TOTAL.fullmatch(top[-1]) and all(len(row) == width for row in body):
        if all(_adds_up(row[1:-1], row[-1], row[:1]) for row in body):
            table.notes.append(f"skipped the column {top[-1]!r}, which adds up the others")
            table = replace(table, rows=[row[:-1] for row in table.rows])
    elif len(top) == len(rows) > 4 and all(len(row) == len(top) for row in rows) and rows[-1][-1].strip("0.,"):
        # A square table without labels, in which every row and every column may end in its sum.
        sides = (*rows, *zip(*rows, strict=True))
        if all(_adds_up(side[:-1], side[-1], ()) for side in sides):
            table.notes.append("skipped the last row and the last column, which add up the others")
            table = replace(table, rows=[row[:-1] for row in rows[:-1]], lines=table.lines[:-1])
    return table


def _adds_up(cells: Sequence[str], total: str, first: Sequence[str]) -> bool:
    """Whether `total` is the sum of `cells` as far as its digits go, with or without `first`, which may be a label."""
    total = total.replace(",", ".")
    wanted, *parts = as_numbers([total, *(cell.replace(",", ".") for cell in (*cells, *first))])
    rounding = 0.0
    if "." in total:  # each part may be off by half of the total's last digit
        decimals = len(total.partition(".")[2])
        rounding = len(parts) * 0.5 * 10.0**-decimals
    slack = min(rounding, 0.02 * abs(wanted)) + 1e-9 * abs(wanted)
    return any(abs(np.nansum(some) - wanted) <= slack for some in (parts, parts[: len(cells)]))
