"""A physical layer as the agents feel it: which nodes have an agent, and Kron's elimination of the others."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.network.connectivity import component_labels, link_matrix
from jaxdelay.network.network import Network, as_network
from jaxdelay.network.words import Words, listed

EMPTY = "empty"
"""Stands for a network with no links, whose nodes are those of the physical layer that have an agent."""

_MOST_AGENTS = 5_000
_SOLVED_AT_ONCE = 2**22  # numbers
Positions = NDArray[np.int64]


def on_the_agents(network: Network | None, agents: Sequence[Hashable] | None, physical: Any) -> tuple[Network, Network]:
    """The network, and a physical layer in any form, both on the nodes that have an agent."""
    lines = _as_lines(physical, network)
    network = with_every_agent(network, None if isinstance(agents, range) else agents, lines)
    return network, _reduced(lines, network)


def with_every_agent(network: Network | None, agents: Sequence[Hashable] | None, physical: Network) -> Network:
    """The network on the nodes that have an agent: those that `agents` names, and else its own.

    None is the network with no links. Without `agents`, every node of the physical layer then has one.
    """
    if network is None:
        kept = range(physical.n) if agents is None else _places_of(agents, physical)
        if len(kept) < 2:
            raise InputError("a network needs two or more agents; list more")
        nodes = [physical.nodes[node] for node in kept]
        attributes = {node: physical.node_attributes[node] for node in nodes if node in physical.node_attributes}
        drawn = {"name": physical.name, "graph_attributes": physical.graph_attributes}
        return Network(nodes, np.zeros((0, 2), np.int64), np.zeros(0), attributes, allow_parts=True, **drawn)
    network = _placed(network, physical)
    if agents is None:
        return network.allowing_parts()

    own = _found(network, agents, by_name=isinstance(agents, Words))
    if isinstance(agents, Words):  # a name that the physical layer shows wins over an id in the network
        only_physical = set(physical.names) - set(network.names)
        own[[word in only_physical for word in agents]] = -1
    strangers = [label for label, position in zip(agents, own, strict=True) if position < 0]
    added = _places_of(strangers, physical)
    has_agent = np.isin(np.arange(network.n), own)
    # A node with no link and no agent is passive, if the physical layer knows it.
    needs_one = np.isin(np.arange(network.n), network.edges) | (_shared(network, physical) < 0)
    if (needs_one & ~has_agent).any():
        name = network.names[(needs_one & ~has_agent).argmax()]
        raise InputError(f"node {name!r} of the network has no agent; give it one, or take it and its links out")
    if has_agent.all() and not added:
        return network.allowing_parts()
    return _on_nodes(network, has_agent, physical, [physical.nodes[node] for node in added])


def _as_lines(physical: Any, network: Network | None) -> Network:
    """A network or a graph goes by its labels. A record, a pair of arrays and a matrix are on the network's nodes."""
    if network is not None and isinstance(physical, Mapping) and "links" in physical:
        ends = [[network.index(node) for node in link[:2]] for link in physical["links"]]
        return network.as_layer(np.reshape(ends, (-1, 2)), [weight for *_, weight in physical["links"]])
    is_pair = isinstance(physical, tuple) and len(physical) == 2 and np.shape(physical[0])[1:] == (2,)
    if network is not None and is_pair:
        edges = np.asarray(physical[0])
        if np.shape(physical[1]) not in ((), (len(edges),)):
            raise InputError(f"the physical layer has {counted(len(edges), 'link')}; give one weight, or one to each")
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


def _reduced(physical: Network, network: Network) -> Network:
    """The physical layer on this network's nodes. Its other nodes are passive, and its Schur complement removes them.

    The result's `notes` tell of that.
    """
    if physical.directed or physical.latency is not None:
        raise InputError("a physical layer is mutual and has no delay; read it without directions and latencies")
    if physical.nodes is network.nodes:  # it is reduced already, or was read as the network was
        return physical
    shared = _shared(network, physical)
    active = np.flatnonzero(shared >= 0)
    if len(active) < 2:
        raise InputError(
            f"the physical layer has fewer than two of the network's nodes: its own are named like "
            f"{listed(physical.names[:3])}, and those like {listed(network.names[:3])}; name them alike"
        )
    notes = []
    if len(active) == physical.n:
        edges = np.argsort(shared[active])[physical.edges]
        weights = physical.weights
    else:
        edges, weights = _schur_complement(physical, shared[active])
        notes.append(
            f"eliminated the {counted(physical.n - len(active), 'node')} of the physical layer with no agent, which "
            f"leaves {counted(len(weights), 'physical link')} among {len(active):,}"
        )
    if len(active) < network.n:
        outside = listed(network.names[node] for node in np.flatnonzero(shared < 0))
        notes.append(f"the physical layer does not have {counted(network.n - len(active), 'node')}: {outside}")
    return network.as_layer(active[edges], weights, tuple(notes))


def _schur_complement(physical: Network, kept: Positions) -> tuple[Positions, NDArray[np.float64]]:
    """The links among the `kept` nodes, by their places in that list. Only their weights add up, so none cancels."""
    from scipy.sparse import csc_array, csr_array, diags_array
    from scipy.sparse.linalg import splu

    if len(kept) > _MOST_AGENTS:
        raise InputError(f"elimination is limited to {_MOST_AGENTS:,} agents, not {len(kept):,}; give fewer nodes one")
    links = link_matrix(physical.n, physical.edges, physical.weights)
    links = csr_array(links + links.T)
    # A part with no agent couples nothing, and would make the matrix singular.
    parts = component_labels(physical.n, physical.edges)
    passive = np.setdiff1d(np.flatnonzero(np.isin(parts, parts[kept])), kept)
    coupling = links[kept][:, kept].toarray()
    if len(passive):
        of_passive = links[passive]
        factor = splu(csc_array(diags_array(of_passive.sum(axis=1)) - of_passive[:, passive]))
        to_kept = csc_array(of_passive[:, kept])
        step = max(1, _SOLVED_AT_ONCE // len(passive))
        for first in range(0, len(kept), step):
            columns = slice(first, first + step)
            coupling[:, columns] += to_kept.T @ factor.solve(to_kept[:, columns].toarray())
    edges = np.argwhere(np.triu(coupling, 1) > 0)
    return edges, coupling[tuple(edges.T)]


def _places_of(agents: Sequence[Hashable], physical: Network) -> list[int]:
    try:
        return sorted(set(physical.positions_of(agents)))
    except InputError as error:
        raise InputError(f"there is an agent at the {error}. Correct its node, or delete it") from None


def _shared(network: Network, physical: Network) -> Positions:
    """Where each node is in the physical layer, or -1. They go by the names shown, unless more match by label."""
    by_name = _found(physical, network.names, by_name=True)
    by_label = _found(physical, network.nodes, by_name=False)
    shared = by_label if np.count_nonzero(by_label >= 0) > np.count_nonzero(by_name >= 0) else by_name
    uses = np.bincount(shared[shared >= 0], minlength=1)
    if uses.max() > 1:
        name = physical.names[uses.argmax()]
        raise InputError(f"two nodes of the network both stand for node {name!r} of the physical layer; merge them")
    return shared


def _found(network: Network, labels: Iterable[Hashable], *, by_name: bool) -> Positions:
    """The position of each, or -1."""
    shown = {name: position for position, name in enumerate(network.names)} if by_name else {}
    found = (shown.get(str(label), network.find(label)) for label in labels)
    return np.array([-1 if position is None else position for position in found], np.int64)


def _placed(network: Network, physical: Network) -> Network:
    """With what the physical layer knows of its nodes, such as their positions, if it knows nothing itself."""
    if network.node_attributes or not physical.node_attributes or physical.nodes is network.nodes:
        return network
    attributes = {}
    for node, place in zip(network.nodes, _shared(network, physical).tolist(), strict=True):
        known = physical.node_attributes.get(physical.nodes[place], {}) if place >= 0 else {}
        attributes[node] = {name: value for name, value in known.items() if name != "label"}
    if not any(attributes.values()):
        return network
    return replace(network, node_attributes=attributes, allow_parts=True)


def _on_nodes(network: Network, kept: NDArray[np.bool_], physical: Network, added: list[Hashable]) -> Network:
    """With only these of its nodes, which have all its links, and some of the physical layer after them."""
    nodes = [node for node, is_kept in zip(network.nodes, kept, strict=True) if is_kept]
    places = (np.cumsum(kept) - 1).tolist()
    attributes = {node: network.node_attributes.get(node, {}) for node in nodes}
    taken = set(map(str, nodes))
    for node in added:
        own = physical.node_attributes.get(node, {})
        label = node
        while str(label) in taken:  # the two files number their nodes in their own ways
            label = f"{label}'"
        taken.add(str(label))
        attributes[label] = own if label is node else {**own, "label": physical.name_of(node)}
    return replace(
        network,
        nodes=list(attributes),
        edges=np.array(places)[network.edges],
        node_attributes={node: own for node, own in attributes.items() if own},
        link_attributes={(places[i], places[j]): own for (i, j), own in network.link_attributes.items()},
        allow_parts=True,
    )
