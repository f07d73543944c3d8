"""What each of many links does alone, from the inverses of the network without it.

A link adds c U Vᵀ to Δ, of rank one, or two for a mutual link between agents that know their own state afresh.
Woodbury's formula gives the new integrand, and det(I + c VᵀΔ⁻¹U) the ratio of the determinants.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxdelay.measure.arrays import Edges, PerLink, Scalar
from jaxdelay.measure.frequency.backend import (
    held,
    matmul,
    xp,
)
from jaxdelay.measure.frequency.characteristic import Characteristic, Points, Response
from jaxdelay.measure.frequency.panels import Panel, summed, with_derivatives
from jaxdelay.measure.frequency.reach import adjacency, is_bridge
from jaxdelay.measure.frequency.sweep import Sweep, sweep
from jaxdelay.measure.frequency.variance import Channel, Trust

_Vector = list[tuple[Int[Array, " m"], Array | float]]
"""A sparse vector to each link, as positions and their coefficients."""


class Candidates(NamedTuple):
    """Changes of weight, with latencies in the model's unit of time."""

    edges: Edges
    weights: PerLink
    latency: PerLink


def gains(channel: Channel, links: Candidates, linear: bool) -> tuple[Scalar, PerLink, Trust]:
    """ρ_ss, and its fall from each change, or only that fall's `linear` part.

    The fall is -inf where the change leaves the network unstable or without a root.
    """
    allowed = xp.ones(len(links.edges), bool) if linear else ~_cuts(*held((channel.model, links)))
    links = links._replace(weights=xp.where(allowed, links.weights, 0))
    fixed, changes = held((channel, links))
    delay = xp.maximum(fixed.model.longest_delay, fixed.model.tau + changes.latency.max())

    def probe(nodes: Panel, response: Response) -> tuple[Array, Array]:
        rises, ratios = _changes(fixed, changes, nodes, response, linear)
        return xp.concatenate([fixed.power(nodes, response).sum(axis=1, keepdims=True), rises], axis=1), ratios

    def again(inputs: tuple[Channel, Candidates, Sweep], _moving: object) -> PerLink:
        channel, links, found = inputs

        def term(nodes: Panel) -> PerLink:
            return matmul(nodes.weight, _changes(channel, links, nodes, channel.model.respond(nodes.s), linear)[0])

        return summed(term, channel.mesh_for_derivatives(found, True, links.latency.max()))

    found = fixed.screened(sweep(fixed.model, probe, variants=len(allowed), delay=delay, pole=fixed.pole()))
    allowed &= found.stable[1:]
    links = links._replace(weights=xp.where(allowed, links.weights, 0))
    rise = with_derivatives(xp.where(allowed, found.total[1:], 0), again, (channel, links, found))
    trust, errors = fixed.trust(found), found.error[1:] / abs(found.total[0] + (0 if linear else found.total[1:]))
    decided = trust.decided & (found.decided.all() | ~found.stable[0])
    trust = Trust(xp.max(xp.where(allowed & (errors > 0), errors, trust.error)), decided)
    return fixed.value(found), xp.where(allowed, -rise * channel.model.loudness, -xp.inf), trust


def _cuts(model: Characteristic, links: Candidates) -> Bool[Array, " m"]:
    """Which changes remove a link that agreement needs."""
    weights = adjacency(len(model.real), model.edges, model.weights, model.directed)
    present = weights[links.edges[:, 1], links.edges[:, 0]]
    removed = (present != 0) & (abs(present + links.weights) <= 4 * float(xp.finfo(present.dtype).eps) * abs(present))
    return removed & is_bridge(weights != 0, model.real, model.root, links.edges, model.directed)


def _factors(model: Characteristic, links: Candidates, s: Points) -> tuple[Array, list[_Vector], list[_Vector]]:
    """c, and the columns of U and V. Position n of V stands for the root's own response."""
    j, i = links.edges.T
    strength = model.coupling(s)[:, None] * model.lift(links.weights)[None, :]
    exponent = -s[:, None] * model.lift(links.latency)[None, :]
    if model.own_latency:
        across: _Vector = [(i, 1.0), (j, -1.0)]
        return strength * xp.exp(exponent), [across[:1] if model.directed else across], [across]
    arcs, common = [(j, i)] if model.directed else [(j, i), (i, j)], xp.full_like(i, len(model.real))
    rights = [[(to, 1.0), (source, -xp.exp(exponent)), (common, -xp.expm1(exponent))] for source, to in arcs]
    return strength, [[(to, 1.0)] for _, to in arcs], rights


def _forms(matrices: Array, lefts: list[_Vector], rights: list[_Vector]) -> Complex[Array, "rank rank s m"]:
    def form(left: _Vector, right: _Vector) -> Array:
        return xp.asarray(sum(a * b * matrices[:, row, column] for row, a in left for column, b in right))

    return xp.stack([xp.stack([form(left, right) for right in rights]) for left in lefts])


def _product(left: Array, right: Array) -> Array:
    return xp.sum(left[:, :, None] * right[None], axis=1)


def _changes(
    channel: Channel, links: Candidates, nodes: Panel, response: Response, linear: bool
) -> tuple[Float[Array, "s m"], Complex[Array, "s m"]]:
    """How each link changes the integrand, and the factor by which it changes the determinant."""
    model = channel.model
    strength, U, V = _factors(model, links, nodes.s)
    G = response.relative
    G = G if model.own_latency else xp.concatenate([G, response.common[:, None]], axis=1)
    seen, driven, transfer = channel.seen(response.relative), channel.driven(G), channel.transfer(nodes, response)
    mixed = _forms(matmul(driven, matmul(transfer.mT.conj(), seen)), V, U)
    if linear:
        return -2 * (strength * xp.trace(mixed)).real, xp.ones_like(strength)
    T = strength[None, None] * _forms(G, V, U)
    if len(U) == 1:
        ratio, adjugate = 1 + T[0, 0], xp.ones_like(T)
    else:
        ratio = (1 + T[0, 0]) * (1 + T[1, 1]) - T[0, 1] * T[1, 0]
        adjugate = xp.array([[1 + T[1, 1], -T[0, 1]], [-T[1, 0], 1 + T[0, 0]]])
    S = (strength / ratio)[None, None] * adjugate
    loudness = _forms(matmul(seen.mT.conj(), seen), U, U)
    conjugates = [[(position, value.conjugate()) for position, value in vector] for vector in V]
    exposure = _forms(matmul(driven, driven.mT.conj()), V, conjugates)
    second = xp.sum(S.conj() * _product(_product(loudness, S), exposure), axis=(0, 1))
    return (second - 2 * xp.trace(_product(S, mixed))).real, ratio
