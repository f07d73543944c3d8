"""One decomposition of a Laplacian, and the verdicts that it gives: connected, and stable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import eigh_tridiagonal

from jaxdelay.measure.inputs import is_laplacian, rows_sum_to_zero
from jaxdelay.measure.matrices import matmul
from jaxdelay.measure.poles import HALF_PI

_WORTH_BISECTING = 700  # nodes; below that, it saves too little to repay its compiling


class Spectrum(NamedTuple):
    """The n - 1 modes of disagreement, in rising order. They carry no derivatives."""

    values: Array
    vectors: Array

    def into_modes(self, matrix: Array) -> Array:
        """Qᵀ X Q."""
        return matmul(self.vectors.T, matmul(matrix, self.vectors))

    def from_modes(self, modal: Array) -> Array:
        """Q X Qᵀ, where a vector stands for a diagonal X."""
        left = self.vectors * modal[None, :] if modal.ndim == 1 else matmul(self.vectors, modal)
        return matmul(left, self.vectors.T)

    def visibility(self, Lo: Array | None) -> Array:
        """Δ_i = (Qᵀ L_o Q)_ii: how much of each mode the output sees."""
        return jnp.ones_like(self.values) if Lo is None else jnp.sum(self.vectors * matmul(Lo, self.vectors), axis=0)


class Screened(NamedTuple):
    """A network and a delay that are safe to compute with.

    Where `finite` is false they are harmless stand-ins, so that no NaN arises in a value or a derivative.
    """

    L: Array
    tau: Array
    spectrum: Spectrum
    finite: Array

    def delayed(self, tau: Array) -> "Screened":
        """The same network, screened at τ = 0, at this delay instead."""
        finite = self.finite & (tau >= 0) & is_stable(self.spectrum.values[-1], tau)
        return self._replace(tau=jnp.where(finite, tau, 0), finite=finite)

    def or_else(self, value: Array, otherwise: float = jnp.inf) -> Array:
        """`value` for a stable and connected network."""
        return jnp.where(self.finite, value, otherwise)


def is_stable(largest_eigenvalue: Any, tau: Any) -> Any:
    """τ λ_n < π/2. Within rounding of the margin counts as unstable."""
    return tau * largest_eigenvalue < HALF_PI * (1 - 32 * float(np.finfo(largest_eigenvalue.dtype).eps))


@jax.jit
def decompose(L: Array) -> Spectrum:
    """The modes of a Laplacian, unchecked."""
    values, vectors = jnp.linalg.eigh(_average_set_apart(L), symmetrize_input=False)
    return Spectrum(values[1:], vectors[:, 1:])


@jax.custom_jvp
def _decompose_for_values(L: Array) -> Spectrum:
    """Like `decompose`, and quicker if nothing reads the vectors, since the compiler then drops them."""
    return jax.lax.platform_dependent(L, cpu=lambda L: Spectrum(_bisect(L), decompose(L).vectors), default=decompose)


@_decompose_for_values.defjvp
def _decompose_for_derivatives(primals: tuple[Array], _: Any) -> tuple[Spectrum, Spectrum]:
    spectrum = decompose(jax.lax.stop_gradient(*primals))  # a derivative in L does read the vectors
    return spectrum, jax.tree.map(jnp.zeros_like, spectrum)


def _bisect(L: Array) -> Array:
    """The eigenvalues alone. On a CPU, JAX's `eigvalsh` computes the vectors too."""
    unit = jnp.maximum(L.diagonal().max(), jnp.finfo(L.dtype).tiny)  # bisection squares the entries
    _, diagonal, beside, _ = jax.lax.linalg.tridiagonal(_average_set_apart(L))
    return unit * eigh_tridiagonal(diagonal / unit, beside / unit, eigvals_only=True)[1:]


def _average_set_apart(L: Array) -> Array:
    """L with the average's eigenvalue well below zero, where it cannot mix with a slow mode."""
    return (L - L.diagonal().sum() / len(L) ** 2).T  # LAPACK reads columns, so transposing spares a copy


def screen(L: Array, tau: Array, output: Array | None = None, *, values_suffice: bool = False) -> Screened:
    """Decompose L and judge it. Only the verdict depends on τ, so a batch of delays shares the decomposition.

    `values_suffice` is a hint for speed: that only a derivative in L would read the eigenvectors.
    """
    n, eps = len(L), float(jnp.finfo(L.dtype).eps)
    fixed = jax.lax.stop_gradient(L)
    valid = is_laplacian(fixed)
    if values_suffice and n >= _WORTH_BISECTING:
        values, vectors = _decompose_for_values(jnp.where(valid, L, 0))
    else:
        values, vectors = decompose(jnp.where(valid, fixed, 0))
    doubtful = values[0] < 16 * n * eps * values[-1]
    connected = valid & (values[0] > eps * values[-1]) & _reaches_every_node(fixed, doubtful)
    finite = connected if output is None else connected & rows_sum_to_zero(output)
    safe_L = jnp.where(connected, L, jnp.eye(n, dtype=L.dtype) - 1 / n)
    spectrum = Spectrum(jnp.where(connected, values, 1), vectors)
    return Screened(safe_L, jnp.zeros_like(tau), spectrum, finite).delayed(tau)


def _reaches_every_node(L: Array, doubtful: Array) -> Array:
    """Rounding can make a zero λ_2 look positive, so where it is `doubtful`, a search along the links decides."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, _ = state
        wider = reached | jnp.any(jnp.where(reached[None, :], L, 0) != 0, axis=1)
        return wider, jnp.any(wider != reached)

    reached, _ = jax.lax.while_loop(lambda state: state[1], spread, (jnp.arange(len(L)) == 0, doubtful))
    return ~doubtful | reached.all()
