"""Move links."""

from collections.abc import Hashable, Iterable
from typing import Unpack

from jaxdelay.arguments import METHODS
from jaxdelay.design.discrete.choice import Request, as_moves
from jaxdelay.design.discrete.methods import design_by
from jaxdelay.design.problem.candidates import LinkValues, Pairs, new_links, with_removals
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.result import Design
from jaxdelay.errors import check_choice
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.model.keywords import NetworkLike


@design_verb
def rewire(
    net: NetworkLike,
    tau: float | str | None = None,
    k: int | None = None,
    *,
    candidates: Pairs | None = None,
    weights: LinkValues | None = None,
    method: str = "greedy",
    measure: str | None = None,
    protect: Pairs | None = None,
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    costs: LinkValues | str | None = None,
    budget: float | None = None,
    max_degree: int | None = None,
    latency: LinkValues | str | None = None,
    new_link_loss: LinkValues | None = None,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """Make at most k moves on a stable network, each dropping one link and adding another, to lower ρ_ss.

    Each move is the best such pair, which "auto" means here too. On a large network only the links that are least
    missed are tried for dropping. `changes` has two entries to a move, and `history` one. From a network that is
    short of the `headroom`, the first moves win it.

    `protect` names links that must stay. The other arguments are as in `grow`, and concern the new links.
    """
    check_choice("method", method, METHODS["rewire"])
    request = Request(as_moves(k, costs, budget, max_degree), method, measure, swaps=True)
    posing = {"adds_latency": latency is not None, "adds_loss": new_link_loss is not None}
    problem = Problem.pose("rewire", net, tau, keywords, purpose=Purpose.SEARCHING, check=request.check, **posing)
    problem.require_links()
    if not problem.headroom.is_asked:
        problem.require_stable()
    limits = {"costs": costs, "budget": budget, "max_degree": max_degree, "latency": latency}
    added = new_links(problem, candidates, weights, at=at, within=within, new_link_loss=new_link_loss, **limits)
    return design_by(problem, with_removals(added, protect), request)
