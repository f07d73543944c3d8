"""The files that a command writes: checked before the work, and written before anything is printed."""

import argparse
import os
import shutil
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxdelay.cli import console
from jaxdelay.cli.interrupts import check_interrupt
from jaxdelay.errors import InputError

_WRITTEN = ("out", "node_table", "link_table", "plot")


def check_destinations(args: argparse.Namespace) -> None:
    """Refuse a file that could not be written, or that would land on an input or on another output.

    Any other argument that names a file counts as an input. Only a designed network may replace the one it came from.
    """
    written = {name: path for name in _WRITTEN if (path := getattr(args, name, None))}
    for name, path in written.items():
        _check_kind(name, path)
    taken = list(_inputs(args))
    if (printed := _stream_identity(1)) is not None:
        if any(identity == printed for identity, *_ in taken):
            raise InputError("standard output goes to a file that this command reads; send it elsewhere")
        taken.append((printed, "", "where standard output goes"))
    for name, path in written.items():
        own, flag = _identity(path), f"--{name.replace('_', '-')}"
        for identity, other, what in taken:
            if identity == own and (name, other) != ("out", "network"):
                raise InputError(f"{flag} {path} is the same file as {what}; write to another file")
        taken.append((own, name, f"{flag} {path}"))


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


def _draft(path: str, write: Callable[[str], object], stack: ExitStack) -> Path:
    try:
        folder = stack.enter_context(TemporaryDirectory(prefix=".jaxdelay-", dir=Path(os.path.realpath(path)).parent))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; fix that or write elsewhere") from None
    draft = Path(folder, Path(path).name)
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


def _inputs(args: argparse.Namespace) -> Iterator[tuple[Hashable, str, str]]:
    """The identity of each file that is read, the name of its argument, and what to call it."""
    for name, value in vars(args).items():
        for word in value if isinstance(value, list) else [value]:
            if word == "-":
                yield _stream_identity(0), name, "standard input"
            elif name not in _WRITTEN and isinstance(word, str) and os.path.isfile(word):  # noqa: PTH113
                yield _identity(word), name, f"the input {word}"


def _identity(path: str) -> Hashable:
    """Equal for all spellings of one file, links too, whether it exists or not."""
    target = Path(os.path.realpath(path))
    if not target.exists():
        folds_case = sys.platform in ("darwin", "win32")
        return _identity(str(target.parent)), target.name.casefold() if folds_case else target.name
    found = target.stat()
    return (found.st_dev, found.st_ino) if found.st_ino else target


def _stream_identity(descriptor: int) -> Hashable:
    """None unless the stream is a file."""
    with suppress(OSError):
        if os.path.isfile(descriptor):  # noqa: PTH113 (takes a descriptor)
            found = os.fstat(descriptor)
            return found.st_dev, found.st_ino
    return None
