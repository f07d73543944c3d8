"""One step of projected gradient: the default steps, a non-monotone line search and the duality gap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdelay.compute.arrays import Flag, Scalar, eps_of
from jaxdelay.compute.loops import select
from jaxdelay.weights.solver.budget import Budget, Weights

_MEMORY = 10
_SHORTEST_STEP = 2.0**-50


class _Last(NamedTuple):
    params: optax.Params
    gradient: optax.Updates
    step: Array


def barzilai_borwein() -> optax.GradientTransformationExtraArgs:
    """Steps of -(sᵀs / sᵀy) g, with s and y the last changes in the parameters and in the gradient.

    The first step is as long as a tenth of the parameters, so there is no learning rate and no unit of time. It
    needs a line search. It uses the extra argument `grad` where that is given, and otherwise the updates.
    """

    def start(params: optax.Params) -> _Last:
        return _Last(params, optax.tree.zeros_like(params), jnp.zeros_like(optax.tree.norm(params)))

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        *,
        grad: optax.Updates | None = None,
        **_: object,
    ) -> tuple[optax.Updates, _Last]:
        assert isinstance(state, _Last) and params is not None
        gradient = updates if grad is None else grad
        move = optax.tree.sub(params, state.params)
        curvature = jnp.asarray(optax.tree.vdot(move, optax.tree.sub(gradient, state.gradient)))
        # Before the first gradient, a move is only the rounding of a projection.
        curvature = jnp.where(optax.tree.norm(state.gradient) > 0, curvature, 0)
        secant = optax.tree.vdot(move, move) / jnp.where(curvature > 0, curvature, 1)
        natural = _natural_step(params, gradient)
        step = jnp.where(state.step == 0, natural / 10, jnp.where(curvature > 0, secant, 2 * state.step))
        step = jnp.minimum(step, 1e4 * natural)  # a longer one would round the parameters away in the projection
        return jax.tree.map(lambda g: -step * g, gradient), _Last(params, gradient, step)

    return optax.GradientTransformationExtraArgs(start, update)


def with_first_step(state: optax.OptState, step: float) -> optax.OptState:
    """A new state of `barzilai_borwein`, for a caller who knows a good first step. With no secant yet, steps double."""
    assert isinstance(state, _Last)
    return state._replace(step=state.step + step / 2)


def _natural_step(params: optax.Params, gradient: optax.Updates) -> Array:
    """The step that moves the parameters by their own length."""
    size = optax.tree.norm(params)
    slope = optax.tree.norm(gradient)
    return jnp.where(size > 0, size, 1) / jnp.where(slope > 0, slope, 1)


SPECTRAL_STEPS = barzilai_borwein()


class MeritParts(NamedTuple):
    """What lies behind a merit function: the objective plus barriers and penalties that keep it within constraints.

    `value` is the objective alone, and +inf where a constraint is broken. `floor`, less the merit's linearised gap,
    is a lower bound on a convex problem. `barrier` and `drift` say how far the barrier, and the error in the penalty's
    multipliers, hold the merit's optimum from the true one: there is no use in a smaller gap.
    """

    value: Scalar
    floor: Scalar
    barrier: Scalar
    drift: Scalar

    @classmethod
    def plain(cls, value: Scalar) -> "MeritParts":
        """The parts of a merit that is the objective itself."""
        return cls(value, value, jnp.zeros_like(value), jnp.zeros_like(value))


class Point(NamedTuple):
    """Weights with the merit, its parts and its gradient, the linearised gap, and the budget's multiplier there."""

    weights: Weights
    merit: Scalar
    parts: MeritParts
    gradient: Weights
    gap: Scalar
    price: Scalar


class Descent(NamedTuple):
    """The state of a descent on one merit. `recent` holds the last merits, which a step must not exceed."""

    here: Point
    best: Point
    bound: Scalar
    direction: Weights
    length: Scalar
    recent: Float[Array, " memory"]
    optimizer_state: optax.OptState
    iterations: Int[Array, ""]

    def trial(self, budget: Budget) -> Weights:
        """The point to evaluate next."""
        return jnp.clip(self.here.weights + self.length * self.direction, budget.lower, budget.upper)

    def gap(self, convex: ArrayLike) -> Scalar:
        """Convexity makes every iterate's bound hold for good, so the highest one counts."""
        value = self.best.parts.value
        bound = jnp.where(convex, self.bound, self.best.parts.floor - self.best.gap)
        return jnp.where(value < jnp.inf, value - bound, jnp.inf)

    def has_converged(self, tolerance: ArrayLike, convex: ArrayLike) -> Flag:
        """Whether the gap is within the relative tolerance."""
        value = self.best.parts.value
        return (value < jnp.inf) & (self.gap(convex) <= tolerance * abs(value))

    def has_stalled(self) -> Flag:
        """Whether the line search found nothing."""
        return self.length < _SHORTEST_STEP


def begin(start: Weights, budget: Budget, optimizer: optax.GradientTransformation) -> Descent:
    """The state whose first trial is `start`, made feasible. Its line search backs off toward the lower bounds."""
    zero = jnp.zeros((), start.dtype)
    infinity = zero + jnp.inf
    lowest = jnp.zeros_like(start) + budget.lower
    unknown = Point(lowest, infinity, MeritParts.plain(infinity), jnp.zeros_like(start), infinity, zero)
    return Descent(
        here=unknown,
        best=unknown,
        bound=-infinity,
        direction=budget.project(start) - lowest,
        length=zero + 1,
        recent=jnp.full(_MEMORY, -infinity),
        optimizer_state=optimizer.init(start),
        iterations=jnp.int32(0),
    )


def point_at(
    weights: Weights, merit: Scalar, parts: MeritParts, gradient: Weights, budget: Budget, is_local: ArrayLike = False
) -> Point:
    """With its gap, as in `Budget.steepest_fall`."""
    gap, price = budget.steepest_fall(gradient, weights, is_local)
    return Point(weights, merit, parts, gradient, gap, price)


def advance(
    state: Descent,
    trial: Point,
    budget: Budget,
    optimizer: optax.GradientTransformation,
    merit_at: Callable[[Weights], Scalar],
) -> Descent:
    """Accept the trial and aim the next step, or else shorten this one. `merit_at` is for the optimiser's own use."""
    here = state.here
    # Near the optimum the values differ by less than their rounding, while the gradient still leads the way.
    rounding = 100 * eps_of(trial.merit) * abs(trial.merit)
    allowed = state.recent.max()  # spectral steps owe their speed to rising now and then
    expected = state.length * jnp.sum(here.gradient * state.direction)
    falls = (here.merit == jnp.inf) | (trial.merit <= allowed + 1e-4 * expected + rounding)
    bound = trial.parts.floor - trial.gap
    accepted = falls & jnp.isfinite(trial.merit) & jnp.isfinite(bound)

    direction, optimizer_state = _aim(trial, budget, optimizer, state.optimizer_state, merit_at)
    moved = state._replace(
        here=trial,
        best=select(trial.parts.value <= state.best.parts.value + rounding, trial, state.best),
        bound=jnp.maximum(state.bound, bound),
        direction=direction,
        length=jnp.ones_like(state.length),
        recent=jnp.concatenate([trial.merit[None], state.recent[:-1]]),
        optimizer_state=optimizer_state,
    )
    # The least point of the parabola through the two merits and the slope, as a share of this step.
    parabola = -expected / (2 * (trial.merit - here.merit - expected))
    shortened = state._replace(length=state.length * jnp.where(parabola > 0, jnp.clip(parabola, 0.1, 0.5), 0.3))
    return select(accepted, moved, shortened)._replace(iterations=state.iterations + 1)


def _aim(
    at: Point,
    budget: Budget,
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    merit_at: Callable[[Weights], Scalar],
) -> tuple[Weights, optax.OptState]:
    """The optimiser's step, made feasible."""
    size = jnp.linalg.norm(at.weights)
    slope = jnp.linalg.norm(at.gradient)
    # A short step shows which part of the gradient the feasible set lets through.
    probe = 1e-3 * jnp.where(size > 0, size, 1) / jnp.where(slope > 0, slope, 1)
    downhill = budget.project(at.weights - probe * at.gradient) - at.weights
    # An optimiser may keep numbers in a dtype of its own, as optax's line searches do.
    with jax.numpy_dtype_promotion("standard"):
        updates, updated = optax.with_extra_args_support(optimizer).update(
            -downhill / probe,
            state,
            at.weights,
            value=at.merit,
            grad=at.gradient,
            value_fn=lambda weights: merit_at(weights.astype(at.weights.dtype)),
        )
        updated = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), updated, state)
    direction = budget.project(at.weights + jnp.asarray(updates, at.weights.dtype)) - at.weights
    if optimizer is SPECTRAL_STEPS:  # it always leads down, and without `downhill` one projection is saved
        return direction, updated
    return jnp.where(jnp.sum(at.gradient * direction) < 0, direction, downhill), updated
