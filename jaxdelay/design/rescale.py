"""Multiply every weight by the best factor."""

from typing import Any

from numpy.typing import ArrayLike

from jaxdelay.design.problem.modes import CLOSEST_TO_MARGIN
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.result import Design, Status
from jaxdelay.errors import InputError


@in_float64
def rescale(
    net: Any,
    tau: float | str,
    *,
    output: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Design:
    """Multiply every weight by the κ that minimises ρ_ss(κL). The network may be unstable. `scale` holds κ."""
    problem = Problem.pose("rescale", net, tau, output, noise, progress)
    if problem.tau == 0:
        raise InputError(
            "at tau = 0 heavier links are always better, so no scale is best; give a positive delay, or reweight"
        )
    scale = problem.modes.best_scale(problem.tau)
    modes = problem.modes.scaled(scale)
    outcome = problem.outcome(problem.network.edges, scale * problem.network.weights, modes)
    problem.notes.append(f"every weight is multiplied by {scale:.6g}")
    bound = outcome.rho
    if problem.tau / modes.margin > CLOSEST_TO_MARGIN**2:
        problem.notes.append("the output does not see the fastest mode, so the best scale lies at the delay margin")
        bound *= CLOSEST_TO_MARGIN**2  # κ·ρ_ss(κL) never falls, so this covers the factors up to the margin
    return problem.design(outcome, "exact", Status.OPTIMAL, [problem.before, outcome.rho], bound, scale=scale)
