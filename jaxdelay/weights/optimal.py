"""The best weights as a pure function of the system, the delay, the budget and the headroom."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdelay.compute.arrays import Columns, PerLink, Scalar, as_floats, is_traced
from jaxdelay.compute.backend import quick_jit
from jaxdelay.errors import InputError
from jaxdelay.functions.arguments import evaluator_for, links_as_system
from jaxdelay.model.branches import Branches
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.inputs import ByNode, as_delay
from jaxdelay.model.parts import CLOSED_FORMS, MODES
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.weights.gradient import Solution, as_budget
from jaxdelay.weights.objective import Ceiling, Objective, Variables
from jaxdelay.weights.solver import rounds
from jaxdelay.weights.solver.budget import NO_BEST_WEIGHTS, Budget
from jaxdelay.weights.solver.implicit import Optimum, with_derivatives
from jaxdelay.weights.status import OUR_FAULT
from jaxdelay.weights.total import total_for


def optimal_weights(
    system: System | Network,
    tau: ArrayLike,
    budget: Budget | ArrayLike,
    *,
    headroom: ArrayLike = 0.0,
    output: ByNode | None = None,
    noise: ByNode | None = None,
    tolerance: float | None = None,
    max_iterations: ArrayLike = 5000,
) -> Solution:
    """`reweight` as a pure function, by the same solver. It runs under `jit`, `vmap` and `grad`, and over a `stack`.

    The result's `weights` and `value` are differentiable in τ, the budget, the headroom, the finite gains, the output
    and the noise. The derivatives of `value` in the budget and the headroom are their shadow prices. Where the headroom
    binds, `weights` has one derivative and `value` two; higher ones are not right.

    Args:
        system: its links are those to weigh. Its weights do not matter, unless as a start without closed forms.
        budget: a `Budget`, or a number for w ≥ 0 with Σw at most that, where inf is no limit.
        headroom: h, for a delay margin of at least (1 + h)τ. With a period, it keeps half of one to spare.
        tolerance: the relative gap at which to stop. By default 1e-6, or 1e-3 in float32.

    >>> triangle = System(3, [(0, 1), (1, 2), (2, 0)])
    >>> [round(float(weight), 3) for weight in optimal_weights(triangle, 0.1, 3.0).weights]
    [1.0, 1.0, 1.0]
    """
    given = system
    system = links_as_system(given, "optimal_weights")
    evaluator = evaluator_for(given, output, noise)
    dtype = evaluator.dtype
    delay = jnp.asarray(as_delay(tau, dtype))
    room = as_floats(headroom, "headroom", dtype)
    if room.ndim or not (is_traced(headroom) or 0 <= float(np.asarray(headroom)) < np.inf):
        raise InputError(f"headroom must be one share of the delay, zero or more, like 0.5, not {headroom}")
    asked = Headroom.of(system, delay, room if is_traced(headroom) else float(np.asarray(headroom)))
    if asked.is_asked:
        CLOSED_FORMS.check(evaluator.parts, "a headroom in optimal_weights", "use reweight")
    unit = system.link_mask.astype(dtype)
    objective = total_for(evaluator.changed(weights=jnp.zeros_like(unit)), unit, asked)
    limits, possible = as_budget(budget, system.weights)
    # Padding is held at zero, and costs nothing.
    limits = limits._replace(lower=jnp.where(system.link_mask, limits.lower, 0))
    limits = limits._replace(upper=jnp.where(system.link_mask, limits.upper, 0))
    if tolerance is None:
        tolerance = 1e-6 if dtype.itemsize == 8 else 1e-3
    is_sound = possible & system.is_valid() & (delay >= 0) & (room >= 0)
    allowed = limits
    if objective.traits.has_modes:
        allowed = limits.within_stability(
            system.edges, system.subspace, jax.lax.stop_gradient(system.clock.ceiling(delay))
        )
        has_optimum = allowed.is_bounded()
        if not (is_traced(has_optimum) or has_optimum):
            raise InputError(NO_BEST_WEIGHTS)
        is_sound &= has_optimum
    most = jnp.where(is_sound, jnp.asarray(max_iterations, "int32"), 0)
    gap = jnp.maximum(jnp.asarray(tolerance, dtype), objective.traits.resolution)
    return _solve(objective, limits, allowed, _even_weights(system, asked), gap, most).told(OUR_FAULT)


def _even_weights(system: System, headroom: Headroom) -> PerLink:
    """Each link's weight falls with the degree of its ends, so that λ_n is a little under the headroom's ceiling.

    Without a ceiling they are the system's own weights.
    """
    counts = Branches(system.edges, system.link_mask.astype(system.weights.dtype)).degrees(system.n)
    height = system.clock.ceiling(headroom.reach)
    weights = 0.45 * height / jnp.maximum(counts[system.edges].max(axis=1), 1)
    has_ceiling = MODES.takes(system.parts) & (height < jnp.inf)
    return jnp.where(system.link_mask, jnp.where(has_ceiling, weights, abs(system.weights)), 0)


class _Lagrangian(NamedTuple):
    """The objective, which has the derivatives, and what the solver found of its constraints, which has none."""

    objective: Objective
    barrier: Scalar
    optimum: Variables
    ceilings: tuple[Ceiling, ...]
    multipliers: tuple[Columns, ...]


@quick_jit
def _solve(
    objective: Objective, budget: Budget, allowed: Budget, start: Variables, tolerance: Scalar, most: Array
) -> Solution:
    """It searches the part of the budget that is `allowed`, and the derivatives are those in the budget as given."""
    fixed, fixed_budget, start = jax.lax.stop_gradient((objective, allowed, start))
    start = fixed_budget.shrunk(start)
    setup = rounds.Setup(rounds.StepRule(fixed.traits), fixed_budget, fixed.ceilings(), tolerance)
    state, _ = rounds.run(fixed, setup, rounds.begin(setup, start), most, jnp.zeros((1, 2), start.dtype))
    converged = state.has_converged(tolerance)

    last = state.descent.here
    multipliers = tuple(
        multiplier.estimate(ceiling, state.last)[1]
        for ceiling, multiplier in zip(setup.ceilings, state.multipliers, strict=True)
    )
    found = Optimum(state.best, state.value, last.gradient / state.scale, last.price, converged)
    lagrangian = _Lagrangian(objective, state.barrier, state.best, setup.ceilings, multipliers)
    gap = jnp.where(state.value < jnp.inf, state.value - state.bound, jnp.inf)
    solution = Solution.of(found, gap, fixed.traits.is_convex, state.iterations)
    weights, value = with_derivatives(_merit, found._replace(converged=solution.converged), budget, lagrangian)
    return solution._replace(weights=weights, value=value)


def _merit(x: Variables, lagrangian: _Lagrangian) -> Scalar:
    """A function that is stationary at the optimum, and whose stationary point follows it to first order.

    For a ceiling A ≤ I with the multiplier X Xᵀ it adds Tr[XᵀA X], and Tr[Dᵀ((1 + p)I - A₀)⁻¹D] with D = (A - A₀)X.
    For a tiny p the second holds the eigenvalues that touch the ceiling there, however often they repeat. It also
    brings in their curvature.
    """
    objective = lagrangian.objective
    merit = objective.read(x, lagrangian.barrier).merit if objective.traits.has_guard else objective.value(x)
    pole = jnp.asarray(1 + jnp.finfo(x.dtype).eps ** 0.4, x.dtype)
    for moving, fixed, columns in zip(objective.ceilings(), lagrangian.ceilings, lagrangian.multipliers, strict=True):
        load, image = jax.value_and_grad(moving.load_on, 1)(x, columns)
        change = (image - jax.grad(fixed.load_on, 1)(lagrangian.optimum, columns)) / 2
        merit += load + jnp.sum(change * fixed.solve_below(lagrangian.optimum, pole, change)[1])
    return merit
