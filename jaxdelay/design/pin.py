"""Choose leaders."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxdelay.arguments import METHODS, as_float
from jaxdelay.bounds.leaders import leader_bound, least_power
from jaxdelay.design.discrete.choose import choose
from jaxdelay.design.discrete.request import NO_LIMIT, Request
from jaxdelay.design.problem.candidates import checked_budget
from jaxdelay.design.problem.links import chosen_nodes
from jaxdelay.design.problem.pricing import node_prices
from jaxdelay.design.problem.problem import DesignKeywords, Problem, in_float64, takes_design
from jaxdelay.design.problem.proof import with_bound
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_choice, check_count, check_seed
from jaxdelay.evaluate.choice import Purpose, choose_evaluator
from jaxdelay.model.inputs import as_output
from jaxdelay.model.measure import EXACT
from jaxdelay.model.model import Model, NetworkLike, over_saved_model, without_padding
from jaxdelay.model.system import System
from jaxdelay.network.network import as_network
from jaxdelay.network.words import counted, listed
from jaxdelay.progress import Progress
from jaxdelay.search.candidates import Candidates, Floats, Indices, feeds_at
from jaxdelay.search.interface import SearchTask
from jaxdelay.search.stepwise.trials import UNLED
from jaxdelay.search.unled import Parts
from jaxdelay.weights.status import Status

_Pose = Callable[[DesignKeywords], Problem]
_FAINT = 1e-7
_SPARE_ON_ESTIMATES = 32


@takes_design
@in_float64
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
    headroom: float | str | None = None,
    progress: Progress | None = None,
    seed: int = 0,
    **model: Unpack[DesignKeywords],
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

    def pose(keywords: DesignKeywords) -> Problem:
        return Problem.pose(
            "pin", net, tau, keywords, progress, headroom, purpose=Purpose.FAILURES, check=request.check
        )

    problem, model_before = _posed_with_any_output(net, over_saved_model(net, model), pose)
    network = problem.network
    given = np.zeros(network.n) if problem.model.leaders is None else problem.model.leaders
    gain = as_float(gain)
    if gain == math.inf:  # some node must be left to follow
        k = min(k, int(problem.model.subspace.node_count) - 1)
    is_named = chosen_nodes(network, candidates)
    if is_named is not None and (is_named & (given > 0)).any():
        problem.notes.append(f"skipped the candidates that lead already: {np.count_nonzero(is_named & (given > 0))}")
    nodes = np.flatnonzero((given == 0) if is_named is None else (given == 0) & is_named)
    _check_parts(problem, given, nodes, k)

    budget = checked_budget(budget)
    if budget is not None and costs is None:
        problem.notes.append("no costs were given, so each new leader counts 1 toward the budget")
        costs = 1.0
    prices = None if costs is None else node_prices(network, costs, nodes)
    is_estimated = problem.start.standard_error is not None
    if is_estimated and method == "auto":  # what an exchange gains would be lost in the error of an estimate
        method = "greedy"
    feeds = Candidates(
        network,
        feeds_at(_best_linked(problem, nodes, k) if is_estimated else nodes),
        weights=1.0,
        price_of=None if prices is None else lambda edges: prices[edges[:, 0]],
        budget=budget,
        leaders=problem.model.leaders,
        gain=gain,
    )
    most = min(k, len(nodes))
    if prices is not None:
        most = min(most, int(np.searchsorted(np.cumsum(np.sort(prices[nodes])), feeds.spendable, side="right")))
    problem = replace(problem, limit_with_new_leaders=_hard_limit(problem, nodes, most, gain))
    design = choose(problem, feeds, request._replace(k=k, method=method))
    if not design.stable:
        raise InputError(
            "no leaders within the limits give a stable network in which every node follows one; raise k or the "
            "budget, lower the gain or the delay, or first sparsify, reweight or rescale it"
        )
    design = replace(design, model=model_before, final_model=design.final_model if design.changes else model_before)
    return _with_bound(problem, replace(feeds, edges=feeds_at(nodes)), most, design)


def _posed_with_any_output(net: NetworkLike, model: DesignKeywords, pose: _Pose) -> tuple[Problem, Model]:
    """The problem, and the model of `before`. Until there is a leader, the output must not see the drifting average."""
    has_leaders = model.get("leaders") is not None or getattr(net, "leaders", None) is not None
    if model.get("output") is None or has_leaders:
        problem = _posed(net, model, pose)
        return problem, problem.model
    if isinstance(net, System):
        given = without_padding({"output": model.get("output")}, net)["output"]
        nodes = int(net.node_mask.sum())
    else:
        given = model.get("output")
        nodes = as_network(net, allow_parts=True)
    output = np.asarray(as_output(given, nodes, np.float64, drifts=False))
    centred = output - output.mean(axis=1, keepdims=True)
    problem = _posed(net, model | {"output": centred}, pose)
    return replace(problem, model=replace(problem.model, output=output)), problem.model


def _posed(net: NetworkLike, model: DesignKeywords, pose: _Pose) -> Problem:
    """A part with no leader gets a faint one while the margin is found, since a model must reach every node."""
    faint = {}
    named: Any = model.get("leaders")
    if not isinstance(net, System):
        network = as_network(net, allow_parts=True)
        parts = Parts(network)
        named = [named] if isinstance(named, str | int | np.integer) else [] if named is None else named
        if len(np.unique(parts.labels[parts.labels >= 0])) > 1 and isinstance(named, Iterable):
            gains: Any = named if hasattr(named, "items") else dict.fromkeys(named, math.inf)
            gains = {network.nodes[network.index(label)]: each for label, each in gains.items()}
            is_leader = np.array([as_float(gains.get(label, 0)) != 0 for label in network.nodes])
            unled = np.flatnonzero(parts.unled(1.0 * is_leader))
            faint = {network.nodes[node]: _FAINT * network.weights.mean() for node in unled.tolist()}
            model = model | {"leaders": gains | faint}
    problem = pose(model)
    if not faint or problem.model.leaders is None:
        return problem
    leaders = np.where([label in faint for label in problem.network.nodes], 0, problem.model.leaders)
    unled_model = problem.model.with_leaders(leaders)
    start = problem.start.unled()
    return replace(problem, model=unled_model, evaluator=choose_evaluator(unled_model, problem.purpose), start=start)


def _check_parts(problem: Problem, given: Floats, nodes: Indices, k: int) -> None:
    """Refuse a task that leaves some part of the network with no leader."""
    network = problem.network
    parts = Parts(network)
    needed = parts.count_unled(given)
    if needed > k and (problem.model.leaders is not None or k):
        raise InputError(f"no leader reaches {counted(needed, 'part')} of the network, and each needs one; raise k")
    is_unled = parts.unled(given + np.bincount(nodes, minlength=network.n))
    if is_unled.any():
        names = listed([network.names[node] for node in np.flatnonzero(is_unled)[:100]])
        raise InputError(f"no candidate or leader reaches {names}; add one of them to the candidates")


def _best_linked(problem: Problem, nodes: Indices, k: int) -> Indices:
    """An estimate takes a solve for each candidate. In a network that fills in, the best leaders have many links."""
    network = problem.network
    degrees = np.bincount(network.edges.ravel(), network.weights.repeat(2), network.n)
    ranked = nodes[np.argsort(-degrees[nodes], kind="stable")]
    _, first_of_part = np.unique(Parts(network).labels[ranked], return_index=True)
    best = np.union1d(ranked[: 2 * k + _SPARE_ON_ESTIMATES], ranked[first_of_part])
    if len(best) < len(nodes):
        problem.notes.append(f"on estimates, the search tried only the {len(best)} candidates of highest degree")
    return best


def _hard_limit(problem: Problem, nodes: Indices, k: int, gain: float) -> float:
    """The least objective of any network in which k more of these nodes lead."""
    model = problem.model.mean()
    per_power = problem.tau if model.agent is None else 0.0
    if model.is_convex:
        measure, delay = model.closed_form(problem.tau)
        per_power = delay * measure.least_per_mode
    return per_power * least_power(model, nodes, k, gain) * problem.share_of_total


def _with_bound(problem: Problem, feeds: Candidates, k: int, design: Design) -> Design:
    """With its bound. Those of the network as given do not hold, since each leader changes the count of modes."""
    model = problem.model.mean()
    if not design.changes and model.leaders is None:
        return design
    assert feeds.gain is not None
    if model.is_convex and k and design.status is not Status.OPTIMAL and design.standard_error is None:
        problem.report(f"found {design.after:.6g}; proving a bound", 0, 1)
        gain = (1 - problem.model.packet_loss) * feeds.gain
        in_the_mean = replace(feeds, network=model.network, leaders=model.leaders, gain=gain)
        bound = leader_bound(SearchTask(model, problem.tau, EXACT, in_the_mean), k)
        design = with_bound(replace(design, has_useful_bound=True), bound * problem.share_of_total)
    notes = design.notes
    if model.leaders is None:
        notes += (
            "the two outputs differ: with no leader, before is of the deviations from the average, and after is of "
            "the errors from the reference",
        )
    history = np.where(design.history < UNLED / 4, design.history, math.inf)
    history[0] = design.before
    is_useful = design.has_useful_bound if model.is_convex else design.status is Status.OPTIMAL
    return replace(design, history=history, notes=notes, has_useful_bound=is_useful)
