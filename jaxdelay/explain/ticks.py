"""One update of a network that has a period h. Nothing is approximated.

Each agent holds its command and its noise over the period, and its own dynamics are stepped exactly. Its states are its
position and the derivatives of that, which its neighbours read some whole periods later. Each packet is lost by
itself, and its term is then left out, with the noise of its sensors. The reference is zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdelay.compute.arrays import matmul, root_of
from jaxdelay.evaluate.frequency.held import mean_exponential
from jaxdelay.explain.equation import Equation, History, States, without_reference
from jaxdelay.model.controller import sensed_power

_Ends = Int[Array, " m"]


class _Held(NamedTuple):
    """What one period makes of each agent's states, and of an impulse that is spread over it."""

    of_states: Float[Array, "order order agents"]
    of_impulse: Float[Array, "order agents"]


def first_history(equation: Equation, room: int) -> History:
    """As in the paper, x is zero before time zero. Agents of higher order have been at rest."""
    x = equation.initial
    order = len(equation.system.agent.a) - 1
    ring = jnp.zeros((room, *x.shape), x.dtype).at[slice(None) if order > 1 else 0].set(x)
    derivatives = jnp.zeros((room, order - 1, *x.shape), x.dtype)
    return History.first(equation, ring, derivatives)


def stepper(equation: Equation, warmup: ArrayLike) -> Callable[[History], tuple[History, States]]:
    """The function that takes one update, and gives what the output then looks at."""
    system = equation.system
    held = _held(equation)

    def tick(history: History) -> tuple[History, States]:
        commands = _commands(equation, history)
        force, history = history.with_noise(equation)
        impulse = equation.step * commands + force
        slot = history.taken % len(history.ring)
        states = [history.ring[slot], *history.hidden[slot]]
        after = held.of_impulse[:, :, None] * impulse[None]
        after += sum(held.of_states[:, column, :, None] * part[None] for column, part in enumerate(states))
        after = jnp.clip(after, -equation.ceiling, equation.ceiling)

        taken = history.taken + 1
        slot = taken % len(history.ring)
        effort = history.effort + jnp.where(taken > warmup, jnp.sum(commands**2, axis=0), 0)
        rings = {"ring": history.ring.at[slot].set(after[0]), "hidden": history.hidden.at[slot].set(after[1:])}
        return history._replace(**rings, taken=taken, effort=effort), after[system.output_derivative]

    return tick


def _commands(equation: Equation, history: History) -> States:
    """As they are applied."""
    system = equation.system
    dtype = equation.tau.dtype
    _, gains, headway = map(jnp.asarray, system.agent.columns(dtype))
    order = 1 + history.hidden.shape[1]

    def heard(listeners: _Ends, nodes: _Ends, delay: Array, ahead: int = 0) -> Float[Array, "m paths"]:
        """The listeners' gains on these nodes' states, or on the next derivative of each."""
        slots = (history.taken - system.clock.periods_in(delay).astype("int32")) % len(history.ring)
        powers = range(ahead, min(len(gains) + ahead, order))
        states = (history.hidden[slots, power - 1, nodes] if power else history.ring[slots, nodes] for power in powers)
        return jnp.asarray(
            sum(gain[listeners % len(gain), None] * each for gain, each in zip(gains, states, strict=False))
        )

    def own(listeners: _Ends, delay: Array) -> Float[Array, "m paths"]:
        term = heard(listeners, listeners, delay)
        if not system.agent.has_headway:
            return term
        return term + headway[listeners % len(headway), None] * heard(listeners, listeners, delay, ahead=1)

    links = system.branches().take(slice(len(system.edges)))
    late = equation.tau if system.latency is None else equation.tau + system.latency
    own_late = late if system.own_latency else equation.tau
    loss = 1 - system.delivered(system.link_loss) if system.link_loss is not None else system.packet_loss
    sources, targets = links.ends.T
    ways = [(sources, targets)] if system.directed else [(sources, targets), (targets, sources)]
    arcs = [(head, links.weights, heard(head, tail, late) - own(head, own_late), loss) for tail, head in ways]
    if not equation.subspace.drifts:
        feeds = system.branches().take(slice(len(system.edges), None))
        arcs.append((feeds.ends[:, 1], feeds.weights, -own(feeds.ends[:, 1], equation.tau), system.packet_loss))

    # The noise takes its keys from the tick, and the losses and the sensors from its complement.
    key = jax.random.fold_in(equation.key, ~history.taken)
    commands = squares = jnp.zeros_like(equation.initial)
    for kind, (listeners, weights, terms, chance) in enumerate(arcs):
        weights = jnp.broadcast_to(weights[:, None], terms.shape)
        if system.loses_packets:
            draws = jax.random.uniform(jax.random.fold_in(key, kind), terms.shape, jnp.float32).astype(dtype)
            weights = jnp.where(draws < jnp.reshape(chance, (-1, 1)), 0, weights)
        commands = commands.at[listeners].add(weights * terms)
        squares = squares.at[listeners].add(weights**2)
    if system.has_sensor_noise:  # the readings that arrive at a node add up to one normal draw
        draws = jax.random.normal(jax.random.fold_in(key, len(arcs)), commands.shape, jnp.float32).astype(dtype)
        power = sensed_power(system.agent, system.sensor_noise, dtype)[:, None]
        commands += root_of(squares * power / equation.step) * draws
    return without_reference(equation.subspace, commands)


def _held(equation: Equation) -> _Held:
    dtype = equation.tau.dtype
    if equation.system.agent.is_the_papers:
        one = jnp.ones((1, 1), dtype)
        return _Held(one[None], one)
    columns = equation.system.agent.columns(dtype)
    a = jnp.asarray(columns.a)
    orders = jnp.asarray(columns.orders)[:, None]
    rows = jnp.arange(len(a) - 1, dtype="int32")[None, :]
    # A lag of zero leaves zeros at the end of a. The last states then stay idle.
    driven = jnp.where(rows == orders - 1, 1 / jnp.take_along_axis(a.T, orders, axis=1), 0)
    shifts = jnp.where((rows < orders - 1)[:, :, None], jnp.eye(len(a) - 1, k=1, dtype=dtype)[None], 0)
    A = shifts - driven[:, :, None] * jnp.where(rows < orders, a[:-1].T, 0)[:, None, :]
    mean = mean_exponential(A, equation.step)
    of_states = jnp.eye(len(a) - 1, dtype=dtype)[None] + equation.step * matmul(A, mean)
    return _Held(jnp.moveaxis(of_states, 0, -1), matmul(mean, driven[:, :, None])[:, :, 0].T)
