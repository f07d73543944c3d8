"""The gains on position and velocity that make a network of second-order agents quietest."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdelay.explain.curve import EvaluatedCurve
from jaxdelay.explain.model import Model
from jaxdelay.measure.system import Agent

_EVALUATIONS = 200
_GUESSES = ((0, 1), (0, 2), (1, 3), (2, 5), (3, 8))  # decades by which to lower both gains, and that on position


class Gains(NamedTuple):
    """The best gains that a search found, and the ρ_ss that they reach. The damping stays as it is."""

    position: float
    velocity: float
    rho_ss: float


def best_gains(model: Model, agent: Agent, tau: float) -> tuple[Gains | None, str]:
    """The gains, or None, and a note if there is something to add. The simplex method bears the +inf of instability."""
    from scipy.optimize import minimize

    network = model.network
    delay = tau + (network.latency.max() if network.latency is not None and model.own_latency else 0)
    if delay == 0:
        return None, "no gains are best: with no delay on an agent's own state, nothing bounds them"

    def rho(logs: Float[np.ndarray, "2"]) -> float:
        tuned = replace(model, agent=Agent(agent.a, np.exp(logs).tolist()))
        return float(EvaluatedCurve(tuned, tuned.chosen_evaluator()).rho(tau))

    # A velocity gain that the delay bears, and ever weaker gains on position, which one-way cycles need.
    heard = np.bincount(network.edges[:, 1], network.weights, network.n)
    degree = (heard if network.directed else heard + np.bincount(network.edges[:, 0], network.weights, network.n)).max()
    velocity = abs(float(np.asarray(agent.a[-1]))) * 0.4 / (delay * degree)
    guesses = [(velocity * 0.1**slow * 0.1**weak / delay, velocity * 0.1**slow) for slow, weak in _GUESSES]
    given = [np.array(agent.k, float)] if len(agent.k) == 2 and np.all(np.array(agent.k) > 0) else []
    stable = ((value, logs) for logs in np.log(guesses) if (value := rho(logs)) < math.inf)
    starts = [*itertools.islice(stable, 1), *((rho(np.log(gains)), np.log(gains)) for gains in given)]
    value, start = min(starts, key=lambda each: each[0], default=(math.inf, np.zeros(2)))
    if not 0 < value < math.inf:
        return None, "no gains that were tried make the network stable" if value else ""

    simplex = start - [[0, 0], [0.7, 0], [0, 0.4]]
    options = {"initial_simplex": simplex, "xatol": math.inf, "fatol": 2e-7, "maxfev": _EVALUATIONS}
    found = minimize(lambda logs: math.log(rho(logs)), start, method="Nelder-Mead", options=options)
    note = "" if found.success else "the search for the best gains had not settled, so better ones may exist"
    return Gains(*np.exp(found.x).tolist(), math.exp(found.fun)), note
