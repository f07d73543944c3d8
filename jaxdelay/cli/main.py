"""The entry point: pick the command, run it, and turn bad input into one line."""

import argparse
import atexit
import gc
import os
import re
import signal
import sys
import tempfile
import warnings
from collections.abc import Sequence
from typing import IO, NoReturn

import jaxdelay
from jaxdelay.cli import console
from jaxdelay.cli.commands import analyze, compare, design, info, simulate, sweep
from jaxdelay.cli.destinations import check_destinations
from jaxdelay.cli.interrupts import interruptible
from jaxdelay.cli.status import showing_status
from jaxdelay.errors import InputError
from jaxdelay.memory import OUT_OF_MEMORY, SHORTAGE, address_space_limit, is_out_of_memory
from jaxdelay.settings.table import SETTINGS

BAD_INPUT = 2
INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # importing and tracing make millions of small ones, and few are garbage
_WITH_UNITS = ("--tau", *(setting.flag for setting in SETTINGS.values() if setting.kind.has_unit))
_TIME_WITH_UNIT = re.compile(rf"({'|'.join(_WITH_UNITS)})[ =][\d.eE+-]+ ?[mnuµμ]?s\b")
_STDERR = 2
_PR_SET_PDEATHSIG = 1


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxdelay",
        description="Measure and improve noisy consensus networks with time delay.",
        epilog="Try: jaxdelay improve karate --tau 50%",
    )
    parser.add_argument("--version", action="version", version=f"jaxdelay {jaxdelay.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (analyze, design, compare, simulate, sweep, info):
        module.register(commands)
    parser.set_defaults(run=lambda _: parser.print_help())
    return parser


def _attach_negative_values(words: Sequence[str]) -> list[str]:
    """argparse takes the `-20ms` of `--tau -20ms` for a flag, and would name the wrong cause."""
    attached: list[str] = []
    for word in words:
        if attached and attached[-1] in _WITH_UNITS and re.match(r"-[\d.]", word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if argv is not None:
        return _exit_code(argv)
    code = supervised(failure=BAD_INPUT)
    if code is not None:
        return code
    atexit.register(gc.freeze)  # else Python spends half a second at exit, collecting JAX's modules
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    code = _exit_code(sys.argv[1:])
    if code == INTERRUPTED:
        os._exit(code)  # a plain exit would wait for compiled code that is still running
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # all is done
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # or Python would try again at exit, and change the code
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    return code


def _warn(message: str, told: set[str]) -> None:
    told.add(message)  # a result may repeat it among its notes
    console.note(message, "warning")


def _exit_code(words: Sequence[str]) -> int:
    told: set[str] = set()
    try:
        with interruptible(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "float64 input is being cut")  # here that is the user's own choice
            warnings.showwarning = lambda message, *_, **__: _warn(str(message), told)
            args = _parser().parse_args(_attach_negative_values(words))
            args.typed_units = _TIME_WITH_UNIT.search(" ".join(words)) is not None
            args.told = told
            with showing_status("starting"):
                check_destinations(args)
                args.run(args)
            print(end="", flush=True)
    except InputError as error:
        console.note(str(error), "error")
        return BAD_INPUT
    except KeyboardInterrupt:
        console.note("interrupted", "error")
        return INTERRUPTED
    except BrokenPipeError:  # the reader has seen enough, and the files are written by now
        pass
    except Exception as error:
        if is_out_of_memory(error):
            message = OUT_OF_MEMORY
        elif isinstance(error, OSError):
            message = f"{error.filename or 'cannot go on'}: {error.strerror or error}; fix that and run again"
        else:
            raise
        console.note(message, "error")
        return BAD_INPUT
    return 0


def supervised(failure: int) -> int | None:
    """Native code that cannot allocate aborts its process. So under `ulimit -v` a child works, and its parent reports.

    The child gets None. Its parent gets the exit code, or `failure` if memory ran out.
    """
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
