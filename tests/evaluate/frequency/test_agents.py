"""Agents as people write them, and at a lag of zero."""

import jax
import numpy as np
import pytest
import state_space
from numpy.polynomial import Chebyshev, Polynomial

import jaxdelay as jd


def test_polynomials_are_read_as_what_they_are():
    expected = jd.Agent((0.0, 0.5, 2.0), (1.0, 3.0))
    assert jd.Agent(np.poly1d([2, 0.5, 0]), np.poly1d([3, 1])) == expected
    assert jd.Agent(Polynomial([0, 0.5, 2]), Polynomial([1, 3])) == expected
    shifted = jd.Agent(Polynomial([0, 0.5, 2]).convert(domain=[0, 4]), Polynomial([1, 3]).convert(kind=Chebyshev))
    np.testing.assert_allclose(shifted.a + shifted.k, expected.a + expected.k, atol=1e-12)


@pytest.mark.parametrize(
    "agent", [jd.Agent((0, 1), (1,)), pytest.param(jd.Agent.second_order(1.0, 1.5), marks=pytest.mark.thorough)]
)
def test_a_traced_lag_of_zero_has_the_value_without_one_and_the_slope_from_above(agent):
    def system(lag):
        return jd.System(3, [(0, 1), (1, 2)], [1.0, 0.6], agent=agent.with_lag(lag))

    value, slope = jax.jit(jax.value_and_grad(lambda lag: jd.rho_ss(system(lag), 0.15)))(0.0)
    without, near, further = (state_space.rho(system(lag), 0.15) for lag in (0, 1e-5, 2e-5))
    assert value == pytest.approx(without, rel=1e-6)
    assert slope == pytest.approx((4 * near - 3 * without - further) / 2e-5, rel=1e-4)


def test_paths_with_a_traced_lag_of_zero_are_those_without_one():
    def mean_square(lag):
        agent = jd.Agent.second_order(1.0, 1.5).with_lag(lag)
        settings = {"step": 0.05, "steps": 20, "agent": agent, "initial": [1.0, 0, -2]}
        return jd.simulate_paths(jax.random.key(0), 3, [(0, 1), (1, 2)], 1.0, 0.15, **settings).mean_square

    np.testing.assert_allclose(jax.jit(mean_square)(0.0), mean_square(0.0))
