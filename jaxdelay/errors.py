"""What the package raises, and the checks on plain numbers that every layer shares."""

import difflib
import math
import operator
from collections.abc import Iterable
from typing import Any

COUNT_LIMIT = 10**9


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class PrecisionWarning(UserWarning):
    """A result is less exact than it looks: float64 input was cut to float32, or rounding or an integral fell short."""


class ProofWarning(UserWarning):
    """A lower bound was not finite, or lay above a result that was reached, and so it was dropped."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """The tail of a message about a mistyped `word`: the nearest known one, if any is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" (did you mean {by_folded[nearest[0]]!r}?)" if nearest else ""


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a `value` that is not among `choices`."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}{suggestion(value, choices)}; choose from {', '.join(choices)}")


def check_count(name: str, value: Any, least: int = 0, most: float = COUNT_LIMIT) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`. An integer array of no axes will do."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    if count > most:
        raise InputError(f"{name} is past its limit of {most:,}; give a smaller number")
    return count


def check_seed(seed: object) -> int:
    """Any whole number, folded into the 63 bits that a JAX key takes."""
    return check_count("seed", seed, most=math.inf) % 2**63


def check_positive(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite number above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a finite number above zero, not {value!r}")
    return number
