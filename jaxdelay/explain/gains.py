"""The gains on position and velocity that `tune` finds, as an analysis tells of them."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.arguments import PRUDENT_ROOM
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.tune import with_best_gains
from jaxdelay.errors import InputError
from jaxdelay.explain.notes import ROUNDING
from jaxdelay.explain.strings import amplifies, in_words, string_gain
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.model import Model
from jaxdelay.model.parts import Support
from jaxdelay.weights.status import Status

TUNED = Support(
    "latency own_latency directed agent unlike headway leaders period packet_loss link_loss sensor_noise output noise"
)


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
    agent = model.system.agent
    if agent.is_the_papers or (len(agent.k) < 2 and len(agent.a) != 3) or model.is_silent:
        return None, []
    obstacle = _obstacle(model)
    if obstacle:
        return None, [f"the best gains are left out: they are not sought with {obstacle}; see tune"]
    posed = replace(model, precision="float64")
    try:
        with jax.enable_x64(True):
            problem = Problem.pose("analyze", posed, tau, {"headroom": asked.on_tau, "total_headroom": asked.total})
            design = with_best_gains(problem, [0, 1])
    except InputError as refusal:
        return None, [str(refusal).partition("; ")[0]]
    if design.rho_ss == 0:  # no noise reaches the output, so all gains are alike
        return None, []
    position, velocity, *_ = *design.gains, 0.0
    gains = Gains(position, velocity, design.rho_ss, design.room, design.total_room)

    notes = []
    if design.status is Status.ITERATION_LIMIT:
        notes.append("the search for the best gains had not settled, so better ones may exist")
    if gains.total_room < max(PRUDENT_ROOM, asked.total) - ROUNDING or gains.room < asked.on_tau - ROUNDING:
        has_latencies = model.network.latency is not None
        what = "tau and the latencies all grow" if has_latencies else "the delay grows"
        flag = "--total-headroom" if has_latencies else "--headroom"
        notes.append(
            f"the best gains leave little room: the network is unstable with them if {what} by "
            f"{100 * max(0, gains.total_room):.2g}%; {flag} asks for more"
        )
    along_the_string = string_gain(design.final_model, tau)
    if along_the_string is not None and amplifies(along_the_string):
        notes.append(
            "the best gains have the least rho_ss, but with them the string is unstable: each agent amplifies the "
            f"error ahead by up to {in_words(along_the_string)}"
        )
    return gains, notes


def _obstacle(model: Model) -> str:
    """It tells of two gains above zero, for all agents alike."""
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
