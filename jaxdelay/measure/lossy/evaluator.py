"""Packet loss, answered from one dense decomposition of the mean network."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdelay.errors import InputError
from jaxdelay.measure.arrays import Edges, PerLink, PerNode, Scalar, Square, are_nodes
from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.evaluator import LinkEvaluator
from jaxdelay.measure.lossy.feedback import Feedback
from jaxdelay.measure.poles import EXACT, Measure
from jaxdelay.measure.spectral.evaluator import Spectral
from jaxdelay.measure.spectral.matrices import across, laplacian
from jaxdelay.measure.spectral.resolvents import link_curvature, resolvent

NODE_LIMIT = 3_000
"""A value takes some fifty products of dense matrices, and its gradient three times as many."""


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
