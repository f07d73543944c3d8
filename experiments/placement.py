"""Place agents in the plane so that they agree best over a range of delays.

    python experiments/placement.py [FIGURE]

Coupling fades with distance. Agents far apart hardly hear each other, and agents close together overreact to old
news, so there is a best spacing. The positions are found by differentiating ρ_ss with respect to them.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxdelay as jd

jax.config.update("jax_enable_x64", True)

AGENTS = 20
STEPS = 600
DELAYS = np.linspace(0.1, 0.25, 8)
PAIRS = np.transpose(np.triu_indices(AGENTS, 1))
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


def coupling(positions: jax.Array) -> jax.Array:
    squared_distances = jnp.sum((positions[PAIRS[:, 0]] - positions[PAIRS[:, 1]]) ** 2, axis=1)
    return jd.laplacian(AGENTS, PAIRS, 1 / (1 + squared_distances))


def loss(positions: jax.Array) -> jax.Array:
    return jd.rho_ss(coupling(positions), DELAYS).mean()


@jax.jit
def step(positions: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(positions), state)
    moved = positions + jnp.asarray(updates)
    # An unstable network has no gradient to lead back, so such a step is not taken.
    return jnp.where(jnp.isfinite(loss(moved)), moved, positions), state


start = 4 * jax.random.normal(jax.random.key(0), (AGENTS, 2))
positions = start
state = optimizer.init(positions)
for _ in range(STEPS):
    positions, state = step(positions, state)

limit = jd.hard_limit(AGENTS, DELAYS).mean()
print(f"mean rho_ss: {loss(start):.4f} at the start, {loss(positions):.4f} placed; the hard limit is {limit:.4f}")

if len(sys.argv) > 1:
    figure = Figure(figsize=(5, 5), layout="constrained")
    ax = figure.subplots()
    ax.scatter(*np.asarray(start).T, facecolors="none", edgecolors="#555555", label="start")
    ax.scatter(*np.asarray(positions).T, color="#0072B2", label="placed")
    ax.set(xlabel="x", ylabel="y", aspect="equal", title=f"{AGENTS} agents, delays {DELAYS[0]} to {DELAYS[-1]}")
    ax.legend()
    jd.plot.save_figure(figure, sys.argv[1])
