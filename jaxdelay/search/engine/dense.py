"""The scorer of a dense matrix. Its board holds every candidate, padded to the ladder of sizes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxdelay.compute.backend import host_is_as_quick, numpy_standing_in
from jaxdelay.compute.batching import compiled
from jaxdelay.devices import check_memory, has_memory
from jaxdelay.evaluate.dense.evaluator import Spectral
from jaxdelay.evaluate.dense.host import spectrum_of
from jaxdelay.model.measure import EXACT
from jaxdelay.model.model import Model
from jaxdelay.model.padding import padded, padded_links, padded_nodes
from jaxdelay.search.candidates import NO_LINKS, Edges, Floats, Indices, Links
from jaxdelay.search.engine import subsets
from jaxdelay.search.engine.effort import Sizes, affordable, swap_work
from jaxdelay.search.engine.inverses import Inverses, Matrices, Tracked, invert
from jaxdelay.search.engine.loop import Progress, advance, invert_and_advance
from jaxdelay.search.grids import AllPairs, LinkList
from jaxdelay.search.interface import SECOND, Board, Effort, Focus, Played, Rule, Scorer, SearchTask, SubsetScorer
from jaxdelay.search.space import Limits, Space

quick_advance = compiled(advance)
_FROM_INVERSES = {False: quick_advance, True: compiled(advance, tuned=True)}
_FROM_MATRICES = {False: compiled(invert_and_advance), True: compiled(invert_and_advance, tuned=True)}
_AMPLE_MATRICES = 48  # twice what a search holds at its peak
_FLOATS_IN_A_BATCH = 2**27
_FEWEST_DROPS = 8


def dense_scorer(evaluator: Spectral, task: SearchTask) -> Scorer:
    """The scorer that keeps dense resolvents."""
    model = task.model
    candidates = task.candidates
    size = padded_nodes(model.network.n)
    tracked = Tracked.of(task, task.measure)
    cells = size**2 // 2 if candidates.edges is None else len(candidates.edges)
    check_memory((2 * tracked.term_count + 6) * (size**2 + cells), "use the method sketch, or fewer candidates")
    space = _space_of(task, size)
    if candidates.removes:
        weights = np.concatenate([model.network.weights, space.weights[space.weights > 0], _finite_gains(model)])
        tracked = tracked.with_bridge_guard(model.network.n, float(weights.max() / weights.min()))
    matrices = Matrices.of(evaluator, model.gram, model.subspace)
    return DenseScorer(task, evaluator, matrices, tracked, space)


def _finite_gains(model: Model) -> Floats:
    return np.zeros(0) if model.leaders is None else model.leaders[model.fed_nodes]


def _space_of(task: SearchTask, size: int) -> Space:
    candidates = task.candidates
    network = candidates.network
    limits = None
    if candidates.is_limited:
        limits = Limits.after(candidates, NO_LINKS)
        limits = limits._replace(ports=padded(limits.ports, size))
    described = (candidates.edges, candidates.at, candidates.usable, candidates.price_of)
    if any(part is not None for part in described):
        links = candidates.listed()
        return Space.of(links, limits, padded_links(len(links.edges), max(512, 8 * size)))
    grid = AllPairs(np.int32(network.n), size)
    weights = grid.filled(float(candidates.weights))
    if candidates.leaders is not None:  # a link between two nodes that are the reference does nothing
        pinned = np.flatnonzero(candidates.leaders == np.inf)
        weights.ravel()[grid.index(pinned[np.column_stack(np.triu_indices(len(pinned), 1))])] = 0
    present = grid.index(network.edges)
    weights.ravel()[present] = 0
    weights.ravel()[present[candidates.removable]] = -network.weights[candidates.removable]
    return Space(grid, weights, None if limits is None else np.zeros_like(weights), limits)


@dataclass
class DenseScorer(Scorer):
    """`matrices` have the network's true size, and `space` is padded."""

    task: SearchTask
    evaluator: Spectral
    matrices: Matrices
    tracked: Tracked
    space: Space

    def board(self, changes: Links, focus: Focus | None = None) -> "DenseBoard":
        applied = np.zeros(self.space.weights.shape)
        if len(changes.edges):
            applied.ravel()[self.indices_of(changes.edges)] = changes.weights
        return DenseBoard(self, self.space, changes, applied, focus is not None and focus.is_long)

    def only(self, links: Links) -> Scorer:
        # The grid stays, so that nothing compiles.
        narrowed = replace(self, space=self.space._replace(weights=self.board(links).applied))
        narrowed.size = len(links.edges)
        return narrowed

    def barely_stable(self, changes: Links) -> Scorer:
        with numpy_standing_in(True):
            L = self.matrices.changed(LinkList(*changes.edges.T), changes.weights).L
        largest = float(spectrum_of(L, None, self.matrices.subspace).values[-1])
        plain = Matrices.of(self.evaluator, None, self.matrices.subspace)
        return replace(self, matrices=plain, tracked=self.tracked.barrier_at(largest))

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.space.weights != 0))

    def effort(self, moves: int) -> Effort:
        return affordable(self._sizes(), moves, self.task.candidates.is_limited)

    def swap_width(self) -> int:
        affordable = int(SECOND / 20 / swap_work(self._sizes()))
        return min(super().swap_width(), max(_FEWEST_DROPS, affordable))

    def runs_at_once(self) -> int:
        return max(1, _FLOATS_IN_A_BATCH // (24 * padded_nodes(self.matrices.n) ** 2))

    def bound(self, k: int) -> float:
        """Each link moves λ_i no further than its neighbour (Cauchy's interlacing), whatever its weight."""
        model = self.task.model
        candidates = self.task.candidates
        if model.gram is not None:
            return 0.0
        values = np.asarray(self.evaluator.modes(model).values)
        count = len(values)
        added = min(k, count) if candidates.adds else 0
        removed = min(k, len(candidates.removable), count)
        lowest = np.concatenate([np.zeros(removed), values[: count - removed]]) if removed else values
        highest = np.concatenate([values[added:], [math.inf] * added])
        measure, tau = model.closed_form(self.task.tau)
        if tau == 0:
            return float(np.sum(0.5 / highest))
        quietest = measure.quietest_mode / tau
        if self.tracked.ceiling is not None:
            quietest = min(quietest, self.tracked.ceiling)
        best = np.minimum(np.maximum(quietest, lowest), highest)
        # Where no such moves could restore stability, there is no value to bound.
        return float(measure.of_mode(best, tau).sum()) if tau * best[-1] < measure.stability_limit else 0.0

    def tighter_bound(self, k: int, shares: Floats, work: float) -> float:
        from jaxdelay.bounds.rank import rank_bound  # brings in SciPy's optimisers

        if self.task.candidates.removes:
            return 0.0
        links = self.board(NO_LINKS).links()
        values = np.asarray(self.evaluator.modes(self.task.model).values)
        return rank_bound(self.task, self.matrices, values, links, k, shares[self.space.weights != 0], work)

    def indices_of(self, edges: Edges) -> Indices:
        """The cells of these candidates."""
        grid = self.space.grid
        if isinstance(grid, AllPairs):
            return grid.index(edges)
        keys, order = self._sorted_cells
        return order[keys.searchsorted(edges[:, 0] * self.matrices.n + edges[:, 1])]

    def inverses_after(self, changes: Links, tracked: Tracked) -> Inverses:
        """NumPy takes them at the true size, and they are padded afterwards."""
        grid = LinkList(*changes.edges.T) if len(changes.edges) else None
        with numpy_standing_in(True):
            inverses = invert(self.matrices, tracked, grid, changes.weights)
        size = padded_nodes(self.matrices.n)
        resolvents = [padded(matrix, size, size) for matrix in inverses.resolvents]
        sandwiches = [padded(matrix, size, size) for matrix in inverses.sandwiches]
        Lo = None if inverses.Lo is None else padded(inverses.Lo, size, size)
        return Inverses(resolvents, sandwiches, Lo, np.float64(inverses.value))

    @cached_property
    def _sorted_cells(self) -> tuple[Indices, Indices]:
        first, second = self.space.grid.ends(np.arange(self.space.weights.size))
        keys = first.astype(np.int64) * self.matrices.n + second
        order = keys.argsort()
        return keys[order], order

    def _sizes(self) -> Sizes:
        return Sizes(self.matrices.n, math.prod(self.board(NO_LINKS).used_shape), self.tracked.term_count)


@dataclass
class DenseBoard(Board):
    """Every candidate, after these `changes`."""

    scorer: DenseScorer
    space: Space
    changes: Links
    applied: Floats
    tuned: bool

    @property
    def used_shape(self) -> tuple[int, int]:
        n = self.scorer.matrices.n
        return ((n + 1) // 2, n) if isinstance(self.space.grid, AllPairs) else super().used_shape

    def edges_at(self, indices: Indices) -> Edges:
        return np.array(self.space.grid.ends(indices), np.int64).T

    def indices_of(self, edges: Edges) -> Indices:
        return self.scorer.indices_of(edges)

    def play(self, rule: Rule, steps: int) -> Played:
        """It builds an engine, and takes steps for a few times as long as that took, or for about a second."""
        scorer = self.scorer
        size = padded_nodes(scorer.matrices.n)
        capacity = 8 * size
        at_once = max(16, (int(SECOND) + size**3) // (self.applied.size + 50 * size)) // 2
        allowed = min(steps, capacity, at_once)
        progress = Progress.at_start(rule, self.applied, allowed, capacity)
        # Inverting beforehand saves a CPU a third of the time, and takes half as much memory again.
        if host_is_as_quick() and has_memory(_AMPLE_MATRICES * size**2):
            inverses = scorer.inverses_after(self.changes, scorer.tracked)
            progress = _FROM_INVERSES[self.tuned](self.space, scorer.tracked, inverses, progress)
        else:
            progress = _FROM_MATRICES[self.tuned](self.space, scorer.tracked, scorer.matrices.padded(size), progress)
        return progress.played(allowed)

    def subset_scorer(self, links: Links, size: int, is_feasible: bool) -> SubsetScorer:
        scorer = self.scorer
        model = scorer.task.model
        n = model.network.n
        measure, _ = model.closed_form(scorer.task.tau, EXACT)
        tracked = replace(scorer.tracked, measure=measure)
        slowest = float(scorer.evaluator.modes(model).values[0])
        most_resistance = min(2 / slowest, n / np.r_[model.network.weights, _finite_gains(model)].min())
        by_updates = is_feasible and subsets.updates_serve(links, size, most_resistance)

        def prepare() -> subsets.Values:
            check_memory(20 * padded_nodes(n) ** 2, "use the method greedy")
            if by_updates:
                return subsets.values_by_updates(tracked, scorer.inverses_after(NO_LINKS, tracked), links)
            return subsets.values_by_decomposition(tracked, scorer.matrices.padded(padded_nodes(n, fine=True)), links)

        def work_by_decomposition(count: int, _stems: int, _size: int) -> float:
            return count * (100 * n**2 + 0.15 * n**3)

        return SubsetScorer(prepare, subsets.work_by_updates if by_updates else work_by_decomposition, 0.3 * n**3)
