"""The greedy solvers as pure functions of arrays. They run under `jit` and `vmap`, and follow the dtype of L."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.errors import check_count
from jaxdelay.measure.arrays import are_nodes, as_edges, is_traced, one_to_a_link
from jaxdelay.measure.choice import spectral_for
from jaxdelay.measure.inputs import LaplacianLike, as_delay, as_output
from jaxdelay.measure.poles import Measure, as_measure
from jaxdelay.measure.spectral.matrices import gram
from jaxdelay.measure.spectral.screening import screen
from jaxdelay.solvers.discrete.engine import Task
from jaxdelay.solvers.discrete.grids import LinkList, as_grid
from jaxdelay.solvers.discrete.rules import AnyOfTheBest, Best, Steepest
from jaxdelay.solvers.discrete.search import Rule, begin, search


class Picks(NamedTuple):
    """What a greedy solver chose. If k is traced, the number of candidates takes its place in the shapes.

    Nothing here carries a derivative. For one, differentiate `rho_ss` of the result.

    Attributes:
        order: (k,) rows of `edges` in the order chosen, and -1 past `count`.
        count: how many were chosen. It is 0 for a network that is unstable or disconnected.
        weights: (m,) the weight added to each of `edges`; the result is `L + laplacian(n, edges, weights)`.
        history: (k + 1,) the measure at the start and after each choice; level past `count`.
    """

    order: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    weights: Array
    history: Array


def greedy(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: ArrayLike,
    weights: ArrayLike,
    k: ArrayLike,
    *,
    output: ArrayLike | None = None,
    measure: str = "surrogate",
    exactly: bool = False,
) -> Picks:
    """Up to k times, apply the candidate that lowers the measure most and keeps the network stable and connected.

    A positive weight adds a link (the paper's Algorithm 1), minus a link's weight removes it (Algorithm 3), and zero
    is no candidate. It stops when no candidate helps, unless `exactly`.
    """
    return _solve(Best(exactly), L, tau, edges, weights, k, output, measure)


def random_greedy(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: ArrayLike,
    weights: ArrayLike,
    k: ArrayLike,
    key: Array,
    *,
    output: ArrayLike | None = None,
    measure: str = "surrogate",
) -> Picks:
    """The paper's Algorithm 2: k times, draw one of the k best candidates, where dummies outrank those that hurt."""
    return _solve(AnyOfTheBest(key, k), L, tau, edges, weights, k, output, measure)


def sensitivity_greedy(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: ArrayLike,
    k: ArrayLike,
    *,
    max_weight: ArrayLike = np.inf,
    output: ArrayLike | None = None,
    measure: str = "surrogate",
) -> Picks:
    """Up to k times, add the link of most negative sensitivity at its best weight. At τ = 0 it needs `max_weight`."""
    return _solve(Steepest(), L, tau, edges, max_weight, k, output, measure)


def _solve(
    rule: Rule, L: LaplacianLike, tau: Any, edges: Any, weights: Any, k: Any, output: Any, measure: str
) -> Picks:
    L = spectral_for("greedy", L).L
    edges = as_edges(edges, len(L))
    removes = is_traced(weights) or bool(np.any(np.asarray(weights) < 0))
    length = len(edges) if is_traced(k) else check_count("k", np.asarray(k)[()])
    arrays = L, as_delay(tau, L.dtype), edges, one_to_a_link(weights, len(edges), "weights", L.dtype)
    # A choice has no derivative, and the loop must not be asked for one.
    arrays, output = jax.lax.stop_gradient((arrays, as_output(output, len(L), L.dtype)))
    return _picks(as_measure(measure), rule, *arrays, k, output, length=length, removes=removes)


@jax.jit(static_argnames=("length", "removes"))
def _picks(
    measure: Measure,
    rule: Rule,
    L: Array,
    tau: Array,
    edges: Array,
    weights: Array,
    k: Array,
    output: Array | None,
    length: int,
    removes: bool,
) -> Picks:
    safe, Lo = screen(L, tau)[0], gram(output)
    real = are_nodes(edges, len(L)) & (edges[:, 0] != edges[:, 1])
    pool, offer = LinkList.of(jnp.where(real[:, None], edges, 0)), as_grid(jnp.where(real, weights, 0))
    task = Task(measure, safe.L, safe.tau, Lo, pool, offer)
    task = task.with_bridge_guard() if removes else task
    walk = search(task, begin(task, rule, jnp.where(safe.finite, k, 0), length + 1))
    made = jnp.arange(length) < walk.moves
    history = walk.history[jnp.minimum(jnp.arange(length + 1), walk.moves)]
    order = jnp.where(made, walk.indices[:length, 0], -1)
    return Picks(order, walk.moves, walk.applied.ravel()[: len(edges)], safe.or_else(history))
