"""All that a verb is asked about but the delay: checked once, and passed whole."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxdelay.compute.arrays import Floats, Indices, Mask
from jaxdelay.display import counted, percent
from jaxdelay.model.branches import REFERENCE, Branches
from jaxdelay.model.clock import Clock
from jaxdelay.model.parts import ADDED_NOISE, MODES, TRACES, Parts
from jaxdelay.model.signal import Signal, parts_of
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System, bare_system, links_of
from jaxdelay.network import Network
from jaxdelay.network.connectivity import bridges, component_labels, sole_leaders, unled_nodes
from jaxdelay.network.delay import Delay
from jaxdelay.network.merging import rows_among


@dataclass(frozen=True, eq=False)
class Model:
    """A `System` with labels, an output and noise. Its arrays are NumPy's, in float64.

    Attributes:
        network: the labels, and the same links as `system` has.
        output, noise: C and B, in the order of the nodes. None stands for the default.
        precision: the floating type in which it is evaluated.
        has_units: whether the delay or the period was given with a unit.
        notes: on what the network's file brought, or on how its graph or matrix was read.
    """

    network: Network
    system: System
    output: Float[np.ndarray, "rows n"] | None = None
    noise: Float[np.ndarray, "n ..."] | None = None
    precision: str = "float64"
    has_units: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def plain(cls, network: Network, precision: str = "float64") -> "Model":
        """The network with nothing added to it."""
        return cls(network, bare_system(network.n, float).changed(**links_of(network)), precision=precision)

    def on(self, network: Network) -> "Model":
        """The same model with other links between the same nodes."""
        return replace(self, network=network, system=self.system.changed(**links_of(network)))

    def changed(self, **values: object) -> "Model":
        """With other values in some fields of its system."""
        return replace(self, system=self.system.changed(**values))

    def seeing_all(self) -> "Model":
        """With the default output and noise, which hide no mode."""
        return replace(self, output=None, noise=None)

    def after(self, changes: Branches) -> "Model":
        """With these weights added to its branches. They must leave a network that can agree."""
        system = system_after(self.system, changes)
        network = self.network.allowing_parts() if changes.is_feed.any() else self.network
        if not changes.is_feed.all():
            network = network.with_links(system.edges, system.weights, system.latency, system.link_loss)
        return replace(self, system=system).on(network)

    def with_leaders(self, gains: Floats) -> "Model":
        """The same model with these gains to the reference."""
        return replace(self, network=self.network.allowing_parts(), system=self.system.changed(leaders=gains))

    def mean(self) -> "Model":
        """As in `System`."""
        if self.parts.isdisjoint(ADDED_NOISE):
            return self
        system = self.system.mean()
        network = self.network.with_link_loss(None).with_links(self.network.edges, system.weights)
        return replace(self, network=network, system=system)

    def at_loss(self, chance: float) -> "Model":
        """With this `packet_loss`. As an array, even zero keeps the evaluator and its compiled code."""
        return self.changed(packet_loss=np.float64(chance))

    def losing_at_most(self, chance: float) -> "Model":
        """With a better radio, by which no branch loses more than this share of its packets."""
        lossless = self.parts - {"packet_loss", "link_loss"}
        if chance == 0 and not MODES.takes(lossless):  # with modes, both radios must share their kind of evaluator
            return self.on(self.network.with_link_loss(None)).changed(packet_loss=0.0)
        better = self.at_loss(min(self.packet_loss, chance))
        if self.network.link_loss is None:
            return better
        return better.on(self.network.with_link_loss(np.minimum(self.network.link_loss, self.own_loss_within(chance))))

    def own_loss_within(self, chance: float) -> float:
        """The most that a link may lose by itself under that radio."""
        return max(chance - self.packet_loss, 0) / (1 - self.packet_loss)

    def without_effort(self) -> "Model":
        """Whose value is ρ_ss alone."""
        return self if self.system.effort is None else self.changed(effort=None)

    def in_precision(self) -> tuple[System, Any, Any]:
        """Its system, output and noise, in the floating type of its `precision`."""

        def cast(leaf: Any) -> Any:
            return np.asarray(leaf, self.precision) if np.result_type(leaf) == np.float64 else leaf

        arrays = (self.system, self.output, self.noise)
        return arrays if self.precision == "float64" else jax.tree.map(cast, arrays)

    @cached_property
    def parts(self) -> Parts:
        """How it differs from the paper's model."""
        return parts_of(self.system, self.output, self.noise)

    @property
    def period(self) -> Any:
        """As in `System`."""
        return self.system.period

    @property
    def packet_loss(self) -> Any:
        """As in `System`."""
        return self.system.packet_loss

    @property
    def worst_loss(self) -> float:
        """The share of its packets that the worst link loses."""
        own = 0.0 if self.network.link_loss is None else self.network.link_loss.max(initial=0)
        return float(self.packet_loss + own * (1 - self.packet_loss))

    @property
    def gains(self) -> Floats:
        """Each node's gain to the reference, which is zero for all if it has no leader."""
        return np.zeros(self.network.n) if self.system.leaders is None else np.asarray(self.system.leaders)

    @property
    def leaders_by_label(self) -> dict[Hashable, float]:
        """Each leader's gain, in the order of the nodes."""
        gains = self.gains
        return {self.network.nodes[node]: float(gains[node]) for node in np.flatnonzero(gains).tolist()}

    def leaders_as_json(self) -> dict[str, object]:
        """The labels alone, and then each with its name and its gain, which is infinite for the reference itself."""
        gains = self.leaders_by_label
        details = [{"node": node, "name": self.network.name_of(node), "gain": gain} for node, gain in gains.items()]
        return {"leaders": list(gains), "leader_gains": details}

    @cached_property
    def physical(self) -> Network | None:
        """Its physical layer, on the same nodes."""
        return None if self.system.physical is None else self.network.as_layer(*self.system.physical)

    @cached_property
    def coupling(self) -> Network:
        """The links of both layers as one network, which tells who can reach whom."""
        network = self.network
        if self.physical is None:
            return network
        lines = _as_links(self.system.physical, network.directed)
        edges, rows = np.unique(np.concatenate([network.edges, lines.ends]), axis=0, return_inverse=True)
        weights = np.bincount(rows.ravel(), np.concatenate([network.weights, lines.weights]), len(edges))
        return network.with_link_loss(None).with_links(edges, weights, np.zeros(len(edges)))

    @cached_property
    def branches(self) -> Branches:
        """What can fail: its links, and then the feed of each leader of finite gain."""
        return standing(self.system)

    @property
    def degrees(self) -> Floats:
        """The weight that each node listens with, a leader's own gain included."""
        network = self.network
        listeners = network.edges[:, 1:] if network.directed else network.edges
        degrees = np.bincount(listeners.ravel(), network.weights.repeat(listeners.shape[1]), network.n)
        return np.where(self.subspace.moving, degrees + self.gains, 0)

    @property
    def has_feeds(self) -> bool:
        """Whether some leader has a finite gain."""
        return self.branches.size > self.network.m

    def labels_of(self, ends: Indices) -> tuple[Hashable, Hashable]:
        """Of one branch's ends. That of the reference is None."""
        source, listener = ends.tolist()
        nodes = self.network.nodes
        return None if source == REFERENCE else nodes[source], nodes[listener]

    @property
    def in_seconds(self) -> bool:
        """Whether its times are known to be seconds, as latencies always are."""
        return self.has_units or self.network.in_seconds or self.network.latency is not None

    @property
    def clock(self) -> Clock:
        """When its agents update."""
        return self.system.clock

    @property
    def has_modes(self) -> bool:
        """See `MODES`."""
        return MODES.takes(self.parts)

    @property
    def is_convex(self) -> bool:
        """See `TRACES`. With any other parts, ρ_ss is not known to be convex."""
        return TRACES.takes(self.parts)

    @property
    def has_convex_mean(self) -> bool:
        """Whether its mean network is convex."""
        return TRACES.takes(self.parts - ADDED_NOISE)

    @cached_property
    def subspace(self) -> Subspace:
        """Where its disagreement lives."""
        return self.system.subspace

    def bridges(self) -> Mask:
        """Which of its `branches` it cannot lose and still agree."""
        return bridges_of(self.system)

    @property
    def spare_links(self) -> int:
        """The most links that could go, with the nodes still able to agree. A tree has one branch to each mode."""
        needed = int(self.subspace.mode_count)
        if self.physical is not None:  # each of its parts then counts as one node, and so do all the references
            joined = np.flatnonzero(~self.subspace.moving)
            edges = np.concatenate([self.physical.edges, np.column_stack([joined[:-1], joined[1:]])])
            parts = len(np.unique(component_labels(self.network.n, edges)))
            needed = parts - (self.subspace.drifts or bool(len(joined)))
        return self.branches.size - needed

    def unled_nodes(self) -> Mask:
        """With leaders, those that none of them reaches."""
        network = self.coupling
        return unled_nodes(network.n, network.edges, network.directed, self.gains)

    @property
    def lacks_leaders(self) -> bool:
        """Whether some nodes follow none, as they may before `pin` has chosen them."""
        return self.network.allow_parts and not self.subspace.drifts and bool(self.unled_nodes().any())

    def matrix(self) -> Float[np.ndarray, "n n"]:
        """The dense matrix L of x' = -L x, with the leaders' finite gains, and zeros at the reference."""
        return self.subspace.grounded(self.network.laplacian(), self.system.leaders)

    @property
    def signal(self) -> Signal:
        """That of its output, or else of its noise."""
        return Signal.of(self.output, self.noise, self.subspace, np.dtype(float))

    @cached_property
    def gram(self) -> Float[np.ndarray, "n n"] | None:
        """The signal's L_o; None for the defaults."""
        return None if self.output is None and self.noise is None else self.signal.gram()

    @cached_property
    def noise_power(self) -> float:
        """‖C B‖_F²: the rate at which the output's variance would grow with no links."""
        if self.output is None and self.noise is None:
            return float(self.subspace.mode_count)
        if self.output is None or self.noise is None:
            return float(self.signal.trace())
        seen = self.subspace.project(self.output.T).T
        seen = seen * self.noise if self.noise.ndim == 1 else seen @ self.noise
        return float(np.sum(seen**2))

    @property
    def is_silent(self) -> bool:
        """Whether its output is zero, or it has no noise. C B may vanish otherwise too, and ρ_ss then does not."""
        return not self.is_noisy or (self.output is not None and not self.output.any())

    @property
    def is_noisy(self) -> bool:
        """Whether it has noise of its own, or from its sensors."""
        return self.noise is None or bool(self.noise.any()) or self.system.has_sensor_noise

    def on_tick(self, delay: Delay) -> Delay:
        """The delay, without the rounding that may set it a little past a whole number of periods."""
        return delay if delay.relative else Delay(float(self.clock.lengthened(delay.amount, 1.0)))

    def describe(self) -> str:
        """How the model differs from the paper's, in a few words; nothing if it does not."""
        network = self.network
        parts = []
        if network.directed:
            parts.append("one-way links")
        if network.latency is not None and network.m:
            parts.append(f"latencies up to {1e3 * network.latency.max():.4g} ms")
            if not self.system.own_latency:
                parts.append("fresh own state")
        agent = self.system.agent
        if not agent.is_the_papers:
            order = len(agent.a) - 1
            kind = "second-order agents" if order == 2 else f"agents of order {order}"
            parts.append(f"unlike {kind}" if agent.is_unlike else kind)
        if agent.has_headway:
            parts.append(f"headway {'up to ' * np.ndim(agent.headway)}{np.max(agent.headway):.4g} s")
        if self.physical is not None:
            parts.append(counted(self.physical.m, "physical link"))
        if self.system.output_derivative:
            parts.append("velocities as the output")
        if not self.subspace.drifts:
            parts.append(counted(np.count_nonzero(self.gains), "leader"))
        if self.period is not None:
            parts.append(f"updates every {1e3 * self.period:.4g} ms")
        if self.packet_loss:
            parts.append(f"{percent(self.packet_loss)} of packets lost")
        if network.link_loss is not None and network.m:
            parts.append(f"links that lose up to {percent(network.link_loss.max())}")
        if self.system.has_sensor_noise:
            parts.append("sensor noise " + " and ".join(f"{level:.4g}" for level in np.ravel(self.system.sensor_noise)))
        return ", ".join(parts)


def standing(system: System) -> Branches:
    """On the host: those of its branches that have a weight, and so can fail."""
    branches = system.branches()
    return branches.take(branches.weights != 0)


def system_after(system: Any, changes: Branches) -> System:
    """On the host: with these weights added to its branches, which may cut it. Links left with none are dropped."""
    feeds = changes.take(changes.is_feed)
    if feeds.size:
        gains = np.zeros(system.n) if system.leaders is None else system.leaders.copy()
        gains[feeds.ends[:, 1]] += feeds.weights
        system = system.changed(leaders=gains)
    if feeds.size == changes.size:
        return system
    changes = changes.take(~changes.is_feed)
    rows = rows_among(changes.ends, system.edges)
    weights = system.weights.copy()
    weights[rows[rows >= 0]] += changes.weights[rows >= 0]
    links = system.links()._replace(weights=weights).then(changes.take(rows < 0))
    return system.with_links(links.take(links.weights > 0))


def bridges_of(system: Any) -> Mask:
    """On the host: which of its branches that have a weight it cannot lose and still agree."""
    n = int(system.real_nodes)
    edges = joining_edges(system)
    is_bridge = bridges(n, edges, system.directed, None if system.leaders is None else system.leaders[:n])
    return np.delete(is_bridge, slice(len(_real_links(system)), len(edges)))  # the physical layer does not fail


def sole_leaders_of(system: Any) -> Mask:
    """On the host: which nodes it cannot lose as leaders and still agree."""
    return sole_leaders(system.n, joining_edges(system), system.directed, system.leaders)


def joining_edges(system: Any) -> Indices:
    """On the host: its links that have a weight, and after them those of its physical layer."""
    if system.physical is None:
        return _real_links(system)
    return np.concatenate([_real_links(system), _as_links(system.physical, system.directed).ends])


def _real_links(layer: Any) -> Indices:
    return layer.edges[_is_real(layer)].astype(np.int64)


def _is_real(layer: Any) -> Mask:
    return (layer.weights != 0) & (layer.edges[:, 0] != layer.edges[:, 1])


def _as_links(physical: Any, directed: bool) -> Branches:
    """Among arcs, each is two."""
    lines = Branches(_real_links(physical), physical.weights[_is_real(physical)])
    return lines.then(lines._replace(ends=lines.ends[:, ::-1])) if directed else lines
