"""Every kind of loop, written once.

Python drives a loop where NumPy stands in for JAX. It also drives a long one, which names its `stage`, whenever its
operands can be seen: such a loop then reports its progress, can be interrupted, and shares its compiled step with other
questions. JAX drives the rest.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.compute.arrays import Flag, is_traced, namespace
from jaxdelay.compute.backend import on_host, quick_jit, xp
from jaxdelay.progress import report

_T = TypeVar("_T")
_Row = TypeVar("_Row")


def _python_drives(stage: str, *operands: object) -> bool:
    return on_host() or (bool(stage) and not is_traced(operands))


def loop(goes_on: Callable[[_T], Array], step: Callable[[_T], _T], state: _T, stage: str = "") -> _T:
    """`jax.lax.while_loop`. If the `step` of a long one reads anything that is traced, its state must be traced too."""
    if not _python_drives(stage, state):
        return jax.lax.while_loop(goes_on, step, state)
    done = 0
    while goes_on(state):
        if stage:
            report(stage, done, done + 2)  # the count of steps is not known
        state = step(state)
        done += 1
    return state


def scan(step: Callable[[_T], tuple[_T, _Row]], state: _T, count: int) -> _Row:
    """What so many long steps leave behind, stacked."""
    if is_traced(state):
        return jax.lax.scan(lambda state, _: step(state), state, length=count)[1]
    rows = []
    for _ in range(count):
        state, row = step(state)
        rows.append(row)
    return stacked(rows)


def repeat(times: int, step: Callable[[_T], _T], state: _T) -> _T:
    """`step`, so many times over."""
    if not on_host():
        return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)
    for _ in range(times):
        state = step(state)
    return state


def only_if(needed: Array, function: Callable[[], _T], otherwise: _T) -> _T:
    """`function()` where it is needed. Under `vmap` it runs for all members if one needs it, so mask its result."""
    if on_host():
        return function() if needed else otherwise
    return jax.lax.cond(in_any_of_the_batch(needed), function, lambda: otherwise)


def either(condition: Flag, one: Callable[[], _T], other: Callable[[], _T]) -> _T:
    """`jax.lax.cond`. With `select`, XLA would compile the condition anew for each array that it chooses."""
    if on_host():
        return one() if condition else other()
    return jax.lax.cond(condition, one, other)


def select(condition: Array, one: _T, other: _T) -> _T:
    """`where` on pytrees. A leaf that both share stays as it is."""
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), one, other)


def bisect(is_below: Callable[[Array], Array], top: Array, halvings: int | None = None) -> tuple[Array, Array]:
    """The two sides of where, between zero and `top`, the test stops holding. By default it goes on to rounding."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        return select(is_below(middle), (middle, high), (low, middle))

    return repeat(halvings or np.finfo(top.dtype).nmant + 8, halve, (xp.zeros_like(top), top))


def mapped(function: Callable[..., _T], *trees: object, stage: str = "", shared: object = None) -> _T:
    """`function` on one row of the trees after another, so that memory does not grow with their number.

    `shared` is what else a long one reads. The results are NumPy's if the rows are.
    """
    if not _python_drives(stage, trees, shared):
        return jax.lax.map(lambda row: function(*row), trees)
    leaves, structure = jax.tree.flatten(trees)
    if len(leaves[0]) == 0:
        # Only a call can tell the shapes of the results.
        blank_row = [np.zeros(leaf.shape[1:], leaf.dtype) for leaf in leaves]
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None][:0], function(*structure.unflatten(blank_row)))
    are_numpys = namespace(*leaves) is np
    rows = [structure.unflatten(row) for row in zip(*leaves, strict=True)] if are_numpys else unstacked(trees)
    results = []
    for row in rows:
        if stage:
            report(stage, len(results), len(rows))
        results.append(jax.block_until_ready(function(*row)) if stage else function(*row))
    return jax.tree.map(lambda *each: np.stack(each), *results) if are_numpys else stacked(results)


def at_each(function: Callable[..., _T], array: Array, *others: object, stage: str = "", shared: object = None) -> _T:
    """`mapped` over the entries of an array of any shape, such as delays. The `others` have those axes first too."""
    if not array.ndim:
        return function(array, *others)
    rows = jax.tree.map(lambda leaf: leaf.reshape(array.size, *leaf.shape[array.ndim :]), (array, *others))
    results = mapped(function, *rows, stage=stage, shared=shared)
    return jax.tree.map(lambda leaf: leaf.reshape(array.shape + leaf.shape[1:]), results)


def mean_over(count: int, function: Callable[[Any], _T], stage: str, shared: object) -> _T:
    """The mean of `function` over so many whole numbers from zero."""
    if _python_drives(stage, shared):
        total = None
        for done in range(count):
            report(stage, done, count)
            found = jax.tree.map(np.asarray, function(np.int32(done)))
            total = found if total is None else jax.tree.map(np.add, total, found)
    else:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, np.int32(0)))
        ends = (np.int32(0), np.int32(count))
        total = jax.lax.fori_loop(*ends, lambda done, total: jax.tree.map(jnp.add, total, function(done)), zeros)
    return jax.tree.map(lambda leaf: leaf / count, total)


@quick_jit
def unstacked(rows: _T) -> list[_T]:
    """The rows of a pytree of arrays. They stay on their device."""
    count = len(jax.tree.leaves(rows)[0])
    return [jax.tree.map(lambda leaf, row=row: leaf[row], rows) for row in range(count)]


@quick_jit
def stacked(parts: list[_T]) -> _T:
    """The reverse of `unstacked`."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


@jax.custom_batching.custom_vmap
def in_any_of_the_batch(condition: Flag) -> Flag:
    """Under `vmap`, whether the condition holds for any member. A branch on it stays a branch."""
    return condition


@in_any_of_the_batch.def_vmap
def _over_the_batch(_size: int, _batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_of_the_batch(condition.any()), False
