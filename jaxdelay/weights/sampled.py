"""The mean over one fixed set of probes, as a function of the weights.

Each probe's form is convex in them, as ρ_ss is, so the solver proves a bound on the mean. At the true optimum that mean
is within its standard error of ρ_ss, so the bound holds for ρ_ss too once it allows for a few of those.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np

from jaxdelay.compute.arrays import Scalar, as_scalar
from jaxdelay.evaluate.probes.evaluator import ALLOWANCE, Stochastic
from jaxdelay.evaluate.probes.probes import WIDTH
from jaxdelay.model.measure import SURROGATE
from jaxdelay.model.padding import padded
from jaxdelay.network.merging import rows_among
from jaxdelay.weights.objective import HostVariables, Objective, Ray, Variables, WeightTask, place
from jaxdelay.weights.sparse import SparseObjective

_RANK = 8  # of the headroom's multiplier
_FEWEST_BATCHES = 4
_MOST_BATCHES = 32
_RESOLUTION_IF_EXACT = 1e-4
_RESOLUTION_WITH_HEADROOM = 0.01
_COARSEST_RESOLUTION = 0.05


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SampledObjective(SparseObjective):
    """It asks of its evaluator what the sparse objective does. `error` is the relative standard error of a batch."""

    error: Scalar

    def at(self, x: Variables) -> Any:
        return self.placement.adding(self.unit * x)

    def work(self) -> float:
        evaluator = self._evaluator
        return 100.0 * WIDTH * int(evaluator.goal.batches) * len(evaluator.pattern.columns)

    def ray(self, x: HostVariables) -> Ray:
        # One factor cannot fit itself to the probes as a weight to each link can, so it needs few of them.
        evaluator = self._evaluator
        batches = np.clip(math.ceil((self.error / evaluator.goal.tolerance) ** 2), 1, evaluator.goal.batches)
        evaluator = replace(evaluator, goal=evaluator.goal._replace(batches=np.int32(batches)))
        return _SampledRay(replace(self, placement=self.placement._replace(evaluator=evaluator)), x)

    def rounding(self) -> float:
        return min(1.0, ALLOWANCE * float(self.error) / math.sqrt(self._evaluator.goal.batches))

    @property
    def _evaluator(self) -> Stochastic:
        return cast(Stochastic, self.placement.evaluator)


class _SampledRay(Ray):
    """Its values are less their allowance for error, since bounds are read from them. The best factor is the same."""

    def value(self, scale: float) -> float:
        return super().value(scale) * max(1 - self.objective.rounding(), 1e-3)


def sampled_objective(evaluator: Stochastic, task: WeightTask) -> Objective:
    """On probes of its own."""
    network = task.model.network
    is_new = rows_among(task.edges, network.edges) < 0
    if is_new.any():
        evaluator = evaluator.with_links(np.concatenate([network.edges, task.edges[is_new]]), network.weights)
    question = evaluator.question(as_scalar(0))
    is_exact = question.exact_batches > 0
    batches = int(np.clip(evaluator.entry_batches, _FEWEST_BATCHES, _MOST_BATCHES))
    evaluator = evaluator.for_searching(batches)
    placement = place(evaluator, task)
    assert placement is not None

    # A gap is of no use below the allowance, or below what weights that fit the probes' noise lose on fresh ones.
    error = _error_of_a_batch(evaluator, task.tau)
    overfit = len(task.edges) / (evaluator.n * WIDTH * batches) / 4
    least = _RESOLUTION_WITH_HEADROOM if task.needs_room else 0
    resolution = min(max(ALLOWANCE * error / math.sqrt(batches), overfit, least), _COARSEST_RESOLUTION)
    probes = None
    if task.needs_room:
        probes = np.random.default_rng(0).normal(size=(evaluator.n, _RANK))
        probes = jax.device_put(probes / np.linalg.norm(probes))
    return SampledObjective(
        replace(task.traits_of_modes(), resolution=_RESOLUTION_IF_EXACT if is_exact else resolution),
        unit=jax.device_put(padded(task.unit, len(placement.rows))),
        placement=placement,
        # The surrogate lies below ρ_ss by less than the probes' error, and takes half the solves.
        measure=task.measure if is_exact else SURROGATE,
        tau=jax.device_put(np.float64(task.tau)),
        height=jax.device_put(np.float64(task.ceiling)),
        probes=probes,
        error=jax.device_put(np.float64(error)),
    )


def _error_of_a_batch(evaluator: Stochastic, tau: float) -> float:
    """As a share, for today's weights: the larger of those without delay and at τ. Better weights leave less."""
    pilot = replace(evaluator, goal=evaluator.goal._replace(batches=np.int32(_FEWEST_BATCHES)))
    estimates = [pilot.estimate(as_scalar(delay))[0] for delay in (0, tau)]
    shares = [float(each.standard_error / each.value) for each in estimates if 0 < each.value < math.inf]
    return max(shares, default=1.0) * math.sqrt(_FEWEST_BATCHES)
