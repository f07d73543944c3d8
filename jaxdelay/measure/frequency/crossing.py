"""Where a characteristic root crosses the imaginary axis as the delay grows.

With the loop gain K = k e^{-sτ} L / a, the complementary sensitivity is T = K (I + K)⁻¹ = I - a Δ⁻¹. A further delay
δ puts a root at iω only if 1 + (e^{-iωδ} - 1) t = 0 for an eigenvalue t of T(iω). So the largest t comes first.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxdelay.measure.arrays import Scalar
from jaxdelay.measure.backend import loop, matmul, on_host, only_if, repeat, stop_gradient, xp
from jaxdelay.measure.frequency.characteristic import Characteristic, Matrices, Points, Resolvent
from jaxdelay.measure.frequency.variance import squared_modulus

_POWER_STEPS = 16
_SQUARINGS = 12
_NEWTON_STEPS = 24


class Crossing(NamedTuple):
    """A root at iω, at this delay. The delay is +inf if there is none."""

    omega: Scalar
    delay: Scalar


class _NewtonState(NamedTuple):
    crossing: Crossing
    residual: Scalar
    steps: Int[Array, ""]


def proximity(delta: Characteristic, s: Points, resolvent: Resolvent) -> Float[Array, " s"]:
    """How near a crossing is at each frequency: the higher, the nearer.

    It is one over the delay that can safely be added there. Where no delay can bring a crossing, it is negative,
    and still highest where one is nearest.
    """
    radius = xp.nan_to_num(_dominant_eigenvalue(delta, s, resolvent)[1])
    # A crossing needs |e^{-iωδ} - 1| = 2 sin(ωδ/2) to reach 1/radius.
    safe_delay = 2 * xp.arcsin(xp.minimum(0.5 / radius, 1)) / s.imag
    # Below a radius of 1/2 it never does. The result fades there, as the radius is only an estimate from samples.
    nearness = xp.minimum(2 * radius, 1) ** 8 / safe_delay

    # A crossing also needs a loop gain of 1. Only an agent that is stable alone can stay below that everywhere.
    may_stay_below = delta.a[0] > 0
    log_gain = only_if(may_stay_below, lambda: _log_loop_gain(delta, s), xp.zeros_like(radius))
    is_harmless = (may_stay_below & (log_gain < 0)) | (nearness == 0)
    return xp.where(is_harmless, -1 / nearness, nearness)


def crossing_near(delta: Characteristic, omega: Scalar) -> Crossing:
    """A crossing near ω, at the least of its delays, by Newton's method.

    Each eigenvalue z of -K is 1/(1 - 1/t), and a root lies on the axis where z = 1. The delay only turns z. So ω is
    chosen to make |z| one, and the delay to turn z to 1.
    """
    dtype = omega.dtype
    half_width = float(xp.finfo(dtype).eps) ** 0.45  # of a central difference in log ω
    enough = half_width / 100 if dtype.itemsize == 8 else half_width / 20

    def improve(state: _NewtonState) -> _NewtonState:
        omega, delay = state.crossing
        moved = replace(delta, tau=delay)
        s = 1j * delta.as_complex(omega * xp.array([1 - half_width, 1 + half_width], dtype))
        below, above = 1 - 1 / _dominant_eigenvalue(moved, s, moved.resolvent(s))[0]  # 1/z on either side
        slope = xp.log(below / above) / (2 * half_width)
        log_z = slope * half_width - xp.log(below)

        step = xp.clip(-log_z.real / slope.real, -0.3, 0.3)
        omega = omega * (1 + step)
        phase = log_z.imag + step * slope.imag
        return _NewtonState(Crossing(omega, delay + phase / omega), abs(log_z), state.steps + 1)

    start = _NewtonState(Crossing(omega, delta.tau), xp.ones_like(omega), xp.zeros((), int))
    found = loop(lambda state: (state.residual > enough) & (state.steps < _NEWTON_STEPS), improve, start)
    omega, delay = found.crossing
    # The same root returns with each full turn of the phase.
    first_delay = delay % (2 * xp.pi / omega)
    return Crossing(omega, xp.where(found.residual <= enough, first_delay, xp.inf))


def differentiable_delay(delta: Characteristic, crossing: Crossing, exists: Bool[Array, ""]) -> Scalar:
    """The crossing's delay, with the derivatives that it has as a function of the network if it `exists`."""
    if on_host():
        return crossing.delay
    # Without a crossing, the derivative is taken at s = 2i, where no root lies, and dropped.
    point = xp.where(exists, xp.stack(crossing), xp.array([2, 0], crossing.delay.dtype))
    return xp.where(exists, _implicit(delta, point, exists)[1], crossing.delay)


def _diagonal_blocks(delta: Characteristic, matrices: Matrices) -> Matrices:
    """Only the blocks of strongly connected nodes. These keep the eigenvalues, and lose a chain's amplification."""
    together = delta.reaches & delta.reaches.T & delta.moving[:, None]
    return xp.where(together[None], matrices, 0)


def _dominant_eigenvalue(delta: Characteristic, s: Points, resolvent: Resolvent) -> tuple[Points, Float[Array, " s"]]:
    """The largest eigenvalue of T at each point and the spectral radius, by power iteration."""
    identity = xp.eye(delta.n, dtype=s.dtype)[None]
    T = _diagonal_blocks(delta, identity - delta.agent(s)[:, None, None] * resolvent.whole)

    def multiply(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        _, images = pair
        vectors = images * delta.as_complex(squared_modulus(images).sum(axis=1, keepdims=True) ** -0.5)
        return vectors, matmul(T, vectors[:, :, None])[:, :, 0]

    # No symmetry of a network makes this start orthogonal to a mode.
    irregular = xp.asarray(np.exp(1j * np.arange(delta.n) ** 2), s.dtype)
    start = xp.broadcast_to(irregular, (len(s), delta.n))
    vectors, images = repeat(_POWER_STEPS, multiply, (start, start))
    return xp.sum(vectors.conj() * images, axis=1), xp.sqrt(squared_modulus(images).sum(axis=1))


def _log_loop_gain(delta: Characteristic, s: Points) -> Float[Array, " s"]:
    """The logarithm of the norm of a high power of K. If it is negative, the spectral radius of K is below 1."""
    dtype = delta.tau.dtype

    def square(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        # The scale is kept apart, as a logarithm, so that nothing overflows.
        power, log_scale = pair
        norm = xp.sqrt(squared_modulus(power).sum(axis=(1, 2))) + xp.finfo(dtype).tiny ** 0.5
        normalised = power / delta.as_complex(norm)[:, None, None]
        return matmul(normalised, normalised), 2 * (log_scale + xp.log(norm))

    K = _diagonal_blocks(delta, delta.feedback(s)[0] / delta.agent(s)[:, None, None])
    return repeat(_SQUARINGS, square, (K, xp.zeros(len(s), dtype)))[1]


@jax.custom_jvp
def _implicit(_delta: Characteristic, point: Float[Array, " 2"], _exists: Bool[Array, ""]) -> Float[Array, " 2"]:
    """The crossing (ω, τ) as a function of the network."""
    return point


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Round a small circle, log det has the offset of the roots inside as its first harmonic. That stays zero.

    Where the deciding root repeats, derivatives so follow its mean.
    """
    delta, _, exists = primals
    point = _implicit(*primals)  # so that higher derivatives follow the crossing too
    directions = delta.as_complex(xp.array([1, 1j, -1, -1j]))
    radius = stop_gradient(delta.as_complex(point[0])) * float(xp.finfo(point.dtype).eps) ** (1 / 3)

    def circle(point: Array) -> Points:
        return 1j * delta.as_complex(point[0]) + radius * directions

    def matrices(delta: Characteristic, point: Array) -> Matrices:
        return replace(delta, tau=point[1]).matrix(circle(point))

    # d log det = Tr[Δ⁻¹ dΔ], so the harmonic changes by the sum of these weights times dΔ.
    inverse = replace(delta, tau=point[1]).resolvent(circle(point)).inverse
    weights = xp.where(exists, directions[:, None, None] * inverse.mT, 0)
    by_omega, by_tau = xp.sum(weights[..., None] * jax.jacfwd(matrices, 1)(delta, point), axis=(0, 1, 2))
    _, matrix_change = jax.jvp(lambda delta: matrices(delta, point), (delta,), tangents[:1])
    by_network = xp.sum(weights * matrix_change)

    # by_omega dω + by_tau dτ + by_network = 0 is two real equations, which Cramer's rule solves.
    determinant = xp.where(exists, _cross(by_omega, by_tau), 1)
    return point, xp.stack([_cross(by_tau, by_network), _cross(by_network, by_omega)]) / determinant


def _cross(left: Complex[Array, ""], right: Complex[Array, ""]) -> Scalar:
    """The determinant of two complex numbers as vectors in the plane."""
    return (left.conj() * right).imag
