"""What a caller's `vmap` does with a stack of problems: it takes a few at a time, and by a quicker way if there is one.

Plain `vmap` holds every member's matrices at once, which fills the memory and leaves a CPU's caches. So a function is
sealed in a primitive that notes each `vmap` over it, and becomes a loop over chunks when it is compiled.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxdelay.compute.arrays import Flag, is_traced
from jaxdelay.compute.chunks import OF_A_CPU, OF_AN_ACCELERATOR, Arrays, Habits, Work, in_turn
from jaxdelay.compute.differentiation import is_moving, jvp_in_moving

_Result = TypeVar("_Result")


def in_chunks(
    usual: Callable[..., _Result],
    arguments: tuple,
    *,
    rows: int,
    apart: object,
    quick: Callable[..., tuple[_Result, Flag]] | None = None,
    has_aux: bool = False,
) -> _Result:
    """`usual(*arguments)`, in memory that does not grow with a stack. Call it inside `jit`.

    That holds for the gradient of one number too. Any other derivative is that of `usual` under plain `vmap`. Neither
    function may close over what is traced.

    Args:
        rows: of the matrices that it works on.
        apart: those of the arguments' arrays that make up a problem. A `vmap` over others, such as delays, is left as
            it is, since its members share their work.
        quick: gives the same results, and whether it is sure of them. Those members that it is not sure of go the
            usual way. It needs no derivative but the first, nor any where its number is infinite.
        has_aux: whether all the results but the first are remarks on it, which have no derivatives.
    """
    if not is_traced(arguments):
        return usual(*arguments)
    arrays, structure = jax.tree.flatten(arguments)
    own = set(map(id, jax.tree.leaves(apart)))
    tells_apart = tuple(id(array) in own for array in arrays)
    arrays = _varying_alike(arrays)
    program, shapes = jax.make_jaxpr(usual, return_shape=True)(*structure.unflatten(arrays))

    def flat_quick(arrays: Arrays) -> tuple[Arrays, Flag]:
        assert quick is not None
        results, is_sure = quick(*structure.unflatten(arrays))
        return jax.tree.leaves(results), is_sure

    work = Work(lambda arrays: jaxpr_as_fun(program)(*arrays), quick and flat_quick, rows, tells_apart, has_aux)
    return jax.tree.structure(shapes).unflatten(_bind(work, arrays))


def _varying_alike(arrays: Arrays) -> Arrays:
    """Under `shard_map`, a gradient in what all devices share would be their sum, and not each member's own."""
    varying = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    of_any = frozenset().union(*varying)
    pairs = zip(arrays, varying, strict=True)
    return [array if own == of_any else jax.lax.pcast(array, tuple(of_any - own), to="varying") for array, own in pairs]


def _bind(work: Work, arrays: Arrays) -> Arrays:
    whole = jax.make_jaxpr(lambda *arrays: work.over_all(work.usual)(arrays))(*arrays)
    return _IN_CHUNKS.bind(*arrays, work=replace(work, whole=whole))


def _over_a_batch(_axis: object, arrays: Arrays, axes: Sequence[int | None], *, work: Work) -> tuple:
    count = len(work.whole.out_avals)
    has_axis = tuple(axis is not None for axis in axes)
    if not any(has_axis):
        return _IN_CHUNKS.bind(*arrays, work=work), [None] * count
    if any(has and apart for has, apart in zip(has_axis, work.tells_apart, strict=True)):
        moved = [
            array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in zip(arrays, axes, strict=True)
        ]
        return _bind(replace(work, axes=(has_axis, *work.axes)), moved), [0] * count

    # The new axis becomes part of each member, whose one decomposition then serves all along it.
    moved = [
        array if axis is None else jnp.moveaxis(array, axis, len(work.axes_of(place)))
        for place, (array, axis) in enumerate(zip(arrays, axes, strict=True))
    ]
    widened = replace(work, axes=(has_axis,)).over_all(work.usual)
    return _bind(replace(work, usual=widened, quick=None), moved), [len(work.axes)] * count


def _with_changes(primals: Arrays, tangents: Sequence[Any], *, work: Work) -> tuple[Any, Any]:
    first, *others = work.whole.out_avals
    is_a_number = first.ndim == len(work.axes) and jnp.issubdtype(first.dtype, jnp.floating)
    if not is_a_number or (others and not work.has_aux):
        return jvp_in_moving(work.plainly, primals, tangents)
    moving = [place for place, tangent in enumerate(tangents) if is_moving(tangent)]
    found = _bind(_with_gradient(work, moving), primals)
    results = found[: -len(moving)]
    slopes = found[-len(moving) :]

    def change_in_one(arrays: Arrays) -> Array:
        pairs = zip(arrays[: len(moving)], arrays[len(moving) :], strict=True)
        return functools.reduce(jnp.add, (jnp.sum(slope * change) for slope, change in pairs))

    # A slope has every axis of the stack, and a tangent those of its array.
    axes = tuple((True,) * len(moving) + tuple(has_axis[place] for place in moving) for has_axis in work.axes)
    change = replace(work, axes=axes).over_all(change_in_one)([*slopes, *(tangents[place] for place in moving)])
    return results, [change, *(ad.Zero(each.to_tangent_aval()) for each in others)]


def _with_gradient(work: Work, moving: list[int]) -> Work:
    """With the gradients of its first result in the arrays at these places, as further results."""

    def differentiated(function: Callable[[Arrays], tuple[Arrays, Any]], arrays: Arrays) -> tuple[Any, Arrays]:
        def of_moving(moved: dict[int, Array]) -> tuple[Array, Any]:
            results, is_sure = function([moved.get(place, array) for place, array in enumerate(arrays)])
            return results[0], (results, is_sure)

        slopes, found = jax.grad(of_moving, has_aux=True)({place: arrays[place] for place in moving})
        return found, [slopes[place] for place in moving]

    def usual(arrays: Arrays) -> Arrays:
        (results, _), slopes = differentiated(lambda arrays: (work.usual(arrays), None), arrays)
        return [*results, *slopes]

    def quick(arrays: Arrays) -> tuple[Arrays, Flag]:
        assert work.quick is not None
        (results, is_sure), slopes = differentiated(work.quick, arrays)
        slopes = [jnp.where(results[0] < jnp.inf, slope, 0) for slope in slopes]
        for slope in slopes:  # it may overflow where the value does not
            is_sure &= jnp.isfinite(slope).all()
        return [*results, *slopes], is_sure

    # Under `jit` it is differentiated once, and not again for each `vmap`.
    return replace(work, usual=jax.jit(usual), quick=work.quick and quick, has_aux=False)


def _lowering(habits: Habits) -> Callable[..., Any]:
    def lower(context: Any, *arrays: Any, **parameters: Any) -> Any:
        is_shared = getattr(context.module_context.axis_context, "num_devices", 1) > 1
        return mlir.lower_fun(partial(in_turn, habits, is_shared))(context, *arrays, **parameters)

    return lower


_IN_CHUNKS = Primitive("jaxdelay_in_chunks")
_IN_CHUNKS.multiple_results = True
_IN_CHUNKS.def_impl(lambda *arrays, work: work.plainly(arrays))
_IN_CHUNKS.def_abstract_eval(lambda *_, work: work.whole.out_avals)
ad.primitive_jvps[_IN_CHUNKS] = _with_changes
batching.fancy_primitive_batchers[_IN_CHUNKS] = _over_a_batch
mlir.register_lowering(_IN_CHUNKS, _lowering(OF_AN_ACCELERATOR))
mlir.register_lowering(_IN_CHUNKS, _lowering(OF_A_CPU), platform="cpu")
