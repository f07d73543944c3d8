"""What each of many links does alone, from the inverses of the network without it.

A link adds c U Vᵀ to Δ, of rank one, or two for a mutual link between agents that know their own state afresh.
With G = Δ⁻¹ and S = c (I + c VᵀG U)⁻¹, Woodbury's formula takes C G U S VᵀG B off the transfer, and the determinant
is multiplied by det(I + c VᵀG U).
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxdelay.measure.arrays import Edges, PerLink, Scalar
from jaxdelay.measure.backend import matmul, stop_gradient, xp
from jaxdelay.measure.frequency.accuracy import Accuracy
from jaxdelay.measure.frequency.characteristic import Characteristic, Points, Resolvent
from jaxdelay.measure.frequency.connectivity import adjacency, cancels, is_bridge
from jaxdelay.measure.frequency.derivatives import sum_over, with_derivatives
from jaxdelay.measure.frequency.panels import Panel
from jaxdelay.measure.frequency.quadrature import Quadrature, Samples, integrate
from jaxdelay.measure.frequency.variance import Channel

_SparseVector = list[tuple[Int[Array, " m"], Array | float]]
"""A vector to each link, as the positions and the values of its few entries."""
_Blocks = Complex[Array, "rank rank s m"]
"""A matrix of one or two rows, at each point and for each link."""


class WeightChanges(NamedTuple):
    """Weights to add to links, each alone."""

    edges: Edges
    weights: PerLink
    latency: PerLink

    def only(self, kept: Bool[Array, " m"]) -> "WeightChanges":
        """With the others set to nothing."""
        return self._replace(weights=xp.where(kept, self.weights, 0))


def disconnects(delta: Characteristic, changes: WeightChanges) -> Bool[Array, " m"]:
    """Which changes remove a link that agreement needs."""
    weights = adjacency(delta.n, delta.edges, delta.weights, delta.directed)
    source, listener = changes.edges.T
    removes = cancels(weights[listener, source], changes.weights)
    return removes & is_bridge(weights != 0, delta.moving, delta.root, changes.edges, delta.directed)


def low_rank_gains(channel: Channel, changes: WeightChanges, linear: bool) -> tuple[Scalar, PerLink, Accuracy]:
    """ρ_ss, and its fall from each change, or only that fall's `linear` part.

    The fall is -inf where the change leaves the network unstable. No change may disconnect it.
    """
    changes = changes._replace(latency=changes.latency * channel.delta.frequency_unit)
    fixed_channel = stop_gradient(channel)
    found = _integrate_all(fixed_channel, stop_gradient(changes), linear)
    stable = found.stable[1:]

    def rises_on_the_mesh(inputs: tuple[Channel, WeightChanges, Quadrature], _varies: object) -> PerLink:
        channel, changes, found = inputs

        def term(nodes: Panel) -> PerLink:
            rises, _ = _effects(channel, changes, nodes, channel.delta.resolvent(nodes.s), linear)
            return matmul(nodes.weight, rises)

        return sum_over(channel.mesh_for_derivatives(found, in_delays=True, latency=changes.latency.max()), term)

    rises = xp.where(stable, found.total[1:], 0)
    rises = with_derivatives(rises, rises_on_the_mesh, (channel, changes.only(stable), found))
    falls = xp.where(stable, -rises * channel.delta.variance_unit, -xp.inf)

    # Each error is judged against the changed network's value. A linear part gives none, so there against ρ_ss.
    scales = found.total[0] if linear else found.total[0] + found.total[1:]
    errors = found.error[1:] / abs(scales)
    own = fixed_channel.accuracy(found)
    worst_error = xp.max(xp.where(stable & (errors > 0), errors, own.error))
    decided = own.decided & (found.decided.all() | ~found.stable[0])
    return fixed_channel.value(found), falls, Accuracy(worst_error, decided)


def _integrate_all(channel: Channel, changes: WeightChanges, linear: bool) -> Quadrature:
    """The network, with each change as a variant of it."""

    def integrand(nodes: Panel, resolvent: Resolvent) -> Samples:
        power = channel.power(nodes, resolvent).sum(axis=1, keepdims=True)
        rises, ratios = _effects(channel, changes, nodes, resolvent, linear)
        return Samples(xp.concatenate([power, rises], axis=1), ratios)

    delta = channel.delta
    delay = xp.maximum(delta.longest_delay, delta.tau + changes.latency.max())
    return channel.screened(integrate(delta, integrand, channel.shift_pole(), len(changes.edges), delay))


def _effects(
    channel: Channel, changes: WeightChanges, nodes: Panel, resolvent: Resolvent, linear: bool
) -> tuple[Float[Array, "s m"], Complex[Array, "s m"]]:
    """How much each link raises the integrand, and the factor by which it changes the determinant."""
    c, U, V = _factors(channel.delta, changes, nodes.s)
    G = resolvent.relative
    if not channel.delta.own_latency:
        G = xp.concatenate([G, resolvent.common[:, None]], axis=1)
    CG = channel.times_output(resolvent.relative)
    GB = channel.times_noise(G)
    transfer = channel.transfer(nodes, resolvent)

    # For the transfer H and its change D, ‖H - D‖² - ‖H‖² = ‖D‖² - 2 Re Tr[Hᴴ D], and Tr[Hᴴ D] = Tr[S cross].
    cross = _bilinear(V, matmul(GB, matmul(transfer.mT.conj(), CG)), U)
    if linear:
        return -2 * (c * xp.trace(cross)).real, xp.ones_like(c)

    ratio, adjugate = _determinant_and_adjugate(c[None, None] * _bilinear(V, G, U))
    S = (c / ratio)[None, None] * adjugate
    conjugate_V = [[(position, value.conjugate()) for position, value in vector] for vector in V]
    output_gram = _bilinear(U, matmul(CG.mT.conj(), CG), U)
    noise_gram = _bilinear(V, matmul(GB, GB.mT.conj()), conjugate_V)
    squared_change = xp.sum(S.conj() * _product(_product(output_gram, S), noise_gram), axis=(0, 1))
    return (squared_change - 2 * xp.trace(_product(S, cross))).real, ratio


def _factors(
    delta: Characteristic, changes: WeightChanges, s: Points
) -> tuple[Complex[Array, "s m"], list[_SparseVector], list[_SparseVector]]:
    """c, and the columns of U and V. Position n of V stands for the root's own response."""
    source, listener = changes.edges.T
    gain = delta.controller(s)[:, None] * delta.as_complex(changes.weights)[None, :]
    exponent = -s[:, None] * delta.as_complex(changes.latency)[None, :]
    if delta.own_latency:
        difference: _SparseVector = [(listener, 1.0), (source, -1.0)]
        acts_on: _SparseVector = [(listener, 1.0)] if delta.directed else difference
        return gain * xp.exp(exponent), [acts_on], [difference]

    # A fresh state less a late one does not cancel what both share with the root, so that has an entry too.
    arcs = [(source, listener)] if delta.directed else [(source, listener), (listener, source)]
    common = xp.full_like(listener, delta.n)
    U: list[_SparseVector] = [[(head, 1.0)] for _, head in arcs]
    V: list[_SparseVector] = [
        [(head, 1.0), (tail, -xp.exp(exponent)), (common, -xp.expm1(exponent))] for tail, head in arcs
    ]
    return gain, U, V


def _bilinear(lefts: list[_SparseVector], matrices: Array, rights: list[_SparseVector]) -> _Blocks:
    """leftᵀ A right, for each pair of vectors and each matrix A."""

    def form(left: _SparseVector, right: _SparseVector) -> Array:
        return xp.asarray(sum(a * b * matrices[:, row, column] for row, a in left for column, b in right))

    return xp.stack([xp.stack([form(left, right) for right in rights]) for left in lefts])


def _determinant_and_adjugate(T: _Blocks) -> tuple[Complex[Array, "s m"], _Blocks]:
    """Those of I + T."""
    if len(T) == 1:
        return 1 + T[0, 0], xp.ones_like(T)
    determinant = (1 + T[0, 0]) * (1 + T[1, 1]) - T[0, 1] * T[1, 0]
    return determinant, xp.array([[1 + T[1, 1], -T[0, 1]], [-T[1, 0], 1 + T[0, 0]]])


def _product(left: _Blocks, right: _Blocks) -> _Blocks:
    return xp.sum(left[:, :, None] * right[None], axis=1)
