"""Paths of dx = -L x(t - τ) dt + B dW, stepped in time. Nothing here knows a formula for ρ_ss.

One step of length h is x(t + h) = x(t) - L ∫ x ds + B ΔW, with the integral from t - τ to t + h - τ. The integral is
that of the broken line through the stored states, less a term for curvature. A mode's variance is then off by
about (λh)²/12, where plain Euler steps are off by a multiple of λh that grows near the margin. The step need not
divide the delay, and may be far longer than it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxdelay.errors import InputError, check_count, check_positive
from jaxdelay.measure.arrays import as_edges, as_floats, is_traced, matmul, one_to_a_link
from jaxdelay.measure.inputs import as_delay, as_output

_TAPS = 5  # stored states that one step reads
_DRAWS = 2**15  # random numbers drawn at once: in small lots they cost three times as much each


class Equation(NamedTuple):
    """What is stepped. States have the shape (n, paths); `noise` is a matrix or one level to a node."""

    key: Array
    edges: Array
    weights: Array
    tau: Array
    step: Array
    initial: Array
    output: Array | None
    noise: Array


class History(NamedTuple):
    """The latest states in a ring, the number of steps taken, and the normal draws of the current block of steps."""

    ring: Array
    taken: Array
    draws: Array

    def ago(self, steps: ArrayLike) -> Array:
        """The state this many steps back."""
        return self.ring[(self.taken - steps) % len(self.ring)]


class Paths(NamedTuple):
    """What `simulate_paths` returns."""

    mean_square: Array
    """Each path's mean of yᵀy over the steps after the warm-up, (paths,). It is +inf for one that overflowed."""
    final: Array
    """The last states, (paths, n)."""
    states: Array | None
    """If kept, the states at steps 0, `keep_every`, 2 `keep_every` and so on, (paths, times, n)."""


def simulate_paths(
    key: Array,
    n: int,
    edges: ArrayLike,
    weights: ArrayLike,
    tau: ArrayLike,
    *,
    step: ArrayLike,
    steps: int,
    paths: int = 1,
    warmup: int = 0,
    initial: ArrayLike | None = None,
    output: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    keep_every: int | None = None,
    delay_steps: int | None = None,
) -> Paths:
    """Step a batch of paths. Pure: it composes with `jit`, `vmap` and `grad`, and follows the dtype of `weights`.

    It does not judge stability: over a finite time an unstable network has a finite mean square. `simulate` does.

    Args:
        key: a JAX random key.
        n, edges, weights: the network, as `laplacian` takes it.
        step, steps: the length of a step, which should be 0.2/λ_n or less, and their number.
        warmup: the number of first steps that `mean_square` leaves out.
        initial: x(0), of shape (n,) or (paths, n); by default zero. As in the paper, x is zero before that.
        output, noise: C and B, as in `rho_ss`. `noise` may be one number, and zero.
        keep_every: keep the states at every so many steps. Otherwise memory does not grow with `steps`.
        delay_steps: a bound on tau/step, which sizes the memory. Needed only where a transformation hides
            either; if it is too small, `mean_square` is +inf.
    """
    equation = build_equation(key, n, edges, weights, tau, step, paths, initial, output, noise)
    if check_count("warmup", warmup) >= check_count("steps", steps, 1):
        raise InputError(f"a warmup of {warmup} steps leaves none of the {steps} to measure; take more steps")
    if not is_traced(step):
        check_positive("step", step)
    if delay_steps is None:
        if is_traced((tau, step)):
            raise InputError("under jit, vmap or grad of tau or step, give delay_steps: a whole number ≥ tau/step")
        delay_steps = math.ceil(np.asarray(tau) / np.asarray(step))
    stride = None if keep_every is None else check_count("keep_every", keep_every, 1)
    return _simulate_paths(equation, check_count("delay_steps", delay_steps), steps, warmup, stride)


@jax.jit(static_argnums=(1, 2, 4))
def _simulate_paths(equation: Equation, delay_steps: int, steps: int, warmup: int, stride: int | None) -> Paths:
    history, total, states = start(equation, delay_steps), 0, None
    if stride:

        def frame(history: History, _: None) -> tuple[History, tuple[Array, Array]]:
            history, energy = _advance(equation, history, stride, warmup)
            return history, (energy, history.ago(0))

        history, (energies, frames) = jax.lax.scan(frame, history, length=steps // stride)
        total, states = energies.sum(axis=0), jnp.concatenate([equation.initial[None], frames]).transpose(2, 0, 1)
    history, energy = _advance(equation, history, steps % stride if stride else steps, warmup)
    valid = (equation.tau >= 0) & (equation.step > 0) & (equation.tau / equation.step < delay_steps + 1)
    return Paths(jnp.where(valid, (total + energy) / (steps - warmup), jnp.inf), history.ago(0).T, states)


def build_equation(
    key: Array,
    n: int,
    edges: ArrayLike,
    weights: ArrayLike,
    tau: ArrayLike,
    step: ArrayLike,
    paths: int,
    initial: ArrayLike | None,
    output: ArrayLike | None,
    noise: ArrayLike | None,
) -> Equation:
    """Check the arguments, and bring them to one dtype."""
    pairs = as_edges(edges, check_count("n", n, 2))
    gains = one_to_a_link(weights, len(pairs), "weights")
    dtype = gains.dtype
    first = as_initial(initial, n, check_count("paths", paths, 1), dtype)
    length = as_floats(step, "the step", dtype)
    return Equation(
        key, pairs, gains, as_delay(tau, dtype), length, first, as_output(output, n, dtype), as_levels(noise, n, dtype)
    )


def as_initial(initial: ArrayLike | None, n: int, paths: int, dtype: DTypeLike) -> Array:
    """The first states, of shape (n, paths)."""
    if initial is None:
        return jnp.zeros((n, paths), dtype)
    states = as_floats(initial, "the initial state", dtype)
    if states.shape not in ((n,), (paths, n)):
        raise InputError(f"the initial state must have shape ({n},) or ({paths}, {n}), not {states.shape}")
    if not is_traced(states) and not np.isfinite(states).all():
        raise InputError("the initial state must be finite; replace its inf or nan entries")
    return jnp.broadcast_to(states, (paths, n)).T


def as_levels(noise: ArrayLike | None, n: int, dtype: DTypeLike) -> Array:
    """B, left as a vector where it is diagonal so that a step stays sparse."""
    levels = as_floats(1.0 if noise is None else noise, "the noise B", dtype)
    if levels.ndim > 2 or levels.shape[:1] not in ((), (n,)):
        raise InputError(f"the noise B must have one row or one level to each of the {n} nodes, not {levels.shape}")
    if not is_traced(levels) and not np.isfinite(levels).all():
        raise InputError("the noise B must be finite; replace its inf or nan entries")
    return levels if levels.ndim else jnp.full(n, levels)


def start(equation: Equation, delay_steps: int) -> History:
    """The history at time zero, with room for a delay of this many steps."""
    ring = jnp.broadcast_to(equation.initial, (delay_steps + 3, *equation.initial.shape))
    shape = equation.noise.shape[-1], equation.initial.shape[1]
    # Drawing is most of the work. In float32 it is cheaper, and no statistic of a run can tell.
    return History(ring, jnp.zeros((), int), jnp.zeros((max(1, _DRAWS // math.prod(shape)), *shape), jnp.float32))


def _advance(equation: Equation, history: History, steps: ArrayLike, warmup: ArrayLike) -> tuple[History, Array]:
    """Take more steps, and sum each path's yᵀy over those beyond the first `warmup` of the whole run."""
    dtype = equation.weights.dtype
    ratio = equation.tau / equation.step
    lags, taps, ahead = _quadrature(ratio)
    gains, (i, j) = (equation.step * equation.weights)[:, None], equation.edges.T
    ceiling = float(jnp.finfo(dtype).max) ** 0.4  # its square can still be summed

    def pull(states: Array) -> Array:
        """-h L x, link by link."""
        flow = gains * (states[j] - states[i])
        return jnp.zeros_like(states).at[i].add(flow).at[j].add(-flow)

    def settle(explicit: Array) -> Array:
        """A delay shorter than the step reaches the new state itself; two rounds of substitution find it."""
        return explicit + ahead * pull(explicit + ahead * pull(explicit))

    def one_step(_: Array, carry: tuple[History, Array]) -> tuple[History, Array]:
        history, energy = carry
        delayed = sum(taps[tap] * history.ago(lags[tap]) for tap in range(_TAPS))
        # The ring starts full of x(0), which spares the quadrature a jump. What lies before time zero comes off here.
        delayed -= jnp.clip(ratio - history.taken.astype(dtype), 0, 1) * equation.initial
        kick, draws = _kick(equation, history)
        state = history.ago(0) + pull(delayed) + kick
        state = jnp.clip(jax.lax.cond(ahead > 0, settle, lambda state: state, state), -ceiling, ceiling)
        taken = history.taken + 1
        energy += jnp.where(taken > warmup, _square_of_output(equation.output, state), 0)
        return History(history.ring.at[taken % len(history.ring)].set(state), taken, draws), energy

    history, energy = jax.lax.fori_loop(0, steps, one_step, (history, jnp.zeros_like(equation.initial[0])))
    return history, jnp.where(jnp.abs(history.ring).max(axis=(0, 1)) < ceiling, energy, jnp.inf)


advance = jax.jit(_advance)


def _quadrature(ratio: Array) -> tuple[Array, Array, Array]:
    """The mean of x over one step, `ratio` steps ago: lags, their weights, and the weight of the coming state."""
    whole = jnp.floor(ratio)
    part = ratio - whole
    line = jnp.stack([(1 - part) ** 2 / 2, 1 / 2 + part * (1 - part), part**2 / 2])
    # A broken line overshoots by h² x''/12, which would move the delay margin. Mending it needs a later state.
    bend = jnp.where(ratio > 1.999, (2 * jnp.pad(line, 1) - jnp.pad(line, (0, 2)) - jnp.pad(line, (2, 0))) / 12, 0)
    lags, taps = whole.astype(int) + jnp.arange(_TAPS) - 2, jnp.pad(line, 1) + bend
    ahead = jnp.where(whole == 0, line[0], 0)
    return jnp.maximum(lags, 0), taps.at[1].add(-ahead), ahead


def _kick(equation: Equation, history: History) -> tuple[Array, Array]:
    """B ΔW, and the draws to keep. They depend on the step's number alone, so a run may be cut anywhere."""

    def draw_afresh(spent: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(equation.key, history.taken), spent.shape, spent.dtype)

    noise, slot = equation.noise, history.taken % len(history.draws)
    draws = jax.lax.cond(slot == 0, draw_afresh, lambda draws: draws, history.draws)
    draw = draws[slot].astype(noise.dtype)
    return jnp.sqrt(equation.step) * (noise[:, None] * draw if noise.ndim == 1 else matmul(noise, draw)), draws


def _square_of_output(output: Array | None, state: Array) -> Array:
    deviation = state - state.mean(axis=0, keepdims=True)
    return jnp.sum((deviation if output is None else matmul(output, deviation)) ** 2, axis=0)
