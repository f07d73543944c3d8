"""The mark on what this package saves: a version, and what the file holds that others' files need flags for.

Format 1 is an undirected network. Format 2 adds arcs and latencies. Format 3 adds several parts, a range, x and y in
degrees, and a model other than the default. Format 4 adds the delay. Every release reads all earlier versions.
"""

import json
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from jaxdelay.errors import InputError
from jaxdelay.network.delay import Delay, parse_packet_loss, parse_period

FORMAT_VERSION = 4
MARK_KEY = "jaxdelay"  # where a format has attributes for the whole graph

MODEL_PARTS = ("own_latency", "agent", "leaders", "period", "packet_loss")
SavedModel = Mapping[str, Any]
"""Those of the `MODEL_PARTS` that are not their defaults, for JSON."""

_NOT_SAVED = ("output", "noise", "evaluator")  # they say what is measured and how, and not how the network moves


class Mark(NamedTuple):
    """With `latency`, the link attribute of that name holds seconds. With `seconds`, `tau` was given with a unit."""

    directed: bool = False
    latency: bool = False
    speed: float | None = None
    parts: bool = False
    degrees: bool = False
    range: float | None = None
    model: SavedModel | None = None
    tau: float | None = None
    seconds: bool = False

    @property
    def says_anything(self) -> bool:
        return self != Mark()

    @property
    def version(self) -> int:
        """The earliest that can hold the network, so that older releases read all they can."""
        if self.tau is not None:
            return 4
        if self.parts or self.degrees or self.range or self.model:
            return 3
        return 2 if self.directed or self.latency else 1

    def __str__(self) -> str:
        features = [name for name in ("directed", "latency", "parts", "degrees", "seconds") if getattr(self, name)]
        numbers = {name: getattr(self, name) for name in ("speed", "range", "tau")}
        features += [f"{name}={number!r}" for name, number in numbers.items() if number is not None]
        if self.model is not None:
            # One word, without the signs that some format would have to escape.
            escaped = quote(json.dumps(self.model, separators=(",", ":")), safe='{}[]:,"')
            features.append("model=" + escaped.replace('"', "'"))
        return " ".join([f"jaxdelay format {self.version}", *features])

    @classmethod
    def find(cls, *texts: object) -> "Mark | None":
        """The first mark among `texts`. One of a later version is refused."""
        for text in map(str, texts):
            found = re.match(r"[#% \t]*jaxdelay format (\d{1,9})\b", text, re.IGNORECASE)
            if not found:
                continue
            if not found[0].islower():  # what it records, such as a leader's name, has then changed too
                raise InputError("the case of its mark `jaxdelay format …` was changed; restore it, or delete the mark")
            if int(found[1]) > FORMAT_VERSION:
                raise InputError(
                    f"it is in jaxdelay's format {found[1]}, newer than this release reads; upgrade jaxdelay"
                )
            return cls(
                directed=" directed" in text,
                latency=" latency" in text,
                speed=_number("speed", text),
                parts=" parts" in text,
                degrees=" degrees" in text,
                range=_number("range", text),
                model=_model(text),
                tau=_tau(text),
                seconds=" seconds" in text,
            )
        return None


def _number(name: str, text: str) -> float | None:
    stated = re.search(rf" {name}=(\d+(?:\.\d+)?(?:e[-+]\d+)?)", text)
    return float(stated[1]) if stated else None


def _tau(text: str) -> float | None:
    """People may edit it, so it is read as it would be on the command line."""
    stated = re.search(r" tau=(\S*)", text)
    if not stated:
        return None
    with suppress(InputError):
        delay = Delay.parse(stated[1])
        if not delay.relative:
            return delay.amount
    raise InputError("the delay that the file records is no time; write it like tau=0.04, or delete `tau=…`")


def _model(text: str) -> SavedModel | None:
    stated = re.search(r" model=(\S*)", text)
    if not stated:
        return None
    try:
        return saved_model(json.loads(unquote(stated[1].replace("'", '"'))))
    except (ValueError, RecursionError):
        raise InputError("the model that the file records is damaged; restore it, or delete `model=…`") from None


def saved_model(keywords: Mapping[str, Any]) -> SavedModel:
    """What a file records of the keywords of a verb. Leaders go by the text of their labels, as ids come back so."""
    try:
        rest = {name: value for name, value in keywords.items() if value is not None and name not in _NOT_SAVED}
        record: dict[str, Any] = {}
        if not rest.pop("own_latency", True):
            record["own_latency"] = False
        if "agent" in rest:
            agent = rest.pop("agent")
            parts = agent if isinstance(agent, Mapping) else {"a": agent.a, "k": agent.k}
            record["agent"] = {name: list(map(float, parts[name])) for name in ("a", "k")}
            if record["agent"] == {"a": [0, 1], "k": [1]}:  # the paper's
                del record["agent"]
        leaders = rest.pop("leaders", ())
        if isinstance(leaders, str) or not isinstance(leaders, Iterable):
            leaders = [leaders]
        gains: Any = leaders if hasattr(leaders, "items") else dict.fromkeys(leaders, math.inf)
        record["leaders"] = {str(label): float(gain) for label, gain in gains.items()}
        record["period"] = parse_period(rest.pop("period", None))
        record["packet_loss"] = parse_packet_loss(rest.pop("packet_loss", 0.0))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the model must map the keywords of a verb to their values ({error})") from None
    if rest:
        raise InputError(f"a model has no {min(rest)!r}; give own_latency, agent, leaders, period or packet_loss")
    return {name: value for name, value in record.items() if value or name == "own_latency"}
