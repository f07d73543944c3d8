"""The verbs on the sparse evaluator, against NumPy's eigenvalues and against the dense searches."""

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.search.shortlists import scorer as shortlists

import oracles

pytestmark = pytest.mark.thorough

N = 32  # one dense core, with new links or without, so that all share compiled code
GRAPH = oracles.random_graph(N, 44, 2, decades=0.5)
for node, place in zip(GRAPH, np.random.default_rng(0).uniform(0, 10, (N, 2)), strict=True):
    GRAPH.nodes[node].update(longitude=place[0], latitude=place[1])
NETWORK = jd.Network.from_networkx(GRAPH)
L = oracles.dense(GRAPH)
MARGIN = oracles.margin(L)
WEIGHT = float(np.median(NETWORK.weights))


@pytest.fixture(autouse=True)
def short_lists(monkeypatch):
    """So that shortlists leave most out, as on a large network."""
    monkeypatch.setattr(shortlists, "NODES", 16)
    monkeypatch.setattr(shortlists, "LINKS_A_SKETCH", 2)


def checked(design, output=None):
    """Its figures are exact, and the search's own account follows them."""
    assert design.after == pytest.approx(oracles.rho(design.network.laplacian(), design.tau, output), rel=1e-10)
    assert design.margin_after == pytest.approx(oracles.margin(design.network.laplacian()), rel=1e-10)
    assert design.history[-1] == pytest.approx(design.after, rel=5e-4)
    return design


def pairs(design):
    return [change[:2] for change in design.changes]


def test_sketch_comes_close_to_greedy():
    reports, tau = [], MARGIN / 4
    design = checked(jd.grow(NETWORK, tau, 4, method="sketch", progress=lambda *report: reports.append(report)))
    greedy = L
    for link in oracles.naive_greedy(L, tau, [(*pair, WEIGHT) for pair in nx.non_edges(GRAPH)], 4):
        greedy = oracles.with_link(greedy, *link)
    assert design.hard_limit < design.lower_bound < oracles.rho(greedy, tau) > design.after / 1.01
    assert (design.method, design.status, reports[-1]) == ("sketch", "complete", ("choosing links", 2, 4))


def test_sketch_keeps_to_prices_ports_and_headroom():
    limits = {"costs": "distance", "budget": 900, "max_degree": 3, "headroom": 0.99}
    design = checked(jd.grow(NETWORK, MARGIN / 2, 4, method="sketch", **limits))
    degrees = design.network.to_networkx().degree
    assert len(design.changes) == 4 and design.cost <= 900 and design.room >= 0.99
    assert max(degrees[node] for pair in pairs(design) for node in pair) <= 3


def test_sketch_among_given_candidates_is_greedy_for_an_output():
    output, tau = oracles.random_output(2, N), MARGIN / 3
    links = [(i, j, w) for (i, j), w in zip(sorted(nx.non_edges(GRAPH))[::60], np.linspace(0.5, 9, 8), strict=True)]
    given = {"candidates": [link[:2] for link in links], "weights": [link[2] for link in links]}
    design = checked(jd.grow(NETWORK, tau, 9, method="sketch", output=output, **given), output)
    assert pairs(design) == [link[:2] for link in oracles.naive_greedy(L, tau, links, 9, output)]
    assert design.status in ("no_gain", "exhausted")


def test_sparsify_is_greedy_and_its_bound_holds():
    tau, links = 0.97 * MARGIN, [(i, j, -w) for i, j, w in GRAPH.edges(data="weight")]
    design = checked(jd.sparsify(NETWORK, tau, 2, evaluator="sparse"))
    assert pairs(design) == [link[:2] for link in oracles.naive_greedy(L, tau, links, 2)] != []
    assert design.lower_bound <= oracles.best_subset(L, tau, links, 2)


def test_sparsify_wins_room_from_an_unstable_start_and_never_cuts():
    design = checked(jd.sparsify(NETWORK, 1.05 * MARGIN, 13, headroom=0.1, exactly=True, evaluator="sparse"))
    assert design.before == np.inf and design.room >= 0.1 and nx.is_tree(design.network.to_networkx())
    assert jd.sparsify(NETWORK, 9 * MARGIN, 20, evaluator="sparse").status == "unstable"


def test_reweight_with_headroom_from_an_unstable_start():
    """A ring's best weights are even, by symmetry, and here they are as heavy as the headroom allows."""
    ring = jd.Network(tuple(range(N)), list(nx.cycle_graph(N).edges), np.linspace(1, 3, N))
    design = checked(jd.reweight(ring, 1.0, headroom=0.5, evaluator="sparse"))
    best = oracles.rho(oracles.dense(nx.cycle_graph(N)) * np.pi / 12, 1.0)
    assert (design.before, design.status) == (np.inf, "optimal") and design.room >= 0.5
    assert design.lower_bound <= best <= design.after <= design.lower_bound * (1 + 1.01e-6)


def test_rescale_from_an_unstable_start():
    design = checked(jd.rescale(NETWORK, 2 * MARGIN, evaluator="sparse"))
    assert design.after < min(oracles.rho(L * design.scale * factor, design.tau) for factor in (0.999, 1.001))
    assert design.gap < 1e-6


def test_rewire_on_shortlists_comes_close_to_the_dense_one():
    design = checked(jd.rewire(NETWORK, MARGIN / 2, 2, evaluator="sparse"))
    dense = jd.rewire(NETWORK, MARGIN / 2, 2)
    assert design.network.m == NETWORK.m and design.status == "complete"
    assert design.before - design.after > 0.6 * (dense.before - dense.after)
    assert design.lower_bound < dense.after


def test_exhaustive_search_is_optimal_only_if_every_candidate_fits():
    tau, few = MARGIN / 3, [pair for pair in nx.non_edges(GRAPH) if max(pair) < 6]
    proven = checked(jd.grow(NETWORK, tau, 2, method="exhaustive", candidates=few, evaluator="sparse"))
    assert proven.status == "optimal"
    assert proven.after == pytest.approx(oracles.best_subset(L, tau, [(*pair, WEIGHT) for pair in few], 2), rel=1e-10)
    design = checked(jd.grow(NETWORK, tau, 2, method="exhaustive", evaluator="sparse"))
    optimum = jd.grow(NETWORK, tau, 2, method="exhaustive").after
    assert design.status == "complete"
    assert design.lower_bound < optimum <= design.after * (1 + 1e-10)
    assert design.after <= jd.grow(NETWORK, tau, 2, method="sketch").after * (1 + 1e-10)


def test_exchanges_improve_on_the_sketch():
    sketch = jd.grow(NETWORK, MARGIN / 4, 7, method="sketch")
    design = checked(jd.grow(NETWORK, MARGIN / 4, 7, evaluator="sparse"))
    assert len(design.changes) == 7 and design.after < sketch.after


def test_the_sketch_refuses_the_dense_evaluator():
    with pytest.raises(jd.InputError, match="sketch runs on the sparse evaluator"):
        jd.grow(NETWORK, MARGIN / 2, 1, method="sketch", evaluator="dense")
