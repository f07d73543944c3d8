"""The noisy network, stepped in time. Nothing here knows a formula for ρ_ss.

For first-order agents, one step of length h is x(t + h) = x(t) - L ∫ x ds + B ΔW, with the integral from t - τ to
t + h - τ. The integral is that of the broken line through the stored states, less a term for curvature. A mode's
variance is then off by about (λh)²/12, where plain Euler steps are off by a multiple of λh that grows near the margin.
The step need not divide the delay, and may be far longer than it.

With latencies, each link reads the past at its own lag. An agent of higher order is held in observer form, whose first
state is x and which needs no derivative of what it hears. Its own dynamics are stepped exactly. A physical layer
pulls with the mean of the old state and the new, which neither damps its swings nor feeds them.

Sensors are more noise at each node. With a period, `ticks.py` takes the steps.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdelay.compute.arrays import Scalar, matmul
from jaxdelay.evaluate.frequency.connectivity import adjacency
from jaxdelay.explain import ticks
from jaxdelay.explain.equation import Energy, Equation, History, States, square_of_output, without_reference
from jaxdelay.model.parts import Support
from jaxdelay.model.system import System

_EITHER_WAY = "latency own_latency directed agent unlike headway output_derivative sensor_noise leaders output noise"
SIMULATED = Support(f"{_EITHER_WAY} physical", f"{_EITHER_WAY} period packet_loss link_loss")

_AllStates = Float[Array, "order n paths"]
_Ends = Int[Array, " m"]
_AtEnds = Float[Array, "m paths"]

_TAPS = 5  # stored states that one step reads
_TERMS = 16  # of the exponential's series, for an agent's own dynamics over one step


class _Window(NamedTuple):
    """The mean of x over one step, `ratio` steps ago: lags, their weights, and the weight of the coming state."""

    ratio: Float[Array, "..."]
    lags: Int[Array, "taps ..."]
    taps: Float[Array, "taps ..."]
    ahead: Float[Array, "..."]


class _Windows(NamedTuple):
    """Through which an agent sees its neighbours, itself against them, and itself against the reference."""

    neighbours: _Window
    own: _Window
    feed: _Window


class _Heard(NamedTuple):
    """h Σ_j w_ij (x_j - x_i) - h g_i x_i, and the part of that in x_i alone, on which a headway acts too."""

    total: States
    own: States | None


class _Linear(NamedTuple):
    """Maps to each agent's states, with a column to each agent; like agents share one.

    They are from those states, from the two parts of `_Heard`, and from a force such as the noise.
    """

    of_states: Float[Array, "order order agents"]
    of_total: Float[Array, "order agents"]
    of_own: Float[Array, "order agents"]
    of_force: Float[Array, "order agents"]

    def from_heard(self, heard: _Heard) -> _AllStates:
        total = self.of_total[:, :, None] * heard.total[None]
        return total if heard.own is None else total + self.of_own[:, :, None] * heard.own[None]

    def from_force(self, force: States) -> _AllStates:
        return self.of_force[:, :, None] * force[None]

    def from_states(self, states: list[States]) -> _AllStates:
        return jnp.asarray(sum(self.of_states[:, column, :, None] * part[None] for column, part in enumerate(states)))


@jax.jit(static_argnums=1)
def start(equation: Equation, delay_steps: int) -> History:
    """The history at time zero, with room for a delay of this many steps. Agents of higher order start at rest."""
    if equation.system.period is not None:
        return ticks.first_history(equation, delay_steps + 3)
    x = equation.initial
    form = _observer_form(equation.system)
    # At rest, the other states balance what the agent holds and what it hears.
    heard = _coupling(equation, lambda _, nodes: x[nodes], _windows(equation))
    hidden = -(form.from_states([x]) + form.from_heard(heard) / equation.step)[:-1]
    is_idle = jnp.cumsum(form.of_force[:-1] != 0, axis=0) > 0  # past the state that the noise drives
    hidden = jnp.where(is_idle[:, :, None], 0, hidden)
    return History.first(equation, jnp.broadcast_to(x, (delay_steps + 3, *x.shape)), hidden)


@jax.jit
def advance(equation: Equation, history: History, steps: ArrayLike, warmup: ArrayLike) -> tuple[History, Energy]:
    """Take more steps, and sum each path's yᵀy over those beyond the first `warmup` of the whole run."""
    return run_steps(equation, history, steps, warmup)


def run_steps(equation: Equation, history: History, steps: ArrayLike, warmup: ArrayLike) -> tuple[History, Energy]:
    """`advance` for a caller that compiles. With `steps` fixed, it can be differentiated."""
    step = _stepper(equation) if equation.system.period is None else ticks.stepper(equation, warmup)

    def one_step(_: Array, carry: tuple[History, Energy]) -> tuple[History, Energy]:
        history, seen = step(carry[0])
        return history, carry[1] + jnp.where(history.taken > warmup, square_of_output(equation, seen), 0)

    history, energy = jax.lax.fori_loop(0, steps, one_step, (history, jnp.zeros_like(equation.initial[0])))
    is_within_ceiling = jnp.abs(history.ring).max(axis=(0, 1)) < equation.ceiling
    return history, jnp.where(is_within_ceiling, energy, jnp.inf)


def _stepper(equation: Equation) -> Callable[[History], tuple[History, States]]:
    """The function that takes one step in continuous time, and gives what the output then looks at."""
    windows = _windows(equation)
    propagator = _propagator(equation)
    pull = _half_pull(equation)
    is_implicit = jnp.stack([jnp.any(window.ahead > 0) for window in windows]).any() | (pull is not None)

    def coming(x: States, window: _Window, nodes: _Ends) -> _AtEnds:
        return window.ahead.reshape(-1, 1) * x[nodes]

    def solve_implicit(explicit: _AllStates) -> _AllStates:
        """A delay shorter than the step reaches the new state itself; two rounds of substitution find it."""
        state = explicit
        for _ in range(2):
            x = state[0]
            state = explicit + propagator.from_heard(_coupling(equation, partial(coming, x), windows))
            if pull is not None:
                state += propagator.from_force(matmul(pull, x))
        return state

    def step(history: History) -> tuple[History, States]:
        heard = _coupling(equation, partial(_past, equation, history), windows)
        force, history = history.with_noise(equation)
        if pull is not None:
            force += matmul(pull, history.ago(0))
        state = propagator.from_heard(heard) + propagator.from_force(force)
        state += propagator.from_states([history.ago(0), *history.hidden])
        state = jax.lax.cond(is_implicit, solve_implicit, lambda state: state, state)
        state = jnp.clip(state, -equation.ceiling, equation.ceiling)
        taken = history.taken + 1
        ring = history.ring.at[taken % len(history.ring)].set(state[0])
        history = history._replace(ring=ring, hidden=state[1:], taken=taken)
        return history, velocities(equation, history) if equation.system.output_derivative else state[0]

    return step


def velocities(equation: Equation, history: History) -> States:
    """The latest x'. In observer form that takes what each agent hears at this instant, and not over a step."""
    form = _observer_form(equation.system)
    heard = _coupling(equation, partial(_past, equation, history), _windows(equation, _instant))
    return (form.from_states([history.ago(0), *history.hidden]) + form.from_heard(heard) / equation.step)[0]


def _half_pull(equation: Equation) -> Float[Array, "n n"] | None:
    """-hP/2, on the nodes that move."""
    system = equation.system
    if system.physical is None:
        return None
    ends, weights, *_ = system.physical.branches()
    links = adjacency(system.n, jnp.asarray(ends), weights, directed=False)
    pull = equation.step / 2 * (links - jnp.diag(links.sum(axis=1)))
    return without_reference(equation.subspace, pull)


def _past(equation: Equation, history: History, window: _Window, nodes: _Ends) -> _AtEnds:
    """The stored states of these nodes, as seen through a window."""
    is_shared = window.ratio.ndim == 0
    rows = slice(None) if is_shared else nodes  # a lag that all links share is read once to a node
    slots = (history.taken - window.lags) % len(history.ring)
    terms = [tap.reshape(-1, 1) * history.ring[slot, rows] for tap, slot in zip(window.taps, slots, strict=True)]
    mean = jnp.asarray(sum(terms))
    if len(history.hidden) == 0:
        # The ring starts full of x(0), which spares the quadrature a jump. What lies before time zero comes off.
        before_start = jnp.clip(window.ratio - history.taken.astype(mean.dtype), 0, 1)
        mean -= before_start.reshape(-1, 1) * equation.initial[rows]
    return mean[nodes] if is_shared else mean


def _coupling(equation: Equation, read: Callable[[_Window, _Ends], _AtEnds], windows: _Windows) -> _Heard:
    """`read` gives the nodes' states as seen through a window."""
    system = equation.system
    neighbours, own, feed = windows
    gains = (equation.step * system.weights)[:, None]
    sources, targets = system.edges.T
    forward = gains * (read(neighbours, sources) - read(own, targets))
    terms = [(targets, forward)]
    if not system.directed:
        # Through one window, both ends see the same difference.
        backward = -forward if own is neighbours else gains * (read(neighbours, targets) - read(own, sources))
        terms.append((sources, backward))
    of_feeds = []
    if not equation.subspace.drifts:
        feeds = system.branches().take(slice(len(system.edges), None))
        of_feeds.append((feeds.ends[:, 1], -equation.step * feeds.weights[:, None] * read(feed, feeds.ends[:, 1])))

    def at_listeners(terms: list[tuple[_Ends, _AtEnds]]) -> States:
        total = jnp.zeros_like(equation.initial)
        for listeners, term in terms + of_feeds:
            total = total.at[listeners].add(term)
        return without_reference(equation.subspace, total)

    if not system.agent.has_headway:
        return _Heard(at_listeners(terms), None)
    real_gains = jnp.where((sources != targets)[:, None], gains, 0)
    own_terms = [(listeners, -real_gains * read(own, listeners)) for listeners, _ in terms]
    return _Heard(at_listeners(terms), at_listeners(own_terms))


def _windows(equation: Equation, window: Callable[[Array], _Window] | None = None) -> _Windows:
    system = equation.system
    window = window or _over_a_step
    common = window(equation.tau / equation.step)
    if system.latency is None:
        return _Windows(common, common, common)
    late = window((equation.tau + system.latency) / equation.step)
    return _Windows(late, common if system.latency_of_own_state is None else late, common)


def _instant(ratio: Float[Array, "..."]) -> _Window:
    """The broken line through the stored states, at one time."""
    whole = jnp.floor(ratio)
    lags = jnp.stack([whole, whole + 1]).astype("int32")
    return _Window(ratio, lags, jnp.stack([1 - (ratio - whole), ratio - whole]), jnp.zeros_like(ratio))


def _over_a_step(ratio: Float[Array, "..."]) -> _Window:
    whole = jnp.floor(ratio)
    part = ratio - whole
    none = jnp.zeros_like(ratio)
    line = jnp.stack([none, (1 - part) ** 2 / 2, 1 / 2 + part * (1 - part), part**2 / 2, none])
    # A broken line overshoots by h² x''/12, which would move the delay margin. Mending it needs a later state.
    bend = jnp.where((ratio > 1.999)[None], (2 * line - jnp.roll(line, 1, 0) - jnp.roll(line, -1, 0)) / 12, 0)
    lags = jnp.stack([jnp.maximum(whole.astype("int32") + tap - 2, 0) for tap in range(_TAPS)])
    ahead = jnp.where(whole == 0, line[1], 0)
    return _Window(ratio, lags, (line + bend).at[1].add(-ahead), ahead)


def _observer_form(system: System) -> _Linear:
    """The rates of change of the states z, of which x is the first."""
    dtype = system.weights.dtype

    def of_agent(a: Array, k: Array, headway: Scalar) -> _Linear:
        order = len(a) - 1
        k = jnp.pad(k, (0, order - len(k)))
        ahead = headway * jnp.pad(k, (1, 0))[:-1]
        # A lag of zero leaves zeros at the end of a. The last states then stay idle.
        idle = jnp.argmax(a[::-1] != 0).astype("int32")
        a, k, ahead = (jnp.roll(polynomial, idle) for polynomial in (a, k, ahead))
        A = jnp.eye(order, k=1, dtype=dtype).at[:, 0].set(-a[-2::-1] / a[-1])
        return _Linear(A, k[::-1] / a[-1], ahead[::-1] / a[-1], jnp.eye(order, dtype=dtype)[order - 1 - idle] / a[-1])

    return jax.vmap(of_agent, in_axes=-1, out_axes=-1)(*map(jnp.asarray, system.agent.columns(dtype)))


def _propagator(equation: Equation) -> _Linear:
    """What one step makes of the states, of what is heard, and of an impulse such as B ΔW."""
    dtype = equation.tau.dtype
    if equation.system.agent.is_the_papers:
        one = jnp.ones((1, 1), dtype)
        return _Linear(one[None], one, one, one)

    def of_agent(form: _Linear) -> _Linear:
        A, *inputs = form
        identity = jnp.eye(len(A), dtype=dtype)

        def horner(mean: Array, term: Array) -> tuple[Array, None]:
            return identity + matmul(A, mean) * equation.step / term, None

        # The mean of exp(A s) over the step. JAX's `expm` would call LAPACK, which may hang under `vmap`.
        mean, _ = jax.lax.scan(horner, identity, jnp.arange(_TERMS, 1, -1, dtype=dtype))
        return _Linear(identity + equation.step * matmul(A, mean), *(matmul(mean, each) for each in inputs))

    return jax.vmap(of_agent, in_axes=-1, out_axes=-1)(_observer_form(equation.system))
