"""Remove links."""

from collections.abc import Hashable, Iterable
from typing import Unpack

from jaxdelay.arguments import METHODS
from jaxdelay.design.discrete.choice import Request
from jaxdelay.design.discrete.methods import design_by
from jaxdelay.design.problem.candidates import Pairs, with_removals
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_choice, check_count, check_seed
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.model.keywords import NetworkLike
from jaxdelay.search.candidates import Candidates


@design_verb
def sparsify(
    net: NetworkLike,
    tau: float | str | None = None,
    k: int | None = None,
    *,
    method: str = "auto",
    seed: int = 0,
    measure: str | None = None,
    protect: Pairs | None = None,
    at: Iterable[Hashable] | None = None,
    exactly: bool = False,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """Remove at most k links, to lower ρ_ss. The result is connected, or with leaders, each of its parts has one.

    From an unstable network it first removes the links that restore stability. If k were not enough for that,
    the status is "unstable" and `after` is +inf. It wins a `headroom` in the same way, or raises an error.

    Args:
        method: "greedy" is the paper's Algorithm 3; "exhaustive" and "auto" are as in `grow`.
        protect: links that must stay, as pairs of node labels.
        at: remove only links with an end at these nodes.
        exactly: remove k links even where that hurts. `history` then shows the whole curve.

    The other arguments are as in `grow`.
    """
    check_choice("method", method, METHODS["sparsify"])
    request = Request(check_count("k", k), method, measure, bool(exactly), seed=check_seed(seed))
    if protect is None and at is None:
        request = request._replace(count_of=lambda posed: posed.network.m)
    problem = Problem.pose("sparsify", net, tau, keywords, purpose=Purpose.SEARCHING, check=request.check)
    problem.require_links()
    candidates = with_removals(Candidates(problem.model), protect, at)
    spare = min(len(candidates.removable), problem.model.spare_links)
    if exactly and request.k > spare:
        raise InputError(f"cannot remove exactly {k} links: at most {spare} can go with the network connected; lower k")
    return design_by(problem, candidates, request)
