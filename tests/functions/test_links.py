import jax
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.model.measure import Z_STAR

from oracles import dense, margin, random_graph, random_output, rho, with_link

PAIRS = np.transpose(np.triu_indices(8, 1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("output", [None, random_output(2, 8)])
def test_gain_equals_recomputing(seed, output):
    L = dense(random_graph(8, 10, seed, decades=1))
    tau = 0.85 * margin(L)
    present = -L[PAIRS[:, 0], PAIRS[:, 1]]
    weights = np.where(present > 0, -present, 1.5)
    expected = [
        rho(L, tau, output) - rho(with_link(L, *e, w), tau, output) for e, w in zip(PAIRS, weights, strict=True)
    ]
    assert np.isneginf(expected).any()
    np.testing.assert_allclose(jd.link_gain(L, tau, PAIRS, weights, output=output), expected, rtol=1e-8, atol=1e-12)


def test_bridges_are_told_apart_over_ten_decades():
    graph = random_graph(30, 36, seed=1, decades=10)
    edges, weights = np.array(graph.edges), np.array([w for *_, w in graph.edges(data="weight")])
    bridges = set(map(frozenset, nx.bridges(graph)))
    gains = jd.link_gain(dense(graph), 0.0, edges, -weights)
    assert np.isneginf(gains).tolist() == [frozenset(edge) in bridges for edge in edges.tolist()]


def test_stability_weight_is_the_edge_of_stability():
    L = dense(random_graph(8, 12, 0))
    tau = 0.6 * margin(L)
    for pair, weight in zip(PAIRS, jd.stability_weight(L, tau, PAIRS).tolist(), strict=True):
        assert margin(with_link(L, *pair, weight)) == pytest.approx(tau, rel=1e-10)
    assert np.isposinf(jd.stability_weight(L, 0.0, PAIRS)).all()
    assert (jd.stability_weight(L, 2 * tau, PAIRS) == 0).all()
    assert np.isposinf(jd.sensitivity(L, 2 * tau, PAIRS)).all()
    assert np.isneginf(jd.link_gain(L, 2 * tau, PAIRS, 1.0)).all()


@pytest.mark.parametrize("share", [0, 0.5])
def test_no_weight_beats_the_gain_bound(share):
    L, output = dense(random_graph(8, 12, 1)), random_output(2, 8)
    tau = share * margin(L)
    gains = jax.vmap(lambda w: jd.link_gain(L, tau, PAIRS, w, output=output, measure="surrogate"))
    best, bound = gains(np.geomspace(1e-3, 1e7, 200)).max(axis=0), jd.gain_bound(L, tau, PAIRS, output=output)
    assert (best <= bound).all()
    assert np.allclose(best, bound, rtol=1e-5) == (share == 0)


def test_no_link_hurts_in_the_monotone_range():
    graph = nx.path_graph(8)
    L, absent = dense(graph), list(nx.non_edges(graph))
    assert jd.monotone_range(L, absent, 1.0, k=2) == pytest.approx(Z_STAR / 8)
    tau = float(jd.monotone_range(L, absent, 1.0))
    assert tau == pytest.approx(Z_STAR / 14)
    for pair in np.random.default_rng(0).permutation(absent):
        assert rho(with_link(L, *pair, 1), tau) < rho(L, tau)
        L = with_link(L, *pair, 1)


def test_example_1():
    L = jd.laplacian(6, [[0, 1], [0, 4], [1, 2], [1, 4], [1, 5], [2, 3], [3, 4]])
    assert jd.link_gain(L, 0.235, [[0, 2]], 1.0) > 0
    assert jd.link_gain(L, 0.19, [[1, 3]], 1.0) > 0 > jd.link_gain(L, 0.21, [[1, 3]], 1.0)


def test_bad_values_under_jit_give_no_plausible_number():
    ring, edges = jd.read_network("ring:6"), np.array([[0, 3], [3, 6], [-1, 2]])
    assert np.isfinite(jax.jit(jd.link_gain)(ring, 0.1, edges, 1.0)).tolist() == [True, False, False]
    assert jax.jit(lambda edges: jd.greedy(ring, 0.1, edges, 1.0, 3).order)(edges).tolist() == [0, -1, -1]
    assert jax.jit(lambda edges: jd.rho_ss(jd.laplacian(6, edges), 0.1))(ring.edges - 1) == np.inf
    assert jax.jit(lambda tau: jd.hard_limit(6, tau))(np.array([-1, np.nan])).tolist() == [np.inf] * 2
