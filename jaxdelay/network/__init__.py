"""Labelled links, valid once built, and the one set of rules that every source passes.

`Network` loads on first use, so the command line starts without NumPy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
