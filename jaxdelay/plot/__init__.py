"""Pictures of results. Each function draws on the axes `ax`, or on new ones, and returns them."""

from jaxdelay.plot.curves import delay_curves, spectrum
from jaxdelay.plot.drawing import network
from jaxdelay.plot.traces import paths, progress

__all__ = ["delay_curves", "network", "paths", "progress", "spectrum"]
