"""The best weights nearby, past the paper's model, where every step is an integral, and a dear one near the margin.

So the steps are quasi-Newton ones, taken from the host. Projected gradient needs several times as many beside a
barrier, and serves for a user's own optimiser, or where there are too many weights for a dense Hessian.
"""

import contextlib
from dataclasses import replace

import numpy as np

from jaxdelay.design.continuous.minimise import Minimum, Settings, minimise
from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.problem import Problem
from jaxdelay.measure.arrays import Scalar, as_scalar
from jaxdelay.measure.frequency.evaluator import Frequency
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.continuous.objectives import Objective, OnLinks
from jaxdelay.solvers.status import Status

_BARRIERS = (3e-2, 2e-3)
_ROUGH_GAP = 1e-2
_INTEGRAL_GAP = 1e-5  # the integral's own error hides a smaller one
_MOST_WEIGHTS = 600


def find_stationary(
    problem: Problem, objective: Objective, start: Floats, budget: Budget, settings: Settings
) -> Minimum:
    """As `minimise`. A headroom is first left out, since it need not bind."""
    assert isinstance(objective, OnLinks)
    tau, longest, history = as_scalar(problem.tau), as_scalar(problem.longest_delay), []
    is_small = settings.optimizer is None and np.sum(np.less(budget.lower, budget.upper)) <= _MOST_WEIGHTS

    def descend(x: Floats, gap: float, barrier: float = 0.0, barrier_at: Scalar | None = None) -> Minimum:
        guarded = objective._replace(barrier=np.float64(barrier), longest_delay=barrier_at)
        left = Settings(
            max(settings.tolerance, gap), max(settings.max_iterations - len(history), 1), settings.optimizer
        )
        minimum = (_quasi_newton if is_small else minimise)(problem, guarded, x, budget, left)
        history.extend(minimum.history)
        return minimum._replace(history=np.minimum.accumulate(history))

    def at(x: Floats) -> Frequency:
        return objective.evaluator.with_weights(objective.unit * x)  # pyright: ignore

    def has_room(x: Floats) -> bool:
        return not problem.needs_room or bool(at(x).is_stable(longest) and at(x).margin() >= longest)

    guard = _is_blind(problem)
    if has_room((minimum := descend(start, _ROUGH_GAP, _BARRIERS[0] * guard, tau if guard else None)).x):
        for barrier in (1e-3, 3e-5) if guard else ():
            minimum = descend(minimum.x, 4 * barrier, barrier, tau)
        if has_room((minimum := minimum if guard else descend(minimum.x, _INTEGRAL_GAP)).x):
            return minimum
    history.clear()
    for barrier in _BARRIERS:
        start = (minimum := descend(start, 2 * barrier, barrier, longest)).x

    # The barrier holds the weights a little short of the headroom. A common factor takes up what is left.
    low, high = 1.0, 1.05

    def scaled(factor: float) -> Floats:
        return np.minimum(factor * minimum.x, budget.upper)

    for _ in range(12):
        half = (low + high) / 2
        fits = np.sum(scaled(half) * budget.costs) <= budget.total and at(scaled(half)).is_stable(longest)
        low, high = (half, high) if fits else (low, half)
    if (value := float(at(scaled(low)).value(tau))) < minimum.history[-1]:
        return minimum._replace(x=scaled(low), history=np.append(minimum.history[:-1], value))
    return minimum


def _quasi_newton(problem: Problem, objective: OnLinks, start: Floats, budget: Budget, settings: Settings) -> Minimum:
    """SLSQP on the logarithm of the merit, until no step as long as the weights promises more than the tolerance."""
    from scipy.optimize import minimize

    total, lower, upper, costs = map(np.asarray, budget)
    free, spare, unit = lower < upper, total - costs @ lower, start.sum() / max(np.count_nonzero(start), 1)
    best, lowest, gap, history = start, np.inf, np.inf, [np.inf]

    def measure(scaled: Floats) -> tuple[float, Floats]:
        nonlocal best, lowest, gap
        extra = np.zeros_like(start)
        extra[free] = unit * np.where(scaled < 1e-9, 0, scaled)
        x = np.minimum(lower + extra * (spare / spent if (spent := costs @ extra) > spare else 1), upper)
        value, merit, slopes = _log_merit(objective, x)
        if is_better := merit < lowest:
            best, lowest = x, merit
            gap = _steepest_fall(slopes, x, budget._replace(upper=np.minimum(upper, x + np.maximum(x, unit))))
        history.append(value if is_better else history[-1])
        problem.report(f"gap {gap:.1e}" if lowest < np.inf else "seeking a stable start", len(history) - 1, settings[1])
        if gap <= settings.tolerance or len(history) > settings.max_iterations or lowest == np.inf:
            raise StopIteration
        return free.sum() * min(merit, lowest + 10), free.sum() * unit * slopes[free]

    prices = costs[free] / np.mean(costs)
    limits = {
        "bounds": np.transpose([0 * prices, (upper - lower)[free] / unit]),
        "constraints": {
            "type": "ineq",
            "fun": lambda x: spare / unit / np.mean(costs) - prices @ x,
            "jac": lambda _: -prices,
        },
    }
    for _ in range(30):  # a new start forgets a Hessian that has gone wrong
        before, first = lowest, (best - lower)[free] / unit
        with contextlib.suppress(StopIteration):
            minimize(
                measure, first, jac=True, method="SLSQP", options={"maxiter": 10**6, "ftol": 1e-11}, **limits
            ) if free.any() else measure(first)
        best = best if lowest < np.inf else (best + lower) / 2
        if gap <= settings.tolerance or len(history) > settings.max_iterations or before - 1e-8 < lowest < np.inf:
            break
    status = Status.ITERATION_LIMIT if len(history) > settings.max_iterations else Status.STALLED
    values, best = np.array(history[1:]), best if lowest < np.inf else start
    return Minimum(
        best, best, Status.STATIONARY if gap <= settings.tolerance else status, values, np.zeros_like(values)
    )


def _log_merit(objective: OnLinks, x: Floats) -> tuple[float, float, Floats]:
    """ρ_ss, and the logarithm of `objective.merit` with its gradient, none of which compiles on a CPU."""
    evaluator: Frequency = objective.evaluator.with_weights(objective.unit * x)  # pyright: ignore
    terms: list[tuple[Frequency, Scalar, Scalar | float]] = [(evaluator, objective.tau, 1.0)]
    value, merit, gradient = np.inf, 0.0, 0.0
    if objective.longest_delay is not None:
        terms.insert(0, (replace(evaluator, output=None, noise=None), objective.longest_delay, objective.exponent))
    for each, delay, weight in terms:
        value, slopes = map(np.asarray, each.slopes(delay, evaluator.system.edges, evaluator.system.latency)[:2])
        if not 0 < value < np.inf:
            return np.inf, np.inf, np.zeros_like(x)
        merit, gradient = merit + weight * np.log(value), gradient + weight * slopes / value
    return float(value), float(merit), np.reshape(objective.unit * gradient, (len(x), -1)).sum(axis=1)


def _steepest_fall(slopes: Floats, x: Floats, budget: Budget) -> float:
    """The most that a linear function falls within the budget: the best buys go first."""
    total, lower, upper, costs = map(np.asarray, budget)
    order = np.argsort(slopes / costs)
    wanted = (np.where(slopes < 0, upper - lower, 0) * costs)[order]
    bought = np.clip(total - costs @ lower - (np.cumsum(wanted) - wanted), 0, wanted)
    return float(slopes @ (x - lower) - (slopes / costs)[order] @ bought)


def _is_blind(problem: Problem) -> bool:
    """Whether some disagreement goes unseen or undriven, so that the best weights may lie on the edge of stability."""
    given = (np.diag(side) if side.ndim == 1 else side for side in (problem.model.output, problem.model.noise) if side is not None)
    return any(np.linalg.matrix_rank(side) < problem.network.n - 1 for side in given)
