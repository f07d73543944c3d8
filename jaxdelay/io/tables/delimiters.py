"""What parts the cells of a line, the cells that it gives, and the rows above a table that are no part of it."""

import csv
import re
from collections.abc import Iterator
from itertools import repeat

from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import is_number, is_value
from jaxdelay.io.tables.headers import end_columns
from jaxdelay.network.times import unit_of

_DELIMITERS = ("\t", ";", ",", "|")
SAMPLE = 60
# A word may be quoted, or be a tuple as networkx writes the nodes of a grid.
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\([^()]*\)(?!\S)|\S+)')
_DICTIONARY = re.compile(r"\{(?:['\"}]|$)")
_ENCLOSED = re.compile(r'"[^"]*"|\([^()]*\)|\{[^{}]*\}')
_SPACED_DECIMAL = re.compile(r"(?<=\s)[-−+]?\d+,\d+(?:[eE][-−+]?\d+)?(?!\S)|^[-−+]?\d+,\d+(?=\s+[-−+\d])")
_INNER_COMMA = re.compile("[^,],+[^,]")
TITLE_ROWS = 12


def find_delimiter(sample: list[str]) -> str | None:
    """The delimiter of a table that begins with these lines, or None for white space."""
    # A header that names the ends settles it. Otherwise it is the sign that most lines have.
    for line in sample[:TITLE_ROWS]:
        for delimiter in _DELIMITERS:
            if end_columns(line.split(delimiter)) and delimiter in sample[-1]:
                return delimiter
    bare = [line for line in map(_bare_line, _short(sample)) if line]
    body = [_SPACED_DECIMAL.sub("0", line) for line in bare[len(bare) // 3 :]]  # past any title
    counts = {sign: sum(sign in line for line in body) for sign in _DELIMITERS}
    delimiter = max(_DELIMITERS, key=lambda sign: (counts[sign], _parts_a_line_alone(sign, bare)))
    count = counts[delimiter]
    if delimiter == "\t" and _mixes_tabs_and_spaces(body):
        return None
    if not count or 2 * count < len(body):
        return None
    return _despite_commas(_short(sample)) if delimiter == "," else delimiter


def _parts_a_line_alone(sign: str, lines: list[str]) -> bool:
    """Whether a line, such as the header, has no other delimiter and as many cells as the last. Cells hold others."""
    alone = (line for line in lines if set(line) & set(_DELIMITERS) == {sign})
    return any(line.count(sign) >= lines[-1].count(sign) > 1 for line in alone)


def _bare_line(line: str) -> str:
    """A line with an x for whatever is quoted or bracketed, and without the padding of its delimiters."""
    line = _ENCLOSED.sub("x", line)
    line = re.sub(r"\s*([,;])\s*", r"\1", line)
    return line.strip().strip(",;")


def _despite_commas(lines: list[str]) -> str | None:
    """The comma, unless it is part of the names: then only another delimiter gives cells that recur as nodes do."""
    ends_in_a_number = any(re.search(r",\s*[-−+]?[\d.]+(?:[eE][-+]?\d+)?\s*$", line) for line in lines[-3:])
    if '"' in "".join(lines) or ends_in_a_number:
        return ","
    rows = _trimmed_rows(lines, ",")
    if len(rows[-1]) > 1 and any(_in_several_columns(rows)):
        return ","
    body = lines[len(lines) // 3 :]  # past any title
    for other in ("|", None):
        rows = _trimmed_rows(lines, other)
        is_even = len({len(line.split(other)) for line in body}) == 1
        if not is_even or len(rows[-1]) < 2:
            continue
        ends = [row[:2] for row in rows]
        names_recur = any(map(_INNER_COMMA.search, _in_several_columns(ends)))
        all_have_commas = all(_INNER_COMMA.search(cell) for pair in ends[-len(body) :] for cell in pair)
        # White space parts the words of names too, so it needs a weight as a further sign.
        if names_recur or (all_have_commas and (other or is_number(rows[-1][-1]))):
            return other
    return ","


def _trimmed_rows(lines: list[str], delimiter: str | None) -> list[list[str]]:
    return [[cell.strip() for cell in line.split(delimiter)] for line in lines]


def _in_several_columns(rows: list[list[str]]) -> list[str]:
    """The cells that stand in more than one column, as a node does that is both a source and a target."""
    last_column = {cell: k for row in rows for k, cell in enumerate(row)}
    return [cell for row in rows for k, cell in enumerate(row) if last_column[cell] != k]


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether spaces part cells as tabs do, rather than the words of a label."""
    if all(is_number(word) for line in lines for word in line.split()):
        return any(re.search(r"\d +[-−\d]", line) for line in lines)
    word_counts = {len(line.split()) for line in lines}
    tab_counts = {line.count("\t") for line in lines}
    return len(word_counts) == 1 and len(tab_counts) > 1


def _short(lines: list[str]) -> list[str]:
    """The start of each line, without a comment or networkx's attributes at its end."""
    return [line[:500].partition(" # ")[0].partition("{'")[0] for line in lines]


def split_lines(lines: list[str], numbers: list[int], delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """The number of the line that each row starts on, and its trimmed cells."""
    # The plain splits are far quicker, and serve wherever no line has anything to unquote.
    if delimiter is None and not re.search('["(#{]', "".join(lines)):
        return zip(numbers, map(str.split, lines), strict=True)
    if delimiter is None or any(map(_ends_in_attributes, lines[:SAMPLE])):
        return zip(numbers, (_words(line, delimiter) for line in lines), strict=True)
    if not re.search(rf'"|[^\S{re.escape(delimiter)}]', "".join(lines)):  # nothing to unquote or to trim
        return zip(numbers, map(str.split, lines, repeat(delimiter)), strict=True)
    return _csv_rows(lines, numbers, delimiter)


def _ends_in_attributes(line: str) -> bool:
    """networkx's dictionary, and not the model in our own mark, which a spreadsheet leaves unquoted."""
    return line.rstrip().endswith("}") and "{'" in line and " model={" not in line


def _csv_rows(lines: list[str], numbers: list[int], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # The reader is strict so that a lost quote cannot swallow rows, and strictness forbids space beside a quote.
    sign = re.escape(delimiter)
    padding = re.compile(rf'(?<=")[^\S{sign}]++(?={sign}|$)|(?:^|(?<={sign}))[^\S{sign}]++(?=")')
    tidy = ((padding.sub("", line) if '"' in line else line) + "\n" for line in lines)
    reader = csv.reader(tidy, delimiter=delimiter, strict=True)
    start = 0  # a quoted cell may span lines
    try:
        for row in reader:
            yield numbers[start], list(map(str.strip, row))
            start = reader.line_num
    except csv.Error:
        raise InputError(f"line {numbers[start]} has an unmatched quote or an endless cell; correct it") from None


def _words(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line that is no CSV. networkx's dictionary of attributes stays one cell."""
    dictionary = _DICTIONARY.search(line) if "{" in line else None
    if dictionary:
        before = line[: dictionary.start()]
        if before.count('"') % 2 == 0:  # or else the brace is within quotes
            cells = filter(None, _words(before, delimiter))
            return [*cells, line[dictionary.start() :].strip()]
    if delimiter is not None:
        return [cell.strip() for cell in line.split(delimiter)]
    if '"' not in line and "(" not in line and "#" not in line:
        return line.split()
    words = []
    for quoted, plain in _WORD.findall(line):
        if plain == "#" or (plain.startswith("#") and len(words) >= 2):
            break
        words.append(plain or quoted.replace('""', '"').strip())
    return words


def join_units(rows: list[list[str]]) -> None:
    """Make `10` and `ms` one cell again, in rows that were split at white space."""
    # The first three cells may be two nodes and a value, and a node may be called `s`.
    sample = rows[len(rows) // 2 :][:20]
    if not any(_is_unit(row, k) for row in sample for k in range(3, len(row))):
        return
    for row in rows:
        places = [k for k in range(1, len(row)) if _is_unit(row, k)]
        is_of_matrix = len(places) > 2 or len(row) > 4
        for k in reversed(places):
            if k > 2 or is_of_matrix:
                row[k - 1 : k + 1] = [f"{row[k - 1]} {row[k]}"]


def _is_unit(row: list[str], k: int) -> bool:
    return row[k].isalpha() and is_number(row[k - 1]) and bool(unit_of(row[k]))


def count_title_rows(rows: list[list[str]], delimiter: str | None) -> int:
    """How many of a table's first rows are a title."""
    top = range(min(TITLE_ROWS, len(rows) - 1))
    for count in top:
        row = rows[count]
        below = rows[count + 1 :]
        if all(map(is_value, row)) or (_shares_a_node(row, below) and not end_columns(row)):
            break
        is_sentence = delimiter is None and len(row) > max(map(len, below))
        if end_columns(row) and not is_sentence and not any(map(is_number, row)):
            return count
    # No row names the ends, so the title lasts as long as its rows look like one.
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
    shortest_link = min(widths) if stands_out else min(widths) - 1
    if len(row) < shortest_link:
        return True
    return not (len(row) > 2 and is_value(row[2])) and _begins_with_header(below)


def _begins_with_header(rows: list[list[str]]) -> bool:
    top = rows[0]
    body = rows[1:]
    if not body or is_value(top[0]) or len(top) < len(body[-1]):
        return False
    labels_a_matrix = len(top) > 2 and top[1:3] == [row[0] for row in body[:2]]
    if labels_a_matrix:
        return True
    words_above_numbers = is_value(body[-1][-1]) and not any(map(is_value, top))
    return words_above_numbers and not _shares_a_node(top, body)
