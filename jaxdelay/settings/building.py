"""From a setting's value to the verb's keyword for one network. Here files are read, and nodes are looked up."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxdelay as jd
from jaxdelay.arguments import as_float
from jaxdelay.errors import InputError, suggestion
from jaxdelay.network.rules import OF_LOSSES
from jaxdelay.settings.setting import Context

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Float

    from jaxdelay.io.listed import ListedLinks

Builder = Callable[[Any, Context], object]
ByLink = dict[tuple[Hashable, Hashable], float]

# The reading keywords that a file of links follows: any such file, and one that gives weights or latencies.
_OF_LINKS = ("ends", "where", "parallel", "symmetrize", "transpose")
OF_WEIGHTS = ("weight", "weight_is_resistance", "unweighted", "negative", "gain")
_OF_LATENCIES = ("latency", "round_trip")


def has_leaders(verb: str, settings: Mapping[str, Any]) -> bool:
    """Whether the result follows a reference."""
    return verb == "pin" or bool(settings.get("leaders"))


def may_have_parts(verb: str, settings: Mapping[str, Any]) -> bool:
    """Whether leaders or a physical layer may stand in for the links that would connect the network."""
    return has_leaders(verb, settings) or "physical" in settings


def output_rows(function: str) -> Builder:
    """Adds to the output the rows that this function of the package makes from some nodes."""

    def build(nodes: list[Any], context: Context) -> Float[np.ndarray, "rows n"]:
        follows_leaders = function == "node_output" and has_leaders(context.verb, context.settings)
        options = {"from_reference": True} if follows_leaders else {}
        return _with_rows(getattr(jd, function)(context.network, nodes, **options), context)

    return build


def gaps(is_wanted: bool, context: Context) -> Float[np.ndarray, "rows n"] | None:
    """Adds to the output the difference along each of the links that the network has at the start."""
    if is_wanted and not context.network.m:
        raise InputError("--gaps looks along the links, and there are none; name the gaps of interest by --pair")
    return _with_rows(jd.gap_output(context.network), context) if is_wanted else context.keywords.get("output")


def _with_rows(rows: Float[np.ndarray, "rows n"], context: Context) -> Float[np.ndarray, "rows n"]:
    import numpy as np

    return np.vstack([context.keywords.get("output", rows[:0]), rows])


def noise(value: Any, context: Context) -> Float[np.ndarray, " n"]:
    """From a file, one level, or a level to each node in order or by name."""
    import numpy as np

    from jaxdelay.io.listed import read_node_values

    network = context.network
    if _is_file(value):
        return read_node_values(value, network)
    if isinstance(value, Mapping):
        levels = np.full(network.n, np.nan)
        levels[[network.index(node) for node in value]] = list(value.values())
        if np.isnan(levels).any():
            missing = network.names[np.isnan(levels).argmax()]
            raise InputError(f"noise has no level for node {missing!r}; list every node")
        return levels
    if isinstance(value, list) and len(value) != network.n:
        raise InputError(f"noise lists {len(value)} levels for {network.n} nodes; give one to each, in their order")
    return np.full(network.n, value, np.float64)


def noise_from_attribute(attribute: str, context: Context) -> Float[np.ndarray, " n"]:
    """The level that each node has under this name."""
    import numpy as np

    network = context.network
    levels = []
    for node, name in zip(network.nodes, network.names, strict=True):
        attributes = network.node_attributes.get(node, {})
        if attribute not in attributes:
            hint = suggestion(attribute, attributes)
            raise InputError(f"node {name!r} has no attribute {attribute!r}{hint}; every node needs it")
        written = attributes[attribute]
        if not 0 <= as_float(written) < math.inf:
            raise InputError(f"node {name!r} has {attribute} = {written!r}; a noise level is a number, zero or more")
        levels.append(float(written))
    return np.array(levels)


def leaders_of_gain(gain: float | str, context: Context) -> dict[Hashable, float] | None:
    """Gives this gain to the leaders that are listed, and to those that `pin` adds."""
    listed = context.keywords.get("leaders")
    if isinstance(listed, Mapping):
        raise InputError("leaders and leader_gain both give the gains; keep one")
    if context.verb == "pin" and "gain" not in context.settings:
        context.keywords["gain"] = float(gain)
    return dict.fromkeys(listed, float(gain)) if listed else None


def node_prices(value: Any, context: Context) -> object:
    """The price of making each node a leader."""
    from jaxdelay.io.listed import read_node_values

    if value == "distance":
        raise InputError("a leader has no length; give costs as a number, or a file of nodes with a price each")
    if not _is_file(value):
        return value
    return dict(zip(context.network.nodes, read_node_values(value, context.network).tolist(), strict=True))


def link_list(keyword: str) -> Builder:
    """Adds pairs of nodes, or the links in a file, to those that `keyword` lists already."""

    def build(value: Any, context: Context) -> list[Any]:
        pairs = _read_links(value, context, keep_zeros=True).pairs if _is_file(value) else value
        return [*context.keywords.get(keyword, []), *pairs]

    return build


def candidates(value: Any, context: Context) -> object:
    """The links that may be added. A file's weights, latencies and losses serve too, unless settings give others."""
    if not _is_file(value):
        return value
    has_latency = "latency" in context.settings
    rules = OF_LOSSES if has_latency or context.network.speed else OF_LOSSES + _OF_LATENCIES
    if context.verb == "reweight":  # which finds the weights itself
        found = _read_links(value, context, *rules, keep_zeros=True, losses=True)
    else:
        found = _read_links(value, context, *rules, *OF_WEIGHTS, losses=True)
        _take_weights(found, value, context)
    if found.latency is not None and not has_latency:
        context.keywords["latency"] = dict(zip(found.pairs, found.latency, strict=True))
    if found.loss is not None and "new_link_loss" in context.settings:
        context.note(f"the losses in {value} are not used")
    elif found.loss is not None:
        context.keywords["new_link_loss"] = dict(zip(found.pairs, found.loss, strict=True))
    return found.pairs


def _take_weights(found: ListedLinks, path: str | Path, context: Context) -> None:
    if found.weights is None:
        return
    if "weights" in context.settings or context.settings.get("method") == "sensitivity":
        context.note(f"the weights in {path} are not used")
    else:
        context.keywords["weights"] = found.weights


def weights(value: Any, context: Context) -> object:
    """The weights of new links. A file of them is read as the network was."""
    if not _is_file(value):
        return _by_link("weights", value)
    return _third_column("weights", value, _read_links(value, context, *OF_WEIGHTS))


def bound(name: str) -> Builder:
    """A bound on each link's weight, which may be zero."""

    def build(value: Any, context: Context) -> object:
        if not _is_file(value):
            return _by_link(name, value)
        return _third_column(name, value, _read_links(value, context, keep_zeros=True))

    return build


def costs(value: Any, context: Context) -> object:
    """The price of each link."""
    if value == "distance" and context.verb == "reweight":
        raise InputError("reweight prices a unit of weight, not a new link; give costs as a number or a file of links")
    if value == "distance" or not _is_file(value):
        return _by_link("costs", value)
    return _third_column("costs", value, _read_links(value, context, keep_zeros=True, prices=True))


def latency(value: Any, context: Context) -> object:
    """The latency of each new link."""
    if value == "distance" or not _is_file(value):
        return _by_link("latency", value)
    found = _read_links(value, context, *_OF_LATENCIES, keep_zeros=True)
    if found.latency is None:
        raise InputError(f"{value} gives no values for latency; add a column called latency, in seconds")
    return dict(zip(found.pairs, found.latency.tolist(), strict=True))


def _is_file(value: object) -> bool:
    return isinstance(value, str | Path)


def _by_link(name: str, value: Any) -> object:
    """Rows of two nodes and a number become a mapping. The verbs take any other value as it is."""
    if not (isinstance(value, list) and value and isinstance(value[0], list)):
        return value
    by_link = {(source, target): number for source, target, number in value}
    if len(by_link) < len(value):
        raise InputError(f"{name} lists a link twice; keep one value")
    return by_link


def _third_column(name: str, path: str | Path, found: ListedLinks) -> ByLink:
    if found.weights is None:
        raise InputError(f"{path} gives no values for {name}; add a third column")
    return dict(zip(found.pairs, found.weights.tolist(), strict=True))


def _read_links(path: str | Path, context: Context, *rules: str, **options: Any) -> ListedLinks:
    """The links in a file, read with those of the network's reading keywords that `rules` names."""
    from jaxdelay.io.listed import read_links

    reading = context.reading
    followed = {name: reading[name] for name in (*_OF_LINKS, *rules) if reading.get(name) is not None}
    if not context.network.m:  # those on weights were then for the physical layer
        followed = {name: value for name, value in followed.items() if name not in OF_WEIGHTS}
    found = read_links(path, context.network, **followed, **options)
    for line in found.notes:
        context.note(f"{path}: {line}")
    return found
