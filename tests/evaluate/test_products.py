"""The members of a stack, which go by products and in chunks, against each one alone and against exact arithmetic."""

import os
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.compute import chunks, linalg
from jaxdelay.evaluate.dense import quick
from jaxdelay.evaluate.dense.evaluator import Dense

from oracles import dense, margin, random_graph, rho

N = 12
SHARES = [0.0, 0.3, 0.9, 0.999, 1 - 1e-6, 1 - 1e-11, 1.0, 1 + 1e-6, 3.0]


def members(seed, count=45):
    """Of many sizes, spreads and delays, with a cut one, a negative weight and a NaN among them."""
    random = np.random.default_rng(seed)
    sizes = random.integers(4, N + 1, count).tolist()
    graphs = [
        random_graph(n, min(n + 3, 6 if n == 4 else 99), seed=seed + at, decades=[0, 1, 5, 11][at % 4])
        for at, n in enumerate(sizes)
    ]
    taus = np.array([margin(dense(graph)) * SHARES[at % len(SHARES)] for at, graph in enumerate(graphs)])
    odd = [jd.System(4, [(0, 1), (2, 3)]), jd.System(3, [(0, 1), (1, 2), (0, 2)], [1.0, 1.0, -0.3])]
    odd += [jd.System(3, [(0, 1), (1, 2), (0, 2)], [1.0, 1.0, -0.8]), jd.System(2, [(0, 1)], np.nan)]
    return jd.stack([*graphs, *odd], nodes=N, links=N + 3), np.r_[taus, [0.1] * 4]


@pytest.fixture(autouse=True)
def narrow_chunks(monkeypatch):
    """So that these few members fill several, of which the last overlaps."""
    monkeypatch.setitem(chunks.OF_A_CPU.__dict__, "numbers", 10 * N**2)


def assert_like_each_alone(ask, *arguments, rtol=1e-10):
    together = jax.device_get(jax.jit(jax.vmap(ask))(*arguments))
    alone = jax.device_get(jax.jit(lambda *rows: jax.lax.map(lambda row: ask(*row), rows))(*arguments))
    for found, expected in zip(jax.tree.leaves(together), jax.tree.leaves(alone), strict=True):
        assert found.dtype == expected.dtype
        for one, other in zip(found, expected, strict=True):
            size = np.abs(other).max(initial=0, where=np.isfinite(other))
            np.testing.assert_allclose(one, other, rtol=rtol, atol=rtol * size, equal_nan=False)
    return together


MODELS = {
    "plain": ({}, {}),
    "leaders and noise": ({"leaders": np.r_[np.inf, 0.2, np.zeros(N - 2)]}, {"noise": np.linspace(1, 2, N)}),
    "a period and an output": ({"period": 1e-3}, {"output": np.eye(N)[:1] - np.eye(N)[1:2]}),
}


@pytest.mark.parametrize("model", MODELS)
def test_values_and_every_first_derivative(model):
    fields, signals = MODELS[model]
    batch, taus = members(0)

    def ask(system, tau):
        def value(weights, tau, signals):
            return jd.rho_ss(replace(system, weights=weights), tau, **signals)

        return jax.value_and_grad(value, (0, 1, 2))(system.weights, tau, signals)

    values, _ = assert_like_each_alone(ask, replace(batch, **fields), taus)
    assert 10 < np.isfinite(values).sum() < 45


@pytest.mark.parametrize("model", ["plain", pytest.param("leaders and noise", marks=pytest.mark.thorough)])
def test_the_other_answers(model):
    fields, signals = MODELS[model]
    batch, taus = members(1)

    def ask(system, tau):
        # A failure that all but cuts the network has a huge value, of which either way knows few digits.
        failures = 1 / jd.rho_after_failure(system, 0.99 * tau, **signals)
        links = jd.sensitivity(system, tau, system.edges, **signals), failures
        reach = jax.value_and_grad(lambda weights: jd.delay_margin(replace(system, weights=weights)))(system.weights)
        return *links, reach, jd.node_variance(system, tau), jd.rho_tilde(system, tau)

    assert_like_each_alone(ask, replace(batch, **fields), taus, rtol=1e-8)


@pytest.mark.parametrize("periods", [0, 1, 2, 5, 100])
def test_the_series_holds_for_every_length_of_delay(periods):
    graphs = [random_graph(N, 20, seed=seed) for seed in range(8)]
    limit = 2 * np.sin(np.pi / (4 * periods + 2))
    period = np.array([limit * margin(dense(graph)) / (np.pi / 2) for graph in graphs]) * np.linspace(0.01, 0.99, 8)
    assert_like_each_alone(jd.rho_ss, replace(jd.stack(graphs), period=period), periods * period, rtol=1e-12)


def test_it_is_sure_of_ordinary_members_and_of_unstable_ones_only():
    batch, taus = members(0)
    is_sure = np.asarray(jax.vmap(lambda system, tau: quick.verdict(Dense(system), tau)[1])(batch, taus))
    at = np.arange(45)
    assert is_sure[:45][((at % 4 < 2) & (at % 9 < 3)) | (at % 9 == 8)].all()
    assert not is_sure[:45][at % 9 == 4].any()
    assert is_sure[45:].tolist() == [False, True, False, True]


def test_float32_is_as_near_to_the_truth_as_a_decomposition():
    graphs = [random_graph(N, 18, seed=seed, decades=seed % 4) for seed in range(24)]
    batch = jd.stack(graphs)
    batch = replace(batch, weights=batch.weights.astype("float32"))
    taus = np.array([margin(dense(graph)) for graph in graphs]) * np.tile([0.1, 0.9, 0.9999], 8)
    taus = taus.astype("float32")
    matrices = jax.vmap(lambda system: jd.laplacian(N, system.edges, system.weights.astype(float)))(batch)
    exact = np.array([rho(L, float(tau)) for L, tau in zip(np.asarray(matrices), taus, strict=True)])
    together = np.asarray(jax.vmap(jd.rho_ss)(batch, taus))
    alone = np.asarray(jax.lax.map(lambda row: jd.rho_ss(*row), (batch, taus)))
    assert together.dtype == np.float32
    assert np.all(abs(together / exact - 1) <= np.maximum(abs(alone / exact - 1), 2e-5))


@pytest.mark.thorough
def test_matrices_in_any_order_of_transformations():
    matrices = jnp.array([dense(random_graph(N, 20, seed=seed)) for seed in range(12)])
    taus = jnp.array([0.01, 0.05])
    _, (in_L, in_tau) = assert_like_each_alone(lambda L: jax.value_and_grad(jd.rho_ss, (0, 1))(L, taus[1]), matrices)
    total = jax.grad(lambda L, tau: jax.vmap(jd.rho_ss, (0, None))(L, tau).sum(), (0, 1))(matrices, taus[1])
    np.testing.assert_allclose(total[0], in_L, atol=1e-12)
    assert total[1] == pytest.approx(in_tau.sum())

    table = np.array([[rho(np.asarray(L), float(tau)) for tau in taus] for L in matrices])
    by_network = jax.vmap(jd.rho_ss, (0, None))
    np.testing.assert_allclose(jax.vmap(by_network, (None, 0))(matrices, taus).T, table)
    np.testing.assert_allclose(jax.vmap(jax.vmap(jd.rho_ss, (None, 0)), (0, None))(matrices, taus), table)
    blocks = matrices.reshape(2, 6, N, N)
    np.testing.assert_allclose(jax.vmap(by_network)(blocks, taus), [table[:6, 0], table[6:, 1]])
    np.testing.assert_allclose(jax.vmap(jax.vmap(jd.rho_ss), (1, None))(blocks, taus).T, [table[:6, 0], table[6:, 1]])
    assert_like_each_alone(lambda L: jax.hessian(lambda scale: jd.rho_ss(scale * L, 0.05))(1.0), matrices)


JOBS = {
    "gradient": lambda system: jax.grad(lambda w: jd.rho_ss(replace(system, weights=w), 0.05))(system.weights),
    "greedy": lambda system: jd.greedy(system, 0.05, system.edges, 1.0, 2).history,
    "variances": lambda system: jd.node_variance(system, jd.delay_margin(system) / 2),
    "leaders": lambda system: jd.greedy_leaders(system, 0.05, 2).order,
    "agents": lambda system: jd.rho_ss(replace(system, agent=jd.Agent.second_order(1.0, 2.0)), 0.05),
    "latencies": lambda system: jd.rho_ss(replace(system, latency=0.01), 0.05),
}


@pytest.mark.parametrize("job", ["gradient", *(pytest.param(job, marks=pytest.mark.thorough) for job in [*JOBS][1:])])
def test_memory_does_not_grow_with_the_stack(job):
    one = jd.stack([nx.cycle_graph(N)])

    def spare_bytes(count):
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape[1:]), leaf.dtype), one)
        return jax.jit(jax.vmap(JOBS[job])).lower(shapes).compile().memory_analysis().temp_size_in_bytes

    # A few numbers to a node are inputs and results, where one matrix would take N of them.
    assert (spare_bytes(2000) - spare_bytes(1000)) / 1000 < 3 * 8 * N


@pytest.mark.parametrize("n", [1, 5, 8, 19])
def test_many_inverse_factors_by_products(n):
    roots = np.random.default_rng(n).normal(size=(9, n, n + 2))
    matrices = roots @ roots.mT
    matrices[0, 0, 0] = 0
    matrices[1, -1, -1] = -1
    (factors,) = jax.vmap(linalg.inverse_factor)(matrices)
    np.testing.assert_allclose(factors[2:], np.linalg.inv(np.linalg.cholesky(matrices[2:])), atol=1e-9)
    assert np.isnan(factors[:2, -1]).all()


@pytest.mark.thorough
def test_a_stack_on_several_devices_and_by_an_accelerator_s_habits():
    program = """
import jax, networkx as nx, numpy as np, jaxdelay as jd
from dataclasses import replace
from jaxdelay.compute import chunks
jax.config.update("jax_enable_x64", True)
chunks.OF_A_CPU.__dict__.update(numbers=5 * 36, in_doubt=4)
graphs = [nx.gnm_random_graph(6, 6, seed) for seed in range(24)]
batch = jd.stack(jd.System(6, list(graph.edges)) for graph in graphs)
ask = jax.vmap(lambda s: jax.value_and_grad(lambda w: jd.rho_ss(replace(s, weights=w), 0.1))(s.weights))
expected = [jd.rho_ss(member, 0.1) for member in batch]
assert 1 < np.isinf(expected).sum() < 20
np.testing.assert_allclose(jax.jit(ask)(batch)[0], expected)
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("members",), (kind,))
    shared = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("members")))
    split = {"mesh": mesh, "in_specs": jax.P("members"), "out_specs": jax.P("members")}
    for run in (ask, jax.shard_map(ask, **split, check_vma=False), jax.shard_map(ask, **split)):
        values, _ = jax.jit(run)(shared)
        assert len(values.devices()) == 2
        np.testing.assert_allclose(values, expected)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.jit(ask)(shared)[0], expected)

    def at(tau):
        measure = jax.vmap(jd.rho_ss, (0, None))
        return jax.shard_map(measure, **split | {"in_specs": (jax.P("members"), jax.P())})(shared, tau)

    slopes = np.array([jax.grad(jd.rho_ss, 1)(member, 0.1) for member in batch])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(at))(0.1), slopes)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda tau: at(tau).sum()))(0.1), slopes.sum())
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", program], env=environment, timeout=300, check=True)


def test_a_function_is_exported_for_stacks_of_any_length():
    shapes = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 5, 5"), float)
    exported = jax.export.export(jax.jit(jax.vmap(lambda L: jd.rho_ss(L, 0.1))))(shapes)
    ring = dense(nx.cycle_graph(5))
    np.testing.assert_allclose(exported.call(np.array([ring, 2 * ring])), [rho(ring, 0.1), rho(2 * ring, 0.1)])
