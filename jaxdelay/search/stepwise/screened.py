"""Trials whose exact gains are dear: under packet loss, where each takes a value, and on a large plant that rings.

There each link moves every resonance, and some links move one close to the axis. An integral that is exact for them
all has to follow each of those, though such a link is hardly ever the best. So they are scored roughly, and the best
is judged.
"""

import math

import numpy as np

from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import Rank
from jaxdelay.search.stepwise.trials import Trials

FEWEST_SCREENED = 24  # nodes
_MOST_JUDGED = 4


class ScreenedTrials(Trials):
    """Its `ranks_after` are exact for a link that would give the best design of its size, and else rough."""

    is_hopeful = True

    def exact(self) -> Trials:
        return Trials(self.evaluator, self.task, self.stretch)

    def work_to_score(self, links: int) -> float:
        return self.work_of_a_pass(links)

    def ranks_after(self, changes: Branches, further: Branches, value: float) -> Rank:
        if further.size <= 2:  # a pass costs more than judging them both
            each = (further.take(slice(row, row + 1)) for row in range(further.size))
            return Rank.of(np.array([self.value(changes.then(link)) for link in each]))
        values = value - self.rough_gains(changes, further)
        rivals = (rank.value for key, rank in self._ranks.items() if len(key) == changes.size + 1)
        to_beat = min(rivals, default=math.inf)
        for _ in range(_MOST_JUDGED):
            best = int(np.argmin(values))
            if not values[best] < to_beat:
                break
            values[best] = self.value(changes.then(further.take(slice(best, best + 1))))
            to_beat = min(to_beat, values[best])
        return Rank.of(values)
