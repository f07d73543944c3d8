"""Designs with leaders, a period and worst cases, judged one by one from each mode's variance."""

import itertools

import numpy as np

from oracles import dense, with_link


def mode_variances(values, tau, period):
    if period is None:
        lags = tau * values
        return np.cos(lags) / (2 * values * (1 - np.sin(lags))) if lags.max() < np.pi / 2 - 1e-9 else None
    ticks = np.ceil(tau / period - 1e-9) + 0.5
    if period * values.max() >= 2 * np.sin(np.pi / (4 * ticks)):
        return None
    angles = 2 * np.arcsin(period * values / 2)
    return np.cos(ticks * angles) / (2 * values * np.cos(angles / 2) * (1 - np.sin(ticks * angles)))


def covariance(L, gains, tau, period=None):
    """Of the nodes that move. None if the network is cut or unstable."""
    moving = gains < np.inf
    values, vectors = np.linalg.eigh((L + np.diag(np.where(moving, gains, 0)))[np.ix_(moving, moving)])
    if not gains.any():
        values, vectors = values[1:], vectors[:, 1:]
    variances = mode_variances(values, tau, period) if values[0] > 1e-9 else None
    if variances is None:
        return None
    whole = np.zeros_like(L)
    whole[np.ix_(moving, moving)] = (vectors * variances) @ vectors.T
    return whole


def rank(L, gains, tau, objective="total", period=None, output=None, headroom=0.0, noise=None, ignore_bridges=False):
    """The number of bridges if they count, and the objective. Both are infinite where it is not feasible."""

    def rho(L, gains):
        found = covariance(L, gains, tau, period)
        seen = output if noise is None else np.diag(noise)  # by duality
        return None if found is None else np.trace(found if seen is None else seen @ found @ seen.T)

    if covariance(L, gains, (1 + headroom) * tau, period) is None:
        return np.inf, np.inf
    if objective == "total":
        return 0, rho(L, gains)
    if objective == "worst-node":
        return 0, covariance(L, gains, tau, period).diagonal().max()
    cases = [rho(L, gains)]
    if objective == "worst-leader":
        rests = [np.where(np.arange(len(L)) == node, 0, gains) for node in np.flatnonzero(gains)]
        cases += [rho(L, rest) if rest.any() else None for rest in rests]
        return 0, np.inf if None in cases else max(cases)
    cases += [rho(with_link(L, i, j, L[i, j]), gains) for i, j in np.argwhere(np.triu(L, 1) < -1e-12)]
    for node in np.flatnonzero((gains > 0) & (gains < np.inf)):
        rest = np.where(np.arange(len(L)) == node, 0, gains)
        cases.append(rho(L, rest) if rest.any() else None)
    return 0 if ignore_bridges else cases.count(None), max(case for case in cases if case is not None)


def gains_of(graph, leaders):
    return np.array([(leaders or {}).get(node, 0.0) for node in graph], float)


def rank_of(design, **model):
    graph = design.network.to_networkx()
    return rank(dense(graph), gains_of(graph, design.leaders), design.tau, **model)


def subsets(items, k, least=0):
    return itertools.chain.from_iterable(itertools.combinations(items, size) for size in range(least, k + 1))


def best_links(graph, tau, links, k, leaders=None, **model):
    """The best rank after at most k of the links, each (i, j, signed weight)."""
    ranks = []
    for chosen in subsets(links, k):
        L = dense(graph)
        for link in chosen:
            L = with_link(L, *link)
        ranks.append(rank(L, gains_of(graph, leaders), tau, **model))
    return min(ranks)


def best_leaders(graph, tau, k, gain, leaders=None, costs=None, budget=np.inf, **model):
    """The best rank with at most k more leaders."""
    L = dense(graph)
    followers = [node for node in graph if node not in (leaders or {})]
    return min(
        rank(L, gains_of(graph, dict.fromkeys(chosen, gain) | (leaders or {})), tau, **model)
        for chosen in subsets(followers, k, least=0 if leaders else 1)
        if costs is None or sum(costs[node] for node in chosen) <= budget
    )
