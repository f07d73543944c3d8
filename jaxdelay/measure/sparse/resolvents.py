"""The resolvents Z = (offset·I + slope·L)⁻¹ of a measure's terms, as far as an output sees them.

Weighing the nodes by d, the selected inverse of A + ε diag(d) has the derivative -Z diag(d) Z in ε. So one more pass
of forward differentiation gives every link's biharmonic form, and with it the whole gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxdelay.measure.arrays import Edges, PerLink, Scalar, is_traced, matmul
from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.sparse.factor import Columns, Factor, PerNode, factorise
from jaxdelay.measure.sparse.plan import Plan

Signal = PerNode | Columns
"""L_o is M diag(d) M for a vector d, and X Xᵀ for centred columns X."""
_T = TypeVar("_T")
_Values = TypeVar("_Values", Array, np.ndarray)


class Layout(NamedTuple):
    """A network's links, without their weights."""

    plan: Plan
    edges: Edges
    real: Bool[Array, " n"]

    def centred(self, columns: Columns) -> Columns:
        """M · columns, with zeros at padding."""
        real = self.real[:, None]
        mean = columns.sum(axis=0, where=real, keepdims=True) / self.real.sum().astype(columns.dtype)
        return jnp.where(real, columns - mean, 0)

    def degrees(self, links: PerLink) -> PerNode:
        """The sum at each node."""
        return jnp.zeros(len(self.real), links.dtype).at[self.edges].add(links[:, None])

    def factor(self, links: PerLink, offset: Scalar, shift: PerNode | float = 0.0) -> Factor:
        """Of offset·I + the Laplacian of `links`. With no offset one node is grounded, which M Z M does not show."""
        degrees = self.degrees(lax.stop_gradient(links))
        root = jnp.where(jnp.arange(len(degrees)) == degrees.argmax(), degrees, 0)
        return factorise(self.plan, links, jnp.where(self.real, jnp.where(offset == 0, root, offset) + shift, 0))

    def is_definite(self, factor: Factor) -> Bool[Array, ""]:
        """Whether every pivot is positive."""
        return factor.rank() == self.real.sum(dtype="int32")


class Terms(NamedTuple):
    """The matrices offset·I + Laplacian(links), one to a term."""

    links: Float[Array, "terms m"]
    offsets: Float[Array, " terms"]

    def map(self, read: Callable[..., _T], *shared: object) -> _T:
        """`read(*shared, links, offset)` for one term at a time, which bounds the memory.

        Outside transformations the host loops, so that measures with any number of terms share one compiled `read`.
        """
        if is_traced((self, shared)):
            return lax.map(lambda term: read(*shared, *term), self)
        return _stacked([read(*shared, *term) for term in zip(*map(np.asarray, self), strict=True)])


@quick_jit
def _stacked(parts: list[_T]) -> _T:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


class Reading(NamedTuple):
    """What each term gives. `response` is the derivative of Tr[L_o Z] in the signal: for a vector, diag(M Z M)."""

    definite: Bool[Array, " terms"]
    response: Float[Array, "terms n ..."]
    resistance: Float[Array, "terms m"] | None = None
    biharmonic: Float[Array, "terms m"] | None = None


def differences(values: _Values, edges: Edges | np.ndarray) -> _Values:
    """bᵀ · values for each link."""
    return values[edges[:, 0]] - values[edges[:, 1]]  # pyright: ignore[reportReturnType]


def read(layout: Layout, terms: Terms, signal: Signal, *, with_forms: bool = False) -> Reading:
    """Each term's reading. It is finite even where the matrix is not definite, so that it can be masked."""
    return terms.map(partial(_of_levels if signal.ndim == 1 else _of_columns, with_forms=with_forms), layout, signal)


@quick_jit
def _of_columns(layout: Layout, signal: Columns, links: PerLink, offset: Scalar, *, with_forms: bool) -> Reading:
    factor = layout.factor(links, offset)
    solved = factor.solve(signal)
    forms = (factor.resistances()[0], jnp.sum(differences(solved, layout.edges) ** 2, axis=1)) if with_forms else ()
    return Reading(layout.is_definite(factor), 2 * solved, *forms)


@quick_jit
def _of_levels(layout: Layout, signal: PerNode, links: PerLink, offset: Scalar, *, with_forms: bool) -> Reading:
    def shifted(shift: PerNode | float) -> tuple[PerLink, tuple[Factor, PerLink, PerNode]]:
        factor = layout.factor(links, offset, shift)
        resistance, diagonal = factor.resistances()
        return resistance, (factor, resistance, diagonal)

    if with_forms:
        _, slope, (factor, resistance, diagonal) = jax.jvp(shifted, (0 * signal,), (signal,), has_aux=True)
    else:
        slope, (factor, resistance, diagonal) = shifted(0.0)
    ones = layout.real.astype(signal.dtype)
    share = ones / ones.sum()
    solved = factor.solve(jnp.stack([share, signal][: 1 + with_forms], axis=1))
    variance = (diagonal - 2 * solved[:, 0] + jnp.sum(share * solved[:, 0])) * ones
    if not with_forms:
        return Reading(layout.is_definite(factor), variance)
    mean, weighed = differences(solved, layout.edges).T
    return Reading(layout.is_definite(factor), variance, resistance, mean * (mean * signal.sum() - 2 * weighed) - slope)


@jax.custom_jvp
def traces(layout: Layout, terms: Terms, signal: Signal) -> Float[Array, " terms"]:
    """Tr[L_o Z] for each term, or -1 for all unless each is definite. The offsets are constants."""
    return _traces(read(layout, terms, signal), signal)


@traces.defjvp
def _traces_jvp(primals: tuple[Layout, Terms, Signal], tangents: tuple[Layout, Terms, Signal]) -> tuple[Array, Array]:
    # Reverse differentiation of the elimination itself would pass over all slots at every step.
    reading = read(*primals, with_forms=True)
    return _traces(reading, primals[2]), _change(reading, tangents[1].links, tangents[2])


@quick_jit
def _change(reading: Reading, links: Float[Array, "terms m"], signal: Signal) -> Float[Array, " terms"]:
    assert reading.biharmonic is not None
    response, biharmonic = (jnp.where(reading.definite.all(), x, 0) for x in (reading.response, reading.biharmonic))
    return _weighed(response, signal) - jnp.sum(biharmonic * links, axis=1)


@quick_jit
def _traces(reading: Reading, signal: Signal) -> Float[Array, " terms"]:
    return jnp.where(reading.definite.all(), jnp.maximum(_weighed(reading.response, signal) / signal.ndim, 0), -1)


def _weighed(response: Float[Array, "terms n ..."], signal: Signal) -> Float[Array, " terms"]:
    return jnp.sum((response * signal[None]).reshape(len(response), -1), axis=1)


def read_pairs(layout: Layout, terms: Terms, signal: Signal, pairs: Edges) -> Reading:
    """The forms of any pairs, linked or not, at the price of one solve each. It has no response."""
    return terms.map(_of_pairs, layout, signal, pairs)


@quick_jit
def _of_pairs(layout: Layout, signal: Signal, pairs: Edges, links: PerLink, offset: Scalar) -> Reading:
    def of_batch(pairs: Edges) -> tuple[Array, Array]:
        at_end = (jnp.arange(n, dtype="int32")[:, None, None] == pairs[None]).astype(signal.dtype)
        currents = at_end[:, :, 0] - at_end[:, :, 1]
        solved = layout.centred(factor.solve(currents))
        seen = signal[:, None] * solved**2 if signal.ndim == 1 else matmul(signal.T, solved) ** 2
        return jnp.sum(currents * solved, axis=0), seen.sum(axis=0)

    n, factor = len(signal), layout.factor(links, offset)
    batch = min(len(pairs), max(1, min(32, 2**22 // n)))
    batches = jnp.pad(pairs, ((0, -len(pairs) % batch), (0, 0))).reshape(-1, batch, 2)
    forms = (form.ravel()[: len(pairs)] for form in lax.map(of_batch, batches))
    return Reading(layout.is_definite(factor), jnp.zeros(0, signal.dtype), *forms)
