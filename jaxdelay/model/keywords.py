"""From the arguments of a verb to its `Model`."""

import functools
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, Union, Unpack, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.arguments import EVALUATORS, as_float
from jaxdelay.compute.arrays import Floats
from jaxdelay.compute.pytrees import is_default
from jaxdelay.devices import PRECISIONS
from jaxdelay.display import counted
from jaxdelay.errors import InputError, check_choice
from jaxdelay.model.agent import Agent, as_agent
from jaxdelay.model.controller import as_sensor_noise
from jaxdelay.model.inputs import ByNode, as_noise, as_output
from jaxdelay.model.model import Model
from jaxdelay.model.plant import as_layer, is_empty, with_plant
from jaxdelay.model.system import System, as_output_derivative, bare_system, check_agent_count, links_of
from jaxdelay.network import Network
from jaxdelay.network.connectivity import component_labels
from jaxdelay.network.delay import Delay, has_unit, parse_packet_loss, parse_period
from jaxdelay.network.mark import (
    MARK_KEY,
    SavedModel,
    about_saved,
    check_saved_nodes,
    delay_for,
    leaders_with_gains,
    saved_model,
)
from jaxdelay.network.network import as_network
from jaxdelay.network.words import listed

if TYPE_CHECKING:
    import networkx as nx


_AS_THEY_ARE = ("own_latency", "agent", "evaluator", "period", "packet_loss", "output_derivative", "sensor_noise")
"""The keywords that are fields of `System` in the same form."""

NetworkLike = Union[Network, System, "nx.Graph", ArrayLike, Literal["empty"]]
Leaders = Iterable[Hashable] | Mapping[Any, float]
"""The labels of the nodes that are the reference, or a gain to the reference by label."""
_Verb = TypeVar("_Verb", bound=Callable[..., Any])


class ModelKeywords(TypedDict, total=False):
    """The keywords by which every verb builds its `Model`. Each has the default of its field."""

    output: ByNode | None
    noise: ByNode | None
    own_latency: bool
    agent: Agent | None
    evaluator: str
    leaders: Leaders | None
    period: Any
    packet_loss: float | str
    physical: Any
    output_derivative: int
    sensor_noise: ArrayLike
    link_loss: ArrayLike | None


def default_of(keyword: str) -> object:
    """What a verb takes if this keyword is left out."""
    return None if keyword == "agent" else getattr(System, keyword, None)


def stated(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those that differ from their defaults. The others say nothing, so they overrule no system or result."""
    return {name: value for name, value in keywords.items() if not is_default(value, default_of(name))}


def model_at_delay(
    net: "NetworkLike | Model", tau: object, precision: str = "float64", **keywords: Unpack[ModelKeywords]
) -> tuple[Model, Delay]:
    """The model, and the delay, which by default is the one that the network's file records."""
    model = as_model(net, precision, **keywords)
    delay = delay_for(model.network, tau)
    if has_unit(tau):
        model = replace(model, has_units=True)
    return noting_saved(model, takes_delay=tau is None), delay


def as_model(net: "NetworkLike | Model", precision: str = "float64", **keywords: Unpack[ModelKeywords]) -> Model:
    """A model whose nodes can agree."""
    if isinstance(net, Model):
        return net
    model = as_loose_model(net, precision, keywords)
    network = model.network
    if model.subspace.drifts:
        if model.physical is not None:
            _check_layers_connect(model.coupling)
        if network.allow_parts:
            model.coupling.check_reach()
        return model
    unled = np.flatnonzero(model.unled_nodes())
    if len(unled):
        names = listed([network.names[node] for node in unled[:100]])
        raise InputError(
            f"no leader reaches {counted(len(unled), 'node')} ({names}), whose error would grow without bound; "
            "add a leader among them, or a link to them"
        )
    return model


def as_loose_model(net: NetworkLike, precision: str, keywords: ModelKeywords, *, adds_leaders: bool = False) -> Model:
    """A `System` or a saved design brings a model, whose parts the keywords overrule. Some nodes may lack a leader.

    Only for a verb that `adds_leaders` may the network be in parts, and the output see the average, without any.
    """
    given = stated(over_saved_model(net, keywords))
    brought = net if isinstance(net, System) else None
    if isinstance(net, System):
        system = net
        net = _network_of(system)
        given = _keywords_of(system) | _without_padding(given, system)
    check_choice("precision", precision, PRECISIONS)
    leaders = leaders_with_gains(given.get("leaders"))
    is_read_here = not isinstance(net, Network)
    physical = given.get("physical")
    # Leaders, or a physical layer, may stand in for the links that would connect it.
    rules = {"allow_parts": True} if leaders or adds_leaders or physical is not None else {}
    network = None if is_empty(net) else as_network(net, **rules)
    # The caller has seen no notes on a graph or a matrix, so those that go on to a remedy come with the result.
    notes = tuple(note for note in network.notes if "; " in note) if is_read_here and network else ()
    network, agent, lines = with_plant(network, as_agent(given.get("agent")), physical)
    check_agent_count(agent, network.n)
    if "link_loss" in given:
        network = network.with_link_loss(given["link_loss"])
    if lines is not None and lines is not physical:
        notes += lines.notes
    if not given and network.link_loss is None:
        return replace(Model.plain(network, precision), notes=notes)
    check_choice("evaluator", given.get("evaluator", "auto"), EVALUATORS)
    period = parse_period(given.get("period"))
    loss = parse_packet_loss(given.get("packet_loss", 0.0))
    # Starting from the system that was brought keeps any field that is not named here.
    system = (brought or bare_system(network.n, float)).changed(
        **links_of(network),
        own_latency=bool(given.get("own_latency", True)),
        agent=agent.simplest() if agent.is_unlike else agent,
        evaluator=given.get("evaluator", "auto"),
        leaders=_gains_of(network, leaders) if leaders else None,
        period=None if period is None else np.float64(period),
        packet_loss=np.float64(loss) if loss else 0.0,
        physical=None if lines is None else as_layer(lines),
        output_derivative=as_output_derivative(given.get("output_derivative", 0)),
        sensor_noise=_sensor_noise(given.get("sensor_noise")),
    )
    system.check_parts()
    with jax.enable_x64(True):
        output = as_output(given.get("output"), network, np.float64, drifts=not (leaders or adds_leaders))
        noise = as_noise(given.get("noise"), network, np.float64)
    output, noise = (None if each is None else np.asarray(each) for each in (output, noise))
    return Model(network, system, output, noise, precision, has_unit(given.get("period")), notes)


def _sensor_noise(given: Any) -> Any:
    return as_sensor_noise(np.asarray(given) if isinstance(given, jax.Array) else given, np.float64)


def _check_layers_connect(coupling: Network) -> None:
    parts = component_labels(coupling.n, coupling.edges)
    if parts.any():
        both = f"{coupling.names[parts.argmin()]!r} and {coupling.names[parts.argmax()]!r}"
        raise InputError(
            f"the network is not connected, so it cannot agree: neither layer joins {both}; add a link or a line, "
            "keep the agents of one island, or give each island a leader (--leaders)"
        )


def keywords_of(model: Model) -> ModelKeywords:
    """What a verb takes to build this model again."""
    shared = {name: getattr(model.system, name) for name in _AS_THEY_ARE}
    signals = {"output": model.output, "noise": model.noise}
    return ModelKeywords(leaders=model.leaders_by_label or None, physical=model.physical, **signals, **shared)


def record_of(model: Model) -> SavedModel:
    """What a file records of it."""
    return saved_model(keywords_of(model), model.network.nodes)


def noting_saved(model: Model, *, takes_delay: bool = False) -> Model:
    """With a note that names what it has from the network's file, if anything."""
    if model.network.saved_model is None and not takes_delay:
        return model
    note = about_saved(model.network, keywords_of(model), takes_delay=takes_delay)
    return replace(model, notes=tuple(dict.fromkeys(filter(None, (*model.notes, note)))))


def takes(declared: type, **defaults: object) -> Callable[[_Verb], _Verb]:
    """For a verb that ends in `**model: Unpack[declared]`: list those keywords, and refuse any other.

    `defaults` are those of the keywords that are no fields of the model, where they are not None.
    """
    shared = []
    for name, annotation in declared.__annotations__.items():
        default = defaults[name] if name in defaults else default_of(name)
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

        checked.__dict__["__signature__"] = signature.replace(parameters=own + shared)
        return cast(_Verb, checked)

    return decorate


takes_model = takes(ModelKeywords)


def over_saved_model(net: object, keywords: Mapping[str, Any]) -> Mapping[str, Any]:
    """These keywords, and for the parts of the model that they leave out, those that the network's file records."""
    if MARK_KEY in getattr(net, "graph", ()):  # a networkx graph
        net = as_network(net, allow_parts=True)
    if not isinstance(net, Network) or not net.saved_model:
        return keywords
    saved = {name: value for name, value in net.saved_model.items() if name not in keywords}
    check_saved_nodes(net, saved)
    if "agent" in saved:
        saved["agent"] = Agent(**saved["agent"])
    return {**saved, **keywords}


def _gains_of(network: Network, leaders: list[tuple[Hashable, Any]]) -> Floats:
    """Each node's gain to the reference."""
    gains = np.full(network.n, np.nan)
    for label, written in leaders:
        node = network.index(label)
        if not np.isnan(gains[node]):
            raise InputError(f"the leader {label!r} is named twice; name each once, or map each node to its gain")
        gains[node] = as_float(written)
        if not gains[node] >= 0:
            raise InputError(f"the leader {label!r} has the gain {written!r}; give zero or more, or inf")
    gains[np.isnan(gains)] = 0
    if np.isinf(gains).all():
        raise InputError("every node is the reference, so there is no error to measure; leave some as followers")
    return gains


def _keywords_of(system: System) -> dict[str, Any]:
    keywords = {name: getattr(system, name) for name in _AS_THEY_ARE}
    keywords["agent"] = system.agent.rearranged(lambda values: np.asarray(values)[: int(system.real_nodes)])
    keywords["physical"] = system.physical
    if system.leaders is not None:
        real = np.asarray(system.leaders)[np.asarray(system.node_mask)]
        keywords["leaders"] = dict(enumerate(real.tolist()))
    return keywords


def _without_padding(keywords: dict[str, Any], system: System) -> dict[str, Any]:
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
    links = jax.tree.map(np.asarray, system.links())
    links = links.take((links.ends[:, 0] != links.ends[:, 1]) & (links.weights != 0))
    kind = {"latency": links.latency, "link_loss": links.loss, "directed": system.directed}
    return Network(range(int(system.real_nodes)), links.ends, links.weights, allow_parts=True, **kind)
