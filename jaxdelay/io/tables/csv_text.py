"""Rows as CSV lines that a spreadsheet shows and never runs."""

import numbers
import re
from collections.abc import Iterable, Sequence

from jaxdelay.io.tables.cells import guarded

# Beside what CSV itself needs: whatever a reader could take for a comment or for another delimiter.
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n{]|^(?:[#%\s]|//)')


def csv_line(row: Iterable[object], delimiter: str = ",") -> str:
    """One line, with its line feed. Floats keep every digit, and None is an empty cell."""
    return (delimiter.join(map(csv_cell, row)) or '""') + "\n"


def csv_column(values: Sequence[object]) -> Iterable[str]:
    """`csv_cell` of each value, at once where they are all numbers or all plain words."""
    kinds = set(map(type, values))
    if kinds <= {float, int}:
        return map(repr, values)
    if kinds == {str} and "".join(map(str, values)).isalnum():
        return map(str, values)
    return map(csv_cell, values)


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def csv_cell(value: object) -> str:
    if type(value) in (float, int):
        return repr(value)
    if value is None:
        return ""
    if not isinstance(value, str) and isinstance(value, numbers.Real):
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    text = guarded(str(value))
    return quoted(text) if _NEEDS_QUOTES.search(text) else text
