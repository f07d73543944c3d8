"""The files that a command writes: checked before the work, and written before anything is printed."""

import argparse
import os
import shutil
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from jaxdelay.cli import console
from jaxdelay.cli.interrupts import check_interrupt
from jaxdelay.errors import InputError
from jaxdelay.progress import report

_WRITTEN = ("out", "node_table", "link_table", "plot")
_NOT_FILES = ("command",)
_STDIN = 0
_STDOUT = 1


class _Use(NamedTuple):
    """A file that the command reads or writes, the argument that names it, and what a message calls it."""

    identity: Hashable
    argument: str
    description: str


def check_destinations(args: argparse.Namespace) -> None:
    """Refuse a file that could not be written, or that would land on an input or on another output.

    Any other argument that names a file counts as an input. Only a designed network may replace the one it came from.
    """
    written = {name: path for name, path in vars(args).items() if name in _WRITTEN and path}
    for name, path in written.items():
        _check_kind(name, path)
    taken = list(_inputs(args))
    printed = _stream_identity(_STDOUT)
    if printed is not None:
        if any(use.identity == printed for use in taken):
            raise InputError("standard output goes to a file that this command reads; send it elsewhere")
        taken.append(_Use(printed, "", "where standard output goes"))
    for name, path in written.items():
        flag = "--" + name.replace("_", "-")
        new = _Use(_identity(path), name, f"{flag} {path}")
        for use in taken:
            replaces_its_start = name == "out" and use.argument == "network"
            if use.identity == new.identity and not replaces_its_start:
                raise InputError(f"{new.description} is the same file as {use.description}; write to another file")
        taken.append(new)


def write_files(*files: tuple[str | None, Callable[[str], object]]) -> None:
    """Call each writer whose path is given. The files take their places together, so an interrupt leaves none."""
    with ExitStack() as stack:
        drafts: dict[str, Path] = {}
        try:
            for path, write in files:
                if path:
                    drafts[path] = _draft(path, write, stack)
        except Exception:  # a figure that fails must not cost the design
            _publish(drafts)
            raise
        _publish(drafts)


def draw(result: object, path: str) -> None:
    """Write the figure of a command's result."""
    from jaxdelay.plot.figures import figure_of
    from jaxdelay.plot.saving import save_figure

    save_figure(figure_of(result), path)


def _draft(path: str, write: Callable[[str], object], stack: ExitStack) -> Path:
    try:
        folder = stack.enter_context(TemporaryDirectory(prefix=".jaxdelay-", dir=Path(os.path.realpath(path)).parent))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; fix that or write elsewhere") from None
    draft = Path(folder, Path(path).name)
    report(f"writing {path}")
    try:
        write(str(draft))
    except InputError as error:
        raise InputError(str(error).replace(str(draft), path)) from None
    return draft


def _publish(drafts: dict[str, Path]) -> None:
    check_interrupt()
    for path, draft in drafts.items():
        with suppress(OSError):  # there may be no earlier file, or no modes on this disk
            shutil.copymode(path, draft)
        try:
            draft.replace(os.path.realpath(path))  # through a symbolic link, not over it
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}; fix that or write elsewhere") from None
    for path in drafts:
        console.note(f"wrote {path}")


def _check_kind(name: str, path: str) -> None:
    from jaxdelay.io.writing import check_writable

    if name == "plot":
        from jaxdelay.plot.saving import check_figure_path

        check_figure_path(path)
    elif name != "out" and not path.lower().endswith(".csv"):
        raise InputError(f"{path}: tables are written as CSV; end the name in .csv")
    else:
        check_writable(path)
    if os.path.exists(path) and not os.path.isfile(path):  # noqa: PTH110, PTH113 (never raise)
        raise InputError(f"cannot write {path}: it is a folder or a device; give the name of a file")


def _inputs(args: argparse.Namespace) -> Iterator[_Use]:
    """Each file that is read."""
    for name, value in vars(args).items():
        if name in _WRITTEN or name in _NOT_FILES:
            continue
        words = value if isinstance(value, list) else [value]
        for word in words:
            if word == "-":
                yield _Use(_stream_identity(_STDIN), name, "standard input")
            elif isinstance(word, str):
                # A unit may follow a file of latencies.
                paths = [word, word.rpartition(":")[0]] if name == "latency" else [word]
                yield from (_Use(_identity(path), name, f"the input {path}") for path in filter(os.path.isfile, paths))


def _identity(path: str) -> Hashable:
    """Equal for all spellings of one file, links too, whether it exists or not."""
    target = Path(os.path.realpath(path))
    if not target.exists():
        folds_case = sys.platform in ("darwin", "win32")
        name = target.name.casefold() if folds_case else target.name
        return _identity(str(target.parent)), name
    found = target.stat()
    return (found.st_dev, found.st_ino) if found.st_ino else target


def _stream_identity(descriptor: int) -> Hashable:
    """None unless the stream is a file."""
    with suppress(OSError):
        if os.path.isfile(descriptor):  # noqa: PTH113 (takes a descriptor)
            found = os.fstat(descriptor)
            return found.st_dev, found.st_ino
    return None
