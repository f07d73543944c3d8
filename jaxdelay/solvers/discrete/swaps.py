"""Rules that move two links a step, one in and one out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Int

from jaxdelay.measure.arrays import Scalar
from jaxdelay.solvers.discrete.engine import Engine, forms_at, left_after, open_candidates, swap_changes
from jaxdelay.solvers.discrete.grids import Cells, Index, at, least
from jaxdelay.solvers.discrete.rules import Flag, status_of
from jaxdelay.solvers.discrete.search import GOES_ON, Move
from jaxdelay.solvers.discrete.space import Space
from jaxdelay.solvers.status import Status

EMPTY = -1


def _swap(
    space: Space, engine: Engine, applied: Cells, index: Index, amount: Scalar, priority: Cells | None = None
) -> Move:
    """The best partner of the other sign. The addition comes first, so the network is connected in between."""
    amounts = open_candidates(space, applied, left_after(space, engine.left, index, amount))
    amounts = jnp.where(jnp.sign(amounts) == jnp.sign(amount), 0, amounts)
    changes = swap_changes(space, engine, index, amount, amounts)
    partner, change = least(changes if priority is None else changes * priority)
    change = change if priority is None else at(changes, partner)
    indices, both = jnp.stack([index, partner]), jnp.stack([amount, at(space.weights, partner)])
    flip = amount < 0
    return Move(
        jnp.where(flip, indices[::-1], indices), jnp.where(flip, both[::-1], both), change, status_of(engine, change)
    )


def _no_move(dtype: DTypeLike, why: Status) -> Move:
    return Move(jnp.zeros(2, "int32"), jnp.zeros(2, dtype), jnp.array(jnp.inf, dtype), jnp.int32(why.code))


def _either(condition: Array, one: Move, other: Move) -> Move:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


class Rewire(NamedTuple):
    """Drop one link and add another: the best such pair, over the `shortlist` links that are least missed.

    Under a budget, a pair ranks by its gain over this `power` of its price.
    """

    shortlist: Index | np.int32
    power: Scalar | np.float64

    def choose(self, space: Space, engine: Engine, applied: Cells) -> tuple[Move, "Rewire"]:
        removals = open_candidates(space, applied, None)
        # First-order costs are finite for bridges too, which may go if the new link joins their two sides.
        costs = jnp.where(removals < 0, removals * engine.forms().slope(space.measure, space.tau), jnp.inf)

        prices = None if space.limits is None else space.limits.prices
        priority = None if prices is None else (prices / jnp.maximum(prices.max(), 1e-30) + 1e-9) ** -self.power

        def rank(move: Move) -> Scalar:
            return 1 if priority is None else at(priority, move.indices[0])  # pyright: ignore[reportReturnType]

        def try_next(_: Array, state: tuple[Array, Move]) -> tuple[Array, Move]:
            costs, best = state
            index, cost = least(costs)
            move = _swap(space, engine, applied, index, at(removals, index), priority)
            better = (cost < jnp.inf) & ((move.change + engine.negligible) * rank(move) < best.change * rank(best))
            return costs.at[jnp.divmod(index, costs.shape[1])].set(jnp.inf), _either(better, move, best)

        return jax.lax.fori_loop(0, self.shortlist, try_next, (costs, _no_move(costs.dtype, Status.EXHAUSTED)))[1], self


class Exchange(NamedTuple):
    """Local search: go round the chosen links, and trade each for the best unused one if that lowers ρ.

    Each of the first `open_slots` of `slots` holds a chosen link's index or EMPTY, and at most k ever open. Unless
    the count is `fixed`, a link may also be taken back alone, and an empty slot filled. The search ends after a
    round with no gain, or when its `tries` are spent.
    """

    slots: Int[Array, " capacity"]
    open_slots: Index
    k: Index
    tries: Index
    fixed: Flag
    cursor: Index

    def choose(self, space: Space, engine: Engine, applied: Cells) -> tuple[Move, "Exchange"]:
        def keeps_looking(state: tuple[Array, Move]) -> Array:
            tried, move = state
            return (move.status != GOES_ON) & (tried < jnp.minimum(self.open_slots, self.tries))

        def try_slot(state: tuple[Array, Move]) -> tuple[Array, Move]:
            held = self.slots[(self.cursor + state[0]) % self.open_slots]
            index = jnp.maximum(held, 0)
            undo = jnp.where(held == EMPTY, 0, -at(applied, index))
            trade = _swap(space, engine, applied, index, undo)
            alone = forms_at(engine, index).change(space.measure, space.tau, undo)
            if space.longest_delay is not None:
                load = space.longest_delay * undo * at(engine.resistance[space.margin_guard], index)
                alone = jnp.where(load < 1 - 1e-9, alone, jnp.inf)
            take_back = Move(jnp.stack([index, index]), jnp.stack([undo, 0 * undo]), alone, status_of(engine, alone))
            return state[0] + 1, _either(jnp.logical_not(self.fixed) & (alone < trade.change), take_back, trade)

        tried, move = jax.lax.while_loop(
            keeps_looking, try_slot, (jnp.int32(0), _no_move(applied.dtype, Status.NO_GAIN))
        )
        slot = (self.cursor + tried - 1) % self.open_slots
        arrives = (move.amounts != 0) & (move.indices != self.slots[slot])
        newcomer = jnp.where(arrives, move.indices, EMPTY).max()
        open_slots = jnp.minimum(self.k, self.open_slots + (slot == self.open_slots - 1).astype("int32"))
        slots = self.slots.at[slot].set(newcomer)
        return move, self._replace(slots=slots, open_slots=open_slots, tries=self.tries - tried, cursor=slot + 1)
