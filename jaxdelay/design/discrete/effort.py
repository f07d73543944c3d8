"""How hard the method "auto" tries. It goes by size and never by the clock, so its results repeat.

Work is counted in units of about a nanosecond on two cores. Only the ratios between the estimates matter.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxdelay.design.discrete.searcher import Searcher
from jaxdelay.solvers.discrete.grids import AllPairs

SECOND = 1e9
_SMALL_NETWORK = 300
_TIMES_GREEDY = 7
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 4, 400
_MOST_STARTS, _MOST_KICKS = 10, 300
_MOST_SHARES = 5e6  # the relaxation holds dozens of numbers to a candidate


class Effort(NamedTuple):
    """Iterations of the relaxation (0 to skip it), the number of starts, and the exchanges to try from each.

    `kicks` are further starts near the best design, and `bounding` is the work to spend on the bound by rank.
    """

    iterations: int
    starts: int
    tries: int
    kicks: int = 0
    bounding: float = 0


def unpadded_shape(searcher: Searcher) -> tuple[int, int]:
    """The part of the grid that holds candidates. Effort and chance go by it, so that padding changes no design."""
    n, (_, width) = searcher.problem.network.n, searcher.weights.shape
    if isinstance(searcher.space.grid, AllPairs):
        return (n + 1) // 2, n
    return max(1, -(-int(np.count_nonzero(searcher.weights)) // width)), width


def swap_work(searcher: Searcher) -> float:
    """The cost of finding one link's best partner."""
    terms = searcher.space.term_count
    return 1e4 + terms * (math.prod(unpadded_shape(searcher)) + 50 * searcher.problem.network.n)


def effort(searcher: Searcher, moves: int) -> Effort:
    """What to spend after a greedy search that made so many moves."""
    n, cells, terms = searcher.problem.network.n, math.prod(unpadded_shape(searcher)), searcher.space.term_count
    move = 2 * swap_work(searcher)
    greedy = (0.05 * terms + 0.1) * n**3 + 250 * n**2 + 1e6 + moves * (move + 0.05 * terms * n**2)
    work = max(_TIMES_GREEDY * greedy, 3 * SECOND * (n <= _SMALL_NETWORK))
    if cells > _MOST_SHARES:
        return Effort(0, 1, int(work / 2 / move))
    # Even a few iterations prove far more than the bounds that need none.
    iteration = 0.15 * n**3 + 100 * n**2 + 250 * cells
    iterations = max(_FEWEST_ITERATIONS, min(int(work / 2 / iteration), _MOST_ITERATIONS))
    kicks = min(int(work / 2 / (greedy + 3 * moves * move)), _MOST_KICKS) * searcher.candidates.is_limited
    bounding = max(work / 2, SECOND)
    work -= iterations * iteration + greedy
    starts = max(2, min(int(work / (greedy + 3 * moves * move)), _MOST_STARTS))
    return Effort(iterations, starts, max(0, int((work / starts - greedy) / move)), kicks, bounding)
