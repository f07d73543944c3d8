"""Text split into rows of trimmed cells, whatever its delimiter."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice
from operator import not_

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import is_number
from jaxdelay.io.tables.delimiters import SAMPLE, find_delimiter, split_lines
from jaxdelay.io.tables.headers import end_columns
from jaxdelay.io.tables.titles import count_title_rows
from jaxdelay.network.rules import Rules

_WIDE = 20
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
        count = next((k for k in range(count) if self.known.issuperset(self.rows[k][:2])), count)
        count = next((k for k, row in enumerate(self.rows[:SAMPLE]) if self.is_named_header(row)), count)
        if count:
            self.notes.append(
                f"skipped the title {' '.join(self.rows[0]).strip()[:40]!r} above line {self.lines[count]}"
            )
        table = self.after(count)
        margin = 0
        while not any(row[margin] for row in table.rows):
            margin += 1
        return replace(table, rows=[row[margin:] for row in table.rows]) if margin else table


def read_table(source: Source) -> Table:
    """Split a text into rows. Empty rows go; comments are set aside."""
    trimmed = list(map(str.strip, source.lines))
    numbers, lines = list(compress(range(1, len(trimmed) + 1), trimmed)), list(compress(source.lines, trimmed))
    if declared := _SEP_LINE.fullmatch(lines[0].lstrip()):
        del numbers[0], lines[0]
    is_comment = [line.lstrip().startswith(("#", "%", "//")) for line in lines]
    sample = list(islice(compress(lines, map(not_, is_comment)), SAMPLE))
    delimiter = source.rules.delimiter or (declared[1] if declared else find_delimiter(sample))
    delimiter = None if delimiter == " " else delimiter
    is_comment = _without_labels(is_comment, lines, delimiter, source.notes)
    comments = [line.strip() for line in compress(lines, is_comment)]
    numbers, lines = list(compress(numbers, map(not_, is_comment))), list(compress(lines, map(not_, is_comment)))
    rows, row_lines = [], []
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
    ends_midline, quotes_first_column = not source.text.endswith("\n"), lines[-1].startswith('"')
    table = Table(rows, row_lines, delimiter, source.rules, source.notes, comments, known=source.known)
    return replace(table, ends_midline=ends_midline, quotes_first_column=quotes_first_column)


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
    tight = (k for k in compress(range(len(marked)), marked) if re.match(r"\s*[#%]\w", lines[k]))
    doubtful = {k for k in tight if len(row := lines[k].split(delimiter)) == width and not end_columns(row)}
    if doubtful and any(re.match(r"\s*[#%]\w", cell) for line in lines for cell in line.split(delimiter)[1:2]):
        return [mark and k not in doubtful for k, mark in enumerate(marked)]
    if any(k > first for k in doubtful):
        notes.append("skipped rows that begin with # or % as comments; quote a label that begins so")
    return marked
