"""Trials of the worse end of a range of losses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import Rank
from jaxdelay.search.stepwise.screened import ScreenedTrials
from jaxdelay.search.stepwise.trials import Trials


@dataclass(kw_only=True)
class LossTrials(Trials):
    """Each of its answers is the greatest among those of its `ends`, each times its factor.

    Attributes:
        ends: the trials at each end of the range: of the mean network if that has modes, and else of the true one.
        factors: from each one's values to ρ_ss at its loss, as far as the network as given tells.
    """

    ends: tuple[Trials, ...]
    factors: tuple[float, ...]

    @property
    def cannot_mend(self) -> bool:
        return self.ends[0].cannot_mend

    @property
    def has_closed_forms(self) -> bool:
        return self.ends[0].has_closed_forms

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

    def rough_gains(self, changes: Branches, further: Branches) -> Floats:
        self.work += self.work_to_score(further.size)
        return self.value(changes) - self._worst(lambda end: end.value(changes) - end.rough_gains(changes, further))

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


class ScreenedLossTrials(ScreenedTrials, LossTrials):
    """For ends whose gains each take a value."""

    def exact(self) -> Trials:
        return LossTrials(self.evaluator, self.task, ends=self.ends, factors=self.factors)
