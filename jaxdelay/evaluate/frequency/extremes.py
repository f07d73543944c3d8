"""What the training loss needs where ρ_ss is out of reach: how fast a network diverges with no delay, and faint links.

The *bottleneck* is the weight of the faintest link that agreement cannot do without. As it vanishes, the parts that it
joins drift apart, and ρ_ss grows like a power of it: the first for an agent with one integrator, the second with two.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from jax import Array

from jaxdelay.compute.arrays import Flag, Scalar, Square, eps_of, matmul
from jaxdelay.compute.backend import put, stop_gradient, xp
from jaxdelay.compute.linalg import log_norm_of_high_power
from jaxdelay.compute.loops import repeat
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.evaluate.frequency.connectivity import adjacency
from jaxdelay.evaluate.frequency.drift import lowest_powers
from jaxdelay.evaluate.frequency.loop import with_powers
from jaxdelay.evaluate.frequency.variance import Channel, is_hurwitz
from jaxdelay.model.system import System

_TIME_STEP = 1 / 8
_SQUARINGS = 24
_TILT = 0.01


class Blur(NamedTuple):
    """Whether rounding spoils ρ_ss, and whether it hides a stability that the agents would have at a common gain."""

    spoils_value: Flag
    hides_stability: Flag


def blur(system: System) -> Blur:
    """With no delay, from the integral with the default output and noise, which see every mode."""
    delta = Characteristic.of(system, xp.zeros((), system.weights.dtype))
    channel = Channel.of(delta, system, None, None)
    error, decided = channel.accuracy(channel.integrate())
    closed_loop = delta.a + delta.degrees.max() * with_powers(delta.k, len(delta.a))
    return Blur(~decided | (error > eps_of(error) ** 0.3), ~decided & is_hurwitz(closed_loop).all())


def growth_rate(delta: Characteristic) -> Scalar:
    """The largest Re s + |Im s|/100 among the roots, in the system's units, from a high power of the transition matrix.

    The part in Im s sets a conjugate pair apart. Together they would beat, and the derivative would beat with them.
    """
    dtype = delta.tau.dtype
    links = adjacency(delta.n, delta.edges, delta.weights, delta.directed)
    degrees = links.sum(axis=1) if delta.feeds is None else links.sum(axis=1) + delta.feeds
    laplacian = xp.diag(degrees) - xp.where(delta.together, links, 0)

    # Each agent's state is x and its derivatives, of which the last is driven. These are its terms in each of them.
    degree = len(delta.a) - 1
    own = delta.a[:-1] * xp.ones((1, delta.n), dtype)
    if delta.headway is not None:
        own = own + with_powers(delta.k * (delta.headway * degrees)[None, :], degree, times_s=1)
    terms = with_powers(delta.k, degree)[:, :, None] * laplacian[None]
    terms = terms + own[:, :, None] * xp.eye(delta.n, dtype=dtype)[None]
    physical = delta.physical
    if physical is not None:
        terms = put(terms, 0, physical, "add")
    A = xp.kron(xp.eye(degree, k=1, dtype=dtype), xp.eye(delta.n, dtype=dtype))
    A = put(A, slice((degree - 1) * delta.n, None), -xp.hstack(list(terms)))

    # Disagreement lives on the moving nodes, less the average of the roots in those derivatives that drift.
    projector = xp.kron(xp.eye(degree, dtype=dtype), xp.diag(delta.moving.astype(dtype)))
    if delta.drifts:
        drift = replace(delta, latency=0 * delta.latency).drift
        drifting = drift.is_free | (xp.arange(degree, dtype="int32") < drift.power)
        roots = delta.together[delta.root].astype(dtype)
        average = xp.outer(roots, roots) / xp.maximum(roots.sum(), 1)
        projector = projector - xp.kron(xp.diag(drifting.astype(dtype)), average)
    A = matmul(projector, matmul(A, projector))

    # No unstable root lies past |s| = 1, so a few terms of the exponential's series are enough.
    step = delta.as_complex(A) * (_TIME_STEP * (1 - 1j * _TILT))
    identity = delta.as_complex(projector)
    transition = identity
    for order in (3, 2, 1):
        transition = identity + matmul(step, transition) / order
    rate = log_norm_of_high_power(transition[None], _SQUARINGS)[0] / (_TIME_STEP * 2**_SQUARINGS)
    return rate * delta.frequency_unit


class Bottleneck(NamedTuple):
    """Its weight, the least weight that the integral resolves well, and the power with which ρ_ss grows below that."""

    weight: Scalar
    resolved: Scalar
    power: Scalar

    @classmethod
    def of(cls, system: System) -> "Bottleneck":
        """A leader's feed counts as a link. The physical layer is never the bottleneck."""
        dtype = system.weights.dtype
        amounts = abs(system.branches().weights)
        links = amounts[: len(system.edges)]
        # The search has no derivative, so the weight is read again from the links that have it.
        is_narrowest = amounts == _widest_tree(stop_gradient(system), stop_gradient(links))
        weight = xp.sum(xp.where(is_narrowest, amounts, 0)) / xp.maximum(is_narrowest.sum(), 1).astype(dtype)

        power = xp.minimum(lowest_powers(xp.asarray(system.agent.columns(dtype).a)).max(), 2).astype(dtype)
        # With two integrators the slow roots lie nearer to the axis than to zero, so rounding hides them sooner.
        share = float(xp.finfo(dtype).eps) ** (1.2 / (1 + power))
        resolved = xp.minimum(share * amounts.sum(), amounts.max(initial=0) / 100)
        return cls(weight, stop_gradient(resolved), power)

    @property
    def is_faint(self) -> Flag:
        """Whether it may be too faint to resolve. A network that is cut has none."""
        return (self.weight > 0) & (self.weight < self.resolved) & (self.power > 0)

    @property
    def is_blurred(self) -> Flag:
        """For the paper's agent on mutual links, whose rounding goes with the span of the weights: as in `Blur`."""
        return self.weight < eps_of(self.weight) ** 0.1 * self.resolved

    def lifted(self, system: System, is_wanted: Flag) -> tuple[System, Scalar]:
        """The system with its bottleneck resolved if that is wanted, and about how many times lower its ρ_ss is."""
        # In logarithms, no derivative overflows before the result's own does. Past that, the ratio is +inf.
        log_weight = xp.log(xp.where(is_wanted, self.weight, 1))
        log_lift = xp.log(xp.where(is_wanted, self.resolved, 1)) - log_weight
        log_ratio = self.power * log_lift
        overflows = log_ratio - log_weight > 0.75 * math.log(xp.finfo(log_weight.dtype).max)

        def lift(amounts: Array) -> Array:
            sizes = abs(amounts)
            is_lifted = is_wanted & (sizes > 0) & (sizes < self.resolved)
            # The mean of equal weights may be rounded, and they must all keep their proportions.
            is_narrow = is_lifted & (sizes <= self.weight * (1 + 1e-5))
            in_proportion = xp.exp(xp.log(xp.where(is_narrow, sizes, 1)) + xp.where(is_narrow, log_lift, 0))
            return xp.where(is_lifted, xp.sign(amounts) * xp.where(is_narrow, in_proportion, self.resolved), amounts)

        ratio = xp.where(overflows, xp.inf, xp.exp(xp.where(overflows, 0, log_ratio)))
        return system.with_branch_weights(lift(system.branches().weights)), ratio


def _widest_tree(system: System, links: Array) -> Scalar:
    """The most weight w such that the links of at least w let a root, or the reference, reach every node."""
    n = system.n
    moving = xp.asarray(system.subspace.moving)
    source, listener = system.edges.T
    widths = put(xp.diag(xp.full(n, xp.inf, links.dtype)), (listener, source), links, "max")
    if not system.directed:
        widths = xp.maximum(widths, widths.T)
    if system.physical is not None:
        ends, weights, *_ = system.physical.branches()
        widths = xp.where(adjacency(n, ends, abs(weights), directed=False) > 0, xp.inf, widths)

    def through_one_more(state: tuple[Array, Square]) -> tuple[Array, Square]:
        """Floyd and Warshall's step, for the widest path from the column's node to the row's."""
        node, widths = state
        return node + 1, xp.maximum(widths, xp.minimum(widths[:, node, None], widths[None, node, :]))

    _, widths = repeat(n, through_one_more, (xp.zeros((), "int32"), widths))
    if system.leaders is None:
        return xp.where(moving[:, None], widths, xp.inf).min(axis=0).max()
    from_the_reference = xp.minimum(widths, system.leaders[None, :]).max(axis=1)
    return xp.where(moving, from_the_reference, xp.inf).min()
