"""What one link does to the measure."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdelay.compute.arrays import Edges, PerLink, Scalar, as_edges, is_traced, one_to_a_link
from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import Purpose, evaluator_for, spectral_for
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delay, kept_sparse
from jaxdelay.model.measure import EXACT, as_measure
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.delay import in_seconds

EdgesLike = ArrayLike | Sequence[Sequence[int]]


def sensitivity(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: EdgesLike,
    *,
    output: ByNode | None = None,
    measure: str = "exact",
    noise: ByNode | None = None,
    latency: ArrayLike | None = None,
) -> PerLink:
    """dρ/dw for each of `edges`, present or absent. Negative where more weight helps.

    For the paper's model, dρ/dw = -½ bᵀG L_o G b + τ² Σ_p a_p bᵀR_p L_o R_p b + (c1 τ²/2) bᵀL_o b. `measure` is
    "exact" or "surrogate". `latency` is that of `edges`; without it, a link that is there keeps its own.
    """
    evaluator = evaluator_for(L, output, noise, new_latencies=latency is not None)
    scored_by = as_measure(measure)
    if output is not None and noise is not None and scored_by != EXACT:
        raise InputError("the surrogate has no meaning with both an output and uneven noise; use the exact measure")
    delay, pairs = _checked(evaluator, tau, edges)
    return evaluator.sensitivity(delay, pairs, _as_latency(latency, evaluator, len(pairs)), scored_by)


def link_gain(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: EdgesLike,
    weights: ArrayLike,
    *,
    output: ByNode | None = None,
    measure: str = "exact",
    noise: ByNode | None = None,
    latency: ArrayLike | None = None,
) -> PerLink:
    """The fall in ρ from adding each of `weights` to its link alone; a negative weight removes.

    It is -inf where the network would be unstable or disconnected, and everywhere if it already is. The other
    arguments are as in `sensitivity`.
    """
    evaluator = evaluator_for(L, output, noise, Purpose.SEARCHING, new_latencies=latency is not None)
    delay, pairs = _checked(evaluator, tau, edges)
    amounts = one_to_a_link(weights, len(pairs), "weights", evaluator.dtype)
    return evaluator.link_gain(delay, pairs, amounts, _as_latency(latency, evaluator, len(pairs)), as_measure(measure))


def stability_weight(L: LaplacianLike, tau: ArrayLike, edges: EdgesLike) -> PerLink:
    """w_s = 1/(τ bᵀR_{π/2} b): adding less than this to a link keeps the network stable.

    It is +inf at τ = 0, and 0 for a network that is unstable or disconnected.
    """
    evaluator = spectral_for("stability_weight", L)
    return evaluator.stability_weight(*_checked(evaluator, tau, edges))


def gain_bound(L: LaplacianLike, tau: ArrayLike, edges: EdgesLike, *, output: ByNode | None = None) -> PerLink:
    """The most that each link can lower ρ̃, whatever its weight."""
    evaluator = spectral_for("gain_bound", L, output)
    return evaluator.gain_bound(*_checked(evaluator, tau, edges))


def _checked(evaluator: Evaluator, tau: ArrayLike, edges: EdgesLike) -> tuple[Scalar, Edges]:
    return as_delay(tau, evaluator.dtype), as_edges(edges, evaluator.n)


def _as_latency(latency: ArrayLike | None, evaluator: Evaluator, m: int) -> PerLink | None:
    lags = None if latency is None else one_to_a_link(in_seconds(latency), m, "latency", evaluator.dtype)
    if lags is not None and not is_traced(lags) and not np.all(np.asarray(lags) >= 0):
        raise InputError("each latency must be zero or more; correct the negative or missing ones")
    return lags


def rho_after_failure(
    L: LaplacianLike,
    tau: ArrayLike,
    *,
    output: ByNode | None = None,
    noise: ByNode | None = None,
    feeds: bool = False,
) -> PerLink:
    """ρ_ss after each link of a `Network` or a `System` fails alone, for about the cost of one value.

    It is +inf for a bridge, where the failure destabilises, and everywhere if the network is not stable to begin with.
    Padding leaves ρ_ss as it is. With `feeds`, one more entry to each node follows: ρ_ss after that node loses its
    finite gain to the reference.

    >>> [round(float(rho), 4) for rho in rho_after_failure(System(4, [(0, 1), (1, 2), (2, 0), (2, 3)]), 0.0)]
    [1.125, 1.25, 1.25, inf]
    """
    source = kept_sparse(L)
    if not isinstance(source, Network | System):
        raise InputError("rho_after_failure needs the links, so give a Network or a System in the place of a matrix")
    system = source if isinstance(source, System) else System.from_network(source)
    evaluator = evaluator_for(source, output, noise, Purpose.FAILURES).keeping_factors()
    delay = as_delay(tau, evaluator.dtype)
    intact = evaluator.evaluate(delay).reported()
    after = intact - evaluator.link_gain(delay, system.edges, -system.weights, system.latency)
    after = jnp.where(system.link_mask, after, intact)
    if not feeds:
        return after
    if system.leaders is None:
        return jnp.concatenate([after, jnp.full(system.n, intact)])
    has_feed = (system.leaders > 0) & (system.leaders < jnp.inf)
    gains = evaluator.feed_gain(delay, jnp.arange(system.n, dtype="int32"), jnp.where(has_feed, -system.leaders, 0))
    return jnp.concatenate([after, jnp.where(has_feed, intact - gains, intact)])
