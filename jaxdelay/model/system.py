"""A network and its model as a pytree: links and weights, latencies, directions, agents, leaders and the clock."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int

from jaxdelay.arguments import EVALUATORS
from jaxdelay.compute.arrays import are_nodes, as_edges, as_floats, as_times, is_traced
from jaxdelay.errors import InputError, check_choice, check_count
from jaxdelay.model.agent import Agent, as_agent  # pickles name `Agent` here
from jaxdelay.model.clock import Clock
from jaxdelay.model.pytrees import register, set_fields
from jaxdelay.model.subspace import Subspace
from jaxdelay.network import Network
from jaxdelay.network.delay import in_seconds

jax.tree_util.register_static(Network)  # so that a jitted function takes one as an argument


@dataclass(frozen=True, eq=False, init=False)
class System:
    """A network as arrays, for every array function. `dataclasses.replace` works under every transformation.

    Attributes:
        n: the number of nodes, padding included. It fixes shapes, so it is static.
        edges: node positions. If `directed`, row (j, i) means that i listens to j. Row (0, 0) is padding.
        weights, latency: each link's gain, and its delay on top of τ. One number stands for all links.
        own_latency: false for an agent that knows its own state without the link's latency.
        agent: None is the paper's, x' = u.
        evaluator: "dense" or "sparse" forces a way to compute the paper's model; "auto" goes by the planned fill.
        node_count: how many of the first nodes are real; None for all. `stack` sets it.
        leaders: each node's gain to the reference. 0 is a follower, and inf a node that is the reference.
        period: the time between updates; None in continuous time.
        packet_loss: the chance that a packet is lost, and its term left out of that update. It needs a period.
    """

    n: int
    edges: Int[Array, "*stack m 2"]
    weights: Float[Array, "*stack m"]
    latency: Float[Array, "*stack m"] | None = None
    _: KW_ONLY
    directed: bool = False
    own_latency: bool = True
    agent: Agent | None = None
    evaluator: str = "auto"
    node_count: Int[Array, "*stack"] | None = None
    leaders: Float[Array, "*stack n"] | None = None
    period: Float[Array, "*stack"] | None = None
    packet_loss: Float[Array, "*stack"] | float = 0.0

    def __init__(
        self,
        n: int,
        edges: ArrayLike | Sequence[Sequence[int]],
        weights: ArrayLike | Sequence[float] = 1.0,
        latency: ArrayLike | Sequence[float] | None = None,
        *,
        directed: bool = False,
        own_latency: bool = True,
        agent: Agent | None = None,
        evaluator: str = "auto",
        node_count: ArrayLike | None = None,
        leaders: ArrayLike | Sequence[float] | None = None,
        period: ArrayLike | None = None,
        packet_loss: ArrayLike = 0.0,
    ) -> None:
        n = check_count("n", n, 2)
        check_choice("evaluator", evaluator, EVALUATORS)
        pairs = as_edges(edges, n, stacked=True)
        if node_count is None:  # a stack's padding may be given any weight
            _warn_of_self_loops(pairs, weights)
        gains = _per_link(weights, pairs, "weights", None)
        set_fields(
            self,
            n=n,
            edges=pairs,
            weights=gains,
            latency=None if latency is None else _latencies(in_seconds(latency), pairs, gains.dtype),
            directed=bool(directed),
            own_latency=bool(own_latency),
            agent=as_agent(agent),
            evaluator=evaluator,
            node_count=np.int32(node_count) if isinstance(node_count, int) else node_count,
            leaders=None if leaders is None else _leader_gains(leaders, n, gains.dtype),
        )
        set_fields(self, **as_sampling(period, packet_loss, gains.dtype, self.follows_the_paper))

    @classmethod
    def from_network(
        cls,
        network: Network,
        *,
        own_latency: bool = True,
        agent: Agent | None = None,
        evaluator: str = "auto",
        **deployment: Any,
    ) -> "System":
        """The network's links, latencies and direction. It takes `leaders`, `period` and `packet_loss` too."""
        model = {"directed": network.directed, "own_latency": own_latency, "agent": agent, "evaluator": evaluator}
        return cls(network.n, network.edges, network.weights, network.latency, **model, **deployment)

    @property
    def follows_the_paper(self) -> bool:
        """Whether links are mutual and equally delayed, and agents of first order: the model with closed forms."""
        return has_modes(self.latency, self.directed, self.agent)

    @property
    def loses_packets(self) -> bool:
        """Whether it was given a chance of loss that may be above zero."""
        return "packet_loss" in vars(self)

    @property
    def clock(self) -> Clock:
        """When its agents update."""
        return Clock(self.period)

    @property
    def subspace(self) -> Subspace:
        """Where the disagreement of one network lives."""
        return Subspace.of(self.n, self.node_count, self.leaders)

    @property
    def node_mask(self) -> Bool[Array, "*stack n"]:
        """Which nodes are real."""
        if self.node_count is None:
            return jnp.ones((*self.edges.shape[:-2], self.n), bool)
        shape = (*jnp.shape(self.node_count), self.n)
        return jax.lax.broadcasted_iota("int32", shape, len(shape) - 1) < jnp.expand_dims(self.node_count, -1)

    @property
    def link_mask(self) -> Bool[Array, "*stack m"]:
        """Which links are real."""
        return jnp.asarray(self.edges[..., 0] != self.edges[..., 1])

    def is_valid(self) -> Bool[Array, ""]:
        """Whether it passes the checks that cannot raise an error under a transformation."""
        sound = are_nodes(self.edges, self.n if self.node_count is None else self.node_count)
        sound &= jnp.isfinite(self.weights)
        if self.latency is not None:
            sound &= (self.latency >= 0) & (self.latency < jnp.inf)
        is_padding = ~self.link_mask & are_nodes(self.edges, self.n)
        valid = jnp.all(sound | is_padding)
        if self.leaders is not None:
            valid &= jnp.all((self.leaders >= 0) | ~self.node_mask)
        if self.period is not None:
            valid &= (self.period > 0) & (self.period < jnp.inf) & (self.packet_loss >= 0) & (self.packet_loss < 1)
        return valid


def has_modes(latency: object, directed: bool, agent: Agent | None) -> bool:
    """Whether links are mutual and equally delayed, and agents of first order. That model has closed forms."""
    return latency is None and not directed and agent is None


def as_sampling(period: object, packet_loss: object, dtype: DTypeLike, has_modes: bool) -> dict[str, Array]:
    """Those of `period` and `packet_loss` that are in force, checked as far as their values can be seen."""
    if period is None and type(packet_loss) is float and packet_loss == 0:
        return {}
    sampling = {}
    loss = as_floats(packet_loss, "packet_loss", dtype)
    if not is_traced(packet_loss) and not np.all((np.asarray(loss) >= 0) & (np.asarray(loss) < 1)):
        raise InputError(f"packet_loss must be a chance from 0 to below 1, like 0.1 or 10%, not {packet_loss}")
    if is_traced(loss) or np.any(np.asarray(loss)):
        sampling["packet_loss"] = loss
    if period is None:
        if sampling:
            raise InputError("packets are lost at each update, so packet_loss needs a period; give one (--period 20ms)")
        return sampling
    sampling["period"] = as_times(period, "the period", dtype)
    if not is_traced(period) and not np.all((np.asarray(sampling["period"]) > 0) & np.isfinite(sampling["period"])):
        raise InputError(f"the period must be a time above zero, like 20ms, not {period}; omit it for continuous time")
    if not has_modes:
        raise InputError(
            "a period is not offered with latencies, directions or other agents. The usual stand-in is to leave it "
            "out and use a delay of tau + period/2, but that is optimistic: keep some headroom"
        )
    return sampling


def _per_link(values: object, edges: Array, name: str, dtype: DTypeLike | None) -> Array:
    array = as_floats(values, name, dtype)
    m = edges.shape[-2]
    if array.shape[-1:] not in ((), (m,)):
        raise InputError(f"{name} must be one number or one to each of the {m} links, not of shape {array.shape}")
    if not array.ndim:
        array = array.reshape(1).repeat(edges.size // 2).reshape(edges.shape[:-1])
    return array if isinstance(array, Array) else jax.device_put(array)


def _latencies(latency: Any, edges: Array, dtype: DTypeLike) -> Array:
    latencies = _per_link(latency, edges, "latency", dtype)
    if not is_traced(latency) and not np.all(np.asarray(latency, float) >= 0):
        raise InputError("each latency must be zero or more; correct the negative or missing ones")
    return latencies


def _leader_gains(leaders: object, n: int, dtype: DTypeLike) -> Array:
    gains = as_floats(leaders, "leaders", dtype)
    if gains.shape[-1:] != (n,):
        raise InputError(
            f"a System's leaders are a gain to each of the {n} nodes, not of shape {gains.shape}: "
            "0 for a follower, and inf for a node that is the reference"
        )
    if not is_traced(gains) and not np.all(np.asarray(gains) >= 0):
        raise InputError("each leader's gain must be zero or more; correct the negative or missing ones")
    return gains


def _warn_of_self_loops(edges: Array, weights: object) -> None:
    """Rows (0, 0) are padding where they share the one weight of all links, or where their own is hidden or zero."""
    if is_traced(edges):
        return
    ends = np.asarray(edges)
    loops = ends[..., 0] == ends[..., 1]
    if not loops.any():
        return
    if is_traced(weights) or np.shape(np.asarray(weights)) != loops.shape:
        loops &= ends[..., 0] != 0
    else:
        loops &= np.asarray(weights) != 0
    if loops.any():
        warnings.warn(
            f"the link from node {ends[loops][0, 0]} to itself has no effect, whatever its weight; "
            "to tie a node to a reference, give it a gain in leaders=",
            stacklevel=3,
        )


register(
    System,
    ("edges", "weights", "latency", "agent", "node_count", "leaders", "period", "packet_loss"),
    ("n", "directed", "own_latency", "evaluator"),
)
