"""What sets of changes do to a network, by the methods that every evaluator has."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices, Scalar
from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.evaluate.evaluator import Evaluator, is_stable_at_checkpoints, quietly
from jaxdelay.evaluate.frequency.evaluator import Frequency
from jaxdelay.evaluate.resolvents import ByResolvents
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.branches import Branches
from jaxdelay.model.clock import Stretch
from jaxdelay.model.criterion import INFEASIBLE, Rank
from jaxdelay.model.model import standing, system_after
from jaxdelay.model.padding import pad, pad_branches
from jaxdelay.model.system import System
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.connectivity import SourceGroups
from jaxdelay.search.scorer import SECOND, SearchTask

Key = frozenset[tuple[int, int, float]]
Gain = Callable[[Any, Scalar, Branches], Any]
"""A method like `Evaluator.gain`."""

_MOST_ONE_BY_ONE = 64
_FEWEST_FIRST_LEADERS = 4
_FAINT = 1e-3
_AS_IT_IS = Stretch()


def key_of(changes: Branches) -> Key:
    """What tells one set of changes from another, in whatever order they were made."""
    first, second = changes.ends.T.tolist()
    return frozenset(zip(first, second, changes.weights.tolist(), strict=True))


@contextmanager
def _evaluating() -> Iterator[None]:
    # Doubts about networks that are only tried do not concern the user: the result is judged afresh.
    with numpy_standing_in(False), quietly():
        yield


@dataclass
class Trials:
    """Ranks a task's network after some changes. It is infeasible unless it is stable at the headroom's checkpoints.

    Attributes:
        stretch: by which the latencies and the period of the network that it judges are longer already.
        work: the effort so far.
    """

    evaluator: Evaluator
    task: SearchTask
    stretch: Stretch = _AS_IT_IS
    work: float = field(default=0.0, init=False)
    _ranks: dict[Key, Rank] = field(default_factory=dict, init=False)
    _has_room: dict[Key, bool] = field(default_factory=dict, init=False)

    is_hopeful: ClassVar[bool] = False
    """Whether `ranks_after` may be too good."""

    @property
    def candidates(self) -> Candidates:
        """What may change."""
        return self.task.candidates

    @cached_property
    def tau(self) -> Scalar:
        """The delay."""
        return self.evaluator.scalar(self.task.headroom.tau)

    @property
    def scores_undoing(self) -> bool:
        """Whether `gains` tells exactly what each removal does, and each change taken back."""
        return self.candidates.gain is None

    @property
    def cannot_mend(self) -> bool:
        """Whether it is sure that no further candidate makes an infeasible network feasible."""
        return False

    @property
    def has_closed_forms(self) -> bool:
        """Whether its updates are exact to rounding, and take no pass over a model of their own."""
        return False

    @property
    def resolution(self) -> float:
        """The share within which its values count as equal."""
        return 1e-9 if self.has_closed_forms else 1e-7

    @property
    def trace_share(self) -> float:
        """The least share of a usual weight that it can tell from none, with digits to spare."""
        return 1e-7 if self.has_closed_forms else _FAINT

    @property
    def work_of_a_value(self) -> float:
        """Going by an integral over dense inverses, or by eliminations where it scores leaders on a network's modes."""
        network = self.candidates.network
        n = self.evaluator.n
        seconds = 1e-2 + 3e-5 * n**2 + 2e-7 * n**3
        if self.evaluator.system.may_ring:  # each resonance takes panels of its own
            seconds *= 1 + n / 12
        if self.candidates.gain is not None and isinstance(self.evaluator, Sparse):
            seconds = 1e-2 + 1e-5 * network.m
        return (1 + len(self.task.headroom.checkpoints())) * seconds * SECOND

    def work_to_score(self, links: int) -> float:
        """The work of finding so many gains at once."""
        if self.evaluator.system.loses_packets:  # each then takes a value of its own
            return self.work_of_a_value * (1 + links)
        return self.work_of_a_pass(links)

    def work_of_a_pass(self, links: int) -> float:
        """That of updates of low rank for them all."""
        return self.work_of_a_value * (1.5 + links / (100 + self.evaluator.n**2 / 4))

    def cases_at_once(self, links: int) -> int:
        """How many rows of `failures_with` or `variances_with` cost hardly more than one."""
        return 1

    def exact(self) -> "Trials":
        """Those that a proof may rest on."""
        return self

    def rank(self, changes: Branches) -> Rank:
        """With these changes."""
        key = key_of(changes)
        if key not in self._ranks:
            unled = self.unled_parts(changes)
            self.work += 0 if unled else self.work_of_a_value
            self._ranks[key] = Rank(unled, 0, math.inf) if unled else self._judge(changes)
        return self._ranks[key]

    def value(self, changes: Branches) -> float:
        """That of the `rank`."""
        return self.rank(changes).value

    def system_with(self, changes: Branches) -> Any:
        """A `System`, since a `Network` would refuse changes that cut it.

        A feed whose weight is not positive stands for a leader that has failed, and keeps only minus that gain.
        """
        system = self.task.model.system
        has_failed = changes.is_feed & (changes.weights <= 0)
        if has_failed.any():
            gains = self.task.model.gains.copy()
            gains[changes.ends[has_failed, 1]] = abs(changes.weights[has_failed])
            system = system.changed(leaders=gains)
            changes = changes.take(~has_failed)
        lacks_latency = system.latency is not None and changes.latency is None
        lacks_loss = system.link_loss is not None and changes.loss is None
        if lacks_latency or lacks_loss:
            changes = self.candidates.describe(changes.ends, changes.weights)
        return system_after(system, self.candidates.as_they_act(changes))

    def unled_parts(self, changes: Branches) -> int:
        """Where the candidates are feeds: how many parts of the network still need a leader."""
        return 0 if self.candidates.gain is None else self._groups.count_unled(self.system_with(changes).leaders)

    def evaluator_with(self, changes: Branches) -> Evaluator:
        """Of the changed network."""
        return self._evaluator_of(self.system_with(changes))

    def is_feasible(self, changes: Branches) -> bool:
        """A network can lose stability at one delay and regain it at a longer one, so only its margin shows room."""
        unled = self.rank(changes).unled
        if unled:  # one that still waits for a leader cannot be judged yet
            return unled < math.inf
        key = key_of(changes)
        if key not in self._has_room:
            longest_delay = self.task.headroom.longest_delay
            with _evaluating():
                has_margin = longest_delay is None or self.evaluator_with(changes).margin() >= longest_delay
            self._has_room[key] = bool(has_margin) and self.has_total_room(changes)
        return self._has_room[key]

    def has_total_room(self, changes: Branches) -> bool:
        """Whether it stays stable all the way to the headroom's stretch."""
        stretch = self.task.headroom.stretch
        with _evaluating():
            return stretch is None or bool(self.evaluator_with(changes).stretch(self.tau).value >= stretch)

    def ranks_after(self, changes: Branches, further: Branches, value: float) -> Rank:
        """With each of the `further` links on top of these feasible changes, which have this `value`."""
        return Rank.of(value - self.gains(changes, further))

    def gains(self, changes: Branches, further: Branches) -> Floats:
        """The fall in ρ_ss from each of the `further` links, on top of these changes; -inf if it is not allowed."""
        return self._gains_by(type(self.evaluator).gain, changes, further)

    def rough_gains(self, changes: Branches, further: Branches) -> Floats:
        """The same from one coarse pass, where the evaluator is an integral."""
        return self._gains_by(Frequency.rough_gain, changes, further)

    def one_by_one(self, changes: Branches, further: Branches, thorough: bool) -> Rank:
        """`ranks_after`, where no update has a feasible network to start from.

        Unless `thorough`, it judges only the likeliest first leaders, and none of many links.
        """
        ranks = np.full((3, further.size), np.inf)
        rows = np.arange(further.size)
        most = len(rows)
        unled = self.unled_parts(changes)
        if unled:
            nodes = further.ends[:, 1]
            rows = rows[self._groups.unled(self.system_with(changes).leaders)[nodes]]
            rows = rows[np.argsort(self._groups.variances[nodes[rows]], kind="stable")]
            most = most if thorough else max(_FEWEST_FIRST_LEADERS, int(SECOND / 2 / self.work_of_a_value))
        elif self.cannot_mend or (not thorough and most > _MOST_ONE_BY_ONE):
            return Rank(*ranks)
        for row in rows[: most if unled < 2 else 0]:
            ranks[:, row] = self.rank(changes.then(further.take(row[None])))

        # First leaders that were not judged are guessed to follow the worst that was, in the order of their variances.
        guessed = rows if unled > 1 else rows[most:]
        if len(guessed):
            bridges, value = ranks[1:].max(axis=1, where=ranks[1:] < np.inf, initial=0)
            ranks[:2, guessed] = [[unled - 1], [bridges]]
            ranks[2, guessed] = (value or 1.0) * (1 + np.arange(1, len(guessed) + 1) / (1e3 * len(rows)))
        return Rank(*ranks)

    def slopes(self, changes: Branches, links: Branches) -> Floats:
        """dρ_ss/dw of each of `links`, with these changes."""
        with _evaluating():
            return np.asarray(self.evaluator_with(changes).sensitivity(self.tau, self.candidates.as_they_act(links)))

    def after_failures(self, changes: Branches) -> Floats:
        """ρ_ss after the failure of each branch."""
        return self.value(changes) - _falls(
            self.evaluator_with(changes), self.tau, standing(self.system_with(changes)).negated()
        )

    def failures_with(self, changes: Branches, branches: Indices, further: Branches) -> Floats:
        """A row to each of these failures: ρ_ss with each of the `further` links too; 0 where that is not known."""
        system = self.system_with(changes)
        further = self.candidates.as_they_act(further)

        def values_without(branch: int) -> Floats:
            # A trace of a bridge keeps the network connected, for a new link to stand in for it. The values are then
            # rough, so they are lowered: a search survives ones that are too low, and not ones that are too high.
            for share in (0.0, _FAINT):
                failing = standing(system).take(slice(branch, branch + 1))
                failed = self._evaluator_of(
                    system_after(system, failing._replace(weights=(share - 1) * failing.weights))
                )
                value = float(failed.value(self.tau))
                if value < math.inf:
                    return (value - _falls(failed, self.tau, further)) * (1 - 10 * share)
            return np.zeros(further.size)

        with _evaluating():
            return np.array([values_without(branch) for branch in branches.tolist()])

    def variances(self, changes: Branches) -> Floats:
        """Of each node."""
        with _evaluating():
            return np.asarray(self.evaluator_with(changes).node_variance(self.tau))[: self.candidates.network.n]

    def variances_with(self, changes: Branches, nodes: Indices, further: Branches) -> Floats:
        """A row to each of these nodes: its variance with each of the `further` links too."""
        rows = []
        with _evaluating():
            changed = self.evaluator_with(changes)
            for node in nodes:
                output = np.asarray(changed.system.subspace.project(1.0 * (np.arange(changed.n) == node)))
                seen = changed.seeing(output[None], changed.noise)
                falls = _falls(seen, self.tau, self.candidates.as_they_act(further))
                rows.append(float(seen.value(self.tau)) - falls)
        return np.array(rows)

    def _gains_by(self, gain: Gain, changes: Branches, further: Branches) -> Floats:
        self.work += self.work_to_score(further.size)
        further = self.candidates.as_they_act(further)
        changed = self.evaluator_with(changes)
        falls = _falls(changed, self.tau, further, self.stretch.on_latency, gain)
        for delay, by in self.task.headroom.checkpoints():
            stretched = changed.stretched(by).changed(effort=None)
            there = _falls(stretched, changed.scalar(delay), further, by.on_latency, gain)
            falls = np.where(there > -np.inf, falls, -np.inf)
        return falls

    @cached_property
    def _groups(self) -> SourceGroups:
        return SourceGroups(self.task.model.coupling)

    def _judge(self, changes: Branches) -> Rank:
        changed = self.evaluator_with(changes)
        with _evaluating():
            if not is_stable_at_checkpoints(changed, self.task.headroom):
                return INFEASIBLE
            return Rank.of(float(changed.value(self.tau)))

    def _evaluator_of(self, system: System) -> Evaluator:
        evaluator = self.evaluator
        if isinstance(evaluator, ByResolvents):  # only its leaders change, so its plan of the links stays good
            return evaluator.changed(leaders=system.leaders)
        return evaluator.with_system(pad(system, evaluator.n)).stretched(self.stretch)


def _falls(
    evaluator: Evaluator, tau: Scalar, changes: Branches, latency_factor: float = 1.0, gain: Gain | None = None
) -> Floats:
    """The fall in ρ_ss from each change alone. They are padded, so that few shapes are compiled."""
    latency = None if changes.latency is None else latency_factor * changes.latency
    asked = changes._replace(ends=changes.ends.astype("int32"), latency=latency, prices=None)
    if not evaluator.PADS_BRANCHES:
        asked = pad_branches(asked)
    with _evaluating():
        return np.asarray((gain or type(evaluator).gain)(evaluator, tau, asked))[: changes.size]
