"""The physical layer: mutual couplings with no delay, such as power lines, springs or a shared shaft."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int

from jaxdelay.compute.arrays import Flag, are_nodes, as_edges, as_floats, is_traced, namespace
from jaxdelay.errors import InputError
from jaxdelay.model.branches import Branches


class Layer(NamedTuple):
    """Its links and their weights. Row (0, 0) is padding."""

    edges: Int[Any, "*stack lines 2"]
    weights: Float[Any, "*stack lines"]

    @classmethod
    def of(cls, given: Any, n: int, dtype: DTypeLike) -> "Layer":
        """From a pair of edges and weights, checked as far as their values can be seen."""
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise InputError(
                "a System's physical layer is a pair (edges, weights) on its own nodes; System.from_network takes a "
                "Network too"
            )
        edges = as_edges(given[0], n, stacked=True)
        weights = as_floats(given[1], "the physical weights", dtype)
        count = edges.shape[-2]
        if weights.shape[-1:] not in ((), (count,)):
            raise InputError(
                f"the physical weights must be one number or one to each of the {count} links, not of shape "
                f"{weights.shape}"
            )
        if not is_traced(weights) and not np.isfinite(weights).all():
            raise InputError("the physical weights must be finite; replace their inf or nan entries")
        if not weights.ndim:
            weights = namespace(weights).broadcast_to(weights, edges.shape[:-1])
        return cls(edges, weights if isinstance(weights, Array) else jax.device_put(weights))

    def branches(self) -> Branches:
        """In which padding has no weight."""
        is_link = self.edges[:, 0] != self.edges[:, 1]
        return Branches(self.edges, namespace(self.edges, self.weights).where(is_link, self.weights, 0))

    def is_valid(self, n: int, real_nodes: Any) -> Flag:
        """As in `System`."""
        is_sound = are_nodes(self.edges, real_nodes) & (abs(self.weights) < np.inf)
        is_padding = (self.edges[:, 0] == self.edges[:, 1]) & are_nodes(self.edges, n)
        return (is_sound | is_padding).all()
