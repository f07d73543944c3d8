"""The flags that say how to read a network, shared by every command."""

import argparse
from dataclasses import fields
from typing import Any

from jaxdelay.io.formats import FORMATS
from jaxdelay.network.rules import Rules


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add one flag to each field of `Rules`, as one group."""
    group = parser.add_argument_group("reading the network")
    for rule in fields(Rules):
        flag = rule.name.replace("_", "-")
        argument = dict(rule.metadata, dest=rule.name, action="store_true" if rule.default is False else "store")
        if rule.default is True:
            flag = f"no-{flag}"
            argument["action"] = "store_false"
        if rule.name == "format":
            argument["help"] += f": {', '.join(FORMATS)}"
        group.add_argument(f"--{flag}", **argument)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_network` that the flags stand for."""
    return {rule.name: getattr(args, rule.name) for rule in fields(Rules)}
