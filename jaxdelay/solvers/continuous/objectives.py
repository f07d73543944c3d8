"""The measure as a function of weights, with what keeps an iterate off the edge of its domain.

An output that is blind to some mode lets the optimum lie on the edge of stability or connection, where steps jam.
So a little of the default output is mixed in as a `barrier`. Its linearisation is at most twice its value all over the
domain, as holds for the trace of any inverse, so it costs the bound no more than that.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdelay.measure.arrays import Scalar, Square
from jaxdelay.measure.evaluator import LinkEvaluator
from jaxdelay.measure.poles import HALF_PI, SURROGATE, Measure
from jaxdelay.measure.spectral.derivatives import evaluate
from jaxdelay.measure.spectral.screening import screen
from jaxdelay.solvers.continuous.budget import Weights
from jaxdelay.solvers.continuous.ceiling import Ceiling
from jaxdelay.solvers.continuous.descent import Parts
from jaxdelay.solvers.continuous.penalty import Excess, Penalty, holds
from jaxdelay.solvers.discrete.engine import build
from jaxdelay.solvers.discrete.grids import changed_laplacian
from jaxdelay.solvers.discrete.space import Inverses, Space


class OnMatrix(NamedTuple):
    """The measure of a space's network with `unit · x` added. Its headroom and limits are met by the `penalty`.

    The limits count a candidate by the share of its weight that is added.
    """

    space: Space
    unit: Weights
    barrier: Scalar
    penalty: Penalty | None = None

    def merit(self, x: Weights) -> tuple[Scalar, Parts]:
        """The function to descend on."""
        space, L = self.space, self._laplacian(x)
        safe, spectrum = screen(L, space.tau, space.node_count)
        merit = safe.or_else(evaluate(space.measure, 0, spectrum, safe.L, safe.tau, self._mixed_output()))
        barrier = self.barrier * jnp.sum(spectrum.visibility * space.measure.of_mode(spectrum.values, safe.tau))
        parts = Parts(merit - barrier, merit - 2 * barrier, barrier, jnp.zeros_like(merit))
        if self.penalty is None:
            return merit, parts
        excess = self.excess(x)
        added, lagrangian, drift = self.penalty.terms(excess)
        feasible = holds(excess) & (space.longest_delay is None or spectrum.values[-1] * space.longest_delay <= HALF_PI)
        return merit + added, Parts(jnp.where(feasible, parts.value, jnp.inf), parts.floor + lagrangian, barrier, drift)

    def excess(self, x: Weights) -> Excess:
        """How far the headroom, the budget and the ports are overrun."""
        space, L, excess = self.space, self._laplacian(x), []
        if space.longest_delay is not None:
            excess.append(L * space.longest_delay / HALF_PI - jnp.eye(len(L), dtype=L.dtype))
        if space.limits is not None:
            prices, budget, ports = space.limits
            shares, ports = self.unit * x / jnp.where(space.weights > 0, space.weights, jnp.inf), jnp.maximum(ports, 0)
            excess.append((jnp.sum(prices * shares) - budget) / jnp.where(budget > 0, budget, 1))
            excess.append((space.grid.adjacency(shares, len(L)).sum(axis=1) - ports) / jnp.maximum(ports, 1))
        return excess

    def curvature(self, x: Weights) -> Weights:
        """The second derivative in each variable, up to a factor, which ρ̃ gives closely enough."""
        space = replace(self.space, measure=SURROGATE, Lo=self._mixed_output(), longest_delay=None, limits=None)
        engine = build(replace(space, has_skeleton=False), self.unit * x)
        terms = zip(space.terms(), engine.resistance, engine.biharmonic, strict=True)
        return jnp.stack([term.factor * (term.slope * self.unit) ** 2 * a * b for term, a, b in terms]).sum(axis=0)

    def _laplacian(self, x: Weights) -> Square:
        assert not isinstance(self.space.L, Inverses)
        return changed_laplacian(self.space.L, self.space.grid, self.unit * x)

    def _mixed_output(self) -> Square | None:
        Lo = self.space.Lo
        return None if Lo is None else Lo + self.barrier * jnp.eye(len(Lo), dtype=Lo.dtype)


class OnLinks(NamedTuple):
    """The measure of an evaluator's links at the weights `unit · x`. One x for all of them rescales the network.

    The barrier is measured at the `longest_delay`, so it can keep the headroom too, where there is no `ceiling`.
    """

    evaluator: LinkEvaluator
    measure: Measure
    tau: Scalar
    unit: Weights
    barrier: Scalar
    longest_delay: Scalar | None = None
    ceiling: Ceiling | None = None
    penalty: None = None

    def merit(self, x: Weights) -> tuple[Scalar, Parts]:
        """The function to descend on."""
        evaluator = self.evaluator.with_weights(self.unit * x)
        value = evaluator.value(self.tau, self.measure)
        merit, parts = value, Parts.plain(value)
        if self.longest_delay is not None and not evaluator.system.follows_the_paper:
            # ρ_ss can then grow like a high power of the distance to the margin, so its logarithm is the barrier.
            merit *= replace(evaluator, output=None, noise=None).value(self.longest_delay) ** self.exponent
            parts = parts._replace(floor=value * (1 - self.barrier), barrier=value * self.barrier)
        elif self.longest_delay is not None:
            barrier = self.barrier * replace(evaluator, output=None, noise=None).value(self.longest_delay, SURROGATE)
            merit, parts = value + barrier, parts._replace(floor=value - barrier, barrier=barrier)
        if self.ceiling is None:
            return merit, parts
        added, lagrangian, drift, feasible = self.ceiling.terms(evaluator)  # pyright: ignore[reportArgumentType]
        return merit + added, Parts(jnp.where(feasible, value, jnp.inf), parts.floor + lagrangian, parts.barrier, drift)

    @property
    def exponent(self) -> Scalar:
        """The weight of the barrier's logarithm. Along a one-way chain, every node raises the order of its pole."""
        return self.barrier / (self.evaluator.n if self.evaluator.system.directed else 1)

    def curvature(self, x: Weights) -> Weights:
        """The second derivative in each variable, roughly, and up to a factor."""
        evaluator = self.evaluator.with_weights(self.unit * x)
        total = evaluator.curvature(self.tau)
        if self.longest_delay is not None:
            total += self.barrier * replace(evaluator, output=None, noise=None).curvature(self.longest_delay)
        if self.ceiling is not None:
            total += self.ceiling.curvature(evaluator.system.edges)
        return self.unit**2 * jax.lax.stop_gradient(total)


Objective = OnMatrix | OnLinks
