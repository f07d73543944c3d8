"""What a question is about: a network with its output, noise and agents, checked once."""

import warnings
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from jaxdelay.devices import PRECISIONS
from jaxdelay.errors import InputError, check_choice
from jaxdelay.measure.choice import evaluator_of
from jaxdelay.measure.evaluator import Evaluator
from jaxdelay.measure.inputs import as_noise, as_output
from jaxdelay.measure.limits import QUIETEST_MODE
from jaxdelay.measure.system import EVALUATORS, Agent, System, as_agent
from jaxdelay.network import Network, as_network
from jaxdelay.network.delay import Delay


@dataclass(frozen=True, eq=False)
class Model:
    """`output` and `noise` are in float64 and follow the order of the nodes. `agent` is None for the paper's."""

    network: Network
    output: Float[np.ndarray, "rows n"] | None
    noise: Float[np.ndarray, "n ..."] | None
    precision: str
    own_latency: bool
    agent: Agent | None
    evaluator: str

    @classmethod
    def of(
        cls,
        net: object,
        output: object = None,
        noise: object = None,
        precision: str = "float64",
        own_latency: bool = True,
        agent: Agent | None = None,
        evaluator: str = "auto",
    ) -> "Model":
        """From the arguments of a verb."""
        check_choice("precision", precision, PRECISIONS)
        check_choice("evaluator", evaluator, EVALUATORS)
        if isinstance(net, System):
            own_latency, agent = own_latency and net.own_latency, agent or net.agent
            net, evaluator = _network_of(net), net.evaluator if evaluator == "auto" else evaluator
        network = as_network(net)
        with jax.enable_x64(True):
            signals = as_output(output, network, np.float64), as_noise(noise, network, np.float64)
            C, B = (None if signal is None else np.asarray(signal) for signal in signals)
        return cls(network, C, B, precision, bool(own_latency), as_agent(agent), evaluator)

    @property
    def follows_the_paper(self) -> bool:
        """Whether links are mutual and equally delayed, and agents of first order."""
        return self.network.latency is None and not self.network.directed and self.agent is None

    @property
    def largest_degree(self) -> float:
        """The most weight that one node listens with."""
        listeners = self.network.edges[:, int(self.network.directed) :]
        return float(np.bincount(listeners.ravel(), self.network.weights.repeat(listeners.shape[1])).max())

    def chosen_evaluator(self) -> Evaluator:
        """The evaluator that a verb gets for this model."""
        keywords = {"own_latency": self.own_latency, "agent": self.agent, "evaluator": self.evaluator}
        with jax.enable_x64(self.precision == "float64"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "float64 input")  # the caller asked for float32
            return evaluator_of(self.network, self.output, self.noise, **keywords)

    def hard_limit(self, tau: float) -> float | None:
        """The least ρ_ss on these nodes. None is known past the paper's model, or with both an output and noise."""
        n, C, B = self.network.n, self.output, self.noise
        if not self.follows_the_paper or (C is not None and B is not None):
            return None
        if B is None:
            seen = n - 1 if C is None else np.sum(C**2)
        else:
            seen = B @ B * (1 - 1 / n) if B.ndim == 1 else n * B.var(axis=0).sum()
        return float(tau * QUIETEST_MODE * seen)


def _network_of(system: System) -> Network:
    """Its real nodes and links."""
    if system.edges.ndim > 2:
        raise InputError("this System is a stack of networks; give one of them")
    edges, weights = np.asarray(system.edges), np.asarray(system.weights)
    real = (edges[:, 0] != edges[:, 1]) & (weights != 0)
    latency = None if system.latency is None else np.asarray(system.latency)[real]
    n = system.n if system.node_count is None else int(system.node_count)
    return Network(range(n), edges[real], weights[real], latency=latency, directed=system.directed)


def resolve(delay: Delay, margin: float) -> float:
    """The delay as a time, if the margin gives a share a meaning."""
    if delay.relative and margin == np.inf:
        raise InputError("this network is stable at every delay, so it has no margin to take a share of; give a time")
    return delay.resolve(margin)


def describe(network: Network, own_latency: bool = True, agent: Agent | None = None) -> str:
    """How the model differs from the paper's, in a few words; nothing if it does not."""
    parts = ["one-way links"] * network.directed
    if network.latency is not None:
        parts += [f"latencies up to {1e3 * network.latency.max():.4g} ms", *["fresh own state"] * (not own_latency)]
    if agent is not None:
        order = len(agent.a) - 1
        parts.append("second-order agents" if order == 2 else f"agents of order {order}")
    return ", ".join(parts)
