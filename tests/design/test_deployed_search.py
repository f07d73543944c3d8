"""The searches for links with leaders, a period, packet loss, a range, a total headroom and a worst case."""

import itertools

import networkx as nx
import numpy as np
import pytest
import state_space
from brute_force import best_links, gains_of, rank, rank_of

import jaxdelay as jd

from oracles import absent, dense, margin, present, random_graph, sampled_covariance, with_link

pytestmark = pytest.mark.thorough

GRAPH = random_graph(8, 11, 3)
TAU = margin(dense(GRAPH)) / 3
MODELS = [{}, {"leaders": {0: np.inf, 5: np.inf}}, {"leaders": {0: 0.5, 5: 1.0}, "period": TAU / 2}]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("objective", ["worst-failure", "worst-node"])
@pytest.mark.parametrize(("verb", "links"), [(jd.grow, absent), (jd.sparsify, present)])
def test_worst_cases_against_brute_force(verb, links, objective, model):
    graph = GRAPH if verb is jd.grow else random_graph(8, 20, 3)
    tau = TAU if verb is jd.grow else 0.6 * margin(dense(graph))
    model = model | ({"period": tau / 4} if "period" in model else {})
    judging = {"objective": objective, "period": model.get("period")}
    best = best_links(graph, tau, links(graph), 2, model.get("leaders"), **judging)
    design = verb(graph, tau, 2, objective=objective, **model)
    assert rank_of(design, **judging) == pytest.approx(best)
    greedy = verb(graph, tau, 1, objective=objective, method="greedy", **model)
    best = best_links(graph, tau, links(graph), 1, model.get("leaders"), **judging)
    assert greedy.lower_bound <= greedy.after == pytest.approx(best[1])
    assert greedy.history[[0, -1]] == pytest.approx([greedy.before, greedy.after])


@pytest.mark.parametrize("objective", ["worst-failure", "worst-node"])
def test_a_rewiring_takes_the_best_pair_for_a_worst_case(objective):
    graph = nx.circulant_graph(8, [1, 2])
    graph.remove_edges_from([(0, 2), (0, 6)])
    L = dense(graph)
    moves = itertools.product(absent(graph), present(graph))
    best = min(rank(with_link(with_link(L, *new), *old), np.zeros(8), 0.02, objective) for new, old in moves)
    design = jd.rewire(graph, 0.02, 1, objective=objective)
    assert (0, design.after) == pytest.approx(best)
    assert design.after < design.before


def test_grow_mends_every_bridge_that_it_can(without_exhaustion, with_effort):
    with_effort(perturbations=0)
    # Greedy joins the two long arms, and no one link can then mend both the stem and the two leaves.
    tree = nx.Graph([(0, 1), (0, 2), (0, 3), (3, 4), (4, 5), (5, 6), (3, 7), (7, 8), (8, 9)])
    greedy = jd.grow(tree, 0.05, 2, objective="worst-failure", method="greedy")
    assert len(greedy.bridges) == 1
    assert "1 more link" in greedy.notes[-1]
    design = jd.grow(tree, 0.05, 2, objective="worst-failure")
    assert not nx.has_bridges(design.network.to_networkx())
    assert design.lower_bound <= best_links(tree, 0.05, absent(tree), 2, objective="worst-failure")[1]


@pytest.mark.parametrize(("objective", "directed"), [("worst-failure", False), ("worst-node", True)])
def test_worst_cases_with_latencies(objective, directed):
    system = state_space.random_system(2, extra=1, directed=directed)
    model = {"objective": objective, "latency": 0.05}
    design = jd.grow(system, 0.05, 1, method="greedy", **model)
    network = design.original
    pairs = [(i, j) for i in range(5) for j in range(5) if (i != j if directed else i < j)]
    results = []
    for pair in set(pairs) - set(map(tuple, network.edges.tolist())):
        columns = (np.vstack([network.edges, pair]), np.r_[network.weights, np.median(network.weights)])
        grown = jd.System(5, *columns, np.r_[network.latency, 0.05], directed=directed)
        after = np.asarray(jd.node_variance(grown, 0.05) if directed else jd.rho_after_failure(grown, 0.05))
        results.append((np.isinf(after).sum(), after[after < np.inf].max(initial=0)))
    assert design.after == pytest.approx(min(results)[1], rel=1e-5)


def test_a_worst_case_is_refused_by_name():
    with pytest.raises(jd.InputError, match="worst-node is not offered on the sparse"):
        jd.grow(GRAPH, TAU, 1, objective="worst-node", evaluator="sparse")
    with pytest.raises(jd.InputError, match="sensitivity is not offered for worst-failure"):
        jd.grow(GRAPH, TAU, 1, objective="worst-failure", method="sensitivity")


def test_leaders_and_a_period_keep_the_bound_below_the_best(without_exhaustion):
    model = MODELS[2]
    best = best_links(GRAPH, TAU, absent(GRAPH), 2, **model)[1]
    design = jd.grow(GRAPH, TAU, 2, **model)
    assert 0.8 * best < design.lower_bound <= design.after == pytest.approx(best)


def test_the_reference_gains_no_link_to_listen_to():
    chain = jd.Network(range(4), [(0, 1), (1, 2), (2, 3)], np.ones(3), directed=True)
    design = jd.grow(chain, 0.05, 2, candidates=[(2, 0), (3, 0), (0, 3)], leaders=[0], method="greedy")
    assert [(change.source, change.target) for change in design.changes] == [(0, 3)]


def test_the_array_solver_heeds_leaders_and_a_period():
    model = {"leaders": {0: np.inf, 5: 1.0}, "period": TAU / 2}
    system = jd.System(8, list(GRAPH.edges), leaders=gains_of(GRAPH, model["leaders"]), period=TAU / 2)
    picks = jd.greedy(system, TAU, [link[:2] for link in absent(GRAPH)], 1.0, 1, measure="exact")
    assert picks.history[-1] == pytest.approx(best_links(GRAPH, TAU, absent(GRAPH), 1, **model)[1])


def test_sparsify_may_part_a_network_that_has_leaders():
    graph = nx.path_graph(4)
    graph.edges[1, 2]["weight"] = 10
    design = jd.sparsify(graph, 0.1, 1, leaders=[0, 3])
    assert design.before == np.inf
    assert design.network.edges.tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize(("verb", "links"), [(jd.grow, absent), (jd.sparsify, present)])
def test_under_loss_the_result_is_judged_afresh_and_bounded_by_the_mean(verb, links):
    period = (0.3 if verb is jd.grow else 0.5) * margin(dense(GRAPH))
    design = verb(GRAPH, period, 2, period=period, packet_loss=0.3)
    network = design.network
    exact = np.trace(sampled_covariance(8, network.edges, network.weights, period, 1, 0.3))
    assert design.after == pytest.approx(exact)
    mean = nx.Graph([(i, j, {"weight": 0.7}) for i, j in GRAPH.edges])
    mean = nx.compose(nx.empty_graph(8), mean)
    changes = [(i, j, 0.7 * weight) for i, j, weight in links(GRAPH)]
    assert design.lower_bound == pytest.approx(best_links(mean, period, changes, 2, period=period)[1])
    assert design.lower_bound < design.after <= design.before


def test_new_links_keep_within_the_range():
    graph = nx.path_graph(8)
    nx.set_node_attributes(graph, {node: (node, 0) for node in graph}, "pos")
    network = jd.Network.from_networkx(graph)
    network = jd.Network(network.nodes, network.edges, network.weights, network.node_attributes, range=2.5)
    assert {change.target - change.source for change in jd.grow(network, 0.01, 2).changes} == {2}
    assert "out of range" in jd.grow(network, 0.01, 1, candidates=[(0, 7), (0, 2)]).notes[0]


def test_a_total_headroom_holds_on_the_latencies_too():
    system = state_space.random_system(1)
    start = float(jd.delay_stretch(system, 0.01)) - 1
    free = jd.grow(system, 0.01, 1, latency=0.1, method="greedy")
    held = jd.grow(system, 0.01, 1, latency=0.1, method="greedy", total_headroom=0.995 * start)
    assert free.total_room < 0.995 * start <= held.total_room
    repaired = jd.sparsify(system, 0.01, 2, method="greedy", total_headroom=1.1 * start)
    assert repaired.total_room >= 1.1 * start
