"""The scorer of a dense matrix. It lays out every candidate, padded to the ladder of sizes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxdelay.compute.arrays import Indices
from jaxdelay.compute.backend import LARGE, needs_jax, numpy_standing_in
from jaxdelay.compute.batching import batchable, is_batched, may_rent
from jaxdelay.devices import check_memory, has_memory
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.model.model import system_after
from jaxdelay.model.padding import padded, padded_links, padded_nodes
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.engine.engine import Log, advance, invert_and_advance, work_of_a_pass
from jaxdelay.search.engine.inverses import Inverses, Matrices, Tracked, invert
from jaxdelay.search.engine.subsets import (
    Ranks,
    updates_serve,
    values_by_decomposition,
    values_by_updates,
    work_by_updates,
)
from jaxdelay.search.greedy import AnyOfTheBest, Best
from jaxdelay.search.grids import AllPairs, Cells, Index, LinkList, Matrix
from jaxdelay.search.rule import Position, Rule
from jaxdelay.search.scorer import SECOND, Effort, Hints, Leg, Scorer, SearchTask, SubsetScorer
from jaxdelay.stopping import seconds_left

_STEPS_TO_A_NODE = 8  # the most in one call
_AMPLE_MATRICES = 48  # twice what a search holds at its peak
_FLOATS_IN_A_BATCH = 2**27
_FEWEST_DROPS = 8

# What it can afford past greedy. Only the ratios between the estimates of work matter.
SMALL_NETWORK = 300
_TIMES_GREEDY = 7
_FEWEST_ITERATIONS = 4
_MOST_ITERATIONS = 400
_MOST_STARTS = 10
_MOST_PERTURBATIONS = 300
MOST_SHARES = 5e6  # the relaxation holds dozens of numbers to a candidate


def _from_inverses(
    position: Position, tracked: Tracked, inverses: Inverses, rule: Rule, steps: Index
) -> tuple[Log, Cells]:
    """The log is made here, which spares sending it."""
    size = len(inverses.resolvents[0])
    return advance(position, tracked, inverses, Log.at_start(rule, steps, _STEPS_TO_A_NODE * size))


def _from_matrices(
    position: Position, tracked: Tracked, matrices: Matrices, rule: Rule, steps: Index
) -> tuple[Log, Cells]:
    return invert_and_advance(position, tracked, matrices, Log.at_start(rule, steps, _STEPS_TO_A_NODE * matrices.n))


_FROM_INVERSES = {tuned: batchable(_from_inverses, tuned=tuned) for tuned in (False, True)}
_FROM_MATRICES = {tuned: batchable(_from_matrices, tuned=tuned) for tuned in (False, True)}


def dense_scorer(evaluator: Dense, task: SearchTask) -> Scorer:
    """The scorer that keeps dense resolvents."""
    model = task.model
    candidates = task.candidates
    size = padded_nodes(evaluator.n)
    tracked = Tracked.of(task, task.surrogate)
    cells = size**2 // 2 if candidates.edges is None else len(candidates.edges)
    check_memory((2 * tracked.term_count + 6) * (size**2 + cells), "use the method sketch, or fewer candidates")
    first = _laid_out(candidates, size)
    if candidates.removes:
        weights = np.concatenate([model.branches.weights, first.weights[first.weights > 0]])
        tracked = tracked.with_bridge_guard(evaluator.n, float(weights.max() / weights.min()))
    return DenseScorer(task, evaluator, Matrices.of(evaluator, model.gram), tracked, first)


def _laid_out(candidates: Candidates, size: int) -> Position:
    network = candidates.network
    limits = None
    if candidates.is_limited:
        limits = candidates.limits._replace(ports=padded(candidates.limits.ports, size))
    described = (candidates.edges, candidates.at, candidates.usable, candidates.price_of)
    if any(part is not None for part in described):
        links = candidates.listed()
        return Position.of(links, limits, padded_links(links.size, max(512, 8 * size)))

    grid = AllPairs(np.int32(network.n), size)
    weights = grid.filled(float(candidates.weights))
    if not candidates.model.subspace.drifts:  # a link between two nodes that are the reference does nothing
        pinned = np.flatnonzero(~candidates.model.subspace.moving)
        weights.ravel()[grid.index(pinned[np.column_stack(np.triu_indices(len(pinned), 1))])] = 0
    present = grid.index(network.edges)
    weights.ravel()[present] = 0
    weights.ravel()[present[candidates.removable]] = -network.weights[candidates.removable]
    return Position(grid, weights, np.zeros(weights.shape), None if limits is None else np.zeros(weights.shape), limits)


def _padded_each(matrices: list[Matrix], size: int) -> Any:
    """Small ones go in one array, since each array that is sent to compiled code costs as much as a step."""
    if size**2 >= LARGE:
        return [padded(matrix, size, size) for matrix in matrices]
    return padded(np.array(matrices), len(matrices), size, size)


@lru_cache(maxsize=128)
def _listed(n: int, size: int) -> LinkList:
    """The cells of `AllPairs` in the rows that hold links. A spare one joins node 0 to itself."""
    cells = np.arange((n + 1) // 2 * size).reshape(-1, size)
    return LinkList(*np.where(cells % size < n, AllPairs(np.int32(n), size).ends(cells), 0))


@dataclass
class DenseScorer(Scorer):
    """`matrices` have the network's true size, and the `first` position is padded."""

    task: SearchTask
    evaluator: Dense
    matrices: Matrices
    tracked: Tracked
    first: Position

    def follow(self, rule: Rule, changes: Branches, steps: int, hints: Hints) -> Leg:
        """It builds an engine, and takes steps for a few times as long as that took, or for about a second."""
        position = self.position_after(changes, hints)
        size = padded_nodes(self.matrices.n)
        work = min(SECOND + size**3, seconds_left() * SECOND / 2)
        at_once = max(16, int(work) // (position.weights.size + 50 * size)) // 2
        allowed = min(steps, _STEPS_TO_A_NODE * size, at_once)
        moving = (rule, np.int32(allowed))
        numbers = self.matrices.n**2
        needs_compiling = hints.is_long or isinstance(rule, AnyOfTheBest)  # whose draws are JAX's
        if not needs_compiling and may_rent(work_of_a_pass(position.weights.size), numbers):
            log = Log.at_start(rule, allowed, allowed)
            with numpy_standing_in():
                inverses = self._inverted(changes, self.tracked)
                log, applied = advance(self._for_numpy(position), self.tracked, inverses, log)
        elif not needs_jax(size=numbers) and has_memory(_AMPLE_MATRICES * size**2):
            # Inverting beforehand saves a CPU a third of the time, and takes half as much memory again.
            inverses = self._inverses_after(changes, self.tracked)
            # A process that has spent its rent on such questions will go on asking them.
            is_routine = isinstance(rule, Best) and numbers < LARGE and not is_batched()
            log, applied = _FROM_INVERSES[hints.is_long or is_routine](position, self.tracked, inverses, *moving)
        else:
            log, applied = _FROM_MATRICES[hints.is_long](position, self.tracked, self.matrices.padded(size), *moving)
        return log.leg(applied, allowed, self._ends_at)

    def subset_scorer(self, links: Branches, size: int, is_feasible: bool) -> SubsetScorer:
        n = self.matrices.n
        tracked = replace(self.tracked, measure=Tracked.of(self.task, None).measure)
        most_resistance = min(2 / float(self.evaluator.modes.values[0]), n / self.task.model.branches.weights.min())
        by_updates = is_feasible and updates_serve(links, size, most_resistance)

        def prepare() -> Ranks:
            check_memory(20 * padded_nodes(n) ** 2, "use the method greedy")
            if by_updates:
                return values_by_updates(tracked, self._inverses_after(NO_BRANCHES, tracked), links)
            return values_by_decomposition(tracked, self.matrices.padded(padded_nodes(n, fine=True)), links)

        def work_by_decomposition(count: int, _prefixes: int, _size: int) -> float:
            return count * (100 * n**2 + 0.15 * n**3)

        return SubsetScorer(prepare, work_by_updates if by_updates else work_by_decomposition, 0.3 * n**3)

    def only(self, links: Branches) -> Scorer:
        # The grid stays, so that nothing compiles.
        return replace(self, first=self.first._replace(weights=self.position_after(links, Hints()).applied))

    def barely_stable(self, changes: Branches) -> Scorer:
        largest = float(Dense(system_after(self.evaluator.system, changes)).fastest())
        return replace(self, matrices=self.matrices._replace(Lo=None), tracked=self.tracked.barrier_at(largest))

    def effort(self, moves: int) -> Effort:
        n = self.matrices.n
        cells = math.prod(self.used_shape)
        terms = self.tracked.term_count
        move = 2 * self._work_of_a_swap
        greedy = (0.05 * terms + 0.1) * n**3 + 250 * n**2 + 1e6 + moves * (move + 0.05 * terms * n**2)
        work = max(_TIMES_GREEDY * greedy, 3 * SECOND if n <= SMALL_NETWORK else 0)
        if cells > MOST_SHARES:
            return Effort(tries=int(work / 2 / move), iterations=0)

        # Even a few iterations prove far more than the bounds that need none.
        iteration = 0.15 * n**3 + 100 * n**2 + 250 * cells
        iterations = max(_FEWEST_ITERATIONS, min(int(work / 2 / iteration), _MOST_ITERATIONS))
        start = greedy + 3 * moves * move
        perturbations = min(int(work / 2 / start), _MOST_PERTURBATIONS) if self.task.candidates.is_limited else 0
        left = work - (iterations * iteration + greedy)
        starts = max(2, min(int(left / start), _MOST_STARTS))
        tries = max(0, int((left / starts - greedy) / move))
        return Effort(tries, perturbations, starts, iterations, bounding=max(work / 2, SECOND))

    def swap_width(self) -> int:
        return min(super().swap_width(), max(_FEWEST_DROPS, int(SECOND / 20 / self._work_of_a_swap)))

    def runs_at_once(self) -> int:
        return max(1, _FLOATS_IN_A_BATCH // (24 * padded_nodes(self.matrices.n) ** 2))

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.first.weights != 0))

    @cached_property
    def start(self) -> Position:
        return self.first

    @cached_property
    def listed(self) -> Branches:
        cells = np.flatnonzero(self.first.weights)
        prices = None if self.first.prices is None else self.first.prices.ravel()[cells]
        return Branches(self._ends_at(cells), self.first.weights.ravel()[cells], prices=prices)

    @property
    def used_shape(self) -> tuple[int, int]:
        n = self.matrices.n
        return ((n + 1) // 2, n) if isinstance(self.first.grid, AllPairs) else super().used_shape

    def cells_of(self, ends: Indices) -> Indices:
        if isinstance(self.first.grid, AllPairs):
            return self.first.grid.index(ends)
        keys, order = self._sorted_cells
        return order[keys.searchsorted(ends[:, 0] * self.matrices.n + ends[:, 1])]

    def _ends_at(self, cells: Indices) -> Indices:
        grid = self._listed_grid if self.matrices.n**2 < LARGE else self.first.grid
        return np.array(grid.ends(cells), np.int64).T

    @property
    def _listed_grid(self) -> LinkList:
        """NumPy looks up the ends of a few cells sooner than it computes them."""
        grid = self.first.grid
        return _listed(int(grid.n), grid.size) if isinstance(grid, AllPairs) else grid

    def _for_numpy(self, position: Position) -> Position:
        """Without the rows of padding, and with its links listed. Each keeps its index."""
        rows = max(1, self.used_shape[0])
        grid = LinkList(*(ends[:rows] for ends in self._listed_grid))
        cells = {name: getattr(position, name) for name in ("weights", "applied", "prices", "priority")}
        return position._replace(grid=grid, **{name: each[:rows] for name, each in cells.items() if each is not None})

    def _inverted(self, changes: Branches, tracked: Tracked) -> Inverses:
        return invert(self.matrices, tracked, LinkList(*changes.ends.T) if changes.size else None, changes.weights)

    def _inverses_after(self, changes: Branches, tracked: Tracked) -> Inverses:
        """NumPy takes them at the true size, and they are padded afterwards."""
        with numpy_standing_in():
            inverses = self._inverted(changes, tracked)
        size = padded_nodes(self.matrices.n)
        resolvents = _padded_each(inverses.resolvents, size)
        sandwiches = _padded_each(inverses.sandwiches, size)
        Lo = None if inverses.Lo is None else padded(inverses.Lo, size, size)
        return Inverses(resolvents, sandwiches, Lo, np.float64(inverses.value))

    @cached_property
    def _sorted_cells(self) -> tuple[Indices, Indices]:
        first, second = self.first.grid.ends(np.arange(self.first.weights.size))
        keys = first.astype(np.int64) * self.matrices.n + second
        order = keys.argsort()
        return keys[order], order

    @property
    def _work_of_a_swap(self) -> float:
        """Of finding one link's best partner. Padding does not count."""
        return 1e4 + self.tracked.term_count * (math.prod(self.used_shape) + 50 * self.matrices.n)
