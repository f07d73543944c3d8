"""What makes a controller real: sensors that are noisy, links that each lose packets, and a price on its effort."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, DTypeLike, Float

from jaxdelay.arguments import LEVEL_OF_A_READING, parse_sensor_noise
from jaxdelay.compute.arrays import as_floats, is_traced, namespace
from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.model.agent import Agent


class Blend(NamedTuple):
    """The weights of ρ_ss and of the control effort Σ E[u_i²], in a value that is their sum."""

    of_rho: Any
    of_effort: Any


def as_sensor_noise(given: object, dtype: DTypeLike, stack: tuple[int, ...] = ()) -> Array | float:
    """Levels along the last axis, checked as far as they can be seen; or 0.0 for perfect sensors.

    In a `stack`, an array of just its shape is one level to each member.
    """
    given = parse_sensor_noise(given) if isinstance(given, str) else given
    levels = as_floats(0.0 if given is None else given, "sensor_noise", dtype)
    if not levels.ndim or (stack and levels.shape == stack):
        levels = levels[..., None]
    if levels.ndim not in (1, 1 + len(stack)) or not levels.shape[-1]:
        raise InputError(f"sensor_noise is one level, or one to each gain, and cannot have the shape {levels.shape}")
    if is_traced(levels):
        return levels
    seen = np.asarray(levels)
    if not np.all((seen >= 0) & (seen < np.inf)):
        raise InputError(f"each level of sensor_noise must be zero or more, not {seen.tolist()}; {LEVEL_OF_A_READING}")
    return levels if seen.any() else 0.0


def check_level_count(levels: Any, agent: Agent) -> None:
    """Refuse levels that do not match the agent's gains."""
    count = np.shape(levels)[-1]
    gains = len(agent.k)
    if count not in (1, gains):
        remedy = "give one, or a gain on velocity too (--second-order)" if gains == 1 else f"give one, or {gains}"
        raise InputError(f"sensor_noise has {count} levels, and the agent has {counted(gains, 'gain')}; {remedy}")


def sensed_power(agent: Agent, levels: Any, dtype: DTypeLike) -> Float[Any, " agents"]:
    """Σ_r (k_r σ_r)²: the intensity of the noise that one arc of weight 1 brings to its listener."""
    gains = agent.columns(dtype).k
    return ((gains * namespace(gains, levels).reshape(levels, (-1, 1))) ** 2).sum(axis=0)


def check_chances(chances: Any, name: str) -> None:
    """Refuse a chance of loss outside [0, 1), where that can be seen."""
    if is_traced(chances):
        return
    seen = np.asarray(chances)
    wrong = seen[~((seen >= 0) & (seen < 1))]
    if len(wrong):
        remedy = "; leave out a link that loses every packet" if wrong[0] == 1 and seen.ndim else ""
        raise InputError(f"{name} must be a chance from 0 to below 1, like 0.1 for 10%, not {wrong[0]:g}{remedy}")
