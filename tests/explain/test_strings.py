"""The string gain, against a dense scan of the frequencies and the growth of the variance along a long chain."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

TRUCK = jd.Agent.second_order(1, 1).with_lag(0.2)


def chain(n, weights=1.0, **parts):
    return jd.Network(
        range(n), [(i, i + 1) for i in range(n - 1)], np.broadcast_to(weights, n - 1), directed=True, **parts
    )


def scanned(agent, tau, weight=1.0, lag=0.0, feed=0.0):
    s = 1j * np.linspace(0, 12, 600_001)
    a, k = (np.polyval(np.array(each)[::-1], s) for each in (agent.a, agent.k))
    return abs(weight * k / (a + k * np.exp(-s * tau) * (weight * np.exp(-s * lag) + feed))).max()


def is_warned(analysis):
    return any("string is unstable, though" in note for note in analysis.notes)


@pytest.mark.parametrize("leaders", [[0], None, {0: 0.5}])
@pytest.mark.parametrize("n", [2, 3, 10])
def test_a_chain_of_any_length_is_judged_by_its_gain(n, leaders):
    analysis = jd.analyze(chain(n), 0.05, agent=TRUCK, leaders=leaders)
    assert analysis.string_gain == pytest.approx(scanned(TRUCK, 0.05), rel=1e-8)
    assert is_warned(analysis)


def test_the_variance_grows_by_nearly_its_square():
    analysis = jd.analyze(chain(20), 0.05, agent=TRUCK, leaders=[0])
    growth = (analysis.variance[-1] / analysis.variance[-2]) ** 0.5
    assert 0.98 * analysis.string_gain < growth < analysis.string_gain


def test_the_worst_link_counts_with_its_latency_and_feed():
    network = chain(4, [1.0, 0.4, 2.0], latency=np.array([0.0, 0.05, 0.2]))
    leaders = {0: np.inf, 2: 0.3}
    late = max(scanned(TRUCK, 0.05), scanned(TRUCK, 0.05, 0.4, 0.05, 0.3), scanned(TRUCK, 0.05, 2.0, 0.2))
    fresh = max(scanned(TRUCK, 0.05), scanned(TRUCK, 0.05, 0.4, 0.0, 0.3), scanned(TRUCK, 0.05, 2.0))
    assert jd.analyze(network, 0.05, agent=TRUCK, leaders=leaders).string_gain == pytest.approx(late, rel=1e-7)
    assert jd.analyze(network, 0.05, agent=TRUCK, leaders=leaders, own_latency=False).string_gain == pytest.approx(
        fresh
    )


def test_first_order_agents_amplify_past_half_a_time_constant():
    assert jd.analyze(chain(5), 0.49).string_gain == pytest.approx(1, abs=1e-12)
    assert not is_warned(jd.analyze(chain(5), 0.49))
    assert is_warned(jd.analyze(chain(5), 0.51))
    assert jd.analyze(chain(3), 1.56).string_gain == pytest.approx(scanned(jd.Agent((0, 1), (1,)), 1.56), rel=1e-5)
    assert jd.analyze(chain(3), 1.6).string_gain == np.inf


def test_the_unit_of_time_changes_nothing():
    slow = jd.Agent.second_order(1e-8, 1e-4).with_lag(2e3)
    assert jd.analyze(chain(3), 500, agent=slow, leaders=[0]).string_gain == pytest.approx(scanned(TRUCK, 0.05))


def test_the_best_gains_do_not_hide_it():
    analysis = jd.analyze(chain(5), 0.05, agent=TRUCK, leaders=[0])
    tuned = jd.Agent(TRUCK.a, analysis.best_gains[:2])
    assert any("best gains" in note and f"{scanned(tuned, 0.05):.3g}" in note for note in analysis.notes)
    assert is_warned(jd.analyze(chain(5), 0.05, agent=tuned, leaders=[0]))


def test_other_networks_have_none_and_go_by_their_variances():
    ring = jd.read_network(nx.cycle_graph(4, nx.DiGraph), directed=True)
    for network in (ring, replace(chain(4), directed=False)):
        assert jd.analyze(network, 0.05).string_gain is None
    forked = jd.read_network(nx.DiGraph([*nx.path_graph(12).edges, (1, 12)]), directed=True)
    analysis = jd.analyze(forked, 0.05, agent=TRUCK, leaders=[0])
    assert analysis.string_gain is None
    assert is_warned(analysis)


def test_gaps_are_the_pairs_along_the_links():
    both_ways = jd.Network("abc", [(0, 1), (1, 0), (2, 1)], [1.0] * 3, directed=True)
    np.testing.assert_array_equal(jd.gap_output(both_ways), jd.pair_output(both_ways, [("a", "b"), ("c", "b")]))
    with pytest.raises(jd.InputError, match="needs the links"):
        jd.gap_output(3)
