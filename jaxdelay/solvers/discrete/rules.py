"""Rules that move one link a turn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.solvers.discrete.engine import Engine, Task, at, forms_at, single_changes
from jaxdelay.solvers.discrete.grids import least
from jaxdelay.solvers.discrete.search import Ending, Move

_SHARE_OF_STABILITY_WEIGHT = 0.999


def unused(task: Task, applied: Array) -> Array:
    """The offers on links that have not moved."""
    return jnp.where(applied == 0, task.offer, 0)


def ending(engine: Engine, change: Array, forced: Any = False) -> Array:
    """What a best `change` in ρ means for the search."""
    helps = forced | (change < -engine.negligible)
    return jnp.int32(jnp.where(change < jnp.inf, jnp.where(helps, Ending.COMPLETE, Ending.NO_GAIN), Ending.EXHAUSTED))


class Best(NamedTuple):
    """The paper's Simple Greedy: the link that lowers ρ most. If `forced`, also when the best link raises it."""

    forced: Any = False

    def choose(self, task: Task, engine: Engine, applied: Array) -> tuple[Move, "Best"]:
        index, change = least(single_changes(task, engine, unused(task, applied)))
        return Move(index[None], at(task.offer, index)[None], change, ending(engine, change, self.forced)), self


class Preferred(NamedTuple):
    """Among the links that help, the one of highest `priority`. It rounds a relaxation."""

    priority: Any
    forced: Any = False

    def choose(self, task: Task, engine: Engine, applied: Array) -> tuple[Move, "Preferred"]:
        changes = single_changes(task, engine, unused(task, applied))
        eligible = changes < jnp.where(self.forced, jnp.inf, -engine.negligible)
        index, rank = least(jnp.where(eligible, -self.priority, jnp.inf))
        change = jnp.where(rank < jnp.inf, at(changes, index), changes.min())
        return Move(index[None], at(task.offer, index)[None], change, ending(engine, change, self.forced)), self


class AnyOfTheBest(NamedTuple):
    """The paper's Random Greedy: one of the k best, at random.

    Its 2k - 1 dummies gain nothing, so they fill the places among the k best that helpful links leave open.
    Drawing one passes the turn.
    """

    key: Array
    k: Any

    def choose(self, task: Task, engine: Engine, applied: Array) -> tuple[Move, "AnyOfTheBest"]:
        changes = single_changes(task, engine, unused(task, applied))
        key, draw = jax.random.split(self.key)
        best = changes.min()
        gains = jnp.where(changes < -engine.negligible, changes / best, 0)
        index = _ranked(gains.ravel(), jax.random.randint(draw, (), 0, self.k, "int32"))
        amount = jnp.where(at(gains, index) > 0, at(task.offer, index), 0)
        return Move(index[None], amount[None], at(changes, index), ending(engine, best)), self._replace(key=key)


def _ranked(gains: Array, rank: Array) -> Array:
    """The index of the entry with `rank` entries ahead of it, for gains in [0, 1]; past the end, of a zero.

    Non-negative floats are ordered like their bits, so the value is found one bit at a time, with no sort.
    """
    bits = jax.lax.bitcast_convert_type(gains.astype("float32"), jnp.int32)

    def decide(bit: Array, value: Array) -> Array:
        higher = value + (jnp.int32(2**29) >> jnp.int32(bit))
        return jnp.where(jnp.sum(bits >= higher, dtype="int32") > rank, higher, value)

    value = jax.lax.fori_loop(0, 30, decide, jnp.int32(0))
    place_among_equals = jnp.where(value > 0, rank - jnp.sum(bits > value, dtype="int32"), 0)
    return jnp.argmax(jnp.cumsum(bits == value, dtype="int32") > place_among_equals).astype("int32")


class Steepest(NamedTuple):
    """The link of most negative sensitivity, at its best weight. The task's offers are caps."""

    def choose(self, task: Task, engine: Engine, applied: Array) -> tuple[Move, "Steepest"]:
        measure, tau = task.measure, task.tau
        index, slope = least(jnp.where(unused(task, applied) > 0, engine.forms().slope(measure, tau), jnp.inf))
        forms = forms_at(engine, index)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            terms = zip(measure.terms(tau), forms.resistance, forms.biharmonic, strict=True)
            there = forms._replace(biharmonic=[b / (1 + term.slope * middle * a) ** 2 for term, a, b in terms])
            falling = there.slope(measure, tau) < 0
            return jnp.where(falling, middle, low), jnp.where(falling, high, middle)

        cap = jnp.minimum(at(task.offer, index), _SHARE_OF_STABILITY_WEIGHT / (tau * forms.resistance[1]))
        _, weight = jax.lax.fori_loop(0, 100, halve, (jnp.zeros_like(cap), cap))
        change = jnp.where((slope < jnp.inf) & (cap < jnp.inf), forms.change(measure, tau, weight), jnp.inf)
        return Move(index[None], weight[None], change, ending(engine, change)), self
