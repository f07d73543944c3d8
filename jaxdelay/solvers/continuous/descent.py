"""One step of projected gradient, with a non-monotone line search and the duality gap."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxdelay.measure.arrays import Scalar
from jaxdelay.solvers.continuous.budget import Budget, Weights
from jaxdelay.solvers.continuous.step_rule import barzilai_borwein

DEFAULT_OPTIMIZER = barzilai_borwein()

_MEMORY = 10
_SHORTEST_STEP = 2.0**-50
_Tree = TypeVar("_Tree")


class Parts(NamedTuple):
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
    def plain(cls, value: Scalar) -> "Parts":
        """The parts of a merit that is the objective itself."""
        return cls(value, value, jnp.zeros_like(value), jnp.zeros_like(value))


Merit = Callable[[Weights], tuple[Scalar, Parts]]


class Point(NamedTuple):
    """Weights with the merit, its parts and its gradient, the linearised gap, and the budget's multiplier there."""

    weights: Weights
    merit: Scalar
    parts: Parts
    gradient: Weights
    gap: Scalar
    price: Scalar


class Descent(NamedTuple):
    """The solver's state: the next trial is `here.weights + length · direction`."""

    here: Point
    best: Point
    bound: Scalar
    direction: Weights
    length: Scalar
    recent: Float[Array, " memory"]
    optimizer_state: optax.OptState
    iterations: Int[Array, ""]

    def gap(self, convex: bool) -> Scalar:
        """Convexity makes every iterate's bound hold for good, so the highest one counts."""
        bound = self.bound if convex else self.best.parts.floor - self.best.gap
        return jnp.where(self.best.parts.value < jnp.inf, jnp.maximum(self.best.parts.value - bound, 0), jnp.inf)

    def has_converged(self, tolerance: ArrayLike, convex: bool) -> Bool[Array, ""]:
        """Whether the gap is within the relative tolerance."""
        return (self.best.parts.value < jnp.inf) & (self.gap(convex) <= tolerance * abs(self.best.parts.value))

    def has_stalled(self) -> Bool[Array, ""]:
        """Whether the line search found nothing."""
        return self.length < _SHORTEST_STEP


def begin(start: Weights, budget: Budget, optimizer: optax.GradientTransformation) -> Descent:
    """The state whose first trial is `start`, made feasible. Its line search backs off toward the lower bounds."""
    zero, infinity = jnp.zeros((), start.dtype), jnp.array(jnp.inf, start.dtype)
    floor = Point(
        jnp.zeros_like(start) + budget.lower, infinity, Parts.plain(infinity), jnp.zeros_like(start), infinity, zero
    )
    direction, recent = budget.project(start) - floor.weights, jnp.full(_MEMORY, -infinity)
    return Descent(floor, floor, -infinity, direction, zero + 1, recent, optimizer.init(start), jnp.int32(0))


def advance(merit: Merit, budget: Budget, optimizer: optax.GradientTransformation, state: Descent) -> Descent:
    """Evaluate one trial. Accept it and aim the next step, or else shorten this one."""
    here, step = state.here, state.length * state.direction
    weights = jnp.clip(here.weights + step, budget.lower, budget.upper)
    (value, parts), gradient = jax.value_and_grad(merit, has_aux=True)(weights)
    trial = Point(weights, value, parts, gradient, *budget.steepest_fall(gradient, weights))

    # Near the optimum the values differ by less than their rounding, while the gradient still leads the way.
    rounding = 100 * float(jnp.finfo(value.dtype).eps) * abs(value)
    expected = jnp.sum(here.gradient * step)
    falls = (here.merit == jnp.inf) | (value <= state.recent.max() + 1e-4 * expected + rounding)
    accepted = falls & jnp.isfinite(value) & jnp.isfinite(trial.gap)

    direction, optimizer_state = _aim(merit, budget, optimizer, state.optimizer_state, trial)
    moved = state._replace(
        here=trial,
        best=_select(parts.value <= state.best.parts.value + rounding, trial, state.best),
        bound=jnp.maximum(state.bound, parts.floor - trial.gap),
        direction=direction,
        length=jnp.ones_like(state.length),
        recent=jnp.concatenate([value[None], state.recent[:-1]]),
        optimizer_state=optimizer_state,
    )
    parabola = -expected / (2 * (value - here.merit - expected))
    shortened = state._replace(length=state.length * jnp.where(parabola > 0, jnp.clip(parabola, 0.1, 0.5), 0.3))
    return _select(accepted, moved, shortened)._replace(iterations=state.iterations + 1)


def _aim(
    merit: Merit, budget: Budget, optimizer: optax.GradientTransformation, state: optax.OptState, at: Point
) -> tuple[Weights, optax.OptState]:
    """The optimiser's step, made feasible."""
    size, slope = jnp.linalg.norm(at.weights), jnp.linalg.norm(at.gradient)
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
            value_fn=lambda w: merit(w.astype(at.weights.dtype))[0],
        )
        updated = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), updated, state)
    direction = budget.project(at.weights + jnp.asarray(updates, at.weights.dtype)) - at.weights
    if optimizer is DEFAULT_OPTIMIZER:  # it always leads down, and without `downhill` one projection is saved
        return direction, updated
    return jnp.where(jnp.sum(at.gradient * direction) < 0, direction, downhill), updated


def _select(condition: Array, one: _Tree, other: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
