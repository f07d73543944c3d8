"""Exhaustive search: every subset of the candidates, as the rows of arrays of members."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdelay.compute.arrays import Floats
from jaxdelay.errors import InputError
from jaxdelay.model.branches import Branches, Limits
from jaxdelay.model.criterion import Rank
from jaxdelay.search.scorer import SECOND, Subsets, SubsetScorer
from jaxdelay.search.searcher import Searcher
from jaxdelay.stopping import seconds_left, time_is_up

_TIE = 1e-13
SUBSET_LIMIT = 20_000_000
_AT_ONCE = 2**18
_Ranked = tuple[Rank, Branches]


def too_many_subsets(k: int, count: int) -> InputError:
    """The refusal of exhaustive search over k of so many candidates."""
    return InputError(
        f"exhaustive search over {k} of {count:,} candidates is past its limit of {SUBSET_LIMIT:,} subsets (fewer if "
        "they are large or slow to score, or the network is unstable or barely connected); lower k, narrow the "
        "candidates, or use the method auto"
    )


def count_subsets(m: int, sizes: range, most: int) -> int:
    """How many subsets of m links have one of these sizes, or `most` + 1 if there are more than `most`."""
    total = 0
    for size in sizes:
        # A subset size far from both ends has at least 2^64 subsets, which would be slow to count exactly.
        total += most + 1 if min(size, m - size) > 64 else math.comb(m, size)
        if total > most:
            return most + 1
    return total


def all_subsets(m: int, sizes: range) -> Iterator[Subsets]:
    """All subsets of m links with these sizes, smallest first."""
    for size in sizes:
        total = math.comb(m, size)
        # The combinatorial number system: a rank is Σ C(c_t, t) over the subset's members c_1 < … < c_size.
        tables = [np.array([min(math.comb(c, t + 1), 2**62) for c in range(m)]) for t in range(size)]
        for first in range(0, total, _AT_ONCE):
            ranks = np.arange(first, min(first + _AT_ONCE, total))
            members = []
            for table in reversed(tables):
                members.append(np.searchsorted(table, ranks, side="right") - 1)
                ranks = ranks - table[members[-1]]
            yield np.column_stack(members[::-1])


def affordable_subsets(links: Branches, k: int, limits: Limits) -> Iterator[Subsets]:
    """The subsets of at most k new links that fit the limits, each before those that extend it."""
    m = links.size
    prices = np.zeros(m) if links.prices is None else links.prices
    has_ports = np.isfinite(limits.ports).any()
    step = max(1, _AT_ONCE // max(m, 1))

    def extend(prefixes: Subsets, funds: Floats) -> Iterator[Subsets]:
        for first in range(0, len(prefixes), step):
            batch = prefixes[first : first + step]
            left = funds[first : first + step]
            comes_later = np.arange(m) > batch.max(axis=1, initial=-1)[:, None]
            rows, new = np.nonzero(comes_later & (prices <= left[:, None]))
            if has_ports:
                ends = links.ends[new]
                used_ends = links.ends[batch].reshape(len(batch), -1)[rows]
                used = (used_ends[:, None, :] == ends[:, :, None]).sum(axis=2)
                is_free = (used < limits.ports[ends]).all(axis=1)
                rows = rows[is_free]
                new = new[is_free]
            if len(rows):
                subsets = np.column_stack([batch[rows], new])
                yield subsets
                if subsets.shape[1] < k:
                    yield from extend(subsets, left[rows] - prices[new])

    empty = np.zeros((1 if k else 0, 0), np.int64)
    return extend(empty, np.array([limits.budget]))


@dataclass
class Exhaustion:
    """The subsets of at most k of a scorer's `listed` candidates, or of `exactly` k, on a start that `is_feasible`."""

    searcher: Searcher
    k: int
    exactly: bool
    is_feasible: bool

    @property
    def links(self) -> Branches:
        """The candidates."""
        return self.searcher.scorer.listed

    @cached_property
    def scorer(self) -> SubsetScorer:
        """Of their subsets."""
        return self.searcher.scorer.subset_scorer(self.links, self.k, self.is_feasible)

    @property
    def sizes(self) -> range:
        """Of the subsets."""
        return range(max(self.k, 1) if self.exactly else 1, self.k + 1)

    def count(self, most_work: float) -> int | None:
        """How many subsets there are, unless they are too many or take more work than this."""
        total = 0
        work = self.scorer.setup_work
        for count, prefixes, size in self._batch_sizes():
            total += count
            work += self.scorer.work(count, prefixes, size)
            if total > SUBSET_LIMIT or work > most_work:
                return None
        return total

    def best(self, wanted: int, total: int, accepts: Callable[[Branches], bool]) -> tuple[list[_Ranked], bool]:
        """So many of the best subsets that it `accepts`, in order; and whether the time allowed it to try all."""
        score = self.scorer.prepare()
        finalists: list[_Ranked] = []
        done = 0
        for batch in self._short_batches():
            if time_is_up():
                return finalists, False
            self.searcher.report("trying every subset", done, total)
            done += len(batch)
            ranks = np.array(score(batch))
            while True:
                row = Rank(*ranks).argmin(_TIE)
                rank = Rank(*ranks[:, row].tolist())
                if rank.unled or (len(finalists) == wanted and not rank < finalists[-1][0].times(1 - _TIE)):
                    break
                links = self.links.take(batch[row])
                if accepts(links):
                    finalists = sorted([*finalists, (rank, links)], key=lambda each: each[0])[:wanted]
                ranks[:, row] = np.inf
        return finalists, True

    def _short_batches(self) -> Iterator[Subsets]:
        """Under a time limit, none takes more than a fraction of a second."""
        for batch in self._subsets():
            work = self.scorer.work(*_size_of(batch)) if seconds_left() < math.inf else 0
            yield from np.array_split(batch, min(1 + int(4 * work / SECOND), len(batch)))

    def _subsets(self) -> Iterator[Subsets]:
        candidates = self.searcher.candidates
        if candidates.is_limited:
            return affordable_subsets(self.links, self.k, candidates.limits)
        return all_subsets(self.links.size, self.sizes)

    def _batch_sizes(self) -> Iterator[tuple[int, int, int]]:
        """As in `_size_of`."""
        if self.searcher.candidates.is_limited:
            yield from map(_size_of, self._subsets())
        elif self.sizes:
            m = self.links.size
            prefixes = count_subsets(m - 1, range(self.sizes.start - 1, self.k), SUBSET_LIMIT)
            yield count_subsets(m, self.sizes, SUBSET_LIMIT), prefixes, self.k


def _size_of(batch: Subsets) -> tuple[int, int, int]:
    """How many subsets it has, how many prefixes they share, and their size."""
    prefix_changes = (batch[1:, :-1] != batch[:-1, :-1]).any(axis=1)
    return len(batch), 1 + int(prefix_changes.sum()), batch.shape[1]
