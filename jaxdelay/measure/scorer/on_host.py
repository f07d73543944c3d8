"""Running code that is written with `xp` in NumPy, where it is called from the host and is never worth compiling."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jaxdelay.measure.backend import _ON_HOST


@contextmanager
def numpy_standing_in(stands_in: bool) -> Iterator[None]:
    """Make `xp` NumPy, or else leave each function to choose for itself again."""
    token = _ON_HOST.set(stands_in)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)
