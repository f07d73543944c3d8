import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm, helmert
from scipy.special import lambertw
from scipy.stats import norm

import jaxdelay as jd

from oracles import dense, margin, random_graph, random_output, rho, with_link

L = dense(random_graph(5, 7, seed=0, decades=1))
RING = dense(nx.cycle_graph(5))
APART = dense(nx.disjoint_union(nx.path_graph(2), nx.path_graph(3)))
TAU, C = 0.8 * margin(L), random_output(2, 5)
LINK = with_link(np.zeros((5, 5)), 0, 2, 1.0)


def boundary_value_problem(L, tau, output, lag):
    """U(lag) by the paper's appendix: U(t) and U(t - τ) solve a linear system with conditions at both ends."""
    basis = helmert(len(L))
    A, seen = -basis @ L @ basis.T, basis @ output.T @ output @ basis.T
    small, one, zero = np.eye(len(A)), np.eye(A.size), np.zeros((A.size, A.size))
    right, left = np.kron(A.T, small), np.kron(small, A.T)
    flow = np.block([[zero, right], [-left, zero]])
    ends = np.block([[zero, right], [one, zero]]) + np.block([[left, zero], [zero, -one]]) @ expm(flow * tau)
    first = np.linalg.solve(ends, np.r_[-seen.ravel("F"), np.zeros(A.size)])
    now, earlier = np.split(expm(flow * (lag if lag >= 0 else lag + tau)) @ first, 2)
    return basis.T @ (now if lag >= 0 else earlier).reshape(A.shape, order="F") @ basis


def lambert_rate(L, tau):
    return -max(lambertw(-tau * np.linalg.eigvalsh(L)[1:]).real) / tau


def slope(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def test_node_variance_is_rho_of_that_node():
    expected = [rho(L, TAU, row[None]) for row in np.eye(5) - 1 / 5]
    np.testing.assert_allclose(jd.node_variance(L, TAU), expected, rtol=1e-11)
    assert np.all(jd.node_variance(L, 2 * TAU) == np.inf)


def test_risk_level_is_left_with_that_probability():
    deviations = np.sqrt([rho(L, TAU, row[None]) for row in C])
    for chance in (0.05, 1e-30, 1.0):
        np.testing.assert_allclose(2 * norm.sf(jd.risk_level(L, TAU, C, chance) / deviations), chance, rtol=1e-8)
    assert jd.risk_level(L, TAU, C[0], 0.05).shape == ()
    assert np.all(jd.risk_level(L, 2 * TAU, C, 1.0) == np.inf)


def test_risk_gradient_at_repeated_eigenvalues_and_at_zero_variance():
    rows = np.array([C[0], np.zeros(5)])
    gradient = jax.jit(jax.grad(lambda L: jd.risk_level(L, 0.3, rows, 0.05).sum()))(RING)
    expected = slope(lambda w: norm.isf(0.025) * np.sqrt(rho(RING + w * LINK, 0.3, C[:1])))
    assert np.sum(gradient * LINK) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("matrix", "tau"), [(L, TAU), (RING, 0.43), (1e6 * L, 1e-6 * TAU), (L, 0.0)])
def test_delay_lyapunov_solves_the_boundary_value_problem(matrix, tau):
    lags = tau * np.array([-1, -0.3, 0, 0.6, 1])
    expected = np.array([boundary_value_problem(matrix, tau, C, lag) for lag in lags])
    np.testing.assert_allclose(jd.delay_lyapunov(matrix, tau, lags, output=C), expected, atol=1e-10 * expected.max())
    assert np.all(jd.delay_lyapunov(matrix, 2 * margin(matrix), lags, output=C) == np.inf)


def test_delay_lyapunov_gradient_at_repeated_eigenvalues():
    def entry(w):
        return jd.delay_lyapunov(RING + w * LINK, 0.3 + w, -0.1 + w, output=C)[0, 3]

    expected = slope(lambda w: boundary_value_problem(RING + w * LINK, 0.3 + w, C, -0.1 + w)[0, 3])
    assert jax.jit(jax.grad(entry))(0.0) == pytest.approx(expected, rel=1e-6)


def test_delay_lyapunov_follows_float32():
    at_zero = jd.delay_lyapunov(L.astype("float32"), TAU, 0.0)
    assert at_zero.dtype == "float32"
    assert np.trace(at_zero) == pytest.approx(rho(L, TAU), rel=1e-4)


def test_settling_rate_matches_the_lambert_function():
    delays = margin(L) * np.array([1e-12, 0.1, 0.5, 0.99, 1.01, 3, 1e9])
    rates = jax.vmap(jd.settling_rate, (None, 0))(L, delays)
    np.testing.assert_allclose(rates, [lambert_rate(L, tau) for tau in delays], rtol=1e-10)
    assert np.all((rates > 0) == (delays < margin(L)))


def test_settling_rate_at_its_special_points():
    assert jd.settling_rate(L, 0.0) == pytest.approx(np.linalg.eigvalsh(L)[1], rel=1e-13)
    assert -1e-13 < jd.settling_rate(L, margin(L)) <= 0
    assert jd.settling_rate(APART, 0.1) == 0
    assert jd.settling_rate(APART, 1.0) == pytest.approx(-lambertw(-3).real)
    assert jd.settling_rate(jd.laplacian(2, [[0, 1]], 0.5), 1 / np.e) == pytest.approx(np.e, rel=1e-7)
    assert jd.settling_rate(L.astype("float32"), TAU).dtype == "float32"


def test_settling_rate_derivatives_beside_repeated_eigenvalues():
    star = dense(nx.star_graph(4))

    def rate(w):
        return jd.settling_rate(star + w * LINK, 0.28 + w)

    def expected(w):
        return lambert_rate(star + w * LINK, 0.28 + w)

    first, second = jax.jit(jax.value_and_grad(jax.grad(rate)))(0.0)
    assert first == pytest.approx(slope(expected), rel=1e-6)
    assert second == pytest.approx(slope(lambda w: slope(lambda v: expected(w + v), 1e-4), 1e-4), rel=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.risk_level(L, TAU, jnp.eye(5)[0], 0.05), "sees the average"),
        (lambda: jd.risk_level(L, TAU, C, 5), "probability"),
        (lambda: jd.risk_level(L, TAU, C, 0), "probability"),
        (lambda: jd.delay_lyapunov(L, TAU, 2 * TAU), "between -tau and tau"),
        (lambda: jd.settling_rate(L, -1), "zero or more"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jd.InputError, match=words):
        call()
