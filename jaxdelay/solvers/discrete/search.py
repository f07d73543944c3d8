"""The loop of every discrete search, written once. A rule picks each move and the engine applies it."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.solvers.discrete.engine import Engine, Task, apply, at, build, fold, put


class Ending(IntEnum):
    """Why a search ended."""

    COMPLETE = 0
    NO_GAIN = 1
    EXHAUSTED = 2


class Move(NamedTuple):
    """Amounts to add to one link or two, the change in ρ, and an `Ending`: COMPLETE unless the search must stop."""

    indices: Array
    amounts: Array
    change: Array
    ending: Array


class Rule(Protocol):
    """How a search picks. It is a pytree, so its settings and its memory are data and cause no recompiling."""

    def choose(self, task: Task, engine: Engine, applied: Array) -> tuple[Move, Any]:
        """The next move, and the rule for the turn after. A move of zero amounts passes the turn."""
        ...


class Walk(NamedTuple):
    """Where a search stands: the weight `applied` to each link, and a log of its `moves` so far.

    `history` has the measure at the start and after each move. Its last entry is `stale` if it needs a new engine.
    """

    rule: Any
    applied: Array
    turns_left: Array
    ending: Array
    moves: Array
    indices: Array
    history: Array
    stale: Array


@jax.jit(static_argnames="capacity")
def begin(task: Task, rule: Rule, turns: Any, capacity: int, applied: Array | None = None) -> Walk:
    """A walk of at most `turns` turns that logs up to `capacity` moves."""
    applied = jnp.zeros_like(task.offer) if applied is None else applied
    log = jnp.zeros((max(capacity, 1), 2), "int32"), jnp.zeros(capacity + 1, applied.dtype), jnp.array(True)
    return Walk(rule, applied, jnp.int32(turns), jnp.int32(Ending.COMPLETE), jnp.int32(0), *log)


def search(task: Task, walk: Walk, loop: Callable[..., Any] = jax.lax.while_loop) -> Walk:
    """Take the walk to its end. `loop` runs the outer loops: compiled by default, or on the host to report progress."""

    def until_worn(walk: Walk) -> Walk:
        engine = build(task, walk.applied)
        start = _refresh(walk, engine.value), engine
        return loop(lambda state: _can_go_on(state[0]), lambda state: _take_block(task, *state), start)[0]

    return loop(lambda walk: walk.stale, until_worn, walk)


@jax.jit
def _refresh(walk: Walk, value: Array) -> Walk:
    return walk._replace(history=put(walk.history, value, walk.moves), stale=jnp.array(False))


@jax.jit
def _can_go_on(walk: Walk) -> Array:
    return (walk.turns_left > 0) & (walk.ending == Ending.COMPLETE.value) & ~walk.stale


@jax.jit(donate_argnums=(1, 2))
def _take_block(task: Task, walk: Walk, engine: Engine) -> tuple[Walk, Engine]:
    # A loop that runs once or never: unlike a branch, it updates the matrices in place.
    engine = jax.lax.while_loop(lambda engine: engine.waiting > 0, fold, engine)

    def has_room(state: tuple[Walk, Engine]) -> Array:
        return _can_go_on(state[0]) & state[1].has_room()

    return jax.lax.while_loop(has_room, lambda state: _take_turn(task, *state), (walk, engine))


def _take_turn(task: Task, walk: Walk, engine: Engine) -> tuple[Walk, Engine]:
    move, rule = walk.rule.choose(task, engine, walk.applied)
    amounts, applied = jnp.where(move.ending == Ending.COMPLETE.value, move.amounts, 0), walk.applied
    for index, amount in zip(move.indices, amounts, strict=True):
        engine = apply(task, engine, index, amount)
        cell = jax.lax.div(index, jnp.int32(applied.shape[1])), jax.lax.rem(index, jnp.int32(applied.shape[1]))
        applied = jax.lax.dynamic_update_slice(applied, jax.lax.dynamic_slice(applied, cell, (1, 1)) + amount, cell)
    # A turn that moves nothing writes past the log's end, where the next move will overwrite it.
    return Walk(
        rule,
        applied,
        walk.turns_left - 1,
        move.ending,
        walk.moves + jnp.any(amounts != 0),
        put(walk.indices, jnp.broadcast_to(move.indices, 2), walk.moves),
        put(walk.history, at(walk.history, walk.moves) + move.change, walk.moves + 1),
        ~(engine.wear < 1),
    ), engine
