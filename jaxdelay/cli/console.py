"""Results go to standard output; notes and progress go to standard error. Users' text is printed as text."""

import json
import math
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from jaxdelay.cli.interrupts import check_interrupt

_LOG_SECONDS = 10.0
_UNSEEN = ("Cc", "Cf", "Zl", "Zp")  # Unicode's controls, formats, and separators of lines and paragraphs


def _printable(text: str, stream: TextIO) -> str:
    """Spell out control characters and what the stream cannot encode, so that no label can steer a terminal."""
    text = "".join(c.encode("unicode_escape").decode() if unicodedata.category(c) in _UNSEEN else c for c in text)
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(line: str = "") -> None:
    """Print one line of the result."""
    check_interrupt()
    print(_printable(line, sys.stdout))


def note(message: str, kind: str = "note") -> None:
    """Print one line beside the result. The work goes on if no one is there to read it."""
    with suppress(OSError):
        if sys.stderr is not None:
            print(_printable(f"{kind}: {message}", sys.stderr), file=sys.stderr)


def number(value: float) -> str:
    """Six significant digits."""
    return f"{value:.6g}"


def percent(share: float) -> str:
    """A share with about three significant digits."""
    return f"{100 * share:.3g}%" if abs(share) < 9.99 else f"{100 * share:,.0f}%"


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Print indented columns. Floats get six significant digits."""
    from rich.cells import cell_len

    def cell(value: object) -> str:
        return _printable(number(value) if isinstance(value, float) else str(value), sys.stdout)

    lines = [[cell(value) for value in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        padded = (text + " " * (width - cell_len(text)) for text, width in zip(line, widths, strict=True))
        print("  " + "  ".join(padded).rstrip())


def print_json(result: Mapping[str, object]) -> None:
    """Print one strict JSON object, with null for every infinity."""
    check_interrupt()
    print(_as_json(result))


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


@contextmanager
def progress(label: str) -> Iterator[Callable[[str, int, int], None]]:
    """Give `report(what, done, total)`. A terminal shows a bar; a log gets a line now and then, on long work."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield _log_lines(_LOG_SECONDS)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[count]}"),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None, count="")

        def report(what: str, done: int, total: int) -> None:
            description = _printable(what, sys.stderr)
            bar.update(task, description=description, completed=done, total=total, count=f"{done}/{total}")

        yield report


def _log_lines(seconds: float) -> Callable[[str, int, int], None]:
    due = time.monotonic() + seconds

    def report(what: str, done: int, total: int) -> None:
        nonlocal due
        check_interrupt()
        if time.monotonic() >= due:
            note(f"{what} ({done}/{total})", "progress")
            due = time.monotonic() + seconds

    return report
