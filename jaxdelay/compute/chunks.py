"""The loop that a stack is compiled to: over chunks by the quick way, and then over the members left in doubt."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxdelay.compute.arrays import Flag

_Result = TypeVar("_Result")
Arrays = Sequence[Array]


@dataclass(frozen=True)
class Habits:
    """What suits a kind of device.

    Attributes:
        numbers: in one matrix of each member of a chunk, together.
        most_rows: past so many, the usual way is the quicker.
        in_doubt: how many members go the usual way at once, after the quick one was not sure of them.
    """

    numbers: int
    most_rows: int
    in_doubt: int


OF_A_CPU = Habits(numbers=2**16, most_rows=80, in_doubt=1)
OF_AN_ACCELERATOR = Habits(numbers=2**23, most_rows=512, in_doubt=32)


@dataclass(frozen=True, eq=False)
class Work:
    """The work on one member, as functions of flat lists of arrays, and how the members are stacked.

    Attributes:
        quick: it also says whether it is sure of its results.
        rows: of the member's matrices.
        tells_apart: for each array, whether members that differ in it have no work to share.
        has_aux: whether only its first result has derivatives.
        axes: for each axis of the stack, the outermost first, which of the arrays have it.
        whole: the program of `usual` over all members, which gives the types of the results, and any derivative.
    """

    usual: Callable[[Arrays], Arrays]
    quick: Callable[[Arrays], tuple[Arrays, Flag]] | None
    rows: int
    tells_apart: tuple[bool, ...]
    has_aux: bool
    axes: tuple[tuple[bool, ...], ...] = ()
    whole: Any = None

    def plainly(self, arrays: Arrays) -> Arrays:
        """The usual way's results, for all members at once."""
        return jaxpr_as_fun(self.whole)(*arrays)

    def over_all(self, function: Callable[..., _Result]) -> Callable[..., _Result]:
        """By plain `vmap`."""
        for has_axis in reversed(self.axes):
            function = jax.vmap(function, ([0 if has else None for has in has_axis],))
        return lambda arrays: function(list(arrays))

    def axes_of(self, place: int) -> list[int]:
        """Which of the stack's axes this array has. They come first in it."""
        return [axis for axis, has_axis in enumerate(self.axes) if has_axis[place]]

    def shape(self, arrays: Arrays) -> tuple[int, ...]:
        """Of the stack."""
        places = [has_axis.index(True) for has_axis in self.axes]
        return tuple(arrays[place].shape[self.axes_of(place).index(axis)] for axis, place in enumerate(places))

    def over_some(self, function: Callable[..., _Result], arrays: Arrays, members: Array) -> _Result:
        """For the members at these flat positions in the stack."""
        indices = jnp.unravel_index(members, self.shape(arrays))
        wanted = [tuple(indices[axis] for axis in self.axes_of(place)) for place in range(len(arrays))]
        taken = [array[index] for array, index in zip(arrays, wanted, strict=True)]
        if not members.ndim:
            return function(taken)
        return jax.vmap(function, ([0 if index else None for index in wanted],))(taken)


def in_turn(habits: Habits, is_shared: bool, *arrays: Array, work: Work) -> Arrays:
    """What is compiled. `is_shared` says that the compiler divides the work among devices."""
    types = work.whole.out_avals
    shape = work.shape(arrays)
    count = math.prod(shape)
    # An exported function may take any length, and the types of an explicit mesh refuse some steps of the quick way.
    if not isinstance(count, int) or any(types[0].sharding.spec):
        return work.plainly(arrays)
    width = max(1, habits.numbers // work.rows**2)
    quick = work.quick if count > 1 and work.rows <= habits.most_rows else None
    if quick is None and (is_shared or count <= width):
        return work.plainly(arrays)
    if quick is not None and is_shared:  # a loop over the members would leave all the devices but one waiting
        return _all_at_once(*work.over_all(quick)(arrays), partial(work.plainly, arrays))

    # Chunks are of one width, so the last may overlap the one before it.
    chunks = -(-count // width)
    width = -(-count // chunks)
    like = arrays[work.axes[0].index(True)]  # under `shard_map`, the results must vary as this does
    results = [jnp.zeros_like(like, each.dtype, (count, *each.shape[len(shape) :])) for each in types]

    def take_chunk(chunk: Array, state: _Result, function: Callable[..., _Result]) -> _Result:
        start = jnp.minimum(chunk * width, count - width)
        found = work.over_some(function, arrays, start + np.arange(width, dtype="int32"))
        return jax.tree.map(partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0), state, found)

    ends = (np.int32(0), np.int32(chunks))
    if quick is None:
        results = jax.lax.fori_loop(*ends, partial(take_chunk, function=work.usual), results)
    else:
        start = (results, jnp.zeros_like(like, bool, (count,)))
        results, is_sure = jax.lax.fori_loop(*ends, partial(take_chunk, function=quick), start)
        results = _settled(work, arrays, results, is_sure, min(habits.in_doubt, width))
    return [result.reshape(each.shape) for result, each in zip(results, types, strict=True)]


def _all_at_once(results: Arrays, is_sure: Array, usual: Callable[[], Arrays]) -> Arrays:
    """If any member is in doubt, the usual way runs for all."""

    def mended(quick: Array, other: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_sure, range(is_sure.ndim, quick.ndim)), quick, other)

    return jax.lax.cond(is_sure.all(), lambda: results, lambda: list(map(mended, results, usual())))


def _settled(work: Work, arrays: Arrays, results: Arrays, is_sure: Array, at_once: int) -> Arrays:
    """With the usual way's results for the members in doubt."""
    in_doubt = jnp.argsort(is_sure, stable=True, dtype="int32")
    count = jnp.sum(~is_sure, dtype="int32")
    offsets = np.int32(0) if at_once == 1 else np.arange(at_once, dtype="int32")

    def settle(turn: Array, results: Arrays) -> Arrays:
        members = in_doubt[jnp.minimum(turn * at_once + offsets, count - 1)]
        found = work.over_some(work.usual, arrays, members)
        return [result.at[members].set(part) for result, part in zip(results, found, strict=True)]

    return jax.lax.fori_loop(np.int32(0), (count + at_once - 1) // at_once, settle, results)
