from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from state_space import random_system
from state_space import rho as oracle_rho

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


LEADERS = np.array([np.inf, 0, 0.7, 0, 0, 0, 0, 0])
NOISE = np.linspace(0.5, 2, 8)


@pytest.mark.parametrize(
    ("model", "seen"),
    [
        ({"leaders": LEADERS, "period": TAU / 2}, {}),
        ({"period": 2 * TAU}, {"noise": NOISE}),
        ({"leaders": LEADERS}, {"output": random_output(2, 8), "noise": NOISE}),
        ({"leaders": LEADERS, "period": TAU, "packet_loss": 0.4}, {}),
    ],
)
@pytest.mark.thorough
def test_models_with_modes_keep_the_measure_inside_and_lead_back(model, seen):
    def system(weights):
        return jd.System(8, EDGES, weights, **model)

    both = jax.jit(jax.value_and_grad(lambda weights: jd.training_loss(system(weights), TAU, **seen)))
    assert both(WEIGHTS / 5)[0] == pytest.approx(float(jd.rho_ss(system(WEIGHTS / 5), TAU, **seen)), rel=1e-10)
    heavy = 5 * WEIGHTS
    assert jd.rho_ss(system(heavy), TAU, **seen) == np.inf
    slope = np.asarray(both(heavy)[1])
    assert slope @ heavy > 0
    direction = 1e-4 * np.sin(np.arange(14))
    difference = float(both(heavy + direction)[0] - both(heavy - direction)[0]) / 2
    assert slope @ direction == pytest.approx(difference, rel=1e-3)
    value, slope = both(0 * WEIGHTS)
    assert value == np.inf
    assert not np.any(np.asarray(slope))


@pytest.mark.thorough
def test_a_stack_of_second_order_agents_is_led_back():
    agent = jd.Agent.second_order(1.0, 1.0)
    calm = random_system(0, 4, 1, directed=True, agent=agent)
    late = replace(calm, weights=16 * calm.weights)
    ring = jd.System(5, [(i, (i + 1) % 5) for i in range(5)], 0.7, 0.01, directed=True, agent=agent)
    rootless = jd.System(3, [(0, 1), (2, 1)], 1.0, 0.1, directed=True, agent=agent)
    batch = jd.stack([calm, late, ring, rootless])
    assert jd.delay_margin(late) == 0 < jd.delay_stretch(late, 0.0)  # its latencies alone destabilise it
    assert jd.delay_stretch(ring, 0.0) == 0

    def loss(logs, system):
        return jd.training_loss(replace(system, weights=jnp.exp(logs) * system.weights), 0.01)

    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    logs = np.zeros(batch.weights.shape)
    values, slopes = map(np.asarray, both(logs, batch))
    assert values[0] == pytest.approx(float(jd.rho_ss(calm, 0.01)), rel=1e-6)
    assert values[1] == pytest.approx(float(jd.training_loss(late, [0.01])[0]), rel=1e-6)
    assert values[3] == np.inf
    assert not slopes[3].any()
    direction = 1e-4 * np.broadcast_to(np.cos(np.arange(5.0)), logs.shape)
    differences = (both(logs + direction, batch)[0] - both(logs - direction, batch)[0]) / 2
    np.testing.assert_allclose(np.sum(slopes * direction, axis=1)[:3], differences[:3], rtol=1e-3)

    for step in 0.2 * 0.88 ** np.arange(24):  # the last are shorter than the way from the knee to the margin
        logs = logs - step * np.sign(both(logs, batch)[1])
    for system, factors in zip((late, ring), np.exp(logs[1:3]), strict=True):
        assert jd.rho_ss(replace(system, weights=system.weights * factors[: len(system.edges)]), 0.01) < np.inf


@pytest.mark.parametrize(
    ("dtype", "model", "power"),
    [
        ("float32", {}, 1),
        pytest.param("float64", {"leaders": [2, 0, 0, 0]}, 1, marks=pytest.mark.thorough),
        pytest.param("float64", {"agent": jd.Agent.second_order(1.0, 2.0)}, 2, marks=pytest.mark.thorough),
    ],
)
def test_a_fainter_link_never_scores_lower(dtype, model, power):
    def system(faint):
        return jd.System(4, [(0, 1), (1, 2), (2, 3)], jnp.array([1, 0, 2], dtype).at[1].set(faint), 0.03, **model)

    both = jax.jit(jax.value_and_grad(lambda log: jd.training_loss(system(jnp.exp(log)), 0.02)))
    faint = np.geomspace(1e-3, 1e-13 if dtype == "float32" else 1e-40, 40)
    losses, slopes = np.transpose([both(log) for log in np.log(faint).astype(dtype)])
    # The two halves drift apart as two agents would, whose variance is a power of the link between them.
    np.testing.assert_allclose(losses * faint**power, oracle_rho(system(1e-3), 0.02) * 1e-3**power, rtol=0.02)
    np.testing.assert_allclose(slopes / losses, -power, rtol=0.05)


@pytest.mark.thorough
def test_past_the_knee_under_packet_loss_there_is_a_second_derivative():
    def loss(weight):
        system = jd.System(3, [(0, 1), (1, 2)], jnp.array([weight, 12.0]), period=0.05, packet_loss=0.3)
        return jd.training_loss(system, 0.1)

    below, here, above = map(jax.jit(loss), (4.8, 5.0, 5.2))
    assert jax.jit(jax.hessian(loss))(5.0) == pytest.approx(float(above - 2 * here + below) / 0.04, rel=0.01)
