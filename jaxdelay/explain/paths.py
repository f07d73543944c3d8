"""The integrator as a pure array function."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from jaxdelay.compute.arrays import Columns, Flag, as_edges, as_times, eps_of, is_traced, one_to_a_link
from jaxdelay.compute.krylov import Iterate, conjugate_gradients
from jaxdelay.devices import check_memory
from jaxdelay.errors import InputError, check_count, check_positive
from jaxdelay.explain.equation import Equation, History, States, without_reference
from jaxdelay.explain.integrator import run_steps, start
from jaxdelay.model.agent import Agent
from jaxdelay.model.inputs import ByNode, as_delay, as_noise, as_output, by_node, is_output
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.delay import in_seconds


class Paths(NamedTuple):
    """What `simulate_paths` returns."""

    mean_square: Float[Array, " paths"]
    """Each path's mean of yᵀy over the steps after the warm-up. It is +inf for one that overflowed."""
    final: Float[Array, "paths n"]
    """The last states."""
    states: Float[Array, "paths times n"] | None
    """If kept, the states at steps 0, `keep_every`, 2 `keep_every` and so on."""


def simulate_paths(
    key: PRNGKeyArray,
    n: int,
    edges: ArrayLike | Sequence[Sequence[int]],
    weights: ArrayLike | Sequence[float],
    tau: ArrayLike,
    *,
    step: ArrayLike | None = None,
    steps: int,
    paths: int = 1,
    warmup: int = 0,
    initial: ByNode | None = None,
    output: ByNode | None = None,
    noise: ByNode | None = None,
    keep_every: int | None = None,
    delay_steps: int | None = None,
    latency: ArrayLike | Sequence[float] | None = None,
    directed: bool = False,
    own_latency: bool = True,
    agent: Agent | None = None,
    leaders: ArrayLike | Sequence[float] | None = None,
    period: ArrayLike | None = None,
    packet_loss: ArrayLike = 0.0,
    physical: tuple[ArrayLike, ArrayLike] | None = None,
    output_derivative: int = 0,
    sensor_noise: ArrayLike | Sequence[float] = 0.0,
    link_loss: ArrayLike | Sequence[float] | None = None,
) -> Paths:
    """Step a batch of paths. Pure: it composes with `jit`, `vmap` and `grad`, and follows the dtype of `weights`.

    It does not judge the delay: over a finite time an unstable network has a finite mean square. `simulate` does.
    Where a transformation hides bad input, such as a position out of range, every result is +inf. So is the mean
    square where mutual links between first-order agents give a negative eigenvalue, which diverges at any delay.

    Args:
        key: a JAX random key.
        n, edges, weights, latency, directed, own_latency, agent, leaders, period, packet_loss, physical,
            output_derivative, sensor_noise, link_loss: the network, as `System` takes it. The losses are drawn, so a
            path has no derivative in their chance. The states that it returns are positions, whatever the output sees.
        step, steps: the length of a step, which should be 0.2/λ_n or less, and their number. With a period, a step
            is one update, and `step` is left out.
        warmup: the number of first steps that `mean_square` leaves out.
        initial: x(0), of shape (n,) or (paths, n); by default zero. As in the paper, x is zero before that; agents
            of higher order have been at rest at x(0). A node that is the reference stays at zero.
        output, noise: C and B, as in `rho_ss`. `noise` may be zero.
        keep_every: keep the states at every so many steps. Otherwise memory does not grow with `steps`.
        delay_steps: a bound on (tau + latency)/step, which sizes the memory. Needed only where a transformation
            hides one of them; if it is too small, every result is +inf.
    """
    n = check_count("n", n, 2)
    paths = check_count("paths", paths, 1)
    steps = check_count("steps", steps, 1)
    warmup = check_count("warmup", warmup)
    if warmup >= steps:
        raise InputError(f"a warmup of {warmup} steps leaves none of the {steps} to measure; take more steps")
    pairs = as_edges(edges, n)
    gains = one_to_a_link(weights, len(pairs), "weights")
    dtype = gains.dtype
    latencies = 0.0 if latency is None else one_to_a_link(latency, len(pairs), "latency", dtype)
    delay = as_delay(tau, dtype)
    deployment = {"leaders": leaders, "period": period, "packet_loss": packet_loss}
    deployment |= {"physical": physical, "output_derivative": output_derivative}
    deployment |= {"sensor_noise": sensor_noise, "link_loss": link_loss}
    system = System(n, pairs, gains, latency, directed=directed, own_latency=own_latency, agent=agent, **deployment)
    length = _step_length(step, system.period if is_traced(period) else in_seconds(period), dtype)
    if delay_steps is None:
        if is_traced((tau, step, latency, period)):
            raise InputError(
                "where tau, latency, step or period is traced, give delay_steps: at least (tau + latency)/step"
            )
        longest_delay = float(np.asarray(in_seconds(tau))) + float(np.max(np.asarray(latencies), initial=0))
        delay_steps = math.ceil(min(longest_delay / float(np.asarray(length)), 1e18))
    delay_steps = check_count("delay_steps, the delay over the step,", delay_steps)
    stride = None if keep_every is None else check_count("keep_every", keep_every, 1)
    stored = states_stored(system, delay_steps) + 8 + (steps // stride if stride else 0)
    with jax.ensure_compile_time_eval():
        check_memory(
            paths * (n * int(stored) + len(pairs)) + (0 if physical is None else n * n),
            "take fewer paths or a longer step, or keep fewer states",
        )

    subspace = system.subspace
    seen = as_output(output, n, dtype, drifts=subspace.drifts)
    levels = cast(Array, as_noise(1.0 if noise is None else noise, n, dtype))
    first_states = without_reference(subspace, as_initial(initial, n, paths, dtype))
    equation = Equation(key, system, delay, length, first_states, seen, levels, subspace).with_sensors_in_its_noise()
    return _simulate_paths(equation, delay_steps, steps, warmup, stride)


def states_stored(system: System, delay_steps: float) -> float:
    """For each node and path. With a period, the past of every derivative is kept."""
    return delay_steps * (1 if system.period is None else len(system.agent.a) - 1)


def _step_length(step: Any, period: Any, dtype: DTypeLike) -> Array:
    if period is None:
        if step is None:
            raise InputError("give the length of a step, 0.2/λ_n or less, or the period of the updates")
        if not is_traced(step):
            check_positive("step", in_seconds(step))
        return as_times(step, "the step", dtype)
    if step is not None:
        check_step_is_period(step, period)
    return as_times(period, "the period", dtype)


def check_step_is_period(step: Any, period: Any) -> None:
    """Refuse a step that cannot be seen to equal the period."""
    if is_traced((step, period)) or not math.isclose(check_positive("step", in_seconds(step)), period, rel_tol=1e-6):
        raise InputError("with a period, each step is one update; leave out the step")


@jax.jit(static_argnums=(1, 2, 4))
def _simulate_paths(equation: Equation, delay_steps: int, steps: int, warmup: int, stride: int | None) -> Paths:
    def frame(history: History, _: None) -> tuple[History, tuple[Array, Array]]:
        history, energy = run_steps(equation, history, stride or 0, warmup)
        return history, (energy, history.ago(0))

    history = start(equation, delay_steps)
    if stride:
        history, (energies, frames) = jax.lax.scan(frame, history, length=steps // stride)
        states = jnp.concatenate([equation.initial[None], frames]).transpose(2, 0, 1)
        history, energy = run_steps(equation, history, steps % stride, warmup)
        energy += energies.sum(axis=0)
    else:
        states = None
        history, energy = run_steps(equation, history, steps, warmup)

    system = equation.system
    mean_square = energy / jnp.asarray(steps - warmup).astype(energy.dtype)
    if not system.directed and system.has_only_links:
        mean_square = jnp.where(_has_negative_mode(jax.lax.stop_gradient(system)), jnp.inf, mean_square)
    valid = _is_valid(equation, delay_steps)
    return jax.tree.map(lambda part: jnp.where(valid, part, jnp.inf), Paths(mean_square, history.ago(0).T, states))


def _is_valid(equation: Equation, delay_steps: int) -> Flag:
    """The checks that a transformation may have hidden from `simulate_paths`."""
    system = equation.system
    longest_delay = equation.tau if system.latency is None else equation.tau + system.latency.max(initial=0)
    valid = system.is_valid() & system.has_valid_agents() & (equation.tau >= 0) & (equation.step > 0)
    valid &= longest_delay / equation.step < delay_steps + 1
    valid &= jnp.isfinite(equation.initial).all() & jnp.isfinite(equation.noise).all()
    if system.period is not None:
        valid &= system.clock.periods_in(longest_delay) <= delay_steps + 1
    if equation.output is not None:
        valid &= is_output(equation.output, equation.subspace.drifts)
    return valid


def _has_negative_mode(system: System) -> Flag:
    """Conjugate gradients cannot converge on an indefinite matrix without meeting a direction of negative curvature."""
    branches = system.branches()
    eps = eps_of(branches.weights)
    branches = branches._replace(weights=branches.weights / jnp.abs(system.weights).max(initial=eps**2))
    moving = jnp.asarray(system.subspace.moving)[:, None]

    def product(column: Columns) -> Columns:
        # A small shift keeps the zero eigenvalue from passing for a negative one.
        return jnp.where(moving, eps**0.7 * column + branches.times(column), 0)

    def is_undecided(state: Iterate) -> Flag:
        return (branches.weights < 0).any() & (state.flattest >= 0) & (state.steps < 8 * system.n)

    probe = jnp.where(moving, jnp.sin(jnp.arange(1, system.n + 1, dtype=branches.weights.dtype) ** 2)[:, None], 0)
    return conjugate_gradients(product, probe, eps / system.n, is_undecided).flattest < 0


def as_initial(initial: ByNode | None, nodes: Network | int, paths: int, dtype: DTypeLike) -> States:
    """The first states, from values by position or by label."""
    n = nodes if isinstance(nodes, int) else nodes.n
    states = by_node(np.zeros(n) if initial is None else initial, nodes, "the initial state", dtype, -1)
    if states.shape not in ((n,), (paths, n)):
        raise InputError(f"the initial state must have shape ({n},) or ({paths}, {n}), not {states.shape}")
    if not is_traced(states) and not np.isfinite(states).all():
        raise InputError("the initial state must be finite; replace its inf or nan entries")
    return (states if states.ndim == 2 else states[None].repeat(paths, axis=0)).T
