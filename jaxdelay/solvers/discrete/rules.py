"""Rules that move one link a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxdelay.measure.arrays import Scalar
from jaxdelay.solvers.discrete.engine import Engine, forms_at, open_candidates, single_changes
from jaxdelay.solvers.discrete.grids import Cells, Index, at, least
from jaxdelay.solvers.discrete.search import GOES_ON, Move
from jaxdelay.solvers.discrete.space import Space
from jaxdelay.solvers.status import Status

Flag = Bool[Array, ""] | bool

_SHARE_OF_STABILITY_WEIGHT = 0.999


def status_of(engine: Engine, change: Scalar, forced: Flag = False) -> Index:
    """What a best `change` in ρ means for the search."""
    helps = forced | (change < -engine.negligible)
    return jnp.int32(jnp.where(change < jnp.inf, jnp.where(helps, GOES_ON, Status.NO_GAIN.code), Status.EXHAUSTED.code))


class Best(NamedTuple):
    """The paper's Simple Greedy: the link that lowers ρ most. If `forced`, also when the best link raises it."""

    forced: Flag = False

    def choose(self, space: Space, engine: Engine, applied: Cells) -> tuple[Move, "Best"]:
        index, change = least(single_changes(space, engine, open_candidates(space, applied, engine.left)))
        return Move(index[None], at(space.weights, index)[None], change, status_of(engine, change, self.forced)), self


class Preferred(NamedTuple):
    """Among the links that help, the one of highest `priority`, times its gain if `by_gain`.

    Shares as priorities round a relaxation, one over the price picks by gain per price, and ones give `Best`.
    """

    priority: Cells | np.ndarray
    by_gain: Flag
    forced: Flag = False

    def choose(self, space: Space, engine: Engine, applied: Cells) -> tuple[Move, "Preferred"]:
        changes = single_changes(space, engine, open_candidates(space, applied, engine.left))
        eligible = changes < jnp.where(self.forced, jnp.inf, -engine.negligible)
        index, rank = least(jnp.where(eligible, self.priority * jnp.where(self.by_gain, changes, -1), jnp.inf))
        change = jnp.where(rank < jnp.inf, at(changes, index), changes.min())
        return Move(index[None], at(space.weights, index)[None], change, status_of(engine, change, self.forced)), self


class AnyOfTheBest(NamedTuple):
    """The paper's Random Greedy: one of the k best, at random.

    Its 2k - 1 dummies gain nothing, so they fill the places among the k best that helpful links leave open.
    Drawing one passes the step.
    """

    key: PRNGKeyArray
    k: Index | np.int32

    def choose(self, space: Space, engine: Engine, applied: Cells) -> tuple[Move, "AnyOfTheBest"]:
        changes = single_changes(space, engine, open_candidates(space, applied, engine.left))
        key, draw = jax.random.split(self.key)
        best = changes.min()
        gains = jnp.where(changes < -engine.negligible, changes / best, 0)
        index = _ranked(gains.ravel(), jax.random.randint(draw, (), 0, self.k, "int32"))
        amount = jnp.where(at(gains, index) > 0, at(space.weights, index), 0)
        return Move(index[None], amount[None], at(changes, index), status_of(engine, best)), self._replace(key=key)


def _ranked(gains: Float[Array, " cells"], rank: Index) -> Index:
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
    """The link of most negative sensitivity, at its best weight. The space's weights are caps."""

    def choose(self, space: Space, engine: Engine, applied: Cells) -> tuple[Move, "Steepest"]:
        measure, tau = space.measure, space.tau
        index, slope = least(
            jnp.where(open_candidates(space, applied, engine.left) > 0, engine.forms().slope(measure, tau), jnp.inf)
        )
        forms = forms_at(engine, index)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            terms = zip(measure.terms(tau), forms.resistance, forms.biharmonic, strict=True)
            there = forms._replace(biharmonic=[b / (1 + term.slope * middle * a) ** 2 for term, a, b in terms])
            falling = there.slope(measure, tau) < 0
            return jnp.where(falling, middle, low), jnp.where(falling, high, middle)

        load = -space.terms()[space.margin_guard].slope * at(engine.resistance[space.margin_guard], index)
        cap = jnp.minimum(at(space.weights, index), _SHARE_OF_STABILITY_WEIGHT / abs(load))
        _, weight = jax.lax.fori_loop(0, 100, halve, (jnp.zeros_like(cap), cap))
        change = jnp.where((slope < jnp.inf) & (cap < jnp.inf), forms.change(measure, tau, weight), jnp.inf)
        return Move(index[None], weight[None], change, status_of(engine, change)), self
