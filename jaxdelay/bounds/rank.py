"""A bound for a few new links, from their rank. The relaxation spreads k links over all pairs; whole links cannot.

Let H = G^½ and L_o = F Fᵀ. For any matrix W, no k links lower Tr[L_o G] by more than

    (the k largest eigenvalues of WᵀW) + (the k largest w_e ‖(HF - W)ᵀ H b_e‖²)

The rest of ρ_ss is convex, so it lies above its tangent. Both sums are smoothed and minimised over W, and every W is
a proof. Early stages take only the columns where HF weighs most, at a cost of n² and not n³; the others do well at
W = HF. The last stage takes all, and it alone counts as proof.
"""

from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from jaxdelay.compute.arrays import Floats, matmul
from jaxdelay.compute.backend import eager_or_compiled, on_host
from jaxdelay.compute.linalg import eigh
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.matrices import laplacian_of
from jaxdelay.evaluate.dense.spectrum import spectrum_of
from jaxdelay.model.branches import Branches, Limits, across
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.parts import TRACES
from jaxdelay.stopping import time_is_up

_FEWEST_STEPS = 20
_MOST_STEPS = 50
_SOFTNESS = (1.5, 0.5, 0.15, 0.05)  # of each stage, over its steps, as a share of a link's typical gain
_MOST_CONDITION = 1e9


def rank_bound(
    evaluator: Dense, headroom: Headroom, links: Branches, shares: Floats, k: int, limits: Limits, work: float
) -> float:
    """A lower bound on ρ_ss after any k of these new links, within the limits. 0 if `work` is too little.

    The tangent is taken where the links have these `shares` of their weights.
    """
    values = np.asarray(evaluator.modes.values)
    n = evaluator.n
    steps = min(int(work / (1e6 + n**2 * (0.4 * n + 0.6 * k + 100) + 100 * links.size)), _MOST_STEPS)
    if not TRACES.takes(evaluator.parts):
        return 0.0
    if not 0 < k < len(values) or steps < _FEWEST_STEPS or values[-1] > _MOST_CONDITION * values[0]:
        return 0.0
    Lo = evaluator.gram
    level, slopes = _tangent(evaluator, Lo, headroom.tau, links, shares)
    values, _, vectors = spectrum_of(evaluator.matrix(), evaluator.system.subspace, vectors=True)
    ceiling = headroom.ceiling(evaluator.system.clock)
    if ceiling < np.inf:  # a link that breaks the headroom by itself does so in any company
        to_margin = _product(vectors / (ceiling * (1 + 1e-8) - values), vectors.T)
        fits = links.weights * across(to_margin, links.ends) < 1
        links = links.take(fits)
        slopes = slopes[fits]
    H = vectors / np.sqrt(values)
    if Lo is None:
        variances = 1 / values[::-1]
        basis = np.eye(len(values))[:, ::-1]
    else:
        variances, basis = _eigh(_product(H.T, Lo, H))
    HF = (basis * np.sqrt(variances.clip(0)))[:, ::-1]
    fall = _least_fall(limits, links, k, H, HF, -2 * links.weights * slopes, steps) if len(slopes) else 0.0
    rounding = 1e-12 + 1e-14 * values[-1] / values[0]
    return float(level + (variances.sum() - fall) / 2) * (1 - rounding)


def _tangent(evaluator: Dense, Lo: Floats | None, tau: float, links: Branches, shares: Floats) -> tuple[float, Floats]:
    """The tangent of ρ_ss - ½ Tr[L_o G]: its value where no link is added, and its slope in each link's weight."""
    added = shares * links.weights
    system = evaluator.system
    changed = replace(evaluator, laplacian=evaluator.of_links() + laplacian_of(system.n, links.ends, added))
    values, _, Q = spectrum_of(changed.matrix(), system.subspace, vectors=True)
    if not values[-1] < system.clock.ceiling(tau):
        return _tangent(evaluator, Lo, tau, links, 0 * shares)
    measure = system.measure(tau)
    seen = np.eye(len(values)) if Lo is None else _product(Q.T, Lo, Q)
    value = measure.polynomial(seen.trace(), seen.diagonal() @ values)
    kernel = np.full(seen.shape, measure.polynomial(0, 1))
    for factor, offset, slope in measure.terms()[1:]:
        resolvent = 1 / (offset + slope * values)
        value += factor * seen.diagonal() @ resolvent
        kernel -= factor * slope * np.outer(resolvent, resolvent)
    slopes = across(_product(Q, seen * kernel, Q.T), links.ends)
    return float(value - slopes @ added), slopes


def _least_fall(limits: Limits, links: Branches, k: int, H: Floats, HF: Floats, fixed: Floats, steps: int) -> float:
    """The least bound on the fall that the steps find. The count, the budget and the ports enter by multipliers."""
    n, modes = H.shape
    i, j = links.ends.T
    flat = i * n + j
    ports = limits.ports.clip(0, k)
    has_ports = ports < k
    # Prices are scaled so that the budget is k, and gains so that a link's is about 1.
    prices = np.zeros(len(i))
    if 0 < limits.budget < np.inf and links.prices is not None:
        prices = links.prices * k / limits.budget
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
        pull = _product(laplacian_of(n, links.ends[active], link_shares * links.weights[active]), Y)
        spare_ports = (ports - np.bincount(links.ends[active].ravel(), link_shares.repeat(2), n)) * has_ports
        spare = np.r_[k - axis_shares.sum(), k - link_shares.sum(), budget - link_shares @ prices[active], spare_ports]
        in_W = _product(W, axes * axis_shares, axes.T) - _product(H.T, pull)
        gradient = 2 * np.r_[roots * spare, in_W.ravel()]
        return k * (for_rank + for_count) + spent + excess, gradient

    def heed_the_time(_point: Floats) -> None:
        if time_is_up():
            raise StopIteration  # by which SciPy is told to return what it has

    roots = np.r_[0.3, 0.5, 0.3, np.full(n, 0.1)]
    leading = 2 * k + 10
    W = HF * np.where(np.arange(modes) < leading, 0.5, 1)
    options = {"maxfun": steps, "ftol": 0, "gtol": 0}
    for columns, softness in zip((leading, leading, leading, n), _SOFTNESS, strict=True):
        point = np.r_[roots, W[:, :columns].ravel()]
        with suppress(np.linalg.LinAlgError):
            point = minimize(
                smoothed, point, (softness / steps,), "L-BFGS-B", jac=True, callback=heed_the_time, options=options
            ).x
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
def _multiplied(*factors: Any) -> Any:
    return reduce(matmul, factors)


@eager_or_compiled
def _decomposed(matrix: Any) -> tuple[Any, Any]:
    values, vectors = np.linalg.eigh(matrix) if on_host() else eigh(matrix)
    return values, vectors
