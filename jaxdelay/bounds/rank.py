"""A bound for a few new links, from their rank. The relaxation spreads k links over all pairs; whole links cannot.

Let H = G^½ and L_o = F Fᵀ. For any matrix W, no k links lower Tr[L_o G] by more than

    (the k largest eigenvalues of WᵀW) + (the k largest w_e ‖(HF - W)ᵀ H b_e‖²)

The rest of ρ_ss is convex, so it lies above its tangent. Both sums are smoothed and minimised over W, and every W is
a proof. Early stages take only the columns where HF weighs most, at a cost of n² and not n³; the others do well at
W = HF. The last stage takes all, and it alone counts as proof.
"""

from contextlib import suppress
from functools import reduce

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from jaxdelay.compute.backend import eager_or_compiled, matmul, numpy_standing_in, on_host
from jaxdelay.compute.linalg import eigh
from jaxdelay.evaluate.dense.host import laplacian_on_host, spectrum_of
from jaxdelay.search.candidates import Floats, Links
from jaxdelay.search.engine.inverses import Matrices
from jaxdelay.search.grids import LinkList, Matrix
from jaxdelay.search.interface import SearchTask

_FEWEST_STEPS = 20
_MOST_STEPS = 50
_SOFTNESS = (1.5, 0.5, 0.15, 0.05)  # of each stage, over its steps, as a share of a link's typical gain
_MOST_CONDITION = 1e9


def rank_bound(
    task: SearchTask, matrices: Matrices, values: Floats, links: Links, k: int, shares: Floats, work: float
) -> float:
    """A lower bound on ρ_ss after any k of these new links, within the limits. 0 if `work` is too little.

    `values` are the network's eigenvalues. The tangent is taken where the links have these `shares` of their weights.
    """
    n = matrices.n
    steps = min(int(work / (1e6 + n**2 * (0.4 * n + 0.6 * k + 100) + 100 * len(links.edges))), _MOST_STEPS)
    if not 0 < k < len(values) or steps < _FEWEST_STEPS or values[-1] > _MOST_CONDITION * values[0]:
        return 0.0
    level, slopes = _tangent(task, matrices, links, shares)
    values, vectors = _modes(matrices)
    ceiling = task.ceiling
    if ceiling < np.inf:  # a link that breaks the headroom by itself does so in any company
        to_margin = _product(vectors / (ceiling * (1 + 1e-8) - values), vectors.T)
        fits = links.weights * _across(to_margin, links) < 1
        links = links.take(fits)
        slopes = slopes[fits]
    H = vectors / np.sqrt(values)
    if matrices.Lo is None:
        variances = 1 / values[::-1]
        basis = np.eye(len(values))[:, ::-1]
    else:
        variances, basis = _eigh(_product(H.T, matrices.Lo, H))
    HF = (basis * np.sqrt(variances.clip(0)))[:, ::-1]
    fall = _least_fall(task, links, k, H, HF, -2 * links.weights * slopes, steps) if len(slopes) else 0.0
    rounding = 1e-12 + 1e-14 * values[-1] / values[0]
    return float(level + (variances.sum() - fall) / 2) * (1 - rounding)


def _modes(matrices: Matrices) -> tuple[Floats, Floats]:
    spectrum = spectrum_of(matrices.L, None, matrices.subspace, vectors=True)
    return np.asarray(spectrum.values), np.asarray(spectrum.vectors)


def _tangent(task: SearchTask, matrices: Matrices, links: Links, shares: Floats) -> tuple[float, Floats]:
    """The tangent of ρ_ss - ½ Tr[L_o G]: its value where no link is added, and its slope in each link's weight."""
    added = shares * links.weights
    with numpy_standing_in(True):
        changed = matrices.changed(LinkList(*links.edges.T), added)
    values, Q = _modes(changed)
    if not values[-1] < task.model.ceiling(task.tau):
        return _tangent(task, matrices, links, 0 * shares)
    measure, tau = task.model.closed_form(task.tau)
    seen = np.eye(len(values)) if matrices.Lo is None else _product(Q.T, matrices.Lo, Q)
    value = measure.polynomial(tau, seen.trace(), seen.diagonal() @ values)
    kernel = np.full(seen.shape, measure.polynomial(tau, 0, 1))
    for factor, offset, slope in measure.terms(tau)[1:]:
        resolvent = 1 / (offset + slope * values)
        value += factor * seen.diagonal() @ resolvent
        kernel -= factor * slope * np.outer(resolvent, resolvent)
    slopes = _across(_product(Q, seen * kernel, Q.T), links)
    return float(value - slopes @ added), slopes


def _least_fall(task: SearchTask, links: Links, k: int, H: Floats, HF: Floats, fixed: Floats, steps: int) -> float:
    """The least bound on the fall that the steps find. The count, the budget and the ports enter by multipliers."""
    candidates = task.candidates
    n, modes = H.shape
    i, j = links.edges.T
    flat = i * n + j
    ports = np.full(n, k) if candidates.ports is None else candidates.ports.clip(0, k)
    has_ports = ports < k
    # Prices are scaled so that the budget is k, and gains so that a link's is about 1.
    prices = np.zeros(len(i))
    if candidates.budget and links.prices is not None:
        prices = links.prices * k / candidates.spendable
    budget = k * prices.any()
    unit = np.sum(HF[:, :k] ** 2) / (2 * k)
    HF = HF / np.sqrt(unit)
    fixed = fixed / unit
    best = np.inf

    def smoothed(point: Floats, softness: float) -> tuple[float, Floats]:
        nonlocal best
        # The multipliers are squares, which keeps them from going negative.
        roots = point[: n + 3]
        W = point[n + 3 :].reshape(modes, -1)
        for_rank, for_count, for_budget = roots[:3] ** 2
        for_ports = roots[3:] ** 2 * has_ports
        spent = for_budget * budget + for_ports @ ports
        squares, axes = _eigh(_product(W.T, W))
        Y = _product(H, HF[:, : W.shape[1]] - W)
        gram = _product(Y, Y.T)
        gains = links.weights * (gram.diagonal()[i] + gram.diagonal()[j] - 2 * gram.ravel()[flat]) + fixed
        gains -= for_budget * prices
        if has_ports.any():
            gains -= for_ports[i] + for_ports[j]
        if W.shape == HF.shape:
            top = np.partition(gains, len(gains) - k)[-k:] if len(gains) > k else gains
            best = min(best, squares[-k:].sum() + top.clip(0).sum() + spent)

        # The sum of the k largest is the least of k t + Σ (x - t)⁺, and softplus smooths the positive part.
        active = np.flatnonzero(gains > for_count - 30 * softness)
        over_rank = (squares - for_rank) / softness
        over_count = (gains[active] - for_count) / softness
        excess = softness * (np.logaddexp(0, over_rank).sum() + np.logaddexp(0, over_count).sum())
        axis_shares = expit(over_rank)
        link_shares = expit(over_count)
        pull = _product(laplacian_on_host(n, links.edges[active], link_shares * links.weights[active]), Y)
        spare_ports = (ports - np.bincount(links.edges[active].ravel(), link_shares.repeat(2), n)) * has_ports
        spare = np.r_[k - axis_shares.sum(), k - link_shares.sum(), budget - link_shares @ prices[active], spare_ports]
        in_W = _product(W, axes * axis_shares, axes.T) - _product(H.T, pull)
        gradient = 2 * np.r_[roots * spare, in_W.ravel()]
        return k * (for_rank + for_count) + spent + excess, gradient

    roots = np.r_[0.3, 0.5, 0.3, np.full(n, 0.1)]
    leading = 2 * k + 10
    W = HF * np.where(np.arange(modes) < leading, 0.5, 1)
    options = {"maxfun": steps, "ftol": 0, "gtol": 0}
    for columns, softness in zip((leading, leading, leading, n), _SOFTNESS, strict=True):
        point = np.r_[roots, W[:, :columns].ravel()]
        with suppress(np.linalg.LinAlgError):
            point = minimize(smoothed, point, (softness / steps,), "L-BFGS-B", jac=True, options=options).x
        roots = point[: n + 3]
        W[:, :columns] = point[n + 3 :].reshape(modes, -1)
    return best * unit


# All the work of order n³ goes through these two, which send large matrices to an accelerator if there is one.


def _product(*factors: Floats) -> Floats:
    return np.asarray(_multiplied(*factors))


def _eigh(matrix: Floats) -> tuple[Floats, Floats]:
    values, vectors = _decomposed(matrix)
    return np.asarray(values), np.asarray(vectors)


@eager_or_compiled
def _multiplied(*factors: Matrix) -> Matrix:
    return reduce(matmul, factors)


@eager_or_compiled
def _decomposed(matrix: Matrix) -> tuple[Matrix, Matrix]:
    values, vectors = np.linalg.eigh(matrix) if on_host() else eigh(matrix)
    return values, vectors


def _across(matrix: Floats, links: Links) -> Floats:
    i, j = links.edges.T
    return matrix[i, i] + matrix[j, j] - 2 * matrix[i, j]
