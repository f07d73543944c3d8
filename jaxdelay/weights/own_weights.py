"""The objective over a system's own weights, built under any transformation. The verbs build theirs on the host."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxdelay.compute.arrays import PerLink, Scalar
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense.evaluator import Spectral
from jaxdelay.evaluate.dense.matrices import drive, gram
from jaxdelay.evaluate.evaluator import Evaluator, LinkEvaluator
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.measure import EXACT
from jaxdelay.model.system import System
from jaxdelay.weights.dense import PLAIN_STEPS, DenseObjective
from jaxdelay.weights.objective import INTEGRAL_RESOLUTION, LinkObjective, Objective, Placement, Traits
from jaxdelay.weights.sparse import MULTIPLIER_RANK, SparseObjective


def objective_over_weights(
    system: System, evaluator: Evaluator, tau: Scalar, longest_delay: Scalar | None, spare: Scalar
) -> Objective:
    """Each variable is one link's weight. `longest_delay` is None without a headroom, and `spare` as in `Clock`."""
    dtype = evaluator.dtype
    unit = system.link_mask.astype(dtype)
    sees_all = evaluator.output is None and evaluator.noise is None
    is_convex = evaluator.output is None or evaluator.noise is None
    traits = Traits(is_convex, has_guard=not sees_all, has_modes=True)
    height = _ceiling(system, tau if longest_delay is None else longest_delay) / spare
    if isinstance(evaluator, Spectral):
        subspace = jax.tree.map(jnp.asarray, system.subspace)
        seen = gram(evaluator.output, subspace)
        driven = drive(evaluator.noise, subspace)
        measure, delay = system.clock.closed_form(tau)
        return DenseObjective(
            replace(traits, plain_steps=PLAIN_STEPS),
            unit,
            base=subspace.grounded(jnp.zeros((system.n, system.n), dtype), system.leaders),
            subspace=subspace,
            edges=jnp.where(system.link_mask[:, None], system.edges, system.n),
            gram=driven if seen is None else seen,
            drive=None if is_convex else driven,
            measure=measure,
            delay=jnp.asarray(delay),
            height=height,
            spread=jnp.ones((), dtype),
            needs_room=longest_delay is not None,
        )
    assert isinstance(evaluator, LinkEvaluator)
    placement = Placement(evaluator.with_weights(jnp.zeros_like(unit)), jnp.arange(len(unit), dtype="int32"))
    if isinstance(evaluator, Sparse):
        probes = jax.random.normal(jax.random.key(0), (system.n, MULTIPLIER_RANK), dtype)
        probes = None if longest_delay is None else probes / jnp.linalg.norm(probes)
        return SparseObjective(traits, unit, placement, EXACT, tau, height, probes)
    if longest_delay is not None:
        raise InputError(
            "optimal_weights offers no headroom with latencies, directions, other agents or packet loss; use reweight"
        )
    traits = Traits(is_convex=False, has_guard=False, resolution=INTEGRAL_RESOLUTION)
    return LinkObjective(traits, unit, placement, EXACT, tau, tau)


def even_weights(system: System, longest_delay: Scalar) -> PerLink:
    """Each link's weight falls with the degree of its ends, so that λ_n is a little under the ceiling at this delay.

    Without a ceiling they are the system's own weights.
    """
    dtype = system.weights.dtype
    counts = jnp.zeros(system.n, dtype).at[system.edges].add(system.link_mask[:, None].astype(dtype))
    height = _ceiling(system, longest_delay)
    weights = 0.45 * height / jnp.maximum(counts[system.edges].max(axis=1), 1)
    has_ceiling = system.follows_the_paper & (longest_delay > 0 if system.period is None else True)
    return jnp.where(system.link_mask, jnp.where(has_ceiling, weights, abs(system.weights)), 0)


def stability_ceiling(system: System, tau: Scalar) -> Scalar:
    """A system with modes is stable at this delay exactly when λ_n is below this, which has no derivative."""
    system, tau = jax.lax.stop_gradient((system, tau))
    measure, lag = system.clock.closed_form(tau)
    return measure.stability_limit / lag


def _ceiling(system: System, delay: Scalar) -> Scalar:
    """The λ_n at which this delay is the margin. With no delay it is huge, which unlike +inf has a derivative."""
    measure, lag = system.clock.closed_form(jnp.asarray(delay))
    return measure.stability_limit / jnp.where(lag > 0, lag, jnp.finfo(lag.dtype).tiny ** 0.25)
