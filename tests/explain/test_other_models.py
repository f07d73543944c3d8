"""Latencies, directions and second-order agents, through every question."""

import dataclasses
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad

import jaxdelay as jd

EDGES = np.array([(0, 1), (1, 2), (2, 0), (2, 3)])
LATE = jd.Network("abcd", EDGES, [1.0, 1.5, 0.7, 1.2], latency=[0.02, 0.2, 0.1, 0.15])
ONE_WAY = dataclasses.replace(LATE, edges=EDGES, directed=True)
PLATOON = {"own_latency": False, "agent": jd.Agent.second_order(0.5, 1.0, 1.0)}


def variances(network, tau, own_latency=True, agent=None):
    """Each node's variance, by a fixed rule over frequencies. The tail is that of the agent alone."""
    a, k = ((0, 1), (1,)) if agent is None else (agent.a, agent.k)
    u, weights = np.polynomial.legendre.leggauss(12)
    ends = np.r_[np.linspace(0, 10, 41), np.linspace(12, 1000, 300)]
    halves = np.diff(ends)[:, None] / 2
    s, weights = 1j * (ends[:-1, None] + halves * (u + 1)[None]).ravel(), (halves * weights[None]).ravel()
    L = np.zeros((len(s), 4, 4), complex)
    for ends, weight, lag in zip(network.edges, network.weights, network.latency, strict=True):
        for j, i in [ends] if network.directed else [ends, ends[::-1]]:
            L[:, i, i] += weight * np.exp(-s * (tau + lag * own_latency))
            L[:, i, j] -= weight * np.exp(-s * (tau + lag))
    own, heard = (np.polyval(each[::-1], s)[:, None, None] for each in (a, k))
    power = np.sum(np.abs((np.eye(4) - 1 / 4) @ np.linalg.inv(own * np.eye(4) + heard * L)) ** 2, axis=2)
    return (weights @ power + (agent is None) * 0.75 / 1000) / np.pi


@pytest.mark.parametrize(("network", "model"), [(LATE, {}), (LATE, {"own_latency": False}), (ONE_WAY, PLATOON)])
def test_the_analysis_equals_a_plain_integral(network, model):
    def rho(tau=0.1, extra=0.0):
        return variances(dataclasses.replace(network, weights=network.weights + extra), tau, **model).sum()

    analysis = jd.analyze(network, 0.1, **model)
    assert analysis.variance == pytest.approx(variances(network, 0.1, **model), rel=1e-5)
    assert analysis.rho_ss == pytest.approx(rho(), rel=1e-5)
    assert analysis.sensitivity == pytest.approx(
        [(rho(extra=e) - rho(extra=-e)) / 2e-4 for e in 1e-4 * np.eye(4)], 1e-3
    )
    assert analysis.delay_slope == pytest.approx((rho(0.1001) - rho(0.0999)) / 2e-4, rel=5e-3)
    assert (analysis.rho_tilde, analysis.settling_rate, analysis.eigenvalues) == (None,) * 3
    assert 0 <= analysis.hard_limit < analysis.rho_ss
    assert analysis.advice["grow"].can_help is None
    drawn = jd.plot.network(network, 0.1, ax=Figure().subplots(), **model).collections[-1].get_array()
    np.testing.assert_allclose(drawn, np.sort(analysis.variance))


@pytest.mark.parametrize(("latency", "damping"), [(None, 0), (None, 30), ([0.06], 1)])
def test_the_best_gains_beat_their_neighbours(latency, damping):
    def rho(position, velocity):
        """Two agents have one mode, of eigenvalue 2."""

        def power(w):
            return abs(1j * w * damping - w * w + 2 * (position + 1j * w * velocity) * np.exp(-0.1j * w)) ** -2

        return quad(power, 0, 5000, points=[3, 10, 30, 100], limit=500)[0] / np.pi

    pair, agent = jd.Network("ab", [(0, 1)], [1], latency=latency), jd.Agent.second_order(1000, 1, damping)
    analysis = jd.analyze(pair, 0.04 if latency else 0.1, agent=agent, headroom=0)
    position, velocity, best, *_ = analysis.best_gains
    assert not analysis.stable
    assert best == pytest.approx(rho(position, velocity), rel=1e-5)
    assert all(rho(position * p, velocity * v) > best for p, v in [(1.01, 1), (0.99, 1), (1, 1.01), (1, 0.99)])


def test_a_comparison_heeds_latencies_and_directions():
    comparison = jd.compare({"mutual": LATE, "one-way": ONE_WAY})
    ((tau, value, *order),) = comparison.crossovers
    assert [variances(each, tau).sum() for each in (LATE, ONE_WAY)] == pytest.approx([value, value], rel=1e-4)
    assert order == ["mutual", "one-way"]
    assert comparison.sufficient_interval("mutual", "one-way") is None
    with pytest.raises(jd.InputError, match="not offered with"):
        jd.crossover_interval(LATE, ONE_WAY)


@pytest.mark.parametrize(("network", "model"), [(LATE, {}), (ONE_WAY, PLATOON)])
@pytest.mark.usefixtures("optimised")
@pytest.mark.thorough
def test_the_simulator_meets_the_integral(network, model):
    run = jd.simulate(network, "60%", error=0.015, **model)
    assert run.rho_ss == pytest.approx(variances(network, run.tau, **model).sum(), rel=1e-5)
    assert abs(run.estimate - run.rho_ss) < 3 * run.standard_error < 0.05 * run.rho_ss


def test_the_command_tells_a_drift_from_a_delay_past_the_margin(cli, tmp_path):
    (tmp_path / "chain.csv").write_text("source,target,lag\na,b,100\nb,c,200\n")
    words = ("analyze", tmp_path / "chain.csv", "--directed", "--latency", "lag:ms", "--second-order", "1,2")
    assert "without bound" in cli(*words, "--tau", "10%", "--fresh-own-state")[1]
    result = json.loads(cli(*words[:-2], "--tau", "10%", "--json")[1])
    assert sorted(link["latency"] for link in result["top_links"]) == [0.1, 0.2]
    result = json.loads(cli("analyze", "ring:3", *words[-2:], "--tau", "0.1", "--json")[1])
    assert result["best_gains"]["rho_ss"] < result["rho_ss"]
