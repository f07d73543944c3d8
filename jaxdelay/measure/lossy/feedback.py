"""The noise that lost packets add.

Each packet is lost with the chance p, and its term is then left out. With q = 1 - p, the mean follows qL, and the rest
acts as more noise at each node, of the intensity

    s_i = h p q Σ_{e at i} w_e² bᵀΣ b

where Σ is the covariance of the mean network under all the noise, this included. That is linear in s, with a map A
that has no negative entry. The variance is finite exactly when qL is stable and the spectral radius of A is below 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.measure.arrays import PerNode, Square, matmul
from jaxdelay.measure.differentiation import LinearMap, as_root
from jaxdelay.measure.spectral.covariance import coupled_modes, steady_covariance
from jaxdelay.measure.spectral.evaluator import Decomposed
from jaxdelay.measure.subspace import Subspace

_KRYLOV_SIZE = 64
_MOST_STEPS = 256


class Feedback(NamedTuple):
    """The loop from the covariance to the noise and back.

    Attributes:
        mean: the decomposed mean network.
        jitter: h p q times the grounded or plain Laplacian of the squared weights. Its rows at the reference are zero.
    """

    mean: Decomposed
    jitter: Square
    subspace: Subspace

    def covariance(self) -> tuple[Square, Bool[Array, ""]]:
        """Σ, and whether it is finite."""
        fixed = jax.lax.stop_gradient(self)
        amplify = fixed._open_loop()
        ones = jnp.asarray(self.subspace.moving).astype(self.jitter.dtype)
        intensity = _closed_loop(amplify, ones)
        stable = self.mean.safe.finite & _proves_stability(amplify, intensity, self.subspace)
        # An unstable loop is opened, so that nothing below can overflow.
        loop = self._replace(jitter=jnp.where(stable, self.jitter, 0))

        if self.mean.drive is None:
            added = jnp.where(stable, intensity - ones, 0)
        else:
            first_round = fixed._added_noise(fixed._covariance_under(0 * ones))
            added = _closed_loop(amplify, jnp.where(stable, first_round, 0))
        return loop._covariance_under(as_root(_imbalance, _around_the_loop, added, loop)), stable

    def is_stable(self) -> Bool[Array, ""]:
        """Whether the variance is finite."""
        amplify = self._open_loop()
        intensity = _closed_loop(amplify, jnp.asarray(self.subspace.moving).astype(self.jitter.dtype))
        return self.mean.safe.finite & _proves_stability(amplify, intensity, self.subspace)

    def _added_noise(self, sigma: Square) -> PerNode:
        """Σ_j w_ij² (Σ_ii + Σ_jj - 2 Σ_ij) + g_i² Σ_ii, which the Laplacian J gives as 2 (JΣ)_ii - (J diag Σ)_i."""
        return 2 * jnp.sum(self.jitter * sigma, axis=1) - matmul(self.jitter, sigma.diagonal())

    def _covariance_under(self, added: PerNode) -> Square:
        mean = self.mean
        own = self.subspace.projector(added.dtype) if mean.drive is None else mean.drive
        return steady_covariance(mean.safe, mean.spectrum, own + self.subspace.centred(jnp.diag(added)), mean.measure)

    def _open_loop(self) -> LinearMap:
        """A, at the price of three matrix products. It is never formed."""
        spectrum = self.mean.spectrum
        numerator, damping = coupled_modes(spectrum.values, self.mean.safe.tau, self.mean.measure)
        kernel = numerator / damping

        def amplify(noise: PerNode) -> PerNode:
            in_modes = matmul(spectrum.vectors.T * noise[None, :], spectrum.vectors)
            return self._added_noise(spectrum.from_modes(kernel * in_modes))

        return amplify


def _imbalance(added: PerNode, loop: Feedback) -> PerNode:
    """Zero for the noise that the loop adds."""
    return added - loop._added_noise(loop._covariance_under(added))


def _around_the_loop(operator: LinearMap, right: PerNode, loop: Feedback) -> PerNode:
    """(I - A)⁻¹ · right, where `operator` is I - A with its derivatives."""
    forwards = jax.lax.stop_gradient(loop)._open_loop()

    def backwards(weights: PerNode) -> PerNode:
        return jax.linear_transpose(forwards, weights)(weights)[0]

    return jax.lax.custom_linear_solve(
        operator,
        right,
        solve=lambda _, right: _closed_loop(forwards, right),
        transpose_solve=lambda _, right: _closed_loop(backwards, right),
    )


class _Krylov(NamedTuple):
    """The directions tried so far, and their orthonormal images under I - A."""

    solution: PerNode
    residual: PerNode
    directions: Float[Array, "steps n"]
    images: Float[Array, "steps n"]
    steps: Int[Array, ""]


def _closed_loop(amplify: LinearMap, noise: PerNode) -> PerNode:
    """The s with s = noise + A s, by conjugate residuals. They give GMRES's iterates, and compile far sooner."""
    allowed = float(jnp.finfo(noise.dtype).eps) ** 0.75 * jnp.linalg.norm(noise)

    def is_short(state: _Krylov) -> Bool[Array, ""]:
        return (jnp.linalg.norm(state.residual) > allowed) & (state.steps < _MOST_STEPS)

    def step(state: _Krylov) -> _Krylov:
        image = state.residual - amplify(state.residual)
        overlaps = matmul(state.images, image)
        direction = state.residual - matmul(overlaps, state.directions)
        image -= matmul(overlaps, state.images)
        length = jnp.linalg.norm(image)
        scale = jnp.where(length > 0, 1 / length, 0)
        advance = scale**2 * jnp.sum(state.residual * image)
        slot = state.steps % _KRYLOV_SIZE  # the oldest direction gives way
        return _Krylov(
            state.solution + advance * direction,
            state.residual - advance * image,
            state.directions.at[slot].set(scale * direction),
            state.images.at[slot].set(scale * image),
            state.steps + 1,
        )

    none_yet = jnp.zeros((_KRYLOV_SIZE, len(noise)), noise.dtype)
    return jax.lax.while_loop(is_short, step, _Krylov(0 * noise, noise, none_yet, none_yet, jnp.int32(0))).solution


def _proves_stability(amplify: LinearMap, intensity: PerNode, subspace: Subspace) -> Bool[Array, ""]:
    """A positive s with A s < s shows that the spectral radius is below 1, however well the solver did."""
    shrinks = (intensity > 0) & (intensity - amplify(intensity) > 0.5)
    return jnp.all(shrinks | ~jnp.asarray(subspace.moving))
