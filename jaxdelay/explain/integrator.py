"""The noisy network, stepped in time. Nothing here knows a formula for ρ_ss.

For the paper's model, one step of length h is x(t + h) = x(t) - L ∫ x ds + B ΔW, with the integral from t - τ to
t + h - τ. The integral is that of the broken line through the stored states, less a term for curvature. A mode's
variance is then off by about (λh)²/12, where plain Euler steps are off by a multiple of λh that grows near the margin.
The step need not divide the delay, and may be far longer than it.

With latencies, each link reads the past at its own lag. An agent of higher order is held in observer form, whose first
state is x and which needs no derivative of what it hears. Its own dynamics are stepped exactly.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray

from jaxdelay.measure.arrays import Scalar, matmul
from jaxdelay.measure.inputs import Output
from jaxdelay.measure.system import Agent, System

States = Float[Array, "n paths"]
Energy = Float[Array, " paths"]

_TAPS = 5  # stored states that one step reads
_DRAWS = 2**15  # random numbers drawn at once: in small lots they cost three times as much each
_TERMS = 16  # of the exponential's series, for an agent's own dynamics over one step


class Equation(NamedTuple):
    """What is stepped. `noise` is a matrix or one level to a node."""

    key: PRNGKeyArray
    system: System
    tau: Scalar
    step: Scalar
    initial: States
    output: Output
    noise: Float[Array, "n ..."]


class History(NamedTuple):
    """The latest x in a ring, the agents' other states, the number of steps taken, and a block of normal draws."""

    ring: Float[Array, "room n paths"]
    hidden: Float[Array, "order_less_one n paths"]
    taken: Int[Array, ""]
    draws: Float[Array, "block sources paths"]

    def ago(self, steps: ArrayLike) -> States:
        """The state this many steps back."""
        return self.ring[(self.taken - steps) % len(self.ring)]


class _Window(NamedTuple):
    """The mean of x over one step, `ratio` steps ago: lags, their weights, and the weight of the coming state."""

    ratio: Float[Array, "..."]
    lags: Int[Array, "taps ..."]
    taps: Float[Array, "taps ..."]
    ahead: Float[Array, "..."]


@jax.jit(static_argnums=1)
def start(equation: Equation, delay_steps: int) -> History:
    """The history at time zero, with room for a delay of this many steps. Agents of higher order start at rest."""
    x, (A, K, _) = equation.initial, _observer_form(equation.system.agent, equation.tau.dtype)
    heard = _pull(equation, lambda _, nodes: x[nodes], *_windows(equation)) / equation.step
    hidden = -(A[:-1, 0, None, None] * x[None] + K[:-1, None, None] * heard[None])
    shape = equation.noise.shape[-1], x.shape[1]
    # Drawing is most of the work. In float32 it is cheaper, and no statistic of a run can tell.
    draws = jnp.zeros((max(1, _DRAWS // max(1, math.prod(shape))), *shape), jnp.float32)
    return History(jnp.broadcast_to(x, (delay_steps + 3, *x.shape)), hidden, jnp.zeros((), "int32"), draws)


@jax.jit
def advance(equation: Equation, history: History, steps: ArrayLike, warmup: ArrayLike) -> tuple[History, Energy]:
    """Take more steps, and sum each path's yᵀy over those beyond the first `warmup` of the whole run."""
    return run_steps(equation, history, steps, warmup)


def run_steps(equation: Equation, history: History, steps: ArrayLike, warmup: ArrayLike) -> tuple[History, Energy]:
    """`advance` for a caller that compiles. With `steps` fixed, it can be differentiated."""
    dtype, windows = equation.tau.dtype, _windows(equation)
    coast, steer, shake = _over_one_step(equation)
    ceiling = float(jnp.finfo(dtype).max) ** 0.4  # its square can still be summed
    is_implicit = jnp.any(windows[0].ahead > 0) | jnp.any(windows[1].ahead > 0)

    def past(history: History, window: _Window, nodes: Int[Array, " m"]) -> Float[Array, "m paths"]:
        at = nodes if window.ratio.ndim else slice(None)  # a lag that all links share is read once to a node
        slots = (history.taken - window.lags) % len(history.ring)
        mean = sum(window.taps[tap].reshape(-1, 1) * history.ring[slots[tap], at] for tap in range(_TAPS))
        if len(history.hidden) == 0:
            # The ring starts full of x(0), which spares the quadrature a jump. What lies before time zero comes off.
            mean -= jnp.clip(window.ratio - history.taken.astype(dtype), 0, 1).reshape(-1, 1) * equation.initial[at]
        return jnp.asarray(mean) if window.ratio.ndim else jnp.asarray(mean)[nodes]

    def settle(explicit: Float[Array, "order n paths"]) -> Float[Array, "order n paths"]:
        """A delay shorter than the step reaches the new state itself; two rounds of substitution find it."""

        def given(x: States) -> Float[Array, "order n paths"]:
            pull = _pull(equation, lambda window, nodes: window.ahead.reshape(-1, 1) * x[nodes], *windows)
            return explicit + steer * pull[None]

        return given(given(explicit[0])[0])

    def one_step(_: Array, carry: tuple[History, Energy]) -> tuple[History, Energy]:
        history, energy = carry
        pull = _pull(equation, lambda window, nodes: past(history, window, nodes), *windows)
        kick, draws = _kick(equation, history)
        state = steer * pull[None] + shake * kick[None]
        for column, part in zip(coast, [history.ago(0), *history.hidden], strict=True):
            state += column * part[None]
        state = jnp.clip(jax.lax.cond(is_implicit, settle, lambda state: state, state), -ceiling, ceiling)
        taken = history.taken + 1
        energy += jnp.where(taken > warmup, _square_of_output(equation.output, state[0]), 0)
        return History(history.ring.at[taken % len(history.ring)].set(state[0]), state[1:], taken, draws), energy

    history, energy = jax.lax.fori_loop(0, steps, one_step, (history, jnp.zeros_like(equation.initial[0])))
    return history, jnp.where(jnp.abs(history.ring).max(axis=(0, 1)) < ceiling, energy, jnp.inf)


def _pull(equation: Equation, read: Callable[[_Window, Array], Array], other: _Window, own: _Window) -> States:
    """h Σ_j w_ij (x_j - x_i), link by link, where `read` gives the nodes' states as seen through a window."""
    system = equation.system
    gains, (j, i) = (equation.step * system.weights)[:, None], system.edges.T
    flow = gains * (read(other, j) - read(own, i))
    total = jnp.zeros_like(equation.initial).at[i].add(flow)
    if system.directed:
        return total
    return total.at[j].add(-flow if own is other else gains * (read(other, i) - read(own, j)))


def _windows(equation: Equation) -> tuple[_Window, _Window]:
    """Through which an agent sees its neighbours, and itself."""
    common, system = _window(equation.tau / equation.step), equation.system
    if system.latency is None:
        return common, common
    late = _window((equation.tau + system.latency) / equation.step)
    return late, late if system.own_latency else common


def _window(ratio: Float[Array, "..."]) -> _Window:
    whole = jnp.floor(ratio)
    part, none = ratio - whole, jnp.zeros_like(ratio)
    line = jnp.stack([none, (1 - part) ** 2 / 2, 1 / 2 + part * (1 - part), part**2 / 2, none])
    # A broken line overshoots by h² x''/12, which would move the delay margin. Mending it needs a later state.
    bend = jnp.where((ratio > 1.999)[None], (2 * line - jnp.roll(line, 1, 0) - jnp.roll(line, -1, 0)) / 12, 0)
    lags = jnp.stack([jnp.maximum(whole.astype("int32") + tap - 2, 0) for tap in range(_TAPS)])
    ahead = jnp.where(whole == 0, line[1], 0)
    return _Window(ratio, lags, (line + bend).at[1].add(-ahead), ahead)


def _observer_form(agent: Agent | None, dtype: jnp.dtype) -> tuple[Array, Array, Array]:
    """A, K and N of z' = A z + K u + N ξ, where x is the first entry of z."""
    polynomials = ((0, 1), (1,)) if agent is None else (agent.a, agent.k)
    a, k = (jnp.stack([jnp.asarray(each, dtype) for each in polynomial]) for polynomial in polynomials)
    order = len(a) - 1
    A = jnp.eye(order, k=1, dtype=dtype).at[:, 0].set(-a[-2::-1] / a[-1])
    return A, jnp.pad(k, (0, order - len(k)))[::-1] / a[-1], jnp.eye(order, dtype=dtype)[-1] / a[-1]


def _over_one_step(equation: Equation) -> tuple[Array, Array, Array]:
    """What a step makes of each of the agent's states, of h u, and of B ΔW, shaped to scale states."""
    if equation.system.agent is None:
        one = jnp.ones((1, 1, 1), equation.tau.dtype)
        return one[None], one, one
    A, K, N = _observer_form(equation.system.agent, equation.tau.dtype)
    identity, terms = jnp.eye(len(A), dtype=A.dtype), jnp.arange(_TERMS, 1, -1, dtype=A.dtype)
    # The mean of exp(A s) over the step, by Horner's rule.
    mean, _ = jax.lax.scan(
        lambda mean, term: (identity + matmul(A, mean) * equation.step / term, None), identity, terms
    )
    coast = identity + equation.step * matmul(A, mean)
    return coast.T[:, :, None, None], matmul(mean, K)[:, None, None], matmul(mean, N)[:, None, None]


def _kick(equation: Equation, history: History) -> tuple[States, Array]:
    """B ΔW, and the draws to keep. They depend on the step's number alone, so a run may be cut anywhere."""

    def draw_afresh(spent: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(equation.key, history.taken), spent.shape, spent.dtype)

    noise, slot = equation.noise, history.taken % len(history.draws)
    draws = jax.lax.cond(slot == 0, draw_afresh, lambda draws: draws, history.draws)
    draw = draws[slot].astype(noise.dtype)
    return jnp.sqrt(equation.step) * (noise[:, None] * draw if noise.ndim == 1 else matmul(noise, draw)), draws


def _square_of_output(output: Output, state: States) -> Energy:
    deviation = state - state.mean(axis=0, keepdims=True)
    return jnp.sum((deviation if output is None else matmul(output, deviation)) ** 2, axis=0)
