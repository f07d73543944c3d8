"""What a command is doing, on standard error: one line that a terminal rewrites, or lines in a log."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jaxdelay.cli import console
from jaxdelay.cli.interrupts import check_interrupt
from jaxdelay.progress import FOUND, reporting_to

QUIET_SECONDS = 2.0
"""A command that ends sooner says nothing. A log gets no two lines closer together."""
_REPEAT_SECONDS = 10.0  # a log hears so often of a stage that goes on
_TICK_SECONDS = 0.2


class Status:
    """The latest report. A thread of its own shows it, so that it is heard while one long call blocks."""

    def __init__(self, stage: str, on_terminal: bool) -> None:
        self._on_terminal = on_terminal
        self._latest = (stage, 0, 1)
        self._findings: list[str] = []
        self._logged_stage = ""
        self._logged_at = 0.0

    def hear(self, stage: str, done: int, total: int) -> None:
        """Take a report from the work."""
        check_interrupt()
        if stage.startswith(FOUND):  # a result, which must stay on the screen
            self._findings.append(stage)
            stage = "proving a bound"
        self._latest = (stage, done, total)

    def show(self, elapsed: float) -> None:
        """Say what is due, so many seconds after the start."""
        if elapsed < QUIET_SECONDS:
            return
        while self._findings:
            console.note(self._findings.pop(0), "progress")
        stage, done, total = self._latest
        count = f" ({done:,}/{total:,})" if total > 1 else ""
        line = f"{stage}{count}, {elapsed:.0f} s"
        if self._on_terminal:
            console.show_status(line[: _columns() - 1])
            return
        pause = _REPEAT_SECONDS if stage == self._logged_stage else QUIET_SECONDS
        if elapsed >= self._logged_at + pause:
            console.note(line, "progress")
            self._logged_stage = stage
            self._logged_at = elapsed


@contextmanager
def showing_status(stage: str) -> Iterator[None]:
    """Show the reports of the work in this block, which starts at `stage`."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    status = Status(stage, on_terminal)
    started = time.monotonic()
    ended = threading.Event()

    def keep_showing() -> None:
        with suppress(MemoryError):  # the work will find that out too
            while not ended.wait(_TICK_SECONDS):
                status.show(time.monotonic() - started)

    thread = threading.Thread(target=keep_showing, name="status", daemon=True)
    thread.start()
    try:
        with reporting_to(status.hear):
            yield
    finally:
        ended.set()
        thread.join()
        console.show_status("")


def _columns() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except (OSError, ValueError):
        return 80
