"""Rules for derivatives that hold to every order, inside loops too."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdelay.measure.arrays import is_traced

_Inputs = TypeVar("_Inputs")
_Result = TypeVar("_Result")
LinearMap = Callable[[Array], Array]


class custom_jvp(jax.custom_jvp[_Result]):
    """`jax.custom_jvp`, whose rule outlasts a `lax.scan` or `lax.map`, ours or a caller's.

    To reverse a loop, JAX hoists out what does not change in it, and drops every custom rule on the way. A second
    derivative would then see only the function's body, and be wrong in silence. It leaves a checkpoint whole.
    """

    def __call__(self, *args: Any, **keywords: Any) -> _Result:
        call = super().__call__
        if is_traced(args):
            call = jax.checkpoint(call, prevent_cse=False, static_argnums=tuple(self.nondiff_argnums))  # pyright: ignore[reportPrivateImportUsage]
        return call(*args, **keywords)


def is_moving(tangent: Array | SymbolicZero) -> bool:
    """Whether a derivative is being taken in the input that has this tangent."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.float0


def along(function: Callable[[_Inputs], Array], inputs: _Inputs, tangents: _Inputs) -> Array:
    """The function's derivative along the tangents. Only inputs that move are differentiated, since not all can be."""
    leaves, structure = jax.tree.flatten(inputs)
    changes = structure.flatten_up_to(tangents)
    moving = [at for at, change in enumerate(changes) if is_moving(change)]

    def of_moving(*values: Array) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        return function(structure.unflatten([replaced.get(at, leaf) for at, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[at] for at in moving], [changes[at] for at in moving])[1]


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
