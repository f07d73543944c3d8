"""Ctrl-C ends a command, whatever the libraries under it make of the exception."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_RETRY_SECONDS = 0.05
_pressed = threading.Event()


def check_interrupt() -> None:
    """Raise again an interrupt that was swallowed on its way up."""
    if _pressed.is_set():
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """After Ctrl-C the block ends in `KeyboardInterrupt`, even if that was caught or turned into another error."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # the caller has its own plans for the signal
        return
    report = sys.unraisablehook
    retries: list[threading.Timer] = []

    def on_signal(*_: object) -> None:
        _pressed.set()
        raise KeyboardInterrupt

    def on_unraisable(event: "sys.UnraisableHookArgs") -> None:
        # Python drops what is raised in a finaliser or in a callback of the collector, and JAX has one of those.
        if event.exc_type is KeyboardInterrupt:
            retry = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main)
            retries.append(retry)
            retry.start()
        else:
            report(event)

    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_unraisable
    try:
        yield
    finally:
        for retry in retries:
            retry.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report
        if _pressed.is_set():
            _pressed.clear()
            raise KeyboardInterrupt
