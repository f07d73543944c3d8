"""Greedy search: the rules that move one link a step, and the searches that follow them."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Flag
from jaxdelay.compute.backend import xp
from jaxdelay.compute.batching import together
from jaxdelay.compute.loops import repeat
from jaxdelay.search.grids import Index, at, least
from jaxdelay.search.rule import Move, Position, Scores, verdict_on
from jaxdelay.search.scorer import Hints
from jaxdelay.search.searcher import Moves, Searcher
from jaxdelay.stopping import time_is_up

_LONG_SEARCH = 256  # moves
_KEYS_AT_ONCE = 1024


class Best(NamedTuple):
    """The paper's Simple Greedy: the link that lowers ρ most. If `forced`, also when the best link raises it."""

    forced: Flag = False

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Best"]:
        index, change = least(scores.changes(position.open_weights()))
        amount = at(position.weights, index)
        return Move(index[None], amount[None], change, verdict_on(change, scores, self.forced)), self


class Preferred(NamedTuple):
    """Among the links that help, the one of highest priority, times its gain if `by_gain`.

    Shares as priorities round a relaxation, one over the price picks by gain per price, and ones give `Best`.
    """

    by_gain: Flag
    forced: Flag = False

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Preferred"]:
        changes = scores.changes(position.open_weights())
        eligible = changes < xp.where(self.forced, xp.inf, -scores.negligible)
        ranks = xp.where(self.by_gain, changes, -1) * cast(Array, position.priority)
        index, rank = least(xp.where(eligible, ranks, xp.inf))
        change = xp.where(rank < xp.inf, at(changes, index), changes.min())
        amount = at(position.weights, index)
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
        amount = xp.where(at(gains, index) > 0, at(position.weights, index), 0)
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
    """The link of most negative sensitivity, at its best weight. The position's weights are caps."""

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Steepest"]:
        caps = position.open_weights()
        index, slope = least(xp.where(caps > 0, scores.slopes(), xp.inf))
        weight, change = scores.best_weight(index, at(caps, index))
        change = xp.where(slope < xp.inf, change, xp.inf)
        return Move(index[None], weight[None], change, verdict_on(change, scores)), self


def price_powers(searcher: Searcher) -> tuple[int, ...]:
    """Under a budget, both picking by gain and by gain per price are tried, since either can fail."""
    return (0,) if searcher.candidates.budget is None else (0, 1)


def by_gain(searcher: Searcher, k: int, power: float, forced: bool, doing: str = "choosing links") -> Moves:
    """Each step takes the link of most gain over a power of its price. All powers share their compiled code."""
    return searcher.follow(doing, Preferred(True, forced), k, Hints(price_power=power))


def greedy_moves(searcher: Searcher, k: int, exactly: bool = False, *, shares_code: bool = False) -> Moves:
    """The paper's greedy. If it `shares_code`, it runs on the compiled code that other priorities need too."""
    if searcher.candidates.budget is None and not shares_code:
        return searcher.follow("choosing links", Best(exactly), k, Hints(is_long=min(k, searcher.size) > _LONG_SEARCH))
    return best_of([by_gain(searcher, k, power, exactly) for power in price_powers(searcher)])


def random_runs(searcher: Searcher, k: int, runs: int) -> list[Moves]:
    """So many runs of the paper's Random Greedy, which go to the device in batches."""
    k = searcher.most_links(k)
    batch = min(searcher.scorer.runs_at_once(), _KEYS_AT_ONCE)
    tried = []
    for first in range(0, runs, batch):
        if tried and time_is_up():
            break
        keys = np.asarray(_keys(np.int64(searcher.scorer.task.seed), first))[: min(batch, runs - first)]
        jobs = [partial(searcher.follow, "random runs", AnyOfTheBest(key, np.int32(k)), k) for key in keys]
        for moves in together(jobs):
            if isinstance(moves, Exception):
                raise moves
            tried.append(moves)
    return tried


def best_of(tried: list[Moves]) -> Moves:
    """The first of those that end lowest."""
    return min(tried, key=lambda moves: moves.rank)


@jax.jit
def _keys(seed: jax.Array, first: int) -> jax.Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.PRNGKey(seed), first + np.arange(_KEYS_AT_ONCE))
