import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdelay as jd

from oracles import dense, karate, margin, random_graph, random_output, rho

GRAPH = random_graph(8, 14, seed=0, decades=1)
EDGES, TAU = np.array(GRAPH.edges), 0.9 * margin(dense(GRAPH))
WEIGHTS = np.array([weight for *_, weight in GRAPH.edges(data="weight")])


@pytest.mark.parametrize("output", [None, random_output(2, 8)])
def test_the_loss_is_the_measure_inside_and_convex_and_useful_outside(output):
    both = jax.jit(jax.value_and_grad(lambda w: jd.training_loss(jd.System(8, EDGES, w), TAU, output=output)))
    assert both(WEIGHTS)[0] == pytest.approx(rho(dense(GRAPH), TAU, output), rel=1e-10)
    points = WEIGHTS * np.random.default_rng(0).lognormal(0.3, 0.7, (40, 14))
    values, slopes = map(np.array, zip(*map(both, points), strict=True))
    above_tangents = values[None] - values[:, None] - np.einsum("am,abm->ab", slopes, points[None] - points[:, None])
    assert above_tangents.min() >= -1e-9 * values.max()
    value, slope = both(3 * WEIGHTS)
    assert slope @ WEIGHTS == pytest.approx(float(both(3.000001 * WEIGHTS)[0] - value) / 1e-6, rel=1e-4)
    assert slope @ WEIGHTS > 0
    assert both(0 * WEIGHTS)[0] == np.inf


def test_adam_finds_the_optimum_from_unstable_weights():
    network, adam = jd.Network.from_networkx(karate()), optax.adam(0.3)

    def system(logs):
        return jd.System(network.n, network.edges, jnp.exp(logs))

    def step(state, _):
        updates, moments = adam.update(jax.grad(lambda logs: jd.training_loss(system(logs), 0.04))(state[0]), state[1])
        return (state[0] + updates, moments), None

    start = jnp.full(network.m, np.log(3))
    with jax.numpy_dtype_promotion("standard"):  # optax's Adam raises a float to an integer power
        (logs, _), _ = jax.lax.scan(step, (start, adam.init(start)), length=300)
    assert jd.rho_ss(system(start), 0.04) == np.inf
    assert jd.rho_ss(system(logs), 0.04) == pytest.approx(3.58124, rel=1e-3)
