"""The resolvents Z = (offset·I + slope·L)⁻¹ of a measure's terms, as far as an output sees them.

Weighing the nodes by d, the selected inverse of A + ε diag(d) has the derivative -Z diag(d) Z in ε. So one more pass
of forward differentiation gives every link's biharmonic form, and with it the whole gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdelay.compute.arrays import Columns, Edges, Flag, PerNode, Scalar, is_traced, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.loops import mapped, stacked
from jaxdelay.evaluate.evaluator import PerBranch
from jaxdelay.evaluate.sparse.factor import Factor, Selected, factorise
from jaxdelay.evaluate.sparse.plan import Plan
from jaxdelay.model.branches import Branches, at_ends, differences, incidence
from jaxdelay.model.signal import Signal
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System

Weighing = PerNode | Columns
"""L_o is M diag(d) M for a vector d, and X Xᵀ for projected columns X."""
_FEW_PAIRS = 16


class Layout(NamedTuple):
    """A node that does not move is part of the ground. So a link to it, like a feed, is a conductance to the ground."""

    plan: Plan
    ends: Edges
    subspace: Subspace

    @property
    def moving(self) -> Bool[Array, " n"]:
        """Which nodes have a state."""
        return jnp.asarray(self.subspace.moving)

    @property
    def edges(self) -> Edges:
        """The ends of the links, which come before the feeds."""
        return self.ends[: len(self.plan.links)]

    def degrees(self, conductances: PerBranch) -> PerNode:
        """The diagonal of the matrix."""
        return jnp.where(self.moving, Branches(self.ends, conductances).degrees(len(self.moving)), 0)

    def factor(self, conductances: PerBranch, offset: Scalar) -> Factor:
        """Of offset·I + the Laplacian of the conductances."""
        return factorise(self.plan, *self.grounded(conductances, offset))

    @quick_jit
    def grounded(self, conductances: PerBranch, offset: Scalar) -> tuple[Float[Array, " m"], PerNode]:
        """That matrix, as the conductances between nodes that move and those from each to the ground."""
        grounds = jnp.where(self.moving, offset, 0)
        if self.subspace.drifts:
            # With no offset the matrix is singular. One node is then grounded, which M Z M does not show.
            degrees = self.degrees(lax.stop_gradient(conductances))
            is_root = jnp.arange(len(degrees)) == degrees.argmax()
            return conductances, jnp.where(is_root & (offset == 0), degrees, grounds)
        is_inner = at_ends(self.moving, self.ends).all(axis=1)
        to_ground = self.degrees(jnp.where(is_inner, 0, conductances))
        return jnp.where(is_inner, conductances, 0)[: len(self.edges)], grounds + to_ground

    @quick_jit
    def resistances(self, of_links: Float[Array, " m"], diagonal: PerNode) -> PerBranch:
        """bᵀZ b for each branch, from what `Factor.resistances` gives."""
        if self.subspace.drifts:
            return of_links
        diagonal = jnp.where(self.moving, diagonal, 0)
        is_inner = self.moving[self.edges].all(axis=1)
        return jnp.concatenate([jnp.where(is_inner, of_links, diagonal[self.edges].sum(axis=1)), diagonal])

    def is_definite(self, factor: Factor) -> Flag:
        """Whether every pivot is positive."""
        return factor.rank == self.subspace.node_count


@quick_jit
def laid_out(system: System, plan: Plan) -> tuple[Layout, PerBranch, Flag]:
    """The layout, the weights of the branches, and whether the system is valid. If it is not, they are all zero."""
    valid = system.is_valid()
    branches = system.branches()
    # Given a million links as constants, XLA would spend minutes folding sums over them.
    layout = lax.optimization_barrier(Layout(plan, jnp.asarray(branches.ends), system.subspace))
    return layout, jnp.where(valid, branches.weights, 0), valid


class Terms(NamedTuple):
    """The matrices offset·I + Laplacian(conductances), one to a term. The branches are those of the `Layout`."""

    conductances: Float[Any, "*terms branches"]
    offsets: Float[Any, "*terms"]


class Selection(NamedTuple):
    """What selected inversion gives of each term. It is finite even where that is not definite, to be masked.

    `response` is the derivative of Tr[L_o Z] in the signal: for a vector, diag(M Z M).
    """

    definite: Bool[Array, "*terms"]
    response: Float[Array, "..."]
    resistance: Float[Array, "*terms branches"] | None = None
    biharmonic: Float[Array, "*terms branches"] | None = None


def read(layout: Layout, terms: Terms, signal: Weighing, *, with_forms: bool = False) -> Selection:
    """Each term's selection, `with_forms` of every branch if asked."""

    def of_term(term: Terms) -> Selection:
        return eliminate(layout, term, signal, with_forms=with_forms)[1]

    return mapped(of_term, terms, stage="eliminating", shared=(layout, signal))


def eliminate(layout: Layout, term: Terms, signal: Weighing, *, with_forms: bool) -> tuple[Factor, Selection]:
    """The factor and the selection of one term."""
    factor = layout.factor(*term)
    if signal.ndim == 2:
        selected = factor.resistances() if with_forms else None
        return factor, _of_columns(layout, factor, factor.solve(signal), selected)

    selected, slopes = factor.resistances_with_slopes(signal) if with_forms else (factor.resistances(), None)
    solved = []
    if layout.subspace.drifts:  # the centring takes a solve on each side of diag(d)
        solved = [factor.solve(column) for column in _for_centring(layout, signal)[: 1 + with_forms]]
    return factor, _of_levels(layout, factor, signal, selected, slopes, solved)


@quick_jit
def _for_centring(layout: Layout, signal: PerNode) -> tuple[Columns, Columns]:
    return layout.subspace.average(signal.dtype)[:, None], signal[:, None]


@quick_jit
def _of_columns(layout: Layout, factor: Factor, solved: Columns, selected: Selected | None) -> Selection:
    selection = Selection(layout.is_definite(factor), 2 * solved)
    if selected is None:
        return selection
    biharmonic = jnp.sum(differences(solved, layout.ends) ** 2, axis=1)
    return selection._replace(resistance=layout.resistances(*selected), biharmonic=biharmonic)


@quick_jit
def _of_levels(
    layout: Layout,
    factor: Factor,
    signal: PerNode,
    selected: Selected,
    slopes: Selected | None,
    solved: list[Columns],
) -> Selection:
    variance = selected[1]
    if solved:
        mean = solved[0][:, 0]
        variance = variance - 2 * mean + jnp.sum(layout.subspace.average(signal.dtype) * mean)
    selection = Selection(layout.is_definite(factor), jnp.where(layout.moving, variance, 0))
    if slopes is None:
        return selection
    biharmonic = -layout.resistances(*slopes)
    if solved:
        mean, weighed = (differences(column[:, 0], layout.ends) for column in solved)
        biharmonic += mean * (mean * signal.sum() - 2 * weighed)
    return selection._replace(resistance=layout.resistances(*selected), biharmonic=biharmonic)


@jax.custom_jvp
def traces(layout: Layout, terms: Terms, signal: Weighing) -> Float[Array, " terms"]:
    """Tr[L_o Z] for each term, or -1 for all unless each is definite. The offsets are constants."""
    return traces_in(read(layout, terms, signal), signal)


@traces.defjvp
def _traces_jvp(
    primals: tuple[Layout, Terms, Weighing], tangents: tuple[Layout, Terms, Weighing]
) -> tuple[Array, Array]:
    # Reverse differentiation of the elimination itself would pass over all slots at every step.
    selection = read(*primals, with_forms=True)
    return traces_in(selection, primals[2]), change_of_traces(selection, tangents[1].conductances, tangents[2])


@quick_jit
def traces_in(selection: Selection, signal: Weighing) -> Float[Array, " terms"]:
    """`traces`, from a selection at hand."""
    # A trace is linear in a vector and quadratic in columns, so the response counts it once or twice.
    found = _weighed(selection.response, signal) / signal.ndim
    return jnp.where(selection.definite.all(), jnp.maximum(found, 0), -1)


@quick_jit
def change_of_traces(
    selection: Selection, conductances: Float[Array, "terms branches"], signal: Weighing
) -> Float[Array, " terms"]:
    """The derivative of `traces` along these changes."""
    assert selection.biharmonic is not None
    response = jnp.where(selection.definite.all(), selection.response, 0)
    biharmonic = jnp.where(selection.definite.all(), selection.biharmonic, 0)
    return _weighed(response, signal) - jnp.sum(biharmonic * conductances, axis=1)


def _weighed(response: Float[Array, "terms n ..."], signal: Weighing) -> Float[Array, " terms"]:
    return jnp.sum((response * signal[None]).reshape(len(response), -1), axis=1)


def read_pairs(layout: Layout, terms: Terms, signal: Weighing, pairs: Edges) -> Selection:
    """The forms of any pairs, linked or not, at the price of one solve each. It has no response."""

    def of_term(term: Terms) -> Selection:
        return solve_pairs(layout, layout.factor(*term), signal, pairs)

    return mapped(of_term, terms, stage="eliminating", shared=(layout, signal, pairs))


def solve_pairs(layout: Layout, factor: Factor, signal: Weighing, pairs: Edges) -> Selection:
    """`read_pairs` for one term, whose factor is at hand."""
    if len(pairs) > _FEW_PAIRS or is_traced((factor, signal, pairs)):
        return _solve_in_batches(layout, factor, signal, pairs)
    # One at a time, they need no solve but the one that is compiled anyway.
    currents = (_currents(signal, pair[None]) for pair in np.asarray(pairs))
    forms = [_forms_of(layout, signal, each, factor.solve(each)) for each in currents]
    return _of_pairs(layout, factor, stacked(forms), pairs)


@quick_jit
def _solve_in_batches(layout: Layout, factor: Factor, signal: Weighing, pairs: Edges) -> Selection:
    def of_batch(batch: Edges) -> tuple[Array, Array]:
        currents = _currents(signal, batch)
        return _forms_of(layout, signal, currents, factor.solve(currents))

    size = min(len(pairs), max(1, min(32, 2**22 // len(signal))))
    batches = jnp.pad(pairs, ((0, -len(pairs) % size), (0, 0))).reshape(-1, size, 2)
    return _of_pairs(layout, factor, jax.lax.map(of_batch, batches), pairs)


@quick_jit
def _currents(signal: Weighing, pairs: Edges) -> Columns:
    return incidence(len(signal), pairs, signal.dtype)


@quick_jit
def _forms_of(layout: Layout, signal: Weighing, currents: Columns, solved: Columns) -> tuple[Array, Array]:
    voltages = layout.subspace.project(solved)
    seen = signal[:, None] * voltages**2 if signal.ndim == 1 else matmul(signal.T, voltages) ** 2
    return jnp.sum(currents * voltages, axis=0), seen.sum(axis=0)


@quick_jit
def _of_pairs(layout: Layout, factor: Factor, by_batch: tuple[Array, Array], pairs: Edges) -> Selection:
    resistance, biharmonic = (form.ravel()[: len(pairs)] for form in by_batch)
    return Selection(layout.is_definite(factor), resistance[:0], resistance, biharmonic)


def weighing_of(signal: Signal) -> Weighing:
    """The form in which a signal weighs the resolvents."""
    return signal.at_nodes() if signal.is_diagonal else signal.factor
