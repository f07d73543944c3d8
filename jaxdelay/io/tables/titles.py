"""The rows above a table that are no part of it."""

import re

from jaxdelay.io.tables.cells import is_number, is_value
from jaxdelay.io.tables.headers import end_columns

TITLE_ROWS = 12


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
