"""What a discrete verb asks of a search."""

from collections.abc import Callable
from typing import NamedTuple

from jaxdelay.design.discrete.subsets import SUBSET_LIMIT, count_subsets, too_many_subsets
from jaxdelay.errors import COUNT_LIMIT, InputError, check_count
from jaxdelay.model.measure import Measure, as_measure
from jaxdelay.model.model import Model
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.search.stepwise.generic import MOST_LISTED
from jaxdelay.weights.worst_limits import check_search

NO_LIMIT = COUNT_LIMIT
"""The k of a search that only its budget, its ports or its gains end."""


class Request(NamedTuple):
    """At most k moves by this method, or `exactly` k. A move is one link, or one in and one out if it `swaps`.

    `measure` is None if none was named. The search then scores by the surrogate, where the model has one.
    `count_of` gives a model's number of candidates, if no argument narrows them.
    """

    k: int
    method: str
    measure: Measure | None
    exactly: bool = False
    swaps: bool = False
    seed: int = 0
    runs: int = 1
    count_of: Callable[[Model], int] | None = None

    def check(self, model: Model, objective: str) -> None:
        """Refuse a search that is not offered."""
        if objective != "total" and self.method in ("sensitivity", "sketch"):
            raise InputError(f"the method {self.method} is not offered for {objective}; use auto or greedy")
        if model.period is not None and model.output is not None and model.noise is not None:
            raise InputError("with a period, a search is not offered with both an output and noise; leave out one")
        check_search(model, objective)
        if self.method == "exhaustive" and self.count_of is not None:
            self._check_subsets(model, self.count_of(model))

    def _check_subsets(self, model: Model, count: int) -> None:
        """Unless the search would work from a shortlist, which has few."""
        is_dense = model.evaluator in ("auto", "dense") and model.network.n <= DENSE_LIMIT
        k = min(self.k, count)
        sizes = range(k if self.exactly else 1, k + 1)
        lays_out_all = is_dense and (count <= MOST_LISTED or model.mean().is_convex)
        if lays_out_all and count_subsets(count, sizes, SUBSET_LIMIT) > SUBSET_LIMIT:
            raise too_many_subsets(k, count)


def as_moves(k: int | None, *limits: object) -> int:
    """k, which may be left out if there is another limit."""
    if k is None and all(limit is None for limit in limits):
        raise InputError("nothing limits the new links; give k (-k), a budget (--budget) or max_degree (--max-degree)")
    return NO_LIMIT if k is None else check_count("k", k)


def named_measure(name: str | None) -> Measure | None:
    """The measure of this name, if there is one."""
    return None if name is None else as_measure(name)
