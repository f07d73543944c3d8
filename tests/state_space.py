"""Any `System` as an ordinary state-space model, with a Padé approximant for each delay. It shares no integral."""

import math

import numpy as np
import scipy.linalg

import jaxdelay as jd


def _pade(delay, order):
    """(A, b, c, d) of the all-pass approximant, as a ladder that stays well conditioned at high orders."""
    if delay == 0:
        return np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    # The continued fraction of tanh is tridiagonal in the inverse of A.
    rungs = np.diag(delay / 2 / np.sqrt(4 * np.arange(1, order) ** 2 - 1), 1)
    port = math.sqrt(delay) * np.eye(order)[0]
    A = np.linalg.inv(rungs - rungs.T - np.outer(port, port) / 2)
    return A, A @ port, port @ A, 1 + port @ A @ port


def realise(system, tau, order=8):
    """A, and the matrices that take noise in and positions out."""
    n, (a, k) = system.n, ((0, 1), (1,)) if system.agent is None else (system.agent.a, system.agent.k)
    degree, lead = len(a) - 1, a[-1]
    companion = np.eye(degree, k=1)
    companion[-1] = -np.array(a[:-1]) / lead
    into, told = np.kron(np.eye(n), np.eye(degree)[-1:].T / lead), np.kron(np.eye(n), np.pad(k, (0, degree - len(k))))
    latency = np.zeros(len(system.edges)) if system.latency is None else np.asarray(system.latency)
    leaders = np.zeros(n) if system.leaders is None else np.asarray(system.leaders)
    e = np.diag(leaders < np.inf).astype(float)  # the reference is zero, and listens to nobody
    # Who listens, to which mix of nodes, how late.
    paths = [(gain * e[i], -e[i], tau) for i, gain in enumerate(leaders) if 0 < gain < np.inf]
    for (j, i), w, lag in zip(np.asarray(system.edges), np.asarray(system.weights), latency, strict=True):
        ends = [(j, i)] if system.directed else [(j, i), (i, j)]
        if system.own_latency:
            paths.append((w * (e[i] - (not system.directed) * e[j]), e[j] - e[i], tau + lag))
        else:
            paths += [path for s, t in ends for path in ((w * e[t], e[s], tau + lag), (w * e[t], -e[t], tau))]
    blocks = [_pade(delay, order) for *_, delay in paths]
    A = scipy.linalg.block_diag(np.kron(np.eye(n), companion), *(block[0] for block in blocks))
    agents = first = n * degree
    for (listeners, mix, _), (_, b, c, d) in zip(paths, blocks, strict=True):
        own, first = slice(first, first + len(b)), first + len(b)
        A[own, :agents] = np.outer(b, mix @ told)
        A[:agents, own] = np.outer(into @ listeners, c)
        A[:agents, :agents] += d * np.outer(into @ listeners, mix @ told)
    rest = (0, len(A) - agents)
    B = np.pad(into, (rest, (0, 0)))
    C = np.pad(np.kron(np.eye(n), np.eye(degree)[0]), ((0, 0), rest))
    moves = np.pad(np.repeat(leaders < np.inf, degree), rest, constant_values=True)
    return A[moves][:, moves], B[moves], C[:, moves]


def _drift_radius(system):
    """Roots within it belong to the drift, which a network with leaders has not."""
    return 1e-5 if system.leaders is None else -1


def rho(system, tau, output=None, noise=None, order=8):
    """ρ_ss by a Lyapunov equation, with the drift that no output sees split off; +inf if unstable."""
    A, B, C = realise(system, tau, order)
    C = (np.eye(system.n) - (system.leaders is None) / system.n if output is None else output) @ C
    B = B if noise is None else B @ (np.diag(noise) if np.ndim(noise) == 1 else noise)
    T, Q, drift = scipy.linalg.schur(A, sort=lambda re, im: math.hypot(re, im) < _drift_radius(system))
    T, B, C = T[drift:, drift:], Q[:, drift:].T @ B, C @ Q[:, drift:]
    if T.diagonal().max() >= 0:
        return math.inf
    gramian, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, -B @ B.T, tranb="T")
    return np.trace(C @ gramian @ C.T) / scale


def random_system(seed, n=5, extra=3, directed=False, latency=0.15, **model):
    """A random tree that leads away from node 0, with more links on top."""
    rng = np.random.default_rng(seed)
    tree = [(int(rng.integers(node)), node) for node in range(1, n)]
    others = [(j, i) for i in range(n) for j in range(n if directed else i) if i != j and (j, i) not in tree]
    edges = tree + [others[row] for row in rng.permutation(len(others))[:extra]]
    weights, lags = rng.uniform(0.5, 1.5, len(edges)), rng.uniform(0, latency or 0, len(edges))
    return jd.System(n, np.array(edges), weights, lags if latency else None, directed=directed, **model)


def growth_rate(system, tau, order=8):
    """The largest real part among the roots that are not the drift's."""
    roots = np.linalg.eigvals(realise(system, tau, order)[0])
    return roots[abs(roots) > _drift_radius(system)].real.max()
