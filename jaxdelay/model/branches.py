"""The one view of what couples the nodes. A branch is a link, an arc, or a leader's link to the reference."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, DTypeLike, Float, Int

from jaxdelay.compute.arrays import Columns, Indices, Mask, Scalar, eps_of, namespace
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among

REFERENCE = -1
"""The source of a leader's link, which is called its feed. Nodes that are the reference stay with `Subspace`."""


class Branches(NamedTuple):
    """Rows (source, listener), with a weight to each, and a latency, a price and a loss where those count.

    They may stand for changes too. A weight is then what its branch gains, and an infinite one makes the listener of a
    feed the reference. The arrays are NumPy's or JAX's.
    """

    ends: Int[Any, "count 2"]
    weights: Float[Any, " count"]
    latency: Float[Any, " count"] | None = None
    prices: Float[Any, " count"] | None = None
    loss: Float[Any, " count"] | None = None

    @classmethod
    def of(cls, network: Network) -> "Branches":
        """Its links."""
        return cls(network.edges, network.weights, network.latency, loss=network.link_loss)

    @classmethod
    def feeds(cls, nodes: Any, gains: Any) -> "Branches":
        """Of these nodes."""
        xp = namespace(nodes)
        return cls(xp.stack([xp.full_like(nodes, REFERENCE), nodes], axis=1), gains)

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.ends)

    @property
    def is_feed(self) -> Bool[Any, " count"]:
        """Which come from the reference."""
        return self.ends[:, 0] == REFERENCE

    def as_feeds_beside(self, links: "Branches") -> "Branches":
        """With a latency and a loss of zero, as feeds have, if these links have their own."""
        zeros = namespace(self.weights).zeros_like(self.weights)
        return self._replace(
            latency=None if links.latency is None else zeros, loss=None if links.loss is None else zeros
        )

    def negated(self) -> "Branches":
        """The changes that take them away."""
        return self._replace(weights=-self.weights)

    def losing_at_most(self, chance: float | None) -> "Branches":
        """On the host: with no loss above this one. None leaves them no loss of their own."""
        return self._replace(loss=None if chance is None or self.loss is None else np.minimum(self.loss, chance))

    def astype(self, dtype: DTypeLike) -> "Branches":
        """With its numbers in this floating type."""
        return Branches(self.ends, *(None if column is None else column.astype(dtype) for column in self[1:]))

    def take(self, rows: Indices | Mask | slice) -> "Branches":
        """Some of them."""
        return Branches._make(None if column is None else column[rows] for column in self)

    def then(self, others: "Branches") -> "Branches":
        """These followed by the others. A column stays if both have it."""
        if not (self.size and others.size):
            return self if self.size else others
        pairs = zip(self, others, strict=True)
        return Branches._make(None if a is None or b is None else namespace(a, b).concatenate([a, b]) for a, b in pairs)

    def among(self, nodes: Indices) -> "Branches":
        """On the host: those with both ends at these nodes."""
        return self.take(np.logical_and(*np.isin(self.ends.T, nodes)))

    def without(self, others: "Branches") -> "Branches":
        """On the host: those that join other nodes than the others do."""
        if not (self.size and others.size):
            return self
        return self.take(rows_among(self.ends, others.ends) < 0)

    def rows_of(self, ends: Indices) -> Indices:
        """On the host: a row of these mutual branches that joins each pair of ends, either way round; or -1."""
        own = np.asarray(self.ends)
        if np.array_equal(ends, own):
            return np.arange(self.size)
        return rows_among(np.sort(ends, axis=1), np.sort(own, axis=1))

    def joins(self, pair: Any, directed: bool = False) -> Bool[Any, " count"]:
        """Which of them join this one pair of ends."""
        forwards = (self.ends == pair[None]).all(axis=1)
        return forwards if directed else forwards | (self.ends == pair[None, ::-1]).all(axis=1)

    def degrees(self, n: int) -> Float[Any, " n"]:
        """The sum of the weights at each node."""
        return at_nodes(n, self.ends, self.weights, self.weights)

    def times(self, columns: Columns) -> Columns:
        """L X, for mutual branches."""
        currents = self.weights[:, None] * differences(columns, self.ends)
        return at_nodes(len(columns), self.ends, currents, -currents)

    def energy(self, columns: Columns) -> Scalar:
        """Tr[XᵀL X], branch by branch, so that its derivative in the weights is cheap."""
        return (self.weights * (differences(columns, self.ends) ** 2).sum(axis=1)).sum()


NO_BRANCHES = Branches(np.zeros((0, 2), np.int64), np.zeros(0))


def at_ends(values: Any, nodes: Any) -> Any:
    """The rows of `values` at these ends. The reference has zeros, and so has a position past the last node."""
    if namespace(values, nodes) is jnp:
        return jnp.asarray(values).at[nodes].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    rows = values.take(nodes, axis=0, mode="clip")
    rows[(nodes < 0) | (nodes >= len(values))] = 0
    return rows


def differences(values: Any, ends: Any) -> Any:
    """bᵀ · values for each branch, where b = e_source - e_listener."""
    return at_ends(values, ends[:, 0]) - at_ends(values, ends[:, 1])


def incidence(n: int, ends: Any, dtype: DTypeLike = float) -> Any:
    """The vector b of each branch, as a column."""
    nodes = namespace(ends).arange(n, dtype="int32")[:, None]
    return (nodes == ends[None, :, 0]).astype(dtype) - (nodes == ends[None, :, 1]).astype(dtype)


def across(matrix: Any, ends: Any) -> Any:
    """bᵀX b for each branch, for a symmetric X."""
    source, listener = ends.T.clip(max=len(matrix) - 1)
    diagonal = matrix.diagonal()
    of_source = diagonal[source] - 2 * matrix[source, listener]
    return diagonal[listener] + namespace(matrix, ends).where(source == REFERENCE, 0, of_source)


def at_nodes(n: int, ends: Any, of_sources: Any, of_listeners: Any) -> Any:
    """For each node, the sum of these amounts over the branches that end there."""
    if namespace(ends, of_sources) is jnp:
        total = jnp.zeros((n, *of_sources.shape[1:]), of_sources.dtype)
        amounts = jnp.stack([of_sources, of_listeners], axis=1)
        return total.at[ends].add(amounts, mode="drop", wrap_negative_indices=False)
    total = np.zeros((n + 1, *of_sources.shape[1:]), of_sources.dtype)  # the reference has the last row
    np.add.at(total, ends[:, 0], of_sources)
    np.add.at(total, ends[:, 1], of_listeners)
    return total[:n]


def cancels(weights: Any, changes: Any) -> Any:
    """Whether each change takes away the whole of a weight, to within rounding."""
    return (weights != 0) & (abs(weights + changes) <= 4 * eps_of(weights) * abs(weights))


class Limits(NamedTuple):
    """What is left to spend on new links, and how many more each node may take. Either may be infinite."""

    budget: Any
    ports: Float[Any, " n"]

    def allow(self, prices: Any, free_ports: Any) -> Any:
        """Whether new links fit, given their prices and the ports at their fuller ends."""
        return (prices <= self.budget) & (free_ports >= 1)

    def admit(self, links: Branches) -> Mask:
        """Which of these new links fit."""
        return self.allow(0.0 if links.prices is None else links.prices, self.ports[links.ends].min(axis=1))

    def less(self, changes: Branches) -> "Limits":
        """On the host: what is left once these changes are made. A removal frees its ports."""
        spent = 0.0 if changes.prices is None else changes.prices[changes.weights > 0].sum()
        used = changes._replace(weights=np.sign(changes.weights)).degrees(len(self.ports))
        return Limits(self.budget - spent, self.ports - used)
