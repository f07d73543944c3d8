"""Strings with a headway, and simulations of plants."""

import math

import networkx as nx
import numpy as np
import pytest
import state_space

import jaxdelay as jd

CHAIN = jd.read_network(nx.path_graph(4, nx.DiGraph), directed=True)
LAGS = np.array([0.3, 0.5, 0.2, 0.4])
S = 1j * np.geomspace(1e-3, 1e2, 200_000)[:, None]


def by_a_scan(headway, velocity, tau):
    k = (0.5 + velocity * S) * np.exp(-S * tau)
    return abs(k / (S**2 * (1 + LAGS[None, 1:] * S) + k * (1 + headway * S))).max()


def platoon(headway, velocity, tau):
    agent = jd.Agent.second_order(0.5, velocity).with_lag(LAGS).with_headway(headway)
    return jd.analyze(CHAIN, tau, leaders=[0], agent=agent)


@pytest.mark.parametrize("headway", [0.0, 0.7, np.array([0.0, 1.2, 0.3, 0.8])], ids=["none", "one", "each"])
def test_the_string_gain_takes_each_agents_own_headway_and_lag(headway):
    followers = headway[None, 1:] if np.ndim(headway) else headway
    assert platoon(headway, 0.8, 0.1).string_gain == pytest.approx(by_a_scan(followers, 0.8, 0.1), rel=1e-6)


@pytest.mark.parametrize(("velocity", "tau"), [(0.8, 0.1), (0.3, 0.25), (0.0, 0.35)])
def test_the_least_headway_is_enough_and_no_less_is(velocity, tau):
    least = platoon(0.0, velocity, tau).least_headway
    assert least >= math.sqrt(2 / 0.5) * (1 - 1e-5)  # which the lowest frequencies ask for
    assert all(by_a_scan(headway, velocity, tau) > 1 for headway in np.linspace(0, min(least * 0.99, 6), 12))
    if least < math.inf:
        assert by_a_scan(least, velocity, tau) <= 1 + 1e-9
        cured = platoon(least, velocity, tau)
        assert cured.stable
        assert not any("string is unstable" in note for note in cured.notes)


def test_no_headway_is_named_where_it_would_be_neutral():
    analysis = jd.analyze(CHAIN, 0.1, leaders=[0], agent=jd.Agent.second_order(1, 1))
    assert analysis.least_headway is None
    assert any("once the agents have a lag" in note for note in analysis.notes)


def test_a_note_tells_why_a_headway_needs_a_leader():
    analysis = jd.analyze(CHAIN, 0.1, agent=jd.Agent.second_order(0.5, 0.8).with_lag(0.2).with_headway(2))
    assert not analysis.stable
    assert any("make the head a leader" in note for note in analysis.notes)


@pytest.mark.thorough
def test_the_best_gains_keep_the_masses_and_the_headway():
    def agent(position, velocity):
        return jd.Agent.second_order(position, velocity, 0.2, 1 + LAGS).with_lag(0.2).with_headway(0.5)

    gains = jd.analyze(CHAIN, 0.1, leaders=[0], agent=agent(0.5, 0.8)).best_gains
    tuned = jd.System.from_network(CHAIN, agent=agent(*gains[:2]), leaders=[np.inf, 0, 0, 0])
    assert gains.rho_ss == pytest.approx(state_space.rho(tuned, 0.1), rel=1e-5)
    assert gains.rho_ss < jd.rho_ss(tuned.changed(agent=agent(0.5, 0.8)), 0.1)


@pytest.mark.parametrize("seed", [17, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in (2, 11, 280, 339))])
def test_a_simulation_agrees_with_the_state_space_model(seed):
    system = state_space.random_plant(seed)
    expected = state_space.rho(system, 0.03, order=14)
    simulation = jd.simulate(system, 0.03, error=0.015)
    assert expected < math.inf
    assert abs(simulation.estimate - expected) < 4 * simulation.standard_error


def test_a_simulation_takes_every_part_of_a_plant_at_once():
    agent = jd.Agent.second_order(0.5, 1, 1.0, 1 + LAGS).with_lag(LAGS).with_headway(LAGS[::-1])
    system = jd.System(4, [(0, 1), (2, 3)], agent=agent, physical=([(1, 2), (0, 3)], 1.5), output_derivative=1)
    simulation = jd.simulate(system, 0.1, error=0.01)
    assert abs(simulation.estimate - state_space.rho(system, 0.1)) < 4 * simulation.standard_error
