from . import plot as plot
from .errors import InputError as InputError
from .errors import PrecisionWarning as PrecisionWarning
from .network import Network as Network
from .io.reading import read_network as read_network
from .io.writing import write_network as write_network

__version__: str
