"""The frequency axis in panels of Gauss nodes, and sums over them that can be differentiated.

Every integral is a sum of weight · ‖C (Δ(s)⁻¹ - shift) B‖², or of its like, over nodes s. For a first-order agent
the plain integrand falls only like 1/ω², and oscillates. So a stable rational h(s) = 1/s + O(1/s³) is taken off as
the shift, which leaves 1/ω⁴. By residues, what that takes from the integral is known from Δ⁻¹ at two real points,
the anchors. They make up a panel of their own, which ends at 0.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int

from jaxdelay.measure.arrays import Scalar
from jaxdelay.measure.frequency.backend import (
    on_host,
    only_if,
    xp,
)
from jaxdelay.measure.frequency.characteristic import Points, complex_type

NODES = 16
CAPACITY = 1024
"""The most panels in one integral."""
ABSCISSAE, WEIGHTS = np.polynomial.legendre.leggauss(NODES)
_OCTAVES = 8
_T = TypeVar("_T")


class Panel(NamedTuple):
    """The nodes of one panel."""

    s: Points
    weight: Float[Array, " s"]
    shift: Points


class Mesh(NamedTuple):
    """Panel i runs from ends[i] to ends[i + 1]. `pole` is the slower pole of the shift, or None without a shift."""

    ends: Float[Array, " capacity+1"]
    used: Int[Array, ""]
    pole: Scalar | None


def frequencies(low: Scalar, high: Scalar, x: Array) -> tuple[Array, Array]:
    """ω and dω/dx at x in (-1, 1). The first panel is linear in ω, the last in 1/ω, and the others in log ω."""
    share, first, last = (1 + x) / 2, low == 0, high == xp.inf
    span = xp.log1p((high - low) / low)
    omega = xp.where(first, high * share, xp.where(last, low / (1 - share), low + low * xp.expm1(span * share)))
    return omega, xp.where(first, high, xp.where(last, omega / (1 - share), omega * span)) / 2


def panel(low: Scalar, high: Scalar, pole: Scalar | None) -> Panel:
    """The nodes between two frequencies, with weights for (1/π) ∫ dω."""
    dtype, lifted = low.dtype, complex_type(low)
    omega, stretch = frequencies(low, high, xp.asarray(ABSCISSAE, dtype))
    s, weight = 1j * omega.astype(lifted), stretch * xp.asarray(WEIGHTS / np.pi, dtype)
    if pole is None:
        return Panel(s, weight, xp.zeros_like(s))
    # h = 2/(s + α) - 1/(s + 2α). A pole with residue c owes c (‖G‖² - ‖G - h‖²)/h at its mirror image.
    alpha, anchors = pole.astype(lifted), low < 0
    s = xp.where(anchors, alpha * xp.asarray([1, 1, 2, 2] * (NODES // 4), lifted), s)
    shift = (s + 3 * alpha) / ((s + alpha) * (s + 2 * alpha))
    owed = xp.asarray([2, -2, -1, 1] + [0] * (NODES - 4), dtype) / shift.real
    return Panel(s, xp.where(anchors, owed, weight), xp.where(anchors & (np.arange(NODES) % 2 == 0), 0, shift))


def refined(mesh: Mesh, sizes: Float[Array, " capacity"], delay: Scalar, in_delays: bool, tolerance: float) -> Mesh:
    """The mesh for derivatives: it resolves every oscillation up to `delay` wherever a panel's share `sizes` matters.

    A faint link leaves no ripple on the integrand, but a full one on its derivative. A derivative in a delay also
    falls more slowly, by a factor ω.
    """
    index, last = xp.arange(CAPACITY + _OCTAVES), mesh.used - 1
    octave = xp.maximum(index - last, 0).astype(delay.dtype)  # the last panel is cut into these
    low = mesh.ends[xp.minimum(index, last)] * 2**octave
    high = xp.where(index < last + _OCTAVES, xp.roll(low, -1), xp.inf)
    share = sizes[xp.minimum(index, last)] / 8**octave * (1 + low * delay if in_delays else 1)
    extra = xp.where((share > tolerance) & (low >= 0) & (high < xp.inf), xp.floor((high - low) * delay / NODES), 0)
    spare = (CAPACITY - _OCTAVES - mesh.used).astype(delay.dtype)
    extra = xp.where(xp.cumsum(extra) <= spare, extra, 0).astype(index.dtype)
    wanted = xp.roll((share > tolerance) & (delay > 0) & (spare > 0), 1) & (index <= last + _OCTAVES)
    pieces = xp.where((index <= last) | wanted, 1 + extra, 0)
    before, slot = xp.cumsum(pieces) - pieces, xp.arange(CAPACITY + 1)
    owner = xp.minimum(xp.searchsorted(xp.cumsum(pieces), slot, side="right"), len(pieces) - 1)
    count = xp.where(mesh.used > 0, pieces.sum(), 0)
    width = xp.where(extra > 0, high - low, 0) / (1 + extra).astype(low.dtype)
    ends = low[owner] + width[owner] * (slot - before[owner]).astype(low.dtype)
    return Mesh(xp.where(slot < count, ends, xp.inf), count, mesh.pole)


def summed(term: Callable[[Panel], Array], mesh: Mesh) -> Array:
    """The sum of `term` over the panels, one at a time. Reverse mode computes each again, and so stores none."""

    def of_panel(index: Array) -> Array:
        nodes, live = panel(mesh.ends[index], mesh.ends[index + 1], mesh.pole), index < mesh.used
        # Under vmap, a member that has no such panel goes to a point where no root lies.
        return term(Panel(xp.where(live, nodes.s, 2), *(xp.where(live, part, 0) for part in nodes[1:])))

    if on_host():
        return sum(map(of_panel, xp.arange(1, mesh.used)), of_panel(0 * mesh.used))
    shape = jax.eval_shape(of_panel, mesh.used)
    zero = xp.zeros(shape.shape, shape.dtype)

    @partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def if_live(index: Array) -> Array:
        return only_if(index < mesh.used, lambda: of_panel(index), zero)

    return jax.lax.scan(lambda total, index: (total + if_live(index), None), zero, xp.arange(CAPACITY))[0]


def with_derivatives(value: Array, function: Callable[[_T, _T], Array], inputs: _T) -> Array:
    """`value`, found by a search that cannot be differentiated, with the derivatives of `function(inputs, moving)`.

    `moving` is a tree like `inputs` that says which of them vary. `function` must not close over traced values.
    """
    if on_host():
        return value
    leaves, tree = jax.tree.flatten(inputs)

    @jax.custom_jvp
    def known(value: Array, *_leaves: Array) -> Array:
        return value

    @partial(known.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        moving = [not isinstance(each, SymbolicZero) and each.dtype != jax.float0 for each in tangents[1:]]
        chosen = [position for position, moves in enumerate(moving) if moves]

        def of_chosen(*values: Array) -> Array:
            given = dict(zip(chosen, values, strict=True))
            return function(tree.unflatten(given.get(*each) for each in enumerate(primals[1:])), tree.unflatten(moving))

        slope = jax.jvp(of_chosen, [primals[1 + i] for i in chosen], [tangents[1 + i] for i in chosen])[1]
        return known(*primals), slope

    return known(value, *leaves)
