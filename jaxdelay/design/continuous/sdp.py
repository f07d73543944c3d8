"""The paper's semidefinite program for ρ̃, in cvxpy. It is the reference for projected gradient."""

import warnings

import numpy as np

from jaxdelay.design.problem.links import Edges, Floats
from jaxdelay.design.problem.problem import Problem
from jaxdelay.errors import InputError
from jaxdelay.measure.poles import HALF_PI, SURROGATE
from jaxdelay.measure.spectral.spectrum import Spectrum
from jaxdelay.signals import heeding_interrupts
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.status import Status

NODE_LIMIT = 300
_INTERIOR_POINT_NODES = 24
_SCS_INTERRUPTED = -5


def check_sdp_size(n: int) -> None:
    """Refuse a network whose program would be too large to build and solve."""
    if n > NODE_LIMIT:
        raise InputError(
            f"the SDP is limited to {NODE_LIMIT} nodes, since its memory and time grow steeply, and this network has "
            f"{n:,}; use the default method, gradient"
        )


def solve_sdp(
    problem: Problem, base: Floats, edges: Edges, budget: Budget, typical: Spectrum
) -> tuple[Floats | None, Status, str]:
    """The weights to add on `edges`, or None; the status; and a sentence on how the solver fared.

    Minimise ½ Tr X + (2τ/π) Tr Y + (c1 τ²/2) Tr[L_o L] with [[X, F], [Fᵀ, L + 11ᵀ/n]] ⪰ 0 and
    [[Y, F], [Fᵀ, (π/2) I - τL]] ⪰ 0, where FᵀF = L_o. Time is rescaled to bring the `typical` spectrum near 1.
    """
    import cvxpy as cp
    import scipy.sparse

    n, m, (i, j) = len(base), len(edges), edges.T
    rate = np.sqrt(typical.values[0] * typical.values[-1])
    tau, F = problem.tau * rate, _factor(problem.Lo, n)
    total, lower, upper, costs = map(np.asarray, budget)
    entries = np.r_[i * n + i, j * n + j, i * n + j, j * n + i], np.tile(np.arange(m), 4)
    spread = scipy.sparse.csc_array((np.repeat([1.0, -1.0], 2 * m), entries), (n * n, m))

    w, capped = cp.Variable(m), np.flatnonzero(np.isfinite(upper))
    L = base / rate + cp.reshape(spread @ w, (n, n), order="C")
    constraints = [
        w >= lower / rate,
        (costs / costs.mean()) @ w <= total / costs.mean() / rate,
    ]
    if len(capped):
        constraints.append(w[capped] <= upper[capped] / rate)
    if problem.needs_room:
        constraints.append(HALF_PI * np.eye(n) - (1 + problem.headroom) * tau * (L + L.T) / 2 >> 0)
    cost = SURROGATE.polynomial(tau, 0, cp.sum(cp.multiply(F.T @ F, L)))
    for factor, matrix in [(0.5, L + 1 / n), (tau / HALF_PI, HALF_PI * np.eye(n) - tau * L)][: 2 if tau else 1]:
        X = cp.Variable((len(F), len(F)), symmetric=True)
        constraints.append(cp.bmat([[X, F], [F.T, matrix]]) >> 0)
        cost += factor * cp.trace(X)

    solver, options = ("CLARABEL", {}) if n <= _INTERIOR_POINT_NODES else ("SCS", {"eps": 1e-6, "max_iters": 20_000})
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says the same
            data, chain, inverse = program.get_problem_data(solver, solver_opts=options)  # pyright: ignore
            assert chain is not None
            answer = heeding_interrupts(lambda: chain.solve_via_data(program, data, solver_opts=options))
            if solver == "SCS" and answer["info"]["status_val"] == _SCS_INTERRUPTED:  # pyright: ignore
                raise KeyboardInterrupt  # SCS takes Ctrl-C for itself
            program.unpack_results(answer, chain, inverse)
    except cp.SolverError:
        return None, Status.FAILED, f"the SDP solver {solver} broke down; use the default method, gradient"
    remark = f"the SDP solver {solver} reports {program.status!r}"
    if program.status == cp.OPTIMAL:
        return rate * np.asarray(w.value), Status.OPTIMAL, remark
    weights, status = (None, Status.FAILED) if w.value is None else (rate * w.value, Status.INACCURATE)
    return weights, status, f"{remark}; use the default method, gradient"


def _factor(Lo: Floats | None, n: int) -> Floats:
    """F with FᵀF = L_o up to a factor, with no more rows than its rank. The identity serves for the default output."""
    if Lo is None:
        return np.eye(n)
    values, vectors = np.linalg.eigh(Lo)
    kept = values > 1e-12 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept] / values[-1])).T
