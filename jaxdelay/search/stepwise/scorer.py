"""The scorer that needs no update engine. It asks its trials for every link's rank at each step, and checks each move.

A rule compares numbers, and a rank has counts before its value. So a rule sees the moves to one pair of counts at a
time: first those that keep the counts, and then those to other counts if they are lower, or if nothing else is allowed.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.model.agent import Agent
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.model.clock import Stretch
from jaxdelay.model.criterion import Rank
from jaxdelay.model.headroom import Headroom
from jaxdelay.search.grids import Cells, Index, Number
from jaxdelay.search.rule import EXHAUSTED, GOES_ON, Move, Position, Rule
from jaxdelay.search.scorer import SECOND, Effort, Hints, Leg, Scorer, SearchTask, Subsets, SubsetScorer
from jaxdelay.search.stepwise.trials import Key, Trials, key_of

_AUTO_WORK = 4 * SECOND
NEGLIGIBLE = 1e-8
_FAINT = 1e-4
_MOST_REFUSALS = 64
_REPAIRS_TRIED = 8
_FEWEST_DROPS = 8
_MOST_REMEMBERED = 1e7
_MOST_PERTURBATIONS = 120
_FRUITLESS_PERTURBATIONS = 16
_LEAST_WORK = 5 * SECOND
_NEAR_THE_MARGIN = 0.98
_FLOAT32 = np.finfo(np.float32)


@dataclass
class StepwiseScorer(Scorer):
    """Scores by its `trials`. In a repair, `target` has the model that is to become feasible.

    Where the trials are not of ρ_ss itself, `plain` gives the scorer of that, which makes the repairs.
    `best_swaps` has the best change that a swap found for each removal, when it last tried dropping it.
    """

    task: SearchTask
    trials: Trials
    target: Trials | None = None
    plain: Callable[[], Scorer] | None = None
    best_swaps: dict[int, float] = field(default_factory=dict, init=False)
    _known: dict[Key, Floats] = field(default_factory=dict, init=False)
    _known_reverse: dict[Key, Floats] = field(default_factory=dict, init=False)

    has_surrogate = False

    def follow(self, rule: Rule, changes: Branches, steps: int, hints: Hints) -> Leg:
        position = self.position_after(changes, hints)
        ranks = [self.rank(position.applied)]
        touched = NO_BRANCHES
        verdict = GOES_ON
        if steps:
            move, rule = self._next_move(rule, position)
            verdict = int(move.verdict)
            if verdict == GOES_ON and move.amounts.any():
                applied = _added(position.applied, move.indices, move.amounts)
                cells = np.array(list(dict.fromkeys(move.indices.tolist())))
                touched = Branches(self.listed.ends[cells], applied.ravel()[cells])
                ranks.append(self.rank(applied))
        history = np.array([rank.value for rank in ranks])
        return Leg(rule, touched, history, min(steps, 1), verdict, counts=ranks[-1][:2])

    def subset_scorer(self, links: Branches, size: int, is_feasible: bool) -> SubsetScorer:
        exact = self.trials.exact()
        if exact is not self.trials:
            return StepwiseScorer(self.task, exact).subset_scorer(links, size, is_feasible)
        cells = self.cells_of(links.ends)

        def ranks(subsets: Subsets) -> Rank:
            # One evaluation scores all the subsets that differ only in their last link.
            found = np.empty((3, len(subsets)))
            prefixes, prefix_of = np.unique(subsets[:, :-1], axis=0, return_inverse=True)
            for number, prefix in enumerate(prefixes):
                rows = np.flatnonzero(prefix_of.ravel() == number)
                applied = _added(self.start.applied, cells[prefix], links.weights[prefix])
                found[:, rows] = self.ranks_after(applied, cells[subsets[rows, -1]], self.rank(applied), thorough=True)
            return Rank(*found)

        each = self._work_to_score * (1 if is_feasible else max(1, len(cells) / 8))
        # Each first leader needs an evaluation of its own.
        first = len(cells) * self.trials.work_of_a_value if self.trials.unled_parts(NO_BRANCHES) else 0.0
        # A single scoring is what greedy would take as well.
        return SubsetScorer(lambda: ranks, lambda _, prefixes, __: prefixes * each, first, max(_AUTO_WORK, each))

    def only(self, links: Branches) -> Scorer:
        return StepwiseScorer(replace(self.task, candidates=self.task.candidates.only(links)), self.trials)

    def barely_stable(self, changes: Branches) -> Scorer:
        if self.plain is not None:
            return self.plain().barely_stable(changes)
        if self.task.model.has_modes:  # whatever its weights, such a network is stable at a short delay
            tau = _NEAR_THE_MARGIN * float(self.trials.evaluator_with(changes).margin())
            trials = Trials(self.trials.evaluator.seeing(), replace(self.task, headroom=Headroom(tau)))
            return StepwiseScorer(self.task, trials, self.trials)

        # Bisect for the least damping that makes it stable, at the delays at which these changes are unstable.
        headroom = self.task.headroom
        points = headroom.checkpoints() or [(headroom.tau, Stretch())]
        tau, stretch = points[0 if self.trials.has_total_room(changes) else -1]
        middle = math.log2(self.task.model.coupling.weights.max())
        low = middle - 16
        high = middle + 16
        for _ in range(10):
            half = (low + high) / 2
            if self._damped(2.0**half, tau, stretch).value(changes) < math.inf:
                high = half
            else:
                low = half
        return StepwiseScorer(self.task, self._damped(2.0 ** (high + 0.01), tau, stretch), self.trials)

    def swap_width(self) -> int:
        return min(super().swap_width(), self.drops_a_swap(is_first=True))

    def effort(self, moves: int) -> Effort:
        if self.trials.evaluator.system.may_ring and self._work_to_score > SECOND:  # one round of exchanges is dear
            return Effort(moves)
        work = max(_LEAST_WORK, self.work_done())
        tries = max(int(work / self._work_to_score), 2 * moves)
        # A worst case has many more local minima than ρ_ss has.
        fruitless = _MOST_PERTURBATIONS if self.trials.is_hopeful else _FRUITLESS_PERTURBATIONS
        return Effort(tries, _MOST_PERTURBATIONS, most_work=self.work_done() + work, fruitless=fruitless)

    def work_done(self) -> float:
        return self.trials.work

    def drops_a_swap(self, is_first: bool) -> int:
        """How many links a swap can afford to try dropping. The first tries more, to learn their `best_swaps`.

        For a worst case in a large network, that would take minutes.
        """
        learns = is_first and not (self.trials.is_hopeful and self._work_to_score > SECOND)
        return max(_FEWEST_DROPS, int(SECOND / 2 / self._work_to_score)) * (4 if learns else 1)

    def changes(self, applied: Floats) -> Branches:
        """With these weights on the cells."""
        rows = np.flatnonzero(applied)
        return self.listed.take(rows)._replace(weights=applied.ravel()[rows])

    def rank(self, applied: Floats) -> Rank:
        """With these weights on the cells."""
        return self.trials.rank(self.changes(applied))

    def ranks_after(self, applied: Floats, rows: Indices, rank: Rank, *, thorough: bool = False) -> Rank:
        """After each of these further candidates, given the `rank` before.

        While the network is not feasible, each needs an evaluation of its own. Many get one only if `thorough`.
        """
        changes = self.changes(applied)
        if rank.unled:
            return self.trials.one_by_one(changes, self.listed.take(rows), thorough)
        if len(self._known) * 3 * self.listed.size > _MOST_REMEMBERED:
            self._known.clear()
            self._known_reverse.clear()
        key = key_of(changes)
        if key not in self._known:
            self._known[key] = np.full((3, self.listed.size), np.nan)
        known = self._known[key]
        missing = rows[np.isnan(known[0, rows])]
        if len(missing):
            known[:, missing] = self.trials.ranks_after(changes, self.listed.take(missing), rank.value)
        return Rank(*known[:, rows])

    def rank_without(self, applied: Floats, index: Index) -> Rank:
        """Once one link is removed, or its change taken back. One evaluation serves for all such links."""
        weights = self.start.weights
        if not self.trials.scores_undoing:
            return self.rank(_added(applied, index, -applied.flat[index] or weights.flat[index]))
        changes = self.changes(applied)
        key = key_of(changes)
        if key not in self._known_reverse:
            amounts = np.where(applied != 0, -applied, np.minimum(weights, 0)).ravel()[: self.listed.size]
            rows = np.flatnonzero(amounts)
            gains = np.zeros(self.listed.size)
            gains[rows] = self.trials.gains(changes, self.listed._replace(weights=amounts).take(rows))
            self._known_reverse[key] = gains
        return Rank.of(self.trials.value(changes) - float(self._known_reverse[key][index]))

    @property
    def _work_to_score(self) -> float:
        return self.trials.work_to_score(self.listed.size)

    def _damped(self, damping: float, tau: float, stretch: Stretch) -> Trials:
        """With agents whose a(s) is shifted to a(s + damping)."""
        agent = self.task.model.system.agent
        terms = list(enumerate(agent.a))
        shifted = [
            sum(math.comb(higher, power) * damping ** (higher - power) * term for higher, term in terms[power:])
            for power, _ in terms
        ]
        model = self.task.model.changed(agent=Agent(shifted, agent.k, agent.headway), effort=None)
        task = replace(self.task, model=model, headroom=Headroom(tau))
        return Trials(self.trials.evaluator.seeing(), task, stretch)

    def _next_move(self, rule: Rule, position: Position) -> tuple[Move, Rule]:
        offers = self._offers(rule, position)
        first = next(offers)
        target = self.target
        if target is None or first[0].verdict != GOES_ON:
            return first

        def value_of_target(offer: tuple[Move, Rule]) -> float:
            move = offer[0]
            if move.verdict != GOES_ON:
                return math.inf
            return target.value(self.changes(_added(position.applied, move.indices, move.amounts)))

        # Of the first few, one that mends the target at once is better than the one that calms it most.
        return min([first, *itertools.islice(offers, _REPAIRS_TRIED - 1)], key=value_of_target)

    def _offers(self, rule: Rule, position: Position) -> Iterator[tuple[Move, Rule]]:
        """The rule's moves that prove sound, the best first. The last is the one on which it stops."""
        scores = _Scores(self, position, self.rank(position.applied), is_first_swap=not self.best_swaps)
        while True:
            move, following = scores.offer(rule)
            if len(scores.refused) == _MOST_REFUSALS:
                move = move._replace(verdict=EXHAUSTED)
            if move.verdict != GOES_ON or not move.amounts.any():
                yield move, following
                return
            if self._is_sound(move, position.applied):
                yield move, following
            scores.refused.append(set(move.indices[move.amounts != 0].tolist()))

    def _is_sound(self, move: Move, applied: Floats) -> bool:
        after = _added(applied, move.indices, move.amounts)
        # The change of a swap may have been found with a trace of a bridge left, or from another start. That of a worst
        # case may have been found from some of the cases.
        may_be_hopeful = len(move.indices) > 1 or self.trials.is_hopeful
        claims_gain = may_be_hopeful and move.change < 0 and self.target is None
        if claims_gain and not self.rank(after) < self.rank(applied).times(1 - NEGLIGIBLE):
            return False
        return self.trials.is_feasible(self.changes(after))


@dataclass
class _Scores:
    """The `Scores` of the moves that lead to these `counts`. Those in `refused`, as sets of cells, are not allowed.

    `other` has the most attractive other counts that were seen: the unled parts, a key, and the bridges.
    """

    scorer: StepwiseScorer
    position: Position
    now: Rank
    is_first_swap: bool
    refused: list[set[int]] = field(default_factory=list)
    counts: tuple[float, float] = (0, 0)
    other: tuple[float, float, float] = (math.inf, math.inf, math.inf)
    _drop_order: Floats | None = None

    def offer(self, rule: Rule) -> tuple[Move, Rule]:
        self.counts = self.now[:2]
        self.other = (math.inf, math.inf, math.inf)
        with numpy_standing_in():
            move, following = rule.choose(self.position, self)
            unled, _, bridges = self.other
            if unled < math.inf and ((unled, bridges) < self.counts or move.verdict == EXHAUSTED):
                self.counts = (unled, bridges)
                return rule.choose(self.position, self)
        return move, following

    @property
    def negligible(self) -> float:
        return self.now.value * NEGLIGIBLE if self.counts == self.now[:2] and self.now.value < math.inf else 0.0

    def changes(self, amounts: Cells) -> Cells:
        return self._changes_from(self.position.applied, self.now, amounts, set())

    def swap_changes(self, index: Index, amount: Number, amounts: Cells) -> Cells:
        if amount == 0:
            return self.changes(amounts)
        scorer = self.scorer
        applied = self.position.applied
        start = _added(applied, index, amount)
        is_removal = applied.flat[index] == 0 and amount < 0
        rank = scorer.rank_without(applied, index)
        if is_removal and rank.unled and scorer.trials.scores_undoing:
            # It may be a bridge, which a new link can stand in for. A trace of it keeps the network connected.
            faint = _added(applied, index, amount * (1 - _FAINT))
            rank = scorer.rank(faint)
            start = start if rank.unled else faint
        changes = self._changes_from(start, rank, amounts, {int(index)})
        if is_removal:
            scorer.best_swaps[int(index)] = float(changes.min())
        return changes

    def undo_change(self, index: Index, amount: Number) -> Number:
        if amount == 0 or {int(index)} in self.refused:
            return np.float64(np.inf)
        rank = self.scorer.rank_without(self.position.applied, index)
        return self._as_changes(np.array(rank, float)[:, None], 1.0)[0]

    def slopes(self) -> Cells:
        scorer = self.scorer
        slopes = np.full(self.position.applied.shape, np.inf)
        slopes.flat[: scorer.listed.size] = scorer.trials.slopes(scorer.changes(self.position.applied), scorer.listed)
        slopes.flat[self._refused_with(set())] = np.inf
        return slopes

    def best_weight(self, index: Index, cap: Number) -> tuple[Number, Number]:
        """By a pattern search on the weight's logarithm."""
        typical = self.scorer.trials.candidates.network.median_weight
        if not cap > 0:
            return np.float64(0), np.float64(np.inf)

        def weight(octave: float) -> float:
            return min(float(cap), typical * 2**octave)

        def value(octave: float) -> float:
            return self.scorer.rank(_added(self.position.applied, index, weight(octave))).value

        octave = min(0.0, math.log2(cap / typical))
        while value(octave) == math.inf and octave > -30:
            octave -= 2
        for stride in 0.5 ** np.arange(6):
            while abs(octave) < 30:
                nearby = min(octave - stride, octave + stride, key=value)
                if not value(nearby) < value(octave):
                    break
                octave = nearby
        return np.float64(weight(octave)), np.float64(value(octave) - self.now.value)

    def drop_order(self, removals: Cells) -> Cells:
        """Where there are many to drop: those that are least missed, and those that did best before."""
        if self._drop_order is None:
            drops = np.flatnonzero(removals).tolist()
            width = self.scorer.drops_a_swap(self.is_first_swap)
            if len(drops) > width:
                missed = self._ranks_without(drops)
                best_swaps = self.scorer.best_swaps
                least_missed = set(sorted(drops, key=missed.__getitem__)[: width // 2])
                drops.sort(key=lambda drop: (drop not in least_missed, best_swaps.get(drop, math.inf), missed[drop]))
            order = np.full(removals.shape, np.inf)
            order.flat[drops[:width]] = 0
            self._drop_order = order
        return self._drop_order

    def _ranks_without(self, drops: list[int]) -> dict[int, Rank]:
        """Exact where that is quick. Else they come from one scoring, and may be hopeful."""
        scorer = self.scorer
        applied = self.position.applied
        if scorer.trials.scores_undoing or self.now.unled or len(drops) * scorer.trials.work_of_a_value < _AUTO_WORK:
            return {drop: scorer.rank_without(applied, drop) for drop in drops}
        ranks = np.array(scorer.ranks_after(applied, np.array(drops), self.now))
        return dict(zip(drops, map(Rank._make, ranks.T.tolist()), strict=True))

    def _changes_from(self, start: Floats, rank: Rank, amounts: Cells, together_with: set[int]) -> Cells:
        rows = np.flatnonzero(amounts)
        changes = np.full(amounts.shape, np.inf)
        if len(rows):
            ranks = np.array(self.scorer.ranks_after(start, rows, rank))
            ranks[:, np.isin(rows, self._refused_with(together_with))] = np.inf
            priority = self.position.priority
            changes.flat[rows] = self._as_changes(ranks, 1.0 if priority is None else priority.ravel()[rows])
        return changes

    def _as_changes(self, ranks: Floats, priority: Floats | float) -> Floats:
        """Numbers in the order of the values, which are negative for the moves that lower the rank."""
        unled, bridges, values = ranks
        now = self.now
        is_seen = (unled == self.counts[0]) & (bridges == self.counts[1]) & (unled < np.inf)
        others = np.flatnonzero(~is_seen & (unled < np.inf))
        if len(others):
            keys = priority * (bridges - (0 if now.unled else now.bridges))
            best = others[Rank(unled[others], keys[others], bridges[others]).argmin()]
            self.other = min(self.other, (unled[best], keys[best], bridges[best]))

        finite = values.clip(_FLOAT32.tiny, _FLOAT32.max)  # a failure that destabilises is the worst, but is allowed
        if self.counts > now[:2]:
            changes = finite
        elif self.counts < now[:2]:
            changes = -1 / finite
        else:
            changes = np.where(values < np.inf, values - now.value if now.value < np.inf else -1 / finite, finite)
        return np.where(is_seen, changes, np.inf)

    def _refused_with(self, cells: set[int]) -> list[int]:
        return [min(move - cells) for move in self.refused if cells < move and len(move) == len(cells) + 1]


def _added(applied: Floats, indices: Index, amounts: Number) -> Floats:
    """The cells with these amounts added."""
    result = applied.copy()
    np.add.at(result.ravel(), indices, amounts)
    return result
