"""Any sampled `System` by the second moments of its stacked past states. It shares no integral."""

import math

import numpy as np
import scipy.linalg
import state_space

import jaxdelay as jd


def _periods(delay, period):
    return math.ceil(delay / period - 1e-9)


def _stacked(system, tau):
    """The step without commands, the columns of the held inputs, the arcs as (listener, q, row, w), and the states."""
    n, agent, h = system.n, system.agent, float(system.period)
    a, k = (np.array([np.broadcast_to(each, n) for each in polynomial], float).T for polynomial in (agent.a, agent.k))
    a = [np.trim_zeros(own, "b") for own in a]
    headway = np.broadcast_to(agent.headway, n)
    leaders = np.zeros(n) if system.leaders is None else np.asarray(system.leaders)
    starts = np.cumsum([0] + [len(own) - 1 for own in a])
    width = starts[-1]
    m = len(system.edges)
    latency = np.zeros(m) if system.latency is None else np.asarray(system.latency)
    loss = np.zeros(m) if system.link_loss is None else np.asarray(system.link_loss)
    size = width * (1 + _periods(tau + latency.max(initial=0), h))

    step, into = np.eye(size, k=-width), np.zeros((size, n))
    for node in np.flatnonzero(leaders < np.inf):
        own, order = a[node], len(a[node]) - 1
        joint = np.eye(order + 1, k=1)
        joint[order - 1] = np.append(-own[:-1], 1) / own[-1]
        held = scipy.linalg.expm(h * joint)
        rows = slice(starts[node], starts[node + 1])
        step[rows, rows], into[rows, node] = held[:-1, :-1], held[:-1, -1]

    def state(node, polynomial, delay=0.0):
        polynomial = np.trim_zeros(np.asarray(polynomial, float), "b")
        row = np.zeros(size)
        first = width * _periods(delay, h) + starts[node]
        row[first : first + len(polynomial)] = polynomial
        return row

    def own_term(node, delay):
        return state(node, np.convolve(k[node], [1, headway[node]]), delay)

    q = 1 - float(system.packet_loss)
    arcs = [(i, q, -own_term(i, tau), gain) for i, gain in enumerate(leaders) if 0 < gain < np.inf]
    for (j, i), w, lag, lost in zip(np.asarray(system.edges), np.asarray(system.weights), latency, loss, strict=True):
        for tail, head in [(j, i)] if system.directed else [(j, i), (i, j)]:
            if leaders[head] < np.inf:
                row = state(tail, k[head], tau + lag) - own_term(head, tau + lag * system.own_latency)
                arcs.append((head, q * (1 - lost), row, w))
    levels = ((k * np.asarray(system.sensor_noise)) ** 2).sum(axis=1)
    seen = [np.array([state(node, np.eye(2)[power]) for node in range(n)]) for power in (0, system.output_derivative)]
    return step, into, arcs, levels, seen


def moments(system, tau, output=None, noise=None):
    """ρ_ss, the control effort and the nodes' covariance; +inf where the second moments grow."""
    n, h = system.n, float(system.period)
    step, into, arcs, levels, (positions, observed) = _stacked(system, tau)
    commands, sensed = np.zeros((n, len(step))), np.zeros(n)
    for head, q, row, w in arcs:
        commands[head] += q * w * row
        sensed[head] += q * w**2 * levels[head]
    centring = np.eye(n) - (system.leaders is None) / n
    unbounded = (math.inf, math.inf, np.full((n, n), math.inf))

    radius = 1e-5 if system.leaders is None else -1
    T, Q, drift = scipy.linalg.schur(step + into @ commands, sort=lambda re, im: math.hypot(re - 1, im) < radius)
    T, kept = T[drift:, drift:], Q[:, drift:]
    if abs(centring @ positions @ Q[:, :drift]).max(initial=0) > 1e-6 or abs(np.linalg.eigvals(T)).max() > 1 - 1e-10:
        return unbounded

    def under(drive):
        inputs = kept.T @ into
        return kept @ scipy.linalg.solve_discrete_lyapunov(T, inputs @ drive @ inputs.T / h) @ kept.T

    def scatter(P):
        return h * np.bincount(
            [arc[0] for arc in arcs], [q * (1 - q) * w**2 * row @ P @ row for _, q, row, w in arcs], n
        )

    B = np.eye(n) if noise is None else np.diag(noise) if np.ndim(noise) == 1 else noise
    drive = B @ B.T + np.diag(sensed)
    loop = np.array([scatter(under(np.diag(row))) for row in np.eye(n)]).T
    if abs(np.linalg.eigvals(loop)).max() >= 1:
        return unbounded
    added = np.linalg.solve(np.eye(n) - loop, scatter(under(drive)))
    P = under(drive + np.diag(added))
    covariance = centring @ observed @ P @ observed.T @ centring
    C = np.eye(n) if output is None else output
    return np.trace(C @ covariance @ C.T), np.trace(commands @ P @ commands.T) + (sensed + added).sum() / h, covariance


def random_controller(seed, n=4, period=0.05):
    """Like or unlike agents with some of: arcs, latencies, a headway, leaders, sensors and both kinds of loss."""
    rng = np.random.default_rng([seed, 37])

    def maybe(value, otherwise=None, chance=0.5):
        return value if rng.random() < chance else otherwise

    def each(low, high):
        return rng.uniform(low, high, n if is_unlike and rng.random() < 0.7 else None)

    is_unlike = rng.random() < 0.5
    order = rng.integers(1, 4)
    agent = jd.Agent((maybe(each(0, 1), 0.0, 0.2), each(0.6, 1.5)), (each(0.5, 1.5),))
    if order > 1:
        agent = jd.Agent.second_order(each(0.2, 0.8), each(0.8, 1.5), maybe(each(0.2, 1), 0.0), each(0.7, 1.4))
    if order > 2:
        agent = agent.with_lag(each(0.05, 0.2)).with_headway(maybe(each(0.1, 0.6), 0.0))
    base = state_space.random_system(seed, n, 2, directed=rng.random() < 0.4, latency=maybe(0.12, 0))
    leaders = maybe(np.r_[maybe(np.inf, 0.8), np.zeros(n - 2), maybe(0.5, 0.0)], chance=0.35)
    model = {"agent": maybe(agent, chance=0.9), "leaders": leaders, "own_latency": rng.random() < 0.7}
    gains = 1 if model["agent"] is None else len(agent.k)
    model |= {"sensor_noise": maybe(rng.uniform(0.1, 0.8, gains), 0.0), "output_derivative": maybe(gains - 1, 0, 0.2)}
    if period:
        model |= {"period": period, "packet_loss": maybe(0.2, 0.0, 0.4)}
        model |= {"link_loss": maybe(rng.uniform(0, 0.5, len(base.edges)), chance=0.4)}
    return jd.System(n, base.edges, base.weights, base.latency, directed=base.directed, **model)
