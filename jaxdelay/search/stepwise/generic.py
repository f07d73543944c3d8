"""The scorer of any evaluator of links. It scores by exact ρ_ss, since other measures need closed forms."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxdelay.evaluate.evaluator import Evaluator, LinkEvaluator
from jaxdelay.model.agent import Agent
from jaxdelay.search.candidates import NO_LINKS, Links, cheapness
from jaxdelay.search.interface import SECOND, Board, Effort, Focus, Scorer, SearchTask
from jaxdelay.search.space import Limits, Space
from jaxdelay.search.stepwise.stepwise import StepwiseBoard, Table, added
from jaxdelay.search.stepwise.trials import Trials

MOST_LISTED = 2**20
"""Past so many candidates, it works from shortlists."""
_SAMPLE = 4096
_SHORTLIST_NODES = 32
_STEPS_A_SHORTLIST = 4
_BARREN_SHORTLISTS = 3
_MOST_KICKS = 120
_FRUITLESS_KICKS = 16
_LEAST_WORK = 5 * SECOND
_NEAR_THE_MARGIN = 0.98


def generic_scorer(evaluator: Evaluator, task: SearchTask) -> Scorer:
    """The scorer that needs only the evaluator's value, margin, gains and sensitivities."""
    assert isinstance(evaluator, LinkEvaluator)
    return GenericScorer(task, Trials(evaluator, task.candidates, task.tau, *task.room))


@dataclass
class GenericScorer(Scorer):
    """Scores by its `trials`. In a repair, `target` is the model that is to become feasible.

    Where the trials are not its evaluator's own, `plain` gives the scorer of ρ_ss itself, which makes the repairs.
    """

    task: SearchTask
    trials: Trials
    target: Trials | None = None
    plain: Callable[[], Scorer] | None = None

    def __post_init__(self) -> None:
        self.has_surrogate = False
        self.sketches = self.size > MOST_LISTED
        self.lays_out_all = not self.sketches
        if self.sketches:
            self.most_returnable = _SHORTLIST_NODES // 4

    def board(self, changes: Links, focus: Focus) -> Board:
        if self.sketches:
            shortlist = self._described(focus.returnable).then(self._shortlist(changes, focus))
            table = self._table(shortlist, changes.without(focus.returnable))
            board = StepwiseBoard(table, table.space.weights, _BARREN_SHORTLISTS, _STEPS_A_SHORTLIST, self.target)
            changes = focus.returnable
        else:
            board = StepwiseBoard(self._whole, self._whole.space.weights, target=self.target)
        board.applied = added(np.zeros(board.space.weights.shape), board.indices_of(changes.edges), changes.weights)
        return board

    def only(self, links: Links) -> Scorer:
        return GenericScorer(replace(self.task, candidates=self.task.candidates.only(links)), self.trials)

    def barely_stable(self, changes: Links) -> Scorer:
        if self.plain is not None:
            return self.plain().barely_stable(changes)
        if self.task.model.has_modes:  # whatever its weights, such a network is stable at a short delay
            trials = replace(self.trials, evaluator=self._seeing_all(period=None), longest_delay=None)
            trials.tau = _NEAR_THE_MARGIN * trials.margin(changes)
            return GenericScorer(self.task, trials, self.trials)
        # Bisect for the least damping that makes it stable.
        middle = math.log2(self.task.model.network.weights.max())
        low = middle - 16
        high = middle + 16
        for _ in range(10):
            half = (low + high) / 2
            if self._damped(2.0**half, changes).value(changes) < math.inf:
                high = half
            else:
                low = half
        return GenericScorer(self.task, self._damped(2.0 ** (high + 0.01), changes), self.trials)

    def swap_width(self) -> int:
        most = _SHORTLIST_NODES if self.sketches else self._whole.drops_a_swap(is_first=True)
        return min(super().swap_width(), most)

    def effort(self, moves: int) -> Effort:
        if self.sketches:
            return Effort(tries=2 * moves)
        work = max(_LEAST_WORK, self.work_done())
        tries = max(int(work / self._whole.work_to_score), 2 * moves)
        # A worst case has many more local minima than ρ_ss has.
        fruitless = _MOST_KICKS if self.trials.is_hopeful else _FRUITLESS_KICKS
        return Effort(tries, _MOST_KICKS, most_work=self.work_done() + work, fruitless=fruitless)

    def work_done(self) -> float:
        return self.trials.work

    @cached_property
    def _whole(self) -> Table:
        return self._table(self.task.candidates.listed(), NO_LINKS)

    def _table(self, links: Links, elsewhere: Links) -> Table:
        candidates = self.task.candidates
        limits = Limits.after(candidates, elsewhere) if candidates.is_limited else None
        return Table(self.trials, links, Space.of(links, limits), self._described(elsewhere))

    def _described(self, links: Links) -> Links:
        return self.task.candidates.describe(links.edges, links.weights)

    def _seeing_all(self, **fields: object) -> LinkEvaluator:
        """Its evaluator with the default output and noise, and with these fields in its system."""
        evaluator = self.trials.evaluator
        assert isinstance(evaluator, LinkEvaluator)
        return replace(evaluator, output=None, noise=None, system=replace(evaluator.system, **fields))

    def _damped(self, damping: float, changes: Links) -> Trials:
        """With agents whose a(s) is shifted to a(s + damping), at the delays at which these changes are unstable."""
        task = self.task
        agent = task.model.agent or Agent((0.0, 1.0), (1.0,))
        shifted = np.polynomial.Polynomial(np.array(agent.a))(np.polynomial.Polynomial([damping, 1]))
        damped = self._seeing_all(agent=Agent(shifted.coef, agent.k))
        if task.least_stretch is None or self.trials.has_total_room(changes):
            return Trials(damped, task.candidates, task.longest_delay or task.tau)
        return Trials(damped, task.candidates, task.least_stretch * task.tau, latency_factor=task.least_stretch)

    def _shortlist(self, changes: Links, focus: Focus) -> Links:
        """The steepest of a random sample of new links, all others between their ends, and the least missed links."""
        candidates = self.task.candidates
        excluded = changes.then(focus.passed_over)
        shortlist = NO_LINKS
        if candidates.adds:
            left = Limits.after(candidates, changes.without(focus.returnable))
            sample = self._sample(focus.random()).without(excluded)
            if not candidates.removes:  # a removal would free ports
                sample = sample.take(left.admit(sample))
            best = self._steepest(changes, sample, focus.price_power, _SHORTLIST_NODES // 2)
            shortlist = candidates.additions_among(np.unique(best.edges)).without(changes)
        if candidates.removes:
            removals = candidates.removals().without(excluded)
            shortlist = shortlist.then(self._steepest(changes, removals, 0, _SHORTLIST_NODES))
        return shortlist

    def _sample(self, random: np.random.Generator) -> Links:
        candidates = self.task.candidates
        if candidates.edges is not None:
            count = len(candidates.edges)
            rows = random.choice(count, min(count, _SAMPLE), replace=False)
            return candidates.describe(candidates.edges[rows], np.broadcast_to(candidates.weights, count)[rows])
        network = candidates.network
        anywhere = np.arange(network.n) if candidates.usable is None else np.flatnonzero(candidates.usable)
        wanted = anywhere if candidates.at is None else np.flatnonzero(candidates.at)
        pairs = np.column_stack([random.choice(wanted, _SAMPLE), random.choice(anywhere, _SAMPLE)])
        pairs = random.permuted(pairs, axis=1) if network.directed else np.sort(pairs, axis=1)
        pairs = np.unique(pairs, axis=0)
        return candidates.additions(pairs[candidates.admits(pairs)])

    def _steepest(self, changes: Links, links: Links, price_power: float, count: int) -> Links:
        """So many of the links, by their change to first order."""
        if len(links.edges) <= count:
            return links
        first_order = self.trials.slopes(changes, links) * links.weights
        if links.prices is not None:
            first_order = first_order * cheapness(links.prices, price_power)
        return links.take(np.argsort(first_order, kind="stable")[:count])
