"""The gains on position and velocity that make a network of second-order agents quietest."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdelay.explain.curve import EvaluatedCurve
from jaxdelay.explain.delay_curve import DelayCurve
from jaxdelay.explain.model import Model
from jaxdelay.measure.system import Agent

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

    def evaluated(logs: Float[np.ndarray, "2"]) -> float:
        tuned = replace(model, agent=Agent(agent.a, np.exp(logs).tolist()))
        return float(EvaluatedCurve(tuned, tuned.chosen_evaluator()).rho(tau))

    spring, damping, mass = np.array(agent.a, float)
    in_modes = network.latency is None and not network.directed and (model.output is None or model.noise is None)
    modes = DelayCurve.of(model) if in_modes and spring == 0 <= damping and mass > 0 else None

    def rho(logs: Float[np.ndarray, "2"]) -> float:
        if modes is None:
            return evaluated(logs)
        position, velocity = np.exp(logs) / mass
        return _by_residues(modes, position, velocity, damping / mass, tau)

    # A velocity gain that the delay bears, and ever weaker gains on position, which one-way cycles need.
    velocity = abs(mass) * 0.4 / (delay * model.largest_degree)
    guesses = [(velocity * 0.1**slow * 0.1**weak / delay, velocity * 0.1**slow) for slow, weak in _GUESSES]
    given = [np.array(agent.k, float)] if len(agent.k) == 2 and np.all(np.array(agent.k) > 0) else []
    stable = ((value, logs) for logs in np.log(guesses) if (value := rho(logs)) < math.inf)
    starts = [*itertools.islice(stable, 1), *((rho(np.log(gains)), np.log(gains)) for gains in given)]
    value, start = min(starts, key=lambda each: each[0], default=(math.inf, np.zeros(2)))
    if not 0 < value < math.inf:
        return None, "no gains that were tried make the network stable" if value else ""

    simplex = start - [[0, 0], [0.7, 0], [0, 0.4]]
    most = 1000 if modes else 200 if network.n <= 64 else 60
    options = {"initial_simplex": simplex, "xatol": math.inf, "fatol": 1e-10 if modes else 1e-6, "maxfev": most}
    found = minimize(lambda logs: math.log(rho(logs)), start, method="Nelder-Mead", options=options)
    note = "" if found.success else "the search for the best gains had not settled, so better ones may exist"
    position, velocity = np.exp(found.x).tolist()
    return Gains(position, velocity, evaluated(found.x) if modes else math.exp(found.fun)), note


def _by_residues(modes: DelayCurve, position: float, velocity: float, damping: float, tau: float) -> float:
    """ρ_ss in closed form, where the modes do not mix, by Walton and Marshall's method.

    A mode has the characteristic D = a + λk e^{-sτ}, and adds the residues of -a/(D P) at the four roots of
    P(s) = a(s) a(-s) - λ² k(s) k(-s) = s⁴ - b s² - c. Its phase at the imaginary root tells whether it is stable.
    """
    p, v = position * modes.values, velocity * modes.values
    b, c = damping**2 - v**2, p**2
    larger = (b + np.copysign(np.sqrt(b**2 + 4 * c), b)) / 2
    squares = np.array([larger, -c / larger])
    omega = np.sqrt(-squares.min(axis=0))
    if np.any(omega * tau >= np.arctan2(v * omega, p) + np.arctan2(damping, omega)):
        return math.inf
    s = np.multiply.outer([1, -1], np.sqrt(squares + 0j))
    own = s * (s + damping)
    residues = -own / (own + (p + v * s) * np.exp(-s * tau)) / (2 * s * (2 * squares - b))
    return float(residues.real.sum(axis=(0, 1)) @ modes.loudness)
