"""The step rule for large networks: rounds of projected gradient, in pure JAX.

Within a round the merit is fixed: the objective, with a barrier on its guard and a penalty for each ceiling. Between
rounds the barrier shrinks, the multipliers learn, and the variables are rescaled by the merit's curvature, so that
weights decades apart move at their own pace. The first round has neither barrier nor multipliers, whose
size its value sets.

`run` is the whole loop. A host that evaluates the objective itself calls `step` and `next_round` in the same order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Int

from jaxdelay.compute.arrays import Flag, Scalar
from jaxdelay.compute.loops import select
from jaxdelay.weights.objective import Evaluation, Objective, Variables
from jaxdelay.weights.solver import descent
from jaxdelay.weights.solver.descent import SPECTRAL_STEPS, Descent, MeritParts, with_first_step
from jaxdelay.weights.solver.multipliers import Multiplier
from jaxdelay.weights.solver.record import Record, Setup, Trail

_FIRST_BARRIER = 1e-3
_FIRST_BARRIER_IF_NOT_CONVEX = 3e-2
_FIRST_BARRIER_ON_HEADROOM = 2e-3  # a higher one would undo a good start
_BARRIER_SHRINKS = 8
_SHARE_FOR_BARRIER = 0.45
_SHARE_OF_NEWTON = 0.7
_SHARE_FOR_INSETS = 0.4


class State(NamedTuple):
    """Where the solver stands.

    Attributes:
        descent: this round's, on the variables divided by `scale`.
        round_ends: the count of iterations at which this round ends at the latest.
        first_gap: `value - bound` when this round began.
    """

    record: Record
    descent: Descent
    scale: Variables
    barrier: Scalar
    multipliers: tuple[Multiplier, ...]
    rounds: Int[Array, ""]
    round_ends: Int[Array, ""]
    first_gap: Scalar

    @property
    def last(self) -> Variables:
        """The last point that was accepted. It may break a ceiling."""
        return self.scale * self.descent.here.weights

    @property
    def path(self) -> None:
        """It keeps no earlier points."""
        return None

    def stands(self) -> Flag:
        """Whether `last` is a stable point."""
        return self.descent.here.merit < np.inf

    def is_done(self, tolerance: Scalar | np.float64) -> Flag:
        """Whether the gap is closed."""
        return self.record.has_converged(tolerance)

    def has_stalled(self) -> Flag:
        """Whether the line search found nothing, in a round that narrowed no gap."""
        record = self.record
        has_narrowed = (record.value < jnp.inf) & (record.value - record.bound < self.first_gap)
        return self.descent.has_stalled() & ~self.is_centred() & ~has_narrowed

    def is_centred(self) -> Flag:
        """Whether the barrier or the multipliers are all that hold this round from the optimum."""
        here = self.descent.here
        return (here.gap < here.parts.barrier) | (here.gap < here.parts.drift)

    def round_is_over(self) -> Flag:
        """Whether `next_round` is due."""
        has_done_its_part = self.descent.has_stalled() | self.is_centred() | (self.record.iterations >= self.round_ends)
        return has_done_its_part & (self.descent.here.merit < jnp.inf)


_Loop = tuple[State, Array]


def begin(setup: Setup, start: Variables) -> State:
    """The state whose first trial is `start`. It is drawn toward the lower bounds until the merit is finite."""
    start = jnp.asarray(start)
    zero = jnp.zeros((), start.dtype)
    return State(
        record=Record.blank(setup, start),
        descent=descent.begin(start, setup.budget, _optimizer(setup)),
        scale=jnp.ones_like(start),
        barrier=zero,
        multipliers=tuple(Multiplier.first(ceiling, zero) for ceiling in setup.ceilings),
        rounds=jnp.int32(0),
        round_ends=jnp.int32(0 if _changes_merit(setup) else setup.traits.plain_steps),
        first_gap=zero + jnp.inf,
    )


def trial_of(setup: Setup, state: State) -> Variables:
    """The point at which the objective is to be read next."""
    return state.scale * state.descent.trial(setup.budget.scaled(state.scale))


def step(setup: Setup, state: State, evaluation: Evaluation, objective: Objective | None = None) -> State:
    """Take in the evaluation at the trial. Only an optimiser with a line search of its own needs the `objective`."""

    def merit_at(scaled: Variables) -> Scalar:
        assert objective is not None
        x = state.scale * scaled
        merit, _, gradient, _ = _with_penalties(setup, state, x, objective.read(x, state.barrier))
        # The evaluation has the derivative already.
        return jax.lax.stop_gradient(merit) + jnp.sum(jax.lax.stop_gradient(gradient) * (x - jax.lax.stop_gradient(x)))

    is_convex = setup.traits.is_convex
    merit, parts, gradient, prices = _with_penalties(setup, state, trial_of(setup, state), evaluation)
    budget = setup.budget.scaled(state.scale)
    trial = descent.point_at(state.descent.trial(budget), merit, parts, state.scale * gradient, budget, not is_convex)
    moved = descent.advance(state.descent, trial, budget, _optimizer(setup), merit_at)
    bound = jnp.where(jnp.isfinite(merit) & (moved.here.merit == merit), parts.floor - trial.gap, -jnp.inf)
    best = moved.best
    all_prices = jnp.stack([trial.price, *prices])
    record = state.record.after(setup, state.scale * best.weights, best.parts.value, bound, all_prices)
    return state._replace(record=record, descent=moved)


def next_barrier(setup: Setup, state: State) -> Scalar:
    """The barrier of the next round, at which the objective's curvature is to be taken."""
    traits = setup.traits
    if not traits.has_guard:
        return state.barrier
    here = state.descent.here
    first = _FIRST_BARRIER if traits.is_convex else _FIRST_BARRIER_IF_NOT_CONVEX
    if traits.guards_headroom:
        first = _FIRST_BARRIER_ON_HEADROOM
    # A barrier that is lower than the tolerance needs would only stiffen the merit.
    enough = _SHARE_FOR_BARRIER * setup.tolerance * abs(here.parts.floor) / state.barrier
    shrunk = jnp.where(here.gap < state.barrier, jnp.clip(enough, 1 / _BARRIER_SHRINKS, 0.7), 1) * state.barrier
    return jnp.where(state.rounds == 0, first * here.merit, shrunk)


def next_round(setup: Setup, state: State, curvature: Variables) -> State:
    """Begin anew from the last point, where the objective has this `curvature`."""
    has_own_optimizer = setup.fixed.own_optimizer is not None
    here = state.descent.here
    x = state.last
    is_first = state.rounds == 0

    multipliers = []
    allowance = _SHARE_FOR_INSETS * setup.tolerance * abs(here.merit)
    for ceiling, old in zip(setup.ceilings, state.multipliers, strict=True):
        multiplier = select(
            is_first,
            Multiplier.first(ceiling, here.merit / 10),
            old.updated(ceiling, x, allowance),
        )
        curvature += multiplier.curvature(ceiling, x)
        multipliers.append(multiplier)

    scale = state.scale  # a user's optimiser keeps the units that its learning rate was chosen for
    if not has_own_optimizer:
        reduced_gradient = here.gradient / state.scale + here.price * setup.budget.costs
        scale = _scale_for(curvature + _braking(x - setup.budget.lower, reduced_gradient))

    budget = setup.budget.scaled(scale)
    fresh = descent.begin(x / scale, budget, _optimizer(setup))
    if has_own_optimizer:
        kept = select(is_first, fresh.optimizer_state, state.descent.optimizer_state)
        fresh = fresh._replace(optimizer_state=kept)
    else:
        fresh = fresh._replace(optimizer_state=with_first_step(fresh.optimizer_state, _SHARE_OF_NEWTON))
    if not (has_own_optimizer or _changes_merit(setup)):  # so the last point need not be read again
        known = here._replace(weights=x / scale, gradient=here.gradient * (scale / state.scale))
        fresh = descent.advance(fresh, known, budget, SPECTRAL_STEPS, lambda _: here.merit)
    return state._replace(
        descent=fresh,
        scale=scale,
        barrier=next_barrier(setup, state),
        multipliers=tuple(multipliers),
        rounds=state.rounds + 1,
        round_ends=_end_of_round(setup, state.record.iterations),
        first_gap=state.record.value - state.record.bound,
    )


def run(objective: Objective, setup: Setup, state: State, until: ArrayLike, trail: Trail) -> _Loop:
    """Go on until it is done or stalls, or has made `until` iterations in all. They fill the rows of `trail`."""
    first = state.record.iterations

    def goes_on(loop: _Loop) -> Array:
        state = loop[0]
        return (state.record.iterations < until) & ~state.is_done(setup.tolerance) & ~state.has_stalled()

    def round_goes_on(loop: _Loop) -> Array:
        return goes_on(loop) & ~loop[0].round_is_over()

    def iterate(loop: _Loop) -> _Loop:
        state, trail = loop
        state = step(setup, state, objective.read(trial_of(setup, state), state.barrier), objective)
        return state, state.record.noted_in(trail, first)

    def turn(state: State) -> State:
        return next_round(setup, state, objective.curvature(state.last, next_barrier(setup, state)))

    # Under `vmap` a conditional takes both branches, so it stands outside the loop over a round's iterations.
    def take_round(loop: _Loop) -> _Loop:
        state, trail = loop
        state = jax.lax.cond(state.round_is_over(), turn, lambda state: state, state)
        return jax.lax.while_loop(round_goes_on, iterate, (state, trail))

    return jax.lax.while_loop(goes_on, take_round, (state, jnp.asarray(trail)))


def _optimizer(setup: Setup) -> optax.GradientTransformation:
    return setup.fixed.own_optimizer or SPECTRAL_STEPS


def _changes_merit(setup: Setup) -> bool:
    """Whether a round may have a barrier, multipliers or a smoothing of its own."""
    return setup.traits.has_guard or setup.traits.is_smoothed or bool(setup.ceilings)


def _with_penalties(
    setup: Setup, state: State, x: Variables, evaluation: Evaluation
) -> tuple[Scalar, MeritParts, Variables, list[Scalar]]:
    """The merit, its parts, its gradient, and each ceiling's price."""
    value, merit, gradient, slack = evaluation
    floor = value - slack - state.barrier
    prices = []
    drift = jnp.zeros_like(value)
    for ceiling, multiplier in zip(setup.ceilings, state.multipliers, strict=True):
        penalty = multiplier.penalty(ceiling, x)
        merit += penalty.merit
        gradient += penalty.gradient
        floor += penalty.lagrangian
        drift += penalty.drift
        prices.append(penalty.price)
        value = jnp.where(penalty.holds, value, jnp.inf)
    # The drift grows with the multipliers, as the gap does. Unchecked, it could end every round before its first step.
    drift = jnp.minimum(drift, abs(evaluation.value))
    return merit, MeritParts(value, floor, state.barrier, drift), gradient, prices


def _scale_for(curvature: Variables) -> Variables:
    """The units in which each variable has a curvature of 1. Where it is not known, it counts as the steepest."""
    is_known = (curvature > 0) & (curvature < jnp.inf)
    steepest = jnp.max(curvature, where=is_known, initial=0)
    return jax.lax.rsqrt(jnp.where(is_known, curvature, jnp.where(steepest > 0, steepest, 1)))


def _braking(room: Variables, reduced_gradient: Variables) -> Variables:
    """Curvature that keeps a weight from losing over half its room in one step, and so cutting the network.

    It vanishes at the optimum (Coleman and Li).
    """
    is_pushed = (room > 0) & (reduced_gradient > 0)
    return jnp.where(is_pushed, 2 * reduced_gradient / (room + 1e-6 * room.mean()), 0)


def _end_of_round(setup: Setup, done: Int[Array, ""]) -> Int[Array, ""]:
    """The curvature costs less than a step, so the early rounds are short."""
    if setup.fixed.own_optimizer is not None:  # which may have a memory to lose
        return done + jnp.maximum(100, 2 * done // 5)
    if setup.ceilings:  # whose multipliers learn only between rounds
        return done + jnp.maximum(8, done // 20)
    return done + jnp.maximum(6, 2 * done // 5)
