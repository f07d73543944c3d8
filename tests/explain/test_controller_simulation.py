"""Simulations of sampled agents with lossy links and noisy sensors, which use no formula for what they estimate."""

import pytest
from second_moments import moments, random_controller

import jaxdelay as jd

RADIO = jd.read_network("ring:5", latency="1ms..60ms").with_link_loss([0.1, 0.5, 0.3, 0, 0.4])
DRONE = jd.Agent.second_order(2, 2)


def assert_agrees(run, rho, effort, has_period=True):
    assert abs(run.estimate - rho) < 4 * run.standard_error < 0.1 * rho
    if has_period:
        assert run.effort_estimate == pytest.approx(effort, rel=0.05)


def test_a_swarm_behaves_as_its_second_moments_say():
    model = {"agent": DRONE, "period": 0.05, "packet_loss": 0.1, "sensor_noise": (0.3, 0.1)}
    run = jd.simulate(RADIO, 0.05, noise=0.5, error=0.015, **model)
    assert_agrees(run, *moments(jd.System.from_network(RADIO, **model), 0.05, noise=[0.5] * 5)[:2])


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [1, 2, 3, 5, 8, 9])
@pytest.mark.parametrize("period", [0.05, None])
def test_any_controller_behaves_as_computed(seed, period):
    system = random_controller(seed, period=period)
    run = jd.simulate(system, 0.07, error=0.015)
    assert run.stable
    assert_agrees(run, run.rho_ss, run.control_effort, period is not None)
