"""Input at the edges: weights decades apart, negative eigenvalues, labels, and odd types."""

import warnings

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO

import jaxdelay as jd

from oracles import dense, frequency_integral, rho, with_link

PATH = [(0, 1), (1, 2), (2, 3)]
INDEFINITE = with_link(dense(nx.complete_graph(5)), 0, 1, -5)
LABELLED = jd.Network.from_networkx(nx.Graph([("b", "a"), ("a", "c")]))


@pytest.mark.parametrize("heavy", [1e8, 1e14])
def test_weights_decades_apart_are_right(heavy):
    network = jd.Network(range(4), PATH, [1, heavy, 1])
    exact = (3 + 4 / heavy + 3) / 8  # the resistances between all pairs, over 2n
    assert jd.rho_ss(network, 0.0) == pytest.approx(exact, rel=1e-6)
    assert jd.analyze(network, 0).rho_ss == pytest.approx(exact, rel=1e-6)
    assert jd.grow(network, 0, 0).before == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("faint", [3e-6, 1e-5, 1e-4])
def test_a_faint_cut_in_float32_is_right_or_warns(faint):
    L = with_link(dense(nx.disjoint_union(nx.complete_graph(9), nx.complete_graph(9))), 0, 9, faint)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = jd.rho_ss(L.astype("float32"), 0.05)
    assert value == pytest.approx(rho(L, 0.05), rel=3e-3) or (value == np.inf and "decades" in str(caught[0].message))


def test_a_negative_eigenvalue_diverges_at_any_delay():
    assert jd.delay_margin(INDEFINITE) == 0
    assert jd.settling_rate(INDEFINITE, 0.0) == pytest.approx(-5)
    for function in (jd.rho_ss, jd.rho_tilde, jd.delay_slope, jd.node_variance, jd.covariance, jd.training_loss):
        assert np.isposinf(function(INDEFINITE, 0.01)).all()
    assert jd.stability_weight(INDEFINITE, 0.01, [(0, 2)]) == 0
    assert jd.link_gain(INDEFINITE, 0.01, [(0, 2)], 1.0) == -np.inf


@pytest.mark.parametrize("n", [5, 6])
def test_the_margin_of_a_ring_has_a_hessian(n):
    edges = np.array(nx.cycle_graph(n).edges)
    hessian = jax.jit(jax.hessian(lambda w: jd.delay_margin(jd.laplacian(n, edges, w))))(jnp.ones(n))
    assert np.isfinite(hessian).all()
    assert hessian.sum() == pytest.approx(2 * jd.delay_margin(dense(nx.cycle_graph(n))))  # the margin is 1 / scale


def test_under_jit_what_is_no_network_gives_no_believable_number():
    both = jax.jit(lambda L: (jd.delay_margin(L), jd.rho_ss(L, 0.01)))
    assert both(nx.to_numpy_array(nx.cycle_graph(4))) == (0, np.inf)
    stray = jnp.array([*PATH, (0, 4)])
    assert both(jax.jit(lambda edges: jd.laplacian(4, edges, 1.0))(stray)) == (0, np.inf)
    assert jax.jit(lambda edges: both(jd.System(4, edges, 1.0)))(stray) == (0, np.inf)


@pytest.mark.parametrize("kind", [pd.Series, dict, lambda levels: pd.Series(levels, dtype="Int64")])
def test_labels_win_over_positions(kind):
    noise, expected = (
        kind({"a": 3, "b": 1, "c": 1}),
        frequency_integral(LABELLED.laplacian(), 0.05, None, np.diag([1, 3, 1])),
    )
    assert expected == pytest.approx(1.7527, abs=1e-4)
    assert jd.rho_ss(LABELLED, 0.05, noise=noise) == pytest.approx(expected, rel=1e-6)
    assert jd.rescale(LABELLED, 0.05, noise=noise).before == pytest.approx(expected, rel=1e-6)


def test_a_series_caps_the_link_that_it_names():
    design = jd.reweight(LABELLED, 0.05, upper=pd.Series({("c", "a"): 0.25, ("a", "b"): 9.0}))
    assert design.network.to_networkx().edges["a", "c"]["weight"] == pytest.approx(0.25)


def test_ordinary_types_are_taken():
    L = dense(nx.path_graph(4))
    assert jd.rho_ss(BCOO.fromdense(L), 0.1) == pytest.approx(rho(L, 0.1))
    assert jd.rho_ss(pd.DataFrame(L).convert_dtypes(), 0.1) == pytest.approx(rho(L, 0.1))
    assert jd.rho_ss(L, 0.1, noise=0.5) == pytest.approx(rho(L, 0.1) / 4)
    ring = np.array(nx.cycle_graph(120).edges)
    for dtype in ("uint8", "int8"):
        np.testing.assert_array_equal(jd.laplacian(120, ring.astype(dtype), 1.0), dense(nx.cycle_graph(120)))
    assert len(jd.grow(nx.path_graph(4), 0.1, jnp.array(1), method="random", seed=2**63 + 5).changes) == 1


def test_an_optimiser_with_a_line_search_runs_in_float32():
    def objective(weights):
        return jd.rho_ss(jd.laplacian(4, PATH, weights), 0.0)

    solution = jd.projected_gradient(objective, jnp.ones(3, "float32"), 3, optimizer=optax.lbfgs(), tolerance=1e-4)
    assert solution.value.dtype == "float32"
    assert solution.value == pytest.approx(
        (2 * 3**0.5 + 2) ** 2 / 24, rel=1e-3
    )  # weights follow the roots of the loads


@pytest.mark.parametrize("n", range(2, 10))
def test_a_network_with_no_weight_bears_any_delay_at_every_size(n):
    assert jd.delay_margin(np.zeros((n, n))) == np.inf
    assert jd.rho_ss(np.zeros((n, n)), 0.1) == np.inf


def test_an_infinite_delay_leaves_no_stretch():
    assert jd.delay_stretch(jd.read_network("ring:6"), np.inf) == 0
