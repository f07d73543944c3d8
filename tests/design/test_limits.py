"""Prices, ports and headroom, against exhaustive search by the tangent formula."""

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import absent, best_within, check_design, dense, karate, margin, random_graph, random_output, rho

pytestmark = pytest.mark.thorough

GRAPH = random_graph(10, 14, seed=3)
TAU = 0.5 * margin(dense(GRAPH))
PAIRS = [link[:2] for link in absent(GRAPH)]


@pytest.fixture
def without_exhaustion(without_exhaustion, with_effort):
    """With a tenth of its effort too."""
    with_effort(perturbations=30, iterations=60)


@pytest.mark.parametrize("seed", range(8))
def test_designs_and_bounds_enclose_the_optimum_within_all_limits(seed, without_exhaustion):
    random, graph = np.random.default_rng(seed), random_graph(9, 12, seed, decades=1)
    tau, output = 0.6 * margin(dense(graph)), random_output(2, 9, seed)
    links = [(i, j, 10 ** random.uniform(-0.5, 0.3)) for i, j, _ in absent(graph)]
    prices, k = random.lognormal(0, 0.7, len(links)) * (np.arange(len(links)) != seed), [3, None][seed % 2]
    limits = {"budget": 2.0, "max_degree": 4, "headroom": random.uniform(0.3, 0.65), "output": output}
    best = best_within(graph, tau, links, k or 99, prices, **limits)
    given = {"candidates": [link[:2] for link in links], "weights": [link[2] for link in links], "costs": prices}
    designs = {way: jd.grow(graph, tau, k, method=way, **given, **limits) for way in ("auto", "greedy", "exhaustive")}
    for design in designs.values():
        check_design(design, output)
        assert design.lower_bound <= best * (1 + 1e-9) <= design.after * (1 + 2e-9)
        assert design.room >= limits["headroom"] - 1e-8
        assert design.prices == tuple(prices[given["candidates"].index(change[:2])] for change in design.changes)
        assert design.cost <= 2
        assert all(design.network.to_networkx().degree[end] <= 4 for change in design.changes for end in change[:2])
    assert designs["exhaustive"].after == pytest.approx(best, rel=1e-9)
    assert designs["auto"].after <= 1.005 * best


@pytest.mark.parametrize("method", ["greedy", "exhaustive"])
@pytest.mark.parametrize("model", [{}, {"latency": 0.0}, {"evaluator": "sparse"}])
def test_a_budget_is_not_lost_to_rounding_on_any_evaluator(model, method):
    chords = [(node, node + 5) for node in range(5)]
    design = jd.grow(nx.cycle_graph(10), 0.1, candidates=chords, costs=0.1, budget=0.3, method=method, **model)
    assert len(design.changes) == 3


def test_a_cheap_link_does_not_crowd_out_the_one_that_matters():
    path, offer = nx.path_graph(10), {"candidates": [(0, 2), (1, 8)], "costs": [0.01, 1], "budget": 1}
    assert [change[:2] for change in jd.grow(path, 0.01, method="greedy", **offer).changes] == [(1, 8)]


def test_rewiring_pays_for_new_links_and_reuses_the_ports_that_it_frees():
    prices = {(i, j): float(j - i) for i, j in PAIRS}
    design = jd.rewire(GRAPH, TAU, costs=prices, budget=7, max_degree=3)
    check_design(design)
    added = [change[:2] for change in design.changes if change.action == "add"]
    assert added
    assert design.cost == sum(prices[pair] for pair in added) <= 7
    assert all(design.network.to_networkx().degree[end] <= 3 for pair in added for end in pair)


def test_distance_prices_follow_great_circles_and_skip_nodes_with_no_place():
    graph = nx.path_graph(6)
    for node, longitude in enumerate([0, 10, 0, 30, 40]):
        graph.nodes[node].update(Longitude=longitude, Latitude=0)
    design = jd.grow(graph, 0.01, costs="distance", budget=4500, method="exhaustive")
    assert {change[:2]: price for change, price in zip(design.changes, design.prices, strict=True)} == pytest.approx(
        {(0, 2): 0, (0, 4): 6371 * np.radians(40)}
    )
    assert "no coordinates get no new link: 1 (5)" in design.notes[0]


@pytest.mark.parametrize(("price", "fault"), [(None, "missing"), (-1, "-1"), ("free", "not a number"), (np.inf, "inf")])
def test_a_bad_price_is_refused_with_its_link(price, fault):
    prices = dict.fromkeys(PAIRS[1:], 1.0) | ({} if price is None else {PAIRS[0]: price})
    with pytest.raises(jd.InputError, match=f"{fault}.* for {PAIRS[0][0]} – {PAIRS[0][1]}"):
        jd.grow(GRAPH, TAU, costs=prices, budget=3)


def test_growth_needs_some_limit():
    with pytest.raises(jd.InputError, match="nothing limits"):
        jd.grow(GRAPH, TAU)


@pytest.mark.parametrize("method", ["gradient", "sdp"])
def test_reweighting_with_headroom_reaches_the_known_optimum(method):
    design = jd.reweight(karate(), 0.0433044, budget=150, headroom="50%", method=method)
    check_design(design)
    assert design.after == pytest.approx(4.42358, rel=2e-6)
    assert design.lower_bound > 4.42  # without the headroom, the optimum is 4.294
    assert design.room == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("verb", [jd.sparsify, jd.rewire, jd.reweight, jd.rescale, jd.improve])
def test_verbs_win_the_room_that_the_start_lacks(verb):
    graph = random_graph(10, 24, seed=1)
    design = verb(graph, "90%", *[8] * (verb in (jd.sparsify, jd.rewire)), headroom=0.25)
    check_design(design)
    assert margin(dense(design.network.to_networkx())) >= 1.25 * design.tau * (1 - 1e-8)
    assert design.room == design.margin_after / design.tau - 1


def test_the_best_scale_stops_at_the_headroom():
    design = jd.rescale(GRAPH, TAU, headroom=3)
    assert design.scale == pytest.approx(0.5)
    assert design.lower_bound == pytest.approx(rho(0.5 * dense(GRAPH), TAU))


def test_too_little_room_is_named_with_its_remedy():
    with pytest.raises(jd.InputError, match=r"has 11.1% of room.*headroom of 50%.*reweight"):
        jd.grow(GRAPH, "90%", 2, headroom=0.5)
    with pytest.raises(jd.InputError, match="a larger k"):
        jd.sparsify(GRAPH, "90%", 1, headroom=5)
    assert any("--headroom" in note for note in jd.grow(GRAPH, "90%", 1, method="greedy").notes)
    assert not any("--headroom" in note for note in jd.grow(GRAPH, "50%", 1, method="greedy").notes)


@pytest.mark.parametrize("headroom", [-0.1, "much", np.nan, True])
def test_a_headroom_is_a_share(headroom):
    with pytest.raises(jd.InputError, match="headroom"):
        jd.rescale(GRAPH, TAU, headroom=headroom)


def test_the_rank_of_a_few_links_tightens_the_bound():
    design, relaxed = jd.grow(karate(), "50%", 5), jd.relax_growth(karate(), "50%", 5)
    assert design.gap < 0.025 < 0.06 < design.after / relaxed.lower_bound - 1
