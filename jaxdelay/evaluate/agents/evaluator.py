"""Like agents, from one dense decomposition: ρ_ss = Σ Δ_i f(λ_i), with each mode's variance f in closed form."""

from dataclasses import replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdelay.compute.arrays import PerNode, Scalar, Square, eps_of, is_traced, matmul
from jaxdelay.compute.backend import eager_or_compiled, needs_jax, stop_gradient, xp
from jaxdelay.compute.differentiation import with_derivatives
from jaxdelay.compute.loops import at_each
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.agents.integral import InTheModes
from jaxdelay.evaluate.agents.mode import Modes
from jaxdelay.evaluate.agents.network import Decomposed, rho_of
from jaxdelay.evaluate.dense.derivatives import eigenvalue
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Answer, Delays, Evaluator, PerBranch, Taylor, masked_slopes, stackwise
from jaxdelay.evaluate.frequency.changes import Changes
from jaxdelay.evaluate.frequency.evaluator import Frequency, check_integral
from jaxdelay.evaluate.frequency.loop import with_least_lag
from jaxdelay.evaluate.frequency.variance import Accuracy
from jaxdelay.model.branches import Branches, across, differences
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.parts import Support
from jaxdelay.model.signal import Signal, screened


@pytree
class Modal(Evaluator):
    """It keeps a `Spectrum`. The gains of branches, and the covariance under noise, take an integral over the modes.

    Their derivatives are those of the dense integral, and have its limit on the nodes.
    """

    TAKES = Support("agent leaders output", "agent leaders effort noise")

    @property
    def work_size(self) -> int:
        """It takes a dense matrix, however few the links."""
        return self.n**2

    def value(self, tau: Delays) -> Delays:
        return self._value(tau)[0]

    def evaluate(self, tau: Delays) -> Answer:
        value, error = self._value(tau)
        if is_traced(error) or np.max(np.asarray(error), initial=0) <= (1e-6 if self.dtype.itemsize == 8 else 1e-2):
            return Answer(value)
        reason = "the network is very near its margin, or its weights span many decades"
        return Answer(value, f"rho_ss may be off by a relative {np.max(np.asarray(error)):.0e}: {reason}")

    @eager_or_compiled
    @stackwise()
    def margin(self) -> Scalar:
        L, spectrum, a, k, *_, is_valid = self.seeing()._network(values_suffice=True)
        margins, frequencies = Modes.of(a, k, spectrum.values).crossings()
        first = margins.argmin()
        margin = xp.where(is_valid, xp.where(self.system.subspace.mode_count > 0, margins[first], np.inf), 0)
        crosses = (margin > 0) & (margin < np.inf)

        def smooth(inputs: tuple, _varies: object) -> Scalar:
            L, spectrum, a, k, value, frequency, crosses = inputs
            # With no crossing, the derivative is taken for an integrator under unit feedback, and dropped.
            a = jnp.where(crosses, a, jnp.eye(len(a), dtype=a.dtype)[-1])
            k = jnp.where(crosses, k, jnp.eye(len(k), dtype=k.dtype)[0])
            deciding = jnp.where(crosses, eigenvalue(spectrum, L, value), 1)
            margins = Modes.of(a, k, deciding[None]).margins_at(jnp.where(crosses, frequency, 1)[None])
            return jnp.where(crosses, margins[0], 0)

        inputs = (L, spectrum, a, k, spectrum.values[first], frequencies[first], crosses)
        return with_derivatives(margin, smooth, inputs)

    def delay_slope(self, tau: Delays) -> Delays:
        return super().delay_slope(tau) if needs_jax(self, tau) else self._delay_slope(tau)

    def covariance(self, tau: Scalar) -> Square:
        return self._covariance(tau) if self.noise is None else _reported(*self._covariance_under_noise(tau))

    def node_variance(self, tau: Scalar) -> PerNode:
        # Only outside the transformations has the integral under noise a doubt to tell.
        return self._variances(tau) if is_traced(self) else super().node_variance(tau)

    @jax.jit
    @stackwise()
    def _variances(self, tau: Scalar) -> PerNode:
        return Evaluator.node_variance(self, tau)

    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        if _brings_latency(branches):
            return self.by_integral().sensitivity(tau, branches)
        return self._slopes(tau, branches.ends)

    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        if _brings_latency(changes) or self.system.effort is not None:
            return self.by_integral().gain(tau, changes)
        if not changes.size:
            return cast(Array, np.zeros(0, self.dtype))
        return _reported(*self._gains(tau, Branches(changes.ends, changes.weights)))

    @eager_or_compiled
    def expansion(self, tau: Scalar) -> Taylor:
        stable, is_finite = self._network().at(tau)
        found = stable.differences()
        gram = stable.gram
        rows = differences(stable.spectrum.vectors, self.system.edges)
        in_modes = xp.diag(found.first.diagonal()) if gram is None else gram * found.first
        value = xp.where(is_finite, xp.sum(stable.visibility * found.values), np.inf)
        return Taylor(value, xp.sum(matmul(rows, in_modes) * rows, axis=1), found.hessian(rows, gram))

    def by_integral(self) -> Frequency:
        """The evaluator of the same model that needs no modes."""
        check_integral(self.n)
        return Frequency(self.system, self.output, self.noise)

    def seeing(self, output: Output = None, noise: Noise = None) -> Self:
        """An output together with noise or the effort takes the integral."""
        seeing = replace(self, output=output, noise=noise)
        return seeing if self.TAKES.takes(seeing.parts) else cast(Self, seeing.by_integral())

    def sharing_work(self, tau: Scalar) -> Self:
        return replace(self, kept=self._links.sharing_work(tau).kept)

    @property
    def _links(self) -> Dense:
        """For what depends on the links and the leaders alone."""
        return Dense(self.system, kept=self.kept)

    def _network(self, *, values_suffice: bool = False) -> Decomposed:
        subspace = self.system.subspace
        L, spectrum, is_valid = self._links.checked_spectrum(values_suffice=values_suffice)
        output, noise, is_sound = screened(self.output, self.noise, subspace)
        sizes = abs(spectrum.values)
        # Negative weights may suit an agent, but then no factor sharpens an eigenvalue near zero.
        has_no_zero = spectrum.is_resolved() | (sizes.min() > 16 * self.n * eps_of(L) * sizes.max())
        a, k = map(xp.asarray, self.system.agent.polynomials(self.dtype))
        is_valid &= is_sound & has_no_zero & xp.isfinite(xp.concatenate([a, k])).all() & (a[len(k) :] != 0).any()
        values = xp.where(is_valid, spectrum.values, 1)
        k = xp.where(is_valid, k, 1)
        coupling = abs(values).max() * k[:, None]
        a = with_least_lag(xp.where(is_valid, a, 1)[:, None], len(k), coupling, xp.ones((), "int32"))[:, 0]
        signal = None if output is None and noise is None else Signal.of(output, noise, subspace, self.dtype)
        return Decomposed(L, spectrum._replace(values=values), a, k, signal, self.system.effort, is_valid)

    @eager_or_compiled
    @stackwise(has_aux=True)
    def _value(self, tau: Delays) -> tuple[Delays, Delays]:
        """With its relative error, which a mode near its margin magnifies."""
        network = self._network(values_suffice=self.output is None and self.noise is None)

        def at(tau: Scalar) -> tuple[Scalar, Scalar]:
            stable, is_finite = network.at(tau)
            rho = xp.where(is_finite, rho_of(stable), np.inf)
            # Where no node moves, the mode that stands in may be unstable.
            is_still = network.is_valid & (self.system.subspace.mode_count == 0)
            return xp.where(is_still, 0, rho), xp.where(is_still, 0, eps_of(tau) / stable.clearance.min())

        return at_each(at, tau)

    @eager_or_compiled
    def _delay_slope(self, tau: Delays) -> Delays:
        """With no derivative in L."""
        network = self._network()

        def at(tau: Scalar) -> Scalar:
            stable, is_finite = network.at(tau)
            return xp.where(is_finite, xp.sum(stable.visibility * stable.variances().delay_slopes), np.inf)

        return at_each(at, tau)

    @eager_or_compiled
    @stackwise()
    def _slopes(self, tau: Scalar, ends: Array) -> PerBranch:
        stable, is_finite = self._network().at(tau)
        return masked_slopes(self.system, ends, across(stable.gradient(), ends), is_finite)

    @eager_or_compiled
    @stackwise()
    def _covariance(self, tau: Scalar) -> Square:
        stable, is_finite = self.seeing().changed(effort=None)._network().at(tau)
        fixed = stop_gradient(stable)
        sigma = fixed.spectrum.from_modes(fixed.variances().values)
        sigma = with_derivatives(sigma, lambda stable, _: stable.spectrum.from_modes(stable.near()), stable)
        return xp.where(is_finite, sigma, np.inf)

    @eager_or_compiled
    @stackwise()
    def _covariance_under_noise(self, tau: Scalar) -> tuple[Square, Accuracy]:
        stable, is_finite = stop_gradient(self)._network().at(stop_gradient(tau))
        kernel, accuracy = InTheModes.of((stable.a, stable.k), stable.spectrum, stable.tau, is_finite).kernel()
        sigma = xp.where(is_finite, stable.spectrum.from_modes(kernel * cast(Array, stable.gram)), np.inf)
        sigma = with_derivatives(sigma, lambda given, _: given[0].by_integral().covariance(given[1]), (self, tau))
        return sigma, accuracy

    @eager_or_compiled
    @stackwise()
    def _gains(self, tau: Scalar, given: Branches) -> tuple[PerBranch, Accuracy]:
        fixed, fixed_tau, branches = stop_gradient((self, tau, given))
        branches, allowed = Frequency(fixed.system).screened_changes(branches)
        changes = Changes.of(fixed.system, fixed_tau, branches)
        # The count of roots would not tell: agents that are stable alone stay so when they are cut apart.
        allowed &= ~fixed._links.cuts(Branches(changes.ends, changes.weights))
        changes = changes.only(allowed)
        stable, is_finite = fixed._network().at(fixed_tau)
        modes = InTheModes.of(
            (stable.a, stable.k), stable.spectrum, stable.tau, is_finite, stable.seen, changes.heaviest
        )
        _, falls, accuracy = modes.gains(changes)
        falls = xp.where(allowed, falls, -np.inf)
        falls = with_derivatives(falls, lambda each, _: each[0].by_integral().gain(*each[1:]), (self, tau, given))
        return falls, accuracy


def _reported(result: Array, accuracy: Accuracy) -> Array:
    return Answer(result, accuracy.doubt()).reported()


def _brings_latency(branches: Branches) -> bool:
    """A branch with a delay of its own would mix the modes."""
    return branches.latency is not None and (is_traced(branches.latency) or bool(np.any(np.asarray(branches.latency))))
