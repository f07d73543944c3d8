"""Add links."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Unpack

import numpy as np

from jaxdelay.arguments import METHODS
from jaxdelay.design.discrete.bridges import with_price_of_bridges
from jaxdelay.design.discrete.choice import Request, as_moves
from jaxdelay.design.discrete.methods import design_by
from jaxdelay.design.problem.candidates import LinkValues, Pairs, new_links
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.result import Design
from jaxdelay.display import counted, percent
from jaxdelay.errors import InputError, check_choice, check_count, check_positive, check_seed
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.model.keywords import NetworkLike
from jaxdelay.model.model import Model
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.connectivity import BridgeTree
from jaxdelay.stopping import seconds_left
from jaxdelay.weights.status import Status

_MOST_RUNS = 100_000
_NEAR = 1.05
_CLEARLY_MORE = 1.25
_ROUNDING = 1e-6


@design_verb
def grow(
    net: NetworkLike,
    tau: float | str | None = None,
    k: int | None = None,
    *,
    candidates: Pairs | None = None,
    weights: LinkValues | None = None,
    method: str = "auto",
    seed: int = 0,
    measure: str | None = None,
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    runs: int = 8,
    max_weight: float | None = None,
    costs: LinkValues | str | None = None,
    budget: float | None = None,
    max_degree: int | None = None,
    latency: LinkValues | str | None = None,
    new_link_loss: LinkValues | None = None,
    ignore_bridges: bool = False,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """Add at most k links to a stable network, to lower ρ_ss. The result is stable.

    Args:
        net: a `Network` or a networkx graph. With `physical`, it may be "empty".
        tau: the delay, as a number or as text like "20ms" or "50%" of the margin. By default, the one that the
            network's file records. The parts of the model that it records are defaults too.
        k: it may be left out under a `budget` or `max_degree`.
        candidates: pairs of node labels. By default, every absent link within the network's range.
        weights: one number, or one to a candidate. By default, the network's median weight.
        method: "greedy" and "random" are the paper's Algorithms 1 and 2. "sensitivity" chooses the weights too.
            "exhaustive" tries every subset. "auto" improves on greedy and bounds the optimum. "sketch" is
            greedy on the sparse evaluator. On a large network, every method works from shortlists.
        output, noise: C or B, as in `rho_ss`.
        measure: what the search scores by, "surrogate" or "exact". By default the surrogate, where the model has one.
            Exhaustive search is always exact.
        at, within: keep only candidates with an end at these nodes, or with their ends within so many hops.
        runs: for "random", how many seeds to run as a batch. The best is kept.
        max_weight: for "sensitivity", a cap on each weight. It is needed at τ = 0.
        progress: called now and then with (what, done, total).
        headroom: h, like 0.5 or "50%". The result's delay margin is at least (1 + h)τ. With a period, it keeps half
            of one to spare.
        own_latency, agent, evaluator, period, packet_loss, output_derivative: as in `System`. Under packet loss in
            the paper's model the search scores on the mean network, and the result is judged afresh.
        sensor_noise, link_loss: as in `System`. The losses are in the order of `net.edges`, in the place of its own.
        effort_weight: r, to minimise ρ_ss + r times the control effort. `before`, `after` and the bounds are of that.
        physical: a network with no delay under the links, which stays as it is. Its nodes that have no agent are
            eliminated. The agents are at the nodes that `agent` names, or else at those of `net`.
        time_limit: seconds, or a time like "30s". The verb then stops with the best design so far and a true bound,
            and the status "time_limit". It first finishes the step that it is in, and judges the result.
        least_loss: a design is judged by its worst value over the losses from this one up to the model's. No link
            counts as losing more than it does, so `least_loss` at the worst loss asks for those losses alone.
        leaders: the labels of the nodes that are the reference, or a gain to the reference by label.
        total_headroom: like `headroom`, for τ and every latency together.
        objective: "total" is ρ_ss. "worst-failure" wants the fewest bridges, and then the least ρ_ss after the worst
            failure of a link. "worst-leader" wants the least ρ_ss after any one leader becomes a follower, and
            "worst-node" the least variance at the worst node. A worst case is limited to 1,000 nodes, or to 200 with
            latencies, directions or other agents; the failure of a link under packet loss, to 300.
        ignore_bridges: with "worst-failure", rank by the worst failure that cuts nothing, whatever the bridges.
        costs, budget: the price of each new link, given like `weights` or as "distance" in km, and the most to spend.
        max_degree: no node gains a link that takes it past so many.
        latency: of each new link, given like `costs`. By default, from distance if the network's own came from there.
        new_link_loss: the share of its packets that each new link loses, given like `weights`. It is needed where the
            network's links have their own.

    >>> import networkx as nx
    >>> grow(nx.path_graph(4), 0.01, 1, method="greedy").changes
    (Change(source=0, target=3, before=0.0, after=1.0),)
    """
    check_choice("method", method, METHODS["grow"])
    k = as_moves(k, costs, budget, max_degree)
    runs = check_count("runs", runs, 1, _MOST_RUNS)
    is_narrowed = any(each is not None for each in (candidates, at, within, costs, budget, max_degree, latency))
    count_of = None if is_narrowed else _count_of_absent
    request = Request(k, method, measure, seed=check_seed(seed), runs=runs, count_of=count_of)
    if method == "sensitivity" and weights is not None:
        raise InputError(
            "the method sensitivity chooses the weights itself; give max_weight (--max-weight) to cap them"
        )
    if method != "sensitivity" and max_weight is not None:
        raise InputError(
            "max_weight (--max-weight) is for the method sensitivity; the others take weights (--link-weight)"
        )
    if method == "sketch":
        if keywords.get("evaluator") == "dense":
            raise InputError("the method sketch runs on the sparse evaluator; leave evaluator at auto")
        if keywords.get("evaluator", "auto") == "auto":
            keywords["evaluator"] = "sparse"
    posing = {
        "adds_latency": latency is not None,
        "adds_loss": new_link_loss is not None,
        "ignore_bridges": ignore_bridges,
    }
    problem = Problem.pose("grow", net, tau, keywords, purpose=Purpose.SEARCHING, check=request.check, **posing)
    problem.require_stable()

    cap = None
    if method == "sensitivity":
        if max_weight is None and problem.tau == 0:
            raise InputError("at tau = 0 no weight of a link is too high to be stable; give max_weight (--max-weight)")
        cap = np.inf if max_weight is None else check_positive("max_weight", max_weight)
    limits = {"costs": costs, "budget": budget, "max_degree": max_degree, "latency": latency}
    allowed = new_links(
        problem, candidates, weights, at=at, within=within, cap=cap, new_link_loss=new_link_loss, **limits
    )
    design = design_by(problem, allowed, request)
    if seconds_left() > 0 and _may_be_held_back(design, problem):
        design = _with_headroom_told(design, problem, allowed, request)
    design = with_price_of_bridges(design, problem, allowed, request)
    return _with_bridges_told(design) if problem.criterion.over_failures else design


def _count_of_absent(model: Model) -> int:
    """The absent links between nodes that move; or 0 where their places may rule some out."""
    network = model.network
    if network.range is not None or network.speed is not None:
        return 0
    n = int(model.subspace.node_count)
    return max(n * (n - 1) // (1 if network.directed else 2) - network.m, 0)


def _may_be_held_back(design: Design, problem: Problem) -> bool:
    """Whether the search stopped early under a headroom, or has used up nearly all the room that this leaves."""
    if not problem.headroom.is_asked:
        return False
    if design.status in (Status.NO_GAIN, Status.EXHAUSTED):
        return True
    if problem.headroom.stretch is not None and 1 + design.total_room < _NEAR * problem.headroom.stretch:
        return True
    return design.margin_after - (problem.model.period or 0) < _NEAR * problem.headroom.reach


def _with_headroom_told(design: Design, problem: Problem, allowed: Candidates, request: Request) -> Design:
    """With a note if greedy gains clearly more without the headroom."""
    free = replace(problem.with_room(0.0, 0.0), notes=[], details=[])
    method = request.method if request.method in ("sensitivity", "sketch") else "greedy"
    rival = design_by(free, allowed, request._replace(method=method))
    gain = 1 - design.after / design.before
    free_gain = 1 - rival.after / design.before
    has_stopped = len(design.changes) < len(rival.changes)
    if not free_gain > gain * (1 + _ROUNDING if has_stopped else _CLEARLY_MORE):
        return design
    note = (
        f"the headroom {'stopped' if has_stopped else 'held back'} grow: it gains {percent(gain)}, and would gain "
        f"{percent(free_gain)} with none; growing first without it, and reweighting after with it, may do better"
    )
    return replace(design, is_held_back=True, notes=(*design.notes, note))


def _with_bridges_told(design: Design) -> Design:
    """With a note on the bridges that are left, and on how many more links would leave none."""
    network = design.network
    count = len(design.bridges)
    if not count:
        return design
    note = f"the result has {counted(count, 'bridge')}"
    if not network.directed:
        tree = BridgeTree(design.final_model.system)
        if len(tree.edges):
            note += f"; {counted(tree.links_to_mend, 'more link')} between any nodes would mend {len(tree.edges)}"
        if len(tree.edges) < count:
            note += "; only another leader can stand in for the one feed"
    return replace(design, notes=(*design.notes, note))
