"""Changes to single branches, as the terms that they add to Δ and the noise that they bring.

A change adds c U Vᵀ to Δ, of rank one, or two for a mutual link whose ends hear different terms.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdelay.compute.arrays import Edges, Scalar
from jaxdelay.compute.backend import xp
from jaxdelay.evaluate.evaluator import PerBranch
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.evaluate.frequency.connectivity import adjacency, is_bridge, tree_inverse
from jaxdelay.evaluate.frequency.drift import NEVER, are_alike, lowest_powers
from jaxdelay.evaluate.frequency.loop import Loop, Points
from jaxdelay.evaluate.frequency.sampled import latency_on_ticks
from jaxdelay.evaluate.frequency.variance import speed_is_bounded, squared_modulus
from jaxdelay.model.branches import REFERENCE, Branches, cancels
from jaxdelay.model.system import System

SparseVector = list[tuple[Int[Array, " m"], Array | float]]
"""A vector to each change, as the positions and the values of its few entries."""


class Factors(NamedTuple):
    """The terms (c / divisor) U Vᵀ, by the columns of U and V. Position n of V stands for the root's own response."""

    c: Complex[Array, "s m"]
    U: list[SparseVector]
    V: list[SparseVector]
    divisor: Complex[Array, "1 m"]
    """Of the first column: zero for an infinite gain, and else one."""


class Changes(NamedTuple):
    """Weights to add to branches, each alone. They are those of the mean network, and the latencies are on the ticks.

    Attributes:
        latency: in the system's unit of time.
        squares: with sensors or loss, what each adds to q w² on its branch, where q is the share delivered.
        loss: 1 - q, where packets are lost.
    """

    ends: Edges
    weights: PerBranch
    latency: PerBranch
    squares: PerBranch | None = None
    loss: PerBranch | None = None

    @classmethod
    def of(cls, system: System, tau: Scalar, branches: Branches, squares: PerBranch | None = None) -> "Changes":
        """From valid changes to the system's branches, which add these `squares` to their squared weights."""
        ends, weights, latency, _, loss = branches
        latency = xp.zeros_like(weights) if latency is None else latency_on_ticks(system, tau, latency)
        changes = cls(xp.asarray(ends), weights, xp.where(latency >= 0, latency, 0), squares)
        if not system.loses_packets:
            return changes
        delivered = system.delivered(loss) * xp.ones_like(weights)
        delivered = xp.where((delivered > 0) & (delivered <= 1), delivered, 1)
        squares = None if squares is None else delivered * squares
        return changes._replace(weights=delivered * weights, squares=squares, loss=1 - delivered)

    def only(self, kept: Bool[Array, " m"]) -> "Changes":
        """With the others set to nothing."""
        squares = None if self.squares is None else xp.where(kept, self.squares, 0)
        return self._replace(weights=xp.where(kept, self.weights, 0), squares=squares)

    @property
    def heaviest(self) -> Scalar:
        """The largest finite weight, of either sign."""
        return abs(self.only(self.weights < xp.inf).weights).max()

    def longest_latency(self, delta: Characteristic) -> Scalar:
        """In the scaled unit of time."""
        return self.latency.max() * delta.frequency_unit

    def disconnects(self, delta: Characteristic) -> Bool[Array, " m"]:
        """Which remove a branch that agreement needs."""
        links = (adjacency(delta.n, delta.edges, delta.weights, delta.directed) != 0).astype(float)
        if delta.lines is not None:
            links = links + (delta.lines != 0).astype(float)
        inverse = tree_inverse(links, delta.moving, delta.root, None if delta.feeds is None else delta.feeds > 0)
        source, listener = self.ends.T
        of_source = -inverse[source, listener]
        if not delta.directed:
            of_source += inverse[source, source] - inverse[listener, source]
        share = inverse[listener, listener] + xp.where(source == REFERENCE, 0, of_source)
        return self._removes(delta) & is_bridge(share)

    def leaves_root_at_zero(self, delta: Characteristic) -> Bool[Array, " m"]:
        """Which remove a branch that a plant needs at rest, if the drift stays what it is."""
        return self._removes(delta) & delta.rest.has_root_without(self.ends, delta.directed)

    def may_change_drift(self, delta: Characteristic) -> Bool[Array, " m"]:
        """For links that see the drift, with no leader: which may change what motions are drift.

        No update of low rank follows that, unless the motions that it concerns are damped anyway.
        """
        removes = self._removes(delta)
        drift = delta.drift
        holders = delta.holders
        powers = delta.holding_powers(self.ends, self.latency)
        # A new arc may also bring a late link in among the roots.
        may_hold = xp.where(drift.is_free, (powers < NEVER) | delta.has_latency.any(), powers < drift.power)

        def is_last(is_holder: Bool[Array, " links"]) -> Bool[Array, " m"]:
            """After a removal the listener is still a root, if it was one. So one more at another pair is enough."""
            holding = adjacency(delta.n, delta.edges, is_holder.astype(delta.tau.dtype), delta.directed)
            own = holding[self.ends[:, 1], self.ends[:, 0]]
            return (own > 0) & (own == is_holder.sum().astype(own.dtype))

        may_let_go = is_last(holders <= drift.power) | is_last(holders < NEVER)
        if delta.directed and delta.is_plant:  # which links count as holders may then change too
            may_let_go |= (powers < NEVER) & (holders < NEVER).any()

        is_damped = xp.where(are_alike(delta.a), speed_is_bounded(delta), lowest_powers(delta.a).min() < 2)
        return xp.where(removes, may_let_go, may_hold) & (self.weights != 0) & ~is_damped

    def gains_at(self, delta: Loop, s: Points) -> tuple[Complex[Array, "s m"], Complex[Array, "1 m"]]:
        """The c of each change without its latency, and its divisor. Unlike agents have their controllers in U."""
        pins = self.weights == xp.inf
        gain = delta.as_complex(xp.where(pins, 0, self.weights))[None, :]
        if not delta.is_unlike:
            gain = delta.controller(s) * gain
        # Without the node's row and column, the determinant is G_ii times what it was, and lacks one agent.
        # A stand-in makes up for that, so that the ratio winds as any other does.
        return xp.where(pins[None, :], delta.stand_in(s)[:, None], gain), delta.as_complex(~pins)[None, :]

    def factors(self, delta: Characteristic, s: Points) -> Factors:
        """At each point."""
        source, listener = self.ends.T
        gain, divisor = self.gains_at(delta, s)
        exponent = -s[:, None] * delta.as_complex(self.latency * delta.frequency_unit)[None, :]
        is_link = 1.0 if delta.drifts else delta.as_complex(source != REFERENCE)[None, :]
        pins = (self.weights == xp.inf)[None, :]

        def controller_of(nodes: Int[Array, " m"]) -> Array | float:
            return xp.where(pins, 1, delta.controller(s)[:, nodes]) if delta.is_unlike else 1.0

        if not delta.sees_drift:
            difference: SparseVector = [(listener, 1.0), (source, -is_link)]
            acts_on: SparseVector = [(listener, controller_of(listener))]
            if not delta.directed:
                acts_on.append((source, -is_link * controller_of(source)))
            return Factors(gain * xp.exp(exponent), [acts_on], [difference], divisor)

        late = xp.exp(exponent)
        own = late if delta.own_latency else 1.0
        staleness = 0.0 if delta.own_latency else -xp.expm1(exponent)
        common = xp.full_like(listener, delta.n)

        def heard(tail: Int[Array, " m"], head: Int[Array, " m"]) -> SparseVector:
            """The own term less the neighbour's does not cancel what both share with the root, so that has an entry."""
            ahead = 0.0
            if delta.headway is not None:
                ahead = xp.where(pins, 0, own * xp.asarray(delta.lookahead(s))[:, head % len(delta.headway)])
            of_tail, of_drift, apart = delta.hearing(s, tail, head)
            of_common = of_drift * (staleness + ahead) + late * apart
            return [(head, own + ahead), (tail, -is_link * late * of_tail), (common, of_common)]

        arcs = [(source, listener, 1.0)] if delta.directed else [(source, listener, 1.0), (listener, source, is_link)]
        U: list[SparseVector] = [[(head, exists * controller_of(head))] for _, head, exists in arcs]
        return Factors(gain, U, [heard(tail, head) for tail, head, _ in arcs], divisor)

    def listeners(self, delta: Characteristic) -> list[tuple[Int[Array, " m"], PerBranch]]:
        """The nodes that hear each change, each with its `squares`, or with zero if there is no such arc."""
        source, listener = self.ends.T
        squares = xp.asarray(self.squares)
        if delta.directed:
            return [(listener, squares)]
        return [(listener, squares), (xp.maximum(source, 0), xp.where(source == REFERENCE, 0, squares))]

    def scatters(self, delta: Characteristic, s: Points, factors: Factors) -> list[list[tuple[Array, Array]]]:
        """For each column of V: the nodes that hear that term, and the noise that a unit of its variance adds there."""
        period = xp.pi / delta.contour.counted_to
        scatter = (period * xp.asarray(self.squares) * xp.asarray(self.loss))[None, :]
        if not delta.is_unlike:  # whose controllers are in U
            scatter = scatter * squared_modulus(delta.controller(s))

        def at(nodes: Int[Array, " m"], value: Array | float) -> tuple[Array, Float[Array, "s m"]]:
            return nodes, xp.where(delta.moving[nodes][None, :], scatter * squared_modulus(xp.asarray(value)), 0)

        return [[at(*entry) for entry in column] for column in factors.U]

    def _removes(self, delta: Characteristic) -> Bool[Array, " m"]:
        source, listener = self.ends.T
        present = adjacency(delta.n, delta.edges, delta.weights, delta.directed)[listener, source]
        if delta.feeds is not None:
            present = xp.where(source == REFERENCE, delta.feeds[listener], present)
        return cancels(present, self.weights)


def applied(vector: SparseVector, matrices: Complex[Array, "s rows n"]) -> Complex[Array, "s m n"]:
    """Each change's vector times each matrix."""

    def rows(position: Int[Array, " m"], value: Array | float) -> Array:
        taken = matrices[:, position]
        return taken * value if isinstance(value, int | float) else taken * value[:, :, None]

    first, *others = (rows(*entry) for entry in vector)
    return sum(others, start=first)
