"""Why a search or a descent ended."""

import math
from enum import StrEnum
from typing import Any

DROPPED = "the lower bound was not finite or lay above the result, so it is dropped; the result itself stands"
OUR_FAULT = "This is a fault in jaxdelay: please report it"


class Status(StrEnum):
    """Why a design ended. It compares equal to its text."""

    OPTIMAL = "optimal"
    """Proven best: by exhaustive search, or by a duality gap within the tolerance."""
    COMPLETE = "complete"
    """All k changes were made."""
    NO_GAIN = "no_gain"
    """No further change helps."""
    EXHAUSTED = "exhausted"
    """No candidate is left that keeps the network stable and connected, within the limits given."""
    ITERATION_LIMIT = "iteration_limit"
    """The iterations ran out. The lower bound holds all the same."""
    TIME_LIMIT = "time_limit"
    """The time ran out, in the search or in its proof. The lower bound holds all the same."""
    STALLED = "stalled"
    """No step made progress, short of the tolerance. The lower bound holds all the same."""
    INACCURATE = "inaccurate"
    """The SDP solver doubts its answer, or no bound confirms the result."""
    FAILED = "failed"
    """The SDP solver gave no answer."""
    UNSTABLE = "unstable"
    """The network was unstable, and the changes allowed were not enough to mend it."""
    STATIONARY = "stationary"
    """No small change helps, to the tolerance. The problem is not convex, so a better design may lie elsewhere."""


def is_credible(bound: Any, value: Any, rounding: Any) -> Any:
    """Whether a bound is below infinity, and passes a value that was reached by no more than this share of it.

    It takes numbers and JAX's arrays alike. NaN fails.
    """
    return (bound < math.inf) & (bound <= value + rounding * abs(value))


def highest(*bounds: float) -> float:
    """The best of these bounds. Unlike `max`, it lets no NaN go unnoticed."""
    return math.nan if any(map(math.isnan, bounds)) else float(max(bounds))
