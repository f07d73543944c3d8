"""Loops that the host drives where it can. Every question then shares the few compiled programs of one plan."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.compute.arrays import is_traced
from jaxdelay.compute.backend import quick_jit
from jaxdelay.progress import report

_T = TypeVar("_T")
_Row = TypeVar("_Row")


def while_loop(goes_on: Callable[[_T], Array], step: Callable[[_T], _T], state: _T, stage: str) -> _T:
    """`lax.while_loop`. If `step` reads anything that is traced, the first `state` must be traced too."""
    if is_traced(state):
        return lax.while_loop(goes_on, step, state)
    done = 0
    while goes_on(state):
        report(stage, done, done + 2)  # the count of steps is not known
        state = step(state)
        done += 1
    return state


def scan(step: Callable[[_T], tuple[_T, _Row]], state: _T, count: int) -> _Row:
    """What so many steps leave behind, stacked, under the same condition as `while_loop`."""
    if is_traced(state):
        return lax.scan(lambda state, _: step(state), state, length=count)[1]
    rows = []
    for _ in range(count):
        state, row = step(state)
        rows.append(row)
    return stacked(rows)


def map_rows(function: Callable[[Any], _T], rows: Any, shared: object, stage: str) -> _T:
    """`lax.map`, for a function that reads `shared` too. One row at a time bounds the memory."""
    if is_traced((rows, shared)):
        return lax.map(function, rows)
    results = []
    parts = unstacked(rows)
    for done, row in enumerate(parts):
        report(stage, done, len(parts))
        results.append(jax.block_until_ready(function(row)))
    return stacked(results)


@quick_jit
def unstacked(rows: _T) -> list[_T]:
    """The rows of a pytree of arrays. They stay on their device."""
    count = len(jax.tree.leaves(rows)[0])
    return [jax.tree.map(lambda leaf, row=row: leaf[row], rows) for row in range(count)]


@quick_jit
def stacked(parts: list[_T]) -> _T:
    """The reverse of `unstacked`."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
