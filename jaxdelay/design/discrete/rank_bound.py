"""A bound for a few new links, from their rank. The relaxation spreads k links over all pairs; whole links cannot.

Let H = G^½ and L_o = F Fᵀ. For any matrix W, no k links lower Tr[L_o G] by more than

    (the k largest eigenvalues of WᵀW) + (the k largest w_e ‖(HF - W)ᵀ H b_e‖²)

The rest of ρ_ss is convex, so it lies above its tangent. Both sums are smoothed and minimised over W, and every W is
a proof. Early stages take only the columns where HF weighs most, at a cost of n² and not n³; the others do well at
W = HF. The last stage takes all, and it alone counts as proof.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from jaxdelay.design.discrete.searcher import Searcher
from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.links import Floats
from jaxdelay.measure.poles import EXACT, HALF_PI
from jaxdelay.measure.spectral.host import laplacian_on_host, spectrum_of

_FEWEST_STEPS, _MOST_STEPS = 20, 50
_SOFTNESS = (1.5, 0.5, 0.15, 0.05)  # of each stage, over its steps, as a share of a link's typical gain
_MOST_CONDITION = 1e9


def rank_bound(searcher: Searcher, k: int, shares: Floats, work: float) -> float:
    """A lower bound on ρ_ss after any k of the searcher's new links, within its limits. 0 if `work` is too little.

    The tangent is taken where the links have these `shares` of their weights, at which the network must be stable.
    """
    problem, n, indices = searcher.problem, searcher.problem.network.n, np.flatnonzero(searcher.weights)
    values = problem.spectrum.values
    steps = min(int(work / (1e6 + n**2 * (0.4 * n + 0.6 * k + 100) + 100 * len(indices))), _MOST_STEPS)
    if not 0 < k < n - 1 or steps < _FEWEST_STEPS or values[-1] > _MOST_CONDITION * values[0]:
        return 0.0
    problem.report("tightening the bound", 0, 1)
    links, spectrum = searcher.links(indices), spectrum_of(problem.L, vectors=True)
    level, slopes = _tangent(searcher, links, shares.ravel()[indices])
    values, vectors = np.asarray(spectrum.values), np.asarray(spectrum.vectors)
    if problem.tau:  # a link that breaks the headroom by itself does so in any company
        to_margin = (vectors / (HALF_PI * (1 + 1e-8) / problem.longest_delay - values)) @ vectors.T
        fits = links.weights * _across(to_margin, links) < 1
        links, slopes = links.take(fits), slopes[fits]
    H = vectors / np.sqrt(values)
    loudness, basis = (
        (1 / values[::-1], np.eye(n - 1)[:, ::-1]) if problem.Lo is None else np.linalg.eigh(H.T @ problem.Lo @ H)
    )
    HF = (basis * np.sqrt(loudness.clip(0)))[:, ::-1]
    fall = _least_fall(searcher, links, k, H, HF, -2 * links.weights * slopes, steps) if len(slopes) else 0.0
    return float(level + (loudness.sum() - fall) / 2) * (1 - 1e-12 - 1e-14 * values[-1] / values[0])


def _tangent(searcher: Searcher, links: Links, shares: Floats) -> tuple[float, Floats]:
    """The tangent of ρ_ss - ½ Tr[L_o G]: its value where no link is added, and its slope in each link's weight."""
    problem, added = searcher.problem, shares * links.weights
    spectrum = spectrum_of(problem.L + laplacian_on_host(problem.network.n, links.edges, added), vectors=True)
    values, Q = np.asarray(spectrum.values), np.asarray(spectrum.vectors)
    if not problem.tau * values[-1] < HALF_PI:
        return _tangent(searcher, links, 0 * shares)
    seen = np.eye(len(values)) if problem.Lo is None else Q.T @ problem.Lo @ Q
    terms = [(factor, slope, 1 / (offset + slope * values)) for factor, offset, slope in EXACT.terms(problem.tau)[1:]]
    slopes = _across(Q @ (seen * sum(-factor * slope * np.outer(r, r) for factor, slope, r in terms)) @ Q.T, links)
    return float(sum(factor * seen.diagonal() @ r for factor, _, r in terms) - slopes @ added), slopes


def _least_fall(searcher: Searcher, links: Links, k: int, H: Floats, HF: Floats, fixed: Floats, steps: int) -> float:
    """The least bound on the fall that the steps find. The count, the budget and the ports enter by multipliers."""
    (n, _), (i, j), candidates = H.shape, links.edges.T, searcher.candidates
    ports = np.full(n, k) if candidates.ports is None else candidates.ports.clip(0, k)
    prices = np.zeros(len(i)) if not candidates.budget or links.prices is None else links.prices * k / candidates.budget
    unit, best, budget = np.sum(HF[:, :k] ** 2) / (2 * k), np.inf, k * prices.any()
    HF, fixed, flat, has_ports = HF / np.sqrt(unit), fixed / unit, i * n + j, ports < k

    def smoothed(point: Floats, softness: float) -> tuple[float, Floats]:
        nonlocal best
        roots, W = point[: n + 3], point[n + 3 :].reshape(n - 1, -1)
        (for_rank, for_count, for_budget), for_ports = roots[:3] ** 2, roots[3:] ** 2 * has_ports
        Y, (squares, axes) = H @ (HF[:, : W.shape[1]] - W), np.linalg.eigh(W.T @ W)
        gram, spent = Y @ Y.T, for_budget * budget + for_ports @ ports
        gains = links.weights * (gram.diagonal()[i] + gram.diagonal()[j] - 2 * gram.ravel()[flat]) + fixed
        gains -= for_budget * prices + (for_ports[i] + for_ports[j] if has_ports.any() else 0)
        if W.shape == HF.shape:
            top = np.partition(gains, len(gains) - k)[-k:] if len(gains) > k else gains
            best = min(best, squares[-k:].sum() + top.clip(0).sum() + spent)

        active = np.flatnonzero(gains > for_count - 30 * softness)
        over_rank, over_count = (squares - for_rank) / softness, (gains[active] - for_count) / softness
        excess = softness * (np.logaddexp(0, over_rank).sum() + np.logaddexp(0, over_count).sum())
        p, x = expit(over_rank), expit(over_count)
        pull = laplacian_on_host(n, links.edges[active], x * links.weights[active]) @ Y
        spare_ports = (ports - np.bincount(links.edges[active].ravel(), x.repeat(2), n)) * has_ports
        spare = np.r_[k - p.sum(), k - x.sum(), budget - x @ prices[active], spare_ports]
        gradient = 2 * np.r_[roots * spare, (W @ (axes * p) @ axes.T - H.T @ pull).ravel()]
        return k * (for_rank + for_count) + spent + excess, gradient

    roots, leading = np.r_[0.3, 0.5, 0.3, np.full(n, 0.1)], 2 * k + 10
    W, options = HF * np.where(np.arange(n - 1) < leading, 0.5, 1), {"maxfun": steps, "ftol": 0, "gtol": 0}
    for columns, softness in zip((leading, leading, leading, n), _SOFTNESS, strict=True):
        point = np.r_[roots, W[:, :columns].ravel()]
        with suppress(np.linalg.LinAlgError):
            point = minimize(smoothed, point, (softness / steps,), "L-BFGS-B", jac=True, options=options).x
        roots, W[:, :columns] = point[: n + 3], point[n + 3 :].reshape(n - 1, -1)
    return best * unit


def _across(matrix: Floats, links: Links) -> Floats:
    i, j = links.edges.T
    return matrix[i, i] + matrix[j, j] - 2 * matrix[i, j]
