"""Weights to start from, for the paper's agent."""

from typing import Any

from jaxdelay.compute.arrays import namespace
from jaxdelay.model.branches import Branches
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.system import System
from jaxdelay.weights.objective import Variables
from jaxdelay.weights.solver.budget import Budget


def even_weights(system: System, budget: Budget, headroom: Headroom) -> Variables:
    """In proportion to one over the sum of the degrees of each link's ends, where those alone give λ_n ≤ 1.

    Each is within its share of the budget, and light enough for the longest delay that its link must bear.
    """
    xp: Any = namespace(system.edges, headroom.reach, headroom.stretch, system.period, *budget)
    total, _, upper, costs = map(xp.asarray, budget)
    is_usable = (upper > 0).astype(costs.dtype)
    degrees = Branches(system.edges, is_usable).degrees(system.n)
    crowding = xp.maximum(degrees[system.edges].sum(axis=1), 1)

    shape = 1 / crowding / xp.sqrt(costs)
    affordable = shape * xp.minimum(total, xp.sum(costs * upper)) / xp.sum(is_usable * costs * shape)
    delays = 1 / headroom.ceiling(system.clock)
    if system.latency is not None:
        delays = (delays + system.latency) * (1 if headroom.stretch is None else headroom.stretch)
    bearable = 1 / (crowding * xp.maximum(delays, xp.finfo(costs.dtype).tiny ** 0.5))
    return xp.where(upper > 0, xp.minimum(affordable, bearable), 0)
