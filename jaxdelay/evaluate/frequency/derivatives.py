"""Derivatives of an adaptive integral: those of the plain sum over the mesh that it found."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import Array

from jaxdelay.compute.backend import on_host, only_if, xp
from jaxdelay.compute.differentiation import along, custom_jvp, is_moving
from jaxdelay.evaluate.frequency.panels import Mesh, Panel, panel

_BRANCHES = 16
_T = TypeVar("_T")


def sum_over(mesh: Mesh, term: Callable[[Panel], Array]) -> Array:
    """The sum of `term` over the panels, one at a time. Reverse mode computes each again, and so stores none."""

    def of_panel(index: Array) -> Array:
        nodes = panel(mesh.ends[index], mesh.ends[index + 1], mesh.pole)
        # Under vmap, a member that has no such panel goes to s = 2, where no root lies, and with no weight.
        live = index < mesh.used
        return term(Panel(xp.where(live, nodes.s, 2), xp.where(live, nodes.weight, 0), xp.where(live, nodes.shift, 0)))

    first = xp.zeros_like(mesh.used)
    if on_host():
        return sum(map(of_panel, xp.arange(1, mesh.used)), start=of_panel(first))

    shape = jax.eval_shape(of_panel, first)
    zero = xp.zeros(shape.shape, shape.dtype)

    # Reverse mode cannot differentiate a loop of unknown length. So the panels are the leaves of a tree of short
    # scans, in which one test skips a whole branch that has no live panel.
    def of_branch(start: Array, length: int) -> Array:
        if length == 1:
            return of_panel(start)
        stride = -(-length // _BRANCHES)

        @partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def if_live(child: Array) -> Array:
            return only_if(child < mesh.used, lambda: of_branch(child, stride), zero)

        children = start + xp.arange(0, length, stride, dtype=start.dtype)
        return jax.lax.scan(lambda total, child: (total + if_live(child), None), zero, children)[0]

    return of_branch(first, mesh.capacity)


def with_derivatives(value: Array, function: Callable[[_T, _T], Array], inputs: _T) -> Array:
    """`value`, found by a search that cannot be differentiated, with the derivatives of `function(inputs, varies)`.

    `varies` is a tree like `inputs` that says which of them vary. `function` must not close over traced values.
    """
    if on_host():
        return value

    @custom_jvp
    def known(value: Array, _inputs: _T) -> Array:
        return value

    @partial(known.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, _T], tangents: tuple[Array, _T]) -> tuple[Array, Array]:
        varies = jax.tree.map(is_moving, tangents[1])
        return known(*primals), along(lambda inputs: function(inputs, varies), primals[1], tangents[1])

    return known(value, inputs)
