"""How much delay a network bears, and how good any network can be."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxdelay.errors import InputError, check_count
from jaxdelay.measure.arrays import Scalar, Square, are_nodes, as_edges, is_traced, one_to_a_link
from jaxdelay.measure.choice import evaluator_for, spectral_for
from jaxdelay.measure.inputs import ByNode, LaplacianLike, as_delay, as_delays, as_output, rows_sum_to_zero
from jaxdelay.measure.poles import Z_STAR

QUIETEST_MODE = 1 / (2 * (1 - math.sin(Z_STAR)))
"""The least that a mode adds to ρ_ss, per unit of delay."""


def delay_margin(L: LaplacianLike) -> Scalar:
    """The least delay at which the network is not stable: π / (2λ_n) for the paper's model.

    If disconnected, it is the least over the parts. It is 0 for a network that diverges without delay, as one with a
    negative eigenvalue does, and for input that is no network.
    """
    return evaluator_for(L).margin()


def hard_limit(n: int, tau: ArrayLike, *, output: ByNode | None = None) -> Float[Array, "*delays"]:
    """τ ‖C‖_F² / (2 (1 - sin z*)): no network of n nodes has a lower ρ_ss at this delay."""
    tau = as_delays(tau)
    output = as_output(output, check_count("n", n, 2), tau.dtype)
    seen, valid = (n - 1, True) if output is None else (jnp.sum(output**2), rows_sum_to_zero(output))
    return jnp.where(valid & (tau >= 0), tau * seen * QUIETEST_MODE, jnp.inf)


def optimal_complete_graph(n: int, tau: ArrayLike) -> Square:
    """The Laplacian that reaches the hard limit for every output: all pairs linked, each with weight z*/(nτ)."""
    delay = as_delay(tau)
    if not is_traced(delay) and np.asarray(delay) == 0:
        raise InputError("at tau = 0 heavier links are always better, so no network is optimal; give a positive delay")
    return Z_STAR / jnp.asarray(delay) * (jnp.eye(check_count("n", n, 2), dtype=delay.dtype) - 1 / n)


def monotone_range(L: LaplacianLike, edges: ArrayLike, weights: ArrayLike, k: int | None = None) -> Scalar:
    """z*/(2 d_max): below this delay, no link among `edges` hurts, while at most k of them are added.

    d_max bounds the weighted degree that a node can reach. The guarantee holds for the default output only.
    """
    evaluator = spectral_for("monotone_range", L)
    pairs, degrees = as_edges(edges, evaluator.n), abs(jnp.asarray(evaluator.L)).sum(axis=1) / 2
    real = are_nodes(pairs, evaluator.n if evaluator.node_count is None else evaluator.node_count)
    added = one_to_a_link(weights, len(pairs), "weights", evaluator.dtype)
    at_ends = jnp.repeat(jnp.where(real & (pairs[:, 0] != pairs[:, 1]), jnp.maximum(added, 0), 0), 2)
    gained = jnp.zeros_like(degrees).at[pairs.ravel()].add(at_ends)
    if k is not None:
        gained = jnp.minimum(
            gained, jnp.asarray(k, gained.dtype) * jnp.zeros_like(degrees).at[pairs.ravel()].max(at_ends)
        )
    sound = (evaluator.margin() > 0) & are_nodes(pairs, evaluator.n).all()
    return jnp.where(sound, Z_STAR / (2 * jnp.max(jnp.where(sound, degrees + gained, 1))), 0)
