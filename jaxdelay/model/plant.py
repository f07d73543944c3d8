"""From what a user has, a table of agents and a network of lines, to the agents and the physical layer of a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdelay.display import counted
from jaxdelay.errors import InputError, check_choice
from jaxdelay.model.agent import Agent
from jaxdelay.model.physical import Layer
from jaxdelay.network import Network
from jaxdelay.network.network import as_network
from jaxdelay.network.reduction import EMPTY, reduced, with_every_agent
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
    return agents_of(read_agent_table(source, []), defaults, [])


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
    lines = _as_lines(physical, network)
    labels = None if isinstance(agent.nodes, range) else agent.nodes
    network = with_every_agent(network, labels, lines)
    return network, agent.on(network), reduced(lines, network)


def as_layer(lines: Network) -> Layer:
    """As the NumPy arrays that they are."""
    return Layer(lines.edges.astype("int32"), lines.weights)


def _as_lines(physical: Any, network: Network | None) -> Network:
    """A network or a graph goes by its labels. A record, a pair of arrays and a matrix are on the network's nodes."""
    is_pair = isinstance(physical, tuple) and len(physical) == 2 and np.shape(physical[0])[1:] == (2,)
    if network is not None and isinstance(physical, Mapping):
        ends = [[network.index(node) for node in link[:2]] for link in physical["links"]]
        return network.as_layer(np.reshape(ends, (-1, 2)), [weight for *_, weight in physical["links"]])
    if network is not None and is_pair:
        edges = np.asarray(physical[0])
        weights = np.broadcast_to(np.asarray(physical[1], float), len(edges))
        is_there = (edges[:, 0] != edges[:, 1]) & (weights != 0)
        pairs, rows = np.unique(np.sort(edges[is_there], axis=1), axis=0, return_inverse=True)
        return network.as_layer(pairs, np.bincount(rows.ravel(), weights[is_there], len(pairs)))
    lines = as_network(physical, allow_parts=True)
    has_labels = isinstance(physical, Network) or hasattr(physical, "adj") or hasattr(physical, "loc")
    if has_labels or network is None:
        return lines
    if lines.n != network.n:
        raise InputError(f"a physical layer as a matrix needs a row to each of the {network.n} nodes; give it labels")
    return network.as_layer(lines.edges, lines.weights)
