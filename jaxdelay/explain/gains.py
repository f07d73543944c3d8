"""The gains on position and velocity that give a network the least ρ_ss."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from jaxdelay.arguments import PRUDENT_ROOM
from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.evaluate.agents import mode
from jaxdelay.evaluate.choice import Purpose, total_room
from jaxdelay.explain.modes import Modes, curve_for, modal_curve
from jaxdelay.explain.notes import ROUNDING, is_stable_stretched
from jaxdelay.explain.run import degrees_of
from jaxdelay.explain.strings import amplifies, in_words, string_gain
from jaxdelay.model.agent import PAPERS_AGENT, Agent
from jaxdelay.model.headroom import Headroom, room
from jaxdelay.model.model import Model
from jaxdelay.model.parts import TRACES, Support
from jaxdelay.network import Network
from jaxdelay.progress import report

TUNED = Support("latency own_latency directed agent unlike headway leaders output noise")

_LogGains = Float[np.ndarray, "2"]
_Measure = Callable[[_LogGains], float]
_GUESSES = ((0, 1), (0, 2), (1, 3), (2, 5), (3, 8))  # decades by which to lower both gains, and that on position
_SLOWER = np.array([-2.0, -1.0])  # the way in which the logarithms move to slow a double integrator down
_ALONG_THE_EDGE = np.array([-0.5, 0.2])  # and roughly that in which its delay margin stays the same
_STAGE = "searching for the best gains"


class Gains(NamedTuple):
    """The best gains that a search found, and the ρ_ss that they reach. The rest of the agent stays as it is.

    `room` and `total_room` are the shares by which τ alone, and τ with every latency, may grow before these gains make
    the network unstable.
    """

    position: float
    velocity: float
    rho_ss: float
    room: float
    total_room: float


def best_gains(model: Model, tau: float, asked: Headroom | None) -> tuple[Gains | None, list[str]]:
    """The gains, or None, and notes on them. They are the first two coefficients of the agent's k.

    The least ρ_ss often lies at the edge of stability. So where no headroom is asked, they keep a prudent one.
    """
    asked = Headroom(tau, total=PRUDENT_ROOM) if asked is None else asked
    is_asked = bool(asked.on_tau or asked.total)
    agent = model.system.agent
    if agent.is_the_papers or (len(agent.k) < 2 and len(agent.a) != 3):
        return None, []
    obstacle = _obstacle(model)
    if obstacle:
        return None, [f"the best gains are left out: their search is not offered with {obstacle}"]
    tuning = _Tuning(replace(model, precision="float64"), agent, tau, asked)
    if tuning.own_delay == 0 and len(agent.a) <= 4:
        return None, ["no gains are best: with no delay on an agent's own state, nothing bounds them"]

    report(_STAGE)
    # The closed form costs next to nothing. Where it is not the model's own, it still tells where to start.
    found = _search(tuning.by_modes, tuning.guesses(), tolerance=1e-10, most_values=1000)
    if not tuning.has_own_modes or found is None:
        starts = tuning.guesses()
        if found is not None:
            starts = [*(found.logs + slowing * _SLOWER for slowing in (0.1, 0.4, 1.0)), *starts]
        # Along the edge of a headroom the search creeps, and more digits are too costly.
        tolerance = 1e-3 if is_asked else 1e-5
        most_values = 120 if model.network.n <= 64 else 60
        found = _search(tuning.by_evaluator, starts, tolerance=tolerance, most_values=most_values)
    if found is None:
        return None, ["no gains that were tried make the network stable" + (" with the headroom" if is_asked else "")]

    tuned = tuning.model_with(found.logs)
    curve = curve_for(tuned, Purpose.VALUES)
    position, velocity = np.exp(found.logs).tolist()
    rho = float(curve.rho(tau))
    if rho == 0:  # no noise reaches the output, so all gains are alike
        return None, []
    gains = Gains(position, velocity, rho, room(tau, curve.margin), total_room(tuned, tau, curve.margin))

    notes = [] if found.has_settled else ["the search for the best gains had not settled, so better ones may exist"]
    if gains.total_room < max(PRUDENT_ROOM, asked.total) - ROUNDING or gains.room < asked.on_tau - ROUNDING:
        has_latencies = model.network.latency is not None
        what = "tau and the latencies all grow" if has_latencies else "the delay grows"
        flag = "--total-headroom" if has_latencies else "--headroom"
        notes.append(
            f"the best gains leave little room: the network is unstable with them if {what} by "
            f"{100 * max(0, gains.total_room):.2g}%; {flag} asks for more"
        )
    along_the_string = string_gain(tuned, tau)
    if along_the_string is not None and amplifies(along_the_string):
        notes.append(
            "the best gains have the least rho_ss, but with them the string is unstable: each agent amplifies the "
            f"error ahead by up to {in_words(along_the_string)}"
        )
    return gains, notes


def _obstacle(model: Model) -> str:
    """It seeks two gains above zero, for all agents alike."""
    agent = model.system.agent
    if not TUNED.takes(model.parts):
        return TUNED.obstacle(model.parts)
    if any(map(np.ndim, agent.k)):
        return "gains that differ among the agents"
    orders = agent.columns().orders
    if orders.min() < 2:
        return "agents of first order"
    if np.any((orders < 3) & (agent.headway != 0)):
        return "a headway and no lag, which a velocity gain would make neutral"
    return ""


@dataclass(frozen=True)
class _Tuning:
    """ρ_ss as a function of the logarithms of the two gains; +inf where unstable or short of the headroom."""

    model: Model
    agent: Agent
    tau: float
    asked: Headroom
    _with_headroom: list[float] = field(default_factory=list)  # the values that were seen to keep it

    @property
    def own_delay(self) -> float:
        """The longest with which an agent sees its own state."""
        latency = self.model.system.latency_of_own_state
        return self.tau + (0 if latency is None else float(latency.max()))

    @property
    def has_own_modes(self) -> bool:
        """Whether `by_modes` is exact."""
        return TRACES.takes(self.model.parts - {"agent"})

    def model_with(self, logs: _LogGains) -> Model:
        return self.model.changed(agent=self._agent_with(logs))

    def _agent_with(self, logs: _LogGains) -> Agent:
        return Agent(self.agent.a, [*np.exp(logs).tolist(), *self.agent.k[2:]], self.agent.headway)

    def guesses(self) -> list[_LogGains]:
        """The agent's own gains, and then ever lower ones, which one-way cycles need."""
        a = np.abs(self._mean_a)
        mass = a[2] or a[-1]
        lag = a[3] / mass if len(a) > 3 else 0.0
        slowness = self.own_delay + lag or 1.0
        highest = mass * 0.4 / (slowness * degrees_of(self.model).max())
        guesses = [
            np.log([highest * 0.1 ** (both + weaker) / slowness, highest * 0.1**both]) for both, weaker in _GUESSES
        ]
        given = np.array(self.agent.k[:2], float)
        return [np.log(given), *guesses] if len(given) == 2 and np.all(given > 0) else guesses

    def by_evaluator(self, logs: _LogGains) -> float:
        """Each headroom costs one more value, so it is checked only for gains that would be the best so far."""
        tuned = self.model_with(logs)
        curve = curve_for(tuned, Purpose.VALUES)
        rho = float(curve.rho(self.tau))
        if rho >= min(self._with_headroom, default=math.inf):
            return rho
        if self.asked.on_tau and not curve.is_stable((1 + self.asked.on_tau) * self.tau):
            return math.inf
        if self.asked.total and not is_stable_stretched(tuned, self.tau, self.asked.total):
            return math.inf
        self._with_headroom.append(rho)
        return rho

    def by_modes(self, logs: _LogGains) -> float:
        """For the mean agent with no headway, on the same links made mutual, with their mean latency added to τ."""
        network = self.model.network
        latency = 0.0 if network.latency is None else np.average(network.latency, weights=network.weights)
        delay = self.tau + latency
        longest = max(delay + self.asked.on_tau * self.tau, (1 + self.asked.total) * delay)
        with numpy_standing_in():
            gains = np.array(self._agent_with(logs).k)
            modes = mode.Modes.of(cast(Any, self._mean_a), cast(Any, gains), cast(Any, self._modes.values))
            variances = modes.within_margin(np.float64(delay), longest)
        return float(variances @ self._modes.visibility) if np.all(variances < math.inf) else math.inf

    @cached_property
    def _mean_a(self) -> Float[np.ndarray, " powers"]:
        return self.agent.columns().a.mean(axis=1)

    @cached_property
    def _modes(self) -> Modes:
        model = self.model
        network = model.network
        pairs, rows = np.unique(np.sort(network.edges, axis=1), axis=0, return_inverse=True)
        weights = np.bincount(rows.ravel(), network.weights) / (2 if network.directed else 1)
        mutual = Network(range(network.n), pairs, weights, allow_parts=network.allow_parts)
        noise = model.noise if model.output is None else None
        return modal_curve(replace(model.on(mutual).changed(agent=PAPERS_AGENT), noise=noise), _STAGE).modes


class _Found(NamedTuple):
    logs: _LogGains
    has_settled: bool


def _search(rho: _Measure, starts: list[_LogGains], *, tolerance: float, most_values: int) -> _Found | None:
    """From the better of the first two stable `starts`, by the simplex method, which copes with values of +inf."""
    known: dict[bytes, float] = {}

    def log_rho(logs: _LogGains) -> float:
        if logs.tobytes() not in known:
            report(_STAGE, min(len(known), most_values), most_values)
            known[logs.tobytes()] = math.log(max(rho(logs), np.finfo(float).tiny))
        return known[logs.tobytes()]

    stable = []
    for start in starts:
        if len(stable) < 2 and log_rho(start) < math.inf:
            stable.append(start)
    if not stable:
        return None
    best = min(stable, key=log_rho)
    sides = np.array([[0, 0], _ALONG_THE_EDGE, 0.15 * _SLOWER])
    while len(known) + len(sides) <= most_values:  # with fewer values left, a simplex would only see known ones
        options = {"initial_simplex": best + sides, "xatol": math.inf, "fatol": tolerance}
        found = minimize(log_rho, best, method="Nelder-Mead", options=options | {"maxfev": most_values - len(known)})
        progress = log_rho(best) - found.fun
        best = found.x
        # A simplex may collapse against a wall of +inf, and a new one then moves on.
        is_at_wall = math.inf in list(known.values())[-10:]
        if found.success and (progress <= 10 * tolerance or not is_at_wall):
            return _Found(best, True)
        sides = sides * [[0], [-0.7], [0.3]]
    return _Found(best, False)
