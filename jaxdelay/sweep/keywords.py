"""From a verb's settings as a config or a command line gives them, with files among them, to its keywords."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxdelay.errors import InputError, suggestion
from jaxdelay.network.delay import Delay

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Float

    from jaxdelay.io.reading import ListedLinks
    from jaxdelay.network import Network

METHODS = {
    "grow": ("auto", "greedy", "random", "sensitivity", "exhaustive", "sketch"),
    "sparsify": ("auto", "greedy", "exhaustive"),
    "rewire": ("auto", "greedy"),
    "reweight": ("gradient", "sdp"),
}
"""Known here too, so that a mistake is named without loading JAX."""

_LISTS = ("protect", "fixed")
_PER_LINK = ("weights", "lower", "upper", "costs", "latency")
# The reading keywords that a file of links follows: any such file, and one whose values are weights.
_OF_LINKS = ("ends", "parallel", "symmetrize")
_OF_WEIGHTS = ("weight", "weight_is_resistance", "unweighted", "negative", "gain")


def parse_headroom(written: object) -> float:
    """A share, from `0.5` or `"50%"`."""
    text = str(written).strip()
    with suppress(ValueError):
        if 0 <= (share := float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)) < math.inf:
            return share
    raise InputError(f"a headroom is a share, zero or more, like 0.5 or 50%, not {written!r}")


def parse_latency(text: str) -> float | str:
    """Seconds, from a time such as `5ms`. Any other text is "distance" or names a file."""
    if not re.fullmatch(r"[-+]?([\d.]+(e[-+]?\d+)?|nan|inf)\s*(%|[mnuµμ]?s)?", text.strip(), re.IGNORECASE):
        return text
    with suppress(InputError):
        if not (time := Delay.parse(text)).relative:
            return time.amount
    raise InputError(f"a latency is a time, zero or more, like 0.005 or 5ms, not {text!r}")


def names_a_file(name: str, value: object) -> bool:
    """Whether a setting has the name of a file for its value."""
    is_distance = name in ("costs", "latency") and value == "distance"
    return isinstance(value, str) and name in (*_LISTS, *_PER_LINK, "candidates", "noise") and not is_distance


def keywords_of(
    verb: str,
    settings: Mapping[str, Any],
    network: Network,
    reading: Mapping[str, Any],
    note: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Read each file among `settings` for this network, which was itself read with the keywords `reading`."""
    links, keywords = partial(_read_links, network, reading, note), dict(settings)
    if verb == "reweight" and settings.get("costs") == "distance":
        raise InputError("reweight prices a unit of weight, not a new link; give costs as a number or a file of links")
    for name, value in settings.items():
        is_file = isinstance(value, Path) or names_a_file(name, value)
        if name in _LISTS and is_file:
            keywords[name] = links(value, keep_zeros=True).pairs
        elif name in _PER_LINK and is_file:
            keywords[name] = _values_in(links, name, value)
        elif name in _PER_LINK and isinstance(value, list) and isinstance(value[0], list):
            keywords[name] = {(source, target): number for source, target, number in value}
            if len(keywords[name]) < len(value):
                raise InputError(f"{name} lists a link twice; keep one value")
    if isinstance(path := settings.get("candidates"), str | Path):
        timed = () if "latency" in settings or network.speed else ("latency",)
        found = links(path, *timed, keep_zeros=True) if verb == "reweight" else links(path, *timed, *_OF_WEIGHTS)
        keywords["candidates"] = found.pairs
        if found.latency is not None and "latency" not in settings:
            keywords["latency"] = dict(zip(found.pairs, found.latency, strict=True))
        if found.weights is not None and verb != "reweight":
            if "weights" in settings or settings.get("method") == "sensitivity":
                note(f"the weights in {path} are not used")
            else:
                keywords["weights"] = found.weights
    if "noise" in settings or "noise_attribute" in settings:
        keywords["noise"] = noise_levels(network, settings.get("noise"), keywords.pop("noise_attribute", None))
    return keywords


def _read_links(
    network: Network,
    reading: Mapping[str, Any],
    note: Callable[[str], None],
    path: str | Path,
    *follow: str,
    **rules: Any,
) -> ListedLinks:
    from jaxdelay.io.reading import read_links

    followed = {name: reading[name] for name in (*_OF_LINKS, *follow) if reading.get(name) is not None}
    found = read_links(path, network, **followed, **rules)
    for line in found.notes:
        note(f"{path}: {line}")
    return found


def _values_in(
    links: Callable[..., ListedLinks], name: str, path: str | Path
) -> dict[tuple[Hashable, Hashable], float]:
    if name == "latency":
        found = links(path, "latency", keep_zeros=True)
        values, remedy = found.latency, "add a column called latency, in seconds"
    else:
        found = links(path, *_OF_WEIGHTS) if name == "weights" else links(path, keep_zeros=True, prices=name == "costs")
        values, remedy = found.weights, "add a third column"
    if values is None:
        raise InputError(f"{path} gives no values for {name}; {remedy}")
    return dict(zip(found.pairs, values.tolist(), strict=True))


def noise_levels(network: Network, noise: object, attribute: str | None) -> Float[np.ndarray, " n"] | None:
    """From a file, one level, a level to each node in order or by name, or else a node attribute."""
    import numpy as np

    from jaxdelay.io.reading import read_node_values

    if isinstance(noise, str | Path):
        return read_node_values(noise, network)
    if isinstance(noise, Mapping):
        levels = np.full(network.n, np.nan)
        levels[[network.index(node) for node in noise]] = list(noise.values())
        if np.isnan(levels).any():
            raise InputError(
                f"noise has no level for node {network.names[np.isnan(levels).argmax()]!r}; list every node"
            )
        return levels
    if isinstance(noise, list) and len(noise) != network.n:
        raise InputError(f"noise lists {len(noise)} levels for {network.n} nodes; give one to each, in their order")
    if noise is not None:
        return np.full(network.n, noise, np.float64)
    return None if attribute is None else np.array([_level(network, at, attribute) for at in range(network.n)])


def _level(network: Network, position: int, attribute: str) -> float:
    name, attributes = network.names[position], network.node_attributes.get(network.nodes[position], {})
    if attribute not in attributes:
        hint = suggestion(attribute, attributes)
        raise InputError(f"node {name!r} has no attribute {attribute!r}{hint}; every node needs it")
    try:
        level = float(attributes[attribute])
    except (TypeError, ValueError):
        level = math.nan
    if not 0 <= level < math.inf:
        raise InputError(
            f"node {name!r} has {attribute} = {attributes[attribute]!r}; a noise level is a number, zero or more"
        )
    return level
