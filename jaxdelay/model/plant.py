"""From what a user has, a table of agents and a network of lines, to the agents and the physical layer of a model."""

import warnings
from collections.abc import Mapping
from typing import Any

from jaxdelay.display import counted
from jaxdelay.errors import InputError, check_choice
from jaxdelay.model.agent import Agent
from jaxdelay.model.physical import Layer
from jaxdelay.network import Network
from jaxdelay.network.reduction import EMPTY, on_the_agents
from jaxdelay.network.saved_plant import TERMS

_OF_THE_PAPERS = {
    "inertia": 1.0,
    "damping": 0.0,
    "position_gain": 1.0,
    "velocity_gain": 0.0,
    "lag": 0.0,
    "headway": 0.0,
}
_OF_SECOND_ORDER = {"inertia", "damping", "velocity_gain"}


def read_agents(source: Any, **defaults: float) -> Agent:
    """The agents of a table, in a file or a data frame, with a row to each node. They go by its labels.

    Its columns are any of `inertia`, `damping`, `position_gain`, `velocity_gain`, `lag` and `headway`. Keywords of the
    same names give the rest, and the empty cells. By default the inertia and the gain on position are 1, and the others
    0. Without an inertia, a damping or a gain on velocity, the agents are of first order.
    """
    from jaxdelay.io.agent_table import read_agent_table

    for name in defaults:
        check_choice("term of an agent", name, TERMS)
    notes: list[str] = []
    table = read_agent_table(source, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return agents_of(table, defaults, [])


def agents_of(table: Mapping[str, Any], defaults: Mapping[str, float], notes: list[str]) -> Agent:
    """From the columns of a table, and `defaults` for what it leaves open."""
    given = {*table, *defaults}
    terms: dict[str, Any] = _OF_THE_PAPERS | dict(defaults)
    for name in given.intersection(table, TERMS):
        empty = table[name].count(None)
        if empty:
            notes.append(f"took {terms[name]:g} for the {name} of {counted(empty, 'agent')}, whose cell is empty")
        terms[name] = [terms[name] if value is None else value for value in table[name]]
    if given.isdisjoint(_OF_SECOND_ORDER):
        agent = Agent((0.0, 1.0), (terms["position_gain"],), nodes=table["nodes"])
    else:
        for name in sorted({"position_gain", "velocity_gain"} - given):
            notes.append(f"took {terms[name]:g} for the {name}, since no column and no --second-order gives one")
        gains = (terms["position_gain"], terms["velocity_gain"])
        plain = Agent.second_order(*gains, terms["damping"], terms["inertia"])
        agent = Agent(plain.a, plain.k, nodes=table["nodes"])
    return agent.with_lag(terms["lag"]).with_headway(terms["headway"])


def is_empty(net: object) -> bool:
    """Whether it stands for the network with no links."""
    return isinstance(net, str) and net == EMPTY


def with_plant(network: Network | None, agent: Agent, physical: Any) -> tuple[Network, Agent, Network | None]:
    """The network on the nodes that have an agent, the agents in their order, and the physical layer on those nodes.

    None is the network with no links.
    """
    if physical is None:
        if network is None:
            raise InputError(f"{EMPTY} takes its nodes from the physical layer; give one (--physical), or a network")
        return network, agent.on(network), None
    network, lines = on_the_agents(network, agent.nodes, physical)
    return network, agent.on(network), lines


def as_layer(lines: Network) -> Layer:
    """As the NumPy arrays that they are."""
    return Layer(lines.edges.astype("int32"), lines.weights)
