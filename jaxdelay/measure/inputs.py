"""Turn what callers pass into arrays of one dtype.

Mistakes of shape always raise. Mistakes of value raise where the values can be seen; under `jit` or `vmap` they
cannot, and the result is +inf instead.
"""

import functools
import warnings
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.errors import InputError, PrecisionWarning
from jaxdelay.network import Network

LaplacianLike = ArrayLike | Network

jax.tree_util.register_static(Network)  # so that a jitted function takes one as an argument


def is_traced(value: Any) -> bool:
    """Whether a transformation hides the value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_floats(value: Any, name: str, dtype: Any = None) -> Array:
    """A real floating array, of `dtype` if given and else of the value's own."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    has_dtype = hasattr(value, "dtype")
    if not isinstance(value, Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except ValueError:
            raise InputError(f"{name} must be an array of numbers, with rows of one length") from None
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise InputError(f"{name} must hold real numbers, not values of type {value.dtype}")
    if dtype is None:
        dtype = jnp.promote_types(value.dtype, "float32") if jnp.issubdtype(value.dtype, jnp.floating) else float
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        if has_dtype and value.dtype == np.float64 != dtype:
            _warn_of_float32()
    return jnp.asarray(value, dtype)


@functools.cache
def _warn_of_float32() -> None:
    remedy = 'call jax.config.update("jax_enable_x64", True) at start-up to keep it'
    warnings.warn(f"float64 input is being cut to float32; {remedy}", PrecisionWarning, stacklevel=5)


def rows_sum_to_zero(matrix: Any) -> Any:
    """Whether every row does, to within what rounding in float32 leaves. Takes NumPy and JAX arrays."""
    size = abs(matrix).sum(axis=-1).max(initial=0)
    return (abs(matrix.sum(axis=-1)).max(initial=0) <= _tolerance(matrix) * size) & (size < np.inf)


def is_laplacian(matrix: Any) -> Any:
    """Whether a square matrix is finite and symmetric, with rows that sum to zero."""
    # An irregular vector shows asymmetry without a transpose, which is slow for a large matrix.
    probe = np.sin(np.arange(len(matrix)) ** 2 + 1).astype(matrix.dtype)
    skew = (matrix * probe[None, :]).sum(axis=1) - (matrix * probe[:, None]).sum(axis=0)
    return rows_sum_to_zero(matrix) & (abs(skew).max() <= _tolerance(matrix) * 10 * abs(matrix.diagonal()).max())


def _tolerance(matrix: Any) -> float:
    return 1e-6 if matrix.dtype == np.float64 else 1e-4


def as_laplacian(L: LaplacianLike) -> Array:
    """The Laplacian as a square floating array."""
    given: Any = L.laplacian() if isinstance(L, Network) else L
    if hasattr(given, "adj"):
        raise InputError("L must be a Laplacian or a Network; wrap a networkx graph in Network.from_networkx")
    matrix = as_floats(given, "L")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise InputError(f"L must be a square matrix of 2 or more nodes, not of shape {matrix.shape}; vmap a batch")
    if not (isinstance(L, Network) or is_traced(matrix) or is_laplacian(np.asarray(matrix))):
        raise InputError(
            "L is not a Laplacian: it must be finite and symmetric with rows that sum to zero; "
            "build it with laplacian(), or pass an adjacency matrix through Network.from_matrix"
        )
    return matrix


def as_delays(tau: ArrayLike, dtype: Any = None) -> Array:
    """Delays of any shape."""
    delays = as_floats(tau, "the delay tau", dtype)
    check_delays(tau)
    return delays


def check_delays(tau: Any) -> None:
    """Refuse a negative or NaN delay, where the values can be seen."""
    if not is_traced(tau) and not np.all(np.asarray(tau) >= 0):
        raise InputError(f"the delay tau must be zero or more, not {np.min(np.asarray(tau))}")


def as_delay(tau: ArrayLike, dtype: Any = None) -> Array:
    """One delay."""
    if jnp.ndim(delay := as_delays(tau, dtype)):
        raise InputError(f"the delay tau must be one number, not of shape {delay.shape}; vmap over several")
    return delay


def as_edges(edges: ArrayLike, n: int) -> Array:
    """Node positions of shape (m, 2)."""
    pairs = jnp.asarray(edges) if is_traced(edges) else np.asarray(edges)
    if pairs.size == 0:
        return jnp.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not jnp.issubdtype(pairs.dtype, jnp.integer):
        raise InputError(f"edges must be integers of shape (m, 2), not {pairs.dtype} of shape {pairs.shape}")
    if not is_traced(pairs) and not 0 <= pairs.min() <= pairs.max() < n:
        raise InputError(f"edges must hold node positions from 0 to {n - 1}, not {pairs.min()} to {pairs.max()}")
    return jnp.asarray(pairs)


def are_nodes(edges: Array, n: int) -> Array:
    """Which links have both ends among the n nodes. Only traced ones can fail, since `as_edges` refuses others."""
    return jnp.all((edges >= 0) & (edges < n), axis=1)


def one_to_a_link(values: ArrayLike, m: int, name: str, dtype: Any = None) -> Array:
    """One value to each of `m` links, from that or from a single number."""
    array = as_floats(values, name, dtype)
    if array.shape not in ((), (m,)):
        raise InputError(f"{name} must be one number or one to each of the {m} links, not of shape {array.shape}")
    return jnp.broadcast_to(array, (m,))


def as_output(output: Any, n: int, dtype: Any = None) -> Array | None:
    """The output matrix C, with n columns. A vector is one row; None stands for the centring matrix M."""
    if output is None:
        return None
    matrix = jnp.atleast_2d(as_floats(output, "the output C", dtype))
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(f"the output C must have one column to each of the {n} nodes, not shape {matrix.shape}")
    if not is_traced(matrix) and not rows_sum_to_zero(np.asarray(matrix)):
        raise InputError(
            "the output C sees the average of the nodes, which drifts without bound: each row must be finite and "
            "sum to zero (C 1 = 0); subtract each row's mean"
        )
    return matrix


def as_noise(noise: Any, n: int, dtype: Any = None) -> Array | None:
    """The noise matrix B, with n rows. A vector is its diagonal; None stands for the identity."""
    if noise is None:
        return None
    matrix = as_floats(noise, "the noise B", dtype)
    if matrix.ndim not in (1, 2) or len(matrix) != n:
        raise InputError(f"the noise B must have one row or one level to each of the {n} nodes, not {matrix.shape}")
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise InputError("the noise B must be finite; replace its inf or nan entries")
    return jnp.diag(matrix) if matrix.ndim == 1 else matrix
