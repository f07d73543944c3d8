"""Every case of a worst case, with the gradient of any mix of them, from one dense decomposition."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Edges, Scalar, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.devices import check_memory
from jaxdelay.evaluate.dense.covariance import steady_covariance
from jaxdelay.evaluate.dense.matrices import across
from jaxdelay.evaluate.dense.screening import Safe, screen
from jaxdelay.evaluate.dense.spectrum import Spectrum
from jaxdelay.evaluate.forms import Forms
from jaxdelay.model.measure import with_few_poles
from jaxdelay.model.padding import padded, padded_links
from jaxdelay.weights.dense import DenseObjective
from jaxdelay.weights.objective import Reading, Variables, WeightTask, with_barrier
from jaxdelay.weights.worst import (
    SOFTNESS_OF_FAILURES,
    SOFTNESS_OF_NODES,
    Focus,
    PerCase,
    Pull,
    WorstCase,
    failure_cases,
    smoothed,
    traits_of_worst,
)

_InModes = Float[Array, "modes modes"]
_PROBES = 4
_CUT = 1e-10  # a failure that leaves less than this share of the spanning trees cannot be told from a bridge's


@dataclass(frozen=True)
class _DenseWorst(WorstCase):
    intact: DenseObjective

    compiling = "quick"

    @quick_jit
    def values(self, x: Variables) -> PerCase:
        return super().values(x)

    @quick_jit
    def read(self, x: Variables, barrier: Scalar) -> Reading:
        return super().read(x, barrier)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        """Log-sum-exp adds the variance of the cases' slopes over its softness. Random signs sample that."""
        values, pull = self.cases(x)
        shares = smoothed(values, self.focus).shares

        def deviation(signs: PerCase) -> Variables:
            mix = signs * jnp.sqrt(shares)
            return pull(mix - mix.sum() * shares)

        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(values)))
        variance = jnp.mean(jax.lax.map(deviation, signs) ** 2, axis=0)
        return super().curvature(x, barrier) + variance / self.focus.softness

    def _decomposed(self, x: Variables) -> tuple[Safe, Spectrum]:
        intact = self.intact
        return screen(intact.matrix(x), intact.delay, intact.subspace, intact.measure)

    def _slopes(self, safe: Safe, spectrum: Spectrum, gram: _InModes) -> _InModes:
        """The gradient of Tr[L_o f(L)] in L."""
        return gram * self.intact.measure.divided_difference(spectrum.values[:, None], spectrum.values[None], safe.tau)

    def _on_variables(self, spectrum: Spectrum, gradient: _InModes) -> Variables:
        return self.unit * across(spectrum.from_modes(gradient), self.intact.edges)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Nodes(_DenseWorst):
    """There is no output, so the intact objective's `gram` is that of the noise."""

    first_softness = SOFTNESS_OF_NODES

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        intact = self.intact

        def counted(safe: Safe, variances: PerCase) -> PerCase:
            return safe.or_else(jnp.where(intact.subspace.moving, variances, -jnp.inf))

        def under_noise(x: Variables) -> PerCase:
            safe, spectrum = self._decomposed(x)
            return counted(safe, steady_covariance(safe, spectrum, intact.gram, intact.measure).diagonal())

        if intact.gram is not None:
            values, backwards = jax.vjp(under_noise, x)
            return values, lambda shares: backwards(shares)[0]

        safe, spectrum = self._decomposed(x)
        vectors = spectrum.vectors

        def pull(shares: PerCase) -> Variables:
            gram = matmul(vectors.T * shares[None, :], vectors)
            return self._on_variables(spectrum, self._slopes(safe, spectrum, gram))

        return counted(safe, matmul(vectors**2, intact.measure.of_mode(spectrum.values, safe.tau))), pull


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Failures(_DenseWorst):
    """A failure takes w b bᵀ from L. That adds α (Ab)(Ab)ᵀ to each term's resolvent A, with α = s w / (1 - s w bᵀAb).

    Attributes:
        ends: of the link that fails. Out of range is the reference; with both ends there, nothing fails.
        variables: the one that is its weight, and out of range for a feed.
        gains: the weight of a feed.
    """

    ends: Edges
    variables: Int[Array, " cases"]
    gains: PerCase
    is_case: Bool[Array, " cases"]

    first_softness = SOFTNESS_OF_FAILURES

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        safe, spectrum = self._decomposed(x)
        measure = with_few_poles(self.intact.measure)
        terms = measure.terms(safe.tau)
        gram = None if self.intact.gram is None else spectrum.into_modes(self.intact.gram)

        def seen(rows: Array) -> Array:
            return rows if gram is None else matmul(rows, gram)

        # Each case has a row, in the basis of the modes, where the resolvents are diagonal.
        at_ends = spectrum.vectors.at[self.ends].get(mode="fill", fill_value=0)
        links = at_ends[:, 0] - at_ends[:, 1]
        resolvents = [1 / (term.offset + term.slope * spectrum.values[None, :]) for term in terms]
        responses = [links * resolvent for resolvent in resolvents]
        forms = Forms(
            [jnp.sum(links * response, axis=1) for response in responses],
            [jnp.sum(response * seen(response), axis=1) for response in responses],
            jnp.sum(links * seen(links), axis=1),
        )
        weights = self.gains + (self.unit * x).at[self.variables].get(mode="fill", fill_value=0)
        slacks = 1 - measure.stacked_terms(safe.tau).slope[:, None] * weights[None, :] * jnp.stack(forms.resistance)
        visibility = spectrum.visibility if gram is None else gram.diagonal()
        intact = jnp.sum(visibility * self.intact.measure.of_mode(spectrum.values, safe.tau))
        values = jnp.where(slacks[0] > _CUT, intact + forms.change(measure, safe.tau, -weights), jnp.inf)

        def pull(shares: PerCase) -> Variables:
            half = jnp.zeros((len(visibility), len(visibility)), x.dtype)
            for term, resolvent, response, biharmonic, slack in zip(
                terms, resolvents, responses, forms.biharmonic, slacks, strict=True
            ):
                alpha = term.slope * weights / slack
                partner = resolvent * seen(response) + (alpha * biharmonic / 2)[:, None] * response
                half -= term.factor * term.slope * matmul(response.T, (shares * alpha)[:, None] * partner)
            whole = shares.sum() * (jnp.diag(visibility) if gram is None else gram)
            gradient = self._on_variables(spectrum, self._slopes(safe, spectrum, whole) + half + half.T)
            # A link's weight has no part in the case where that link has failed.
            own = forms._replace(biharmonic=list(jnp.stack(forms.biharmonic) / slacks**2)).slope(measure, safe.tau)
            return gradient - self.unit * jnp.zeros_like(x).at[self.variables].add(shares * own, mode="drop")

        return safe.or_else(jnp.where(self.is_case, values, -jnp.inf)), pull

    def barrier_term(self, x: Variables, barrier: Scalar) -> tuple[Scalar, Variables]:
        """The guard is the sum of the cases with every mode in sight, so that it keeps each of them connected."""
        values, pull = replace(self, intact=replace(self.intact, gram=None)).cases(x)
        guard = jnp.sum(values, where=self.is_case)
        return with_barrier(0 * barrier, guard, barrier), barrier * pull(jnp.where(self.is_case, 1 / guard, 0))


def worst_case_of(intact: DenseObjective, task: WeightTask) -> WorstCase:
    """The task's worst case, on this objective of its ρ_ss."""
    shared = (traits_of_worst(intact.traits, task), intact.unit, intact, np.float64(task.share_of_total))
    size = len(intact.base)
    if task.objective == "worst-node":
        return _Nodes(*shared, Focus.sharp(size))
    links, feeds = failure_cases(task)
    count = len(links) + len(feeds) + 1  # the first of the padding is the intact network
    rows = padded_links(count)
    check_memory(20 * rows * size, "use fewer candidates, or the objective total")
    ends = np.concatenate([task.edges[links], np.column_stack([feeds, np.full_like(feeds, size)])])
    gains = np.zeros(0) if task.model.leaders is None else task.model.leaders[feeds]
    arrays: tuple = (
        Focus.sharp(rows),
        padded(ends.astype(np.int32), rows, fill=size),
        padded(links.astype(np.int32), rows, fill=len(intact.unit)),
        padded(np.append(np.zeros(len(links)), gains), rows),
        np.arange(rows) < count,
    )
    return _Failures(*shared, *arrays)
