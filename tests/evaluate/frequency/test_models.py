"""The integral against what does not share it: closed forms, a state-space model and the simulator."""

from dataclasses import replace

import numpy as np
import pytest
import state_space
from numpy.testing import assert_allclose
from state_space import random_system

import jaxdelay as jd
from jaxdelay.evaluate.frequency.evaluator import Frequency
from jaxdelay.model.branches import Branches

INERTIA = jd.Agent.second_order(1.0, 1.5, 0.3)
KINDS = {
    "latency": {},
    "fresh": {"own_latency": False},
    "arcs": {"directed": True, "latency": None},
    "late arcs": {"directed": True},
    "fresh arcs": {"directed": True, "own_latency": False},
    "inertia": {"agent": jd.Agent.second_order(1.0, 1.5), "latency": None},
    "everything": {"directed": True, "own_latency": False, "agent": INERTIA},
    "third order": {"agent": jd.Agent((0, 2, 3, 1), (0.5, 0.8))},
    "leaky": {"agent": jd.Agent((0.4, 2), (1.5,)), "own_latency": False},
    "led": {"leaders": [0, 0.8, 0, np.inf, 0]},
    "led and fresh": {"leaders": [0.5, 0, 0, np.inf, 0], "own_latency": False},
    "led arcs": {"leaders": [np.inf, 0, 0.6, 0, 0], "directed": True},
    "led in everything": {"leaders": [0.9, 0, np.inf, 0, 0], "directed": True, "own_latency": False, "agent": INERTIA},
    "fresh inertia": {"agent": jd.Agent.second_order(1.0, 1.5), "own_latency": False},
}
each_kind = pytest.mark.parametrize("kind", KINDS)
pytestmark = pytest.mark.filterwarnings("error::jaxdelay.PrecisionWarning")


def chain(n, **model):
    return jd.System(n, [(i, i + 1) for i in range(n - 1)], directed=True, **model)


def with_link(system, edge, weight, latency):
    lags = np.zeros(len(system.edges)) if system.latency is None else system.latency
    columns = zip((system.edges, system.weights, lags), (edge, weight, latency), strict=True)
    edges, weights, lags = (np.concatenate([old, [new]]) for old, new in columns)
    return replace(system, edges=edges, weights=weights, latency=lags)


@each_kind
def test_value_and_margin_match_a_state_space_model(kind):
    system, rng = random_system(len(kind), **KINDS[kind]), np.random.default_rng(0)
    margin = float(jd.delay_margin(system))
    assert state_space.growth_rate(system, margin * (1 - 1e-6)) < 0 < state_space.growth_rate(system, margin * 1.000001)
    delays = margin * np.array([0, 0.5, 0.999, 1.001, 3])
    assert_allclose(jd.rho_ss(system, delays), [state_space.rho(system, tau, order=12) for tau in delays], rtol=1e-6)
    seen = {"output": jd.pair_output(5, [(0, 3), (1, 4)]), "noise": rng.normal(size=(5, 2))}
    assert_allclose(
        jd.rho_ss(system, delays[1], **seen), state_space.rho(system, delays[1], **seen, order=16), rtol=1e-6
    )


def each_kind_but(*slow):
    """With a fresh own state the oracle has four times the delays, so a few such kinds stand for all."""
    return pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in slow])


@each_kind_but("fresh", "leaky", "led and fresh", "fresh inertia")
def test_gains_and_slopes_match_changed_networks(kind):
    system, tau = random_system(len(kind), **KINDS[kind]), 0.02
    edges, weights, lags = np.array([(1, 4), (4, 0), (2, 3)]), [0.7, 0.2, 40.0], [0.05, 0.3, 0.1]

    def changed(weights):
        links = zip(edges, weights, lags, strict=True)
        return np.array([state_space.rho(with_link(system, *link), tau, order=18) for link in links])

    now = state_space.rho(system, tau, order=18)
    assert_allclose(jd.link_gain(system, tau, edges, weights, latency=lags), now - changed(weights), atol=1e-6 * now)
    slopes = (changed([1e-4] * 3) - changed([-1e-4] * 3)) / 2e-4
    assert_allclose(jd.sensitivity(system, tau, edges, latency=lags), slopes, atol=1e-5 * now)
    later, earlier = (state_space.rho(system, tau + step, order=16) for step in (1e-4, -1e-4))
    assert_allclose(jd.delay_slope(system, tau), (later - earlier) / 2e-4, rtol=1e-5)


def stretched(system, factor):
    return system if system.latency is None else replace(system, latency=factor * system.latency)


@each_kind_but("leaky", "led and fresh", "fresh inertia", "everything")
def test_the_stretch_is_the_first_loss_of_stability(kind):
    system = random_system(len(kind), **KINDS[kind])
    # With no common delay, fresh agents of higher order are upset only by a rare coincidence of phases.
    for tau in (0.1,) if system.agent and not system.own_latency else (0.1, 0.0):
        stretch = float(jd.delay_stretch(system, tau))
        factors = [1, 5, 25] if stretch == np.inf else stretch * np.array([0.3, 0.6, 0.8, 0.9999, 1.0001])
        rates = [state_space.growth_rate(stretched(system, factor), factor * tau, order=9) for factor in factors]
        assert [rate < 0 for rate in rates] == [factor < stretch for factor in factors]


@each_kind
def test_failures_match_changed_networks(kind):
    system = random_system(len(kind), **KINDS[kind])
    tau = 0.7 * float(jd.delay_margin(system))
    failed = [replace(system, weights=system.weights * kept) for kept in 1 - np.eye(7)]
    if system.leaders is not None:
        stays = (np.eye(5) == 0) | np.isinf(np.asarray(system.leaders))
        failed += [replace(system, leaders=np.where(kept, system.leaders, 0)) for kept in stays]
    found = jd.rho_after_failure(system, tau, feeds=system.leaders is not None)
    assert_allclose(found, [jd.rho_ss(each, tau) for each in failed], rtol=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "leaders" in KINDS[kind] and kind != "led and fresh"])
@pytest.mark.parametrize("gain", [0.4, 30.0, np.inf])
def test_feed_gains_match_changed_networks(kind, gain):
    system = random_system(len(kind), **KINDS[kind])
    seen = {"output": np.array([[1.0, 2, 0, 1, 0], [0, 0, 1, 0, 3]]), "noise": np.arange(1.0, 6)}
    now = state_space.rho(system, 0.06, **seen, order=16)
    fed = [replace(system, leaders=system.leaders + added) for added in np.diag(np.full(5, gain))]
    falls = [now - state_space.rho(each, 0.06, **seen, order=16) for each in fed]
    found = Frequency(system, **seen).gain(np.float64(0.06), Branches.feeds(np.arange(5), np.full(5, gain)))
    assert_allclose(found, np.where(np.isinf(system.leaders), -np.inf, falls), atol=1e-6 * now)


def test_leaders_must_reach_every_node():
    two_roots = jd.System(3, [(0, 1), (2, 1)], directed=True, leaders=[np.inf, 0, 2])
    two_parts = jd.System(4, [(0, 1), (2, 3)], 1.0, 0.1, leaders=[1, 0, 0, np.inf])
    for system in (two_roots, two_parts):
        assert_allclose(jd.rho_ss(system, 0.1), state_space.rho(system, 0.1, order=12), rtol=1e-6)
        assert jd.rho_ss(replace(system, leaders=np.eye(system.n)[0]), 0.1) == np.inf
    all_pinned = replace(two_parts, leaders=np.full(4, np.inf))
    assert jd.rho_ss(all_pinned, 0.1) == 0
    assert jd.delay_margin(all_pinned) == np.inf


def test_a_long_platoon_keeps_the_digits_of_every_vehicle():
    platoon = chain(30, agent=jd.Agent.second_order(1.0, 1.0).with_lag(0.2), leaders=[np.inf] + [0] * 29)
    # Each vehicle passes on what the one before it does, so the variances are scalar integrals.
    s = 1j * np.arange(0.0005, 60, 0.001)
    feedback = (1 + s) * np.exp(-0.1 * s)
    own = 1 / (s**2 * (1 + 0.2 * s) + feedback)
    passed_on = abs(own * feedback)[None] ** (2 * np.arange(29)[:, None])
    variances = np.cumsum(passed_on @ abs(own) ** 2) * 0.001 / np.pi
    assert variances[-1] > 1e16
    assert_allclose(jd.node_variance(platoon, 0.1), [0, *variances], rtol=1e-6)


def test_equal_latencies_give_the_papers_closed_forms():
    paper = random_system(0, 12, 9, latency=None)
    margin, L = float(jd.delay_margin(paper)), np.asarray(jd.laplacian(12, paper.edges, paper.weights))
    late, rates = replace(paper, latency=margin / 20), np.linalg.eigvalsh(L)[1:]
    delays = margin * np.array([0.05, 0.5, 0.99, 0.999999])
    exact = [np.sum(np.cos(tau * rates) / (2 * rates * (1 - np.sin(tau * rates)))) for tau in delays[:3]]
    exact.append(np.sum(np.tan(np.pi / 4 + delays[3] * rates / 2) / (2 * rates)))
    assert_allclose(jd.rho_ss(late, np.maximum(delays - margin / 20, 0)), exact, rtol=1e-6)
    assert_allclose(jd.delay_margin(late), 0.95 * margin, rtol=1e-9)
    covariance = jd.covariance(late, 0.45 * margin)
    assert_allclose(covariance, jd.covariance(paper, margin / 2), atol=1e-6)
    assert_allclose(jd.node_variance(late, 0.45 * margin), np.diag(covariance), rtol=1e-9)


def test_a_chain_of_fifty_is_right():
    assert_allclose(jd.rho_ss(chain(50), 0.4), state_space.rho(chain(50), 0.4, order=5), rtol=1e-6)
    assert_allclose(jd.delay_margin(chain(50)), np.pi / 2, rtol=1e-9)
    assert jd.rho_ss(chain(50), 1.6) == np.inf


def test_without_a_root_there_is_no_agreement():
    assert jd.rho_ss(jd.System(3, [(0, 1), (2, 1)], directed=True), 0.1) == np.inf
    assert jd.rho_ss(jd.System(4, [(0, 1), (2, 3)], 1.0, 0.1), 0.1) == np.inf
    assert np.all(np.asarray(jd.link_gain(chain(4), 0.1, chain(4).edges, -1.0)) == -np.inf)


def test_an_unstable_mode_counts_though_no_output_sees_it():
    star = jd.System(4, [(0, 1), (0, 2), (0, 3)], 1.0, 0.2)
    assert jd.rho_ss(star, 0.25, output=[0, 1, -1, 0]) == np.inf


def test_a_value_within_rounding_of_the_margin_is_doubted():
    with pytest.warns(jd.PrecisionWarning, match="margin|rounding"):
        jd.rho_ss(jd.System(2, [(0, 1)], 1.0, 0.0), np.pi / 4 * (1 - 1e-13))


def test_the_simulator_agrees():
    system = random_system(1, directed=True)
    network = jd.Network(tuple(range(5)), system.edges, system.weights, latency=system.latency, directed=True)
    run = jd.simulate(network, 0.05, paths=16, horizon=150, agent=INERTIA, own_latency=False)
    exact = float(jd.rho_ss(replace(system, agent=INERTIA, own_latency=False), 0.05))
    assert abs(run.estimate - exact) < 4 * run.standard_error + 0.02 * exact


@pytest.mark.parametrize("kind", ["latency", "arcs", "inertia"])
@pytest.mark.parametrize(
    "call",
    [
        lambda system: jd.rho_tilde(system, 0.01),
        lambda system: jd.settling_rate(system, 0.01),
        lambda system: jd.delay_lyapunov(system, 0.01, 0.0),
        lambda system: jd.stability_weight(system, 0.01, [(0, 1)]),
        lambda system: jd.gain_bound(system, 0.01, [(0, 1)]),
        lambda system: jd.monotone_range(system, [(0, 1)], 1.0),
        lambda system: jd.sensitivity(system, 0.01, [(0, 1)], measure="surrogate"),
        lambda system: jd.greedy(system, 0.01, np.array([(0, 4)]), 1.0, 1),
    ],
)
def test_what_has_no_meaning_is_refused(kind, call):
    with pytest.raises(jd.InputError, match="not offered with"):
        call(random_system(0, **KINDS[kind]))


def test_an_unknown_latency_and_too_many_nodes_are_named():
    with pytest.raises(jd.InputError, match=r"\(0, 2\) is not there"):
        jd.sensitivity(chain(3, latency=0.1), 0.1, [(0, 2)])
    with pytest.raises(jd.InputError, match="limited to 1,024 nodes"):
        jd.rho_ss(chain(1025), 0.1)
