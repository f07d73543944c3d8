import logging

import jax
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.compute.batching import together
from jaxdelay.compute.renting import RENT
from jaxdelay.progress import report, reporting_to

from oracles import random_graph

pytestmark = pytest.mark.thorough

GRAPHS = [random_graph(n, 2 * n, seed=n, decades=0.5) for n in (9, 14, 23, 32)]


@pytest.fixture(autouse=True)
def compiled(rent_not_yet_paid):
    """As in a process that has asked many questions."""
    RENT.paid = np.inf


@pytest.mark.parametrize(
    "verb",
    [
        lambda graph: jd.grow(graph, "60%", len(graph) // 3, method="greedy"),
        lambda graph: jd.reweight(graph, "60%"),
        lambda graph: jd.reweight(graph, "60%", headroom=1.0),
    ],
)
def test_a_batch_gives_the_designs_of_one_at_a_time(verb):
    *designs, error = together([lambda graph=graph: verb(graph) for graph in [*GRAPHS[:3], nx.empty_graph(3)]])
    assert isinstance(error, jd.InputError)
    for design, alone in zip(designs, map(verb, GRAPHS), strict=False):
        assert [change[:2] for change in design.changes] == [change[:2] for change in alone.changes]
        assert design.after == pytest.approx(alone.after, rel=1e-6)


@pytest.mark.parametrize(
    "verb",
    [
        lambda graph, k: jd.grow(graph, "50%", k + 6),
        lambda graph, k: jd.grow(graph, "50%", k % 2 + 1, method="exhaustive"),
        lambda graph, k: jd.improve(graph, "50%", k),
    ],
)
def test_other_sizes_on_a_rung_compile_nothing(verb, caplog):
    verb(GRAPHS[1], 2)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for k, graph in enumerate(GRAPHS[2:], 3):
            verb(graph, k)
    assert not [record.message for record in caplog.records if "Compiling" in record.message]


@pytest.mark.parametrize("verb", [jd.grow, jd.rewire])
def test_an_accelerators_way_gives_the_same_design(verb, monkeypatch):
    """There the device inverts, as it does where memory is short. Otherwise the host does."""
    graph = random_graph(14, 30, seed=3)
    for count, (i, j) in enumerate(graph.edges):
        graph[i][j]["weight"] = 0.002 if count % 9 == 0 else 1.0
    keywords = {"method": "greedy", "headroom": 0.3, "noise": np.linspace(1, 2, 14)}
    on_host = verb(graph, "50%", 4, **keywords)
    monkeypatch.setattr("jaxdelay.search.engine.dense.has_memory", lambda floats: False)
    monkeypatch.delattr("jaxdelay.search.engine.dense.invert")  # which only the host calls
    on_device = verb(graph, "50%", 4, **keywords)
    assert on_host.changes == on_device.changes != ()
    np.testing.assert_allclose(on_host.history, on_device.history, rtol=1e-9)


def test_jobs_keep_the_context_of_their_caller():
    heard = []
    with reporting_to(lambda stage, *_: heard.append(stage)):
        together([lambda: report("one"), lambda: report("two")])
    assert heard == ["one", "two"]
