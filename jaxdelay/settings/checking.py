"""Checks of one value in a config.

Each returns the value in one spelling, such as 1.0 for 1. Finished work is stored under that spelling, so it is part
of the folder's format.
"""

import math
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

from jaxdelay.arguments import as_float
from jaxdelay.errors import COUNT_LIMIT, InputError, suggestion
from jaxdelay.settings import parsing, plant

Check = Callable[[Any], object]
Label = str | int


def listed(value: object) -> list[Any]:
    """One value as a list of one."""
    return value if isinstance(value, list) else [value]


def at_least(count: int, values: object) -> list[Any]:
    """A list of `count` or more values."""
    if not isinstance(values, list):
        raise _should_be("a valid list", values)
    if len(values) < count:
        raise InputError(f"{values!r} is too short; list {count} or more")
    return values


def are_numbers(values: list[Any]) -> bool:
    """Whether a list holds only numbers."""
    return all(_is_number(value) for value in values)


def are_rows(values: list[Any]) -> bool:
    """Whether a list holds only rows of three, as of two nodes and a number."""
    return all(isinstance(value, list) and len(value) == 3 for value in values)


def are_numbers_or_rows(values: list[Any]) -> bool:
    """Whether a list gives a value to each link, in either way."""
    return are_numbers(values) or are_rows(values)


def are_nodes(values: list[Any]) -> bool:
    """Whether a list holds no lists or tables."""
    return not any(isinstance(value, list | dict) for value in values)


def text(value: object) -> str:
    """Any text."""
    if not isinstance(value, str):
        raise _should_be("a valid string", value)
    return value


def boolean(value: object) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise _should_be("a valid boolean", value)
    return value


def one_of(choices: Sequence[str]) -> Callable[[Any], str]:
    """The check for one of two or more words."""

    def check(value: Any) -> str:
        if value not in choices:
            *others, last = [repr(choice) for choice in choices]
            raise InputError(f"should be {', '.join(others)} or {last}, not {value!r}{suggestion(value, choices)}")
        return value

    return check


def whole_number(least: int = 0, most: float = COUNT_LIMIT) -> Callable[[Any], int]:
    """The check for a whole number in this range."""

    def check(value: object) -> int:
        if isinstance(value, bool) or not isinstance(value, int):
            raise _should_be("a valid integer", value)
        if value < least:
            raise _should_be(f"greater than or equal to {least}", value)
        if value > most:
            raise InputError(f"{value} is past the limit of {most:,}; give a smaller number")
        return value

    return check


def amount(value: Any) -> float:
    """A finite number, zero or more."""
    number = _finite(value)
    if number < 0:
        raise _should_be("greater than or equal to 0", value)
    return number


def budget(value: Any) -> float:
    """An amount, or inf for no limit."""
    return math.inf if value in (math.inf, "inf") else amount(value)


def positive_number(value: Any) -> float:
    """A finite number above zero."""
    number = _finite(value)
    if number <= 0:
        raise _should_be("greater than 0", value)
    return number


def label(value: object) -> Label:
    """A node."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"a node is named by a text or a whole number, not {value!r}")
    return value


def nodes(value: object) -> list[Label]:
    """One node or more."""
    return [label(node) for node in at_least(1, listed(value))]


def leaders(value: object) -> object:
    """Nodes, or a table of gains by node. An empty list is the network without leaders."""
    if isinstance(value, dict):
        return {node: parsing.leader_gain(gain) for node, gain in value.items()}
    return [label(node) for node in listed(value)]


def groups(value: object) -> list[list[Label]]:
    """Lists of two nodes or more."""
    return [nodes(at_least(2, group)) for group in at_least(1, value)]


def pairs(value: object) -> list[list[Label]]:
    """Lists of two nodes."""
    found = groups(value)
    for pair in found:
        if len(pair) > 2:
            raise InputError(f"{pair!r} is not a pair; list two nodes")
    return found


def links(value: object) -> str | list[list[Label]]:
    """Pairs of nodes, or a file of them."""
    if isinstance(value, str):
        return value
    for pair in listed(value):
        if not (isinstance(pair, list) and len(pair) == 2):
            raise InputError(f"{pair!r} is not a pair; list two nodes to a link, like [[0, 5], [2, 7]], or name a file")
    return [nodes(pair) for pair in listed(value)]


def per_link(value: object, positive: bool = False) -> object:
    """A text, one number, a number to each link in order, or rows of two nodes and a number."""
    if isinstance(value, str):
        return value
    if not isinstance(value, list):
        return _entry(value, positive)
    if are_numbers(value):
        return [_entry(number, positive) for number in value]
    if not are_rows(value):
        raise InputError("write a value to each link as rows like [[0, 5, 1.5], [2, 7, 3]], or name a file")
    return [[label(source), label(target), _entry(number, positive)] for source, target, number in value]


def weights(value: object) -> object:
    """As `per_link`, and above zero."""
    return per_link(value, positive=True)


def latency(value: object) -> object:
    """As `per_link`, or a time with its unit."""
    return parsing.latency(value) if isinstance(value, str) else per_link(value)


def per_node(value: object) -> object:
    """A file, one number, or a number to each node in order or by name."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        return {node: _entry(number) for node, number in value.items()}
    if isinstance(value, list):
        return [_entry(number) for number in value]
    return _entry(value)


def node_prices(value: object) -> object:
    """A file, one number, or a table of prices by node."""
    if isinstance(value, list):
        raise InputError(f"write the prices of leaders as a table by node, like {{ A = 2, B = 3 }}, not {value!r}")
    return per_node(value)


def agent(value: object) -> object:
    """A file of agents, the gains of a second-order agent as a list or a table, or any agents' coefficients."""
    if isinstance(value, str) and not re.fullmatch(r"[\d.,\s]*", value):
        return value
    table: dict[str, Any] = value if isinstance(value, dict) else {}
    if isinstance(value, list) and len(value) in (2, 3):
        table = dict(zip(parsing.GAINS, value, strict=False))
    coefficients = [*listed(table.get("a")), *listed(table.get("k")), table.get("headway", 0)]
    if set(table) - {"damping"} == {"position", "velocity"}:
        table = {name: _entry(table[name]) for name in parsing.GAINS if name in table}
    elif set(table) - {"headway", "nodes"} != {"a", "k"} or not all(map(are_numbers, map(listed, coefficients))):
        raise InputError(
            f"an agent is like {{ position = 1, velocity = 2 }} or {{ a = [0, 1], k = [1] }}, not {value!r}"
        )
    plant.agent_of(table)  # which checks the degrees
    return table


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _finite(value: Any) -> float:
    if not _is_number(value):
        raise _should_be("a valid number", value)
    if not math.isfinite(as_float(value)):
        raise _should_be("a finite number", value)
    return float(value)


def _entry(value: Any, positive: bool = False) -> float:
    """The number of one link, node or gain."""
    is_amount = _is_number(value) and 0 <= value <= sys.float_info.max
    if positive and not (is_amount and value > 0):
        raise _should_be("a finite number, above zero", value)
    if not is_amount:
        raise _should_be("a finite number, zero or more", value)
    return float(value)


def _should_be(expected: str, value: object) -> InputError:
    return InputError(f"should be {expected}, not {value!r}")
