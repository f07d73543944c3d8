"""Turn what callers pass into arrays of one dtype.

Mistakes of shape always raise. Mistakes of value raise where the values can be seen; under `jit` or `vmap` they
cannot, and the result is +inf instead.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from jaxdelay.compute.arrays import Flag, Scalar, Square, as_floats, as_times, is_traced
from jaxdelay.errors import InputError
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.delay import in_seconds

LaplacianLike = ArrayLike | Network | System
ByNode = ArrayLike | Mapping[Any, float]
"""Values in the order of the nodes, or by their labels in a mapping, a Series or a DataFrame."""
Output = Float[Array | np.ndarray, "rows n"] | None
Noise = Float[Array | np.ndarray, " n"] | Float[Array | np.ndarray, "n sources"] | None

_NO_LAPLACIAN = (
    "L is not a Laplacian: it must be finite and symmetric with rows that sum to zero; build it with laplacian(), "
    "pass an adjacency matrix through Network.from_matrix, or give a System its leaders"
)


def rows_sum_to_zero(matrix: Float[Array | np.ndarray, "rows n"]) -> Flag:
    """Whether every row does, to within what rounding in float32 leaves. Takes NumPy and JAX arrays."""
    size = abs(matrix).sum(axis=-1).max(initial=0)
    return (abs(matrix.sum(axis=-1)).max(initial=0) <= _tolerance(matrix) * size) & (size < np.inf)


def is_output(matrix: Float[Array | np.ndarray, "rows n"], drifts: bool) -> Flag:
    """Whether it is finite, and blind to the nodes' average if that drifts."""
    return rows_sum_to_zero(matrix) if drifts else abs(matrix).sum() < np.inf


def is_laplacian(matrix: Float[Array | np.ndarray, "n n"], drifts: bool = True) -> Flag:
    """Whether a square matrix is finite and symmetric, with rows that sum to zero unless it has leaders."""
    # An irregular vector shows asymmetry without a transpose, which is slow for a large matrix.
    probe = np.sin(np.arange(len(matrix)) ** 2 + 1).astype(matrix.dtype)
    skew = (matrix * probe[None, :]).sum(axis=1) - (matrix * probe[:, None]).sum(axis=0)
    return is_output(matrix, drifts) & (abs(skew).max() <= _tolerance(matrix) * 10 * abs(matrix.diagonal()).max())


def _tolerance(matrix: Array | np.ndarray) -> float:
    return 1e-6 if matrix.dtype == np.float64 else 1e-4


def as_laplacian(L: object) -> Square:
    """A matrix as a square floating array."""
    if hasattr(L, "adj"):
        raise InputError("L must be a Laplacian, a Network or a System; wrap a networkx graph in Network.from_networkx")
    matrix = as_floats(L, "L")
    _check_square(matrix.shape)
    if not (is_traced(matrix) or is_laplacian(np.asarray(matrix))):
        raise InputError(_NO_LAPLACIAN)
    return matrix


def kept_sparse(L: Any) -> LaplacianLike:
    """A SciPy sparse Laplacian as a `System`, so that it is never made dense unasked. The rest is unchanged."""
    if not hasattr(L, "tocoo"):
        return L
    from scipy.sparse import coo_array, csr_array, triu

    _check_square(L.shape)
    entries = as_floats(csr_array(L).data, "L")
    matrix = csr_array(L, dtype=entries.dtype)
    allowed = _tolerance(entries) * abs(matrix).sum(axis=1).max()
    if not max(abs(matrix.sum(axis=1)).max(), abs(matrix - matrix.T).max()) <= allowed < np.inf:
        raise InputError(_NO_LAPLACIAN)
    links = coo_array(triu(matrix, 1))
    return System(L.shape[0], np.stack([links.row, links.col], axis=1), np.negative(links.data))


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        raise InputError(f"L must be a square matrix of 2 or more nodes, not of shape {shape}; vmap a batch")


def as_delays(tau: object, dtype: DTypeLike | None = None) -> Float[Array, "*delays"]:
    """Delays of any shape."""
    delays = as_times(tau, "the delay tau", dtype)
    check_delays(tau)
    return delays


def check_delays(tau: object) -> None:
    """Refuse a negative or NaN delay, where the values can be seen."""
    if is_traced(tau):
        return
    delays = np.asarray(in_seconds(tau))
    if not np.all(delays >= 0):
        raise InputError(f"the delay tau must be zero or more, not {np.min(delays)}")


def as_delay(tau: object, dtype: DTypeLike | None = None) -> Scalar:
    """One delay."""
    delay = as_delays(tau, dtype)
    if delay.ndim:
        raise InputError(f"the delay tau must be one number, not of shape {delay.shape}; vmap over several")
    return delay


def by_node(values: Any, nodes: Network | int, name: str, dtype: DTypeLike | None = None, axis: int = 0) -> Array:
    """An array whose first or last `axis` follows the nodes. Labels win over positions.

    Only pandas' default index, 0, 1, 2 and so on, counts as positions, and only where those are not the nodes' labels.
    """
    if isinstance(values, Mapping):
        labels = list(values)
        array = as_floats(list(values.values()), name, dtype)
    elif hasattr(values, "axes") and hasattr(values, "loc"):
        labels = list(values.axes[axis])
        array = as_floats(values, name, dtype)
    else:
        return as_floats(values, name, dtype)
    try:
        positions = _positions(labels, nodes)
    except InputError as error:
        if labels == list(range(len(labels))) and not isinstance(values, Mapping):
            return array
        raise InputError(f"{name} goes by its labels: {error}") from None
    wrong = np.flatnonzero(np.bincount(positions, minlength=_count(nodes)) != 1)
    if len(wrong):
        node = wrong[0] if isinstance(nodes, int) else nodes.names[wrong[0]]
        raise InputError(f"{name} goes by its labels, and must name each node once; add or drop {node!r}")
    return array.take(np.argsort(positions), axis)


def _positions(labels: list[Any], nodes: Network | int) -> list[int]:
    if not isinstance(nodes, int):
        return [nodes.index(label) for label in labels]
    if set(labels) != set(range(nodes)):
        raise InputError(f"a matrix's or a System's nodes count from 0 to {nodes - 1}; pass a Network to use labels")
    return [int(label) for label in labels]


def as_output(
    output: object, nodes: Network | System | int, dtype: DTypeLike | None = None, drifts: bool = True
) -> Output:
    """The output matrix C, with a column to a node. A vector is one row; None stands for M of `Subspace`."""
    if output is None:
        return None
    real_nodes = None
    if isinstance(nodes, System):
        real_nodes = nodes.node_count
        nodes = nodes.n
    matrix = by_node(output, nodes, "the output C", dtype, -1)
    n = _count(nodes)
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != n:
        raise InputError(f"the output C must have one column to each of the {n} nodes, not shape {matrix.shape}")
    check_blind_to_padding(matrix, real_nodes)
    if not is_traced(matrix) and not is_output(np.asarray(matrix), drifts):
        if not drifts:
            raise InputError("the output C must be finite; replace its inf or nan entries")
        raise InputError(
            "the output C sees the average of the nodes, which drifts without bound: each row must be finite and "
            "sum to zero (C 1 = 0); subtract each row's mean, or give the network leaders"
        )
    return matrix if matrix.ndim == 2 else matrix[None]


def check_blind_to_padding(output: Array | np.ndarray, node_count: ArrayLike | None) -> None:
    """Refuse an output that touches any node past the real ones, where both can be seen."""
    if node_count is None or is_traced((output, node_count)):
        return
    count = int(np.asarray(node_count).min())
    if np.asarray(output)[..., count:].any():
        raise InputError(
            f"the output C touches padding: only the first {count} of its {output.shape[-1]} nodes are real; build it "
            "from the System and not from its n, as in node_output(system, [0])"
        )


def as_noise(noise: object, nodes: Network | int, dtype: DTypeLike | None = None) -> Noise:
    """The noise matrix B, with a row to a node. A vector is its diagonal, and so is one number; None stands for I."""
    if noise is None:
        return None
    matrix = by_node(noise, nodes, "the noise B", dtype)
    n = _count(nodes)
    if matrix.ndim > 2 or matrix.shape[:1] not in ((), (n,)):
        raise InputError(f"the noise B must have one row or one level to each of the {n} nodes, not {matrix.shape}")
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise InputError("the noise B must be finite; replace its inf or nan entries")
    return matrix if matrix.ndim else matrix.reshape(1).repeat(n)


def _count(nodes: Network | int) -> int:
    return nodes if isinstance(nodes, int) else nodes.n
