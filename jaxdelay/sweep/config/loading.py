"""From a TOML file and overrides to a valid config, or to one line that says what is wrong."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from jaxdelay.errors import InputError, suggestion
from jaxdelay.sweep.config.schema import CONFIG_VERSION, Config, Delays, Methods, Models, Networks, Output
from jaxdelay.sweep.config.values import plain

ConfigLike = str | os.PathLike[str] | Mapping[str, Any]

_AXES = {"networks": Networks, "delays": Delays, "outputs": Output, "models": Models, "methods": Methods}


def load_config(source: ConfigLike, overrides: Mapping[str, Any]) -> tuple[Config, Path]:
    """The config, and the folder that its paths start from. A mapping's paths start from the working folder."""
    if isinstance(source, Mapping):
        name = "the config"
        base = Path.cwd()
        given = plain(source)
    else:
        path = Path(source).expanduser()
        name = os.fspath(source)
        base = path.absolute().parent
        given = _read_toml(path)
    for key, value in overrides.items():
        _override(given, key, plain(value, key))
    version = given.get("version")
    if isinstance(version, int) and version > CONFIG_VERSION:
        raise InputError(f"{name} is in config format {version}, newer than this release reads; upgrade jaxdelay")
    try:
        return Config.model_validate(given), base
    except ValidationError as error:
        raise InputError(f"{name}: {_in_words(error.errors()[0])}") from None


def parse_override(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is read as TOML, or else is taken as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"cannot read the override {text!r}; write it like precision=float32 or methods.0.k=3")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        if value.startswith(("[", "{")):
            raise InputError(f'the value of {key} is not valid TOML; quote its texts, like ["10%", "20%"]') from None
        return key, value


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        hint = suggestion(path.name, (other.name for other in path.parent.glob("*.toml")))
        raise InputError(f"{path}: there is no such config{hint}; check the name") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; give a TOML file") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}; correct it") from None


def _override(given: dict[str, Any], key: str, value: Any) -> None:
    """Set `key`, `axis.position`, `axis.position.key`, or `axis.key` in the entries that have it, else in all.

    A key may go on into a table, as in `networks.parameters.P`.
    """
    axis, *rest = key.split(".")
    if not rest:
        given[axis] = value
        return
    if axis not in _AXES:
        raise InputError(f"cannot set {key}: only {', '.join(_AXES)} have parts{suggestion(axis, _AXES)}")
    written = given.get(axis, [])
    entries = list(written) if isinstance(written, list | tuple) else [written]
    given[axis] = entries
    shorthand = _AXES[axis].shorthand
    if rest[0].isdecimal():
        positions = [int(rest[0])]
        rest = rest[1:]
    else:
        positions = _entries_to_set(entries, rest[0], shorthand)
    if not positions or positions[-1] >= len(entries):
        raise InputError(f"cannot set {key}: {axis} has {len(entries)} entries, counted from 0; write {axis}.0.KEY")
    for at in positions:
        table = entries[at] if isinstance(entries[at], dict) else {shorthand: entries[at]}
        entries[at] = _with_value(table, rest, value, key)


def _with_value(table: object, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    if not isinstance(table, dict):
        raise InputError(f"cannot set {key}, since {table!r} is no table; set it as a whole")
    return {**table, path[0]: _with_value(table.get(path[0], {}), path[1:], value, key)}


def _entries_to_set(entries: list[Any], key: str, shorthand: str) -> list[int]:
    having = [at for at, entry in enumerate(entries) if isinstance(entry, dict) and key in entry]
    if having and key != shorthand:  # which a plain value has too
        return having
    return list(range(len(entries)))


def _in_words(error: Mapping[str, Any]) -> str:
    where = ".".join(map(str, error["loc"][:3]))
    if error["type"] == "missing":
        return f"the key {where} is missing; add it"
    if error["type"] == "value_error":
        fault = str(error["ctx"]["error"])
    elif error["type"] == "too_short":
        fault = f"{error['input']!r} is too short; list {error['ctx']['min_length']} or more"
    elif error["type"] == "less_than_equal":
        fault = f"{error['input']} is past the limit of {error['ctx']['le']:,}; give a smaller number"
    elif error["type"] == "too_long":
        fault = f"the list is past the limit of {error['ctx']['max_length']:,} entries; split the sweep"
    else:
        hint = suggestion(error["input"], re.findall(r"'(\w+)'", error["msg"]))
        fault = f"{error['msg'].removeprefix('Input ')}, not {error['input']!r}{hint}"
    return f"{where}: {fault}" if where else fault
