"""The usual ways to do jaxdelay's jobs, for the benchmark to race against. None of them uses JAX."""

import importlib
import itertools
import sys
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Edges = NDArray[np.int64]
C1 = -0.01


def connected_gnm(n: int, m: int, seed: int = 0) -> nx.Graph:
    """The first connected random graph of this seed, drawn as for a built-in network."""
    for attempt in itertools.count(seed, 10**8):
        graph = nx.gnm_random_graph(n, m, seed=attempt)
        if nx.is_connected(graph):
            return graph
    raise AssertionError


def dense_laplacian(graph: nx.Graph) -> Matrix:
    adjacency = nx.to_numpy_array(graph)
    return np.diag(adjacency.sum(axis=1)) - adjacency


def rho_by_eigenvalues(L: Matrix, tau: float) -> float:
    modes = np.linalg.eigvalsh(L)[1:]
    if 2 * tau * modes[-1] >= np.pi:
        return np.inf
    return float(np.sum(np.cos(tau * modes) / (1 - np.sin(tau * modes)) / modes) / 2)


def values_and_slopes(laplacians: Matrix, edges: Edges, tau: float) -> tuple[Matrix, Matrix]:
    """ρ_ss of each of a batch of stable networks, and its derivatives in the weights of their links."""
    values, vectors = np.linalg.eigh(laplacians)
    modes = values[:, 1:]
    shapes = vectors[:, :, 1:]
    variances = np.cos(tau * modes) / (1 - np.sin(tau * modes)) / modes / 2
    in_modes = variances * (tau / np.cos(tau * modes) - 1 / modes)
    in_L = (shapes * in_modes[:, None, :]) @ shapes.mT
    member = np.arange(len(edges))[:, None]
    i = edges[..., 0]
    j = edges[..., 1]
    return variances.sum(axis=1), in_L[member, i, i] + in_L[member, j, j] - 2 * in_L[member, i, j]


class _Inverse:
    """An inverse and its square under Sherman-Morrison updates."""

    def __init__(self, matrix: Matrix) -> None:
        self.first = np.linalg.inv(matrix)
        self.second = self.first @ self.first

    def forms(self, i: Any, j: Any) -> list[Matrix]:
        return [X.diagonal()[i] + X.diagonal()[j] - 2 * X[i, j] for X in (self.first, self.second)]

    def add(self, i: int, j: int, amount: float) -> None:
        column = self.first[i] - self.first[j]
        squared = self.second[i] - self.second[j]
        scaled = column * amount / (1 + amount * (column[i] - column[j]))
        squared -= scaled * (column @ column) / 2
        self.first -= np.outer(scaled, column)
        self.second -= np.stack([scaled, squared], axis=1) @ np.stack([squared, scaled])


def paper_greedy(L: Matrix, tau: float, links: NDArray[np.int64], weight: float, k: int) -> float:
    """ρ_ss after the paper's Simple Greedy adds `weight` to at most k of `links`."""
    n = len(L)
    i, j = links.T.copy()
    L = L.copy()
    slow = _Inverse(L + 1 / n)
    fast = _Inverse(np.pi / 2 * np.eye(n) - tau * L)
    taken = np.zeros(len(links), bool)
    for _ in range(k):
        g, g2 = slow.forms(i, j)
        r, r2 = fast.forms(i, j)
        connected = 1 + weight * g
        stable = 1 - tau * weight * r
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = weight * (g2 / connected / 2 - tau**2 * (2 / np.pi * r2 / stable + C1))
        gains[taken | (connected < 1e-9) | (stable <= 0)] = -np.inf
        best = gains.argmax()
        if gains[best] <= 0:
            break
        ends = links[best]
        taken[best] = True
        slow.add(i[best], j[best], weight)
        fast.add(i[best], j[best], -tau * weight)
        L[np.ix_(ends, ends)] += weight * np.array([[1, -1], [-1, 1]])
    return rho_by_eigenvalues(L, tau)


def paper_sdp(graph: nx.Graph, tau: float, solver: str, total: float | None = None, headroom: float = 0.0) -> float:
    """ρ_ss after the paper's reweighting SDP, at the solver's default accuracy. The variables are τw."""
    import cvxpy as cp

    incidence = nx.incidence_matrix(graph, oriented=True)
    n = len(graph)
    m = graph.number_of_edges()
    eye = np.eye(n)
    x = cp.Variable(m, nonneg=True)
    scaled = incidence @ cp.diag(x) @ incidence.T
    slow = cp.Variable((n, n), symmetric=True)
    fast = cp.Variable((n, n), symmetric=True)
    cones = [cp.bmat([[X, eye], [eye, A]]) >> 0 for X, A in ((slow, scaled + 1 / n), (fast, np.pi / 2 * eye - scaled))]
    cost = cp.trace(slow) + 4 / np.pi * cp.trace(fast) + 2 * C1 * cp.sum(x)
    budget: Any = cp.sum(x) <= tau * (total or m)
    if headroom:
        cones.append(np.pi / 2 / (1 + headroom) * eye - scaled >> 0)
    cp.Problem(cp.Minimize(cost), [budget, *cones]).solve(solver)
    return rho_by_eigenvalues(np.asarray(scaled.value) / tau, tau)


def pade_route(L: Matrix, tau: float, order: int = 4) -> float:
    """ρ_ss from python-control: a Padé delay on every channel, in time rescaled so that τ = 1, then the H2 norm."""
    import control
    from scipy.linalg import helmert

    basis = helmert(len(L))
    size = len(basis)
    delay: Any = control.ss(control.tf(*control.pade(1.0, order)))
    delays = control.ss(*(np.kron(np.eye(size), part) for part in (delay.A, delay.B, delay.C, delay.D)))
    integrators = control.ss(np.zeros((size, size)), np.eye(size), np.eye(size), 0)
    coupling: Any = control.ss([], [], [], tau * basis @ L @ basis.T)
    return tau * float(control.norm(control.feedback(integrators, coupling * delays), 2)) ** 2


def plant_by_pade(
    L: Matrix, P: Matrix, inertia: Matrix, damping: Matrix, gains: tuple[Matrix, Matrix], tau: float, derivative: int
) -> float:
    """Second-order agents, with a Padé approximant before each that hears a link, by a Lyapunov equation."""
    import scipy.linalg

    n = len(L)
    order = 14
    # The continued fraction of tanh keeps so high an order well conditioned.
    rungs = np.diag(tau / 2 / np.sqrt(4 * np.arange(1, order) ** 2 - 1), 1)
    port = np.sqrt(tau) * np.eye(order)[0]
    inner = np.linalg.inv(rungs - rungs.T - np.outer(port, port) / 2)
    hears = np.eye(n)[L.diagonal() > 0]
    command = -hears @ np.hstack([gain[:, None] * L for gain in gains])
    into = np.vstack([np.zeros((n, n)), np.diag(1 / inertia)])
    plant = np.eye(2 * n, k=n) - into @ np.hstack([P, np.diag(damping)])
    each = np.eye(len(hears))
    A = np.block(
        [
            [
                plant + (1 + port @ inner @ port) * into @ hears.T @ command,
                into @ hears.T @ np.kron(each, port @ inner),
            ],
            [np.kron(each, (inner @ port)[:, None]) @ command, np.kron(each, inner)],
        ]
    )
    # The common position drifts, and no output sees it. Pulling it back makes A stable, and changes nothing else.
    A[:n, :n] -= 1 / n
    B = np.pad(into, ((0, len(A) - 2 * n), (0, 0)))
    seen = slice(derivative * n, derivative * n + n)
    covariance = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)[seen, seen]
    return float(np.trace(covariance) - covariance.sum() / n)


def complex_inverses(L: Matrix, count: int) -> float:
    """As much work as a plain rule over so many frequencies."""
    return sum(abs(np.linalg.inv(L + 1j * omega * np.eye(len(L))).trace()) for omega in np.linspace(1, 2, count))


def rho_by_quadrature(power: Callable[[float], float], unit: float) -> float:
    """(1/π) ∫ power(ω) dω, octave by octave around this frequency. Past the last, the power falls like 1/ω²."""
    from scipy.integrate import quad

    ends = [0, *(unit * 2.0 ** np.arange(-8, 11))]
    pieces = [
        quad(power, low, high, limit=500, epsrel=1e-7, full_output=True)[0] for low, high in itertools.pairwise(ends)
    ]
    return (sum(pieces) + ends[-1] * power(ends[-1])) / np.pi


def trace_by_lu(n: int, edges: Edges) -> float:
    """Tr L⁺ for unit weights, from SciPy's sparse LU with one node grounded, and a solve to each node."""
    from scipy.sparse import csc_array, csgraph
    from scipy.sparse.linalg import splu

    half = csc_array((np.ones(len(edges)), tuple(edges.T)), shape=(n, n))
    grounded = csc_array(csgraph.laplacian(half + half.T))[1:, 1:]
    solve = splu(grounded, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    trace = sum(solve(np.eye(n - 1, 32, -first)).trace(-first) for first in range(0, n - 1, 32))
    return trace - solve(np.ones(n - 1)).sum() / n


def cholmod_factorisation(n: int, edges: Edges) -> Callable[[], float]:
    """One numerical factorisation of L + I by CHOLMOD, in an order by METIS that is found beforehand."""
    from scipy.sparse import csc_array, csgraph, eye_array

    cholmod: Any = importlib.import_module("sksparse.cholmod")
    half = csc_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), shape=(n, n))
    matrix = csc_array(csgraph.laplacian(half + half.T) + eye_array(n))
    if hasattr(cholmod, "analyze"):  # scikit-sparse before 0.5
        ordered = cholmod.analyze(matrix, ordering_method="metis")
        return lambda: ordered.cholesky(matrix).logdet()
    ordered = cholmod.CholeskyFactor(matrix, order="metis")
    return lambda: ordered.factorize(matrix).logdet()


def reweight_by_slsqp(n: int, edges: Edges, tau: float) -> float:
    """The least ρ_ss within a budget of one to a link, by SciPy's SLSQP with the exact gradient."""
    from scipy.optimize import LinearConstraint, minimize

    incidence = np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]]

    def value_and_gradient(weights: Matrix) -> tuple[float, Matrix]:
        values, vectors = np.linalg.eigh(incidence.T @ (weights[:, None] * incidence))
        values = values[1:]
        if values[0] < 1e-9 or 2 * tau * values[-1] >= np.pi:
            return 1e9, np.zeros(len(weights))
        terms = np.cos(tau * values) / (1 - np.sin(tau * values)) / values / 2
        slopes = terms * (tau / np.cos(tau * values) - 1 / values)
        return terms.sum(), (incidence @ vectors[:, 1:]) ** 2 @ slopes

    m = len(edges)
    budget = LinearConstraint(np.ones(m), ub=m)
    options = {"ftol": 1e-7, "maxiter": 500}
    limits = {"bounds": [(0, None)] * m, "constraints": budget}
    return minimize(value_and_gradient, np.ones(m), jac=True, method="SLSQP", options=options, **limits).fun


def trace_by_trees(n: int, edges: Edges) -> float:
    """Tr L⁺ for unit weights, from NetworKit's approximate electrical closeness at its default accuracy."""
    import networkit

    networkit.engineering.setSeed(0, True)
    graph = networkit.Graph(n)
    for i, j in edges.tolist():
        graph.addEdge(i, j)
    return sum(networkit.centrality.ApproxElectricalCloseness(graph).run().getDiagonal())


def sweep_loop(networks: int, nodes: int, links: int, delays: NDArray[np.float64]) -> float:
    """The sum of ρ_ss over a sweep, with one call of eigvalsh to a case."""
    laplacians = (dense_laplacian(connected_gnm(nodes, links, seed)) for seed in range(networks))
    return sum(rho_by_eigenvalues(L, tau) for L in laplacians for tau in delays)


if __name__ == "__main__":  # as a process of its own, like the sweep that it races
    print(sweep_loop(int(sys.argv[1]), 50, 200, np.linspace(0, 0.05, 100)))


def sampled_formation(
    n: int, edges: Edges, gains: tuple[float, float], periods: NDArray[np.int64], period: float, loss: Matrix
) -> float:
    """ρ_ss of double integrators whose links are late by so many periods, by the moments of the stacked past states."""
    size = 2 * n * (1 + periods.max())
    centring = np.eye(n) - 1 / n
    inputs = np.zeros((size, n))
    inputs[: 2 * n] = np.kron([[period**2 / 2], [period]], centring)
    step = np.eye(size, k=-2 * n)
    step[: 2 * n, : 2 * n] = np.kron([[1, period], [0, 1]], centring)
    differences = np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]]
    terms = np.zeros((len(edges), size))
    for term, difference, late in zip(terms, differences, periods, strict=True):
        term[2 * n * late : 2 * n * (late + 1)] = np.kron(gains, difference)
    powers = [step - inputs @ differences.T @ ((1 - loss)[:, None] * terms)]
    while abs(powers[-1]).max() > 1e-8:
        powers.append(powers[-1] @ powers[-1])

    noise = np.ones(n)
    while True:
        moments = inputs * noise @ inputs.T / period
        for power in powers:
            moments += power @ moments @ power.T
        scatter = period * loss * (1 - loss) * np.sum(terms @ moments * terms, axis=1)
        with_losses = 1 + scatter @ abs(differences)
        if abs(with_losses - noise).max() < 1e-9:
            return float(np.trace(moments[:n, :n]))
        noise = with_losses
