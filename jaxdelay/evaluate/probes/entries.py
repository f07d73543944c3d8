"""Single entries of the resolvents: each node's variance, and the quadratic forms of links.

A few pairs of nodes get a solve each, which leaves no random error. All nodes or links at once get probes. There the
part that L's diagonal explains is taken exactly, and only the rest is sampled. A solve that fails leaves NaN.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Columns, Edges, PerLink, Scalar, is_traced
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.loops import mapped, mean_over
from jaxdelay.evaluate.probes.probes import WIDTH, Batch, Question, Solutions, probes_of, solve_terms
from jaxdelay.model.branches import at_ends, at_nodes, differences, incidence

PerTerm = Float[Array, "terms m"]


def forms_by_solves(question: Question, ends: Edges) -> tuple[PerTerm, PerTerm]:
    """The resistance bᵀA b and the biharmonic form bᵀA L_o A b of each pair, for each term's resolvent A."""
    count = len(ends)
    pad = jnp.pad if is_traced(ends) else np.pad
    batches = pad(ends, ((0, -count % WIDTH if count else WIDTH), (0, 0))).reshape(-1, WIDTH, 2)

    def forms_of(pairs: Edges) -> tuple[PerTerm, PerTerm]:
        right = _incidence(question, pairs)
        return _forms_at(question, right, *solve_terms(question, right, right, question.precision(True)))

    resistance, biharmonic = mapped(forms_of, batches, stage="solving for links", shared=question)
    terms = resistance.shape[1]
    resistance, biharmonic = (form.swapaxes(0, 1).reshape(terms, -1)[:, :count] for form in (resistance, biharmonic))
    return resistance, biharmonic


def biharmonic_by_probes(question: Question, ends: Edges, batches: int) -> PerTerm:
    """bᵀA L_o A b, as the mean of (bᵀA z)². An output of low rank leaves no random error."""

    def of_batch(batch: Batch) -> PerTerm:
        mixtures, probes = probes_of(question, batch)
        precision = question.precision(question.exact_batches > 0)
        return _squared_spans(question, ends, mixtures, *solve_terms(question, probes, probes, precision))

    return mean_over(question.exact_batches or batches, of_batch, "estimating the links' effects", (question, ends))


def resistance_by_probes(question: Question, batches: int) -> PerTerm:
    """bᵀA b for the network's own branches. For G, w bᵀG b stays between 0 and 1."""

    def of_batch(batch: Batch) -> tuple[PerLink, PerLink, PerTerm]:
        flows, currents, signs = _drawn(question, batch)
        return _link_moments(question, flows, signs, *solve_terms(question, currents, signs, question.precision(False)))

    return _resistances(question, *mean_over(batches, of_batch, "estimating resistances", question))


def diagonals_by_probes(question: Question, batches: int) -> Float[Array, "terms n"]:
    """The diagonal of each term's resolvent."""

    def of_batch(batch: Batch) -> Float[Array, "terms n"]:
        _, currents, signs = _drawn(question, batch)
        return _diagonals(question, currents, signs, *solve_terms(question, currents, signs, question.precision(False)))

    return mean_over(batches, of_batch, "estimating the nodes' variances", question)


@quick_jit
def _incidence(question: Question, pairs: Edges) -> Columns:
    return question.operator.subspace.project(incidence(question.operator.n, pairs, question.measure.delay.dtype))


@quick_jit
def _forms_at(question: Question, right: Columns, solutions: Solutions, steps: Scalar) -> tuple[PerTerm, PerTerm]:
    resistance = jnp.sum(right[None] * solutions, axis=1)
    biharmonic = lax.map(lambda solution: jnp.sum(question.signal.seen(solution) ** 2, axis=0), solutions)
    return resistance, _if_solved(steps, biharmonic)


@quick_jit
def _squared_spans(question: Question, ends: Edges, mixtures: Columns, solutions: Solutions, steps: Scalar) -> PerTerm:
    spans = lax.map(lambda solution: jnp.mean(differences(solution, ends) ** 2, axis=1), solutions)
    if question.signal.is_diagonal:  # most of the noise is the chance likeness of the signs at a link's two ends
        own_responses = at_ends(jacobis(question).T * question.signal.factor[:, None], ends)
        spans += 2 * own_responses.prod(axis=1).T * _likeness(mixtures, ends)[None]
    return _if_solved(steps, spans)


@quick_jit
def _drawn(question: Question, batch: Batch) -> tuple[Columns, Columns, Columns]:
    """A sign to each branch; the currents that those put into the nodes; and a sign to each node.

    The currents have the covariance L, so the voltages that they cause have the covariance G.
    """
    operator = question.operator
    branches = operator.branches
    flows = question.signs(batch, branches.size, stream=1)
    along = _root(branches.weights)[:, None] * flows
    currents = at_nodes(operator.n, branches.ends, along, -along)
    return flows, currents, question.signs(batch, operator.n, stream=3)


@quick_jit
def _link_moments(
    question: Question, flows: Columns, signs: Columns, solutions: Solutions, steps: Scalar
) -> tuple[PerLink, PerLink, PerTerm]:
    """Samples of bᵀG b, of 1 - w bᵀG b, and of bᵀA b for each pole."""
    operator = question.operator
    edges = operator.branches.ends
    voltages = differences(solutions[0], edges)
    circulating = flows - _root(operator.branches.weights)[:, None] * voltages
    signs = jnp.where(operator.subspace.moving[:, None], signs, 0)
    across = differences(signs, edges)
    at_poles = lax.map(lambda solution: jnp.mean(across * differences(solution, edges), axis=1), solutions[1:])
    at_poles += diagonal_resistances(question, edges)[1:] * _likeness(signs, edges)[None]
    return jnp.mean(voltages**2, axis=1), jnp.mean(circulating**2, axis=1), _if_solved(steps, at_poles)


@quick_jit
def _resistances(question: Question, resistance: PerLink, slack: PerLink, at_poles: PerTerm) -> PerTerm:
    total = question.operator.branches.weights * resistance + slack  # its mean is 1
    return jnp.concatenate([(resistance / total)[None], at_poles])


@quick_jit
def _diagonals(
    question: Question, currents: Columns, signs: Columns, solutions: Solutions, steps: Scalar
) -> Float[Array, "terms n"]:
    subspace = question.operator.subspace
    own = jacobis(question)[0]
    # A node's voltage is its own current over its degree, whose variance is known, plus its neighbours' mean.
    from_neighbours = solutions[0] - own[:, None] * currents
    of_G = (1 - 2 * subspace.average(own.dtype)) * own + jnp.mean(from_neighbours**2, axis=1)
    of_poles = jnp.mean(signs[None] * solutions[1:], axis=2)
    return _if_solved(steps, jnp.concatenate([of_G[None], of_poles]))


def jacobis(question: Question) -> Float[Array, "terms n"]:
    """One over the diagonal of each term's matrix."""
    return jnp.stack([question.operator.jacobi(*term[1:]) for term in question.measure.terms()])


def diagonal_resistances(question: Question, ends: Edges) -> PerTerm:
    """The resistances that L's diagonal alone would give."""
    return at_ends(jacobis(question).T, ends).sum(axis=1).T


def _likeness(signs: Columns, ends: Edges) -> PerLink:
    """The mean product of the signs at each pair's ends. It tends to zero, so any multiple may be added."""
    return jnp.where(ends[:, 0] == ends[:, 1], 0, jnp.mean(at_ends(signs, ends).prod(axis=1), axis=1))


def _root(values: Array) -> Array:
    """With a slope of zero at zero."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def _if_solved(steps: Scalar, values: Array) -> Array:
    return jnp.where(steps < jnp.inf, values, jnp.nan)
