"""The paper's semidefinite program for ρ̃, in cvxpy. It is the reference for both step rules."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from jaxdelay.compute.arrays import Edges, Floats
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.matrices import laplacian_of
from jaxdelay.evaluate.dense.spectrum import spectrum_of
from jaxdelay.model.measure import SURROGATE
from jaxdelay.signals import heeding_interrupts
from jaxdelay.stopping import seconds_left, time_is_up
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.status import Status
from jaxdelay.weights.task import WeightTask

NODE_LIMIT = 300
_INTERIOR_POINT_NODES = 24
_SCS_INTERRUPTED = -5


def solve_sdp(task: WeightTask, budget: Budget, typical: Floats) -> tuple[Floats | None, Status, str]:
    """The weights to put on the task's links, or None; the status; and a sentence on how the solver fared.

    Minimise ½ Tr X + (2τ/π) Tr Y + (c1 τ²/2) Tr[L_o L] with [[X, F], [Fᵀ, L + 11ᵀ/n]] ⪰ 0 and
    [[Y, F], [Fᵀ, (π/2) I - τL]] ⪰ 0, where FᵀF = L_o. Time is rescaled to bring the spectrum at the `typical` weights
    near 1.
    """
    import cvxpy as cp

    model = task.model
    edges = task.links.ends
    n = model.network.n
    base = np.asarray(Dense(task.system()).matrix())
    values = spectrum_of(base + laplacian_of(n, edges, typical), model.subspace).values
    rate = float(np.sqrt(values[0] * values[-1]))
    measure = model.system.measure(task.headroom.tau, SURROGATE)
    effort = measure.effort and measure.effort._replace(of_effort=rate**2 * measure.effort.of_effort)
    measure = measure._replace(delay=rate * float(measure.delay), effort=effort)

    w = cp.Variable(len(edges))
    L = base / rate + cp.reshape(_spread(n, edges) @ w, (n, n), order="C")
    moving = np.flatnonzero(model.subspace.moving)
    if len(moving) < n:
        L = L[moving][:, moving]
    identity = np.eye(len(moving))
    total, lower, upper, costs = map(np.asarray, budget)
    constraints: list[Any] = [w >= lower / rate]
    if total < np.inf:
        constraints.append((costs / costs.mean()) @ w <= total / costs.mean() / rate)
    capped = np.flatnonzero(np.isfinite(upper))
    if len(capped):
        constraints.append(w[capped] <= upper[capped] / rate)
    if task.headroom.is_asked:
        constraints.append(identity - rate / task.ceiling * (L + L.T) / 2 >> 0)

    block = np.ix_(moving, moving)
    F = identity if model.gram is None else _factor(model.gram[block])
    drift = identity - model.subspace.projector(float)[block]
    cost = measure.polynomial(0, cp.sum(cp.multiply(F.T @ F, L)))
    for term in measure.terms():
        if not term.factor:
            continue
        shift = term.offset * identity if term.offset else drift
        X = cp.Variable((len(F), len(F)), symmetric=True)
        constraints.append(cp.bmat([[X, F], [F.T, shift + term.slope * L]]) >> 0)
        cost += term.factor * cp.trace(X)

    program = cp.Problem(cp.Minimize(cost), constraints)
    solver = "CLARABEL" if n <= _INTERIOR_POINT_NODES else "SCS"
    remedy = "use the default method"
    with suppress(cp.SolverError):
        _run(program, solver)
    weights = None if w.value is None else rate * np.asarray(w.value, float)
    remark = f"the SDP solver {solver} " + ("broke down" if program.status is None else f"reports {program.status!r}")
    if program.status == cp.OPTIMAL:
        return weights, Status.OPTIMAL, remark
    if time_is_up():
        return weights, Status.TIME_LIMIT, f"the SDP solver {solver} was stopped"
    return weights, Status.FAILED if weights is None else Status.INACCURATE, f"{remark}; {remedy}"


def _run(program: Any, solver: str) -> None:
    """Solve a cvxpy problem in a way that Ctrl-C can end."""
    options: dict[str, float] = {"eps": 1e-6, "max_iters": 20_000} if solver == "SCS" else {}
    if seconds_left() < np.inf:  # SCS takes zero for no limit
        options["time_limit_secs" if solver == "SCS" else "time_limit"] = max(seconds_left(), 1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the status says the same
        data, chain, inverse = program.get_problem_data(solver, solver_opts=options)
        answer = heeding_interrupts(lambda: chain.solve_via_data(program, data, solver_opts=options))
        if solver == "SCS" and answer["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt  # SCS takes Ctrl-C for itself
        program.unpack_results(answer, chain, inverse)


def _spread(n: int, edges: Edges) -> Any:
    """The sparse matrix that takes the links' weights to their flattened Laplacian."""
    import scipy.sparse

    m = len(edges)
    i, j = edges.T
    rows = np.concatenate([i * n + i, j * n + j, i * n + j, j * n + i])
    columns = np.tile(np.arange(m), 4)
    return scipy.sparse.csc_array((np.repeat([1.0, -1.0], 2 * m), (rows, columns)), (n * n, m))


def _factor(Lo: Floats) -> Floats:
    """F with FᵀF = L_o up to a factor, with no more rows than its rank."""
    values, vectors = np.linalg.eigh(Lo)
    kept = values > 1e-12 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept] / values[-1])).T
