"""The scorer of a large network, which works from shortlists.

Factors or probes draw one up. On it every link is scored exactly, by the update engine.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.compute.batching import batchable
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.probes.evaluator import Probes
from jaxdelay.model.branches import NO_BRANCHES, Branches, Limits
from jaxdelay.model.criterion import Rank
from jaxdelay.model.model import system_after
from jaxdelay.model.padding import padded
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import cheapness
from jaxdelay.search.engine.engine import Log, advance
from jaxdelay.search.engine.inverses import Tracked
from jaxdelay.search.engine.subsets import Ranks, updates_serve, values_by_updates, work_by_updates
from jaxdelay.search.rule import GOES_ON, Position, Rule
from jaxdelay.search.scorer import Chance, Effort, Hints, Leg, Scorer, SearchTask, Subsets, SubsetScorer, prioritised
from jaxdelay.search.shortlists.changed import ChangedNetwork
from jaxdelay.search.shortlists.sketch import Sketch, neighbours_on_the_map

NODES = 128
"""How many nodes a shortlist has."""
LINKS_A_SKETCH = 8
_FRUITLESS_SKETCHES = 3
_NODES_BY_SOLVES = 40  # on estimates, where each costs a solve
_CLOSE_ENOUGH = 0.02
_MOST_EXCHANGED = 256


_advance = batchable(advance)


def shortlist_scorer(evaluator: Evaluator, task: SearchTask) -> Scorer:
    """The scorer that needs no dense matrix of the whole network."""
    tracked = Tracked.of(task, task.surrogate)
    if isinstance(evaluator, Probes):
        # A removal that leaves so little of the spanning trees counts as a cut, since the solves could not tell.
        tracked = replace(tracked, least_tree_ratio=10 * evaluator.error_of_forms)
        evaluator = evaluator.for_searching(2)
    elif task.candidates.removes:
        tracked = tracked.with_bridge_guard(evaluator.n)
    if not task.candidates.adds:  # removing never narrows the margin
        tracked = replace(tracked, ceiling=None)
    evaluator = replace(evaluator, surrogate=task.surrogate)
    return ShortlistScorer(
        task, ChangedNetwork(task.model.system, evaluator, tracked, evaluator.scalar(task.headroom.tau))
    )


class _Shortlist(NamedTuple):
    """Candidates among a few nodes, and the most steps to take and the worst change to accept before the next."""

    links: Branches
    patience: int
    steps: int
    worst: float = math.inf


@dataclass
class ShortlistScorer(Scorer):
    """New links are shortlisted by a sketch, and removals by their exact gains."""

    task: SearchTask
    changed: ChangedNetwork

    def __post_init__(self) -> None:
        self.sketches = True
        candidates = self.task.candidates
        network = candidates.network
        if candidates.edges is None:
            self.lays_out_all = network.n <= NODES
        else:
            self.lays_out_all = len(np.union1d(candidates.edges, network.edges[candidates.removable])) <= NODES
        if not self.lays_out_all:
            self.most_returnable = NODES // 4

    def follow(self, rule: Rule, changes: Branches, steps: int, hints: Hints) -> Leg:
        candidates = self.task.candidates
        shortlist = _Shortlist(self.listed, 0, NODES) if self.lays_out_all else self._shortlist(changes, hints)
        links = shortlist.links

        # The grid numbers the shortlist's nodes from zero.
        nodes, ends = np.unique(links.ends, return_inverse=True)
        left = candidates.limits.less(candidates.describe(changes.ends, changes.weights))
        left = left._replace(ports=padded(left.ports[nodes], NODES))
        position = Position.of(links._replace(ends=ends.reshape(-1, 2)), left, NODES**2 // 2)
        rows = rows_among(changes.ends, links.ends)
        position.applied.flat[rows[rows >= 0]] = changes.weights[rows >= 0]

        value = self.changed.value_after(changes) if hints.value is None else hints.value
        inverses = self.changed.inverses_on(changes, nodes, NODES, value)
        allowed = min(steps, shortlist.steps)
        log, applied = _advance(
            prioritised(position, hints), self.changed.tracked, inverses, Log.at_start(rule, allowed, NODES)
        )
        leg = log.leg(applied, allowed, links.ends.__getitem__)
        # One more call would start from the same value, so none is stale.
        leg = leg._replace(
            stale=False, shortlist=links if shortlist.patience else NO_BRANCHES, patience=shortlist.patience
        )

        # The first move is the best of all. Later ones count only while nothing off the shortlist can beat them.
        too_poor = np.flatnonzero(np.diff(leg.history)[1:] > shortlist.worst)
        if position.applied.any() or not len(too_poor):
            return leg
        kept = 1 + int(too_poor[0])
        return leg._replace(
            touched=leg.touched.take(slice(kept)), history=leg.history[: kept + 1], steps=kept, verdict=GOES_ON
        )

    def subset_scorer(self, links: Branches, size: int, is_feasible: bool) -> SubsetScorer:
        changed = self.changed
        tracked = replace(changed.tracked, measure=Tracked.of(self.task, None).measure)
        exact = replace(changed, evaluator=replace(changed.evaluator, surrogate=None), tracked=tracked)

        def by_updates() -> Ranks:
            nodes, ends = np.unique(links.ends, return_inverse=True)
            inverses = exact.inverses_on(NO_BRANCHES, nodes, NODES, exact.value_after(NO_BRANCHES))
            return values_by_updates(tracked, inverses, links._replace(ends=ends.reshape(-1, 2)))

        def one_by_one(subsets: Subsets) -> Rank:
            return Rank.of(np.array([exact.value_after(links.take(subset)) for subset in subsets]))

        m = self.task.model.network.m
        work = 1e7 + 2e3 * m if self._estimates else 3e6 + 3e4 * m
        if is_feasible:
            # The diagonal of an estimate is rough, and too low.
            most_resistance = (16 if self._estimates else 4) * changed.inverses_after(NO_BRANCHES)[0].diagonal.max()
            if updates_serve(links, size, most_resistance):
                return SubsetScorer(by_updates, work_by_updates, work)
        return SubsetScorer(lambda: one_by_one, lambda count, _prefixes, _size: count * work)

    @cached_property
    def listed(self) -> Branches:
        if self.lays_out_all:
            return self.task.candidates.listed()
        return self._shortlist(NO_BRANCHES, Hints()).links

    def cells_of(self, ends: Indices) -> Indices:
        """On a shortlist, the changes that may be taken back come first."""
        return super().cells_of(ends) if self.lays_out_all else np.arange(len(ends))

    def only(self, links: Branches) -> Scorer:
        return ShortlistScorer(replace(self.task, candidates=self.task.candidates.only(links)), self.changed)

    def barely_stable(self, changes: Branches) -> Scorer:
        changed = self.changed
        tracked = changed.tracked.barrier_at(float(changed.evaluator_after(changes).fastest()))
        poles, tau, _ = tracked.measure
        # The barrier's own pole must stand, where a clock would put its poles in that place.
        plain = replace(changed.evaluator.seeing().changed(period=None, effort=None), surrogate=poles)
        system = changed.system.changed(period=None, effort=None)
        return ShortlistScorer(self.task, ChangedNetwork(system, plain, tracked, tau))

    def effort(self, moves: int) -> Effort:
        return Effort(tries=10 * moves if moves <= _MOST_EXCHANGED else 0)

    def swap_width(self) -> int:
        return super().swap_width() if self.lays_out_all else min(super().swap_width(), NODES // 8)

    @cached_property
    def _listed_additions(self) -> Branches:
        return self.task.candidates.additions()

    @property
    def _estimates(self) -> bool:
        return isinstance(self.changed.evaluator, Probes)

    def _shortlist(self, changes: Branches, hints: Hints) -> _Shortlist:
        candidates = self.task.candidates
        if candidates.adds:
            fixed = changes.without(hints.returnable)
            found = self._sketched(
                changes, candidates.limits.less(candidates.describe(fixed.ends, fixed.weights)), hints
            )
        else:
            found = self._best_removals(changes, hints)
        return found._replace(links=candidates.describe(*hints.returnable[:2]).then(found.links))

    def _best_removals(self, changes: Branches, hints: Hints) -> _Shortlist:
        removals = self.task.candidates.removals()
        # Those that are gone stay in the list, so that one compiled program serves.
        is_there = rows_among(removals.ends, changes.ends) < 0
        asked = Branches(removals.ends, is_there * removals.weights)
        rises = -np.asarray(self.changed.evaluator_after(changes).gain(self.changed.tau, asked))
        rows = np.flatnonzero(is_there & (rises < np.inf))  # a bridge stays one
        best = rows[np.argsort(rises[rows], kind="stable")]
        count = NODES // 2 - hints.returnable.size
        links = removals.take(np.sort(best[:count]))
        if self._estimates:  # their order is rough, so the better half may go before the next shortlist is drawn up
            return _Shortlist(links, 1, NODES // 4)
        # Their gains are exact, so the shortlist is left once a link that it lacks would have done better.
        runner_up = float(rises[best[count]]) if len(best) > count else math.inf
        return _Shortlist(links, 1, NODES // 2, runner_up + _CLOSE_ENOUGH * abs(runner_up))

    def _least_missed(self, changes: Branches, hints: Hints) -> Branches:
        """To first order, which is finite for a bridge too: it may go if the new link joins its two sides."""
        removals = self.task.candidates.removals().without(changes.then(hints.passed_over))
        slopes = np.asarray(self.changed.evaluator_after(changes).sensitivity(self.changed.tau, removals))
        return removals.take(np.argsort(slopes * removals.weights, kind="stable")[: NODES // 8])

    def _sketched(self, changes: Branches, left: Limits, hints: Hints) -> _Shortlist:
        """The open candidates among the likeliest nodes."""
        candidates = self.task.candidates
        removals = self._least_missed(changes, hints) if candidates.removes else NO_BRANCHES
        # Whatever a removal frees may be spent on the link that takes its place.
        left = left._replace(ports=left.ports + np.bincount(removals.ends.ravel(), minlength=len(left.ports)))
        required = np.union1d(removals.ends, hints.returnable.ends)
        count = min(NODES - len(required), _NODES_BY_SOLVES if self._estimates else NODES)
        nodes = np.union1d(required, self._likely_nodes(changes, left, hints, count))
        if candidates.edges is None:
            additions = candidates.additions(candidates.pairs_among(nodes))
        else:
            additions = self._listed_additions.among(nodes)
        additions = additions.take(left.admit(additions)).without(changes)
        return _Shortlist(
            additions.then(removals) if candidates.removes else additions, _FRUITLESS_SKETCHES, LINKS_A_SKETCH
        )

    def _likely_nodes(self, changes: Branches, left: Limits, hints: Hints, count: int) -> Indices:
        candidates = self.task.candidates
        network = candidates.network
        tracked = self.changed.tracked
        inverses = self.changed.inverses_after(changes)
        load = -tracked.terms()[tracked.margin_guard].slope * inverses[tracked.margin_guard].diagonal
        chance = hints.chance or Chance(self.task.seed)
        sketch = Sketch.draw(inverses[0], load, self.changed.signal, chance.random)

        def finite(weights: Floats | float) -> Floats:
            """A weight that is only a cap may be infinite."""
            return np.where(np.isinf(weights), np.median(network.weights), weights)

        def best_ends(links: Branches, count: int) -> Indices:
            links = links.take(left.admit(links)).without(changes)
            links = links._replace(weights=finite(links.weights))
            priority = np.ones(links.size) if links.prices is None else cheapness(links.prices, hints.price_power or 0)
            system = system_after(self.changed.system, changes)
            return sketch.best_ends(links, priority, Branches(system.edges, system.weights), count)

        if candidates.edges is not None:
            return best_ends(self._listed_additions.without(hints.passed_over), count)
        free = left.ports >= 1
        if candidates.usable is not None:
            free &= candidates.usable
        nodes = np.zeros(0, np.int64)
        if candidates.budget is not None and candidates.usable is not None:  # far nodes alone may all be too expensive
            pairs = neighbours_on_the_map(network, free, sketch.random)
            nodes = best_ends(candidates.additions(pairs[candidates.admits(pairs)]), count * 3 // 4)
        if not candidates.model.subspace.drifts:  # they lie at the origin of the sketch, where no direction finds them
            free[nodes] = False
            leaders = sketch.random.permutation(np.flatnonzero(free & (candidates.model.gains > 0)))
            nodes = np.r_[nodes, leaders[: count // 16]]
        weight = float(finite(candidates.weights))
        if candidates.at is not None:  # every link needs an end among these, so they get half the places
            free[nodes] = False
            nodes = np.r_[nodes, sketch.far_nodes(free & candidates.at, weight, (count - len(nodes)) // 2)]
        free[nodes] = False
        return np.r_[nodes, sketch.far_nodes(free, weight, count - len(nodes))]
