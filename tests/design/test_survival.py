"""Designs against the loss of a leader or a link, beside exhaustive search and the networks after each loss."""

import itertools
from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import pytest
import state_space
from brute_force import best_leaders, best_links, gains_of, rank, rank_of
from scipy.optimize import minimize

import jaxdelay as jd
from jaxdelay.search.stepwise import modal

from oracles import absent, dense, margin, random_graph, with_link

LEADER = {"objective": "worst-leader"}


def case(seed, n=8):
    """A network, a delay, a gain for its leaders, and one of the other parts of a model."""
    random = np.random.default_rng(seed)
    graph = random_graph(n, n + random.integers(0, 4), seed, decades=1)
    tau = random.choice([0.2, 0.45]) * margin(dense(graph) + np.eye(n))
    parts = [{}, {"noise": random.uniform(0.2, 2, n)}, {"output": random.normal(size=(2, n))}, {"period": tau / 3}]
    return (
        graph,
        tau,
        [np.inf, 0.9, np.inf][seed % 3],
        parts[seed % 4] | {"headroom": 0.5 * (seed % 5 == 4 and seed % 4 < 3)},
    )


def check(verb, best, objective, **model):
    exhaustive = verb(method="exhaustive", objective=objective, **model)
    assert exhaustive.after == pytest.approx(best[1], rel=1e-8)
    assert exhaustive.status == "optimal"
    for design in (exhaustive, verb(method="greedy", objective=objective, **model)):
        bridges, value = rank_of(design, objective=objective, **model)
        assert design.after == pytest.approx(value, rel=1e-8)
        assert bridges >= best[0]
        assert design.lower_bound <= best[1] * (1 + 1e-8)
    return exhaustive


@pytest.mark.parametrize("seed", range(20))
def test_pin_against_exhaustive_search(seed):
    graph, tau, gain, model = case(seed)
    leaders = {0: np.inf} if seed % 2 else None
    k = 2 + seed // 10
    best = best_leaders(graph, tau, k, gain, leaders, **LEADER, **model)
    design = check(lambda **given: jd.pin(graph, tau, k, gain=gain, leaders=leaders, **given), best, **LEADER, **model)
    assert design.worst_leader_failure == pytest.approx(design.after)


@pytest.mark.parametrize("seed", range(12))
def test_grow_against_exhaustive_search(seed):
    graph, tau, gain, model = case(seed, 7)
    leaders = {0: np.inf, 3: gain, 5: gain} if seed % 2 else {1: gain, 2: gain}
    links = [(i, j, 0.7) for i, j, *_ in absent(graph)]
    best = best_links(graph, tau, links, 2, leaders, **LEADER, **model)
    check(lambda **given: jd.grow(graph, tau, 2, weights=0.7, leaders=leaders, **given), best, **LEADER, **model)


@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_of_the_default_method_hold(seed, monkeypatch):
    monkeypatch.setattr("jaxdelay.search.exhaustive.SUBSET_LIMIT", 0)
    graph, tau, gain, model = case(seed, 7)
    leaders = {1: gain, 2: gain}
    best = best_links(graph, tau, [(i, j, 0.7) for i, j, *_ in absent(graph)], 2, leaders, **LEADER, **model)[1]
    design = jd.grow(graph, tau, 2, weights=0.7, leaders=leaders, **LEADER, **model)
    assert design.hard_limit < design.lower_bound <= best * (1 + 1e-8) <= design.after * (1 + 2e-8)
    best = best_leaders(graph, tau, 3, gain, **LEADER, **model)[1]
    design = jd.pin(graph, tau, 3, gain=gain, **LEADER, **model)
    assert design.lower_bound <= best * (1 + 1e-8) <= design.after * (1 + 2e-8)


def test_pin_within_a_budget():
    graph, tau, _, _ = case(0)
    costs = dict(enumerate([3, 1, 2, 1, 4, 2, 1, 3]))
    design = jd.pin(graph, tau, costs=costs, budget=4, **LEADER)
    assert design.cost <= 4
    assert design.after == pytest.approx(best_leaders(graph, tau, 4, np.inf, costs=costs, budget=4, **LEADER)[1])


def test_a_link_between_two_leaders_is_worth_having():
    design = jd.grow(nx.path_graph(6), 0.1, 1, leaders=[0, 5], candidates=[(0, 5), (1, 3)], **LEADER)
    assert design.changes[0][:2] == (0, 5)
    triangle = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (0, 4)])
    tuned = jd.reweight(triangle, 0.1, leaders=[0, 4], **LEADER).network.to_networkx()
    assert tuned[0][4]["weight"] > 0.5


def test_parts_with_one_leader_each_are_joined_or_refused():
    parts = nx.disjoint_union(nx.path_graph(3), nx.cycle_graph(4))
    leaders = {0: np.inf, 4: np.inf}
    links = [(i, j, 1.0) for i, j, *_ in absent(parts)]
    for method in ("greedy", "exhaustive"):
        design = jd.grow(parts, 0.1, 1, leaders=leaders, method=method, **LEADER)
        assert design.before == np.inf
        assert design.after == pytest.approx(best_links(parts, 0.1, links, 1, leaders, **LEADER)[1])
    assert len(jd.pin(parts, 0.1, 4, method="greedy", **LEADER).leaders) == 4
    with pytest.raises(jd.InputError, match=r"only the leader.*needs two leaders"):
        jd.pin(parts, 0.1, 3, **LEADER)
    with pytest.raises(jd.InputError, match="only one leader"):
        jd.reweight(parts, 0.1, leaders=leaders, **LEADER)


@pytest.mark.parametrize(
    "job",
    [
        lambda ring: jd.pin(ring, 0.1, 1, **LEADER),
        lambda ring: jd.pin(ring, 0.1, 3, candidates=[2], **LEADER),
        lambda ring: jd.pin(ring, 0.1, costs=2, budget=3, **LEADER),
        lambda ring: jd.grow(ring, 0.1, 1, leaders=[0], **LEADER),
        lambda ring: jd.reweight(ring, 0.1, **LEADER),
        lambda ring: jd.optimal_weights(jd.Network.from_networkx(ring), 0.1, 6.0, **LEADER),
    ],
)
def test_fewer_than_two_leaders_are_refused(job):
    with pytest.raises(jd.InputError, match=r"needs two or more leaders.*no node follows the reference"):
        job(nx.cycle_graph(6))


def test_a_time_limit_waits_for_the_second_leader():
    design = jd.pin(nx.grid_2d_graph(6, 6), 0.1, 4, time_limit=1e-9, **LEADER)
    assert design.status == "time_limit"
    assert design.after < np.inf


def test_weights_that_a_lost_leader_destabilises_are_told_and_mended():
    graph = nx.wheel_graph(9)
    leaders = [0, 4]
    fragile = jd.reweight(graph, 0.2, leaders=leaders, budget=np.inf)
    assert fragile.worst_leader_failure == np.inf
    analysis = jd.analyze(fragile.network, 0.2, leaders=leaders)
    assert analysis.worst_leader_failure == np.inf
    assert any("unstable if the leader 0 fails" in note for note in analysis.notes)
    with pytest.raises(jd.InputError, match=r"unstable once a leader fails.*reweight"):
        jd.grow(fragile.network, 0.2, 1, leaders=leaders, **LEADER)
    for verb in (jd.reweight, jd.rescale):
        mended = verb(fragile.network, 0.2, leaders=leaders, **LEADER)
        assert mended.before == np.inf
        assert mended.after == pytest.approx(rank_of(mended, **LEADER)[1])
        assert mended.after < np.inf


@pytest.mark.parametrize(("seed", "method"), [*((seed, "newton") for seed in range(6)), (0, "gradient")])
def test_reweight_against_a_general_solver(seed, method):
    graph, tau, gain, model = case(seed, 6)
    leaders = {0: np.inf, 3: gain, 5: gain}
    gains = gains_of(graph, leaders)
    edges = list(graph.edges)
    total = graph.size("weight")

    def worst(weights):
        L = np.zeros((6, 6))
        for (i, j), weight in zip(edges, abs(weights) * min(1, total / abs(weights).sum()), strict=True):
            L = with_link(L, i, j, weight)
        return min(rank(L, gains, tau, **LEADER, **model)[1], 1e9)

    design = jd.reweight(graph, tau, leaders=leaders, method=method, **LEADER, **model)
    assert design.status == "optimal"
    assert design.gap <= 1e-3
    assert design.after == pytest.approx(rank_of(design, **LEADER, **model)[1])
    found = design.network.to_networkx()
    start = np.array([found.edges[edge]["weight"] if edge in found.edges else 0 for edge in edges])
    rival = minimize(worst, start, method="Nelder-Mead", options={"maxfev": 600}).fun
    assert design.lower_bound <= rival * (1 + 1e-8)


def test_the_prices_of_reweighting_are_its_slopes():
    graph = random_graph(7, 11, 3)

    def solve(budget=12.0, headroom=1.2):
        return jd.reweight(graph, 0.15, leaders=[0, 4], budget=budget, headroom=headroom, tolerance=1e-8, **LEADER)

    design = solve()
    assert design.room == pytest.approx(1.2, rel=1e-4)
    assert design.budget_price == pytest.approx(
        (solve(budget=12.01).after - solve(budget=11.99).after) / 0.02, abs=1e-4
    )
    assert design.headroom_price == pytest.approx(
        (solve(headroom=1.21).after - solve(headroom=1.19).after) / 0.02, rel=1e-2
    )


@pytest.mark.thorough
def test_optimal_weights_is_reweight_with_derivatives():
    graph = random_graph(7, 11, 3)
    system = jd.System.from_network(jd.Network.from_networkx(graph), leaders=gains_of(graph, {0: np.inf, 4: np.inf}))
    value, slope = jax.value_and_grad(lambda budget: jd.optimal_weights(system, 0.1, budget, **LEADER).value)(9.0)
    design = jd.reweight(system, 0.1, budget=9.0, tolerance=1e-8, **LEADER)
    assert (value, slope) == pytest.approx((design.after, design.budget_price), rel=1e-4)


EDGES = np.array([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3)])
NETWORK = jd.Network(range(5), EDGES, np.linspace(0.7, 1.3, 6))
OTHER_MODELS = {
    "latencies": (replace(NETWORK, latency=np.linspace(0.01, 0.06, 6)), {}),
    "arcs": (jd.Network(range(5), EDGES, NETWORK.weights, directed=True), {}),
    "agents": (NETWORK, {"agent": jd.Agent.second_order(0.5, 0.8)}),
}


@pytest.mark.parametrize(("network", "model"), OTHER_MODELS.values(), ids=OTHER_MODELS)
def test_other_models_against_their_state_space(network, model):
    def worst(network, leaders):
        rests = [leaders, *(set(leaders) - {lost} for lost in leaders)]
        gains = [np.where(np.isin(range(5), list(rest)), np.inf, 0) for rest in rests]
        return max(state_space.rho(jd.System.from_network(network, leaders=each, **model), 0.1) for each in gains)

    design = jd.pin(network, 0.1, 2, method="exhaustive", **LEADER, **model)
    assert design.after == pytest.approx(
        min(worst(network, pair) for pair in itertools.combinations(range(5), 2)), rel=1e-5
    )
    new = {} if network.latency is None else {"latency": 0.02}
    for design in (
        jd.grow(network, 0.1, 1, leaders=[0, 2], **LEADER, **model, **new),
        jd.reweight(network, 0.1, leaders=[0, 2], **LEADER, **model),
    ):
        assert design.lower_bound <= design.after < design.before
        assert design.after == pytest.approx(worst(design.network, [0, 2]), rel=1e-5)


def test_many_feeds_fail_in_one_pass():
    graph = random_graph(16, 22, 0)
    leaders = dict.fromkeys(range(14), 0.3) | {15: np.inf}
    expected = rank(dense(graph), gains_of(graph, leaders), 0.1, **LEADER)[1]
    failures = jd.analyze(graph, 0.1, leaders=leaders).robustness.leaders
    assert failures.worst == pytest.approx(expected)
    assert failures.rho[3] == pytest.approx(rank(dense(graph), gains_of(graph, leaders | {3: 0}), 0.1)[1])


@pytest.mark.parametrize("seed", range(10))
def test_ignoring_bridges_against_exhaustive_search(seed):
    graph, tau, gain, model = case(seed)
    model |= {"ignore_bridges": True}
    best = best_leaders(graph, tau, 2, gain, objective="worst-failure", **model)
    check(lambda **given: jd.pin(graph, tau, 2, gain=gain, **given), best, "worst-failure", **model)
    model.pop("output", None)
    model.pop("noise", None)
    best = best_links(graph, tau, [(i, j, 0.7) for i, j, *_ in absent(graph)], 2, objective="worst-failure", **model)
    check(lambda **given: jd.grow(graph, tau, 2, weights=0.7, **given), best, "worst-failure", **model)


def test_the_price_of_bridges_first_is_told():
    graph = nx.grid_2d_graph(4, 4)
    graph.add_edges_from([((0, 0), "a"), ((0, 1), "b")])
    graph = nx.convert_node_labels_to_integers(graph)
    design = jd.pin(graph, 0.1, 2, objective="worst-failure")
    free = best_leaders(graph, 0.1, 2, np.inf, objective="worst-failure", ignore_bridges=True)[1]
    assert not design.bridges
    assert design.after > design.worst_ignoring_bridges == pytest.approx(free)
    assert any(f"{free:.6g}" in note and "--ignore-bridges" in note for note in design.notes)
    with pytest.raises(jd.InputError, match=r"ignore_bridges.*is for the objective worst-failure"):
        jd.grow(graph, 0.1, 1, ignore_bridges=True)


@pytest.mark.parametrize("objective", ["worst-failure", "worst-node"])
@pytest.mark.parametrize("seed", range(6))
def test_a_search_on_the_few_worst_cases_finds_the_best_link(seed, objective, monkeypatch):
    monkeypatch.setattr(modal, "_PAIRS_AT_ONCE", 1)  # as in a large network
    graph = nx.cycle_graph(12) if seed == 0 else random_graph(12, 11 + 2 * seed, seed, decades=1)
    tau = 0.7 * margin(dense(graph))
    grown = jd.grow(graph, tau, 1, weights=0.5, method="greedy", objective=objective)
    best = best_links(graph, tau, [(i, j, 0.5) for i, j, *_ in absent(graph)], 1, objective=objective)
    assert rank_of(grown, objective=objective) == pytest.approx(best)
    removals = [(i, j, -weight) for i, j, weight in graph.edges(data="weight", default=1.0)]
    thinned = jd.sparsify(graph, tau, 1, method="greedy", exactly=True, objective=objective)
    ranks = [rank(with_link(dense(graph), *link), np.zeros(12), tau, objective) for link in removals]
    assert rank_of(thinned, objective=objective) == pytest.approx(min(ranks))


def test_an_output_does_not_hide_how_near_a_loss_brings_the_margin():
    given = {"leaders": [0, 2], "output": np.eye(4)[[3]], "budget": 30}
    design = jd.reweight(nx.path_graph(4), 0.1, headroom=0.3, **given, **LEADER)
    assert design.status == "optimal"
    assert jd.reweight(nx.path_graph(4), 0.1, **given, **LEADER).lower_bound <= design.after
    left = min(jd.analyze(design.network, 0.1, leaders=[survivor]).room for survivor in (0, 2))
    assert any(
        f"has failed, the result is unstable if the delay grows by more than {100 * left:.2g}%" in note
        for note in design.notes
    )


def test_past_the_margin_pin_takes_hubs_until_each_loss_is_stable():
    graph = nx.barabasi_albert_graph(9, 2, 149)
    design = jd.pin(graph, 0.20456, 4, method="greedy", **LEADER)
    assert design.after == pytest.approx(rank_of(design, **LEADER)[1])
    assert design.after < np.inf
