"""Running code that is written with `xp` in NumPy, where it is called from the host and is never worth compiling."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jaxdelay.devices import current_device
from jaxdelay.measure.backend import _ALWAYS_COMPILED, _ON_HOST


def host_is_as_quick() -> bool:
    """Whether NumPy may do dense linear algebra in JAX's place, as on a CPU."""
    return current_device().platform == "cpu" and not _ALWAYS_COMPILED.get()


@contextmanager
def numpy_standing_in(stands_in: bool) -> Iterator[None]:
    """Make `xp` NumPy, or else leave each function to choose for itself again."""
    token = _ON_HOST.set(stands_in)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)
