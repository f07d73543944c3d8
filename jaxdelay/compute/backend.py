"""Where work runs: in NumPy, so that small work is not compiled, or in JAX.

A function is written once, with `xp` and `loops.py`, and decorated with `eager_or_compiled`. `needs_jax` is the rule:

- under a transformation, or inside `always_compiled()`, JAX runs it;
- large work goes to the accelerator, if there is one;
- NumPy runs the rest. On a CPU both spend their time in the same LAPACK, and compiling takes seconds for each shape.

Loops of many short steps go by `renting.py`. Outside such a function, `xp` and all the others are JAX's.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxdelay.compute.arrays import is_traced
from jaxdelay.devices import current_device

LARGE = 256**2
"""The size, in numbers, from which work is worth compiling for an accelerator: a dense matrix of 256 nodes."""

_T = TypeVar("_T")
_Arguments = ParamSpec("_Arguments")
_ON_HOST = ContextVar("on_host", default=False)
_ALWAYS_COMPILED = ContextVar("always_compiled", default=False)
_SCATTERS: dict[str, Callable[..., None]] = {
    "set": np.ndarray.__setitem__,
    "add": np.add.at,
    "max": np.maximum.at,
    "min": np.minimum.at,
}
_Result = TypeVar("_Result")
_KEPT_BYTES = 30 * 2**20
_LESS_EFFORT: dict[str, object] = {"xla_backend_optimization_level": 1}


def on_host() -> bool:
    """Whether NumPy is standing in for JAX just now."""
    return _ON_HOST.get()


class _Namespace:
    """`numpy` or `jax.numpy`, whichever is in use when a name is looked up."""

    def __getattribute__(self, name: str) -> object:
        return getattr(np if _ON_HOST.get() else jnp, name)


@contextmanager
def always_compiled() -> Iterator[None]:
    """Send this thread's work through JAX whatever its size, as large work goes on an accelerator."""
    token = _ALWAYS_COMPILED.set(True)
    try:
        yield
    finally:
        _ALWAYS_COMPILED.reset(token)


def is_always_compiled() -> bool:
    """Whether this thread is inside `always_compiled`."""
    return _ALWAYS_COMPILED.get()


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()


def eager_or_compiled(function: Callable[_Arguments, _T]) -> Callable[_Arguments, _T]:
    """Like `jax.jit`. Pass arrays by position; keyword-only arguments are static. NumPy's route gives NumPy's arrays.

    The size of the work is that of the largest array among the arguments. An argument that stands for more work than
    it holds, as a list of links does for a dense matrix, says so by an attribute `work_size`.
    """
    parameters = inspect.signature(function).parameters.values()
    static_names = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    jitted = jax.jit(function, static_argnames=static_names)

    @functools.wraps(function)
    def run(*args: _Arguments.args, **static: _Arguments.kwargs) -> _T:
        if on_host():
            return function(*args, **static)
        if needs_jax(*args):
            return jitted(*args, **static)
        with numpy_standing_in():
            return cast(Callable[..., _T], function)(*map(_in_numpy, args), **static)

    return run


def _in_numpy(tree: Any) -> Any:
    is_numpys = all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(tree))
    return tree if is_numpys else jax.tree.map(np.asarray, tree)


def needs_jax(*arguments: object, size: int = 0) -> bool:
    """Whether work on these arguments, or on so many numbers, goes through JAX."""
    if _ALWAYS_COMPILED.get() or any(map(is_traced, arguments)):
        return True
    if current_device().platform == "cpu":
        return False
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(arguments)]
    sizes += [getattr(argument, "work_size", 0) for argument in arguments]
    return max([size, *sizes]) >= LARGE


def stop_gradient(tree: _T) -> _T:
    """`jax.lax.stop_gradient`."""
    return tree if on_host() else jax.lax.stop_gradient(tree)


def materialised(arrays: _T) -> _T:
    """Have XLA store these. Left alone, it merges them into the loops that read them, which may then run far slower."""
    return arrays if on_host() else jax.lax.optimization_barrier(arrays)


def einsum(subscripts: str, *operands: Array) -> Array:
    """The sum of products at full precision."""
    return xp.einsum(subscripts, *operands) if on_host() else jnp.einsum(subscripts, *operands, precision="highest")


def put(array: Array, index: object, values: Array | float, how: Literal["set", "add", "max", "min"] = "set") -> Array:
    """`array.at[index].set(values)`, or `add`, `max` or `min`. Positions past the end are dropped, as padding's are."""
    if not on_host():
        return getattr(array.at[index], how)(values, mode="drop")
    result = array.copy()
    try:
        _SCATTERS[how](result, index, values)
    except IndexError:
        return _put_dropping(array, index, values, how)
    return result


def _put_dropping(array: Any, index: Any, values: Array | float, how: str) -> Any:
    """NumPy drops nothing. So each indexed axis gets a spare slot for all that is past its end, and loses it again."""
    parts = list(index) if isinstance(index, tuple) else [index]
    spare = [(0, 0)] * array.ndim
    for axis, part in enumerate(parts):
        if not isinstance(part, slice):
            parts[axis] = np.minimum(part, array.shape[axis])
            spare[axis] = (0, 1)
    widened = np.pad(array, spare)
    _SCATTERS[how](widened, tuple(parts), values)
    return widened[tuple(slice(length) for length in array.shape)]


if jax.__version__.startswith("0.10."):  # its older code generator takes half the time; later releases drop it
    _LESS_EFFORT["xla_cpu_use_fusion_emitters"] = False

# The C library returns freed arrays to the system, and pays for each page again at the next, which doubles the time of
# NumPy's work on matrices of a megabyte. Once it has seen a larger block freed, it keeps those.
np.empty(_KEPT_BYTES, np.uint8)

with jax.core.eval_context():
    _OUTSIDE_TRANSFORMATIONS = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no transformation is under way. Arguments cannot tell: inside `jit` they may be constants."""
    return get_opaque_trace_state() == _OUTSIDE_TRANSFORMATIONS


def quick_jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Like `jax.jit`, with static keywords. Under a transformation, the caller's own compiling decides the effort."""

    @functools.cache
    def jitted(quickly: bool, static: tuple[str, ...]) -> Callable[..., _Result]:
        asks_for_less_still = jax.config.values.get("jax_disable_most_optimizations")
        options = _LESS_EFFORT if quickly and not asks_for_less_still else None
        return jax.jit(function, static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **static: _Arguments.kwargs) -> _Result:
        # JAX takes compiler options only from the outermost `jit`.
        quickly = is_eager() and current_device().platform == "cpu"
        return jitted(quickly, tuple(static))(*args, **static)

    return call


@contextmanager
def numpy_standing_in(stands_in: bool = True) -> Iterator[None]:
    """Make `xp` NumPy, or else leave each function to choose for itself again."""
    token = _ON_HOST.set(stands_in)
    try:
        # JAX never warns of inf or NaN, and code written for it masks them afterwards.
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)
