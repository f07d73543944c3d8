"""Leaders and single failures, against networks that are changed and judged whole."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdelay as jd
from jaxdelay.evaluate.failures import LinkFailures
from jaxdelay.model.keywords import as_model
from jaxdelay.network.connectivity import bridges

EDGES = np.array([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)])
WEIGHTS = np.array([1.0, 0.5, 2.0, 1.5, 0.7])
MODELS = {
    "paper": {},
    "one feed": {"leaders": np.array([0, 0.8, 0, 0, 0])},
    "reference": {"leaders": np.array([0, 0.8, 0, 0, np.inf])},
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_each_failure_is_the_network_without_that_link(model):
    system = jd.System(5, EDGES, WEIGHTS, **model)
    changed = [replace(system, weights=WEIGHTS * (1 - unit)) for unit in np.eye(5)]
    for node in range(5):
        gains = None if system.leaders is None else np.where(np.arange(5) == node, 0, system.leaders)
        changed.append(system if gains is None or np.isinf(system.leaders[node]) else replace(system, leaders=gains))
    expected = np.array([jd.rho_ss(each, 0.1) for each in changed])
    assert_allclose(jd.rho_after_failure(system, 0.1, feeds=True), expected)

    failures = LinkFailures(as_model(system), 0.1)
    assert_allclose(failures.rho[:5], expected[:5])
    assert failures.worst == pytest.approx(expected[np.isfinite(expected)].max())
    assert len(failures.cut_labels) == np.isinf(expected).sum()


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("led", [False, True])
def test_bridges_are_what_parts_the_network(directed, led):
    def agrees(edges, gains):
        graph = nx.DiGraph(edges.tolist() + ([] if directed else edges[:, ::-1].tolist()))
        graph.add_nodes_from(range(7))
        if gains is None:
            return any(len(nx.descendants(graph, node)) == 6 for node in graph)
        graph.add_node("reference")
        graph.add_edges_from(("reference", node) for node in np.flatnonzero(gains))
        return len(nx.descendants(graph, "reference")) == 7

    for seed in range(60):
        edges = np.array(nx.gnm_random_graph(7, 11 if directed else 8, seed, directed).edges)
        gains = np.random.default_rng(seed).choice([0, 0, 0, 1, np.inf], 7) if led else None
        if not agrees(edges, gains):
            continue
        expected = [not agrees(np.delete(edges, row, axis=0), gains) for row in range(len(edges))]
        if led:
            expected += [
                not agrees(edges, np.where(np.arange(7) == node, 0, gains)) for node in np.flatnonzero(gains == 1)
            ]
        assert bridges(7, edges, directed, gains).tolist() == expected


def test_nodes_that_follow_nobody_are_named():
    parts = nx.Graph([("a", "b"), ("c", "d")])
    assert as_model(parts, leaders=["a", "d"]).subspace.mode_count == 2
    with pytest.raises(jd.InputError, match=r"no leader reaches 2 nodes \('c', 'd'\)"):
        as_model(parts, leaders={"a": 2.0})
    with pytest.raises(jd.InputError, match="components"):
        as_model(parts)
    assert jd.rho_ss(jd.System(5, EDGES, WEIGHTS * [1, 1, 1, 0, 1], leaders=[0, 0.8, 0, 0, 0]), 0.1) == np.inf
