"""Every case of a worst case, with its derivatives and those of any mix of them, from one dense decomposition."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Scalar, matmul
from jaxdelay.compute.backend import eager_or_compiled, quick_jit, xp
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.dense.spectrum import Couplings, Decomposed
from jaxdelay.evaluate.resolvents import Forms
from jaxdelay.model.branches import across, at_ends, differences
from jaxdelay.model.measure import Measure, with_few_poles
from jaxdelay.weights.cases import Failures, Nodes
from jaxdelay.weights.objective import Evaluation, Expansion, Variables, with_barrier
from jaxdelay.weights.worst import PerCase, Pull, WorstCase, smoothed

_InModes = Float[Array, "modes modes"]
_PROBES = 4


@dataclass(frozen=True)
class _DenseWorst(WorstCase):
    @property
    def compiling(self) -> Literal["quick"]:
        return "quick"

    @quick_jit
    def plain_values(self, x: Variables) -> PerCase:
        return self.cases(x)[0]

    @quick_jit
    def read(self, x: Variables, barrier: Scalar) -> Evaluation:
        return super().read(x, barrier)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        """Log-sum-exp adds the variance of the cases' slopes over its softness. Random signs sample that."""
        values, pull = self.cases(x)
        shares = smoothed(values, self.smoothing).shares

        def deviation(signs: PerCase) -> Variables:
            mix = signs * jnp.sqrt(shares)
            return pull(mix - mix.sum() * shares)

        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(values)))
        variance = jnp.mean(jax.lax.map(deviation, signs) ** 2, axis=0)
        return super().curvature(x, barrier) + variance / self.smoothing.softness

    def _decomposed(self, x: Variables) -> Decomposed:
        return self.intact.at(x).decomposed(self.intact.tau)

    def _rows(self, found: Decomposed) -> Float[Array, "size modes"]:
        """Those of the variables' links in the modes. The root of each unit makes them the rows of the variables."""
        return differences(found.spectrum.vectors, self.intact.evaluator.system.edges) * xp.sqrt(self.unit)[:, None]

    def _on_variables(self, found: Decomposed, gram: _InModes, more: _InModes | float = 0.0) -> Variables:
        """The gradient of Tr[L_o f(L)], with `more` added to that in L."""
        values = found.spectrum.values
        gradient = gram * found.measure.divided_difference(values[:, None], values[None]) + more
        return self.unit * across(found.spectrum.from_modes(gradient), self.intact.evaluator.system.edges)


@pytree
class DenseNodes(_DenseWorst, Nodes):
    """Each node's variance."""

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        evaluator = self.intact.evaluator
        moving = evaluator.system.subspace.moving
        if evaluator.noise is not None:
            variances, backwards = jax.vjp(lambda x: self.intact.at(x).node_variance(self.intact.tau), x)
            return jnp.where(moving, variances, -jnp.inf), lambda shares: backwards(shares)[0]

        found = self._decomposed(x)
        vectors = found.spectrum.vectors

        def pull(shares: PerCase) -> Variables:
            return self._on_variables(found, matmul(vectors.T * shares[None, :], vectors))

        variances = matmul(vectors**2, found.measure.of_mode(found.spectrum.values))
        return found.or_else(jnp.where(moving, variances, -jnp.inf)), pull

    def expand(self, x: Variables, shares: PerCase) -> Expansion:
        return self._expand(x, shares) if self.intact.evaluator.noise is None else super().expand(x, shares)

    @eager_or_compiled
    def _expand(self, x: Variables, shares: PerCase) -> Expansion:
        found = self._decomposed(x)
        values, _, vectors = found.spectrum
        measure = with_few_poles(found.measure)
        rows = self._rows(found)
        # A link acts on a node's variance by the square of the node's response to it, in each term.
        gradients = measure.polynomial(0, matmul(vectors, rows.T) ** 2)
        for factor, offset, slope in measure.terms():
            gradients -= factor * slope * matmul(vectors / (offset + slope * values[None, :]), rows.T) ** 2
        hessian = found.expansion(rows, matmul(vectors.T * shares[None, :], vectors)).hessian
        variances = matmul(vectors**2, found.measure.of_mode(values))
        variances = xp.where(self.intact.evaluator.system.subspace.moving, found.or_else(variances), -np.inf)
        return Expansion(variances, gradients, hessian, matmul(rows**2, 1 / values))


class _Failed(NamedTuple):
    """The cases in the basis of the modes, where the resolvents are diagonal. `links` has a row to each failure."""

    found: Decomposed
    measure: Measure
    gram: _InModes | None
    weights: PerCase
    links: Float[Array, "cases modes"]
    forms: Forms
    slacks: list[PerCase]
    values: PerCase


@pytree
class DenseFailures(_DenseWorst, Failures):
    """A failure takes w b bᵀ from L. That adds α (Ab)(Ab)ᵀ to each resolvent A, with α = s w / (1 - s w bᵀAb)."""

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        found, measure, gram, weights, links, forms, slacks, values = self._failed_in_modes(x)
        spectrum = found.spectrum
        is_default = gram is None
        gram = jnp.diag(spectrum.visibility) if gram is None else gram

        def pull(shares: PerCase) -> Variables:
            half = jnp.zeros_like(gram)
            for term, biharmonic, slack in zip(measure.terms(), forms.biharmonic, slacks, strict=True):
                resolvent = 1 / (term.offset + term.slope * spectrum.values[None, :])
                response = links * resolvent
                alpha = term.slope * weights / slack
                partner = resolvent * (response if is_default else matmul(response, gram))
                partner += (alpha * biharmonic / 2)[:, None] * response
                half -= term.factor * term.slope * matmul(response.T, (shares * alpha)[:, None] * partner)
            gradient = self._on_variables(found, shares.sum() * gram, half + half.T)
            # A link's weight has no part in the case where that link has failed.
            own = forms._replace(biharmonic=jnp.stack(forms.biharmonic) / jnp.stack(slacks) ** 2).slope(measure)
            return gradient - self.unit * jnp.zeros_like(x).at[self.rows].add(shares * own, mode="drop")

        return values, pull

    @eager_or_compiled
    def expand(self, x: Variables, shares: PerCase) -> Expansion:
        """In a case the couplings between variables are T + α t tᵀ and S + α (t pᵀ + p tᵀ), for vectors t and p."""
        found, measure, gram, weights, links, forms, slacks, values = self._failed_in_modes(x)
        eigenvalues = found.spectrum.values
        rows = self._rows(found)
        # A link's weight has no part in the case where that link has failed.
        survives = (self.rows[:, None] != xp.arange(len(x), dtype="int32")[None, :]).astype(x.dtype)
        own_shares = matmul(shares, 1 - survives)
        surviving_shares = shares.sum() - own_shares[:, None] - own_shares[None, :] + xp.diag(own_shares)

        gradients = survives * found.slopes(rows, gram)[None, :]
        half = xp.zeros((), x.dtype)
        resistances = []
        for place, (term, biharmonic, slack) in enumerate(zip(measure.terms(), forms.biharmonic, slacks, strict=True)):
            alpha = (term.slope * weights / slack)[:, None]
            t, s = (survives * each for each in Couplings.of(term, eigenvalues, links, rows, gram))
            p = s + alpha * biharmonic[:, None] * t / 2
            gradients -= 2 * term.factor * term.slope * alpha * t * p
            if place < 2:  # the far poles add little to the Hessian
                T, S = Couplings.of(term, eigenvalues, rows, rows, gram)
                mixed = shares[:, None] * alpha * t
                change = T * matmul(mixed.T, p) + S * matmul(mixed.T, t) / 2 + matmul((mixed * alpha * t).T, t * p)
                half = half + 2 * term.factor * term.slope**2 * (T * S * surviving_shares / 2 + change)
                resistances.append(T.diagonal() + xp.max(alpha * t**2, axis=0))
        return Expansion(values, gradients, half + half.T, resistances[0])

    def _failed_in_modes(self, x: Variables) -> _Failed:
        found = self._decomposed(x)
        spectrum = found.spectrum
        measure = with_few_poles(found.measure)
        signal = found.seen or found.driven
        seen = None if signal is None else signal.seen(spectrum.vectors)
        gram = found.signal_in_modes

        branches = self.intact.at(x).system.branches()
        weights = xp.where(self.is_case, at_ends(branches.weights, self.rows), 0)
        links = differences(spectrum.vectors, at_ends(branches.ends, self.rows))
        forms = spectrum.forms(measure, links, seen)
        visibility = spectrum.visibility if gram is None else gram.diagonal()
        values = xp.sum(visibility * found.measure.of_mode(spectrum.values)) + forms.change(measure, -weights)
        values = xp.where(self.is_case, found.or_else(values), -np.inf)
        return _Failed(found, measure, gram, weights, links, forms, forms.slacks(measure, -weights), values)

    def barrier_term(self, x: Variables, barrier: Scalar) -> tuple[Scalar, Variables]:
        """The guard is the sum of the cases with every mode in sight, so that it keeps each of them connected."""
        values, pull = replace(self, intact=replace(self.intact, evaluator=self.intact.evaluator.seeing())).cases(x)
        guard = jnp.sum(values, where=self.is_case)
        return with_barrier(0 * barrier, guard, barrier), barrier * pull(jnp.where(self.is_case, 1 / guard, 0))
