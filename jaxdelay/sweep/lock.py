"""One sweep at a time in a folder, on file systems with locks and without."""

import json
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from jaxdelay.errors import InputError

_LOCK = ".jaxdelay.lock"
_HOLDER = ".jaxdelay.holder"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, or refuse because another sweep does."""
    try:
        lock = FileLock(folder / _LOCK, timeout=0) if _has_locks(folder) else _Holder(folder / _HOLDER)
        lock.acquire()
    except Timeout:
        raise InputError(f"another sweep is running in {folder}; wait for it, or choose another folder") from None
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}; fix that or choose another folder") from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Tried on a file that no one else can hold, since filelock can take a refusal for a busy lock."""
    if os.name != "posix":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file, suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


class _Holder:
    """A file that names the running sweep. One that a killed sweep left is cleared, if it ran on this machine."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def acquire(self) -> None:
        with suppress(OSError, ValueError, TypeError):
            host, pid, started = json.loads(self.path.read_bytes())
            if host == socket.gethostname() and _start_of(pid) != started:
                self.path.unlink()
        try:
            with self.path.open("x") as file:
                json.dump([socket.gethostname(), os.getpid(), _start_of(os.getpid())], file)
        except FileExistsError:
            raise InputError(
                f"this file system has no locks, and {self.path} names a sweep that may still run; "
                "wait for it, or delete that file if it has ended"
            ) from None

    def release(self) -> None:
        self.path.unlink(missing_ok=True)


def _start_of(pid: int) -> int | None:
    """Seconds from boot to the start of a living process. They tell it from a later one of the same number."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time())
    return None
