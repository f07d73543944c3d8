"""The noise that lost packets add, for any agents.

An arc that delivers the share q of its packets adds h q (1 - q) times the variance of its term to its listener's
noise. Each of those variances is an integral over the mean network, and linear in the noise: s = s_0 + A s. The
variance is finite exactly when the mean is stable and the spectral radius of A, which has no negative entry, is
below 1.
"""

from dataclasses import replace
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Flag, PerNode, Scalar, matmul, root_of
from jaxdelay.compute.backend import einsum, put, stop_gradient, xp
from jaxdelay.compute.differentiation import with_derivatives
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.frequency.changes import Changes, applied
from jaxdelay.evaluate.frequency.characteristic import Resolvent
from jaxdelay.evaluate.frequency.connectivity import adjacency, invert
from jaxdelay.evaluate.frequency.panels import Panel, sum_over
from jaxdelay.evaluate.frequency.quadrature import Quadrature, Samples, integrate
from jaxdelay.evaluate.frequency.variance import Accuracy, Channel, Responses, squared_modulus

_MAGNIFIED = 1e6  # the mesh neglects a variant that is far below the value, and the terms' scatter often is
_Moments = Float[Array, "1+n 1+n"]
"""Rows: the value, and the noise added at each node. Columns: the network's own noise, and unit noise at each node."""


class Balance(NamedTuple):
    """Where the loop from the noise to the lost terms and back comes to rest.

    Attributes:
        added: the intensity of that noise at each node, in the units of the scaled equations.
        prices: the slope of the scaled value in each of those, with all that it brings round the loop again.
        panels: how many the integrals took.
    """

    value: Scalar
    added: PerNode
    prices: PerNode
    accuracy: Accuracy
    panels: Int[Array, ""]

    @classmethod
    def of(cls, channel: Channel, branches: Changes) -> "Balance":
        """For the mean network's channel, and its own branches. It has derivatives."""
        fixed, fixed_branches = stop_gradient((channel, branches))
        size = 1 + channel.delta.n
        nothing = xp.zeros((size, size), channel.delta.tau.dtype)

        def integrand(nodes: Panel, resolvent: Resolvent) -> Samples:
            return _samples(fixed, fixed_branches, nodes, resolvent)

        found = fixed.screened(integrate(fixed.delta, integrand, None, variants=2, moments=nothing))
        moments = xp.where(found.stable[0], xp.asarray(found.moments), 0)
        moments = with_derivatives(moments, _on_the_mesh, (channel, branches, found))

        # A positive solution for a positive noise shows that the spectral radius is below 1.
        amplified = _closed_loop(stop_gradient(moments[1:, 1:])).sum(axis=1)
        is_stable = found.stable[0] & xp.all((amplified > 0) & (amplified < xp.inf))
        closed_loop = _closed_loop(xp.where(is_stable, moments[1:, 1:], 0))
        added = matmul(closed_loop, moments[1:, 0])
        of_noise = moments[0, 1:] + channel.price_of_scatter
        prices = matmul(of_noise, closed_loop)
        scaled = moments[0, 0] + matmul(of_noise, added)
        value = xp.where(is_stable, scaled * channel.delta.variance_unit + channel.effort_of_sensors, xp.inf)

        # Each time round the loop, an error in A counts again.
        sizes = abs(found.total + xp.where(xp.arange(3) > 0, found.total[0], 0))
        errors = xp.where(found.error > 0, found.error / sizes, 0)
        rounds = stop_gradient(matmul(prices, added) / scaled)
        error = xp.where(is_stable & (rounds > 0), xp.maximum(errors[:2].max(), rounds * errors[2]), errors[0])
        accuracy = fixed.accuracy(found)._replace(error=xp.where(is_stable, error, 0))
        return cls(value, added, prices, accuracy, found.mesh.used.astype("int32"))

    @property
    def is_stable(self) -> Flag:
        """In mean square."""
        return self.value < xp.inf

    def at_rest(self, channel: Channel) -> Channel:
        """The mean network under all the noise, which has the true covariance."""
        return replace(channel.with_more_noise(self.added), bounded=channel.bounded & self.is_stable)

    def priced(self, channel: Channel, branches: Changes) -> "Priced":
        """The same, with the branches' terms as further outputs at their prices. It has the true slopes."""
        return Priced(**vars(self.at_rest(channel)), branches=branches, prices=self.prices)


@pytree
class Priced(Channel):
    """A channel whose output has a further row to each term of these branches, for the noise that its loss adds."""

    branches: Changes
    prices: PerNode

    @property
    def noise_prices(self) -> PerNode:
        return self.prices

    def responses(self, nodes: Panel, resolvent: Resolvent, *, is_shifted: bool) -> Responses:
        rows = [super().responses(nodes, resolvent, is_shifted=is_shifted)]
        for terms, listeners in _terms(self, self.branches, nodes, resolvent):
            price = xp.asarray(sum(scatter * self.prices[None, at] for at, scatter in listeners))
            rows.append(self.delta.as_complex(root_of(price))[:, :, None] * terms)
        return xp.concatenate(rows, axis=1)


def _terms(channel: Channel, branches: Changes, nodes: Panel, resolvent: Resolvent) -> list[tuple[Responses, list]]:
    """Each kind of term as it answers the noise, with the nodes that hear it and the factors on its variance there."""
    delta = channel.delta
    factors = branches._replace(weights=xp.ones_like(branches.weights)).factors(delta, nodes.s)
    G = delta.with_common(resolvent)
    scatters = branches.scatters(delta, nodes.s, factors)
    return [(applied(vector, G), listeners) for vector, listeners in zip(factors.V, scatters, strict=True)]


def _samples(channel: Channel, branches: Changes, nodes: Panel, resolvent: Resolvent) -> Samples:
    """The mesh must suit the value under its own noise, and both the value and the terms under noise anywhere."""
    delta = channel.delta
    # No noise is ever added where no branch ends, and the response to it there may be unbounded.
    hears = adjacency(delta.n, delta.edges, abs(delta.weights), delta.directed).any(axis=1)
    sources = (delta.moving & (hears if delta.feeds is None else hears | (delta.feeds > 0))).astype(nodes.weight.dtype)

    def by_source(responses: Responses) -> tuple[Array, Array]:
        powers = squared_modulus(responses)
        is_diagonal = channel.noise is None or channel.noise.ndim == 1
        if not is_diagonal:
            return squared_modulus(channel.times_noise(responses)).sum(axis=2), powers
        return matmul(powers, channel.drive.diagonal()), powers

    own, anywhere = by_source(channel.responses(nodes, resolvent, is_shifted=True))
    own = own.sum(axis=1)
    anywhere = anywhere.sum(axis=1)
    added = xp.zeros((delta.n, 1 + delta.n), own.dtype)
    scattered = xp.zeros_like(own)
    for terms, listeners in _terms(channel, branches, nodes, resolvent):
        of_own, of_each = by_source(terms)
        of_all = matmul(of_each, sources)
        for at, scatter in listeners:
            weights = nodes.weight[:, None] * scatter
            rows = [xp.sum(weights * of_own, axis=0)[:, None], einsum("sm,smj->mj", weights, of_each)]
            added = put(added, at, xp.concatenate(rows, axis=1), "add")
            scattered = scattered + xp.sum(scatter * of_all, axis=1)

    value = matmul(nodes.weight, xp.concatenate([own[:, None], anywhere], axis=1))
    moments = xp.concatenate([value[None], added]) * xp.append(xp.ones_like(sources[:1]), sources)[None, :]
    values = xp.stack([own, matmul(anywhere, sources) - own, _MAGNIFIED * scattered - own], axis=1)
    return Samples(values, xp.ones((len(own), 2), nodes.s.dtype), moments)


def _on_the_mesh(inputs: tuple[Channel, Changes, Quadrature], _varies: object) -> _Moments:
    channel, branches, found = inputs

    def term(nodes: Panel) -> _Moments:
        return xp.asarray(_samples(channel, branches, nodes, channel.delta.resolvent(nodes.s)).moments)

    return sum_over(channel.mesh_for_derivatives(found, in_delays=False), term)


def _closed_loop(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """(I - A)⁻¹."""
    return invert((xp.eye(len(A), dtype=A.dtype) - A)[None])[0][0].real
