"""The largest eigenvalue of a matrix at each point, from products alone."""

from collections.abc import Callable

import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxdelay.compute.arrays import matmul
from jaxdelay.compute.backend import xp
from jaxdelay.compute.loops import repeat
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Matrices, Points, Resolvent
from jaxdelay.evaluate.frequency.variance import squared_modulus

_POWER_STEPS = 16
_SQUARINGS = 12
Vectors = Complex[Array, "s n"]


def diagonal_blocks(delta: Characteristic, matrices: Matrices) -> Matrices:
    """Only the blocks of strongly connected nodes. These keep the eigenvalues, and lose a chain's amplification."""
    return xp.where(delta.together[None], matrices, 0)


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Each matrix times its vector."""
    return matmul(matrices, vectors[:, :, None])[:, :, 0]


def power_iteration(
    operator: Callable[[Vectors], Vectors], s: Points, n: int, steps: int = _POWER_STEPS
) -> tuple[Points, Float[Array, " s"]]:
    """Estimates of the largest eigenvalue and of the spectral radius at each point."""

    def multiply(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        _, images = pair
        vectors = images * (squared_modulus(images).sum(axis=1, keepdims=True) ** -0.5).astype(s.dtype)
        return vectors, operator(vectors)

    # No symmetry of a network makes this start orthogonal to a mode.
    irregular = xp.asarray(np.exp(1j * np.arange(n) ** 2), s.dtype)
    start = xp.broadcast_to(irregular, (len(s), n))
    vectors, images = repeat(steps, multiply, (start, start))
    return xp.sum(vectors.conj() * images, axis=1), xp.nan_to_num(xp.sqrt(squared_modulus(images).sum(axis=1)))


def dominant_eigenvalue(delta: Characteristic, s: Points, resolvent: Resolvent) -> tuple[Points, Float[Array, " s"]]:
    """The largest eigenvalue of the complementary sensitivity T = I - a Δ⁻¹, and its spectral radius."""
    identity = xp.eye(delta.n, dtype=s.dtype)[None]
    T = diagonal_blocks(delta, identity - delta.agent(s)[:, None, None] * resolvent.whole)
    return power_iteration(lambda vectors: times(T, vectors), s, delta.n)


def log_norm_of_high_power(matrices: Matrices, squarings: int = _SQUARINGS) -> Float[Array, " s"]:
    """That of the power 2^squarings. If it is negative, the spectral radius is below 1."""
    dtype = matrices.real.dtype

    def square(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        # The scale is kept apart, as a logarithm, so that nothing overflows.
        power, log_scale = pair
        norm = xp.sqrt(squared_modulus(power).sum(axis=(1, 2))) + xp.finfo(dtype).tiny ** 0.5
        normalised = power / norm.astype(power.dtype)[:, None, None]
        return matmul(normalised, normalised), 2 * (log_scale + xp.log(norm))

    return repeat(squarings, square, (matrices, xp.zeros(len(matrices), dtype)))[1]
