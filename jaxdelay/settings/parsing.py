"""From a word on the command line to a value."""

import math
import re

from jaxdelay.arguments import as_float
from jaxdelay.errors import InputError
from jaxdelay.network.delay import Delay

_MOST_DIGITS = 1000
_NUMBER_WITH_UNIT = re.compile(r"[-+]?([\d.]+(e[-+]?\d+)?|nan|inf)\s*(%|[mnuµμ]?s)?", re.IGNORECASE)
GAINS = ("position", "velocity", "damping")


def whole_number(text: str) -> int:
    """0, 1, 2 and so on."""
    if not text.strip().isdecimal() or len(text) > _MOST_DIGITS:
        raise InputError(f"needs a whole number, zero or more, not {text!r}")
    return int(text)


def positive_number(text: str) -> float:
    """A finite number above zero."""
    if not 0 < as_float(text) < math.inf:
        raise InputError(f"needs a finite number above zero, not {text!r}")
    return float(text)


def budget(text: str) -> float:
    """Zero or more, or inf for no limit."""
    if not as_float(text) >= 0:
        raise InputError(f"needs a number, zero or more, or inf for no limit, not {text!r}")
    return float(text)


def number_or_text(text: str) -> float | str:
    """A number if it reads as one. Any other text is a special word or names a file."""
    try:
        return float(text)
    except ValueError:
        return text


def noise(text: str) -> float | str:
    """One level for all nodes. Any other text names a file."""
    level = number_or_text(text)
    if isinstance(level, float) and not 0 <= level < math.inf:
        raise InputError(f"needs a finite level, zero or more, or a file of levels, not {text!r}")
    return level


def latency(text: str) -> float | str:
    """Seconds, from a time such as `5ms`. Any other text is "distance" or names a file."""
    if not _NUMBER_WITH_UNIT.fullmatch(text.strip()):
        return text
    return _seconds(text, "a latency")


def lag(written: object) -> float:
    """An actuator's time constant in seconds, from `0.2` or `200ms`."""
    return _seconds(written, "a lag")


def headway(written: object) -> float:
    """A time headway in seconds, from `1.2` or `1200ms`."""
    return _seconds(written, "a headway")


def leader_gain(written: object) -> float | str:
    """A number above zero. An infinite one is spelt "inf", since a sweep keeps it in JSON."""
    gain = as_float(written)
    if isinstance(written, bool) or not gain > 0:
        raise InputError(f"a leader's gain is a number above zero, or inf, not {written!r}")
    return gain if gain < math.inf else "inf"


def _seconds(written: object, what: str) -> float:
    refusal = InputError(f"{what} is a time, zero or more, like 0.005 or 5ms, not {written!r}")
    try:
        time = Delay.parse(written)
    except InputError:
        raise refusal from None
    if time.relative:
        raise refusal
    return time.amount


def gains(text: str) -> dict[str, float]:
    """The gains of a second-order agent, from `1,2` or `1,2,0.5`."""
    numbers = [as_float(word) for word in text.split(",")]
    if len(numbers) not in (2, 3) or not all(0 <= number < math.inf for number in numbers):
        raise InputError(f"needs two or three numbers, zero or more, like 1,2 or 1,2,0.5, not {text!r}")
    return dict(zip(GAINS, numbers, strict=False))
