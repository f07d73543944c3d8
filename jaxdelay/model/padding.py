"""Sizes as data. Arrays are padded to a short ladder of sizes, so that networks of any size share compiled code."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Shaped

from jaxdelay.compute.pytrees import is_default
from jaxdelay.errors import InputError, check_count
from jaxdelay.model.branches import Branches
from jaxdelay.model.physical import Layer
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.network import as_network

if TYPE_CHECKING:
    import networkx as nx


def padded_nodes(n: int, *, fine: bool = False) -> int:
    """32, 64, 128, and then multiples of 64 that lie at most an eighth apart from 512 on, where cubic cost tells.

    Work that takes hundreds of decompositions pads to a `fine` ladder: multiples of 8, at most a quarter apart.
    """
    if fine:
        return rounded_up(n, max(8, 2 ** ((n - 1).bit_length() - 3)))
    return 32 if n <= 32 else rounded_up(n, max(64, 2 ** ((n - 1).bit_length() - 4)))


def padded_links(m: int, least: int = 128) -> int:
    """`least` or a power of two above it, and from 2048 on, sizes that lie at most a quarter apart."""
    m = max(m, least)
    return rounded_up(m, 2 ** ((m - 1).bit_length() - 3 * (m > 2048)))


def rounded_up(count: int, step: int) -> int:
    """The least multiple of `step` that holds `count`."""
    return -(-count // step) * step


def padded(array: ArrayLike, *shape: int, fill: float = 0) -> Shaped[Any, "..."]:
    """The array on the host, with its first axes lengthened to `shape`."""
    array = np.asarray(array)
    result = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    if fill:
        result[...] = fill
    result[tuple(map(slice, array.shape))] = array
    return result


def with_rows(matrix: Any, count: int) -> Any:
    """On the host: with so many rows, and the same XᵀX. If it has more, `count` must be at least its columns."""
    return padded(matrix if len(matrix) <= count else np.asarray(np.linalg.qr(matrix, "r")), count)


def pad(system: System, nodes: int | None = None, links: int | None = None) -> System:
    """One system with so many nodes and links: by default, the ladder's next sizes."""
    nodes = padded_nodes(system.n, fine=True) if nodes is None else nodes
    links = padded_links(len(system.edges), 64) if links is None else links
    sizes = {"nodes": nodes, "links": links}
    along = {each.name: sizes[each.metadata["along"]] for each in fields(system) if "along" in each.metadata}
    arrays = {
        name: padded(getattr(system, name), size) for name, size in along.items() if getattr(system, name) is not None
    }
    # Padding repeats the last agent, since one of zeros would be none.
    agent = system.agent.rearranged(lambda values: np.pad(values, (0, nodes - system.n), "edge"))
    return system.changed(n=nodes, node_count=np.int32(system.real_nodes), agent=agent, **arrays)


def pad_branches(branches: Branches, least: int = 8) -> Branches:
    """With changes of nothing up to the ladder's next count, so that any number of them share compiled code."""
    size = padded_links(branches.size, least)
    kept = branches._replace(ends=branches.ends.astype("int32"), prices=None)
    return jax.tree.map(lambda column: padded(column, size), kept)


def stack(
    networks: "Iterable[Network | System | nx.Graph]", nodes: int | None = None, links: int | None = None
) -> System:
    """One `System` with a leading axis, for `jax.vmap`. Each network keeps its nodes and links first, and in order.

    Padding changes no result and gets a zero gradient. `node_mask` and `link_mask` tell it apart. By default the sizes
    are those of the largest; give `nodes` and `links` for batches that should share their compiled code.

    >>> import networkx as nx
    >>> stack([nx.path_graph(3), nx.cycle_graph(5)]).weights.shape
    (2, 5)
    """
    if isinstance(networks, str) or hasattr(networks, "adj") or not isinstance(networks, Iterable):
        raise InputError(f"stack takes a list of networks, not one {type(networks).__name__}")
    systems = [each if isinstance(each, System) else System.from_network(as_network(each)) for each in networks]
    if not systems or any(system.edges.ndim > 2 for system in systems):
        raise InputError("stack needs one or more networks, none of them a stack already")
    most_nodes = max(system.n for system in systems)
    most_links = max(len(system.edges) for system in systems)
    nodes = most_nodes if nodes is None else check_count("nodes, to hold the largest network,", nodes, most_nodes)
    links = most_links if links is None else check_count("links, to hold the largest network,", links, most_links)
    # `replace` gives each field the precision that JAX is set to.
    members = [replace(pad(system, nodes, links)) for system in _alike(systems)]
    # Where some member has one of these, the others need a leaf for their zero.
    for name in ("packet_loss", "sensor_noise"):
        values = [getattr(member, name) for member in members]
        if not all(is_default(value, 0.0) for value in values):
            alike = zip(members, np.broadcast_arrays(*values), strict=True)
            members = [member.changed(**{name: value.astype(member.weights.dtype)}) for member, value in alike]
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *members))


def _alike(systems: list[System]) -> list[System]:
    """With latencies, losses, headways and physical layers of zero where others have theirs; and so unlike agents."""
    if any(system.latency is not None for system in systems):
        systems = [replace(system, latency=0.0) if system.latency is None else system for system in systems]
    if any(system.link_loss is not None for system in systems):
        systems = [replace(system, link_loss=0.0) if system.link_loss is None else system for system in systems]
    if any(system.physical is not None for system in systems):
        layers = [system.physical or Layer(np.zeros((0, 2), "int32"), np.zeros(0)) for system in systems]
        size = max(len(layer.edges) for layer in layers)
        layers = [Layer(padded(edges, size), padded(weights, size)) for edges, weights in layers]
        systems = [system.changed(physical=layer) for system, layer in zip(systems, layers, strict=True)]
    if any(system.agent.has_headway for system in systems):
        systems = [system.changed(agent=system.agent.with_headway_as_a_leaf()) for system in systems]
    if any(system.agent.is_unlike for system in systems):
        systems = [system.changed(agent=system.agent.for_each_of(system.n)) for system in systems]
    may_differ = {"n": 0, "node_count": None, "packet_loss": 0.0, "sensor_noise": 0.0}
    kinds = {jax.tree.structure(system.changed(**may_differ)) for system in systems}
    if len(kinds) > 1:
        raise InputError(
            "the networks differ in direction, own state, evaluator, kind of agent or output_derivative, or only some "
            "have leaders or a period; stack each kind apart"
        )
    return systems
