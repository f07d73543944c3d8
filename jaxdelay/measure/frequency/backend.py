"""One source for the integral, run by JAX under a transformation or on an accelerator, and else by NumPy.

On a CPU both spend their time in the same inverses. But the adaptive walk takes seconds to compile for each shape,
and milliseconds to run on a small network.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.measure import arrays

_T = TypeVar("_T")
_Arguments = ParamSpec("_Arguments")
_ON_HOST = ContextVar("on_host", default=False)
on_host = _ON_HOST.get


class _Namespace:
    def __getattribute__(self, name: str) -> object:
        return getattr(np if on_host() else jnp, name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()


def eager_or_compiled(function: Callable[_Arguments, _T]) -> Callable[_Arguments, _T]:
    """Like `jax.jit`, with static keywords. Where NumPy runs the function, the results are NumPy's."""
    jitted = jax.jit(function, static_argnames=tuple(function.__kwdefaults__ or ()))

    @functools.wraps(function)
    def run(*args: _Arguments.args, **static: _Arguments.kwargs) -> _T:
        if on_host():
            return function(*args, **static)
        device = jax.config.values["jax_default_device"] or jax.default_backend()
        on_cpu = getattr(device, "platform", device) == "cpu"
        if arrays.is_traced(args) or not on_cpu or not all(map(np.size, jax.tree.leaves(args))):
            return jitted(*args, **static)
        token = _ON_HOST.set(True)
        try:
            with np.errstate(all="ignore"):
                return function(*jax.tree.map(np.asarray, args), **static)
        finally:
            _ON_HOST.reset(token)

    return run


def held(tree: _T) -> _T:
    """With no derivative."""
    return tree if on_host() else jax.lax.stop_gradient(tree)


def matmul(left: Array, right: Array) -> Array:
    """The product at full precision."""
    return left @ right if on_host() else arrays.matmul(left, right)


def put(array: Array, index: object, values: Array | float, how: str = "set") -> Array:
    """A copy with `values` set at `index`, or joined to what is there by "add" or "max"."""
    if not on_host():
        return getattr(array.at[index], how)(values)
    array = array.copy()
    {"set": np.ndarray.__setitem__, "add": np.add.at, "max": np.maximum.at}[how](array, index, values)
    return array


def loop(goes_on: Callable[[_T], Array], step: Callable[[_T], _T], state: _T) -> _T:
    """`jax.lax.while_loop`."""
    if not on_host():
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def repeat(times: int, step: Callable[[_T], _T], state: _T) -> _T:
    """`step`, so many times over."""
    if on_host():
        return functools.reduce(lambda state, _: step(state), range(times), state)
    return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)


def only_if(needed: Array, function: Callable[[], Array], otherwise: Array) -> Array:
    """`function()`, which may be skipped unless it is needed."""
    if on_host():
        return function() if needed else otherwise
    return jax.lax.cond(arrays.in_any_of_the_batch(needed), function, lambda: otherwise)


def mapped(function: Callable[..., _T], *trees: object) -> _T:
    """`function` on one row of the trees after another, so that memory does not grow with their number."""
    if not on_host():
        return jax.lax.map(lambda row: function(*row), trees)
    leaves, structure = jax.tree.flatten(trees)
    results = [function(*structure.unflatten(row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def invert(matrices: Array) -> tuple[Array, Array]:
    """The inverse of each matrix, and a logarithm of its determinant if it is complex."""
    if not on_host():
        return _invert(matrices)
    sign, size = np.linalg.slogdet(matrices)
    regular = np.isfinite(size)[:, None, None]
    return xp.linalg.inv(matrices if regular.all() else np.where(regular, matrices, np.nan)), size + xp.log(sign)


@jax.custom_jvp
def _invert(matrices: Array) -> tuple[Array, Array]:
    lu, swaps, rows = jax.lax.linalg.lu(matrices)
    positions = jnp.arange(matrices.shape[-1], dtype=rows.dtype)
    solved = (rows[:, :, None] == positions[None, None, :]).astype(lu.dtype)
    solved = jax.lax.linalg.triangular_solve(lu, solved, left_side=True, lower=True, unit_diagonal=True)
    pivots = jnp.diagonal(lu, axis1=1, axis2=2)
    log_det = jnp.log(jnp.where(swaps == positions[None], pivots, -pivots)).sum(axis=1)
    return jax.lax.linalg.triangular_solve(lu, solved, left_side=True), log_det


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (inverse, log_det), (change,) = _invert(*primals), tangents
    return (inverse, log_det), (-matmul(matmul(inverse, change), inverse), jnp.sum(inverse.mT * change, axis=(1, 2)))
