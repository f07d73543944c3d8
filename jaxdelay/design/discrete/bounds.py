"""Lower bounds that use the rank of the change: k links move the Laplacian in k directions only."""

import math

import numpy as np

from jaxdelay.design.problem.problem import Problem
from jaxdelay.measure.poles import EXACT, HALF_PI, Z_STAR


def interlacing_bound(problem: Problem, added: int, removed: int) -> float:
    """A lower bound on ρ_ss with the default output, after adding and removing so many links of any weight.

    Each link moves λ_i no further than its neighbour (Cauchy's interlacing), and f_τ is least at z*/τ.
    """
    values, tau = np.asarray(problem.spectrum.values), problem.tau
    count = len(values)
    lowest = np.concatenate([np.zeros(min(removed, count)), values])[:count] if removed else values
    highest = np.concatenate([values[added:], [math.inf] * min(added, count)])
    if tau == 0:
        return float(np.sum(0.5 / highest))
    best = np.minimum(np.maximum(min(Z_STAR / tau, HALF_PI / problem.longest_delay), lowest), highest)
    return float(EXACT.of_modes_on_host(best, tau).sum()) if tau * best[-1] < HALF_PI else math.inf
