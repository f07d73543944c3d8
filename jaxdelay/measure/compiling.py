"""Compiling with less effort, for code that a CPU runs in far less time than XLA takes to tune it."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

from jaxdelay.devices import current_device

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LESS_EFFORT: dict[str, object] = {"xla_backend_optimization_level": 1}
if jax.__version__.startswith("0.10."):  # its older code generator takes half the time; later releases drop it
    _LESS_EFFORT["xla_cpu_use_fusion_emitters"] = False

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
