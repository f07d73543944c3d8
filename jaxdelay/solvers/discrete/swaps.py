"""Rules that move two links a turn, one in and one out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.solvers.discrete.engine import Engine, Task, at, forms_at, swap_changes
from jaxdelay.solvers.discrete.grids import least
from jaxdelay.solvers.discrete.rules import ending, unused
from jaxdelay.solvers.discrete.search import Ending, Move

EMPTY = -1


def _swap(task: Task, engine: Engine, index: Array, amount: Array, amounts: Array) -> Move:
    """The best partner among `amounts`. The addition comes first, so the network is connected in between."""
    partner, change = least(swap_changes(task, engine, index, amount, amounts))
    indices, both = jnp.stack([index, partner]), jnp.stack([amount, at(task.offer, partner)])
    flip = amount < 0
    return Move(
        jnp.where(flip, indices[::-1], indices), jnp.where(flip, both[::-1], both), change, ending(engine, change)
    )


def _no_move(dtype: Any, why: Ending) -> Move:
    return Move(jnp.zeros(2, "int32"), jnp.zeros(2, dtype), jnp.array(jnp.inf, dtype), jnp.int32(why))


def _either(condition: Array, one: Move, other: Move) -> Move:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


class Rewire(NamedTuple):
    """Drop one link and add another: the best such pair, over the `shortlist` links that are least missed."""

    shortlist: Any

    def choose(self, task: Task, engine: Engine, applied: Array) -> tuple[Move, "Rewire"]:
        offers = unused(task, applied)
        # First-order costs are finite for bridges too, which may go if the new link joins their two sides.
        costs = jnp.where(offers < 0, offers * engine.forms().slope(task.measure, task.tau), jnp.inf)

        def try_next(_: Array, state: tuple[Array, Move]) -> tuple[Array, Move]:
            costs, best = state
            index, cost = least(costs)
            move = _swap(task, engine, index, at(offers, index), jnp.maximum(offers, 0))
            better = (cost < jnp.inf) & (move.change < best.change - engine.negligible)
            return costs.at[jnp.divmod(index, costs.shape[1])].set(jnp.inf), _either(better, move, best)

        return jax.lax.fori_loop(0, self.shortlist, try_next, (costs, _no_move(costs.dtype, Ending.EXHAUSTED)))[1], self


class Exchange(NamedTuple):
    """Local search: go round the chosen links, and trade each for the best unused one if that lowers ρ.

    Each of the first `open_slots` of `slots` holds a chosen link's index or EMPTY, and at most k ever open. Unless
    the count is `fixed`, a link may also be taken back alone, and an empty slot filled. The search ends after a
    round with no gain, or when its `tries` are spent.
    """

    slots: Any
    open_slots: Any
    k: Any
    tries: Any
    fixed: Any
    cursor: Any

    def choose(self, task: Task, engine: Engine, applied: Array) -> tuple[Move, "Exchange"]:
        offers = unused(task, applied)

        def keeps_looking(state: tuple[Array, Move]) -> Array:
            tried, move = state
            return (move.ending != Ending.COMPLETE.value) & (tried < jnp.minimum(self.open_slots, self.tries))

        def try_slot(state: tuple[Array, Move]) -> tuple[Array, Move]:
            held = self.slots[(self.cursor + state[0]) % self.open_slots]
            index = jnp.maximum(held, 0)
            undo = jnp.where(held == EMPTY, 0, -at(applied, index))
            trade = _swap(task, engine, index, undo, offers)
            alone = forms_at(engine, index).change(task.measure, task.tau, undo)
            take_back = Move(jnp.stack([index, index]), jnp.stack([undo, 0 * undo]), alone, ending(engine, alone))
            return state[0] + 1, _either(~self.fixed & (alone < trade.change), take_back, trade)

        tried, move = jax.lax.while_loop(
            keeps_looking, try_slot, (jnp.int32(0), _no_move(offers.dtype, Ending.NO_GAIN))
        )
        slot = (self.cursor + tried - 1) % self.open_slots
        arrives = (move.amounts != 0) & (move.indices != self.slots[slot])
        newcomer = jnp.where(arrives, move.indices, EMPTY).max()
        open_slots = jnp.minimum(self.k, self.open_slots + (slot == self.open_slots - 1))
        slots = self.slots.at[slot].set(newcomer)
        return move, self._replace(slots=slots, open_slots=open_slots, tries=self.tries - tried, cursor=slot + 1)
