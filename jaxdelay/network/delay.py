"""A delay as people write it: `0.02`, `20ms`, or `50%` of the delay margin."""

import math
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple

from jaxdelay.arguments import parse_headroom
from jaxdelay.errors import InputError

PER_SECOND = {"ms": 1e3, "us": 1e6, "µs": 1e6, "μs": 1e6, "ns": 1e9, "s": 1.0}


_LONG_UNITS = {"min": 60.0, "m": 60.0, "h": 3600.0}


class Delay(NamedTuple):
    """A time, or a share of a network's delay margin if `relative`."""

    amount: float
    relative: bool = False

    @classmethod
    def parse(cls, written: object) -> "Delay":
        """Read a number or a text. Units of time are turned into seconds, so weights are then per second."""
        if isinstance(written, Delay):
            return written
        number = in_seconds(written)  # float() decides what is a number
        divisor = 1.0
        relative = False
        if isinstance(written, str):
            text = written.strip()
            unit = next((unit for unit in ("%", *PER_SECOND) if text.endswith(unit)), "")
            number = text.removesuffix(unit)
            relative = unit == "%"
            divisor = 100.0 if relative else PER_SECOND.get(unit, 1.0)
        try:
            amount = float(number) / divisor
        except (TypeError, ValueError):
            amount = math.nan
        if not math.isfinite(amount) or isinstance(written, bool):
            raise InputError(f"the delay tau {written!r} is not a finite number; write it like 0.02, 20ms or 50%")
        if amount < 0:
            raise InputError(f"the delay tau {written!r} is negative; give zero or more, like 0.02, 20ms or 50%")
        return cls(abs(amount), relative)  # abs turns -0.0 into 0.0

    def resolve(self, margin: float) -> float:
        """The delay as a time, for a network with this delay margin."""
        return self.amount * margin if self.relative else self.amount


def has_unit(time: object) -> bool:
    """Whether one time was given with a unit, or as a duration."""
    if isinstance(time, str):
        return time.strip().endswith(tuple(PER_SECOND))
    return isinstance(time, timedelta) or getattr(getattr(time, "dtype", None), "kind", "") == "m"


def fitting_unit(seconds: float) -> tuple[str, float]:
    """The unit in which to show this time, and its length."""
    fitting = (unit for unit in ("s", "ms", "us", "ns") if seconds * PER_SECOND[unit] >= 1 - 1e-9)
    unit = next(fitting, "s")
    return unit, 1 / PER_SECOND[unit]


def time_in_words(time: float, is_in_seconds: bool, digits: int = 6) -> str:
    """Such as `40 ms`, or a plain number where the unit is not known."""
    if not is_in_seconds:
        return f"{time:.{digits}g}"
    unit, length = fitting_unit(time)
    return f"{time / length:.{digits}g} {unit}"


def in_seconds(times: Any) -> Any:
    """Python's, NumPy's and pandas' durations as seconds, alone or in a list, array or column. The rest stays."""
    if isinstance(times, timedelta):
        # pandas' own `total_seconds` drops nanoseconds.
        return times.total_seconds() if type(times) is timedelta else times / timedelta(seconds=1)
    kind = getattr(getattr(times, "dtype", None), "kind", "")
    if kind == "m":
        import numpy as np

        if isinstance(times.dtype, np.dtype) and np.datetime_data(times.dtype)[0] in ("generic", "Y", "M"):
            raise InputError(f"a duration of type {times.dtype} has no fixed length; give it a unit such as ms or s")
        return times / np.timedelta64(1, "s")
    if isinstance(times, list | tuple):
        return [each if type(each) is float else in_seconds(each) for each in times]
    if kind == "O" and times.ndim:
        return times.map(in_seconds) if hasattr(times, "map") else in_seconds(times.tolist())
    return times


def parse_period(written: object) -> float | None:
    """The time between updates, from `0.02` or `"20ms"`. None is continuous time."""
    if written is None:
        return None
    with suppress(InputError):
        time = Delay.parse(written)
        if time.amount > 0 and not time.relative:
            return time.amount
    raise InputError(f"the period must be a time above zero, like 20ms, not {written!r}; omit it for continuous time")


def parse_packet_loss(written: Any, name: str = "packet_loss") -> float:
    """The chance that a packet is lost, from `0.1` or `"10%"`. None is no loss."""
    with suppress(InputError):
        chance = parse_headroom(written)
        if chance < 1:
            return chance
    raise InputError(f"{name} must be a chance from 0 to below 1, like 0.1 or 10%, not {written!r}")


def parse_least_loss(written: Any) -> float:
    """The same for the lowest chance that a design must bear."""
    return parse_packet_loss(written, "least_loss")


def parse_time_limit(written: Any) -> float:
    """The seconds that a design may take, from `30`, `"30s"`, `"5min"` or `"1h"`."""
    number = written
    factor = 1.0
    if isinstance(written, str):
        unit = next((unit for unit in _LONG_UNITS if written.strip().endswith(unit)), "")
        number = written.strip().removesuffix(unit)
        factor = _LONG_UNITS.get(unit, 1.0)
    with suppress(InputError):
        time = Delay.parse(number)
        if time.amount > 0 and not time.relative:
            return factor * time.amount
    raise InputError(f"time_limit must be a time above zero, like 30s or 5min, not {written!r}; omit it for no limit")
