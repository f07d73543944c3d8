"""The verbs on networks with latencies, directions and other agents, against brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import state_space
from numpy.testing import assert_allclose
from state_space import random_system

import jaxdelay as jd

INERTIA = jd.Agent.second_order(1.0, 2.0)
pytestmark = [pytest.mark.filterwarnings("error::jaxdelay.PrecisionWarning"), pytest.mark.thorough]


def network(system, gain=1.0):
    weights, nodes = gain * np.asarray(system.weights), tuple(range(system.n))
    return jd.Network(nodes, np.asarray(system.edges), weights, latency=system.latency, directed=system.directed)


def judged(design):
    """The design, once a state-space model has confirmed its value and its room."""
    system = design.final_model.system
    assert_allclose(design.after, state_space.rho(system, design.tau), rtol=2e-5)
    assert state_space.growth_rate(system, (1 + design.headroom) * design.tau * (1 - 1e-6)) < 0
    assert design.lower_bound <= design.after
    return design


BACKBONE, DENSE = network(random_system(0, 6, 0)), network(random_system(1, 5, 4), 2.2)
PLATOON = network(jd.System(4, [(0, 1), (1, 2), (2, 3)], directed=True))
ABSENT = [pair for pair in itertools.combinations(range(6), 2) if list(pair) not in BACKBONE.edges.tolist()][:6]


def test_exhaustive_search_keeps_prices_ports_and_headroom():
    lags, prices = np.linspace(0.3, 0.01, 6), np.array([1.0, 3, 2, 0, 2, 4])
    best, tau = (np.inf, ()), 0.4 * float(jd.delay_margin(BACKBONE))
    for rows in map(list, itertools.chain(*(itertools.combinations(range(6), size) for size in range(3)))):
        edges = np.concatenate([BACKBONE.edges, np.array(ABSENT)[rows]])
        system = jd.System(6, edges, [*BACKBONE.weights, *[1.0] * len(rows)], [*BACKBONE.latency, *lags[rows]])
        has_ports = (np.bincount(edges.ravel())[edges[BACKBONE.m :]] <= 3).all()
        if prices[rows].sum() <= 4 and has_ports and state_space.growth_rate(system, 2.2 * tau) < 0:
            best = min(best, (state_space.rho(system, tau), prices[rows].sum()))
    limits = {"costs": prices, "budget": 4, "max_degree": 3, "headroom": 1.2}
    design = jd.grow(BACKBONE, tau, 2, candidates=ABSENT, weights=1, latency=lags, method="exhaustive", **limits)
    assert judged(design).status == "optimal" and design.changes
    assert_allclose([design.lower_bound, sum(design.prices)], best, rtol=2e-5)


def test_auto_mends_what_greedy_gets_wrong(without_exhaustion, with_effort):
    """Greedy's first link closes the path into a ring, and neither of the best two does."""
    path = network(jd.System(8, [(node, node + 1) for node in range(7)], 1.0, 0.02))
    best = jd.grow(path, 0.02, 2, latency=0.02, method="exhaustive")
    greedy = jd.grow(path, 0.02, 2, latency=0.02, method="greedy")
    with_effort(perturbations=4)
    design = judged(jd.grow(path, 0.02, 2, latency=0.02))
    assert greedy.after > 1.005 * best.after
    assert design.after == pytest.approx(best.after, rel=1e-7)
    assert design.lower_bound < best.after and design.status == "complete"


def test_the_surrogate_gives_way_to_the_exact_measure_and_says_so_if_it_was_named():
    unnamed = jd.grow(PLATOON, 0.1, 1, method="greedy")
    named = jd.grow(PLATOON, 0.1, 1, method="greedy", measure="surrogate")
    assert named.changes == unnamed.changes != ()
    assert [any("no surrogate" in note for note in design.notes) for design in (unnamed, named)] == [False, True]


@pytest.mark.parametrize("method", ["greedy", "random", "sensitivity"])
def test_every_method_grows_a_platoon(method):
    design = judged(jd.grow(PLATOON, 0.1, 2, agent=INERTIA, method=method, runs=2))
    assert design.network.directed and design.after < design.before / 2
    assert_allclose(design.history[[0, -1]], [design.before, design.after])


def test_sparsify_restores_stability():
    design = judged(jd.sparsify(DENSE, 0.08, 3, method="greedy"))
    assert design.before == np.inf and "restores stability" in design.notes[0]
    assert jd.sparsify(DENSE, 1.0, 1).status == "unstable"


def test_rewire_moves_a_bridge_and_wins_room():
    assert judged(jd.rewire(PLATOON, 0.1, 1, agent=INERTIA)).network.m == 3
    star = network(jd.System(4, [(0, 1), (0, 2), (0, 3)], 1.0, 0.1))
    assert judged(jd.rewire(star, 0.2, 1, latency=0.1, headroom=0.7)).margin_before < 0.34


def test_reweight_reaches_a_stationary_point_from_an_unstable_start():
    design = judged(jd.reweight(DENSE, 0.08, budget=8))
    slopes = np.asarray(jd.sensitivity(design.network, 0.08, design.network.edges))
    assert (design.before, design.status) == (np.inf, "stationary")
    assert_allclose(design.network.weights.sum(), 8)
    assert_allclose(slopes, slopes.mean(), rtol=1e-2)


def test_rescale_finds_the_best_factor_or_stops_at_the_headroom():
    design, system = judged(jd.rescale(BACKBONE, 0.1)), jd.System.from_network(BACKBONE)
    nearby = (replace(system, weights=system.weights * design.scale * factor) for factor in (0.99, 1.01))
    assert all(state_space.rho(each, 0.1) > design.after for each in nearby)
    assert_allclose(judged(jd.rescale(BACKBONE, 0.1, headroom=2)).margin_after, 0.3, rtol=1e-3)


def test_improve_tries_every_remedy():
    design = judged(jd.improve(PLATOON, 0.1, agent=INERTIA))
    assert len(design.alternatives) == 5 and all(each.after <= design.before for each in design.alternatives.values())
    assert design.after == min(each.after for each in design.alternatives.values()) < design.before
    unhelpful = [verb for verb, each in design.alternatives.items() if each.after == design.before]
    assert unhelpful == ["sparsify"]  # a chain has no link to spare


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jd.grow(BACKBONE, 0.02, 1), "needs a latency"),
        (lambda: jd.grow(PLATOON, 0.1, 1, method="sketch"), "sketch"),
        (lambda: jd.reweight(PLATOON, 0.1, method="sdp"), "SDP"),
        (lambda: jd.grow(network(random_system(0, 12)), 0.02, 8, latency=0.1, method="exhaustive"), "lower k"),
    ],
)
def test_refusals_name_the_remedy(call, remedy):
    with pytest.raises(jd.InputError, match=remedy):
        call()
