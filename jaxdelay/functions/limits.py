"""A network's delay margin, and how good any network can be."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from jaxdelay.compute.arrays import Scalar, Square, are_nodes, as_edges, as_floats, is_traced, one_to_a_link
from jaxdelay.errors import InputError, check_count
from jaxdelay.functions.arguments import array_function, closed_forms_for, evaluator_for
from jaxdelay.model.inputs import (
    ByNode,
    LaplacianLike,
    as_delay,
    as_delays,
    as_output,
    check_blind_to_padding,
    rows_sum_to_zero,
)
from jaxdelay.model.measure import EXACT, Z_STAR
from jaxdelay.model.subspace import Subspace


@array_function
def delay_margin(L: LaplacianLike) -> Scalar:
    """The least delay at which the network is not stable: π / (2λ_n) for the paper's model.

    If disconnected, it is the least over the parts. It is 0 for a network that diverges without delay, as one with a
    negative eigenvalue does, and for input that is no network. With a period it is the longest whole number of periods
    at which the network is still stable, or 0.
    """
    return evaluator_for(L).find_margin().reported()


@array_function
def delay_stretch(L: LaplacianLike, tau: ArrayLike) -> Scalar:
    """The factor by which τ and every latency may grow together before the network is unstable.

    Without latencies it is the delay margin over τ. It is 1 or less for a network that is unstable as it is.

    >>> round(float(delay_stretch([[1, -1], [-1, 1]], 0.5)), 4)
    1.5708
    """
    evaluator = evaluator_for(L)
    return evaluator.stretch(as_delay(tau, evaluator.dtype)).reported()


def hard_limit(n: ArrayLike, tau: ArrayLike, *, output: ByNode | None = None) -> Float[Array, "*delays"]:
    """τ ‖C‖_F² / (2 (1 - sin z*)): no network of n nodes has a lower ρ_ss at this delay.

    n may be the `node_count` of a member of a `stack`. The output may then have columns of zeros for the padding.
    """
    tau = as_delays(tau)
    if not is_traced(n):
        n = check_count("n", n, 2)
    elif jnp.ndim(n) or not jnp.issubdtype(jnp.result_type(n), jnp.integer):
        raise InputError("n must be one whole number, such as a System's node_count; vmap over several")
    count = jnp.asarray(n, "int32")
    valid = (count >= 2) & (tau >= 0)
    if output is None:
        return jnp.where(valid, tau * (count - 1).astype(tau.dtype) * EXACT.least_per_mode, jnp.inf)

    columns = len(output) if isinstance(output, Mapping) else _width(output, tau.dtype)
    matrix = as_output(output, max(columns, n) if isinstance(n, int) else columns, tau.dtype)
    assert matrix is not None
    check_blind_to_padding(matrix, n)
    is_real = jnp.arange(columns, dtype="int32") < count
    valid &= rows_sum_to_zero(matrix) & (count <= columns) & jnp.all(is_real[None, :] | (matrix == 0))
    return jnp.where(valid, tau * jnp.sum(matrix**2) * EXACT.least_per_mode, jnp.inf)


def _width(output: object, dtype: DTypeLike) -> int:
    shape = as_floats(output, "the output C", dtype).shape
    return shape[-1] if shape else 0


def optimal_complete_graph(n: int, tau: ArrayLike) -> Square:
    """The Laplacian that reaches the hard limit for every output: all pairs linked, each with weight z*/(nτ)."""
    delay = as_delay(tau)
    if not is_traced(delay) and np.asarray(delay) == 0:
        raise InputError("at tau = 0 heavier links are always better, so no network is optimal; give a positive delay")
    subspace = Subspace.of(check_count("n", n, 2))
    return Z_STAR / jnp.asarray(delay) * subspace.projector(delay.dtype)


def monotone_range(L: LaplacianLike, edges: ArrayLike, weights: ArrayLike, k: int | None = None) -> Scalar:
    """z*/(2 d_max): below this delay, no link among `edges` hurts, while at most k of them are added.

    d_max bounds the weighted degree that a node can reach. The guarantee holds for the default output only.
    """
    evaluator = closed_forms_for("monotone_range", L, continuous=True)
    pairs = as_edges(edges, evaluator.n)
    degrees = abs(jnp.asarray(evaluator.matrix())).sum(axis=1) / 2
    real = are_nodes(pairs, evaluator.system.real_nodes)
    added = one_to_a_link(weights, len(pairs), "weights", evaluator.dtype)
    at_ends = jnp.repeat(jnp.where(real & (pairs[:, 0] != pairs[:, 1]), jnp.maximum(added, 0), 0), 2)
    gained = jnp.zeros_like(degrees).at[pairs.ravel()].add(at_ends)
    if k is not None:
        heaviest = jnp.zeros_like(degrees).at[pairs.ravel()].max(at_ends)
        gained = jnp.minimum(gained, jnp.asarray(k, gained.dtype) * heaviest)
    sound = (evaluator.margin() > 0) & are_nodes(pairs, evaluator.n).all()
    largest_degree = jnp.max(jnp.where(sound, degrees + gained, 1))
    return jnp.where(sound, Z_STAR / (2 * largest_degree), 0)
