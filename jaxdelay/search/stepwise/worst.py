"""Trials of a worst case: among the failures, the nodes' variances, or the two ends of a range of losses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices, Mask
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import INFEASIBLE, Criterion, Rank
from jaxdelay.model.model import bridges_of, standing
from jaxdelay.network.merging import rows_among
from jaxdelay.search.connectivity import mended_by
from jaxdelay.search.stepwise.trials import Key, Trials, key_of

_FEWEST_CASES = 2


class _Cases(NamedTuple):
    """The ends of each branch that can fail, or each node twice; the value in that case; and which are bridges."""

    ends: Indices
    values: Floats
    is_bridge: Mask


@dataclass(kw_only=True)
class WorstTrials(Trials):
    """Ranks by the bridges and the worst case of a `criterion`, given the trials of the `intact` network's ρ_ss."""

    intact: Trials
    criterion: Criterion
    _worst_ends: dict[Key, Indices] = field(default_factory=dict, init=False)

    is_hopeful = True

    @property
    def scores_undoing(self) -> bool:
        return False

    @property
    def cannot_mend(self) -> bool:
        return self.intact.cannot_mend

    @property
    def work_of_a_value(self) -> float:
        return 2 * self.intact.work_of_a_value

    def work_to_score(self, links: int) -> float:
        return 4 * self.intact.work_to_score(links)

    def is_feasible(self, changes: Branches) -> bool:
        return self.rank(changes).unled < math.inf and self.intact.is_feasible(changes)

    def ranks_after(self, changes: Branches, further: Branches, value: float) -> Rank:
        """Exact for the best link. The others may seem better than they are, since only some cases are counted.

        The best is judged whole, and its worst case is then counted for all, until the best is one that was judged.
        """
        count = further.size
        self.work += self.work_to_score(count)
        cases = self._cases(changes)
        intact = self.intact.value(changes) - self.intact.gains(changes, further)
        is_mended = np.zeros((0, count), bool)
        if cases.is_bridge.any():
            is_mended = mended_by(further, self.system_with(changes), cases.is_bridge)
        bridge_counts = len(is_mended) - is_mended.sum(axis=0)

        def worst_among(rows: Indices) -> Floats:
            if not self.criterion.over_failures:
                return self.intact.variances_with(changes, rows, further).max(axis=0)
            # A bridge counts once it is mended, and a link that is removed cannot fail.
            counts = (cases.ends[rows, None] != further.ends).any(axis=2)
            of_bridges = cases.is_bridge[rows]
            counts[of_bridges] &= is_mended[np.cumsum(cases.is_bridge)[rows[of_bridges]] - 1]
            return np.max(self.intact.failures_with(changes, rows, further), axis=0, where=counts, initial=0)

        order = np.argsort(np.where(cases.is_bridge, np.inf, -cases.values), kind="stable")
        counted = order[: max(_FEWEST_CASES, self.intact.cases_at_once(count))]
        worst = worst_among(counted) if len(counted) else np.zeros(count)
        if self.criterion.over_failures:
            worst = np.maximum(worst, intact)
        judged: dict[int, Rank] = {}
        while True:
            ranks = np.where(intact < np.inf, [np.zeros(count), bridge_counts, worst], np.inf)
            for row, rank in judged.items():
                ranks[:, row] = rank
            best = Rank(*ranks).argmin()
            if ranks[0, best] == np.inf or best in judged:
                return Rank(*ranks)
            trial = changes.then(further.take(slice(best, best + 1)))
            judged[best] = self.rank(trial)
            missed = rows_among(self._worst_ends.get(key_of(trial), cases.ends[:0]), cases.ends)
            missed = np.setdiff1d(missed[missed >= 0], counted)
            if len(missed):
                counted = np.append(counted, missed)
                worst = np.maximum(worst, worst_among(missed))

    def _judge(self, changes: Branches) -> Rank:
        intact = self.intact.value(changes)
        if intact == math.inf:
            return INFEASIBLE
        cases = self._cases(changes)
        values = np.where(cases.is_bridge, 0, cases.values)
        self._worst_ends[key_of(changes)] = cases.ends[np.argsort(values)[-1:]]
        worst = values.max(initial=intact if self.criterion.over_failures else 0)
        return Rank(0, int(cases.is_bridge.sum()), float(worst))

    def _cases(self, changes: Branches) -> _Cases:
        if self.criterion.over_nodes:
            nodes = np.arange(self.candidates.network.n)
            return _Cases(np.c_[nodes, nodes], self.intact.variances(changes), np.zeros(len(nodes), bool))
        system = self.system_with(changes)
        return _Cases(standing(system).ends, self.intact.after_failures(changes), bridges_of(system))


@dataclass(kw_only=True)
class LossTrials(Trials):
    """Each of its answers is the greatest among those of its `ends`, each times its factor.

    Attributes:
        ends: the trials of the mean network at each end of the range.
        factors: from each one's values to ρ_ss at its loss, as far as the network as given tells.
    """

    ends: tuple[Trials, ...]
    factors: tuple[float, ...]

    @property
    def cannot_mend(self) -> bool:
        return self.ends[0].cannot_mend

    @property
    def work_of_a_value(self) -> float:
        return sum(end.work_of_a_value for end in self.ends)

    def work_to_score(self, links: int) -> float:
        return sum(end.work_to_score(links) for end in self.ends)

    def cases_at_once(self, links: int) -> int:
        return self.ends[0].cases_at_once(links)

    def is_feasible(self, changes: Branches) -> bool:
        return all(end.is_feasible(changes) for end in self.ends)

    def gains(self, changes: Branches, further: Branches) -> Floats:
        self.work += self.work_to_score(further.size)
        return self.value(changes) - self._worst(lambda end: end.value(changes) - end.gains(changes, further))

    def slopes(self, changes: Branches, links: Branches) -> Floats:
        worse = int(np.argmax(np.multiply(self.factors, [end.value(changes) for end in self.ends])))
        return self.factors[worse] * self.ends[worse].slopes(changes, links)

    def after_failures(self, changes: Branches) -> Floats:
        return self._worst(lambda end: end.after_failures(changes))

    def failures_with(self, changes: Branches, branches: Indices, further: Branches) -> Floats:
        return self._worst(lambda end: end.failures_with(changes, branches, further))

    def variances(self, changes: Branches) -> Floats:
        return self._worst(lambda end: end.variances(changes))

    def variances_with(self, changes: Branches, nodes: Indices, further: Branches) -> Floats:
        return self._worst(lambda end: end.variances_with(changes, nodes, further))

    def _judge(self, changes: Branches) -> Rank:
        return Rank.of(float(self._worst(lambda end: end.value(changes))))

    def _worst(self, answer: Callable[[Trials], Floats | float]) -> Floats:
        answers = [factor * answer(end) for end, factor in zip(self.ends, self.factors, strict=True)]
        return np.array(answers).max(axis=0)
