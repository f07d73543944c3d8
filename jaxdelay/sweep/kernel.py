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
from jaxdelay.evaluate.choice import choose
from jaxdelay.model.model import Model
from jaxdelay.model.padding import pad, padded, padded_links, padded_nodes, rounded_up, with_rows
from jaxdelay.model.system import System
from jaxdelay.network.delay import Delay
from jaxdelay.network.saved_plant import is_per_node
from jaxdelay.settings.lookup import only
from jaxdelay.settings.setting import Scope
from jaxdelay.settings.table import SETTINGS
from jaxdelay.sweep.sources import Outline

MOST_STACKED = 1024
"""A network of more nodes is work enough alone."""

DELAY_BLOCK = 32
"""Delays are padded to a multiple of this, so that most lists share their compiled code."""


_IN_A_STACK = ("output", "noise", "own_latency", "evaluator", "leaders", "period", "agent")
"""The keywords of the model that leave a network its modes. Any other makes a task of its own."""

Signals = tuple[Float[np.ndarray, "*stack rows n"] | None, Float[np.ndarray, "*stack n"] | None]
"""The output C and the noise levels."""


class Measured(NamedTuple):
    """Each network's margin, its ρ_ss and its control effort."""

    margin: Float[Array, "*stack"]
    rho_ss: Float[Array, "*stack signals delays"]
    effort: Float[Array, "*stack signals delays"]


def has_agents(settings: Mapping[str, Any]) -> bool:
    """Whether they give other agents than the paper's."""
    return "agent" in settings or bool(settings.get("lag"))


def is_stackable(outline: Outline, settings: Mapping[str, Any]) -> bool:
    """Whether the network is small, and one decomposition serves under these settings of a method and an output."""
    if outline.nodes > MOST_STACKED or not outline.has_modes:
        return False
    of_model = only(settings, Scope.MODEL, Scope.OUTPUT)
    keywords = {SETTINGS[name].keyword for name in of_model if name != "packet_loss" or settings[name]}
    agent = settings.get("agent", {})
    if "agents" in settings or "headway" in settings or "headway" in agent or is_per_node(agent):
        return False
    if has_agents(settings) and {"output", "noise"} <= keywords:  # together they couple the modes
        return False
    # A stack is decomposed, so it would pass over a wish for any other evaluator.
    return keywords <= set(_IN_A_STACK) and settings.get("evaluator", "auto") in ("auto", "dense")


def _measure_one(
    system: System, signals: list[Signals], amounts: Float[Array, " delays"], relative: Bool[Array, " delays"]
) -> Measured:
    evaluator = choose(system).sharing_work(amounts[0])
    margin = evaluator.margin()
    tau = jnp.where(relative, amounts * margin, amounts)
    seeing = [evaluator.seeing(*each) for each in signals]
    rho_ss = jnp.stack([each.value(tau) for each in seeing])
    return Measured(margin, rho_ss, jnp.stack([each.effort(tau).value for each in seeing]))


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


def measure_on(devices: list[Device], models: list[list[Model]], slots: int, delays: Sequence[Delay]) -> Measured:
    """Fill `slots` places, share them evenly among `devices`, and bring the results back.

    Each network comes as its models, which differ only in their output and their noise.
    """
    dtype = jnp.result_type(float)
    networks = [first.network for first, *_ in models]
    nodes = padded_nodes(max(network.n for network in networks))
    links = padded_links(max(network.m for network in networks), 4 * nodes)
    # The spare places repeat the last network.
    places = np.minimum(np.arange(rounded_up(slots, len(devices))), len(networks) - 1)

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        array = np.stack(arrays)[places]
        with np.errstate(over="ignore"):  # what float32 cannot hold gets no margin
            return array.astype(np.int32 if array.dtype.kind == "i" else dtype)

    # An output may have a row to each link, so their number may differ among the networks.
    most_rows = max((len(model.output) for own in models for model in own if model.output is not None), default=0)
    rows = min(padded_links(most_rows, 1), nodes)

    def signals_of(model: Model) -> Signals:
        output = None if model.output is None else padded(with_rows(model.output, rows), rows, nodes)
        return output, None if model.noise is None else padded(model.noise, nodes)

    # `stack` would send each network to the device and back, which costs more than its decomposition.
    members = [(pad(own[0].system, nodes, links), list(map(signals_of, own))) for own in models]
    systems, stacked_signals = jax.tree.map(stacked, *members)

    mesh = Mesh(np.array(devices), ("networks",))
    batch = jax.device_put((systems, stacked_signals), NamedSharding(mesh, PartitionSpec("networks")))
    # Another agent pays for each delay, so it gets no spare ones.
    block = DELAY_BLOCK if systems.agent.is_the_papers else 1
    amounts, relative = padded(np.array(delays, np.float64), rounded_up(len(delays), block)).T
    measure = measure_batch if len(devices) == 1 else shared_among(mesh)
    return jax.device_get(measure(*batch, amounts.astype(dtype), relative != 0))
