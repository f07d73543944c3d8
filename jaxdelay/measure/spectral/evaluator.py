"""The paper's model, answered from one dense decomposition."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdelay.errors import InputError
from jaxdelay.measure.arrays import Edges, PerLink, Scalar, Square, are_nodes, as_scalar
from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.evaluator import Assessment, Evaluator, resolved
from jaxdelay.measure.inputs import rows_sum_to_zero
from jaxdelay.measure.model import Model
from jaxdelay.measure.poles import EXACT, HALF_PI, NO_DELAY, SURROGATE, Measure, Term
from jaxdelay.measure.spectral.covariance import lagged_covariance, steady_covariance
from jaxdelay.measure.spectral.derivatives import evaluate
from jaxdelay.measure.spectral.forms import Forms, bridge_threshold
from jaxdelay.measure.spectral.host import spectrum_of
from jaxdelay.measure.spectral.lambert import mode_rates
from jaxdelay.measure.spectral.matrices import across, drive, gram, sandwich, unweighted
from jaxdelay.measure.spectral.resolvents import resolvent, resolvent_in_modes
from jaxdelay.measure.spectral.screening import Safe, checked_spectrum, screen
from jaxdelay.measure.spectral.spectrum import Count, Spectrum, decompose, eigenvalue, real_nodes
from jaxdelay.network.delay import Delay
from jaxdelay.network.raw_graph import DENSE_LIMIT

if TYPE_CHECKING:
    from jaxdelay.measure.curve import Curve
    from jaxdelay.measure.objective import Objective, WeightTask
    from jaxdelay.measure.scorer import Scorer, SearchTask


def check_dense(n: int, question: str) -> None:
    """Refuse a question that needs a dense matrix of more nodes than fit."""
    if n > DENSE_LIMIT:
        raise InputError(
            f"{question} needs a dense matrix, which is limited to {DENSE_LIMIT:,} nodes, not {n:,}; "
            "rho_ss, delay_margin, node_variance, sensitivity and link_gain run on the sparse evaluator"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectral(Evaluator):
    """Evaluates the Laplacian `L`, whose nodes past `node_count` are padding with rows of zeros."""

    L: Square
    node_count: Count = None

    @property
    def n(self) -> int:
        return len(self.L)

    @property
    def dtype(self) -> np.dtype:
        return self.L.dtype

    def screened(
        self, tau: Scalar, *, values_suffice: bool = False
    ) -> tuple[Safe, Spectrum, Square | None, Square | None]:
        """What is safe to compute with: L and τ, the spectrum, L_o, and M B Bᵀ M."""
        safe, spectrum = screen(self.L, tau, self.node_count, values_suffice=values_suffice)
        real, output, noise, sound = real_nodes(self.n, self.node_count), self.output, self.noise, jnp.array(True)
        if output is not None:
            output = jnp.where(real[None, :], output, 0)
            sound &= rows_sum_to_zero(output)
            output = jnp.where(sound, output, 0)
        if noise is not None:
            noise = jnp.where(real if noise.ndim == 1 else real[:, None], noise, 0)
            sound &= jnp.isfinite(noise).all()
            noise = jnp.where(sound, noise, 0)
        return safe._replace(finite=safe.finite & sound), spectrum, gram(output), drive(noise)

    @quick_jit
    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        def at(tau: Scalar) -> Scalar:
            safe, spectrum, Lo, driven = self.screened(tau, values_suffice=self.output is None and self.noise is None)
            if Lo is not None and driven is not None:
                return safe.or_else(jnp.sum(Lo * steady_covariance(safe, spectrum, driven)))
            # Duality: noise B seen through M is as loud as unit noise seen through BᵀM.
            return safe.or_else(evaluate(measure, 0, spectrum, safe.L, safe.tau, driven if Lo is None else Lo))

        return jnp.vectorize(at)(tau)

    @quick_jit
    def margin(self) -> Scalar:
        L, spectrum, valid = checked_spectrum(self.L, self.node_count, values_suffice=True)
        largest = eigenvalue(spectrum, L, spectrum.values[-1])
        margin = jnp.where(largest > 0, HALF_PI / jnp.where(largest > 0, largest, 1), jnp.inf)
        return jnp.where(valid & (spectrum.values[0] >= 0), margin, 0)

    @quick_jit
    def covariance(self, tau: Scalar) -> Square:
        safe, spectrum, _, driven = self.screened(tau)
        return safe.or_else(steady_covariance(safe, spectrum, driven))

    @quick_jit
    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        return self.covariance(tau).diagonal()

    @quick_jit
    def delay_lyapunov(self, tau: Scalar, lags: Float[Array, " lags"]) -> Float[Array, "lags n n"]:
        """The delay Lyapunov matrix at each lag."""
        return lagged_covariance(*self.screened(tau)[:3], lags)

    @quick_jit
    def settling_rate(self, tau: Scalar) -> Scalar:
        """The rate of the slowest mode or of the fastest, whichever settles later; -inf for invalid input."""
        L, spectrum, valid = checked_spectrum(self.L, self.node_count)
        slowest, fastest = (eigenvalue(spectrum, L, spectrum.values[end]) for end in (0, -1))
        slowest = jnp.where(spectrum.is_resolved() | (spectrum.values[0] < 0), slowest, 0)
        rates = mode_rates(jnp.stack([slowest, fastest]), jnp.where(tau >= 0, tau, 0))
        return jnp.where(valid & (tau >= 0), rates.min(), -jnp.inf)

    @quick_jit
    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        if self.output is not None and self.noise is not None:
            value, gradient = jax.value_and_grad(lambda L: replace(self, L=L).value(tau))(self.L)
            slopes, finite = across(gradient + gradient.T, edges) / 2, (value < jnp.inf) & are_nodes(edges, self.n)
        else:
            safe, forms = self._forms(measure, tau, edges)
            slopes, finite = forms.slope(measure, safe.tau), safe.finite
        return jnp.where(finite, jnp.where(self._are_real(edges), slopes, 0), jnp.inf)

    @quick_jit
    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        safe, forms = self._forms(measure, tau, edges)
        present = -safe.L[edges[:, 0], edges[:, 1]]
        removed = (present > 0) & (present + weights <= 4 * float(jnp.finfo(self.dtype).eps) * present)
        hops = across(resolvent(unweighted(jax.lax.stop_gradient(safe.L)), NO_DELAY, self.node_count), edges)
        allowed = self._are_real(edges) & ~(removed & (1 - hops < bridge_threshold(self.n)))
        return safe.or_else(jnp.where(allowed, -forms.change(measure, safe.tau, weights), -jnp.inf), -jnp.inf)

    @quick_jit
    def stability_weight(self, tau: Scalar, edges: Edges) -> PerLink:
        """The added weight at which each link makes the network unstable."""
        safe, forms = self._forms(SURROGATE, tau, edges)
        load = safe.tau * forms.resistance[1]
        weights = jnp.where(load > 0, 1 / jnp.where(load > 0, load, 1), jnp.inf)
        return jnp.where(safe.finite & self._are_real(edges), weights, 0)

    @quick_jit
    def gain_bound(self, tau: Scalar, edges: Edges) -> PerLink:
        """The most that each link can lower ρ̃."""
        safe, (resistance, biharmonic, seen) = self._forms(SURROGATE, tau, edges)
        resistance = [jnp.where(form > 0, form, 1) for form in resistance]  # a node paired with itself gains nothing
        bound = (biharmonic[0] / resistance[0] - SURROGATE.c1 * safe.tau * seen / resistance[1]) / 2
        return safe.or_else(jnp.where(self._are_real(edges), bound, 0))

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

    def curve(self, model: Model) -> "Curve":
        from jaxdelay.measure.spectral.curve import curve_of

        return curve_of(self, model)

    def scorer(self, task: "SearchTask") -> "Scorer":
        from jaxdelay.measure.spectral.scorer import scorer_of

        return scorer_of(self, task)

    def objective(self, task: "WeightTask") -> "Objective":
        from jaxdelay.measure.spectral.objective import objective_of

        return objective_of(self, task)

    def doubt(self, value: np.ndarray) -> str:
        if np.isinf(value).all() and self._is_beyond_precision():
            return f"the weights span too many decades for {self.dtype}, so +inf stands for a value that is not known"
        return ""

    @quick_jit
    def _is_beyond_precision(self) -> Bool[Array, ""]:
        """Whether the links connect the network, though its weights span too many decades to show it."""
        L, spectrum, _ = checked_spectrum(self.L, self.node_count)
        return (
            ~spectrum.is_resolved()
            & (spectrum.values[0] >= 0)
            & decompose(unweighted(L), self.node_count).is_resolved()
        )

    def _are_real(self, edges: Edges) -> Bool[Array, " m"]:
        return are_nodes(edges, self.n if self.node_count is None else self.node_count)

    def _forms(self, measure: Measure, tau: Scalar, edges: Edges) -> tuple[Safe, Forms]:
        safe, spectrum, Lo, driven = self.screened(tau)
        Lo = driven if Lo is None else Lo

        def of_term(term: Term) -> tuple[PerLink, PerLink]:
            inverse = resolvent_in_modes(spectrum, safe.L, term.offset, term.slope)
            return across(inverse, edges), across(sandwich(inverse, Lo), edges)

        # Not in a `lax.map`, where a second derivative would lose the resolvent's own rule.
        terms = measure.stacked_terms(safe.tau)
        resistance, biharmonic = zip(*(of_term(Term(*term)) for term in zip(*terms, strict=True)), strict=True)
        seen = jnp.where(edges[:, 0] == edges[:, 1], 0, 2).astype(self.dtype) if Lo is None else across(Lo, edges)
        forms = Forms(resistance, biharmonic, seen)
        return safe._replace(finite=safe.finite & are_nodes(edges, self.n)), forms
