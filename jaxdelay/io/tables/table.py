"""Text split into rows of trimmed cells, whatever its delimiter."""

import csv
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, islice
from operator import not_

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import is_number
from jaxdelay.io.tables.headers import end_columns
from jaxdelay.network.raw_graph import check_dense

_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE = 60
_TITLE_ROWS = 12
_WIDE = 20
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
# A word may be quoted, or be a tuple as networkx writes the nodes of a grid.
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\([^()]*\)(?!\S)|\S+)')
_DICTIONARY = re.compile(r"\{(?:['\"}]|$)")
_ENCLOSED = re.compile(r'"[^"]*"|\([^()]*\)|\{[^{}]*\}')
_SPACED_DECIMAL = re.compile(r"(?<=\s)[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?!\S)|^[-+]?\d+,\d+(?=\s+[-+\d])")


@dataclass(frozen=True)
class Table:
    """Rows without their empty last cells, and the line that each starts on. A `delimiter` of None is white space."""

    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None
    comments: list[str]
    notes: list[str]
    ends_midline: bool
    quotes_first_column: bool
    known: frozenset[str]

    def after(self, count: int) -> "Table":
        """The table without its first rows."""
        return replace(self, rows=self.rows[count:], lines=self.lines[count:])

    def without_title(self) -> "Table":
        """The table from its header on, or from its first row that is shaped like the rest."""
        count = _count_title_rows(self.rows[:_SAMPLE], self.delimiter)
        count = next((k for k in range(count) if self.known.issuperset(self.rows[k][:2])), count)
        if count:
            self.notes.append(
                f"skipped the title {' '.join(self.rows[0]).strip()[:40]!r} above line {self.lines[count]}"
            )
        table = self.after(count)
        margin = 0
        while not any(row[margin] for row in table.rows):
            margin += 1
        return replace(table, rows=[row[margin:] for row in table.rows]) if margin else table


def _count_title_rows(rows: list[list[str]], delimiter: str | None) -> int:
    top = range(min(_TITLE_ROWS, len(rows) - 1))
    for count in top:
        row, below = rows[count], rows[count + 1 :]
        if all(map(is_number, row)) or (_shares_a_node(row, below) and not end_columns(row)):
            break
        is_sentence = delimiter is None and len(row) > max(map(len, below))
        if end_columns(row) and not is_sentence and not any(map(is_number, row)):
            return count
    return next((count for count in top if not _is_title(rows[count], rows[count + 1 :], delimiter)), len(top))


def _shares_a_node(row: list[str], below: list[list[str]]) -> bool:
    words = row[:2] if len(row) > 1 else re.split(r"[\s,;]+", row[0])[:2]
    return any(cell and cell in words and not is_number(cell) for other in below for cell in other[:2])


def _is_title(row: list[str], below: list[list[str]], delimiter: str | None) -> bool:
    """Whether a row is neither a link, nor a header, nor a row of the matrix below it."""
    words = [cell for cell in row if cell]
    if _shares_a_node(row, below) or all(map(is_number, re.split(r"[\s,;]+", words[0]))):
        return False
    if len(words) == 1:
        return True
    widths = [len(other) for other in below[len(below) // 2 :]]
    if end_columns(row, loosely=True) and len(row) <= max(widths):
        return False
    if delimiter is None and (len(row) > max(widths) or any(word.endswith((",", ":")) for word in words[:-1])):
        return True
    # A link may lack its weight, so a row that is short by one cell needs another sign.
    stands_out = " " in words[0] or (all(is_number(other[0]) for other in below) and not any(map(is_number, words)))
    if len(row) < min(widths) - (not stands_out):
        return True
    return not (len(row) > 2 and is_number(row[2])) and _begins_with_header(below)


def _begins_with_header(rows: list[list[str]]) -> bool:
    top, body = rows[0], rows[1:]
    if not body or is_number(top[0]) or len(top) < len(body[-1]):
        return False
    labels_a_matrix = len(top) > 2 and top[1:3] == [row[0] for row in body[:2]]
    return labels_a_matrix or (
        is_number(body[-1][-1]) and not any(map(is_number, top)) and not _shares_a_node(top, body)
    )


def read_table(source: Source) -> Table:
    """Split a text into rows. Empty rows go; comments are set aside."""
    trimmed = list(map(str.strip, source.lines))
    numbers, lines = list(compress(range(1, len(trimmed) + 1), trimmed)), list(compress(source.lines, trimmed))
    if declared := _SEP_LINE.fullmatch(lines[0].lstrip()):
        del numbers[0], lines[0]
    is_comment = [line.lstrip().startswith(("#", "%", "//")) for line in lines]
    sample = list(islice(compress(lines, map(not_, is_comment)), _SAMPLE))
    delimiter = declared[1] if declared else _find_delimiter(sample)
    is_comment = _without_labels(is_comment, lines, delimiter, source.notes)
    comments = [line.strip() for line in compress(lines, is_comment)]
    numbers, lines = list(compress(numbers, map(not_, is_comment))), list(compress(lines, map(not_, is_comment)))
    rows, row_lines = [], []
    for number, row in _split(lines, numbers, delimiter):
        while row and not row[-1]:
            row.pop()
        if len(row) > _WIDE:
            check_dense(len(row) - 1)
            row = list(map(sys.intern, row))  # the entries of a matrix repeat
        if row:
            rows.append(row)
            row_lines.append(number)
    if not rows:
        raise InputError("the file is empty but for comments; give one that lists links")
    if delimiter == "\t":
        _split_at_typed_spaces(rows)
    ends_midline, quotes_first_column = not source.text.endswith("\n"), lines[-1].startswith('"')
    return Table(rows, row_lines, delimiter, comments, source.notes, ends_midline, quotes_first_column, source.known)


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


def _find_delimiter(sample: list[str]) -> str | None:
    for line in sample[:_TITLE_ROWS]:
        for delimiter in _DELIMITERS:
            if end_columns(line.split(delimiter)) and delimiter in sample[-1]:
                return delimiter
    bare = [re.sub(r"\s*([,;])\s*", r"\1", _ENCLOSED.sub("x", line)) for line in _short(sample)]
    bare = [line for line in (line.strip().strip(",;") for line in bare) if line]
    body = [_SPACED_DECIMAL.sub("0", line) for line in bare[len(bare) // 3 :]]  # past any title
    delimiter = max(_DELIMITERS, key=lambda delimiter: sum(delimiter in line for line in body))
    count = sum(delimiter in line for line in body)
    if delimiter == "\t" and _mixes_tabs_and_spaces(body):
        return None
    return delimiter if count and 2 * count >= len(body) else None


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether spaces part cells as tabs do, rather than the words of a label."""
    if all(is_number(word) for line in lines for word in line.split()):
        return any(re.search(r"\d +[-\d]", line) for line in lines)
    return len({len(line.split()) for line in lines}) == 1 < len({line.count("\t") for line in lines})


def _short(lines: list[str]) -> list[str]:
    """The start of each line, without a comment or networkx's attributes at its end."""
    return [line[:500].partition(" # ")[0].partition("{'")[0] for line in lines]


def _split(lines: list[str], numbers: list[int], delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    if delimiter is None and not re.search('["(#{]', "".join(lines)):
        return zip(numbers, map(str.split, lines), strict=True)
    if delimiter in (None, " ") or any(line.rstrip().endswith("}") and "{'" in line for line in lines[:_SAMPLE]):
        return zip(numbers, (_words(line, delimiter) for line in lines), strict=True)
    return _csv_rows(lines, numbers, delimiter)


def _csv_rows(lines: list[str], numbers: list[int], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # The reader is strict so that a lost quote cannot swallow rows, and strictness forbids space beside a quote.
    space = rf"[^\S{re.escape(delimiter)}]"
    padding = re.compile(
        rf'(?<="){space}++(?={re.escape(delimiter)}|$)|(?:^|(?<={re.escape(delimiter)})){space}++(?=")'
    )
    tidy = ((padding.sub("", line) if '"' in line else line) + "\n" for line in lines)
    reader, start = csv.reader(tidy, delimiter=delimiter, strict=True), 0
    try:
        for row in reader:
            yield numbers[start], list(map(str.strip, row))
            start = reader.line_num
    except csv.Error:
        raise InputError(f"line {numbers[start]} has an unmatched quote or an endless cell; correct it") from None


def _words(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line that is no CSV. networkx's dictionary of attributes stays one cell."""
    if "{" in line and (start := _DICTIONARY.search(line)) and line.count('"', 0, start.start()) % 2 == 0:
        return [*filter(None, _words(line[: start.start()], delimiter)), line[start.start() :].strip()]
    if delimiter not in (None, " "):
        return [cell.strip() for cell in line.split(delimiter)]
    if '"' not in line and "(" not in line and "#" not in line:
        return line.split()
    words = []
    for quoted, plain in _WORD.findall(line):
        if plain == "#" or (plain.startswith("#") and len(words) >= 2):
            break
        words.append(plain or quoted.replace('""', '"').strip())
    return words
