"""The one driver of every discrete search. It runs on the host, where it can report progress and be interrupted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdelay.design.discrete.request import Request
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.measure.poles import EXACT, SURROGATE
from jaxdelay.measure.scorer.candidates import NO_LINKS, Candidates, Floats, Links
from jaxdelay.measure.scorer.interface import (
    EXHAUSTED,
    GOES_ON,
    NO_GAIN,
    Board,
    Focus,
    Played,
    Rule,
    Scorer,
    SearchTask,
)
from jaxdelay.solvers.status import Status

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
    """Runs searches on one scorer, each from the point where the changes `made` are in place."""

    problem: Problem
    scorer: Scorer
    seed: int = 0
    made: Links = NO_LINKS

    @classmethod
    def of(cls, problem: Problem, candidates: Candidates, request: Request) -> "Searcher":
        """The searcher for these candidates on the problem's network."""
        longest = None if problem.guarded_delay is None else float(problem.guarded_delay)
        task = SearchTask(problem.model, problem.tau, request.measure or SURROGATE, candidates, longest)
        scorer = problem.evaluator.scorer(task)
        if request.measure not in (None, EXACT) and not scorer.has_surrogate:
            problem.notes.append("this model has no surrogate, so the search scored by exact ρ_ss")
        return cls(problem, scorer, request.seed)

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
                return Moves(changes, np.concatenate([*histories, played.history[-1:]]), status)
            focus = focus._replace(value=float(played.history[-1]))

    def outcome(self, links: Links) -> Outcome:
        """The network with these changes, judged afresh."""
        return Outcome.of(self.problem, self.candidates.describe(links.edges, links.weights))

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
        """A quick lower bound on every design of at most k moves."""
        bound = self.scorer.bound(self.most_links(k))
        latency = self.problem.network.latency
        if latency is None:
            return bound
        new = self.candidates.additions().latency
        return max(bound, self.problem.shortest_delay_bound(latency if new is None else np.r_[latency, new]))

    def conclude(self, moves: Moves, request: Request, bound: float = 0.0, outcome: Outcome | None = None) -> Design:
        """The design. Unless it must have exactly k moves, it is never worse than a feasible start."""
        problem = self.problem
        outcome = outcome or self.outcome(moves.links)
        is_worse = outcome.rho > problem.before or not outcome.is_feasible
        if is_worse and problem.accepts(problem.start) and not request.exactly:
            problem.notes.append("the gains that the search saw were within its error, so nothing was changed")
            outcome = Outcome.unchanged(problem, priced=outcome.prices is not None)
            moves = Moves(NO_LINKS, moves.history[:1], Status.NO_GAIN)
        if moves.status is not Status.COMPLETE and not self.scorer.lays_out_all:
            problem.notes.append("the search ended when its shortlists held no more links that fit and help")
        return outcome.design(request.method, moves.status, moves.history, max(bound, self.bound(request.k)))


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
