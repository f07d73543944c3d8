"""The kinds of value in a config, and the limits on how many it may list."""

import os
from collections.abc import Iterable, Mapping, Sized
from functools import partial
from typing import Annotated, Any, ClassVar, Optional, TypeVar, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from jaxdelay.errors import COUNT_LIMIT, InputError, check_choice
from jaxdelay.network.delay import in_seconds
from jaxdelay.settings.checking import Check, at_least, listed
from jaxdelay.settings.lookup import setting_of
from jaxdelay.settings.setting import Setting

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
    seconds = None if isinstance(value, list | tuple) else in_seconds(value)
    if isinstance(seconds, float):
        return float(seconds)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "a") and hasattr(value, "k") and not isinstance(value, Sized):  # an `Agent`
        table = {name: plain(getattr(value, name)) for name in ("a", "k", "headway", "nodes")}
        return {name: part for name, part in table.items() if part}
    return _plain_collection(value, key)


def _plain_collection(value: Any, key: str) -> object:
    is_list = issubclass(type(value), range | list | tuple)
    is_mapping = issubclass(type(value), Mapping)
    if is_list:  # a range may be too long to have a length
        check_limit("or more entries in one list", len(value[: MOST_LISTED + 1]), MOST_LISTED)
    elif getattr(value, "ndim", 0):
        check_limit("or more entries in one list", value.size, MOST_LISTED)
    if is_mapping or hasattr(value, "to_dict"):
        items = list(value.items())
        if items and all(isinstance(name, tuple) for name, _ in items):  # values by link become rows
            return [plain([*pair, item]) for pair, item in items]
        if is_mapping or key.endswith(("noise", "leaders", "costs")):  # where a Series' labels count
            return {str(name): plain(item, str(name)) for name, item in items}
    if hasattr(value, "tolist"):
        return plain(in_seconds(value).tolist())
    return [plain(item, key) for item in value] if is_list else value


def fields_of(settings: Iterable[Setting]) -> dict[str, Any]:
    """A field of a `Table` for each setting that a config may give. A crossed one holds the list of its values."""
    fields = {}
    for setting in settings:
        if setting.kind.check is not None:
            checked = Annotated[object, BeforeValidator(partial(_checked, setting.name))]
            fields[setting.name] = (Optional[checked], None)  # noqa: UP045 (the checker has no `|` for `Annotated`)
    return fields


def _checked(name: str, given: object, table: ValidationInfo) -> object:
    setting = setting_of(table.data.get("verb", ""), name)  # the verb is checked first
    check = cast(Check, setting.kind.check)
    if not setting.kind.is_crossed:
        return check(given)
    values = at_least(1, [given] if name == "leaders" and given == [] else listed(given))
    if setting.kind.is_one_value is not None and setting.kind.is_one_value(values):
        values = [given]
    return [check(value) for value in values]


T = TypeVar("T")
OneOrMore = Annotated[list[T], BeforeValidator(listed), Field(min_length=1)]
Size = Annotated[int, Field(ge=1, le=COUNT_LIMIT)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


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
