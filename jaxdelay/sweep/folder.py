"""The output folder: one sweep at a time holds it, and no file is touched that the sweep did not write."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import SoftFileLock, Timeout

from jaxdelay.errors import InputError
from jaxdelay.network.delay import Delay
from jaxdelay.sweep.cases import Series
from jaxdelay.sweep.sources import InputFile
from jaxdelay.sweep.store import Record, Store, check_version, open_store

TABLE = "results.csv"
MANIFEST = "manifest.json"
FIGURE = "figure"
DESIGNS = "designs"
_STORE = "finished.sqlite"
_DRAFT = ".jaxdelay.draft"
_DESIGN = re.compile(rf"{DESIGNS}/.*-[0-9a-f]{{16}}\.graphml")
_OWN_NAME = re.compile(rf"{TABLE}|{MANIFEST}|{_STORE}(\.damaged)?|{FIGURE}\.(png|svg|pdf)|{_DESIGN.pattern}")
_HALF_WRITTEN = re.compile(r"\.(.+)\.[0-9a-f]{12}\.tmp")
_HOLDER = ".jaxdelay.holder"


@dataclass(frozen=True)
class Folder:
    """An open output folder. It `keeps_designs` if each designed network is to be a file in it."""

    path: Path
    store: Store
    keeps_designs: bool

    def finished(self, series: Series) -> list[Record]:
        """The records that need no more work: no error, and no designed network that is wanted and is not there."""
        records = [record for record in self.store.records(series.key) if not record.failed]
        if not self.keeps_designs:
            return records
        return [record for record in records if "changes" not in record.facts or self._has_design(record)]

    def records(self, series: Series) -> list[Record]:
        """All of its records once the work is done. None that counts names a file which is not there."""
        records = self.store.records(series.key)
        for record in records:
            if not self.keeps_designs and "file" in record.facts and not self._has_design(record):
                del record.facts["file"]
        return records

    def _has_design(self, record: Record) -> bool:
        return "file" in record.facts and _is_whole(self.path / record.facts["file"])

    def claim(self, *names: str) -> None:
        """Reserve files for the sweep, unless they are someone else's."""
        for name in names:
            if os.path.lexists(f"{self.path}/{name}") and not self.store.owns(name):
                raise InputError(f"{self.path / name} was not written by this sweep; move it, or choose another folder")
        self.store.own(names)

    def add(self, records: list[Record]) -> None:
        """Keep a task's results. A designed network is in place before the record that names it."""
        designs = {record.facts["file"]: record.graphml for record in records if record.graphml}
        if designs:
            self.claim(*designs)
            _make_folder(self.path / DESIGNS)
        draft = self.path / DESIGNS / _DRAFT
        for name, data in designs.items():
            try:  # no file waits for the disk: `finished` sees what a power cut did to it
                with draft.open("xb") as file:
                    file.write(data)
                draft.replace(f"{self.path}/{name}")
            except OSError as error:
                raise InputError(f"cannot write {self.path / name}: {error.strerror}; fix that and run again") from None
        self.store.add(records)

    def tidy(self) -> None:
        """Clear what an earlier run left that is of no use: its errors, and files it was killed while writing."""
        self.store.forget_failures()
        drafts = [self.path / DESIGNS / _DRAFT]
        for path in self.path.glob(".*.tmp"):
            half_written = _HALF_WRITTEN.fullmatch(path.name)
            if half_written and self.store.owns(half_written[1]):
                drafts.append(path)
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


def design_file(name: str, series: Series, delay: Delay) -> str:
    """Where the design of a case goes, within the folder."""
    # The digest tells the cases apart, so the readable part can lose whatever a file system might mind.
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower())[:40].strip("-") or "network"
    digest = hashlib.sha256(f"{series.key}{[tuple(delay)]}".encode()).hexdigest()
    return f"{DESIGNS}/{readable}-{digest[:16]}.graphml"


def is_result(folder: Path, path: Path) -> bool:
    """Whether `path` has the name of something that a sweep writes in `folder`."""
    folder = folder.resolve()
    path = path.resolve()
    return path.is_relative_to(folder) and _OWN_NAME.fullmatch(path.relative_to(folder).as_posix()) is not None


def check_inputs_are_safe(folder: Path, names: list[str], inputs: list[InputFile]) -> None:
    """Refuse a sweep that would write one of these files over one that it reads."""
    existing = [folder / name for name in names if os.path.exists(folder / name)]  # noqa: PTH110 (never raises)
    for path in existing:
        for file in inputs:
            if path.samefile(file.path):
                raise InputError(f"the sweep would write {path} over its input {file.name}; choose another folder")


@contextmanager
def open_folder(path: Path, keeps_designs: bool = True, *, writing: bool = True) -> Iterator[Folder]:
    """Lock the folder and open its store. Unless `writing`, all is left as it is."""
    listed = _files_of_manifest(path / MANIFEST)
    with ExitStack() as stack:
        if writing or os.path.lexists(path / _STORE):
            _make_folder(path)
            stack.enter_context(locked(path))
        store = stack.enter_context(open_store(path / _STORE, known=bool(listed), writing=writing))
        if listed and store.mended:
            designs = (f"{DESIGNS}/{file.name}" for file in path.glob(f"{DESIGNS}/*"))
            store.own([*listed, *filter(_DESIGN.fullmatch, designs)])
        yield Folder(path, store, keeps_designs)


def _files_of_manifest(path: Path) -> list[str]:
    """What the sweep that wrote this manifest wrote beside it. Nothing, if no sweep did."""
    with suppress(OSError, json.JSONDecodeError, UnicodeError, LookupError, TypeError):
        manifest = json.loads(path.read_bytes())
        check_version(path, manifest["format_version"])
        if "jaxdelay" in manifest["versions"]:
            return [TABLE, MANIFEST, f"{FIGURE}.{manifest['config']['figure']}"]
    return []


def _is_whole(design: Path) -> bool:
    with suppress(OSError), design.open("rb") as file:
        data = file.read()
        # A power cut leaves a file short, or with blocks of zeros.
        return b"\0" not in data and data.rstrip().endswith(b"graphml>")
    return False


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}; fix that or choose another") from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, or refuse because another sweep does."""
    # The file's existence is the lock, since the system's own locks may hold only within one host of a cluster.
    lock = SoftFileLock(folder / _HOLDER)
    try:
        lock.acquire(timeout=0.2)  # time to clear the file of a killed sweep, and to try again
    except Timeout:
        raise InputError(
            f"another sweep is running in {folder}; wait for it, choose another folder, "
            f"or delete {folder / _HOLDER} if that sweep has ended"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}; fix that or choose another folder") from None
    try:
        yield
    finally:
        lock.release()
