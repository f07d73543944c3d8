"""Greedy searches: by gain, by gain per price, by swaps, and at random."""

import jax
import numpy as np

from jaxdelay.compute.batching import together
from jaxdelay.design.discrete.searcher import Moves, Searcher, Strategy
from jaxdelay.search.candidates import Floats, cheapness
from jaxdelay.search.interface import Board
from jaxdelay.search.rules import AnyOfTheBest, Best, Preferred
from jaxdelay.search.swaps import Rewire

_LONG_SEARCH = 256  # moves
_KEYS_AT_ONCE = 1024


def price_powers(searcher: Searcher) -> tuple[int, ...]:
    """Under a budget, both picking by gain and by gain per price are tried, since either can fail."""
    return (0,) if searcher.candidates.budget is None else (0, 1)


def per_price(board: Board, power: float) -> Floats:
    """The priority of each cell by its price."""
    prices = board.space.prices
    return np.ones_like(board.space.weights) if prices is None or not power else cheapness(prices, power)


def by_gain(doing: str, power: float, forced: bool) -> Strategy:
    """The link of most gain over a power of its price. All powers and priorities share their compiled code."""
    return Strategy(doing, lambda board, _: Preferred(per_price(board, power), True, forced), power)


def by_swaps(searcher: Searcher, power: float) -> Strategy:
    """The best pair of a link to drop and one to add, by gain over a power of the price."""
    width = np.int32(searcher.scorer.swap_width())
    has_prices = searcher.candidates.budget is not None

    def rule_for(board: Board, _: object) -> Rewire:
        return Rewire(width, per_price(board, power) if has_prices else None)

    return Strategy("moving links", rule_for, power)


def greedy_moves(searcher: Searcher, k: int, exactly: bool = False, *, shares_code: bool = False) -> Moves:
    """The paper's greedy. If it `shares_code`, it runs on the compiled code that other priorities need too."""
    if searcher.candidates.budget is None and not shares_code:
        is_long = min(k, searcher.size) > _LONG_SEARCH
        return searcher.follow(Strategy.of("choosing links", Best(exactly), is_long=is_long), k)
    return best_of([searcher.follow(by_gain("choosing links", power, exactly), k) for power in price_powers(searcher)])


def best_random_moves(searcher: Searcher, k: int, seed: int, runs: int) -> Moves:
    """The best of so many runs of the paper's Random Greedy, which go to the device in batches."""
    k = searcher.most_links(k)
    batch = min(searcher.scorer.runs_at_once(), _KEYS_AT_ONCE)
    tried = []
    for first in range(0, runs, batch):
        keys = np.asarray(_keys(np.int64(seed), first))[: min(batch, runs - first)]
        strategies = [Strategy.of("random runs", AnyOfTheBest(key, np.int32(k))) for key in keys]
        for moves in together([lambda strategy=strategy: searcher.follow(strategy, k) for strategy in strategies]):
            if isinstance(moves, Exception):
                raise moves
            tried.append(moves)
    finals = [moves.value for moves in tried]
    note = f"kept the best of {runs} runs"
    if searcher.problem.objective == "total":
        note += f", which ended from {min(finals):.6g} to {max(finals):.6g}"
    searcher.problem.details.append(note)
    return best_of(tried)


def best_of(tried: list[Moves]) -> Moves:
    """The first of those that end lowest."""
    return min(tried, key=lambda moves: moves.value)


@jax.jit
def _keys(seed: jax.Array, first: int) -> jax.Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.PRNGKey(seed), first + np.arange(_KEYS_AT_ONCE))
