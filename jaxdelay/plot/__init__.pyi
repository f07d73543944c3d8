from .curves import delay_curves as delay_curves
from .curves import spectrum as spectrum
from .drawing import network as network
from .saving import save_figure as save_figure
from .traces import paths as paths
from .traces import progress as progress
