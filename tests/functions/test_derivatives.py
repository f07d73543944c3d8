"""Derivatives against finite differences and closed forms, on graphs with repeated eigenvalues."""

from functools import partial

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import margin, random_output, rho

PAIRS = np.transpose(np.triu_indices(6, 1))
GRAPHS = [nx.cycle_graph(6), nx.star_graph(5), nx.complete_graph(6)]
WEIGHTS = [np.array([float(graph.has_edge(*pair)) for pair in PAIRS]) for graph in GRAPHS]
C = random_output(2, 6)
B = np.random.default_rng(0).normal(size=(6, 2))


def unpack(x):
    """Weights, τ, C and B from one vector."""
    output = x[16:28].reshape(2, 6)
    return jd.laplacian(6, PAIRS, x[:15]), x[15], output - output.mean(axis=1, keepdims=True), x[28:].reshape(6, 2)


FUNCTIONS = {
    "default": lambda L, tau, C, B: jd.rho_ss(L, tau),
    "output": lambda L, tau, C, B: jd.rho_ss(L, tau, output=C),
    "surrogate": lambda L, tau, C, B: jd.rho_tilde(L, tau, output=C),
    "both": lambda L, tau, C, B: jd.rho_ss(L, tau, output=C, noise=B),
    "covariance": lambda L, tau, C, B: jd.covariance(L, tau)[0, 1],
    "gain": lambda L, tau, C, B: jd.link_gain(L, tau, [[0, 2]], 0.1, output=C, measure="surrogate")[0],
}


def differences(function, x, step=1e-5):
    """One-sided and of second order, since τ may be zero."""
    at = function(x)
    return np.array([(4 * function(x + h) - function(x + 2 * h) - 3 * at) / (2 * step) for h in step * np.eye(len(x))])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_second_derivatives_equal_finite_differences(name):
    def function(x):
        return FUNCTIONS[name](*unpack(x))

    value, gradient, hessian = jax.jit(function), jax.jit(jax.grad(function)), jax.jit(jax.hessian(function))
    for weights in WEIGHTS:
        for tau in (0.0, 0.15):
            x = np.r_[weights, tau, C.ravel(), B.ravel()]
            np.testing.assert_allclose(gradient(x), differences(value, x), rtol=1e-5, atol=1e-7)
            np.testing.assert_allclose(hessian(x), differences(gradient, x), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("noise", [None, B])
def test_every_order_of_modes_agrees(noise):
    def function(t):
        return jd.rho_ss(jd.laplacian(6, PAIRS, WEIGHTS[1] + t * WEIGHTS[0]), 0.1 + t, output=C, noise=noise)

    forward = float(jax.jit(jax.jacfwd(jax.jacfwd(function)))(0.0))
    assert jax.jit(jax.grad(jax.grad(function)))(0.0) == pytest.approx(forward, rel=1e-10)
    assert jax.jit(jax.grad(jax.jacfwd(function)))(0.0) == pytest.approx(forward, rel=1e-10)


def test_third_derivative():
    def function(t):
        return jd.rho_tilde(jd.laplacian(6, PAIRS, WEIGHTS[0] + t * WEIGHTS[1]), 0.2, output=C)

    second = jax.jit(jax.grad(jax.grad(function)))
    third = jax.jit(jax.jacfwd(second))(0.0)
    assert third == pytest.approx(float(second(1e-5) - second(-1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(("measure", "function"), [("exact", jd.rho_ss), ("surrogate", jd.rho_tilde)])
@pytest.mark.parametrize("output", [None, C])
def test_autodiff_equals_the_closed_form(measure, function, output):
    gradient = jax.jit(jax.grad(lambda w, tau: function(jd.laplacian(6, PAIRS, w), tau, output=output)))
    for weights in WEIGHTS:
        L = jd.laplacian(6, PAIRS, weights)
        for tau in np.array([0, 0.5, 0.99]) * margin(L):
            closed = jd.sensitivity(L, tau, PAIRS, output=output, measure=measure)
            np.testing.assert_allclose(gradient(weights, tau), closed, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("function", [jd.rho_ss, jd.rho_tilde])
def test_each_derivative_in_the_delay_is_the_slope_of_the_last(function):
    lower = partial(function, jd.laplacian(6, PAIRS, WEIGHTS[0]))
    for _ in range(4):
        higher = jax.jit(jax.grad(lower))
        assert higher(0.2) == pytest.approx(float(lower(0.2 + 1e-6) - lower(0.2 - 1e-6)) / 2e-6, rel=1e-7)
        lower = higher


def test_delay_slope():
    L = np.asarray(jd.laplacian(6, PAIRS, WEIGHTS[0]))
    taus = jnp.array([0, 0.2, 0.39])
    expected = [np.sum(0.5 / (1 - np.sin(tau * np.linalg.eigvalsh(L)[1:]))) for tau in taus]
    np.testing.assert_allclose(jd.delay_slope(L, taus), expected, rtol=1e-10)
    slope = (rho(L, 0.2 + 1e-6, C) - rho(L, 0.2 - 1e-6, C)) / 2e-6
    assert jd.delay_slope(L, 0.2, output=C) == pytest.approx(slope, rel=1e-7)
