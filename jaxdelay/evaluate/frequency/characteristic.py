"""The characteristic matrix Δ(s) = a(s) I + k(s) e^{-sτ} L(s), freed of the drift that all agents share.

Δ(s) 1 vanishes at the drift's poles. So the column of one node, the root, gives way to Δ(s) 1 / σ(s), where σ has
just those zeros. The inverse of that matrix holds each node's response relative to the root, which is all that an
output sees, and the zeros of its determinant, the characteristic roots, decide stability.

With leaders nothing drifts, and no column gives way. A finite gain adds to the diagonal of L, with no latency. A node
that is the reference has its row and column of the identity, as padding has.

This is the one place in the frequency evaluator that knows of the drift and of the system's subspace.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdelay.compute.arrays import Edges, Flag, PerLink, PerNode, Scalar, eps_of
from jaxdelay.compute.backend import einsum, put, stop_gradient, xp
from jaxdelay.compute.pytrees import STATIC, pytree
from jaxdelay.evaluate.frequency.connectivity import adjacency, invert, reachability, scattered_ends
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System

Points = Complex[Array, " s"]
Matrices = Complex[Array, "s n n"]
Coefficients = Float[Array, " powers"]


class Resolvent(NamedTuple):
    """What one factorisation at each point s yields."""

    matrix: Matrices
    """Δ with the root's column replaced, of which `inverse` and `log_det` are taken."""
    inverse: Matrices
    log_det: Points
    relative: Matrices
    """Δ⁻¹ with `common` taken off every row."""
    common: Complex[Array, "s n"]
    """The root's row of Δ⁻¹; zero with leaders."""

    @property
    def whole(self) -> Matrices:
        """Δ⁻¹ itself."""
        return self.relative + self.common[:, None, :]

    def turns(self) -> Float[Array, " s-1"]:
        """About how far the determinant's phase moves from point to point, by the trapezoid rule on Tr[Δ⁻¹ dΔ]."""
        return einsum("sji,sij->s", self.inverse[1:] + self.inverse[:-1], xp.diff(self.matrix, axis=0)).imag / 2


@dataclass(frozen=True)
class Loop(ABC):
    """An agent under delayed feedback, as the integral sees it. In its unit of time no unstable root has |s| > 1.

    Attributes:
        a, k: the agent's coefficients in rising powers of s, scaled so that the last of a is 1.
        frequency_unit: the frequency that was scaled to 1.
        variance_unit: what turns a variance back into the system's units.
        root_free_from: the |s| past which the loop gain is below 1 in the right half-plane, so that no root lies there.
        valid: whether the input is valid, and a root or the leaders reach every node.
    """

    tau: Scalar
    a: Coefficients
    k: Coefficients
    frequency_unit: Scalar
    variance_unit: Scalar
    root_free_from: Scalar
    valid: Flag

    @staticmethod
    def scaled(
        a: Coefficients, k: Coefficients, tau: Scalar, laplacian_norm: Scalar, node_count: Array, valid: Flag
    ) -> dict[str, Any]:
        """These fields."""
        leading = a[-1]
        unit = power_of_two_above(_root_radius(a / leading, k / leading, laplacian_norm, node_count))
        valid = valid & (unit < xp.inf)
        unit = xp.where(valid & (unit > 0), unit, 1)
        # Put unit · s for s, and divide the equation by what then leads a. The noise is divided with it.
        scales = unit ** xp.arange(1 - len(a), 1, dtype=a.dtype)
        return {
            "tau": xp.where(valid, tau, 0) * unit,
            "a": xp.where(valid, a / leading * scales, 1),
            "k": xp.where(valid, k / leading * scales[: len(k)], 0),
            "frequency_unit": unit,
            "variance_unit": unit * (scales[0] / leading) ** 2,
            "root_free_from": _where_it_outweighs(a / leading, 1.1 * laplacian_norm * k / leading) / unit,
            "valid": valid,
        }

    @property
    @abstractmethod
    def n(self) -> int:
        """The size of Δ, padding included."""

    @property
    @abstractmethod
    def longest_delay(self) -> Scalar:
        """Among the links that are there."""

    @property
    @abstractmethod
    def dominance_limit(self) -> Scalar:
        """A delay up to which it is known to be stable; negative if there is none."""

    @abstractmethod
    def resolvent(self, s: Points) -> Any:
        """Δ⁻¹ at each point, with the `log_det` and the `turns` of a `Resolvent`."""

    @abstractmethod
    def condition(self, s: Points, resolvent: Any) -> Float[Array, " s"]:
        """How much the determinant changes when each term on the diagonal changes in its last digit."""

    @abstractmethod
    def stable_winding(self) -> Scalar:
        """How far the determinant's phase turns from s = 0 to s = i if no root is unstable. Each root takes π off."""

    @property
    def is_first_order(self) -> bool:
        """Whether the response falls only like 1/s."""
        return len(self.a) == 2

    def as_complex(self, array: Array | np.ndarray) -> Array:
        """As complex numbers of this precision."""
        return xp.asarray(array).astype(complex_type(self.tau))

    def agent(self, s: Points) -> Points:
        """a(s)."""
        return by_horner(self.as_complex(self.a), s)

    def agent_size(self, s: Points) -> Float[Array, " s"]:
        """The sum of the sizes of its terms. Beside a root they cancel the feedback, so Δ may be far smaller."""
        return by_horner(abs(self.a), abs(s))

    def controller(self, s: Points) -> Points:
        """k(s) e^{-sτ}."""
        return by_horner(self.as_complex(self.k), s) * xp.exp(-s * self.as_complex(self.tau))


@pytree
class Characteristic(Loop):
    """A system at one delay, made safe to compute with. Unless it is `valid`, it has no weights.

    Attributes:
        feeds: each moving node's gain to the reference; None without leaders.
        reaches: whether a path leads from the column's node to the row's.
        order: the nodes, followers before those they follow, and so the root last.
        blocks_only: whether the arcs between strongly connected components are left out.
    """

    edges: Edges
    weights: PerLink
    latency: PerLink
    feeds: PerNode | None
    subspace: Subspace
    reaches: Bool[Array, "n n"]
    order: Int[Array, " n"]
    directed: bool = field(metadata=STATIC)
    own_latency: bool = field(metadata=STATIC)
    blocks_only: bool = field(default=False, metadata=STATIC)

    @classmethod
    def of(cls, system: System, tau: Scalar, spare_weight: Scalar | float = 0.0) -> "Characteristic":
        """`spare_weight` is the most that may yet be added to one link or feed, with the roots within |s| = 1."""
        n = system.n
        subspace = jax.tree.map(xp.asarray, system.subspace)
        edges, weights, latency, a, k, valid = _screened(system, tau)

        feeds = None
        if system.leaders is not None:
            feeds = xp.where(valid & subspace.moving, system.leaders, 0)
            # The reference listens to nobody.
            source_moves, listener_moves = subspace.moving[edges].T
            is_heard = listener_moves if system.directed else source_moves | listener_moves
            weights = xp.where(is_heard, weights, 0)

        magnitudes = adjacency(n, edges, abs(stop_gradient(weights)), system.directed)
        magnitudes = xp.where(subspace.moving[:, None], magnitudes, 0)
        reaches = reachability(magnitudes > 0)
        if system.leaders is None:
            is_root = (reaches | ~subspace.moving[:, None]).all(axis=0)
            valid &= is_root.any()
        else:
            is_led = (reaches & (system.leaders > 0)[None, :]).any(axis=1)
            valid &= (is_led | ~subspace.moving).all()
        if system.directed:
            # In this order Δ is block triangular, so pivoting cannot mix a platoon's noisy tail into its quiet head.
            order = xp.argsort(xp.where(subspace.moving, -reaches.sum(axis=1), -n - 1))
        else:
            order = xp.arange(n)[::-1]

        # A row of L(s) holds a node's degree twice: on the diagonal, and spread over its neighbours.
        row_sizes = 2 * magnitudes.sum(axis=1) + (0 if feeds is None else feeds)
        laplacian_norm = row_sizes.max() + 2 * spare_weight
        if not system.agent.is_the_papers:
            a = with_least_lag(a, k, laplacian_norm, subspace.node_count)
        loop = cls.scaled(a, k, tau, laplacian_norm, subspace.node_count, valid)
        return cls(
            **loop,
            edges=edges,
            weights=xp.where(loop["valid"], weights, 0),
            latency=latency * loop["frequency_unit"],
            feeds=None if feeds is None else xp.where(loop["valid"], feeds, 0),
            subspace=subspace,
            reaches=reaches,
            order=order,
            directed=system.directed,
            own_latency=system.own_latency or system.latency is None,
        )

    def for_counting(self) -> "Characteristic":
        """With the same roots, but without a chain's amplification, which would only cost digits."""
        return replace(self, blocks_only=self.directed)

    @property
    def n(self) -> int:
        return len(self.order)

    @property
    def moving(self) -> Bool[Array, " n"]:
        """Which nodes have a state."""
        return xp.asarray(self.subspace.moving)

    @property
    def drifts(self) -> bool:
        """Whether there is no leader."""
        return self.subspace.drifts

    @property
    def root(self) -> Int[Array, ""]:
        """Without leaders, a node that reaches every node."""
        return self.order[-1]

    @property
    def together(self) -> Bool[Array, "n n"]:
        """Which pairs of moving nodes reach each other."""
        return self.reaches & self.reaches.T & self.moving[:, None]

    @property
    def has_latency(self) -> Bool[Array, " m"]:
        """Which links are there and have a latency."""
        return (self.weights != 0) & (self.latency > 0)

    @property
    def longest_delay(self) -> Scalar:
        return self.tau + xp.max(xp.where(self.has_latency, self.latency, 0), initial=0)

    @property
    def drifts_freely(self) -> Flag:
        """Whether the roots move together as one agent without links does."""
        if not self.drifts:
            return xp.array(False)
        into_a_root = self.reaches[self.root, self.edges[:, 1]]
        return self.own_latency | ~xp.any(self.has_latency & into_a_root)

    @property
    def dominance_limit(self) -> Scalar:
        """A delay up to which the network is stable whatever its latencies, or -inf if none is known.

        Take integrators that know their own state afresh, with positive gains. A node of degree d has s + d e^{-sτ}
        on the diagonal. While 2 d τ ≤ 1, that outweighs the rest of its row in all the right half-plane but at 0.
        """
        if self.own_latency or not self.is_first_order:
            return xp.full_like(self.tau, -xp.inf)
        gains = self.k[0] * (self.weights if self.feeds is None else xp.concatenate([self.weights, self.feeds]))
        degree = abs(self.k[0]) * self.degrees.max()
        applies = self.valid & (self.a[0] == 0) & (gains >= 0).all() & (degree > 0)
        return xp.where(applies, 0.5 / degree, -xp.inf)

    @property
    def degrees(self) -> PerNode:
        """The sum of the magnitudes of the weights that each node listens by, with its feed."""
        degrees = adjacency(self.n, self.edges, abs(self.weights), self.directed).sum(axis=1)
        return degrees if self.feeds is None else xp.where(self.moving, degrees + self.feeds, 0)

    def drift(self, s: Points) -> Points:
        """σ(s). An agent that compares old news with its fresh state feels a common motion, but no common offset."""
        if not self.drifts:
            return xp.ones_like(s)
        offset_only = xp.where(self.a[0] == 0, s, 1)
        return xp.where(self.drifts_freely, self.agent(s), offset_only)

    def disagreement(self, matrices: Complex[Array, "s n columns"]) -> Complex[Array, "s n columns"]:
        """M times each matrix."""
        return self.subspace.project(matrices.swapaxes(0, 1)).swapaxes(0, 1)

    def feedback(self, s: Points) -> tuple[Matrices, Complex[Array, "s n"]]:
        """k(s) e^{-sτ} L(s), and the row sums that it has without leaders."""
        source, listener = scattered_ends(self.n, self.edges)
        # Each link's gain at each point, without its latency and with it.
        fresh = self.as_complex(self.weights)[:, None] * self.controller(s)[None, :]
        exponent = -self.as_complex(self.latency)[:, None] * s[None, :]
        late = fresh * xp.exp(exponent)

        # One scatter serves all the sums, since each takes long to compile.
        # The last is fresh - late, without the cancellation near s = 0.
        amounts = late[:, None] if self.own_latency else xp.stack([late, fresh, -fresh * xp.expm1(exponent)], axis=1)
        by_pair = put(xp.zeros((self.n, self.n, *amounts.shape[1:]), s.dtype), (listener, source), amounts, "add")
        by_pair = xp.transpose(by_pair, (2, 3, 0, 1))
        if not self.directed:
            by_pair = by_pair + by_pair.mT
        at_listeners = by_pair.sum(axis=3)
        off_diagonal = xp.where(self.reaches.T[None], -by_pair[0], 0) if self.blocks_only else -by_pair[0]
        diagonal = at_listeners[0 if self.own_latency else 1]
        row_sums = xp.zeros_like(diagonal) if self.own_latency else at_listeners[2]
        if self.feeds is not None:
            diagonal = diagonal + self.controller(s)[:, None] * self.as_complex(self.feeds)[None, :]
            diagonal = xp.where(self.moving[None], diagonal, 0)
            off_diagonal = xp.where((self.moving[:, None] & self.moving[None, :])[None], off_diagonal, 0)
        return xp.where(xp.eye(self.n, dtype=bool)[None], diagonal[:, :, None], off_diagonal), row_sums

    def matrix(self, s: Points) -> Matrices:
        """Δ(s) with the root's column replaced. A node that does not move has its row of the identity."""
        feedback, row_sums = self.feedback(s)
        agent = self.agent(s)[:, None]
        diagonal = xp.where(self.moving[None], agent, 1)
        matrix = feedback + xp.where(xp.eye(self.n, dtype=bool)[None], diagonal[:, :, None], 0)
        if not self.drifts:
            return matrix

        column = xp.ones_like(row_sums) if self.own_latency else (agent + row_sums) / self.drift(s)[:, None]
        column = xp.where(self.moving[None], column, 0)
        return xp.where(self._carries_drift[None, None], column[:, :, None], matrix)

    def resolvent(self, s: Points) -> Resolvent:
        """One inverse to each point."""
        matrix = self.matrix(s)
        if self.directed:
            inverse, log_det = invert(matrix[:, self.order][:, :, self.order])
            place = put(xp.zeros_like(self.order), self.order, xp.arange(self.n))
            inverse = inverse[:, place][:, :, place]
        else:
            inverse, log_det = invert(matrix)
        relative = xp.where((self.moving & ~self._carries_drift)[None, :, None], inverse, 0)
        common = inverse[:, self.root] / self.drift(s)[:, None] if self.drifts else xp.zeros_like(inverse[:, 0])
        return Resolvent(matrix, inverse, log_det, relative, common)

    def condition(self, s: Points, resolvent: Resolvent) -> Float[Array, " s"]:
        of_entries = abs(resolvent.matrix.diagonal(0, 1, 2) * resolvent.inverse.diagonal(0, 1, 2)).sum(axis=1)
        return of_entries + 2 * self.agent_size(s) * abs(resolvent.relative.diagonal(0, 1, 2)).sum(axis=1)

    def stable_winding(self) -> Scalar:
        """By the argument principle, that is how far it turns along the arc from s = 1 to s = i.

        There it is aⁿ det(I + K) / σ with the loop gain K, and `_root_radius` keeps each phase on a known branch.
        """
        s = self.as_complex(xp.array([1j]))
        agent = self.agent(s)[0]
        degree = len(self.a) - 1
        # a(s) / s^degree stays within 1 of 1, so its principal argument is the right one.
        agent_phase = degree * xp.pi / 2 + xp.angle(agent * (-1j) ** degree)
        drift_phase = xp.where(self.drifts_freely, agent_phase, xp.angle(self.drift(s)[0]))
        # log det(I + K) = Tr K - Tr K²/2 + ...
        loop_gain = self.feedback(s)[0][0] / agent
        loop_phase = (xp.trace(loop_gain) - xp.sum(loop_gain * loop_gain.T) / 2).imag
        return self.subspace.node_count.astype(agent_phase.dtype) * agent_phase - drift_phase + loop_phase

    @property
    def _carries_drift(self) -> Bool[Array, " n"]:
        """Which column is replaced: the root's, or none."""
        return (xp.arange(self.n) == self.root) & self.drifts


def complex_type(real: Array) -> str:
    """The complex type of the same precision."""
    return f"complex{16 * real.dtype.itemsize}"


def power_of_two_above(scale: Scalar) -> Scalar:
    """A power of two that is strictly greater, and at most 2.02 times as great.

    A scale that goes in steps keeps the frequencies fixed under small changes, and so the results smooth. The odd
    offset keeps the steps away from round numbers, where people take differences, and it outweighs any rounding.
    """
    return xp.exp2(xp.ceil(xp.log2(stop_gradient(scale)) + 0.01234))


def _screened(system: System, tau: Scalar) -> tuple[Edges, PerLink, PerLink, Coefficients, Coefficients, Array]:
    """The edges, weights, latencies, a and k, and whether they are valid. If not, harmless ones stand in for them."""
    dtype = system.weights.dtype
    edges = xp.asarray(system.edges)
    is_link = edges[:, 0] != edges[:, 1]
    weights = xp.where(is_link, system.weights, 0)
    latency = xp.zeros_like(weights) if system.latency is None else xp.where(is_link, system.latency, 0)
    a, k = map(xp.asarray, system.agent.polynomials(dtype))
    valid = system.is_valid() & xp.isfinite(xp.concatenate([a, k, tau[None]])).all()
    valid &= (tau >= 0) & (a[len(k) :] != 0).any()
    edges = xp.where(valid, edges, 0)
    weights = xp.where(valid, weights, 0)
    latency = xp.where(valid, latency, 0)
    return edges, weights, latency, xp.where(valid, a, 1), xp.where(valid, k, 1), valid


def with_least_lag(a: Coefficients, k: Coefficients, laplacian_norm: Scalar, node_count: Array) -> Coefficients:
    """With a lag too short to matter in the place of a leading zero, which only a transformation can leave there.

    A lag of zero so has the value of the agent without one, and the slope from above.
    """
    share = eps_of(a) ** 0.5  # balances the bias in a value and the rounding in a slope
    for degree in range(len(k) + 1, len(a)):
        lower = stop_gradient(a[:degree])
        is_last = (lower[-1] != 0) & (a[degree:] == 0).all()
        leading = xp.where(is_last, lower[-1], 1)
        radius = _root_radius(lower / leading, k / leading, laplacian_norm, node_count)
        a = put(a, degree, xp.where(is_last & (radius > 0), leading * share / radius, 0), "add")
    return a


def _root_radius(a: Coefficients, k: Coefficients, laplacian_norm: Scalar, node_count: Array) -> Scalar:
    """A radius past which, in the right half-plane, the loop gain K = k e^{-sτ} L / a is small. `a` ends with 1.

    There ‖K‖ ≤ q = 1 / max(2, ∛n). So no root lies there, and two terms of the series of log det(I + K) are off by
    n q³ / (3 (1 - q)) ≤ 2/3 at most, where the count of roots allows π/2. The radius may be rounded up, never down:
    a lightly damped agent has its roots just inside it.
    """
    return _where_it_outweighs(a, laplacian_norm * xp.maximum(2, xp.cbrt(node_count.astype(a.dtype))) * k)


def _where_it_outweighs(a: Coefficients, b: Coefficients) -> Scalar:
    """A radius past which |a(s)| ≥ |b(s)|, for an `a` that ends with 1."""
    degree = len(a) - 1
    # That holds wherever |s|^degree ≥ Σ c_i |s|^i, with these c.
    lower_terms = abs(a[:-1]) + xp.pad(abs(b), (0, degree - len(b)))
    # Term i alone would need the radius r_i = c_i^(1/(degree - i)). Past Σ r_i, it takes the share r_i / |s| at most.
    radii = stop_gradient(lower_terms) ** (1 / xp.arange(degree, 0, -1, dtype=a.dtype))
    return radii.sum()


def by_horner(coefficients: Array, s: Array) -> Array:
    """A polynomial in rising powers, along the first axis. JAX's own would be a loop, which takes longer to compile."""
    total = xp.zeros_like(s) + coefficients[-1]
    for power in reversed(range(len(coefficients) - 1)):
        total = total * s + coefficients[power]
    return total
