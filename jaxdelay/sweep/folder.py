"""The output folder: one sweep at a time, and no file is touched that the sweep did not write."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from jaxdelay.errors import InputError
from jaxdelay.sweep.cases import Series
from jaxdelay.sweep.store import Record, Store, check_version, open_store

TABLE, MANIFEST, FIGURE, DESIGNS = "results.csv", "manifest.json", "figure", "designs"
_STORE, _LOCK = "finished.sqlite", ".jaxdelay.lock"
_OWN_NAME = re.compile(rf"{TABLE}|{MANIFEST}|{_STORE}|{FIGURE}\.(png|svg|pdf)|{DESIGNS}/.*-[0-9a-f]{{16}}\.graphml")
_HALF_WRITTEN = re.compile(r"\.(.+)\.[0-9a-f]{12}\.tmp")


@dataclass(frozen=True)
class Folder:
    """An open output folder."""

    path: Path
    store: Store

    def finished(self, series: Series) -> list[Record]:
        """The records that need no more work: no error, and no designed network that has gone missing."""
        return [
            record
            for record in self.store.records(series.key())
            if not record.failed and ("file" not in record.facts or (self.path / record.facts["file"]).is_file())
        ]

    def claim(self, *names: str) -> None:
        """Reserve files for the sweep, unless they are someone else's."""
        for name in names:
            if os.path.lexists(self.path / name) and not self.store.owns(name):
                raise InputError(f"{self.path / name} was not written by this sweep; move it, or choose another folder")
        self.store.own(names)

    def add(self, records: list[Record]) -> None:
        """Keep a task's results. A designed network is on disk before the record that names it."""
        self.store.add([record if record.network is None else self._with_file(record) for record in records])

    def _with_file(self, record: Record) -> Record:
        from jaxdelay.io.writing import write_network

        assert record.network is not None
        # The digest tells the cases apart, so the readable part can lose whatever a file system might mind.
        readable = re.sub(r"[^a-z0-9]+", "-", record.network.name.lower())[:40].strip("-") or "network"
        digest = hashlib.sha256(f"{record.series}{[tuple(delay) for delay in record.delays]}".encode()).hexdigest()
        name = f"{DESIGNS}/{readable}-{digest[:16]}.graphml"
        self.claim(name)
        _make_folder(self.path / DESIGNS)
        try:
            write_network(record.network, self.path / name)
        except InputError as error:
            if isinstance(error.__cause__, OSError):  # the disk's fault, and not this case's
                raise
            return Record.of_error(record.series, record.delays, error, **record.facts)
        return record._replace(facts={**record.facts, "file": name})

    def tidy(self) -> None:
        """Clear what an earlier run left that is of no use: its errors, and files it was killed while writing."""
        self.store.forget_failures()
        for path in self.path.glob(".*.tmp"):
            if (found := _HALF_WRITTEN.fullmatch(path.name)) and self.store.owns(found[1]):
                with suppress(OSError):
                    path.unlink()


def is_result(folder: Path, path: Path) -> bool:
    """Whether `path` has the name of something that a sweep writes in `folder`."""
    folder, path = folder.resolve(), path.resolve()
    return path.is_relative_to(folder) and _OWN_NAME.fullmatch(path.relative_to(folder).as_posix()) is not None


@contextmanager
def open_folder(path: Path, *, create: bool = True) -> Iterator[Folder]:
    """Lock the folder and open its store. Without `create`, a folder that holds no sweep is left as it is."""
    with suppress(OSError, json.JSONDecodeError, UnicodeError, AttributeError):
        check_version(path / MANIFEST, json.loads((path / MANIFEST).read_bytes()).get("format_version"))
    if not (create or os.path.lexists(path / _STORE)):
        with open_store(None) as store:
            yield Folder(path, store)
        return
    _make_folder(path)
    try:
        held = FileLock(path / _LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(f"another sweep is running in {path}; wait for it, or choose another folder") from None
    except OSError as error:
        raise InputError(f"cannot write in {path}: {error.strerror}; fix that or choose another folder") from None
    with held, open_store(path / _STORE) as store:
        yield Folder(path, store)


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}; fix that or choose another") from None
