"""The choices that reading leaves to the user. Keywords, flags and the keys of a sweep all derive from `Rules`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Literal, TypeVar

from jaxdelay.errors import InputError, check_choice, check_positive
from jaxdelay.network.delay import PER_SECOND

LIGHT_IN_FIBRE = 200_000.0  # km/s
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}

T = TypeVar("T")

OF_LOSSES = ("link_loss", "link_delivery")
"""The rules that name the links' losses."""


def _flag(default: T, help: str, **argument: object) -> T:
    """A field that carries the arguments of its command-line flag."""
    return field(default=default, metadata={"help": help, **argument})


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How to read a network. Values are checked, and kept in one spelling."""

    format: str | None = _flag(None, "the file's format, if its content does not tell", metavar="NAME")
    weight: str | None = _flag(None, "the column, link attribute or matrix variable of the weights", metavar="NAME")
    weight_is_resistance: bool = _flag(False, "invert the weights, which are otherwise coupling gains")
    unweighted: bool = _flag(False, "give every link the weight 1")
    parallel: Literal["sum", "max", "mean"] | None = _flag(
        None, "how to merge the weights of a repeated link", choices=("sum", "max", "mean")
    )
    symmetrize: bool = _flag(False, "make one-way arcs mutual, and average opposite weights")
    largest_component: bool = _flag(False, "keep only the largest connected part")
    ends: tuple[str, str] | None = _flag(
        None, "the two columns that name a link's ends, by name or by number from 1", nargs=2, metavar=("A", "B")
    )
    where: tuple[str, ...] | None = _flag(
        None, "keep only such rows, or with != the others; it may be repeated", action="append", metavar="COLUMN=VALUE"
    )
    delimiter: str | None = _flag(None, "what parts the cells: one character, tab or space", metavar="C")
    sheet: str | None = _flag(None, "the sheet of a workbook, by name or by number from 1", metavar="NAME")
    negative: Literal["abs", "drop"] | None = _flag(
        None, "take the size of a negative weight, or drop links of negative weight or latency", choices=("abs", "drop")
    )
    gain: float | None = _flag(None, "multiply every weight by G, last of all", type=float, metavar="G")
    latency: str | None = _flag(
        None,
        "the column, attribute or file of latencies, in s unless ms, us or ns; distance; if built in, 1ms..5ms too",
        metavar="NAME[:UNIT]",
    )
    link_loss: str | None = _flag(
        None, "the column or attribute with the share of its packets that each link loses", metavar="NAME[:%]"
    )
    link_delivery: str | None = _flag(None, "the same for the share that each link delivers", metavar="NAME[:%]")
    speed: float | None = _flag(
        None, "for --latency distance: km/s (default: 200,000), or in the unit of x and y", type=float, metavar="V"
    )
    directed: bool = _flag(False, "keep the arcs: the target listens to the source")
    allow_parts: bool = _flag(False, "keep a network in several parts, each with a leader (--leaders implies it)")
    transpose: bool = _flag(False, "reverse every arc")
    round_trip: bool = _flag(False, "the latencies are round trips, so halve them")
    range: float | None = _flag(
        None, "the file lists positions: link those at most R apart; new links keep to R too", type=float, metavar="R"
    )
    axes: tuple[str, ...] | None = _flag(None, "the two or three columns of a position", nargs="+", metavar=("X", "Y"))
    node_column: str | None = _flag(None, "the column that names the nodes in a table of positions", metavar="NAME")
    degrees: bool = _flag(False, "the nodes' x and y, or pos, are longitude and latitude")
    saved_model: bool = _flag(True, "leave out the model and the delay that the file records")

    def __post_init__(self) -> None:
        for name, value in self.changed().items():
            if value is not None:
                object.__setattr__(self, name, _checked(name, value))
        if self.unweighted and self.weight_is_resistance:
            raise InputError("--unweighted leaves no weight for --weight-is-resistance to invert; give one of them")
        if self.link_loss and self.link_delivery:
            raise InputError("--link-loss and --link-delivery both give the links' losses; give one of them")
        if self.directed and self.symmetrize:
            raise InputError("--symmetrize leaves no arc for --directed to keep; give one of them")
        if (self.axes or self.node_column) and (self.range is None or self.ends):
            raise InputError("--axes and --node-column are for a table of positions; give --range R, and no --ends")
        if self.speed is not None and self.latency != "distance":
            raise InputError("--speed turns distances into latencies; add --latency distance, or leave it out")
        if self.round_trip and self.latency == "distance":
            raise InputError("--latency distance gives the time one way, so --round-trip has nothing to halve; omit it")

    def changed(self) -> dict[str, object]:
        """The keywords that differ from their defaults."""
        return {name: getattr(self, name) for name, default in _DEFAULTS.items() if getattr(self, name) != default}

    @property
    def conditions(self) -> list[tuple[str, bool, str]]:
        """The column of each `where`, whether it is to equal the value, and the value."""
        parts = (text.partition("=") for text in self.where or ())
        return [(left.rstrip("!").strip(), left[-1] != "!", right.lstrip("=").strip()) for left, _, right in parts]

    @property
    def latency_column(self) -> tuple[str, str] | None:
        """The name under which the source states latencies, and their unit if one was given."""
        if self.latency in (None, "distance"):
            return None
        name, colon, unit = self.latency.rpartition(":")
        unit = unit.strip()
        if colon and unit in PER_SECOND:
            return name, unit
        return self.latency, ""  # any colon is part of the name


_DEFAULTS = {each.name: each.default for each in fields(Rules)}
_CHOICES = {each.name: each.metadata.get("choices") for each in fields(Rules)}


def _checked(name: str, value: object) -> object:
    choices = _CHOICES[name]
    if choices:
        check_choice(f"--{name} rule", value, choices)
    elif name in ("gain", "speed", "range"):
        return check_positive(f"--{name}", value)
    elif name in ("ends", "axes"):
        counts = {2: "two"} if name == "ends" else {2: "two", 3: "three"}
        if not isinstance(value, list | tuple) or len(value) not in counts or len(set(map(str, value))) < len(value):
            wanted = " or ".join(counts.values())
            raise InputError(f"--{name} takes {wanted} different columns, by name or by number from 1, not {value!r}")
        return tuple(map(str, value))
    elif name == "where":
        if isinstance(value, Mapping):
            value = [f"{column}={wanted}" for column, wanted in value.items()]
        texts = tuple(map(str, value if isinstance(value, list | tuple) else [value]))
        if not all(re.match(r"[^=]*[^=<>!]!?=", text) for text in texts):
            raise InputError(f"--where takes COLUMN=VALUE or COLUMN!=VALUE, not {' and '.join(texts)!r}")
        return texts or None
    elif name == "delimiter":
        character = _DELIMITERS.get(str(value).lower(), str(value))
        if len(character) != 1 or character in '"\r\n\0':
            raise InputError(f"--delimiter takes one character other than a quote, or tab or space, not {value!r}")
        return character
    elif name == "latency" and isinstance(value, Real) and not isinstance(value, Integral):  # a time, not a column
        return repr(float(value))
    elif name in ("sheet", "latency", "node_column", *OF_LOSSES):
        if not isinstance(value, str | int) or isinstance(value, bool):
            raise InputError(f"--{name.replace('_', '-')} takes a name, or a number from 1, not {type(value).__name__}")
        return str(value)
    return value
