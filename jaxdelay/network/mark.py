"""The mark on what this package saves: a version, what others' files need flags for, and the model and its delay.

Format 1 is an undirected network. Format 2 adds arcs and latencies. Format 3 adds several parts, a range, x and y in
degrees, and a model other than the default. Format 4 adds the delay. Every release reads all earlier versions.
"""

from __future__ import annotations

import json
import math
import re
import shlex
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote, unquote

from jaxdelay.errors import InputError
from jaxdelay.network.delay import Delay, parse_packet_loss, parse_period

if TYPE_CHECKING:
    from jaxdelay.network import Network

FORMAT_VERSION = 4
MARK_KEY = "jaxdelay"  # where a format has attributes for the whole graph

MODEL_PARTS = ("own_latency", "agent", "leaders", "period", "packet_loss")
SavedModel = Mapping[str, Any]
"""Those of the `MODEL_PARTS` that are not their defaults, for JSON."""

_NOT_SAVED = ("output", "noise", "evaluator")  # they say what is measured and how, and not how the network moves
_SAME_DELAY = 1e-4  # a share of a margin that was found in float32 is no closer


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
        record["leaders"] = {str(label): float(gain) for label, gain in leaders_with_gains(rest.pop("leaders", None))}
        record["period"] = parse_period(rest.pop("period", None))
        record["packet_loss"] = parse_packet_loss(rest.pop("packet_loss", 0.0))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the model must map the keywords of a verb to their values ({error})") from None
    if rest:
        raise InputError(f"a model has no {min(rest)!r}; give own_latency, agent, leaders, period or packet_loss")
    return {name: value for name, value in record.items() if value or name == "own_latency"}


def delay_for(network: Network, tau: object) -> Delay:
    """The delay that is given, or else the one that the network's file records."""
    if tau is not None:
        return Delay.parse(tau)
    if network.saved_tau is None:
        raise InputError(f"give tau (--tau), like 0.02, 20ms or 50%, since {_name_of(network)} brings no delay")
    return Delay(network.saved_tau)


def check_saved_leaders(network: Network, labels: Iterable[str]) -> None:
    """Refuse recorded leaders that an edit of the file, or a rule of reading, has taken out."""
    for label in labels:
        try:
            network.index(label)
        except InputError:
            fault = f"{_name_of(network)} records the leader {label!r}, which is not among its nodes"
            raise InputError(f"{fault}; name others (--leaders), or leave its model out (--no-saved-model)") from None


def about_saved(network: Network, keywords: Mapping[str, Any], *, takes_delay: bool) -> str:
    """One line that names the recorded parts which are in force under these keywords, and those which are not."""
    saved: list[str] = []
    in_force: list[str] = []
    if network.saved_model is not None:
        saved = _flags(network.saved_model, network)
        in_force = _flags(saved_model({part: keywords.get(part) for part in MODEL_PARTS}), network)
    kept = [flags for flags in saved if flags in in_force]
    if takes_delay:
        kept.append(f"--tau {network.saved_tau:.12g}")
    clauses = [f"brings {' '.join(kept)}, which --no-saved-model leaves out"] if kept else []
    if saved != in_force:
        designed = " ".join(flags for flags in saved if flags not in in_force)
        running = " ".join(flags for flags in in_force if flags not in saved)
        then = f"with {designed}" if designed else "without that"
        if running:
            clauses.append(f"now runs with {running}, but was designed {then}, so the design's figures do not hold")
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


def gains_and_lag(agent: Mapping[str, list[float]]) -> tuple[dict[str, Any] | None, float]:
    """A recorded agent as the gains of one of second order, or None for the paper's, and its actuator's lag.

    A lag T gives a = (0, 1, T) to the paper's agent, and a = (0, D, 1 + DT, T) to one of second order. Any other agent
    comes back as it is, with no lag.
    """
    a = list(agent["a"])
    k = list(agent["k"])
    if len(a) == 3 and a[:2] == [0, 1] and a[2] > 0 and k == [1]:
        return None, a[2]
    if len(a) in (3, 4) and a[0] == 0 and len(k) == 2:
        damping = a[1]
        lag = a[3] if len(a) == 4 else 0.0
        if lag >= 0 and math.isclose(a[2], 1 + damping * lag):
            return {"position": k[0], "velocity": k[1]} | ({"damping": damping} if damping else {}), lag
    return dict(agent), 0.0


def _name_of(network: Network) -> str:
    return network.name or "the network"


def _flags(model: SavedModel, network: Network) -> list[str]:
    """Those that give each part of a model. A part that has none is named by its Python keyword."""
    flags = []
    if not model.get("own_latency", True):
        flags.append("--fresh-own-state")
    if "agent" in model:
        flags += _agent_flags(*gains_and_lag(model["agent"]))
    if "leaders" in model:
        flags += _leader_flags({_shown(label, network): gain for label, gain in model["leaders"].items()})
    flags += [f"--{name.replace('_', '-')} {model[name]:.12g}" for name in ("period", "packet_loss") if name in model]
    return flags


def _agent_flags(gains: Mapping[str, Any] | None, lag: float) -> list[str]:
    flags = []
    if gains is not None and "a" in gains:
        flags.append(f"agent=Agent({gains['a']}, {gains['k']})")
    elif gains is not None:
        flags.append("--second-order " + ",".join(f"{gain:.12g}" for gain in gains.values()))
    return [*flags, f"--lag {lag:.12g}"] if lag else flags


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
