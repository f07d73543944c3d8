"""Sampled updates and lost packets, against the second moments of the stacked past states."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdelay as jd

from oracles import sampled_covariance

EDGES = np.array([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])
WEIGHTS = np.array([1.0, 0.5, 2.0, 1.5, 0.7])
LEADERS = np.array([0, 0.8, 0, np.inf])
NOISE = np.array([1.0, 0.0, 2.0, 0.5])
PERIOD = 0.05
each_model = pytest.mark.parametrize(("leaders", "loss"), [(None, 0.0), (LEADERS, 0.0), (None, 0.3), (LEADERS, 0.3)])


def expected(system, periods, noise=None):
    sigma = sampled_covariance(
        4, EDGES, np.asarray(system.weights), float(system.period), periods, system.packet_loss, system.leaders, noise
    )
    return np.inf if sigma is None else np.trace(sigma)


@each_model
def test_values_and_margin(leaders, loss):
    system = jd.System(4, EDGES, 2 * WEIGHTS, leaders=leaders, period=PERIOD, packet_loss=loss)
    exact = np.array([expected(system, periods) for periods in range(7)])
    assert np.isinf(exact[-1])
    # A delay between two ticks waits for the next.
    assert_allclose(jd.rho_ss(system, PERIOD * np.array([0, 0.2, 2, 2.5, 4, 4.01, 6])), exact, rtol=1e-9)
    assert_allclose(jd.delay_margin(system), PERIOD * (np.isfinite(exact).sum() - 1))


@pytest.mark.parametrize("loss", [0.0, 0.3])
def test_covariance_and_what_a_link_does(loss):
    system = jd.System(4, EDGES, WEIGHTS, leaders=LEADERS, period=PERIOD, packet_loss=loss)
    sigma = sampled_covariance(4, EDGES, WEIGHTS, PERIOD, 2, loss, LEADERS, NOISE)
    assert_allclose(jd.covariance(system, 0.1, noise=NOISE), sigma, atol=1e-11)

    def changed(amount):
        return np.array([expected(replace(system, weights=WEIGHTS + amount * unit), 2) for unit in np.eye(5)])

    assert_allclose(jd.link_gain(system, 0.1, EDGES, -0.4), expected(system, 2) - changed(-0.4), atol=1e-10)
    assert_allclose(jd.sensitivity(system, 0.1, EDGES), (changed(1e-5) - changed(-1e-5)) / 2e-5, atol=1e-8)


def test_derivatives_in_the_loss_and_the_gains_where_eigenvalues_repeat():
    def value(loss, gain, oracle=False):
        system = jd.System(4, EDGES, 1.0, leaders=gain * np.ones(4), period=PERIOD, packet_loss=loss)
        return expected(system, 1) if oracle else jd.rho_ss(system, PERIOD)

    slopes = [(value(0.2 + a, 1 + b, True) - value(0.2 - a, 1 - b, True)) / 2e-5 for a, b in 1e-5 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(value, (0, 1)))(0.2, 1.0), slopes, rtol=1e-7)


def test_a_stable_mean_with_an_unbounded_variance_is_unstable():
    lossy = jd.System(4, EDGES, 10 * WEIGHTS, period=PERIOD, packet_loss=0.3)
    assert expected(replace(lossy, weights=7 * WEIGHTS, packet_loss=0.0), 0) < expected(lossy, 0) == np.inf
    assert np.isinf(jd.rho_ss(lossy, np.zeros(7))).all()


def test_long_delays_tend_to_continuous_time():
    system = jd.System(4, EDGES, WEIGHTS)
    for periods in (10, 63, 64, 65, 1000, 10**6):
        period = 0.2 / (periods + 0.5)
        sampled = jd.rho_ss(replace(system, period=period), np.full(7, periods * period))
        assert_allclose(sampled, jd.rho_ss(system, np.full(7, 0.2)), rtol=1 / periods**2 + 1e-12)


@pytest.mark.parametrize("periods", [0, 1, 3])
def test_the_settling_rate_is_that_of_the_slowest_root(periods):
    for scale in (0.2, 3.0):
        system = jd.System(4, EDGES, scale * WEIGHTS, period=PERIOD)
        values = np.linalg.eigvalsh(jd.laplacian(4, EDGES, scale * WEIGHTS))[1:]
        roots = [np.roots(np.polyadd(np.r_[1, -1, np.zeros(periods)], PERIOD * value)) for value in values]
        assert_allclose(jd.settling_rate(system, periods * PERIOD), -np.log(np.abs(roots).max()) / PERIOD, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"period": 0.0}, "above zero"),
        ({"packet_loss": 0.1}, "needs a period"),
        ({"period": 0.1, "packet_loss": 1.0}, "below 1"),
        ({"period": 0.1, "physical": ([(0, 1)], [1.0])}, "physical layer"),
        ({"link_loss": 0.1}, "needs a period"),
        ({"period": 0.1, "link_loss": 1.0}, "below 1"),
        ({"period": 0.1, "link_loss": -0.1}, "from 0"),
        ({"sensor_noise": -0.1}, r"zero or more.*d.*h"),
        ({"sensor_noise": [0.1, 0.2]}, "2 levels, and the agent has 1 gain; give one"),
    ],
)
def test_mistakes_are_named(model, words):
    with pytest.raises(jd.InputError, match=words):
        jd.System(4, EDGES, **model)


@pytest.mark.parametrize(("period", "periods"), [(0.1, 3), (1 / 30, 7), (1 / 60, 9), (0.007, 11)])
def test_times_in_float32_count_as_many_periods(period, periods):
    edges = [(0, 1), (1, 2)]
    network = jd.Network(range(3), edges, [1.0, 0.5])
    expected = np.trace(sampled_covariance(3, edges, network.weights, period, periods))
    tau = periods * period
    narrow = np.float32
    for delay, step in [(narrow(tau), period), (tau, narrow(period)), (periods * narrow(period), narrow(period))]:
        assert jd.analyze(network, delay, period=step).rho_ss == pytest.approx(expected, rel=1e-6)
        assert jd.rho_ss(jd.System.from_network(network, period=step), delay) == pytest.approx(expected, rel=1e-6)
        with_room = jd.rescale(network, delay, period=step, headroom=2)
        assert with_room.after == pytest.approx(jd.rescale(network, tau, period=period, headroom=2).after, rel=1e-6)
    assert jd.analyze(network, tau * (1 + 1e-9), period=period).rho_ss > 1.001 * expected


def test_a_headroom_in_float32_counts_as_many_periods():
    network = jd.read_network("ring:5")
    narrow, wide = (jd.rescale(network, 0.25, period=0.05, headroom=room) for room in (np.float32(1.2), 1.2))
    assert narrow.after == pytest.approx(wide.after)


def test_second_derivatives_under_loss():
    edges = [(0, 1), (1, 2), (0, 2)]
    weights = np.array([1.0, 2.5, 0.5])

    def rho(scale):
        system = jd.System(3, edges, scale * weights, period=0.06, packet_loss=0.3)
        # JAX hoists this out of the caller's loop, as it does its parts out of the evaluator's own.
        return jax.lax.map(lambda share: share * jd.rho_ss(system, 0.1), np.array([0.3, 0.7])).sum()

    values = [np.trace(sampled_covariance(3, edges, scale * weights, 0.06, 2, 0.3)) for scale in (0.999, 1, 1.001)]
    assert jax.jit(jax.hessian(rho))(1.0) == pytest.approx(np.diff(values, 2)[0] / 1e-6, rel=1e-4)
