"""A board that needs no closed form. It asks the evaluator for every link's gain at each step, and checks each move."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import NO_LINKS, Edges, Floats, Indices, Links
from jaxdelay.search.grids import Cells, Index, Number
from jaxdelay.search.interface import (
    EXHAUSTED,
    GOES_ON,
    SECOND,
    Board,
    Move,
    Played,
    Position,
    Rule,
    Subsets,
    SubsetScorer,
)
from jaxdelay.search.space import Space
from jaxdelay.search.stepwise.trials import UNLED, Key, Trials, key_of

_AUTO_WORK = 4 * SECOND
_NEGLIGIBLE = 1e-8
_FAINT = 1e-4
_MOST_REFUSALS = 64
_REPAIRS_TRIED = 8
_FEWEST_DROPS = 8
_MOST_REMEMBERED = 1e7


@dataclass
class Table:
    """Listed candidates, and what is known of them so far. `elsewhere` holds the changes that are not among them.

    `promise` is the best change that a swap found for each removal, when it last tried dropping it.
    """

    trials: Trials
    links: Links
    space: Space
    elsewhere: Links = NO_LINKS
    promise: dict[int, float] = field(default_factory=dict)
    _known: dict[Key, Floats] = field(default_factory=dict)
    _known_reverse: dict[Key, Floats] = field(default_factory=dict)

    @property
    def work_to_score(self) -> float:
        """The work of scoring every candidate once."""
        return self.trials.work_to_score(len(self.links.edges))

    def drops_a_swap(self, is_first: bool) -> int:
        """How many links a swap can afford to try dropping. The first tries more, to learn their promise."""
        return max(_FEWEST_DROPS, int(SECOND / 2 / self.work_to_score)) * (4 if is_first else 1)

    def changes(self, applied: Floats) -> Links:
        """All the changes, with these weights on the cells."""
        rows = np.flatnonzero(applied)
        return self.elsewhere.then(self.links.take(rows)._replace(weights=applied.ravel()[rows]))

    def value(self, applied: Floats) -> float:
        """ρ_ss with these weights on the cells."""
        return self.trials.value(self.changes(applied))

    def values_after(self, applied: Floats, rows: Indices, value: float, *, thorough: bool = False) -> Floats:
        """ρ_ss after each of these further candidates, given its `value` before.

        While the network is not feasible, each needs an evaluation of its own. Many get one only if `thorough`.
        """
        changes = self.changes(applied)
        if value >= UNLED:
            return self.trials.one_by_one(changes, self.links.take(rows), thorough)
        count = len(self.links.edges)
        if len(self._known) * count > _MOST_REMEMBERED:
            self._known.clear()
            self._known_reverse.clear()
        known = self._known.setdefault(key_of(changes), np.full(count, np.nan))
        missing = rows[np.isnan(known[rows])]
        if len(missing):
            known[missing] = self.trials.gains(changes, self.links.take(missing))
        return value - known[rows]

    def value_without(self, applied: Floats, index: Index) -> float:
        """ρ_ss once one link is removed, or its change taken back. One evaluation serves for all such links."""
        if not self.trials.scores_undoing:
            return self.value(added(applied, index, -applied.flat[index] or self.space.weights.flat[index]))
        changes = self.changes(applied)
        key = key_of(changes)
        if key not in self._known_reverse:
            count = len(self.links.edges)
            amounts = np.where(applied != 0, -applied, np.minimum(self.space.weights, 0)).ravel()[:count]
            rows = np.flatnonzero(amounts)
            gains = np.zeros(count)
            gains[rows] = self.trials.gains(changes, self.links._replace(weights=amounts).take(rows))
            self._known_reverse[key] = gains
        return self.trials.value(changes) - float(self._known_reverse[key][index])


def added(applied: Floats, indices: Index, amounts: Number) -> Floats:
    """The cells with these amounts added."""
    result = applied.copy()
    np.add.at(result.ravel(), indices, amounts)
    return result


@dataclass
class _TrialScores:
    """The `Scores` of a table at one position. Moves in `refused`, as sets of their cells, are not allowed."""

    table: Table
    applied: Floats
    is_first_swap: bool
    refused: list[set[int]] = field(default_factory=list)
    _drop_order: Floats | None = None

    @property
    def now(self) -> float:
        return self.table.value(self.applied)

    @property
    def negligible(self) -> float:
        return self.now * _NEGLIGIBLE if self.now < UNLED else 0.0

    def changes(self, amounts: Cells) -> Cells:
        return self._allowed(self._changes_from(self.applied, self.now, amounts), set())

    def swap_changes(self, index: Index, amount: Number, amounts: Cells) -> Cells:
        if amount == 0:
            return self.changes(amounts)
        start = added(self.applied, index, amount)
        is_removal = self.applied.flat[index] == 0 and amount < 0
        value = self.table.value_without(self.applied, index)
        if is_removal and value == math.inf and self.table.trials.scores_undoing:
            # It may be a bridge, which a new link can stand in for. A trace of it keeps the network connected.
            faint = added(self.applied, index, amount * (1 - _FAINT))
            value = self.table.value(faint)
            start = faint if value < math.inf else start
        changes = self._changes_from(start, value, amounts)
        if is_removal:
            self.table.promise[int(index)] = float(changes.min())
        return self._allowed(changes, {int(index)})

    def undo_change(self, index: Index, amount: Number) -> Number:
        if amount == 0 or {int(index)} in self.refused:
            return np.float64(np.inf)
        return np.float64(self.table.value_without(self.applied, index) - self.now)

    def slopes(self) -> Cells:
        table = self.table
        slopes = np.full(self.applied.shape, np.inf)
        slopes.flat[: len(table.links.edges)] = table.trials.slopes(table.changes(self.applied), table.links)
        return self._allowed(slopes, set())

    def best_weight(self, index: Index, cap: Number) -> tuple[Number, Number]:
        """By a pattern search on the weight's logarithm."""
        typical = float(np.median(self.table.trials.candidates.network.weights))
        if not cap > 0:
            return np.float64(0), np.float64(np.inf)

        def weight(octave: float) -> float:
            return min(float(cap), typical * 2**octave)

        def value(octave: float) -> float:
            return self.table.value(added(self.applied, index, weight(octave)))

        octave = min(0.0, math.log2(cap / typical))
        while value(octave) == math.inf and octave > -30:
            octave -= 2
        for stride in 0.5 ** np.arange(6):
            while abs(octave) < 30:
                nearby = min(octave - stride, octave + stride, key=value)
                if not value(nearby) < value(octave):
                    break
                octave = nearby
        return np.float64(weight(octave)), np.float64(value(octave) - self.now)

    def drop_order(self, removals: Cells) -> Cells:
        """Where there are many to drop: those that are least missed, and those that promised most before."""
        if self._drop_order is None:
            drops = np.flatnonzero(removals).tolist()
            width = self.table.drops_a_swap(self.is_first_swap)
            if len(drops) > width:
                missed = {drop: self.table.value_without(self.applied, drop) for drop in drops}
                promise = self.table.promise
                least_missed = set(sorted(drops, key=missed.__getitem__)[: width // 2])
                drops.sort(key=lambda drop: (drop not in least_missed, promise.get(drop, math.inf), missed[drop]))
            order = np.full(removals.shape, np.inf)
            order.flat[drops[:width]] = 0
            self._drop_order = order
        return self._drop_order

    def _changes_from(self, start: Floats, value: float, amounts: Cells) -> Cells:
        rows = np.flatnonzero(amounts)
        changes = np.full(amounts.shape, np.inf)
        if not len(rows):
            return changes
        now = self.now
        values = self.table.values_after(start, rows, value)
        if now >= UNLED:  # any value above those that help will do in its place, and leaves their digits
            values = np.where(values < now, values, np.inf)
            now = 2 * values.max(where=values < np.inf, initial=0)
        changes.flat[rows] = values - now
        return changes

    def _allowed(self, changes: Cells, together_with: set[int]) -> Cells:
        for move in self.refused:
            if together_with < move and len(move) == len(together_with) + 1:
                changes.flat[list(move - together_with)] = np.inf
        return changes


@dataclass
class StepwiseBoard(Board):
    """A table at one position. In a repair, `target` is the model that is to become feasible."""

    table: Table
    applied: Floats
    patience: int = 0
    steps_at_once: int = 1
    target: Trials | None = None

    def __post_init__(self) -> None:
        self.space = self.table.space

    def edges_at(self, indices: Indices) -> Edges:
        return self.table.links.edges[indices]

    def indices_of(self, edges: Edges) -> Indices:
        return rows_among(edges, self.table.links.edges)

    def play(self, rule: Rule, steps: int) -> Played:
        applied = self.applied
        history = [self.table.value(applied)]
        log = []
        verdict = GOES_ON
        taken = 0
        while taken < min(steps, self.steps_at_once) and verdict == GOES_ON:
            move, rule = self._next_move(rule, applied)
            verdict = int(move.verdict)
            taken += 1
            if verdict == GOES_ON and move.amounts.any():
                applied = added(applied, move.indices, move.amounts)
                log.append(np.broadcast_to(move.indices, 2))
                history.append(self.table.value(applied))
        return Played(rule, np.array(log, np.int64).reshape(-1, 2), applied, np.array(history), taken, verdict)

    def subset_scorer(self, links: Links, size: int, is_feasible: bool) -> SubsetScorer:
        cells = self.indices_of(links.edges)

        def values(subsets: Subsets) -> Floats:
            # One evaluation scores all the subsets that differ only in their last link.
            found = np.empty(len(subsets))
            stems, stem_of = np.unique(subsets[:, :-1], axis=0, return_inverse=True)
            for number, stem in enumerate(stems):
                rows = np.flatnonzero(stem_of.ravel() == number)
                applied = added(self.applied, cells[stem], links.weights[stem])
                last = cells[subsets[rows, -1]]
                found[rows] = self.table.values_after(applied, last, self.table.value(applied), thorough=True)
            return np.where(found < UNLED, found, np.inf)

        each = self.table.work_to_score * (1 if is_feasible else max(1, len(cells) / 8))
        trials = self.table.trials
        # Each first leader needs an evaluation of its own.
        first = len(cells) * trials.work_of_a_value if trials.unled_parts(NO_LINKS) else 0.0
        # A single scoring is what greedy would take as well.
        return SubsetScorer(lambda: values, lambda _, stems, __: stems * each, first, max(_AUTO_WORK, each))

    def _next_move(self, rule: Rule, applied: Floats) -> tuple[Move, Rule]:
        offers = self._offers(rule, applied)
        first = next(offers)
        target = self.target
        if target is None or first[0].verdict != GOES_ON:
            return first

        def value_of_target(offer: tuple[Move, Rule]) -> float:
            move = offer[0]
            if move.verdict != GOES_ON:
                return math.inf
            return target.value(self.table.changes(added(applied, move.indices, move.amounts)))

        # Of the first few, one that mends the target at once is better than the one that calms it most.
        return min([first, *itertools.islice(offers, _REPAIRS_TRIED - 1)], key=value_of_target)

    def _offers(self, rule: Rule, applied: Floats) -> Iterator[tuple[Move, Rule]]:
        """The rule's moves that prove sound, the best first. The last is the one on which it stops."""
        scores = _TrialScores(self.table, applied, is_first_swap=not self.table.promise)
        while True:
            with numpy_standing_in(True):
                position = Position(self.space, applied, self.space.left_after(applied))
                move, following = rule.choose(position, scores)
            if len(scores.refused) == _MOST_REFUSALS:
                move = move._replace(verdict=EXHAUSTED)
            if move.verdict != GOES_ON or not move.amounts.any():
                yield move, following
                return
            if self._is_sound(move, applied):
                yield move, following
            scores.refused.append(set(move.indices[move.amounts != 0].tolist()))

    def _is_sound(self, move: Move, applied: Floats) -> bool:
        after = added(applied, move.indices, move.amounts)
        # The change of a swap may have been found with a trace of a bridge left, or from another start. That of a worst
        # case may have been found from some of the cases.
        may_be_hopeful = len(move.indices) > 1 or self.table.trials.is_hopeful
        promises_gain = may_be_hopeful and move.change < 0 and self.target is None
        if promises_gain and not self.table.value(after) < self.table.value(applied) * (1 - _NEGLIGIBLE):
            return False
        return self.table.trials.is_feasible(self.table.changes(after))
