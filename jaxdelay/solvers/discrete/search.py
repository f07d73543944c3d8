"""The loop of every discrete search, written once. A rule picks each move and the engine applies it."""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.measure.arrays import Scalar, in_any_of_the_batch
from jaxdelay.solvers.discrete.engine import Engine, apply, build, fold
from jaxdelay.solvers.discrete.grids import Cells, Index, at, put
from jaxdelay.solvers.discrete.space import Space
from jaxdelay.solvers.status import Status

GOES_ON = Status.COMPLETE.code


class Move(NamedTuple):
    """Amounts to add to one link or two, the change in ρ, and the code of a status: GOES_ON, or why to stop."""

    indices: Int[Array, " links"]
    amounts: Float[Array, " links"]
    change: Scalar
    status: Index


class Rule(Protocol):
    """How a search picks. It is a pytree, so its settings and its memory are data and cause no recompiling."""

    def choose(self, space: Space, engine: Engine, applied: Cells) -> tuple[Move, Self]:
        """The next move, and the rule for the step after. A move of zero amounts passes the step."""
        ...


class Search(NamedTuple):
    """Where a search stands: the weight `applied` to each link, and a log of its `moves` so far.

    `history` has the measure at the start and after each move. Its last entry is `stale` if it needs a new engine.
    """

    rule: Rule
    applied: Cells
    steps_left: Index
    status: Index
    moves: Index
    indices: Int[Array, "capacity 2"]
    history: Float[Array, " capacity"]
    stale: Bool[Array, ""]

    def goes_on(self) -> Bool[Array, ""]:
        """Whether the engine may take another step."""
        return (self.steps_left > 0) & (self.status == GOES_ON) & ~self.stale


def begin(rule: Rule, applied: Cells, steps: Index | int, capacity: int) -> Search:
    """A search of at most `steps` steps, which must not outnumber the `capacity` of its log."""
    log = np.zeros((capacity + 1, 2), "int32"), np.zeros(capacity + 2, applied.dtype), np.True_
    return Search(rule, applied, np.int32(0) + steps, np.int32(GOES_ON), np.int32(0), *log)  # pyright: ignore


def advance(space: Space, search: Search) -> Search:
    """Build an engine, and go on until the search ends or goes stale.

    Under `vmap` all take their steps together and the finished pass, so that no step copies the engine.
    """
    engine = build(space, search.applied)
    search = search._replace(history=put(search.history, engine.value, search.moves), stale=jnp.array(False))

    def goes_on(state: tuple[Search, Engine]) -> Array:
        return in_any_of_the_batch(state[0].goes_on())

    def take_block(state: tuple[Search, Engine]) -> tuple[Search, Engine]:
        # A loop that runs once or never: unlike a branch, it updates the matrices in place.
        state = state[0], jax.lax.while_loop(lambda engine: engine.waiting > 0, fold, state[1])
        return jax.lax.while_loop(lambda state: goes_on(state) & state[1].has_room(), take_step, state)

    def take_step(state: tuple[Search, Engine]) -> tuple[Search, Engine]:
        return _take_step(space, *state)

    return jax.lax.while_loop(goes_on, take_block, (search, engine))[0]


def finish(space: Space, search: Search) -> Search:
    """Take a new search to its end."""
    return jax.lax.while_loop(lambda search: search.stale, lambda search: advance(space, search), search)


def _take_step(space: Space, search: Search, engine: Engine) -> tuple[Search, Engine]:
    (move, rule), active, applied = search.rule.choose(space, engine, search.applied), search.goes_on(), search.applied
    amounts, width = jnp.where(active & (move.status == GOES_ON), move.amounts, 0), np.int32(applied.shape[1])
    for index, amount in zip(move.indices, amounts, strict=True):
        engine, cell = apply(space, engine, index, amount), (jax.lax.div(index, width), jax.lax.rem(index, width))
        total = jax.lax.dynamic_slice(applied, cell, (1, 1), allow_negative_indices=False) + amount
        applied = jax.lax.dynamic_update_slice(applied, total, cell, allow_negative_indices=False)
    # A step that moves nothing writes past the log's end, where the next move will overwrite it.
    return Search(
        jax.tree.map(lambda new, old: old if new is old else jnp.where(active, new, old), rule, search.rule),
        applied,
        search.steps_left - active.astype("int32"),
        jnp.where(active, move.status, search.status),
        search.moves + jnp.any(amounts != 0).astype("int32"),
        put(search.indices, jnp.broadcast_to(move.indices, 2), search.moves),
        put(search.history, at(search.history, search.moves) + move.change, search.moves + 1),
        jnp.where(active, ~(engine.rounding < 1), search.stale),
    ), engine
