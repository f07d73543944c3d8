"""Which candidates of a large network go on each board."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdelay.compute.arrays import as_scalar
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.measure import EXACT
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import NO_LINKS, Edges, Floats, Indices, Links, cheapness
from jaxdelay.search.engine import subsets
from jaxdelay.search.engine.dense import quick_advance
from jaxdelay.search.engine.inverses import Tracked
from jaxdelay.search.engine.loop import Progress
from jaxdelay.search.interface import (
    GOES_ON,
    Board,
    Effort,
    Focus,
    Played,
    Rule,
    Scorer,
    SearchTask,
    Subsets,
    SubsetScorer,
)
from jaxdelay.search.shortlists.changed import ChangedNetwork
from jaxdelay.search.shortlists.sketch import Sketch, neighbours_on_the_map
from jaxdelay.search.space import Limits, Space

NODES = 128
"""How many nodes a board has."""
_LINKS_A_SKETCH = 8
_BARREN_SKETCHES = 3
_CLOSE_ENOUGH = 0.02
_MOST_EXCHANGED = 256


def sparse_scorer(evaluator: Sparse, task: SearchTask) -> Scorer:
    """The scorer that needs no dense matrix of the whole network."""
    tracked = Tracked.of(task, task.measure)
    if task.candidates.removes:
        tracked = tracked.with_bridge_guard(task.model.network.n)
    if not task.candidates.adds:  # removing never narrows the margin
        tracked = replace(tracked, ceiling=None)
    return SparseScorer(task, ChangedNetwork(task.model.network, evaluator, tracked))


class _Shortlist(NamedTuple):
    """Candidates among a few nodes, and the most steps to take and the worst change to accept before the next."""

    links: Links
    patience: int
    steps: int
    worst: float = math.inf


@dataclass
class SparseScorer(Scorer):
    """New links are shortlisted by a sketch, and removals by their exact gains."""

    task: SearchTask
    changed: ChangedNetwork

    def __post_init__(self) -> None:
        self.sketches = True
        self.lays_out_all = self._all_fit()
        if not self.lays_out_all:
            self.most_returnable = NODES // 4

    def board(self, changes: Links, focus: Focus) -> Board:
        candidates = self.task.candidates
        fixed = changes.without(focus.returnable)
        if self.lays_out_all:
            shortlist = _Shortlist(candidates.listed().without(fixed), 0, NODES)
        elif candidates.adds:
            shortlist = self._sketched(changes, Limits.after(candidates, fixed), focus)
        else:
            shortlist = self._best_removals(changes, focus)
        returnable = candidates.describe(focus.returnable.edges, focus.returnable.weights)
        links = shortlist.links if self.lays_out_all else returnable.then(shortlist.links)
        nodes, ends = np.unique(links.edges, return_inverse=True)
        left = Limits.after(candidates, fixed)
        ports = np.zeros(NODES)
        ports[: len(nodes)] = left.ports[nodes]
        space = Space.of(links._replace(edges=ends.reshape(-1, 2)), left._replace(ports=ports), NODES**2 // 2)
        applied = np.zeros(space.weights.shape)
        applied.flat[rows_among(returnable.edges, links.edges)] = returnable.weights
        return SparseBoard(self, changes, focus.value, nodes, shortlist._replace(links=links), space, applied)

    def only(self, links: Links) -> Scorer:
        return SparseScorer(replace(self.task, candidates=self.task.candidates.only(links)), self.changed)

    def barely_stable(self, changes: Links) -> Scorer:
        changed = self.changed
        largest = float(changed.evaluator_after(changes).fastest())
        # The barrier's own pole must stand, where a clock would put its poles in that place.
        plain = replace(
            changed.evaluator, output=None, noise=None, system=replace(changed.evaluator.system, period=None)
        )
        tracked = changed.tracked.barrier_at(largest)
        task = replace(
            self.task, model=replace(self.task.model, period=None), tau=float(tracked.tau), measure=tracked.measure
        )
        return SparseScorer(task, ChangedNetwork(changed.network, plain, tracked))

    def effort(self, moves: int) -> Effort:
        return Effort(tries=10 * moves if moves <= _MOST_EXCHANGED else 0)

    def swap_width(self) -> int:
        return super().swap_width() if self.lays_out_all else min(super().swap_width(), NODES // 8)

    def bound(self, k: int) -> float:
        return max(self._jensen_bound(k), self._tangent_bound(k))

    def value_after(self, changes: Links) -> float:
        """The measure that it scores by, afresh."""
        return float(self.changed.evaluator_after(changes).value(as_scalar(self.task.tau), self.task.measure))

    def _jensen_bound(self, k: int) -> float:
        """f_τ is convex, and the weights limit the mean of the eigenvalues."""
        model = self.task.model
        if model.output is not None or model.noise is not None or not model.subspace.drifts:
            return 0.0
        total = model.network.weights.sum() + (k * np.max(self.task.candidates.weights, initial=0) if k else 0)
        modes = int(model.subspace.mode_count)
        measure, tau = model.closed_form(self.task.tau)
        mean = min(2 * total / modes, measure.quietest_mode / tau if tau else math.inf)
        return modes * measure.of_mode(mean, tau)

    def _tangent_bound(self, k: int) -> float:
        """ρ_ss is convex in the weights, so no removals gain more than their slopes say."""
        if self.task.candidates.adds:
            return 0.0
        evaluator = self.changed.evaluator
        tau = as_scalar(self.task.tau)
        before = float(evaluator.value(tau))
        if before == math.inf:
            return 0.0
        falls = np.asarray(evaluator.sensitivity(tau, evaluator.system.edges)) * self.changed.network.weights
        return before - np.sort(falls[self.task.candidates.removable].clip(0))[::-1][:k].sum()

    def _all_fit(self) -> bool:
        candidates = self.task.candidates
        if candidates.edges is None:
            return candidates.network.n <= NODES
        return len(np.union1d(candidates.edges, candidates.network.edges[candidates.removable])) <= NODES

    @cached_property
    def _listed_additions(self) -> Links:
        return self.task.candidates.additions()

    def _best_removals(self, changes: Links, focus: Focus) -> _Shortlist:
        """Their gains are exact, so the board is left once a link that it lacks would have done better."""
        evaluator = self.changed.evaluator_after(changes)
        edges = evaluator.system.edges
        weights = evaluator.system.weights
        rises = -np.asarray(evaluator.link_gain(as_scalar(self.task.tau), edges, -weights, None, self.task.measure))
        rows = self.task.candidates.removable
        rows = rows[(np.asarray(weights)[rows] > 0) & (rises[rows] < np.inf)]  # a bridge stays one
        best = rows[np.argsort(rises[rows], kind="stable")]
        count = NODES // 2 - len(focus.returnable.edges)
        runner_up = float(rises[best[count]]) if len(best) > count else math.inf
        links = self._removals(np.sort(best[:count]))
        return _Shortlist(links, 1, NODES // 2, runner_up + _CLOSE_ENOUGH * abs(runner_up))

    def _least_missed(self, changes: Links, focus: Focus) -> Links:
        """To first order, which is finite for a bridge too: it may go if the new link joins its two sides."""
        network = self.changed.network
        evaluator = self.changed.evaluator_after(changes)
        slopes = np.asarray(
            evaluator.sensitivity(as_scalar(self.task.tau), evaluator.system.edges, None, self.task.measure)
        )
        rows = self.task.candidates.removable
        rows = rows[rows_among(network.edges[rows], changes.then(focus.passed_over).edges) < 0]
        order = np.argsort(-slopes[rows] * network.weights[rows], kind="stable")
        return self._removals(rows[order[: NODES // 8]])

    def _removals(self, rows: Indices) -> Links:
        network = self.changed.network
        return self.task.candidates.describe(network.edges[rows], -network.weights[rows])

    def _sketched(self, changes: Links, left: Limits, focus: Focus) -> _Shortlist:
        """The open candidates among the most promising nodes."""
        candidates = self.task.candidates
        removals = self._least_missed(changes, focus) if candidates.removes else NO_LINKS
        # Whatever a removal frees may be spent on the link that takes its place.
        left = left._replace(ports=left.ports + np.bincount(removals.edges.ravel(), minlength=len(left.ports)))
        required = np.union1d(removals.edges, focus.returnable.edges)
        nodes = np.union1d(required, self._promising_nodes(changes, left, focus, NODES - len(required)))
        if candidates.edges is None:
            additions = candidates.additions_among(nodes)
        else:
            additions = self._listed_additions.among(nodes)
        additions = additions.take(left.admit(additions)).without(changes)
        return _Shortlist(
            additions.then(removals) if candidates.removes else additions, _BARREN_SKETCHES, _LINKS_A_SKETCH
        )

    def _promising_nodes(self, changes: Links, left: Limits, focus: Focus, count: int) -> Indices:
        candidates = self.task.candidates
        network = candidates.network
        tracked = self.changed.tracked
        inverses = self.changed.inverses_after(changes)
        load = -tracked.terms()[tracked.margin_guard].slope * inverses[tracked.margin_guard].diagonal
        sketch = Sketch.draw(inverses[0], load, self.changed.signal, focus.random())

        def finite(weights: Floats | float) -> Floats:
            """A weight that is only a cap may be infinite."""
            return np.where(np.isinf(weights), np.median(network.weights), weights)

        def best_ends(links: Links, count: int) -> Indices:
            links = links.take(left.admit(links)).without(changes)
            links = links._replace(weights=finite(links.weights))
            priority = np.ones(len(links.edges)) if links.prices is None else cheapness(links.prices, focus.price_power)
            return sketch.best_ends(links, priority, self.changed.links_after(changes), count)

        if candidates.edges is not None:
            return best_ends(self._listed_additions.without(focus.passed_over), count)
        free = left.ports >= 1
        if candidates.usable is not None:
            free &= candidates.usable
        nodes = np.zeros(0, np.int64)
        if candidates.budget is not None and candidates.usable is not None:  # far nodes alone may all be too dear
            pairs = neighbours_on_the_map(network, free, sketch.random)
            nodes = best_ends(candidates.additions(pairs[candidates.admits(pairs)]), count * 3 // 4)
        if candidates.leaders is not None:  # they lie at the origin of the sketch, where no direction finds them
            free[nodes] = False
            leaders = sketch.random.permutation(np.flatnonzero(free & (candidates.leaders > 0)))
            nodes = np.r_[nodes, leaders[: count // 16]]
        weight = float(finite(candidates.weights))
        if candidates.at is not None:  # every link needs an end among these, so they get half the places
            free[nodes] = False
            nodes = np.r_[nodes, sketch.far_nodes(free & candidates.at, weight, (count - len(nodes)) // 2)]
        free[nodes] = False
        return np.r_[nodes, sketch.far_nodes(free, weight, count - len(nodes))]


@dataclass
class SparseBoard(Board):
    """A shortlist, whose grid numbers its `nodes` from zero. `value` is the measure after the `changes`, if known."""

    scorer: SparseScorer
    changes: Links
    value: float | None
    nodes: Indices
    shortlist: _Shortlist
    space: Space
    applied: Floats

    def __post_init__(self) -> None:
        self.patience = self.shortlist.patience

    def edges_at(self, indices: Indices) -> Edges:
        return self.shortlist.links.edges[indices]

    def indices_of(self, edges: Edges) -> Indices:
        return rows_among(edges, self.shortlist.links.edges)

    def play(self, rule: Rule, steps: int) -> Played:
        changed = self.scorer.changed
        value = self.scorer.value_after(self.changes) if self.value is None else self.value
        inverses = changed.inverses_on(self.changes, self.nodes, NODES, value)
        allowed = min(steps, self.shortlist.steps)
        progress = Progress.at_start(rule, self.applied, allowed, NODES)
        played = quick_advance(self.space, changed.tracked, inverses, progress).played(allowed)
        # The first move is the best of all. Later ones count only while nothing off the board can beat them.
        too_poor = np.flatnonzero(np.diff(played.history)[1:] > self.shortlist.worst)
        if self.applied.any() or not len(too_poor):
            return played._replace(stale=False)  # another board would start from the same value
        kept = 1 + int(too_poor[0])
        applied = played.applied.copy()
        applied.flat[played.indices[kept:, 0]] = 0
        return Played(played.rule, played.indices[:kept], applied, played.history[: kept + 1], kept, GOES_ON)

    def subset_scorer(self, links: Links, size: int, is_feasible: bool) -> SubsetScorer:
        task = self.scorer.task
        network = task.model.network
        measure, _ = task.model.closed_form(task.tau, EXACT)
        exact = ChangedNetwork(
            network, self.scorer.changed.evaluator, replace(self.scorer.changed.tracked, measure=measure)
        )

        def by_updates() -> subsets.Values:
            value = float(exact.evaluator.value(as_scalar(task.tau)))
            inverses = exact.inverses_on(NO_LINKS, self.nodes, NODES, value)
            on_board = links._replace(edges=np.searchsorted(self.nodes, links.edges))
            return subsets.values_by_updates(exact.tracked, inverses, on_board)

        def one_by_one(rows: Subsets) -> Floats:
            evaluators = (exact.evaluator_after(links.take(subset)) for subset in rows)
            return np.array([float(evaluator.value(as_scalar(task.tau))) for evaluator in evaluators])

        elimination = 3e6 + 3e4 * network.m
        if is_feasible:
            most_resistance = 4 * self.scorer.changed.inverses_after(NO_LINKS)[0].diagonal.max()
            if subsets.updates_serve(links, size, most_resistance):
                return SubsetScorer(by_updates, subsets.work_by_updates, elimination)
        return SubsetScorer(lambda: one_by_one, lambda count, _stems, _size: count * elimination)
