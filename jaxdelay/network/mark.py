"""The mark on what this package saves: a version, what others' files need flags for, and the model and its delay.

Format 1 is an undirected network. Format 2 adds arcs and latencies. Format 3 adds several parts, a range, x and y in
degrees, and a model other than the default. Format 4 adds the delay. Format 5 adds unlike agents, a headway, a
physical layer and velocities. Format 6 adds sensor noise and a loss to each link. Every release reads all earlier
versions.
"""

from __future__ import annotations

import json
import math
import re
import shlex
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote, unquote

from jaxdelay.arguments import parse_sensor_noise
from jaxdelay.errors import InputError
from jaxdelay.network.delay import Delay, parse_packet_loss, parse_period
from jaxdelay.network.saved_plant import (
    Summarised,
    agent_flags,
    agent_record,
    agent_settings,
    are_same,
    physical_record,
)

if TYPE_CHECKING:
    from jaxdelay.network import Network

FORMAT_VERSION = 6
MARK_KEY = "jaxdelay"  # where a format has attributes for the whole graph

MODEL_PARTS = ("own_latency", "agent", "leaders", "period", "packet_loss", "physical", "output_derivative")
MODEL_PARTS += ("sensor_noise",)
SavedModel = Mapping[str, Any]
"""Those of the `MODEL_PARTS` that are not their defaults, for JSON."""

# The first three say what is measured and how, and not how the network moves. The last is saved with the links.
_NOT_SAVED = ("output", "noise", "evaluator", "link_loss")
_SAME_DELAY = 1e-4  # a share of a margin that was found in float32 is no closer


class Mark(NamedTuple):
    """With `latency`, the link attribute of that name holds seconds, and with `loss`, `link_loss` holds shares.

    With `seconds`, `tau` was given with a unit.
    """

    directed: bool = False
    latency: bool = False
    loss: bool = False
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
        model = self.model or {}
        if self.loss or "sensor_noise" in model:
            return 6
        if {"physical", "output_derivative", "headway", "nodes"} & {*model, *model.get("agent", ())}:
            return 5
        if self.tau is not None:
            return 4
        if self.parts or self.degrees or self.range or self.model:
            return 3
        return 2 if self.directed or self.latency else 1

    def __str__(self) -> str:
        words = ("directed", "latency", "loss", "parts", "degrees", "seconds")
        features = [name for name in words if getattr(self, name)]
        numbers = {name: getattr(self, name) for name in ("speed", "range", "tau")}
        features += [f"{name}={number!r}" for name, number in numbers.items() if number is not None]
        if self.model is not None:
            # One word, without the signs that some format would have to escape.
            escaped = quote(json.dumps(self.model, separators=(",", ":")), safe='{}[]:,"')
            features.append("model=" + escaped.replace('"', "'"))
        return " ".join([f"jaxdelay format {self.version}", *features])

    @classmethod
    def find(cls, *texts: object) -> Mark | None:
        """The first mark among `texts`. One of a later version is refused."""
        for text in map(str, texts):
            found = re.match(r"[#% \t]*jaxdelay format (\d{1,9})\b", text, re.IGNORECASE)
            if not found:
                continue
            if not found[0].islower():  # what it records, such as a leader's name, has then changed too
                raise InputError("the case of its mark `jaxdelay format …` was changed; restore it, or delete the mark")
            if int(found[1]) > FORMAT_VERSION:
                raise InputError(f"it is in format {found[1]}, newer than this release reads; upgrade jaxdelay")
            return cls(
                directed=" directed" in text,
                latency=" latency" in text,
                loss=" loss" in text,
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


def leaders_with_gains(given: Any) -> list[tuple[Any, Any]]:
    """From the keyword `leaders`: each label, with its gain as it was written."""
    if given is None:
        return []
    if hasattr(given, "items"):  # as a mapping or a pandas Series has
        return list(given.items())
    if isinstance(given, str | Integral):
        return [(given, math.inf)]
    if not isinstance(given, Iterable):
        raise InputError(f"leaders must be a list of nodes, or a mapping from node to gain, not {given!r}")
    return [(label, math.inf) for label in given]


def saved_model(keywords: Mapping[str, Any], nodes: Sequence[Hashable] | None = None) -> SavedModel:
    """What a file records of the keywords of a verb, for a network of these `nodes`.

    Nodes go by the text of their labels, as ids come back so.
    """
    try:
        rest = {name: value for name, value in keywords.items() if value is not None and name not in _NOT_SAVED}
        record: dict[str, Any] = {}
        if not rest.pop("own_latency", True):
            record["own_latency"] = False
        if "agent" in rest:
            record["agent"] = agent_record(rest.pop("agent"), nodes)
            if record["agent"] == {"a": [0, 1], "k": [1]}:  # the paper's
                del record["agent"]
        if "physical" in rest:
            record["physical"] = physical_record(rest.pop("physical"))
        record["output_derivative"] = {0: 0, 1: 1}[rest.pop("output_derivative", 0)]
        record["leaders"] = {str(label): float(gain) for label, gain in leaders_with_gains(rest.pop("leaders", None))}
        record["period"] = parse_period(rest.pop("period", None))
        record["packet_loss"] = parse_packet_loss(rest.pop("packet_loss", 0.0))
        record["sensor_noise"] = _levels(rest.pop("sensor_noise", 0.0))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the model must map the keywords of a verb to their values ({error})") from None
    if rest:
        raise InputError(f"a model has no {min(rest)!r}; give any of {', '.join(MODEL_PARTS)}")
    return {name: value for name, value in record.items() if value or name == "own_latency"}


def _levels(given: Any) -> list[float]:
    """Nothing for perfect sensors."""
    given = given.tolist() if hasattr(given, "tolist") else given
    levels = parse_sensor_noise(given)
    levels = levels if isinstance(levels, list) else [float(levels)]
    return levels if any(levels) else []


def delay_for(network: Network, tau: object) -> Delay:
    """The delay that is given, or else the one that the network's file records."""
    if tau is not None:
        return Delay.parse(tau)
    if network.saved_tau is None:
        raise InputError(f"give tau (--tau), like 0.02, 20ms or 50%, since {_name_of(network)} brings no delay")
    return Delay(network.saved_tau)


def check_saved_nodes(network: Network, saved: SavedModel) -> None:
    """Refuse these recorded parts if they name a node that an edit of the file, or a rule of reading, has taken out."""
    named = {
        ("the leader", "--leaders"): saved.get("leaders", ()),
        ("an agent at", "--agents"): saved.get("agent", {}).get("nodes", ()),
        ("a physical link at", "--physical"): [
            end for link in saved.get("physical", {}).get("links", ()) for end in link[:2]
        ],
    }
    for (what, flag), labels in named.items():
        for label in labels:
            if network.find(label) is None:
                fault = f"{_name_of(network)} records {what} {label!r}, which is not among its nodes"
                raise InputError(f"{fault}; name others ({flag}), or leave its model out (--no-saved-model)")


def about_saved(network: Network, keywords: Mapping[str, Any], *, takes_delay: bool) -> str:
    """One line that names the recorded parts which are in force under these keywords, and those which are not."""
    saved: list[str] = []
    in_force: list[str] = []
    if network.saved_model is not None:
        running = saved_model({part: keywords.get(part) for part in MODEL_PARTS}, network.nodes)
        saved = _flags(network.saved_model, network)
        in_force = _flags(running, network)
        # A summary does not show that the values behind it have changed.
        for part, flags in (("agent", ("--agents", "agent=(")), ("physical", "--physical")):
            is_other = not are_same(_summarised(running, part), _summarised(network.saved_model, part))
            in_force = [f"other {each}" if is_other and each.startswith(flags) else each for each in in_force]
    kept = [flags for flags in saved if flags in in_force]
    if takes_delay:
        kept.append(f"--tau {network.saved_tau:.12g}")
    clauses = [f"brings {' '.join(kept)}, which --no-saved-model leaves out"] if kept else []
    if saved != in_force:
        designed = " ".join(flags for flags in saved if flags not in in_force)
        instead = " ".join(flags for flags in in_force if flags not in saved)
        then = f"with {designed}" if designed else "without that"
        if instead:
            clauses.append(f"now runs with {instead}, but was designed {then}, so the design's figures do not hold")
        else:
            clauses.append(f"was designed {then}, and now runs without that, so the design's figures do not hold")
    return f"{_name_of(network)} {'; it '.join(clauses)}" if clauses else ""


def about_share(network: Network, delay: Delay, tau: float) -> str:
    """A note if a share of the margin has come to another delay than the recorded one. Each design has a new margin."""
    saved = network.saved_tau
    if saved is None or not delay.relative or math.isclose(tau, saved, rel_tol=_SAME_DELAY):
        return ""
    return (
        f"{100 * delay.amount:.6g}% of the delay margin is tau = {tau:.6g}, but {_name_of(network)} was designed for "
        f"tau = {saved:.6g}; leave out tau to keep that delay"
    )


def _summarised(model: SavedModel, part: str) -> list[Any]:
    """The records in this part that the flags only sum up."""
    if part == "physical" or part not in model:
        return [model.get(part)]
    return [value for value in agent_settings(model[part]).values() if isinstance(value, Summarised)]


def _name_of(network: Network) -> str:
    return network.name or "the network"


def _flags(model: SavedModel, network: Network) -> list[str]:
    """Those that give each part of a model. A part that has none is named by its Python keyword."""
    flags = []
    if not model.get("own_latency", True):
        flags.append("--fresh-own-state")
    if "agent" in model:
        flags += agent_flags(model["agent"])
    if "physical" in model:
        flags.append(f"--physical {Summarised(model['physical'])}")
    if "output_derivative" in model:
        flags.append("--velocity")
    if "leaders" in model:
        flags += _leader_flags({_shown(label, network): gain for label, gain in model["leaders"].items()})
    flags += [f"--{name.replace('_', '-')} {model[name]:.12g}" for name in ("period", "packet_loss") if name in model]
    if "sensor_noise" in model:
        flags.append("--sensor-noise " + ",".join(f"{level:.12g}" for level in model["sensor_noise"]))
    return flags


def _leader_flags(gains: Mapping[str, float]) -> list[str]:
    labels = sorted(gains)
    distinct = set(gains.values())
    if len(distinct) > 1:
        return [f"leaders={ {label: gains[label] for label in labels} }"]
    (gain,) = distinct
    flags = [f"--leaders {shlex.join(labels)}"]
    return flags if gain == math.inf else [*flags, f"--leader-gain {gain:.12g}"]


def _shown(label: str, network: Network) -> str:
    """The name that reports show for a leader, if that leads back to it."""
    with suppress(InputError):  # the file may have been edited
        node = network.index(label)
        if network.index(network.names[node]) == node:
            return network.names[node]
        return str(network.nodes[node])
    return label
