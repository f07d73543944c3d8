"""From the resolvents' entries to the answers about nodes and links."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdelay.compute.arrays import Edges, PerLink, PerNode, are_nodes
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.forms import Forms
from jaxdelay.evaluate.probes.entries import PerTerm, jacobis
from jaxdelay.evaluate.probes.probes import Question
from jaxdelay.evaluate.probes.products import Flag, differences


@quick_jit
def variances(question: Question, diagonals: Float[Array, "terms n"]) -> PerNode:
    """Of each node."""
    operator = question.operator
    measure = question.measure
    subspace = operator.subspace
    of_poles = jnp.sum(measure.stacked_terms(question.delay).factor[:, None] * diagonals, axis=0)
    polynomial = measure.polynomial(question.delay, 1 - subspace.average(diagonals.dtype), operator.diagonal)
    return jnp.where(question.is_finite, jnp.where(subspace.moving, of_poles + polynomial, 0), jnp.inf)


@quick_jit
def slopes(question: Question, edges: Edges, biharmonic: PerTerm) -> PerLink:
    """dρ/dw."""
    found = Forms([], list(biharmonic), _seen(question, edges)).slope(question.measure, question.delay)
    return jnp.where(question.is_finite & are_nodes(edges, question.operator.n), found, jnp.inf)


@quick_jit
def curvature(question: Question, biharmonic: PerTerm) -> PerLink:
    """Roughly ∂²ρ/∂w² of the network's own links, with the resistances that L's diagonal alone would give."""
    factor, _, slope = question.measure.stacked_terms(question.delay)
    resistance = jacobis(question)[:, question.operator.edges].sum(axis=2)
    return 2 * jnp.sum((factor * slope**2)[:, None] * resistance * abs(biharmonic), axis=0)


@quick_jit
def gains(question: Question, edges: Edges, weights: PerLink, resistance: PerTerm, biharmonic: PerTerm) -> PerLink:
    """The fall in ρ from adding each of `weights`."""
    forms = Forms(list(resistance), list(jnp.maximum(biharmonic, 0)), _seen(question, edges))
    is_allowed = are_nodes(edges, question.operator.n) & _leaves_room(question, weights, resistance)
    return _where_allowed(question, is_allowed, forms.change(question.measure, question.delay, weights), biharmonic)


@quick_jit
def feed_gains(question: Question, ends: Edges, gains: PerLink, resistance: PerTerm, biharmonic: PerTerm) -> PerLink:
    """The same for gains to the reference, which may be infinite. The measure must have no polynomial part."""
    forms = Forms(list(resistance), list(biharmonic), jnp.zeros_like(gains))
    is_allowed = (gains == jnp.inf) | _leaves_room(question, gains, resistance)
    is_allowed &= are_nodes(ends[:, :1], question.operator.n)
    return _where_allowed(question, is_allowed, forms.feed_change(question.measure, question.delay, gains), biharmonic)


def _leaves_room(question: Question, weights: PerLink, resistance: PerTerm) -> Flag:
    """Whether the network stays connected and stable, by more than the error of a solve."""
    error = 1e-6 if resistance.dtype == jnp.float64 else 1e-3
    return (1 + weights * resistance[0] > error) & (1 - question.delay * weights * resistance[1] > error)


def _where_allowed(question: Question, is_allowed: Flag, change: PerLink, biharmonic: PerTerm) -> PerLink:
    found = jnp.where(question.is_finite & is_allowed, -change, -jnp.inf)
    return jnp.where(jnp.isnan(biharmonic[0]), jnp.nan, found)


def _seen(question: Question, edges: Edges) -> PerLink:
    """bᵀL_o b."""
    signal = question.signal
    if signal.ndim == 2:
        return jnp.sum(differences(signal, edges) ** 2, axis=1)
    return jnp.where(edges[:, 0] == edges[:, 1], 0, jnp.sum(signal[edges] ** 2, axis=1))
