"""What a saved design brings with it, in words: the model and the delay that its file records."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from jaxdelay.errors import InputError
from jaxdelay.network.delay import Delay
from jaxdelay.network.mark import MODEL_PARTS, SavedModel, saved_model

if TYPE_CHECKING:
    from jaxdelay.network import Network

_SAME_DELAY = 1e-4  # a share of a margin that was found in float32 is no closer


def delay_for(network: Network, tau: object) -> Delay:
    """The delay that is given, or else the one that the network's file records."""
    if tau is not None:
        return Delay.parse(tau)
    if network.saved_tau is None:
        raise InputError(
            f"give tau (--tau), like 0.02, 20ms or 50%, since {_name_of(network)} brings no delay of its own"
        )
    return Delay(network.saved_tau)


def check_saved_leaders(network: Network, labels: Iterable[str]) -> None:
    """Refuse recorded leaders that an edit of the file, or a rule of reading, has taken out."""
    for label in labels:
        try:
            network.index(label)
        except InputError:
            raise InputError(
                f"{_name_of(network)} records the leader {label!r}, which is not among its nodes; name the leaders "
                "(--leaders), or leave its model out (--no-saved-model)"
            ) from None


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
