"""Ctrl-C during a call into a library that takes the signal for itself."""

import io
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from typing import TypeVar

T = TypeVar("T")
_POLL_SECONDS = 0.02


def heeding_interrupts(call: Callable[[], T]) -> T:
    """Make the call aside while this thread listens. SCS, for one, forgets a Ctrl-C that comes while it sets up."""
    if not hasattr(signal, "sigtimedwait") or threading.current_thread() is not threading.main_thread():
        return call()
    pressed = False
    with redirect_stdout(io.StringIO()), ThreadPoolExecutor(1) as pool:  # it tells of the interrupt there
        answer = pool.submit(call)
        while not answer.done():
            try:
                if signal.sigtimedwait({signal.SIGINT}, _POLL_SECONDS):
                    pressed = True
                if pressed:
                    signal.raise_signal(signal.SIGINT)  # again and again, until the library stops for it
            except KeyboardInterrupt:
                pressed = True
    if pressed:
        raise KeyboardInterrupt
    return answer.result()
