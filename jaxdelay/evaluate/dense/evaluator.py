"""A model that has modes, answered from one dense decomposition."""

from dataclasses import KW_ONLY, replace
from functools import cached_property
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdelay.compute.arrays import Columns, Edges, Flag, PerLink, PerNode, Scalar, Square, eps_of, is_traced, matmul
from jaxdelay.compute.backend import LARGE, eager_or_compiled, on_host, quick_jit, stop_gradient, xp
from jaxdelay.compute.differentiation import with_derivatives
from jaxdelay.compute.linalg import inverse_cholesky
from jaxdelay.compute.loops import mapped, only_if
from jaxdelay.compute.pytrees import pytree
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense import quick
from jaxdelay.evaluate.dense.covariance import steady_covariance
from jaxdelay.evaluate.dense.derivatives import eigenvalue, resolvent_in_modes, spectral_sum
from jaxdelay.evaluate.dense.lost_nodes import by_updates
from jaxdelay.evaluate.dense.matrices import forms_of, laplacian_of, resolvent, unweighted, weight_on, with_degrees
from jaxdelay.evaluate.dense.spectrum import Decomposed, Spectrum, decompose, spectrum_of
from jaxdelay.evaluate.evaluator import (
    Answer,
    Assessment,
    Delays,
    Evaluator,
    PerBranch,
    Taylor,
    masked_slopes,
    resolved,
    stackwise,
)
from jaxdelay.evaluate.rates import mode_rates
from jaxdelay.evaluate.resolvents import AtDelay, ByResolvents, Forms, margin_from, removed_bridges
from jaxdelay.model.branches import Branches, across, differences
from jaxdelay.model.inputs import Noise, Output, is_laplacian
from jaxdelay.model.measure import NO_DELAY, Measure
from jaxdelay.model.parts import CLOSED_FORMS, TRACES, Support
from jaxdelay.model.signal import screened, signals_of
from jaxdelay.network.delay import Delay
from jaxdelay.network.raw_graph import DENSE_LIMIT

_NUMBERS_AT_ONCE = 2**20


def check_dense(n: int, question: str) -> None:
    """Refuse a question that needs a dense matrix of more nodes than fit."""
    if n > DENSE_LIMIT:
        raise InputError(
            f"{question} needs a dense matrix, which is limited to {DENSE_LIMIT:,} nodes, not {n:,}; "
            "rho_ss, delay_margin, node_variance, sensitivity and link_gain run on the sparse evaluator"
        )


@pytree
class Dense(ByResolvents):
    """`laplacian` stands in for that of the system's links, where a matrix was given. It keeps a `Spectrum`."""

    _: KW_ONLY
    laplacian: Square | None = None

    TAKES = Support(*TRACES.combinations, *CLOSED_FORMS.combinations)

    @property
    def work_size(self) -> int:
        """It takes a dense matrix, however few the links."""
        return self.n**2

    @property
    def network_arrays(self) -> tuple[Any, ...]:
        return *super().network_arrays, self.laplacian

    @property
    def has_quick_way(self) -> bool:
        return self.kept is None and TRACES.takes(self.parts) and self.system.effort is None

    def of_links(self) -> Square:
        """The Laplacian of its links alone."""
        system = self.system
        if self.laplacian is not None:
            return self.laplacian
        is_small = type(system.weights) is type(system.edges) is np.ndarray and self.n**2 < LARGE
        return self._small_laplacian if is_small else laplacian_of(self.n, system.edges, system.weights)

    @cached_property
    def _small_laplacian(self) -> Square:
        """On the host it is built once for all questions."""
        matrix = laplacian_of(self.n, self.system.edges, self.system.weights)
        matrix.flags.writeable = False
        return matrix

    def matrix(self) -> Square:
        """The L of x' = -L x. Padding and the reference have rows of zeros."""
        return self.system.subspace.grounded(self.of_links(), self.system.leaders)

    def decomposed(self, tau: Scalar, *, values_suffice: bool = False) -> Decomposed:
        """Only the verdict depends on τ, so a batch of delays shares the decomposition."""
        subspace = self.system.subspace
        L, spectrum, is_valid = self.checked_spectrum(values_suffice=values_suffice)
        output, noise, is_sound = screened(self.output, self.noise, subspace)
        measure = self.measure(tau)
        is_connected = is_valid & spectrum.is_resolved()
        is_finite = is_connected & is_sound & (measure.delay >= 0) & measure.is_stable(spectrum.values[-1])
        return Decomposed(
            xp.where(is_connected, L, 0),
            spectrum._replace(values=xp.where(is_connected, spectrum.values, 1)),
            measure._replace(delay=xp.where(is_finite, measure.delay, 0)),
            is_finite,
            *signals_of(output, noise, subspace, self.dtype),
        )

    @stackwise(quick.verdict)
    def is_finite(self, tau: Scalar) -> Flag:
        """Inside `jit`: whether it is valid, connected and stable."""
        return self.decomposed(tau, values_suffice=True).is_finite

    def value(self, tau: Delays) -> Delays:
        return self._at_each(tau) if tau.ndim else self._value(tau)

    def evaluate(self, tau: Delays) -> Answer:
        value = self.value(tau)
        if is_traced(value) or not np.isinf(np.asarray(value)).all() or not self._is_beyond_precision():
            return Answer(value)
        doubt = f"the weights span too many decades for {self.dtype}, so +inf stands for a value that is not known"
        return Answer(value, doubt)

    @eager_or_compiled
    @stackwise(quick.margin)
    def margin(self) -> Scalar:
        L, spectrum, is_valid = self.checked_spectrum(values_suffice=True)
        fastest = xp.where(self.system.subspace.mode_count > 0, eigenvalue(spectrum, L, spectrum.values[-1]), 0)
        return margin_from(self.system.clock, fastest, is_valid & (spectrum.values[0] >= 0))

    def fastest(self) -> Scalar:
        return self.modes.values[-1]

    def covariance(self, tau: Scalar) -> Square:
        return self._covariance(tau) if self.noise is None else self._covariance_under_noise(tau)

    @eager_or_compiled
    @stackwise()
    def _covariance_under_noise(self, tau: Scalar) -> Square:
        found = self.decomposed(tau)
        return found.or_else(steady_covariance(found, found.drive))

    @eager_or_compiled
    @stackwise(quick.covariance)
    def _covariance(self, tau: Scalar) -> Square:
        found = self.decomposed(tau)
        return found.or_else(steady_covariance(found, None))

    @eager_or_compiled
    @stackwise()
    def node_variance(self, tau: Scalar) -> PerNode:
        return Evaluator.node_variance(self, tau)

    @quick_jit
    @stackwise()
    def settling_rate(self, tau: Scalar) -> Scalar:
        """The rate of the slowest mode or of the fastest, whichever settles later; -inf for invalid input."""
        L, spectrum, is_valid = self.checked_spectrum()
        slowest = eigenvalue(spectrum, L, spectrum.values[0])
        slowest = jnp.where(spectrum.is_resolved() | (spectrum.values[0] < 0), slowest, 0)
        fastest = eigenvalue(spectrum, L, spectrum.values[-1])
        rates = mode_rates(jnp.stack([slowest, fastest]), jnp.where(tau >= 0, tau, 0), self.system.clock)
        return jnp.where(is_valid & (tau >= 0), rates.min(), -jnp.inf)

    @eager_or_compiled
    @stackwise(quick.forms)
    def forms(self, tau: Scalar, ends: Edges) -> tuple[AtDelay, Forms]:
        found = self.decomposed(tau)
        spectrum = found.spectrum
        given = found.seen or found.driven
        signal = given or self.signal
        at = AtDelay(found.measure, signal, self.system.branches(), found.is_finite)
        rank = 1 if given is None else given.factor.shape[-1]
        if on_host() and len(ends) * max(rank, 16) * self.n <= max(3 * self.n**3, 1e8):
            # For few branches their rows in the modes are cheaper than matrices, and cancel less at a heavy link.
            seen = None if given is None else given.seen(spectrum.vectors)
            blocks = np.array_split(ends, 1 + len(ends) * self.n // _NUMBERS_AT_ONCE)
            forms = [spectrum.forms(found.measure, differences(spectrum.vectors, block), seen) for block in blocks]
            return at, jax.tree.map(lambda *parts: np.concatenate(parts), *forms)
        gram = found.gram

        def of_term(offset: Scalar, slope: Scalar) -> tuple[PerBranch, PerBranch]:
            return forms_of(resolvent_in_modes(spectrum, found.L, offset, slope), gram, ends)

        # In a loop, since XLA would hold every term's matrices at once.
        return at, Forms(*mapped(of_term, *found.measure.stacked_terms()[1:]), signal.across(ends))

    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        return self._slopes(tau, branches) if TRACES.takes(self.parts) else self._by_differentiating(tau, branches.ends)

    @eager_or_compiled
    @stackwise()
    def _slopes(self, tau: Scalar, branches: Branches) -> PerBranch:
        return super().sensitivity(tau, branches)

    @eager_or_compiled
    @stackwise()
    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        return ByResolvents.gain(self, tau, changes) if TRACES.takes(self.parts) else Evaluator.gain(self, tau, changes)

    @eager_or_compiled
    @stackwise()
    def after_node_failures(self, tau: Scalar) -> PerNode:
        """By updates where they are sure. The derivatives are those of a value to each node."""
        fixed, delay = stop_gradient((self.seeing(None, self.noise), tau))
        found = fixed.decomposed(delay, values_suffice=True)

        def unless_sure(node: Array, updated: Scalar, is_sure: Flag) -> Scalar:
            anew = only_if(~is_sure & found.is_finite, lambda: fixed.without_node(node).value(delay), updated)
            return xp.where(is_sure, updated, anew)

        updates = by_updates(fixed.system, fixed.of_links(), found)
        nodes = xp.arange(self.n, dtype="int32")
        values = found.or_else(mapped(unless_sure, nodes, *updates, stage="failing each node"))
        return with_derivatives(values, lambda inputs, _: Evaluator.after_node_failures(*inputs), (self, tau))

    def without_node(self, node: Array) -> Self:
        without = super().without_node(node)
        if self.laplacian is None:
            return without
        order = self.system.order_without(node)
        stays = xp.arange(self.n, dtype="int32") != node
        is_kept = stays[:, None] & stays[None, :] & ~xp.eye(self.n, dtype=bool)
        return replace(without, laplacian=with_degrees(xp.where(is_kept, -self.laplacian, 0)[order][:, order]))

    def cuts(self, changes: Branches) -> Bool[Array, " changes"]:
        def resistances() -> PerBranch:
            return across(resolvent(self.skeleton().matrix(), NO_DELAY, self.system.subspace), changes.ends)

        present = weight_on(self.of_links(), self.system.leaders, changes.ends)
        return removed_bridges(present, changes.weights, resistances, self.n)

    def skeleton(self) -> "Dense":
        """With the same links and feeds, each of weight 1."""
        leaders = self.system.leaders
        if leaders is not None:
            leaders = xp.where(leaders == xp.inf, xp.inf, (leaders != 0).astype(self.dtype))
        return Dense(self.system.changed(leaders=leaders), laplacian=unweighted(self.of_links()))

    @eager_or_compiled
    def curvature(self, tau: Scalar) -> PerLink:
        """The two terms that guard connection and stability hold nearly all of it."""
        measure = self.measure(tau)
        L = self.matrix()
        inverses = (resolvent(L, term, self.system.subspace) for term in measure.terms()[:2])
        gram = self.gram
        forms = [forms_of(inverse, gram, self.system.edges) for inverse in inverses]
        resistance, biharmonic = zip(*forms, strict=True)
        return Forms(resistance, biharmonic, None).curvature(measure)

    def expansion(self, tau: Scalar) -> Taylor:
        return self._expansion(tau) if TRACES.takes(self.parts) else super().expansion(tau)

    @eager_or_compiled
    def _expansion(self, tau: Scalar) -> Taylor:
        found = self.decomposed(tau)
        return found.expansion(differences(found.spectrum.vectors, self.system.edges), found.signal_in_modes)

    def solve_below(self, ceiling: Scalar, right: Columns) -> tuple[Flag, Columns]:
        factor = inverse_cholesky(jnp.eye(self.n, dtype=self.dtype) - self.matrix() / ceiling)
        return (factor.diagonal() > 0).all(), matmul(factor.T, matmul(factor, right / ceiling))

    def energy(self, columns: Columns) -> Scalar:
        return jnp.sum(self.matrix() * matmul(columns, columns.T))

    def assess(self, delay: Delay) -> Assessment:
        spectrum = self.modes
        margin = float(self.system.clock.margin_at(float(spectrum.values[-1])))
        tau = resolved(delay, margin)
        if not spectrum.values[0] > eps_of(spectrum.values) * spectrum.values[-1]:
            doubt = f"the weights span too many decades for {self.dtype}; raise the faintest ones or drop them"
            return Assessment(tau, margin, spectrum.value(self.measure(self.scalar(tau))), doubt)
        if not TRACES.takes(self.parts):
            return Assessment(tau, margin, float(self.value(self.scalar(tau))))
        return Assessment(tau, margin, spectrum.value(self.measure(self.scalar(tau))))

    @cached_property
    def modes(self) -> Spectrum:
        """On the host, with no checks and no vectors: its spectrum, as its signal sees it."""
        is_plain = self.output is None and self.noise is None
        spectrum = self.kept or spectrum_of(np.asarray(self.matrix()), self.system.subspace, vectors=not is_plain)
        if is_plain:
            return spectrum._replace(vectors=None)
        return spectrum._replace(visibility=np.sum(self.signal.seen(spectrum.vectors) ** 2, axis=0), vectors=None)

    def seeing(self, output: Output = None, noise: Noise = None) -> Self:
        return replace(self, output=output, noise=noise)

    def sharing_work(self, tau: Scalar) -> Self:
        return replace(self, kept=self.kept or self._spectrum())

    @eager_or_compiled
    def _spectrum(self) -> Spectrum:
        return self.checked_spectrum()[1]

    def checked_spectrum(self, *, values_suffice: bool = False) -> tuple[Square, Spectrum, Flag]:
        """L and its spectrum, or those of no links if it is no Laplacian; and whether it is one."""
        L, is_valid = self.checked_matrix()
        L = xp.where(is_valid, L, 0)
        return L, self.kept or decompose(L, self.system.subspace, values_suffice=values_suffice), is_valid

    def checked_matrix(self) -> tuple[Square, Flag]:
        """L, and whether it is a Laplacian. One that is built from links is, unless a degree overflows."""
        L = self.matrix()
        fixed = stop_gradient(L)
        is_built = self.laplacian is None
        is_sound = xp.isfinite(fixed.diagonal()).all() if is_built else is_laplacian(fixed, self.system.subspace.drifts)
        return L, self.system.is_valid() & is_sound

    @eager_or_compiled
    @stackwise(quick.value)
    def _value(self, tau: Scalar) -> Scalar:
        found = self.decomposed(tau, values_suffice=self.output is None and self.noise is None)
        measure = found.measure

        def trace(measure: Measure, gram: Square | None) -> Scalar:
            return spectral_sum(measure, 0, found.spectrum, found.L, measure.delay, gram)

        if TRACES.takes(self.parts):
            return found.or_else(trace(measure, found.gram))
        if found.is_coupled:
            rho = xp.sum(steady_covariance(found, found.drive) * cast(Array, found.gram))
        else:
            rho = trace(measure._replace(effort=None), found.gram)
        if measure.effort is None:
            return found.or_else(rho)
        # The effort is that of every node, whatever the output.
        effort = trace(measure._replace(effort=measure.effort._replace(of_rho=self.scalar(0))), found.drive)
        return found.or_else(measure.effort.of_rho * rho + effort)

    @quick_jit
    @stackwise()
    def _at_each(self, tau: Delays) -> Delays:
        return jnp.vectorize(self._value)(tau)

    @quick_jit
    @stackwise()
    def _by_differentiating(self, tau: Scalar, ends: Edges) -> PerBranch:
        value, gradient = jax.value_and_grad(lambda L: replace(self, laplacian=L).value(tau))(self.of_links())
        return masked_slopes(self.system, ends, across(gradient + gradient.T, ends) / 2, value < jnp.inf)

    @eager_or_compiled
    def _is_beyond_precision(self) -> Flag:
        """Whether the links connect the network, though its weights span too many decades to show it."""
        _, spectrum, is_valid = self.checked_spectrum(values_suffice=True)
        _, skeleton, _ = self.skeleton().checked_spectrum(values_suffice=True)
        return is_valid & skeleton.is_resolved() & ~spectrum.is_resolved() & (spectrum.values[0] >= 0)
