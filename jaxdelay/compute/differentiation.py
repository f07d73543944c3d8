"""Rules for derivatives that hold to every order, inside loops too."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxdelay.compute.arrays import is_traced
from jaxdelay.compute.backend import on_host

_Inputs = TypeVar("_Inputs")
_Result = TypeVar("_Result")
LinearMap = Callable[[Array], Array]


class custom_jvp(jax.custom_jvp[_Result]):
    """`jax.custom_jvp`, whose rule outlasts a `lax.scan` or `lax.map`, ours or a caller's.

    To reverse a loop, JAX hoists out what does not change in it, and drops every custom rule on the way. A second
    derivative would then see only the function's body, and be wrong in silence. So each call is sealed in a primitive,
    which JAX cannot take apart. The function must close over nothing that is traced.
    """

    def __call__(self, *args: Any) -> _Result:  # pyright: ignore[reportIncompatibleMethodOverride]
        call = super().__call__
        if not is_traced(args):
            return self.fun(*args)
        static = {at: args[at] for at in self.nondiff_argnums}
        others = {at: each for at, each in enumerate(args) if at not in static}
        return _sealed(lambda others: call(*((static | others)[at] for at in range(len(args)))), others)


def _sealed(function: Callable[..., _Result], *args: Any) -> _Result:
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.structure(shapes).unflatten(_SEALED.bind(*jax.tree.leaves(args), program=program))


def _opened(*arrays: Array, program: Any) -> Sequence[Array]:
    return jaxpr_as_fun(program)(*arrays)


def _sealed_jvp(primals: Sequence[Array], tangents: Sequence[Any], *, program: Any) -> tuple[Any, Any]:
    return jvp_in_moving(lambda arrays: _opened(*arrays, program=program), primals, tangents)


def _sealed_batch(_axis: object, arrays: Sequence[Array], axes: Sequence[int | None], *, program: Any) -> tuple:
    if all(axis is None for axis in axes):
        return _SEALED.bind(*arrays, program=program), [None] * len(program.out_avals)
    return _sealed(jax.vmap(partial(_opened, program=program), tuple(axes)), *arrays), [0] * len(program.out_avals)


_SEALED = Primitive("jaxdelay_sealed")
_SEALED.multiple_results = True
_SEALED.def_impl(_opened)
_SEALED.def_abstract_eval(lambda *_, program: program.out_avals)
ad.primitive_jvps[_SEALED] = _sealed_jvp
batching.fancy_primitive_batchers[_SEALED] = _sealed_batch
mlir.register_lowering(_SEALED, mlir.lower_fun(_opened))


def is_moving(tangent: Array | SymbolicZero | ad.Zero) -> bool:
    """Whether a derivative is being taken in the input that has this tangent."""
    return not isinstance(tangent, SymbolicZero | ad.Zero) and tangent.dtype != jax.float0


def along(function: Callable[[_Inputs], Array], inputs: _Inputs, tangents: _Inputs) -> Array:
    """The function's derivative along the tangents. Only inputs that move are differentiated, since not all can be."""
    leaves, structure = jax.tree.flatten(inputs)
    changes = structure.flatten_up_to(tangents)
    return jvp_in_moving(lambda arrays: function(structure.unflatten(arrays)), leaves, changes)[1]


def jvp_in_moving(
    function: Callable[[list[Array]], _Result], primals: Sequence[Array], tangents: Sequence[Any]
) -> tuple[_Result, _Result]:
    """`jax.jvp`, with the inputs that do not move held as constants."""
    moving = {at: change for at, change in enumerate(tangents) if is_moving(change)}

    def of_moving(moved: dict[int, Array]) -> _Result:
        return function([moved.get(at, primal) for at, primal in enumerate(primals)])

    return jax.jvp(of_moving, ({at: primals[at] for at in moving},), (moving,))


@partial(custom_jvp, nondiff_argnums=(0, 1))
def as_root(
    residual: Callable[[Array, _Inputs], Array],
    solve: Callable[[LinearMap, Array, _Inputs], Array],
    root: Array,
    inputs: _Inputs,
) -> Array:
    """`root`, with the derivatives that keep `residual(root, inputs)` at zero. `lax.custom_root` loses them in loops.

    `solve(jacobian, right, inputs)` inverts the residual's Jacobian. Neither function may close over what is traced.
    """
    return root


@partial(as_root.defjvp, symbolic_zeros=True)
def _root_jvp(residual: Callable, solve: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inputs = primals[1]
    root = as_root(residual, solve, *primals)
    _, jacobian = jax.linearize(lambda point: residual(point, inputs), root)
    push = along(partial(residual, root), inputs, tangents[1])
    return root, -solve(jacobian, push, inputs)


def divided(times_slopes: LinearMap, right: Array, _inputs: object) -> Array:
    """The `solve` of `as_root` for equations that have one unknown each."""
    slopes = times_slopes(jnp.ones_like(right))
    return right / jnp.where(slopes == 0, 1, slopes)


def with_derivatives(value: Array, function: Callable[[_Inputs, _Inputs], Array], inputs: _Inputs) -> Array:
    """`value`, found by a search that cannot be differentiated, with the derivatives of `function(inputs, varies)`.

    `varies` is a tree like `inputs` that says which of them vary. `function` must not close over traced values.
    """
    if on_host():
        return value

    @custom_jvp
    def known(value: Array, _inputs: _Inputs) -> Array:
        return value

    @partial(known.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, _Inputs], tangents: tuple[Array, _Inputs]) -> tuple[Array, Array]:
        varies = jax.tree.map(is_moving, tangents[1])
        return known(*primals), along(lambda inputs: function(inputs, varies), primals[1], tangents[1])

    return known(value, inputs)
