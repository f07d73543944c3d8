"""Builders of output matrices C.

Each takes a number of nodes, a `Network` or graph to name nodes by label, or a `System`. The output of a member of a
`stack` is of its real nodes, with zeros for the padding, and can be built under `vmap`. Chosen nodes may be traced too.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxdelay.compute.arrays import as_nodes, is_traced, namespace
from jaxdelay.devices import check_memory
from jaxdelay.errors import InputError, check_count
from jaxdelay.model.branches import at_ends, incidence
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.network import as_network

Nodes = int | Network | System | Any
Matrix = NDArray[np.float64] | Any
"""NumPy's, unless a transformation hides the chosen nodes, or how many are real."""
Positions = NDArray[np.int32] | Any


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
    listed = _listed(pairs)
    ends = _traced_positions(nodes, listed) if is_traced(listed) else [_positions(nodes, pair) for pair in listed]
    has_pairs = np.shape(ends)[1:] == (2,) if is_traced(ends) else all(len(pair) == 2 for pair in ends)
    if not (len(ends) and has_pairs):
        raise InputError("an output of pairs needs one or more pairs, each of two nodes")
    real = _real(nodes)
    ends = namespace(ends).asarray(ends)
    return _unless_invalid(_differences(len(real), ends), real, ends)


def gap_output(nodes: Network | System | Any) -> Matrix:
    """x_i - x_j along each link, in the order of the links. Two arcs between the same nodes are one gap.

    For a `System` the rows are those of its `edges`, and padding has zeros.
    """
    nodes = _resolved(nodes)
    if isinstance(nodes, int):
        raise InputError("an output of gaps needs the links, so give a Network, a graph or a System")
    ends = nodes.edges if isinstance(nodes, System) else nodes.edges[gap_rows(nodes)]
    check_memory(3 * len(ends) * nodes.n, "name the gaps of interest as pairs (--pair)")
    return _differences(nodes.n, ends if is_traced(ends) else np.asarray(ends))


def gap_rows(network: Network) -> Positions:
    """The links that stand for a gap: the first between each pair of nodes."""
    _, first = np.unique(np.sort(network.edges, axis=1), axis=0, return_index=True)
    return np.sort(first)


def group_output(nodes: Nodes, groups: Iterable[Iterable[Hashable]]) -> Matrix:
    """Each member's deviation from the average of its own group, for a list of groups."""
    nodes = _resolved(nodes)
    real = _real(nodes)
    blocks = []
    for group in _listed(groups):
        members = _positions(nodes, group)
        if len(members) < 2:
            raise InputError("a group needs two or more nodes, since its members are compared with each other")
        states = _states(len(real), members)
        blocks.append(_unless_invalid(states - states.mean(axis=0, keepdims=True), real, members))
    if not blocks:
        raise InputError("an output of groups needs one or more groups")
    return namespace(*blocks).vstack(blocks)


def node_output(nodes: Nodes, chosen: Iterable[Hashable], *, from_reference: bool = False) -> Matrix:
    """Each chosen node's deviation from the average of all nodes, or for a network with leaders `from_reference`."""
    nodes = _resolved(nodes)
    members = _positions(nodes, chosen)
    if not len(members):
        raise InputError("an output of nodes needs one or more nodes")
    real = _real(nodes)
    states = _states(len(real), members)
    return _unless_invalid(states if from_reference else states - _average(real)[None, :], real, members)


def _average(real: Matrix) -> Matrix:
    return real / real.sum()


def _states(n: int, positions: Positions) -> Matrix:
    """A row to each of these nodes, which picks its state."""
    return (positions[:, None] == np.arange(n, dtype="int32")[None, :]).astype(float)


def _differences(n: int, pairs: Positions) -> Matrix:
    return incidence(n, pairs).T


def _unless_invalid(output: Matrix, real: Matrix, positions: Positions) -> Matrix:
    """Under a transformation, a node that is unknown, padding or named twice cannot raise an error. It gives +inf."""
    if not is_traced((real, positions)):
        return output
    are_distinct = jnp.all(jnp.diff(jnp.sort(positions)) > 0)
    return jnp.where(are_distinct & jnp.all(at_ends(real, positions) > 0), output, jnp.inf)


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


def _listed(chosen: Any) -> Any:
    """A list, or a traced array as it is."""
    if isinstance(chosen, str) or not isinstance(chosen, Iterable) or getattr(chosen, "ndim", 1) == 0:
        raise InputError(f"expected a list of nodes, not {chosen!r}; pairs and groups come as a list of lists")
    if isinstance(chosen, Array):
        return chosen if is_traced(chosen) else chosen.tolist()
    return list(chosen)


def _traced_positions(nodes: int | Network | System, chosen: Any) -> Positions:
    if isinstance(nodes, Network) and list(nodes.nodes) != list(range(nodes.n)):
        raise InputError("traced nodes are positions, and this network's have labels; give its n in its place")
    try:
        positions = jnp.asarray(chosen)
    except (TypeError, ValueError):
        raise InputError("traced nodes must be positions, in lists of one length") from None
    return as_nodes(positions.ravel(), len(_real(nodes)), "the chosen nodes").reshape(positions.shape)


def _positions(nodes: int | Network | System, given: Iterable[Hashable]) -> Positions:
    chosen = _listed(given)
    if is_traced(chosen):
        traced = _traced_positions(nodes, chosen)
        if traced.ndim != 1:
            raise InputError(f"expected a list of nodes, not an array of shape {traced.shape}")
        return traced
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
    return np.array(positions, "int32")
