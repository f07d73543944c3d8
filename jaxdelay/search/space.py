"""What a search may do: its candidates on a grid, within the budget and the ports."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdelay.compute.backend import put, xp
from jaxdelay.search.candidates import Candidates, Links, Mask
from jaxdelay.search.grids import Cells, Grid, Index, LinkList, Number, as_cells, at


class Limits(NamedTuple):
    """What is left to spend, and how many more links each node may take. Either may be infinite."""

    budget: Number
    ports: Float[Any, " n"]

    @classmethod
    def after(cls, candidates: Candidates, changes: Links) -> "Limits":
        """What is left of the candidates' limits once these changes are made."""
        n = candidates.network.n
        prices = candidates.describe(changes.edges, changes.weights).prices
        spent = 0.0 if prices is None else prices.sum()
        used = np.bincount(changes.edges.ravel(), np.sign(changes.weights).repeat(2), n)
        ports = np.full(n, np.inf) if candidates.ports is None else candidates.ports.astype(float)
        return cls(np.float64(candidates.spendable - spent), ports - used)

    def allow(self, prices: Any, free_ports: Any) -> Any:
        """Whether new links fit, given their prices and the ports at their fuller ends."""
        return (prices <= self.budget) & (free_ports >= 1)

    def admit(self, links: Links) -> Mask:
        """Which of these new links fit."""
        return self.allow(0.0 if links.prices is None else links.prices, self.ports[links.edges].min(axis=1))


class Space(NamedTuple):
    """The signed weight that each link of the grid may gain, where zero is no candidate. It stays fixed in a search.

    `prices` and `limits` are None together, if nothing limits the choice.
    """

    grid: Grid
    weights: Cells
    prices: Cells | None = None
    limits: Limits | None = None

    @classmethod
    def of(cls, links: Links, limits: Limits | None, cells: int = 0) -> "Space":
        """The space of a list of links, with at least so many cells."""
        weights = as_cells(links.weights, cells)
        space = cls(LinkList.of(links.edges, cells), weights)
        if limits is None:
            return space
        prices = np.zeros_like(weights) if links.prices is None else as_cells(links.prices, cells)
        return space._replace(prices=prices, limits=limits)

    def left_after(self, applied: Cells) -> Limits | None:
        """What is left of the limits with these weights applied."""
        if self.limits is None or self.prices is None:
            return None
        spent = xp.sum(self.prices, where=applied > 0)
        used = self.grid.degrees(xp.sign(applied), len(self.limits.ports))
        return Limits(self.limits.budget - spent, self.limits.ports - used)

    def left_after_move(self, left: Limits | None, index: Index, amount: Number) -> Limits | None:
        """What is left once one more link has come or gone. Taking a new link back returns its price."""
        if left is None:
            return None
        count = xp.sign(amount)
        ends = xp.stack(self.grid.ends(index))
        return Limits(left.budget - count * at(self.prices, index), put(left.ports, ends, -count, "add"))

    def open_weights(self, applied: Cells, left: Limits | None) -> Cells:
        """The weights of the candidates that have not moved. New links must fit what is `left` of the limits."""
        is_open = applied == 0
        if left is not None:
            (free_ports,) = self.grid.at_ends(xp.minimum, left.ports[None])
            is_open &= (self.weights < 0) | left.allow(self.prices, free_ports)
        return xp.where(is_open, self.weights, 0)
