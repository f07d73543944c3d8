"""Bounds that need no search: on any network, and on one that differs from this one by a few links."""

import math

import numpy as np

from jaxdelay.compute.arrays import Floats
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.probes.evaluator import ALLOWANCE
from jaxdelay.model.branches import Branches
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.measure import NO_DELAY
from jaxdelay.model.model import Model
from jaxdelay.model.parts import TRACES, Support
from jaxdelay.network.delay import Delay

DEAD_TIME = Support(
    "latency own_latency directed leaders period packet_loss link_loss sensor_noise effort output noise"
)
"""First-order agents, whose response to the noise is constant until the shortest delay has passed."""
BY_EIGENVALUES = Support("leaders period effort")
BY_THE_TRACE = Support("period effort")


def hard_limit(model: Model, tau: float, power: float | None = None) -> float:
    """No network on these nodes has a lower ρ_ss. `power` stands in for the model's `noise_power`.

    Where the mean network is convex, that is with every mode at its quietest. Else it is the `dead_time_bound`.
    """
    if not model.has_convex_mean:
        model = model.without_effort()  # which only adds to the value
    if not model.has_convex_mean:
        return dead_time_bound(model, tau, None, power)
    return model.system.measure(tau).least_per_mode() * (model.noise_power if power is None else power)


def dead_time(model: Model, tau: float, latency: Floats | None) -> float:
    """The shortest delay in the equation, with links of these latencies; 0 for other agents than the paper's."""
    if not DEAD_TIME.takes(model.parts):
        return 0.0
    # A leader's feed, and an agent's own fresh state, act after τ alone.
    if latency is None or not model.system.own_latency or model.has_feeds:
        return tau
    return tau + float(latency.min())


def dead_time_bound(model: Model, tau: float, latency: Floats | None, power: float | None = None) -> float:
    """Nothing opposes the noise until the `dead_time` has passed."""
    return dead_time(model, tau, latency) * (model.noise_power if power is None else power)


def by_interlacing(evaluator: Dense, headroom: Headroom, added: int, removed: int) -> float:
    """Each link that comes or goes moves λ_i no further than its neighbour (Cauchy), whatever its weight."""
    if not BY_EIGENVALUES.takes(evaluator.parts):
        return 0.0
    values = np.asarray(evaluator.modes.values)
    count = len(values)
    added = min(added, count)
    removed = min(removed, count)
    lowest = np.concatenate([np.zeros(removed), values[: count - removed]])
    highest = np.concatenate([values[added:], [math.inf] * added])
    measure = evaluator.measure(headroom.tau)
    if measure.delay == 0 and measure.effort is None:
        return float(np.sum(NO_DELAY.factor / highest))
    quietest = min(measure.quietest(), headroom.ceiling(evaluator.system.clock))
    best = np.minimum(np.maximum(quietest, lowest), highest)
    # Where no such moves could restore stability, there is no value to bound.
    return float(measure.of_mode(best).sum()) if measure.delay * best[-1] < measure.stability_limit else 0.0


def by_jensen(model: Model, tau: float, added_weight: float) -> float:
    """f_τ is convex, and the weights limit the mean of the eigenvalues."""
    if not BY_THE_TRACE.takes(model.parts):
        return 0.0
    modes = int(model.subspace.mode_count)
    measure = model.system.measure(tau)
    mean = 2 * (model.network.weights.sum() + added_weight) / modes
    return modes * float(measure.of_mode(min(mean, measure.quietest())))


def by_tangent(evaluator: Evaluator, tau: float, removals: Branches, k: int) -> float:
    """ρ_ss is convex in the weights, so no k removals gain more than their slopes say."""
    if not TRACES.takes(evaluator.parts):
        return 0.0
    before = evaluator.assess(Delay(tau))
    if before.rho == math.inf:
        return 0.0
    falls = -np.asarray(evaluator.sensitivity(evaluator.scalar(tau), removals)) * removals.weights
    most = np.sort(falls.clip(0))[::-1][:k].sum()
    if before.standard_error is None:
        return before.rho - most
    return before.rho - ALLOWANCE * before.standard_error - 2 * most  # estimated slopes are rough
