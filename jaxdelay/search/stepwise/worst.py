"""Trials of the worst of a set of cases.

Every candidate in every case would be too many. So the candidates are scored on the few worst cases, which flatters
them, and the best is confirmed on all. Its worst case is then counted for its rivals, until the best is one confirmed.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import INFEASIBLE, Rank
from jaxdelay.network.merging import rows_among
from jaxdelay.search.connectivity import CutOff
from jaxdelay.search.stepwise.cases import Cases, Listing
from jaxdelay.search.stepwise.trials import Key, Trials, key_of

_HAIR = 1e-12


@dataclass(kw_only=True)
class WorstTrials(Trials):
    """Ranks by the number of its `cases` that are cuts, if it `counts_cuts`, and by the worst of the others."""

    cases: Cases
    counts_cuts: bool = True
    worst_names: dict[Key, Indices] = field(default_factory=dict, init=False)
    """Of the worst case of each network that was judged."""

    is_hopeful = True

    @property
    def intact(self) -> Trials:
        """Those of ρ_ss with no failure."""
        return self.cases.trials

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
        """Exact for the best link. The others may seem better than they are."""
        self.work += self.work_to_score(further.size)
        return _Contest(self, changes, further).decided()

    def _judge(self, changes: Branches) -> Rank:
        intact = self.intact.value(changes)
        if intact == math.inf:
            return INFEASIBLE
        names, cuts = self.cases.listing(changes)
        values = np.where(cuts, 0, self.cases.values(changes))
        self.worst_names[key_of(changes)] = names[np.argsort(values)[-1:]]
        worst = values.max(initial=intact if self.cases.COUNTS_INTACT else 0)
        return Rank(0, int(cuts.sum()) * self.counts_cuts, float(worst))


class _Contest:
    """Among the `further` branches, each on top of the same feasible changes. No rank that it holds is too high.

    Attributes:
        cuts: how many each leaves; +inf for one that is not allowed.
        floor: each one's ρ_ss with no failure, if that is a case.
        own, others: each one's value if it fails itself, and its worst among the other cases counted so far.
    """

    def __init__(self, trials: WorstTrials, changes: Branches, further: Branches) -> None:
        self.trials = trials
        self.cases = trials.cases
        self.changes = changes
        self.further = further
        self.listing: Listing = self.cases.listing(changes)
        intact = trials.intact.value(changes) - trials.intact.gains(changes, further)
        self.floor = intact if self.cases.COUNTS_INTACT else np.zeros(further.size)
        self.cuts = np.where(intact < np.inf, 0, np.inf)
        if trials.counts_cuts and self.listing.cuts.any():
            self.cuts += self.listing.cuts.sum() - self._cut_off.counts_mended(further)
        self.own = self.cases.own_failures(changes, further)

        rows = self.cases.first_rows(changes, self.listing.cuts, further.size)
        self.others = np.maximum(self._worst_among(rows, further), self.floor)
        self.confirms_first = self.cases.are_all_quick and len(rows) < len(self.listing.names)
        self.is_confirmed = np.zeros(further.size, bool)
        self.is_judged = np.zeros(further.size, bool)

    def decided(self) -> Rank:
        """The ranks, once the best has been judged whole."""
        while (self.cuts < np.inf).any():
            allowed = np.flatnonzero(self.cuts < np.inf)
            tied = self._tied_for_best(allowed)
            if self.is_judged[tied].any():
                return self._with_winner(tied[self.is_judged[tied].argmax()])
            self._narrow(allowed)
        return self._ranks()

    def _narrow(self, rivals: Indices) -> None:
        """Until the best of these has been judged."""
        incumbent = None
        while len(rivals):
            tied = self._tied_for_best(rivals)
            if self.is_judged[tied].any():
                return
            # Many are alike if their own failure is the worst. The other cases then tell which is the better step.
            best = int(tied[self.others[tied].argmin()])
            hoped_for = self.others[best]
            missed = self._confirm(best) if self.confirms_first and not self.is_confirmed[best] else self._judge(best)
            incumbent = best if incumbent is None else min(incumbent, best, key=self._standing)
            rivals = self._may_beat(incumbent, rivals)
            unsure = rivals[~self.is_confirmed[rivals]]
            if self.others[best] > hoped_for and len(unsure):
                in_that_case = self._worst_among(missed, self.further.take(unsure))
                self.others[unsure] = np.maximum(self.others[unsure], in_that_case)

    @cached_property
    def _cut_off(self) -> CutOff:
        after_cuts = self.cases.after_cuts(self.changes, self.listing.cuts)
        return CutOff.of(self.trials.system_with(self.changes), after_cuts)

    def _worst_among(self, rows: Indices, further: Branches) -> Floats:
        """A cut counts once it is mended."""
        if not len(rows):
            return np.zeros(further.size)
        counts = np.ones((len(rows), further.size), bool)
        is_cut = self.listing.cuts[rows]
        if is_cut.any():
            places = np.cumsum(self.listing.cuts)[rows[is_cut]] - 1
            # An arc may not mend what it seems to, and only the count of cuts would make up for that.
            is_sure = self.trials.counts_cuts or not self.trials.candidates.network.directed
            counts[is_cut] = self._cut_off.mended(places, further) & is_sure
        return np.max(self.cases.values_with(self.changes, rows, further), axis=0, where=counts, initial=0)

    def _trial(self, row: int) -> Branches:
        return self.changes.then(self.further.take(slice(row, row + 1)))

    def _confirm(self, row: int) -> Indices:
        """On all the cases, by updates. Returns the row of the worst."""
        self.is_confirmed[row] = True
        names, cuts = self.cases.listing(self._trial(row))
        self.cuts[row] = cuts.sum() * self.trials.counts_cuts
        rows = rows_among(names[~cuts], self.listing.names)
        rows = rows[rows >= 0]
        one = self.further.take(slice(row, row + 1))
        values = self.cases.values_with(self.changes, rows, one)[:, 0]
        self.others[row] = values.max(initial=self.floor[row])
        return rows[np.argsort(values)[-1:]]

    def _judge(self, row: int) -> Indices:
        """Afresh. Returns the row of the worst case, unless that is a new one."""
        self.is_confirmed[row] = True
        self.is_judged[row] = True
        trial = self._trial(row)
        _, self.cuts[row], self.others[row] = self.trials.rank(trial)
        self.own[row] = 0
        rows = rows_among(self.trials.worst_names.get(key_of(trial), self.listing.names[:0]), self.listing.names)
        return rows[rows >= 0]

    def _values(self, rows: Indices | int | slice) -> Floats:
        return np.maximum(self.own[rows], self.others[rows])

    def _standing(self, row: int) -> tuple[float, float]:
        return self.cuts[row], self.others[row]

    def _tied_for_best(self, rivals: Indices) -> Indices:
        rivals = rivals[self.cuts[rivals] == self.cuts[rivals].min()]
        values = self._values(rivals)
        return rivals[values <= values.min() * (1 + self.trials.intact.resolution)]

    def _may_beat(self, best: int, rivals: Indices) -> Indices:
        """Those that are not known to be worse than this one, whose rank is exact."""
        cuts = self.cuts[rivals]
        is_close = self.others[rivals] <= self.others[best] * (1 + self.trials.intact.resolution)
        is_close |= self.own[rivals] < self.own[best]
        return rivals[(cuts < self.cuts[best]) | ((cuts == self.cuts[best]) & is_close & (cuts < np.inf))]

    def _with_winner(self, winner: int) -> Rank:
        """Those that tie with it go a hair behind."""
        ranks = self._ranks()
        value = ranks.value[winner]
        is_level = (ranks.bridges == ranks.bridges[winner]) & (ranks.value <= value * (1 + _HAIR))
        ranks.value[is_level] = value * (1 + _HAIR)
        ranks.value[winner] = value
        return ranks

    def _ranks(self) -> Rank:
        is_allowed = self.cuts < np.inf
        return Rank(np.where(is_allowed, 0, np.inf), self.cuts, np.where(is_allowed, self._values(slice(None)), np.inf))
