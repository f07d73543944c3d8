"""What a discrete verb asks of a search."""

from collections.abc import Callable
from typing import NamedTuple

from jaxdelay.errors import COUNT_LIMIT, InputError, check_count
from jaxdelay.model.criterion import Criterion
from jaxdelay.model.measure import surrogate_named
from jaxdelay.model.model import Model
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.search.exhaustive import SUBSET_LIMIT, count_subsets, too_many_subsets

NO_LIMIT = COUNT_LIMIT
"""The k of a search that only its budget, its ports or its gains end."""


_WORST_CASE_NODES = 1_000
_WORST_CASE_NODES_BY_INTEGRAL = 200


class Request(NamedTuple):
    """At most k moves by this method, or `exactly` k. A move is one link, or one in and one out if it `swaps`.

    `measure` is None if none was named. The search then scores by the surrogate, where the model has one.
    `count_of` gives a model's number of candidates, if no argument narrows them.
    """

    k: int
    method: str
    measure: str | None
    exactly: bool = False
    swaps: bool = False
    seed: int = 0
    runs: int = 1
    count_of: Callable[[Model], int] | None = None

    def check(self, model: Model, criterion: Criterion) -> None:
        """Refuse a search that is not offered."""
        if not criterion.is_total and self.method in ("sensitivity", "sketch"):
            raise InputError(f"the method {self.method} is not offered for {criterion.name}; use auto or greedy")
        if model.period is not None and model.output is not None and model.noise is not None:
            raise InputError("with a period, a search is not offered with both an output and noise; leave out one")
        surrogate_named(self.measure)
        if not criterion.is_total:
            _check_worst_case(model, criterion)
        if self.method == "exhaustive" and self.count_of is not None:
            self._check_subsets(model, self.count_of(model))

    def _check_subsets(self, model: Model, count: int) -> None:
        """Unless the search would work from a shortlist, which has few."""
        is_dense = model.system.evaluator in ("auto", "dense") and model.network.n <= DENSE_LIMIT
        k = min(self.k, count)
        sizes = range(k if self.exactly else 1, k + 1)
        if is_dense and count_subsets(count, sizes, SUBSET_LIMIT) > SUBSET_LIMIT:
            raise too_many_subsets(k, count)


def as_moves(k: int | None, *limits: object) -> int:
    """k, which may be left out if there is another limit."""
    if k is None and all(limit is None for limit in limits):
        raise InputError("nothing limits the new links; give k (-k), a budget (--budget) or max_degree (--max-degree)")
    return NO_LIMIT if k is None else check_count("k", k)


def _check_worst_case(model: Model, criterion: Criterion) -> None:
    """Refuse a search whose worst cases would take too long. The model alone tells, so that comes before any work."""
    nodes_under_noise = criterion.over_nodes and model.noise is not None  # each is an output beside the noise
    if nodes_under_noise and model.period is not None:
        raise InputError(f"a search for {criterion.name} is not offered with both noise and a period; leave out one")
    most = _WORST_CASE_NODES if model.has_convex_mean and not nodes_under_noise else _WORST_CASE_NODES_BY_INTEGRAL
    if model.network.n > most or model.system.evaluator not in ("auto", "dense"):
        raise InputError(
            f"a search for {criterion.name} is not offered on the sparse evaluator or on estimates, nor past {most:,} "
            "nodes for this model; use the objective total, whose report shows the worst failure too"
        )
