"""The best weights as a pure function of the system, the delay, the budget and the headroom."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdelay.arguments import METHODS
from jaxdelay.compute.arrays import Scalar, as_floats, is_traced
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.stacks import in_chunks
from jaxdelay.errors import InputError, check_choice
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.evaluate.frequency.changes import Changes
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.functions.arguments import evaluator_for, links_as_system
from jaxdelay.model.criterion import Criterion
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.inputs import ByNode, as_delay
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.weights.choice import step_rule
from jaxdelay.weights.gradient import Solution, as_budget
from jaxdelay.weights.lagrangian import AtInteriorPoint, AtMultipliers, at_interior_point, at_multipliers
from jaxdelay.weights.objective import Objective, Variables
from jaxdelay.weights.solver import newton, rounds
from jaxdelay.weights.solver.budget import NO_BEST_WEIGHTS, Budget
from jaxdelay.weights.solver.confirming import confirmed
from jaxdelay.weights.solver.implicit import Optimum, with_derivatives
from jaxdelay.weights.solver.record import Fixed, Setup
from jaxdelay.weights.start import even_weights
from jaxdelay.weights.status import OUR_FAULT
from jaxdelay.weights.task import over_leaders, worst_case
from jaxdelay.weights.total import total_for


def optimal_weights(
    system: System | Network,
    tau: ArrayLike,
    budget: Budget | ArrayLike,
    *,
    headroom: ArrayLike = 0.0,
    total_headroom: ArrayLike = 0.0,
    objective: str = "total",
    method: str = "auto",
    output: ByNode | None = None,
    noise: ByNode | None = None,
    tolerance: float | None = None,
    max_iterations: ArrayLike = 5000,
) -> Solution:
    """`reweight` as a pure function, by the same solver. It runs under `jit`, `vmap` and `grad`, and over a `stack`.

    The result's `weights` and `value` are differentiable in τ, the budget, the headrooms, the model's numbers, the
    output and the noise. The derivatives of `value` in the budget and the headrooms are their shadow prices. Where a
    headroom binds, or for a worst case, `weights` has one derivative and `value` two; higher ones are not right.

    Args:
        system: its links are those to weigh. Its weights do not matter, unless as a start for other agents.
        budget: a `Budget`, or a number for w ≥ 0 with Σw at most that, where inf is no limit.
        headroom: h, for a delay margin of at least (1 + h)τ. With a period, it keeps half of one to spare.
        total_headroom: the same for τ and every latency together.
        objective: as in `reweight`. A worst case needs Newton's method, and "worst-leader" leaders that are not traced,
            with the default output and noise.
        method: "newton", "gradient", or "auto" for the quicker.
        tolerance: the relative gap at which to stop. By default 1e-6, or 1e-3 in float32.

    >>> triangle = System(3, [(0, 1), (1, 2), (2, 0)])
    >>> [round(float(weight), 3) for weight in optimal_weights(triangle, 0.1, 3.0).weights]
    [1.0, 1.0, 1.0]
    """
    check_choice("method", method, [name for name in METHODS["reweight"] if name != "sdp"])
    criterion = Criterion.named(objective, output)
    given = system
    system = links_as_system(given, "optimal_weights")
    _check_leaders(system, criterion, has_signal=output is not None or noise is not None)
    purpose = Purpose.FAILURES if criterion.over_failures else Purpose.VALUES
    needs_newton = method == "newton" or not criterion.is_total
    dense = "Newton's method" if needs_newton and system.evaluator == "auto" else ""
    evaluator = evaluator_for(given, output, noise, purpose, dense=dense)
    dtype = evaluator.dtype
    delay = jnp.asarray(as_delay(tau, dtype))
    shares = (_as_share(headroom, "headroom", dtype), _as_share(total_headroom, "total_headroom", dtype))
    asked = Headroom.of(system, delay, *shares)
    asked_for = "newton" if needs_newton and method == "auto" else method
    rule = step_rule(asked_for, evaluator, len(system.edges), criterion, asked)
    if rule == "gradient" and not criterion.is_total:
        raise InputError(
            f"in optimal_weights, the objective {objective} needs Newton's method, and so the dense evaluator and room "
            "for its matrices; leave the method and the evaluator at auto, or use reweight"
        )

    limits, possible = as_budget(budget, system.weights)
    # Padding is held at zero, and costs nothing.
    limits = limits._replace(lower=jnp.where(system.link_mask, limits.lower, 0))
    limits = limits._replace(upper=jnp.where(system.link_mask, limits.upper, 0))
    unit = system.link_mask.astype(dtype)
    minimised = total_for(evaluator.changed(weights=jnp.zeros_like(unit)), unit, asked)
    if criterion.over_leaders:
        minimised = over_leaders(minimised)
    elif not criterion.is_total:
        failing = _failing(system, limits) if criterion.over_failures else ((), ())
        minimised = worst_case(minimised, criterion, 1.0, criterion.keeps_convexity(evaluator.noise), failing)

    is_sound = possible & system.is_valid() & (delay >= 0) & (shares[0] >= 0) & (shares[1] >= 0)
    allowed = limits
    if minimised.traits.has_modes:
        ceiling = jax.lax.stop_gradient(system.clock.ceiling(delay))
        allowed = limits.within_stability(system.edges, system.subspace, ceiling, criterion.over_leaders)
        has_optimum = allowed.is_bounded()
        if not (is_traced(has_optimum) or has_optimum):
            raise InputError(NO_BEST_WEIGHTS)
        is_sound &= has_optimum
    start = abs(system.weights)
    if system.has_only_links:
        has_scale = allowed.is_bounded() | (delay > 0)
        start = jnp.where(has_scale, even_weights(system, allowed, asked), start)

    most = jnp.where(is_sound, jnp.asarray(max_iterations, "int32"), 0)
    if tolerance is None:
        tolerance = 1e-6 if dtype.itemsize == 8 else 1e-3
    gap = jnp.maximum(jnp.asarray(tolerance, dtype), minimised.traits.resolution)
    problem = (minimised, limits, allowed, unit * start, gap, most)
    return _solve_stack(problem, rule=rule, n=system.n).told(OUR_FAULT)


def _check_leaders(system: System, criterion: Criterion, *, has_signal: bool) -> None:
    if not criterion.over_leaders:
        return
    if has_signal:  # the optimum may then lie on the margin of a network that has lost a leader
        raise InputError(f"in optimal_weights, the objective {criterion.name} takes no output or noise; use reweight")
    if is_traced(system.leaders):
        raise InputError(
            f"the objective {criterion.name} has a case to each leader, and this transformation hides them; close over "
            "the leaders, or use reweight"
        )
    count = 0 if system.leaders is None else np.count_nonzero(system.leaders)
    criterion.check_leaders(count, "give the System more leaders")


def _as_share(given: ArrayLike, name: str, dtype: np.dtype) -> Any:
    """A number that can be seen stays one, so that a headroom of zero costs nothing."""
    share = as_floats(given, name, dtype)
    if share.ndim or not (is_traced(given) or 0 <= float(np.asarray(given)) < np.inf):
        raise InputError(f"{name} must be one share of the delay, zero or more, like 0.5, not {given}")
    return share if is_traced(given) else float(np.asarray(given))


def _failing(system: System, budget: Budget) -> tuple[Array, Array]:
    """As `failure_cases` where the links are hidden: every row of the branches and one past them, and which count."""
    usable = jax.lax.stop_gradient(system.changed(weights=jnp.greater(budget.upper, 0).astype(system.weights.dtype)))
    ends, weights, *_ = usable.branches()
    removals = Changes(jnp.asarray(ends), -weights, 0 * weights)
    lossless = usable.changed(packet_loss=0.0, link_loss=None)
    is_bridge = removals.disconnects(Characteristic.of(lossless, jnp.zeros((), weights.dtype)))
    return jnp.arange(len(ends) + 1, dtype="int32"), jnp.append((weights != 0) & ~is_bridge, True)


@quick_jit
def _solve_stack(problem: tuple, *, rule: str, n: int) -> Solution:
    """Each chunk of a stack ends when its own members have."""
    return in_chunks(partial(_solve, rule=rule), problem, rows=n, apart=problem)


def _solve(
    objective: Objective,
    budget: Budget,
    allowed: Budget,
    start: Variables,
    tolerance: Scalar,
    most: Array,
    *,
    rule: str,
) -> Solution:
    """It searches the part of the budget that is `allowed`, and the derivatives are those in the budget as given."""
    fixed, fixed_budget, start = jax.lax.stop_gradient((objective, allowed, start))
    setup = Setup(Fixed(fixed.traits), fixed_budget, fixed.ceilings(), tolerance)
    no_trail = jnp.zeros((1, 2), start.dtype)
    if rule == "newton":
        state, _ = newton.run(fixed, setup, newton.begin(setup, fixed, start), most, no_trail)
        plan = state.plan
        at_the_end = (plan.here.x, plan.gradient, plan.here.prices.budget[0], plan.factor)
        merit = at_interior_point
        lagrangian = AtInteriorPoint(objective, plan.here)
    else:
        state, _ = rounds.run(fixed, setup, rounds.begin(setup, fixed_budget.shrunk(start)), most, no_trail)
        last = state.descent.here
        at_the_end = (state.record.best, last.gradient / state.scale, last.price, None)
        pairs = zip(setup.ceilings, state.multipliers, strict=True)
        merit = at_multipliers
        columns = tuple(multiplier.estimate(ceiling, state.last)[1] for ceiling, multiplier in pairs)
        lagrangian = AtMultipliers(objective, state.barrier, columns)

    record = state.record
    if fixed.traits.guards_headroom:
        best, value = confirmed(fixed, record.best, record.value, state.path)
        record = record._replace(best=best, value=value)
    found = Optimum(record.best, record.value, record.has_converged(tolerance), *at_the_end)
    gap = jnp.where(record.value < jnp.inf, record.value - record.bound, jnp.inf)
    solution = Solution.of(found, gap, fixed.traits.is_convex, record.iterations)
    weights, value = with_derivatives(merit, found._replace(converged=solution.converged), budget, lagrangian)
    return solution._replace(weights=weights, value=value)
