"""The resolvent (offset·I + slope·L)⁻¹ of a measure's term: by a factorisation, or from a spectrum already at hand."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxdelay.compute.arrays import Edges, PerLink, Square, matmul
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.compute.linalg import inverse_factor
from jaxdelay.evaluate.dense.matrices import across, sandwich
from jaxdelay.evaluate.dense.spectrum import Count, Spectrum, as_subspace
from jaxdelay.model.measure import Term
from jaxdelay.model.subspace import Subspace


def resolvent(L: Square, term: Term, nodes: Count | Subspace = None) -> Square:
    """By Cholesky, with zeros at the nodes that do not move.

    Where the average drifts, it is G plus a constant at offset 0. No difference between nodes sees that constant.
    """
    subspace = as_subspace(len(L), nodes)
    moving = jnp.asarray(subspace.moving)
    diagonal = jnp.eye(len(L), dtype=bool)
    shifted = term.slope * L + jnp.where(diagonal, term.offset, 0)
    if subspace.drifts:  # the constant is scaled like L, so that no result depends on the unit of time
        shifted += jnp.where(term.offset == 0, L.diagonal().sum() / moving.sum().astype(L.dtype) ** 2, 0)
    factor = inverse_cholesky(jnp.where(moving[:, None] & moving[None, :], shifted, diagonal.astype(L.dtype)))
    factor = jnp.where(moving[None, :], factor, 0)
    return matmul(factor.T, factor)


def inverse_cholesky(matrix: Square, splits: int = 3) -> Square:
    """The lower triangular W with WᵀW = matrix⁻¹. Halving turns most of the work into fast matrix products."""
    n = len(matrix)
    half = n // 2
    if n <= 256 or not splits:
        return inverse_factor(matrix)[0]
    first = inverse_cholesky(matrix[:half, :half], splits - 1)
    coupling = matmul(matrix[half:, :half], first.T)
    second = inverse_cholesky(matrix[half:, half:] - matmul(coupling, coupling.T), splits - 1)
    corner = -matmul(second, matmul(coupling, first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])


@custom_jvp
def resolvent_in_modes(spectrum: Spectrum, L: Square, offset: Array, slope: Array) -> Square:
    """On disagreement alone, from the spectrum of L. Its derivatives of every order are products of itself."""
    return spectrum.from_modes(1 / (offset + slope * spectrum.values))


@resolvent_in_modes.defjvp
def _resolvent_jvp(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    _, L, _, slope = primals
    _, dL, doffset, dslope = tangents
    inverse = resolvent_in_modes(*primals)
    half = (slope * dL + dslope * L) / 2
    change = half + half.T + doffset * jnp.eye(len(L), dtype=L.dtype)
    return inverse, -matmul(inverse, matmul(change, inverse))


def link_curvature(terms: Sequence[Term], inverses: Sequence[Square], seen: Square | None, edges: Edges) -> PerLink:
    """∂²/∂w² of these terms of the measure for each link, from their resolvents."""
    parts = [
        2 * term.factor * term.slope**2 * across(inverse, edges) * across(sandwich(inverse, seen), edges)
        for term, inverse in zip(terms, inverses, strict=True)
    ]
    return jnp.stack(parts).sum(axis=0)
