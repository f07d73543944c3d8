"""Lists the subsets that exhaustive search tries, as the rows of arrays of members."""

import math
from collections.abc import Iterator

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.search.candidates import Floats, Links
from jaxdelay.search.interface import Subsets
from jaxdelay.search.space import Limits

SUBSET_LIMIT = 20_000_000
_AT_ONCE = 2**18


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


def affordable_subsets(links: Links, k: int, limits: Limits) -> Iterator[Subsets]:
    """The subsets of at most k new links that fit the limits, each before those that extend it."""
    m = len(links.edges)
    prices = np.zeros(m) if links.prices is None else links.prices
    has_ports = np.isfinite(limits.ports).any()
    step = max(1, _AT_ONCE // max(m, 1))

    def extend(stems: Subsets, funds: Floats) -> Iterator[Subsets]:
        for first in range(0, len(stems), step):
            batch = stems[first : first + step]
            left = funds[first : first + step]
            comes_later = np.arange(m) > batch.max(axis=1, initial=-1)[:, None]
            rows, new = np.nonzero(comes_later & (prices <= left[:, None]))
            if has_ports:
                ends = links.edges[new]
                used_ends = links.edges[batch].reshape(len(batch), -1)[rows]
                used = (used_ends[:, None, :] == ends[:, :, None]).sum(axis=2)
                is_free = (used < limits.ports[ends]).all(axis=1)
                rows = rows[is_free]
                new = new[is_free]
            if len(rows):
                subsets = np.column_stack([batch[rows], new])
                yield subsets
                if subsets.shape[1] < k:
                    yield from extend(subsets, left[rows] - prices[new])

    empty_stem = np.zeros((1 if k else 0, 0), np.int64)
    return extend(empty_stem, np.array([limits.budget]))
