"""Cells of text: the numbers in them, and their writing as CSV that a spreadsheet shows and never runs."""

import csv
import math
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import chain
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.network.times import is_time
from jaxdelay.network.words import as_number

NUMBER = re.compile(r"[-−+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-−+]?\d+)?")
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DECIMAL = re.compile(r"[-+]?(?:(?:0|[1-9]\d*)?\.\d+|\d+\.|\d(?=[eE]))(?:[eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-−+]?[1-9]\d{0,2}[.,]\d{3}")
_YEAR = re.compile(r"(?:1[89]|20)\d\d(?:\.0)?")
_DATE = re.compile(
    r"\d{4}-\d\d(?:-\d\d|$)|\d{1,4}/\d\d?/\d{2,4}\b|\d\d?\.\d\d?\.\d{4}\b|\d\d?:\d\d\b"
    r"|(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])$"
)
_UNIX_TIME = re.compile(r"\d{9,19}(?:\.\d*)?")
_ROUND = re.compile(r"\d{4}0*(?:\.\d*)?")
# What a formula that failed leaves in its cell, in Excel's English, German and French, and in LibreOffice.
ERROR_CELL = re.compile(
    r"#(?:N/A|NV|NAME\?|NOM\?|GETTING_DATA|DIV/0!|(?:REF|VALUE|NULL|NUM|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN"
    r"|ERROR|BEZUG|WERT|ZAHL|VALEUR|NOMBRE)!)|Err:5\d\d"
)
_TIME_OR_LABEL = re.compile(r"\d+[sS]|\d+:\d\d:\d\d")
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")

T = TypeVar("T")


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def is_fraction(cell: str) -> bool:
    return is_number(cell) and as_number(cell.replace(",", ".")) % 1 > 0


def is_plainly_time(cell: str) -> bool:
    """Whether a cell is a time such as `10ms`, and could hardly be a label as `12S` or `10:00:00` could."""
    return is_time(cell) and not _TIME_OR_LABEL.fullmatch(cell)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or plainly a time."""
    return is_number(cell) or is_plainly_time(cell)


def is_index(cells: Sequence[str]) -> bool:
    """Whether the cells could number their rows."""
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells only count, from 0 or from 1."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))


def are_years(cells: Iterable[str]) -> bool:
    return all(map(_YEAR.fullmatch, cells))


def are_times(cells: Collection[str]) -> bool:
    """Whether the cells are dates, or Unix times from 1980 to 2040 in s, ms, us or ns. Round numbers are capacities."""
    if all(map(_DATE.match, cells)):
        return True
    if not all(map(_UNIX_TIME.fullmatch, cells)) or all(map(_ROUND.fullmatch, cells)):
        return False
    return all(any(3.2e8 < float(cell) / 1000**power < 2.2e9 for power in range(4)) for cell in cells)


def typed(cell: str) -> str | int | float:
    """The number in a cell that is plainly one. `007` stays text."""
    text = cell.replace("−", "-")
    if INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) and math.isfinite(float(text)) else cell


def whole_number(word: str, line: int, what: str) -> int:
    """A count or a node's number in a format that has no labels."""
    if not (word.isdecimal() and len(word) < 40):
        raise InputError(f"line {line} has {word[:40]!r} for {what}; write a whole number, or choose another --format")
    return int(word)


def node_positions(
    pairs: Sequence[Sequence[str]], lines: Sequence[int], n: int, first: int = 1, noun: str = "node"
) -> NDArray[np.int64]:
    """The positions from 0, (m, 2), of the nodes that pairs of words number from `first`."""
    words = list(chain.from_iterable(pairs))
    if "".join(words).isdecimal() and max(map(len, words)) < 19:
        found = np.fromiter(map(int, words), np.int64, len(words)) - first
        if found.min() >= 0 and found.max() < n:
            return found.reshape(-1, 2)
    # Word by word, to name the line of the first fault.
    for line, pair in zip(lines, pairs, strict=True):
        for word in pair:
            number = whole_number(word, line, f"a {noun}")
            if not first <= number < n + first:
                raise InputError(f"line {line} names {noun} {word}, not from {first} to {n + first - 1}; correct it")
    return np.array([int(word) - first for word in words], np.int64).reshape(-1, 2)


def with_decimal_points(cells: Sequence[str], delimiter: str | None, notes: list[str]) -> Sequence[str]:
    """`cells` with their decimal commas turned to points.

    Commas that may separate thousands are left, so that they are refused if they turn out to be weights.
    """
    if delimiter != ";" and "," not in "".join(cells):
        return cells
    marked = [cell for cell in set(cells) if ("," in cell or "." in cell) and is_number(cell)]
    commas = [cell for cell in marked if "," in cell]
    points = [cell for cell in marked if "." in cell]
    if not commas:
        if delimiter == ";" and points and all(map(_THOUSANDS.fullmatch, points)):
            notes.append(f"read the point in numbers like {min(points)} as a decimal point, not as thousands")
        return cells
    if points or (delimiter != ";" and all(map(_THOUSANDS.fullmatch, commas))):
        return cells
    note = "read the commas in numbers as decimal commas"
    if note not in notes:
        notes.append(note)
    changed = {cell: cell.replace(",", ".") for cell in commas}
    return [changed.get(cell, cell) for cell in cells]


def guarded(cell: T) -> T | str:
    """`cell`, behind an apostrophe if it is text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not is_number(cell) else cell


def unguarded(cell: str) -> str:
    """The inverse of `guarded`."""
    return cell[1:] if cell.startswith("'") and guarded(cell[1:]) == cell else cell


def csv_text(rows: Iterable[Iterable[object]], delimiter: str = ",", quote_text: bool = False) -> str:
    """The rows as CSV. Floats keep every digit, and None is an empty cell."""
    lines: list[str] = []
    quoting = csv.QUOTE_NONNUMERIC if quote_text else csv.QUOTE_MINIMAL
    csv.writer(cast(Any, SimpleNamespace(write=lines.append)), delimiter=delimiter, quoting=quoting).writerows(rows)
    # A carriage return is quoted only if the writer's own lines end in one, so it goes afterwards.
    return "".join([line[:-2] + "\n" for line in lines])
