"""The greedy solvers as pure functions of arrays. They run under `jit` and `vmap`, and follow the dtype of L."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxdelay.compute.arrays import Edges, PerLink, Scalar, as_edges, is_traced, one_to_a_link
from jaxdelay.errors import check_count
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import stackwise
from jaxdelay.functions.arguments import closed_forms_for
from jaxdelay.model.branches import Branches
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delay
from jaxdelay.model.measure import surrogate_named
from jaxdelay.search.engine.engine import Log, finish
from jaxdelay.search.engine.inverses import Matrices, Tracked
from jaxdelay.search.greedy import AnyOfTheBest, Best, Steepest
from jaxdelay.search.grids import Index
from jaxdelay.search.rule import Position, Rule

_MOST_PICKS = 10**7


class Picks(NamedTuple):
    """What a greedy solver chose. If k is traced, the number of candidates takes its place in the shapes.

    Nothing here carries a derivative. For one, differentiate `rho_ss` of the result.

    Attributes:
        order: (k,) rows of `edges`, or of the `candidates` for leaders, in the order chosen, and -1 past `count`.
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
    count, _ = as_count(k, 0)
    return _solve(AnyOfTheBest(key, count), L, tau, edges, weights, k, output, measure)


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


def as_count(k: ArrayLike, candidates: int) -> tuple[Index, int]:
    """k as an array, and the length of the results. If k is traced, that is the number of candidates."""
    if is_traced(k):
        return jnp.asarray(k, "int32"), candidates
    length = check_count("k", k, most=_MOST_PICKS)
    return np.int32(length), length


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
    evaluator = closed_forms_for("an array-level greedy solver", L, output, surrogate=surrogate_named(measure))
    pairs = as_edges(edges, evaluator.n)
    removes = is_traced(weights) or bool(np.any(np.asarray(weights) < 0))
    count, length = as_count(k, len(pairs))
    delay = as_delay(tau, evaluator.dtype)
    amounts = one_to_a_link(weights, len(pairs), "weights", evaluator.dtype)
    # A choice has no derivative, and the loop must not be asked for one.
    arrays = jax.lax.stop_gradient((evaluator, delay, pairs, amounts))
    return _picks(*arrays, count, rule, length=length, removes=removes)


@jax.jit(static_argnames=("length", "removes"))
@stackwise()
def _picks(
    evaluator: Dense, tau: Scalar, edges: Edges, weights: PerLink, k: Index, rule: Rule, *, length: int, removes: bool
) -> Picks:
    is_finite = evaluator.is_finite(tau)
    real = evaluator.system.admits(edges) & (edges[:, 0] != edges[:, 1]) & is_finite
    position = Position.of(Branches(jnp.where(real[:, None], edges, 0), jnp.where(real, weights, 0)), None)
    tracked = Tracked(evaluator.measure(tau))
    if removes:
        tracked = tracked.with_bridge_guard(evaluator.n)
    start = Log.at_start(rule, jnp.where(is_finite, k, 0), length, weights.dtype)
    matrices = Matrices.of(evaluator, evaluator.gram)
    matrices = matrices._replace(laplacian=jnp.where(is_finite, matrices.laplacian, 0))
    end, applied = finish(position, tracked, matrices, start)

    steps = jnp.arange(length + 1, dtype="int32")
    order = jnp.where(steps < end.moves, end.indices[:, 0], -1)[:length]
    history = end.history[jnp.minimum(steps, end.moves)]
    return Picks(order, end.moves, applied.ravel()[: len(edges)], jnp.where(is_finite, history, jnp.inf))
