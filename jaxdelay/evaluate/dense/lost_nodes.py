"""ρ_ss after the loss of each node, from the resolvents of the intact network.

To lose a node is to make it the reference, and then to take away the feeds that its links have become. With d
neighbours that has rank d + 1. So Woodbury's formula needs only the *block* of each resolvent among those nodes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdelay.compute.arrays import PerNode, Square, eps_of
from jaxdelay.compute.backend import on_host, put, xp
from jaxdelay.compute.loops import mapped, only_if
from jaxdelay.evaluate.dense.matrices import drift_term, resolvent, sandwich, small_inverses, unweighted, with_degrees
from jaxdelay.evaluate.dense.spectrum import Decomposed, is_blurred
from jaxdelay.evaluate.resolvents import bridge_threshold
from jaxdelay.model.measure import NO_DELAY, Term
from jaxdelay.model.padding import rounded_up
from jaxdelay.model.system import System

HUB = 3
"""A node whose neighbours are more than one in so many of all nodes is quicker to delete than to update for."""
_NARROWEST = 8
_WIDENING = 3
_NUMBERS_AT_ONCE = 2**15


class _Update(NamedTuple):
    """For each node: the fall in Tr[L_o A], and the factor by which rounding grows in it.

    `least_slack` is the least 1/(1 + w A'_jj) over its links, for the resolvent A' of the rest. It is zero at a cut.
    """

    fall: PerNode
    growth: PerNode
    least_slack: PerNode


class _Blocks(NamedTuple):
    """Each row of `members` lists a node, its neighbours and then the rest. The first `sizes` make its block."""

    members: Int[Array, "n n"]
    sizes: Int[Array, " n"]

    @classmethod
    def of(cls, links: Square) -> "_Blocks":
        is_own = xp.eye(len(links), dtype=bool)
        places = xp.where(is_own, 0, xp.where(links != 0, 1, 2)).astype("int8")
        return cls(xp.argsort(places, axis=1, stable=True), xp.sum(places < 2, axis=1, dtype="int32"))

    def updates(self, couplings: Square, inverse: Square, seen: Square, moving: Array) -> _Update:
        """NaN for a hub. Blocks of like size are taken together, at the next width of a short ladder."""
        n = len(inverse)
        by_size = xp.argsort(self.sizes)
        unknown = xp.full((n, len(_Update._fields)), np.nan, inverse.dtype)

        def of_chunk(width: int, nodes: Array, is_wanted: Array) -> Array:
            def solve() -> Array:
                return _by_woodbury(self.members[:, :width][nodes], couplings, inverse, seen, moving)

            return only_if(is_wanted.any(), solve, unknown[: len(nodes)])

        def at_width(width: int, is_wanted: Array) -> Array:
            count = int(np.clip(_NUMBERS_AT_ONCE // width**2, 1, n))
            # The last chunk is filled up with the last node.
            chunks = by_size[np.arange(rounded_up(n, count)).clip(max=n - 1).reshape(-1, count)]
            found = mapped(partial(of_chunk, width), chunks, is_wanted[chunks])
            return put(unknown, by_size, found.reshape(chunks.size, -1)[:n])

        results = unknown
        narrower = 0
        for width in _widths(n):
            fits = (narrower < self.sizes) & (self.sizes <= width)
            results = xp.where(fits[:, None], only_if(fits.any(), partial(at_width, width, fits), unknown), results)
            narrower = width
        return _Update(*results.T)


def _widths(n: int) -> list[int]:
    widest = min(n, max(n // HUB, _WIDENING * _NARROWEST))
    widths = [min(_NARROWEST, widest)]
    while widths[-1] < widest:
        widths.append(min(_WIDENING * widths[-1], widest))
    return widths


def _by_woodbury(
    members: Int[Array, "nodes width"], couplings: Square, inverse: Square, seen: Square, moving: Array
) -> Float[Array, "nodes 3"]:
    """The fields of an `_Update`. A member that is no neighbour has no coupling, and so changes nothing."""
    node = members[:, :1]
    width = members.shape[1]
    block = (members[:, :, None], members[:, None, :])
    # The node itself gets an infinite gain, in whose limit its row has no 1. That row is scaled like the others.
    is_pinned = (members == node) & moving[node]
    gains = xp.where(is_pinned, 1 / inverse[node, node], couplings[node, members])[:, :, None]
    loop = gains * inverse[block]
    closed = small_inverses(loop + xp.eye(width, dtype=loop.dtype)[None] * (~is_pinned).astype(loop.dtype)[:, :, None])

    fall = xp.sum(closed.mT * gains * seen[block], axis=(1, 2))
    growth = abs(closed).max(axis=(1, 2)) * (1 + abs(loop).max(axis=(1, 2)))
    least_slack = 1 / abs(closed.diagonal(axis1=1, axis2=2)[:, 1:]).max(axis=1)
    return xp.stack([fall, growth, xp.where(least_slack > 0, least_slack, 0)], axis=1)


def by_updates(system: System, links: Square, found: Decomposed) -> tuple[PerNode, Bool[Array, " n"]]:
    """ρ_ss without each node, given the Laplacian of the links; and where that is sure. It has no derivative.

    It is not sure of a hub, where rounding may have grown too much, or if a weight is negative: a loss may then
    destabilise.
    """
    adjacency = xp.diag(links.diagonal()) - links
    parts = (adjacency, found.spectrum.values, found.measure.stacked_terms(), found.gram)
    if on_host():  # where the inverses are in float64 anyway
        parts = jax.tree.map(lambda part: np.asarray(part, float), parts)
    adjacency, eigenvalues, terms, gram = parts
    links = with_degrees(adjacency)
    subspace = system.subspace
    moving = xp.asarray(subspace.moving)
    blocks = _Blocks.of(links)
    L = subspace.grounded(links, system.leaders)

    def of_term(factor: Any, offset: Any, slope: Any) -> tuple[PerNode, PerNode]:
        inverse = resolvent(L, Term(factor, offset, slope), subspace)
        update = blocks.updates(slope * links, inverse, sandwich(inverse, gram), moving)
        intact = inverse.trace() if gram is None else xp.sum(gram * inverse)
        trace = intact - update.fall
        if subspace.drifts:  # the average of the nodes that remain is a mode of their resolvent, and does not count
            remaining = subspace.node_count.astype(L.dtype) - moving.astype(L.dtype)
            on_average = 1 if gram is None else gram.diagonal() / remaining
            trace -= on_average / xp.where(offset == 0, remaining * drift_term(L, subspace), offset)
        return factor * trace, abs(factor) * update.growth * (abs(intact) + abs(update.fall))

    traces, errors = mapped(of_term, *terms, stage="failing each node")
    values = traces.sum(axis=0)
    is_precise = (errors.sum(axis=0) * eps_of(L) ** 0.58 <= values) & ~is_blurred(eigenvalues)
    is_cut = _cuts(system, links, blocks)
    is_sure = (is_cut | is_precise) & (adjacency >= 0).all()
    return xp.where(is_cut, np.inf, values).astype(found.L.dtype), is_sure


def _cuts(system: System, links: Square, blocks: _Blocks) -> Bool[Array, " n"]:
    """By the same update with every weight 1, where no rounding can hide a cut."""
    subspace = system.subspace
    skeleton = unweighted(links)
    feeds = None if system.leaders is None else xp.sign(system.leaders)
    inverse = resolvent(subspace.grounded(skeleton, feeds), NO_DELAY, subspace)
    update = blocks.updates(skeleton, inverse, inverse, xp.asarray(subspace.moving))
    return update.least_slack < bridge_threshold(len(links) + 1)
