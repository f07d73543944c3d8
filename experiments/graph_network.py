"""Train a graph network to propose weights, and judge it on unseen networks against the proven optimum.

    python experiments/graph_network.py [FIGURE]

It sees only the links. One `stack` holds networks of all sizes, and `training_loss` leads back from unstable proposals.
"""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxdelay as jd

jax.config.update("jax_enable_x64", True)

TAU = 0.1
BUDGET_PER_LINK = 2.0
WIDTH = 16
ROUNDS = 3
STEPS = 400
Layers = list[jax.Array]


def random_networks(seeds: range) -> jd.System:
    """Scale-free networks and small worlds of 10 to 20 nodes."""
    graphs = []
    for seed in seeds:
        n = 10 + seed % 11
        is_scale_free = seed % 2
        graphs.append(
            nx.barabasi_albert_graph(n, 2, seed) if is_scale_free else nx.newman_watts_strogatz_graph(n, 2, 0.5, seed)
        )
    return jd.stack(graphs, nodes=20, links=40)


def budget_of(system: jd.System) -> jax.Array:
    return BUDGET_PER_LINK * system.link_mask.sum()


def propose(layers: Layers, system: jd.System) -> jax.Array:
    """Pass messages between links and their ends, then read a weight from each link and keep within the budget."""
    mask = system.link_mask[:, None]
    links = jnp.ones((len(mask), WIDTH))
    for layer in layers[:-1]:
        nodes = jnp.zeros((system.n, WIDTH)).at[system.edges].add((links * mask)[:, None] / 4)
        ends = nodes[system.edges]
        # The sum and the maximum do not depend on which end comes first.
        seen = jnp.concatenate([links, ends.sum(axis=1), ends.max(axis=1), jnp.ones_like(links[:, :1])], axis=1)
        links = jnp.tanh(seen @ layer)
    weights = jnp.exp(links @ layers[-1]) * system.link_mask
    return weights * jnp.minimum(1, budget_of(system) / weights.sum())


def loss(layers: Layers, batch: jd.System) -> jax.Array:
    def of_one(system: jd.System) -> jax.Array:
        return jnp.log(jd.training_loss(replace(system, weights=propose(layers, system)), TAU))

    return jax.vmap(of_one)(batch).mean()


def train(batch: jd.System) -> Layers:
    keys = jax.random.split(jax.random.key(0), ROUNDS)
    layers = [jax.random.normal(key, (3 * WIDTH + 1, WIDTH)) / (3 * WIDTH) ** 0.5 for key in keys]
    layers.append(jnp.zeros(WIDTH))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))

    def step(carried: tuple, _: None) -> tuple[tuple, None]:
        layers, state = carried
        updates, state = optimizer.update(jax.grad(loss)(layers, batch), state)
        return (optax.apply_updates(layers, updates), state), None

    (layers, _), _ = jax.lax.scan(step, (layers, optimizer.init(layers)), length=STEPS)
    return layers


def excess_over_the_optimum(layers: Layers, system: jd.System) -> jax.Array:
    """Of the proposal, and of the best equal weights."""
    best = jd.optimal_weights(system, TAU, budget_of(system))
    proposed = jd.rho_ss(replace(system, weights=propose(layers, system)), TAU)
    # A common factor on the weights is that factor on the delay, and its inverse on the variance.
    factors = jnp.linspace(0.02, BUDGET_PER_LINK, 100)
    equal = jnp.min(jd.rho_ss(system, factors * TAU) / factors)
    return jnp.stack([proposed, equal]) / best.lower_bound - 1


trained = train(random_networks(range(64)))
unseen = random_networks(range(1000, 1100))
learnt, equal = 100 * np.transpose(jax.jit(jax.vmap(excess_over_the_optimum, (None, 0)))(trained, unseen))
print(f"above the proven optimum, on unseen networks: median {np.median(learnt):.2f}%, worst {learnt.max():.2f}%")
print(f"the best equal weights: median {np.median(equal):.2f}%, worst {equal.max():.2f}%")

if len(sys.argv) > 1:
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    ax = figure.subplots()
    ax.ecdf(learnt, color="#0072B2", label="graph network")
    ax.ecdf(equal, color="#555555", linestyle="--", label="best equal weights")
    ax.set(xlabel="ρ_ss above the proven optimum (%)", ylabel="share of unseen networks", xlim=(0, None))
    ax.legend(loc="lower right")
    jd.plot.save_figure(figure, sys.argv[1])
