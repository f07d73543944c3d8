"""One decomposition of a Laplacian, and the verdicts that it gives: valid, connected, and stable."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import eigh_tridiagonal
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Scalar, Square, in_any_of_the_batch, matmul
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.compute.linalg import eigh, singular_rows, tridiagonal
from jaxdelay.model.measure import EXACT, HALF_PI, Measure
from jaxdelay.model.subspace import Subspace

Count = Int[Array, ""] | None
"""How many of the first nodes are real; None for all."""


class Spectrum(NamedTuple):
    """The modes of disagreement in rising order, and how much of each the output sees. No derivatives.

    Those that stand for nodes which do not move come first. They repeat the slowest, and have no visibility and a
    vector of zeros, so they change nothing. The verbs keep a spectrum in NumPy, without vectors.
    """

    values: Float[Array, " modes"]
    visibility: Float[Array, " modes"]
    vectors: Float[Array, "n modes"]

    def into_modes(self, matrix: Square) -> Float[Array, "modes modes"]:
        """Qᵀ X Q."""
        return matmul(self.vectors.T, matmul(matrix, self.vectors))

    def from_modes(self, modal: Float[Array, "modes ..."]) -> Square:
        """Q X Qᵀ, where a vector stands for a diagonal X."""
        left = self.vectors * modal[None, :] if modal.ndim == 1 else matmul(self.vectors, modal)
        return matmul(left, self.vectors.T)

    def seen_by(self, Lo: Square | None) -> "Spectrum":
        """With the visibility Δ_i = (Qᵀ L_o Q)_ii."""
        if Lo is None:
            return self
        return self._replace(visibility=jnp.sum(self.vectors * matmul(Lo, self.vectors), axis=0))

    def scaled(self, factor: float) -> "Spectrum":
        """With every weight multiplied by `factor`."""
        return self._replace(values=factor * self.values)

    def is_resolved(self) -> Bool[Array, ""]:
        """Whether λ_2 is positive, and known to about 1e-6 in float64 or 3e-3 in float32."""
        return self.values[0] > _eps(self.values) ** 1.25 * self.values[-1]

    @property
    def margin(self) -> float:
        """The delay margin, on the host."""
        return float(HALF_PI / self.values[-1])

    def rho(self, tau: float, measure: Measure = EXACT) -> float:
        """The measure at this delay, on the host; +inf if unstable."""
        if not (self.is_resolved() and is_stable(self.values[-1], tau, measure)):
            return math.inf
        return float(np.asarray(self.visibility) @ measure.of_mode(np.asarray(self.values), tau))


def is_stable(
    largest_eigenvalue: Array | np.floating, tau: Array | np.ndarray | float, measure: Measure = EXACT
) -> Bool[Array, "..."]:
    """Whether τ λ_n is below the measure's limit. Within rounding of it counts as unstable."""
    return tau * largest_eigenvalue < measure.stability_limit * (1 - 32 * _eps(largest_eigenvalue))  # pyright: ignore[reportReturnType]


def is_blurred(values: Array | np.ndarray) -> Bool[Array, ""]:
    """Whether a plain eigensolver, which is off by eps · λ_n, leaves λ_2 in doubt beyond 1e-7 (1e-3 in float32)."""
    return abs(values[0]) < _eps(values) ** 0.55 * values[-1]


def _eps(values: Array | np.ndarray | np.floating) -> float:
    return 2.0**-52 if values.dtype.itemsize == 8 else 2.0**-23


def as_subspace(n: int, nodes: "Count | Subspace") -> Subspace:
    """A count stands for the first so many of n nodes, with no leader."""
    return nodes if isinstance(nodes, Subspace) else Subspace.of(n, nodes)


def real_nodes(n: int, nodes: "Count | Subspace") -> Bool[Array, " n"]:
    """The mask of the nodes that move."""
    return jnp.asarray(as_subspace(n, nodes).moving)


@jax.jit(static_argnames="values_suffice")
def decompose(L: Square, nodes: "Count | Subspace" = None, *, values_suffice: bool = False) -> Spectrum:
    """The modes of a finite L, however many decades its weights span. It takes no derivative of L.

    `values_suffice` is a hint for speed: that only a derivative in L would read the eigenvectors.
    """
    n = len(L)
    subspace = as_subspace(n, nodes)
    moving = jnp.asarray(subspace.moving)
    fixed = jax.lax.stop_gradient(L)

    # The average and the still nodes go well below every mode, where they mix with none and are told by their count.
    deficit = jnp.max(abs(fixed).sum(axis=1) - 2 * fixed.diagonal())
    depth = 2 * jnp.maximum(deficit, 0) + fixed.diagonal().sum() / jnp.maximum(moving.sum(), 1).astype(L.dtype)
    depth = jnp.where(depth > 0, depth, 1)
    lowered = L - depth * jnp.asarray(subspace.average(L.dtype))[None, :]
    apart = jnp.where(moving[:, None] & moving[None, :], lowered, -depth * jnp.eye(n, dtype=L.dtype))
    # LAPACK reads columns, so transposing spares a copy.
    found = _for_values(apart.T) if values_suffice and n >= 700 else _eigh(jax.lax.stop_gradient(apart.T))
    values, vectors = jax.lax.stop_gradient(found)

    first = n - subspace.mode_count
    blurred = is_blurred(jnp.stack([values[jnp.minimum(first, n - 1)], values[-1]]))
    has_negative_weights = jnp.any(jnp.where(jnp.eye(n, dtype=bool), 0, fixed) > 0)

    def sharpened(values: Array, vectors: Square) -> tuple[Array, Square]:
        is_zero = abs(values) < 16 * n * _eps(L) * values[-1]
        sharp_values, sharp_vectors = _by_factor(fixed, subspace.drifts)
        applies = blurred & ~has_negative_weights
        return (
            jnp.where(applies, sharp_values, jnp.where(is_zero, 0, values)),
            jnp.where(applies, sharp_vectors, vectors),
        )

    values, vectors = jax.lax.cond(in_any_of_the_batch(blurred), sharpened, lambda *rough: rough, values, vectors)
    skipped = int(subspace.drifts)
    is_mode = jnp.arange(skipped, n, dtype="int32") >= first
    # A network whose nodes are all the reference has no mode. One so slow that no delay upsets it stands in.
    slowest = jnp.where(first < n, values[jnp.minimum(first, n - 1)], jnp.finfo(L.dtype).tiny ** 0.25)
    values = jnp.where(is_mode, values[skipped:], slowest)
    vectors = jnp.where(is_mode[None, :], vectors[:, skipped:], 0)
    return Spectrum(values, is_mode.astype(L.dtype), vectors)


def _eigh(matrix: Square) -> tuple[Array, Square]:
    values, vectors = eigh(matrix)
    return values, vectors


def _by_factor(L: Square, drifts: bool) -> tuple[Array, Square]:
    """From the singular values of F with FᵀF = L, which lose half as many digits as the eigenvalues of L do.

    Each pivot is summed from its row's links, so the elimination never subtracts, and a cut gives an exact zero.
    """
    n = len(L)
    if not drifts:  # the reference becomes one more node, linked by what the rows hold beyond rounding
        excess = L.sum(axis=1)
        to_reference = jnp.where(excess > n * _eps(L) * L.diagonal(), excess, 0)
        L = jnp.concatenate([L, -to_reference[:, None]], axis=1)
    columns = jnp.arange(L.shape[1], dtype="int32")

    def eliminate(factor: Square, k: Array) -> tuple[Square, None]:
        links = jnp.where(columns > k, matmul(factor[:, k], factor) - L[k], 0)
        pivot = links.sum()
        row = jnp.where(columns == k, pivot, -links) * jax.lax.rsqrt(jnp.where(pivot > 0, pivot, 1))
        return factor.at[k].set(row), None

    factor, _ = jax.lax.scan(eliminate, jnp.zeros_like(L), columns[:n])
    roots, rows = singular_rows(factor[:, :n])
    return roots[::-1] ** 2, rows[::-1].T


@jax.custom_jvp
def _for_values(matrix: Square) -> tuple[Array, Square]:
    """Quicker on a CPU if nothing reads the vectors, since the compiler then drops them. JAX's `eigvalsh` does not."""

    def bisected(matrix: Square) -> tuple[Array, Square]:
        unit = abs(matrix.diagonal()).max()  # bisection squares the entries
        diagonal, beside = tridiagonal(matrix)
        return unit * eigh_tridiagonal(diagonal / unit, beside / unit, eigvals_only=True), _eigh(matrix)[1]

    return jax.lax.platform_dependent(matrix, cpu=bisected, default=_eigh)


@_for_values.defjvp
def _for_derivatives(primals: tuple[Square], _: tuple[Square]) -> tuple[tuple[Array, Square], tuple[Array, Square]]:
    both = _eigh(jax.lax.stop_gradient(*primals))  # a derivative in L does read the vectors
    return both, jax.tree.map(jnp.zeros_like, both)


@custom_jvp
def eigenvalue(spectrum: Spectrum, L: Square, value: Scalar) -> Scalar:
    """`value`, one of the spectrum's, with first and second derivatives in L. If it repeats, they follow the mean."""
    return value


@eigenvalue.defjvp
def _eigenvalue_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    spectrum, L, value = primals
    gaps = value - spectrum.values
    tied = abs(gaps) <= 64 * _eps(L) * abs(spectrum.values).max()
    share = jnp.where(tied, spectrum.visibility, 0) / jnp.sum(spectrum.visibility, where=tied)
    # The projector on the eigenspace, to first order in the change of L.
    turn = share[:, None] / jnp.where(tied, jnp.inf, gaps)[None, :]
    change = spectrum.into_modes(L - jax.lax.stop_gradient(L))
    projector = spectrum.from_modes(jnp.diag(share) + (turn + turn.T) * (change + change.T) / 2)
    return eigenvalue(*primals), jnp.sum(projector * tangents[1])
