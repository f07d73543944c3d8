"""Whether a plant has a root at s = 0 beyond its drift. No count of the roots could show that, but its links do.

At rest, only the physical layer and the gains on position pull. Each node must be pulled, along some path, by an
*anchor*. Where nothing drifts, that is a leak or the reference. Otherwise it is a term of Δ(s) 1 with just the drift's
power of s, and one node that has it must pull all the others.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from jaxdelay.compute.arrays import Edges, Flag
from jaxdelay.compute.backend import xp
from jaxdelay.evaluate.frequency.connectivity import invert, is_bridge, is_reached, reachability
from jaxdelay.model.branches import REFERENCE

_Pairs = Bool[Array, "n n"]
_Nodes = Bool[Array, " n"]


class Rest(NamedTuple):
    """Which terms are left of Δ at rest. A row belongs to the node that is pulled.

    Attributes:
        springs, lines: the delayed links that pull, and the physical ones.
        holders: the delayed links that anchor their listener.
        is_anchor: whose own a(s) does.
        is_fed: whom the reference pulls.
    """

    springs: _Pairs
    lines: _Pairs
    holders: _Pairs
    is_anchor: _Nodes
    is_fed: _Nodes
    moving: _Nodes
    drifts: Flag

    @property
    def has_root(self) -> Flag:
        reaches = reachability(self.springs | self.lines)
        anchors = self.is_anchor | self.is_fed | self.holders.any(axis=1)
        pulls_all = (reaches | ~self.moving[:, None]).all(axis=0)
        is_held = is_reached(reaches, self.moving, anchors | ~self.moving)
        return ~xp.where(self.drifts, (pulls_all & anchors).any(), is_held)

    def has_root_without(self, ends: Edges, directed: bool) -> Bool[Array, " m"]:
        """Whether it has one without each of these branches, if the drift stays what it is.

        By the matrix-tree theorem, a determinant counts the ways in which anchors pull every node. Each direction of
        a branch takes something off one row, so the inverse gives the share of the ways that are left.
        """
        n = len(self.moving)
        pulls = self.springs.astype(float) + self.lines.astype(float)
        anchors = self.is_anchor.astype(float) + self.is_fed.astype(float) + self.holders.astype(float).sum(axis=1)
        # With drift, the anchors share a column, and any will do.
        shared = self.moving.argmax()
        has_anchor = xp.where(self.drifts, (xp.arange(n) == shared)[None, :], xp.eye(n, dtype=bool))
        counting = xp.diag(xp.where(self.moving, pulls.sum(axis=1), 1)) - pulls
        inverse = invert((counting + xp.where(has_anchor, anchors[:, None], 0))[None])[0][0].real

        def share(tail: Int[Array, " m"], head: Int[Array, " m"], column: Int[Array, " m"]) -> Array:
            of_link = xp.where(self.springs[head, tail], inverse[head, column] - inverse[tail, column], 0)
            of_link += xp.where(self.holders[head, tail], inverse[shared, column], 0)
            of_feed = xp.where(self.is_fed[head], inverse[head, column], 0)
            return xp.where(tail == REFERENCE, of_feed, xp.where(head == REFERENCE, 0, of_link))

        source, listener = ends.T
        left = 1 - share(source, listener, listener)
        if not directed:
            crossed = share(source, listener, source) * share(listener, source, listener)
            left = left * (1 - share(listener, source, source)) - crossed
        return is_bridge(1 - left)
