"""Networks of many sizes as one System. Padding must change nothing."""

import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.model.measure import Z_STAR

from oracles import dense, margin, naive_greedy, random_graph, rho, with_link

TAU = 0.1
GRAPHS = [random_graph(12, 20, seed=0, decades=1), nx.path_graph(2), nx.complete_graph(6), nx.cycle_graph(9)]
UNSTABLE = jd.System(4, [(0, 1), (1, 2), (2, 3)], 50.0)
CUT = jd.System(5, [(0, 1), (1, 2), (2, 3)], 1.0)
BATCH = jd.stack([*GRAPHS, UNSTABLE, CUT])


def over_the_batch(function):
    return jax.jit(jax.vmap(function))(BATCH)


def test_values_and_margins_are_each_network_s_own():
    values, margins = over_the_batch(lambda system: (jd.rho_ss(system, TAU), jd.delay_margin(system)))
    np.testing.assert_allclose(values, [*(rho(dense(graph), TAU) for graph in GRAPHS), np.inf, np.inf], rtol=1e-11)
    np.testing.assert_allclose(margins[:4], [margin(dense(graph)) for graph in GRAPHS], rtol=1e-12)


def test_insight_leaves_padding_out():
    variances, rates = over_the_batch(lambda system: (jd.node_variance(system, TAU), jd.settling_rate(system, 0.0)))
    for graph, variance, rate in zip(GRAPHS, variances, rates, strict=False):
        assert variance.sum() == pytest.approx(rho(dense(graph), TAU))
        assert not variance[len(graph) :].any()
        assert rate == pytest.approx(np.linalg.eigvalsh(dense(graph))[1])


def test_gradients_match_differences_and_are_zero_on_padding():
    def gradient(system):
        return jax.grad(lambda w: jd.rho_ss(dataclasses.replace(system, weights=w), TAU))(system.weights)

    slopes = np.asarray(over_the_batch(gradient))
    assert not slopes[~np.asarray(BATCH.link_mask)].any()
    assert not slopes[4:].any()
    for graph, edges, row in zip(GRAPHS, np.asarray(BATCH.edges), slopes, strict=False):
        up, down = (rho(with_link(dense(graph), *edges[0], step), TAU) for step in (1e-6, -1e-6))
        assert row[0] == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_no_link_to_padding_gains_or_is_chosen():
    pairs = np.argwhere(np.triu(np.ones((12, 12)), 1))
    weights = 0.5 + np.random.default_rng(0).random(len(pairs))
    gains, picks = over_the_batch(
        lambda s: (jd.link_gain(s, TAU, pairs, weights), jd.greedy(s, TAU, pairs, weights, 3, measure="exact"))
    )
    for graph, gain, order in zip(GRAPHS, np.asarray(gains), np.asarray(picks.order), strict=False):
        real, L = pairs[:, 1] < len(graph), dense(graph)
        links = [(*pair, weight) for pair, weight in zip(pairs[real].tolist(), weights[real], strict=True)]
        assert (gain[~real] == -np.inf).all()
        np.testing.assert_allclose(gain[real], [rho(L, TAU) - rho(with_link(L, *link), TAU) for link in links], 1e-8)
        assert [(*pairs[e], weights[e]) for e in order if e >= 0] == naive_greedy(L, TAU, links, 3)
    assert not picks.count[4:].any()


def test_projected_gradient_solves_each_network():
    def solve(system):
        def objective(weights):
            return jd.rho_ss(dataclasses.replace(system, weights=weights), TAU)

        return jd.projected_gradient(objective, system.weights, system.weights.sum(), convex=True)

    solutions = over_the_batch(solve)
    assert solutions.converged.tolist() == [True] * 5 + [False]
    assert not solutions.weights[~BATCH.link_mask].any()
    assert solutions.value[3] == pytest.approx(rho(dense(GRAPHS[3]), TAU), rel=1e-5)  # a ring's links are all alike


def test_a_stack_lowers_for_cuda():
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda tau, system: jd.rho_ss(system, tau)), (None, 0)))
    module = jax.export.export(jax.jit(lambda w: both(TAU, dataclasses.replace(BATCH, weights=w))), platforms=["cuda"])
    assert "cusolver" in module(BATCH.weights).mlir_module()


@pytest.mark.thorough
def test_a_stack_shards_over_devices():
    program = """
import jax, networkx as nx, jaxdelay as jd
mesh = jax.sharding.Mesh(jax.devices(), "networks")
batch = jd.stack([nx.complete_graph(n) for n in range(2, 8)])
batch = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("networks")))
measure = jax.jit(jax.vmap(jd.rho_ss, (0, None)))
for _ in range(20):
    values = measure(batch, 0.0)
print(len(values.devices()), *values.tolist())
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, timeout=120, text=True)
    np.testing.assert_allclose(np.array(printed.split(), float), [3, *((n - 1) / (2 * n) for n in range(2, 8))], 1e-5)


def test_sizes_may_be_chosen_but_not_too_small():
    assert jd.stack(GRAPHS, nodes=16, links=32).edges.shape == (4, 32, 2)
    with pytest.raises(jd.InputError, match="largest network"):
        jd.stack(GRAPHS, nodes=8)
    with pytest.raises(jd.InputError, match="vmap"):
        jd.rho_ss(BATCH, jnp.array(TAU))


BUILDERS = {
    "average": jd.average_output,
    "pairwise": jd.pairwise_output,
    "orthonormal": jd.orthonormal_output,
    "node": lambda nodes: jd.node_output(nodes, [1]),
    "pair": lambda nodes: jd.pair_output(nodes, [(0, 1)]),
    "group": lambda nodes: jd.group_output(nodes, [[0, 1]]),
}


def test_outputs_and_the_hard_limit_are_of_the_real_nodes():
    def measure(system):
        outputs = [build(system) for build in BUILDERS.values()]
        sigma = jd.covariance(system, TAU)
        values = [jnp.trace(output @ sigma @ output.T) for output in outputs]
        limits = [jd.hard_limit(system.node_count, TAU, output=output) for output in (None, outputs[3])]
        of_node_4 = jd.rho_ss(system, TAU, output=jd.node_output(system, [4]))
        return jnp.array(values), jnp.array(limits), of_node_4

    for graph, values, limits, of_node_4 in zip(GRAPHS, *jax.jit(jax.vmap(measure))(BATCH), strict=False):
        n = len(graph)
        np.testing.assert_allclose(values, [rho(dense(graph), TAU, build(n)) for build in BUILDERS.values()])
        np.testing.assert_allclose(limits, TAU * np.array([n - 1, 1 - 1 / n]) / (2 - 2 * np.sin(Z_STAR)))
        assert of_node_4 == pytest.approx(rho(dense(graph), TAU, jd.node_output(n, [4])) if n > 4 else np.inf)


def test_an_output_that_touches_padding_is_refused_where_it_can_be_seen():
    member = jax.tree.map(lambda leaf: leaf[3], BATCH)
    expected = rho(dense(GRAPHS[3]), TAU, jd.node_output(9, [0]))
    assert jd.analyze(member, TAU, output=jd.node_output(member, [0])).rho_ss == pytest.approx(expected)
    closed_over = jax.jit(lambda tau: jd.rho_ss(member, tau, output=jd.node_output(member, [0])))
    assert closed_over(TAU) == pytest.approx(expected)
    pinned = [jd.pin(member, TAU, 1, output=jd.node_output(nodes, [0]), method="greedy") for nodes in (member, 9)]
    assert pinned[0].after == pinned[1].after
    too_wide = jd.node_output(member.n, [0])
    for ask in (jd.rho_ss, jd.estimate, jd.analyze, lambda *given, output: jd.pin(*given, 1, output=output)):
        with pytest.raises(jd.InputError, match="touches padding"):
            ask(member, TAU, output=too_wide)
    with pytest.raises(jd.InputError, match="touches padding"):
        jd.hard_limit(member.node_count, TAU, output=too_wide)
    with pytest.raises(jd.InputError, match="the rest are padding"):
        jd.pair_output(member, [(0, 9)])
    with pytest.raises(jd.InputError, match="vmap"):
        jd.average_output(BATCH)


def test_a_stack_is_indexed_like_an_array():
    values = np.asarray(over_the_batch(lambda system: jd.rho_ss(system, TAU)))
    assert len(BATCH) == len(list(BATCH)) == 6
    assert jd.rho_ss(BATCH[-3], TAU) == pytest.approx(values[3])
    measure = jax.vmap(jd.rho_ss, (0, None))
    for members in (slice(1, 3), slice(None, None, -3), [3, 0], jnp.array([2, 2]), np.arange(6) % 3 == 0):
        np.testing.assert_allclose(measure(BATCH[members], TAU), values[members])
    np.testing.assert_allclose(jax.jit(lambda rows: measure(BATCH[rows], TAU))(jnp.array([3, 1])), values[[3, 1]])
    blocks = jax.tree.map(lambda leaf: leaf.reshape(2, 3, *leaf.shape[1:]), BATCH)
    np.testing.assert_allclose(measure(blocks[:, 0], TAU), values[[0, 3]])
    for members in (6, [0, 6]):
        with pytest.raises(IndexError):
            BATCH[members]
    with pytest.raises(TypeError, match="one network"):
        len(CUT)


@pytest.mark.parametrize(
    "change",
    [{"period": 0.02}, {"leaders": np.eye(12)[0]}, {"agent": jd.Agent.second_order(1.0, 1.5)}, {"weights": 0.5}],
    ids=lambda change: next(iter(change)),
)
def test_what_is_given_once_stands_for_each_member(change):
    batch = dataclasses.replace(BATCH[:4], **change)
    alone = [jd.rho_ss(dataclasses.replace(member, **change), 0.02) for member in BATCH[:4]]
    np.testing.assert_allclose(jax.vmap(jd.rho_ss, (0, None))(batch, 0.02), alone, rtol=1e-10)
    assert jd.rho_ss(dataclasses.replace(batch, weights=batch.weights)[2], 0.02) == pytest.approx(alone[2])


def test_a_value_for_another_number_of_members_is_refused():
    with pytest.raises(jd.InputError, match="for each member"):
        dataclasses.replace(BATCH, period=np.array([0.1, 0.2]))


def test_chosen_nodes_may_be_traced():
    member = BATCH[3]

    def outputs(i, j):
        pairs = jd.pair_output(member, [(i, j)]), jd.pair_output(member, jnp.array([[i, j]]))
        return jnp.vstack([*pairs, jd.node_output(member, [i, j]), jd.group_output(member, [[i, j], [0, 1]])])

    good, *bad = jax.vmap(outputs)(jnp.array([2, 2, 2, -1, 4]), jnp.array([5, 9, 40, 3, 4]))
    np.testing.assert_allclose(good, outputs(2, 5))
    assert good[0].tolist() == [0, 0, 1, 0, 0, -1, *[0] * 6]
    assert np.isposinf(np.array(bad)[:, :6]).all()
    named = jd.Network.from_networkx(nx.path_graph("abc"))
    with pytest.raises(jd.InputError, match="labels"):
        jax.jit(lambda i: jd.pair_output(named, [(i, 0)]))(1)
