"""Builders of output matrices C. Each takes a number of nodes, or a `Network` or graph to name nodes by label."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError, check_count
from jaxdelay.network import Network, as_network

Nodes = int | Network | Any


def average_output(nodes: Nodes) -> NDArray[np.float64]:
    """M = I - 11ᵀ/n: each node's deviation from the average. `output=None` means this, and costs less."""
    n = _count(nodes)
    return np.eye(n) - 1 / n


def pairwise_output(nodes: Nodes) -> NDArray[np.float64]:
    """(x_i - x_j)/√n for every pair, in n(n - 1)/2 rows. CᵀC = M."""
    n = _count(nodes)
    return pair_output(n, np.transpose(np.triu_indices(n, 1)).tolist()) / np.sqrt(n)


def orthonormal_output(nodes: Nodes) -> NDArray[np.float64]:
    """n - 1 orthonormal rows that span the disagreements (Helmert's basis). CᵀC = M."""
    from scipy.linalg import helmert

    return helmert(_count(nodes))


def pair_output(nodes: Nodes, pairs: Iterable[Iterable[Hashable]]) -> NDArray[np.float64]:
    """x_i - x_j for each chosen pair."""
    nodes = _resolved(nodes)
    ends = [_positions(nodes, pair) for pair in pairs]
    if not ends or any(len(pair) != 2 for pair in ends):
        raise InputError("an output of pairs needs one or more pairs, each of two nodes")
    output = np.zeros((len(ends), _count(nodes)))
    np.put_along_axis(output, np.array(ends), np.array([[1.0, -1.0]]), axis=1)
    return output


def group_output(nodes: Nodes, groups: Iterable[Iterable[Hashable]]) -> NDArray[np.float64]:
    """Each member's deviation from the average of its own group, for a list of groups."""
    nodes = _resolved(nodes)
    blocks = []
    for group in groups:
        members = _positions(nodes, group)
        if len(members) < 2:
            raise InputError("a group needs two or more nodes, since its members are compared with each other")
        blocks.append(np.zeros((len(members), _count(nodes))))
        blocks[-1][:, members] = average_output(len(members))
    if not blocks:
        raise InputError("an output of groups needs one or more groups")
    return np.vstack(blocks)


def node_output(nodes: Nodes, chosen: Iterable[Hashable], *, from_reference: bool = False) -> NDArray[np.float64]:
    """Each chosen node's deviation from the average of all nodes, or for a network with leaders `from_reference`."""
    nodes = _resolved(nodes)
    members = _positions(nodes, chosen)
    n = _count(nodes)
    if not members:
        raise InputError("an output of nodes needs one or more nodes")
    return (np.array(members)[:, None] == np.arange(n)) - (0.0 if from_reference else 1 / n)


def _resolved(nodes: Nodes) -> int | Network:
    return as_network(nodes) if hasattr(nodes, "adj") else nodes


def _count(nodes: Nodes) -> int:
    nodes = _resolved(nodes)
    return nodes.n if isinstance(nodes, Network) else check_count("the number of nodes", nodes, 2)


def _positions(nodes: int | Network, chosen: Iterable[Hashable]) -> list[int]:
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        raise InputError(f"expected a list of nodes, not {chosen!r}; pairs and groups come as a list of lists")
    chosen = list(chosen)
    positions = [nodes.index(node) if isinstance(nodes, Network) else check_count("a node", node) for node in chosen]
    if any(position >= _count(nodes) for position in positions):
        raise InputError(f"unknown node {max(positions)}; the nodes are numbered from 0 to {_count(nodes) - 1}")
    if len(set(positions)) < len(positions):
        raise InputError(f"a node appears twice in {chosen!r}; name each once")
    return positions
