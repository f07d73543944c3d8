"""The integral against what does not share it: closed forms, a state-space model and the simulator."""

from dataclasses import replace

import numpy as np
import pytest
import state_space
from numpy.testing import assert_allclose
from state_space import random_system

import jaxdelay as jd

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


@each_kind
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
        lambda system: jd.training_loss(system, 0.01),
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
    with pytest.raises(jd.InputError, match="no meaning"):
        call(random_system(0, **KINDS[kind]))


def test_an_unknown_latency_and_too_many_nodes_are_named():
    with pytest.raises(jd.InputError, match=r"\(0, 2\) is not there"):
        jd.sensitivity(chain(3, latency=0.1), 0.1, [(0, 2)])
    with pytest.raises(jd.InputError, match="limited to 1,024 nodes"):
        jd.rho_ss(chain(1025), 0.1)
