"""A rule picks the next move from a position, by its scores. It is written once, and runs compiled or on the host."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int

from jaxdelay.compute.arrays import Flag
from jaxdelay.compute.backend import put, xp
from jaxdelay.model.branches import Branches, Limits
from jaxdelay.search.grids import Cells, Grid, Index, LinkList, Number, as_cells, at

GOES_ON = 0
NO_GAIN = 1
EXHAUSTED = 2
"""The verdicts on a move: take it; stop, since it does not help; stop, since none is allowed."""


class Position(NamedTuple):
    """Where a search stands, with a cell of the grid to each candidate.

    Attributes:
        weights: the signed weight that each may gain, where zero is no candidate.
        applied: the weight that it has gained.
        prices, left: None together, if nothing limits the choice.
        priority: a factor on each one's gain, for the rules that read it.
    """

    grid: Grid
    weights: Cells
    applied: Cells
    prices: Cells | None = None
    left: Limits | None = None
    priority: Cells | None = None

    @classmethod
    def of(cls, links: Branches, limits: Limits | None, cells: int = 0) -> "Position":
        """With none of these links applied yet, and with at least so many cells."""
        weights = as_cells(links.weights, cells)
        position = cls(LinkList.of(links.ends, cells), weights, np.zeros(weights.shape, weights.dtype))
        if limits is None:
            return position
        prices = np.zeros_like(weights) if links.prices is None else as_cells(links.prices, cells)
        return position._replace(prices=prices, left=limits)

    def left_after(self, index: Index, amount: Number) -> Limits | None:
        """What is left once one more link has come or gone. Taking a new link back returns its price."""
        if self.left is None:
            return None
        count = xp.sign(amount)
        ends = xp.stack(self.grid.ends(index))
        return Limits(self.left.budget - count * at(self.prices, index), put(self.left.ports, ends, -count, "add"))

    def open_weights(self) -> Cells:
        """The weights of the candidates that have not moved. New links must fit what is `left`."""
        is_open = self.applied == 0
        if self.left is not None:
            (free_ports,) = self.grid.at_ends(xp.minimum, self.left.ports[None])
            is_open &= (self.weights < 0) | self.left.allow(self.prices, free_ports)
        return xp.where(is_open, self.weights, 0)


class Scores(Protocol):
    """What each move would do to the measure just now. A move that is not allowed has a change of +inf."""

    @property
    def negligible(self) -> Number:
        """A change counts as a gain only beyond this."""
        ...

    def changes(self, amounts: Cells) -> Cells:
        """The change from adding each of `amounts` alone; +inf where it is zero."""
        ...

    def swap_changes(self, index: Index, amount: Number, amounts: Cells) -> Cells:
        """The change from adding `amount` to one link together with each of `amounts`, which have the other sign."""
        ...

    def undo_change(self, index: Index, amount: Number) -> Number:
        """The change from adding `amount` to one link, which takes back an earlier move."""
        ...

    def slopes(self) -> Cells:
        """The derivative in each link's weight."""
        ...

    def best_weight(self, index: Index, cap: Number) -> tuple[Number, Number]:
        """The best weight for one new link, up to `cap`, and its change."""
        ...

    def drop_order(self, removals: Cells) -> Cells:
        """Keys by which to try these removals in a swap, the least first; +inf for those not worth a try."""
        ...


class Move(NamedTuple):
    """Amounts to add to one link or two, the change in the measure, and the verdict."""

    indices: Int[Any, " links"]
    amounts: Float[Any, " links"]
    change: Number
    verdict: Index


class Rule(Protocol):
    """How a search picks. It is a pytree, so its settings and its memory are data and cause no recompiling."""

    def choose(self, position: Position, scores: Scores) -> tuple[Move, Self]:
        """The next move, and the rule for the step after. A move of zero amounts passes the step."""
        ...


def verdict_on(change: Number, scores: Scores, forced: Flag | bool = False) -> Index:
    """What the best change in the measure means for the search."""
    helps = forced | (change < -scores.negligible)
    return xp.where(change < xp.inf, xp.where(helps, GOES_ON, NO_GAIN), EXHAUSTED).astype("int32")
