"""What each of many changes does alone, from the inverses of the network without it.

A change adds c U Vᵀ to Δ, of rank one, or two for a mutual link between agents that know their own state afresh or
keep a headway. With G = Δ⁻¹ and S = c (I + c VᵀG U)⁻¹, Woodbury's formula takes C G U S VᵀG B off the
transfer, and the determinant is multiplied by det(I + c VᵀG U). For an infinite gain, I gives way to 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, Scalar, matmul
from jaxdelay.compute.backend import stop_gradient, xp
from jaxdelay.compute.differentiation import with_derivatives
from jaxdelay.compute.loops import mapped
from jaxdelay.evaluate.evaluator import PerBranch
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Resolvent
from jaxdelay.evaluate.frequency.connectivity import adjacency, is_bridge, tree_inverse
from jaxdelay.evaluate.frequency.drift import NEVER, are_alike, lowest_powers
from jaxdelay.evaluate.frequency.loop import Loop, Points
from jaxdelay.evaluate.frequency.panels import Panel, sum_over
from jaxdelay.evaluate.frequency.quadrature import Quadrature, Samples, integrate
from jaxdelay.evaluate.frequency.variance import Accuracy, Channel, Transfer, speed_is_bounded, squared_modulus
from jaxdelay.model.branches import REFERENCE, cancels

_CHANGES_AT_ONCE = 16384
_Blocks = Complex[Array, "rank rank s m"]
"""A matrix of one or two rows, at each point and for each change."""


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
    """Weights to add to branches, each alone. The latencies are in the system's unit of time."""

    ends: Edges
    weights: PerBranch
    latency: PerBranch

    def only(self, kept: Bool[Array, " m"]) -> "Changes":
        """With the others set to nothing."""
        return self._replace(weights=xp.where(kept, self.weights, 0))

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
        # This stable polynomial makes up for that, so that the ratio's phase stays principal past |s| = 1.
        degree = len(delta.a) - 1
        return xp.where(pins[None, :], ((s + 0.25 / degree) ** degree)[:, None], gain), delta.as_complex(~pins)[None, :]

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
                headway = delta.as_complex(delta.headway[head % len(delta.headway)])
                ahead = xp.where(pins, 0, own * s[:, None] * headway[None, :])
            return [(head, own + ahead), (tail, -is_link * late), (common, staleness + ahead)]

        arcs = [(source, listener, 1.0)] if delta.directed else [(source, listener, 1.0), (listener, source, is_link)]
        U: list[SparseVector] = [[(head, exists * controller_of(head))] for _, head, exists in arcs]
        return Factors(gain, U, [heard(tail, head) for tail, head, _ in arcs], divisor)

    def _removes(self, delta: Characteristic) -> Bool[Array, " m"]:
        source, listener = self.ends.T
        present = adjacency(delta.n, delta.edges, delta.weights, delta.directed)[listener, source]
        if delta.feeds is not None:
            present = xp.where(source == REFERENCE, delta.feeds[listener], present)
        return cancels(present, self.weights)


def low_rank_gains(
    channel: Channel, changes: Changes, linear: bool = False, rough: bool = False
) -> tuple[Scalar, PerLink, Accuracy]:
    """ρ_ss, and its fall from each change, or only that fall's `linear` part. `rough` is as in `integrate`.

    The fall is -inf where the change leaves the network unstable. No change may disconnect it.
    """
    return in_batches(lambda batch: _in_one_pass(channel, batch, linear, rough), changes, _CHANGES_AT_ONCE)


def in_batches(
    one_pass: Callable[[Changes], tuple[Scalar, PerLink, Accuracy]], changes: Changes, most: int
) -> tuple[Scalar, PerLink, Accuracy]:
    """Batches keep the memory bounded. The last is filled up with the first changes again."""
    m = len(changes.weights)
    if m <= most:
        return one_pass(changes)
    batch_count = -(-m // most)
    batch_size = -(-m // batch_count)
    rows = xp.arange(batch_count * batch_size).reshape(batch_count, batch_size) % m
    batches = jax.tree.map(lambda part: part[rows], changes)
    values, falls, accuracy = mapped(one_pass, batches)
    return values.max(), falls.ravel()[:m], accuracy


def _in_one_pass(channel: Channel, changes: Changes, linear: bool, rough: bool) -> tuple[Scalar, PerLink, Accuracy]:
    found = _integrate_all(stop_gradient(channel), stop_gradient(changes), linear, rough)
    stable = found.stable[1:]

    def rises_on_the_mesh(inputs: tuple[Channel, Changes, Quadrature], _varies: object) -> PerLink:
        channel, changes, found = inputs

        def term(nodes: Panel) -> PerLink:
            _, rises, _ = _effects(channel, changes, nodes, channel.delta.resolvent(nodes.s), linear)
            return matmul(nodes.weight, rises)

        latency = changes.longest_latency(channel.delta)
        return sum_over(channel.mesh_for_derivatives(found, in_delays=True, latency=latency), term)

    rises = xp.where(stable, found.total[1:], 0)
    rises = with_derivatives(rises, rises_on_the_mesh, (channel, changes.only(stable), found))
    return judged(channel, changes, found, rises, linear)


def judged(
    channel: Transfer, changes: Changes, found: Quadrature, rises: PerLink, linear: bool = False
) -> tuple[Scalar, PerLink, Accuracy]:
    """ρ_ss, the falls and their accuracy, from a pass that had the changes as its variants."""
    fixed_channel = stop_gradient(channel)
    stable = found.stable[1:]
    falls = xp.where(stable, -xp.where(stable, rises, 0) * channel.delta.variance_unit, -xp.inf)

    # Each error is judged against the changed network's value. A linear part gives none, so there against ρ_ss.
    scales = found.total[0] if linear else found.total[0] + found.total[1:]
    # A new reference may leave the output nothing to see, so its error is judged against its gain.
    scales = xp.where(changes.weights == xp.inf, found.total[0], scales)
    errors = found.error[1:] / abs(scales)
    own = fixed_channel.accuracy(found)
    worst_error = xp.max(xp.where(stable & (errors > 0), errors, own.error))
    decided = own.decided & (found.decided.all() | ~found.stable[0])
    return fixed_channel.value(found), falls, Accuracy(worst_error, decided)


def _integrate_all(channel: Channel, changes: Changes, linear: bool, rough: bool) -> Quadrature:
    """The network, with each change as a variant of it."""

    def integrand(nodes: Panel, resolvent: Resolvent) -> Samples:
        power, rises, ratios = _effects(channel, changes, nodes, resolvent, linear)
        return Samples(xp.concatenate([power[:, None], rises], axis=1), ratios)

    delta = channel.delta
    delay = xp.maximum(delta.longest_delay, delta.tau + changes.longest_latency(delta))
    return channel.screened(integrate(delta, integrand, channel.shift_pole(), len(changes.weights), delay, rough=rough))


def _effects(
    channel: Channel, changes: Changes, nodes: Panel, resolvent: Resolvent, linear: bool
) -> tuple[Float[Array, " s"], Float[Array, "s m"], Complex[Array, "s m"]]:
    """The integrand, how much each change raises it, and the factor by which it changes the determinant."""
    c, U, V, divisor = changes.factors(channel.delta, nodes.s)
    G = resolvent.relative
    if channel.delta.sees_drift:
        G = xp.concatenate([G, resolvent.common[:, None]], axis=1)
    CG = channel.times_output(channel.observed(nodes, resolvent.relative))
    GB = channel.times_noise(G)
    transfer = channel.transfer(nodes, resolvent)
    power = squared_modulus(transfer).sum(axis=(1, 2))

    # For the transfer H and its change D, ‖H - D‖² - ‖H‖² = ‖D‖² - 2 Re Tr[Hᴴ D], and Tr[Hᴴ D] = Tr[S cross].
    cross = _bilinear(V, matmul(GB, matmul(transfer.mT.conj(), CG)), U)
    if linear:
        return power, -2 * (c * xp.trace(cross)).real, xp.ones_like(c)

    ratio, adjugate = _determinant_and_adjugate(divisor, c[None, None] * _bilinear(V, G, U))
    S = (c / ratio)[None, None] * adjugate
    output_gram = _bilinear(_conjugate(U), matmul(CG.mT.conj(), CG), U)
    noise_gram = _bilinear(V, matmul(GB, GB.mT.conj()), _conjugate(V))
    squared_change = xp.sum(S.conj() * _product(_product(output_gram, S), noise_gram), axis=(0, 1))
    return power, (squared_change - 2 * xp.trace(_product(S, cross))).real, ratio


def _conjugate(vectors: list[SparseVector]) -> list[SparseVector]:
    return [[(position, value.conjugate()) for position, value in vector] for vector in vectors]


def _bilinear(lefts: list[SparseVector], matrices: Array, rights: list[SparseVector]) -> _Blocks:
    """leftᵀ A right, for each pair of vectors and each matrix A."""

    def form(left: SparseVector, right: SparseVector) -> Array:
        return xp.asarray(sum(a * b * matrices[:, row, column] for row, a in left for column, b in right))

    return xp.stack([xp.stack([form(left, right) for right in rights]) for left in lefts])


def _determinant_and_adjugate(d: Array | float, T: _Blocks) -> tuple[Complex[Array, "s m"], _Blocks]:
    """Those of diag(d, 1) + T."""
    if len(T) == 1:
        return d + T[0, 0], xp.ones_like(T)
    determinant = (d + T[0, 0]) * (1 + T[1, 1]) - T[0, 1] * T[1, 0]
    return determinant, xp.array([[1 + T[1, 1], -T[0, 1]], [-T[1, 0], d + T[0, 0]]])


def _product(left: _Blocks, right: _Blocks) -> _Blocks:
    return xp.sum(left[:, :, None] * right[None], axis=1)
