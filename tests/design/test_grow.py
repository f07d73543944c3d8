import logging

import jax
import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxdelay as jd
from jaxdelay.model.measure import Z_STAR

from oracles import (
    absent,
    best_subset,
    check_design,
    dense,
    karate,
    margin,
    naive_greedy,
    random_graph,
    random_output,
    rho,
    with_link,
)

GRAPH = random_graph(10, 15, seed=0, decades=1)
L = dense(GRAPH)
TAU = 0.6 * margin(L)
C = random_output(2, 10)


def links(design):
    return [(change.source, change.target, change.after) for change in design.changes]


@pytest.mark.parametrize("output", [None, C])
def test_exact_greedy_equals_recomputing_every_candidate(output):
    design = jd.grow(GRAPH, TAU, 30, weights=0.7, method="greedy", measure="exact", output=output)
    assert links(design) == naive_greedy(L, TAU, absent(GRAPH, 0.7), 30, output)
    assert design.status == "no_gain"
    assert design.history[[0, -1]] == pytest.approx([design.before, design.after], rel=1e-11)
    check_design(design, output)


def test_listed_candidates_have_a_weight_each():
    candidates = [(i, j, 0.2 + (3 * i + j) % 5) for i, j, _ in absent(GRAPH)]
    pairs, weights = [link[:2] for link in candidates], [link[2] for link in candidates]
    design = jd.grow(GRAPH, TAU, 4, candidates=pairs, weights=weights, method="greedy")
    assert links(design) == naive_greedy(L, TAU, candidates, 4)


def test_new_links_weigh_the_median_and_keep_labels():
    graph = nx.relabel_nodes(GRAPH, lambda node: ("agent", node))
    (change,) = jd.grow(graph, "60%", 1, method="greedy").changes
    ((i, j, weight),) = naive_greedy(L, TAU, absent(GRAPH, np.median([w for *_, w in GRAPH.edges(data="weight")])), 1)
    assert change == (("agent", i), ("agent", j), 0, weight)


def test_noise_acts_as_the_dual_output():
    levels = np.linspace(0.1, 3, 10)
    design = jd.grow(GRAPH, TAU, 3, weights=1, method="greedy", measure="exact", noise=levels)
    assert links(design) == naive_greedy(L, TAU, absent(GRAPH), 3, np.diag(levels) @ jd.average_output(10))
    assert design.after == pytest.approx(float(jd.rho_ss(design.network, TAU, noise=levels)))


def test_an_output_and_noise_together():
    levels = np.linspace(0.1, 3, 10)
    design = jd.grow(GRAPH, TAU, 1, weights=1, method="greedy", output=C, noise=levels)
    values = [jd.rho_ss(with_link(L, *link), TAU, output=C, noise=levels) for link in absent(GRAPH)]
    assert design.after == pytest.approx(float(min(values)), rel=1e-7)


def test_example_2_stays_accurate_over_thousands_of_steps():
    design = jd.grow(nx.gnm_random_graph(125, 250, seed=2), 0.017, 7000, method="greedy")
    assert (round(design.before, 2), round(design.after, 4), len(design.changes)) == (33.27, 3.2709, 2437)
    assert design.history[-1] == pytest.approx(float(jd.rho_tilde(design.network, 0.017)), rel=1e-10)


def test_a_fall_over_many_decades_stays_accurate():
    path = nx.path_graph(125)
    nx.set_edge_attributes(path, 1e-7, "weight")
    design = jd.grow(path, 0.0, 5000, weights=1.0, method="greedy")
    assert np.diff(design.history[-100:]).max() < 0
    penultimate = with_link(design.network.laplacian(), *design.changes[-1][:2], -1.0)
    free = np.argwhere(np.triu(penultimate == 0))
    best_gain = float(jd.link_gain(penultimate, 0.0, free, 1.0).max())
    assert design.after == pytest.approx(rho(penultimate, 0) - best_gain, rel=1e-11)


def test_example_3():
    graph = nx.gnm_random_graph(10, 15, seed=0)
    assert jd.grow(graph, 0.05, 3, method="greedy").after == pytest.approx(1.641222, abs=1e-6)
    for method in ("exhaustive", "auto"):
        design = jd.grow(graph, 0.05, 3, method=method)
        assert design.after == design.lower_bound == pytest.approx(1.636928, abs=1e-6)
        assert design.status == "optimal"


def test_example_5():
    graph = nx.complete_graph(range(2, 40))
    graph.add_edges_from([(1, 2), (39, 40)])
    pairs = list(nx.non_edges(graph))
    settings = {"candidates": pairs, "weights": [40 if set(pair) == {1, 40} else 1 for pair in pairs]}
    assert round(jd.grow(graph, Z_STAR / 40, 75, method="greedy", **settings).after, 4) == 1.5206
    design = jd.grow(graph, Z_STAR / 40, 75, **settings)
    assert (round(design.after, 4), round(design.lower_bound, 4)) == (1.1040, 1.1039)
    check_design(design)


def test_auto_spends_little_on_a_large_network_and_still_bounds_it(monkeypatch):
    greedy = jd.grow(karate(), 0.0, 5, method="greedy")
    monkeypatch.setattr("jaxdelay.search.engine.dense.SMALL_NETWORK", 0)
    short = jd.grow(karate(), 0.0, 5)
    monkeypatch.setattr("jaxdelay.search.engine.dense.MOST_SHARES", 0)
    skipped = jd.grow(karate(), 0.0, 5)
    assert greedy.lower_bound == skipped.lower_bound < short.lower_bound < 377.618 / 68
    assert max(short.after, skipped.after) <= greedy.after
    assert any("skipped the relaxation" in note for note in skipped.notes)


def test_karate_club_without_delay():
    greedy, auto = (jd.grow(karate(), 0, 5, method=method) for method in ("greedy", "auto"))
    assert nx.effective_graph_resistance(greedy.network.to_networkx()) == pytest.approx(377.867, abs=1e-3)
    assert nx.effective_graph_resistance(auto.network.to_networkx()) <= 377.746
    assert auto.history[-1] == pytest.approx(auto.after)
    assert auto.changes == jd.grow(karate(), 0, 5).changes


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_ties_break_alike_in_any_unit_of_time(unit):
    ring = jd.Network.from_networkx(nx.cycle_graph(10))
    plain = jd.grow(ring, 0.1, 12, method="greedy")
    scaled = jd.grow(ring.with_links(ring.edges, ring.weights * unit), 0.1 / unit, 12, method="greedy")
    assert [change[:2] for change in scaled.changes] == [change[:2] for change in plain.changes]
    assert scaled.after * unit == pytest.approx(plain.after, rel=1e-10)


def test_another_k_or_delay_does_not_recompile(caplog):
    jd.grow(GRAPH, TAU, 2, method="greedy")
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        jd.grow(GRAPH, 0, 2000, method="greedy")
        jd.grow(GRAPH, TAU / 2, 7, method="greedy")
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records


def test_verbs_compute_in_float64_whatever_the_flag():
    with jax.enable_x64(False):
        design = jd.grow(GRAPH, TAU, 3, method="greedy", measure="exact")
        assert not jax.config.jax_enable_x64
    assert design.history[-1] == pytest.approx(rho(design.network.laplacian(), TAU), rel=1e-12)


def test_a_link_that_lands_on_the_margin_is_not_taken():
    # The output is blind to the mode that the link would push exactly onto the margin.
    graph, output = nx.star_graph(9), jd.pair_output(10, [(3, 4)])
    design = jd.grow(graph, np.pi / 2 / 21, 1, candidates=[(1, 2)], weights=10, method="greedy", output=output)
    assert (design.changes, design.status) == ((), "exhausted")


def test_nothing_to_add():
    assert jd.grow(nx.complete_graph(10), 0.01, 3, method="greedy").status == "exhausted"
    for method in ("auto", "greedy", "exhaustive"):
        assert jd.grow(nx.complete_graph(10), 0.01, 3, method=method).changes == ()
        assert jd.grow(GRAPH, TAU, 0, method=method).changes == ()


def test_candidates_near_given_nodes():
    design = jd.grow(GRAPH, 0, 30, at=[0, 3], within=2, method="greedy")
    hops = dict(nx.all_pairs_shortest_path_length(GRAPH))
    assert {change[:2] for change in design.changes} == {
        (i, j) for i, j, _ in absent(GRAPH) if {i, j} & {0, 3} and hops[i][j] == 2
    }
    assert design.status == "exhausted"


def test_candidates_that_exist_or_repeat_count_once():
    (i, j, _), existing = absent(GRAPH)[0], next(iter(GRAPH.edges))
    design = jd.grow(GRAPH, 0, 3, candidates=[(i, j), existing, (j, i)], weights=1, method="greedy")
    assert links(design) == [(i, j, 1)]
    assert "links already" in design.notes[0]


def test_random_greedy_is_seeded_and_keeps_its_best_run():
    first, again, other = (jd.grow(GRAPH, 0.1 * TAU, 5, method="random", seed=seed) for seed in (0, 0, 1))
    assert first.changes == again.changes != other.changes
    assert f"from {first.history[-1]:.6g} to" in first.details[0]
    check_design(first)


@pytest.mark.parametrize("cap", [None, 0.3])
def test_growth_by_sensitivity_picks_the_best_weight(cap):
    design = jd.grow(GRAPH, TAU, 3, method="sensitivity", measure="exact", max_weight=cap)
    changed, free = L, [link[:2] for link in absent(GRAPH)]
    assert len(design.changes) == 3
    for i, j, weight in links(design):
        assert (i, j) == min(free, key=lambda pair, L=changed: rho(with_link(L, *pair, 1e-7), TAU))
        top = cap or 0.99 * float(jd.stability_weight(changed, TAU, [[i, j]])[0])
        best = minimize_scalar(
            lambda w, a=(changed, i, j): rho(with_link(*a, w), TAU), bounds=(0, top), options={"xatol": 1e-9}
        )
        assert weight == pytest.approx(best.x, rel=1e-5)
        changed = with_link(changed, i, j, weight)
        free.remove((i, j))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"tau": "101%"}, "unstable.*sparsify, reweight or rescale"),
        ({"tau": -1}, "negative"),
        ({"tau": float("nan")}, "not a finite number"),
        ({"k": -1}, "k must be a whole number"),
        ({"k": 2.5}, "k must be a whole number"),
        ({"method": "gready"}, "did you mean 'greedy'"),
        ({"candidates": [(0, 77)]}, "unknown node 77"),
        ({"candidates": [(3, 3)]}, "to itself"),
        ({"candidates": (3, 4)}, "not a pair"),
        ({"candidates": [(0, 1), (1, 0)], "weights": [1, 2]}, "two weights"),
        ({"candidates": [(0, 1)], "weights": [1, 2]}, "one to each of the 1 links"),
        ({"candidates": [(0, 1)], "weights": [-1]}, "give zero or more"),
        ({"weights": [1, 2]}, "give candidates"),
        ({"weights": 0}, "above zero"),
        ({"output": np.eye(10)}, "sees the average"),
        ({"tau": 0, "method": "sensitivity"}, "give max_weight"),
        ({"k": 15, "method": "exhaustive"}, "limit of 20,000,000 subsets"),
    ],
)
def test_mistakes_are_named(settings, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.grow(GRAPH, **({"tau": TAU, "k": 2} | settings))


@pytest.mark.parametrize("faint", [1e-8, 1e-12])
def test_a_faint_bridge_spoils_no_proof_and_no_history(faint):
    path = nx.path_graph(10)
    path.edges[4, 5]["weight"] = faint
    optimum = best_subset(dense(path), 0.1, absent(path), 2)
    proven = jd.grow(path, 0.1, 2)
    assert (proven.status, proven.after, proven.lower_bound) == ("optimal", *[pytest.approx(optimum, rel=1e-10)] * 2)
    for design in (jd.grow(path, 0.1, k, method="greedy") for k in (1, 3)):
        assert design.status == "complete"
        assert design.history[-1] == pytest.approx(design.after, rel=2e-4)


def test_no_change_is_explained():
    assert "try lighter links" in jd.grow(karate(), "50%", 1, weights=100.0).notes[0]
    assert "nothing to choose" in jd.grow(karate(), "50%", 0).notes[0]
