"""The characteristic matrix of agents that update once in each period h.

Its points are still s = iω, and stand for z = e^{sh}. So the contour is the upper half of the unit circle, which ends
at ω = π/h, and a delay of whole periods keeps its factor e^{-sτ}. Only the agents' polynomials differ; see `held.py`.
"""

from dataclasses import field, fields, replace

from jaxtyping import Array, Complex, Float, Int

from jaxdelay.compute.arrays import Scalar, matmul
from jaxdelay.compute.backend import xp
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Hearing, Matrices, Resolvent
from jaxdelay.evaluate.frequency.held import Held, Together
from jaxdelay.evaluate.frequency.loop import AtAgents, Contour, Points, Polynomials, by_horner
from jaxdelay.model.system import System

_ByDerivative = Complex[Array, "s derivatives agents"]


def characteristic_of(system: System, tau: Scalar, spare_weight: Scalar | float = 0.0) -> Characteristic:
    """That of the mean network, on the contour of its clock. The arguments are as in `Characteristic.of`."""
    if system.period is None:
        return Characteristic.of(system, tau, spare_weight)
    on_ticks = system.changed(latency=None if system.latency is None else latency_on_ticks(system, tau, system.latency))
    delay = xp.where(tau >= 0, system.clock.periods_in(tau) * system.period, -1).astype(tau.dtype)
    delta = Characteristic.of(on_ticks, delay, spare_weight)
    period = xp.where(delta.valid, system.period * delta.frequency_unit, 1)
    shared = {each.name: getattr(delta, each.name) for each in fields(delta)}
    # A root may lie anywhere outside the circle.
    shared["root_free_from"] = xp.full_like(period, xp.inf)
    sampled = Sampled(**shared, period=period, held=Held.of(delta.a, period))
    if not (delta.is_unlike and delta.drifts):
        return sampled
    return replace(sampled, as_one=Together.of(sampled.held, sampled.root, sampled.drift))


def latency_on_ticks(system: System, tau: Scalar, latency: Array) -> Array:
    """What these latencies add once each delay is rounded up to whole periods. A negative one stays so."""
    if system.period is None:
        return latency
    periods = system.clock.periods_in(tau + latency) - system.clock.periods_in(tau)
    return xp.where((latency >= 0) & (latency < xp.inf), periods * system.period, -1).astype(latency.dtype)


@pytree
class Sampled(Characteristic):
    """Its columns are those of the agents' partial states. `a` and `k` stay those of continuous time."""

    period: Scalar = field(kw_only=True)
    held: Held = field(kw_only=True)
    as_one: Together | None = field(default=None, kw_only=True)

    @property
    def contour(self) -> Contour:
        end = xp.pi / self.period
        middle = xp.minimum(end / 3, 1)
        return Contour(xp.stack([end, middle, middle / 4, middle / 32]), end, is_circle=True)

    @property
    def dominance_limit(self) -> Scalar:
        return xp.full_like(self.tau, -xp.inf)

    @property
    def sees_drift(self) -> bool:
        """Unlike agents that move as one have unlike partial states."""
        return super().sees_drift or self.is_unlike

    def stable_winding(self) -> Scalar:
        """Far outside the circle the determinant is a power of z, and each root inside gives half a turn."""
        order = len(self.a) - 1
        drift = self.drift
        roots = order * self.subspace.node_count - xp.where(drift.is_free, order, drift.power)
        return xp.pi * roots.astype(self.tau.dtype)

    def agent(self, s: Points) -> AtAgents:
        return self._at(self.held.a, s)

    def agent_size(self, s: Points) -> Float[Array, "s agents"]:
        return by_horner(abs(self.held.a)[:, None], abs(self._delta(s))[:, None])

    def stand_in(self, s: Points) -> Points:
        order = len(self.a) - 1
        return (self._delta(s) + self.as_complex(xp.minimum(0.25 / order, 1 / self.period))) ** order

    def controller(self, s: Points) -> AtAgents:
        return self._gains_on(self._states(s)) * self._late(s)[:, None]

    def lookahead(self, s: Points) -> AtAgents | float:
        if self.headway is None:
            return 0.0
        states = self._states(s)
        return self.as_complex(self.headway)[None, :] * _ratio(self._gains_on(states[:, 1:]), self._gains_on(states))

    def direction(self, s: Points) -> AtAgents | float:
        return 1.0 if self.as_one is None else self._at(self.as_one.c, s)

    def hearing(self, s: Points, tail: Int[Array, " m"], head: Int[Array, " m"]) -> Hearing:
        if not self.is_unlike:
            return super().hearing(s, tail, head)
        gains = self.as_complex(self.k[:, head])[None]

        def heard(values: _ByDerivative, nodes: Int[Array, " m"]) -> Complex[Array, "s m"]:
            return xp.sum(gains * values[:, : len(self.k), nodes], axis=1)

        states = self._states(s)
        own = heard(states, head)
        of_tail = _ratio(heard(states, tail), own)
        if self.as_one is None:
            return Hearing(of_tail, 1.0, 0.0)
        excess = self._at(self.as_one.excess, s)
        apart = _ratio(heard(excess, head) - heard(excess, tail), own)
        return Hearing(of_tail, self._at(self.as_one.c, s)[:, head], apart)

    def observed(self, s: Points, resolvent: Resolvent) -> Matrices:
        derivative = self.output_derivative
        observed = self._at(self.held.numerators[derivative], s)[:, :, None] * resolvent.relative
        if self.as_one is None:
            return observed
        excess = xp.where(self.moving[None], self._at(self.as_one.excess[derivative], s), 0)
        return observed + excess[:, :, None] * resolvent.common[:, None, :]

    def _through_controllers(self, s: Points, links: Matrices, row_sums: AtAgents) -> tuple[Matrices, AtAgents]:
        gains = self.as_complex(self.k.T)[None] * self._late(s)[:, None, None]
        heard = matmul(gains, self._states(s)[:, : len(self.k)]) * links
        row_sums = self.controller(s) * row_sums
        if self.as_one is None:
            return heard, row_sums
        excess = self._at(self.as_one.excess, s)[:, : len(self.k)].mT
        apart = links.sum(axis=2)[:, :, None] * excess - matmul(links, excess)
        return heard, self.direction(s) * row_sums + xp.sum(gains * apart, axis=2)

    def _drift_at(self, s: Points) -> Points:
        return self._at(self.drift.polynomial(self.held.a)[:, None], s)[:, 0]

    def _delta(self, s: Points) -> Points:
        period = self.as_complex(self.period)
        turn = s * period
        # A point off the circle only fills an idle panel, and must not overflow.
        return xp.expm1(xp.where(turn.real > 1, 1, turn)) / period

    def _late(self, s: Points) -> Points:
        return xp.exp(-s * self.as_complex(self.tau))

    def _at(self, polynomials: Polynomials, s: Points) -> Array:
        """Each at each point, which is the first axis. The powers are the axis before the last."""
        coefficients = xp.moveaxis(self.as_complex(polynomials), -2, 0)[:, None]
        return by_horner(coefficients, self._delta(s).reshape(-1, *[1] * (polynomials.ndim - 1)))

    def _states(self, s: Points) -> _ByDerivative:
        return self._at(self.held.numerators, s)

    def _gains_on(self, states: _ByDerivative) -> AtAgents:
        """Σ k_r times each state. A gain that would meet no state is zero, or else the agent is not valid."""
        count = min(len(self.k), states.shape[1])
        return xp.sum(self.as_complex(self.k)[None, :count] * states[:, :count], axis=1)


def _ratio(terms: Array, controller: Array) -> Array:
    """To be multiplied by the controller again, which may have no gain at all."""
    return terms / xp.where(controller == 0, 1, controller)
