"""Like agents in the modes, against the dense integral, which a latency of zero selects, and a state-space model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import state_space
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxdelay as jd

AGENTS = {
    "formation": jd.Agent.second_order(1, 2),
    "lightly damped": jd.Agent.second_order(1, 0.02),
    "undamped": jd.Agent.second_order(1, 0),
    "lag": jd.Agent((0, 1), (1,)).with_lag(0.3),
    "fourth order": jd.Agent.second_order(0.3, 1, 0.5).with_lag(0.1).with_lag(0.1),
    "windows": jd.Agent((2.25, 0.02, 1), (0, 0.05)),
    "steadied by delay": jd.Agent((1, 0, 1), (-0.05,)),
    "roots meet at zero": jd.Agent((1, 1), (1,)),
    "roots meet on the axis": jd.Agent((1, 2, 1), (0, 1)),
    "a and k share a root": jd.Agent((0, 1, 1), (1, 1)),
    "unstable alone": jd.Agent((-0.1, 1), (1,)),
}
RING = jd.System(4, [(0, 1), (1, 2), (2, 3), (3, 0)], agent=AGENTS["formation"])  # its slowest mode repeats


def by_integral(system):
    return replace(system, latency=0.0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("agent", AGENTS.values(), ids=AGENTS)
def test_every_answer_is_that_of_the_integral(agent, seed):
    random = np.random.default_rng([seed, len(agent.a), len(agent.k)])
    graph = [nx.cycle_graph(4), nx.star_graph(4), nx.house_graph()][seed]
    n, edges = len(graph), np.array(graph.edges)
    weights = 10 ** random.uniform(-1, 0.3, len(edges)) if seed == 2 else 1.0
    leaders = [None, None, np.r_[np.inf, 0.7, np.zeros(n - 2)]][seed]
    signal = [{}, {"noise": np.linspace(0.5, 2, n)}, {"output": np.asarray(jd.pair_output(n, [(1, 3)]))}][seed]
    noise = {"noise": signal["noise"]} if "noise" in signal else {}
    system = jd.System(n, edges, weights, agent=agent, leaders=leaders)
    pairs = np.transpose(np.triu_indices(n, 1))

    margin = float(jd.delay_margin(system))
    if 0 < margin < np.inf:
        assert margin == pytest.approx(float(jd.delay_margin(by_integral(system))), rel=1e-5)
    unit = margin if 0 < margin < np.inf else 1.0
    delays = unit * np.array([0, 0.9, 1.1, 2.7, 4.3])
    assert_allclose(jd.rho_ss(system, delays, **signal), jd.rho_ss(by_integral(system), delays, **signal), rtol=1e-6)

    tau = 0.6 * unit
    scale = np.nan_to_num(jd.rho_ss(system, tau, **signal), posinf=0)
    for ask in (
        lambda each: jd.node_variance(each, tau, **noise),
        lambda each: jd.delay_slope(each, tau),
        lambda each: jd.sensitivity(each, tau, edges, **signal),
        lambda each: jd.rho_after_failure(each, tau, **signal),
    ):
        assert_allclose(ask(system), ask(by_integral(system)), rtol=1e-5, atol=1e-6 * scale)
    gains = jd.link_gain(system, tau, pairs, 0.7, **signal)
    assert_allclose(gains, jd.link_gain(system, tau, pairs, 0.7, latency=0.0, **signal), rtol=1e-5, atol=1e-6 * scale)


def test_stability_comes_in_windows_of_the_delay_and_of_the_weights():
    agent = AGENTS["windows"]
    verdicts = []
    for weight in (0.2, 1.0, 5.0):
        pair = jd.System(2, [(0, 1)], weight, agent=agent)
        for tau in (0.5, 2.0, 4.2, 6.3):
            is_stable = state_space.growth_rate(pair, tau) < 0
            assert np.isfinite(jd.rho_ss(pair, tau)) == is_stable
            verdicts.append(is_stable)
    assert verdicts[4:8] == [True, False, True, False]


def test_negative_weights_suit_negative_gains_and_no_others():
    negative = replace(RING, weights=-1.0, agent=jd.Agent.second_order(-1, -2))
    noise = np.linspace(1, 2, 4)
    assert jd.rho_ss(negative, 0.05, noise=noise) == pytest.approx(float(jd.rho_ss(RING, 0.05, noise=noise)))
    assert jd.rho_ss(jd.System(2, [(0, 1)], -1.0), 0.05, noise=[1.0, 2.0]) == np.inf


@pytest.mark.parametrize("output", [None, np.array([[1.0, -1, 0, 0]])])
@pytest.mark.thorough
def test_two_derivatives_at_a_repeated_eigenvalue(output):
    def rho(point, evaluate):
        system = replace(RING, weights=point[:4], agent=jd.Agent.second_order(point[4], 2.0))
        return evaluate(system, point[5], output=output)

    point = np.array([1, 1, 1, 1, 1, 0.08])
    slopes = jax.jit(jax.grad(lambda point: rho(point, jd.rho_ss)))
    steps = 1e-5 * np.eye(6)
    differences = [(rho(point + step, state_space.rho) - rho(point - step, state_space.rho)) / 2e-5 for step in steps]
    assert_allclose(slopes(point), differences, rtol=1e-4, atol=1e-7)
    bends = [(slopes(point + step) - slopes(point - step)) / 2e-5 for step in steps]
    assert_allclose(jax.jit(jax.jacfwd(slopes))(point), bends, rtol=1e-5, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "ask",
    [
        lambda system: jd.delay_margin(system),
        lambda system: jd.node_variance(system, 0.05)[0],
        lambda system: jd.node_variance(system, 0.05, noise=np.arange(1.0, 5))[0],
        lambda system: jd.rho_after_failure(system, 0.05)[0],
        lambda system: jd.sensitivity(system, 0.05, RING.edges)[1],
    ],
    ids=["margin", "variance", "noise", "failure", "sensitivity"],
)
def test_the_other_answers_have_their_derivatives(ask):
    def answer(point):
        return ask(replace(RING, weights=point[:4], agent=jd.Agent.second_order(1.0, point[4])))

    point = np.array([1, 1, 1, 1, 2.0])
    differences = [(answer(point + step) - answer(point - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    assert_allclose(jax.jit(jax.grad(answer))(point), differences, rtol=1e-4, atol=1e-7)


def test_a_third_derivative_in_the_weights_is_refused():
    def rho(scale):
        return jd.rho_ss(replace(RING, weights=scale * RING.weights), 0.05)

    with pytest.raises(jd.InputError, match="latency=0"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(jax.jacfwd(rho))), 1.0)


@pytest.mark.thorough
def test_a_stack_in_float32_with_members_that_are_unstable_or_cut():
    graphs = [nx.cycle_graph(5), nx.path_graph(3), nx.complete_graph(6), nx.path_graph(3)]
    systems = [jd.System.from_network(jd.read_network(graph), agent=AGENTS["formation"]) for graph in graphs]
    systems[3] = replace(systems[3], weights=np.array([1.0, 0]))
    stack = jd.stack(systems)

    def both(system):
        single = replace(system, weights=system.weights.astype("float32"))
        return jax.value_and_grad(lambda weights: jd.rho_ss(replace(single, weights=weights), 0.15))(single.weights)

    values, slopes = jax.jit(jax.vmap(both))(stack)
    assert values.dtype == jnp.float32
    assert_allclose(values, [state_space.rho(each, 0.15) for each in systems[:2]] + [np.inf] * 2, rtol=1e-4)
    assert_allclose(slopes[1, :2], jd.sensitivity(systems[1], 0.15, systems[1].edges), rtol=1e-3)
    assert not slopes[2:].any()


def test_past_the_limit_of_the_integral():
    n = 1100
    net = jd.read_network(f"complete:{n // 20}")
    edges = np.array(nx.cartesian_product(net.to_networkx(), nx.path_graph(20)).edges) @ np.array([20, 1])
    system = jd.System(n, edges, 0.05, agent=AGENTS["formation"])
    values = 0.05 * np.add.outer(np.r_[0, np.full(54, 55.0)], 2 - 2 * np.cos(np.pi * np.arange(20) / 20)).ravel()[1:]

    def power(omega):
        return np.sum(abs(values * (1 + 2j * omega) * np.exp(-0.05j * omega) - omega**2) ** -2)

    near = quad(power, 0, 1, points=np.sqrt(values[:19]), limit=999)[0]
    rho = float(jd.rho_ss(system, 0.05))
    assert rho == pytest.approx((near + quad(power, 1, np.inf, limit=999)[0]) / np.pi, rel=1e-6)
    grown = jd.System(n, np.r_[edges, [(0, n - 1)]], 0.05, agent=system.agent)
    assert jd.link_gain(system, 0.05, [(0, n - 1)], 0.05)[0] == pytest.approx(
        rho - float(jd.rho_ss(grown, 0.05)), rel=1e-5
    )
    with pytest.raises(jd.InputError, match="limited to 10,000 nodes"):
        jd.rho_ss(jd.System(10_001, [(0, 1)], agent=system.agent), 0.05)
