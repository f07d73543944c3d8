"""Changes to one link or one feed each, as the terms c U Vᵀ that they add to Δ.

Their rank is one, or two for a mutual link between agents that know their own state afresh.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, Scalar
from jaxdelay.compute.backend import xp
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Points
from jaxdelay.evaluate.frequency.connectivity import adjacency, cancels, is_bridge, tree_inverse
from jaxdelay.evaluate.frequency.variance import speed_is_bounded

SparseVector = list[tuple[Int[Array, " m"], Array | float]]
"""A vector to each change, as the positions and the values of its few entries."""


class Factors(NamedTuple):
    """The terms (c / divisor) U Vᵀ, by the columns of U and V. Position n of V stands for the root's own response."""

    c: Complex[Array, "s m"]
    U: list[SparseVector]
    V: list[SparseVector]
    divisor: Complex[Array, "1 m"] | float = 1.0
    """Zero for an infinite gain, and else one."""


class LinkChanges(NamedTuple):
    """Weights to add to links, each alone. The latencies are in the system's unit of time."""

    edges: Edges
    weights: PerLink
    latency: PerLink

    def only(self, kept: Bool[Array, " m"]) -> "LinkChanges":
        """With the others set to nothing."""
        return self._replace(weights=xp.where(kept, self.weights, 0))

    def longest_latency(self, delta: Characteristic) -> Scalar:
        """In the scaled unit of time."""
        return self.latency.max() * delta.frequency_unit

    def disconnects(self, delta: Characteristic) -> Bool[Array, " m"]:
        """Which remove a link that agreement needs."""
        inverse = _tree_inverse(delta)
        source, listener = self.edges.T
        share = inverse[listener, listener] - inverse[source, listener]
        if not delta.directed:
            share += inverse[source, source] - inverse[listener, source]
        return self._removes(delta) & is_bridge(share)

    def may_change_drift(self, delta: Characteristic) -> Bool[Array, " m"]:
        """For agents with a fresh own state and no leader: which may change what motions are drift.

        The roots' common speed drifts while no late link leads into them. No update of low rank follows a change of
        that, unless the speed is damped anyway.
        """
        source, listener = self.edges.T
        removes = self._removes(delta)
        may_hold_back = ~removes & ((self.latency > 0) | delta.has_latency.any())

        # After a removal the listener is still a root, if it was one. So one more late link into it is enough.
        late = adjacency(delta.n, delta.edges, delta.has_latency.astype(delta.tau.dtype), delta.directed)
        late_into_roots = late.sum(axis=1)[listener] if delta.directed else late.sum() / 2
        may_set_free = removes & delta.reaches[delta.root, listener] & (late_into_roots == late[listener, source])
        may_change = xp.where(delta.drifts_freely, may_hold_back, may_set_free)
        return may_change & (self.weights != 0) & ~speed_is_bounded(delta)

    def factors(self, delta: Characteristic, s: Points) -> Factors:
        """At each point."""
        source, listener = self.edges.T
        gain = delta.controller(s)[:, None] * delta.as_complex(self.weights)[None, :]
        exponent = -s[:, None] * delta.as_complex(self.latency * delta.frequency_unit)[None, :]
        if delta.own_latency:
            difference: SparseVector = [(listener, 1.0), (source, -1.0)]
            acts_on: SparseVector = [(listener, 1.0)] if delta.directed else difference
            return Factors(gain * xp.exp(exponent), [acts_on], [difference])

        # A fresh state less a late one does not cancel what both share with the root, so that has an entry too.
        arcs = [(source, listener)] if delta.directed else [(source, listener), (listener, source)]
        common = xp.full_like(listener, delta.n)
        U: list[SparseVector] = [[(head, 1.0)] for _, head in arcs]
        V: list[SparseVector] = [
            [(head, 1.0), (tail, -xp.exp(exponent)), (common, -xp.expm1(exponent))] for tail, head in arcs
        ]
        return Factors(gain, U, V)

    def _removes(self, delta: Characteristic) -> Bool[Array, " m"]:
        weights = adjacency(delta.n, delta.edges, delta.weights, delta.directed)
        return cancels(weights[self.edges[:, 1], self.edges[:, 0]], self.weights)


class FeedChanges(NamedTuple):
    """Weights to add to nodes' gains to the reference, each alone. An infinite one makes its node the reference."""

    nodes: Int[Array, " m"]
    weights: Float[Array, " m"]

    def only(self, kept: Bool[Array, " m"]) -> "FeedChanges":
        """With the others set to nothing."""
        return self._replace(weights=xp.where(kept, self.weights, 0))

    def longest_latency(self, delta: Characteristic) -> Scalar:
        """A feed has none."""
        return xp.zeros_like(delta.tau)

    def disconnects(self, delta: Characteristic) -> Bool[Array, " m"]:
        """Which remove a feed without which some node follows nobody."""
        assert delta.feeds is not None
        return cancels(delta.feeds[self.nodes], self.weights) & is_bridge(_tree_inverse(delta).diagonal()[self.nodes])

    def factors(self, delta: Characteristic, s: Points) -> Factors:
        """At each point."""
        pins = self.weights == xp.inf
        gain = delta.controller(s)[:, None] * delta.as_complex(xp.where(pins, 0, self.weights))[None, :]
        # Without the node's row and column, the determinant is G_ii times what it was, and falls short by one agent.
        # This stable polynomial makes up for that, so that the ratio's phase stays principal past |s| = 1.
        degree = len(delta.a) - 1
        stand_in = (s + 0.25 / degree) ** degree
        own: SparseVector = [(self.nodes, 1.0)]
        return Factors(xp.where(pins[None, :], stand_in[:, None], gain), [own], [own], delta.as_complex(~pins)[None, :])


Changes = LinkChanges | FeedChanges


def _tree_inverse(delta: Characteristic) -> Float[Array, "n n"]:
    linked = adjacency(delta.n, delta.edges, delta.weights, delta.directed) != 0
    return tree_inverse(linked, delta.moving, delta.root, None if delta.feeds is None else delta.feeds > 0)
