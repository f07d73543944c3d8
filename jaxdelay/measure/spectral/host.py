"""A spectrum in NumPy, from which the verbs judge a network afresh. On a CPU, nothing compiles for it."""

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg.lapack import dsyevd, ssyevd  # pyright: ignore[reportAttributeAccessIssue]

from jaxdelay.devices import current_device
from jaxdelay.measure.padding import padded, padded_nodes
from jaxdelay.measure.spectral.spectrum import Spectrum, decompose, is_blurred
from jaxdelay.measure.subspace import Subspace


def spectrum_of(
    L: Float[np.ndarray, "n n"],
    Lo: Float[np.ndarray, "n n"] | None = None,
    subspace: Subspace | None = None,
    *,
    vectors: bool = False,
) -> Spectrum:
    """The modes of a Laplacian as `Lo` sees them, with no padding. The vectors are None unless they are needed."""
    n, values, basis = len(L), None, None
    if current_device().platform == "cpu":
        if vectors or Lo is not None:  # with the average well below zero, where it cannot mix with a slow mode
            values, basis = np.linalg.eigh(L - L.trace() / n**2)
            values, basis = values[1:], basis[:, 1:]
        else:
            values = (dsyevd if L.itemsize == 8 else ssyevd)(L.T, compute_v=0, lower=1, lwork=64 * n)[0][1:]
    if values is None or is_blurred(values):
        size = padded_nodes(n)
        found = jax.device_get(decompose(padded(L, size, size), np.int32(n)))
        values, basis = found.values[size - n :], found.vectors[:n, size - n :]
    seen = np.ones(len(values), values.dtype) if Lo is None else np.maximum(np.sum(basis * (Lo @ basis), axis=0), 0)
    return Spectrum(values, seen, basis if vectors else None)  # pyright: ignore[reportArgumentType]


def laplacian_on_host(
    n: int, edges: Int[np.ndarray, "m 2"], weights: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "n n"]:
    """`laplacian` in NumPy, for links that need not connect the nodes."""
    half = np.bincount(edges[:, 0] * n + edges[:, 1], weights, n * n).reshape(n, n)
    return np.diag(np.bincount(edges.ravel(), weights.repeat(2), n)) - half - half.T
