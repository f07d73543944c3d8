"""What a change to one link or one feed would do, from the forms of each term."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, PerNode
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.forms import Forms, bridge_threshold
from jaxdelay.evaluate.sparse.layout import PerBranch
from jaxdelay.evaluate.sparse.resolvents import Reading, Terms, solve_pairs
from jaxdelay.evaluate.sparse.screening import Screened
from jaxdelay.model.measure import SURROGATE, Measure

Rows = Int[Array, " k"]


class Pairs(NamedTuple):
    """Pairs in question, and which nodes are `real`. If all pairs are its own links, `rows` tells which."""

    edges: Edges
    real: Bool[Array, " n"]
    rows: Rows | None

    def are_real(self) -> Bool[Array, " k"]:
        """Which pairs join two real nodes."""
        return self.real.at[self.edges].get(mode="fill", fill_value=False, wrap_negative_indices=False).all(axis=1)


def unweighted_resistances(safe: Screened, pairs: Pairs | None = None) -> Array:
    """Of each branch, or of pairs that are not all links, if each linked pair and each feed had the weight 1.

    These tell the bridges exactly, however wide the weights are.
    """
    factor = safe.layout.factor(*_unweighted(safe))
    if pairs is None or pairs.rows is not None:
        return safe.layout.resistances(*factor.resistances())
    resistance = solve_pairs(safe.layout, factor, safe.signal, pairs.edges).resistance
    assert resistance is not None
    return resistance


@quick_jit
def _unweighted(safe: Screened) -> Terms:
    weights = lax.stop_gradient(safe.weights)
    count = _on_each_pair(safe, jnp.ones_like(weights))
    conductances = jnp.where(_on_each_pair(safe, weights) != 0, 1 / jnp.maximum(count, 1), 0)
    return Terms(conductances, safe.terms.offsets[0])


@quick_jit
def slopes(safe: Screened, reading: Reading, pairs: Pairs) -> PerLink:
    """dρ/dw."""
    forms, measure = _forms(safe, reading, pairs.rows, safe.seen(pairs.edges))
    are_nodes = ((pairs.edges >= 0) & (pairs.edges < len(pairs.real))).all(axis=1)
    found = jnp.where(pairs.are_real(), forms.slope(measure, safe.tau), 0)
    return jnp.where(safe.is_finite(reading) & are_nodes, found, jnp.inf)


@quick_jit
def link_gains(safe: Screened, reading: Reading, hops: Array, pairs: Pairs, weights: PerLink) -> PerLink:
    """The fall in ρ from adding each of the weights. `hops` are the `unweighted_resistances`."""
    today = lax.stop_gradient(safe.weights)
    if pairs.rows is None:
        present = _weights_on(pairs.edges, safe.layout.edges, today[: len(safe.layout.edges)])
    else:
        present = _on_each_pair(safe, today)[pairs.rows]
    forms, measure = _forms(safe, reading, pairs.rows, safe.seen(pairs.edges))
    allowed = pairs.are_real() & ~_cuts(safe, hops, pairs.rows, present, weights)
    return jnp.where(safe.is_finite(reading) & allowed, -forms.change(measure, safe.tau, weights), -jnp.inf)


@quick_jit
def feed_gains(safe: Screened, reading: Reading, hops: Array, nodes: Rows, gains: Float[Array, " k"]) -> Array:
    """The fall in ρ from adding each of the gains, which may be infinite, to its node's feed."""
    rows = len(safe.layout.edges) + nodes
    forms, measure = _forms(safe, reading, rows, safe.seen_at_nodes()[nodes])
    change = forms.feed_change(measure, safe.tau, gains)
    change -= jnp.where(gains == jnp.inf, _polynomial_at_nodes(safe)[nodes], 0)
    allowed = safe.layout.moving[nodes] & ~_cuts(safe, hops, rows, lax.stop_gradient(safe.weights)[rows], gains)
    return jnp.where(safe.is_finite(reading) & allowed, -change, -jnp.inf)


def _polynomial_at_nodes(safe: Screened) -> PerNode:
    """What the polynomial part loses when a node becomes the reference, and its row and column leave L."""
    seen = safe.seen_at_nodes()
    linear = seen * safe.layout.degrees(safe.weights)
    if safe.signal.ndim == 2:  # the row and the column each hold (L_o L)_ii, and share their diagonal entry
        linear = 2 * jnp.sum(safe.signal * safe.layout.times(safe.weights, safe.signal), axis=1) - linear
    return safe.measure.polynomial(safe.tau, seen, linear)


def _forms(safe: Screened, reading: Reading, rows: Rows | None, seen: Array) -> tuple[Forms, Measure]:
    """The forms in these rows of the reading, or in all, and the measure whose terms they are."""

    def chosen(form: Array | None) -> list[Array]:
        assert form is not None
        return list(jnp.where(reading.definite.all(), form if rows is None else form[:, rows], 0))

    resistance = chosen(reading.resistance)
    biharmonic = chosen(reading.biharmonic)
    if safe.measure.poles:
        return Forms(resistance, biharmonic, seen), safe.measure
    # `Forms` wants a term that guards stability. Without delay that term has no weight, so any forms serve for it.
    return Forms(2 * resistance, 2 * biharmonic, seen), SURROGATE


def _cuts(safe: Screened, hops: Array, rows: Rows | None, present: Array, added: Array) -> Bool[Array, " k"]:
    """Which changes remove a bridge."""
    resistance = hops if rows is None else hops[rows]
    removed = (present > 0) & (present + added <= 4 * float(jnp.finfo(present.dtype).eps) * present)
    return removed & (1 - resistance < bridge_threshold(len(safe.signal) + 1))


def _on_each_pair(safe: Screened, values: PerBranch) -> PerBranch:
    """For each link, the sum over all the links that join its two ends. Feeds stay as they are."""
    pairs = safe.layout.plan.pairs
    totals = jax.ops.segment_sum(values[: len(pairs)], pairs, len(pairs))
    return safe.layout.branches(totals[pairs], values[len(pairs) :])


def _weights_on(pairs: Edges, edges: Edges, weights: PerLink) -> PerLink:
    """The total weight of the `edges` that join each of `pairs`."""
    ends = jnp.concatenate([pairs, edges])
    low, high, order = lax.sort((ends.min(axis=1), ends.max(axis=1), lax.iota("int32", len(ends))), num_keys=2)
    is_new = (low != jnp.roll(low, 1)) | (high != jnp.roll(high, 1))
    group = jnp.zeros_like(order).at[order].set(jnp.cumsum(is_new, dtype="int32"))
    return jax.ops.segment_sum(weights, group[len(pairs) :], len(ends) + 1)[group[: len(pairs)]]
