"""What the verbs' named arguments may be. Commands and configs check against these without loading NumPy or JAX."""

import math
import re
from typing import Any

from jaxdelay.errors import InputError

METHODS = {
    "grow": ("auto", "greedy", "random", "sensitivity", "exhaustive", "sketch"),
    "sparsify": ("auto", "greedy", "exhaustive"),
    "rewire": ("auto", "greedy"),
    "reweight": ("auto", "newton", "gradient", "sdp"),
    "pin": ("auto", "greedy", "exhaustive"),
}
MEASURES = ("surrogate", "exact")
OBJECTIVES = ("total", "worst-failure", "worst-node", "worst-leader")
EVALUATORS = ("auto", "dense", "sparse", "estimate")
PRUDENT_ROOM = 0.2
"""The total room that what we recommend keeps unless a headroom is given. A note warns of any less."""
LEVEL_OF_A_READING = "a reading with the standard deviation d, once in each period h, has the level d·√h"


def parse_headroom(written: Any) -> float:
    """A share of the delay, from `0.5` or `"50%"`. None is no headroom."""
    if written is None:
        return 0.0
    if isinstance(written, str) and written.strip().endswith("%"):
        share = as_float(written.strip().removesuffix("%")) / 100
    else:
        share = as_float(written)
    if isinstance(written, bool) or not 0 <= share < math.inf:
        raise InputError(f"a headroom is a share, zero or more, like 0.5 or 50%, not {written!r}")
    return share


def parse_effort_weight(written: Any) -> float:
    """The price of a unit of control effort, in units of ρ_ss. None is no price."""
    weight = 0.0 if written is None else as_float(written)
    if isinstance(written, bool) or not 0 <= weight < math.inf:
        raise InputError(f"effort_weight must be a finite number, zero or more, like 0.1, not {written!r}")
    return weight


def parse_sensor_noise(written: Any) -> float | list[float]:
    """One level, or one to each gain, from numbers or from text like `0.03,0.01`."""
    words = written.split(",") if isinstance(written, str) else written
    words = words if isinstance(words, list | tuple) else [words]
    levels = [math.nan if isinstance(word, bool) else as_float(word) for word in words]
    if isinstance(written, str) and re.search(r",\s*0\d", written):
        raise InputError(f"sensor_noise {written!r} seems to have a decimal comma; write levels like 0.03,0.01")
    if not levels or not all(0 <= level < math.inf for level in levels):
        raise InputError(
            f"sensor_noise is one level, or one to each gain, zero or more, like 0.03,0.01, not {written!r}; "
            f"{LEVEL_OF_A_READING}"
        )
    return levels if len(levels) > 1 else levels[0]


def check_budget(budget: Any) -> float:
    """The most to spend as a float, if it is above zero. An infinite one is no limit."""
    number = as_float(budget)
    if not number > 0:
        raise InputError(f"budget must be a number above zero, or inf for no limit, not {budget!r}")
    return number


def as_float(written: Any) -> float:
    """A number or its text as a float. Anything else is NaN, which fails every test of a range."""
    try:
        return float(written)
    except (TypeError, ValueError, OverflowError):
        return math.nan
