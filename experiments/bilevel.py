"""Place moving relays between fixed stations, with the weights at their optimum for each placement.

    python experiments/bilevel.py [FIGURE]

The power that a unit of weight takes grows with the square of the link's length. The inner problem spends a power
budget for the least ρ_ss at the nominal delay. The outer one moves the relays, so that those weights do best when the
delay is half as long again. Its gradient passes through the inner optimum.
"""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxdelay as jd

jax.config.update("jax_enable_x64", True)

STATIONS = np.array([(0, 0), (1, 0.4), (0.3, 1.2), (6, 0.2), (6.6, 1.2), (3.4, 5), (2.4, 5.4)], float)
RELAYS = 4
NOMINAL_DELAY = 0.1
POWER = 30.0
STEPS = 150
AGENTS = len(STATIONS) + RELAYS
SWARM = jd.System(AGENTS, np.transpose(np.triu_indices(AGENTS, 1)))


def best_weights(relays: jax.Array) -> jax.Array:
    ends = jnp.concatenate([STATIONS, relays])[SWARM.edges]
    costs = 1 + jnp.sum((ends[:, 0] - ends[:, 1]) ** 2, axis=1)
    return jd.optimal_weights(SWARM, NOMINAL_DELAY, jd.Budget(POWER, costs=costs), tolerance=1e-8).weights


def loss(relays: jax.Array) -> jax.Array:
    return jd.training_loss(replace(SWARM, weights=best_weights(relays)), 1.5 * NOMINAL_DELAY)


start = np.array([(6, 4), (7, 4.5), (0, 4), (3, -1.5)], float)
optimizer = optax.adam(optax.cosine_decay_schedule(0.15, STEPS))
value_and_gradient = jax.jit(jax.value_and_grad(loss))
path = [jnp.asarray(start)]
state = optimizer.init(path[0])
values = []
for _ in range(STEPS):
    value, gradient = value_and_gradient(path[-1])
    updates, state = optimizer.update(gradient, state)
    path.append(path[-1] + jnp.asarray(updates))
    values.append(float(value))
print(f"rho_ss at the longer delay: {values[0]:.4f} at the start, {values[-1]:.4f} placed")

if len(sys.argv) > 1:
    figure = Figure(figsize=(6, 5), layout="constrained")
    ax = figure.subplots()
    places = np.concatenate([STATIONS, path[-1]])
    for ends, weight in zip(np.asarray(SWARM.edges), np.asarray(best_weights(path[-1])), strict=True):
        ax.plot(*places[ends].T, color="#999999", linewidth=4 * weight, zorder=1)
    ax.plot(*np.transpose(path, (2, 0, 1)), color="#0072B2", linestyle=":", linewidth=1)
    ax.scatter(*STATIONS.T, marker="s", color="#333333", label="stations")
    ax.scatter(*start.T, facecolors="white", edgecolors="#0072B2", zorder=3, label="relays at the start")
    ax.scatter(*places[-RELAYS:].T, color="#0072B2", zorder=3, label="relays placed")
    ax.set(xlabel="x", ylabel="y", aspect="equal", title="The width of a link is its best weight")
    figure.legend(loc="outside lower center", ncols=3)
    jd.plot.save_figure(figure, sys.argv[1])
