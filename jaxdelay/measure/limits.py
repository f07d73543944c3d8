"""How much delay a network bears, and how good any network can be."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.errors import InputError, check_count
from jaxdelay.measure.inputs import (
    LaplacianLike,
    as_delay,
    as_delays,
    as_edges,
    as_laplacian,
    as_output,
    is_traced,
    one_to_a_link,
    rows_sum_to_zero,
)
from jaxdelay.measure.poles import HALF_PI, Z_STAR

QUIETEST_MODE = 1 / (2 * (1 - math.sin(Z_STAR)))
"""The least that a mode adds to ρ_ss, per unit of delay."""


def delay_margin(L: LaplacianLike) -> Array:
    """π / (2λ_n): the network is stable exactly for delays below it. If disconnected, the least over its parts."""
    return _delay_margin(as_laplacian(L))


@jax.jit
def _delay_margin(L: Array) -> Array:
    return HALF_PI / jnp.abs(jnp.linalg.eigvalsh(L)[-1])


def hard_limit(n: int, tau: ArrayLike, *, output: ArrayLike | None = None) -> Array:
    """τ ‖C‖_F² / (2 (1 - sin z*)): no network of n nodes has a lower ρ_ss at this delay."""
    tau = as_delays(tau)
    output = as_output(output, check_count("n", n, 2), tau.dtype)
    seen, valid = (n - 1, True) if output is None else (jnp.sum(output**2), rows_sum_to_zero(output))
    return jnp.where(valid & (tau >= 0), tau * seen * QUIETEST_MODE, jnp.inf)


def optimal_complete_graph(n: int, tau: ArrayLike) -> Array:
    """The Laplacian that reaches the hard limit for every output: all pairs linked, each with weight z*/(nτ)."""
    delay = as_delay(tau)
    if not is_traced(delay) and delay == 0:
        raise InputError("at tau = 0 heavier links are always better, so no network is optimal; give a positive delay")
    return Z_STAR / delay * (jnp.eye(check_count("n", n, 2), dtype=delay.dtype) - 1 / n)


def monotone_range(L: LaplacianLike, edges: ArrayLike, weights: ArrayLike, k: int | None = None) -> Array:
    """z*/(2 d_max): below this delay, no link among `edges` hurts, while at most k of them are added.

    d_max bounds the weighted degree that a node can reach. The guarantee holds for the default output only.
    """
    L = as_laplacian(L)
    ends = as_edges(edges, len(L)).ravel()
    at_ends = jnp.repeat(one_to_a_link(weights, len(ends) // 2, "weights", L.dtype), 2)
    gained = jnp.zeros_like(L[0]).at[ends].add(at_ends)
    if k is not None:
        gained = jnp.minimum(gained, k * jnp.zeros_like(L[0]).at[ends].max(at_ends))
    return Z_STAR / (2 * jnp.max(L.diagonal() + gained))
