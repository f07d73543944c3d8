"""The verbs on real plants, against exhaustive search on a state-space model."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import state_space
from numpy.testing import assert_allclose

import jaxdelay as jd

CONFIGS = Path(__file__).parents[2] / "configs"
LINES = jd.read_network(CONFIGS / "lines.csv")
GENERATORS = jd.read_agents(CONFIGS / "generators.csv", position_gain=0, velocity_gain=1)
GRID = {"physical": LINES, "agent": GENERATORS, "output_derivative": 1}
MASSES = np.array([1.0, 1.5, 0.8, 1.2])
PATH = jd.Network(range(4), [(0, 1), (1, 2), (2, 3)], [1.0, 0.6, 0.8])


def with_links(system, pairs, weight):
    edges = np.vstack([system.edges, np.reshape(pairs, (-1, 2))]).astype(int)
    return replace(system, edges=edges, weights=np.r_[system.weights, [weight] * len(pairs)])


def test_elimination_is_the_schur_complement():
    model = jd.analyze("empty", 0.1, **GRID).model
    kept = [LINES.index(node) for node in model.network.nodes]
    rest = np.setdiff1d(range(LINES.n), kept)
    P = LINES.laplacian()
    schur = P[np.ix_(kept, kept)] - P[np.ix_(kept, rest)] @ np.linalg.solve(
        P[np.ix_(rest, rest)], P[np.ix_(rest, kept)]
    )
    assert_allclose(model.physical.laplacian(), schur, atol=1e-13)
    assert any("eliminated the 5 nodes" in note for note in model.notes)


def test_thousands_of_buses_and_an_island_with_no_agent():
    lines = nx.disjoint_union(nx.path_graph(6001), nx.path_graph(3))
    agents = jd.Agent.second_order(0, 1, 0.5, {0: 1.0, 2000: 2.0, 6000: 1.0})
    physical = jd.analyze("empty", 0.1, physical=lines, agent=agents).model.physical
    assert_allclose(physical.weights, [1 / 2000, 1 / 4000])


@pytest.mark.parametrize("tau", [0.04, 0.12])
def test_grow_from_no_links_finds_the_best_pair(tau):
    design = jd.grow("empty", tau, 2, weights=0.3, **GRID)
    start = jd.System.from_network(design.original, **GRID)
    pairs = itertools.combinations(itertools.combinations(range(5), 2), 2)
    values = [state_space.rho(with_links(start, pair, 0.3), tau, order=14) for pair in pairs]
    assert design.before == pytest.approx(state_space.rho(start, tau), rel=1e-6)
    assert design.after == pytest.approx(min(values), rel=1e-4)
    assert design.status == "optimal"
    assert design.bridges == []


def test_the_delayed_layer_need_name_only_the_nodes_that_it_links():
    one_link = jd.analyze(nx.Graph([("wind", "peaker")]), 0.05, **GRID)
    assert one_link.network.n == 5
    assert one_link.rho_ss == pytest.approx(state_space.rho(one_link.model.system, 0.05, order=14), rel=1e-4)
    with pytest.raises(jd.InputError, match="'tie' of the network has no agent"):
        jd.analyze(nx.Graph([("wind", "tie")]), 0.05, **GRID)


def test_sparsify_may_remove_every_link_that_the_lines_make_needless():
    harmful = jd.sparsify(nx.Graph([("wind", "peaker"), ("coal", "hydro")]), 0.3, 2, **GRID)
    assert harmful.before == math.inf
    assert harmful.after == pytest.approx(state_space.rho(harmful.final_model.system, 0.3, order=14), rel=1e-4)
    assert jd.sparsify(PATH, 0.1, 3, exactly=True, physical=PATH).network.m == 0
    half = jd.Network(range(4), [(0, 1)], [1.0], allow_parts=True)
    with pytest.raises(jd.InputError, match="at most 1 can go"):
        jd.sparsify(PATH, 0.1, 2, exactly=True, physical=half)
    assert jd.analyze(PATH, 0.1, physical=half).bridges == [(1, 2), (2, 3)]


@pytest.mark.parametrize("verb", [jd.rescale, jd.reweight, lambda *given, **plant: jd.rewire(*given, 1, **plant)])
def test_a_verb_that_changes_links_refuses_to_have_none(verb):
    with pytest.raises(jd.InputError, match="the network has none"):
        verb("empty", 0.1, **GRID)


def test_reweight_shares_a_budget_among_candidates_alone():
    candidates = [("wind", "peaker"), ("hydro", "peaker"), ("coal", "gas")]
    design = jd.reweight("empty", 0.05, budget=0.6, candidates=candidates, **GRID)
    start = jd.System.from_network(design.original, **GRID)
    edges = [[design.original.index(node) for node in pair] for pair in candidates]
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 20)
    rivals = [state_space.rho(replace(start, edges=edges, weights=0.6 * each), 0.05) for each in shares]
    assert design.after <= min(rivals) * (1 + 1e-4)


PLANTS = {
    "unlike": {"agent": jd.Agent((0, MASSES), (1,))},
    "physical": {"physical": jd.Network(range(4), [(0, 3), (1, 3)], [0.5, 1.0], allow_parts=True)},
    "headway": {"agent": jd.Agent((0, 1, MASSES), (1,), headway=MASSES[::-1]), "leaders": {0: 1.0}},
    "velocities": {"agent": jd.Agent.second_order(0.1, 1, 1.0, MASSES), "output_derivative": 1},
    "noise": {"agent": jd.Agent((0, MASSES), (1,)), "noise": MASSES[::-1]},
}


@pytest.mark.parametrize("plant", PLANTS)
def test_the_impulse_bound_holds_on_plants_and_is_of_use(plant):
    design = jd.reweight(PATH, 0.05, tolerance=1e-4, **PLANTS[plant])
    system = design.model.system
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 30)
    noise = PLANTS[plant].get("noise")
    rivals = [state_space.rho(system.changed(weights=2.4 * each), 0.05, noise=noise) for each in shares]
    assert design.after <= min(rivals) * (1 + 1e-3)
    assert 0.3 * design.after < design.lower_bound <= design.after


def test_unlike_gains_have_no_bound_and_say_so():
    design = jd.reweight(PATH, 0.05, agent=jd.Agent((0, 1), (MASSES,)))
    assert design.lower_bound == 0
    assert not design.has_useful_bound


def test_pin_counts_the_parts_that_the_lines_join_as_one():
    lines = jd.Network(range(4), [(0, 1), (2, 3)], [1.0, 2.0], allow_parts=True)
    design = jd.pin("empty", 0.1, 2, physical=lines, agent=jd.Agent((0, MASSES), (1,)))
    system = design.final_model.system
    choices = [np.where(np.isin(range(4), pair), np.inf, 0) for pair in itertools.product((0, 1), (2, 3))]
    assert design.after == pytest.approx(min(state_space.rho(system.changed(leaders=each), 0.1) for each in choices))


@pytest.mark.thorough
def test_rough_scores_pick_the_links_that_exact_ones_do():
    random = np.random.default_rng(1)
    mesh = jd.read_network("grid:4,6")
    plant = {
        "physical": mesh.with_links(mesh.edges, random.uniform(2, 10, mesh.m)),
        "agent": jd.Agent.second_order(0, 1, random.uniform(0.02, 0.05, 24), random.uniform(0.08, 0.27, 24)),
        "output_derivative": 1,
    }
    design = jd.grow("empty", 0.15, 2, weights=0.2, method="greedy", **plant)
    system = jd.System.from_network(design.original, **plant)
    pairs = np.transpose(np.triu_indices(24, 1))
    for change in design.changes:
        gains = np.asarray(jd.link_gain(system, 0.15, pairs, 0.2))
        assert np.isinf(gains).any()
        assert tuple(pairs[gains.argmax()]) == change[:2]
        system = with_links(system, [change[:2]], 0.2)
        pairs = np.delete(pairs, gains.argmax(), axis=0)
    assert design.after == pytest.approx(state_space.rho(system, 0.15, order=20), rel=1e-4)


def test_links_no_heavier_than_the_lines_beside_them_bear_any_delay():
    assert jd.analyze(PATH, 0.1, physical=PATH).delay_margin == math.inf
    lighter = jd.System(4, PATH.edges, PATH.weights, physical=(PATH.edges, 0.9 * PATH.weights))
    fastest = np.linalg.eigvalsh(PATH.laplacian())[-1]
    assert jd.delay_margin(lighter) == pytest.approx(math.acos(-0.9) / math.sqrt(1 - 0.81) / fastest, rel=1e-6)


def test_a_system_and_a_file_take_the_plant_that_a_verb_does(tmp_path):
    partial = jd.Network(["wind", "peaker"], [(0, 1)], [0.3])
    for network in ("empty", partial):
        expected = jd.analyze(network, 0.05, **GRID).rho_ss
        assert jd.rho_ss(jd.System.from_network(network, **GRID), 0.05) == pytest.approx(expected, rel=1e-9)
    jd.write_network(partial, tmp_path / "partial.csv", model=GRID)
    assert jd.analyze(jd.read_network(tmp_path / "partial.csv"), 0.05).rho_ss == pytest.approx(expected, rel=1e-9)


def test_ids_that_two_layers_use_for_other_nodes_do_not_mix():
    lines = jd.Network([1, 2, 3], [(0, 1), (1, 2)], [1.0, 2.0])
    numbered_anew = jd.Network([0, 1], [(0, 1)], [0.5], {0: {"label": "2"}, 1: {"label": "3"}})
    agent = jd.read_agents(pd.DataFrame({"node": [1, 2, 3], "position_gain": [1, 2, 3]}))
    expected = jd.analyze(jd.Network([2, 3], [(0, 1)], [0.5]), 0.1, physical=lines, agent=agent).rho_ss
    assert jd.analyze(numbered_anew, 0.1, physical=lines, agent=agent).rho_ss == pytest.approx(expected, rel=1e-9)


def test_islands_are_named():
    with pytest.raises(jd.InputError, match="neither layer joins '0' and '2'"):
        jd.analyze("empty", 0.1, physical=jd.Network(range(4), [(0, 1), (2, 3)], [1.0, 1.0], allow_parts=True))
