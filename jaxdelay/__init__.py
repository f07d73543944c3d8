"""Measure and design noisy consensus networks with time delay.

The public names are listed in `__init__.pyi`. They load on first use, so the command line starts without JAX.
"""

import sys

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Pickles of the first release name these modules. Their classes are all public, so the package stands in.
for _old in (
    "design.analysis",
    "measure.comparison",
    "measure.delay_curve",
    "measure.integrator",
    "measure.simulation",
):
    sys.modules[f"{__name__}.{_old}"] = sys.modules[__name__]
