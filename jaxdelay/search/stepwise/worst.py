"""A worst case as the value of a search: that of the failures, or of the nodes' variances."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxdelay.network.merging import rows_among
from jaxdelay.search.bridging import bridges_of, mended_by
from jaxdelay.search.candidates import Edges, Floats, Indices, Links, Mask, feeds_at
from jaxdelay.search.stepwise.trials import UNLED, Key, Trials, key_of, network_after

_FEWEST_CASES = 2
_ALMOST_ONE = 1 - 1e-4


class _Cases(NamedTuple):
    """The ends of each branch that can fail, or each node twice; the value in that case; and which are bridges."""

    ends: Edges
    values: Floats
    is_bridge: Mask


@dataclass(kw_only=True)
class WorstTrials(Trials):
    """Its value is the number of bridges, and a fraction that rises with the worst case. So fewer bridges come first.

    Attributes:
        intact: the trials of ρ_ss itself.
        of_failures: whether the cases are failures, or else nodes.
        typical: a value of the objective, which sets the scale of that fraction.
    """

    intact: Trials
    of_failures: bool
    typical: float
    _worst_ends: dict[Key, Edges] = field(default_factory=dict, init=False)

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

    def is_feasible(self, changes: Links) -> bool:
        return self.value(changes) < math.inf and self.intact.is_feasible(changes)

    def gains(self, changes: Links, further: Links) -> Floats:
        """Exact for the best link. The others may seem better than they are, since only some cases are counted.

        The best is judged whole, and its worst case is then counted for all, until the best is one that was judged.
        """
        count = len(further.edges)
        self.work += self.work_to_score(count)
        cases = self._cases(changes)
        intact = self.intact.value(changes) - self.intact.gains(changes, further)
        is_mended = np.zeros((0, count), bool)
        if cases.is_bridge.any():
            is_mended = mended_by(
                further, network_after(self.candidates, changes), self.candidates.network, cases.is_bridge
            )
        bridge_counts = len(is_mended) - is_mended.sum(axis=0)

        def worst_among(rows: Indices) -> Floats:
            if not self.of_failures:
                return self.intact.variances_with(changes, rows, further).max(axis=0)
            # A bridge counts once it is mended, and a link that is removed cannot fail.
            counts = (cases.ends[rows, None] != further.edges).any(axis=2)
            of_bridges = cases.is_bridge[rows]
            counts[of_bridges] &= is_mended[np.cumsum(cases.is_bridge)[rows[of_bridges]] - 1]
            return np.max(self.intact.failures_with(changes, rows, further), axis=0, where=counts, initial=0)

        order = np.argsort(np.where(cases.is_bridge, np.inf, -cases.values), kind="stable")
        counted = order[: max(_FEWEST_CASES, self.intact.cases_at_once(count))]
        worst = worst_among(counted) if len(counted) else np.zeros(count)
        if self.of_failures:
            worst = np.maximum(worst, intact)
        judged = np.full(count, np.nan)
        while True:
            hopes = np.where(intact < np.inf, bridge_counts + self._fraction(worst), np.inf)
            values = np.where(np.isnan(judged), hopes, judged)
            best = int(values.argmin())
            if values[best] == np.inf or not np.isnan(judged[best]):
                return self.value(changes) - values
            trial = changes.then(further.take(slice(best, best + 1)))
            judged[best] = self.value(trial)
            missed = rows_among(self._worst_ends.get(key_of(trial), cases.ends[:0]), cases.ends)
            missed = np.setdiff1d(missed[missed >= 0], counted)
            if len(missed):
                counted = np.append(counted, missed)
                worst = np.maximum(worst, worst_among(missed))

    def _judge(self, changes: Links) -> float:
        intact = self.intact.value(changes)
        if intact >= UNLED:
            return intact
        cases = self._cases(changes)
        values = np.where(cases.is_bridge, 0, cases.values)
        self._worst_ends[key_of(changes)] = cases.ends[np.argsort(values)[-1:]]
        worst = values.max(initial=intact if self.of_failures else 0)
        return float(cases.is_bridge.sum() + self._fraction(worst))

    def _cases(self, changes: Links) -> _Cases:
        network = self.candidates.network
        if not self.of_failures:
            return _Cases(feeds_at(np.arange(network.n)), self.intact.variances(changes), np.zeros(network.n, bool))
        changed = network_after(self.candidates, changes)
        return _Cases(changed.branches().edges, self.intact.after_failures(changes), bridges_of(changed, network))

    def _fraction(self, worst: Floats) -> Floats:
        """Below 1 even for a failure that destabilises."""
        return _ALMOST_ONE * (1 - self.typical / (self.typical + np.maximum(worst, 0)))
