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
    """A, and the matrices that take noise in and positions out, or velocities if the system asks for those."""
    n, agent = system.n, system.agent
    a, k = (np.array([np.broadcast_to(each, n) for each in polynomial], float).T for polynomial in (agent.a, agent.k))
    a = [np.trim_zeros(own, "b") for own in a]
    headway = np.broadcast_to(agent.headway, n)
    # A node's states are its position and the derivatives of that.
    starts = np.cumsum([0] + [len(own) - 1 for own in a])
    agents = starts[-1]
    states = np.eye(agents)
    into = states[:, starts[1:] - 1] / np.array([[own[-1] for own in a]])
    leaders = np.zeros(n) if system.leaders is None else np.asarray(system.leaders)
    moves = leaders < np.inf  # the reference is zero, and listens to nobody

    def of_node(node, polynomial):
        polynomial = np.trim_zeros(np.asarray(polynomial, float), "b")
        assert len(polynomial) < len(a[node]), "that derivative is no state"
        return moves[node] * polynomial @ states[starts[node] : starts[node] + len(polynomial)]

    def own_term(node):
        return of_node(node, np.convolve(k[node], [1, headway[node]]))

    # Who listens, to which mix of states, how late.
    paths = [(gain * into[:, i], -own_term(i), tau) for i, gain in enumerate(leaders) if 0 < gain < np.inf]
    latency = np.zeros(len(system.edges)) if system.latency is None else np.asarray(system.latency)
    is_mutual = system.own_latency and not (system.directed or agent.is_unlike or headway.any())
    for (j, i), w, lag in zip(np.asarray(system.edges), np.asarray(system.weights), latency, strict=True):
        if is_mutual:
            paths.append((w * (into[:, i] - into[:, j]), of_node(j, k[i]) - own_term(i), tau + lag))
            continue
        for s, t in [(j, i)] if system.directed else [(j, i), (i, j)]:
            if system.own_latency:
                paths.append((w * into[:, t], of_node(s, k[t]) - own_term(t), tau + lag))
            else:
                paths += [(w * into[:, t], of_node(s, k[t]), tau + lag), (w * into[:, t], -own_term(t), tau)]
    for (i, j), p in zip(*map(np.asarray, system.physical or ((), ())), strict=True):
        paths.append((p * (into[:, i] - into[:, j]), of_node(j, [1]) - of_node(i, [1]), 0))

    companions = [np.vstack([np.eye(len(own) - 1)[1:], -own[:-1] / own[-1]]) for own in a]
    blocks = [_pade(delay, order) for *_, delay in paths]
    A = scipy.linalg.block_diag(*companions, *(block[0] for block in blocks))
    first = agents
    for (listeners, mix, _), (_, b, c, d) in zip(paths, blocks, strict=True):
        own, first = slice(first, first + len(b)), first + len(b)
        A[own, :agents] = np.outer(b, mix)
        A[:agents, own] = np.outer(listeners, c)
        A[:agents, :agents] += d * np.outer(listeners, mix)
    rest = (0, len(A) - agents)
    B = np.pad(into, (rest, (0, 0)))
    C = np.pad(states[starts[:-1] + system.output_derivative], ((0, 0), rest))
    kept = np.pad(np.repeat(moves, np.diff(starts)), rest, constant_values=True)
    return A[kept][:, kept], B[kept], C[:, kept]


def _drift_radius(system):
    """Roots within it belong to the drift, which a network with leaders has not."""
    return 1e-5 if system.leaders is None else -1


def rho(system, tau, output=None, noise=None, order=8):
    """ρ_ss by a Lyapunov equation, with the drift that no output sees split off; +inf if unstable."""
    A, B, C = realise(system, tau, order)
    positions = realise(system.changed(output_derivative=0), tau, order)[2] if system.output_derivative else C
    centring = np.eye(system.n) - (system.leaders is None) / system.n
    C = (centring if output is None else output) @ C
    B = B if noise is None else B @ (np.diag(noise) if np.ndim(noise) == 1 else noise)
    T, Q, drift = scipy.linalg.schur(A, sort=lambda re, im: math.hypot(re, im) < _drift_radius(system))
    if abs(centring @ positions @ Q[:, :drift]).max(initial=0) > 1e-6:  # the nodes drift apart
        return math.inf
    T, B, C = T[drift:, drift:], Q[:, drift:].T @ B, C @ Q[:, drift:]
    if T.diagonal().max() >= -1e-11:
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


def random_plant(seed, n=4):
    """Unlike agents with some of: a physical layer, a headway, lags, leaks, arcs, latencies, leaders and velocities.

    They may be undamped, or lightly damped, and many are unstable.
    """
    rng = np.random.default_rng([seed, 36])

    def maybe(chance=0.5):
        return rng.random() < chance

    def each(low, high):
        return rng.uniform(low, high, n if maybe(0.75) else None)

    has_lines = maybe()
    if maybe(0.2):
        agent = jd.Agent((each(-0.1, 0.4) * (rng.random(n) < 0.4) * maybe(), each(0.5, 2)), (each(0.5, 1.5),))
    else:
        damping = rng.choice([0, 0.01, 0.1, 1]) * each(0.5, 1.5)
        position = 0.0 if has_lines and maybe() else each(0.3, 1)
        agent = jd.Agent.second_order(position, each(0.8, 2), damping, each(0.5, 2))
    if maybe(0.4):
        agent = agent.with_lag(each(0.05, 0.3))
        agent = agent.with_headway(each(0, 1) * (rng.random(n) < 0.7)) if maybe(0.7) else agent
    leaders = np.where(np.arange(n) == 0, rng.choice([np.inf, 0.7]), 0.0) if maybe(0.3) else None
    model = {"agent": agent, "leaders": leaders, "own_latency": maybe(0.7), "directed": maybe(0.3)}
    model["output_derivative"] = int(len(agent.a) > 2 and maybe(0.4))
    system = random_system(seed, n, int(rng.integers(3)), latency=0.08 * maybe(0.4), **model)
    if not has_lines:
        return system
    lines = random_system(seed + 1, n, 1, latency=0)
    kept = np.flatnonzero(rng.random(len(system.edges)) < 0.6)
    links = [
        None if part is None else np.asarray(part)[kept] for part in (system.edges, system.weights, system.latency)
    ]
    return jd.System(n, *links, physical=(np.asarray(lines.edges), 4 * np.asarray(lines.weights)), **model)
