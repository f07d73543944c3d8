"""Text split into rows of trimmed cells, whatever its delimiter, and the rows of units and totals that it may have."""

import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, islice
from operator import not_

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import ERROR_CELL, is_number
from jaxdelay.io.tables.delimiters import SAMPLE, TITLE_ROWS, count_title_rows, find_delimiter, join_units, split_lines
from jaxdelay.io.tables.headers import NODE_NAMES, end_columns, length_unit
from jaxdelay.network.mark import Mark
from jaxdelay.network.rules import Rules
from jaxdelay.network.times import unit_of
from jaxdelay.network.words import as_numbers

_WIDE = 20
_LIKE_A_TAG = re.compile(r"\s*[#%]\w")
_FAILED_ROW = re.compile(rf"\s*(?:{ERROR_CELL.pattern})[\s,;|]")
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_RULE = re.compile(r"[-–—=]*")
_NO_UNIT = re.compile(r"[-–—]*|[(\[].*[)\]]")
_UNIT = re.compile(r"[(\[].*[)\]]|%|p\.?u\.?|ohms?|Ω|k?Hz|[kMG]?(?:W|VA?|bps)|min|(?!n/a$)\w+/\w+", re.IGNORECASE)
_TOTAL = re.compile(r"(?:(?:grand|row|col(?:umn)?)[ _]?)?(?:totals?|sums?|all|summe|gesamt|σ)\b\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Rows without their empty last cells, and the line that each starts on. A `delimiter` of None is white space."""

    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None
    rules: Rules
    notes: list[str]
    comments: Sequence[str] = ()
    ends_midline: bool = False
    quotes_first_column: bool = False
    known: frozenset[str] = frozenset()
    units: Mapping[str, str] = field(default_factory=dict)  # as a row of units has them, by the name of a column

    @property
    def mark(self) -> Mark | None:
        """That of this package: in a first comment, or heading a column, which a spreadsheet may have moved."""
        return Mark.find(*self.comments[:5], *self.rows[0])

    def after(self, count: int) -> "Table":
        """The table without its first rows."""
        return replace(self, rows=self.rows[count:], lines=self.lines[count:])

    def keeping(self, kept: Sequence[bool]) -> "Table":
        """The table with only these rows."""
        return replace(self, rows=list(compress(self.rows, kept)), lines=list(compress(self.lines, kept)))

    def column(self, k: int) -> list[str]:
        return [row[k] if len(row) > k else "" for row in self.rows]

    def is_named_header(self, row: list[str], names: Sequence[str] = ()) -> bool:
        """Whether the row has these names, or else those that the user gave for the ends or the axes."""
        names = names or self.rules.ends or self.rules.axes or ()
        return not all(map(is_number, names)) and set(map(str.casefold, names)) <= set(map(str.casefold, row))

    def commented_header(self, fits: Callable[[list[str]], object]) -> list[str]:
        """The names of the columns in one of the first twenty comments, or in the last, if any such row `fits`."""
        for comment in reversed([*self.comments[:20], *self.comments[20:][-1:]]):
            delimiter = self.delimiter if self.delimiter and self.delimiter in comment else None
            names = list(map(str.strip, comment.lstrip("#%/ \t").split(delimiter)))
            if len(names) == len(self.rows[0]) and (fits(names) or self.is_named_header(names)):
                return names
        return []

    def without_title(self) -> "Table":
        """The table from its header on, or from its first row that is shaped like the rest."""
        count = count_title_rows(self.rows[:SAMPLE], self.delimiter)
        # A link between known nodes ends the title early, and the header that the user named ends it wherever it is.
        count = next((k for k in range(count) if self.known.issuperset(self.rows[k][:2])), count)
        count = next((k for k, row in enumerate(self.rows[:SAMPLE]) if self.is_named_header(row)), count)
        if count:
            title = " ".join(self.rows[0]).strip()
            self.notes.append(f"skipped the title {title[:40]!r} above line {self.lines[count]}")
        table = self.after(count)
        margin = 0  # the empty columns to the left of the table
        while not any(row[margin] for row in table.rows):
            margin += 1
        return replace(table, rows=[row[margin:] for row in table.rows]) if margin else table


def read_table(source: Source) -> Table:
    """Split a text into rows. Empty rows go; comments are set aside."""
    trimmed = list(map(str.strip, source.lines))
    numbers = list(compress(range(1, len(trimmed) + 1), trimmed))
    lines = list(compress(source.lines, trimmed))
    declared = _SEP_LINE.fullmatch(lines[0].lstrip())  # Excel's way to name the delimiter
    if declared:
        del numbers[0], lines[0]

    is_comment = [line.lstrip().startswith(("#", "%", "//")) and not _FAILED_ROW.match(line) for line in lines]
    uncommented = compress(lines, map(not_, is_comment))
    sample = list(islice(uncommented, SAMPLE))
    delimiter = source.rules.delimiter or (declared[1] if declared else find_delimiter(sample))
    if delimiter == " ":
        delimiter = None

    is_comment = _without_labels(is_comment, lines, delimiter, source.notes)
    comments = [line.strip() for line in compress(lines, is_comment)]
    is_row = list(map(not_, is_comment))
    numbers = list(compress(numbers, is_row))
    lines = list(compress(lines, is_row))

    rows = []
    row_lines = []
    for number, row in split_lines(lines, numbers, delimiter):
        while row and not row[-1]:
            row.pop()
        if len(row) > _WIDE:
            row = list(map(sys.intern, row))  # the entries of a matrix repeat
        if row:
            rows.append(row)
            row_lines.append(number)
    if not rows:
        raise InputError("the file is empty but for comments; give one that lists links")
    if delimiter == "\t" and not source.rules.delimiter:
        _split_at_typed_spaces(rows)
    if delimiter is None:
        join_units(rows)
    table = Table(rows, row_lines, delimiter, source.rules, source.notes, comments, known=source.known)
    return replace(table, ends_midline=not source.text.endswith("\n"), quotes_first_column=lines[-1].startswith('"'))


def _split_at_typed_spaces(rows: list[list[str]]) -> None:
    """Mend the rows of a tab-separated table that someone added with spaces."""
    width = len(rows[len(rows) // 2])
    short = [row for row in rows if len(row) < width and any(" " in cell for cell in row)]
    labels = {cell for row in rows if len(row) >= width for cell in row[:2]} if short else set()
    labels_have_spaces = any(" " in label for label in labels)
    for row in short:
        words = " ".join(row).split()
        known = all(map(is_number, words)) or any(word in labels and not is_number(word) for word in words[:2])
        if known and len(words) <= width and not labels_have_spaces:
            row[:] = words


def _without_labels(marked: list[bool], lines: list[str], delimiter: str | None, notes: list[str]) -> list[bool]:
    """Which of the lines that begin like comments are comments. A label such as `#python` begins like one too."""
    if all(marked):
        return marked
    first = marked.index(False)
    width = len(lines[first].split(delimiter))
    doubtful = set()
    for k in compress(range(len(marked)), marked):
        if _LIKE_A_TAG.match(lines[k]):
            row = lines[k].split(delimiter)
            if len(row) == width and not end_columns(row):
                doubtful.add(k)
    # They are links if such labels stand in the second column too, where no comment begins.
    second_cells = (cell for line in lines for cell in line.split(delimiter)[1:2])
    if doubtful and any(map(_LIKE_A_TAG.match, second_cells)):
        return [mark and k not in doubtful for k, mark in enumerate(marked)]
    if any(k > first for k in doubtful):
        notes.append("skipped rows that begin with # or % as comments; quote a label that begins so")
    return marked


def without_units_row(table: Table) -> Table:
    """The table without a row of units under its header. They are kept, by the name of their column."""
    rows = table.rows
    at = next((k for k in range(1, min(TITLE_ROWS, len(rows) - 1)) if _holds_units(rows, k)), None)
    if at is None:
        return table
    table.notes.append(f"read line {table.lines[at]} as the units of the columns")
    names, cells, below = rows[at - 1 : at + 2]
    if table.delimiter is None and len(cells) < len(names) and not all(map(_RULE.fullmatch, cells)):
        ends = end_columns(names, loosely=True) or ()  # white space keeps no empty cell under these, or under words
        numeric = compress(names, (is_number(cell) and k not in ends for k, cell in enumerate(below)))
        names = [name for name in numeric if not name.casefold().endswith((*NODE_NAMES, "weight"))]
        if len(names) != len(cells):
            raise InputError(f"line {table.lines[at]} has units for only some columns; write - under the others")
    units = {name: cell.strip("()[] ") for name, cell in zip(names, cells, strict=False) if cell.strip("()[] -–—=")}
    return replace(table.keeping([k != at for k in range(len(rows))]), units=units or table.units)


def _holds_units(rows: list[list[str]], at: int) -> bool:
    header, row, below = rows[at - 1 : at + 2]
    if any(map(is_number, header + row)) or len(row) > len(header):
        return False
    if all(map(_RULE.fullmatch, row)):
        return True
    is_above_number = [k < len(below) and is_number(below[k]) for k in range(len(row))]
    if not any(unit_of(cell) or length_unit(cell) or _UNIT.fullmatch(cell) for cell in compress(row, is_above_number)):
        return False
    # Two different words may be the ends of a link, whose last cell is then refused as no number.
    others = {cell for cell, above in zip(row, is_above_number, strict=True) if not above}
    words = {cell for cell in others if not _NO_UNIT.fullmatch(cell)}
    return len(words) < 2 and all(words.isdisjoint(later) for later in rows[at + 1 :])


def refuse_sections(table: Table) -> None:
    """Refuse several tables in one file, which show by a title and a header after an empty line."""
    for k in np.flatnonzero(np.diff(table.lines[:-1]) > 1).tolist():
        title, header = table.rows[k + 1 : k + 3]
        # A link between words may lack its last cell, so the title is one cell, or the header is above numbers.
        stands_out = len(title) == 1 or any(is_number(cell) for row in table.rows[k + 3 : k + 4] for cell in row)
        if len(title) < len(header) and stands_out and not any(map(is_number, title + header)):
            raise InputError(f"line {table.lines[k + 1]} begins another section; save the table that is meant alone")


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
