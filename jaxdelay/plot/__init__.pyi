from .plot.curves import delay_curves as delay_curves
from .plot.curves import spectrum as spectrum
from .plot.drawing import network as network
from .plot.saving import save_figure as save_figure
from .plot.traces import paths as paths
from .plot.traces import progress as progress
