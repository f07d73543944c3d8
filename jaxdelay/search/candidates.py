"""The links that may be added or removed, with their weights, prices and latencies, and the limits on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices, Mask
from jaxdelay.model.branches import NO_BRANCHES, Branches, Limits
from jaxdelay.model.model import Model
from jaxdelay.network import Network, geography
from jaxdelay.network.merging import rows_among

Lookup = Callable[[Indices], Floats]

_BUDGET_ROUNDING = 1 + 1e-12


@dataclass(frozen=True)
class Candidates:
    """What may change. Absent links are described and not listed, since a large network has too many.

    Attributes:
        edges: the links that may be added, at `weights`. None is every absent link that `admits` lets in.
        removable: the rows of the network's links that may go.
        at, usable: a new link has an end among the first of these nodes, and both among the second.
        budget, ports: the most to spend, and how many links each node may still take. None is no limit.
        gain: if there is one, the candidates are feeds of this gain, and not links. Each has the weight 1.
        leaders_may_fail: whether a link into the reference is of use, since that node may come to follow.
        most_loss: under a better radio, the most that any link loses by itself.
    """

    model: Model
    edges: Indices | None = field(default_factory=lambda: NO_BRANCHES.ends)
    weights: Floats | float = 0.0
    removable: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    at: Mask | None = None
    usable: Mask | None = None
    price_of: Lookup | None = None
    latency_of: Lookup | None = None
    loss_of: Lookup | None = None
    budget: float | None = None
    ports: Indices | None = None
    gain: float | None = None
    leaders_may_fail: bool = False
    most_loss: float = 1.0

    @property
    def network(self) -> Network:
        """As it stands."""
        return self.model.network

    @property
    def limits(self) -> Limits:
        """Before any change."""
        ports = np.full(self.network.n, np.inf) if self.ports is None else self.ports.astype(float)
        return Limits(np.float64(self.spendable), ports)

    @property
    def is_limited(self) -> bool:
        """Whether a budget or ports limit the choice."""
        return self.budget is not None or self.ports is not None

    @property
    def spendable(self) -> float:
        """The budget with room for rounding, so that three links at 0.1 fit into 0.3."""
        return math.inf if self.budget is None else self.budget * _BUDGET_ROUNDING

    @property
    def adds(self) -> bool:
        """Whether links may be added."""
        return self.edges is None or len(self.edges) > 0

    @property
    def removes(self) -> bool:
        """Whether links may be removed."""
        return len(self.removable) > 0

    def admits(self, edges: Indices) -> Mask:
        """Which pairs are absent, and have their ends where a new link may."""
        admitted = (rows_among(edges, self.network.edges) < 0) & (edges[:, 0] != edges[:, 1])
        if self.at is not None:
            admitted &= self.at[edges].any(axis=1)
        if self.usable is not None:
            admitted &= self.usable[edges].all(axis=1)
        if not (self.model.subspace.drifts or self.leaders_may_fail):  # the reference listens to nobody
            listens = self.model.subspace.moving[edges]
            admitted &= listens[:, 1] if self.network.directed else listens.any(axis=1)
        return admitted

    def additions(self, edges: Indices | None = None) -> Branches:
        """The links that may be added. Where they are not listed, `edges` may name some that are admitted."""
        if edges is None:
            edges = self._absent_pairs() if self.edges is None else self.edges
        return self.describe(edges, np.broadcast_to(self.weights, len(edges)))

    def pairs_among(self, nodes: Indices) -> Indices:
        """The absent links between these nodes that it admits."""
        return self._admitted(np.sort(nodes)[np.column_stack(np.triu_indices(len(nodes), 1))])

    def pairs_in_range(self) -> Indices:
        """The absent links within the network's range that it admits."""
        return self._admitted(geography.pairs_in_range(self.network))

    def removals(self) -> Branches:
        """The links that may go, with minus their weights."""
        return self.describe(self.network.edges[self.removable], -self.network.weights[self.removable])

    def listed(self) -> Branches:
        """The additions, and then the removals."""
        return self.additions().then(self.removals())

    def only(self, links: Branches) -> "Candidates":
        """With no candidates but these."""
        new = links.weights > 0
        removable = rows_among(links.ends[~new], self.network.edges)
        return replace(self, edges=links.ends[new], weights=links.weights[new], removable=removable)

    def for_fixed_leaders(self, model: Model) -> "Candidates":
        """Those that are of use in this model of the same network, whose leaders do not fail."""
        candidates = replace(self, model=model, leaders_may_fail=False)
        if self.edges is None:
            return candidates
        kept = candidates.admits(self.edges)
        return replace(candidates, edges=self.edges[kept], weights=np.broadcast_to(self.weights, len(kept))[kept])

    def describe(self, edges: Indices, weights: Floats) -> Branches:
        """These changes with their prices, latencies and losses. A removal is free, and has its link's own."""
        network = self.network
        new = weights > 0

        def column(own: Floats | None, lookup: Lookup | None) -> Floats | None:
            if own is None:
                return None
            values = np.append(own, 0)[rows_among(edges, network.edges)] if len(own) else np.zeros(len(edges))
            if lookup is not None and new.any():
                values[new] = lookup(edges[new])
            return values

        prices = column(None if self.price_of is None else np.zeros(0), self.price_of)
        latency = column(network.latency, self.latency_of)
        changes = Branches(edges, weights, latency, prices, column(network.link_loss, self.loss_of))
        return changes if self.gain is None else changes.as_feeds_beside(changes)

    def as_they_act(self, changes: Branches) -> Branches:
        """A search counts each new feed as 1, since its gain may be infinite, and lists each link at its worst loss."""
        if changes.loss is not None:
            changes = changes.losing_at_most(self.most_loss)
        return changes if self.gain is None else changes._replace(weights=self.gain * changes.weights)

    def most_additions(self, k: int) -> int:
        """A bound on how many links k and the ports allow."""
        if self.ports is None:
            return k
        freed = 2 * min(k, len(self.removable))
        return min(k, (int(self.ports.clip(0).sum()) + freed) // 2)

    def most_affordable(self, prices: Floats) -> int:
        """How many of the cheapest the budget pays for."""
        return int(np.searchsorted(np.cumsum(np.sort(prices)), self.spendable, side="right"))

    def _admitted(self, pairs: Indices) -> Indices:
        """Each pair stands for both of its arcs, where links are one-way."""
        if self.network.directed:
            pairs = np.concatenate([pairs, pairs[:, ::-1]])
        return pairs[self.admits(pairs)]

    def _absent_pairs(self) -> Indices:
        n = self.network.n
        wanted = np.ones((n, n), bool) if self.at is None else self.at[:, None] | self.at[None, :]
        pairs = np.argwhere(wanted if self.network.directed else np.triu(wanted, 1))
        return pairs[self.admits(pairs)]


def cheapness(prices: Floats, power: float) -> Floats:
    """One over a power of each price, to multiply gains by. Links that are free go first."""
    return (prices / (prices.max(initial=0) or 1) + 1e-9) ** -power
