"""The kinds of value in a config, and the limits on how many it may list."""

import os
from collections.abc import Mapping, Sized
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from jaxdelay.errors import COUNT_LIMIT, InputError, check_choice

MOST_CASES = 100_000_000
MOST_SERIES = 10_000_000
MOST_DELAYS = 100_000
MOST_METHODS = 100_000
MOST_SIZES = 10_000
MOST_IN_A_BATCH = 1_000_000
MOST_LISTED = 10_000_000


def check_limit(what: str, count: int, most: int) -> None:
    """Refuse a sweep that has too many of something."""
    if count > most:
        raise InputError(f"the sweep has {count:,} {what}, past the limit of {most:,}; ask for fewer, or split it")


def check_cases(networks: int, variants: int, delays: int) -> None:
    """Refuse a sweep that would never end."""
    check_limit("cases", networks * variants * delays, MOST_CASES)
    check_limit("combinations of network, output and method", networks * variants, MOST_SERIES)


def plain(value: Any, key: str = "") -> Any:
    """A copy of what a Python user wrote, in TOML's types: arrays, ranges and paths become lists, numbers and texts."""
    if isinstance(value, str | int | float | None) and not hasattr(value, "item"):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "a") and hasattr(value, "k") and not isinstance(value, Sized):  # an `Agent`
        return {name: plain(getattr(value, name)) for name in "ak"}
    return _plain_collection(value, key)


def _plain_collection(value: Any, key: str) -> object:
    is_list, is_mapping = issubclass(type(value), range | list | tuple), issubclass(type(value), Mapping)
    if count := len(value[: MOST_LISTED + 1]) if is_list else getattr(value, "ndim", 0) and value.size:
        check_limit("or more entries in one list", count, MOST_LISTED)
    if is_mapping or hasattr(value, "to_dict"):
        items = list(value.items())
        if items and all(isinstance(name, tuple) for name, _ in items):
            return [plain([*pair, item]) for pair, item in items]
        if is_mapping or key.endswith("noise"):  # where a Series' labels count
            return {str(name): plain(item, str(name)) for name, item in items}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return [plain(item, key) for item in value] if is_list else value


def listed(value: object) -> list[Any]:
    """One value as a list of one."""
    return value if isinstance(value, list) else [value]


def label(value: object) -> str | int:
    """A node."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"a node is named by a text or a whole number, not {value!r}")
    return value


T = TypeVar("T")
OneOrMore = Annotated[list[T], BeforeValidator(listed), Field(min_length=1)]
Count = Annotated[int, Field(ge=0, le=COUNT_LIMIT)]
Size = Annotated[int, Field(ge=1, le=COUNT_LIMIT)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Label = Annotated[str | int, BeforeValidator(label)]
Pairs = list[Annotated[list[Label], Field(min_length=2, max_length=2)]]


class Table(BaseModel):
    """A TOML table. A plain value may stand for the table that has only the key `shorthand`."""

    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)
    shorthand: ClassVar[str] = ""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> dict[str, object]:
        if not isinstance(given, dict):
            return {cls.shorthand: given}
        for key in given:
            if key not in cls.model_fields and f"{key}s" in cls.model_fields:  # "seed" is as near to "speed"
                raise InputError(f"unknown key {key!r} (did you mean '{key}s'?); correct it")
            check_choice("key", key, cls.model_fields)
        return given
