"""A network that hangs on links too faint for the integral, as a multiple of one that does not.

The *bottleneck* is the weight of the faintest link that agreement cannot do without. As it vanishes, the parts that it
joins drift apart, and ρ_ss grows like a power of it: the first for an agent with one integrator, the second with two.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool

from jaxdelay.compute.arrays import PerNode, Scalar, Square
from jaxdelay.compute.backend import put, repeat, stop_gradient, xp
from jaxdelay.model.system import System


class Bottleneck(NamedTuple):
    """Its weight, the least weight that the integral resolves well, and the power with which ρ_ss grows below that."""

    weight: Scalar
    resolved: Scalar
    power: Scalar

    @classmethod
    def of(cls, system: System) -> "Bottleneck":
        """A leader's feed counts as a link."""
        dtype = system.weights.dtype
        links = xp.where(system.edges[:, 0] != system.edges[:, 1], abs(system.weights), 0)
        amounts = xp.concatenate([links, _feeds(system)])
        # The search has no derivative, so the weight is read again from the links that have it.
        is_narrowest = amounts == _widest_tree(stop_gradient(system), stop_gradient(links))
        weight = xp.sum(xp.where(is_narrowest, amounts, 0)) / xp.maximum(is_narrowest.sum(), 1).astype(dtype)

        a = (0, 1) if system.agent is None else system.agent.a
        power = xp.where(a[0] != 0, 0, xp.where(a[1] != 0, 1, 2)).astype(dtype)
        # With two integrators the slow roots lie nearer to the axis than to zero, so rounding hides them sooner.
        share = float(xp.finfo(dtype).eps) ** (1.2 / (1 + power))
        resolved = xp.minimum(share * amounts.sum(), amounts.max() / 100)
        return cls(weight, stop_gradient(resolved), power)

    @property
    def is_faint(self) -> Bool[Array, ""]:
        """Whether it may be too faint to resolve. A network that is cut has none."""
        return (self.weight > 0) & (self.weight < self.resolved) & (self.power > 0)

    def lifted(self, system: System, is_wanted: Bool[Array, ""]) -> tuple[System, Scalar]:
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

        leaders = None if system.leaders is None else lift(system.leaders)
        ratio = xp.where(overflows, xp.inf, xp.exp(xp.where(overflows, 0, log_ratio)))
        return replace(system, weights=lift(system.weights), leaders=leaders), ratio


def _feeds(system: System) -> PerNode:
    if system.leaders is None:
        return xp.zeros(0, system.weights.dtype)
    return xp.where(system.subspace.moving, system.leaders, 0)


def _widest_tree(system: System, links: Array) -> Scalar:
    """The most weight w such that the links of at least w let a root, or the reference, reach every node."""
    n = system.n
    moving = xp.asarray(system.subspace.moving)
    source, listener = system.edges.T
    widths = put(xp.diag(xp.full(n, xp.inf, links.dtype)), (listener, source), links, "max")
    if not system.directed:
        widths = xp.maximum(widths, widths.T)

    def through_one_more(state: tuple[Array, Square]) -> tuple[Array, Square]:
        """Floyd and Warshall's step, for the widest path from the column's node to the row's."""
        node, widths = state
        return node + 1, xp.maximum(widths, xp.minimum(widths[:, node, None], widths[None, node, :]))

    _, widths = repeat(n, through_one_more, (xp.zeros((), "int32"), widths))
    if system.leaders is None:
        return xp.where(moving[:, None], widths, xp.inf).min(axis=0).max()
    from_the_reference = xp.minimum(widths, system.leaders[None, :]).max(axis=1)
    return xp.where(moving, from_the_reference, xp.inf).min()
