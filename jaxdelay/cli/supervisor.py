"""Native code that cannot allocate aborts its process. So under `ulimit -v` a child works, and its parent reports."""

import os
import signal
import sys
import tempfile
from typing import IO

from jaxdelay.cli import console
from jaxdelay.memory import OUT_OF_MEMORY, SHORTAGE, address_space_limit

_STDERR = 2
_PR_SET_PDEATHSIG = 1


def supervised(failure: int) -> int | None:
    """None in the process that is to do the work. Its parent gets the exit code, or `failure` if memory ran out."""
    if sys.platform != "linux" or sys.stderr is None or address_space_limit() is None:
        return None
    try:
        native_output = tempfile.TemporaryFile()  # noqa: SIM115 (closed below, in both processes)
        child = os.fork()
    except OSError:
        return None
    with native_output:
        if child == 0:
            _become_the_worker(native_output)
            return None
        signal.signal(signal.SIGINT, lambda *_: os.kill(child, signal.SIGINT))
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        native_output.seek(0)
        last_words = native_output.read().decode(errors="replace")
    if code == failure:  # it has said why
        return code
    has_crashed = -code in (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS)
    if has_crashed or (code and SHORTAGE.search(last_words)):
        console.note(OUT_OF_MEMORY, "error")
        return failure
    sys.stderr.write(last_words)
    return code if code >= 0 else 128 - code  # a shell's code for a signal


def _become_the_worker(native_output: IO[bytes]) -> None:
    """End with the parent, and keep what native code prints apart from Python's standard error."""
    import ctypes

    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    sys.stderr = os.fdopen(os.dup(_STDERR), "w", buffering=1, encoding=sys.stderr.encoding, errors="backslashreplace")
    os.dup2(native_output.fileno(), _STDERR)
