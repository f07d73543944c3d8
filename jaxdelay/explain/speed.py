"""How fast a network can move, from its degrees alone."""

import numpy as np

from jaxdelay.model.model import Model


def largest_degree(model: Model) -> float:
    """The most weight that one node listens with, a leader's own gain included."""
    network = model.network
    listeners = network.edges[:, 1:] if network.directed else network.edges
    weights = network.weights.repeat(listeners.shape[1])
    degrees = np.bincount(listeners.ravel(), weights, network.n)
    if model.leaders is not None:
        degrees = np.where(model.leaders < np.inf, degrees + model.leaders, 0)
    return float(degrees.max())


def top_speed(model: Model) -> float:
    """A bound on |s| for every root that is not damped: beyond it, |a(s)| exceeds |k(s)| times twice any degree."""
    agent = model.agent
    a = np.abs(np.array((0, 1) if agent is None else agent.a, float))
    k = np.abs(np.array((1,) if agent is None else agent.k, float))
    # Cauchy's bound: where the leading term equals the sum of all the lower ones.
    lower = a[:-1] + 2 * largest_degree(model) * np.pad(k, (0, len(a) - 1 - len(k)))
    roots = np.roots([a[-1], *-lower[::-1]])
    return float(np.abs(roots).max()) or 1.0
