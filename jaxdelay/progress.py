"""Long work names its stage, to whoever listens. Nothing is reported from inside compiled code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[str, int, int], None]
"""Called now and then with what is being done, how much of it is done, and how much there is."""

FOUND = "found "
"""A report that starts so tells of a result, and not of a stage."""

_LISTENER: ContextVar[Progress | None] = ContextVar("listener", default=None)


@contextmanager
def reporting_to(listener: Progress | None) -> Iterator[None]:
    """Send this thread's reports to `listener`. None leaves them going where they do."""
    stays = listener is None or listener is report  # which would report to itself
    token = _LISTENER.set(_LISTENER.get() if stays else listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def report(stage: str, done: int = 0, total: int = 1) -> None:
    """Tell the listener, if there is one."""
    listener = _LISTENER.get()
    if listener is not None:
        listener(stage, done, total)
