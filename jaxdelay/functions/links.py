"""What one link does to the measure."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdelay.compute.arrays import Edges, PerLink, Scalar, as_edges, is_traced, one_to_a_link
from jaxdelay.compute.backend import quick_jit
from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Evaluator, masked_slopes, stackwise
from jaxdelay.functions.arguments import array_function, closed_forms_for, evaluator_for
from jaxdelay.model.branches import Branches
from jaxdelay.model.controller import check_chances
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delay
from jaxdelay.model.measure import SURROGATE, surrogate_named
from jaxdelay.network.delay import in_seconds

EdgesLike = ArrayLike | Sequence[Sequence[int]]


@array_function
def sensitivity(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: EdgesLike,
    *,
    output: ByNode | None = None,
    measure: str = "exact",
    noise: ByNode | None = None,
    latency: ArrayLike | None = None,
    link_loss: ArrayLike | None = None,
) -> PerLink:
    """dρ/dw for each of `edges`, present or absent. Negative where more weight helps.

    For the paper's model, dρ/dw = -½ bᵀG L_o G b + τ² Σ_p a_p bᵀR_p L_o R_p b + (c1 τ²/2) bᵀL_o b. `measure` is
    "exact" or "surrogate". `latency` and `link_loss` are those of `edges`; without them, a link that is there keeps
    its own.
    """
    bringing: dict[str, Any] = {"new_latencies": latency is not None, "new_losses": link_loss is not None}
    evaluator = evaluator_for(L, output, noise, surrogate=surrogate_named(measure), **bringing)
    return evaluator.sensitivity(as_delay(tau, evaluator.dtype), _as_links(evaluator, edges, 0.0, latency, link_loss))


@array_function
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
    link_loss: ArrayLike | None = None,
) -> PerLink:
    """The fall in ρ from adding each of `weights` to its link alone; a negative weight removes.

    It is -inf where the network would be unstable or disconnected, and everywhere if it already is. The other
    arguments are as in `sensitivity`.
    """
    bringing: dict[str, Any] = {"new_latencies": latency is not None, "new_losses": link_loss is not None}
    evaluator = evaluator_for(L, output, noise, Purpose.GAINS, surrogate=surrogate_named(measure), **bringing)
    return evaluator.gain(as_delay(tau, evaluator.dtype), _as_links(evaluator, edges, weights, latency, link_loss))


def stability_weight(L: LaplacianLike, tau: ArrayLike, edges: EdgesLike) -> PerLink:
    """w_s = 1/(τ bᵀR_{π/2} b): adding less than this to a link keeps the network stable.

    It is +inf at τ = 0, and 0 for a network that is unstable or disconnected.
    """
    evaluator = closed_forms_for("stability_weight", L, surrogate=SURROGATE)
    return _stability_weight(evaluator, as_delay(tau, evaluator.dtype), as_edges(edges, evaluator.n))


@quick_jit
@stackwise()
def _stability_weight(evaluator: Dense, tau: Scalar, edges: Edges) -> PerLink:
    at, forms = evaluator.forms(tau, edges)
    load = at.measure.delay * forms.resistance[1]
    weights = jnp.where(load > 0, 1 / jnp.where(load > 0, load, 1), jnp.inf)
    return jnp.where(at.is_finite & evaluator.system.admits(edges), weights, 0)


def gain_bound(L: LaplacianLike, tau: ArrayLike, edges: EdgesLike, *, output: ByNode | None = None) -> PerLink:
    """The most that each link can lower ρ̃, whatever its weight."""
    evaluator = closed_forms_for("gain_bound", L, output, surrogate=SURROGATE)
    return _gain_bound(evaluator, as_delay(tau, evaluator.dtype), as_edges(edges, evaluator.n))


@quick_jit
@stackwise()
def _gain_bound(evaluator: Dense, tau: Scalar, edges: Edges) -> PerLink:
    at, (resistance, biharmonic, seen) = evaluator.forms(tau, edges)
    resistance = [jnp.where(form > 0, form, 1) for form in resistance]  # a node paired with itself gains nothing
    linear_gain = jnp.maximum(-at.measure.poles.c1, 0) * at.measure.delay * seen / resistance[1]
    return masked_slopes(evaluator.system, edges, (biharmonic[0] / resistance[0] + linear_gain) / 2, at.is_finite)


def _as_links(
    evaluator: Evaluator, edges: EdgesLike, weights: ArrayLike, latency: ArrayLike | None, link_loss: ArrayLike | None
) -> Branches:
    pairs = as_edges(edges, evaluator.n)
    lags = None if latency is None else one_to_a_link(in_seconds(latency), len(pairs), "latency", evaluator.dtype)
    if lags is not None and not is_traced(lags) and not np.all(np.asarray(lags) >= 0):
        raise InputError("each latency must be zero or more; correct the negative or missing ones")
    loss = None if link_loss is None else one_to_a_link(link_loss, len(pairs), "link_loss", evaluator.dtype)
    if loss is not None:
        check_chances(loss, "each link_loss")
    return Branches(pairs, one_to_a_link(weights, len(pairs), "weights", evaluator.dtype), lags, loss=loss)
