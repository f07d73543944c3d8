"""The best subset of the candidates, by trying them all."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxdelay.design.discrete.inverses import inverses_on_host
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.searcher import Searcher
from jaxdelay.design.discrete.subsets import Subsets, affordable_subsets, all_subsets, count_subsets
from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.result import Design
from jaxdelay.devices import check_memory
from jaxdelay.errors import InputError
from jaxdelay.measure.padding import padded, padded_nodes
from jaxdelay.measure.poles import EXACT
from jaxdelay.solvers.discrete.engine import NEGLIGIBLE
from jaxdelay.solvers.discrete.subsets import subset_changes, subset_values
from jaxdelay.solvers.status import Status

SUBSET_LIMIT = 20_000_000
_WORK_LIMIT = 5e11
_MOST_LEVERAGE = 3e3
_FLOATS_IN_A_BATCH = 2**19


def by_exhaustion(searcher: Searcher, request: Request, most_work: float | None) -> Design | None:
    """The proven best design. None if no subset is feasible, or if it takes more than `most_work`, where given."""
    problem, k, limits = searcher.problem, searcher.most_links(request.k), searcher.space.limits
    sizes, n = range(max(k, 1) if request.exactly else 1, k + 1), problem.network.n
    by_updates = _updates_serve(searcher, k)

    def subsets() -> Iterator[Subsets]:
        if limits is None:
            return all_subsets(searcher.size, sizes)
        return affordable_subsets(
            searcher.links(np.flatnonzero(searcher.weights)), k, float(limits.budget), searcher.candidates.ports
        )

    total, work = 0, 0.3 * n**3
    counts = (
        [(count_subsets(searcher.size, sizes, SUBSET_LIMIT), k)] if limits is None else (s.shape for s in subsets())
    )
    for count, size in counts:
        total += count
        work += count * (100 + 7 * size**2 * (8 + 2 * size) if by_updates else 100 * n**2 + 0.15 * n**3)
        if total > SUBSET_LIMIT or work > (_WORK_LIMIT if most_work is None else most_work):
            if most_work is not None:
                return None
            raise InputError(
                f"exhaustive search over {k} of {searcher.size:,} links is past its limit of {SUBSET_LIMIT:,} subsets "
                "(fewer if they are large, or the network is unstable or barely connected); lower k, narrow the "
                "candidates, or use the method auto"
            )

    check_memory(20 * np.size(searcher.space.L), "use the method greedy")
    links, best, lowest, done = searcher.links(np.flatnonzero(searcher.weights)), None, np.inf, 0
    score = _scorer(searcher, links, by_updates)
    for batch in subsets():
        problem.report("trying every subset", done, total)
        values, done = score(batch), done + len(batch)
        if values.min() < lowest * (1 - NEGLIGIBLE):
            best, lowest = batch[np.argmax(values <= values.min() * (1 + NEGLIGIBLE))], values.min()
    problem.notes.append(_account(total, any_allowed=best is not None, adds=bool(searcher.weights.max() > 0)))
    if (
        not (request.exactly and sizes)
        and problem.accepts(problem.start)
        and lowest >= problem.before * (1 - NEGLIGIBLE)
    ):
        best = np.zeros(0, np.int64)
    if best is None:
        return None
    # So few links are cheaper to measure one after another than to put through the engine.
    steps = [Outcome.of(problem, links.take(best[:count])) for count in range(len(best) + 1)]
    return steps[-1].design(request.method, Status.OPTIMAL, [step.rho for step in steps], steps[-1].rho)


def _updates_serve(searcher: Searcher, k: int) -> bool:
    """Whether the engine's updates can score subsets, which is far quicker than a decomposition for each.

    They need a feasible start. And after a link of weight w across a resistance r, they have lost digits like (wr)².
    """
    problem = searcher.problem
    resistance = min(2 / problem.spectrum.values[0], problem.network.n / problem.network.weights.min())
    return problem.accepts(problem.start) and bool(k < 2 or searcher.weights.max() * resistance < _MOST_LEVERAGE)


def _scorer(searcher: Searcher, links: Links, by_updates: bool) -> Callable[[Subsets], Floats]:
    """Exact ρ_ss of each subset. Subsets are padded to a few sizes, and go to the device in batches of one shape."""
    space, problem = replace(searcher.space, measure=EXACT, limits=None), searcher.problem
    if by_updates:
        space = replace(space, L=inverses_on_host(space, np.zeros_like(searcher.weights)))
    else:
        size = padded_nodes(problem.network.n, fine=True)
        space = replace(
            space, L=padded(problem.L, size, size), Lo=None if problem.Lo is None else padded(problem.Lo, size, size)
        )
    space = jax.device_put(replace(space, grid=None, weights=None))

    def score(subsets: Subsets) -> Floats:
        size = next((size for size in (3, 5, 8, 12) if size >= subsets.shape[1]), subsets.shape[1])
        batch, values = max(1, _FLOATS_IN_A_BATCH // (7 * size**2 if by_updates else 4 * np.size(space.L))), []
        for members in (subsets[first : first + batch].T for first in range(0, len(subsets), batch)):
            columns = (
                padded(column[members], size, batch) for column in (*links.edges.T.astype("int32"), links.weights)
            )
            values.append(
                np.asarray((subset_changes if by_updates else subset_values)(space, *columns))[: members.shape[1]]
            )
        return np.concatenate(values) + (problem.before if by_updates else 0)

    return score


def _account(total: int, any_allowed: bool, adds: bool) -> str:
    if not total:
        return "there was nothing to choose: k is 0, or there is no candidate within the limits"
    if any_allowed:
        return f"tried all {total:,} subsets"
    return f"none of the {total:,} subsets gives a stable and connected network" + "; try lighter links" * adds
