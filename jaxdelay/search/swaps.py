"""Rules that move two links a step, one in and one out."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxdelay.compute.backend import loop, put, xp
from jaxdelay.search.grids import Cells, Flag, Index, Number, at, least
from jaxdelay.search.interface import EXHAUSTED, GOES_ON, NO_GAIN, Move, Position, Scores
from jaxdelay.search.rules import verdict_on

EMPTY = -1


class _Drops(NamedTuple):
    """How many removals are tried, the keys of the rest, the next with its key, and the best move so far."""

    tried: Index
    keys: Cells
    upcoming: Index
    key: Number
    best: Move


class Rewire(NamedTuple):
    """Drop one link and add another: the best such pair, over the `width` links that are most worth dropping.

    A pair ranks by its gain, times the `priority` of its new link if there are any.
    """

    width: Index
    priority: Cells | None = None

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Rewire"]:
        removals = xp.minimum(position.open_weights(), 0)

        def priority_of(move: Move) -> Number:
            return 1 if self.priority is None else at(self.priority, move.indices[0])

        def goes_on(drops: _Drops) -> Flag:
            return (drops.tried < self.width) & (drops.key < xp.inf)

        def try_next(drops: _Drops) -> _Drops:
            move = _best_swap(position, scores, drops.upcoming, at(removals, drops.upcoming), self.priority)
            is_better = (move.change + scores.negligible) * priority_of(move) < drops.best.change * priority_of(
                drops.best
            )
            keys = put(drops.keys, xp.divmod(drops.upcoming, drops.keys.shape[1]), xp.inf)
            return _Drops(drops.tried + 1, keys, *least(keys), _either(is_better, move, drops.best))

        keys = scores.drop_order(removals)
        start = _Drops(np.int32(0), keys, *least(keys), _no_move(keys.dtype, EXHAUSTED))
        return loop(goes_on, try_next, start).best, self


class Exchange(NamedTuple):
    """Local search: go round the chosen links, and trade each for the best unused one if that lowers ρ.

    Each of the first `open_slots` of `slots` holds a chosen link's index or EMPTY, and at most k ever open. Unless
    the count is `fixed`, a link may also be taken back alone, and an empty slot filled. The search ends after a
    round with no gain, or when its `tries` are spent.
    """

    slots: Int[Any, " capacity"]
    open_slots: Index
    k: Index
    tries: Index
    fixed: Flag
    cursor: Index

    @classmethod
    def of(cls, chosen: Int[np.ndarray, " count"], k: int, tries: int, fixed: bool, capacity: int) -> "Exchange":
        """From these cells, with room for k. Searches of one `capacity` share their compiled code."""
        slots = np.full(capacity, EMPTY, "int32")
        slots[: len(chosen)] = chosen
        open_slots = max(1, min(k, len(chosen) + 1))
        return cls(slots, np.int32(open_slots), np.int32(k), np.int32(min(tries, 2**30)), fixed, np.int32(0))

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Exchange"]:
        def keeps_looking(state: tuple[Index, Move]) -> Flag:
            tried, move = state
            return (move.verdict != GOES_ON) & (tried < xp.minimum(self.open_slots, self.tries))

        def try_slot(state: tuple[Index, Move]) -> tuple[Index, Move]:
            tried, _ = state
            chosen = self.slots[(self.cursor + tried) % self.open_slots]
            index = xp.maximum(chosen, 0)
            undo = xp.where(chosen == EMPTY, 0, -at(position.applied, index))
            trade = _best_swap(position, scores, index, undo)
            alone = scores.undo_change(index, undo)
            take_back = Move(xp.stack([index, index]), xp.stack([undo, 0 * undo]), alone, verdict_on(alone, scores))
            return tried + 1, _either(xp.logical_not(self.fixed) & (alone < trade.change), take_back, trade)

        tried, move = loop(keeps_looking, try_slot, (np.int32(0), _no_move(position.applied.dtype, NO_GAIN)))
        slot = (self.cursor + tried - 1) % self.open_slots
        arrives = (move.amounts != 0) & (move.indices != xp.asarray(self.slots)[slot])
        slots = put(xp.asarray(self.slots), slot, xp.where(arrives, move.indices, EMPTY).max())
        # Filling the last open slot opens one more.
        open_slots = xp.minimum(self.k, self.open_slots + (slot == self.open_slots - 1).astype("int32"))
        return move, self._replace(slots=slots, open_slots=open_slots, tries=self.tries - tried, cursor=slot + 1)


def _best_swap(position: Position, scores: Scores, index: Index, amount: Number, priority: Cells | None = None) -> Move:
    """With the best partner of the other sign. The addition comes first, so the network is connected in between."""
    space = position.space
    amounts = space.open_weights(position.applied, space.left_after_move(position.left, index, amount))
    amounts = xp.where(xp.sign(amounts) == xp.sign(amount), 0, amounts)
    changes = scores.swap_changes(index, amount, amounts)
    partner, change = least(changes if priority is None else changes * priority)
    if priority is not None:
        change = at(changes, partner)
    indices = xp.stack([index, partner])
    both = xp.stack([amount, at(space.weights, partner)])
    indices = xp.where(amount < 0, indices[::-1], indices)
    both = xp.where(amount < 0, both[::-1], both)
    return Move(indices, both, change, verdict_on(change, scores))


def _no_move(dtype: np.dtype, verdict: int) -> Move:
    return Move(xp.zeros(2, "int32"), xp.zeros(2, dtype), xp.array(xp.inf, dtype), np.int32(verdict))


def _either(condition: Flag, one: Move, other: Move) -> Move:
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), one, other)
