import itertools

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import (
    absent,
    check_design,
    dense,
    margin,
    naive_greedy,
    present,
    random_graph,
    random_output,
    rho,
    with_link,
)

GRAPH = random_graph(10, 30, seed=0, decades=1)
L = dense(GRAPH)
TAU = 0.97 * margin(L)


@pytest.mark.parametrize("output", [None, random_output(2, 10)])
def test_exact_greedy_equals_recomputing_every_link(output):
    design = jd.sparsify(GRAPH, TAU, 30, method="greedy", measure="exact", output=output)
    expected = naive_greedy(L, TAU, present(GRAPH), 30, output)
    assert [(change.source, change.target, -change.before) for change in design.changes] == expected != []
    check_design(design, output)


@pytest.mark.thorough
def test_example_4():
    design = jd.sparsify(nx.gnm_random_graph(800, 20000, seed=0), 0.019, 6000, method="greedy")
    assert (round(design.before, 2), round(design.after, 3), len(design.changes)) == (27.10, 23.759, 4455)
    assert design.history[-1] == pytest.approx(float(jd.rho_tilde(design.network, 0.019)), rel=1e-11)


@pytest.mark.parametrize("seed", range(2))
def test_no_bridge_is_cut_in_thousands_of_steps_over_seven_decades(seed):
    # An output on one pair is blind to most cuts, so the measure alone would not object to them.
    graph = random_graph(70, 2100, seed, decades=7)
    design = jd.sparsify(graph, "50%", 2100 - 69, method="greedy", exactly=True, output=jd.pair_output(70, [(0, 1)]))
    assert nx.is_tree(design.network.to_networkx())


def test_exactly_k_shows_the_whole_curve():
    design = jd.sparsify(GRAPH, TAU, 21, method="greedy", measure="exact", exactly=True)
    networks = itertools.accumulate(design.changes, lambda L, c: with_link(L, c.source, c.target, -c.before), initial=L)
    assert design.history == pytest.approx([rho(network, TAU) for network in networks], rel=1e-9)
    assert design.history.min() < min(design.before, design.after)
    with pytest.raises(jd.InputError, match="at most 21 can go"):
        jd.sparsify(GRAPH, TAU, 22, exactly=True)


def test_protected_links_stay():
    first = jd.sparsify(GRAPH, TAU, 3, method="greedy").changes[0]
    design = jd.sparsify(GRAPH, TAU, 3, method="greedy", protect=[(first.target, first.source)])
    assert design.changes
    assert first not in design.changes
    with pytest.raises(jd.InputError, match="not a link"):
        jd.sparsify(GRAPH, TAU, 3, protect=[absent(GRAPH)[0][:2]])


@pytest.mark.parametrize("method", ["greedy", "auto"])
def test_an_unstable_network_is_stabilised_first(method):
    design = jd.sparsify(GRAPH, "220%", 20, method=method)
    assert design.before == np.inf
    check_design(design)
    networks = itertools.accumulate(design.changes, lambda L, c: with_link(L, c.source, c.target, -c.before), initial=L)
    assert np.isinf(design.history).tolist() == [margin(network) <= design.tau for network in networks]


@pytest.mark.parametrize(("graph", "remedy"), [(GRAPH, "raise k"), (nx.star_graph(9), "bridge")])
@pytest.mark.parametrize("method", ["greedy", "auto"])
def test_too_few_links_to_restore_stability(graph, remedy, method):
    design = jd.sparsify(graph, "220%", 1, method=method)
    assert (design.status, design.after) == ("unstable", np.inf)
    assert "not enough" in design.notes[-1]
    assert remedy in design.notes[-1]
