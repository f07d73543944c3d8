"""Numbers and links as callers hand them over, turned into plain arrays. Nothing here compiles."""

import functools
import warnings
from contextlib import suppress
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from jaxdelay.errors import InputError, PrecisionWarning
from jaxdelay.network.delay import in_seconds

Flag = Bool[Any, ""]
Scalar = Float[Array, ""]
Edges = Int[Array, "m 2"]
PerLink = Float[Array, " m"]
PerNode = Float[Array, " n"]
Square = Float[Array, "n n"]
Columns = Float[Array, "n columns"]

# On the host:
Floats = Float[np.ndarray, "..."]
Indices = Int[np.ndarray, "..."]
Mask = Bool[np.ndarray, "..."]


def is_traced(value: object) -> bool:
    """Whether a transformation hides the value."""
    if isinstance(value, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _as_array(value: Any, name: str) -> Array:
    """A JAX array as it is, and lists, frames and sparse matrices as NumPy's, whose values stay visible under `jit`."""
    if type(value) is np.ndarray and value.dtype != object:
        return cast(Array, value)
    densify = getattr(value, "toarray", None) or getattr(value, "todense", None)
    if densify:
        value = densify()
    if isinstance(value, Array):
        return value
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be an array of numbers, with rows of one length") from None
    if array.dtype == object:  # as pandas' nullable columns come
        with suppress(ValueError):
            array = np.array(array.tolist())
    return cast(Array, array)


def as_floats(value: object, name: str, dtype: DTypeLike | None = None) -> Array:
    """A real floating array, of `dtype` if given and else of the value's own. What was not JAX's comes as NumPy's."""
    array = _as_array(value, name)
    # JAX's own small floats are of no kind that NumPy knows.
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise InputError(f"{name} must hold real numbers with none missing, not values of type {array.dtype}")
    if dtype is None:
        dtype = jax.dtypes.canonicalize_dtype(float)
        if array.dtype.itemsize < 8 and jnp.issubdtype(array.dtype, jnp.floating):
            dtype = np.float32
        elif hasattr(value, "dtype") and array.dtype == np.float64 != dtype:
            _warn_of_float32()
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    return array.astype(dtype)


def as_times(value: object, name: str, dtype: DTypeLike | None = None) -> Array:
    """`as_floats`, where durations count in seconds."""
    return as_floats(in_seconds(value), name, dtype)


@functools.cache
def _warn_of_float32() -> None:
    remedy = 'call jax.config.update("jax_enable_x64", True) at start-up to keep it'
    warnings.warn(f"float64 input is being cut to float32; {remedy}", PrecisionWarning, stacklevel=5)


def as_scalar(number: float) -> Scalar:
    """A float64 for an evaluator. It stays NumPy's, so that nothing is sent to a device or compiled for it."""
    return cast(Array, np.float64(number))


def as_edges(edges: object, n: int, *, stacked: bool = False) -> Edges:
    """Node positions as int32. If `stacked`, they may have leading axes."""
    pairs = _as_array(edges, "edges")
    holds_pairs = pairs.shape[-1:] == (2,)
    if pairs.size == 0:
        return cast(Array, np.zeros(pairs.shape if holds_pairs else (0, 2), "int32"))
    has_shape = holds_pairs and (pairs.ndim == 2 or (stacked and pairs.ndim > 2))
    if not has_shape or pairs.dtype.kind not in "iu":
        remedy = "; transpose them" if pairs.ndim == 2 and len(pairs) == 2 != pairs.shape[1] else ""
        raise InputError(f"edges must be integers of shape (m, 2), not {pairs.dtype} of shape {pairs.shape}{remedy}")
    return _in_range(pairs, n, "edges")


def as_nodes(nodes: object, n: int, name: str) -> Int[Array, " count"]:
    """Node positions as int32, checked as the ends of links are."""
    positions = _as_array(nodes, name)
    if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iu"):
        raise InputError(f"{name} must list positions of nodes, not {positions.dtype} of shape {positions.shape}")
    return _in_range(positions, n, name) if positions.size else cast(Array, np.zeros(0, "int32"))


def _in_range(positions: Array, n: int, name: str) -> Array:
    if is_traced(positions):
        # No position may wrap into range, or pass for the reference. A negative one goes past the end too.
        return jnp.where((positions < 0) | (positions.astype(float) > n), n, positions.astype("int32"))
    lowest = np.min(np.asarray(positions))
    highest = np.max(np.asarray(positions))
    if lowest < 0 or highest >= n:
        raise InputError(f"{name} must hold node positions from 0 to {n - 1}, not {lowest} to {highest}")
    return positions if positions.dtype == np.int32 else cast(Array, np.asarray(positions, "int32"))


def are_nodes(edges: Edges, n: int | Array) -> Bool[Array, " m"]:
    """Which links have both ends among the first n nodes."""
    return ((edges >= 0) & (edges < n)).all(axis=-1)


def one_to_a_link(values: object, m: int, name: str, dtype: DTypeLike | None = None) -> PerLink:
    """One value to each of `m` links, from that or from a single number."""
    array = as_floats(values, name, dtype)
    if array.shape not in ((), (m,)):
        raise InputError(f"{name} must be one number or one to each of the {m} links, not of shape {array.shape}")
    return array if array.ndim else array.reshape(1).repeat(m)


def namespace(*arrays: object) -> Any:
    """`jax.numpy` if any of these is JAX's, and else `numpy`: for a formula that answers in kind."""
    return jnp if any(isinstance(each, Array) for each in arrays) else np


def matmul(left: Any, right: Any) -> Any:
    """The product at full precision: by default, recent GPUs multiply float32 with a 10-bit mantissa."""
    return left @ right if namespace(left, right) is np else jnp.matmul(left, right, precision="highest")


def eps_of(array: Any) -> float:
    """The spacing of its floats at 1."""
    return 2.0**-52 if array.dtype.itemsize == 8 else 2.0**-23


def root_of(squares: Any) -> Any:
    """The square root, for a result that is squared again. At zero its slope is zero, and not infinite."""
    xp = namespace(squares)
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)
