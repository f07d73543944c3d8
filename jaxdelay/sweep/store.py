"""Finished work, in one SQLite file. A task's records arrive whole or not at all, whatever stops the sweep."""

import base64
import json
import math
import sqlite3
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.errors import InputError
from jaxdelay.memory import is_out_of_memory
from jaxdelay.network.delay import Delay

FOLDER_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"jxdl")
_TABLES = (
    "CREATE TABLE records (series TEXT, delays BLOB, rho_ss BLOB, facts TEXT, failed INTEGER, checksum INTEGER)",
    "CREATE INDEX records_by_series ON records (series)",
    "CREATE TABLE files (name TEXT PRIMARY KEY)",
)
_INSERT = "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?)"
_INSERT_IN_PLACE = (
    "INSERT OR IGNORE INTO records (rowid, series, delays, rho_ss, facts, failed, checksum) "
    "VALUES (?, ?, ?, ?, ?, ?, ?)"
)
# As bytes, since damaged text does not decode.
_AS_STORED = ", ".join(f"CAST({name} AS BLOB)" for name in ("series", "delays", "rho_ss", "facts")) + ", failed"
_DAMAGE = (sqlite3.DatabaseError, UnicodeError, MemoryError)
_NOT_DAMAGE = (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_FULL, sqlite3.SQLITE_PERM)

Row = tuple[str, bytes, bytes, str, int, int]


class Record(NamedTuple):
    """ρ_ss of one series at some of its delays. `facts` holds the cells that these rows share, by column.

    A designed network comes as `graphml`, and goes to the file that `facts` names.
    """

    series: str
    delays: Sequence[Delay]
    rho_ss: Sequence[float]
    facts: dict[str, Any]
    graphml: bytes | None = None

    @classmethod
    def of_error(cls, series: str, delays: Sequence[Delay], error: BaseException, **facts: object) -> "Record":
        """The record of cases that have no result."""
        if isinstance(error, InputError):
            message = str(error)
        elif is_out_of_memory(error):
            message = "out of memory; allow the sweep more, or lower memory_mb or batch_size"
        else:
            message = f"{type(error).__name__}: {error}"
        return cls(series, delays, [math.nan] * len(delays), {**facts, "status": "error", "note": message})

    def with_efforts(self, efforts: ArrayLike) -> "Record":
        """With the control effort at each delay. It is packed into the facts, which every release can read."""
        packed = base64.b64encode(np.asarray(efforts, "<f8").tobytes()).decode()
        return self._replace(facts=self.facts | {"efforts": packed})

    @property
    def efforts(self) -> Sequence[float]:
        """NaN where it has none, as a failure or a record from an earlier release has not."""
        if "efforts" not in self.facts:
            return [math.nan] * len(self.delays)
        return np.frombuffer(base64.b64decode(self.facts["efforts"]), "<f8").tolist()

    @property
    def failed(self) -> bool:
        """Whether the next run tries these cases again."""
        return self.facts.get("status") == "error"


class Store:
    """The records, and the names of the files that the sweep may overwrite. If `mended`, it may have lost names."""

    def __init__(self, connection: sqlite3.Connection, mended: bool = False) -> None:
        self._connection = connection
        self.mended = mended
        # Most records have the same delays as the one before.
        self._packed: tuple[Sequence[Delay], bytes] = ((), b"")

    def records(self, series: str) -> list[Record]:
        """The records of one series, oldest first."""
        query = "SELECT delays, rho_ss, facts FROM records WHERE series = ? ORDER BY rowid"
        return [
            Record(series, self._unpack(delays), np.frombuffer(rho_ss, "<f8").tolist(), json.loads(facts))
            for delays, rho_ss, facts in self._connection.execute(query, (series,))
        ]

    def add(self, records: Iterable[Record]) -> None:
        """Store records in one transaction."""
        rows = []
        for record in records:
            rho_ss = np.asarray(record.rho_ss, "<f8").tobytes()
            facts = json.dumps(record.facts)
            rows.append(_row(record.series, self._pack(record.delays), rho_ss, facts, record.failed))
        with self._connection:
            self._connection.executemany(_INSERT, rows)

    def forget_failures(self) -> None:
        """Drop the records of errors, whose causes may have passed."""
        with self._connection:
            self._connection.execute("DELETE FROM records WHERE failed")

    def owns(self, name: str) -> bool:
        """Whether the sweep has taken this file's name."""
        return self._connection.execute("SELECT 1 FROM files WHERE name = ?", (name,)).fetchone() is not None

    def own(self, names: Iterable[str]) -> None:
        """Take these names."""
        with self._connection:
            self._connection.executemany("INSERT OR IGNORE INTO files VALUES (?)", [(name,) for name in names])

    def _pack(self, delays: Sequence[Delay]) -> bytes:
        if delays != self._packed[0]:
            self._packed = delays, np.array(delays, "<f8").tobytes()
        return self._packed[1]

    def _unpack(self, data: bytes) -> Sequence[Delay]:
        if data != self._packed[1]:
            pairs = np.frombuffer(data, "<f8").reshape(-1, 2).tolist()
            self._packed = tuple(Delay(amount, bool(relative)) for amount, relative in pairs), data
        return self._packed[0]


@contextmanager
def open_store(path: Path, *, known: bool, writing: bool) -> Iterator[Store]:
    """The store in this file, with every record checked. The caller holds the folder's lock.

    A damaged store, or one of an earlier format, is replaced by a copy of its sound records; unless `writing`, the copy
    is temporary. `known` says that the folder's manifest is a sweep's, so that an unreadable file is one too.
    """
    try:
        version = _version(path, known)
        if version == FOLDER_VERSION and _is_sound(path):
            with _connect(path) as connection:
                yield Store(connection)
        elif writing:
            damaged = _replace_by_copy(path, version)
            with _connect(path) as connection:
                yield _copied_store(connection, path, damaged)
        else:
            with _connect(None) as connection:
                damaged = _copy(path, version, connection)
                yield _copied_store(connection, path, damaged)
    except sqlite3.DatabaseError as error:
        remedy = "make room" if error.sqlite_errorcode == sqlite3.SQLITE_FULL else "check the disk's room and rights"
        raise InputError(f"cannot write {path}: {error}; {remedy}, and run again to resume") from None


def _replace_by_copy(path: Path, version: int | None) -> bool:
    """Returns whether the old store was damaged. Then it is kept, under another name."""
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    with _connect(draft) as connection:
        damaged = _copy(path, version, connection)
    if damaged:
        path.replace(path.with_name(f"{path.name}.damaged"))
    draft.replace(path)
    return damaged


def _copied_store(connection: sqlite3.Connection, path: Path, damaged: bool) -> Store:
    if damaged:
        warnings.warn(f"{path} was damaged; its sound records are kept, and the rest run again", stacklevel=1)
    return Store(connection, mended=damaged)


def check_version(path: Path, version: object) -> None:
    """Refuse a file from a later release."""
    if isinstance(version, int) and version > FOLDER_VERSION:
        raise InputError(f"{path} is in sweep format {version}, newer than this release reads; upgrade jaxdelay")


def _connect(path: Path | None) -> closing[sqlite3.Connection]:
    """Without SQLite's own locks, which some file systems lack. No path is a temporary file."""
    return closing(sqlite3.connect(f"{path.absolute().as_uri()}?nolock=1" if path else "", uri=True))


@contextmanager
def _despite_damage() -> Iterator[None]:
    """End the block where the file cannot be made sense of. A failing disk is another matter."""
    try:
        yield
    except _DAMAGE as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _NOT_DAMAGE:
            raise


def _version(path: Path, known: bool) -> int | None:
    """The format of the file: None if there is nothing in it, and 0 if that cannot be told."""
    if not path.exists():
        return None
    application = 0
    version = 0
    with _despite_damage(), _connect(path) as connection:
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if not application and connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
            return None
    if application != _APPLICATION_ID and not known:
        raise InputError(f"{path} was not written by a sweep; move it, or choose another folder")
    check_version(path, version)
    return version


def _is_sound(path: Path) -> bool:
    with _despite_damage(), _connect(path) as connection:
        connection.execute("DELETE FROM files WHERE 0")  # a damaged header can forbid writing
        connection.rollback()
        tables = connection.execute("SELECT sql FROM sqlite_master WHERE sql NOT NULL ORDER BY rowid").fetchall()
        kinds = "SELECT DISTINCT typeof(series) || typeof(delays) || typeof(rho_ss) || typeof(facts) FROM records"
        return (
            tables == [(table,) for table in _TABLES]
            and _is_whole(connection)
            and set(connection.execute(kinds)) <= {("textblobblobtext",)}
            and all(map(_checked, connection.execute(f"SELECT {_AS_STORED}, checksum FROM records")))
        )
    return False


def _is_whole(connection: sqlite3.Connection) -> bool:
    return connection.execute("PRAGMA integrity_check(1)").fetchone() == ("ok",)


def _copy(path: Path, version: int | None, new: sqlite3.Connection) -> bool:
    """Lay out a new store, and fill it with what is sound in the old one. Returns whether that was damaged."""
    marks = f"PRAGMA application_id = {_APPLICATION_ID}", f"PRAGMA user_version = {FOLDER_VERSION}"
    new.executescript(";".join(("BEGIN", *marks, *_TABLES, "COMMIT")))
    if version is None:
        return False
    whole = False
    lost = 0
    checksum = "NULL" if version == 1 else "checksum"
    with _connect(path) as old, new:
        # From both ends, since a scan stops at a damaged page. A record met twice keeps its one place.
        for order in ("ASC", "DESC"):
            with _despite_damage():
                query = f"SELECT rowid, {_AS_STORED}, {checksum} FROM records ORDER BY rowid {order}"
                for place, *stored in old.execute(query):
                    row = _checked(stored, version)
                    if row is None:
                        lost += 1
                    else:
                        new.execute(_INSERT_IN_PLACE, (place, *row))
                break  # this scan reached the other end
        with _despite_damage():
            new.executemany("INSERT OR IGNORE INTO files VALUES (?)", old.execute("SELECT name FROM files"))
            whole = order == "ASC" and _is_whole(old)
    # A store of today's format is copied only because it was found unsound.
    return version != 1 or lost > 0 or not whole


def _row(series: str, delays: bytes, rho_ss: bytes, facts: str, failed: int) -> Row:
    checksum = zlib.crc32(b"".join((series.encode(), delays, rho_ss, facts.encode(), b"%d" % failed)))
    return series, delays, rho_ss, facts, failed, checksum


def _checked(stored: Sequence[Any], version: int = FOLDER_VERSION) -> Row | None:
    """The row, if its checksum holds. Format 1 has none, so there it only has to make sense."""
    series, delays, rho_ss, facts, failed, checksum = stored
    with suppress(ValueError, TypeError, AttributeError, RecursionError):
        row = _row(series.decode(), delays, rho_ss, facts.decode(), failed)
        if version != 1:
            return row if row[-1] == checksum else None
        amounts, relative = np.frombuffer(delays, "<f8").reshape(-1, 2).T
        values = np.frombuffer(rho_ss, "<f8").reshape(amounts.shape)
        plausible = np.isin(relative, (0, 1)) & (amounts >= 0) & (values >= 0)
        if json.loads(series) and (failed or (json.loads(facts).get("delay_margin") > 0 and plausible.all())):
            return row
    return None
