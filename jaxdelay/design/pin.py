"""Choose leaders."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxdelay.arguments import METHODS, as_float
from jaxdelay.bounds.leaders import leader_bound, least_power
from jaxdelay.bounds.limits import hard_limit
from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.design.discrete.bridges import with_price_of_bridges
from jaxdelay.design.discrete.choice import NO_LIMIT, Request
from jaxdelay.design.discrete.methods import design_by
from jaxdelay.design.problem.candidates import checked_prices, chosen_nodes, node_prices
from jaxdelay.design.problem.outcome import with_bound
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.result import Design
from jaxdelay.display import counted
from jaxdelay.errors import InputError, check_choice, check_count, check_seed
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.model.branches import Branches
from jaxdelay.model.keywords import NetworkLike, as_loose_model
from jaxdelay.model.model import Model
from jaxdelay.network.words import listed
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.connectivity import SourceGroups
from jaxdelay.weights.status import Status

_SPARE_ON_ESTIMATES = 32


@design_verb
def pin(
    net: NetworkLike,
    tau: float | str | None = None,
    k: int | None = None,
    *,
    gain: float = math.inf,
    candidates: Iterable[Hashable] | None = None,
    method: str = "auto",
    costs: float | Mapping[Any, float] | None = None,
    budget: float | None = None,
    seed: int = 0,
    ignore_bridges: bool = False,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """Make at most k followers leaders, beside the `leaders` given, to lower ρ_ss. The result is stable.

    With no leader at the start, a share of the margin and `before` are those of the network as it is. `before` is then
    of the deviations from the average, and `after` of the errors from the reference.

    Args:
        k: it may be left out under a `budget`.
        gain: of each new leader to the reference. An infinite one makes the node the reference.
        candidates: the labels of the nodes that may lead. By default, every follower.
        method: "greedy", "exhaustive", or "auto", which is exhaustive where that is quick and else exchanges leaders.
        costs, budget: the price of a leader, as one number or by label, and the most to spend.

    The other arguments are as in `grow`. Each of the `changes` runs from None, the reference, to a new leader.

    >>> import networkx as nx
    >>> pin(nx.path_graph(5), 0.1, 1).leaders
    {2: inf}
    """
    check_choice("method", method, METHODS["pin"])
    if k is None and budget is None:
        raise InputError("nothing limits the new leaders; give k (-k) or a budget (--budget)")
    k = NO_LIMIT if k is None else check_count("k", k)
    if isinstance(gain, bool) or not as_float(gain) > 0:
        raise InputError(f"the gain of a new leader must be above zero, or inf, not {gain!r}")
    request = Request(k, method, None, seed=check_seed(seed))
    if candidates is None and budget is None:
        request = request._replace(count_of=lambda posed: posed.network.n - len(posed.leaders_by_label))

    loose = as_loose_model(net, "float64", keywords, adds_leaders=True)
    problem = Problem.pose(
        "pin",
        _as_it_stands(loose),
        tau,
        keywords,
        purpose=Purpose.FAILURES,
        adds_leaders=True,
        ignore_bridges=ignore_bridges,
        check=request.check,
    )
    model_before = problem.model
    problem = replace(problem, model=replace(model_before, output=loose.output))
    network = problem.network
    given = problem.model.gains
    gain = as_float(gain)
    if gain == math.inf:  # some node must be left to follow
        k = min(k, int(problem.model.subspace.node_count) - 1)
    is_named = chosen_nodes(network, candidates)
    if is_named is not None and (is_named & (given > 0)).any():
        problem.notes.append(f"skipped the candidates that lead already: {np.count_nonzero(is_named & (given > 0))}")
    nodes = np.flatnonzero((given == 0) if is_named is None else (given == 0) & is_named)
    _check_parts(problem, given, nodes, k)

    costs, budget = checked_prices(problem, costs, budget, "leader")
    prices = None if costs is None else node_prices(network, costs, nodes)
    is_estimated = problem.start.standard_error is not None
    if is_estimated and method == "auto":  # what an exchange gains would be lost in the error of an estimate
        method = "greedy"
    feeds = Candidates(
        problem.model,
        Branches.feeds(_best_linked(problem, nodes, k) if is_estimated else nodes, None).ends,
        weights=1.0,
        price_of=None if prices is None else lambda edges: prices[edges[:, 1]],
        budget=budget,
        gain=gain,
    )
    most = min(k, len(nodes))
    if prices is not None:
        most = min(most, feeds.most_affordable(prices[nodes]))
    problem.criterion.check_leaders(np.count_nonzero(given) + most, "raise k or the budget, or allow more candidates")
    limit = hard_limit(problem.model, problem.tau, least_power(problem.model, nodes, most, gain))
    problem = replace(problem, limit_with_new_leaders=limit)
    request = request._replace(k=k, method=method)
    design = design_by(problem, feeds, request)
    if not design.stable:
        raise InputError(
            "no leaders within the limits give a stable network in which every node follows one; raise k or the "
            "budget, lower the gain or the delay, or first sparsify, reweight or rescale it"
        )
    design = with_price_of_bridges(design, problem, feeds, request)
    model_before = model_before.without_effort()
    design = replace(design, model=model_before, final_model=design.final_model if design.changes else model_before)
    return _with_bound(problem, nodes, most, gain, design)


def _as_it_stands(model: Model) -> Model:
    """With no leader yet, the output must not see the drifting average. A network in parts has no average."""
    if not model.subspace.drifts:
        return model
    if SourceGroups(model.coupling).count_unled(model.gains) > 1:
        return model.with_leaders(model.gains)
    return model if model.output is None else replace(model, output=model.subspace.project(model.output.T).T)


def _check_parts(problem: Problem, given: Floats, nodes: Indices, k: int) -> None:
    """Refuse a task that leaves some part of the network with no leader."""
    network = problem.network
    parts = SourceGroups(problem.model.coupling)
    needed = parts.count_unled(given)
    if needed > k and (not problem.model.subspace.drifts or k):
        raise InputError(f"no leader reaches {counted(needed, 'part')} of the network, and each needs one; raise k")
    is_unled = parts.unled(given + np.bincount(nodes, minlength=network.n))
    if is_unled.any():
        names = listed([network.names[node] for node in np.flatnonzero(is_unled)[:100]])
        raise InputError(f"no candidate or leader reaches {names}; add one of them to the candidates")


def _best_linked(problem: Problem, nodes: Indices, k: int) -> Indices:
    """An estimate takes a solve for each candidate. In a network that fills in, the best leaders have many links."""
    network = problem.network
    degrees = Branches.of(network).degrees(network.n)
    ranked = nodes[np.argsort(-degrees[nodes], kind="stable")]
    _, first_of_part = np.unique(SourceGroups(network).labels[ranked], return_index=True)
    best = np.union1d(ranked[: 2 * k + _SPARE_ON_ESTIMATES], ranked[first_of_part])
    if len(best) < len(nodes):
        problem.notes.append(f"on estimates, the search tried only the {len(best)} candidates of highest degree")
    return best


def _with_bound(problem: Problem, nodes: Indices, k: int, gain: float, design: Design) -> Design:
    """With its bound. Those of the network as given do not hold, since each leader changes the count of modes."""
    model = problem.model.mean()
    if not design.changes and model.subspace.drifts:
        return design
    if model.is_convex and k and design.status is not Status.OPTIMAL and design.standard_error is None:
        problem.report(f"found {design.after:.6g}; proving a bound", 0, 1)
        survivors = max(k - 1, 1) if problem.criterion.over_leaders else k  # any new leader may be the one that fails
        bound = leader_bound(model, problem.tau, nodes, survivors, (1 - problem.model.packet_loss) * gain)
        design = with_bound(replace(design, has_useful_bound=True), bound * problem.share_of_total)
    notes = design.notes
    if model.subspace.drifts:
        notes += (
            "the two outputs differ: with no leader, before is of the deviations from the average, and after is of "
            "the errors from the reference",
        )
    history = np.r_[design.before, design.history[1:]]
    is_useful = design.has_useful_bound if model.is_convex else design.status is Status.OPTIMAL
    return replace(design, history=history, notes=notes, has_useful_bound=is_useful)
