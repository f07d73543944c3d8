"""What every way of evaluating a network answers. `choice.py` picks the way; no caller asks which."""

import inspect
import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, Scalar, Square, as_edges, as_floats, is_traced
from jaxdelay.compute.backend import quick_jit
from jaxdelay.errors import InputError, PrecisionWarning
from jaxdelay.model.clock import Clock
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.measure import EXACT, Measure
from jaxdelay.model.model import Model
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay


class Answer(NamedTuple):
    """A result, with why it may be wrong if it may. Under a transformation no doubt can be seen."""

    value: Array
    doubt: str = ""

    def reported(self) -> Array:
        """The value, for a caller who gets the doubt as a warning."""
        if self.doubt:
            warnings.warn(self.doubt, PrecisionWarning, stacklevel=_first_frame_outside())
        return self.value


class Assessment(NamedTuple):
    """A network at one delay, as numbers on the host. `rho` is +inf if it is unstable."""

    tau: float
    margin: float
    rho: float
    doubt: str = ""
    standard_error: float | None = None
    """Of `rho`, if that is an estimate."""
    worst: float | None = None
    """The worst case, if a design's objective is one."""
    bridge_count: int = 0
    """Counted only for the objective of the worst failure."""
    stretch: float | None = None
    """Found only where a design asks for room on its latencies."""
    lacks_spare: bool = False
    """Whether it is short of the half period that a design's headroom keeps to spare."""
    rho_at_most_loss: float | None = None
    """Where the other fields are the worst over a range of losses, ρ_ss at the model's own."""

    def or_worse(self, other: "Assessment") -> "Assessment":
        """Field by field the worse of it and of the same network at a lower loss."""
        return self._replace(
            margin=min(self.margin, other.margin),
            rho=max(self.rho, other.rho),
            worst=None if self.worst is None else max(self.worst, other.objective),
            lacks_spare=self.lacks_spare or other.lacks_spare,
            rho_at_most_loss=self.own_rho,
        )

    def unled(self) -> "Assessment":
        """That of the same network while some part of it has no leader."""
        return self._replace(rho=math.inf, worst=None, rho_at_most_loss=None)

    @property
    def own_rho(self) -> float:
        """ρ_ss of the model itself."""
        return self.rho if self.rho_at_most_loss is None else self.rho_at_most_loss

    @property
    def objective(self) -> float:
        """What a design minimises."""
        return self.rho if self.worst is None else self.worst

    @property
    def rank(self) -> tuple[bool, int, float]:
        """The lower is the better design: a stable one, then that with fewer bridges, then by the objective."""
        return self.rho == math.inf, self.bridge_count, self.objective


@dataclass(frozen=True)
class Evaluator(ABC):
    """One network with its output C and noise B. It is a pytree, and its methods compose with every transformation.

    Arguments arrive checked, and in its dtype. A network that is invalid, disconnected or unstable gives +inf with
    a zero gradient. A link at a padding node has no sensitivity, and a gain of -inf. `latency` is that of `edges`.
    """

    output: Output
    noise: Noise

    @property
    @abstractmethod
    def is_sampled(self) -> bool:
        """Whether its agents update once in a period."""

    @property
    @abstractmethod
    def n(self) -> int:
        """The number of nodes, padding included."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The floating type of every result."""

    @property
    @abstractmethod
    def subspace(self) -> Subspace:
        """Where its disagreement lives."""

    @abstractmethod
    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        """The measure at each delay."""

    @abstractmethod
    def margin(self) -> Scalar:
        """The least delay at which the network is not stable."""

    @abstractmethod
    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        """The steady variance of each node's deviation from the average, or from the reference. Padding has none."""

    @abstractmethod
    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        """dρ/dw for each of `edges`, present or absent."""

    @abstractmethod
    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        """The fall in ρ from adding each of `weights` to its link alone; -inf where that is not allowed."""

    @abstractmethod
    def feed_gain(self, tau: Scalar, nodes: Int[Array, " k"], gains: Float[Array, " k"]) -> Float[Array, " k"]:
        """With leaders, the fall in ρ_ss from adding each of `gains` to its node's gain alone; -inf where not allowed.

        A negative gain weakens the node's feed, and an infinite one makes the node the reference.
        """

    def stretch(self, tau: Scalar) -> Answer:
        """The factor by which τ and every latency may grow together; 0 if it is not stable without them."""
        margin, doubt = self.find_margin()
        is_stable_at_once = margin > 0
        if self.is_sampled:  # sampled updates may have a margin of zero and yet be stable
            is_stable_at_once = self.value(jnp.zeros_like(tau)) < jnp.inf
        without_delay = jnp.where(is_stable_at_once & (tau == 0), jnp.inf, 0)
        return Answer(jnp.where(tau > 0, margin / jnp.where(tau > 0, tau, 1), without_delay), doubt)

    def covariance(self, tau: Scalar) -> Square:
        """The steady covariance of the nodes' deviations from their average."""
        raise InputError("covariance needs a dense matrix, which this network is too large for; use node_variance")

    def evaluate(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Answer:
        """`value`, with its doubt."""
        return Answer(self.value(tau, measure))

    def find_margin(self) -> Answer:
        """`margin`, with its doubt."""
        return Answer(self.margin())

    def assess(self, model: Model, delay: Delay) -> Assessment:
        """Its margin and ρ_ss, where it is the evaluator of `model`."""
        margin = self.find_margin()
        tau = resolved(delay, float(margin.value))
        rho = self.evaluate(jax.device_put(np.asarray(tau, self.dtype)))
        return Assessment(tau, float(margin.value), float(rho.value), rho.doubt or margin.doubt)

    def failure_gains(self, model: Model, tau: float) -> Float[np.ndarray, " cases"]:
        """The fall in ρ_ss from the failure of each link of its `model`, and then of each feed."""
        network = model.network
        delay = as_floats(tau, "tau", self.dtype)
        weights = as_floats(network.weights, "weights", self.dtype)
        latency = None if network.latency is None else as_floats(network.latency, "latency", self.dtype)
        gains = np.asarray(self.link_gain(delay, as_edges(network.edges, self.n), -weights, latency))
        if model.leaders is None or not len(model.fed_nodes):
            return gains
        feeds = as_floats(model.leaders[model.fed_nodes], "leaders", self.dtype)
        nodes = jax.device_put(model.fed_nodes.astype("int32"))
        return np.concatenate([gains, self.feed_gain(delay, nodes, -feeds)])

    def keeping_factors(self) -> Self:
        """An evaluator for several questions at one delay, which may share work among them at a price in memory."""
        return self

    def changed_to(self, model: Model, network: Network) -> "Evaluator | None":
        """The evaluator of another network, if it can share the plan and the compiled code of this one of `model`."""
        return None

    # What the verbs build on. Each is loaded when it is first asked for, since the array functions need none.

    @quick_jit
    def delay_slope(self, tau: Float[Array, "*delays"]) -> Float[Array, "*delays"]:
        """dρ_ss/dτ."""
        value, slope = jax.jvp(self.value, (tau,), (jnp.ones_like(tau),))
        return jnp.where(value < jnp.inf, slope, jnp.inf)


@dataclass(frozen=True)
class LinkEvaluator(Evaluator):
    """An evaluator that works from the links themselves, and not from a dense Laplacian."""

    system: System

    @property
    def n(self) -> int:
        return self.system.n

    @property
    def dtype(self) -> np.dtype:
        return self.system.weights.dtype

    @property
    def subspace(self) -> Subspace:
        return self.system.subspace

    @property
    def is_sampled(self) -> bool:
        return self.system.period is not None

    @property
    def clock(self) -> Clock:
        """When its agents update."""
        return self.system.clock

    def feed_gain(self, tau: Scalar, nodes: Int[Array, " k"], gains: Float[Array, " k"]) -> Float[Array, " k"]:
        """Where no update is known, each changed network is judged whole."""
        leaders = self.system.leaders
        assert leaders is not None

        def value_with(node: Array, gain: Scalar) -> Scalar:
            changed = leaders + jnp.where(jnp.arange(self.n, dtype="int32") == node, gain, 0)
            return replace(self, system=replace(self.system, leaders=changed)).value(tau)

        today = self.value(tau)
        if is_traced((self, tau, nodes, gains)):
            values = jax.lax.map(lambda change: value_with(*change), (nodes, gains))
        else:
            changes = zip(np.asarray(nodes), np.asarray(gains), strict=True)
            values = jnp.array([value_with(node, gain) if gain else today for node, gain in changes], self.dtype)
        return jnp.where((today < jnp.inf) & (values < jnp.inf), today - values, -jnp.inf)

    def with_weights(self, weights: PerLink) -> Self:
        """The same links with other weights. A weight of zero is no link."""
        return replace(self, system=replace(self.system, weights=weights))

    def stretched(self, factor: Scalar | float) -> Self:
        """With its latencies, or its period, longer by this factor."""
        system = self.system
        if system.latency is not None:
            return replace(self, system=replace(system, latency=factor * system.latency))
        if system.period is not None:
            return replace(self, system=replace(system, period=factor * system.period))
        return self

    def curvature(self, tau: Scalar) -> PerLink:
        """A positive estimate of ∂²ρ/∂w² for each of its own links, up to a factor, to scale steps by."""
        weights = self.system.weights
        return 1 / (weights + weights.max() / 100) ** 2


def resolved(delay: Delay, margin: float) -> float:
    """The delay as a time, if the margin gives a share of it a meaning."""
    if delay.relative and margin == math.inf:
        raise InputError("this network is stable at every delay, so it has no margin to take a share of; give a time")
    return delay.resolve(margin)


def _first_frame_outside() -> int:
    """The `stacklevel` at which a warning points at the user's own code."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxdelay."):
        frame = frame.f_back
        level += 1
    return level
