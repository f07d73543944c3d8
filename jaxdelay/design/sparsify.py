"""Remove links."""

from collections.abc import Hashable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from jaxdelay.design.discrete.choose import choose
from jaxdelay.design.discrete.searcher import Searcher
from jaxdelay.design.problem.candidates import Offers, removals
from jaxdelay.design.problem.links import Pairs
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_choice, check_count
from jaxdelay.measure.poles import as_measure

METHODS = ("auto", "greedy", "exhaustive")


@in_float64
def sparsify(
    net: Any,
    tau: float | str,
    k: int,
    *,
    method: str = "auto",
    output: ArrayLike | None = None,
    seed: int = 0,
    noise: ArrayLike | None = None,
    measure: str = "surrogate",
    protect: Pairs | None = None,
    at: Iterable[Hashable] | None = None,
    exactly: bool = False,
    progress: Progress | None = None,
) -> Design:
    """Remove at most k links, to lower ρ_ss. The result is connected.

    From an unstable network it first removes the links that restore stability. If k were not enough for that,
    the status is "unstable" and `after` is +inf.

    Args:
        method: "greedy" is the paper's Algorithm 3; "exhaustive" and "auto" are as in `grow`.
        protect: links that must stay, as pairs of node labels.
        at: remove only links with an end at these nodes.
        exactly: remove k links even where that hurts. `history` then shows the whole curve.

    The other arguments are as in `grow`.
    """
    check_choice("method", method, METHODS)
    k, seed, scored_by = check_count("k", k), check_count("seed", seed), as_measure(measure)
    problem = Problem.pose("sparsify", net, tau, output, noise, progress)
    edges, amounts = removals(problem.network, protect, at)
    spare = min(len(edges), problem.network.m - problem.network.n + 1)
    if exactly and k > spare:
        raise InputError(f"cannot remove exactly {k} links: at most {spare} can go with the network connected; lower k")
    return choose(Searcher.of(problem, Offers.of(edges, amounts), scored_by), k, method, bool(exactly), seed)
