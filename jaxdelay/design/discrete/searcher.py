"""The one driver of every discrete search. It runs on the host, where it can report progress and be interrupted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdelay.compute.arrays import as_scalar
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.problem.proof import highest
from jaxdelay.design.result import Change, Design
from jaxdelay.evaluate.choice import choose_evaluator
from jaxdelay.model.measure import EXACT, SURROGATE, Measure
from jaxdelay.network.bridges import unled_nodes
from jaxdelay.search.candidates import NO_LINKS, Candidates, Floats, Links
from jaxdelay.search.choosing import Scored, scorer_for, scorer_of
from jaxdelay.search.interface import EXHAUSTED, GOES_ON, NO_GAIN, Board, Focus, Played, Rule, Scorer, SearchTask
from jaxdelay.weights.status import Status

_PREFIXES = 16
_MOST_EXCESS = 2.0  # a network that is noisier still is near the edge, and says little about its designs
_STATUS_OF = {GOES_ON: Status.COMPLETE, NO_GAIN: Status.NO_GAIN, EXHAUSTED: Status.EXHAUSTED}


class Moves(NamedTuple):
    """Links in order with the weight added to each, the measure along the way, and why it ends there."""

    links: Links
    history: Floats
    status: Status

    @property
    def size(self) -> int:
        """How many links change."""
        return len(self.links.edges)

    @property
    def value(self) -> float:
        """The measure at the end."""
        return self.history[-1]

    def then(self, rest: "Moves") -> "Moves":
        """These moves followed by others that start where they end."""
        if not self.size:
            return rest
        return Moves(self.links.then(rest.links), np.concatenate([self.history[:-1], rest.history]), rest.status)


class Strategy(NamedTuple):
    """A rule, and what the driver must know of it.

    Attributes:
        doing: its name in reports of progress.
        rule_for: makes the rule for a board, from the rule that the last board left, or None at first.
        price_power: it ranks gains over this power of the price, and so should a shortlist.
        is_long: whether its steps are so many and so quick that it pays to compile with all effort.
    """

    doing: str
    rule_for: Callable[[Board, Rule | None], Rule]
    price_power: float = 0.0
    is_long: bool = False

    @classmethod
    def of(cls, doing: str, rule: Rule, *, is_long: bool = False) -> "Strategy":
        """For a rule that does not depend on the board."""
        return cls(doing, lambda _, last: rule if last is None else last, is_long=is_long)


@dataclass(frozen=True)
class Searcher:
    """Runs searches on one scorer, each from the point where the changes `made` are in place.

    The scorer is of the problem `scored`. Under packet loss that is the mean network's, and `problem` judges. Over a
    range of losses it scores the mean networks at both ends, and its values are at most `overstated` times the truth.
    """

    problem: Problem
    scored: Problem
    scorer: Scorer
    seed: int = 0
    made: Links = NO_LINKS
    overstated: float = 1.0

    @classmethod
    def of(cls, problem: Problem, candidates: Candidates, request: Request) -> "Searcher":
        """The searcher for these candidates on the problem's network."""
        scored = _without_loss(problem) if problem.model.packet_loss else problem
        measure = request.measure or SURROGATE
        ends = [_scored(scored, measure, candidates)]
        overstated = 1.0
        if problem.spans_losses:
            ends, overstated = _at_both_ends(problem, scored, measure, candidates)
        typical = next((value for value in (problem.before, problem.start.rho) if value < math.inf), 1.0)
        scorer = scorer_for(ends, problem.objective, typical)
        if request.measure not in (None, EXACT) and not scorer.has_surrogate:
            problem.notes.append("this model has no surrogate, so the search scored by exact ρ_ss")
        return cls(problem, scored, scorer, request.seed, overstated=overstated)

    @property
    def delivered(self) -> float:
        """The share of packets that arrive. The scorer's values over this are those of the mean network."""
        return 1 - self.problem.model.packet_loss

    @property
    def may_stay(self) -> bool:
        """Whether the network as given is a design to beat. One that has no leader yet has another output."""
        lacks_leader = self.candidates.gain is not None and self.candidates.leaders is None
        return self.problem.accepts(self.problem.start) and not lacks_leader

    def of_rho(self) -> "Searcher":
        """The searcher of ρ_ss itself, whose bounds hold for a worst case too."""
        if self.problem.objective == "total" and not self.problem.spans_losses:
            return self
        start = self.scored.start._replace(worst=None, bridge_count=0)
        scored = replace(self.scored, objective="total", start=start)
        return Searcher(self.problem, scored, scorer_of(scored.evaluator, self.scorer.task), self.seed)

    @property
    def candidates(self) -> Candidates:
        """What may change."""
        return self.scorer.task.candidates

    @property
    def size(self) -> int:
        """The number of candidates left, or a bound on it."""
        return self.scorer.size - len(self.made.edges)

    @cached_property
    def first_board(self) -> Board:
        """A board on the network as given."""
        return self.scorer.board(NO_LINKS, Focus(_Chance(self.seed)))

    def after(self, links: Links) -> "Searcher":
        """The searcher that starts with these changes made too."""
        return replace(self, made=self.made.then(links)) if len(links.edges) else self

    def follow(self, strategy: Strategy, k: int) -> Moves:
        """The moves that a strategy makes in at most k steps."""
        moves = self.run(strategy, min(k, self.size))
        count = len(moves.history) - 1
        if moves.status is Status.COMPLETE and count < k:
            return moves._replace(status=Status.EXHAUSTED if count == self.size else Status.NO_GAIN)
        return moves

    def run(self, strategy: Strategy, steps: int, returnable: Links | None = None) -> Moves:
        """Play board after board, until the steps are spent or no move is left.

        With `returnable` changes, which are made on top of the others and may be taken back, it stays on one shortlist.
        The moves then list all the changes that stand in their place at the end.
        """
        focus = Focus(_Chance(self.seed), strategy.price_power, is_long=strategy.is_long)
        changes = NO_LINKS if returnable is None else returnable
        histories = []
        rule = None
        status = Status.COMPLETE
        done = 0
        barren = 0
        while True:
            self.problem.report(strategy.doing, done, steps)
            if returnable is not None:
                focus = focus._replace(returnable=changes)
            board = self.scorer.board(self.made.then(changes), focus)
            played = board.play(strategy.rule_for(board, rule), steps - done)
            rule = played.rule
            changes = _after_playing(changes, board, played)
            histories.append(played.history[:-1])
            # The step on which a rule stops is not spent, since another shortlist may do better.
            done += played.steps - (played.verdict != GOES_ON)
            if len(played.indices) or played.verdict == GOES_ON:
                barren = 0
                status = Status.COMPLETE
            else:
                barren += 1
                focus = focus._replace(passed_over=focus.passed_over.then(_unused(board)))
            if status is not Status.NO_GAIN:  # one shortlist with a link that is allowed shows that some are
                status = _STATUS_OF[played.verdict]
            stops = played.verdict != GOES_ON and barren >= board.patience
            is_over = stops or done == steps or (returnable is not None and not board.is_whole)
            # After moves that have cost digits, one more board gives the last value afresh.
            if is_over and not (played.stale and len(played.indices)):
                return Moves(changes, np.concatenate([*histories, played.history[-1:]]) / self.delivered, status)
            focus = focus._replace(value=float(played.history[-1]))

    def outcome(self, links: Links) -> Outcome:
        """The network with these changes, judged afresh."""
        problem = self.problem
        gain = self.candidates.gain
        links = self.candidates.describe(links.edges, links.weights)
        if gain is None or not len(links.edges):
            return Outcome.of(problem, links)
        network = problem.network
        leaders = self.candidates.leaders_after(links)
        changes = tuple(Change(None, network.nodes[node], 0.0, gain) for node in links.edges[:, 0])
        prices = None if links.prices is None else tuple(links.prices.tolist())
        found = problem.start.unled()
        if not unled_nodes(network.n, network.edges, network.directed, leaders).any():
            found = problem.assess(network, leaders)
        return Outcome(problem, network, changes, found, prices, leaders)

    def judged(self, moves: Moves, request: Request) -> tuple[Moves, Outcome]:
        """The moves and their outcome. Under packet loss the last may hurt though the mean gains, and are left out."""
        outcome = self.outcome(moves.links)
        if not self.problem.model.packet_loss or request.exactly or moves.status is Status.UNSTABLE:
            return moves, outcome
        each = 2 if request.swaps else 1
        count = moves.size // each
        kept = moves
        exact = {0: self.problem.before, count: outcome.rho}
        for made in np.unique(np.linspace(1, count, min(count, _PREFIXES)).round().astype(int))[:-1].tolist():
            shorter = Moves(moves.links.take(slice(made * each)), moves.history[: made + 1], Status.NO_GAIN)
            rival = self.outcome(shorter.links)
            exact[made] = rival.rho
            if is_better(rival, outcome):
                kept = shorter
                outcome = rival
        history = [exact.get(made, score) for made, score in enumerate(kept.history)]
        return (kept._replace(history=np.array(history)) if count <= _PREFIXES else kept), outcome

    def most_links(self, k: int) -> int:
        """A bound on the moves that k, the candidates and the limits allow."""
        candidates = self.candidates
        most = min(k, self.size)
        if not candidates.is_limited or candidates.removes:
            return most
        most = candidates.most_additions(most)
        prices = None
        if candidates.budget is not None and self.scorer.lays_out_all:
            prices = self.first_board.links().prices
        if prices is None:
            return most
        return min(most, int(np.searchsorted(np.cumsum(np.sort(prices)), candidates.spendable, side="right")))

    def bound(self, k: int) -> float:
        """A quick lower bound on the scorer's ρ_ss after at most k moves."""
        bound = self.of_rho().scorer.bound(self.links_in_bound(k))
        latency = self.problem.network.latency
        if latency is None:
            return bound
        new = self.candidates.additions().latency
        return highest(bound, self.problem.shortest_delay_bound(latency if new is None else np.r_[latency, new]))

    def links_in_bound(self, k: int) -> int:
        """How many moves a bound on ρ_ss must allow. Any one new link may be the one that fails."""
        most = self.most_links(k)
        return max(most - 1, 0) if self.problem.objective == "worst-failure" and not self.candidates.removes else most

    def conclude(self, moves: Moves, request: Request, bound: float = 0.0, outcome: Outcome | None = None) -> Design:
        """The design, given a bound on the scorer's ρ_ss. It is never worse than a start that may stay."""
        problem = self.problem
        if outcome is None:
            moves, outcome = self.judged(moves, request)
        is_worse = outcome.found.rank > problem.start.rank or not outcome.is_feasible
        if is_worse and self.may_stay and not request.exactly:
            why = "are lost with the packets" if problem.model.packet_loss else "were within its error"
            problem.notes.append(f"the gains that the search saw {why}, so nothing was changed")
            outcome = Outcome.unchanged(problem, priced=outcome.prices is not None)
            moves = Moves(NO_LINKS, np.array([problem.before]), Status.NO_GAIN)
        if moves.status is not Status.COMPLETE and not self.scorer.lays_out_all:
            problem.notes.append("the search ended when its shortlists held no more links that fit and help")
        history = moves.history
        if problem.objective != "total":  # the search's own values count the bridges too
            history = np.array([step.rho for step in self.steps(moves.links, 2 if request.swaps else 1)])
        if self.candidates.gain is None:
            bound = highest(bound, self.bound(request.k))
        return outcome.design(request.method, moves.status, history, bound * problem.share_of_total / self.delivered)

    def steps(self, links: Links, each: int = 1) -> list[Outcome]:
        """The outcome at the start, and after each move of so many links."""
        return [self.outcome(links.take(slice(count))) for count in range(0, len(links.edges) + 1, each)]


def is_better(outcome: Outcome, than: Outcome) -> bool:
    """Whether it is feasible, and ranks before the other."""
    return outcome.is_feasible and (outcome.found.rank < than.found.rank or not than.is_feasible)


def _scored(problem: Problem, measure: Measure, candidates: Candidates) -> Scored:
    longest = None if problem.guarded_delay is None else float(problem.guarded_delay)
    room = (longest, problem.least_stretch, problem.guarded_spare)
    return Scored(problem.evaluator, SearchTask(problem.model, problem.tau, measure, candidates, *room))


def _without_loss(problem: Problem, loss: float | None = None) -> Problem:
    """The mean network at this loss, or at the model's own.

    It has q times the weights. Its ρ_ss is 1/q of that with the same weights and q times the times.
    """
    model = problem.model
    delivered = 1 - (model.packet_loss if loss is None else loss)
    model = replace(model, packet_loss=0.0, period=delivered * (model.period or 0))
    evaluator = choose_evaluator(model, problem.purpose)
    start = problem.start._replace(tau=delivered * problem.tau)
    mean = replace(problem, model=model, evaluator=evaluator, start=start, objective="total")
    return replace(mean, start=mean.assess(model.network), objective=problem.objective)


def _at_both_ends(
    problem: Problem, scored: Problem, measure: Measure, candidates: Candidates
) -> tuple[list[Scored], float]:
    """The mean networks at the greatest loss and the least, and the most by which their factors overstate them.

    Lost packets add noise that a mean network lacks. Without a factor for that, the wrong end could seem the worse.
    """
    model = problem.model
    ends = []
    excesses = []
    for loss, mean in ((model.packet_loss, scored), (problem.least_loss, _without_loss(problem, problem.least_loss))):
        of_the_mean = mean.start.rho / (1 - loss)
        exact = float(choose_evaluator(model.at_loss(loss)).value(as_scalar(problem.tau)))
        excess = min(exact / of_the_mean, _MOST_EXCESS) if 0 < of_the_mean <= exact < math.inf else 1.0
        factor = excess * (1 - model.packet_loss) / (1 - loss)
        ends.append(_scored(mean, measure, candidates)._replace(factor=factor))
        excesses.append(excess)
    return ends, max(excesses)


class _Chance:
    """A generator that is made when it is first needed, since most searches need none and it is slow to make."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._generator: np.random.Generator | None = None

    def __call__(self) -> np.random.Generator:
        self._generator = self._generator or np.random.default_rng(self._seed)
        return self._generator


def _after_playing(changes: Links, board: Board, played: Played) -> Links:
    """The changes that stand, in the order in which they were made."""
    cells = np.fromiter(dict.fromkeys(played.indices.ravel().tolist()), np.int64)  # each once, in order
    touched = Links(board.edges_at(cells), played.applied.ravel()[cells])
    if not len(changes.edges) and touched.weights.all():
        return touched
    return changes.without(touched).then(touched.take(touched.weights != 0))


def _unused(board: Board) -> Links:
    return NO_LINKS if board.is_whole else board.links()
