"""The resolvents Z = (offset·I + slope·L)⁻¹ of a measure's terms, as far as an output sees them.

Weighing the nodes by d, the selected inverse of A + ε diag(d) has the derivative -Z diag(d) Z in ε. So one more pass
of forward differentiation gives every link's biharmonic form, and with it the whole gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdelay.compute.arrays import Edges, PerNode, is_traced, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.sparse.factor import Columns, Factor, Selected
from jaxdelay.evaluate.sparse.layout import Layout, differences
from jaxdelay.evaluate.sparse.loops import map_rows, stacked

__all__ = ["Layout", "Reading", "Signal", "Terms", "differences", "read", "read_pairs", "traces"]

Signal = PerNode | Columns
"""L_o is M diag(d) M for a vector d, and X Xᵀ for projected columns X."""
_FEW_PAIRS = 16


class Terms(NamedTuple):
    """The matrices offset·I + Laplacian(conductances), one to a term. The branches are those of the `Layout`."""

    conductances: Float[Array, "*terms branches"]
    offsets: Float[Array, "*terms"]


class Reading(NamedTuple):
    """What each term gives. `response` is the derivative of Tr[L_o Z] in the signal: for a vector, diag(M Z M).

    It is finite even where the matrix is not definite, so that it can be masked.
    """

    definite: Bool[Array, "*terms"]
    response: Float[Array, "..."]
    resistance: Float[Array, "*terms branches"] | None = None
    biharmonic: Float[Array, "*terms branches"] | None = None


def read(layout: Layout, terms: Terms, signal: Signal, *, with_forms: bool = False) -> Reading:
    """Each term's reading, `with_forms` of every branch if asked."""

    def of_term(term: Terms) -> Reading:
        return eliminate(layout, term, signal, with_forms=with_forms)[1]

    return map_rows(of_term, terms, (layout, signal), "eliminating")


def eliminate(layout: Layout, term: Terms, signal: Signal, *, with_forms: bool) -> tuple[Factor, Reading]:
    """The factor and the reading of one term."""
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
def _of_columns(layout: Layout, factor: Factor, solved: Columns, selected: Selected | None) -> Reading:
    reading = Reading(layout.is_definite(factor), 2 * solved)
    if selected is None:
        return reading
    biharmonic = jnp.sum(layout.across(solved) ** 2, axis=1)
    return reading._replace(resistance=layout.resistances(*selected), biharmonic=biharmonic)


@quick_jit
def _of_levels(
    layout: Layout,
    factor: Factor,
    signal: PerNode,
    selected: Selected,
    slopes: Selected | None,
    solved: list[Columns],
) -> Reading:
    variance = selected[1]
    if solved:
        mean = solved[0][:, 0]
        variance = variance - 2 * mean + jnp.sum(layout.subspace.average(signal.dtype) * mean)
    reading = Reading(layout.is_definite(factor), jnp.where(layout.moving, variance, 0))
    if slopes is None:
        return reading
    biharmonic = -layout.resistances(*slopes)
    if solved:
        mean, weighed = (layout.across(column[:, 0]) for column in solved)
        biharmonic += mean * (mean * signal.sum() - 2 * weighed)
    return reading._replace(resistance=layout.resistances(*selected), biharmonic=biharmonic)


@jax.custom_jvp
def traces(layout: Layout, terms: Terms, signal: Signal) -> Float[Array, " terms"]:
    """Tr[L_o Z] for each term, or -1 for all unless each is definite. The offsets are constants."""
    return traces_in(read(layout, terms, signal), signal)


@traces.defjvp
def _traces_jvp(primals: tuple[Layout, Terms, Signal], tangents: tuple[Layout, Terms, Signal]) -> tuple[Array, Array]:
    # Reverse differentiation of the elimination itself would pass over all slots at every step.
    reading = read(*primals, with_forms=True)
    return traces_in(reading, primals[2]), change_of_traces(reading, tangents[1].conductances, tangents[2])


@quick_jit
def traces_in(reading: Reading, signal: Signal) -> Float[Array, " terms"]:
    """`traces`, from a reading at hand."""
    # A trace is linear in a vector and quadratic in columns, so the response counts it once or twice.
    found = _weighed(reading.response, signal) / signal.ndim
    return jnp.where(reading.definite.all(), jnp.maximum(found, 0), -1)


@quick_jit
def change_of_traces(
    reading: Reading, conductances: Float[Array, "terms branches"], signal: Signal
) -> Float[Array, " terms"]:
    """The derivative of `traces` along these changes."""
    assert reading.biharmonic is not None
    response = jnp.where(reading.definite.all(), reading.response, 0)
    biharmonic = jnp.where(reading.definite.all(), reading.biharmonic, 0)
    return _weighed(response, signal) - jnp.sum(biharmonic * conductances, axis=1)


def _weighed(response: Float[Array, "terms n ..."], signal: Signal) -> Float[Array, " terms"]:
    return jnp.sum((response * signal[None]).reshape(len(response), -1), axis=1)


def read_pairs(layout: Layout, terms: Terms, signal: Signal, pairs: Edges) -> Reading:
    """The forms of any pairs, linked or not, at the price of one solve each. It has no response."""

    def of_term(term: Terms) -> Reading:
        return solve_pairs(layout, layout.factor(*term), signal, pairs)

    return map_rows(of_term, terms, (layout, signal, pairs), "eliminating")


def solve_pairs(layout: Layout, factor: Factor, signal: Signal, pairs: Edges) -> Reading:
    """`read_pairs` for one term, whose factor is at hand."""
    if len(pairs) > _FEW_PAIRS or is_traced((factor, signal, pairs)):
        return _solve_in_batches(layout, factor, signal, pairs)
    # One at a time, they need no solve but the one that is compiled anyway.
    currents = (_currents(signal, pair[None]) for pair in np.asarray(pairs))
    forms = [_forms_of(layout, signal, each, factor.solve(each)) for each in currents]
    return _of_pairs(layout, factor, stacked(forms), pairs)


@quick_jit
def _solve_in_batches(layout: Layout, factor: Factor, signal: Signal, pairs: Edges) -> Reading:
    def of_batch(batch: Edges) -> tuple[Array, Array]:
        currents = _currents(signal, batch)
        return _forms_of(layout, signal, currents, factor.solve(currents))

    size = min(len(pairs), max(1, min(32, 2**22 // len(signal))))
    batches = jnp.pad(pairs, ((0, -len(pairs) % size), (0, 0))).reshape(-1, size, 2)
    return _of_pairs(layout, factor, jax.lax.map(of_batch, batches), pairs)


@quick_jit
def _currents(signal: Signal, pairs: Edges) -> Columns:
    """The vector b of each pair."""
    at_end = (jnp.arange(len(signal), dtype="int32")[:, None, None] == pairs[None]).astype(signal.dtype)
    return at_end[:, :, 0] - at_end[:, :, 1]


@quick_jit
def _forms_of(layout: Layout, signal: Signal, currents: Columns, solved: Columns) -> tuple[Array, Array]:
    voltages = layout.subspace.project(solved)
    seen = signal[:, None] * voltages**2 if signal.ndim == 1 else matmul(signal.T, voltages) ** 2
    return jnp.sum(currents * voltages, axis=0), seen.sum(axis=0)


@quick_jit
def _of_pairs(layout: Layout, factor: Factor, by_batch: tuple[Array, Array], pairs: Edges) -> Reading:
    resistance, biharmonic = (form.ravel()[: len(pairs)] for form in by_batch)
    return Reading(layout.is_definite(factor), resistance[:0], resistance, biharmonic)
