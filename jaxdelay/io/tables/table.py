"""Text split into rows of trimmed cells, whatever its delimiter."""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, islice
from operator import not_

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import ERROR_CELL, is_number
from jaxdelay.io.tables.delimiters import SAMPLE, find_delimiter, join_units, split_lines
from jaxdelay.io.tables.headers import end_columns
from jaxdelay.io.tables.titles import count_title_rows
from jaxdelay.network.mark import Mark
from jaxdelay.network.rules import Rules

_WIDE = 20
_LIKE_A_TAG = re.compile(r"\s*[#%]\w")
_FAILED_ROW = re.compile(rf"\s*(?:{ERROR_CELL.pattern})[\s,;|]")
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)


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
    units: Mapping[str, str] = field(default_factory=dict)  # of time, by the name of a column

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

    def is_named_header(self, row: list[str]) -> bool:
        """Whether the row has the names that the user gave for the ends."""
        ends = self.rules.ends or ("0",)
        return not all(map(is_number, ends)) and {end.casefold() for end in ends} <= set(map(str.casefold, row))

    def without_title(self) -> "Table":
        """The table from its header on, or from its first row that is shaped like the rest."""
        count = count_title_rows(self.rows[:SAMPLE], self.delimiter)
        # A link between known nodes ends the title early, and the header that the user named ends it wherever it is.
        count = next((k for k in range(count) if self.known.issuperset(self.rows[k][:2])), count)
        count = next((k for k, row in enumerate(self.rows[:SAMPLE]) if self.is_named_header(row)), count)
        if count:
            self.notes.append(
                f"skipped the title {' '.join(self.rows[0]).strip()[:40]!r} above line {self.lines[count]}"
            )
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
    return Table(
        rows,
        row_lines,
        delimiter,
        source.rules,
        source.notes,
        comments,
        ends_midline=not source.text.endswith("\n"),
        quotes_first_column=lines[-1].startswith('"'),
        known=source.known,
    )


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
