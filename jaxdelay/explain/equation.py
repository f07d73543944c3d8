"""What a simulation steps, and what it keeps. Continuous time and a period share all of this."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxdelay.compute.arrays import Scalar, matmul
from jaxdelay.model.inputs import Output
from jaxdelay.model.signal import with_more_noise
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System

States = Float[Array, "n paths"]
Energy = Float[Array, " paths"]

_DRAWS = 2**15  # random numbers drawn at once: in small lots they cost three times as much each


class Equation(NamedTuple):
    """What is stepped. `noise` is a matrix or one level to a node. `initial` is zero at the reference."""

    key: PRNGKeyArray
    system: System
    tau: Scalar
    step: Scalar
    initial: States
    output: Output
    noise: Float[Array, "n ..."]
    subspace: Subspace

    @property
    def ceiling(self) -> float:
        """On the states, so that their squares can still be summed."""
        return float(jnp.finfo(self.tau.dtype).max) ** 0.4

    def with_sensors_in_its_noise(self) -> "Equation":
        """In continuous time they are no more than that. With a period, each update draws their readings."""
        system = self.system
        if system.period is not None or not system.has_sensor_noise:
            return self
        return self._replace(noise=with_more_noise(self.noise, system.sensed_noise()))


class History(NamedTuple):
    """The latest x in a ring, the agents' other states, the number of steps taken, and a block of normal draws.

    With a period, the other states have a ring too, and `effort` sums the squared commands past the warm-up.
    """

    ring: Float[Array, "room n paths"]
    hidden: Float[Array, "*room order_less_one n paths"]
    taken: Int[Array, ""]
    draws: Float[Array, "block sources paths"]
    effort: Energy

    @classmethod
    def first(cls, equation: Equation, ring: Array, hidden: Array) -> "History":
        """With these states, and no step taken."""
        shape = (equation.noise.shape[-1], ring.shape[-1])
        block = max(1, _DRAWS // max(1, math.prod(shape)))
        # Drawing is most of the work. In float32 it is cheaper, and no statistic of a run can tell.
        draws = jnp.zeros((block, *shape), jnp.float32)
        return cls(ring, hidden, jnp.zeros((), "int32"), draws, jnp.zeros_like(ring[0, 0]))

    def ago(self, steps: ArrayLike) -> States:
        """The state this many steps back."""
        return self.ring[(self.taken - steps) % len(self.ring)]

    def with_noise(self, equation: Equation) -> tuple[States, "History"]:
        """B ΔW, and itself with the draws to keep. They depend on the step alone, so a run may be cut anywhere."""

        def draw_afresh(spent: Array) -> Array:
            return jax.random.normal(jax.random.fold_in(equation.key, self.taken), spent.shape, spent.dtype)

        noise = equation.noise
        slot = self.taken % len(self.draws)
        draws = jax.lax.cond(slot == 0, draw_afresh, lambda draws: draws, self.draws)
        draw = draws[slot].astype(noise.dtype)
        mixed = noise[:, None] * draw if noise.ndim == 1 else matmul(noise, draw)
        return jnp.sqrt(equation.step) * without_reference(equation.subspace, mixed), self._replace(draws=draws)


def without_reference(subspace: Subspace, states: States) -> States:
    """With zeros at the nodes that are the reference."""
    return states if subspace.drifts else subspace.project(states)


def square_of_output(equation: Equation, state: States) -> Energy:
    """yᵀy of each path."""
    deviation = equation.subspace.project(state)
    seen = deviation if equation.output is None else matmul(jnp.asarray(equation.output), deviation)
    return jnp.sum(seen**2, axis=0)
