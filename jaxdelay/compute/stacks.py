"""What a caller's `vmap` does with a stack of problems: it takes a few at a time, and by a quicker way if there is one.

Plain `vmap` holds every member's matrices at once, which fills the memory and leaves a CPU's caches. So a function is
sealed in a primitive that notes each `vmap` over it, and becomes a loop over chunks when it is compiled.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxdelay.compute.arrays import Flag, is_traced
from jaxdelay.compute.differentiation import is_moving, jvp_in_moving
from jaxdelay.compute.loops import select

_Result = TypeVar("_Result")
_Arrays = Sequence[Array]


@dataclass(frozen=True)
class _Habits:
    """What suits a kind of device.

    Attributes:
        numbers: in one matrix of each member of a chunk, together.
        most_rows: past so many, the usual way is the quicker.
        in_doubt: how many members go the usual way at once, after the quick one was not sure of them.
    """

    numbers: int
    most_rows: int
    in_doubt: int


_OF_A_CPU = _Habits(numbers=2**15, most_rows=128, in_doubt=1)
_OF_AN_ACCELERATOR = _Habits(numbers=2**23, most_rows=512, in_doubt=32)


@dataclass(frozen=True, eq=False)
class _Work:
    """The work on one member, as functions of flat lists of arrays, and how the members are stacked.

    Attributes:
        quick: it also says whether it is sure of its results.
        rows: of the member's matrices.
        tells_apart: for each array, whether members that differ in it have no work to share.
        has_aux: whether only its first result has derivatives.
        axes: for each axis of the stack, the outermost first, which of the arrays have it.
    """

    usual: Callable[[_Arrays], _Arrays]
    quick: Callable[[_Arrays], tuple[_Arrays, Flag]] | None
    rows: int
    tells_apart: tuple[bool, ...]
    has_aux: bool
    axes: tuple[tuple[bool, ...], ...] = ()

    def over_all(self, function: Callable[..., _Result]) -> Callable[..., _Result]:
        """By plain `vmap`."""
        for has_axis in reversed(self.axes):
            function = jax.vmap(function, ([0 if has else None for has in has_axis],))
        return lambda arrays: function(list(arrays))

    def axes_of(self, place: int) -> list[int]:
        """Which of the stack's axes this array has. They come first in it."""
        return [axis for axis, has_axis in enumerate(self.axes) if has_axis[place]]

    def shape(self, arrays: _Arrays) -> tuple[int, ...]:
        """Of the stack."""
        places = [has_axis.index(True) for has_axis in self.axes]
        return tuple(arrays[place].shape[self.axes_of(place).index(axis)] for axis, place in enumerate(places))

    def over_some(self, function: Callable[..., _Result], arrays: _Arrays, members: Array) -> _Result:
        """For the members at these flat positions in the stack."""
        indices = jnp.unravel_index(members, self.shape(arrays))
        wanted = [tuple(indices[axis] for axis in self.axes_of(place)) for place in range(len(arrays))]
        taken = [array[index] for array, index in zip(arrays, wanted, strict=True)]
        return (
            jax.vmap(function, ([0 if index else None for index in wanted],))(taken)
            if members.ndim
            else function(taken)
        )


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
    program, shapes = jax.make_jaxpr(usual, return_shape=True)(*arguments)

    def flat_quick(arrays: _Arrays) -> tuple[_Arrays, Flag]:
        assert quick is not None
        results, is_sure = quick(*structure.unflatten(arrays))
        return jax.tree.leaves(results), is_sure

    own = set(map(id, jax.tree.leaves(apart)))
    tells_apart = tuple(id(array) in own for array in arrays)
    work = _Work(lambda arrays: jaxpr_as_fun(program)(*arrays), quick and flat_quick, rows, tells_apart, has_aux)
    return jax.tree.structure(shapes).unflatten(_bind(work, arrays))


def _bind(work: _Work, arrays: _Arrays) -> _Arrays:
    """With the whole as a program, which gives the types of the results, and any derivative."""
    whole = jax.make_jaxpr(lambda *arrays: work.over_all(work.usual)(arrays))(*arrays)
    return _IN_CHUNKS.bind(*arrays, work=work, whole=whole)


def _over_a_batch(_axis: object, arrays: _Arrays, axes: Sequence[int | None], *, work: _Work, whole: Any) -> tuple:
    count = len(whole.out_avals)
    has_axis = tuple(axis is not None for axis in axes)
    if not any(has_axis):
        return _IN_CHUNKS.bind(*arrays, work=work, whole=whole), [None] * count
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


def _with_changes(primals: _Arrays, tangents: Sequence[Any], *, work: _Work, whole: Any) -> tuple[Any, Any]:
    first, *others = whole.out_avals
    is_a_number = first.ndim == len(work.axes) and jnp.issubdtype(first.dtype, jnp.floating)
    if not is_a_number or (others and not work.has_aux):
        return jvp_in_moving(lambda arrays: jaxpr_as_fun(whole)(*arrays), primals, tangents)
    moving = [place for place, tangent in enumerate(tangents) if is_moving(tangent)]
    found = _bind(_with_gradient(work, moving), primals)
    results = found[: -len(moving)]
    slopes = found[-len(moving) :]

    def change_in_one(arrays: _Arrays) -> Array:
        pairs = zip(arrays[: len(moving)], arrays[len(moving) :], strict=True)
        return functools.reduce(jnp.add, (jnp.sum(slope * change) for slope, change in pairs))

    # A slope has every axis of the stack, and a tangent those of its array.
    axes = tuple((True,) * len(moving) + tuple(has_axis[place] for place in moving) for has_axis in work.axes)
    change = replace(work, axes=axes).over_all(change_in_one)([*slopes, *(tangents[place] for place in moving)])
    return results, [change, *(ad.Zero(each.to_tangent_aval()) for each in others)]


def _with_gradient(work: _Work, moving: list[int]) -> _Work:
    """With the gradients of its first result in the arrays at these places, as further results."""

    def differentiated(function: Callable[[_Arrays], tuple[_Arrays, Any]], arrays: _Arrays) -> tuple[Any, _Arrays]:
        def of_moving(moved: dict[int, Array]) -> tuple[Array, Any]:
            results, is_sure = function([moved.get(place, array) for place, array in enumerate(arrays)])
            return results[0], (results, is_sure)

        slopes, found = jax.grad(of_moving, has_aux=True)({place: arrays[place] for place in moving})
        return found, [slopes[place] for place in moving]

    def usual(arrays: _Arrays) -> _Arrays:
        (results, _), slopes = differentiated(lambda arrays: (work.usual(arrays), None), arrays)
        return [*results, *slopes]

    def quick(arrays: _Arrays) -> tuple[_Arrays, Flag]:
        assert work.quick is not None
        (results, is_sure), slopes = differentiated(work.quick, arrays)
        slopes = [jnp.where(results[0] < jnp.inf, slope, 0) for slope in slopes]
        for slope in slopes:  # it may overflow where the value does not
            is_sure &= jnp.isfinite(slope).all()
        return [*results, *slopes], is_sure

    # Under `jit` it is differentiated once, and not again for each `vmap`.
    return replace(work, usual=jax.jit(usual), quick=work.quick and quick, has_aux=False)


def _in_turn(habits: _Habits, is_shared: bool, *arrays: Array, work: _Work, whole: Any) -> _Arrays:
    """What is compiled. `is_shared` says that the compiler divides the work among devices."""
    shape = work.shape(arrays)
    count = math.prod(shape)
    width = max(1, habits.numbers // work.rows**2)
    quick = work.quick if count > 1 and work.rows <= habits.most_rows else None
    if quick is None and (is_shared or count <= width):
        return jaxpr_as_fun(whole)(*arrays)
    if quick is not None and is_shared:  # a loop over the members would leave all the devices but one waiting
        results, is_sure = work.over_all(quick)(arrays)

        def mended() -> _Arrays:
            pairs = zip(results, jaxpr_as_fun(whole)(*arrays), strict=True)
            return [select(jnp.expand_dims(is_sure, range(len(shape), one.ndim)), one, other) for one, other in pairs]

        return jax.lax.cond(is_sure.all(), lambda: results, mended)

    # Chunks are of one width, so the last may overlap the one before it.
    chunks = -(-count // width)
    width = -(-count // chunks)
    like = arrays[work.axes[0].index(True)]  # under `shard_map`, the results must vary as this does
    results = [jnp.zeros_like(like, each.dtype, (count, *each.shape[len(shape) :])) for each in whole.out_avals]

    def take_chunk(chunk: Array, state: _Result, function: Callable[..., _Result]) -> _Result:
        start = jnp.minimum(chunk * width, count - width)
        found = work.over_some(function, arrays, start + np.arange(width, dtype="int32"))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0), state, found
        )

    ends = (np.int32(0), np.int32(chunks))
    if quick is None:
        results = jax.lax.fori_loop(*ends, partial(take_chunk, function=work.usual), results)
    else:
        start = (results, jnp.zeros_like(like, bool, (count,)))
        results, is_sure = jax.lax.fori_loop(*ends, partial(take_chunk, function=quick), start)
        results = _settled(work, arrays, results, is_sure, min(habits.in_doubt, width))
    return [result.reshape(each.shape) for result, each in zip(results, whole.out_avals, strict=True)]


def _settled(work: _Work, arrays: _Arrays, results: _Arrays, is_sure: Array, at_once: int) -> _Arrays:
    """With the usual way's results for the members in doubt."""
    in_doubt = jnp.argsort(is_sure, stable=True, dtype="int32")
    count = jnp.sum(~is_sure, dtype="int32")
    offsets = np.int32(0) if at_once == 1 else np.arange(at_once, dtype="int32")

    def settle(turn: Array, results: _Arrays) -> _Arrays:
        members = in_doubt[jnp.minimum(turn * at_once + offsets, count - 1)]
        found = work.over_some(work.usual, arrays, members)
        return [result.at[members].set(part) for result, part in zip(results, found, strict=True)]

    return jax.lax.fori_loop(np.int32(0), (count + at_once - 1) // at_once, settle, results)


def _lowering(habits: _Habits) -> Callable[..., Any]:
    def lower(context: Any, *arrays: Any, **parameters: Any) -> Any:
        is_shared = getattr(context.module_context.axis_context, "num_devices", 1) > 1
        return mlir.lower_fun(partial(_in_turn, habits, is_shared))(context, *arrays, **parameters)

    return lower


_IN_CHUNKS = Primitive("jaxdelay_in_chunks")
_IN_CHUNKS.multiple_results = True
_IN_CHUNKS.def_impl(lambda *arrays, work, whole: jaxpr_as_fun(whole)(*arrays))
_IN_CHUNKS.def_abstract_eval(lambda *_, work, whole: whole.out_avals)
ad.primitive_jvps[_IN_CHUNKS] = _with_changes
batching.fancy_primitive_batchers[_IN_CHUNKS] = _over_a_batch
mlir.register_lowering(_IN_CHUNKS, _lowering(_OF_AN_ACCELERATOR))
mlir.register_lowering(_IN_CHUNKS, _lowering(_OF_A_CPU), platform="cpu")
