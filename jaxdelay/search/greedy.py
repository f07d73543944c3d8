"""The greedy solvers as pure functions of arrays. They run under `jit` and `vmap`, and follow the dtype of L."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray

from jaxdelay.compute.arrays import Edges, PerLink, Scalar, are_nodes, as_edges, is_traced, one_to_a_link
from jaxdelay.errors import check_count
from jaxdelay.evaluate.choice import spectral_for
from jaxdelay.evaluate.dense.evaluator import Spectral
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delay
from jaxdelay.model.measure import Measure, as_measure
from jaxdelay.search.engine.inverses import Matrices, Tracked
from jaxdelay.search.engine.loop import Progress, finish
from jaxdelay.search.grids import Index, LinkList, as_cells
from jaxdelay.search.interface import Rule
from jaxdelay.search.rules import AnyOfTheBest, Best, Steepest
from jaxdelay.search.space import Space

_MOST_PICKS = 10**7


class Picks(NamedTuple):
    """What a greedy solver chose. If k is traced, the number of candidates takes its place in the shapes.

    Nothing here carries a derivative. For one, differentiate `rho_ss` of the result.

    Attributes:
        order: (k,) rows of `edges` in the order chosen, and -1 past `count`.
        count: how many were chosen. It is 0 for a network that is unstable or disconnected.
        weights: (m,) the weight added to each of `edges`; the result is `L + laplacian(n, edges, weights)`.
        history: (k + 1,) the measure at the start and after each choice; level past `count`.
    """

    order: Int[Array, " k"]
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    weights: PerLink
    history: Float[Array, " k+1"]


def greedy(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: ArrayLike,
    weights: ArrayLike,
    k: ArrayLike,
    *,
    output: ByNode | None = None,
    measure: str = "surrogate",
    exactly: bool = False,
) -> Picks:
    """Up to k times, apply the candidate that lowers the measure most and keeps the network stable and connected.

    A positive weight adds a link (the paper's Algorithm 1), minus a link's weight removes it (Algorithm 3), and zero
    is no candidate, nor is a link at a padding node. It stops when no candidate helps, unless `exactly`.
    """
    return _solve(Best(exactly), L, tau, edges, weights, k, output, measure)


def random_greedy(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: ArrayLike,
    weights: ArrayLike,
    k: ArrayLike,
    key: PRNGKeyArray,
    *,
    output: ByNode | None = None,
    measure: str = "surrogate",
) -> Picks:
    """The paper's Algorithm 2: k times, draw one of the k best candidates, where dummies outrank those that hurt."""
    return _solve(AnyOfTheBest(key, _as_count(k)), L, tau, edges, weights, k, output, measure)


def sensitivity_greedy(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: ArrayLike,
    k: ArrayLike,
    *,
    max_weight: ArrayLike = np.inf,
    output: ByNode | None = None,
    measure: str = "surrogate",
) -> Picks:
    """Up to k times, add the link of most negative sensitivity at its best weight. At τ = 0 it needs `max_weight`."""
    return _solve(Steepest(), L, tau, edges, max_weight, k, output, measure)


def _as_count(k: ArrayLike) -> Index:
    return jnp.asarray(k if is_traced(k) else np.int32(check_count("k", k, most=_MOST_PICKS)), "int32")


def _solve(
    rule: Rule,
    L: LaplacianLike,
    tau: ArrayLike,
    edges: ArrayLike,
    weights: ArrayLike,
    k: ArrayLike,
    output: ByNode | None,
    measure: str,
) -> Picks:
    evaluator = spectral_for("an array-level greedy solver", L, output)
    pairs = as_edges(edges, evaluator.n)
    removes = is_traced(weights) or bool(np.any(np.asarray(weights) < 0))
    length = len(pairs) if is_traced(k) else check_count("k", k, most=_MOST_PICKS)
    delay = as_delay(tau, evaluator.dtype)
    amounts = one_to_a_link(weights, len(pairs), "weights", evaluator.dtype)
    # A choice has no derivative, and the loop must not be asked for one.
    arrays = jax.lax.stop_gradient((evaluator, delay, pairs, amounts))
    return _picks(as_measure(measure), rule, *arrays, _as_count(k), length=length, removes=removes)


@jax.jit(static_argnames=("length", "removes"))
def _picks(
    measure: Measure,
    rule: Rule,
    evaluator: Spectral,
    tau: Scalar,
    edges: Edges,
    weights: PerLink,
    k: Index,
    length: int,
    removes: bool,
) -> Picks:
    decomposed = evaluator.decomposed(tau, measure)
    safe = decomposed.safe
    node_count = evaluator.n if evaluator.node_count is None else evaluator.node_count
    real = are_nodes(edges, node_count) & (edges[:, 0] != edges[:, 1]) & safe.finite
    space = Space(LinkList.of(jnp.where(real[:, None], edges, 0)), as_cells(jnp.where(real, weights, 0)))
    tracked = Tracked(decomposed.measure, safe.tau)
    if removes:
        tracked = tracked.with_bridge_guard(evaluator.n)
    start = Progress.at_start(rule, jnp.zeros_like(space.weights), jnp.where(safe.finite, k, 0), length)
    matrices = Matrices.of(replace(evaluator, L=safe.L), decomposed.gram, evaluator.subspace)
    end = finish(space, tracked, matrices, start)
    steps = jnp.arange(length + 1, dtype="int32")
    order = jnp.where(steps < end.moves, end.indices[:, 0], -1)[:length]
    history = end.history[jnp.minimum(steps, end.moves)]
    return Picks(order, end.moves, end.applied.ravel()[: len(edges)], safe.or_else(history))
