"""The mean over one fixed set of probes, as a function of the weights.

Each probe's form is convex in them, as ρ_ss is, so the solver proves a bound on the mean. At the true optimum that mean
is within its standard error of ρ_ss, so the bound holds for ρ_ss too once it allows for a few of those.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from jaxdelay.compute.arrays import Scalar
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.probes.evaluator import ALLOWANCE, Probes
from jaxdelay.evaluate.probes.probes import WIDTH
from jaxdelay.model.measure import SURROGATE
from jaxdelay.weights.objective import Objective, Ray, Variables
from jaxdelay.weights.total import OfModes

_FEWEST_BATCHES = 4
_MOST_BATCHES = 32
_RESOLUTION_IF_EXACT = 1e-4
_RESOLUTION_WITH_HEADROOM = 0.01
_COARSEST_RESOLUTION = 0.05


@pytree
class _Sampled(OfModes):
    """Its `error` is the relative standard error of a batch."""

    def work(self) -> float:
        evaluator = self._evaluator
        return 100.0 * WIDTH * int(evaluator.goal.batches) * len(evaluator.pattern.columns)

    def ray(self, x: Variables) -> Ray:
        # One factor cannot fit itself to the probes as a weight to each link can, so it needs few of them.
        evaluator = self._evaluator
        batches = np.clip(math.ceil((self.error / evaluator.goal.tolerance) ** 2), 1, evaluator.goal.batches)
        evaluator = replace(evaluator, goal=evaluator.goal._replace(batches=np.int32(batches)))
        return _SampledRay(replace(self, evaluator=evaluator), x)

    def rounding(self) -> float:
        return min(1.0, ALLOWANCE * float(self.error) / math.sqrt(self._evaluator.goal.batches))

    @property
    def _evaluator(self) -> Probes:
        return cast(Probes, self.evaluator)


class _SampledRay(Ray):
    """Its values are less their allowance for error, since bounds are read from them. The best factor is the same."""

    def value(self, scale: float) -> float:
        return super().value(scale) * max(1 - self.objective.rounding(), 1e-3)


def with_allowance(objective: OfModes, today: Probes) -> Objective:
    """An objective of estimates, on fixed probes of its own. `today` has the network as given."""
    is_exact = today.question(today.scalar(0)).exact_batches > 0
    evaluator = cast(Probes, objective.evaluator)
    batches = int(np.clip(evaluator.entry_batches, _FEWEST_BATCHES, _MOST_BATCHES))
    evaluator = evaluator.for_searching(batches)
    if not is_exact:  # the surrogate lies below ρ_ss by less than the probes' error, and takes half the solves
        evaluator = replace(evaluator, surrogate=SURROGATE)

    # A gap is of no use below the allowance, or below what weights that fit the probes' noise lose on fresh ones.
    error = _error_of_a_batch(today, objective.tau)
    overfit = np.count_nonzero(objective.unit) / (evaluator.n * WIDTH * batches) / 4
    least = 0 if objective.probes is None else _RESOLUTION_WITH_HEADROOM
    resolution = min(max(ALLOWANCE * error / math.sqrt(batches), overfit, least), _COARSEST_RESOLUTION)
    traits = replace(objective.traits, is_convex=True, resolution=_RESOLUTION_IF_EXACT if is_exact else resolution)
    arrays = (objective.tau, objective.height, objective.probes, today.scalar(error))
    return _Sampled(traits, objective.unit, evaluator, *arrays)


def _error_of_a_batch(evaluator: Probes, tau: Scalar) -> float:
    """As a share, for today's weights: the larger of those without delay and at τ. Better weights leave less."""
    pilot = evaluator.for_searching(_FEWEST_BATCHES)
    estimates = [pilot.estimate(delay)[0] for delay in (pilot.scalar(0), tau)]
    shares = [float(each.standard_error / each.value) for each in estimates if 0 < each.value < math.inf]
    return max(shares, default=1.0) * math.sqrt(_FEWEST_BATCHES)
