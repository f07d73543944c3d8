"""The control effort, and noisy sensors, where the network has modes."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import state_space
from second_moments import moments

import jaxdelay as jd

from sparse_stages import in_stages

KARATE = jd.read_network("karate")
SMALL = jd.System(4, [(0, 1), (1, 2), (2, 3), (0, 2)], [1.0, 3.0, 0.5, 2.5])


def effort_by_modes(network, tau):
    values = np.linalg.eigvalsh(network.laplacian())[1:]
    return np.sum(values * np.cos(tau * values) / (2 - 2 * np.sin(tau * values)))


@pytest.mark.parametrize("tau", [0, 1e-9, 1e-5, 0.04, 0.086])
def test_the_effort_is_each_modes_variance_times_its_gain_squared(tau):
    assert jd.control_effort(KARATE, tau) == pytest.approx(effort_by_modes(KARATE, tau), rel=1e-8)


def test_an_unstable_network_has_no_finite_effort():
    assert jd.control_effort(KARATE, np.array([0.04, 0.09]))[1] == math.inf


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"packet_loss": 0.2},
        {"sensor_noise": 0.4},
        {"leaders": np.array([math.inf, 0, 0, 0.5]), "sensor_noise": 0.4},
    ],
    ids=lambda model: "-".join(model),
)
def test_with_a_period_it_is_that_of_the_command_as_applied(model):
    system = replace(SMALL, period=0.05, **model)
    noise = np.array([1, 2, 0.5, 1])
    rho, effort, _ = moments(system, 0.1, noise=noise)
    assert jd.rho_ss(system, 0.1, noise=noise) == pytest.approx(rho)
    assert jd.control_effort(system, 0.1, noise=noise) == pytest.approx(effort)


@pytest.mark.parametrize("agent", [None, jd.Agent.second_order(0.5, 0.7, 0.2)], ids=["first order", "second order"])
def test_in_continuous_time_sensors_are_more_noise_and_their_white_part_is_no_effort(agent):
    system = replace(SMALL, agent=agent, sensor_noise=0.4)
    heard = np.bincount(np.ravel(SMALL.edges), np.repeat(np.square(SMALL.weights), 2))
    noise = np.sqrt(1 + heard * 0.4**2 * np.sum(np.square(system.agent.k)))
    perfect = replace(system, sensor_noise=0.0)
    assert jd.rho_ss(system, 0.02) == pytest.approx(state_space.rho(perfect, 0.02, noise=noise), rel=1e-6)
    coarse, fine = (moments(replace(perfect, period=period), 0.02, noise=noise)[1] for period in (0.002, 0.001))
    assert jd.control_effort(system, 0.02) == pytest.approx(2 * fine - coarse, rel=1e-3)


@pytest.mark.parametrize("evaluator", ["dense", pytest.param("sparse", marks=pytest.mark.thorough)])
def test_the_best_weights_under_a_price_on_the_effort_are_proven(evaluator):
    with in_stages():
        design = jd.reweight(KARATE, 0.04, budget=math.inf, effort_weight=0.1, evaluator=evaluator)
    assert design.status == "optimal"
    assert design.lower_bound <= 16.4393829 == pytest.approx(design.after, rel=2e-6)
    assert design.control_effort == pytest.approx(effort_by_modes(design.network, 0.04), rel=1e-6)
    assert design.rho_ss + 0.1 * design.control_effort == pytest.approx(design.after)


@pytest.mark.thorough
def test_the_sdp_finds_the_same_weights():
    ring = jd.read_network("ring:6")
    by_sdp, by_default = (jd.reweight(ring, 0.04, effort_weight=0.3, **way) for way in ({"method": "sdp"}, {}))
    assert by_sdp.after == pytest.approx(by_default.after, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:rho_ss is an estimate")
@pytest.mark.parametrize("tau", [1e-4, 0.04])
def test_probes_estimate_the_effort_as_well_as_they_do_the_variance(tau):
    analysis = jd.analyze(KARATE, tau, evaluator="estimate")
    assert analysis.control_effort == pytest.approx(effort_by_modes(KARATE, tau), rel=5e-3)


def test_sensors_limit_the_best_weights_and_the_bound_is_that_without_them():
    design = jd.reweight(KARATE, 0.04, budget=math.inf, sensor_noise=0.5)
    assert design.after == pytest.approx(13.4505343, rel=1e-6)
    assert design.lower_bound == pytest.approx(jd.reweight(KARATE, 0.04, budget=math.inf).after, rel=1e-4)


@pytest.mark.parametrize("gain", [math.inf, 0.8])
@pytest.mark.parametrize("noise", [None, np.array([1.4, 1.3, 1.4, 0.5, 1])], ids=["even", "uneven"])
@pytest.mark.parametrize("objective", ["total", "worst-failure", "worst-leader"])
def test_the_best_leaders_under_a_price_on_the_effort_are_those_of_every_choice(objective, noise, gain):
    edges = np.array([(0, 1), (1, 2), (1, 3), (0, 2), (0, 3), (3, 4), (2, 4)])
    weights = np.array([0.5, 1.3, 1.1, 0.7, 1.2, 2.0, 0.3])

    def value(nodes, kept=slice(None)):
        leaders = np.where(np.isin(range(5), nodes), gain, 0)
        rho, effort, _ = moments(
            jd.System(5, edges[kept], weights[kept], leaders=leaders, period=0.04), 0.04, noise=noise
        )
        return rho + 0.3 * effort

    def worst(nodes):
        without_a_leader = [value([node]) for node in nodes]
        without_a_link = [value(nodes, np.arange(len(edges)) != link) for link in range(len(edges))]
        without_a_branch = without_a_link + without_a_leader * (gain < math.inf)
        return max({"worst-failure": without_a_branch, "worst-leader": without_a_leader}.get(objective, [value(nodes)]))

    settings = {"gain": gain, "noise": noise, "objective": objective, "period": 0.04, "effort_weight": 0.3}
    design = jd.pin(jd.System(5, edges, weights), 0.04, 2, method="exhaustive", **settings)
    chosen = list(design.leaders)
    assert design.after == pytest.approx(worst(chosen))
    assert design.after <= min(map(worst, itertools.combinations(range(5), 2))) * (1 + 1e-9)
