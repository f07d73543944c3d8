"""The gains on position and velocity that make a network of second-order agents quietest."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdelay.explain.speed import largest_degree
from jaxdelay.measure.curve import Modes, curve_for, curve_with_modes
from jaxdelay.measure.model import Model
from jaxdelay.measure.system import Agent

_LogGains = Float[np.ndarray, "2"]
_GUESSES = ((0, 1), (0, 2), (1, 3), (2, 5), (3, 8))  # decades by which to lower both gains, and that on position


class Gains(NamedTuple):
    """The best gains that a search found, and the ρ_ss that they reach. The damping stays as it is."""

    position: float
    velocity: float
    rho_ss: float


def best_gains(model: Model, tau: float) -> tuple[Gains | None, str]:
    """The gains, or None, and a note if there is something to add. Only second-order agents have any."""
    agent = model.agent
    if agent is None or len(agent.a) != 3:
        return None, ""
    network = model.network
    own_delay = tau
    if network.latency is not None and model.own_latency:
        own_delay += network.latency.max()
    if own_delay == 0:
        return None, "no gains are best: with no delay on an agent's own state, nothing bounds them"

    evaluated = partial(_by_evaluator, model, agent, tau)
    modes = _independent_modes(model, agent)
    if modes is not None:
        rho = partial(_by_residues, modes, agent, tau)
        stopping = {"fatol": 1e-10, "maxfev": 1000}
    else:
        rho = evaluated
        stopping = {"fatol": 1e-6, "maxfev": 200 if network.n <= 64 else 60}
    value, start = _start(model, agent, own_delay, rho)
    if value == 0:
        return None, ""
    if not value < math.inf:
        return None, "no gains that were tried make the network stable"

    from scipy.optimize import minimize

    # The simplex method bears the +inf of instability.
    simplex = start - [[0, 0], [0.7, 0], [0, 0.4]]
    options = {"initial_simplex": simplex, "xatol": math.inf, **stopping}
    found = minimize(lambda logs: math.log(rho(logs)), start, method="Nelder-Mead", options=options)
    note = "" if found.success else "the search for the best gains had not settled, so better ones may exist"
    position, velocity = np.exp(found.x).tolist()
    reached = math.exp(found.fun) if modes is None else evaluated(found.x)
    return Gains(position, velocity, reached), note


def _start(model: Model, agent: Agent, own_delay: float, rho: Callable[[_LogGains], float]) -> tuple[float, _LogGains]:
    """The better of the first stable guess and the agent's own gains, with its ρ_ss."""
    starts = []
    # A velocity gain that the delay bears, and ever weaker gains on position, which one-way cycles need.
    _, _, mass = np.array(agent.a, float)
    bearable = abs(mass) * 0.4 / (own_delay * largest_degree(model))
    for slower, weaker in _GUESSES:
        velocity = bearable * 0.1**slower
        logs = np.log([velocity * 0.1**weaker / own_delay, velocity])
        value = rho(logs)
        if value < math.inf:
            starts.append((value, logs))
            break
    given = np.array(agent.k, float)
    if len(given) == 2 and np.all(given > 0):
        starts.append((rho(np.log(given)), np.log(given)))
    return min(starts, key=lambda start: start[0], default=(math.inf, np.zeros(2)))


def _independent_modes(model: Model, agent: Agent) -> Modes | None:
    """The modes of the links, if `_by_residues` holds for them and for this agent."""
    spring, damping, mass = np.array(agent.a, float)
    first_order = replace(model, agent=None)
    if not (first_order.is_convex and spring == 0 and damping >= 0 and mass > 0):
        return None
    _, modes = curve_with_modes(first_order, "the search for the best gains")
    return modes


def _by_evaluator(model: Model, agent: Agent, tau: float, logs: _LogGains) -> float:
    tuned = replace(model, agent=Agent(agent.a, np.exp(logs).tolist()))
    return float(curve_for(tuned).rho(tau))


def _by_residues(modes: Modes, agent: Agent, tau: float, logs: _LogGains) -> float:
    """ρ_ss in closed form, up to a constant factor, by Walton and Marshall's method.

    A mode has the characteristic D = a + λk e^{-sτ}, and adds the residues of -a/(D P) at the four roots of
    P(s) = a(s) a(-s) - λ² k(s) k(-s) = s⁴ - b s² - c. Its phase at the imaginary root tells whether it is stable.
    """
    _, friction, mass = np.array(agent.a, float)
    damping = friction / mass
    position, velocity = np.outer(np.exp(logs) / mass, modes.values)
    b = damping**2 - velocity**2
    c = position**2
    # The two values of s², in a form that does not cancel. One is negative.
    larger = (b + np.copysign(np.sqrt(b**2 + 4 * c), b)) / 2
    squares = np.array([larger, -c / larger])
    omega = np.sqrt(-squares.min(axis=0))
    phase_margin = np.arctan2(velocity * omega, position) + np.arctan2(damping, omega)
    if np.any(omega * tau >= phase_margin):
        return math.inf
    s = np.multiply.outer([1, -1], np.sqrt(squares + 0j))
    own = s * (s + damping)
    characteristic = own + (position + velocity * s) * np.exp(-s * tau)
    residues = -own / characteristic / (2 * s * (2 * squares - b))
    return float(residues.real.sum(axis=(0, 1)) @ modes.visibility)
