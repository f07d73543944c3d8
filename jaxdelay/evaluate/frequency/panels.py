"""The frequency axis in panels of Gauss nodes, and sums over a mesh of them that can be differentiated.

Every integral is a sum of weight · ‖C (Δ(s)⁻¹ - shift) B‖², or of its like, over nodes s. For a first-order agent,
or the velocity of a second-order one, the plain integrand falls only like 1/ω², and oscillates. So a stable rational
h(s) = 1/s + O(1/s³) is taken off as the shift, which leaves 1/ω⁴. By residues, what that takes from the integral is
known from Δ⁻¹ at two real points. They make up the residue panel, which comes first, and runs from -1 to 0.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Scalar
from jaxdelay.compute.backend import on_host, xp
from jaxdelay.compute.loops import only_if
from jaxdelay.evaluate.frequency.loop import Points, complex_type

NODES = 16
ABSCISSAE, WEIGHTS = np.polynomial.legendre.leggauss(NODES)
_TAIL_OCTAVES = 8

# The residue panel visits each mirrored pole twice, without the shift and with it. Its other nodes have no weight.
_MIRRORED_POLES = np.array([1, 1, 2, 2] * (NODES // 4))
_RESIDUES = np.array([2, -2, -1, 1] + [0] * (NODES - 4))
_UNSHIFTED = np.arange(NODES) % 2 == 0
_BRANCHES = 64


class Panel(NamedTuple):
    """The nodes of one panel."""

    s: Points
    weight: Float[Array, " s"]
    shift: Points


class Mesh(NamedTuple):
    """Panel i < used runs from ends[i] to ends[i + 1]. `pole` is the slower pole of the shift; None is no shift."""

    ends: Float[Array, " capacity+1"]
    used: Int[Array, ""]
    pole: Scalar | None

    @property
    def capacity(self) -> int:
        """The most panels that it can hold."""
        return len(self.ends) - 1


def frequencies(low: Scalar, high: Scalar, x: Array) -> tuple[Array, Array]:
    """ω and dω/dx at x in (-1, 1). The first panel is linear in ω, the last in 1/ω, and the others in log ω."""
    share = (1 + x) / 2
    is_first = low == 0
    is_last = high == xp.inf
    # log1p and expm1 keep the digits of a very narrow panel.
    log_width = xp.log1p((high - low) / low)
    logarithmic = low + low * xp.expm1(log_width * share)
    omega = xp.where(is_first, high * share, xp.where(is_last, low / (1 - share), logarithmic))
    by_share = xp.where(is_first, high, xp.where(is_last, omega / (1 - share), omega * log_width))
    return omega, by_share / 2


def panel(low: Scalar, high: Scalar, pole: Scalar | None) -> Panel:
    """The nodes between two frequencies, with weights for (1/π) ∫ dω."""
    dtype = low.dtype
    omega, jacobian = frequencies(low, high, xp.asarray(ABSCISSAE, dtype))
    s = 1j * omega.astype(complex_type(low))
    weight = jacobian * xp.asarray(WEIGHTS / np.pi, dtype)
    if pole is None:
        return Panel(s, weight, xp.zeros_like(s))

    # h = 2/(s + α) - 1/(s + 2α). A pole with residue c owes c (‖G‖² - ‖G - h‖²)/h at its mirror image.
    alpha = pole.astype(s.dtype)
    is_residue_panel = low < 0
    s = xp.where(is_residue_panel, alpha * xp.asarray(_MIRRORED_POLES, s.dtype), s)
    shift = (s + 3 * alpha) / ((s + alpha) * (s + 2 * alpha))
    weight = xp.where(is_residue_panel, xp.asarray(_RESIDUES, dtype) / shift.real, weight)
    return Panel(s, weight, xp.where(is_residue_panel & _UNSHIFTED, 0, shift))


def refined(mesh: Mesh, shares: Float[Array, " capacity"], delay: Scalar, in_delays: bool, tolerance: float) -> Mesh:
    """The mesh for derivatives: it resolves every oscillation up to `delay` wherever a panel's share matters.

    A faint link leaves no ripple on the integrand, but a full one on its derivative. A derivative in a delay also
    falls more slowly, by a factor ω.
    """
    dtype = delay.dtype

    # On the axis the last panel reaches to infinity. Take it as octaves, each with an eighth of the one before.
    end = xp.where(mesh.used > 0, mesh.ends[mesh.used], xp.inf)
    has_tail = end == xp.inf
    index = xp.arange(mesh.capacity + _TAIL_OCTAVES)
    last = mesh.used - 1
    origin = xp.minimum(index, last)
    octave = xp.maximum(index - last, 0).astype(dtype)
    low = mesh.ends[origin] * 2**octave
    high = xp.where(index < last + xp.where(has_tail, _TAIL_OCTAVES, 0), xp.roll(low, -1), end)
    share = shares[origin] / 8**octave
    if in_delays:
        share = share * (1 + low * delay)
    matters = (share > tolerance) & (has_tail | (index <= last))

    # Cut each panel until e^{-iω delay} turns by a radian to a node at most, for as long as there is room.
    room = (mesh.capacity - _TAIL_OCTAVES - mesh.used).astype(dtype)
    can_cut = matters & (low >= 0) & (high < xp.inf)
    cuts = xp.where(can_cut, xp.floor((high - low) * delay / NODES), 0)
    cuts = xp.where(xp.cumsum(cuts) <= room, cuts, 0).astype(index.dtype)
    # An octave starts a panel of its own only if the one before it matters.
    is_split_off = xp.roll(matters & has_tail & (delay > 0) & (room > 0), 1) & (index <= last + _TAIL_OCTAVES)
    pieces = xp.where((index <= last) | is_split_off, 1 + cuts, 0)

    # Lay the pieces end to end.
    slot = xp.arange(mesh.capacity + 1)
    pieces_through = xp.cumsum(pieces)
    parent = xp.minimum(xp.searchsorted(pieces_through, slot, side="right"), len(pieces) - 1)
    place_in_parent = slot - (pieces_through - pieces)[parent]
    width = xp.where(cuts > 0, high - low, 0) / (1 + cuts).astype(dtype)
    ends = low[parent] + width[parent] * place_in_parent.astype(dtype)
    used = xp.where(mesh.used > 0, pieces.sum(), 0)
    return Mesh(xp.where(slot < used, ends, end), used, mesh.pole)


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
