"""What a config may say."""

import itertools
import math
import os
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from jaxdelay.errors import InputError, check_choice, check_count, suggestion
from jaxdelay.network.delay import Delay

CONFIG_VERSION = 1
MOST_DELAYS = 100_000
MOST_SEEDS = 10_000_000

# The settings that each verb takes, and its methods. "analyze" measures the network as it is.
SETTINGS = {
    "analyze": (),
    "grow": ("k", "method", "measure", "weights", "max_weight", "seed", "runs", "candidates", "at", "within"),
    "sparsify": ("k", "method", "measure", "exactly", "seed", "protect", "at"),
    "rewire": ("k", "method", "measure", "weights", "candidates", "protect", "at", "within"),
    "reweight": ("budget", "method", "measure", "lower", "upper", "candidates", "fixed", "tolerance", "max_iterations"),
    "rescale": (),
}
_METHODS = {
    "grow": ("auto", "greedy", "random", "sensitivity", "exhaustive"),
    "sparsify": ("auto", "greedy", "exhaustive"),
    "rewire": ("auto", "greedy"),
    "reweight": ("gradient", "sdp"),
}
_NAMES_OF_NODES = ("candidates", "protect", "fixed", "at")  # each is one value, though written as a list


def _listed(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _label(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"a node is named by a text or a whole number, not {value!r}")
    return value


def _delay(value: Any) -> Any:
    Delay.parse(value)
    return value


def _seeds(value: Any) -> Any:
    if not isinstance(value, list | tuple | range):
        if check_count("the number of seeds", value, 1) > MOST_SEEDS:
            raise InputError(f"seeds = {value} asks for that many networks; for this one seed write [{value}]")
        return int(value)
    if not value:
        raise InputError("the list is empty; list some seeds, or give their number")
    return [check_count("a seed", seed) for seed in value]


T = TypeVar("T")
OneOrMore = Annotated[list[T], BeforeValidator(_listed), Field(min_length=1)]
Count = Annotated[int, Field(ge=0)]
Size = Annotated[int, Field(ge=1)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Label = Annotated[Any, BeforeValidator(_label)]
Pairs = list[Annotated[list[Label], Field(min_length=2, max_length=2)]]
WrittenDelay = Annotated[Any, BeforeValidator(_delay)]


class Table(BaseModel):
    """A TOML table. A plain value may stand for the table that has only the key `shorthand`."""

    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)
    shorthand: ClassVar[str] = ""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {cls.shorthand: given}
        for key in given:
            check_choice("key", key, cls.model_fields)
        return given


class Networks(Table):
    """A file, a glob or a built-in name, and how to read it."""

    shorthand = "source"
    source: Annotated[str, BeforeValidator(_path_as_text)]
    sizes: OneOrMore[Size] | None = None
    seeds: Annotated[int | list[int], BeforeValidator(_seeds)] | None = None
    format: str | None = None
    weight: str | None = None
    weight_is_resistance: bool = False
    unweighted: bool = False
    parallel: Literal["sum", "max", "mean"] | None = None
    symmetrize: bool = False
    largest_component: bool = False

    def reading_options(self) -> dict[str, Any]:
        """The keywords of `read_network` that differ from its defaults."""
        return self.model_dump(exclude={"source", "sizes", "seeds"}, exclude_defaults=True)


class Delays(Table):
    """One delay, or a range that includes both ends."""

    shorthand = "start"
    start: WrittenDelay
    stop: WrittenDelay = None
    count: Annotated[int, Field(ge=2, le=MOST_DELAYS)] | None = None
    step: WrittenDelay = None
    spacing: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _is_a_range(self) -> "Delays":
        self.expanded()
        return self

    def expanded(self) -> list[Delay]:
        """Each delay of the range."""
        if self.stop is None and self.count is None and self.step is None:
            return [Delay.parse(self.start)]
        if self.stop is None or (self.count is None) == (self.step is None):
            raise InputError("a range needs start, stop, and either count or step")
        start, stop, step = (Delay.parse(value or 0) for value in (self.start, self.stop, self.step))
        if len({delay.relative for delay in (start, stop, step) if delay.amount}) > 1:
            raise InputError("a range mixes times with shares of the margin; write all of it with %, or none")
        if stop.amount <= start.amount:
            raise InputError(f"a range must rise, but stop = {self.stop} is not above start = {self.start}")
        if self.spacing == "log" and not (start.amount and self.count):
            raise InputError("a range with log spacing needs a count, and a start above zero")
        if self.count:
            amounts = (np.geomspace if self.spacing == "log" else np.linspace)(start.amount, stop.amount, self.count)
        elif stop.amount - start.amount < MOST_DELAYS * step.amount:
            steps = math.floor((stop.amount - start.amount) / step.amount + 1e-9)
            amounts = start.amount + step.amount * np.arange(steps + 1)
        else:
            raise InputError(f"a range has at most {MOST_DELAYS:,} delays; take a larger step")
        # Rounding gives a delay the same value in every range that passes through it, so it is computed once.
        return [Delay(float(f"{amount:.14g}"), stop.relative) for amount in amounts]


class Output(Table):
    """What is observed. With no nodes named, it is every node's deviation from the average."""

    shorthand = "name"
    name: str | None = None
    observe: OneOrMore[Label] | None = None
    pairs: Annotated[Pairs, Field(min_length=1)] | None = None
    groups: Annotated[list[Annotated[list[Label], Field(min_length=2)]], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _says_what_it_sees(self) -> "Output":
        if not self.seen() and self.name != "average":
            hint = suggestion(self.name, ["average"])
            raise InputError(f'an output is "average"{hint}, or a table with observe, pairs or groups')
        return self

    def seen(self) -> dict[str, Any]:
        """The keys that decide the output matrix."""
        return self.model_dump(exclude={"name"}, exclude_none=True)


class Methods(Table):
    """A verb and its settings. Settings with several values are crossed."""

    shorthand = "verb"
    verb: str
    method: OneOrMore[str] | None = None
    k: OneOrMore[Count] | None = None
    measure: OneOrMore[Literal["surrogate", "exact"]] | None = None
    weights: OneOrMore[Positive] | None = None
    max_weight: OneOrMore[Positive] | None = None
    seed: OneOrMore[Count] | None = None
    runs: OneOrMore[Size] | None = None
    within: OneOrMore[Size] | None = None
    exactly: OneOrMore[bool] | None = None
    budget: OneOrMore[Positive] | None = None
    lower: OneOrMore[Amount] | None = None
    upper: OneOrMore[Positive] | None = None
    tolerance: OneOrMore[Positive] | None = None
    max_iterations: OneOrMore[Size] | None = None
    candidates: Pairs | None = None
    protect: Pairs | None = None
    fixed: Pairs | None = None
    at: OneOrMore[Label] | None = None

    @model_validator(mode="after")
    def _suits_the_verb(self) -> "Methods":
        check_choice("verb", self.verb, SETTINGS)
        known = SETTINGS[self.verb]
        for key in self._given():
            if key not in known:
                raise InputError(f"{self.verb} has no setting {key!r}; it takes {', '.join(known) or 'none'}")
        if "k" in known and self.k is None:
            raise InputError(f"{self.verb} needs k, the number of links; add it, like k = 5")
        for method in self.method or ():
            check_choice("method", method, _METHODS[self.verb])
        return self

    def _given(self) -> dict[str, Any]:
        return self.model_dump(exclude={"verb"}, exclude_none=True)

    def expanded(self) -> Iterator[dict[str, Any]]:
        """The verb's keywords, for each combination."""
        choices = {key: [value] if key in _NAMES_OF_NODES else value for key, value in self._given().items()}
        return (dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values()))


class Config(Table):
    """A whole sweep."""

    version: Size = CONFIG_VERSION
    networks: OneOrMore[Networks]
    delays: OneOrMore[Delays]
    outputs: OneOrMore[Output] = Field(default="average", validate_default=True)  # pyright: ignore[reportAssignmentType]
    methods: OneOrMore[Methods] = Field(default="analyze", validate_default=True)  # pyright: ignore[reportAssignmentType]
    device: Literal["auto", "cpu", "cuda"] = "auto"
    precision: Literal["float64", "float32"] = "float64"
    batch_size: Size = 256
    memory_mb: Positive = 512.0
    figure: Literal["png", "svg", "pdf", "none"] = "png"
