"""Where a characteristic root crosses the imaginary axis as the delays grow.

With the loop gain K = k e^{-sτ} L / a, the complementary sensitivity is T = K (I + K)⁻¹ = I - a Δ⁻¹. A root near the
axis makes an eigenvalue t of T large, so the largest t comes first.
"""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Complex, Float, Int

from jaxdelay.compute.arrays import Flag, Scalar, eps_of
from jaxdelay.compute.backend import on_host, stop_gradient, xp
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.compute.loops import loop
from jaxdelay.evaluate.frequency.characteristic import Matrices, Points
from jaxdelay.evaluate.frequency.growth import CommonDelay, Growth
from jaxdelay.evaluate.frequency.radius import dominant_eigenvalue

_NEWTON_STEPS = 24


class Crossing(NamedTuple):
    """A root at iω, at this delay. The delay is +inf if there is none."""

    omega: Scalar
    delay: Scalar


class _NewtonState(NamedTuple):
    crossing: Crossing
    residual: Scalar
    steps: Int[Array, ""]


def crossing_near(growth: Growth, start: Crossing) -> Crossing:
    """A crossing near this frequency and delay, by Newton's method.

    Each eigenvalue z of -K is 1/(1 - 1/t), and a root lies on the axis where z = 1. A delay mostly turns z, and τ
    does nothing else. So log z is close to linear in the delay and in log ω.
    """
    delta = growth.delta
    dtype = start.omega.dtype
    width = float(xp.finfo(dtype).eps) ** 0.45  # of a difference in log ω
    enough = width / 100 if dtype.itemsize == 8 else width / 20
    only_turns = isinstance(growth, CommonDelay)

    def one_over_z(s: Points, delay: Scalar) -> Points:
        moved = growth.at(delay)
        return 1 - 1 / dominant_eigenvalue(moved, s, moved.resolvent(s))[0]

    def improve(state: _NewtonState) -> _NewtonState:
        omega, delay = state.crossing
        s = 1j * delta.as_complex(omega * xp.array([1, 1 + width], dtype))
        here, above = one_over_z(s, delay)
        log_z = -xp.log(here)
        by_omega = xp.log(here / above) / width
        if only_turns:
            by_delay = -1j * delta.as_complex(omega)
        else:
            nudge = width * (delay + 1 / omega)
            by_delay = xp.log(here / one_over_z(s[:1], delay + nudge)[0]) / delta.as_complex(nudge)

        step = xp.clip(_cross(by_delay, log_z) / _cross(by_omega, by_delay), -0.3, 0.3)
        # A delay turns z in proportion to the frequency, which is now the new one.
        by_delay = by_delay * delta.as_complex(1 + step)
        delay = delay - ((log_z + delta.as_complex(step) * by_omega) / by_delay).real
        delay = xp.where(delay < 0, delay % (2 * xp.pi / abs(by_delay)), delay)  # a full turn later
        return _NewtonState(Crossing(omega * (1 + step), delay), abs(log_z), state.steps + 1)

    first = _NewtonState(start, xp.ones_like(start.omega), xp.zeros((), int))
    found = loop(lambda state: (state.residual > enough) & (state.steps < _NEWTON_STEPS), improve, first)
    omega, delay = found.crossing
    if only_turns:  # the same root returns with each full turn of the phase
        delay = delay % (2 * xp.pi / omega)
    return Crossing(omega, xp.where((found.residual <= enough) & (delay >= 0), delay, xp.inf))


def differentiable_delay(growth: Growth, crossing: Crossing, exists: Flag) -> Scalar:
    """The crossing's delay, with the derivatives that it has as a function of the network if it `exists`."""
    if on_host():
        return crossing.delay
    # Without a crossing, the derivative is taken at s = 2i, where no root lies, and dropped.
    point = xp.where(exists, xp.stack(crossing), xp.array([2, 0], crossing.delay.dtype))
    return xp.where(exists, _implicit(growth, point, exists)[1], crossing.delay)


@custom_jvp
def _implicit(_growth: Growth, point: Float[Array, " 2"], _exists: Flag) -> Float[Array, " 2"]:
    """The crossing's frequency and delay as a function of the network."""
    return point


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Round a small circle, log det has the offset of the roots inside as its first harmonic. That stays zero.

    Where the deciding root repeats, derivatives so follow its mean.
    """
    growth, _, exists = primals
    delta = growth.delta
    point = _implicit(*primals)  # so that higher derivatives follow the crossing too
    directions = delta.as_complex(xp.array([1, 1j, -1, -1j]))
    radius = stop_gradient(delta.as_complex(point[0])) * eps_of(point) ** (1 / 3)

    def circle(point: Array) -> Points:
        return 1j * delta.as_complex(point[0]) + radius * directions

    def matrices(growth: Growth, point: Array) -> Matrices:
        return growth.at(point[1]).matrix(circle(point))

    # d log det = Tr[Δ⁻¹ dΔ], so the harmonic changes by the sum of these weights times dΔ.
    inverse = growth.at(point[1]).resolvent(circle(point)).inverse
    weights = xp.where(exists, directions[:, None, None] * inverse.mT, 0)
    by_omega, by_tau = xp.sum(weights[..., None] * jax.jacfwd(matrices, 1)(growth, point), axis=(0, 1, 2))
    _, matrix_change = jax.jvp(lambda growth: matrices(growth, point), (growth,), tangents[:1])
    by_network = xp.sum(weights * matrix_change)

    # by_omega dω + by_tau dτ + by_network = 0 is two real equations, which Cramer's rule solves.
    determinant = xp.where(exists, _cross(by_omega, by_tau), 1)
    return point, xp.stack([_cross(by_tau, by_network), _cross(by_network, by_omega)]) / determinant


def _cross(left: Complex[Array, ""], right: Complex[Array, ""]) -> Scalar:
    """The determinant of two complex numbers as vectors in the plane."""
    return (left.conj() * right).imag
