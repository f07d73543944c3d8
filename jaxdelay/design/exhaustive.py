"""The best subset of the offers, by trying them all."""

import numpy as np

from jaxdelay.design.discrete import Indices, Searcher
from jaxdelay.design.solvers.engine import build
from jaxdelay.design.solvers.subsets import batches, count_subsets, subset_changes, subset_values
from jaxdelay.design.solvers.swaps import EMPTY
from jaxdelay.errors import InputError

SUBSET_LIMIT = 20_000_000
_WORK_LIMIT = 5e11
_FLOATS_IN_A_BATCH = 2**19


def subset_sizes(searcher: Searcher, k: int, exactly: bool) -> range:
    """The sizes of the non-empty subsets to try."""
    k = min(k, searcher.size)
    return range(max(k, 1) if exactly else 1, k + 1)


def exhaustive_work(searcher: Searcher, sizes: range) -> float:
    """The cost of the search, in the units of `effort`; +inf past the limit on subsets."""
    count, n, k = count_subsets(searcher.size, sizes, SUBSET_LIMIT), searcher.problem.network.n, sizes.stop - 1
    each = 100 + 7 * k**2 * (8 + 2 * k) if searcher.start < np.inf else 100 * n**2 + 0.15 * n**3
    return 0.3 * n**3 + count * each if count <= SUBSET_LIMIT else np.inf


def best_subset(searcher: Searcher, sizes: range, exactly: bool) -> Indices | None:
    """The indices of the best subset, or None if no subset gives a stable and connected network."""
    if exhaustive_work(searcher, sizes) > _WORK_LIMIT:
        raise InputError(
            f"exhaustive search over {sizes.stop - 1} of {searcher.size:,} links is past its limit of {SUBSET_LIMIT:,} "
            "subsets (fewer if they are large or the network is unstable); lower k, narrow the candidates, or use "
            "the method auto"
        )
    task, stable, links = searcher.task, searcher.start < np.inf, np.flatnonzero(searcher.offers.grid)
    engine = build(task, np.zeros_like(searcher.offers.grid)) if stable else None
    batch = max(1, _FLOATS_IN_A_BATCH // (7 * max(sizes.stop - 1, 2) ** 2 if stable else task.L.size))
    total = count_subsets(len(links), sizes, SUBSET_LIMIT)
    best, lowest = (np.zeros(0, np.int64), 0.0) if stable and not (exactly and sizes) else (None, np.inf)
    for done, subsets in enumerate(batches(links, sizes, batch)):
        searcher.problem.report("trying every subset", min(done * batch, total), total)
        scores = np.asarray(subset_values(task, subsets) if engine is None else subset_changes(task, engine, subsets))
        if scores.min() < lowest - float(task.negligible):
            chosen = subsets[:, scores.argmin()]
            best, lowest = chosen[chosen != EMPTY].astype(np.int64), scores.min()
    searcher.problem.notes.append(f"tried all {total:,} subsets")
    return best
