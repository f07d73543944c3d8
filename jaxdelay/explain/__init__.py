"""Questions that change nothing: analyze, compare and simulate."""

import sys

from jaxdelay.measure import curve, model

# Stored comparisons name these two modules, whose classes now belong to `measure`.
sys.modules[f"{__name__}.curve"] = curve
sys.modules[f"{__name__}.model"] = model
