"""The room that designs keep, and what they say of it."""

import jax
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.probes.evaluator import Probes

from oracles import karate, margin, random_graph

GRAPH = random_graph(10, 20, seed=0)


def share_of_limit(design, periods):
    """h λ_n over the limit that keeps half a period to spare past so many."""
    largest = np.linalg.eigvalsh(design.final_model.matrix())[-1]
    return design.final_model.period * largest / (2 * np.sin(np.pi / (4 * (periods + 1))))


def test_half_a_period_to_spare_on_karate():
    design = jd.rescale(karate(), "40ms", period="20ms", headroom="50%")
    found = (design.scale, design.after, design.rho_one_period_later)
    assert found == pytest.approx((1.075666, 7.432829, 8.181909), rel=1e-6)
    assert design.status == "optimal"


@pytest.mark.parametrize(
    "keywords",
    [
        {"headroom": 0.5},
        {"total_headroom": 0.1},
        pytest.param({"headroom": 0.5, "method": "sdp"}, marks=pytest.mark.thorough),
        pytest.param({"headroom": 0.5, "evaluator": "sparse"}, marks=pytest.mark.thorough),
        pytest.param({"headroom": 0.5, "leaders": {0: 2.0}}, marks=pytest.mark.thorough),
    ],
)
def test_the_best_weights_keep_half_a_period(keywords):
    design = jd.reweight(GRAPH, 0.04, period=0.02, budget=1000, tolerance=1e-4, **keywords)
    assert 0.99 < share_of_limit(design, 3) <= 1 + 1e-9
    assert jd.sparsify(design.network, 0.04, 0, period=0.02, headroom=0.5, leaders=design.leaders).stable


@pytest.mark.thorough
@pytest.mark.parametrize(("headroom", "limit"), [(0.5, 4), (0.0, 2.5)])
def test_the_pure_solver_keeps_half_a_period(headroom, limit):
    system = jd.System.from_network(jd.Network.from_networkx(GRAPH), period=0.02)
    weights = jax.jit(lambda room: jd.optimal_weights(system, 0.04, 1000.0, headroom=room).weights)(headroom)
    free = jd.reweight(GRAPH, 0.04, period=0.02, budget=1000, headroom=headroom)
    assert float(jd.rho_ss(jd.System(10, system.edges, weights, period=0.02), 0.04)) == pytest.approx(free.after, 1e-5)
    assert share_of_limit(free, limit - 1) <= 1 + 1e-9


@pytest.mark.parametrize("verb", ["grow", "sparsify", "pin"])
def test_searches_keep_half_a_period(verb):
    network = jd.Network.from_networkx(GRAPH)
    limit = 2 * np.sin(np.pi / 16) / 0.02
    share = 0.97 if verb == "grow" else 1.05  # the second is stable for three periods, but has none to spare
    start = network.with_links(network.edges, network.weights * share * limit * margin(network.laplacian()) * 2 / np.pi)
    design = getattr(jd, verb)(start, 0.04, 6, period=0.02, headroom=0.5, method="greedy")
    assert design.changes
    assert share_of_limit(design, 3) <= 1 + 1e-9
    if verb != "grow":
        with pytest.raises(jd.InputError, match="half period to spare"):
            jd.grow(start, 0.04, 1, period=0.02, headroom=0.5)


@pytest.mark.parametrize("loss", [0, pytest.param(0.1, marks=pytest.mark.thorough)])
def test_a_headroom_keeps_half_a_period_at_no_delay(loss):
    design = jd.rescale(karate(), 0, period=0.02, headroom=0.5, packet_loss=loss)
    assert share_of_limit(design, 0) == pytest.approx(1, rel=1e-6)
    assert any("any delay above zero" in note for note in design.notes)


def test_an_analysis_tells_of_a_missing_half_period():
    ring = jd.read_network("ring:8", gain=7.6)
    assert "half period" in jd.analyze(ring, 0.02, period=0.02, headroom=0.5).notes[-1]
    assert not jd.analyze(jd.read_network("ring:8", gain=6), 0.02, period=0.02, headroom=0.5).notes


def test_improve_keeps_room_unless_told_not_to():
    design = jd.improve(karate(), "50%")
    scaled = design.alternatives["rescale"]
    assert (scaled.after, scaled.room) == pytest.approx((5.15884, 0.2), rel=1e-5)
    # Reweighting may spend what rescaling does, and here that is more than today's total.
    with_that_total = jd.reweight(karate(), "50%", budget=scaled.network.weights.sum(), headroom=0.2)
    assert (design.verb, design.after) == ("reweight", pytest.approx(with_that_total.after, rel=1e-4))
    assert min(each.room for each in design.alternatives.values()) >= 0.2 - 1e-8
    assert jd.improve(karate(), "50%", headroom=0).alternatives["rescale"].room == pytest.approx(0.086, abs=1e-3)


def test_a_remedy_without_the_room_ranks_last():
    design = jd.improve(nx.barbell_graph(5, 12), "90%", 3)
    grown = design.alternatives["grow"]
    assert grown.room < 0.2
    assert grown.after < design.after
    assert design.room >= 0.2 - 1e-8
    assert "grow" in design.short_of_room
    assert all(each.room < 0.2 for verb, each in design.alternatives.items() if verb in design.short_of_room)


def test_grow_says_when_the_headroom_stops_it():
    tuned = jd.reweight(GRAPH, 0.05, budget=np.inf, headroom=2, tolerance=1e-4)
    held = jd.grow(tuned.network, 0.05, 4, headroom=2, method="greedy")
    assert held.is_held_back
    assert "growing first" in held.notes[-1]
    assert not jd.grow(GRAPH, "20%", 2, headroom=0.5, method="greedy").is_held_back


def test_new_bridges_are_told():
    design = jd.sparsify(nx.cycle_graph(5), "10%", 1, exactly=True, method="greedy")
    assert any("4 bridges, where the start has 0" in note for note in design.notes)


@pytest.mark.parametrize(
    ("verb", "source", "keywords"),
    [
        ("grow", "grid:50,50", {"k": 1, "objective": "worst-failure"}),
        ("sparsify", "grid:150,150", {"k": 1, "objective": "worst-node"}),
        ("rewire", "ring:201", {"k": 1, "objective": "worst-failure", "agent": jd.Agent.second_order(1, 2)}),
        ("pin", "grid:50,50", {"k": 1, "objective": "worst-failure"}),
        ("grow", "ring:8", {"k": 1, "objective": "worst-failure", "method": "sensitivity"}),
        ("grow", "grid:50,50", {"k": 2, "method": "exhaustive"}),
        ("sparsify", "grid:50,50", {"k": 4, "method": "exhaustive"}),
        ("pin", "grid:50,50", {"k": 4, "method": "exhaustive"}),
        (
            "grow",
            "ring:25",
            {"k": 1, "objective": "worst-failure", "period": 0.1, "packet_loss": 0.1, "sensor_noise": 1},
        ),
        ("reweight", "grid:150,150", {"objective": "worst-failure"}),
        ("reweight", "ring:200", {"objective": "worst-failure", "period": 0.1, "packet_loss": 0.1}),
        ("reweight", "ring:8", {"method": "sdp", "period": 0.1, "packet_loss": 0.1}),
        ("rescale", "ring:8", {"objective": "worst-node", "evaluator": "estimate"}),
        ("relax_growth", "ring:8", {"k": 1, "objective": "worst-node"}),
    ],
)
def test_a_request_past_a_limit_is_refused_before_any_measuring(verb, source, keywords, monkeypatch):
    for kind in (Evaluator, Dense, Probes):
        monkeypatch.setattr(kind, "assess", lambda *_: pytest.fail("it measured"))
    with pytest.raises(jd.InputError, match=r"offer|rests on|past its limit") as refusal:
        getattr(jd, verb)(jd.read_network(source), "50%", **keywords)
    assert "--evaluator estimate" not in str(refusal.value)
