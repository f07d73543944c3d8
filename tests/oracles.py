"""Independent answers for the tests. Nothing here uses the package's formulas."""

import itertools

import networkx as nx
import numpy as np
import scipy.linalg
from scipy.integrate import quad


def dense(graph):
    return nx.laplacian_matrix(graph).toarray().astype(float)


def karate():
    return nx.Graph(nx.karate_club_graph().edges)


def random_graph(n, m, seed, decades=0.0):
    """A connected graph on 0..n-1, with weights spread over `decades`."""
    graph = next(filter(nx.is_connected, (nx.gnm_random_graph(n, m, seed=1000 * seed + s) for s in itertools.count())))
    weights = 10 ** (decades * (np.random.default_rng(seed).random(m) - 0.5))
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")
    return graph


def random_output(rows, n, seed=0):
    output = np.random.default_rng(seed).normal(size=(rows, n))
    return output - output.mean(axis=1, keepdims=True)


def margin(L):
    return np.pi / 2 / np.linalg.eigvalsh(L)[-1]


def with_link(L, i, j, weight):
    changed = L.copy()
    changed[[i, j, i, j], [i, j, j, i]] += [weight, weight, -weight, -weight]
    return changed


def rho(L, tau, output=None):
    """ρ_ss by the tangent formula."""
    values, vectors = np.linalg.eigh(L)
    values, vectors = values[1:], vectors[:, 1:]
    if values[0] < 1e-12 * values[-1] or tau * values[-1] >= np.pi / 2:
        return np.inf
    seen = 1 if output is None else np.sum((output @ vectors) ** 2, axis=0)
    return np.sum(seen * np.tan(np.pi / 4 + tau * values / 2) / (2 * values))


def frequency_integral(L, tau, output=None, noise=None):
    """ρ_ss as the energy of the transfer function from noise to output."""
    n = len(L)
    output = np.eye(n) - 1 / n if output is None else output
    noise = np.eye(n) if noise is None else noise
    noise = noise - noise.mean(axis=0, keepdims=True)
    top = np.linalg.eigvalsh(L)[-1]

    def energy(omega):
        response = output @ np.linalg.solve(1j * omega * np.eye(n) + np.exp(-1j * omega * tau) * (L + top / n), noise)
        return np.sum(np.abs(response) ** 2)

    knots = top * np.r_[0, np.geomspace(0.01, 10, 12), np.linspace(20, 3000, 60)]
    body = sum(quad(energy, a, b, epsabs=0, epsrel=1e-9, limit=200)[0] for a, b in itertools.pairwise(knots))
    return (body + np.sum((output @ noise) ** 2) / knots[-1]) / np.pi


def best_subset(L, tau, links, k, output=None):
    """The least ρ_ss over all ways to apply at most k of `links`, each (i, j, signed weight)."""
    best = rho(L, tau, output)
    for size in range(1, k + 1):
        for subset in itertools.combinations(links, size):
            changed = L
            for link in subset:
                changed = with_link(changed, *link)
            best = min(best, rho(changed, tau, output))
    return best


def naive_greedy(L, tau, links, k, output=None):
    """Greedy by recomputing ρ_ss for every link, each (i, j, signed weight). Returns the links taken."""
    taken = []
    for _ in range(k):
        values = {link: rho(with_link(L, *link), tau, output) for link in links if link not in taken}
        best = min(values, key=values.get, default=None)
        if best is None or values[best] >= rho(L, tau, output):
            break
        taken.append(best)
        L = with_link(L, *best)
    return taken


def absent(graph, weight=1.0):
    return [(min(pair), max(pair), weight) for pair in nx.non_edges(graph)]


def present(graph):
    return [(min(u, v), max(u, v), -weight) for u, v, weight in graph.edges(data="weight", default=1.0)]


def check_design(design, output=None):
    """What must hold of every design: its numbers are those of its network, and its changes lead there."""
    graph = design.network.to_networkx()
    assert nx.is_connected(graph)
    assert np.isfinite(design.after)
    np.testing.assert_allclose(design.after, rho(dense(graph), design.tau, output), rtol=1e-7)
    np.testing.assert_allclose(design.margin_after, margin(dense(graph)), rtol=1e-9)
    assert design.hard_limit * (1 - 1e-12) <= design.lower_bound <= design.after
    replayed = design.original.to_networkx()
    for source, target, before, after in design.changes:
        assert replayed.get_edge_data(source, target, {"weight": 0})["weight"] == before != after
        replayed.add_edge(source, target, weight=after)
    np.testing.assert_allclose(dense(replayed), dense(graph), rtol=1e-12)


def best_within(graph, tau, links, k, prices=None, budget=np.inf, max_degree=np.inf, headroom=0, output=None):
    """The least ρ_ss over all ways to add at most k of `links` within the limits."""
    prices, best = np.zeros(len(links)) if prices is None else prices, np.inf

    def extend(L, degrees, first, left, funds):
        nonlocal best
        if margin(L) < (1 + headroom) * tau * (1 - 1e-9):
            return
        best = min(best, rho(L, tau, output))
        for e, (i, j, weight) in enumerate(links if left else []):
            if e >= first and prices[e] <= funds and max(degrees[i], degrees[j]) < max_degree:
                more = {**degrees, i: degrees[i] + 1, j: degrees[j] + 1}
                extend(with_link(L, i, j, weight), more, e + 1, left - 1, funds - prices[e])

    extend(dense(graph), dict(graph.degree), 0, k, budget)
    return best


def sampled_covariance(n, edges, weights, period, periods, loss=0.0, leaders=None, noise=None):
    """The steady covariance of sampled, lossy updates, from the second moments of the stacked past states.

    It is None where those grow without bound.
    """
    gains = np.zeros(n) if leaders is None else np.asarray(leaders, float)
    unit = np.eye(n)
    packets = [
        weight * np.outer(unit[i], unit[i] - unit[j])
        for ends, weight in zip(edges, weights, strict=True)
        for i, j in (ends, ends[::-1])
    ]
    packets += [gains[i] * np.outer(unit[i], unit[i]) for i in range(n) if 0 < gains[i] < np.inf]
    basis = scipy.linalg.null_space(np.ones((1, n))) if leaders is None else unit[:, gains < np.inf]
    size = basis.shape[1]

    def from_the_oldest(matrix):
        block = np.zeros((size * (periods + 1),) * 2)
        block[:size, -size:] = period * basis.T @ matrix @ basis
        return block

    mean = np.eye(size * (periods + 1), k=-size) - (1 - loss) * from_the_oldest(sum(packets))
    mean[:size, :size] += np.eye(size)
    step = np.kron(mean, mean) + loss * (1 - loss) * sum(np.kron(*[from_the_oldest(each)] * 2) for each in packets)
    sources = basis.T @ (unit if noise is None else np.diag(noise))
    drive = np.zeros_like(mean)
    drive[:size, :size] = period * sources @ sources.T
    drives = np.stack([drive.ravel(), np.eye(len(mean)).ravel()], axis=1)
    moments, under_full_noise = np.linalg.solve(np.eye(len(step)) - step, drives).T.reshape(2, *mean.shape)
    # Lyapunov's test: the moments settle exactly if those under noise on every state are positive definite.
    if np.linalg.eigvalsh(under_full_noise)[0] <= 0:
        return None
    return basis @ moments[:size, :size] @ basis.T
