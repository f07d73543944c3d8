"""The compiled loop: a rule picks each move, and the engine applies it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.compute.loops import in_any_of_the_batch
from jaxdelay.model.branches import Branches, Limits
from jaxdelay.search.engine.engine import Engine, Updates
from jaxdelay.search.engine.inverses import Inverses, Matrices, Tracked, invert
from jaxdelay.search.grids import Cells, Flag, Index, Number, at, with_row
from jaxdelay.search.rule import GOES_ON, Position, Rule
from jaxdelay.search.scorer import Leg


class Log(NamedTuple):
    """The `moves` so far, by the `indices` of their cells. A move of one link has it twice.

    `history` has the measure at the start and after each move. Its last entry is `stale` if it needs a new engine.
    """

    rule: Rule
    steps_left: Index
    verdict: Index
    moves: Index
    indices: Int[Any, "capacity 2"]
    history: Float[Any, " capacity"]
    stale: Flag

    @classmethod
    def at_start(cls, rule: Rule, steps: Index, capacity: int, dtype: DTypeLike = float) -> "Log":
        """For at most `steps` steps, which must not outnumber its `capacity`."""
        indices = np.zeros((capacity + 1, 2), "int32")
        history = np.zeros(capacity + 2, dtype)
        return cls(rule, np.int32(0) + steps, np.int32(GOES_ON), np.int32(0), indices, history, np.True_)

    def goes_on(self) -> Flag:
        """Whether the engine may take another step."""
        return (self.steps_left > 0) & (self.verdict == GOES_ON) & ~self.stale

    def leg(self, applied: Floats, steps: int, ends_at: Callable[[Indices], Indices]) -> Leg:
        """On the host, for a loop that was allowed so many steps."""
        moves = int(self.moves)
        cells = np.fromiter(dict.fromkeys(self.indices[:moves].ravel().tolist()), np.int64)  # each once, in order
        touched = Branches(ends_at(cells), applied.ravel()[cells])
        spent = steps - int(self.steps_left)
        return Leg(self.rule, touched, self.history[: moves + 1], spent, int(self.verdict), bool(self.stale))


class _State(NamedTuple):
    log: Log
    engine: Engine
    applied: Cells
    left: Limits | None


def advance(position: Position, tracked: Tracked, inverses: Inverses, log: Log) -> tuple[Log, Cells]:
    """Go on from these inverses, which hold what is applied so far, until the search ends or goes stale.

    Under `vmap` all take their steps together and the finished pass, so that no step copies the engine.
    """
    history = with_row(log.history, inverses.value, log.moves)
    log = log._replace(history=history, stale=jnp.array(False))

    def goes_on(state: _State) -> Flag:
        return in_any_of_the_batch(state.log.goes_on())

    def take_block(state: _State) -> _State:
        # A loop that runs once or never: unlike a branch, it updates the matrices in place.
        engine = jax.lax.while_loop(lambda engine: engine.waiting > 0, Engine.folded, state.engine)
        return jax.lax.while_loop(
            lambda state: goes_on(state) & state.engine.has_room(),
            lambda state: _take_step(position, tracked, state),
            state._replace(engine=engine),
        )

    start = _State(log, Engine.of(inverses, position.grid), position.applied, position.left)
    end = jax.lax.while_loop(goes_on, take_block, start)
    return end.log, end.applied


def invert_and_advance(position: Position, tracked: Tracked, matrices: Matrices, log: Log) -> tuple[Log, Cells]:
    """`advance`, from the matrices with nothing applied."""
    return advance(position, tracked, invert(matrices, tracked, position.grid, position.applied), log)


def finish(position: Position, tracked: Tracked, matrices: Matrices, log: Log) -> tuple[Log, Cells]:
    """Take a new search with no limits to its end, with no return to the host."""

    def with_new_engine(state: tuple[Log, Cells]) -> tuple[Log, Cells]:
        return invert_and_advance(position._replace(applied=state[1]), tracked, matrices, state[0])

    return jax.lax.while_loop(lambda state: state[0].stale, with_new_engine, (log, position.applied))


def _take_step(start: Position, tracked: Tracked, state: _State) -> _State:
    log, engine, applied, left = state
    move, rule = log.rule.choose(start._replace(applied=applied, left=left), Updates(tracked, start.grid, engine))
    active = log.goes_on()
    amounts = jnp.where(active & (move.verdict == GOES_ON), move.amounts, 0)
    for index, amount in zip(move.indices, amounts, strict=True):
        engine = Updates(tracked, start.grid, engine).applying(index, amount)
        left = start._replace(left=left).left_after(index, amount)
        applied = _added(applied, index, amount)
    # A step that moves nothing writes past the log's end, where the next move will overwrite it.
    log = Log(
        rule=jax.tree.map(lambda new, old: old if new is old else jnp.where(active, new, old), rule, log.rule),
        steps_left=log.steps_left - active.astype("int32"),
        verdict=jnp.where(active, move.verdict, log.verdict),
        moves=log.moves + jnp.any(amounts != 0).astype("int32"),
        indices=with_row(log.indices, jnp.broadcast_to(move.indices, 2), log.moves),
        history=with_row(log.history, at(log.history, log.moves) + move.change, log.moves + 1),
        stale=jnp.where(active, ~(engine.rounding < 1), log.stale),
    )
    return _State(log, engine, applied, left)


def _added(cells: Cells, index: Index, amount: Number) -> Cells:
    """By slices, which XLA updates in place."""
    width = np.int32(cells.shape[1])
    cell = jax.lax.div(index, width), jax.lax.rem(index, width)
    total = jax.lax.dynamic_slice(cells, cell, (1, 1), allow_negative_indices=False) + amount
    return jax.lax.dynamic_update_slice(cells, total, cell, allow_negative_indices=False)
