"""Every case of a worst case, with the gradient of any mix of them, from one dense decomposition."""

from dataclasses import dataclass, replace
from typing import Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdelay.compute.arrays import Scalar, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.pytrees import pytree
from jaxdelay.devices import check_memory
from jaxdelay.evaluate.dense.spectrum import Decomposed
from jaxdelay.model.branches import across, at_ends, differences
from jaxdelay.model.criterion import Criterion
from jaxdelay.model.measure import with_few_poles
from jaxdelay.model.padding import padded, padded_links
from jaxdelay.weights.objective import Evaluation, Traits, Variables, with_barrier
from jaxdelay.weights.total import Total
from jaxdelay.weights.worst import (
    SOFTNESS_OF_FAILURES,
    SOFTNESS_OF_NODES,
    PerCase,
    Pull,
    Smoothing,
    WorstCase,
    failure_cases,
    smoothed,
)

_InModes = Float[Array, "modes modes"]
_PROBES = 4


@dataclass(frozen=True)
class _DenseWorst(WorstCase):
    @property
    def compiling(self) -> Literal["quick"]:
        return "quick"

    @quick_jit
    def values(self, x: Variables) -> PerCase:
        return super().values(x)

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

    def _on_variables(self, found: Decomposed, gram: _InModes, more: _InModes | float = 0.0) -> Variables:
        """The gradient of Tr[L_o f(L)], with `more` added to that in L."""
        values = found.spectrum.values
        gradient = gram * found.measure.divided_difference(values[:, None], values[None]) + more
        return self.unit * across(found.spectrum.from_modes(gradient), self.intact.evaluator.system.edges)


@pytree
class _Nodes(_DenseWorst):
    """Each node's variance."""

    first_softness = SOFTNESS_OF_NODES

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


@pytree
class _Failures(_DenseWorst):
    """A failure takes w b bᵀ from L. That adds α (Ab)(Ab)ᵀ to each term's resolvent A, with α = s w / (1 - s w bᵀAb).

    The cases are those of these `rows` of the branches. In a row past the last, nothing fails.
    """

    rows: Int[Array, " cases"]
    is_case: Bool[Array, " cases"]

    first_softness = SOFTNESS_OF_FAILURES

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        found = self._decomposed(x)
        spectrum = found.spectrum
        measure = with_few_poles(found.measure)
        signal = found.seen or found.driven
        seen = None if signal is None else signal.seen(spectrum.vectors)
        gram = jnp.diag(spectrum.visibility) if seen is None else matmul(seen.T, seen)

        # Each case has a row, in the basis of the modes, where the resolvents are diagonal.
        branches = self.intact.at(x).system.branches()
        weights = at_ends(branches.weights, self.rows)
        links = differences(spectrum.vectors, at_ends(branches.ends, self.rows))
        forms = spectrum.forms(measure, links, seen)
        slacks = forms.slacks(measure, -weights)
        intact = jnp.sum(gram.diagonal() * found.measure.of_mode(spectrum.values))
        values = intact + forms.change(measure, -weights)

        def pull(shares: PerCase) -> Variables:
            half = jnp.zeros_like(gram)
            for term, biharmonic, slack in zip(measure.terms(), forms.biharmonic, slacks, strict=True):
                resolvent = 1 / (term.offset + term.slope * spectrum.values[None, :])
                response = links * resolvent
                alpha = term.slope * weights / slack
                partner = resolvent * (response if seen is None else matmul(response, gram))
                partner += (alpha * biharmonic / 2)[:, None] * response
                half -= term.factor * term.slope * matmul(response.T, (shares * alpha)[:, None] * partner)
            gradient = self._on_variables(found, shares.sum() * gram, half + half.T)
            # A link's weight has no part in the case where that link has failed.
            own = forms._replace(biharmonic=jnp.stack(forms.biharmonic) / jnp.stack(slacks) ** 2).slope(measure)
            return gradient - self.unit * jnp.zeros_like(x).at[self.rows].add(shares * own, mode="drop")

        return found.or_else(jnp.where(self.is_case, values, -jnp.inf)), pull

    def barrier_term(self, x: Variables, barrier: Scalar) -> tuple[Scalar, Variables]:
        """The guard is the sum of the cases with every mode in sight, so that it keeps each of them connected."""
        values, pull = replace(self, intact=replace(self.intact, evaluator=self.intact.evaluator.seeing())).cases(x)
        guard = jnp.sum(values, where=self.is_case)
        return with_barrier(0 * barrier, guard, barrier), barrier * pull(jnp.where(self.is_case, 1 / guard, 0))


def dense_worst_case(intact: Total, traits: Traits, share: float, criterion: Criterion) -> WorstCase:
    """For a dense evaluator."""
    shared = (traits, intact.unit, intact, np.float64(share))
    n = intact.evaluator.n
    if criterion.over_nodes:
        return _Nodes(*shared, Smoothing.sharp(n))
    rows = failure_cases(intact).astype("int32")
    size = padded_links(len(rows) + 1)  # the first of the padding is the intact network
    check_memory(20 * size * n, "use fewer candidates, or the objective total")
    is_case = cast(Array, np.arange(size) <= len(rows))
    return _Failures(
        *shared, Smoothing.sharp(size), cast(Array, padded(rows, size, fill=len(intact.unit) + n)), is_case
    )
