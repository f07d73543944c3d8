"""How hard the method "auto" tries. It goes by size and never by the clock, so its results repeat.

Work is counted in units of about a nanosecond on two cores. Only the ratios between the estimates matter.
"""

from typing import NamedTuple

from jaxdelay.design.discrete import Searcher

SECOND = 1e9
_SMALL_NETWORK = 300
_TIMES_GREEDY = 7
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 15, 400
_MOST_STARTS = 10


class Effort(NamedTuple):
    """Iterations of the relaxation (0 to skip it), the number of starts, and the exchanges to try from each."""

    iterations: int
    starts: int
    tries: int


def swap_work(searcher: Searcher) -> float:
    """The cost of finding one link's best partner."""
    terms = len(searcher.task.measure.poles) + 1
    return 1e4 + terms * (searcher.offers.grid.size + 50 * searcher.problem.network.n)


def effort(searcher: Searcher, moves: int) -> Effort:
    """What to spend after a greedy search that made so many moves."""
    n, cells, terms = searcher.problem.network.n, searcher.offers.grid.size, len(searcher.task.measure.poles) + 1
    building = (0.04 * terms + 0.05) * n**3 + 1e6
    greedy = building + moves * (swap_work(searcher) + 0.05 * terms * n**2)
    work = max(_TIMES_GREEDY * greedy, 3 * SECOND * (n <= _SMALL_NETWORK))
    iteration = 0.12 * n**3 + 100 * n**2 + 60 * cells
    iterations = min(int(work / 2 / iteration), _MOST_ITERATIONS)
    if iterations < _FEWEST_ITERATIONS:
        return Effort(0, 1, int((work - greedy - building) / 1.5 / swap_work(searcher)))
    work -= iterations * iteration + greedy
    starts = max(2, min(int(work / (2 * greedy + 6 * moves * swap_work(searcher))), _MOST_STARTS))
    return Effort(iterations, starts, max(0, int((work / starts - greedy) / 1.5 / swap_work(searcher))))
