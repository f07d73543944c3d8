"""Newton's step rule: a primal-dual interior-point method, with Mehrotra's predictor and corrector.

Every point that it accepts is feasible, and its multipliers give the Lagrangian whose tangent is the certificate. An
objective that is not convex has no corrector, and a step is shortened until the barrier's merit falls.

Inside, no weight is ever zero. So once the gap is closed one more trial, the *landing*, puts those that were heading
for their lower bounds on them. It stands if it is within the tolerance too. If it is not, the same is tried with no
other weight moved.

An iteration is a step. The trials that it takes to shorten one do not count, once a stable start is found.

`run` is the whole loop. A host that evaluates the objective itself calls `trial_of` and `step` in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdelay.compute.arrays import Flag, Scalar, eps_of, matmul
from jaxdelay.compute.backend import eager_or_compiled, xp
from jaxdelay.compute.linalg import inverse_cholesky, largest_eigenvalue
from jaxdelay.compute.loops import select
from jaxdelay.weights.objective import Cone, Expansion, Objective, Variables
from jaxdelay.weights.solver.confirming import Path
from jaxdelay.weights.solver.interior import Blocks, Factor, LinearSystem, Point, emphasis, movable
from jaxdelay.weights.solver.record import Record, Setup, Trail

_INSIDE = 0.7  # of the way to the budget, the upper bounds and the ceiling, at the start
_FAINTEST = 1e-2  # weight at the start, as a share of the mean
_SHARE_OF_THE_GAP = 0.1
_LEAST_GAP = 0.2  # as a share of the tolerance: a lower barrier would only stiffen the system
_SHORTENS = 0.5
_SHORTEST_STEP = 2.0**-40
_MOST_IDLE_STEPS = 12
_HEADS_FOR_ITS_BOUND = 0.8
_CARRIES_NOTHING = 1e-2


class Merit(NamedTuple):
    """The function that a step must lower is `level - barrier · room`. Room is the sum of the slacks' logarithms."""

    level: Scalar
    room: Scalar


class Plan(NamedTuple):
    """The last point that was accepted, and where to go from there.

    Attributes:
        barrier: what the step aims at.
        landings: the points to try if the gap is closed.
        gradient, factor: those of the Lagrangian, and of Newton's matrix, for the derivatives of the optimum.
    """

    here: Point
    merit: Merit
    barrier: Scalar
    step: Point
    length: Scalar
    landings: Float[Array, "2 size"]
    gradient: Variables
    factor: Factor


class State(NamedTuple):
    """`idle` counts the points in a row that have narrowed no gap, and `landings_left` those that are yet to be tried.

    It keeps its `path` if a guard stands in for the headroom.
    """

    record: Record
    plan: Plan
    idle: Array
    landings_left: Array
    path: Path | None

    @property
    def last(self) -> Variables:
        """The last point that was accepted."""
        return self.plan.here.x

    @property
    def barrier(self) -> Scalar:
        """The factor on the logarithm of the guard's slack that the last point is stationary for."""
        here = self.plan.here
        return Blocks.of(here.slacks * here.multipliers, len(here.x)).guard[0]

    def stands(self) -> Flag:
        """Whether `last` is a stable point."""
        return self.plan.merit.level < np.inf

    def is_done(self, tolerance: Scalar | np.float64) -> Flag:
        """Whether the gap is closed, and the landing made."""
        return (self.landings_left == 0) & self.record.has_converged(tolerance)

    def has_stalled(self) -> Flag:
        """Whether rounding or the line search has ended all progress. NaN counts as that."""
        return ~(self.plan.length >= _SHORTEST_STEP) | (self.idle >= _MOST_IDLE_STEPS)


def begin(setup: Setup, objective: Objective, start: Variables) -> State:
    """The state whose first trial is `start`, moved inside. It is drawn toward the lower bounds until it is finite."""
    return _begin(setup, objective.cone(), start, cases=objective.case_count)


@eager_or_compiled
def _begin(setup: Setup, cone: Cone | None, start: Variables, *, cases: int) -> State:
    total, lower, upper, costs = map(xp.asarray, setup.budget)
    is_free = movable(setup.budget)
    extra = xp.where(is_free, xp.maximum(start - lower, 0), 0)
    mean = extra.sum() / xp.maximum(is_free.sum(), 1).astype(start.dtype)
    extra = xp.maximum(extra, _FAINTEST * xp.where(mean > 0, mean, abs(lower).max()))
    extra = xp.where(is_free, xp.minimum(extra, _INSIDE * (upper - lower)), 0)
    strain = xp.where(is_free.any(), xp.sum(costs * extra) / (total - xp.sum(costs * lower)), 0)
    matrix = None
    if cone is not None:
        factor = inverse_cholesky(cone.slack(lower))
        strain = xp.maximum(strain, largest_eigenvalue(matmul(factor, matmul(cone.load(extra), factor.T))[None]))
        matrix = xp.zeros_like(factor)
    extra = extra * _INSIDE / xp.maximum(strain, _INSIDE)

    # The multipliers wait for the first value, which sets their size. Until then the cases have equal shares.
    zero = xp.zeros((), start.dtype)
    zeros = xp.zeros(2 * len(start) + 2 + cases, start.dtype)
    here = Point(lower, zeros + 1, zeros + 1 / cases, matrix)
    towards = Point(extra, zeros, zeros, matrix)
    plan = Plan(
        here=here,
        merit=Merit(zero + np.inf, zero),
        barrier=zero,
        step=towards,
        length=zero + 1,
        landings=xp.stack([lower, lower]),
        gradient=xp.zeros_like(start),
        factor=xp.diag(xp.zeros_like(start)),
    )
    path = Path.empty(start) if setup.traits.guards_headroom else None
    return State(Record.blank(setup, lower + extra), plan, xp.zeros((), "int32"), xp.full((), 2, "int32"), path)


@eager_or_compiled
def trial_of(setup: Setup, state: State) -> tuple[Variables, Float[Array, " cases"]]:
    """Where the objective is to be expanded next, and with which shares to its cases."""
    trial = _trial(setup, state.plan)
    lands = state.record.has_converged(setup.tolerance)
    return xp.where(lands, state.plan.landings[-state.landings_left], trial.x), trial.shares


@eager_or_compiled
def step(setup: Setup, cone: Cone | None, state: State, found: Expansion) -> State:
    """Take in the expansion at the trial."""
    record, plan, idle, _, path = state
    trial = _trial(setup, plan)
    is_first = ~state.stands()
    trial = select(is_first, _centred(setup, cone, trial.x, found), _with_true_guard(trial, found))
    system = LinearSystem.at(trial, found, setup.budget, cone, setup.traits.is_convex)
    merit = _merit(system, found)
    bound, prices, gradient = _certificate(setup, system, found)

    is_accepted = xp.isfinite(merit.level - merit.room) & xp.isfinite(bound)
    if not setup.traits.is_convex:
        rise = merit.level - plan.merit.level - plan.barrier * (merit.room - plan.merit.room)
        # Near the optimum the merits differ by less than their error, while the gradient still leads the way.
        error = max(100 * eps_of(bound), setup.traits.resolution / 1000) * abs(merit.level)
        is_accepted &= rise <= error
    value = xp.where(is_accepted, found.value, np.inf)
    stepped = record.after(setup, trial.x, value, xp.where(is_accepted, bound, -np.inf), prices)
    stepped = select(is_accepted | is_first, stepped, record)
    has_narrowed = (stepped.value < record.value) | (stepped.bound > record.bound)
    shortened = plan._replace(length=_SHORTENS * plan.length)
    moved = state._replace(
        record=stepped,
        plan=select(is_accepted, _planned(setup, system, merit, bound, gradient), shortened),
        idle=xp.where(has_narrowed, 0, idle + is_accepted.astype("int32")),
        path=None if path is None else select(is_accepted, path.then(trial.x, value), path),
    )
    # Once the gap is closed, the trial was a landing.
    return select(record.has_converged(setup.tolerance), _landed(setup, state, found), moved)


def run(objective: Objective, setup: Setup, state: State, until: ArrayLike, trail: Trail) -> tuple[State, Array]:
    """Go on until it is done or stalls, or has made `until` iterations in all. They fill the rows of `trail`."""
    first = state.record.iterations
    cone = objective.cone()

    def goes_on(loop: tuple[State, Array]) -> Array:
        state = loop[0]
        may_step = (state.record.iterations < until) & ~state.has_stalled()
        return jnp.where(state.record.has_converged(setup.tolerance), state.landings_left > 0, may_step)

    def iterate(loop: tuple[State, Array]) -> tuple[State, Array]:
        state, trail = loop
        state = step(setup, cone, state, objective.expand(*trial_of(setup, state)))
        return state, state.record.noted_in(trail, first)

    return jax.lax.while_loop(goes_on, iterate, (state, jnp.asarray(trail)))


def _trial(setup: Setup, plan: Plan) -> Point:
    trial = plan.here.moved(plan.step, plan.length)
    return trial._replace(x=xp.clip(trial.x, setup.budget.lower, setup.budget.upper))


def _centred(setup: Setup, cone: Cone | None, x: Variables, found: Expansion) -> Point:
    """With the multipliers that give every inequality its due share of a gap as large as the value."""
    budget = setup.budget
    weights = emphasis(budget, found)
    barrier = found.value / (weights.sum() + (0 if cone is None else cone.moving.sum()))
    shortfalls = found.value - found.values
    of_cases = shortfalls + barrier * xp.sum(found.values > -np.inf).astype(x.dtype)
    slacks = Blocks(x - budget.lower, budget.upper - x, budget.slack(x)[None], _guard_slack(found), of_cases).joined()
    slacks = xp.where(weights > 0, slacks, 1)
    prices = Blocks.of(barrier * weights / slacks, len(x))
    multipliers = prices._replace(cases=prices.cases / prices.cases.sum()).joined()
    if cone is None:
        return Point(x, slacks, multipliers, None)
    factor = inverse_cholesky(cone.slack(x))
    return Point(x, slacks, multipliers, barrier * matmul(factor.T, factor))


def _guard_slack(found: Expansion) -> Float[Array, "1"]:
    return xp.ones(1, found.hessian.dtype) if found.guard is None else xp.reshape(found.guard.value, 1)


def _with_true_guard(trial: Point, found: Expansion) -> Point:
    """The step knew the guard's slack only to first order."""
    return trial._replace(slacks=Blocks.of(trial.slacks, len(trial.x))._replace(guard=_guard_slack(found)).joined())


def _merit(system: LinearSystem, found: Expansion) -> Merit:
    slacks = system.point.slacks
    room = xp.sum(system.emphasis * xp.log(slacks))
    if system.ceiled is not None:
        room -= 2 * xp.log(system.ceiled.of_slack.diagonal()).sum()
    return Merit(xp.max(found.values + Blocks.of(slacks, len(system.point.x)).cases), room)


def _certificate(setup: Setup, system: LinearSystem, found: Expansion) -> tuple[Scalar, Array, Variables]:
    """The least of the Lagrangian's tangent within the budget, the prices as in `Record`, and that tangent's slopes."""
    point = system.point
    floor = xp.sum(xp.where(point.shares > 0, point.shares * found.values, 0))
    gradient = matmul(point.shares, found.gradients)
    prices = []
    if found.guard is not None:
        floor -= point.prices.guard[0] * found.guard.value
        gradient -= point.prices.guard[0] * found.guard.slopes
    if system.ceiled is not None:
        cone, slack, multiplier, _, of_multiplier = system.ceiled
        price = xp.sum(cone.moving * multiplier.diagonal())
        # Z proves nothing unless it is positive definite. The product cancels, so the bound allows for its rounding.
        floor -= cone.inner(slack, multiplier) + 16 * eps_of(floor) * price + 0 * of_multiplier[-1, -1]
        gradient += cone.slopes(multiplier)
        prices = [price] * len(setup.ceilings)
    fall, of_budget = setup.budget.steepest_fall(gradient, point.x, is_local=not setup.traits.is_convex)
    return floor - fall, xp.stack([of_budget, *prices]), gradient


def _planned(setup: Setup, system: LinearSystem, merit: Merit, bound: Scalar, gradient: Variables) -> Plan:
    """The predictor aims at no barrier at all. How far it gets tells how much of that to ask for."""
    here = system.point
    now = system.barrier_at(here)
    predictor = system.step_to(0 * now)
    reach = system.longest(predictor)
    predicted = here.moved(predictor, reach)
    barrier = now * (system.barrier_at(predicted) / now) ** 2
    # A barrier that falls much faster than the gap does would jam the steps on an edge.
    least_gap = xp.maximum(_SHARE_OF_THE_GAP * (merit.level - bound), _LEAST_GAP * setup.tolerance * abs(merit.level))
    barrier = xp.maximum(barrier, xp.minimum(now, least_gap / system.degree))
    # A predictor that is blocked early is wild, so its second-order part counts only as far as it got.
    guess = jax.tree.map(lambda change: xp.sqrt(reach) * change, predictor)
    step = system.step_to(barrier, guess if setup.traits.is_convex else None)

    lower = xp.asarray(setup.budget.lower)
    extra = here.x - lower
    lands = (-predictor.x > _HEADS_FOR_ITS_BOUND * extra) & (extra * system.resistances < _CARRIES_NOTHING)
    landings = xp.where(lands[None], lower[None], xp.stack([xp.clip(predicted.x, lower, setup.budget.upper), here.x]))
    return Plan(here, merit, barrier, step, system.longest(step), landings, gradient, system.factor)


def _landed(setup: Setup, state: State, found: Expansion) -> State:
    record = state.record
    landed = record._replace(best=state.plan.landings[-state.landings_left], value=found.value)
    # Less weight only lowers the load on a cone, but a guard may have risen.
    stands = landed.has_converged(setup.tolerance) & (_guard_slack(found)[0] > 0)
    return state._replace(
        record=select(stands, landed, record), landings_left=xp.where(stands, 0, state.landings_left - 1)
    )
