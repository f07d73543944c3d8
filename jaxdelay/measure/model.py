"""All that a verb is asked about but the delay: checked once, and passed whole."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, Union, Unpack

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxdelay.devices import PRECISIONS
from jaxdelay.errors import InputError, check_choice
from jaxdelay.measure.inputs import ByNode, as_noise, as_output
from jaxdelay.measure.poles import EXACT, Measure
from jaxdelay.measure.subspace import Subspace
from jaxdelay.measure.system import EVALUATORS, Agent, System, as_agent, has_modes
from jaxdelay.network import Network, as_network

if TYPE_CHECKING:
    import networkx as nx

NetworkLike = Union[Network, System, "nx.Graph", ArrayLike]
_Verb = TypeVar("_Verb", bound=Callable[..., Any])


class ModelKeywords(TypedDict, total=False):
    """The keywords by which every verb builds its `Model`. Their defaults are the model's own."""

    output: ByNode | None
    noise: ByNode | None
    own_latency: bool
    agent: Agent | None
    evaluator: str


@dataclass(frozen=True, eq=False)
class Model:
    """A labelled network with its output, noise and agents.

    Attributes:
        output, noise: C and B, in float64 and in the order of the nodes. None stands for the default.
        own_latency, agent, evaluator: as in `System`. `agent` is None for the paper's.
        precision: the floating type in which it is evaluated.
    """

    network: Network
    output: Float[np.ndarray, "rows n"] | None = None
    noise: Float[np.ndarray, "n ..."] | None = None
    own_latency: bool = True
    agent: Agent | None = None
    evaluator: str = "auto"
    precision: str = "float64"

    @classmethod
    def of(cls, net: "NetworkLike | Model", precision: str = "float64", **keywords: Unpack[ModelKeywords]) -> "Model":
        """From the arguments of a verb. A `System` brings its own model, to which the keywords add."""
        if isinstance(net, Model):
            return net
        given: dict[str, Any] = {name: value for name, value in keywords.items() if not _is_default(name, value)}
        if isinstance(net, System):
            given = _keywords_of(net) | given
            net = _network_of(net)
        network = as_network(net)
        check_choice("precision", precision, PRECISIONS)
        if not given:
            return cls(network, precision=precision)
        evaluator = given.get("evaluator", "auto")
        check_choice("evaluator", evaluator, EVALUATORS)
        with jax.enable_x64(True):
            output = as_output(given.get("output"), network, np.float64)
            noise = as_noise(given.get("noise"), network, np.float64)
        return cls(
            network,
            output=None if output is None else np.asarray(output),
            noise=None if noise is None else np.asarray(noise),
            own_latency=bool(given.get("own_latency", True)),
            agent=as_agent(given.get("agent")),
            evaluator=evaluator,
            precision=precision,
        )

    def on(self, network: Network) -> "Model":
        """The same model with other links between the same nodes."""
        return replace(self, network=network)

    def keywords(self) -> ModelKeywords:
        """What a verb takes to build this model again."""
        return ModelKeywords(**{name: getattr(self, name) for name in ModelKeywords.__annotations__})

    def system(self) -> System:
        """As arrays."""
        return System.from_network(
            self.network, own_latency=self.own_latency, agent=self.agent, evaluator=self.evaluator
        )

    @property
    def has_modes(self) -> bool:
        """Whether the modes of a symmetric matrix move independently, which gives the closed forms."""
        return has_modes(self.network.latency, self.network.directed, self.agent)

    @property
    def is_convex(self) -> bool:
        """Whether ρ_ss is a sum of traces, and so convex in the weights. With an output and noise both, it is not."""
        return self.has_modes and (self.output is None or self.noise is None)

    @cached_property
    def subspace(self) -> Subspace:
        """Where its disagreement lives."""
        return Subspace.of(self.network.n)

    def matrix(self) -> Float[np.ndarray, "n n"]:
        """The dense matrix L of x' = -L x."""
        return self.network.laplacian()

    @cached_property
    def gram(self) -> Float[np.ndarray, "n n"] | None:
        """L_o = M CᵀC M, or else M B Bᵀ M, which by duality gives the same ρ_ss; None for the defaults."""
        if self.output is not None:
            columns = self.output.T
        elif self.noise is not None:
            columns = np.diag(self.noise) if self.noise.ndim == 1 else self.noise
        else:
            return None
        columns = self.subspace.project(columns)
        return columns @ columns.T

    @cached_property
    def noise_power(self) -> float:
        """‖C B‖_F²: the rate at which the output's variance would grow with no links."""
        subspace = self.subspace
        if self.output is None and self.noise is None:
            return float(subspace.mode_count)
        if self.output is None and self.noise is not None:
            if self.noise.ndim == 1:
                return float(self.noise**2 @ (subspace.moving - subspace.average(float)))
            return float(np.sum(subspace.project(self.noise) ** 2))
        seen = subspace.project(np.transpose(self.output)).T
        if self.noise is not None:
            seen = seen * self.noise if self.noise.ndim == 1 else seen @ self.noise
        return float(np.sum(seen**2))

    def closed_form(self, tau: float, measure: Measure = EXACT) -> tuple[Measure, float]:
        """The poles that stand for `measure` at this delay, and the delay to use with them. It needs modes."""
        return measure, tau

    def ceiling(self, tau: float) -> float:
        """The network is stable at this delay exactly when λ_n is below this. It needs modes."""
        measure, delay = self.closed_form(tau)
        return measure.stability_limit / delay if delay else math.inf

    def margin_at(self, largest_eigenvalue: float) -> float:
        """The delay margin of a network with this λ_n. It needs modes."""
        return EXACT.stability_limit / largest_eigenvalue if largest_eigenvalue else math.inf

    def hard_limit(self, tau: float) -> float | None:
        """The least ρ_ss of any network on these nodes, with every mode at its quietest. None where not known."""
        if not self.is_convex:
            return None
        measure, delay = self.closed_form(tau)
        return delay * self.noise_power * measure.least_per_mode

    def describe(self) -> str:
        """How the model differs from the paper's, in a few words; nothing if it does not."""
        network = self.network
        parts = []
        if network.directed:
            parts.append("one-way links")
        if network.latency is not None:
            parts.append(f"latencies up to {1e3 * network.latency.max():.4g} ms")
            if not self.own_latency:
                parts.append("fresh own state")
        if self.agent is not None:
            order = len(self.agent.a) - 1
            parts.append("second-order agents" if order == 2 else f"agents of order {order}")
        return ", ".join(parts)


def takes_model(verb: _Verb) -> _Verb:
    """For a verb that ends in `**model: Unpack[ModelKeywords]`: list those keywords, and refuse any other."""
    signature = inspect.signature(verb)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(Model, name), annotation=annotation)
        for name, annotation in ModelKeywords.__annotations__.items()
    ]
    known = {each.name for each in own + shared}

    @functools.wraps(verb)
    def checked(*args: Any, **keywords: Any) -> Any:
        unknown = keywords.keys() - known
        if unknown:
            raise TypeError(f"{verb.__name__}() got an unexpected keyword argument {min(unknown)!r}")
        return verb(*args, **keywords)

    listed: Any = checked
    listed.__signature__ = signature.replace(parameters=own + shared)
    return listed


def _is_default(name: str, value: object) -> bool:
    default = getattr(Model, name)
    return type(value) is type(default) and value == default


def _keywords_of(system: System) -> dict[str, Any]:
    return {"own_latency": system.own_latency, "agent": system.agent, "evaluator": system.evaluator}


def _network_of(system: System) -> Network:
    """Its real nodes and links."""
    if system.edges.ndim > 2:
        raise InputError("this System is a stack of networks; give one of them")
    edges = np.asarray(system.edges)
    weights = np.asarray(system.weights)
    real = (edges[:, 0] != edges[:, 1]) & (weights != 0)
    latency = None if system.latency is None else np.asarray(system.latency)[real]
    n = system.n if system.node_count is None else int(system.node_count)
    return Network(range(n), edges[real], weights[real], latency=latency, directed=system.directed)
