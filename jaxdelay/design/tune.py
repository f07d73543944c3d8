"""Choose the agents' gains."""

import math
from typing import Unpack

import numpy as np

from jaxdelay.arguments import PRUDENT_ROOM
from jaxdelay.design.continuous.gains import Tuning
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.model.keywords import NetworkLike
from jaxdelay.model.model import Model
from jaxdelay.weights.status import Status

_MOST_JUDGED = 12
_REMEDY = "give a delay, a period (--period) or a weight on the effort (--effort-weight)"


@design_verb
def tune(net: NetworkLike, tau: float | str | None = None, **keywords: Unpack[DesignKeywords]) -> Design:
    """The gains k that minimise ρ_ss, or a worst case, on these links. The result's `agent` has them.

    It chooses the gain on position, that on velocity if k has one, and any higher one that is not zero. With a physical
    layer, every gain of zero stays so. Gains that differ among the agents keep their proportions. The network may be
    unstable. The search is local, so the result is stationary, and not proven best.

    Unless a headroom of either kind is given, it keeps 20% of total room. `headroom=0` asks for none. Without
    `sensor_noise` or an `effort_weight`, high gains cost nothing but room. The other arguments are as in `grow`.

    >>> import networkx as nx
    >>> round(tune(nx.path_graph(2), 0.1).gains[0], 4)
    3.6954
    """
    if keywords.get("headroom") is None and keywords.get("total_headroom") is None:
        keywords["total_headroom"] = PRUDENT_ROOM
    problem = Problem.pose("tune", net, tau, keywords)
    return with_best_gains(problem, free_powers(problem.model))


def free_powers(model: Model) -> list[int]:
    """The powers of s whose gains may be chosen. A headway raises each by one, and none may reach the agent's order."""
    columns = model.system.agent.columns()
    count = int(np.min(columns.orders - (columns.headway != 0)))
    is_in_use = columns.k.any(axis=1)
    is_usual = model.physical is None or not is_in_use.any()
    return [power for power in range(min(count, len(is_in_use))) if is_in_use[power] or (is_usual and power < 2)]


def with_best_gains(problem: Problem, powers: list[int]) -> Design:
    """The design in which the gains on these powers of s are the best that a search finds."""
    model = problem.model
    system = model.system
    if not (model.network.m or model.has_feeds):
        problem.require_links()
    if model.noise is not None and not model.noise.any():
        raise InputError("no gains are best: with no noise but the sensors', lower ones do better; give some (--noise)")
    tuning = Tuning(problem, powers)
    has_no_price = not system.has_sensor_noise and system.effort is None
    if tuning.own_delay == 0 and has_no_price and len(system.agent.a) <= 4:
        raise InputError(f"no gains are best: with no delay on an agent's own state, nothing bounds them; {_REMEDY}")
    found = tuning.best()
    stable = "stable with the headroom" if problem.headroom.is_asked else "stable"
    if found is None:
        remedy = "ask for less room (--headroom)" if problem.headroom.is_asked else "change the agents or the links"
        raise InputError(f"no gains that were tried make the network {stable}; shorten the delay, or {remedy}")
    if tuning.own_delay == 0 and tuning.value(found.path[-1] + 1) <= found.values[-1] * (1 + 1e-6):
        raise InputError(f"no gains are best: with no delay on an agent's own state, higher ones do better; {_REMEDY}")

    # Gains that bear the longest delays may be unstable at shorter ones, which only the margin shows.
    for steps in range(len(found.path), 0, -max(1, len(found.path) // _MOST_JUDGED)):
        tuned = tuning.model_with(found.path[steps - 1])
        outcome = Outcome(problem, tuned, (), problem.assess(tuned))
        if outcome.is_feasible:
            break
    else:
        raise InputError(f"the gains that were found are not {stable} at every delay up to it; ask for less room")
    history = [problem.before, *(value for value in found.values[:steps] if value < problem.before)]
    if problem.accepts(problem.start) and not outcome.is_better(Outcome.unchanged(problem)):
        outcome = Outcome.unchanged(problem)
    if has_no_price and outcome.rho < math.inf and problem.verb == "tune":
        problem.notes.append(
            "the sensors count as perfect and the effort as free, so real hardware may not bear these gains; "
            "see --sensor-noise and --effort-weight"
        )
    return outcome.design("simplex", Status.STATIONARY if found.has_settled else Status.ITERATION_LIMIT, history)
