"""Move links."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.design.discrete.effort import SECOND, swap_work
from jaxdelay.design.discrete.searcher import Searcher
from jaxdelay.design.problem.candidates import additions, removals
from jaxdelay.design.problem.links import Pairs, PerLink
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.result import Design
from jaxdelay.errors import check_choice, check_count
from jaxdelay.measure.poles import as_measure
from jaxdelay.solvers.discrete.swaps import Rewire

METHODS = ("auto", "greedy")
_SHORTEST_LIST = 8


@in_float64
def rewire(
    net: Any,
    tau: float | str,
    k: int,
    *,
    output: ArrayLike | None = None,
    candidates: Pairs | None = None,
    weights: PerLink | None = None,
    method: str = "greedy",
    noise: ArrayLike | None = None,
    measure: str = "surrogate",
    protect: Pairs | None = None,
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    progress: Progress | None = None,
) -> Design:
    """Make at most k moves on a stable network, each dropping one link and adding another, to lower ρ_ss.

    Each move is the best such pair, which "auto" means here too. On a large network only the links that are least
    missed are tried for dropping. `changes` has two entries to a move, and `history` one.

    `protect` names links that must stay. The other arguments are as in `grow`, and concern the new links.
    """
    check_choice("method", method, METHODS)
    k, scored_by = check_count("k", k), as_measure(measure)
    problem = Problem.pose("rewire", net, tau, output, noise, progress)
    problem.require_stable()
    edges, amounts = removals(problem.network, protect)
    searcher = Searcher.of(problem, additions(problem, candidates, weights, at, within).plus(edges, amounts), scored_by)
    shortlist = min(len(edges), max(_SHORTEST_LIST, int(SECOND / 20 / swap_work(searcher))))
    if shortlist < len(edges):
        problem.notes.append(f"each move tried dropping the {shortlist} links that are least missed")
    return searcher.conclude(
        searcher.follow("moving links", Rewire(np.int32(shortlist)), k, links_a_move=2), "greedy", k
    )
