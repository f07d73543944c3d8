"""Text as people write it: numbers, counts, lists and the labels of nodes."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\u00ad\u200e\u200f"))


class Words(tuple[str, ...]):
    """Nodes as a person wrote them in a file, where the names that results show win over ids."""

    __slots__ = ()


def as_number(value: Any) -> float:
    """`value` as a float, or NaN if it is not a real number."""
    if isinstance(value, str):
        value = value.replace("−", "-").replace("_", "?")  # the minus of print; and float() would read 1_2 as 12
    if isinstance(value, np.timedelta64 | np.datetime64):  # float() would count its ticks
        return math.nan
    if isinstance(value, complex | np.complexfloating):
        return math.nan if value.imag else float(value.real)
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
    except OverflowError:
        return math.inf


def as_numbers(values: Iterable[Any]) -> NDArray[np.float64]:
    """`as_number` of each value, at once where they are all numbers or all their text."""
    if isinstance(values, np.ndarray) and values.dtype == np.float64:
        return values
    values = list(values)
    with suppress(TypeError, ValueError, OverflowError):
        are_numbers = set(map(type, values)) <= {int, float}
        if are_numbers or "_" not in "".join(values):  # join refuses what is no text
            return np.fromiter(map(float, values), np.float64, len(values))
    return np.fromiter(map(as_number, values), np.float64, len(values))


def listed(names: Iterable[object], most: int = 8) -> str:
    """Such as `'a', 'b', …`."""
    names = list(islice(names, most + 1))
    return ", ".join(map(repr, names[:most])) + (", …" if len(names) > most else "")


def plain(label: str) -> str:
    """What labels share that look the same: they differ only in kinds of space or in Unicode normal form."""
    if not label.isascii():
        label = unicodedata.normalize("NFC", label.translate(_INVISIBLE))
    return " ".join(label.split())


def words_in(name: str) -> str:
    """`owd ms` for `owdMs`, `OWD_ms` and `owd (ms)`."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"[\W_]+", " ", parted).casefold().strip()


def bare(name: str) -> str:
    """`frombus` for `From Bus` and `from_bus`."""
    return re.sub(r"[\W_]", "", name.casefold())
