"""Where a stable network's ρ_ss comes from, node by node and link by link, absent links included."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import dijkstra

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense.covariance import coupled_derivatives
from jaxdelay.evaluate.dense.derivatives import IN_L, spectral_gradient
from jaxdelay.evaluate.probes.probes import WIDTH
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.explain.curve import QUICK_UP_TO, Curve
from jaxdelay.explain.modes import ModalCurve
from jaxdelay.model.branches import Branches
from jaxdelay.model.measure import SURROGATE
from jaxdelay.model.model import Model
from jaxdelay.model.padding import pad_branches
from jaxdelay.model.signal import signals_of
from jaxdelay.network import Network, geography
from jaxdelay.network.connectivity import link_matrix
from jaxdelay.progress import report
from jaxdelay.search.candidates import Candidates

ALL_PAIRS_UP_TO = 256  # nodes, where one pass gives every absent link's slope
_FEW_ROWS = 4  # of an output, where each costs a value
_FEW_CHANGES = 8
_FEW_AMONG_RESONANCES = 64
_WORK_OF_TRYING = 2e8
_NUMBERS_AT_ONCE = 2**20
_REGIONS = 4
_FEW_PAIRS = 6


class Breakdown(NamedTuple):
    """Where a stable network's ρ_ss comes from. What has no meaning, or needs too large a matrix, is None.

    Attributes:
        variance: of each node.
        parts: each node's part of ρ_ss, the diagonal of L_o Σ.
        sensitivity: dρ_ss/dw of each of the network's links.
        pairs, slopes: some absent links, and their dρ_ss/dw.
        exhaustive: whether no other absent link that may be added is steeper than these.
        lists_all: where it is exhaustive, whether these are all the absent links that could help.
        resolution: a change of less than this share of ρ_ss may be error alone.
        output_variance: of each row of a chosen output.
        next_leader: with leaders, a node that is worth making the reference, and the ρ_ss that this would give.
    """

    rho_tilde: float | None
    delay_slope: float
    variance: Floats | None
    parts: Floats | None
    sensitivity: Float[np.ndarray, " m"]
    pairs: Indices
    slopes: Floats
    exhaustive: bool
    resolution: float
    output_variance: Float[np.ndarray, " rows"] | None = None
    next_leader: tuple[int, float] | None = None
    lists_all: bool = True


def break_down(curve: Curve, tau: float) -> Breakdown:
    """At a stable delay."""
    model = curve.model
    evaluator = curve.evaluator
    variance = None
    report("finding the variance of each node")
    with suppress(InputError):  # an evaluator refuses what needs too large a matrix
        variance = curve.node_variances(tau)
    parts, output_variance = (variance, None) if model.output is None else _seen_by(model.output, curve, tau)

    report("finding the sensitivity of each link")
    if isinstance(curve, ModalCurve):
        sensitivity, pairs, slopes, delay_slope = _from_the_gradient(curve, tau)
        is_exhaustive = True
        lists_all = len(pairs) < affordable_changes(curve) or (model.is_convex and slopes.max() >= 0)
    else:
        # Without a dense matrix, each absent link costs a solve.
        has_solves = isinstance(evaluator, Sparse) or curve.is_estimated
        allowed, is_all = _pairs_to_try(model, variance, every=not has_solves and model.network.n <= ALL_PAIRS_UP_TO)
        pairs, latency = with_latencies(model.network, allowed)
        sensitivity, slopes = _sensitivities(curve, tau, Branches(pairs, 0 * latency, latency), apart=has_solves)
        is_exhaustive = is_all and len(pairs) == len(allowed)
        lists_all = True
        report("finding the slope in the delay")
        delay_slope = float(curve.ask(evaluator.delay_slope, tau)) if model.period is None else 0.0
    return Breakdown(
        rho_tilde=float(curve.ask(replace(evaluator, surrogate=SURROGATE).value, tau)) if model.is_convex else None,
        delay_slope=delay_slope,
        variance=variance,
        parts=parts,
        sensitivity=sensitivity,
        pairs=pairs,
        slopes=slopes,
        exhaustive=is_exhaustive,
        resolution=5 * curve.accuracy,
        output_variance=output_variance,
        next_leader=_next_leader(curve, tau),
        lists_all=lists_all,
    )


def has_updates(model: Model) -> bool:
    """Whether a change to one branch has an update of low rank. With modes, that needs a sum of traces."""
    return model.is_convex or not (model.has_modes or model.system.loses_packets)


def affordable_changes(curve: Curve) -> int:
    """How many links can be tried whole for little beside the breakdown."""
    model = curve.model
    if model.system.may_ring:  # each link moves every resonance, and the integral must follow them all
        return _FEW_AMONG_RESONANCES
    if not isinstance(curve, ModalCurve):  # one integral serves all the links; with modes, each costs a solve
        return _FEW_CHANGES if model.has_modes else ALL_PAIRS_UP_TO**2
    n = model.network.n
    rank = 1 if model.output is None and model.noise is None else model.signal.factor.shape[-1]
    return int(np.clip(_WORK_OF_TRYING / (n * rank), 64, _NUMBERS_AT_ONCE / n))


def _seen_by(output: Floats, curve: Curve, tau: float) -> tuple[Floats | None, Floats | None]:
    """Each node's part of ρ_ss, and the variance of each row."""
    n = curve.model.network.n
    evaluator = curve.evaluator
    with suppress(InputError):
        products = output * (output @ curve.ask(evaluator.covariance, tau)[:n, :n])
        return products.sum(axis=0), products.sum(axis=1)
    if len(output) == 1:
        return None, curve.rho(np.array([tau]))
    if len(output) > _FEW_ROWS:
        return None, None
    return None, np.array([curve.ask(evaluator.seeing(row[None].astype(evaluator.dtype)).value, tau) for row in output])


def _next_leader(curve: Curve, tau: float) -> tuple[int, float] | None:
    """The best of all nodes, where trying them is quick."""
    model = curve.model
    followers = np.flatnonzero(model.subspace.moving)
    is_quick = curve.is_cheap or len(followers) <= QUICK_UP_TO
    if model.subspace.drifts or not has_updates(model) or len(followers) < 2 or not is_quick:
        return None
    falls = curve.gains(tau, Branches.feeds(followers, np.full(len(followers), np.inf)))
    return int(followers[falls.argmax()]), max(0.0, float(curve.rho(tau) - falls.max()))


def _sensitivities(curve: Curve, tau: float, absent: Branches, *, apart: bool) -> tuple[Floats, Floats]:
    """Of the network's links and of these absent ones: in one call of a padded size, unless those take solves."""
    own = Branches.of(curve.model.network)
    ask = partial(curve.ask, curve.evaluator.sensitivity, tau)
    if not apart:
        slopes = ask(pad_branches(own.then(absent), 128))
        return slopes[: own.size], slopes[own.size : own.size + absent.size]
    present = ask(own).copy()
    extremes = np.zeros(0, int)
    if curve.is_estimated:  # the links that the advice is likely to name get a solve too
        order = np.argsort(present, kind="stable")
        extremes = np.r_[order[: WIDTH // 2], order[-WIDTH // 2 :]]
    solved = ask(own.take(extremes).then(absent))
    present[extremes] = solved[: len(extremes)]
    return present, solved[len(extremes) :]


def _from_the_gradient(curve: ModalCurve, tau: float) -> tuple[Floats, Indices, Floats, float]:
    """From the gradient in L: each link's slope, the steepest absent links with theirs, and the slope in τ."""
    model = curve.model
    modes = curve.modes
    evaluator = curve.evaluator
    measure = model.clock.measure(tau)
    spectrum = evaluator.kept
    if modes.are_coupled:
        signals = filter(None, signals_of(model.output, model.noise, model.subspace, evaluator.dtype))
        in_modes, delay_slope = coupled_derivatives(
            modes.values, measure, *(spectrum.into_modes(each.gram()) for each in signals)
        )
        gradient = spectrum.from_modes(in_modes)
    else:
        gradient = spectral_gradient(measure, 0, IN_L, spectrum, None, measure.delay, model.gram)
        delay_slope = float(modes.visibility @ measure.of_mode(modes.values, 1)) if model.period is None else 0.0

    # bᵀ · gradient · b for each pair of nodes, built in place.
    slopes = np.asarray(gradient)
    diagonal = slopes.diagonal().copy()
    slopes *= -2
    slopes += diagonal[:, None]
    slopes += diagonal[None, :]
    links = Branches.of(model.network)
    sensitivity = slopes[tuple(links.ends.T)]
    # The ends of a heavy link move as one, and that sum cancels. The link's own forms do not.
    cancelled = np.flatnonzero(np.abs(sensitivity) < 1e-7 * np.abs(diagonal)[links.ends].sum(axis=1))
    if len(cancelled) and not modes.are_coupled:
        sensitivity[cancelled] = curve.ask(evaluator.sensitivity, tau, links.take(cancelled))
    return sensitivity, *_steepest_absent(model, slopes, affordable_changes(curve)), delay_slope


def _steepest_absent(model: Model, slopes: Floats, most: int) -> tuple[Indices, Floats]:
    """The absent links whose slopes are lowest, so many at most. It overwrites `slopes`."""
    network = model.network
    slopes[~_allowed_pairs(model)] = np.inf
    count = min(most, slopes.size)
    # The lowest entries lie in the rows with the lowest minima, so only those rows are searched.
    rows = np.sort(np.argsort(slopes.min(axis=1), kind="stable")[:count])
    lowest = np.sort(np.argpartition(slopes[rows], count - 1, axis=None)[:count])
    first = rows[lowest // network.n]
    second = lowest % network.n
    steepest = slopes[first, second]
    is_absent = steepest < np.inf
    return np.column_stack([first, second])[is_absent], steepest[is_absent]


def _pairs_to_try(model: Model, variance: Floats | None, *, every: bool) -> tuple[Indices, bool]:
    """Absent links that may be added: `every` one, or a likely few. And whether they are all that there are."""
    network = model.network
    if network.range is None:
        nodes = np.arange(network.n) if every else _far_apart_nodes(model, variance)
        return Candidates(model).pairs_among(nodes), every
    pairs = Candidates(model).pairs_in_range()
    if every or len(pairs) <= _FEW_PAIRS:
        return pairs, True
    sums = np.zeros(len(pairs)) if variance is None else variance[pairs].sum(axis=1)
    return pairs[np.argsort(-sums, kind="stable")[:_FEW_PAIRS]], False


def _allowed_pairs(model: Model) -> Bool[np.ndarray, "n n"]:
    """Which mutual links may be added, above the diagonal."""
    network = model.network
    if network.range is not None:
        allowed = np.zeros((network.n, network.n), bool)
        allowed[tuple(Candidates(model).pairs_in_range().T)] = True
        return allowed
    moving = model.subspace.moving
    allowed = np.triu(np.logical_or.outer(moving, moving), 1)
    allowed[tuple(network.edges.T)] = False
    return allowed


def with_latencies(network: Network, pairs: Indices) -> tuple[Indices, Floats]:
    """Those of the absent links whose latency is known, and their latencies. A loss of their own never is."""
    if network.link_loss is not None:
        return pairs[:0], np.zeros(0)
    if network.latency is None:
        return pairs, np.zeros(len(pairs))
    if not network.speed:
        return pairs[:0], np.zeros(0)
    latency = geography.distances(network, pairs) / network.speed
    is_known = np.isfinite(latency)
    return pairs[is_known], latency[is_known]


def _far_apart_nodes(model: Model, variance: Floats | None) -> Int[np.ndarray, " nodes"]:
    """The noisiest node of each of a few regions that lie far apart. Links between them tend to help most.

    The two nodes that an output sees most count too, however close they are.
    """
    network = model.coupling
    seen = np.ones(network.n) if model.output is None else np.sum(model.output**2, axis=0)
    if variance is not None:
        seen = seen * variance
    lengths = link_matrix(network.n, network.edges, 1 / network.weights)
    lengths = lengths + lengths.T

    # Each region's centre is the node farthest from the centres before it.
    from_centres = [dijkstra(lengths, indices=seen.argmax())]
    while len(from_centres) < min(_REGIONS, network.n):
        farthest = np.min(from_centres, axis=0).argmax()
        from_centres.append(dijkstra(lengths, indices=farthest))
    regions = np.argmin(from_centres, axis=0)
    nodes = [np.where(regions == region, seen, -1).argmax() for region in range(len(from_centres))]
    if model.output is not None:
        nodes.extend(np.argsort(seen)[-2:])
    return np.unique(nodes)
