"""A term whose integral is zero, and which takes the ripple of the latencies off the tail of the control effort.

Where a command answers the noise at once, T(s) tends to F(s)/s, with F a sum of delayed terms c e^{-sℓ}. Their
differences in ℓ leave a ripple that falls only like 1/ω², which no mesh could follow. But

    (1/π) ∫ ‖F(iω) B‖² / (ω² + 1) dω = ½ Σ c_a c_b (B Bᵀ)_ab e^{-|ℓ_a - ℓ_b|}

over the pairs of terms in each row. So that sum may take the place of ‖F B‖².
"""

from typing import NamedTuple

from jaxtyping import Array, Complex, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, PerNode, Square, matmul
from jaxdelay.compute.backend import put, xp
from jaxdelay.compute.loops import mapped
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Matrices
from jaxdelay.evaluate.frequency.connectivity import adjacency, latest
from jaxdelay.evaluate.frequency.loop import Points, with_powers
from jaxdelay.model.branches import REFERENCE


class _Terms(NamedTuple):
    """Terms of F along the last axis, each in some column of its row."""

    columns: Int[Array, "... terms"]
    sizes: Float[Array, "... terms"]
    latency: Float[Array, "... terms"]


class Ripple(NamedTuple):
    """Of one network. Parallel links count as one, which may leave some ripple, and never changes the integral.

    Attributes:
        on_neighbour, on_own: the highest gains of each row, times its factor.
        terms: of each row: one on each other node's state, and then as many on its own.
        means, own_means: the sum over the pairs in each row, and over those on its own state under unit noise.
    """

    on_neighbour: PerNode
    on_own: PerNode
    terms: _Terms
    means: PerNode
    own_means: PerNode

    @classmethod
    def of(cls, delta: Characteristic, factors: PerNode, drive: Square) -> "Ripple":
        """For the commands times these `factors`, under noise with this B Bᵀ."""
        n = delta.n
        gains = with_powers(delta.k, len(delta.a), times_s=1)
        on_neighbour = factors * gains[-1]
        on_own = on_neighbour if delta.headway is None else on_neighbour + factors * delta.headway * gains[-2]
        weights = adjacency(n, delta.edges, delta.weights, delta.directed)
        latency = xp.maximum(latest(n, delta.edges, delta.latency, delta.directed), 0)
        # No node is its own neighbour, so the diagonal is free for the feeds.
        own_weights = weights if delta.feeds is None else weights + xp.diag(delta.feeds)
        nodes = xp.broadcast_to(xp.arange(n, dtype="int32")[None, :], (n, n))
        terms = _Terms(
            xp.concatenate([nodes, nodes.T], axis=1),
            xp.concatenate([-on_neighbour[:, None] * weights, on_own[:, None] * own_weights], axis=1),
            xp.concatenate([latency, latency if delta.own_latency else 0 * latency], axis=1),
        )

        def of_row(row: _Terms) -> tuple[Array, Array]:
            pairs = row.sizes[:, None] * row.sizes[None, :] * _overlap(row.latency[:, None], row.latency[None, :])
            return xp.sum(pairs * drive[row.columns[:, None], row.columns[None, :]]), pairs[n:, n:].sum()

        return cls(on_neighbour, on_own, terms, *mapped(of_row, terms))

    def at(self, s: Points, drive: Square) -> Float[Array, " s"]:
        """What to add to the integrand."""
        F = self._matrices(s)
        power = xp.sum(matmul(F, drive.astype(s.dtype)[None]) * F.conj(), axis=(1, 2)).real
        return (self.means.sum() - power) * _envelope(s)

    def of_sources(self, s: Points) -> Float[Array, "s n"]:
        """The same for unit noise at each node alone, where only its own terms differ in latency."""
        return (self.own_means[None, :] - abs(self._matrices(s).diagonal(0, 1, 2)) ** 2) * _envelope(s)[:, None]

    def of_changes(
        self, delta: Characteristic, s: Points, drive: Square, ends: Edges, latency: PerLink
    ) -> Float[Array, "s m"]:
        """The same for the slope in the weight of each of these branches."""
        echoes = matmul(self._matrices(s), drive.astype(s.dtype)[None]).conj()

        def of_term(rows: Array, columns: Array, sizes: Array, latency: Array) -> Float[Array, "s m"]:
            others = _Terms._make(part[rows] for part in self.terms)
            pairs = others.sizes * drive[columns[:, None], others.columns] * _overlap(latency[:, None], others.latency)
            late = xp.exp(-s[:, None] * latency.astype(s.dtype)[None, :])
            return 2 * sizes[None, :] * (pairs.sum(axis=1)[None, :] - (late * echoes[:, rows, columns]).real)

        def of_arcs(tail: Array, head: Array) -> Float[Array, "s m"]:
            own = of_term(head, head, self.on_own[head], latency if delta.own_latency else 0 * latency)
            heard = of_term(head, tail, xp.where(tail == REFERENCE, 0, -self.on_neighbour[head]), latency)
            return xp.where((head == REFERENCE)[None, :], 0, own + heard)

        source, listener = ends.T
        both = of_arcs(source, listener) if delta.directed else of_arcs(source, listener) + of_arcs(listener, source)
        return xp.where((source == listener)[None, :], 0, both) * _envelope(s)[:, None]

    def _matrices(self, s: Points) -> Matrices:
        _, sizes, latency = self.terms
        n = len(sizes)
        late = sizes.astype(s.dtype)[None] * xp.exp(-s[:, None, None] * latency.astype(s.dtype)[None])
        nodes = xp.arange(n)
        return put(late[:, :, :n], (slice(None), nodes, nodes), late[:, :, n:].sum(axis=2))


def _overlap(one: Array, other: Array) -> Array:
    """e^{-|difference|}. At a tie its slope is that from one side, as that of the ripple's own integral is not."""
    return xp.exp(-xp.where(one == other, 0, abs(one - other)))


def _envelope(s: Points) -> Array | Complex[Array, " s"]:
    return 1 / (1 + s.imag**2)
