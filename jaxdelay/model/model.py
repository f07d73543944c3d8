"""All that a verb is asked about but the delay: checked once, and passed whole."""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, Union, Unpack

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxdelay.arguments import EVALUATORS, as_float
from jaxdelay.devices import PRECISIONS
from jaxdelay.errors import InputError, check_choice
from jaxdelay.model.agent import Agent, as_agent
from jaxdelay.model.clock import Clock
from jaxdelay.model.inputs import ByNode, as_noise, as_output
from jaxdelay.model.measure import EXACT, Measure
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System, as_sampling, has_modes
from jaxdelay.network import Network
from jaxdelay.network.bridges import bridges, unled_nodes
from jaxdelay.network.delay import Delay, has_unit, parse_packet_loss, parse_period
from jaxdelay.network.mark import MARK_KEY
from jaxdelay.network.network import as_network
from jaxdelay.network.saved import about_saved, check_saved_leaders, delay_for
from jaxdelay.network.words import counted, listed

if TYPE_CHECKING:
    import networkx as nx

NetworkLike = Union[Network, System, "nx.Graph", ArrayLike]
Leaders = Iterable[Hashable] | Mapping[Any, float]
"""The labels of the nodes that are the reference, or a gain to the reference by label."""
_ALSO_IN_SYSTEM = ("own_latency", "agent", "evaluator", "period", "packet_loss")
_Keywords = TypeVar("_Keywords", bound="ModelKeywords")
_Verb = TypeVar("_Verb", bound=Callable[..., Any])


class ModelKeywords(TypedDict, total=False):
    """The keywords by which every verb builds its `Model`. Their defaults are the model's own."""

    output: ByNode | None
    noise: ByNode | None
    own_latency: bool
    agent: Agent | None
    evaluator: str
    leaders: Leaders | None
    period: Any
    packet_loss: float | str


@dataclass(frozen=True, eq=False)
class Model:
    """A labelled network with its output, noise, agents, leaders and clock.

    Attributes:
        output, noise: C and B, in float64 and in the order of the nodes. None stands for the default.
        own_latency, agent, evaluator: as in `System`. `agent` is None for the paper's.
        leaders, period, packet_loss: as in `System`. The leaders reach every node.
        precision: the floating type in which it is evaluated.
        has_units: whether the delay or the period was given with a unit.
        notes: on what the network's file brought.
    """

    network: Network
    output: Float[np.ndarray, "rows n"] | None = None
    noise: Float[np.ndarray, "n ..."] | None = None
    own_latency: bool = True
    agent: Agent | None = None
    evaluator: str = "auto"
    precision: str = "float64"
    leaders: Float[np.ndarray, " n"] | None = None
    period: float | None = None
    packet_loss: float = 0.0
    has_units: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def at_delay(
        cls, net: "NetworkLike | Model", tau: object, precision: str = "float64", **keywords: Unpack[ModelKeywords]
    ) -> tuple["Model", Delay]:
        """The model as in `of`, and the delay, which by default is the one that the network's file records."""
        model = cls.of(net, precision, **keywords)
        delay = delay_for(model.network, tau)
        if has_unit(tau):
            model = replace(model, has_units=True)
        return model.noting_saved(takes_delay=tau is None), delay

    @classmethod
    def of(cls, net: "NetworkLike | Model", precision: str = "float64", **keywords: Unpack[ModelKeywords]) -> "Model":
        """From the arguments of a verb. A `System` or a saved design brings a model, whose parts they overrule."""
        if isinstance(net, Model):
            return net
        keywords = over_saved_model(net, keywords)
        given: dict[str, Any] = {name: value for name, value in keywords.items() if not _is_default(name, value)}
        if isinstance(net, System):
            network = _network_of(net)
            given = _keywords_of(net) | without_padding(given, net)
            net = network
        check_choice("precision", precision, PRECISIONS)
        network, leaders = _with_leaders(net, given.get("leaders"))
        if not given:
            return cls(network, precision=precision)
        evaluator = given.get("evaluator", "auto")
        check_choice("evaluator", evaluator, EVALUATORS)
        agent = as_agent(given.get("agent"))
        period = parse_period(given.get("period"))
        loss = parse_packet_loss(given.get("packet_loss", 0.0))
        with jax.enable_x64(True):
            as_sampling(period, loss, np.float64, has_modes(network.latency, network.directed, agent))
            output = as_output(given.get("output"), network, np.float64, drifts=leaders is None)
            noise = as_noise(given.get("noise"), network, np.float64)
        return cls(
            network,
            output=None if output is None else np.asarray(output),
            noise=None if noise is None else np.asarray(noise),
            own_latency=bool(given.get("own_latency", True)),
            agent=agent,
            evaluator=evaluator,
            precision=precision,
            leaders=leaders,
            period=period,
            packet_loss=loss,
            has_units=has_unit(given.get("period")),
        )

    def noting_saved(self, *, takes_delay: bool = False) -> "Model":
        """With a note that names what it has from the network's file, if anything."""
        if self.network.saved_model is None and not takes_delay:
            return self
        note = about_saved(self.network, self.keywords(), takes_delay=takes_delay)
        return replace(self, notes=(note,) if note else ())

    def on(self, network: Network) -> "Model":
        """The same model with other links between the same nodes."""
        # What it has computed so far depends on the nodes alone, so the copy keeps it.
        changed = object.__new__(Model)
        vars(changed).update(vars(self), network=network)
        return changed

    def with_leaders(self, gains: Float[np.ndarray, " n"]) -> "Model":
        """The same model with these gains to the reference."""
        return replace(self, network=self.network.allowing_parts(), leaders=gains)

    def mean(self) -> "Model":
        """The mean network under packet loss, itself without loss. Its ρ_ss is a lower bound on this model's."""
        if not self.packet_loss:
            return self
        delivered = 1 - self.packet_loss
        network = self.network.with_links(self.network.edges, delivered * self.network.weights)
        leaders = None if self.leaders is None else delivered * self.leaders
        return replace(self, network=network, leaders=leaders, packet_loss=0.0)

    def at_loss(self, chance: float) -> "Model":
        """The same model with this chance of loss.

        The least float stands in for zero. It gives the same numbers, from the same evaluator and compiled code.
        """
        return replace(self, packet_loss=max(chance, sys.float_info.min))

    def keywords(self) -> ModelKeywords:
        """What a verb takes to build this model again."""
        given: dict[str, Any] = {name: getattr(self, name) for name in ModelKeywords.__annotations__}
        given["leaders"] = self.leaders_by_label or None
        return ModelKeywords(**given)

    def system(self) -> System:
        """As arrays."""
        shared = {name: getattr(self, name) for name in _ALSO_IN_SYSTEM}
        return System.from_network(self.network, leaders=self.leaders, **shared)

    @property
    def leaders_by_label(self) -> dict[Hashable, float]:
        """Each leader's gain, in the order of the nodes."""
        if self.leaders is None:
            return {}
        leading = np.flatnonzero(self.leaders).tolist()
        return {self.network.nodes[node]: float(self.leaders[node]) for node in leading}

    @property
    def fed_nodes(self) -> Int[np.ndarray, " feeds"]:
        """The leaders of finite gain. Each has a feed, which is a link from the reference."""
        gains = np.zeros(0) if self.leaders is None else self.leaders
        return np.flatnonzero((gains > 0) & (gains < math.inf))

    @property
    def in_seconds(self) -> bool:
        """Whether its times are known to be seconds, as latencies always are."""
        return self.has_units or self.network.in_seconds or self.network.latency is not None

    @cached_property
    def clock(self) -> Clock:
        """When its agents update."""
        return Clock(self.period)

    @property
    def has_modes(self) -> bool:
        """Whether the modes of a symmetric matrix move independently, which gives the closed forms."""
        return has_modes(self.network.latency, self.network.directed, self.agent)

    @property
    def is_convex(self) -> bool:
        """Whether ρ_ss is a sum of traces, and so convex in the weights.

        It is not known to be with both an output and noise, or under packet loss.
        """
        return self.has_modes and (self.output is None or self.noise is None) and not self.packet_loss

    @cached_property
    def subspace(self) -> Subspace:
        """Where its disagreement lives."""
        return Subspace.of(self.network.n, None, self.leaders)

    def bridges(self) -> Bool[np.ndarray, " cases"]:
        """Which of its links, and then of its feeds, it cannot lose and still agree."""
        network = self.network
        return bridges(network.n, network.edges, network.directed, self.leaders)

    def matrix(self) -> Float[np.ndarray, "n n"]:
        """The dense matrix L of x' = -L x, with the leaders' finite gains, and zeros at the reference."""
        return self.subspace.grounded(self.network.laplacian(), self.leaders)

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
        if self.output is None:
            if self.noise is None:
                return float(subspace.mode_count)
            if self.noise.ndim == 1:
                return float(self.noise**2 @ (subspace.moving - subspace.average(float)))
            return float(np.sum(subspace.project(self.noise) ** 2))
        seen = subspace.project(self.output.T).T
        if self.noise is not None:
            seen = seen * self.noise if self.noise.ndim == 1 else seen @ self.noise
        return float(np.sum(seen**2))

    def closed_form(self, tau: float, measure: Measure = EXACT) -> tuple[Measure, float]:
        """The poles that stand for `measure` at this delay, and the delay to use with them. It needs modes."""
        return self.clock.closed_form(tau, measure)

    def ceiling(self, tau: float) -> float:
        """The network is stable at this delay exactly when λ_n is below this. It needs modes."""
        return self.clock.ceiling(tau)

    def margin_at(self, largest_eigenvalue: float) -> float:
        """The delay margin of a network with this λ_n. It needs modes."""
        return float(self.clock.margin_at(largest_eigenvalue)) if largest_eigenvalue else math.inf

    def on_tick(self, delay: Delay) -> Delay:
        """The delay, without the rounding that may set it a little past a whole number of periods."""
        return delay if delay.relative else Delay(float(self.clock.lengthened(delay.amount, 1.0)))

    def dead_time(self, tau: float, latency: Float[np.ndarray, " m"] | None) -> float:
        """The shortest delay in the equation, with links of these latencies. Until then nothing opposes the noise."""
        # A leader's feed, and an agent's own fresh state, act after τ alone.
        if latency is None or not self.own_latency or len(self.fed_nodes):
            return tau
        return tau + float(latency.min())

    def hard_limit(self, tau: float) -> float | None:
        """The least ρ_ss of any network on these nodes, with every mode at its quietest. None where not known."""
        if self.packet_loss:
            return self.mean().hard_limit(tau)
        if not self.is_convex:
            return None
        measure, delay = self.closed_form(tau)
        return delay * self.noise_power * measure.least_per_mode

    def share_of_total(self, objective: str) -> float:
        """The objective is at least this share of ρ_ss: no worst node beats the average, and no worst failure none."""
        return 1 / int(self.subspace.node_count) if objective == "worst-node" else 1.0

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
        if self.leaders is not None:
            parts.append(counted(np.count_nonzero(self.leaders), "leader"))
        if self.period is not None:
            parts.append(f"updates every {1e3 * self.period:.4g} ms")
        if self.packet_loss:
            parts.append(f"{100 * self.packet_loss:.3g}% of packets lost")
        return ", ".join(parts)


def takes(declared: type, **defaults: object) -> Callable[[_Verb], _Verb]:
    """For a verb that ends in `**model: Unpack[declared]`: list those keywords, and refuse any other.

    `defaults` are those of the keywords that are no fields of the model.
    """
    shared = []
    for name, annotation in declared.__annotations__.items():
        default = defaults[name] if name in defaults else getattr(Model, name)
        shared.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation))

    def decorate(verb: _Verb) -> _Verb:
        signature = inspect.signature(verb)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        known = {each.name for each in own + shared}

        @functools.wraps(verb)
        def checked(*args: Any, **keywords: Any) -> Any:
            unknown = keywords.keys() - known
            if unknown:
                raise TypeError(f"{verb.__name__}() got an unexpected keyword argument {min(unknown)!r}")
            return verb(*args, **keywords)

        with_signature: Any = checked
        with_signature.__signature__ = signature.replace(parameters=own + shared)
        return with_signature

    return decorate


takes_model = takes(ModelKeywords)


def over_saved_model(net: object, keywords: _Keywords) -> _Keywords:
    """These keywords, and for the parts of the model that they leave out, those that the network's file records."""
    if MARK_KEY in getattr(net, "graph", ()):  # a networkx graph
        net = as_network(net, allow_parts=True)
    if not isinstance(net, Network) or not net.saved_model:
        return keywords
    saved: Any = {name: value for name, value in net.saved_model.items() if name not in keywords}
    if "agent" in saved:
        with jax.enable_x64(True):  # so that its coefficients are kept whole
            saved["agent"] = Agent(**saved["agent"])
    check_saved_leaders(net, saved.get("leaders", ()))
    return saved | keywords


def _with_leaders(net: object, given: Any) -> tuple[Network, Float[np.ndarray, " n"] | None]:
    """The network, and each node's gain to the reference. Leaders may stand in for the links that would connect it."""
    if isinstance(given, str | int | np.integer):
        given = [given]
    if given is not None and not isinstance(given, Iterable):
        raise InputError(f"leaders must be a list of nodes, or a mapping from node to gain, not {given!r}")
    by_label: Any = () if given is None else given
    has_gains = hasattr(by_label, "items")  # as a mapping or a pandas Series has
    pairs = list(by_label.items()) if has_gains else [(label, math.inf) for label in by_label]
    if not pairs:
        network = as_network(net)
        if network.allow_parts:
            network.check_reach()
        return network, None

    network = net.allowing_parts() if isinstance(net, Network) else as_network(net, allow_parts=True)
    gains = np.full(network.n, np.nan)
    for label, written in pairs:
        node = network.index(label)
        if not np.isnan(gains[node]):
            raise InputError(f"the leader {label!r} is named twice; name each once, or map each node to its gain")
        gains[node] = as_float(written)
        if not gains[node] >= 0:
            raise InputError(f"the leader {label!r} has the gain {written!r}; give zero or more, or inf")
    gains[np.isnan(gains)] = 0
    if np.isinf(gains).all():
        raise InputError("every node is the reference, so there is no error to measure; leave some as followers")
    unled = np.flatnonzero(unled_nodes(network.n, network.edges, network.directed, gains))
    if len(unled):
        names = listed([network.names[node] for node in unled[:100]])
        raise InputError(
            f"no leader reaches {counted(len(unled), 'node')} ({names}), whose error would grow without bound; "
            "add a leader among them, or a link to them"
        )
    return network, gains


def _is_default(name: str, value: object) -> bool:
    default = getattr(Model, name)
    return type(value) is type(default) and value == default


def _keywords_of(system: System) -> dict[str, Any]:
    keywords = {name: getattr(system, name) for name in _ALSO_IN_SYSTEM}
    if system.leaders is not None:
        real = np.asarray(system.leaders)[np.asarray(system.node_mask)]
        keywords["leaders"] = dict(enumerate(real.tolist()))
    return keywords


def without_padding(keywords: dict[str, Any], system: System) -> dict[str, Any]:
    """With an output or noise that is as wide as a padded system cut to its real nodes."""
    if system.node_count is None:
        return keywords
    count = int(system.node_count)
    cut = dict(keywords)
    with jax.enable_x64(True):
        if np.shape(keywords.get("output", ()))[-1:] == (system.n,):
            cut["output"] = np.asarray(as_output(keywords["output"], system, np.float64, drifts=False))[:, :count]
        if np.shape(keywords.get("noise", ()))[:1] == (system.n,):
            cut["noise"] = np.asarray(as_noise(keywords["noise"], system.n, np.float64))[:count]
    return cut


def _network_of(system: System) -> Network:
    """Its real nodes and links."""
    if system.edges.ndim > 2:
        raise InputError("this System is a stack of networks; give one of them")
    edges = np.asarray(system.edges)
    weights = np.asarray(system.weights)
    real = (edges[:, 0] != edges[:, 1]) & (weights != 0)
    latency = None if system.latency is None else np.asarray(system.latency)[real]
    n = system.n if system.node_count is None else int(system.node_count)
    return Network(range(n), edges[real], weights[real], latency=latency, directed=system.directed, allow_parts=True)
