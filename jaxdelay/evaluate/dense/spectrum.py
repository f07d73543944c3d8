"""One decomposition of a Laplacian, and the verdicts that it gives: valid, connected, and stable."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import eigh_tridiagonal
from jaxtyping import Array, Float
from scipy.linalg import lapack

from jaxdelay.compute.arrays import Flag, Floats, Square, eps_of, matmul
from jaxdelay.compute.backend import needs_jax, on_host, xp
from jaxdelay.compute.linalg import eigh, singular_rows, tridiagonal
from jaxdelay.compute.loops import in_any_of_the_batch
from jaxdelay.evaluate.evaluator import Taylor
from jaxdelay.evaluate.resolvents import Forms
from jaxdelay.model.measure import Measure, Term
from jaxdelay.model.padding import padded, padded_nodes
from jaxdelay.model.signal import Signal
from jaxdelay.model.subspace import Subspace


class Spectrum(NamedTuple):
    """The modes of disagreement in rising order, and how much of each the output sees. No derivatives.

    Those that stand for nodes which do not move come first. They repeat the slowest, and have no visibility and a
    vector of zeros, so they change nothing. On the host they are left out, and so are vectors that no one reads.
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

    def scaled(self, factor: float) -> "Spectrum":
        """With every weight multiplied by `factor`."""
        return self._replace(values=factor * self.values)

    def is_resolved(self) -> Flag:
        """Whether λ_2 is positive, and known to about 1e-6 in float64 or 3e-3 in float32."""
        return self.values[0] > eps_of(self.values) ** 1.25 * self.values[-1]

    def value(self, measure: Measure) -> float:
        """On the host: the measure; +inf if unstable."""
        if not (self.is_resolved() and measure.is_stable(self.values[-1])):
            return math.inf
        return float(self.visibility @ measure.of_mode(self.values))

    def forms(self, measure: Measure, rows: Float[Array, "branches modes"], seen: Array | None) -> Forms:
        """Of the branches whose b has these `rows` in the modes. `seen` is SᵀQ, or None for the default signal."""

        def power(scales: Array) -> Array:
            if seen is None:
                return matmul(squares, scales**2)
            return xp.sum(matmul(rows, (seen * scales[None, :]).T) ** 2, axis=1)

        squares = rows**2
        resolvents = [1 / (term.offset + term.slope * self.values) for term in measure.terms()]
        resistance = [matmul(squares, each) for each in resolvents]
        return Forms(resistance, [power(each) for each in resolvents], power(xp.ones_like(self.values)))


class Couplings(NamedTuple):
    """The forms of one term between pairs of branches: b_eᵀA b_f and b_eᵀA L_o A b_f."""

    resistance: Float[Array, "these those"]
    biharmonic: Float[Array, "these those"]

    @classmethod
    def of(cls, term: Term, values: Array, these: Array, those: Array, gram: Array | None) -> "Couplings":
        """From the branches' rows in the modes, and L_o in the modes unless it is the default."""
        resolvent = 1 / (term.offset + term.slope * values[None, :])
        responses = these * resolvent
        seen = responses if gram is None else matmul(responses, gram)
        return cls(matmul(responses, those.T), matmul(seen * resolvent, those.T))


def is_blurred(values: Array | np.ndarray) -> Flag:
    """Whether a plain eigensolver, which is off by eps · λ_n, leaves λ_2 in doubt beyond 1e-7 (1e-3 in float32)."""
    return abs(values[0]) < eps_of(values) ** 0.55 * values[-1]


def decompose(L: Square, subspace: Subspace, *, values_suffice: bool = False) -> Spectrum:
    """The modes of a finite L, however many decades its weights span. It takes no derivative of L.

    `values_suffice` is a hint for speed: that only a derivative in L would read the eigenvectors.
    """
    if on_host():
        return spectrum_of(L, subspace, vectors=not values_suffice)
    return _decompose(L, subspace, values_suffice=values_suffice)


def spectrum_of(L: Any, subspace: Subspace, *, vectors: bool = False) -> Any:
    """`decompose` for NumPy's arrays. Nothing compiles for it, unless plain LAPACK would blur the slowest mode."""
    n = len(L)
    count = int(subspace.mode_count)
    if count and not needs_jax(L):
        values, basis = _by_lapack(L, subspace, vectors)
        if values[0] > 0 and not is_blurred(values):
            return Spectrum(values, cast(Array, np.ones(count, L.dtype)), basis)
    size = padded_nodes(n)
    with jax.ensure_compile_time_eval():
        found = _decompose(padded(L, size, size), replace(subspace, moving=padded(subspace.moving, size)))
    values, visibility, basis = (np.asarray(each)[..., -max(count, 1) :] for each in found)
    return Spectrum(*cast(Any, (values, visibility, basis[:n])))


def _by_lapack(L: Floats, subspace: Subspace, vectors: bool) -> tuple[Any, Any]:
    moving = np.asarray(subspace.moving)
    all_move = moving.all()
    block = L if all_move else L[np.ix_(moving, moving)]
    skipped = int(subspace.drifts)
    if not vectors:
        solver = cast(Any, lapack).dsyevd if L.itemsize == 8 else cast(Any, lapack).ssyevd
        columns_at_once = 64 if len(block) > 128 else 3  # blocks repay only in a large matrix
        return solver(block.T, compute_v=0, lower=1, lwork=columns_at_once * len(block))[0][skipped:], None
    # A drifting average goes well below zero, where it cannot mix with a slow mode.
    values, moving_part = np.linalg.eigh(block - abs(block.trace()) / len(block) ** 2 if subspace.drifts else block)
    if all_move:
        return values[skipped:], moving_part[:, skipped:]
    basis = np.zeros((len(L), len(block) - skipped), L.dtype)
    basis[moving] = moving_part[:, skipped:]
    return values[skipped:], basis


@jax.jit(static_argnames="values_suffice")
def _decompose(L: Square, subspace: Subspace, *, values_suffice: bool = False) -> Spectrum:
    n = len(L)
    moving = jnp.asarray(subspace.moving)
    fixed = jax.lax.stop_gradient(L)

    # The average and the still nodes go well below every mode, where they mix with none and are told by their count.
    deficit = jnp.max(abs(fixed).sum(axis=1) - 2 * fixed.diagonal())
    depth = 2 * jnp.maximum(deficit, 0) + fixed.diagonal().sum() / jnp.maximum(moving.sum(), 1).astype(L.dtype)
    has_weight = depth > 0
    depth = jnp.where(has_weight, depth, 1)
    lowered = L - depth * jnp.asarray(subspace.average(L.dtype))[None, :]
    apart = jnp.where(moving[:, None] & moving[None, :], lowered, -depth * jnp.eye(n, dtype=L.dtype))
    # LAPACK reads columns, so transposing spares a copy.
    found = _for_values(apart.T) if values_suffice and n >= 700 else _eigh(jax.lax.stop_gradient(apart.T))
    values, vectors = jax.lax.stop_gradient(found)

    first = n - subspace.mode_count
    blurred = is_blurred(jnp.stack([values[jnp.minimum(first, n - 1)], values[-1]]))
    has_negative_weights = jnp.any(jnp.where(jnp.eye(n, dtype=bool), 0, fixed) > 0)

    def sharpened(values: Array, vectors: Square) -> tuple[Array, Square]:
        is_zero = abs(values) < 16 * n * eps_of(L) * values[-1]
        sharp_values, sharp_vectors = _by_factor(fixed, subspace.drifts)
        applies = blurred & ~has_negative_weights
        return (
            jnp.where(applies, sharp_values, jnp.where(is_zero, 0, values)),
            jnp.where(applies, sharp_vectors, vectors),
        )

    values, vectors = jax.lax.cond(in_any_of_the_batch(blurred), sharpened, lambda *rough: rough, values, vectors)
    values = jnp.where(has_weight, values, 0)  # with no weight to measure it by, rounding would pass for a mode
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
        to_reference = jnp.where(excess > n * eps_of(L) * L.diagonal(), excess, 0)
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


class Decomposed(NamedTuple):
    """A network at one delay. Unless it `is_finite`, these are stand-ins that cause no NaN, and results are dropped.

    `seen` and `driven` are the signals of the output and of the noise, each None for the default.
    """

    L: Square
    spectrum: Spectrum
    measure: Measure
    is_finite: Flag
    seen: Signal | None
    driven: Signal | None

    @property
    def gram(self) -> Square | None:
        """L_o: that of the output, or else of the noise."""
        signal = self.seen or self.driven
        return None if signal is None else signal.gram()

    @property
    def drive(self) -> Square | None:
        """M B Bᵀ M."""
        return None if self.driven is None else self.driven.gram()

    @property
    def is_coupled(self) -> bool:
        """Whether pairs of modes count too, as they do with both an output and noise."""
        return self.seen is not None and self.driven is not None

    @property
    def signal_in_modes(self) -> Float[Array, "modes modes"] | None:
        """QᵀL_o Q; None for the default."""
        signal = self.seen or self.driven
        if signal is None:
            return None
        seen = signal.seen(self.spectrum.vectors)
        return matmul(seen.T, seen)

    def expansion(self, rows: Float[Array, "branches modes"], gram: Float[Array, "modes modes"] | None) -> Taylor:
        """Of Tr[L_o f(L)] in the weights of the branches that have these rows in the modes, as `gram` is L_o.

        The Hessian is a sum of Hadamard products, one to a term. It leaves out the far poles, which add 1% at most.
        """
        measure = self.measure
        values = self.spectrum.values
        visibility = self.spectrum.visibility if gram is None else gram.diagonal()
        hessian = xp.zeros((), values.dtype)
        for term in measure.terms()[:2]:
            resistance, biharmonic = Couplings.of(term, values, rows, rows, gram)
            hessian = hessian + 2 * term.factor * term.slope**2 * resistance * biharmonic
        return Taylor(self.or_else(xp.sum(visibility * measure.of_mode(values))), self.slopes(rows, gram), hessian)

    def slopes(self, rows: Float[Array, "branches modes"], gram: Float[Array, "modes modes"] | None) -> Array:
        """Those of `expansion`, without the cost of its Hessian."""
        values = self.spectrum.values
        if gram is None:
            return matmul(rows**2, self.measure.divided_difference(values, values))
        in_modes = gram * self.measure.divided_difference(values[:, None], values[None, :])
        return xp.sum(matmul(rows, in_modes) * rows, axis=1)

    def or_else(self, value: Array, otherwise: float = np.inf) -> Array:
        """`value` for a stable and connected network."""
        return xp.where(self.is_finite, value, otherwise)
