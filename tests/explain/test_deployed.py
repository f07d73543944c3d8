"""Leaders, a period, packet loss, failures and room, through every question."""

import dataclasses
import itertools
import pickle

import jax
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.compute import backend

from oracles import dense, random_graph, rho, sampled_covariance, with_link

EDGES = np.array([(0, 1), (0, 2), (1, 2), (2, 3)])
WEIGHTS = np.array([1.0, 0.7, 1.5, 1.2])
KITE = jd.Network(range(4), EDGES, WEIGHTS)
GAINS = [np.inf, 0, 0, 2.0]
LEADERS = {0: np.inf, 3: 2.0}
GRAPH = random_graph(10, 14, seed=0, decades=1)


def grounded_rho(matrix, references, tau):
    values = np.linalg.eigvalsh(np.delete(np.delete(matrix, references, 0), references, 1))
    return np.sum(np.cos(tau * values) / (2 * values * (1 - np.sin(tau * values))))


def platoon(n):
    return jd.Network(range(n), [(i, i + 1) for i in range(n - 1)], np.ones(n - 1), directed=True)


def test_outputs_have_their_own_variances_and_nodes_an_rms_error():
    rows = np.array([[0, 1.0, 0, 0], [0, 0, 1, -1]])
    for loss in (0, 0.2):
        sigma = sampled_covariance(4, EDGES, WEIGHTS, 0.1, 1, loss, GAINS)
        analysis = jd.analyze(KITE, 0.1, leaders=LEADERS, period=0.1, packet_loss=loss, output=rows)
        assert analysis.output_variance == pytest.approx(np.diag(rows @ sigma @ rows.T))
        assert analysis.rms_error == pytest.approx(np.sqrt(np.trace(sigma) / 3))
        assert analysis.standard_error is None


@pytest.mark.parametrize("noise", [None, 2.0])
def test_the_next_leader_is_the_best_one(noise):
    after = {node: grounded_rho(dense(GRAPH), [0, node], 0.02) * (noise or 1) ** 2 for node in range(1, 10)}
    best = min(after, key=after.get)
    (note,) = jd.analyze(GRAPH, 0.02, leaders=[0], noise=noise).notes
    assert f"at {best}, would lower rho_ss to {after[best]:.6g}" in note


def test_no_advice_has_the_reference_listen():
    analysis = jd.analyze(platoon(4), 0.1, leaders=[0])
    assert analysis.advice["grow"].can_help
    assert all(target != 0 for _, target, _ in analysis.advice["grow"].links)
    # The only absent link joins the two references.
    assert jd.analyze(nx.path_graph(3), 0.1, leaders=[0, 2], output=[0, 1, 0], noise=2).advice["grow"].can_help is False


def test_advice_claims_no_proof_without_convexity():
    model = {"output": jd.pair_output(4, [(0, 1)]), "noise": [1, 2, 1, 1]}
    assert jd.analyze(KITE, 0, output=model["output"]).advice["sparsify"].can_help is False
    assert jd.analyze(KITE, 0, **model).advice["sparsify"].can_help is not False


def test_an_estimate_has_a_standard_error_and_proves_nothing(monkeypatch):
    monkeypatch.setattr("jaxdelay.explain.curve.Curve.standard_error", lambda *_: 0.25)
    analysis = jd.analyze(KITE, 0)
    assert (analysis.standard_error, analysis.advice["sparsify"].can_help) == (0.25, None)


def test_failures_wait_until_they_are_read():
    analysis = jd.analyze(GRAPH, 0.02)
    analysis._repr_html_()
    assert "rho" not in vars(analysis.failures)
    after = {
        (i, j): rho(with_link(dense(GRAPH), i, j, -w), 0.02)
        for i, j, w in GRAPH.edges(data="weight")
        if (i, j) not in nx.bridges(GRAPH)
    }
    assert analysis.worst_failure == pytest.approx(max(after.values()))
    assert set(analysis.bridges) == set(nx.bridges(GRAPH)) != set()
    table = pickle.loads(pickle.dumps(analysis)).columns("links")
    ends = zip(map(int, table["source"]), map(int, table["target"]), strict=True)
    assert table["rho_after_failure"] == pytest.approx([after.get(link, np.inf) for link in ends])


def test_failures_heed_feeds_an_output_and_a_period():
    rows = np.array([[0, 1.0, 0, 0], [0, 0, 1, -1]])
    cases = [(WEIGHTS * (np.arange(4) != link), GAINS) for link in range(4)] + [(WEIGHTS, [np.inf, 0, 0, 0])]
    exact = [np.trace(rows @ sampled_covariance(4, EDGES, w, 0.1, 1, 0, gains) @ rows.T) for w, gains in cases]
    assert jd.analyze(KITE, 0.1, leaders=LEADERS, period=0.1, output=rows).failures.rho == pytest.approx(exact)


def test_little_room_on_the_whole_delay_gets_a_note():
    # One link of weight 1 is unstable from a whole delay of π/4 on.
    pair = jd.Network("ab", [(0, 1)], [1], latency=[0.69])
    analysis = jd.analyze(pair, 0.01)
    assert analysis.delay_margin > 9 * analysis.tau
    assert analysis.total_room == pytest.approx(np.pi / 4 / 0.7 - 1, rel=1e-5)
    assert "12.2%" in analysis.notes[-1]
    assert not jd.analyze(KITE, "50%").notes
    assert "headroom of 150%" in jd.analyze(KITE, "50%", headroom="150%").notes[-1]


@pytest.mark.parametrize("leaders", [[0], None])
def test_an_unstable_string_is_named(leaders):
    def is_named(network, agent):
        return any(
            "string is unstable" in note for note in jd.analyze(network, 0.05, agent=agent, leaders=leaders).notes
        )

    assert is_named(platoon(12), jd.Agent.second_order(1, 1))
    # With this damping, no frequency is amplified from one vehicle to the next.
    assert not is_named(platoon(12), jd.Agent.second_order(1, 1, 3))


def test_best_gains_take_a_lag_leaders_and_a_headroom():
    agent = jd.Agent.second_order(1, 2).with_lag(0.2)
    stages = []
    analysis = jd.analyze(
        KITE, 0.05, agent=agent, leaders=LEADERS, headroom=0, progress=lambda stage, *_: stages.append(stage)
    )
    assert len(set(stages)) > 3
    assert not any("gains" in stage for stage in stages)
    free = analysis.best_gains
    assert "gains" in stages[-1]

    held = jd.analyze(KITE, 0.05, agent=agent, leaders=LEADERS, headroom=2 * free.room).best_gains
    assert held.room == pytest.approx(2 * free.room, rel=1e-3)
    assert held.room >= 2 * free.room * (1 - 1e-6)
    tried = [
        jd.System(4, EDGES, WEIGHTS, agent=jd.Agent(agent.a, gains), leaders=[np.inf, 0, 0, 2])
        for gains in itertools.product(np.geomspace(0.05, 5, 20), repeat=2)
    ]
    for found, least in ((free, 0.05), (held, 0.05 * (1 + held.room))):
        on_grid = min(jd.rho_ss(each, 0.05) for each in tried if jd.delay_margin(each) > least)
        assert 0.8 * on_grid < found.rho_ss <= on_grid


def test_best_gains_keep_room_unless_told_not_to():
    graph = nx.lollipop_graph(6, 10)
    prudent = jd.analyze(graph, 0.05, agent=jd.Agent.second_order(0.1, 1))
    tuned = jd.System.from_network(prudent.network, agent=jd.Agent.second_order(*prudent.best_gains[:2]))
    assert float(jd.delay_margin(tuned)) == pytest.approx(1.2 * 0.05, rel=1e-4)
    assert not any("little room" in note for note in prudent.notes)

    analysis = jd.analyze(graph, 0.05, agent=jd.Agent.second_order(0.1, 1), headroom=0)
    assert 0 < analysis.best_gains.room < 0.2
    assert "little room" in analysis.notes[-1]
    assert pickle.loads(pickle.dumps(analysis)).best_gains.room == analysis.best_gains.room


@pytest.mark.parametrize(("loss", "period"), [(0, 0.05), (0.2, 0.05), (0, 0.001)])
def test_a_comparison_with_a_period_goes_in_steps(loss, period):
    networks = {"light": KITE, "heavy": dataclasses.replace(KITE, weights=1.8 * WEIGHTS)}
    comparison = jd.compare(networks, period=period, packet_loss=loss, leaders={"light": LEADERS, "heavy": LEADERS})
    ticks = np.arange(round(max(comparison.margins.values()) / period) + 1)
    values = comparison.rho_ss(ticks * period)
    sigma = sampled_covariance(4, EDGES, WEIGHTS, period, 2, loss, GAINS)
    assert [values["light"][2], comparison.curves["light"][0]] == pytest.approx([np.trace(sigma), values["light"][0]])
    last = ticks[values["heavy"] < values["light"]].max()
    ((tau, _, *order),) = comparison.crossovers
    assert (tau, order) == (pytest.approx(last * period), ["heavy", "light"])
    assert comparison.intervals == ((0, tau, ("heavy",)), (tau, comparison.margins["light"], ("light",)))
    assert np.all(comparison.hard_limit <= comparison.curves["light"])
    assert comparison.curves["light"][-1] < np.inf == comparison.rho_ss(comparison.delays[-1] + period / 9)["light"]


def test_a_winner_with_no_delay_alone_has_its_interval():
    comparison = jd.compare({"light": KITE, "heavy": dataclasses.replace(KITE, weights=2.5 * WEIGHTS)}, period=0.1)
    assert comparison.margins["heavy"] == 0
    assert comparison.intervals[0] == (0, 0, ("heavy",))
    assert comparison.crossovers == ((0, np.inf, "heavy", "light"),)


def test_the_sufficient_interval_holds_with_leaders():
    L = KITE.laplacian()
    start, end = jd.crossover_interval(1.5 * L, L, leaders=[0])
    assert end == pytest.approx(np.pi / 3 / np.linalg.eigvalsh(L[1:, 1:])[-1])
    assert all(grounded_rho(1.5 * L, [0], tau) > grounded_rho(L, [0], tau) for tau in np.linspace(start, end, 9)[:-1])


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(("leaders", "gains", "loss"), [(None, None, 0), (LEADERS, GAINS, 0.4)])
def test_the_sampled_network_meets_its_second_moments(leaders, gains, loss):
    run = jd.simulate(KITE, 0.07, leaders=leaders, period=0.15, packet_loss=loss, error=0.004)
    exact = np.trace(sampled_covariance(4, EDGES, WEIGHTS, 0.15, 1, loss, gains))
    assert (run.rho_ss, run.step, run.step_bias) == (pytest.approx(exact), 0.15, 0)
    assert abs(run.estimate - exact) < 3 * run.standard_error < 0.015 * exact


@pytest.mark.usefixtures("optimised")
def test_a_simulation_follows_the_leaders():
    run = jd.simulate(KITE, 0.2, leaders=LEADERS, initial=np.ones(4))
    exact = grounded_rho(KITE.laplacian() + np.diag([0, 0, 0, 2]), [0], 0.2)
    assert abs(run.estimate - exact) < 3 * run.standard_error < 0.03 * exact
    assert not run.final[:, 0].any()


def test_sampled_paths_are_the_updates_themselves():
    def paths(tau):
        model = {"leaders": GAINS, "period": 0.1, "initial": np.arange(1.0, 5), "noise": 0, "delay_steps": 3}
        return jd.simulate_paths(jax.random.key(0), 4, EDGES, WEIGHTS, tau, steps=9, keep_every=1, **model).states[0]

    matrix = (KITE.laplacian() + np.diag([0, 0, 0, 2]))[1:, 1:]
    for states, lag in zip(jax.vmap(paths)(np.array([0, 0.15, 0.3])), (0, 2, 3), strict=True):
        expected = [np.zeros(3)] * lag + [np.array([2.0, 3, 4])]
        for _ in range(9):
            expected.append(expected[-1] - 0.1 * matrix @ expected[-1 - lag])
        np.testing.assert_allclose(states[:, 1:], expected[lag:], atol=1e-12)


@pytest.mark.parametrize("agent", [None, jd.Agent.second_order(1, 1, 3)])
def test_advice_keeps_within_the_range(agent):
    def in_a_row(reach):
        places = {node: {"x": node, "y": 0} for node in range(6)}
        return jd.Network(range(6), [(i, i + 1) for i in range(5)], np.ones(5), places, range=reach)

    links = jd.analyze(in_a_row(2), 0.01, agent=agent).advice["grow"].links
    assert [target - source for source, target, _ in links] == [2, 2, 2]
    full = jd.analyze(in_a_row(1.5), 0.01, agent=agent)
    assert full.advice["grow"].can_help is False
    assert "range" in full.notes[-1]


def test_the_accelerators_route_gives_the_same_breakdown():
    model = {"output": jd.pair_output(4, [(0, 1)]), "noise": [1, 2, 1, 1]}
    with jax.enable_x64(False), backend.always_compiled():
        on_device = jd.analyze(KITE, 0.1, **model)
    assert on_device.sensitivity == pytest.approx(jd.analyze(KITE, 0.1, **model).sensitivity, rel=1e-10)


def test_each_headroom_is_judged_by_its_own_room():
    # τ alone may grow by 385%, and the whole delay by 96%.
    pair = jd.Network("ab", [(0, 1)], [1], latency=[0.3])

    def notes(**asked):
        return [note for note in jd.analyze(pair, 0.1, **asked).notes if "unstable" in note]

    assert not notes(headroom=3)
    (note,) = notes(headroom=4)
    assert "tau grows by more than 385%, short of the headroom of 400%" in note
    (note,) = notes(headroom=3, total_headroom=1)
    assert "96.3%, short of the total headroom of 100%" in note
