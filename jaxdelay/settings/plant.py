"""The settings of the plant. Its two files decide which nodes the network has, so they are read before the others."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxdelay as jd
from jaxdelay.errors import InputError
from jaxdelay.network.rules import OF_LOSSES
from jaxdelay.network.saved_plant import Summarised, terms_of
from jaxdelay.settings.building import OF_WEIGHTS
from jaxdelay.settings.setting import Context

if TYPE_CHECKING:
    from jaxdelay.network import Network

Note = Callable[[str], None]

# Reading keywords. The physical layer follows those that only settle what would be refused; and where there is no
# network to read, all but those of the delayed layer.
_SETTLING = ("negative", "parallel", "symmetrize")
_OF_THE_DELAYED_LAYER = ("directed", "transpose", "latency", "speed", "round_trip", "range", *OF_LOSSES)


def is_empty(source: str, base: str | Path = "") -> bool:
    """Whether it names the network with no links, and not a file."""
    return source.strip().lower() == "empty" and not os.path.isfile(Path(base, source))  # noqa: PTH113 (never raises)


def with_files_read(settings: Mapping[str, Any], reading: Mapping[str, Any], note: Note, *, alone: bool) -> dict:
    """With the table of agents and the physical layer in the place of their files, which may be read `alone`."""
    read = dict(settings)
    path = read.get("agents")
    if isinstance(path, str | Path):
        from jaxdelay.io.agent_table import read_agent_table

        notes: list[str] = []
        read["agents"] = read_agent_table(path, notes)
        for line in notes:
            note(f"{path}: {line}")
    path = read.get("physical")
    if isinstance(path, str | Path):
        from jaxdelay.io.formats.matpower import AS_A_NETWORK

        followed = [name for name in reading if name in _SETTLING or (alone and name not in _OF_THE_DELAYED_LAYER)]
        rules = {name: reading[name] for name in followed}
        rules["allow_parts"] = True
        if not alone and any(reading.get(name) not in (None, False) for name in OF_WEIGHTS if name not in _SETTLING):
            note(f"{path}: the flags on weights are for NETWORK, so this file's own weights are taken as they are")
        read["physical"] = jd.read_network(path, **rules)
        for line in read["physical"].notes:
            if line != AS_A_NETWORK:
                note(f"{path}: {line}")
    return read


def with_plants_nodes(network: Network | None, settings: Mapping[str, Any], reading: Mapping[str, Any]) -> Network:
    """The network on the nodes that have an agent. None is the one with no links, which `reading` then describes."""
    from jaxdelay.network.reduction import with_every_agent

    physical = settings.get("physical")
    if not isinstance(physical, jd.Network):
        if network is None:
            raise InputError("empty takes its nodes from the physical layer; give one (--physical), or a network")
        return network
    whole = with_every_agent(network, settings.get("agents", {}).get("nodes"), physical)
    if network is not None:
        return whole
    if reading.get("latency") not in (None, "distance"):
        raise InputError("empty has no links for --latency to time; give --latency distance, or --link-latency T")
    whole = replace(whole, directed=bool(reading.get("directed")), range=reading.get("range"))
    return whole.timed_by_distance(reading.get("speed")) if reading.get("latency") else whole


def physical(value: Any, context: Context) -> Network:
    """On the network's nodes."""
    from jaxdelay.network.reduction import on_the_agents

    _, lines = on_the_agents(context.network, None, value)
    return lines


def agent(_value: object, context: Context) -> jd.Agent:
    """From all the settings that feed it at once, since a headway may need the lag that the table gives."""
    if "agent" in context.keywords:
        return context.keywords["agent"]
    from jaxdelay.model.plant import agents_of

    settings = context.settings
    network = context.network
    base = agent_of(settings.get("agent", {"a": [0, 1], "k": [1]}))
    if "agents" not in settings:
        lagged = base.on(network).with_lag(settings.get("lag", 0.0))
        return lagged.with_headway(settings["headway"]) if "headway" in settings else lagged

    defaults = {}
    if "agent" in settings:
        defaults = None if base.is_unlike else terms_of(base.a, base.k)
    if defaults is None:
        raise InputError("a table of agents is for those of first or second order; leave out the table, or the agent")
    defaults |= {"headway": base.headway} | {name: settings[name] for name in ("lag", "headway") if name in settings}
    table = settings["agents"]
    unused = [name for name in ("lag", "headway") if name in settings and None not in table.get(name, [None])]
    notes = [f"the table of agents gives each {name}, so --{name} is not used" for name in unused]
    agents = agents_of(table, defaults, notes).on(network)
    for line in notes:
        context.note(line)
    return agents


def agent_of(table: Mapping[str, Any]) -> jd.Agent:
    """The agent of a table of gains, or of coefficients."""
    return jd.Agent(**table) if "a" in table else jd.Agent.second_order(**table)


def saved_table(table: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The setting `agents` for a recorded table, without the columns that these settings overrule."""
    gains = settings.get("agent", {})
    if "a" in gains:
        return {}
    overruled = {*settings, *(f"{gain}_gain" for gain in gains), *gains}
    return {"agents": Summarised({name: column for name, column in table.items() if name not in overruled})}
