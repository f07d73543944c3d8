"""A spectrum in NumPy, from which the verbs judge a network afresh. On a CPU nothing compiles for it."""

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg.lapack import dsyevd, ssyevd  # pyright: ignore[reportAttributeAccessIssue]

from jaxdelay.devices import current_device
from jaxdelay.evaluate.dense.spectrum import Spectrum, decompose, is_blurred
from jaxdelay.model.padding import padded, padded_nodes
from jaxdelay.model.subspace import Subspace

_HOST_UP_TO = 256
"""Beside an accelerator, a decomposition of so many nodes takes the host less time than the transfer and launch."""


def spectrum_of(
    L: Float[np.ndarray, "n n"],
    Lo: Float[np.ndarray, "n n"] | None = None,
    subspace: Subspace | None = None,
    *,
    vectors: bool = False,
) -> Spectrum:
    """The modes of L as `Lo` sees them, with no padding. The vectors are None unless they are asked for."""
    subspace = Subspace.of(len(L)) if subspace is None else subspace
    values, basis = _modes(L, subspace, vectors or Lo is not None)
    if basis is None or Lo is None:
        seen = np.ones(len(values), values.dtype)
    else:
        seen = np.maximum(np.sum(basis * (Lo @ basis), axis=0), 0)
    return Spectrum(values, seen, basis if vectors else None)  # pyright: ignore[reportArgumentType]


def _modes(L: Float[np.ndarray, "n n"], subspace: Subspace, vectors: bool) -> tuple[np.ndarray, np.ndarray | None]:
    n = len(L)
    if n <= _HOST_UP_TO or current_device().platform == "cpu":
        values, basis = _by_lapack(L, subspace, vectors)
        if not is_blurred(values):
            return values, basis
    size = padded_nodes(n)
    found = jax.device_get(decompose(padded(L, size, size), subspace.padded(size)))
    first = len(found.values) - int(subspace.mode_count)
    return found.values[first:], found.vectors[:n, first:]


def _by_lapack(L: Float[np.ndarray, "n n"], subspace: Subspace, vectors: bool) -> tuple[np.ndarray, np.ndarray | None]:
    moving = np.asarray(subspace.moving)
    block = L if subspace.drifts else L[np.ix_(moving, moving)]
    skipped = int(subspace.drifts)
    if not vectors:
        solver = dsyevd if L.itemsize == 8 else ssyevd
        return solver(block.T, compute_v=0, lower=1, lwork=64 * len(block))[0][skipped:], None
    if subspace.drifts:  # the average goes well below zero, where it cannot mix with a slow mode
        values, basis = np.linalg.eigh(block - block.trace() / len(block) ** 2)
        return values[1:], basis[:, 1:]
    values, moving_part = np.linalg.eigh(block)
    basis = np.zeros((len(L), len(block)), L.dtype)
    basis[moving] = moving_part
    return values, basis


def laplacian_on_host(
    n: int, edges: Int[np.ndarray, "m 2"], weights: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "n n"]:
    """`laplacian` in NumPy, for links that need not connect the nodes."""
    half = np.bincount(edges[:, 0] * n + edges[:, 1], weights, n * n).reshape(n, n)
    return np.diag(np.bincount(edges.ravel(), weights.repeat(2), n)) - half - half.T
