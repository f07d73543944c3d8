"""The count of roots where it is hardest: lightly damped agents, long latencies and links that are removed."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import state_space
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

import jaxdelay as jd
from jaxdelay.evaluate.frequency.evaluator import Frequency
from jaxdelay.evaluate.frequency.loop import power_of_two_above
from jaxdelay.model.branches import Branches

PATH = [(0, 1), (1, 2)]
GRAPHS = [PATH, [(0, 1)], [(0, 1), (0, 2), (0, 3)], [(0, 1), (1, 2), (2, 3), (0, 3), (0, 2)]]
pytestmark = pytest.mark.filterwarnings("error::jaxdelay.PrecisionWarning")


def crossings(agent, rate):
    """Each root of one mode that can reach the axis: its first delay, its period, and +1 if it goes right."""
    a = Polynomial(agent.a)
    k = rate * Polynomial(agent.k)
    mirror = Polynomial([0, -1])
    even = (a * a(mirror) - k * k(mirror)).coef[::2]
    excess = Polynomial(even)(mirror)  # |a|² - |k|², as a polynomial in ω²
    for square in excess.roots():
        if square.imag == 0 and square.real > 0:
            omega = np.sqrt(square.real)
            turn = np.angle(-k(1j * omega) / a(1j * omega)) % (2 * np.pi)
            yield turn / omega, 2 * np.pi / omega, np.sign(excess.deriv()(square.real))


def unstable_roots(agent, rate, tau):
    at_zero = np.sum((Polynomial(agent.a) + rate * Polynomial(agent.k)).roots().real > 0)
    passed = [way * np.ceil((tau - first) / period) for first, period, way in crossings(agent, rate)]
    return at_zero + 2 * sum(passed)


def lightly_damped(seed):
    """A system whose agent resonates at a round frequency, and the rates of its modes."""
    rng = np.random.default_rng(seed)
    edges = GRAPHS[rng.integers(len(GRAPHS))]
    n = np.max(edges) + 1
    omega = rng.choice([0.25, 0.5, 1, 1, 2, 2, 3, 4, 8, 10])
    damping = omega * rng.choice([1e-4, 5e-4, 1e-3, 2e-3, 1e-2])
    gain = damping * rng.choice([0.13, 0.41, 0.7, 1.1, 2.3])
    k = [(gain * omega,), (0, gain), (gain * omega, gain)][rng.integers(3)]
    rates = np.linalg.eigvalsh(jd.Network(tuple(range(n)), np.array(edges), np.ones(len(edges))).laplacian())[1:]
    return jd.System(n, edges, agent=jd.Agent((omega**2, damping, 1), k)), rates, rng.uniform(0, 7 / omega, 3)


@pytest.mark.parametrize("seed", range(24))
def test_lightly_damped_agents_lose_stability_where_a_mode_does(seed):
    system, rates, delays = lightly_damped(seed)
    firsts = [first for rate in rates for first, _, _ in crossings(system.agent, rate)]
    assert_allclose(jd.delay_margin(system), min(firsts, default=np.inf), rtol=1e-6)
    stable = [not any(unstable_roots(system.agent, rate, tau) for rate in rates) for tau in delays]
    assert np.isfinite(jd.rho_ss(system, delays)).tolist() == stable


@pytest.mark.parametrize("seed", range(8))
def test_the_stretch_stops_at_the_first_of_many_windows(seed):
    system, rates, _ = lightly_damped(seed)
    first = min((first for rate in rates for first, _, _ in crossings(system.agent, rate)), default=np.inf)
    assert_allclose(jd.delay_stretch(replace(system, latency=0.2), 0.1), first / 0.3, rtol=1e-6)


def test_a_weak_late_link_stands_any_stretch():
    # The path round it has a resistance of 2, so its loop gain is below 1 up to a weight of 1/2.
    def stretch(weight):
        return jd.delay_stretch(jd.System(3, [*PATH, (0, 2)], [1, 1, weight], [0, 0, 0.1]), 0.0)

    assert stretch(0.49) == np.inf
    # The ends' difference obeys x' = -x - 2w x(t - ℓ).
    assert_allclose(stretch(1.0), np.arccos(-1 / 2) / np.sqrt(3) / 0.1)
    assert jd.delay_stretch(jd.System(3, PATH, 1.0, 0.0), 0.0) == np.inf


def test_a_stretch_out_of_reach_is_a_lower_bound_and_says_so(monkeypatch):
    system = jd.System(2, [(0, 1)], 1.0, 0.1, own_latency=False, agent=jd.Agent.second_order(1.0, 1.5))
    stretch = jd.delay_stretch(system, 0.0)
    monkeypatch.setattr("jaxdelay.evaluate.frequency.margin.MOST_PANELS", 1)
    with pytest.warns(jd.PrecisionWarning, match="may be higher"):
        assert jd.delay_stretch(system, 0.0) < stretch < np.inf


def test_the_doubt_beside_the_margin_covers_the_error_and_is_told_once():
    follower = Frequency(jd.System(2, [(0, 1)], directed=True, leaders=[np.inf, 0]))
    answer = follower.evaluate(np.asarray(follower.margin()) * (1 - 1e-12))
    claimed = float(answer.doubt.split("relative ")[1].split(":")[0])
    assert abs(answer.value * np.pi / 2 * 1e-12 - 1) < claimed < 1e-2

    network = jd.Network((0, 1, 2), np.array(PATH), np.ones(2), latency=np.array([0.1, 0.2]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jd.analyze(network, float(jd.delay_margin(network)) * (1 - 1e-11))
    assert len(caught) == 1


def test_a_root_just_past_a_power_of_two_is_counted():
    resonant = jd.System(3, PATH, agent=jd.Agent((4, 0.002, 1), (0.002,)))
    assert state_space.growth_rate(resonant, 0.5) > 2e-4
    assert jd.rho_ss(resonant, 0.5) == np.inf
    slower = jd.System(3, PATH, agent=jd.Agent((1, 0.001, 1), (0.001,)))
    assert_allclose(jd.delay_margin(slower), min(crossings(slower.agent, 3))[0], rtol=1e-6)


def test_a_scale_is_never_rounded_down():
    scales = np.outer(2.0 ** np.arange(-20, 20), [0.99, 1, 1 + 1e-12, 1.004, 1.5])
    assert np.all(np.asarray(power_of_two_above(scales)) > scales)


@pytest.mark.parametrize("agent", [None, jd.Agent((1, 1), (1,)), jd.Agent((1, 2, 1), (0.5, 0.5))])
@pytest.mark.parametrize("own_latency", [True, False])
@pytest.mark.parametrize("directed", [True, False])
def test_removing_a_bridge_is_never_allowed(agent, own_latency, directed):
    edges = [(0, 1), (1, 2), (0, 2), (2, 3)]
    model = {"agent": agent, "own_latency": own_latency, "directed": directed}
    system = jd.System(4, edges, 0.5, 0.1, **model)
    without_chord = jd.System(4, [(0, 1), (1, 2), (2, 3)], 0.5, 0.1, **model)
    fall = state_space.rho(system, 0.05, order=12) - state_space.rho(without_chord, 0.05, order=12)
    assert_allclose(jd.link_gain(system, 0.05, [(0, 2), (2, 3)], -0.5), [fall, -np.inf], atol=1e-6)


def test_removing_the_only_late_link_frees_the_drift():
    # With no latency left, the agents' common acceleration is drift again, and no longer a root at zero.
    model = {"agent": jd.Agent.second_order(1.0, 1.5), "own_latency": False}
    triangle = jd.System(3, [*PATH, (0, 2)], 1.0, [0, 0, 0.1], **model)
    fall = state_space.rho(triangle, 0.05) - state_space.rho(jd.System(3, PATH, **model), 0.05)
    assert_allclose(jd.link_gain(triangle, 0.05, [(2, 0)], -1.0), [fall], rtol=1e-5)


def test_a_first_latency_counts_as_fresh_agents_see_it():
    evaluator = Frequency(jd.System(3, PATH, own_latency=False))
    grown = jd.System(3, [*PATH, (0, 2)], 1.0, [0, 0, 0.4], own_latency=False)
    fall = state_space.rho(evaluator.system, 0.1) - state_space.rho(grown, 0.1, order=16)
    assert_allclose(
        evaluator.gain(np.float64(0.1), Branches(np.array([(0, 2)]), np.ones(1), np.array([0.4]))), fall, 1e-5
    )


@pytest.mark.thorough
def test_two_fresh_nodes_are_stable_with_a_long_latency():
    # Their difference obeys x' = -x - x(t - ℓ) + ξ, whose variance is (1 + ℓ)/4.
    assert_allclose(jd.rho_ss(jd.System(2, [(0, 1)], 1.0, 500.0, own_latency=False), 0.0), 125.25, rtol=1e-6)


def test_fresh_nodes_lose_stability_just_past_diagonal_dominance():
    system = jd.System(2, [(0, 1)], 1.0, 5.0, own_latency=False)
    margin = float(jd.delay_margin(system))
    assert 0.5 < margin < 0.52
    assert (
        state_space.growth_rate(system, margin * 0.9999, 16) < 0 < state_space.growth_rate(system, margin * 1.0001, 16)
    )
    assert jd.rho_ss(system, 0.52) == np.inf


def test_doubts_come_as_data_and_plain_values_are_silent():
    evaluator = Frequency(jd.System(2, [(0, 1)], 1.0, 0.0))
    brink = np.float64(np.pi / 4 * (1 - 1e-13))
    answer = evaluator.evaluate(brink)
    assert answer.doubt
    assert evaluator.value(brink) == answer.value
    assert not evaluator.evaluate(np.float64(0.1)).doubt
    assert not evaluator.find_margin().doubt


def test_no_links_no_delays_and_no_changes():
    path = jd.System(3, PATH, 1.0, 0.1)
    assert jd.rho_ss(jd.System(3, [], directed=True), 0.1) == np.inf
    assert jd.delay_margin(jd.System(3, [], directed=True)) == 0
    assert jd.rho_ss(path, np.zeros(0)).shape == jd.sensitivity(path, 0.1, []).shape == (0,)
