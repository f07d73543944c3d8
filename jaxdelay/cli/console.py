"""Results go to standard output; notes and progress go to standard error. Users' text is printed as text."""

import json
import math
import sys
import threading
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TextIO

from jaxdelay.cli.interrupts import check_interrupt

_UNSEEN = ("Cc", "Cf", "Zl", "Zp")  # Unicode's controls, formats, and separators of lines and paragraphs
_ERASE_LINE = "\r\x1b[K"
_writing = threading.RLock()  # the status comes from another thread
_status_is_shown = threading.Event()


def _printable(text: str, stream: TextIO) -> str:
    """Spell out control characters and what the stream cannot encode, so that no label can steer a terminal."""
    text = "".join(c.encode("unicode_escape").decode() if unicodedata.category(c) in _UNSEEN else c for c in text)
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(line: str = "") -> None:
    """Print one line of the result."""
    check_interrupt()
    with _writing:
        show_status("")
        print(_printable(line, sys.stdout), flush=True)  # slower parts may follow


def note(message: str, kind: str = "note") -> None:
    """Print one line beside the result. The work goes on if no one is there to read it."""
    with _writing, suppress(OSError):
        show_status("")
        if sys.stderr is not None:
            print(_printable(f"{kind}: {message}", sys.stderr), file=sys.stderr)


def show_status(line: str) -> None:
    """On a terminal, show a line that whatever comes next replaces. An empty one only erases."""
    with _writing, suppress(OSError):
        if line or _status_is_shown.is_set():
            print(_ERASE_LINE + _printable(line, sys.stderr), end="", file=sys.stderr, flush=True)
        if line:
            _status_is_shown.set()
        else:
            _status_is_shown.clear()


def number(value: float) -> str:
    """Six significant digits."""
    return f"{value:.6g}"


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Print indented columns. Floats get six significant digits."""

    def cell(value: object) -> str:
        return _printable(number(value) if isinstance(value, float) else str(value), sys.stdout)

    lines = [[cell(value) for value in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        padded = (text + " " * (width - _width(text)) for text, width in zip(line, widths, strict=True))
        say("  " + "  ".join(padded).rstrip())


def _width(text: str) -> int:
    """In a terminal's cells."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def print_json(result: Mapping[str, object]) -> None:
    """Print one strict JSON object, with null for every infinity."""
    check_interrupt()
    text = _as_json(result)
    with _writing:
        show_status("")
        print(text, flush=True)


def _as_json(value: object) -> str:
    try:  # a million links hold no infinity, and need not be searched for one
        return json.dumps(value, allow_nan=False, default=_strict)
    except (ValueError, TypeError):
        if isinstance(value, Mapping):  # only the members that fail are searched
            members = [f"{json.dumps(str(key))}: {_as_json(item)}" for key, item in value.items()]
            return "{" + ", ".join(members) + "}"
        return json.dumps(_strict(value), allow_nan=False)


def _strict(value: Any) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
