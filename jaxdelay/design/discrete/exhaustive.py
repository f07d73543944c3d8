"""The best subset of the candidates, by trying them all. Where they do not fit on one board, those of a shortlist."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxdelay.design.discrete.greedy import greedy_moves
from jaxdelay.design.discrete.repair import wants_room
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.searcher import Moves, Searcher
from jaxdelay.design.discrete.subsets import (
    SUBSET_LIMIT,
    affordable_subsets,
    all_subsets,
    count_subsets,
    too_many_subsets,
)
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.search.candidates import NO_LINKS, Links
from jaxdelay.search.interface import SECOND, Subsets, SubsetScorer
from jaxdelay.search.space import Limits
from jaxdelay.weights.status import Status

_WORK_LIMIT = 600 * SECOND
_AUTO_SHARE = 1.0  # of the work that a scorer deems better spent here than on exchanges
_SHORTLIST_SUBSETS = 200_000
_TIE = 1e-13
_ROUNDING = 1e-9
_JUDGED_UNDER_LOSS = 32


def by_exhaustion(searcher: Searcher, request: Request) -> Design | None:
    """The best design. None if no subset is feasible, or if the method is "auto" and has better ways to spend."""
    is_auto = request.method == "auto"
    if is_auto and not searcher.scorer.lays_out_all:
        return None
    trial = _Exhaustion(searcher if searcher.scorer.lays_out_all else _shortlisted(searcher, request), request)
    total = trial.count(_AUTO_SHARE * trial.scorer.auto_work if is_auto else _WORK_LIMIT)
    if total is None and is_auto:
        return None
    if total is None:
        raise too_many_subsets(trial.k, len(trial.links.edges))
    best = trial.best(total)
    if best is None:
        return None
    # So few links are cheaper to measure one after another than to put through a search.
    steps = searcher.steps(best)
    history = np.array([step.rho for step in steps])
    problem = searcher.problem
    is_exact = not problem.model.packet_loss and problem.start.standard_error is None
    if searcher.scorer.lays_out_all and is_exact:
        return steps[-1].design(request.method, Status.OPTIMAL, history, steps[-1].rho)
    status = Status.COMPLETE if len(best.edges) == request.k else Status.NO_GAIN
    bound = 0.0
    if problem.model.packet_loss and problem.objective == "total":
        unchanged = searcher.scored.before if searcher.may_stay and not request.exactly else np.inf
        bound = min(trial.lowest / searcher.overstated, unchanged) * (1 - _ROUNDING)
    return searcher.conclude(Moves(best, history, status), request, bound, steps[-1])


@dataclass
class _Exhaustion:
    """The subsets of a searcher whose first board holds all its candidates. `lowest` is the least score so far."""

    searcher: Searcher
    request: Request
    lowest: float = np.inf

    @cached_property
    def k(self) -> int:
        return self.searcher.most_links(self.request.k)

    @cached_property
    def links(self) -> Links:
        return self.searcher.first_board.links()

    @cached_property
    def scorer(self) -> SubsetScorer:
        problem = self.searcher.scored
        return self.searcher.first_board.subset_scorer(self.links, self.k, problem.accepts(problem.start))

    @property
    def sizes(self) -> range:
        return range(max(self.k, 1) if self.request.exactly else 1, self.k + 1)

    def subsets(self) -> Iterator[Subsets]:
        candidates = self.searcher.candidates
        if candidates.is_limited:
            return affordable_subsets(self.links, self.k, Limits.after(candidates, NO_LINKS))
        return all_subsets(len(self.links.edges), self.sizes)

    def count(self, most_work: float) -> int | None:
        """How many subsets there are, unless they are too many or take more work than this."""
        total = 0
        work = self.scorer.setup_work
        for count, stems, size in self._batch_sizes():
            total += count
            work += self.scorer.work(count, stems, size)
            if total > SUBSET_LIMIT or work > most_work:
                return None
        return total

    def best(self, total: int) -> Links | None:
        """The best subset, which may be empty; None if none is feasible."""
        searcher = self.searcher
        problem = searcher.problem
        # Under packet loss the scores are the mean network's, so the best few are judged afresh.
        wanted = _JUDGED_UNDER_LOSS if problem.model.packet_loss else 1
        score = self.scorer.prepare()
        finalists: list[tuple[float, Links]] = []
        done = 0
        for batch in self.subsets():
            problem.report("trying every subset", done, total)
            done += len(batch)
            values = score(batch)
            while values.min() < (finalists[-1][0] * (1 - _TIE) if len(finalists) == wanted else np.inf):
                row = int(np.argmax(values <= values.min() * (1 + _TIE)))
                links = self.links.take(batch[row])
                # Stability at the longest delay does not prove it at every shorter one, in every model.
                if wanted > 1 or not wants_room(problem) or searcher.outcome(links).is_feasible:
                    self.lowest = min(self.lowest, values.min())
                    finalists = sorted([*finalists, (values.min(), links)], key=lambda each: each[0])[:wanted]
                values[row] = np.inf
        outcomes = [(searcher.outcome(links), links) for _, links in finalists]
        ranks = [(outcome.found.rank, links) for outcome, links in outcomes if outcome.is_feasible]
        notes = problem.details if ranks else problem.notes
        notes.append(_account(total, any_allowed=bool(ranks), adds=searcher.candidates.adds))
        if searcher.may_stay and not (self.request.exactly and self.sizes):  # it wins a tie
            ranks.insert(0, ((*problem.start.rank[:2], problem.before * (1 - _TIE)), NO_LINKS))
        return min(ranks, key=lambda each: each[0])[1] if ranks else None

    def _batch_sizes(self) -> Iterator[tuple[int, int, int]]:
        """For each batch: how many subsets it has, how many stems they share, and their size."""
        if self.searcher.candidates.is_limited:
            for batch in self.subsets():
                stem_changes = (batch[1:, :-1] != batch[:-1, :-1]).any(axis=1)
                yield len(batch), 1 + int(stem_changes.sum()), batch.shape[1]
        elif self.sizes:
            m = len(self.links.edges)
            stems = count_subsets(m - 1, range(self.sizes.start - 1, self.k), SUBSET_LIMIT)
            yield count_subsets(m, self.sizes, SUBSET_LIMIT), stems, self.k


def _shortlisted(searcher: Searcher, request: Request) -> Searcher:
    """With greedy's links as candidates, and as many of those that are best alone as can be afforded."""
    problem = searcher.problem
    if not problem.accepts(problem.start):
        raise InputError("exhaustive search on shortlists needs a stable start with its headroom; use the method auto")
    greedy = greedy_moves(searcher, request.k, request.exactly).links
    size = 2 * searcher.scorer.most_returnable
    if len(greedy.edges) > size:
        raise InputError(f"exhaustive search on shortlists takes at most {size} links; lower k, or use the method auto")
    sizes = range(1, min(request.k, size) + 1)
    while size > len(greedy.edges) and count_subsets(size, sizes, _SHORTLIST_SUBSETS) > _SHORTLIST_SUBSETS:
        size -= 1
    board = searcher.first_board
    others = board.links().without(greedy)
    if len(others.edges):
        alone = board.subset_scorer(others, 1, True).prepare()(np.arange(len(others.edges))[:, None])
        others = others.take(np.argsort(alone, kind="stable")[: size - len(greedy.edges)])
    shortlist = greedy.then(others)
    problem.notes.append(f"there are too many candidates, so the subsets are those of {len(shortlist.edges)} good ones")
    return replace(searcher, scorer=searcher.scorer.only(shortlist))


def _account(total: int, any_allowed: bool, adds: bool) -> str:
    if not total:
        return "there was nothing to choose: k is 0, or there is no candidate within the limits"
    if any_allowed:
        return f"tried all {total:,} subsets"
    return f"none of the {total:,} subsets gives a stable and connected network" + (
        "; try lighter links" if adds else ""
    )
