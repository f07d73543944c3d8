"""The compiled loop: a rule picks each move, and the engine applies it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxdelay.compute.arrays import in_any_of_the_batch
from jaxdelay.search.engine.engine import Engine, Updates
from jaxdelay.search.engine.inverses import Inverses, Matrices, Tracked, invert
from jaxdelay.search.grids import Cells, Flag, Index, Number, at, with_row
from jaxdelay.search.interface import GOES_ON, Played, Position, Rule
from jaxdelay.search.space import Limits, Space


class Progress(NamedTuple):
    """The weight `applied` to each link, and a log of the `moves` so far.

    `history` has the measure at the start and after each move. Its last entry is `stale` if it needs a new engine.
    """

    rule: Rule
    applied: Cells
    steps_left: Index
    verdict: Index
    moves: Index
    indices: Int[Any, "capacity 2"]
    history: Float[Any, " capacity"]
    stale: Flag

    @classmethod
    def at_start(cls, rule: Rule, applied: Cells, steps: Index, capacity: int) -> "Progress":
        """For at most `steps` steps, which must not outnumber the `capacity` of the log."""
        indices = np.zeros((capacity + 1, 2), "int32")
        history = np.zeros(capacity + 2, applied.dtype)
        return cls(rule, applied, np.int32(0) + steps, np.int32(GOES_ON), np.int32(0), indices, history, np.True_)

    def goes_on(self) -> Flag:
        """Whether the engine may take another step."""
        return (self.steps_left > 0) & (self.verdict == GOES_ON) & ~self.stale

    def played(self, steps: int) -> Played:
        """On the host, for a loop that was allowed so many steps."""
        moves = int(self.moves)
        spent = steps - int(self.steps_left)
        history = self.history[: moves + 1]
        return Played(
            self.rule, self.indices[:moves], self.applied, history, spent, int(self.verdict), bool(self.stale)
        )


class _State(NamedTuple):
    progress: Progress
    engine: Engine
    left: Limits | None


def advance(space: Space, tracked: Tracked, inverses: Inverses, progress: Progress) -> Progress:
    """Go on from these inverses, which hold what is applied so far, until the search ends or goes stale.

    Under `vmap` all take their steps together and the finished pass, so that no step copies the engine.
    """
    history = with_row(progress.history, inverses.value, progress.moves)
    progress = progress._replace(history=history, stale=jnp.array(False))

    def goes_on(state: _State) -> Flag:
        return in_any_of_the_batch(state.progress.goes_on())

    def take_block(state: _State) -> _State:
        # A loop that runs once or never: unlike a branch, it updates the matrices in place.
        engine = jax.lax.while_loop(lambda engine: engine.waiting > 0, Engine.folded, state.engine)
        return jax.lax.while_loop(
            lambda state: goes_on(state) & state.engine.has_room(),
            lambda state: _take_step(space, tracked, state),
            state._replace(engine=engine),
        )

    start = _State(progress, Engine.of(inverses, space.grid), space.left_after(progress.applied))
    return jax.lax.while_loop(goes_on, take_block, start).progress


def invert_and_advance(space: Space, tracked: Tracked, matrices: Matrices, progress: Progress) -> Progress:
    """`advance`, from the network with nothing applied."""
    return advance(space, tracked, invert(matrices, tracked, space.grid, progress.applied), progress)


def finish(space: Space, tracked: Tracked, matrices: Matrices, progress: Progress) -> Progress:
    """Take a new search to its end, with no return to the host."""
    return jax.lax.while_loop(
        lambda progress: progress.stale,
        lambda progress: invert_and_advance(space, tracked, matrices, progress),
        progress,
    )


def _take_step(space: Space, tracked: Tracked, state: _State) -> _State:
    progress, engine, left = state
    applied = progress.applied
    move, rule = progress.rule.choose(Position(space, applied, left), Updates(tracked, space.grid, engine))
    active = progress.goes_on()
    amounts = jnp.where(active & (move.verdict == GOES_ON), move.amounts, 0)
    for index, amount in zip(move.indices, amounts, strict=True):
        engine = Updates(tracked, space.grid, engine).applying(index, amount)
        left = space.left_after_move(left, index, amount)
        applied = _added(applied, index, amount)
    # A step that moves nothing writes past the log's end, where the next move will overwrite it.
    progress = Progress(
        rule=jax.tree.map(lambda new, old: old if new is old else jnp.where(active, new, old), rule, progress.rule),
        applied=applied,
        steps_left=progress.steps_left - active.astype("int32"),
        verdict=jnp.where(active, move.verdict, progress.verdict),
        moves=progress.moves + jnp.any(amounts != 0).astype("int32"),
        indices=with_row(progress.indices, jnp.broadcast_to(move.indices, 2), progress.moves),
        history=with_row(progress.history, at(progress.history, progress.moves) + move.change, progress.moves + 1),
        stale=jnp.where(active, ~(engine.rounding < 1), progress.stale),
    )
    return _State(progress, engine, left)


def _added(cells: Cells, index: Index, amount: Number) -> Cells:
    """By slices, which XLA updates in place."""
    width = np.int32(cells.shape[1])
    cell = jax.lax.div(index, width), jax.lax.rem(index, width)
    total = jax.lax.dynamic_slice(cells, cell, (1, 1), allow_negative_indices=False) + amount
    return jax.lax.dynamic_update_slice(cells, total, cell, allow_negative_indices=False)
