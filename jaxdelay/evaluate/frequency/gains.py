"""What each of many changes does alone, from the inverses of the network without it.

With G = Δ⁻¹ and S = c (I + c VᵀG U)⁻¹, Woodbury's formula takes C G U S VᵀG B off the transfer, and the determinant
is multiplied by det(I + c VᵀG U). For an infinite gain, I gives way to 0. A change's sensors add to B Bᵀ at its
listeners, which the same forms follow exactly. The noise of its lost packets is priced as that of today is.
"""

from collections.abc import Callable

import jax
from jaxtyping import Array, Complex, Float

from jaxdelay.compute.arrays import PerLink, Scalar, matmul
from jaxdelay.compute.backend import stop_gradient, xp
from jaxdelay.compute.differentiation import with_derivatives
from jaxdelay.compute.loops import mapped
from jaxdelay.evaluate.frequency.changes import Changes, SparseVector
from jaxdelay.evaluate.frequency.characteristic import Resolvent
from jaxdelay.evaluate.frequency.panels import Panel, sum_over
from jaxdelay.evaluate.frequency.quadrature import Quadrature, Samples, integrate
from jaxdelay.evaluate.frequency.variance import Accuracy, Channel, Transfer, squared_modulus

_CHANGES_AT_ONCE = 16384
_Blocks = Complex[Array, "rank rank s m"]
"""A matrix of one or two rows, at each point and for each change."""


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
    if channel.levels is not None:  # the sensors' own scatter is in no integral
        prices = channel.levels * channel.price_of_scatter
        rises = rises + sum(squares * prices[at] for at, squares in changes.listeners(channel.delta))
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
    delta = channel.delta
    factors = changes.factors(delta, nodes.s)
    c, U, V, divisor = factors
    G = delta.with_common(resolvent)
    CG = channel.responses(nodes, resolvent, is_shifted=False)
    GB = channel.times_noise(G)
    responses = channel.responses(nodes, resolvent, is_shifted=True)
    transfer = channel.times_noise(responses)
    power = squared_modulus(transfer).sum(axis=(1, 2))
    rises = xp.zeros_like(c.real)
    if channel.ripple is not None:
        power = power + channel.ripple.at(nodes.s, channel.drive)
        latency = changes.latency * delta.frequency_unit
        of_changes = channel.ripple.of_changes(delta, nodes.s, channel.drive, changes.ends, latency)
        rises = of_changes * changes.only(changes.weights < xp.inf).weights[None, :]

    # For the transfer H and its change D, ‖H - D‖² - ‖H‖² = ‖D‖² - 2 Re Tr[Hᴴ D], and Tr[Hᴴ D] = Tr[S cross].
    cross = _bilinear(V, matmul(GB, matmul(transfer.mT.conj(), CG)), U)
    sensed = []
    if channel.levels is not None:
        sensed = [(at, (squares * channel.levels[at])[None, :]) for at, squares in changes.listeners(delta)]
        of_sources = channel.power_of_sources(nodes, responses)
        rises = rises + sum(more * of_sources[:, at] for at, more in sensed)
    if linear and channel.noise_prices is None:
        return power, rises - 2 * (c * xp.trace(cross)).real, xp.ones_like(c)

    noise_gram = _bilinear(V, matmul(GB, GB.mT.conj()), _conjugate(V))

    def of_lost_packets(variances: _Blocks) -> Float[Array, "s m"] | float:
        prices = channel.noise_prices
        if prices is None:
            return 0.0
        scatters = enumerate(changes.scatters(delta, nodes.s, factors))
        return sum(variances[a, a].real * each * prices[None, at] for a, heard in scatters for at, each in heard)

    if linear:
        return power, rises + of_lost_packets(noise_gram) - 2 * (c * xp.trace(cross)).real, xp.ones_like(c)
    echoes = matmul(responses.mT.conj(), CG) if sensed else CG
    for at, more in sensed:
        source: list[SparseVector] = [[(at, 1.0)]]
        heard = _bilinear(V, G, source)
        weighted = delta.as_complex(more)[None, None] * heard
        cross = cross + weighted * _bilinear(source, echoes, U)
        noise_gram = noise_gram + weighted * heard.swapaxes(0, 1).conj()

    ratio, adjugate = _determinant_and_adjugate(divisor, c[None, None] * _bilinear(V, G, U))
    S = (c / ratio)[None, None] * adjugate
    output_gram = _bilinear(_conjugate(U), matmul(CG.mT.conj(), CG), U)
    squared_change = xp.sum(S.conj() * _product(_product(output_gram, S), noise_gram), axis=(0, 1))
    if channel.noise_prices is not None:  # a change's own terms, once it has acted on them
        closed = adjugate / ratio[None, None]
        rises = rises + of_lost_packets(_product(_product(closed, noise_gram), closed.swapaxes(0, 1).conj()))
    return power, rises + (squared_change - 2 * xp.trace(_product(S, cross))).real, ratio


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
