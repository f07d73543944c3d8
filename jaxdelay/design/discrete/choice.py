"""A choice among whole links or leaders: what the verb asks, its searcher, and the judging of what that finds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdelay.bounds.limits import by_interlacing, by_jensen, by_tangent, dead_time_bound
from jaxdelay.compute.arrays import as_scalar
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.errors import COUNT_LIMIT, InputError, check_count
from jaxdelay.evaluate.choice import evaluator_of
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.failures import LeaderFailures
from jaxdelay.evaluate.resolvents import ByResolvents
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.model.criterion import TOTAL, Criterion
from jaxdelay.model.measure import surrogate_named
from jaxdelay.model.model import Model
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.choice import Scored, scorer_for, scorer_of
from jaxdelay.search.exhaustive import SUBSET_LIMIT, count_subsets, too_many_subsets
from jaxdelay.search.scorer import SearchTask
from jaxdelay.search.searcher import Moves, Searcher
from jaxdelay.weights.status import Status, highest

NO_LIMIT = COUNT_LIMIT
"""The k of a search that only its budget, its ports or its gains end."""


_WORST_CASE_NODES = 1_000
_WORST_CASE_NODES_BY_INTEGRAL = 200
_WORST_FAILURE_NODES_UNDER_LOSS = 300
_WORST_CASE_NODES_BY_VALUES = 24
_PREFIXES = 16
_MOST_EXCESS = 2.0  # a network that is noisier still is near the edge, and says little about its designs


class Request(NamedTuple):
    """At most k moves by this method, or `exactly` k. A move is one link, or one in and one out if it `swaps`.

    `measure` is None if none was named. The search then scores by the surrogate, where the model has one.
    `count_of` gives a model's number of candidates, if no argument narrows them.
    """

    k: int
    method: str
    measure: str | None
    exactly: bool = False
    swaps: bool = False
    seed: int = 0
    runs: int = 1
    count_of: Callable[[Model], int] | None = None

    def check(self, model: Model, criterion: Criterion) -> None:
        """Refuse a search that is not offered."""
        if not criterion.is_total and self.method in ("sensitivity", "sketch"):
            raise InputError(f"the method {self.method} is not offered for {criterion.name}; use auto or greedy")
        surrogate_named(self.measure)
        if not criterion.is_total:
            _check_worst_case(model, criterion)
        if self.method == "exhaustive" and self.count_of is not None:
            self._check_subsets(model, self.count_of(model))

    def _check_subsets(self, model: Model, count: int) -> None:
        """Unless the search would work from a shortlist, which has few."""
        is_dense = model.system.evaluator in ("auto", "dense") and model.network.n <= DENSE_LIMIT
        k = min(self.k, count)
        sizes = range(k if self.exactly else 1, k + 1)
        if is_dense and count_subsets(count, sizes, SUBSET_LIMIT) > SUBSET_LIMIT:
            raise too_many_subsets(k, count)


def as_moves(k: int | None, *limits: object) -> int:
    """k, which may be left out if there is another limit."""
    if k is None and all(limit is None for limit in limits):
        raise InputError("nothing limits the new links; give k (-k), a budget (--budget) or max_degree (--max-degree)")
    return NO_LIMIT if k is None else check_count("k", k)


def _check_worst_case(model: Model, criterion: Criterion) -> None:
    """Refuse a search whose worst cases would take too long. The model alone tells, so that comes before any work."""
    nodes_under_noise = criterion.over_nodes and model.noise is not None  # each is an output beside the noise
    has_closed_forms = model.has_modes and model.has_convex_mean and not nodes_under_noise
    most = _WORST_CASE_NODES if has_closed_forms else _WORST_CASE_NODES_BY_INTEGRAL
    if model.system.loses_packets and not model.has_modes:  # each case of each candidate takes an integral
        most = _WORST_CASE_NODES_BY_VALUES
    if criterion.over_failures and model.packet_loss:  # a design is judged by a whole evaluation for each link
        most = min(most, _WORST_FAILURE_NODES_UNDER_LOSS)
    if model.network.n > most or model.system.evaluator not in ("auto", "dense"):
        raise InputError(
            f"a search for {criterion.name} is not offered on the sparse evaluator or on estimates, nor past {most:,} "
            "nodes for this model; use the objective total, whose report shows the worst failure too"
        )


@dataclass(frozen=True)
class Choice:
    """The searcher's scorer is of the problem `scored`, and `problem` judges.

    Under packet loss in the paper's model, the scores are the mean network's. Over a range of losses they are those
    of the mean networks at both ends, and at most `overstated` times the truth.
    """

    problem: Problem
    scored: Problem
    searcher: Searcher
    request: Request
    overstated: float = 1.0

    @classmethod
    def of(cls, problem: Problem, candidates: Candidates, request: Request) -> "Choice":
        """Among these candidates on the problem's network."""
        loss = problem.model.packet_loss if problem.model.has_modes else 0.0
        scored = _without_loss(problem, loss) if loss else problem
        task = SearchTask(
            problem.model, problem.headroom, candidates, surrogate_named(request.measure or "surrogate"), request.seed
        )
        ends = [_scored(scored, task)]
        overstated = 1.0
        if problem.criterion.spans_losses and loss:
            ends, overstated = _at_both_ends(problem, scored, task)
        elif problem.criterion.least_loss is not None:
            ends.append(_with_better_radio(problem, task, problem.criterion.least_loss))
        scorer = scorer_for(ends, problem.criterion)
        if request.measure == "surrogate" and not scorer.has_surrogate:
            problem.notes.append("this model has no surrogate, so the search scored by exact ρ_ss")
        searcher = Searcher(scorer, problem.report, 1 - loss, needs_no_cuts=problem.criterion.over_leaders)
        return cls(problem, scored, searcher, request, overstated)

    @property
    def candidates(self) -> Candidates:
        """What may change."""
        return self.searcher.candidates

    @property
    def scores_the_mean(self) -> bool:
        """Whether its scores leave out the noise of lost packets."""
        return self.searcher.delivered < 1

    def with_perfect_sensors(self) -> "Choice | None":
        """The same choice without the sensors' noise, whose bounds hold for this one too; if that has modes."""
        problem = self.problem
        model = problem.model.changed(sensor_noise=0.0)
        if not (problem.model.system.has_sensor_noise and model.has_modes and model.has_convex_mean):
            return None
        criterion = problem.criterion.at_one_loss()
        easier = replace(problem, model=model, evaluator=evaluator_of(model, problem.purpose), criterion=criterion)
        return Choice.of(replace(easier, start=easier.assess(model)), self.candidates, self.request)

    @property
    def may_stay(self) -> bool:
        """Whether the network as given is a design to beat. One that has no leader yet has another output."""
        lacks_leader = self.candidates.gain is not None and self.problem.model.subspace.drifts
        return self.problem.accepts(self.problem.start) and not lacks_leader

    def of_rho(self, found: Outcome) -> "Choice":
        """The choice by ρ_ss in one of the cases, whose bounds hold for the worst case too.

        That is the network with no failure, or else without the leader that the design `found` misses most.
        """
        if self.problem.criterion == TOTAL:
            return self
        scored = self.scored
        task = self.searcher.scorer.task
        if self.problem.criterion.over_leaders:
            scored = _without_worst_leader(scored, found)
            task = _scored(scored, replace(task, candidates=task.candidates.for_fixed_leaders(scored.model))).task
        return replace(self, scored=scored, searcher=replace(self.searcher, scorer=scorer_of(scored.evaluator, task)))

    def outcome(self, links: Branches) -> Outcome:
        """The network with these changes, judged afresh."""
        links = self.candidates.describe(links.ends, links.weights)
        if self.candidates.gain is None or not links.size:
            return Outcome.of(self.problem, links)
        return Outcome.with_feeds(self.problem, self.candidates.as_they_act(links))

    def steps(self, links: Branches, each: int = 1) -> list[Outcome]:
        """The outcome at the start, and after each move of so many links."""
        return [self.outcome(links.take(slice(count))) for count in range(0, links.size + 1, each)]

    def judged(self, moves: Moves) -> tuple[Moves, Outcome]:
        """The moves and their outcome. Under packet loss the last may hurt though the mean gains, and are left out."""
        request = self.request
        outcome = self.outcome(moves.links)
        if not self.scores_the_mean or request.exactly or moves.status is Status.UNSTABLE:
            return moves, outcome
        each = 2 if request.swaps else 1
        count = moves.size // each
        kept = moves
        exact = {0: self.problem.before, count: outcome.rho}
        for made in np.unique(np.linspace(1, count, min(count, _PREFIXES)).round().astype(int))[:-1].tolist():
            shorter = Moves(moves.links.take(slice(made * each)), moves.history[: made + 1], Status.NO_GAIN)
            rival = self.outcome(shorter.links)
            exact[made] = rival.rho
            if rival.is_better(outcome):
                kept = shorter
                outcome = rival
        history = [exact.get(made, score) for made, score in enumerate(kept.history)]
        return (kept._replace(history=np.array(history)) if count <= _PREFIXES else kept), outcome

    def links_in_bound(self, k: int) -> int:
        """How many moves a bound on ρ_ss must allow. Any one new link may be the one that fails."""
        most = self.searcher.most_links(k)
        return max(most - 1, 0) if self.problem.criterion.over_failures and not self.candidates.removes else most

    def conclude(self, moves: Moves, bound: float = 0.0, outcome: Outcome | None = None) -> Design:
        """The design, given a bound on the scorer's ρ_ss. It is never worse than a start that may stay."""
        problem = self.problem
        request = self.request
        if outcome is None:
            moves, outcome = self.judged(moves)
        is_worse = outcome.found.rank > problem.start.rank or not outcome.is_feasible
        if is_worse and self.may_stay and not request.exactly:
            why = "are lost with the packets" if self.scores_the_mean else "were within its error"
            problem.notes.append(f"the gains that the search saw {why}, so nothing was changed")
            outcome = Outcome.unchanged(problem, priced=outcome.prices is not None)
            moves = Moves(NO_BRANCHES, np.array([problem.before]), Status.NO_GAIN)
        if moves.status not in (Status.COMPLETE, Status.TIME_LIMIT) and not self.searcher.scorer.lays_out_all:
            problem.notes.append("the search ended when its shortlists held no more links that fit and help")
        history = moves.history
        if not problem.criterion.is_total:  # the search's own values may be of the mean network
            history = np.array([step.rho for step in self.steps(moves.links, 2 if request.swaps else 1)])
        if self.candidates.gain is None:
            bound = highest(bound, self._quick_bound(self.links_in_bound(request.k)))
        return outcome.design(
            request.method, moves.status, history, bound * problem.share_of_total / self.searcher.delivered
        )

    def _quick_bound(self, k: int) -> float:
        """On the scored ρ_ss after at most k moves."""
        easier = self.with_perfect_sensors()
        if easier is not None:
            return easier._quick_bound(k) / easier.searcher.delivered
        problem = self.scored
        candidates = self.candidates
        evaluator = problem.evaluator
        if isinstance(evaluator, Dense):
            return by_interlacing(
                evaluator, problem.headroom.less_rounding(), k * candidates.adds, min(k, len(candidates.removable))
            )
        if isinstance(evaluator, ByResolvents):
            bound = by_jensen(problem.model, problem.tau, k * np.max(candidates.weights, initial=0) if k else 0)
            return (
                bound if candidates.adds else max(bound, by_tangent(evaluator, problem.tau, candidates.removals(), k))
            )
        latency = problem.network.latency
        if latency is None:
            return 0.0
        new = candidates.additions().latency
        return dead_time_bound(problem.model, problem.tau, latency if new is None else np.r_[latency, new])


def _scored(problem: Problem, task: SearchTask) -> Scored:
    return Scored(problem.evaluator, replace(task, model=problem.model, headroom=problem.headroom.less_rounding()))


def _without_loss(problem: Problem, loss: float) -> Problem:
    """The mean network at this loss.

    It has q times the weights. Its ρ_ss is 1/q of that with the same weights and q times the times, and its
    effort q times that.
    """
    blend = problem.model.system.effort
    blend = blend and blend._replace(of_effort=(1 - loss) ** 2 * blend.of_effort)
    model = problem.model.changed(packet_loss=0.0, period=(1 - loss) * problem.model.period, effort=blend)
    start = problem.start._replace(tau=(1 - loss) * problem.tau)
    mean = replace(problem, model=model, evaluator=evaluator_of(model, problem.purpose), criterion=TOTAL, start=start)
    mean = mean.with_room(problem.headroom.on_tau, problem.headroom.total)
    return replace(mean, start=mean.assess(model))


def _at_both_ends(problem: Problem, scored: Problem, task: SearchTask) -> tuple[list[Scored], float]:
    """The mean networks at the greatest loss and the least, and the most by which their factors overstate them.

    Lost packets add noise that a mean network lacks. Without a factor for that, the wrong end could seem the worse.
    """
    ends = []
    excesses = []
    for model in problem.criterion.ends(problem.model):
        loss = model.packet_loss
        mean = scored if model is problem.model else _without_loss(problem, loss)
        of_the_mean = mean.start.rho / (1 - loss)
        exact = float(evaluator_of(model).value(as_scalar(problem.tau)))
        excess = min(exact / of_the_mean, _MOST_EXCESS) if 0 < of_the_mean <= exact < math.inf else 1.0
        ends.append(_scored(mean, task)._replace(factor=excess * (1 - problem.model.packet_loss) / (1 - loss)))
        excesses.append(excess)
    return ends, max(excesses)


def _with_better_radio(problem: Problem, task: SearchTask, least_loss: float) -> Scored:
    model = problem.model.losing_at_most(least_loss)
    candidates = replace(task.candidates, most_loss=problem.model.own_loss_within(least_loss))
    better = replace(problem, model=model, evaluator=evaluator_of(model, problem.purpose))
    return _scored(better, replace(task, candidates=candidates))


def _without_worst_leader(problem: Problem, found: Outcome) -> Problem:
    """It needs no headroom then. The problem stays as it is if its own network does not survive that loss."""
    failures = LeaderFailures(found.model, found.problem.tau, known=found.found.own_rho)
    if failures.worst_case is None:
        return problem
    model = replace(problem.model, system=problem.model.system.without_leader(failures.nodes[failures.worst_case]))
    case = replace(problem, model=model, evaluator=evaluator_of(model, problem.purpose), criterion=TOTAL)
    case = case.with_room(0.0, 0.0)
    start = case.assess(model)
    return replace(case, start=start) if start.rho < math.inf else problem
