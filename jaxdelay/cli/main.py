"""The entry point: pick the command, run it, and turn bad input into one line."""

import argparse
import atexit
import gc
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jaxdelay
from jaxdelay.cli import console
from jaxdelay.cli.commands import analyze, compare, design, info, simulate, sweep
from jaxdelay.errors import InputError, PrecisionWarning

BAD_INPUT, INTERRUPTED = 2, 130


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


def _attach_negative_delays(words: Sequence[str]) -> list[str]:
    """argparse takes the `-20ms` of `--tau -20ms` for a flag, and would name the wrong cause."""
    attached: list[str] = []
    for word in words:
        if attached[-1:] == ["--tau"] and re.match(r"-[\d.]", word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if argv is None:
        atexit.register(gc.freeze)  # else Python spends half a second at exit, collecting JAX's modules
    try:
        args = _parser().parse_args(_attach_negative_delays(sys.argv[1:] if argv is None else argv))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PrecisionWarning)  # here float32 is only ever the user's own choice
            warnings.showwarning = lambda message, *_, **__: console.note(str(message), "warning")
            return args.run(args) or 0
    except InputError as error:
        console.note(str(error), "error")
        return BAD_INPUT
    except MemoryError:
        console.note("out of memory; use a smaller network or fewer candidates", "error")
        return BAD_INPUT
    except KeyboardInterrupt:
        console.note("interrupted", "error")
        return INTERRUPTED
    except BrokenPipeError:
        return 0
