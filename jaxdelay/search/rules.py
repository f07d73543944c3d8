"""Rules that move one link a step. Each is written once, and runs on every scorer, compiled or on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxdelay.compute.backend import repeat, xp
from jaxdelay.search.grids import Cells, Flag, Index, Number, at, least
from jaxdelay.search.interface import EXHAUSTED, GOES_ON, NO_GAIN, Move, Position, Scores


def verdict_on(change: Number, scores: Scores, forced: Flag = False) -> Index:
    """What the best change in the measure means for the search."""
    helps = forced | (change < -scores.negligible)
    return xp.where(change < xp.inf, xp.where(helps, GOES_ON, NO_GAIN), EXHAUSTED).astype("int32")


class Best(NamedTuple):
    """The paper's Simple Greedy: the link that lowers ρ most. If `forced`, also when the best link raises it."""

    forced: Flag = False

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Best"]:
        index, change = least(scores.changes(position.open_weights()))
        amount = at(position.space.weights, index)
        return Move(index[None], amount[None], change, verdict_on(change, scores, self.forced)), self


class Preferred(NamedTuple):
    """Among the links that help, the one of highest `priority`, times its gain if `by_gain`.

    Shares as priorities round a relaxation, one over the price picks by gain per price, and ones give `Best`.
    """

    priority: Cells
    by_gain: Flag
    forced: Flag = False

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Preferred"]:
        changes = scores.changes(position.open_weights())
        eligible = changes < xp.where(self.forced, xp.inf, -scores.negligible)
        ranks = self.priority * xp.where(self.by_gain, changes, -1)
        index, rank = least(xp.where(eligible, ranks, xp.inf))
        change = xp.where(rank < xp.inf, at(changes, index), changes.min())
        amount = at(position.space.weights, index)
        return Move(index[None], amount[None], change, verdict_on(change, scores, self.forced)), self


class AnyOfTheBest(NamedTuple):
    """The paper's Random Greedy: one of the k best, at random.

    Its 2k - 1 dummies gain nothing, so they fill the places among the k best that helpful links leave open.
    Drawing one passes the step.
    """

    key: Any
    k: Index

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "AnyOfTheBest"]:
        changes = scores.changes(position.open_weights())
        best = changes.min()
        gains = xp.where(changes < -scores.negligible, changes / best, 0)
        key, draw = jax.random.split(self.key)
        rank = xp.asarray(jax.random.randint(draw, (), 0, self.k, "int32"))
        index = _ranked(gains.ravel(), rank)
        amount = xp.where(at(gains, index) > 0, at(position.space.weights, index), 0)
        return Move(index[None], amount[None], at(changes, index), verdict_on(best, scores)), self._replace(key=key)


def _ranked(gains: Float[Any, " cells"], rank: Index) -> Index:
    """The index of the entry with `rank` entries ahead of it, for gains in [0, 1]; past the end, of a zero.

    Non-negative floats are ordered like their bits, so the value is found one bit at a time, with no sort.
    """
    bits = gains.astype("float32").view("int32")

    def decide(state: tuple[Index, Index]) -> tuple[Index, Index]:
        value, bit = state
        enough_above = xp.sum(bits >= value + bit, dtype="int32") > rank
        return xp.where(enough_above, value + bit, value), bit // 2

    value, _ = repeat(30, decide, (np.int32(0), np.int32(2**29)))
    place_among_equals = xp.where(value > 0, rank - xp.sum(bits > value, dtype="int32"), 0)
    return xp.argmax(xp.cumsum(bits == value, dtype="int32") > place_among_equals).astype("int32")


class Steepest(NamedTuple):
    """The link of most negative sensitivity, at its best weight. The space's weights are caps."""

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Steepest"]:
        caps = position.open_weights()
        index, slope = least(xp.where(caps > 0, scores.slopes(), xp.inf))
        weight, change = scores.best_weight(index, at(caps, index))
        change = xp.where(slope < xp.inf, change, xp.inf)
        return Move(index[None], weight[None], change, verdict_on(change, scores)), self
