"""The least delay at which a root reaches the imaginary axis.

A network may regain stability at a longer delay, so bisection alone could pass the first loss. The search marches
up from τ = 0 instead. With T = I - aΔ⁻¹, a further delay δ puts a root at iω only if 1 + (e^{-iωδ} - 1) t = 0 for an
eigenvalue t of T(iω), so the spectral radius of T gives a step that is safe. Newton's method finds the crossing
ahead, and a count of the roots just short of it confirms it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.measure.arrays import Scalar
from jaxdelay.measure.frequency.backend import (
    held,
    loop,
    matmul,
    on_host,
    only_if,
    repeat,
    xp,
)
from jaxdelay.measure.frequency.characteristic import Characteristic, Matrices, Points, Response
from jaxdelay.measure.frequency.panels import ABSCISSAE, NODES, Panel, frequencies
from jaxdelay.measure.frequency.sweep import sweep
from jaxdelay.measure.frequency.variance import Trust, squared

_STEPS = 200


class _Search(NamedTuple):
    trial: Scalar
    stable: Scalar
    """The longest delay found stable, with all before it."""
    limit: Scalar
    """The shortest delay known not to be stable, and `omega` the frequency of its root."""
    omega: Scalar
    steps: Int[Array, ""]
    decided: Bool[Array, ""]
    done: Bool[Array, ""]


def margin(model: Characteristic) -> tuple[Scalar, Trust]:
    """The margin in the system's own unit of time."""
    fixed = held(model := replace(model, apart=model.directed))
    zero = xp.zeros_like(fixed.tau)
    start = _Search(zero, zero, zero + xp.inf, zero + 1, xp.zeros((), int), xp.array(True), xp.array(False))
    found = loop(lambda state: ~state.done & (state.steps < _STEPS), lambda x: _advance(fixed, x), start)
    delay = xp.where(found.done, found.limit, found.stable)
    crosses = found.done & (delay > 0) & (delay < xp.inf)
    # Without a crossing, the derivative is taken where no root lies, and dropped.
    point = xp.where(crosses, xp.stack([found.omega, delay]), xp.array([2, 0], delay.dtype))
    point = point if on_host() else _crossing(model, point, crosses)
    return xp.where(crosses, point[1], delay) / model.unit, Trust(zero, found.decided & found.done)


def _advance(model: Characteristic, state: _Search) -> _Search:
    """Judge one delay, and choose the next."""
    trial, dtype = state.trial, state.trial.dtype
    model, closeness = replace(model, tau=trial), 1e-7 if dtype.itemsize == 8 else 1e-3

    def gap(delay: Scalar, omega: Scalar) -> Scalar:
        return xp.where(delay < xp.inf, closeness * (delay + 1 / omega), 0)

    def probe(nodes: Panel, response: Response) -> tuple[Array, Array]:
        return _urgency(model, nodes.s, response)[:, None], nodes.s[:, None][:, :0]

    found = sweep(model, probe, cuts=_cuts(state.omega, (state.limit - trial) * state.omega))
    urgency = xp.where((xp.arange(len(found.samples)) < found.mesh.used)[:, None], found.samples, 0).ravel()
    peak = xp.where(urgency.max() > 0, urgency.argmax(), urgency.argmin())
    low, high = found.mesh.ends[peak // NODES], found.mesh.ends[peak // NODES + 1]
    start = frequencies(low, high, xp.asarray(ABSCISSAE, dtype)[peak % NODES])[0]
    omega, crossing = _newton(model, start)

    stable, limit, near = found.stable[0], state.limit, state.omega
    limit, near = xp.where(stable, limit, trial), xp.where(stable, near, start)
    closer = crossing < limit + gap(limit, near) / 8
    limit, near = xp.where(closer & (limit > 0), crossing, limit), xp.where(closer, omega, near)
    reached = xp.where(stable, trial, xp.where(state.stable < limit, state.stable, 0))
    # Where the bound is timid, as for a matrix far from normal, the least step grows.
    ahead = xp.maximum(trial + 1 / xp.maximum(urgency.max(), 0), trial * (1 + state.steps.astype(dtype) / 100))
    last = limit - gap(limit, near)
    following = xp.where(stable & (1.05 * ahead < last), ahead, xp.where(stable | closer, last, (reached + limit) / 2))
    done = (reached >= last - gap(limit, near)) | (following == xp.inf)
    decided = found.decided[0] | (state.decided & closer & (trial > 0))
    return _Search(following, reached, limit, near, state.steps + 1, state.decided & decided, done)


def _cuts(omega: Scalar, distance: Scalar) -> Float[Array, " cuts"]:
    """Panel ends, in falling order, that close in on a root so far from iω, relative to ω."""
    widths = xp.asarray(16.0 ** -np.arange(1, 7), omega.dtype)
    offsets = xp.concatenate([widths, -widths])
    near = xp.where((abs(offsets) > distance) & (omega < 0.9), omega * (1 + offsets), 0)
    return -xp.sort(-xp.concatenate([near, xp.array([1, 1 / 8, 1 / 64], omega.dtype)]))


def _within_groups(model: Characteristic, matrices: Matrices) -> Matrices:
    """Only the blocks of nodes that hear each other. These keep the eigenvalues, and lose a chain's amplification."""
    return xp.where((model.heard & model.heard.T & model.real[:, None])[None], matrices, 0)


def _dominant(model: Characteristic, s: Points, response: Response) -> tuple[Points, Float[Array, " s"]]:
    """The largest eigenvalue of T at each point and the spectral radius, by power iteration."""
    n, inverse = len(model.real), response.relative + response.common[:, None, :]
    T = _within_groups(model, xp.eye(n, dtype=s.dtype)[None] - model.own(s)[:, None, None] * inverse)

    def multiply(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors = pair[1] * model.lift(squared(pair[1]).sum(axis=1, keepdims=True) ** -0.5)
        return vectors, matmul(T, vectors[:, :, None])[:, :, 0]

    irregular = xp.broadcast_to(xp.asarray(np.exp(1j * np.arange(n) ** 2), s.dtype), (len(s), n))
    vectors, images = repeat(16, multiply, (irregular, irregular))
    return xp.sum(vectors.conj() * images, axis=1), xp.sqrt(squared(images).sum(axis=1))


def _urgency(model: Characteristic, s: Points, response: Response) -> Float[Array, " s"]:
    """One over the delay that can safely be added at each frequency; negative where the loop's gain is below one."""
    radius = xp.nan_to_num(_dominant(model, s, response)[1])
    urgency = s.imag / (2 * xp.arcsin(xp.minimum(0.5 / radius, 1))) * xp.minimum(2 * radius, 1) ** 8

    def loop_gain() -> Array:
        def square(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            norm = xp.sqrt(squared(pair[0]).sum(axis=(1, 2))) + xp.finfo(radius.dtype).tiny ** 0.5
            unit = pair[0] / model.lift(norm)[:, None, None]
            return matmul(unit, unit), 2 * (pair[1] + xp.log(norm))

        gain = _within_groups(model, model.feedback(s)[0] / model.own(s)[:, None, None])
        return repeat(12, square, (gain, xp.zeros_like(radius)))[1]

    # Only an agent that is stable alone can bear every delay.
    log_gain = only_if(model.a[0] > 0, loop_gain, xp.zeros_like(radius))
    return xp.where((model.a[0] > 0) & (log_gain < 0), -urgency, urgency)


def _newton(model: Characteristic, omega: Scalar) -> tuple[Scalar, Scalar]:
    """The frequency and the least delay of a crossing near ω, or +inf for the delay if none is found.

    Each eigenvalue z of the loop -k e^{-sτ} L / a is 1/(1 - 1/t). ω makes |z| one, and the delay turns z to 1.
    """
    width = float(xp.finfo(omega.dtype).eps) ** 0.45
    enough = width / 100 if omega.dtype.itemsize == 8 else width / 20

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        omega, tau, _, steps = state
        s, moved = 1j * model.lift(omega * xp.array([1 - width, 1 + width], omega.dtype)), replace(model, tau=tau)
        inverse_z = 1 - 1 / _dominant(moved, s, moved.respond(s))[0]
        slope = xp.log(inverse_z[0] / inverse_z[1]) / (2 * width)
        log_z = -xp.log(inverse_z[0]) - slope * width
        step = xp.clip(-log_z.real / slope.real, -0.3, 0.3)
        omega = omega * (1 + step)
        return omega, tau + (log_z.imag + step * slope.imag) / omega, abs(log_z), steps + 1

    start = omega, model.tau, xp.ones_like(omega), xp.zeros((), int)
    omega, tau, miss, _ = loop(lambda state: (state[2] > enough) & (state[3] < 24), improve, start)
    return omega, xp.where(miss <= enough, tau % (2 * xp.pi / omega), xp.inf)


@jax.custom_jvp
def _crossing(_model: Characteristic, point: Float[Array, " 2"], _crosses: Bool[Array, ""]) -> Float[Array, " 2"]:
    """The crossing (ω, τ) as a function of the model."""
    return point


@_crossing.defjvp
def _crossing_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Round a small circle, log det has the offset of the roots inside as its first harmonic. That stays zero.

    Where the deciding root repeats, derivatives so follow its mean.
    """
    model, point, crosses = primals[0], _crossing(*primals), primals[2]
    circle = model.lift(xp.array([1, 1j, -1, -1j]))
    radius = held(model.lift(point[0])) * float(xp.finfo(point.dtype).eps) ** (1 / 3)

    def matrix(model: Characteristic, point: Array) -> Matrices:
        return replace(model, tau=point[1]).matrix(1j * model.lift(point[0]) + radius * circle)

    inverse = replace(model, tau=point[1]).respond(1j * model.lift(point[0]) + radius * circle).inverse
    harmonic = xp.where(crosses, circle[:, None, None] * inverse.mT, 0)
    by_omega, by_tau = xp.sum(harmonic[..., None] * jax.jacfwd(matrix, 1)(model, point), axis=(0, 1, 2))
    by_model = xp.sum(harmonic * jax.jvp(lambda model: matrix(model, point), (model,), tangents[:1])[1])
    determinant = xp.where(crosses, (by_omega.conj() * by_tau).imag, 1)
    return point, xp.stack([(by_tau.conj() * by_model).imag, -(by_omega.conj() * by_model).imag]) / determinant
