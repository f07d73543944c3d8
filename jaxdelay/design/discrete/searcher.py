"""Drives the update engine from the host, where it can report progress and be interrupted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxdelay.design.batching import compiled
from jaxdelay.design.discrete.bounds import interlacing_bound
from jaxdelay.design.discrete.inverses import prepared
from jaxdelay.design.problem.candidates import Candidates, Links
from jaxdelay.design.problem.links import Floats, Indices
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.problem.space import space_of
from jaxdelay.design.result import Design
from jaxdelay.devices import check_memory
from jaxdelay.measure.padding import padded_nodes
from jaxdelay.measure.poles import Measure
from jaxdelay.solvers.discrete.rules import Best
from jaxdelay.solvers.discrete.search import GOES_ON, Rule, advance, begin
from jaxdelay.solvers.discrete.space import Space
from jaxdelay.solvers.status import Status

compiled_advance, _tuned_advance = compiled(advance), compiled(advance, tuned=True)
_LONG_SEARCH = 256  # moves


class Moves(NamedTuple):
    """Candidates in order, the weight added to each, the measure along the way, and why it ends there."""

    indices: Indices
    amounts: Floats
    history: Floats
    status: Status

    def then(self, rest: "Moves") -> "Moves":
        """These moves followed by others that start where they end."""
        if not len(self.indices):
            return rest
        indices, amounts = np.concatenate([self.indices, rest.indices]), np.concatenate([self.amounts, rest.amounts])
        return Moves(indices, amounts, np.concatenate([self.history[:-1], rest.history]), rest.status)


@dataclass(frozen=True)
class Searcher:
    """Runs searches in one space, each from the point where the candidates `taken` are applied already."""

    problem: Problem
    candidates: Candidates
    space: Space
    taken: Indices

    @classmethod
    def of(cls, problem: Problem, candidates: Candidates, measure: Measure) -> "Searcher":
        """The searcher for these candidates on the problem's network."""
        size = padded_nodes(problem.network.n)
        cells = size**2 // 2 if candidates.edges is None else len(candidates.edges)
        check_memory((2 * len(measure.poles) + 8) * (size**2 + cells), "use the method sketch, or fewer candidates")
        return cls(problem, candidates, space_of(problem, candidates, measure), np.zeros(0, np.int64))

    @property
    def weights(self) -> Floats:
        """What each cell of the grid may gain."""
        return np.asarray(self.space.weights)

    @cached_property
    def size(self) -> int:
        """The number of candidates left."""
        return int(np.count_nonzero(self.weights != 0)) - len(self.taken)

    def changed(self, **fields: object) -> "Searcher":
        """The same, with these fields of the space replaced."""
        return replace(self, space=replace(self.space, **fields))

    def after(self, indices: Indices) -> Self:
        """The searcher that starts with these candidates applied too."""
        return replace(self, taken=np.concatenate([self.taken, indices]))

    def amounts(self, indices: Indices) -> Floats:
        """The signed weight of each of these candidates."""
        return self.weights.ravel()[indices]

    def cells_of(self, indices: Indices) -> Floats:
        """The weights of these candidates alone."""
        cells = np.zeros(self.weights.shape)
        cells.ravel()[indices] = self.amounts(indices)
        return cells

    def follow(self, doing: str, rule: Rule, k: int, links_a_move: int = 1) -> Moves:
        """The moves that `rule` makes in at most k steps."""
        log, applied, history, status = self.run(doing, rule, min(k, self.size))
        indices = log[:, :links_a_move].ravel()
        if status is Status.COMPLETE and len(log) < k:
            status = Status.EXHAUSTED if len(log) == self.size else Status.NO_GAIN
        return Moves(indices, applied.ravel()[indices], history, status)

    def run(self, doing: str, rule: Rule, steps: int) -> tuple[Indices, Floats, Floats, Status]:
        """The links of each move, the weights applied at the end, the measure along the way, and why it ended.

        Each call to the device builds an engine and takes steps for a few times as long, or for about a second.
        """
        size, applied, done = padded_nodes(self.problem.network.n), self.cells_of(self.taken), 0
        capacity, logs, histories = 8 * size, [], []
        at_once = min(capacity, max(16, (10**9 + size**3) // (self.weights.size + 50 * size)) // 2)
        go_on = _tuned_advance if steps > _LONG_SEARCH and isinstance(rule, Best) else compiled_advance
        while True:
            self.problem.report(doing, done, steps)
            allowed = min(at_once, steps - done)
            search = go_on(prepared(self.space, applied), begin(rule, applied, allowed, capacity))  # pyright: ignore[reportArgumentType]
            rule, applied, moves = search.rule, search.applied, int(search.moves)
            logs.append(search.indices[:moves])
            histories.append(search.history[:moves])
            done += allowed - int(search.steps_left)
            steps = steps if search.status == GOES_ON else done
            if done == steps and not (search.stale and allowed):
                history = np.concatenate([*histories, search.history[moves : moves + 1]])
                return np.concatenate(logs).astype(np.int64), np.asarray(applied), history, list(Status)[search.status]

    def links(self, indices: Indices, amounts: Floats | None = None) -> Links:
        """The candidates at these indices, by default at their full weights."""
        edges = np.array(self.space.grid.ends(indices), np.int64).T
        return self.candidates.describe(edges, self.amounts(indices) if amounts is None else amounts)

    def outcome(self, moves: Moves) -> Outcome:
        """The network that moves lead to."""
        return Outcome.of(self.problem, self.links(moves.indices, moves.amounts))

    def most_links(self, k: int) -> int:
        """A bound on the links that k, the candidates and the limits allow."""
        if self.space.limits is None or len(self.candidates.removable):
            return min(k, self.size)
        prices, budget, _ = self.space.limits
        affordable = np.searchsorted(np.cumsum(np.sort(np.asarray(prices)[self.weights > 0])), budget, side="right")
        return min(self.candidates.most_additions(k), int(affordable))

    def conclude(
        self,
        moves: Moves,
        method: str,
        k: int,
        bound: float = 0.0,
        forced: bool = False,
        outcome: Outcome | None = None,
    ) -> Design:
        """The design of at most k moves. Unless they were `forced`, it is never worse than a feasible start."""
        problem, outcome = self.problem, outcome or self.outcome(moves)
        if (outcome.rho > problem.before or not outcome.is_feasible) and problem.accepts(problem.start) and not forced:
            problem.notes.append("the gains that the search saw were within its error, so nothing was changed")
            outcome = Outcome.unchanged(problem, priced=outcome.prices is not None)
            moves = moves._replace(history=moves.history[:1], status=Status.NO_GAIN)
        return outcome.design(method, moves.status, moves.history, max(bound, self.bound(k)))

    def bound(self, k: int) -> float:
        """A quick lower bound on every design of at most k moves."""
        if self.problem.Lo is not None:
            return 0.0
        most, can_add = self.most_links(k), self.candidates.edges is None or len(self.candidates.edges) > 0
        return interlacing_bound(self.problem, most * can_add, min(most, len(self.candidates.removable)))
