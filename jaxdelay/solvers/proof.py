"""The one test that every lower bound passes before it is reported."""

import math
from typing import Any

DROPPED = "the lower bound was not finite or lay above the result, so it is dropped; the result itself stands"
OUR_FAULT = "This is a fault in jaxdelay: please report it"


def is_credible(bound: Any, value: Any, rounding: Any) -> Any:
    """Whether a bound is below infinity, and passes a value that was reached by no more than this share of it.

    It takes numbers and JAX's arrays alike. NaN fails.
    """
    return (bound < math.inf) & (bound <= value + rounding * abs(value))
