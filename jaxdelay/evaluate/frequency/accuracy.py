"""How far a result of the frequency evaluator holds."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdelay.compute.arrays import is_traced


class Accuracy(NamedTuple):
    """The estimated relative error of one result or of many, and whether each count of roots came out."""

    error: Array
    decided: Array

    def doubt(self) -> str:
        """Why the results may be wrong, if they may. Under a transformation that cannot be seen."""
        if is_traced(self):
            return ""
        if not np.all(np.asarray(self.decided)):
            reason = "a root lies within rounding of the axis, or the delays or weights span too many decades"
            return f"stability could not be shown, and is taken as lost: {reason}"
        errors = np.asarray(self.error)
        promised = 1e-6 if errors.dtype.itemsize == 8 else 1e-3
        worst = errors.max(initial=0)
        if worst > promised:
            reason = "the network is very near its margin, or its delays or weights span many decades"
            return f"the integral may be off by a relative {worst:.0e}: {reason}"
        return ""
