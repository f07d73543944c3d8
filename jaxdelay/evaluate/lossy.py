"""The noise that lost packets add.

Each packet is lost with the chance p, and its term is then left out. With q = 1 - p, the mean follows qL, and the rest
acts as more noise at each node, of the intensity

    s_i = h p q Σ_{e at i} w_e² bᵀΣ b

where Σ is the covariance of the mean network under all the noise, this included. That is linear in s, with a map A
that has no negative entry. The variance is finite exactly when qL is stable and the spectral radius of A is below 1.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Flag, PerLink, PerNode, Scalar, Square, eps_of, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.differentiation import LinearMap, as_root
from jaxdelay.compute.loops import at_each
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.dense.covariance import coupled_modes, steady_covariance
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.matrices import laplacian_of, weight_on
from jaxdelay.evaluate.dense.spectrum import Decomposed
from jaxdelay.evaluate.evaluator import Delays, Evaluator, PerBranch, masked_slopes, stackwise
from jaxdelay.model.branches import Branches, across
from jaxdelay.model.parts import MODES
from jaxdelay.model.subspace import Subspace

_KRYLOV_SIZE = 64
_MOST_STEPS = 256
NODE_LIMIT = 3_000
"""A value takes some fifty products of dense matrices, and its gradient three times as many."""


class Feedback(NamedTuple):
    """The loop from the covariance to the noise and back.

    Attributes:
        mean: the decomposed mean network.
        jitter: h p q times the grounded or plain Laplacian of the squared weights. Its rows at the reference are zero.
    """

    mean: Decomposed
    jitter: Square
    subspace: Subspace

    def covariance(self) -> tuple[Square, Flag]:
        """Σ, and whether it is finite."""
        fixed = jax.lax.stop_gradient(self)
        amplify = fixed._open_loop()
        ones = jnp.asarray(self.subspace.moving).astype(self.jitter.dtype)
        intensity = _closed_loop(amplify, ones)
        stable = self.mean.is_finite & _proves_stability(amplify, intensity, self.subspace)
        # An unstable loop is opened, so that nothing below can overflow.
        loop = self._replace(jitter=jnp.where(stable, self.jitter, 0))

        if self.mean.driven is None:
            added = jnp.where(stable, intensity - ones, 0)
        else:
            first_round = fixed._added_noise(fixed._covariance_under(0 * ones))
            added = _closed_loop(amplify, jnp.where(stable, first_round, 0))
        return loop._covariance_under(as_root(_imbalance, _around_the_loop, added, loop)), stable

    def is_stable(self) -> Flag:
        """Whether the variance is finite."""
        amplify = self._open_loop()
        intensity = _closed_loop(amplify, jnp.asarray(self.subspace.moving).astype(self.jitter.dtype))
        return self.mean.is_finite & _proves_stability(amplify, intensity, self.subspace)

    def effort(self, sigma: Square, period: Scalar) -> Scalar:
        """That of the mean commands, and of their scatter, which is white."""
        L = self.mean.L
        return jnp.sum(L * matmul(L, sigma)) + self._added_noise(sigma).sum() / period

    def _added_noise(self, sigma: Square) -> PerNode:
        """Σ_j w_ij² (Σ_ii + Σ_jj - 2 Σ_ij) + g_i² Σ_ii, which the Laplacian J gives as 2 (JΣ)_ii - (J diag Σ)_i."""
        return 2 * jnp.sum(self.jitter * sigma, axis=1) - matmul(self.jitter, sigma.diagonal())

    def _covariance_under(self, added: PerNode) -> Square:
        mean = self.mean
        own = self.subspace.projector(added.dtype) if mean.driven is None else mean.driven.gram()
        return steady_covariance(mean, own + self.subspace.centred(jnp.diag(added)))

    def _open_loop(self) -> LinearMap:
        """A, at the price of three matrix products. It is never formed."""
        spectrum = self.mean.spectrum
        numerator, damping = coupled_modes(spectrum.values, self.mean.measure)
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
    allowed = eps_of(noise) ** 0.75 * jnp.linalg.norm(noise)

    def is_short(state: _Krylov) -> Flag:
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


def _proves_stability(amplify: LinearMap, intensity: PerNode, subspace: Subspace) -> Flag:
    """A positive s with A s < s shows that the spectral radius is below 1, however well the solver did."""
    shrinks = (intensity > 0) & (intensity - amplify(intensity) > 0.5)
    return jnp.all(shrinks | ~jnp.asarray(subspace.moving))


@pytree
class Lossy(Evaluator):
    """The variance in mean square. It is +inf where that grows without bound, even if the mean is stable."""

    TAKES = MODES

    @quick_jit
    @stackwise()
    def value(self, tau: Delays) -> Delays:
        return at_each(partial(self._value_of, *self._matrices()), tau)

    @quick_jit
    @stackwise()
    def margin(self) -> Scalar:
        """Bisection between no delay and the mean network's margin, on whole numbers of periods."""
        fixed = jax.lax.stop_gradient(self)
        period = fixed.system.clock.period
        matrices = fixed._matrices()
        mean_margin = fixed._mean(matrices[0]).margin()

        def halve(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            stable, unstable = bracket
            middle = jnp.floor((stable + unstable) / 2)
            holds = fixed._feedback(*matrices, middle * period).is_stable()
            return jnp.where(holds, middle, stable), jnp.where(holds, unstable, middle)

        def is_wide(bracket: tuple[Scalar, Scalar]) -> Flag:
            # Past the last whole number that the floats can tell apart, halving would never end.
            return bracket[1] - bracket[0] > jnp.maximum(1, 4 * jnp.finfo(self.dtype).eps * bracket[1])

        has_limit = mean_margin < jnp.inf
        too_long = jnp.where(has_limit, jnp.round(mean_margin / period), 0) + 1
        periods, _ = jax.lax.while_loop(is_wide, halve, (0 * too_long, too_long))
        return jnp.where(has_limit, periods * self.system.clock.period, jnp.inf)

    @quick_jit
    @stackwise()
    def covariance(self, tau: Scalar) -> Square:
        sigma, stable = self._feedback(*self._matrices(), tau).covariance()
        return jnp.where(stable, sigma, jnp.inf)

    @quick_jit
    @stackwise()
    def node_variance(self, tau: Scalar) -> PerNode:
        return Evaluator.node_variance(self, tau)

    @quick_jit
    @stackwise()
    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        ends = branches.ends
        matrices = self._matrices()
        value, gradients = jax.value_and_grad(self._value_of, (0, 1))(*matrices, tau)
        in_weights, in_squares = (across(gradient + gradient.T, ends) / 2 for gradient in gradients)
        present = weight_on(matrices[0], self.system.leaders, ends)
        return masked_slopes(self.system, ends, in_weights + 2 * present * in_squares, value < jnp.inf)

    @quick_jit
    @stackwise()
    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        """A branch changes the noise at every node, so no update of low rank follows it."""
        return Evaluator.gain(self, tau, changes)

    @quick_jit
    def curvature(self, tau: Scalar) -> PerLink:
        """That of the mean network, with every mode in sight."""
        return Dense(self.system.mean()).curvature(tau)

    @property
    def _delivered(self) -> Scalar:
        return 1 - jnp.asarray(self.system.packet_loss, self.dtype)

    def _matrices(self) -> tuple[Square, Square]:
        """The Laplacians of the weights and of their squares."""
        system = self.system
        weights = jnp.where(system.is_valid() & system.link_mask, system.weights, 0)
        return laplacian_of(self.n, system.edges, weights), laplacian_of(self.n, system.edges, weights**2)

    def _mean(self, of_weights: Square) -> Dense:
        # The mean has no loss left to be checked, so an impossible one must spoil its matrix.
        laplacian = self._delivered * of_weights + jnp.where(self.system.is_valid(), 0, jnp.inf)
        return Dense(self.system.mean(), self.output, self.noise, laplacian=laplacian)

    def _feedback(self, of_weights: Square, of_squares: Square, tau: Scalar) -> Feedback:
        system = self.system
        subspace = system.subspace
        squared_gains = None if system.leaders is None else jnp.where(subspace.moving, system.leaders, 0) ** 2
        mean = self._mean(of_weights).decomposed(tau)
        scatter = system.clock.period * (1 - self._delivered) * self._delivered
        jitter = jnp.where(mean.is_finite, scatter * subspace.grounded(of_squares, squared_gains), 0)
        return Feedback(mean, jitter, subspace)

    def _value_of(self, of_weights: Square, of_squares: Square, tau: Scalar) -> Scalar:
        feedback = self._feedback(of_weights, of_squares, tau)
        sigma, stable = feedback.covariance()
        seen = feedback.mean.seen
        value = jnp.trace(sigma) if seen is None else jnp.sum(seen.gram() * sigma)
        blend = self.system.effort
        if blend is not None:
            value = blend.of_rho * value + blend.of_effort * feedback.effort(sigma, self.system.clock.period)
        return jnp.where(stable, value, jnp.inf)
