"""Compiling with less effort, for code that a CPU runs in far less time than XLA takes to tune it."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.extend.core import find_top_trace

from jaxdelay.devices import current_device

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LESS_EFFORT: dict[str, object] = {"xla_backend_optimization_level": 1}
if jax.__version__.startswith("0.10."):  # its older code generator takes half the time; later releases drop it
    _LESS_EFFORT["xla_cpu_use_fusion_emitters"] = False


def quick_jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Like `jax.jit`, with static keywords. Under a transformation, the caller's own compiling decides the effort."""

    @functools.cache
    def jitted(quickly: bool, static: tuple[str, ...]) -> Callable[..., _Result]:
        lowers = quickly and not jax.config.values.get("jax_disable_most_optimizations")  # which asks for less still
        return jax.jit(function, static_argnames=static, compiler_options=_LESS_EFFORT if lowers else None)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **static: _Arguments.kwargs) -> _Result:
        quickly = type(find_top_trace(())).__name__ == "EvalTrace" and current_device().platform == "cpu"
        return jitted(quickly, tuple(static))(*args, **static)

    return call
