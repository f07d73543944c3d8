"""The time limit, on a clock that ticks once each time that it is read. So no test depends on how fast it runs."""

import datetime
import itertools
import json
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.network.delay import parse_time_limit

from oracles import random_graph

GRAPH = random_graph(14, 28, seed=3, decades=0.5)
HOUSE = jd.read_network(nx.house_graph())
LATE = HOUSE.with_links(HOUSE.edges, HOUSE.weights, np.linspace(0.01, 0.05, 6))
JOBS = {
    "newton": lambda **limit: jd.reweight(GRAPH, "70%", headroom=1.0, **limit),
    "unstable start": lambda **limit: jd.reweight(GRAPH, "300%", **limit),
    "latencies": lambda **limit: jd.reweight(LATE, 0.01, budget=50, total_headroom=0.5, **limit),
    "gradient": lambda **limit: jd.reweight(LATE, 0.01, budget=20, method="gradient", **limit),
    "sdp": lambda **limit: jd.reweight(GRAPH, "70%", method="sdp", **limit),
    "rescale": lambda **limit: jd.rescale(GRAPH, "200%", headroom=0.2, **limit),
    "relax": lambda **limit: jd.relax_growth(GRAPH, "50%", 3, **limit),
    "auto": lambda **limit: jd.grow(GRAPH, "50%", 8, **limit),
    "exhaustive": lambda **limit: jd.grow(GRAPH, "50%", 3, method="exhaustive", **limit),
    "stepwise": lambda **limit: jd.grow(LATE, 0.01, 3, method="greedy", latency=0.02, **limit),
    "repair": lambda **limit: jd.sparsify(GRAPH, "120%", 12, exactly=True, **limit),
    "rewire": lambda **limit: jd.rewire(LATE, 0.01, 3, latency=0.0, **limit),
    "pin": lambda **limit: jd.pin(GRAPH, "50%", 3, method="greedy", **limit),
    "improve": lambda **limit: jd.improve(GRAPH, "50%", **limit),
}


@pytest.fixture(autouse=True)
def ticking(monkeypatch):
    monkeypatch.setattr("jaxdelay.stopping.time", SimpleNamespace(monotonic=itertools.count().__next__))


@pytest.mark.parametrize("name", JOBS)
def test_whenever_it_stops_the_design_is_feasible_and_its_bound_true(name):
    whole = JOBS[name]()
    assert JOBS[name](time_limit=1e9).after == pytest.approx(whole.after, rel=1e-6)
    designs = [JOBS[name](time_limit=ticks) for ticks in (1e-9, 2.5, 4.5, 9.5)]
    assert designs[0].status == "time_limit"
    for design in designs:
        assert design.stable
        assert design.lower_bound <= whole.after * (1 + 1e-8)
        assert design.after == pytest.approx(jd.analyze(design.saved_network()).rho_ss, rel=1e-6)
        assert design.room >= whole.headroom - 1e-8
        assert design.total_room >= whole.total_headroom - 1e-8
        assert design.status == "time_limit" or design.after == pytest.approx(whole.after, rel=1e-6)
        assert name != "repair" or len(design.changes) == 12


def test_every_part_gets_its_leader():
    parts = jd.read_network(nx.disjoint_union_all([nx.path_graph(4)] * 3), allow_parts=True)
    assert len(jd.pin(parts, 0.1, 5, method="greedy", time_limit=1e-9).leaders) == 3


@pytest.mark.parametrize("limit", [0, -1, "0s", "50%", "soon", float("nan"), True])
def test_a_limit_that_is_no_positive_time_is_refused(limit):
    with pytest.raises(jd.InputError, match="time_limit must be a time above zero"):
        jd.rescale(GRAPH, "50%", time_limit=limit)


def test_times_as_people_write_them():
    written = ["30s", "500ms", "2 min", "2m", "1h", 4, datetime.timedelta(minutes=1)]
    assert list(map(parse_time_limit, written)) == [30, 0.5, 120, 120, 3600, 4, 60]


def test_the_flag_and_the_config_key(cli, tmp_path):
    code, printed, _ = cli("reweight", "karate", "--tau", "50%", "--time-limit", "2s", "--json")
    assert (code, json.loads(printed)["status"]) == (0, "time_limit")
    assert "The time ran out" in cli("improve", "karate", "--tau", "50%", "--time-limit", "2s")[1]
    assert cli("grow", "karate", "--tau", "50%", "-k", "1", "--time-limit", "0")[0] == 2
    methods = {"verb": "reweight", "time_limit": ["2s", "1h"]}
    sweep = jd.run_sweep({"networks": "karate", "delays": "50%", "methods": methods, "figure": "none"}, tmp_path)
    assert sweep.statuses == {"time_limit": 1, "optimal": 1}
