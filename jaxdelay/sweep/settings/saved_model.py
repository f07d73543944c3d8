"""A note for a design that is read back under another model than the one it was made for."""

from __future__ import annotations

import math
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from jaxdelay.errors import InputError

if TYPE_CHECKING:
    from jaxdelay.network import Network

_PARTS = ("own_latency", "agent", "leaders", "period", "packet_loss")


def about_another_model(network: Network, keywords: Mapping[str, Any]) -> str:
    """A note that names the flags of the model that the network's file records, if `keywords` give another."""
    if network.saved_model is None:
        return ""
    from jaxdelay.measure.agent import as_agent
    from jaxdelay.network.mark import saved_model

    given: dict[str, Any] = {name: keywords.get(name) for name in _PARTS} | {"agent": as_agent(keywords.get("agent"))}
    leaders = keywords.get("leaders") or {}
    gains = leaders if isinstance(leaders, Mapping) else dict.fromkeys(leaders, math.inf)
    given["leaders"] = {network.nodes[network.index(node)]: gain for node, gain in gains.items()}
    saved = flags_of(_by_names(network.saved_model, network))
    today = flags_of(_by_names(saved_model(given), network))
    if saved == today:
        return ""
    designed = f"with {saved}" if saved else "for the default model"
    running = f"with {today}" if today else "without that"
    return f"{network.name} was designed {designed}, and now runs {running}, so the design's figures do not hold"


def _by_names(model: Mapping[str, Any], network: Network) -> Mapping[str, Any]:
    """With each leader under the name that reports show, if that leads back to it."""

    def name(label: str) -> str:
        with suppress(InputError):  # the file may have been edited
            node = network.index(label)
            if network.index(network.names[node]) == node:
                return network.names[node]
        return label

    if "leaders" not in model:
        return model
    return {**model, "leaders": {name(label): gain for label, gain in model["leaders"].items()}}


def flags_of(model: Mapping[str, Any]) -> str:
    """The flags that give a saved model. Any part that has none is named by its Python keyword."""
    words = []
    if not model.get("own_latency", True):
        words.append("--fresh-own-state")
    if "agent" in model:
        words.append(_agent_flags(list(model["agent"]["a"]), list(model["agent"]["k"])))
    if "leaders" in model:
        words.append(_leader_flags(model["leaders"]))
    for name in ("period", "packet_loss"):
        if name in model:
            words.append(f"--{name.replace('_', '-')} {model[name]:.12g}")
    return " ".join(words)


def _agent_flags(a: list[float], k: list[float]) -> str:
    """A lag T gives a = (0, 1, T) to the paper's agent, and a = (0, D, 1 + DT, T) to one of second order."""
    if len(a) == 3 and a[:2] == [0, 1] and k == [1]:
        return f"--lag {a[2]:.12g}"
    if len(a) in (3, 4) and a[0] == 0 and len(k) == 2:
        damping = a[1]
        lag = a[3] if len(a) == 4 else 0
        if math.isclose(a[2], 1 + damping * lag):
            gains = ",".join(f"{gain:.12g}" for gain in ([*k, damping] if damping else k))
            return f"--second-order {gains}" + (f" --lag {lag:.12g}" if lag else "")
    return f"agent=Agent({a}, {k})"


def _leader_flags(gains: Mapping[str, float]) -> str:
    labels = sorted(gains)
    distinct = set(gains.values())
    if len(distinct) > 1:
        return f"leaders={ {label: gains[label] for label in labels} }"
    (gain,) = distinct
    return f"--leaders {shlex.join(labels)}" + ("" if gain == math.inf else f" --leader-gain {gain:.12g}")
