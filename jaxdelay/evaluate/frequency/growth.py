"""The two ways in which delays grow: τ alone, for the margin, or all in proportion, for the stretch.

Each is measured by one delay, in the scaled unit of time. Its `proximity` tells how near a root is to crossing the
axis at each frequency: it is one over the delay that can safely be added there. Where no delay can bring a crossing
it is negative, and still highest where one is nearest.
"""

from collections.abc import Callable
from dataclasses import field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdelay.compute.arrays import Flag, PerLink, Scalar, Square, eps_of, matmul
from jaxdelay.compute.backend import xp
from jaxdelay.compute.linalg import log_norm_of_high_power
from jaxdelay.compute.loops import only_if, repeat
from jaxdelay.compute.pytrees import STATIC, pytree
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Matrices, Resolvent
from jaxdelay.evaluate.frequency.connectivity import adjacency, invert
from jaxdelay.evaluate.frequency.loop import Points
from jaxdelay.evaluate.frequency.variance import squared_modulus

_POWER_STEPS = 16
_SURELY_SMALL = 0.35
_SURELY_LARGE = 0.55
Vectors = Complex[Array, "s n"]
_NORM_STEPS = 6  # each multiplies by a matrix and by its adjoint


def diagonal_blocks(delta: Characteristic, matrices: Matrices) -> Matrices:
    """Only the blocks of strongly connected nodes. These keep the eigenvalues, and lose a chain's amplification."""
    return xp.where(delta.together[None], matrices, 0)


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Each matrix times its vector."""
    return matmul(matrices, vectors[:, :, None])[:, :, 0]


def power_iteration(
    operator: Callable[[Vectors], Vectors], s: Points, n: int, steps: int = _POWER_STEPS
) -> tuple[Points, Float[Array, " s"]]:
    """Estimates of the largest eigenvalue and of the spectral radius at each point."""

    def multiply(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        _, images = pair
        vectors = images * (squared_modulus(images).sum(axis=1, keepdims=True) ** -0.5).astype(s.dtype)
        return vectors, operator(vectors)

    # No symmetry of a network makes this start orthogonal to a mode.
    irregular = xp.asarray(np.exp(1j * np.arange(n) ** 2), s.dtype)
    start = xp.broadcast_to(irregular, (len(s), n))
    vectors, images = repeat(steps, multiply, (start, start))
    return xp.sum(vectors.conj() * images, axis=1), xp.nan_to_num(xp.sqrt(squared_modulus(images).sum(axis=1)))


def dominant_eigenvalue(delta: Characteristic, s: Points, resolvent: Resolvent) -> tuple[Points, Float[Array, " s"]]:
    """The largest eigenvalue of the complementary sensitivity T, and its spectral radius."""
    T = diagonal_blocks(delta, delta.complementary(s, resolvent))
    return power_iteration(lambda vectors: times(T, vectors), s, delta.n)


class CommonDelay(NamedTuple):
    """τ grows, and the latencies stay."""

    delta: Characteristic

    def at(self, delay: Scalar) -> Characteristic:
        """The system with this τ."""
        return replace(self.delta, tau=delay)

    @property
    def known_stable(self) -> Scalar:
        """A delay up to which it needs no count of roots, or 0."""
        return xp.maximum(self.delta.dominance_limit, 0)

    @property
    def least_step(self) -> float:
        """What may be added to the delay, however near a crossing seems."""
        return 0.0

    def proximity(self, delay: Scalar, s: Points, resolvent: Resolvent) -> Float[Array, " s"]:
        """A further delay δ puts a root at iω only if 1 + (e^{-iωδ} - 1) t = 0 for an eigenvalue t of T(iω)."""
        delta = self.at(delay)
        t, radius = dominant_eigenvalue(delta, s, resolvent)
        # A crossing needs |e^{-iωδ} - 1| = 2 sin(ωδ/2) to reach 1/radius.
        safe_delay = 2 * xp.arcsin(xp.minimum(0.5 / radius, 1)) / s.imag
        # Below a radius of 1/2 it never does. The result fades there, as the radius is only an estimate from samples.
        nearness = xp.minimum(2 * radius, 1) ** 8 / safe_delay

        def has_small_gain() -> Bool[Array, " s"]:
            feedback = delta.feedback(s)[0]
            if delta.lines is None:
                loop_gain = feedback / delta.agent(s)[:, :, None]
            else:
                loop_gain = matmul(feedback, invert(delta.plant(s))[0])
            return log_norm_of_high_power(diagonal_blocks(delta, loop_gain)) < 0

        # A crossing also needs a loop gain of 1. Only a plant that is stable alone can stay below that everywhere.
        may_stay_below = _may_be_stable_alone(delta)
        is_needed = may_stay_below
        is_small = xp.zeros(len(s), bool)
        if delta.lines is not None:
            # The loop gain is t/(1 - t), which is below 1 where Re t < 1/2. That spares most of many panels the test.
            is_small = radius < _SURELY_SMALL
            is_large = (t.real > _SURELY_LARGE) & (abs(t) > 0.99 * radius)  # and the iteration has converged
            is_needed = ~is_small.all() & ~is_large.any()
        is_harmless = may_stay_below & only_if(is_needed, has_small_gain, is_small)
        return xp.where(is_harmless | (nearness == 0), -1 / nearness, nearness)


@pytree
class WholeDelay:
    """τ and every latency grow by one factor. `delta` has their proportions: its longest delay is 1, or none.

    Only a search that `has_no_end` needs to know where no delay at all can bring a crossing.
    """

    delta: Characteristic
    has_no_end: bool = field(metadata=STATIC)

    def at(self, delay: Scalar) -> Characteristic:
        """The system with this longest delay."""
        return replace(self.delta, tau=delay * self.delta.tau, latency=delay * self.delta.latency)

    @property
    def known_stable(self) -> Scalar:
        """A delay up to which it needs no count of roots, or 0."""
        limit = self.delta.dominance_limit
        # The limit must still hold after rounding.
        return xp.where(limit > 0, (1 - 1e-6) * limit / self.delta.tau, 0)

    @property
    def least_step(self) -> float:
        """What may be added to the delay, however near a crossing seems.

        With a fresh own state, the first latencies move a root of the drift off s = 0, where it seems about to cross.
        No root lies past |s| = 1, so this step turns no phase by more than an eighth of a radian.
        """
        delta = self.delta
        return 0.125 if delta.drifts and not (delta.own_latency or delta.is_first_order) else 0.0

    def proximity(self, delay: Scalar, s: Points, resolvent: Resolvent) -> Float[Array, " s"]:
        """A further δ changes each term of Δ by ωδ times its share of the delay at most, in a phase of its own.

        The part of that in τ acts as it does on the margin. That in the latencies is judged by the small-gain theorem.
        """
        shares = self.delta
        delta = self.at(delay)
        amounts = abs(shares.weights) * shares.latency
        gains = delta.controller(s)

        def norm(responses: Matrices, hears: Square, acts: Square) -> Float[Array, " s"]:
            """Of the loop from the terms that act, through these responses, to the terms that hear."""
            G = diagonal_blocks(delta, responses * gains[:, None, :])

            def there_and_back(vectors: Vectors) -> Vectors:
                heard = matmul(times(G, matmul(vectors, delta.as_complex(acts))), delta.as_complex(hears))
                return times(G.mT, heard.conj()).conj()

            return xp.sqrt(abs(xp.nan_to_num(power_iteration(there_and_back, s, delta.n, _NORM_STEPS)[0])))

        # A link that delays the whole difference does not see the drift, which would only cost digits.
        whole = delta.whole(s, resolvent)
        in_latencies = norm(resolvent.relative if delta.own_latency else whole, *_grams(delta, amounts))
        if delta.headway is not None and delta.own_latency:
            ahead = xp.diag(delta.headway * adjacency(delta.n, delta.edges, amounts, delta.directed).sum(axis=1))
            in_latencies += s.imag * norm(whole, ahead, ahead)
        nearness = s.imag * (shares.tau * dominant_eigenvalue(delta, s, resolvent)[1] + in_latencies)
        is_harmless = self.has_no_end and self._is_dominant(s) | self._has_small_gain(s)
        return xp.where(is_harmless | (nearness == 0), -1 / nearness, nearness)

    def _is_dominant(self, s: Points) -> Bool[Array, " s"]:
        """Whether, in every row of Δ, what has no delay on the diagonal outweighs all the rest."""
        delta = self.delta
        undelayed = xp.zeros(delta.n, delta.tau.dtype) if delta.feeds is None else delta.feeds
        if not delta.own_latency:
            undelayed = undelayed + adjacency(delta.n, delta.edges, xp.maximum(delta.weights, 0), delta.directed).sum(1)
        undelayed = xp.where(delta.tau == 0, undelayed, 0)
        magnitudes = adjacency(delta.n, delta.edges, abs(delta.weights), delta.directed)
        neighbours = xp.where(delta.together, magnitudes, 0).sum(axis=1)

        gain = delta.controller(s)
        own_gain = gain * (1 + delta.lookahead(s))
        diagonal = delta.agent(s) + own_gain * delta.as_complex(undelayed)[None, :]
        rest = abs(own_gain) * (delta.degrees - undelayed)[None, :] + abs(gain) * neighbours[None, :]
        if delta.lines is not None:
            diagonal = diagonal + delta.as_complex(delta.lines.sum(axis=1))[None, :]
            rest = rest + abs(delta.lines).sum(axis=1)[None, :]
        # Where the agents drift, the two sides meet at s = 0, and rounding must not decide.
        slack = 1 + 64 * eps_of(rest)
        return xp.all((slack * abs(diagonal) >= rest) | ~delta.moving[None], axis=1)

    def _has_small_gain(self, s: Points) -> Bool[Array, " s"]:
        """Whether the delayed links have a loop gain below 1 around the rest of the network, whatever their phases."""
        delta = self.delta
        never = xp.zeros(len(s), bool)
        if delta.sees_drift:  # dominance has said as much
            return never
        is_late = delta.tau + delta.latency > 0
        feeds = xp.zeros(delta.n, delta.tau.dtype) if delta.feeds is None else delta.feeds
        late_feeds = xp.where(delta.tau > 0, feeds, 0)
        rest = replace(delta, weights=xp.where(is_late, 0, delta.weights), feeds=feeds - late_feeds)

        def test() -> Bool[Array, " s"]:
            inverse = diagonal_blocks(delta, invert(delta.plant(s) + rest.feedback(s)[0])[0])
            G = inverse * delta.controller(s)[:, None, :]
            grams = _grams(delta, xp.where(is_late, abs(delta.weights), 0))
            hears, acts = (delta.as_complex(gram + xp.diag(late_feeds))[None] for gram in grams)
            return log_norm_of_high_power(matmul(matmul(G.mT.conj(), hears), matmul(G, acts))) < 0

        # Only a rest that is stable alone can keep it below 1 everywhere.
        may_stay_below = _may_be_stable_alone(delta) | (rest.degrees > 0).any()
        return may_stay_below & only_if(may_stay_below, test, never)


Growth = CommonDelay | WholeDelay


def _may_be_stable_alone(delta: Characteristic) -> Flag:
    return (delta.a[0] > 0).any() | (delta.lines is not None)


def _grams(delta: Characteristic, amounts: PerLink) -> tuple[Square, Square]:
    """Σ c v vᵀ and Σ c u uᵀ over the terms u vᵀ of Δ's diagonal blocks that have a latency, with these amounts c."""
    links = adjacency(delta.n, delta.edges, amounts, delta.directed)
    inside = xp.where(delta.together, links, 0)
    if not delta.own_latency:
        return xp.diag(inside.sum(axis=0)), xp.diag(inside.sum(axis=1))
    listeners = xp.diag(links.sum(axis=1))
    if not delta.directed:
        return listeners - inside, listeners - inside
    return listeners + xp.diag(inside.sum(axis=0)) - inside - inside.T, listeners
