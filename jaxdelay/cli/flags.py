"""Flags from the table of settings, and the settings that they were given."""

import argparse
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from jaxdelay.errors import InputError
from jaxdelay.settings.setting import Flag, Setting
from jaxdelay.settings.table import EXCLUSIVE, SETTINGS

T = TypeVar("T")

# A setting may share its name with another argument, as `latency` does with a reading rule.
_PREFIX = "setting_"


def add_flags(group: argparse._ActionsContainer, settings: Iterable[Setting], required: str | None = None) -> None:
    """Add the flag of each setting. `required` names one that must be given."""
    exclusive_groups: dict[tuple[str, ...], argparse._ActionsContainer] = {}
    for setting in settings:
        container = group
        for names in EXCLUSIVE:
            if setting.name in names:
                if names not in exclusive_groups:
                    exclusive_groups[names] = group.add_mutually_exclusive_group()
                container = exclusive_groups[names]
        container.add_argument(
            setting.flag.name,
            dest=_PREFIX + setting.name,
            required=setting.name == required,
            **_as_argparse(setting.flag),
        )


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings whose flags were given. For the others, the verb's own defaults serve."""
    values = {name: getattr(args, _PREFIX + name, None) for name in SETTINGS}
    return {name: value for name, value in values.items() if value is not None}


def parsed_by(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argument type that keeps the message of `parse`, which argparse would replace."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _as_argparse(flag: Flag) -> dict[str, Any]:
    about = flag.help.replace("%", "%%")  # argparse takes the help for a format
    if flag.sets is not None:
        return {"help": about, "action": "store_const", "const": flag.sets}
    return {
        "help": about,
        "action": flag.repeats or "store",
        "nargs": flag.words,
        "metavar": flag.metavar,
        "choices": flag.choices,
        "type": None if flag.parse is None else parsed_by(flag.parse),
    }
