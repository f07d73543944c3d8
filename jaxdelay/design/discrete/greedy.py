"""Greedy searches from the host: by gain, by gain per price, and at random."""

import jax
import numpy as np

from jaxdelay.design.batching import together
from jaxdelay.design.discrete.searcher import Moves, Searcher
from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.pricing import cheapness
from jaxdelay.solvers.discrete.rules import AnyOfTheBest, Best, Preferred

_FLOATS_IN_A_BATCH = 2**27


def greedy_moves(searcher: Searcher, k: int, exactly: bool = False, *, any_rule: bool = False) -> Moves:
    """The paper's greedy. Under a budget, the better of picking by gain and by gain per price, since either can fail.

    With `any_rule` it runs on the compiled code that other priorities need too.
    """
    if searcher.candidates.budget is None and not any_rule:
        return searcher.follow("choosing links", Best(exactly), k)
    powers = (0,) if searcher.candidates.budget is None else (0, 1)
    tried = [searcher.follow("choosing links", Preferred(per_price(searcher, p), True, exactly), k) for p in powers]
    return min(tried, key=lambda moves: moves.history[-1])


def per_price(searcher: Searcher, power: float) -> Floats:
    """The priority of each cell by its price, which counts only under a budget."""
    if searcher.candidates.budget is None or searcher.space.limits is None:
        return np.ones_like(searcher.weights)
    return cheapness(np.asarray(searcher.space.limits.prices), power)


def best_random_moves(searcher: Searcher, k: int, seed: int, runs: int) -> Moves:
    """The best of so many runs of the paper's Random Greedy, which go to the device in batches."""
    k, floats = searcher.most_links(k), 24 * np.size(searcher.space.L)
    batch, tried = max(1, min(_FLOATS_IN_A_BATCH // floats, 1024)), []
    for first in range(0, runs, batch):
        rules = [
            AnyOfTheBest(key, np.int32(k))
            for key in np.asarray(_keys(np.int64(seed), first))[: min(batch, runs - first)]
        ]
        for moves in together([lambda rule=rule: searcher.follow("random runs", rule, k) for rule in rules]):
            if isinstance(moves, Exception):
                raise moves
            tried.append(moves)
    finals = [moves.history[-1] for moves in tried]
    searcher.problem.notes.append(
        f"kept the best of {runs} runs, which ended from {min(finals):.6g} to {max(finals):.6g}"
    )
    return tried[int(np.argmin(finals))]


@jax.jit
def _keys(seed: jax.Array, first: int) -> jax.Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.PRNGKey(seed), first + np.arange(1024))
