"""What parts the cells of a line, and the cells that it gives."""

import csv
import re
from collections.abc import Iterator
from itertools import repeat

from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import is_number
from jaxdelay.io.tables.headers import end_columns
from jaxdelay.io.tables.titles import TITLE_ROWS

_DELIMITERS = ("\t", ";", ",", "|")
SAMPLE = 60
# A word may be quoted, or be a tuple as networkx writes the nodes of a grid.
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\([^()]*\)(?!\S)|\S+)')
_DICTIONARY = re.compile(r"\{(?:['\"}]|$)")
_ENCLOSED = re.compile(r'"[^"]*"|\([^()]*\)|\{[^{}]*\}')
_SPACED_DECIMAL = re.compile(r"(?<=\s)[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?!\S)|^[-+]?\d+,\d+(?=\s+[-+\d])")


def find_delimiter(sample: list[str]) -> str | None:
    """The delimiter of a table that begins with these lines, or None for white space."""
    for line in sample[:TITLE_ROWS]:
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
    if not count or 2 * count < len(body):
        return None
    return _despite_commas(_short(sample)) if delimiter == "," else delimiter


def _despite_commas(lines: list[str]) -> str | None:
    """The comma, unless it is part of the names: then only another delimiter gives cells that recur as nodes do."""
    if '"' in "".join(lines) or any(re.search(r",\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*$", line) for line in lines[-3:]):
        return ","
    body = lines[len(lines) // 3 :]
    for other in (",", "|", None):
        rows = [[cell.strip() for cell in line.split(other)] for line in lines]
        is_even = other == "," or len({len(line.split(other)) for line in body}) == 1
        cells = [(k, cell) for row in rows for k, cell in enumerate(row if other == "," else row[:2])]
        places = {cell: k for k, cell in cells}
        recur = any(places[cell] != k and cell and (other == "," or "," in cell.strip(",")) for k, cell in cells)
        all_named = other != "," and all("," in cell.strip(",") for row in rows[-len(body) :] for cell in row[:2])
        if is_even and len(rows[-1]) > 1 and (recur or (all_named and (other or is_number(rows[-1][-1])))):
            return other
    return ","


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether spaces part cells as tabs do, rather than the words of a label."""
    if all(is_number(word) for line in lines for word in line.split()):
        return any(re.search(r"\d +[-\d]", line) for line in lines)
    return len({len(line.split()) for line in lines}) == 1 < len({line.count("\t") for line in lines})


def _short(lines: list[str]) -> list[str]:
    """The start of each line, without a comment or networkx's attributes at its end."""
    return [line[:500].partition(" # ")[0].partition("{'")[0] for line in lines]


def split_lines(lines: list[str], numbers: list[int], delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """The number of the line that each row starts on, and its trimmed cells."""
    if delimiter is None and not re.search('["(#{]', "".join(lines)):
        return zip(numbers, map(str.split, lines), strict=True)
    if delimiter is None or any(line.rstrip().endswith("}") and "{'" in line for line in lines[:SAMPLE]):
        return zip(numbers, (_words(line, delimiter) for line in lines), strict=True)
    if not re.search(rf'"|[^\S{re.escape(delimiter)}]', "".join(lines)):  # nothing to unquote or to trim
        return zip(numbers, map(str.split, lines, repeat(delimiter)), strict=True)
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
