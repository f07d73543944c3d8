"""How much search the dense scorer can afford. Only the ratios between these estimates of work matter."""

from typing import NamedTuple

from jaxdelay.search.interface import SECOND, Effort

_SMALL_NETWORK = 300
_TIMES_GREEDY = 7
_FEWEST_ITERATIONS = 4
_MOST_ITERATIONS = 400
_MOST_STARTS = 10
_MOST_KICKS = 300
_MOST_SHARES = 5e6  # the relaxation holds dozens of numbers to a candidate


class Sizes(NamedTuple):
    """The nodes, the cells that hold candidates, and the terms of the measure. Padding counts in none."""

    n: int
    cells: int
    terms: int


def swap_work(sizes: Sizes) -> float:
    """The cost of finding one link's best partner."""
    return 1e4 + sizes.terms * (sizes.cells + 50 * sizes.n)


def affordable(sizes: Sizes, moves: int, is_limited: bool) -> Effort:
    """What to spend after a greedy search that made so many moves."""
    n, cells, terms = sizes
    move = 2 * swap_work(sizes)
    greedy = (0.05 * terms + 0.1) * n**3 + 250 * n**2 + 1e6 + moves * (move + 0.05 * terms * n**2)
    work = max(_TIMES_GREEDY * greedy, 3 * SECOND if n <= _SMALL_NETWORK else 0)
    if cells > _MOST_SHARES:
        return Effort(tries=int(work / 2 / move), iterations=0)

    # Even a few iterations prove far more than the bounds that need none.
    iteration = 0.15 * n**3 + 100 * n**2 + 250 * cells
    iterations = max(_FEWEST_ITERATIONS, min(int(work / 2 / iteration), _MOST_ITERATIONS))
    start = greedy + 3 * moves * move
    kicks = min(int(work / 2 / start), _MOST_KICKS) if is_limited else 0
    left = work - (iterations * iteration + greedy)
    starts = max(2, min(int(left / start), _MOST_STARTS))
    tries = max(0, int((left / starts - greedy) / move))
    return Effort(tries, kicks, starts, iterations, bounding=max(work / 2, SECOND))
