"""The characteristic matrix Δ(s) = a(s) I + k(s) e^{-sτ} L(s), freed of the drift that all agents share.

Δ(s) 1 vanishes at the drift's roots. So the column of one node, the root, gives way to Δ(s) 1 / σ(s), where σ has
just those roots. The inverse of that matrix holds each node's response relative to the root, which is all that an
output sees, and its determinant has the roots that decide stability.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxdelay.measure.arrays import Edges, PerLink, Scalar
from jaxdelay.measure.frequency.backend import (
    held,
    invert,
    put,
    xp,
)
from jaxdelay.measure.frequency.reach import adjacency, hearing
from jaxdelay.measure.system import System

Points = Complex[Array, " s"]
Matrices = Complex[Array, "s n n"]


class Response(NamedTuple):
    """What one factorisation at each point s yields."""

    matrix: Matrices
    inverse: Matrices
    log_det: Points
    relative: Matrices
    """Δ⁻¹ less its root's row."""
    common: Complex[Array, "s n"]
    """The root's row of Δ⁻¹."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Characteristic:
    """A system at one delay, made safe to compute with. Its time is scaled so that no unstable root lies past |s| = 1.

    Attributes:
        a, k: the agent's coefficients, divided by the last of a.
        unit: the frequency that was scaled to 1, and `loudness` what turns a variance back into the system's units.
        heard: whether news of the column's node reaches the row's.
        order: the nodes, followers before those they follow, and so the root last.
        sound: whether the input is valid and has a root. If not, all weights are zero here.
        apart: whether to leave out news that never returns. That keeps the roots, and loses a chain's amplification.
    """

    edges: Edges
    weights: PerLink
    latency: PerLink
    tau: Scalar
    a: Float[Array, " a"]
    k: Float[Array, " k"]
    unit: Scalar
    loudness: Scalar
    real: Bool[Array, " n"]
    heard: Bool[Array, "n n"]
    order: Int[Array, " n"]
    sound: Bool[Array, ""]
    directed: bool = field(metadata={"static": True})
    own_latency: bool = field(metadata={"static": True})
    apart: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, system: System, tau: Scalar, spare_weight: Scalar | float = 0.0) -> "Characteristic":
        """`spare_weight` is the most that may yet be added to a link."""
        n, dtype, given_edges = system.n, system.weights.dtype, xp.asarray(system.edges)
        count = n if system.node_count is None else system.node_count
        real, links = xp.arange(n, dtype="int32") < count, given_edges[:, 0] != given_edges[:, 1]
        weights = xp.where(links, system.weights, 0)
        latency = xp.zeros_like(weights) if system.latency is None else xp.where(links, system.latency, 0)
        given = ((0, 1), (1,)) if system.agent is None else (system.agent.a, system.agent.k)
        a, k = (xp.stack([xp.asarray(each, dtype) for each in part]) for part in given)
        valid = xp.all((given_edges >= 0) & (given_edges < xp.where(links, count, n)[:, None]))
        valid &= xp.isfinite(xp.concatenate([weights, latency, a, k, tau[None]])).all()
        valid &= (tau >= 0) & (latency >= 0).all() & (a[-1] != 0)
        edges, weights, latency = (xp.where(valid, part, 0) for part in (given_edges, weights, latency))
        a, k = xp.where(valid, a, 1), xp.where(valid, k, 1)

        sizes = adjacency(n, edges, abs(held(weights)), system.directed)
        heard = hearing(sizes > 0)
        roots = (heard | ~real[:, None]).all(axis=0)
        # In this order Δ is block triangular, so pivoting cannot mix a platoon's loud tail into its quiet head.
        order = xp.argsort(xp.where(real, -heard.sum(axis=1), -n - 1)) if system.directed else xp.arange(n)[::-1]
        sound = valid & roots.any()

        lead, degree = a[-1], len(a) - 1
        a, k = a / lead, k / lead
        # Past the unit, ‖k L / a‖ is so small that two terms of its series give the phase of the determinant.
        bound = 2 * (sizes.sum(axis=1).max() + spare_weight) * xp.maximum(2, xp.cbrt(real.sum().astype(dtype)))
        slack = held(abs(a[:-1]) + xp.pad(bound * abs(k), (0, degree - len(k))))
        unit = power_of_two(xp.sum(slack ** (1 / xp.arange(degree, 0, -1, dtype=dtype))))
        sound &= unit < xp.inf
        unit = xp.where(sound & (unit > 0), unit, 1)
        scales = unit ** xp.arange(-degree, 1, dtype=dtype)
        return cls(
            *(edges, xp.where(sound, weights, 0), latency * unit, xp.where(sound, tau, 0) * unit),
            *(xp.where(sound, a * scales, 1), xp.where(sound, k * scales[: len(k)], 0), unit),
            *(unit * (scales[0] / lead) ** 2, real, heard, order, sound),
            directed=system.directed,
            own_latency=system.own_latency or system.latency is None,
        )

    @property
    def root(self) -> Int[Array, ""]:
        """A node that every node hears."""
        return self.order[-1]

    @property
    def first_order(self) -> bool:
        """Whether the response falls only like 1/s."""
        return len(self.a) == 2

    @property
    def lagging(self) -> Bool[Array, " m"]:
        """Which links are there and have a latency."""
        return (self.weights != 0) & (self.latency > 0)

    @property
    def longest_delay(self) -> Scalar:
        """Among the links that are there."""
        return self.tau + xp.max(xp.where(self.lagging, self.latency, 0), initial=0)

    @property
    def drifts_freely(self) -> Bool[Array, ""]:
        """Whether the leading nodes move together as one agent without links does."""
        return self.own_latency | ~xp.any(self.lagging & self.heard[self.root, self.edges[:, 1]])

    def lift(self, array: Array) -> Array:
        """As complex numbers of this precision."""
        return xp.asarray(array).astype(complex_type(self.tau))

    def own(self, s: Points) -> Points:
        """a(s)."""
        return _polynomial(self.lift(self.a), s)

    def coupling(self, s: Points) -> Points:
        """k(s) e^{-sτ}."""
        return _polynomial(self.lift(self.k), s) * xp.exp(-s * self.lift(self.tau))

    def drift(self, s: Points) -> Points:
        """σ(s). An agent that compares old news with its fresh state feels a common motion, but no common offset."""
        return xp.where(self.drifts_freely, self.own(s), xp.where(self.a[0] == 0, s, 1))

    def feedback(self, s: Points) -> tuple[Matrices, Complex[Array, "s n"]]:
        """k(s) e^{-sτ} L(s), and its row sums."""
        n, (source, listener) = len(self.real), self.edges.T
        fresh = self.coupling(s)[None, :] * self.lift(self.weights)[:, None]
        exponent = -self.lift(self.latency)[:, None] * s[None, :]
        late = fresh * xp.exp(exponent)

        def at_listeners(values: Array) -> Array:
            sums = put(xp.zeros((n, len(s)), s.dtype), listener, values, "add")
            return (sums if self.directed else put(sums, source, values, "add")).T

        between = put(xp.zeros((len(s), n, n), s.dtype), np.s_[:, listener, source], -late.T, "add")
        between = between if self.directed else put(between, np.s_[:, source, listener], -late.T, "add")
        between = xp.where(self.heard.T[None], between, 0) if self.apart else between
        diagonal = at_listeners(late if self.own_latency else fresh)
        row_sums = xp.zeros_like(diagonal) if self.own_latency else at_listeners(-fresh * xp.expm1(exponent))
        return xp.where(xp.eye(n, dtype=bool)[None], diagonal[:, :, None], between), row_sums

    def matrix(self, s: Points) -> Matrices:
        """Δ(s) with the root's column replaced. Padding nodes have the rows of the identity."""
        (feedback, row_sums), own, n = self.feedback(s), self.own(s)[:, None], len(self.real)
        column = xp.ones_like(row_sums) if self.own_latency else (own + row_sums) / self.drift(s)[:, None]
        diagonal, column = xp.where(self.real[None], own, 1), xp.where(self.real[None], column, 0)
        matrix = feedback + xp.where(xp.eye(n, dtype=bool)[None], diagonal[:, :, None], 0)
        return xp.where((xp.arange(n) == self.root)[None, None], column[:, :, None], matrix)

    def respond(self, s: Points) -> Response:
        """One inverse to each point."""
        matrix = self.matrix(s)
        if self.directed:
            place = put(xp.zeros_like(self.order), self.order, xp.arange(len(self.order)))
            inverse, log_det = invert(matrix[:, self.order][:, :, self.order])
            inverse = inverse[:, place][:, :, place]
        else:
            inverse, log_det = invert(matrix)
        others = self.real & (xp.arange(len(self.real)) != self.root)
        relative = xp.where(others[None, :, None], inverse, 0)
        return Response(matrix, inverse, log_det, relative, inverse[:, self.root] / self.drift(s)[:, None])

    def stable_winding(self) -> Scalar:
        """How far the determinant's phase turns from s = 0 to s = i if no root is unstable. Each root takes π off."""
        s = self.lift(xp.array([1j]))
        own, degree = self.own(s)[0], len(self.a) - 1
        phase = degree * xp.pi / 2 + xp.angle(own * (-1j) ** degree)
        drift = xp.where(self.drifts_freely, phase, xp.angle(self.drift(s)[0]))
        gain = self.feedback(s)[0][0] / own
        return self.real.sum().astype(phase.dtype) * phase - drift + (xp.trace(gain) - xp.sum(gain * gain.T) / 2).imag


def complex_type(real: Array) -> str:
    """The complex type of the same precision."""
    return f"complex{16 * real.dtype.itemsize}"


def power_of_two(scale: Scalar) -> Scalar:
    """The next one up. Scales in steps keep the frequencies fixed under small changes, and so the results smooth."""
    return xp.exp2(xp.ceil(xp.log2(held(scale)) - 0.01234))


def _polynomial(coefficients: Array, s: Points) -> Points:
    value = xp.full_like(s, coefficients[-1])
    for power in reversed(range(len(coefficients) - 1)):
        value = value * s + coefficients[power]
    return value
