"""Turn what callers pass into arrays of one dtype.

Mistakes of shape always raise. Mistakes of value raise where the values can be seen; under `jit` or `vmap` they
cannot, and the result is +inf instead.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float

from jaxdelay.errors import InputError
from jaxdelay.measure.arrays import Scalar, Square, as_floats, is_traced
from jaxdelay.measure.system import System
from jaxdelay.network import Network

LaplacianLike = ArrayLike | Network | System
ByNode = ArrayLike | Mapping[Any, float]
"""Values in the order of the nodes, or by their labels in a mapping, a Series or a DataFrame."""
Output = Float[Array, "rows n"] | None
Noise = Float[Array, " n"] | Float[Array, "n sources"] | None


def rows_sum_to_zero(matrix: Float[Array | np.ndarray, "rows n"]) -> Bool[Array, ""]:
    """Whether every row does, to within what rounding in float32 leaves. Takes NumPy and JAX arrays."""
    size = abs(matrix).sum(axis=-1).max(initial=0)
    return (abs(matrix.sum(axis=-1)).max(initial=0) <= _tolerance(matrix) * size) & (size < np.inf)


def is_laplacian(matrix: Float[Array | np.ndarray, "n n"]) -> Bool[Array, ""]:
    """Whether a square matrix is finite and symmetric, with rows that sum to zero."""
    # An irregular vector shows asymmetry without a transpose, which is slow for a large matrix.
    probe = np.sin(np.arange(len(matrix)) ** 2 + 1).astype(matrix.dtype)
    skew = (matrix * probe[None, :]).sum(axis=1) - (matrix * probe[:, None]).sum(axis=0)
    return rows_sum_to_zero(matrix) & (abs(skew).max() <= _tolerance(matrix) * 10 * abs(matrix.diagonal()).max())


def _tolerance(matrix: Array | np.ndarray) -> float:
    return 1e-6 if matrix.dtype == np.float64 else 1e-4


def as_laplacian(L: object) -> Square:
    """A matrix as a square floating array."""
    if hasattr(L, "adj"):
        raise InputError("L must be a Laplacian, a Network or a System; wrap a networkx graph in Network.from_networkx")
    matrix = as_floats(L, "L")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise InputError(f"L must be a square matrix of 2 or more nodes, not of shape {matrix.shape}; vmap a batch")
    if not (is_traced(matrix) or is_laplacian(np.asarray(matrix))):
        raise InputError(
            "L is not a Laplacian: it must be finite and symmetric with rows that sum to zero; "
            "build it with laplacian(), or pass an adjacency matrix through Network.from_matrix"
        )
    return matrix


def as_delays(tau: object, dtype: DTypeLike | None = None) -> Float[Array, "*delays"]:
    """Delays of any shape."""
    delays = as_floats(tau, "the delay tau", dtype)
    check_delays(tau)
    return delays


def check_delays(tau: object) -> None:
    """Refuse a negative or NaN delay, where the values can be seen."""
    if not is_traced(tau) and not np.all(np.asarray(tau) >= 0):
        raise InputError(f"the delay tau must be zero or more, not {np.min(np.asarray(tau))}")


def as_delay(tau: object, dtype: DTypeLike | None = None) -> Scalar:
    """One delay."""
    if (delay := as_delays(tau, dtype)).ndim:
        raise InputError(f"the delay tau must be one number, not of shape {delay.shape}; vmap over several")
    return delay


def by_node(values: Any, nodes: Network | int, name: str, dtype: DTypeLike | None = None, axis: int = 0) -> Array:
    """An array whose first or last `axis` follows the nodes. Labels win over positions.

    Only pandas' default index, 0, 1, 2 and so on, counts as positions, and only where those are not the nodes' labels.
    """
    if isinstance(values, Mapping):
        labels, array = list(values), as_floats(list(values.values()), name, dtype)
    elif hasattr(values, "axes") and hasattr(values, "loc"):
        labels, array = list(values.axes[axis]), as_floats(values, name, dtype)
    else:
        return as_floats(values, name, dtype)
    n = _count(nodes)
    try:
        if isinstance(nodes, int) and set(labels) != set(range(n)):
            raise InputError(f"a matrix's or a System's nodes count from 0 to {n - 1}; pass a Network to use labels")
        positions = [int(label) if isinstance(nodes, int) else nodes.index(label) for label in labels]
    except InputError as error:
        if labels == list(range(len(labels))) and not isinstance(values, Mapping):
            return array
        raise InputError(f"{name} goes by its labels: {error}") from None
    if len(wrong := np.flatnonzero(np.bincount(positions, minlength=n) != 1)):
        node = wrong[0] if isinstance(nodes, int) else nodes.names[wrong[0]]
        raise InputError(f"{name} goes by its labels, and must name each node once; add or drop {node!r}")
    return array.take(np.argsort(positions), axis)


def as_output(output: object, nodes: Network | int, dtype: DTypeLike | None = None) -> Output:
    """The output matrix C, with a column to a node. A vector is one row; None stands for the centring matrix M."""
    if output is None:
        return None
    matrix, n = by_node(output, nodes, "the output C", dtype, -1), _count(nodes)
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != n:
        raise InputError(f"the output C must have one column to each of the {n} nodes, not shape {matrix.shape}")
    if not is_traced(matrix) and not rows_sum_to_zero(np.asarray(matrix)):
        raise InputError(
            "the output C sees the average of the nodes, which drifts without bound: each row must be finite and "
            "sum to zero (C 1 = 0); subtract each row's mean"
        )
    return matrix if matrix.ndim == 2 else matrix[None]


def as_noise(noise: object, nodes: Network | int, dtype: DTypeLike | None = None) -> Noise:
    """The noise matrix B, with a row to a node. A vector is its diagonal, and so is one number; None stands for I."""
    if noise is None:
        return None
    matrix, n = by_node(noise, nodes, "the noise B", dtype), _count(nodes)
    if matrix.ndim > 2 or matrix.shape[:1] not in ((), (n,)):
        raise InputError(f"the noise B must have one row or one level to each of the {n} nodes, not {matrix.shape}")
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise InputError("the noise B must be finite; replace its inf or nan entries")
    return matrix if matrix.ndim else matrix.reshape(1).repeat(n)


def _count(nodes: Network | int) -> int:
    return nodes if isinstance(nodes, int) else nodes.n
