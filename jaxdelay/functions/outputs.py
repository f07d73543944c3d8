"""Builders of output matrices C.

Each takes a number of nodes, a `Network` or graph to name nodes by label, or a `System`. The output of a member of a
`stack` is of its real nodes, with zeros for the padding, and can be built under `vmap`.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxdelay.compute.arrays import is_traced
from jaxdelay.errors import InputError, check_count
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.network import as_network

Nodes = int | Network | System | Any
Matrix = NDArray[np.float64] | Any
"""NumPy's, unless a transformation hides how many nodes are real."""


def average_output(nodes: Nodes) -> Matrix:
    """M = I - 11ᵀ/n: each node's deviation from the average. `output=None` means this, and costs less."""
    real = _real(nodes)
    return real[:, None] * (np.eye(len(real)) - _average(real)[None, :])


def pairwise_output(nodes: Nodes) -> Matrix:
    """(x_i - x_j)/√n for every pair, in n(n - 1)/2 rows. CᵀC = M."""
    real = _real(nodes)
    pairs = np.transpose(np.triu_indices(len(real), 1))
    # The second of a pair is the later node, so it is the one that may be padding.
    return _differences(len(real), pairs) * real[pairs[:, 1], None] / real.sum() ** 0.5


def orthonormal_output(nodes: Nodes) -> Matrix:
    """n - 1 orthonormal rows that span the disagreements (Helmert's basis). CᵀC = M."""
    from scipy.linalg import helmert

    real = _real(nodes)
    return real[1:, None] * helmert(len(real))  # row i compares node i + 1 with those before it


def pair_output(nodes: Nodes, pairs: Iterable[Iterable[Hashable]]) -> Matrix:
    """x_i - x_j for each chosen pair."""
    nodes = _resolved(nodes)
    ends = [_positions(nodes, pair) for pair in pairs]
    if not ends or any(len(pair) != 2 for pair in ends):
        raise InputError("an output of pairs needs one or more pairs, each of two nodes")
    real = _real(nodes)
    return _unless_of_padding(_differences(len(real), np.array(ends)), real, np.max(ends))


def group_output(nodes: Nodes, groups: Iterable[Iterable[Hashable]]) -> Matrix:
    """Each member's deviation from the average of its own group, for a list of groups."""
    nodes = _resolved(nodes)
    real = _real(nodes)
    blocks = []
    last = 0
    for group in groups:
        members = _positions(nodes, group)
        if len(members) < 2:
            raise InputError("a group needs two or more nodes, since its members are compared with each other")
        blocks.append(np.zeros((len(members), len(real))))
        blocks[-1][:, members] = average_output(len(members))
        last = max(last, *members)
    if not blocks:
        raise InputError("an output of groups needs one or more groups")
    return _unless_of_padding(np.vstack(blocks), real, last)


def node_output(nodes: Nodes, chosen: Iterable[Hashable], *, from_reference: bool = False) -> Matrix:
    """Each chosen node's deviation from the average of all nodes, or for a network with leaders `from_reference`."""
    nodes = _resolved(nodes)
    members = _positions(nodes, chosen)
    if not members:
        raise InputError("an output of nodes needs one or more nodes")
    real = _real(nodes)
    states = 1.0 * np.equal.outer(members, np.arange(len(real)))
    return _unless_of_padding(states if from_reference else states - _average(real)[None, :], real, max(members))


def _average(real: Matrix) -> Matrix:
    return real / real.sum()


def _differences(n: int, pairs: NDArray[np.integer]) -> NDArray[np.float64]:
    output = np.zeros((len(pairs), n))
    np.put_along_axis(output, pairs, np.array([[1.0, -1.0]]), axis=1)
    return output


def _unless_of_padding(output: Matrix, real: Matrix, last: int) -> Matrix:
    """Under a transformation, a chosen node that is padding cannot raise an error. It makes the output invalid."""
    return jnp.where(real[last] > 0, output, jnp.inf) if is_traced(real) else output


def _resolved(nodes: Nodes) -> int | Network | System:
    if hasattr(nodes, "adj"):
        return as_network(nodes)
    if isinstance(nodes, System) and nodes.edges.ndim > 2:
        raise InputError("this System is a stack of networks; build each one's output under jax.vmap")
    return nodes if isinstance(nodes, Network | System) else check_count("the number of nodes", nodes, 2)


def _real(nodes: Nodes) -> Matrix:
    """1 for each real node, and 0 for padding."""
    nodes = _resolved(nodes)
    n = nodes if isinstance(nodes, int) else nodes.n
    if not isinstance(nodes, System) or nodes.node_count is None:
        return np.ones(n)
    if is_traced(nodes.node_count):
        return nodes.node_mask.astype(float)
    return 1.0 * (np.arange(n) < int(nodes.node_count))


def _positions(nodes: int | Network | System, chosen: Iterable[Hashable]) -> list[int]:
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        raise InputError(f"expected a list of nodes, not {chosen!r}; pairs and groups come as a list of lists")
    chosen = list(chosen)
    if isinstance(nodes, Network):
        positions = [nodes.index(node) for node in chosen]
    else:
        positions = [check_count("a node", node) for node in chosen]
        real = _real(nodes)
        count = len(real) if is_traced(real) else int(real.sum())
        if any(position >= count for position in positions):
            rest = ", and the rest are padding" if count < len(real) else ""
            raise InputError(f"unknown node {max(positions)}; the nodes are numbered from 0 to {count - 1}{rest}")
    if len(set(positions)) < len(positions):
        raise InputError(f"a node appears twice in {chosen!r}; name each once")
    return positions
