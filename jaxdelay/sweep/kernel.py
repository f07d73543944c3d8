"""ρ_ss of a stack of small networks, at all of a sweep's outputs and delays, from one decomposition of each."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxdelay.devices import Device
from jaxdelay.functions.limits import delay_margin
from jaxdelay.functions.value import rho_ss
from jaxdelay.model.padding import padded, padded_links, padded_nodes, rounded_up
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.settings.lookup import keeps_the_dynamics
from jaxdelay.sweep.sources import Outline

MOST_STACKED = 1024
"""A network of more nodes is work enough alone."""

DELAY_BLOCK = 32
"""Delays are padded to a multiple of this, so that most lists share their compiled code."""


class Signals(NamedTuple):
    """The output C and the noise levels."""

    output: Float[np.ndarray, "*stack rows n"] | None
    noise: Float[np.ndarray, "*stack n"] | None

    def padded(self, nodes: int) -> "Signals":
        """With zeros for the padding nodes."""
        output = None if self.output is None else padded(self.output, len(self.output), nodes)
        noise = None if self.noise is None else padded(self.noise, nodes)
        return Signals(output, noise)


class Measured(NamedTuple):
    """Each network's margin, and its ρ_ss."""

    margin: Float[Array, "*stack"]
    rho_ss: Float[Array, "*stack signals delays"]


def is_stackable(outline: Outline, settings: Mapping[str, Any]) -> bool:
    """Whether the network is small, and with its signals is the whole model. A stack holds nothing else."""
    if outline.nodes > MOST_STACKED or not outline.has_modes:
        return False
    # A stack is decomposed, so it would pass over a wish for any other evaluator.
    return keeps_the_dynamics(settings) and settings.get("evaluator", "auto") in ("auto", "dense")


def _measure_one(
    system: System, signals: list[Signals], amounts: Float[Array, " delays"], relative: Bool[Array, " delays"]
) -> Measured:
    margin = delay_margin(system)
    tau = jnp.where(relative, amounts * margin, amounts)
    values = [rho_ss(system, tau, output=output, noise=noise) for output, noise in signals]
    return Measured(margin, jnp.stack(values))


measure_batch = jax.jit(jax.vmap(_measure_one, in_axes=(0, 0, None, None)))
"""Takes a stack, its signals, the delays, and which of these are shares of the margin."""


@cache
def shared_among(mesh: Mesh) -> Callable[..., Measured]:
    """Each device measures its own part, and never waits for another."""
    split = PartitionSpec("networks")
    whole = PartitionSpec()
    in_specs = (split, split, whole, whole)
    shared = jax.shard_map(measure_batch, mesh=mesh, in_specs=in_specs, out_specs=split, check_vma=False)
    return jax.jit(shared)


def measure_on(
    devices: list[Device], networks: list[Network], signals: list[list[Signals]], slots: int, delays: Sequence[Delay]
) -> Measured:
    """Fill `slots` places with stackable networks, share them evenly among `devices`, and bring the results back."""
    dtype = jnp.result_type(float)
    nodes = padded_nodes(max(network.n for network in networks))
    links = padded_links(max(network.m for network in networks), 4 * nodes)
    # The spare places repeat the last network.
    places = np.minimum(np.arange(rounded_up(slots, len(devices))), len(networks) - 1)

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        array = np.stack(arrays)[places]
        with np.errstate(over="ignore"):  # what float32 cannot hold gets no margin
            return array.astype(np.int32 if array.dtype.kind == "i" else dtype)

    # `stack` would send each network to the device and back, which costs more than its decomposition.
    systems = System(
        nodes,
        edges=stacked(*[padded(network.edges, links) for network in networks]),
        weights=stacked(*[padded(network.weights, links) for network in networks]),
        evaluator="dense",
        node_count=stacked(*[np.array(network.n) for network in networks]),
    )
    padded_signals = [[each.padded(nodes) for each in own] for own in signals]
    stacked_signals = jax.tree.map(stacked, *padded_signals)

    mesh = Mesh(np.array(devices), ("networks",))
    batch = jax.device_put((systems, stacked_signals), NamedSharding(mesh, PartitionSpec("networks")))
    amounts, relative = padded(np.array(delays, np.float64), rounded_up(len(delays), DELAY_BLOCK)).T
    measure = measure_batch if len(devices) == 1 else shared_among(mesh)
    return jax.device_get(measure(*batch, amounts.astype(dtype), relative != 0))
