"""A network and its model as a pytree: links, latencies, agents, leaders, the clock, the plant and the sensors."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from jaxdelay.arguments import EVALUATORS
from jaxdelay.compute.arrays import Edges, Flag, are_nodes, as_edges, as_floats, as_times, is_traced, namespace
from jaxdelay.compute.pytrees import STATIC, is_default, register, set_fields
from jaxdelay.errors import InputError, check_choice, check_count
from jaxdelay.model.agent import PAPERS_AGENT, Agent, as_agent  # pickles name `Agent` here
from jaxdelay.model.branches import REFERENCE, Branches, at_ends, at_nodes, cancels
from jaxdelay.model.clock import Clock, Stretch
from jaxdelay.model.controller import Blend, as_sensor_noise, check_chances, check_level_count, sensed_power
from jaxdelay.model.measure import Measure, Poles
from jaxdelay.model.parts import Parts
from jaxdelay.model.physical import Layer
from jaxdelay.model.plant import as_layer, is_empty, with_plant
from jaxdelay.model.subspace import Subspace
from jaxdelay.network import Network
from jaxdelay.network.delay import in_seconds
from jaxdelay.network.network import as_network

_PER_LINK = {"along": "links"}
_PER_NODE = {"along": "nodes"}
_NO_PARTS = ("n", "edges", "weights", "evaluator", "node_count")
"""The fields that every formula takes. Any other is a part of the model."""

jax.tree_util.register_static(Network)  # so that a jitted function takes one as an argument


@dataclass(frozen=True, eq=False, init=False)
class System:
    """A network as arrays, for every array function. `dataclasses.replace` works under every transformation.

    A stack has a length, and is indexed like an array. What is given once for a whole stack stands for each member.

    Attributes:
        n: the number of nodes, padding included. It fixes shapes, so it is static.
        edges: node positions. If `directed`, row (j, i) means that i listens to j. Row (0, 0) is padding.
        weights, latency: each link's gain, and its delay on top of τ. One number stands for all links.
        own_latency: false for an agent that knows its own state without the link's latency.
        agent: by default the paper's, x' = u. It may differ from node to node, and keep a headway.
        evaluator: "dense" or "sparse" forces a way to compute the paper's model; "auto" goes by the planned fill.
        node_count: how many of the first nodes are real; None for all. `stack` sets it.
        leaders: each node's gain to the reference. 0 is a follower, and inf a node that is the reference.
        period: the time between updates; None in continuous time.
        packet_loss: the chance that a packet is lost, and its term left out of that update. It needs a period.
        physical: the edges and the weights of a mutual layer with no delay, on the same nodes.
        output_derivative: 1 for an output that sees the velocities.
        sensor_noise: the level of the white noise on what each arc measures: one for all, or one to each of the agent's
            gains. A reading with the standard deviation d, taken once in a period h, has the level d·√h.
        link_loss: each link's own chance of losing a packet, on top of `packet_loss`. It needs a period.
        effort: set within the package, where a value is to weigh the control effort beside ρ_ss.
    """

    n: int = field(metadata=STATIC)
    edges: Int[Array, "*stack m 2"] = field(metadata=_PER_LINK)
    weights: Float[Array, "*stack m"] = field(metadata=_PER_LINK)
    latency: Float[Array, "*stack m"] | None = field(default=None, metadata=_PER_LINK)
    _: KW_ONLY
    directed: bool = field(default=False, metadata=STATIC)
    own_latency: bool = field(default=True, metadata=STATIC)
    agent: Agent = PAPERS_AGENT
    evaluator: str = field(default="auto", metadata=STATIC)
    node_count: Int[Array, "*stack"] | None = None
    leaders: Float[Array, "*stack n"] | None = field(default=None, metadata=_PER_NODE)
    period: Float[Array, "*stack"] | None = None
    packet_loss: Float[Array, "*stack"] | float = 0.0
    physical: Layer | None = None
    output_derivative: int = field(default=0, metadata=STATIC)
    sensor_noise: Float[Array, "*stack levels"] | float = 0.0
    link_loss: Float[Array, "*stack m"] | None = field(default=None, metadata=_PER_LINK)
    effort: Blend | None = field(default=None, init=False)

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
        physical: tuple[ArrayLike | Sequence[Sequence[int]], ArrayLike | Sequence[float]] | None = None,
        output_derivative: int = 0,
        sensor_noise: ArrayLike | Sequence[float] = 0.0,
        link_loss: ArrayLike | Sequence[float] | None = None,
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
            agent=_agent_of_nodes(as_agent(agent), n),
            evaluator=evaluator,
            node_count=np.int32(node_count) if isinstance(node_count, int) else node_count,
            leaders=None if leaders is None else _leader_gains(leaders, n, gains.dtype),
            physical=None if physical is None else Layer.of(physical, n, gains.dtype),
            output_derivative=as_output_derivative(output_derivative),
            sensor_noise=as_sensor_noise(sensor_noise, gains.dtype, pairs.shape[:-2]),
            link_loss=None if link_loss is None else _link_losses(link_loss, pairs, gains.dtype),
        )
        set_fields(self, **_as_sampling(period, packet_loss, gains.dtype))
        self.check_parts()
        if pairs.ndim > 2:
            self._spread_over(pairs.shape[:-2])

    @classmethod
    def from_network(
        cls,
        network: Network | str,
        *,
        own_latency: bool = True,
        agent: Agent | None = None,
        evaluator: str = "auto",
        physical: Any = None,
        **deployment: Any,
    ) -> "System":
        """The network's links, latencies, losses and direction. It takes the other keywords of a `System` too.

        Agents may go by label. With a `Network` as `physical`, the nodes are those that a verb would take, so the
        network may be "empty".
        """
        lines = physical if isinstance(physical, Network) else None
        network, agent, lines = with_plant(None if is_empty(network) else as_network(network), as_agent(agent), lines)
        physical = physical if lines is None else as_layer(lines)
        model = {"directed": network.directed, "own_latency": own_latency, "evaluator": evaluator, "physical": physical}
        links = (network.edges, network.weights, network.latency)
        deployment = {"link_loss": network.link_loss, **deployment}
        return cls(network.n, *links, agent=agent, **model, **deployment)

    def _spread_over(self, stack: tuple[int, ...]) -> None:
        """Give every array the axes of the stack, which `vmap` expects of all."""

        def spread(name: str, own_axes: int, leaf: Any) -> Any:
            shape = np.shape(leaf)
            wanted = stack + shape[len(shape) - own_axes :]
            if shape == wanted:
                return leaf
            if len(shape) != own_axes:
                raise InputError(f"{name} must be given once, or for each member in the shape {wanted}, not {shape}")
            return jnp.broadcast_to(jnp.asarray(leaf, jnp.result_type(leaf)), wanted)

        if self.agent.is_unlike and max(map(np.ndim, jax.tree.leaves(self.agent))) < 2:  # it is given once
            set_fields(self, agent=self.agent.for_each_of(self.n))
        own_axes = {"agent": int(self.agent.is_unlike), "sensor_noise": 1}
        for each in fields(self):
            value = getattr(self, each.name)
            if each.metadata.get("static") or each.name == "edges" or is_default(value, each.default):
                continue
            if isinstance(value, Layer):
                value = Layer(spread(each.name, 2, value.edges), spread(each.name, 1, value.weights))
            else:
                axes = own_axes.get(each.name, int("along" in each.metadata))
                value = jax.tree.map(functools.partial(spread, each.name, axes), value)
            set_fields(self, **{each.name: value})

    def __len__(self) -> int:
        if self.edges.ndim == 2:
            raise TypeError("this System is one network, and only a stack has members; see jaxdelay.stack")
        return len(self.edges)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, members: Any) -> Self:
        """One member by its position, or a stack by a slice, a mask or positions, which may be traced."""
        axes = self.edges.ndim - 2
        places = np.arange(len(self) * math.prod(self.edges.shape[1:axes]), dtype="int32")
        places = places.reshape(self.edges.shape[:axes])
        # NumPy refuses a position past the end, where JAX would take the last.
        rows = jnp.asarray(places)[members] if is_traced(members) else places[members]
        return jax.tree.map(lambda leaf: jnp.reshape(leaf, (places.size, *leaf.shape[axes:]))[rows], self)

    def check_parts(self) -> None:
        """Refuse velocities, sensors, a period or lost packets where they have no meaning."""
        if self.output_derivative:
            self.agent.check_velocities()
        if self.has_sensor_noise:
            check_level_count(self.sensor_noise, self.agent)
        if self.period is None and self.loses_packets:
            name = "packet_loss" if self.link_loss is None else "link_loss"
            raise InputError(f"packets are lost at each update, so {name} needs a period; give one (--period 20ms)")
        if self.period is not None and self.physical is not None:
            raise InputError(
                "a period is not offered with a physical layer, whose agents move each other between two updates; "
                "leave out one of them"
            )

    def changed(self, **values: object) -> Self:
        """With other values in some fields. Unlike `replace`, it checks and converts nothing."""
        return set_fields(object.__new__(type(self)), **self.__dict__ | values)

    @property
    def parts(self) -> Parts:
        """How it differs from the paper's model."""
        defaults = _defaults(type(self))
        given = self.__dict__  # a field that was never set has its default
        present = {name for name in defaults.keys() & given if not is_default(given[name], defaults[name])}
        if "agent" in present:
            present |= self.agent.parts
        # Without latencies, an agent's own state is as old as its neighbours' either way.
        return frozenset(present if self.latency is not None else present - {"own_latency"})

    @property
    def loses_packets(self) -> bool:
        """Whether it has a chance of loss, of either kind. As an array, even zero counts."""
        return self.link_loss is not None or not is_default(self.packet_loss, 0.0)

    @property
    def has_sensor_noise(self) -> bool:
        """As an array, even zero counts."""
        return not is_default(self.sensor_noise, 0.0)

    @property
    def has_only_links(self) -> bool:
        """Whether nothing but its branches sets the pace, so that heavier ones act just as longer delays do."""
        return self.agent.is_the_papers and self.physical is None

    @property
    def may_ring(self) -> bool:
        """Whether it has inertia on a physical layer. Each node may then bring a resonance to be resolved."""
        return self.physical is not None and len(self.agent.a) > 2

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

    @property
    def real_nodes(self) -> Any:
        """How many of the first nodes are no padding."""
        return self.n if self.node_count is None else self.node_count

    @property
    def latency_of_own_state(self) -> Any:
        """Of each link, as an agent sees its own state through it. None if that is never late."""
        return self.latency if self.own_latency else None

    def measure(self, tau: Any, surrogate: Poles | None = None) -> Measure:
        """Where it has modes: the poles of its value at this delay."""
        return self.clock.measure(tau, surrogate).blended(self.effort)

    def links(self) -> Branches:
        """As they are given."""
        return Branches(self.edges, self.weights, self.latency, loss=self.link_loss)

    def with_links(self, links: Branches) -> Self:
        """With these in the place of its own."""
        edges = links.ends.astype("int32")
        return self.changed(edges=edges, weights=links.weights, latency=links.latency, link_loss=links.loss)

    def delivered(self, loss: Any) -> Any:
        """The share of the packets that arrive over branches with this `loss` of their own, which may be None."""
        return (1 - self.packet_loss) * (1 if loss is None else 1 - loss)

    def branches(self) -> Branches:
        """Its links and then, with leaders, a feed to each node. Padding and absent feeds have no weight."""
        xp = namespace(self.edges, self.weights, self.leaders)
        links = self.links()._replace(weights=xp.where(self.edges[:, 0] != self.edges[:, 1], self.weights, 0))
        if self.leaders is None:
            return links
        if not is_traced(self.edges):  # so that they stay visible under `jit`, where a sparse plan looks them up
            links = links._replace(ends=np.asarray(self.edges))
        feeds = Branches.feeds(np.arange(self.n, dtype="int32"), xp.where(self.subspace.moving, self.leaders, 0))
        return links.then(feeds.as_feeds_beside(links))

    def sensed_noise(self) -> Float[Array, " n"]:
        """The intensity of the noise that each node's sensors bring it, over the packets that arrive."""
        ends, weights, _, _, loss = self.branches()
        squares = self.delivered(loss) * weights**2
        heard = at_nodes(self.n, ends, 0 * squares if self.directed else squares, squares)
        power = sensed_power(self.agent, self.sensor_noise, self.weights.dtype)
        moving = self.subspace.moving
        return namespace(heard, power, moving).where(moving, heard * power, 0)

    def with_branch_weights(self, weights: Any) -> Self:
        """With these weights on its `branches`. Nodes that are the reference stay so."""
        m = len(self.edges)
        if self.leaders is None:
            return self.changed(weights=weights)
        leaders = namespace(weights, self.leaders).where(self.leaders == np.inf, np.inf, weights[m:])
        return self.changed(weights=weights[:m], leaders=leaders)

    def with_change(self, change: Branches) -> Self:
        """With one change, given as one row without its axis. A link that is removed leaves no residue."""
        ends, amount, latency, _, loss = change
        xp = namespace(ends, amount, self.weights)
        is_feed = ends[0] == REFERENCE
        changed: dict[str, Any] = {}
        if self.leaders is not None:
            is_fed = is_feed & (np.arange(self.n, dtype="int32") == ends[1])
            changed["leaders"] = self.leaders + xp.where(is_fed, amount, 0)
        ends = xp.where(is_feed, 0, ends)
        amount = xp.where(is_feed, 0, amount)
        is_alike = Branches(self.edges, self.weights).joins(ends, self.directed)
        for name, own, new in (("latency", self.latency, latency), ("link_loss", self.link_loss, loss)):
            if own is not None:
                is_alike &= own == new
                changed[name] = xp.concatenate([own, xp.reshape(new, 1)])

        # One more row takes over the weight of any like link.
        present = xp.where(is_alike, self.weights, 0).sum()
        merged = xp.where(cancels(present, amount), 0, present + amount)
        weights = xp.concatenate([xp.where(is_alike, 0, self.weights), merged[None]])
        return self.changed(edges=xp.concatenate([self.edges, ends[None]]), weights=weights, **changed)

    def order_without(self, node: Any) -> Any:
        """The nodes' order once this one has changed places with the last that is real. Padding keeps its place."""
        xp = namespace(node, self.node_count)
        nodes = np.arange(self.n, dtype="int32")
        last = xp.maximum(self.real_nodes - 1, node)
        return xp.where(nodes == node, last, xp.where(nodes == last, node, nodes))

    def without_node(self, node: Any) -> Self:
        """With this node and its links of both layers turned into padding, so that no shape changes.

        See `order_without`.
        """
        xp = namespace(node, self.node_count, self.edges, self.weights, self.leaders, *(self.physical or ()))
        order = xp.asarray(self.order_without(node))

        def remaining(edges: Any, weights: Any) -> Layer:
            is_lost = (edges == node).any(axis=1)
            return Layer(xp.where(is_lost[:, None], 0, order[edges]), xp.where(is_lost, 0, weights))

        return self.changed(
            **remaining(self.edges, self.weights)._asdict(),
            physical=None if self.physical is None else remaining(*self.physical),
            agent=self.agent.rearranged(lambda values: namespace(values, order).asarray(values)[order]),
            leaders=None if self.leaders is None else xp.asarray(self.leaders)[order],
            node_count=xp.int32(self.real_nodes) - xp.int32(node < self.real_nodes),
        )

    def without_leader(self, node: Any) -> Self:
        """With this node as a follower."""
        is_lost = np.arange(self.n, dtype="int32") == node
        return self.changed(leaders=namespace(is_lost, self.leaders).where(is_lost, 0, self.leaders))

    def scaled(self, factor: Any) -> Self:
        """With every weight and every finite gain multiplied."""
        return self.with_branch_weights(factor * self.branches().weights)

    def mean(self) -> Self:
        """The mean network, with no loss and with perfect sensors. Its value is a lower bound on this one's."""
        mean = self
        if self.loses_packets:
            branches = self.branches()
            mean = self.with_branch_weights(self.delivered(branches.loss) * branches.weights)
        return mean.changed(packet_loss=0.0, link_loss=None, sensor_noise=0.0)

    def stretched(self, by: Stretch) -> Self:
        """With longer latencies and a longer period."""
        latency = None if self.latency is None else by.on_latency * self.latency
        return self.changed(latency=latency, period=None if self.period is None else by.on_period * self.period)

    def admits(self, ends: Edges) -> Bool[Array, " count"]:
        """Which of these branches join real nodes, or feed one that moves."""
        is_feed = (ends[:, 0] == REFERENCE) & at_ends(self.subspace.moving, ends[:, 1])
        return is_feed | are_nodes(ends, self.real_nodes)

    def is_valid(self) -> Flag:
        """Whether it passes the checks that cannot raise an error under a transformation."""
        sound = are_nodes(self.edges, self.real_nodes) & (abs(self.weights) < np.inf)
        if self.latency is not None:
            sound &= (self.latency >= 0) & (self.latency < np.inf)
        if self.link_loss is not None:
            sound &= (self.link_loss >= 0) & (self.link_loss < 1)
        is_padding = (self.edges[:, 0] == self.edges[:, 1]) & are_nodes(self.edges, self.n)
        valid = (sound | is_padding).all()
        if self.leaders is not None:
            valid &= ((self.leaders >= 0) | ~self.subspace.moving).all()
        if self.period is not None:
            valid &= (self.period > 0) & (self.period < np.inf) & (self.packet_loss >= 0) & (self.packet_loss < 1)
        if self.has_sensor_noise:
            valid &= namespace(self.sensor_noise).all((self.sensor_noise >= 0) & (self.sensor_noise < np.inf))
        if self.physical is not None:
            valid &= self.physical.is_valid(self.n, self.real_nodes)
        return valid

    def has_valid_agents(self) -> Flag:
        """As `is_valid`. Those of the nodes that do not move do not count."""
        are_sound = self.agent.columns(self.weights.dtype).are_sound(self.output_derivative)
        return (are_sound | ~self.subspace.moving).all()


@functools.cache
def _defaults(kind: type[System]) -> dict[str, object]:
    return {each.name: each.default for each in fields(kind) if each.name not in _NO_PARTS}


def links_of(network: Network) -> dict[str, Any]:
    """The fields of a `System` that a network holds, as the NumPy arrays that they are."""
    links = {"edges": network.edges.astype("int32"), "weights": network.weights, "latency": network.latency}
    return {"n": network.n, "directed": network.directed, "node_count": None, "link_loss": network.link_loss, **links}


def bare_system(n: int, dtype: DTypeLike) -> System:
    """The paper's model on n nodes, with no links."""
    return set_fields(object.__new__(System), n=n, edges=np.zeros((0, 2), "int32"), weights=np.zeros(0, dtype))


def as_output_derivative(given: Any) -> int:
    """0 or 1."""
    if is_traced(given) or np.ndim(given) or given not in (0, 1):
        raise InputError(f"output_derivative is 0 for positions or 1 for velocities, and is static, not {given!r}")
    return int(given)


def check_agent_count(agent: Agent, n: int) -> None:
    """Refuse values for another number of nodes."""
    if agent.count not in (None, n):
        raise InputError(f"the agents' values are for {agent.count} nodes, not {n}; give one number, or one to each")


def _agent_of_nodes(agent: Agent, n: int) -> Agent:
    if agent.nodes is not None:
        if set(agent.nodes) != set(range(len(agent.nodes))):
            raise InputError("these agents go by label, and a System's nodes only count; use System.from_network")
        rows = np.argsort(np.array(agent.nodes))
        agent = agent.rearranged(lambda values: values[rows])
    check_agent_count(agent, n)
    return agent


def _as_sampling(period: object, packet_loss: object, dtype: DTypeLike) -> dict[str, Array]:
    """Those of `period` and `packet_loss` that are in force, checked as far as their values can be seen."""
    if period is None and is_default(packet_loss, 0.0):
        return {}
    sampling = {}
    loss = as_floats(packet_loss, "packet_loss", dtype)
    check_chances(loss, "packet_loss")
    if is_traced(loss) or np.any(np.asarray(loss)):
        sampling["packet_loss"] = loss
    if period is None:
        return sampling
    sampling["period"] = as_times(period, "the period", dtype)
    if not is_traced(period) and not np.all((np.asarray(sampling["period"]) > 0) & np.isfinite(sampling["period"])):
        raise InputError(f"the period must be a time above zero, like 20ms, not {period}; omit it for continuous time")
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


def _link_losses(link_loss: Any, edges: Array, dtype: DTypeLike) -> Array:
    check_chances(as_floats(link_loss, "link_loss", dtype), "each link_loss")
    return _per_link(link_loss, edges, "link_loss", dtype)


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


register(System)
