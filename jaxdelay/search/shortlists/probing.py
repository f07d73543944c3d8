"""The sparse scorer's shortlists, with iterative solves in the place of its factors.

Probes only draw up a shortlist. On it every link is scored by solves, which leave no random error.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxdelay.compute.arrays import as_scalar
from jaxdelay.compute.backend import quick_jit
from jaxdelay.errors import InputError
from jaxdelay.evaluate.probes.evaluator import ALLOWANCE, UNSOLVED, Stochastic
from jaxdelay.evaluate.probes.probes import WIDTH, each_of
from jaxdelay.evaluate.probes.products import Operator
from jaxdelay.model.measure import Term
from jaxdelay.model.padding import padded
from jaxdelay.search.candidates import NO_LINKS, Floats, Indices, Links
from jaxdelay.search.engine import subsets
from jaxdelay.search.engine.inverses import Tracked
from jaxdelay.search.interface import Board, Focus, Scorer, SearchTask, Subsets, SubsetScorer
from jaxdelay.search.shortlists.changed import ChangedNetwork
from jaxdelay.search.shortlists.shortlists import NODES, SparseBoard, SparseScorer
from jaxdelay.search.space import Limits

_SKETCHED_NODES = 40
_LEAST_TREE_RATIO = 1e-5
"""A removal that leaves less of the spanning trees counts as a cut, since the solves could not tell it from one."""
_PRECISION = 1e-14
_PRECISION_OF_A_SKETCH = 1e-4
_WORK_OF_A_VALUE = 2e3  # to a link

_solve = quick_jit(Operator.solve)


def probing_scorer(evaluator: Stochastic, task: SearchTask) -> Scorer:
    """On probes of its own."""
    tracked = replace(Tracked.of(task, task.measure), least_tree_ratio=_LEAST_TREE_RATIO)
    if not task.candidates.adds:  # removing never narrows the margin
        tracked = replace(tracked, ceiling=None)
    searching: Any = evaluator.for_searching(2)
    return ProbingScorer(task, _SolvedNetwork(task.model.network, searching, tracked))


class _Resolvent(NamedTuple):
    """One term's inverse, applied from the host. Its `diagonal` is a rough one, from that of L."""

    operator: Operator
    term: Term

    @property
    def diagonal(self) -> Floats:
        own = self.term.offset + self.term.slope * np.asarray(self.operator.diagonal)
        return np.divide(1, own, out=np.zeros_like(own), where=own > 0)

    def times(self, right: Floats, precision: float = _PRECISION_OF_A_SKETCH) -> Floats:
        n, count = right.shape
        offset, slope, reduction = map(as_scalar, (self.term.offset, self.term.slope, precision))

        def solved(start: int) -> Floats:
            batch: Any = padded(right[:, start : start + WIDTH], n, WIDTH)
            solution, steps = _solve(self.operator, offset, slope, batch, reduction)
            if float(steps) == math.inf:
                raise InputError(UNSOLVED)
            return np.asarray(solution)

        batches = each_of("solving for a shortlist", np.arange(0, max(count, 1), WIDTH), solved)
        return np.hstack(list(batches))[:, :count]

    def at(self, nodes: Indices) -> Floats:
        units = np.zeros((self.operator.n, len(nodes)))
        units[nodes, np.arange(len(nodes))] = 1
        return self.times(units, _PRECISION)


@dataclass
class _SolvedNetwork(ChangedNetwork):
    """It has no factors to correct, so each change gives a new evaluator."""

    evaluator: Any

    @cached_property
    def signal(self) -> Floats:
        signal = np.asarray(self.evaluator.screened().signal)
        return signal**2 if signal.ndim == 1 else signal

    def evaluator_after(self, changes: Links) -> Any:
        if not len(changes.edges):
            return self.evaluator
        links = self.links_after(changes)
        return self.evaluator.with_links(links.edges, links.weights)

    def inverses_after(self, changes: Links) -> list[Any]:
        operator = self.evaluator_after(changes).screened().operator
        return [_Resolvent(operator, term) for term in self.tracked.terms()]


@dataclass
class ProbingScorer(SparseScorer):
    """Each node on a board costs a solve, so its boards are small."""

    changed: ChangedNetwork

    def board(self, changes: Links, focus: Focus) -> Board:
        fields = vars(super().board(changes, focus))
        return _SolvedBoard(**{name: value for name, value in fields.items() if name != "patience"})

    def only(self, links: Links) -> Scorer:
        return ProbingScorer(replace(self.task, candidates=self.task.candidates.only(links)), self.changed)

    def barely_stable(self, changes: Links) -> Scorer:
        nearby: Any = super().barely_stable(changes)
        changed = nearby.changed
        return ProbingScorer(nearby.task, _SolvedNetwork(changed.network, changed.evaluator, changed.tracked))

    def _tangent_bound(self, k: int) -> float:
        """ρ_ss is convex, so no removals gain more than their slopes say. Those are rough, so they count twice."""
        candidates = self.task.candidates
        if candidates.adds:
            return 0.0
        evaluator: Any = self.changed.evaluator
        tau = as_scalar(self.task.tau)
        before, _ = evaluator.estimate(tau)
        if float(before.value) == math.inf:
            return 0.0
        slopes = np.asarray(evaluator.sensitivity(tau, evaluator.system.edges))[candidates.removable]
        falls = np.sort(slopes.clip(0) * candidates.network.weights[candidates.removable])[::-1]
        return float(before.value - ALLOWANCE * before.standard_error - 2 * falls[:k].sum())

    def _best_removals(self, changes: Links, focus: Focus) -> Any:
        """Their order is rough, so the better half of the board may go before the next is drawn up."""
        return super()._best_removals(changes, focus)._replace(steps=NODES // 4, worst=math.inf)

    def _promising_nodes(self, changes: Links, left: Limits, focus: Focus, count: int) -> Indices:
        return super()._promising_nodes(changes, left, focus, min(count, _SKETCHED_NODES))


class _SolvedBoard(SparseBoard):
    def subset_scorer(self, links: Links, size: int, is_feasible: bool) -> SubsetScorer:
        task = self.scorer.task
        changed = self.scorer.changed
        measure, _ = task.model.closed_form(task.tau)
        exact = replace(changed, tracked=replace(changed.tracked, measure=measure))

        def value_after(changes: Links) -> float:
            return float(exact.evaluator_after(changes).value(as_scalar(task.tau)))

        def by_updates() -> subsets.Values:
            inverses = exact.inverses_on(NO_LINKS, self.nodes, NODES, value_after(NO_LINKS))
            on_board = links._replace(edges=np.searchsorted(self.nodes, links.edges))
            return subsets.values_by_updates(exact.tracked, inverses, on_board)

        def one_by_one(rows: Subsets) -> Floats:
            return np.array([value_after(links.take(subset)) for subset in rows])

        work = 1e7 + _WORK_OF_A_VALUE * changed.network.m
        if is_feasible and subsets.updates_serve(links, size, 16 * changed.inverses_after(NO_LINKS)[0].diagonal.max()):
            return SubsetScorer(by_updates, subsets.work_by_updates, work)
        return SubsetScorer(lambda: one_by_one, lambda count, _stems, _size: count * work)
