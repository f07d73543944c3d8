"""The noise that lost packets add.

Each packet is lost with the chance p, and its term is then left out. With q = 1 - p, the mean follows qL, and the rest
acts as more noise at each node, of the intensity

    s_i = h p q Σ_{e at i} w_e² bᵀΣ b

where Σ is the covariance of the mean network under all the noise, this included. That is linear in s, with a map A
that has no negative entry. The variance is finite exactly when qL is stable and the spectral radius of A is below 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, PerNode, Scalar, Square, are_nodes, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.differentiation import LinearMap, as_root
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense.covariance import coupled_modes, steady_covariance
from jaxdelay.evaluate.dense.evaluator import Decomposed, Spectral
from jaxdelay.evaluate.dense.matrices import across, laplacian
from jaxdelay.evaluate.dense.resolvents import link_curvature, resolvent
from jaxdelay.evaluate.evaluator import LinkEvaluator
from jaxdelay.model.measure import EXACT, Measure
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lossy(LinkEvaluator):
    """The variance in mean square. It is +inf where that grows without bound, even if the mean is stable."""

    @quick_jit
    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        _check_exact(measure)
        matrices = self._matrices()
        values = jax.lax.map(lambda tau: self._value_of(*matrices, tau), tau.ravel())
        return values.reshape(tau.shape)

    @quick_jit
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

        def is_wide(bracket: tuple[Scalar, Scalar]) -> Bool[Array, ""]:
            # Past the last whole number that the floats can tell apart, halving would never end.
            return bracket[1] - bracket[0] > jnp.maximum(1, 4 * jnp.finfo(self.dtype).eps * bracket[1])

        has_limit = mean_margin < jnp.inf
        too_long = jnp.where(has_limit, jnp.round(mean_margin / period), 0) + 1
        periods, _ = jax.lax.while_loop(is_wide, halve, (0 * too_long, too_long))
        return jnp.where(has_limit, periods * self.system.clock.period, jnp.inf)

    @quick_jit
    def covariance(self, tau: Scalar) -> Square:
        sigma, stable = self._feedback(*self._matrices(), tau).covariance()
        return jnp.where(stable, sigma, jnp.inf)

    def node_variance(self, tau: Scalar) -> PerNode:
        return self.covariance(tau).diagonal()

    @quick_jit
    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        _check_exact(measure)
        matrices = self._matrices()
        value, gradients = jax.value_and_grad(self._value_of, (0, 1))(*matrices, tau)
        in_weights, in_squares = (across(gradient + gradient.T, edges) / 2 for gradient in gradients)
        slopes = in_weights + 2 * _present(matrices[0], edges) * in_squares
        finite = (value < jnp.inf) & are_nodes(edges, self.n)
        return jnp.where(finite, jnp.where(self._are_real(edges), slopes, 0), jnp.inf)

    @quick_jit
    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        """A link changes the noise at every node, so each changed network is judged whole."""
        _check_exact(measure)
        of_weights, of_squares = self._matrices()

        def value_with(link: tuple[Array, Scalar, Scalar]) -> Scalar:
            pair, present, added = link
            unit = laplacian(self.n, pair[None], jnp.ones(1, self.dtype))
            return self._value_of(of_weights + added * unit, of_squares + added * (2 * present + added) * unit, tau)

        # The first link is none, so that one compiled program also gives today's value.
        links = (edges, _present(of_weights, edges), weights)
        values = jax.lax.map(value_with, jax.tree.map(lambda each: jnp.insert(each, 0, 0, axis=0), links))
        # The mean network tells exactly whether a removal cuts it.
        mean = replace(self._mean(of_weights), output=None, noise=None)
        in_the_mean = Spectral.link_gain(*jax.lax.stop_gradient((mean, tau, edges, weights * self._delivered)))
        allowed = (in_the_mean > -jnp.inf) & (values[0] < jnp.inf) & (values[1:] < jnp.inf)
        return jnp.where(allowed, values[0] - values[1:], -jnp.inf)

    @quick_jit
    def curvature(self, tau: Scalar) -> PerLink:
        """That of the mean network, with every mode in sight. The terms that guard it hold nearly all."""
        mean = self._mean(self._matrices()[0])
        measure, delay = self.clock.closed_form(tau)
        terms = measure.terms(delay)[:2]
        inverses = [resolvent(mean.L, term, self.subspace) for term in terms]
        return link_curvature(terms, inverses, None, self.system.edges)

    @property
    def _delivered(self) -> Scalar:
        return 1 - jnp.asarray(self.system.packet_loss, self.dtype)

    def _are_real(self, edges: Edges) -> Bool[Array, " m"]:
        return self.system.node_mask[edges].all(axis=1)

    def _matrices(self) -> tuple[Square, Square]:
        """The Laplacians of the weights and of their squares."""
        system = self.system
        weights = jnp.where(system.is_valid() & system.link_mask, system.weights, 0)
        edges = jnp.clip(system.edges, 0, self.n - 1)
        return laplacian(self.n, edges, weights), laplacian(self.n, edges, weights**2)

    def _mean(self, of_weights: Square) -> Spectral:
        return Spectral.of(self.system, self.output, self.noise, of_weights).scaled(self._delivered)

    def _feedback(self, of_weights: Square, of_squares: Square, tau: Scalar) -> Feedback:
        system = self.system
        subspace = system.subspace
        squared_gains = None if system.leaders is None else jnp.where(subspace.moving, system.leaders, 0) ** 2
        mean = self._mean(of_weights).decomposed(tau)
        scatter = system.clock.period * (1 - self._delivered) * self._delivered
        jitter = jnp.where(mean.safe.finite, scatter * subspace.grounded(of_squares, squared_gains), 0)
        return Feedback(mean, jitter, subspace)

    def _value_of(self, of_weights: Square, of_squares: Square, tau: Scalar) -> Scalar:
        feedback = self._feedback(of_weights, of_squares, tau)
        sigma, stable = feedback.covariance()
        gram = feedback.mean.gram
        return jnp.where(stable, jnp.trace(sigma) if gram is None else jnp.sum(gram * sigma), jnp.inf)


def _present(of_weights: Square, edges: Edges) -> PerLink:
    return jnp.where(edges[:, 0] == edges[:, 1], 0, -of_weights[edges[:, 0], edges[:, 1]])


def _check_exact(measure: Measure) -> None:
    if measure != EXACT:
        raise InputError("the surrogate has no meaning under packet loss; use the exact measure")
