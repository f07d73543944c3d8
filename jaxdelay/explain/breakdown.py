"""Where a stable network's ρ_ss comes from, node by node and link by link."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxdelay.errors import InputError
from jaxdelay.explain.curve import SPECTRUM_UP_TO, Curve, EvaluatedCurve, curve_of
from jaxdelay.explain.delay_curve import DelayCurve, Modal, in_modes
from jaxdelay.explain.model import Model, resolve
from jaxdelay.measure.choice import DENSE_LIMIT
from jaxdelay.measure.padding import padded, padded_links
from jaxdelay.measure.poles import EXACT, SURROGATE
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.network.geography import distances

Pairs = Int[np.ndarray, "pairs 2"]
PerNode = Float[np.ndarray, " n"]

_STEEPEST = 8  # absent links kept
_ALL_PAIRS_UP_TO, _REGIONS = 256, 4  # nodes


class Breakdown(NamedTuple):
    """`parts` is the diagonal of L_o Σ. `slopes` is dρ_ss/dw of the absent links `pairs`.

    If `exhaustive`, no other absent link is steeper than these.
    """

    rho_tilde: float | None
    delay_slope: float
    variance: PerNode | None
    parts: PerNode | None
    sensitivity: Float[np.ndarray, " m"]
    pairs: Pairs
    slopes: Float[np.ndarray, " pairs"]
    exhaustive: bool


def curve_to_break_down(model: Model) -> Curve:
    """With an output or noise, the parts need a dense matrix, so a spectrum serves best wherever one fits."""
    is_plain = model.output is None and model.noise is None
    return curve_of(model, dense_up_to=SPECTRUM_UP_TO if is_plain else DENSE_LIMIT, vectors=True)


def break_down(model: Model, curve: Curve, tau: float) -> Breakdown:
    """For a curve from `curve_to_break_down`."""
    return _by_modes(model, curve, tau) if isinstance(curve, DelayCurve) else _by_evaluator(model, curve, tau)


def node_variances(model: Model, delay: Delay) -> PerNode:
    """The variances alone; +inf if unstable."""
    curve = curve_to_break_down(model)
    tau = resolve(delay, curve.margin) if delay.relative else delay.amount
    if isinstance(curve, EvaluatedCurve):
        return np.asarray(curve.ask(curve.evaluator.node_variance, tau))[: model.network.n]
    if not curve.is_stable(tau):
        return np.full(model.network.n, np.inf)
    return np.einsum("ij,ij->i", _spread(curve, tau, _grams(model, curve)[1]), np.asarray(curve.vectors))


def _by_evaluator(model: Model, curve: EvaluatedCurve, tau: float) -> Breakdown:
    network, evaluator, C, n = model.network, curve.evaluator, model.output, model.network.n
    variance = parts = None
    with suppress(InputError):  # what needs a dense matrix is refused on a large network
        variance = np.asarray(curve.ask(evaluator.node_variance, tau))[:n]
        parts = variance if C is None else np.sum(C * (C @ curve.ask(evaluator.covariance, tau)[:n, :n]), axis=0)

    exhaustive = n <= _ALL_PAIRS_UP_TO and not model.follows_the_paper
    pairs, lags = _absent(network, np.arange(n) if exhaustive else _far_apart(model, variance))
    if model.follows_the_paper:  # its own links come cheaper by themselves
        present, absent = (
            curve.ask(evaluator.sensitivity, tau, each.astype("int32")) for each in (network.edges, pairs)
        )
    else:
        edges = padded(np.vstack([network.edges, pairs]).astype("int32"), padded_links(network.m + len(pairs)))
        latency = None if network.latency is None else padded(np.r_[network.latency, lags], len(edges))
        present, absent, _ = np.split(
            curve.ask(evaluator.sensitivity, tau, edges, latency), np.cumsum([network.m, len(pairs)])
        )

    surrogate = None if model.hard_limit(tau) is None else float(curve.ask(evaluator.value, tau, SURROGATE))
    delay_slope = float(curve.ask(evaluator.delay_slope, tau))
    return Breakdown(
        surrogate, delay_slope, variance, parts, np.asarray(present), pairs, np.asarray(absent), exhaustive
    )


def _absent(network: Network, nodes: Int[np.ndarray, " nodes"]) -> tuple[Pairs, Float[np.ndarray, " pairs"]]:
    """The absent links among these nodes, and their latencies. Those whose latency is not known are left out."""
    first, second = np.meshgrid(nodes, nodes, indexing="ij")
    pairs = np.stack([first, second], axis=-1)[first != second if network.directed else first < second]
    pairs = pairs[~np.isin(pairs @ [network.n, 1], network.edges @ [network.n, 1])]
    lags = np.full(len(pairs), 0.0 if network.latency is None else np.nan)
    if network.latency is not None and network.speed:
        lags = distances(network, pairs) / network.speed
    return pairs[np.isfinite(lags)], lags[np.isfinite(lags)]


def _far_apart(model: Model, variance: PerNode | None) -> Int[np.ndarray, " nodes"]:
    """The noisiest node of each of a few regions that lie far apart. Links between them tend to help most.

    The two nodes that an output sees most count too, however close they are.
    """
    network = model.network
    seen = np.ones(network.n) if model.output is None else np.sum(model.output**2, axis=0)
    seen = seen if variance is None else seen * variance
    lengths = sparse.csr_array((1 / network.weights, tuple(network.edges.T)), shape=(network.n, network.n))
    lengths = lengths + lengths.T
    distance = [dijkstra(lengths, indices=seen.argmax())]
    while len(distance) < min(_REGIONS, network.n):
        distance.append(dijkstra(lengths, indices=np.min(distance, axis=0).argmax()))
    region = np.argmin(distance, axis=0)
    noisiest = [np.where(region == each, seen, -1).argmax() for each in range(len(distance))]
    return np.unique(noisiest if model.output is None else [*noisiest, *np.argsort(seen)[-2:]])


def _by_modes(model: Model, curve: DelayCurve, tau: float) -> Breakdown:
    values, Q, C = curve.values, np.asarray(curve.vectors), model.output
    seen, driven = _grams(model, curve)
    spread = _spread(curve, tau, driven)
    variance = np.einsum("ij,ij->i", spread, Q)
    parts = variance if C is None else np.sum(C * (C @ spread @ Q.T), axis=0)
    del spread

    if seen is not None and driven is not None:
        surrogate, (modal, delay_slope) = None, _coupled_derivatives(curve, tau, seen, driven)
        pull = Q @ modal
    else:
        surrogate = float(curve.own_loudness @ SURROGATE.of_mode(values, tau))
        delay_slope = float(curve.own_loudness @ EXACT.delay_derivative(values, tau, 1))
        if (either := driven if seen is None else seen) is None:
            pull = Q * EXACT.divided_difference(values, values, tau)
        else:
            pull = Q @ (either * EXACT.divided_difference(values[:, None], values[None, :], tau))
    return Breakdown(surrogate, delay_slope, variance, parts, *_across(model.network, pull, Q), exhaustive=True)


def _grams(model: Model, curve: DelayCurve) -> list[Modal | None]:
    """QᵀCᵀCQ and QᵀBBᵀQ, each None for the identity."""
    return [None if side is None else side.T @ side for side in in_modes(model, np.asarray(curve.vectors))]


def _spread(curve: DelayCurve, tau: float, driven: Modal | None) -> Float[np.ndarray, "n modes"]:
    """Σ Q."""
    Q = np.asarray(curve.vectors)
    return Q * EXACT.of_mode(curve.values, tau) if driven is None else Q @ (curve.kernel(tau)[0] * driven)


def _coupled_derivatives(curve: DelayCurve, tau: float, seen: Modal, driven: Modal) -> tuple[Modal, float]:
    """The derivatives of Σ_ij seen_ij K_ij driven_ij in QᵀLQ and in τ."""
    values, (K, damping) = curve.values, curve.kernel(tau)
    omega = np.outer(np.sqrt(values), np.sqrt(values))
    by_angle = (2 * omega * np.cos(tau * omega) * K - np.sin(tau * omega)) / damping
    by_omega = tau * by_angle + 2 * np.sin(tau * omega) * K / damping
    by_value = by_omega * omega / (2 * values[:, None]) - K / damping

    gaps, reach = np.subtract.outer(values, values), np.minimum(values, np.pi / 2 / (tau or 1e-300) - values)
    close = np.abs(gaps) <= 1e-5 * reach[:, None]  # there the derivative stands in for the divided difference
    differences = ((seen * K) @ driven - seen @ (K * driven)) / np.where(close, 1, gaps)
    limits = ((seen * by_value) @ driven + seen @ (by_value * driven).T) / 2
    modal = np.where(close, limits, differences)
    return modal + modal.T, float(np.sum(seen * driven * omega * by_angle))


def _across(
    network: Network, pull: Float[np.ndarray, "n modes"], Q: Float[np.ndarray, "n modes"]
) -> tuple[Float[np.ndarray, " m"], Pairs, Float[np.ndarray, " pairs"]]:
    """bᵀ (pull Qᵀ) b for every link, and the absent links for which it is lowest."""
    slopes, (i, j) = -2 * pull @ Q.T, network.edges.T
    own = slopes.diagonal() / -2
    slopes += own[:, None]
    slopes += own[None, :]
    present = slopes[i, j]
    # The ends of a heavy link move as one, and the sum above cancels. Differences of their rows do not.
    cancelled = np.flatnonzero(np.abs(present) < 1e-7 * (np.abs(own[i]) + np.abs(own[j])))
    for rows in np.array_split(cancelled, 1 + len(cancelled) * network.n // 2**22):
        present[rows] = np.einsum("ij,ij->i", pull[i[rows]] - pull[j[rows]], Q[i[rows]] - Q[j[rows]])

    slopes[np.tri(network.n, dtype=bool)] = slopes[i, j] = np.inf
    rows = np.sort(np.argsort(slopes.min(axis=1), kind="stable")[:_STEEPEST])
    place, columns = np.divmod(np.argsort(slopes[rows], axis=None, kind="stable")[:_STEEPEST], network.n)
    steepest = slopes[rows[place], columns]
    return present, np.c_[rows[place], columns][steepest < np.inf], steepest[steepest < np.inf]
