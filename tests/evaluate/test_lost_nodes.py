"""The loss of each node, against deleting it and solving anew."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import state_space
from brute_force import covariance
from numpy.testing import assert_allclose

import jaxdelay as jd
from jaxdelay.network.connectivity import cut_nodes

from oracles import dense, karate, margin, random_graph, sampled_covariance


def deleted(system, node):
    """As a network with one node fewer."""
    edges = np.asarray(system.edges)
    kept = (edges != node).all(axis=1)
    return replace(
        system,
        n=system.n - 1,
        edges=(edges - (edges > node))[kept],
        weights=np.asarray(system.weights)[kept],
        latency=None if system.latency is None else np.asarray(system.latency)[kept],
        leaders=None if system.leaders is None else np.delete(np.asarray(system.leaders), node),
    )


def agrees(system):
    graph = nx.DiGraph(np.asarray(system.edges).tolist())
    graph.add_nodes_from(range(system.n))
    graph = graph if system.directed else graph.to_undirected().to_directed()
    if system.leaders is None:
        return any(len(nx.descendants(graph, node)) == system.n - 1 for node in graph)
    graph.add_node("reference")
    graph.add_edges_from(("reference", node) for node in np.flatnonzero(system.leaders))
    return len(nx.descendants(graph, "reference")) == system.n


def anew(system, solve, noise=None):
    rests = [deleted(system, node) for node in range(system.n)]
    noises = [None if noise is None else np.delete(noise, node, axis=0) for node in range(system.n)]
    return np.array([solve(rest, each) if agrees(rest) else np.inf for rest, each in zip(rests, noises, strict=True)])


def system_of(graph, **model):
    return jd.System.from_network(jd.Network.from_networkx(graph), **model)


def by_modes(tau):
    def solve(rest, noise):
        L = np.asarray(jd.laplacian(rest.n, rest.edges, rest.weights))
        gains = np.zeros(rest.n) if rest.leaders is None else np.asarray(rest.leaders)
        sigma = covariance(L, gains, tau, None if rest.period is None else float(rest.period))
        if sigma is None:
            return np.inf
        drive = np.eye(rest.n) if noise is None else np.diag(noise) if noise.ndim == 1 else noise
        return np.trace(drive.T @ sigma @ drive)

    return solve


@pytest.mark.parametrize("seed", range(24))
def test_updates_give_the_network_without_the_node(seed):
    random = np.random.default_rng(seed)
    graph = random_graph(9, random.integers(9, 20), seed, decades=2)
    leaders = None if seed % 2 else random.permutation([np.inf, 0.7, random.choice([0, np.inf]), 0, 0, 0, 0, 0, 0])
    tau = random.choice([0, 0.3, 0.6]) * margin(dense(graph) + 0.7 * np.eye(9))
    system = system_of(graph, leaders=leaders, period=tau / 3 if tau and seed % 4 > 1 else None)
    noise = [None, random.uniform(0, 2, 9), random.normal(size=(9, 2))][seed % 3]
    expected = anew(system, by_modes(tau), noise)
    assert np.isfinite(expected).any()
    assert_allclose(jd.rho_after_node_failure(system, tau, noise=noise), expected, rtol=1e-9)


@pytest.mark.parametrize("graph", [nx.barabasi_albert_graph(90, 2, 0), nx.wheel_graph(40), nx.star_graph(30)])
def test_hubs_and_cuts_of_every_degree(graph):
    tau = 0.999 * margin(dense(graph))
    expected = anew(system_of(graph), by_modes(tau))
    assert_allclose(jd.rho_after_node_failure(dense(graph), tau), expected, rtol=1e-9)
    assert_allclose(
        jd.rho_after_node_failure(dense(graph).astype("float32"), tau / 2),
        anew(system_of(graph), by_modes(tau / 2)),
        rtol=1e-4,
    )


@pytest.mark.parametrize("faint", [1e-5, 1e-9, 1e-13])
def test_a_faint_link_is_no_cut_and_costs_no_digits(faint):
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (3, 4)]
    system = jd.System(5, edges, [1, faint, 1, 1, faint])
    expected = anew(system, lambda rest, _: jd.rho_ss(rest, 0.1))
    assert np.isinf(expected).sum() == 1
    assert_allclose(jd.rho_after_node_failure(system, 0.1), expected, rtol=1e-6)


def test_beside_a_negative_weight_a_loss_may_destabilise():
    system = jd.System(4, [(0, 1), (0, 2), (1, 2), (0, 3), (1, 3)], [-0.6, 1, 1, 1, 1])
    expected = anew(system, by_modes(0.1))
    assert np.isinf(expected).tolist() == [False, False, True, True]
    assert_allclose(jd.rho_after_node_failure(system, 0.1), expected)


def test_the_least_networks_and_an_unstable_one():
    assert_allclose(jd.rho_after_node_failure(jd.System(2, [(0, 1)]), 0.1), 0, atol=1e-15)
    assert jd.rho_after_node_failure(jd.System(2, [(0, 1)], leaders=[np.inf, 0]), 0.1).tolist() == [np.inf, 0]
    between_leaders = jd.System(3, [(0, 1), (1, 2)], leaders=[np.inf, 0, np.inf], agent=jd.Agent.second_order(1, 2))
    assert jd.rho_after_node_failure(between_leaders, 0.1)[1] == 0
    assert np.isinf(jd.rho_after_node_failure(dense(karate()), 1.01 * margin(dense(karate())))).all()


EDGES = np.array([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 0), (4, 5), (1, 3)])
WEIGHTS = np.linspace(0.6, 1.4, 8)
LATENCY = np.linspace(0.01, 0.08, 8)
LEADERS = np.array([np.inf, 0, 0, 0.8, 0, 0])
NOISE = np.linspace(0.5, 1.5, 6)
MODELS = {
    "latencies": {"latency": LATENCY},
    "a fresh own state": {"latency": LATENCY, "own_latency": False, "leaders": LEADERS},
    "arcs": {"directed": True},
    "led arcs": {"directed": True, "leaders": LEADERS},
    "like agents": {"agent": jd.Agent.second_order(0.5, 1.0)},
    "agents that are stable alone": {"agent": jd.Agent((1, 1, 1), (0.5, 0.5)), "leaders": LEADERS},
    "forced sparse": {"evaluator": "sparse"},
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_every_model_against_its_state_space(model):
    system = jd.System(6, EDGES, WEIGHTS, **model)
    expected = anew(system, lambda rest, noise: state_space.rho(rest, 0.1, noise=noise), NOISE)
    assert 0 < np.isinf(expected).sum() < 6
    assert_allclose(jd.rho_after_node_failure(system, 0.1, noise=NOISE), expected, rtol=1e-5)
    analysis = jd.analyze(system, 0.1, noise=NOISE)
    assert analysis.worst_node_failure == pytest.approx(expected[np.isfinite(expected)].max(), rel=1e-5)
    assert analysis.cut_nodes == np.flatnonzero(np.isinf(expected)).tolist()


def test_packet_loss_against_the_second_moments():
    system = jd.System(6, EDGES, WEIGHTS, period=0.05, packet_loss=0.2)
    expected = anew(system, lambda rest, _: np.trace(sampled_covariance(5, rest.edges, rest.weights, 0.05, 2, 0.2)))
    assert_allclose(jd.rho_after_node_failure(system, 0.1), expected, rtol=1e-8)


def test_a_stack_under_vmap_leaves_rho_at_its_padding():
    graphs = [nx.lollipop_graph(3, 2), nx.wheel_graph(10), nx.complete_graph(10)]
    found = jax.jit(jax.vmap(jd.rho_after_node_failure, (0, None)))(jd.stack(graphs), 0.157)
    padding = np.full(5, jd.rho_ss(dense(graphs[0]), 0.157))
    assert_allclose(found[0], np.r_[anew(system_of(graphs[0]), by_modes(0.157)), padding])
    assert_allclose(found[1], anew(system_of(graphs[1]), by_modes(0.157)))


@pytest.mark.parametrize("model", [{}, pytest.param({"latency": LATENCY}, marks=pytest.mark.thorough)])
def test_derivatives_against_finite_differences(model):
    def after(point):
        values = jd.rho_after_node_failure(jd.System(6, EDGES, point[1:], **model), point[0])
        return jnp.sum(jnp.where(values < jnp.inf, values, 0))

    point = np.r_[0.1, WEIGHTS[:-1], 0.0]  # a link of no weight is lost with its node too
    steps = 1e-5 * np.eye(9)
    slopes = [(4 * after(point + step) - after(point + 2 * step) - 3 * after(point)) / 2e-5 for step in steps]
    assert_allclose(jax.grad(after)(point), slopes, rtol=1e-4)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("led", [False, True])
def test_cut_nodes_are_what_parts_the_rest(directed, led):
    for seed in range(60):
        edges = np.array(nx.gnm_random_graph(7, 12 if directed else 8, seed, directed).edges)
        gains = np.random.default_rng(seed).choice([0, 0, 0, 1, np.inf], 7) if led else None
        system = jd.System(7, edges, directed=directed, leaders=gains)
        if agrees(system):
            expected = [not agrees(deleted(system, node)) for node in range(7)]
            assert cut_nodes(7, edges, directed, gains).tolist() == expected


@pytest.mark.parametrize(
    ("source", "model"),
    [("ring:5001", {}), ("ring:201", {"latency": 0.01}), ("ring:1001", {"agent": MODELS["like agents"]["agent"]})],
)
def test_a_network_past_the_limit_is_refused(source, model):
    network = jd.read_network(source)
    with pytest.raises(jd.InputError, match=f"limited to 5,000 nodes.*has {network.n:,}; delete"):
        jd.rho_after_node_failure(jd.System(network.n, network.edges, **model), 0.1)


def test_an_analysis_finds_them_only_when_they_are_read():
    stages = []
    analysis = jd.analyze(karate(), "50%", leaders=[0, 33], progress=lambda stage, *_: stages.append(stage))
    assert not any("failing" in stage for stage in stages)
    analysis._repr_html_()
    assert "failing each node" not in stages
    assert (
        max(value for value in analysis.columns()["rho_after_failure"] if value < np.inf) == analysis.worst_node_failure
    )
    assert "failing each node" in stages
