"""The dynamics of one agent."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.typing import ArrayLike, DTypeLike
from numpy.polynomial import Chebyshev, Hermite, HermiteE, Laguerre, Legendre, Polynomial

from jaxdelay.compute.arrays import as_floats, as_times, is_traced, namespace
from jaxdelay.compute.pytrees import STATIC, register, set_fields
from jaxdelay.errors import InputError

_Series = Polynomial | Chebyshev | Legendre | Laguerre | Hermite | HermiteE
Coefficients = Sequence[ArrayLike] | ArrayLike | np.poly1d | _Series


@dataclass(frozen=True, init=False)
class Agent:
    """The dynamics a(d/dt) x = k(d/dt) u of one agent, where u sums its weighted, delayed differences.

    Coefficients come in rising powers of s, and `a` has the higher degree. The paper's is `Agent((0, 1), (1,))`.
    NumPy's polynomials are read as the polynomials that they are. It is a pytree, so the coefficients can be
    differentiated.
    """

    a: tuple[ArrayLike, ...]
    k: tuple[ArrayLike, ...]
    is_the_papers: bool = field(default=False, init=False, repr=False, compare=False, metadata=STATIC)
    """It is static, since traced coefficients could not pick an evaluator. Only `PAPERS_AGENT` has it."""

    def __init__(self, a: Coefficients, k: Coefficients) -> None:
        dynamics = _coefficients(a, "a")
        # Zeros at the end of `a` would hide its degree. Those of `k` stay: a gain may be zero.
        while len(dynamics) > 1 and not is_traced(dynamics[-1]) and dynamics[-1] == 0:
            dynamics = dynamics[:-1]
        set_fields(self, a=dynamics, k=_coefficients(k, "k"))
        if len(self.a) <= len(self.k):
            raise InputError("an agent's polynomial a must have a higher degree than k; list coefficients from s⁰ up")

    @classmethod
    def second_order(cls, position: ArrayLike, velocity: ArrayLike, damping: ArrayLike = 0.0) -> "Agent":
        """x'' + damping · x' = position · u + velocity · u'."""
        return cls((0.0, damping, 1.0), (position, velocity))

    def with_lag(self, lag: ArrayLike) -> "Agent":
        """Behind an actuator with this time constant T: a(s) times (1 + Ts)."""
        time = as_times(lag, "the lag")
        if time.ndim or not (is_traced(time) or 0 <= time < np.inf):
            raise InputError(f"the actuator's lag must be one time, zero or more, like 0.2, not {lag!r}")
        if not is_traced(time):
            time = float(time)
        shifted = zip((*self.a, 0.0), (0.0, *self.a), strict=True)
        return Agent([own + time * lower for own, lower in shifted], self.k)

    def polynomials(self, dtype: DTypeLike = float) -> tuple[Any, Any]:
        """The coefficients of a and of k, as two arrays."""
        xp = namespace(*self.a, *self.k)
        return xp.array(self.a, dtype), xp.array(self.k, dtype)

    def __reduce__(self) -> str | tuple[Any, ...]:
        """A copy of the paper's agent is that agent itself, so that it still counts as no part of a model."""
        return "PAPERS_AGENT" if self.is_the_papers else (Agent, (self.a, self.k))


def as_agent(agent: object) -> Agent:
    """`PAPERS_AGENT` for None, and for that agent however it is written."""
    if agent is None:
        return PAPERS_AGENT
    if not isinstance(agent, Agent):
        raise InputError(f"agent must be an Agent, such as Agent.second_order(1, 2), not {agent!r}")
    is_plain = all(isinstance(coefficient, float) for coefficient in (*agent.a, *agent.k))
    if is_plain and agent == PAPERS_AGENT:
        return PAPERS_AGENT
    return Agent(agent.a, agent.k) if agent.is_the_papers else agent  # a transformation may have changed it


def _in_rising_powers(given: object) -> object:
    """The coefficients of a NumPy polynomial. Anything else stays as it is."""
    if isinstance(given, np.poly1d):  # which lists the highest power first
        return given.coeffs[::-1]
    if isinstance(given, _Series):  # which may have another basis, or a domain of its own
        return given.convert(domain=Polynomial.domain, kind=Polynomial, window=Polynomial.window).coef
    return given


def _coefficients(given: object, polynomial: str) -> tuple[ArrayLike, ...]:
    name = f"the agent's {polynomial}"
    given = _in_rising_powers(given)
    listed = given if isinstance(given, list | tuple) else as_floats(given, name)
    if not isinstance(listed, list | tuple) and not listed.ndim:
        listed = [listed]
    parts = [as_floats(part, name) for part in listed]
    if not parts or any(part.ndim or not (is_traced(part) or np.isfinite(part)) for part in parts):
        raise InputError(f"{name} must list finite numbers: its coefficients in rising powers of s")
    return tuple(part if is_traced(part) else float(part) for part in parts)


register(Agent)
PAPERS_AGENT = set_fields(object.__new__(Agent), a=(0.0, 1.0), k=(1.0,), is_the_papers=True)
"""x' = u."""
