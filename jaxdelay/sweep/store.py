"""Finished work, in one SQLite file. A task's records arrive whole or not at all, whatever stops the sweep."""

import json
import math
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay

FOLDER_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"jxdl")
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FOLDER_VERSION};
    CREATE TABLE records (series TEXT NOT NULL, delays BLOB, rho_ss BLOB, facts TEXT NOT NULL, failed INTEGER NOT NULL);
    CREATE INDEX records_by_series ON records (series);
    CREATE TABLE files (name TEXT PRIMARY KEY);
    COMMIT;
"""


class Record(NamedTuple):
    """ρ_ss of one series at some of its delays. `facts` holds the cells that these rows share, by column.

    A design's `network` goes to a file of its own, which `facts` then names.
    """

    series: str
    delays: Sequence[Delay]
    rho_ss: Sequence[float]
    facts: dict[str, Any]
    network: Network | None = None

    @classmethod
    def of_error(cls, series: str, delays: Sequence[Delay], error: BaseException, **facts: Any) -> "Record":
        """The record of cases that have no result."""
        message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return cls(series, delays, [math.nan] * len(delays), {**facts, "status": "error", "note": message})

    @property
    def failed(self) -> bool:
        """Whether the next run tries these cases again."""
        return self.facts.get("status") == "error"


class Store:
    """The records, and the names of the files that the sweep may overwrite."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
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
        rows = [
            (r.series, self._pack(r.delays), np.asarray(r.rho_ss, "<f8").tobytes(), json.dumps(r.facts), r.failed)
            for r in records
        ]
        with self._connection:
            self._connection.executemany("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)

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
def open_store(path: Path | None) -> Iterator[Store]:
    """The store in this file, made if need be. With no file it is empty, and lasts as long as the block."""
    try:
        with closing(sqlite3.connect(path or ":memory:")) as connection:
            application, version, tables = (
                connection.execute(query).fetchone()[0]
                for query in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
            )
            if not (application or tables):
                connection.executescript(_SCHEMA)
            elif application != _APPLICATION_ID:
                raise InputError(f"{path} was not written by a sweep; move it, or choose another folder")
            check_version(path, version)
            yield Store(connection)
    except sqlite3.OperationalError as error:
        raise InputError(f"cannot write {path}: {error}; make room or fix that, and run again to resume") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path} is damaged or not a sweep's ({error}); choose another folder") from None


def check_version(path: Path | None, version: object) -> None:
    """Refuse a file from a later release."""
    if isinstance(version, int) and version > FOLDER_VERSION:
        raise InputError(f"{path} is in sweep format {version}, newer than this release reads; upgrade jaxdelay")
