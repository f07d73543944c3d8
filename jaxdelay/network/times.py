"""Times as sources hold them: bare numbers, text such as `10 ms`, and Python's, NumPy's and pandas' durations."""

import math
import re
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.network.delay import PER_SECOND, in_seconds
from jaxdelay.network.words import as_numbers, words_in

_SECONDS = r"s(?:e[ck]s?|(?:econd|ekund|egund)(?:e?s?|en|os))?"
_UNITS = {
    "ms": re.compile(rf"(?:m|milli){_SECONDS}|milli"),
    "us": re.compile(rf"(?:[uμ]|micro){_SECONDS}|micro"),
    "ns": re.compile(rf"(?:n|nano){_SECONDS}|nano"),
    "s": re.compile(_SECONDS),
}
_THOUSANDS = r"[1-9]\d{0,2},\d{3}(?!\d)"  # such a comma may be no decimal one
_WITH_UNIT = re.compile(rf"([-+]?(?!{_THOUSANDS})(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]+)")
# As Python and pandas print a duration, and as ISO 8601 has it.
_CLOCK = re.compile(r"(?=.)(?:(-?\d+) days?,? ?\+?)?(?:(\d+):(\d\d):(\d\d(?:\.\d+)?))?")
_ISO = re.compile(r"P(?:(\d+)D)?T(?=\d)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?")
_OF_TIME = r"(?:latency|delay|lag|time|rtt|owd|ping)"
_ROUND_TRIP = re.compile(r"rtt|round ?trip|\brtd\b|\bpings?(?:\b|time|ms)|\b(?:two|2) ?way")


def unit_of(word: str) -> str:
    """The unit of time that a word such as `msec` or `[ms]` is, as `--latency` spells it, or nothing."""
    bare = word.strip("[]() ").casefold()
    return next((unit for unit, spellings in _UNITS.items() if spellings.fullmatch(bare)), "")


def hinted_unit(name: str) -> str:
    """The unit that the name of a column suggests, or nothing."""
    words = re.sub(rf"{_OF_TIME}(?:in)?|\d+", " ", words_in(name)).split()
    return next((unit for unit in map(unit_of, words) if unit not in ("", "s")), "")


def names_a_latency(name: str) -> bool:
    return re.search(_OF_TIME, words_in(name)) is not None or hints_at_round_trips(name)


def hints_at_round_trips(name: str) -> bool:
    return _ROUND_TRIP.search(words_in(name)) is not None


def own_seconds(value: object) -> float:
    """The seconds in a value that carries its unit. NaN for any other, a bare number too."""
    if isinstance(value, timedelta | np.timedelta64):
        return float(in_seconds(value))
    if not isinstance(value, str) or len(value) > 60:
        return math.nan
    text = value.strip().replace("−", "-")
    found = _WITH_UNIT.fullmatch(text)
    unit = unit_of(found[2]) if found else ""
    if found and unit:
        return float(found[1].replace(",", ".")) / PER_SECOND[unit]
    found = _CLOCK.fullmatch(text) or _ISO.fullmatch(text)
    if not found:
        return math.nan
    days, hours, minutes, seconds = map(float, found.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def is_time(value: object) -> bool:
    """Whether a value is a time with its unit."""
    return not math.isnan(own_seconds(value))


def as_seconds(values: Iterable[Any], unit: str = "") -> NDArray[np.float64]:
    """Each value in seconds, or NaN. `unit` is that of the bare numbers, and a value's own comes first."""
    column = values if isinstance(values, np.ndarray) else list(values)
    if isinstance(column, np.ndarray) and column.dtype.kind == "m":
        return in_seconds(column)
    seconds = as_numbers(column) / PER_SECOND[unit or "s"]
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return seconds
    is_bare = np.isfinite(seconds) & (seconds > 0)
    others = np.flatnonzero(np.isnan(seconds))
    seconds[others] = [own_seconds(column[k]) for k in others.tolist()]
    # A number among `10ms` and `25ms` has more likely lost its unit than turned to seconds. A duration is not typed.
    timed = others[~np.isnan(seconds[others])]
    if not unit and len(timed) and is_bare.any() and isinstance(column[timed[0]], str):
        fault = f"the time {str(column[timed[0]])!r} has a unit and {str(column[is_bare.argmax()])!r} has none"
        raise InputError(f"{fault}; give each its unit, or name that of the bare numbers as in --latency NAME:ms")
    return seconds
