from .network import Network as Network
from .network import as_network as as_network
