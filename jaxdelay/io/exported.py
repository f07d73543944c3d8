"""A network in the terms that every format has: ids as text, and attributes as single values."""

import numbers
from collections import Counter
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.network import Network
from jaxdelay.network.attributes import Attributes

Scalar = bool | int | float | str


@dataclass(frozen=True)
class Exported:
    """`links` holds two positions, the weight and the other attributes. `names` are the nodes as results show them."""

    ids: list[str]
    names: tuple[str, ...]
    node_attributes: list[dict[str, Scalar]]
    links: list[tuple[int, int, float, dict[str, Scalar]]]

    @classmethod
    def of(cls, network: Network) -> "Exported":
        ids = [str(node) for node in network.nodes]
        text, uses = Counter(ids).most_common(1)[0]
        if uses > 1:
            raise InputError(f"{uses} nodes would all be written as {text!r}; relabel them")
        links = [
            (i, j, weight, _scalars(network.link_attributes.get((i, j), {}), without="weight"))
            for (i, j), weight in zip(network.edges.tolist(), network.weights.tolist(), strict=True)
        ]
        return cls(ids, network.names, [_scalars(network.node_attributes.get(n, {})) for n in network.nodes], links)

    def check_ids_fit_cells(self) -> None:
        """Refuse the ids that reading a table would change."""
        for node in self.ids:
            if not node or node != node.strip() or any(character in node for character in "\n\r\0\ufeff"):
                raise InputError(f"a table cannot keep the blanks in the label {node!r}; write .graphml or .gml")


def renamed(
    attributes: dict[str, Scalar], reserved: Container[str], spell: Callable[[str], str] = str
) -> dict[str, Scalar]:
    """The attributes under names that a format allows. One that is reserved, in any case, or taken gets a `_`."""
    result: dict[str, Scalar] = {}
    for name, value in attributes.items():
        name = spell(name)
        while name.casefold() in reserved or name in result:
            name += "_"
        result[name] = value
    return result


def _scalars(attributes: Attributes, without: str | None = None) -> dict[str, Scalar]:
    attributes = dict(attributes)
    if isinstance(pos := attributes.get("pos"), tuple | list | np.ndarray) and not {"x", "y"} & set(attributes):
        attributes.update(zip("xyz", pos, strict=False))  # networkx keeps coordinates as one value
        del attributes["pos"]
    kept = ((str(name), value) for name, value in attributes.items() if value is not None)
    return {name: _scalar(value) for name, value in kept if name.casefold() != without}


def _scalar(value: Any) -> Scalar:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) else str(value)
