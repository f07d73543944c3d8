"""A lower bound on ρ_ss after k more leaders.

ρ_ss is ½ Tr[L_o G] and a rest, which is convex and rising in each eigenvalue. Take any diagonal D ≥ L, and give node i
a share x_i of a leader of gain g, as the gain x_i / (1/g + (1 - x_i)/D_i). That is exact for whole leaders, even of
infinite gain, and Tr[L_o G] is convex in the shares. So each tangent bounds every choice.
"""

import numpy as np

from jaxdelay.bounds.limits import BY_EIGENVALUES
from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.evaluate.choice import evaluator_of, for_leaders
from jaxdelay.evaluate.dense.spectrum import spectrum_of
from jaxdelay.model.branches import Branches
from jaxdelay.model.measure import NO_DELAY
from jaxdelay.model.model import Model, system_after
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.stopping import while_there_is_time

_ITERATIONS = 12
_MOST_SHARE = 0.999
_TINY = 1e-13
_ROUNDING = 1e-7


def least_power(model: Model, nodes: Indices, k: int, gain: float) -> float:
    """The least `noise_power` that k leaders among these nodes leave. One of infinite gain takes its own away."""
    grounded = model.with_leaders(model.gains)
    if gain < np.inf:
        return grounded.noise_power
    if model.output is not None and model.noise is not None:
        return 0.0
    return _without_largest(grounded.signal.at_nodes(), nodes, k)


def leader_bound(model: Model, tau: float, nodes: Indices, k: int, gain: float) -> float:
    """For k of these nodes, where that leaves a leader in every part."""
    if not model.is_convex:
        return 0.0
    model = model.with_leaders(model.gains)
    diagonal = model.branches.degrees(model.network.n)

    # By Jensen's inequality, each node that stays adds at least the rest at its own entry of L.
    measure = model.system.measure(tau)
    is_diagonal = model.output is None and (model.noise is None or model.noise.ndim == 1)
    entries = np.where(measure.delay * diagonal < measure.stability_limit, diagonal * is_diagonal, 0)
    rest = measure.delay * measure.poles.fractions(measure.delay * entries)
    if measure.effort is not None:
        rest += measure.effort.of_effort * entries * (NO_DELAY.factor + entries * rest)
    rest *= model.signal.at_nodes()
    at_no_delay = max(_by_shares(model, nodes, k, gain, diagonal), _by_interlacing(model, k))
    return (at_no_delay + _without_largest(rest, nodes, k if gain == np.inf else 0)) * (1 - _ROUNDING)


def _by_interlacing(model: Model, k: int) -> float:
    """k leaders move no eigenvalue past the k-th above it, and those of infinite gain take as many away."""
    if not BY_EIGENVALUES.takes(model.parts) or model.network.n > DENSE_LIMIT / 3:
        return 0.0
    values = np.asarray(spectrum_of(model.matrix(), model.subspace).values)
    return float(np.sum(0.5 / (values[k:] + 1e-14 * values[-1])))


def _by_shares(model: Model, nodes: Indices, k: int, gain: float, diagonal: Floats) -> float:
    """The best of the tangents along multiplicative steps in the shares."""
    network = model.network
    # Gershgorin's discs of L, in a scaling that shrinks those of the hubs, give D.
    scaling = np.sqrt(diagonal + _TINY * diagonal.max())
    neighbours = np.bincount(network.edges.ravel(), network.weights.repeat(2) * scaling[network.edges[:, ::-1].ravel()])
    ceiling = (diagonal + np.pad(neighbours, (0, network.n - len(neighbours))) / scaling)[nodes]
    ceiling = np.maximum(ceiling, 1e-6 * diagonal.max())

    shares = np.full(len(nodes), min(k / len(nodes), _MOST_SHARE))
    undelayed = for_leaders(evaluator_of(model.changed(period=None, effort=None)))
    zero = undelayed.scalar(0)
    best = 0.0
    for _ in while_there_is_time(range(_ITERATIONS)):
        stiffness = 1 / gain + (1 - shares) / ceiling
        feeds = Branches.feeds(nodes, shares / stiffness)
        shared = undelayed.with_system(system_after(undelayed.system, feeds)).sharing_work(zero)
        value = float(shared.value(zero))
        slopes = -np.asarray(shared.sensitivity(zero, feeds))
        falls = slopes * (1 / gain + 1 / ceiling) / stiffness**2
        if not np.isfinite(value + falls.sum()) or not falls.any():
            break
        best = max(best, value + falls @ shares - np.sort(falls)[-k:].sum())
        shares = shares * np.sqrt(falls / falls.max()) + 1e-6 * shares.max()
        shares = np.minimum(k * shares / shares.sum(), (1 + shares / shares.max()) / 2 * _MOST_SHARE)
    return best


def _without_largest(values: Floats, nodes: Indices, k: int) -> float:
    return float(max(values.sum() - np.sort(values[nodes])[::-1][:k].sum(), 0))
