"""Lists the subsets that exhaustive search tries, as the rows of arrays of members."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.links import Floats, Indices

Subsets = Int[np.ndarray, "subsets size"]
_AT_ONCE = 2**18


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
            ranks, members = np.arange(first, min(first + _AT_ONCE, total)), []
            for table in reversed(tables):
                members.append(np.searchsorted(table, ranks, side="right") - 1)
                ranks = ranks - table[members[-1]]
            yield np.column_stack(members[::-1])


def affordable_subsets(links: Links, k: int, budget: float, ports: Indices | None) -> Iterator[Subsets]:
    """The subsets of at most k new links that the budget and the ports allow, each before those that extend it."""
    m, prices = len(links.edges), np.zeros(len(links.edges)) if links.prices is None else links.prices

    def extend(parents: Subsets, funds: Floats) -> Iterator[Subsets]:
        for first in range(0, len(parents), step := max(1, _AT_ONCE // max(m, 1))):
            subsets, left = parents[first : first + step], funds[first : first + step]
            rows, new = np.nonzero(
                (np.arange(m) > subsets.max(axis=1, initial=-1)[:, None]) & (prices <= left[:, None])
            )
            if ports is not None:
                ends, taken = links.edges[new], links.edges[subsets].reshape(len(subsets), -1)[rows]
                free = ((taken[:, None, :] == ends[:, :, None]).sum(axis=2) < ports[ends]).all(axis=1)
                rows, new = rows[free], new[free]
            if len(rows):
                yield (children := np.column_stack([subsets[rows], new]))
                if children.shape[1] < k:
                    yield from extend(children, left[rows] - prices[new])

    return extend(np.zeros((int(k > 0), 0), np.int64), np.array([budget]))
