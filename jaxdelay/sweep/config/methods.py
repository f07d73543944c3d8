"""A verb and its settings. Which settings and methods a verb has is read from the verb; their kinds are here."""

import inspect
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

import jaxdelay
from jaxdelay.errors import InputError, check_choice
from jaxdelay.sweep.config.values import Amount, Count, Label, OneOrMore, Positive, Size, Table, label, listed
from jaxdelay.sweep.keywords import METHODS, parse_headroom, parse_latency

VERBS = ("analyze", "grow", "sparsify", "rewire", "reweight", "rescale", "improve")
MODEL = ("noise", "noise_attribute", "own_latency", "agent", "evaluator")
"""The settings of "analyze", which measures the network as it is. Every verb has them."""

NOT_SETTINGS = ("net", "tau", "output", "progress", "optimizer")
"""The first three are the sweep's other axes. The rest are code, which no config holds."""


def settings_of(verb: str) -> list[str]:
    """The settings that a verb takes."""
    if verb == "analyze":
        return list(MODEL)
    keywords = inspect.signature(getattr(jaxdelay, verb)).parameters
    return [*(name for name in keywords if name not in NOT_SETTINGS), "noise_attribute"]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _number(value: Any, positive: bool = False) -> float:
    if not (_is_number(value) and 0 <= value <= sys.float_info.max) or (positive and not value):
        raise InputError(f"should be a finite number, {'above zero' if positive else 'zero or more'}, not {value!r}")
    return float(value)


def _pairs(value: object) -> object:
    """Pairs of nodes, or a file of them."""
    if isinstance(value, str):
        return value
    for pair in listed(value):
        if not (isinstance(pair, list) and len(pair) == 2):
            raise InputError(f"{pair!r} is not a pair; list two nodes to a link, like [[0, 5], [2, 7]], or name a file")
    return [[label(node) for node in pair] for pair in listed(value)]


def _is_row(value: object) -> bool:
    return isinstance(value, list) and len(value) == 3


def _per_link(value: object, number: Callable[[Any], float] = _number) -> object:
    """One number, a file or "distance", or rows of two nodes and a number."""
    if isinstance(value, str):
        return value
    if not isinstance(value, list):
        return number(value)
    if all(map(_is_number, value)):
        return [number(item) for item in value]
    if not all(map(_is_row, value)):
        raise InputError("write a value to each link as rows like [[0, 5, 1.5], [2, 7, 3]], or name a file")
    return [[label(source), label(target), number(item)] for source, target, item in value]


def _latency(value: object) -> object:
    return parse_latency(value) if isinstance(value, str) else _per_link(value)


def _noise(value: object) -> object:
    """One level, a level to each node in order or by name, or a file."""
    if isinstance(value, dict):
        return {node: _number(level) for node, level in value.items()}
    if isinstance(value, list):
        return [_number(level) for level in value]
    return value if isinstance(value, str) else _number(value)


def _agent(value: object) -> object:
    gains = ("position", "velocity", "damping")
    table: dict[str, object] = value if isinstance(value, dict) else {}
    if isinstance(value, list) and len(value) in (2, 3):
        table = dict(zip(gains, value, strict=False))
    if set(table) in ({*gains}, {*gains[:2]}):
        table = {name: _number(table[name]) for name in gains if name in table}
    elif set(table) != {"a", "k"} or not all(map(_is_number, [*listed(table["a"]), *listed(table["k"])])):
        raise InputError(
            f"an agent is like {{ position = 1, velocity = 2 }} or {{ a = [0, 1], k = [1] }}, not {value!r}"
        )
    as_agent(table)
    return table


def as_agent(written: dict[str, Any]) -> "jaxdelay.Agent":
    """The agent of a table of gains, or of coefficients."""
    if "a" in written:
        return jaxdelay.Agent(*(tuple(listed(written[name])) for name in "ak"))
    return jaxdelay.Agent.second_order(**written)


def _each(check: Callable[[object], object], *parts: Callable[[object], bool]) -> BeforeValidator:
    """Check each value of a setting. A list is one value, and is not crossed, if its entries are all such `parts`."""

    def values(given: object) -> list[object]:
        whole = any(all(map(is_part, listed(given))) for is_part in parts) and given != []
        return [check(value) for value in ([given] if whole else listed(given))]

    return BeforeValidator(values)


Values = Annotated[list[object], Field(min_length=1)]
Links = Annotated[object, BeforeValidator(_pairs)]
_NOT_CROSSED = ("candidates", "protect", "fixed", "at")


class Methods(Table):
    """A verb and its settings. Settings with several values are crossed."""

    shorthand = "verb"
    verb: str
    method: OneOrMore[str] | None = None
    k: OneOrMore[Count] | None = None
    measure: OneOrMore[Literal["surrogate", "exact"]] | None = None
    weights: Annotated[Values, _each(partial(_per_link, number=partial(_number, positive=True)), _is_row)] | None = None
    max_weight: OneOrMore[Positive] | None = None
    seed: OneOrMore[Annotated[int, Field(ge=0)]] | None = None
    runs: OneOrMore[Size] | None = None
    within: OneOrMore[Size] | None = None
    exactly: OneOrMore[bool] | None = None
    budget: OneOrMore[Amount] | None = None
    lower: Annotated[Values, _each(_per_link, _is_row)] | None = None
    upper: Annotated[Values, _each(_per_link, _is_row)] | None = None
    tolerance: OneOrMore[Positive] | None = None
    max_iterations: OneOrMore[Size] | None = None
    candidates: Links | None = None
    protect: Links | None = None
    fixed: Links | None = None
    at: OneOrMore[Label] | None = None
    headroom: Annotated[Values, _each(parse_headroom)] | None = None
    costs: Annotated[Values, _each(_per_link, _is_row, _is_number)] | None = None
    max_degree: OneOrMore[Count] | None = None
    latency: Annotated[Values, _each(_latency, _is_row)] | None = None
    noise: Annotated[Values, _each(_noise, _is_number)] | None = None
    noise_attribute: OneOrMore[str] | None = None
    own_latency: OneOrMore[bool] | None = None
    agent: Annotated[Values, _each(_agent, _is_number)] | None = None
    evaluator: OneOrMore[Literal["auto", "dense", "sparse"]] | None = None

    @model_validator(mode="after")
    def _suits_the_verb(self) -> "Methods":
        check_choice("verb", self.verb, VERBS)
        known, given = settings_of(self.verb), self._choices()
        for key in given:
            if key not in known:
                raise InputError(f"{self.verb} has no setting {key!r}; it takes {', '.join(known)}")
        if "k" in known and self.verb != "improve" and not given.keys() & {"k", "budget", "max_degree"}:
            others = ", or a budget or max_degree" * ("budget" in known)
            raise InputError(f"{self.verb} needs k, the number of links{others}; add it, like k = 5")
        if self.noise and self.noise_attribute:
            raise InputError("noise and noise_attribute both give the noise levels; keep one")
        for method in self.method or ():
            check_choice("method", method, METHODS[self.verb])
        return self

    def _choices(self) -> dict[str, list[object]]:
        given = {key: value for key, value in self if key != "verb" and value is not None}
        return {key: [value] if key in _NOT_CROSSED else value for key, value in given.items()}

    def combinations(self) -> int:
        """How many there are."""
        return math.prod(map(len, self._choices().values()))

    def expanded(self) -> Iterator[dict[str, Any]]:
        """The verb's settings, for each combination."""
        choices = self._choices()
        return (dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values()))
