"""What a discrete verb asks of a search."""

from typing import NamedTuple

from jaxdelay.errors import COUNT_LIMIT, InputError, check_count
from jaxdelay.measure.model import Model
from jaxdelay.measure.poles import Measure, as_measure
from jaxdelay.measure.worst_limits import check_search

NO_LIMIT = COUNT_LIMIT
"""The k of a search that only its budget, its ports or its gains end."""


class Request(NamedTuple):
    """At most k moves by this method, or `exactly` k. A move is one link, or one in and one out if it `swaps`.

    `measure` is None if none was named. The search then scores by the surrogate, where the model has one.
    """

    k: int
    method: str
    measure: Measure | None
    exactly: bool = False
    swaps: bool = False
    seed: int = 0
    runs: int = 1

    def check(self, model: Model, objective: str) -> None:
        """Refuse a search that is not offered."""
        if objective != "total" and self.method in ("sensitivity", "sketch"):
            raise InputError(f"the method {self.method} is not offered for {objective}; use auto or greedy")
        check_search(model, objective)


def as_moves(k: int | None, *limits: object) -> int:
    """k, which may be left out if there is another limit."""
    if k is None and all(limit is None for limit in limits):
        raise InputError("nothing limits the new links; give k (-k), a budget (--budget) or max_degree (--max-degree)")
    return NO_LIMIT if k is None else check_count("k", k)


def named_measure(name: str | None) -> Measure | None:
    """The measure of this name, if there is one."""
    return None if name is None else as_measure(name)
