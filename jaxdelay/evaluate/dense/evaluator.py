"""A model that has modes, answered from one dense decomposition."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, PerNode, Scalar, Square, are_nodes, as_scalar, is_traced
from jaxdelay.compute.backend import quick_jit
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense.covariance import lagged_covariance, steady_covariance
from jaxdelay.evaluate.dense.derivatives import evaluate
from jaxdelay.evaluate.dense.host import spectrum_of
from jaxdelay.evaluate.dense.lambert import mode_rates
from jaxdelay.evaluate.dense.matrices import across, drive, gram, laplacian_of, sandwich, unweighted
from jaxdelay.evaluate.dense.resolvents import resolvent, resolvent_in_modes
from jaxdelay.evaluate.dense.screening import Safe, checked_spectrum, screen
from jaxdelay.evaluate.dense.spectrum import Count, Spectrum, decompose, eigenvalue
from jaxdelay.evaluate.evaluator import Answer, Assessment, Evaluator, resolved
from jaxdelay.evaluate.forms import Forms, bridge_threshold
from jaxdelay.model.clock import CONTINUOUS, Clock
from jaxdelay.model.inputs import Noise, Output, is_output
from jaxdelay.model.measure import EXACT, NO_DELAY, SURROGATE, Measure
from jaxdelay.model.model import Model
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System
from jaxdelay.network.delay import Delay
from jaxdelay.network.raw_graph import DENSE_LIMIT


def check_dense(n: int, question: str) -> None:
    """Refuse a question that needs a dense matrix of more nodes than fit."""
    if n > DENSE_LIMIT:
        raise InputError(
            f"{question} needs a dense matrix, which is limited to {DENSE_LIMIT:,} nodes, not {n:,}; "
            "rho_ss, delay_margin, node_variance, sensitivity and link_gain run on the sparse evaluator"
        )


class Grounding(NamedTuple):
    """What a matrix with leaders was made from. It no longer shows its links to the nodes that are the reference."""

    laplacian: Square
    leaders: PerNode


class Decomposed(NamedTuple):
    """What is safe to compute with. `safe.tau` is the delay that goes with `measure`, and `drive` is M B Bᵀ M."""

    safe: Safe
    spectrum: Spectrum
    gram: Square | None
    drive: Square | None
    measure: Measure

    @property
    def signal(self) -> Square | None:
        """L_o where only one of the two is given. By duality, noise B gives the ρ_ss of unit noise seen through BᵀM."""
        return self.drive if self.gram is None else self.gram


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectral(Evaluator):
    """Evaluates x' = -L x. Its nodes past `node_count` are padding. They and the reference have rows of zeros."""

    L: Square
    node_count: Count = None
    grounding: Grounding | None = None
    clock: Clock = CONTINUOUS

    @classmethod
    def of(
        cls, system: System, output: Output = None, noise: Noise = None, laplacian: Square | None = None
    ) -> "Spectral":
        """Of a system that has modes, without its packet loss. `laplacian` stands in for that of its links."""
        if laplacian is None and system.leaders is None:
            return cls(output, noise, laplacian_of(system), system.node_count, None, system.clock)
        laplacian = laplacian_of(system) if laplacian is None else laplacian
        grounding = None if system.leaders is None else Grounding(laplacian, system.leaders)
        return cls(output, noise, _grounded(system, laplacian), system.node_count, grounding, system.clock)

    def scaled(self, factor: Scalar) -> "Spectral":
        """With every weight and every finite gain multiplied by a positive factor."""
        grounding = self.grounding
        if grounding is not None:  # of the gains, only which are zero or infinite is read again
            grounding = grounding._replace(laplacian=factor * grounding.laplacian)
        return replace(self, L=factor * self.L, grounding=grounding)

    @property
    def n(self) -> int:
        return len(self.L)

    @property
    def dtype(self) -> np.dtype:
        return self.L.dtype

    @property
    def is_sampled(self) -> bool:
        return self.clock.period is not None

    @property
    def subspace(self) -> Subspace:
        return Subspace.of(self.n, self.node_count, None if self.grounding is None else self.grounding.leaders)

    def decomposed(self, tau: Scalar, measure: Measure = EXACT, *, values_suffice: bool = False) -> Decomposed:
        """Its modes, with stand-ins for whatever is invalid or unstable."""
        subspace = self.subspace
        measure, delay = self.clock.closed_form(tau, measure)
        safe, spectrum = screen(self.L, delay, subspace, measure, values_suffice=values_suffice)
        moving = jnp.asarray(subspace.moving)
        output = self.output
        noise = self.noise
        sound = jnp.array(True)
        if output is not None:
            output = jnp.where(moving[None, :], output, 0)
            sound &= is_output(output, subspace.drifts)
            output = jnp.where(sound, output, 0)
        if noise is not None:
            noise = jnp.where(moving if noise.ndim == 1 else moving[:, None], noise, 0)
            sound &= jnp.isfinite(noise).all()
            noise = jnp.where(sound, noise, 0)
        safe = safe._replace(finite=safe.finite & sound)
        return Decomposed(safe, spectrum, gram(output, subspace), drive(noise, subspace), measure)

    @quick_jit
    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        def at(tau: Scalar) -> Scalar:
            found = self.decomposed(tau, measure, values_suffice=self.output is None and self.noise is None)
            safe = found.safe
            if found.gram is not None and found.drive is not None:
                covariance = steady_covariance(safe, found.spectrum, found.drive, found.measure)
                return safe.or_else(jnp.sum(found.gram * covariance))
            return safe.or_else(evaluate(found.measure, 0, found.spectrum, safe.L, safe.tau, found.signal))

        return jnp.vectorize(at)(tau)

    def evaluate(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Answer:
        value = self.value(tau, measure)
        if is_traced(value) or not np.isinf(np.asarray(value)).all() or not self._is_beyond_precision():
            return Answer(value)
        doubt = f"the weights span too many decades for {self.dtype}, so +inf stands for a value that is not known"
        return Answer(value, doubt)

    @quick_jit
    def margin(self) -> Scalar:
        L, spectrum, valid = checked_spectrum(self.L, self.subspace, values_suffice=True)
        largest = eigenvalue(spectrum, L, spectrum.values[-1])
        has_limit = (largest > 0) & (self.subspace.mode_count > 0)
        margin = jnp.where(has_limit, self.clock.margin_at(jnp.where(has_limit, largest, 1)), jnp.inf)
        return jnp.where(valid & (spectrum.values[0] >= 0), margin, 0)

    @quick_jit
    def covariance(self, tau: Scalar) -> Square:
        found = self.decomposed(tau)
        return found.safe.or_else(steady_covariance(found.safe, found.spectrum, found.drive, found.measure))

    @quick_jit
    def node_variance(self, tau: Scalar) -> PerNode:
        return self.covariance(tau).diagonal()

    @quick_jit
    def delay_lyapunov(self, tau: Scalar, lags: Float[Array, " lags"]) -> Float[Array, "lags n n"]:
        """The delay Lyapunov matrix at each lag, in continuous time."""
        found = self.decomposed(tau)
        return lagged_covariance(found.safe, found.spectrum, found.gram, lags)

    @quick_jit
    def settling_rate(self, tau: Scalar) -> Scalar:
        """The rate of the slowest mode or of the fastest, whichever settles later; -inf for invalid input."""
        L, spectrum, valid = checked_spectrum(self.L, self.subspace)
        slowest = eigenvalue(spectrum, L, spectrum.values[0])
        slowest = jnp.where(spectrum.is_resolved() | (spectrum.values[0] < 0), slowest, 0)
        fastest = eigenvalue(spectrum, L, spectrum.values[-1])
        rates = mode_rates(jnp.stack([slowest, fastest]), jnp.where(tau >= 0, tau, 0), self.clock)
        return jnp.where(valid & (tau >= 0), rates.min(), -jnp.inf)

    @quick_jit
    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        if self.output is not None and self.noise is not None:
            value, gradient = jax.value_and_grad(lambda L: replace(self, L=L).value(tau))(self.L)
            slopes = across(gradient + gradient.T, edges) / 2
            finite = (value < jnp.inf) & are_nodes(edges, self.n)
        else:
            found, forms = self._forms(measure, tau, edges)
            slopes = forms.slope(found.measure, found.safe.tau)
            finite = found.safe.finite
        return jnp.where(finite, jnp.where(self._are_real(edges), slopes, 0), jnp.inf)

    @quick_jit
    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        found, forms = self._forms(measure, tau, edges)
        safe = found.safe
        laplacian = jax.lax.stop_gradient(safe.L if self.grounding is None else self.grounding.laplacian)
        present = -laplacian[edges[:, 0], edges[:, 1]]
        removed = (present > 0) & (present + weights <= 4 * float(jnp.finfo(self.dtype).eps) * present)
        # With every weight 1, rounding cannot hide a bridge.
        hops = across(resolvent(self._unweighted(laplacian), NO_DELAY, self.subspace), edges)
        allowed = self._are_real(edges) & ~(removed & (1 - hops < bridge_threshold(self.n + 1)))
        gains = -forms.change(found.measure, safe.tau, weights)
        return safe.or_else(jnp.where(allowed, gains, -jnp.inf), -jnp.inf)

    @quick_jit
    def feed_gain(self, tau: Scalar, nodes: Int[Array, " k"], gains: Float[Array, " k"]) -> Float[Array, " k"]:
        assert self.grounding is not None
        # A feed is a link to a node that does not move, so it has b = e_i.
        found, forms = self._forms_by(EXACT, tau, lambda matrix: matrix.diagonal()[nodes])
        present = self.grounding.leaders[nodes]
        removed = (present > 0) & (present + gains <= 4 * float(jnp.finfo(self.dtype).eps) * present)
        hops = resolvent(self._unweighted(self.grounding.laplacian), NO_DELAY, self.subspace).diagonal()[nodes]
        allowed = jnp.asarray(self.subspace.moving)[nodes] & ~(removed & (1 - hops < bridge_threshold(self.n + 1)))
        change = forms.feed_change(found.measure, found.safe.tau, gains)
        return found.safe.or_else(jnp.where(allowed, -change, -jnp.inf), -jnp.inf)

    @quick_jit
    def stability_weight(self, tau: Scalar, edges: Edges) -> PerLink:
        """The added weight at which each link makes the network unstable."""
        found, forms = self._forms(SURROGATE, tau, edges)
        load = found.safe.tau * forms.resistance[1]
        weights = jnp.where(load > 0, 1 / jnp.where(load > 0, load, 1), jnp.inf)
        return jnp.where(found.safe.finite & self._are_real(edges), weights, 0)

    @quick_jit
    def gain_bound(self, tau: Scalar, edges: Edges) -> PerLink:
        """The most that each link can lower ρ̃."""
        found, (resistance, biharmonic, seen) = self._forms(SURROGATE, tau, edges)
        resistance = [jnp.where(form > 0, form, 1) for form in resistance]  # a node paired with itself gains nothing
        linear_gain = jnp.maximum(-found.measure.c1, 0) * found.safe.tau * seen / resistance[1]
        bound = (biharmonic[0] / resistance[0] + linear_gain) / 2
        return found.safe.or_else(jnp.where(self._are_real(edges), bound, 0))

    def assess(self, model: Model, delay: Delay) -> Assessment:
        spectrum = self.modes(model)
        margin = model.margin_at(float(spectrum.values[-1]))
        tau = resolved(delay, margin)
        measure, lag = model.closed_form(tau)
        if not spectrum.values[0] > np.finfo(self.dtype).eps * spectrum.values[-1]:
            doubt = f"the weights span too many decades for {self.dtype}; raise the faintest ones or drop them"
            return Assessment(tau, margin, spectrum.rho(lag, measure), doubt)
        if not model.is_convex:
            return Assessment(tau, margin, float(self.value(as_scalar(tau))))
        return Assessment(tau, margin, spectrum.rho(lag, measure))

    def modes(self, model: Model) -> Spectrum:
        """Its spectrum on the host, without vectors, as the output of its `model` sees it. It is computed once."""
        known = vars(self)
        if "_modes" not in known:
            known["_modes"] = spectrum_of(np.asarray(self.L), model.gram, model.subspace)
        return known["_modes"]

    @quick_jit
    def _is_beyond_precision(self) -> Bool[Array, ""]:
        """Whether the links connect the network, though its weights span too many decades to show it."""
        L, spectrum, valid = checked_spectrum(self.L, self.subspace)
        links = self._unweighted(L if self.grounding is None else self.grounding.laplacian)
        is_connected = valid & decompose(links, self.subspace).is_resolved()
        return is_connected & ~spectrum.is_resolved() & (spectrum.values[0] >= 0)

    def _unweighted(self, laplacian: Square) -> Square:
        """Its matrix with every weight and every finite gain 1."""
        gains = None if self.grounding is None else jnp.sign(self.grounding.leaders)
        return self.subspace.grounded(unweighted(laplacian), gains)

    def _are_real(self, edges: Edges) -> Bool[Array, " m"]:
        return are_nodes(edges, self.n if self.node_count is None else self.node_count)

    def _forms(self, measure: Measure, tau: Scalar, edges: Edges) -> tuple[Decomposed, Forms]:
        found, forms = self._forms_by(measure, tau, lambda matrix: across(matrix, edges))
        safe = found.safe._replace(finite=found.safe.finite & are_nodes(edges, self.n))
        return found._replace(safe=safe), forms

    def _forms_by(self, measure: Measure, tau: Scalar, form: Callable[[Square], Array]) -> tuple[Decomposed, Forms]:
        """`form` gives bᵀX b for each of the vectors b in question."""
        found = self.decomposed(tau, measure)
        resistance = []
        biharmonic = []
        for _, offset, slope in zip(*found.measure.stacked_terms(found.safe.tau), strict=True):
            inverse = resolvent_in_modes(found.spectrum, found.safe.L, offset, slope)
            resistance.append(form(inverse))
            biharmonic.append(form(sandwich(inverse, found.signal)))
        every_node = jnp.diag(jnp.asarray(self.subspace.moving).astype(self.dtype))
        return found, Forms(resistance, biharmonic, form(every_node if found.signal is None else found.signal))


@quick_jit
def _grounded(system: System, laplacian: Square) -> Square:
    L = system.subspace.grounded(laplacian, system.leaders)
    # The mark of an invalid system must outlast the zeros at the reference.
    return L.at[0, 0].add(jnp.where(system.is_valid(), 0, jnp.inf))
