"""ρ_ss of a sweep's networks at all its outputs and delays: small ones as one stack, and the others each alone."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Float

from jaxdelay.devices import Device
from jaxdelay.measure.choice import evaluator_for, evaluator_of
from jaxdelay.measure.evaluator import Evaluator
from jaxdelay.measure.limits import delay_margin
from jaxdelay.measure.padding import pad, padded, padded_links, padded_nodes
from jaxdelay.measure.system import System
from jaxdelay.measure.value import rho_ss
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay

MOST_STACKED = 1024
"""A network of more nodes is work enough alone, and may be sparse."""

DELAY_BLOCK = 32
"""Delays are padded to a multiple of this, so that most lists share their compiled code."""


class Signals(NamedTuple):
    """The output C and the noise levels."""

    output: Float[np.ndarray, "*stack rows n"] | None
    noise: Float[np.ndarray, "*stack n"] | None

    def padded(self, nodes: int) -> "Signals":
        """With zeros for the padding nodes."""
        output = None if self.output is None else padded(self.output, len(self.output), nodes)
        return Signals(output, None if self.noise is None else padded(self.noise, nodes))


class Measured(NamedTuple):
    """Each network's margin, and its ρ_ss."""

    margin: Float[Array, "*stack"]
    rho_ss: Float[Array, "*stack signals delays"]


def is_stackable(nodes: int, plain: bool, settings: Mapping[str, object]) -> bool:
    """Whether one small decomposition answers. A `plain` network has no latencies and no directions."""
    return plain and nodes <= MOST_STACKED and "agent" not in settings and settings.get("evaluator") != "sparse"


def _measure_one(
    system: System, signals: list[Signals], amounts: Float[Array, " delays"], relative: Bool[Array, " delays"]
) -> Measured:
    margin = delay_margin(system)
    tau = jnp.where(relative, amounts * margin, amounts)
    return Measured(margin, jnp.stack([rho_ss(system, tau, output=C, noise=B) for C, B in signals]))


measure_batch = jax.jit(jax.vmap(_measure_one, in_axes=(0, 0, None, None)))
"""Takes a stack, its signals, the delays, and which of these are shares of the margin."""


@cache
def shared_among(mesh: Mesh) -> Callable[..., Measured]:
    """Each device measures its own part, and never waits for another."""
    split, whole = PartitionSpec("networks"), PartitionSpec()
    specs = {"in_specs": (split, split, whole, whole), "out_specs": split}

    def in_turn(systems: System, signals: list[Signals], amounts: Array, relative: Array) -> Measured:
        return jax.lax.map(lambda member: _measure_one(member[0], member[1], amounts, relative), (systems, signals))

    # CPU devices share one pool of threads. A batched LAPACK call waits on it, so one to each device can wait for ever.
    measure = in_turn if mesh.devices.flat[0].platform == "cpu" else measure_batch
    return jax.jit(jax.shard_map(measure, mesh=mesh, check_vma=False, **specs))


def measure_on(
    devices: list[Device], members: list[tuple[Network, list[Signals]]], slots: int, delays: Sequence[Delay]
) -> Measured:
    """Fill `slots` places with the members, share them evenly among `devices`, and bring the results back."""
    nodes, dtype = padded_nodes(max(network.n for network, _ in members)), jnp.result_type(float)
    links = padded_links(max(network.m for network, _ in members), 4 * nodes)
    places = np.minimum(np.arange(rounded_up(slots, len(devices))), len(members) - 1)

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # what float32 cannot hold gets no margin
            return np.stack(arrays)[places].astype(np.int32 if arrays[0].dtype.kind == "i" else dtype)

    # On the host and in one piece, since a `System` for each member would cost more than its decomposition.
    parts = [
        (
            padded(net.edges, links),
            padded(net.weights, links),
            np.array(net.n),
            [each.padded(nodes) for each in signals],
        )
        for net, signals in members
    ]
    edges, weights, counts, signals = jax.tree.map(stacked, *parts)
    mesh = Mesh(np.array(devices), ("networks",))
    system = System(nodes, edges, weights, evaluator="dense", node_count=counts)
    batch = jax.device_put((system, signals), NamedSharding(mesh, PartitionSpec("networks")))
    amounts, relative = padded(np.array(delays, np.float64), rounded_up(len(delays), DELAY_BLOCK)).T
    measure = measure_batch if len(devices) == 1 else shared_among(mesh)
    return jax.device_get(measure(*batch, amounts.astype(dtype), relative != 0))


def evaluator_alone(network: Network, signals: Signals, model: Mapping[str, Any]) -> Evaluator:
    """The evaluator of one network. A small one is padded, to share compiled code."""
    if not is_stackable(network.n, is_plain(network), model):
        return evaluator_of(network, *signals, **model)
    nodes, weights = padded_nodes(network.n), network.weights.astype(jnp.result_type(float))
    system = System(network.n, network.edges, weights, evaluator="dense")
    return evaluator_for(pad(system, nodes, padded_links(network.m, 4 * nodes)), *signals.padded(nodes))


def is_plain(network: Network) -> bool:
    """Whether its links are mutual and equally delayed."""
    return network.latency is None and not network.directed


def rounded_up(count: int, block: int) -> int:
    """The least multiple of `block` that holds `count`."""
    return -(-count // block) * block
