"""The time limit of a design. Every loop that could do with less asks here, between its steps."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

_Item = TypeVar("_Item")


@dataclass
class Deadline:
    """When the time is up, on the monotonic clock, and whether some loop has stopped for that."""

    end: float = math.inf
    has_cut_short: bool = False


_DEADLINE: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def limited_to(seconds: float) -> Iterator[Deadline]:
    """Limit this thread's work. A limit that is in force already holds too, and hears of what was cut short."""
    outer = _DEADLINE.get() or Deadline()
    deadline = Deadline(min(outer.end, time.monotonic() + seconds))
    token = _DEADLINE.set(deadline)
    try:
        yield deadline
    finally:
        _DEADLINE.reset(token)
        outer.has_cut_short |= deadline.has_cut_short


@contextmanager
def whatever_the_time() -> Iterator[None]:
    """For work without which there would be no feasible design."""
    token = _DEADLINE.set(None)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """Zero or more; +inf without a limit."""
    deadline = _DEADLINE.get()
    return math.inf if deadline is None else max(deadline.end - time.monotonic(), 0.0)


def time_is_up() -> bool:
    """Ask only where there is more to do, and stop if so: the design then says that it was cut short."""
    deadline = _DEADLINE.get()
    if deadline is None or seconds_left() > 0:
        return False
    deadline.has_cut_short = True
    return True


def while_there_is_time(items: Iterable[_Item]) -> Iterator[_Item]:
    """The items, until the time is up."""
    return itertools.takewhile(lambda _: not time_is_up(), items)
