"""The sets of cases that a search may take the worst of: failed links, failed leaders, and the nodes' variances."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdelay.compute.arrays import Floats, Indices, Mask
from jaxdelay.model.branches import Branches
from jaxdelay.model.model import bridges_of, sole_leaders_of, standing, system_after
from jaxdelay.model.system import System
from jaxdelay.search.stepwise.trials import Trials

_MOST_LEADERS_AT_ONCE = 6


class Listing(NamedTuple):
    """Two numbers that name each case, such as the ends of a link; and which cases cut nodes off."""

    names: Indices
    cuts: Mask


@dataclass
class Cases(ABC):
    """A set of cases, for a network with some changes. `trials` are those of its ρ_ss, with the headroom."""

    trials: Trials

    COUNTS_INTACT: ClassVar[bool] = True
    """Whether ρ_ss with no failure is one more case."""

    @abstractmethod
    def listing(self, changes: Branches) -> Listing:
        """It takes no evaluation."""

    @abstractmethod
    def values(self, changes: Branches) -> Floats:
        """Of each case. Those of cuts mean nothing."""

    @abstractmethod
    def values_with(self, changes: Branches, rows: Indices, further: Branches) -> Float[np.ndarray, "rows further"]:
        """Of these cases, with each of the `further` branches too. Where one is not known, it is too low."""

    def after_cuts(self, changes: Branches, cuts: Mask) -> Iterable[System]:
        """The network in each of these cases, which are its cuts. Only a failure can be one."""
        return ()

    def own_failures(self, changes: Branches, further: Branches) -> Floats:
        """The value in the case that each of the `further` branches brings with it; 0 for one that brings none."""
        return np.zeros(further.size)

    def first_rows(self, changes: Branches, cuts: Mask, further: int) -> Indices:
        """The cases that are worth counting for so many branches, before any of those has been judged."""
        order = np.argsort(np.where(cuts, np.inf, -self.values(changes)), kind="stable")
        return order[: max(2, self.trials.cases_at_once(further))]

    @property
    def are_all_quick(self) -> bool:
        """Whether all the cases with one further branch cost far less than judging that network."""
        return self.trials.has_closed_forms


class NodeVariances(Cases):
    """The variance of each node."""

    COUNTS_INTACT = False

    def listing(self, changes: Branches) -> Listing:
        nodes = np.arange(self.trials.candidates.network.n)
        return Listing(np.c_[nodes, nodes], np.zeros(len(nodes), bool))

    def values(self, changes: Branches) -> Floats:
        return self.trials.variances(changes)

    def values_with(self, changes: Branches, rows: Indices, further: Branches) -> Floats:
        return self.trials.variances_with(changes, rows, further)


class FailedLinks(Cases):
    """ρ_ss after the failure of each branch."""

    def listing(self, changes: Branches) -> Listing:
        system = self.trials.system_with(changes)
        return Listing(standing(system).ends, bridges_of(system))

    def values(self, changes: Branches) -> Floats:
        return self.trials.after_failures(changes)

    def values_with(self, changes: Branches, rows: Indices, further: Branches) -> Floats:
        ends = standing(self.trials.system_with(changes)).ends[rows]
        is_removed = (ends[:, :1] == further.ends[:, 0]) & (ends[:, 1:] == further.ends[:, 1])
        return np.where(is_removed, 0, self.trials.failures_with(changes, rows, further))

    def after_cuts(self, changes: Branches, cuts: Mask) -> Iterable[System]:
        system = self.trials.system_with(changes)
        removals = standing(system).negated()
        return (system_after(system, removals.take(row)) for row in np.argwhere(cuts))

    def own_failures(self, changes: Branches, further: Branches) -> Floats:
        """A node that becomes the reference has no feed that could fail."""
        gains = self.trials.candidates.as_they_act(further).weights
        return np.where((gains > 0) & (gains < math.inf), self.trials.value(changes), 0)


@dataclass
class FailedLeaders(Cases):
    """ρ_ss after each leader has become a follower. That need not keep the headroom, so `unguarded` has none."""

    unguarded: Trials

    def listing(self, changes: Branches) -> Listing:
        system = self.trials.system_with(changes)
        leaders = np.flatnonzero(system.leaders)
        return Listing(np.c_[leaders, leaders], sole_leaders_of(system)[leaders])

    def values(self, changes: Branches) -> Floats:
        names, cuts = self.listing(changes)
        cases = zip(names[:, 0].tolist(), cuts, strict=True)
        return np.array([math.inf if sole else self.unguarded.value(_without(changes, node)) for node, sole in cases])

    def values_with(self, changes: Branches, rows: Indices, further: Branches) -> Floats:
        names, cuts = self.listing(changes)
        cases = zip(names[rows, 0].tolist(), cuts[rows], strict=True)
        return np.array([self._value_with(changes, node, is_sole, further) for node, is_sole in cases])

    def after_cuts(self, changes: Branches, cuts: Mask) -> Iterable[System]:
        system = self.trials.system_with(changes)
        return map(system.without_leader, np.flatnonzero(system.leaders)[cuts])

    def own_failures(self, changes: Branches, further: Branches) -> Floats:
        return np.where(further.is_feed, self.trials.value(changes), 0)

    def first_rows(self, changes: Branches, cuts: Mask, further: int) -> Indices:
        """Each takes a pass of its own, whatever the number of branches. The cuts come first."""
        return np.argsort(-self.values(changes), kind="stable")[:_MOST_LEADERS_AT_ONCE]

    @property
    def are_all_quick(self) -> bool:
        return False

    def _value_with(self, changes: Branches, node: int, is_sole: bool, further: Branches) -> Floats:
        trials = self.unguarded
        # A trace of a sole leader's gain keeps ρ_ss finite, for a new branch to stand in for it.
        share = trials.trace_share if is_sole else 0.0
        lost = _without(changes, node, share * trials.candidates.network.median_weight)
        value = trials.value(lost)
        if value == math.inf:
            return np.full(further.size, math.inf if trials.cannot_mend and not is_sole else 0.0)
        values = value - trials.gains(lost, further)
        if not is_sole:
            return values
        # These are differences of large numbers. A search survives ones that are too low, and not ones too high.
        return np.where(values < math.inf, values * (1 - 10 * share) - 10 * share**2 * value, 0)


def _without(changes: Branches, leader: int, trace: float = 0.0) -> Branches:
    """With this leader as a follower, but for a trace of gain. A new one is simply left out, as if never chosen."""
    is_new = changes.is_feed & (changes.ends[:, 1] == leader)
    if is_new.any() and not trace:
        return changes.take(~is_new)
    return changes.take(~is_new).then(Branches.feeds(np.array([leader]), np.array([-trace])))
