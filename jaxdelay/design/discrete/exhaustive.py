"""The best subset of the offers, by trying them all."""

import numpy as np

from jaxdelay.design.discrete.searcher import Indices, Searcher
from jaxdelay.errors import InputError
from jaxdelay.solvers.discrete.engine import NEGLIGIBLE, build
from jaxdelay.solvers.discrete.subsets import batches, count_subsets, subset_changes, subset_values
from jaxdelay.solvers.discrete.swaps import EMPTY

SUBSET_LIMIT = 20_000_000
_WORK_LIMIT = 5e11
_MOST_LEVERAGE = 3e3
_FLOATS_IN_A_BATCH = 2**19


def subset_sizes(searcher: Searcher, k: int, exactly: bool) -> range:
    """The sizes of the non-empty subsets to try."""
    k = min(k, searcher.size)
    return range(max(k, 1) if exactly else 1, k + 1)


def _updates_serve(searcher: Searcher, k: int) -> bool:
    """Whether the engine's updates can score subsets, which is far quicker than a decomposition for each.

    They need a stable network. And after a link of weight w across a resistance r, they have lost digits like (wr)².
    """
    problem = searcher.problem
    resistance = min(2 / problem.modes.values[0], problem.network.n / problem.network.weights.min())
    return problem.before < np.inf and (k < 2 or searcher.offers.grid.max() * resistance < _MOST_LEVERAGE)


def exhaustive_work(searcher: Searcher, sizes: range) -> float:
    """The cost of the search, in the units of `effort`; +inf past the limit on subsets."""
    count, n, k = count_subsets(searcher.size, sizes, SUBSET_LIMIT), searcher.problem.network.n, sizes.stop - 1
    each = 100 + 7 * k**2 * (8 + 2 * k) if _updates_serve(searcher, k) else 100 * n**2 + 0.15 * n**3
    return 0.3 * n**3 + count * each if count <= SUBSET_LIMIT else np.inf


def best_subset(searcher: Searcher, sizes: range, exactly: bool) -> Indices | None:
    """The indices of the best subset, or None if no subset gives a stable and connected network."""
    if exhaustive_work(searcher, sizes) > _WORK_LIMIT:
        raise InputError(
            f"exhaustive search over {sizes.stop - 1} of {searcher.size:,} links is past its limit of {SUBSET_LIMIT:,} "
            "subsets (fewer if they are large, or the network is unstable or barely connected); lower k, narrow the "
            "candidates, or use the method auto"
        )
    problem, task, links = searcher.problem, searcher.task, np.flatnonzero(searcher.offers.grid)
    engine = build(task, np.zeros_like(searcher.offers.grid)) if _updates_serve(searcher, sizes.stop - 1) else None
    batch = max(1, _FLOATS_IN_A_BATCH // (task.L.size if engine is None else 7 * max(sizes.stop - 1, 2) ** 2))
    total = count_subsets(len(links), sizes, SUBSET_LIMIT)
    best, lowest = None, np.inf
    for done, subsets in enumerate(batches(links, sizes, batch)):
        problem.report("trying every subset", min(done * batch, total), total)
        if engine is None:
            values = np.asarray(subset_values(task, subsets))
        else:
            values = problem.before + np.asarray(subset_changes(task, engine, subsets))
        if values.min() < lowest * (1 - NEGLIGIBLE):
            chosen = subsets[:, values.argmin()]
            best, lowest = chosen[chosen != EMPTY].astype(np.int64), values.min()
    problem.notes.append(_account(total, any_allowed=best is not None, adds=bool(searcher.offers.grid.max() > 0)))
    keeps_all = not (exactly and sizes) and problem.before < np.inf and lowest >= problem.before * (1 - NEGLIGIBLE)
    return np.zeros(0, np.int64) if keeps_all else best


def _account(total: int, any_allowed: bool, adds: bool) -> str:
    if not total:
        return "there was nothing to choose: k is 0, or no link is on offer"
    if any_allowed:
        return f"tried all {total:,} subsets"
    return f"none of the {total:,} subsets gives a stable and connected network" + "; try lighter links" * adds
