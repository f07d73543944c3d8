"""A lower bound on ρ_ss after k more leaders.

ρ_ss is ½ Tr[L_o G] and a rest, which is convex and rising in each eigenvalue. Take any diagonal D ≥ L, and give node i
a share x_i of a leader of gain g, as the gain x_i / (1/g + (1 - x_i)/D_i). That is exact for whole leaders, even of
infinite gain, and Tr[L_o G] is convex in the shares. So each tangent bounds every choice.
"""

from dataclasses import replace

import numpy as np

from jaxdelay.evaluate.choice import choose_evaluator
from jaxdelay.evaluate.dense.host import spectrum_of
from jaxdelay.model.model import Model
from jaxdelay.model.subspace import Subspace
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.search.candidates import NO_LINKS, Floats, Indices
from jaxdelay.search.choosing import for_leaders, trials_of
from jaxdelay.search.interface import SearchTask
from jaxdelay.search.stepwise.trials import UNLED

_ITERATIONS = 12
_MOST_SHARE = 0.999
_TINY = 1e-13
_ROUNDING = 1e-7


def least_power(model: Model, nodes: Indices, k: int, gain: float) -> float:
    """The least `noise_power` that k leaders among these nodes leave. One of infinite gain takes its own away."""
    grounded = model if model.leaders is not None else replace(model, leaders=np.zeros(model.network.n))
    if gain < np.inf:
        return grounded.noise_power
    if model.output is not None and model.noise is not None:
        return 0.0
    return _without_largest(_seen(grounded), nodes, k)


def leader_bound(task: SearchTask, k: int) -> float:
    """For a model that is convex, evaluated exactly, and has a leader in every part once k are added."""
    candidates = task.candidates
    gain = candidates.gain
    assert gain is not None and candidates.edges is not None
    network = candidates.network
    nodes = candidates.edges[:, 0]
    given = np.zeros(network.n) if candidates.leaders is None else candidates.leaders
    model = replace(task.model, leaders=given)
    diagonal = np.bincount(network.edges.ravel(), network.weights.repeat(2), network.n)
    diagonal += np.where(given < np.inf, given, 0)

    # By Jensen's inequality, each node that stays adds at least the rest at its own entry of L.
    measure, delay = model.closed_form(task.tau)
    is_diagonal = model.output is None and (model.noise is None or model.noise.ndim == 1)
    lags = delay * diagonal * is_diagonal
    lags = np.where(lags < measure.stability_limit, lags, 0)
    rest = _seen(model) * delay * sum(residue / (place - lags) for place, residue in measure.poles)
    at_no_delay = max(_by_shares(task, given, diagonal, k), _by_interlacing(model, k))
    return (at_no_delay + _without_largest(rest, nodes, k if gain == np.inf else 0)) * (1 - _ROUNDING)


def _by_interlacing(model: Model, k: int) -> float:
    """k leaders move no eigenvalue past the k-th above it, and those of infinite gain take as many away."""
    if model.output is not None or model.noise is not None or model.network.n > DENSE_LIMIT / 3:
        return 0.0
    values = np.asarray(spectrum_of(model.matrix(), None, model.subspace).values)
    return float(np.sum(0.5 / (values[k:] + 1e-14 * values[-1])))


def _by_shares(task: SearchTask, given: Floats, diagonal: Floats, k: int) -> float:
    """The best of the tangents along multiplicative steps in the shares."""
    network = task.candidates.network
    feeds = task.candidates.additions()
    nodes = feeds.edges[:, 0]
    gain = task.candidates.gain or np.inf
    # Gershgorin's discs of L, in a scaling that shrinks those of the hubs, give D.
    scaling = np.sqrt(diagonal + _TINY * diagonal.max())
    neighbours = np.bincount(network.edges.ravel(), network.weights.repeat(2) * scaling[network.edges[:, ::-1].ravel()])
    ceiling = (diagonal + np.pad(neighbours, (0, network.n - len(neighbours))) / scaling)[nodes]
    ceiling = np.maximum(ceiling, 1e-6 * diagonal.max())

    shares = np.full(len(nodes), min(k / len(nodes), _MOST_SHARE))
    probe = _TINY * min(gain, network.weights.min()) / network.n
    model = replace(task.model, period=None, leaders=given)
    undelayed = for_leaders(choose_evaluator(model), model)
    best = 0.0
    for _ in range(_ITERATIONS):
        stiffness = 1 / gain + (1 - shares) / ceiling
        leaders = given.copy()
        leaders[nodes] = shares / stiffness
        # A gain too small to change anything falls in proportion to the slope.
        probing = replace(task.candidates, leaders=leaders, gain=probe)
        trials = trials_of(undelayed, SearchTask(model, 0.0, task.measure, probing))
        value = trials.value(NO_LINKS)
        if value >= UNLED:
            break
        slopes = trials.gains(NO_LINKS, feeds) / probe
        falls = slopes * (1 / gain + 1 / ceiling) / stiffness**2
        if not np.isfinite(value + falls.sum()) or not falls.any():
            break
        best = max(best, value + falls @ shares - np.sort(falls)[-k:].sum())
        shares = shares * np.sqrt(falls / falls.max()) + 1e-6 * shares.max()
        shares = np.minimum(k * shares / shares.sum(), (1 + shares / shares.max()) / 2 * _MOST_SHARE)
    return best


def _seen(model: Model) -> Floats:
    """The diagonal of L_o."""
    moving = np.asarray(Subspace.of(model.network.n, None, model.leaders).moving)
    if model.output is not None:
        return moving * np.sum(model.output**2, axis=0)
    if model.noise is not None:
        return moving * np.sum(model.noise.reshape(len(moving), -1) ** 2, axis=1)
    return 1.0 * moving


def _without_largest(values: Floats, nodes: Indices, k: int) -> float:
    return float(max(values.sum() - np.sort(values[nodes])[::-1][:k].sum(), 0))
