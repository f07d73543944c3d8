"""The tables of a config."""

import inspect
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_type_hints

import numpy as np
from pydantic import BeforeValidator, Field, create_model, model_validator

from jaxdelay.arguments import METHODS
from jaxdelay.errors import COUNT_LIMIT, InputError, check_choice, check_count, suggestion
from jaxdelay.io.reading import read_network
from jaxdelay.network.delay import Delay
from jaxdelay.settings.checking import are_numbers, listed
from jaxdelay.settings.lookup import check_together, design_settings, settings_in
from jaxdelay.settings.setting import Scope
from jaxdelay.settings.table import EXCLUSIVE, SETTINGS, VERBS
from jaxdelay.sweep.config.values import (
    MOST_DELAYS,
    MOST_IN_A_BATCH,
    MOST_METHODS,
    MOST_SERIES,
    MOST_SIZES,
    OneOrMore,
    Positive,
    Size,
    Table,
    check_cases,
    check_limit,
    fields_of,
)

ANALYZE = "analyze"
"""The verb that measures the network as it is."""
CONFIG_VERSION = 1
_MODEL_KEYS = list(fields_of(settings_in(Scope.MODEL)))


def keys_of(verb: str) -> list[str]:
    """The keys that a config may give this verb."""
    own = [] if verb == ANALYZE else design_settings(verb)
    return [setting.name for setting in own + settings_in(Scope.MODEL) if setting.kind.check]


class _Crossed(Table):
    """A table of settings, each of which may have several values."""

    def choices(self) -> dict[str, list[object]]:
        """The values to choose from, for each setting that is given."""
        given = {key: value for key, value in self if key in SETTINGS and value is not None}
        return {key: value if SETTINGS[key].kind.is_crossed else [value] for key, value in given.items()}

    def combinations(self) -> int:
        """How many there are."""
        return math.prod(len(values) for values in self.choices().values())

    def expanded(self) -> Iterator[dict[str, Any]]:
        """The settings, for each combination."""
        choices = self.choices()
        for values in itertools.product(*choices.values()):
            yield dict(zip(choices, values, strict=True))


_FIELDS = {"verb": (str, ...)} | fields_of(settings_in(Scope.LISTED, Scope.DESIGN, Scope.MODEL))
_Settings = _Crossed if TYPE_CHECKING else create_model("_Settings", __base__=_Crossed, **_FIELDS)
_MODEL_FIELDS = {"name": (str, ...)} | fields_of(settings_in(Scope.MODEL))
_ModelSettings = _Crossed if TYPE_CHECKING else create_model("_ModelSettings", __base__=_Crossed, **_MODEL_FIELDS)


class Methods(_Settings):
    """A verb and its settings. Settings with several values are crossed."""

    shorthand = "verb"
    verb: str

    @model_validator(mode="after")
    def _suits_the_verb(self) -> "Methods":
        check_choice("verb", self.verb, [ANALYZE, *VERBS])
        known = keys_of(self.verb)
        given = self.choices()
        for key in given:
            if key not in known:
                raise InputError(f"{self.verb} has no setting {key!r}; it takes {', '.join(known)}")
        limits = () if self.verb == ANALYZE else VERBS[self.verb].limits
        if limits and given.keys().isdisjoint(limits):
            others = " or ".join(name for name in limits if name != "k")
            instead = f", or a {others}" if others else ""
            things = "leaders" if self.verb == "pin" else "links"
            raise InputError(f"{self.verb} needs k, the number of {things}{instead}; add it, like k = 5")
        for method in given.get("method", ()):
            check_choice("method", method, METHODS[self.verb])
        return self


class Models(_ModelSettings):
    """A model and its name. Settings with several values are crossed."""

    name: str

    @model_validator(mode="before")
    @classmethod
    def _is_a_table(cls, given: object) -> object:
        name = given.get("name") if isinstance(given, dict) else None
        if not (isinstance(name, str) and name.strip()):
            raise InputError('a model is a table with a name, like { name = "slow", period = "20ms" }')
        return given


def _check_crossing(model: _Crossed, method: Methods, some_has_leaders: bool) -> None:
    """Refuse settings that do not go together. A gain for the leaders may be meant for those of another model."""
    of_model = model.choices()
    of_method = method.choices()
    for name in of_model:
        if name in of_method:
            raise InputError(f"{name} is given here and in a model; keep it in one of them")
    given = of_model | of_method
    check_together(method.verb, [*given, "leaders"] if some_has_leaders else given)
    for names, what in EXCLUSIVE.items():
        rivals = [name for name in names if name in given]
        if len(rivals) > 1:
            raise InputError(f"{rivals[0]} and {rivals[1]} both give {what}; keep one")


def _delay(value: object) -> object:
    Delay.parse(value)
    return value


def _seeds(value: object) -> int | list[int]:
    if not isinstance(value, list):
        count = check_count("the number of seeds", value, 1, math.inf)
        if count > MOST_SERIES:
            raise InputError(
                f"seeds = {value} is past the limit of {MOST_SERIES:,} networks; for this one seed write [{value}]"
            )
        return count
    if not value:
        raise InputError("the list is empty; list some seeds, or give their number")
    return [check_count("a seed", seed, most=math.inf) for seed in value]


def _parameters(value: object) -> dict[str, list[float]]:
    if not isinstance(value, dict):
        raise InputError(f"give a table of each parameter's values, like {{ P = [0.1, 0.5] }}, not {value!r}")
    checked = {}
    for name, given in value.items():
        if not (name.isascii() and name.isidentifier()):
            raise InputError(f"{name!r} cannot name a parameter; use letters, like P")
        values = listed(given)
        if not (values and are_numbers(values) and all(0 <= number <= COUNT_LIMIT for number in values)):
            raise InputError(f"the parameter {name} takes one or more numbers from 0 to {COUNT_LIMIT:,}, not {given!r}")
        checked[name] = list(dict.fromkeys(values))
    return checked


WrittenDelay = Annotated[object, BeforeValidator(_delay)]


def _reading_keywords() -> dict[str, Any]:
    """The keywords of `read_network`, as fields."""
    kinds = get_type_hints(read_network)
    _source, *keywords = inspect.signature(read_network).parameters.values()
    return {keyword.name: (kinds[keyword.name], keyword.default) for keyword in keywords}


_Reading = Table if TYPE_CHECKING else create_model("_Reading", __base__=Table, **_reading_keywords())
_OUTPUT_FIELDS = {"name": (str | None, None)} | fields_of(settings_in(Scope.OUTPUT))
_Observed = Table if TYPE_CHECKING else create_model("_Observed", __base__=Table, **_OUTPUT_FIELDS)


class Networks(_Reading):
    """A file, a glob or a built-in name, and how to read it."""

    shorthand = "source"
    source: str
    sizes: Annotated[OneOrMore[Size], Field(max_length=MOST_SIZES)] | None = None
    seeds: Annotated[int | list[int], BeforeValidator(_seeds)] | None = None
    parameters: Annotated[dict[str, list[int | float]], BeforeValidator(_parameters)] | None = None

    def reading_options(self) -> dict[str, Any]:
        """The keywords of `read_network` that differ from its defaults."""
        return self.model_dump(exclude={"source", "sizes", "seeds", "parameters"}, exclude_defaults=True)

    def variants(self) -> int:
        """How many combinations its sizes and its parameters have."""
        return math.prod(map(len, [self.sizes or [0], *(self.parameters or {}).values()]))

    def members(self) -> int:
        """How many networks a built-in name stands for. A glob counts as one."""
        seeds = len(self.seeds) if isinstance(self.seeds, list) else self.seeds
        return self.variants() * (seeds or 1)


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
        self.length()
        return self

    def _parsed(self) -> list[Delay]:
        """The start, the stop and the step, with zero for what is not given."""
        return [Delay.parse(value or 0) for value in (self.start, self.stop, self.step)]

    def length(self) -> int:
        """How many delays there are."""
        if self.stop is None and self.count is None and self.step is None:
            return 1
        if self.stop is None or (self.count is None) == (self.step is None):
            raise InputError("a range needs start, stop, and either count or step")
        start, stop, step = self._parsed()
        if len({delay.relative for delay in (start, stop, step) if delay.amount}) > 1:
            raise InputError("a range mixes times with shares of the margin; write all of it with %, or none")
        if stop.amount <= start.amount:
            raise InputError(f"a range must rise, but stop = {self.stop} is not above start = {self.start}")
        if self.spacing == "log" and not (start.amount and self.count):
            raise InputError("a range with log spacing needs a count, and a start above zero")
        if not self.count and stop.amount - start.amount >= MOST_DELAYS * step.amount:
            raise InputError(f"a range has at most {MOST_DELAYS:,} delays; take a larger step")
        return self.count or 1 + math.floor((stop.amount - start.amount) / step.amount + 1e-9)

    def expanded(self) -> list[Delay]:
        """Each delay of the range."""
        if self.stop is None:
            return [Delay.parse(self.start)]
        start, stop, step = self._parsed()
        if self.count:
            spaced = np.geomspace if self.spacing == "log" else np.linspace
            amounts = spaced(start.amount, stop.amount, self.count)
        else:
            amounts = start.amount + step.amount * np.arange(self.length())
        # Rounding gives a delay the same value in every range that passes through it, so it is computed once.
        return [Delay(float(f"{amount:.14g}"), stop.relative) for amount in amounts]


class Output(_Observed):
    """What is observed. With no nodes named, it is every node's deviation from the average."""

    shorthand = "name"
    name: str | None = None

    @model_validator(mode="after")
    def _says_what_it_sees(self) -> "Output":
        if not self.seen() and self.name != "average":
            hint = suggestion(self.name, ["average", "gaps"])
            raise InputError(f'an output is "average" or "gaps"{hint}, or a table with observe, pairs, groups or gaps')
        return self

    def seen(self) -> dict[str, Any]:
        """The keys that decide the output matrix."""
        given = self.model_dump(exclude={"name"}, exclude_none=True)
        if not given and self.name == "gaps":
            return {"gaps": True}
        return {key: value for key, value in given.items() if value is not False}


def _in_shorthand(default: str) -> Any:
    """A default that is read as if the config had written it."""
    return Field(default=default, validate_default=True)


class Config(Table):
    """A whole sweep."""

    version: Size = CONFIG_VERSION
    networks: OneOrMore[Networks]
    delays: OneOrMore[Delays] | None = None
    outputs: OneOrMore[Output] = _in_shorthand("average")
    models: OneOrMore[Models] | None = None
    methods: OneOrMore[Methods] = _in_shorthand(ANALYZE)
    device: Literal["auto", "cpu", "cuda"] = "auto"
    precision: Literal["float64", "float32"] = "float64"
    batch_size: Annotated[int, Field(ge=1, le=MOST_IN_A_BATCH)] = 256
    memory_mb: Positive = 512.0
    figure: Literal["png", "svg", "pdf", "none"] = "png"
    against: str | None = None
    designs: bool = True

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> dict[str, object]:
        """A setting of the model at the top stands for the same in each model or method that does not have its own."""
        shared = {key: value for key, value in given.items() if key in _MODEL_KEYS}
        given = {key: value for key, value in given.items() if key not in shared}
        models = listed(given.get("models") or [])
        of_models = {key: shared[key] for model in models if isinstance(model, dict) for key in model if key in shared}
        of_methods = {key: value for key, value in shared.items() if key not in of_models}
        if of_models:
            given["models"] = [of_models | model if isinstance(model, dict) else model for model in models]
        if of_methods:
            entries = listed(given.get("methods", ANALYZE))
            tables = [entry if isinstance(entry, dict) else {"verb": entry} for entry in entries]
            given["methods"] = [of_methods | table for table in tables]
        for key in given:
            check_choice("key", key, [*cls.model_fields, *_MODEL_KEYS])
        return given

    @model_validator(mode="after")
    def _is_within_limits(self) -> "Config":
        """Before any list is written out."""
        delays = sum(entry.length() for entry in self.delays or ()) or 1
        methods = sum(entry.combinations() for entry in self.methods)
        methods *= sum(entry.combinations() for entry in self.models or ()) or 1
        check_limit("combinations of sizes and parameters", max(each.variants() for each in self.networks), MOST_SIZES)
        check_limit("delays", delays, 10 * MOST_DELAYS)
        check_limit("combinations of settings", methods, MOST_METHODS)
        check_cases(sum(entry.members() for entry in self.networks), len(self.outputs) * methods, delays)
        return self

    @model_validator(mode="after")
    def _can_be_crossed(self) -> "Config":
        names = Counter(model.name.strip() for model in self.models or ())
        for name, count in names.items():
            if count > 1:
                raise InputError(f"two models are named {name!r}, so their rows would look alike; rename one")
        spellings: dict[str, str] = {}
        for name in (name for entry in self.networks for name in entry.parameters or ()):
            if spellings.setdefault(name.upper(), name) != name:
                raise InputError(f"the parameters {spellings[name.upper()]} and {name} differ only in case; rename one")
        has_leaders = any("leaders" in model.choices() for model in self.models or ())
        for (position, method), model in itertools.product(enumerate(self.methods), self.models or [_Crossed()]):
            try:
                _check_crossing(model, method, has_leaders)
            except InputError as error:
                beside = f", with the model {model.name!r}" if isinstance(model, Models) else ""
                raise InputError(f"methods.{position}{beside}: {error}") from None
        return self
