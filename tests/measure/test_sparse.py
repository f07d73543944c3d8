"""The sparse evaluator, against NumPy's eigenvalues and against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.measure.choice import evaluator_for
from jaxdelay.measure.poles import EXACT
from jaxdelay.measure.sparse.evaluator import Sparse
from jaxdelay.measure.sparse.plan import FillError, plan_for
from jaxdelay.measure.spectral.evaluator import Spectral

import oracles

N = 60
# Random links, a tail of bridges, and then a link given twice, one of no weight, and padding.
EDGES = np.array([*oracles.random_graph(57, 90, 1).edges, (56, 57), (57, 58), (58, 59), (57, 56), (3, 40), (0, 0)])
WEIGHTS = np.r_[np.random.default_rng(0).uniform(0.3, 3, 94), 0, 7]
SYSTEM = jd.System(N, EDGES, WEIGHTS, evaluator="sparse")
BRIDGE = 91


def matrix(weights, edges=EDGES, n=N):
    incidence = np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]]
    return incidence.T * weights @ incidence


L = matrix(WEIGHTS)
TAU = 0.8 * oracles.margin(L)


def slopes(edges, output=None, step=1e-5):
    return np.array(
        [np.diff(around(edge, step, output)[::2])[0] / (2 * step) if edge[0] != edge[1] else 0 for edge in edges]
    )


def around(edge, step, output=None):
    return [oracles.rho(oracles.with_link(L, *edge, sign * step), TAU, output) for sign in (-1, 0, 1)]


def with_weight(link, weight):
    return np.where(np.arange(len(WEIGHTS)) == link, weight, WEIGHTS)


def ring(n):
    return np.c_[np.arange(n), np.roll(np.arange(n), -1)]


def lattice(side):
    return np.array(nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).edges)


def test_values_variances_and_the_ends_of_the_spectrum():
    values, vectors = (each[..., 1:] for each in np.linalg.eigh(L))
    assert jd.rho_ss(SYSTEM, TAU) == pytest.approx(oracles.rho(L, TAU), rel=1e-11)
    modes = np.tan(np.pi / 4 + TAU * values / 2) / (2 * values)
    np.testing.assert_allclose(jd.node_variance(SYSTEM, TAU), vectors**2 @ modes, rtol=1e-11)
    assert evaluator_for(SYSTEM).slowest() == pytest.approx(values[0], rel=1e-8)
    margin = jd.delay_margin(SYSTEM)
    assert margin == pytest.approx(oracles.margin(L), rel=1e-12)
    assert jd.rho_ss(SYSTEM, margin) == np.inf > jd.rho_ss(SYSTEM, margin * (1 - 1e-11))


def test_sensitivity_and_curvature_of_its_own_links():
    np.testing.assert_allclose(jd.sensitivity(SYSTEM, TAU, EDGES[::-1, ::-1]), slopes(EDGES)[::-1], atol=1e-7)
    bends = [np.diff(around(edge, 1e-3), 2)[0] / 1e-6 for edge in EDGES[:5]]
    np.testing.assert_allclose(evaluator_for(SYSTEM).curvature(TAU, EXACT)[:5], bends, rtol=1e-4)


def test_gains_of_any_pairs():
    pairs = np.array([(5, 50), (0, 59), (1, 30), EDGES[4], EDGES[BRIDGE], EDGES[BRIDGE], (56, 57), (56, 57)])
    amounts = [1, 0.5, 100, -WEIGHTS[4], -WEIGHTS[BRIDGE], -0.1, -WEIGHTS[90], -WEIGHTS[90] - WEIGHTS[93]]
    after = [oracles.rho(oracles.with_link(L, *pair, w), TAU) for pair, w in zip(pairs, amounts, strict=True)]
    assert np.isinf(after).sum() == 3
    np.testing.assert_allclose(jd.link_gain(SYSTEM, TAU, pairs, amounts), oracles.rho(L, TAU) - np.array(after), 1e-8)


def test_a_batch_with_bad_members_under_jit_and_grad():
    heavy, negative = with_weight(2, 30), with_weight(BRIDGE, -0.01)
    bad = [with_weight(BRIDGE, 0), heavy, negative, with_weight(1, np.nan), with_weight(1, np.inf), WEIGHTS, WEIGHTS]
    weights = np.array([WEIGHTS, with_weight(94, -0.05), *bad])
    delays = np.r_[[TAU] * 7, -1, np.inf]
    both = jax.value_and_grad(lambda w, tau: jd.rho_ss(replace(SYSTEM, weights=w), tau), (0, 1))
    values, (in_weights, in_delay) = jax.jit(jax.vmap(both))(weights, delays)
    np.testing.assert_allclose(values[:2], [oracles.rho(matrix(w), TAU) for w in weights[:2]], rtol=1e-11)
    np.testing.assert_allclose(in_weights[0], slopes(EDGES), atol=1e-7)
    assert in_delay[0] == pytest.approx(np.sum(0.5 / (1 - np.sin(TAU * np.linalg.eigvalsh(L)[1:]))), rel=1e-10)
    assert np.all(values[2:] == np.inf) and not in_weights[2:].any() and not in_delay[2:].any()
    assert jd.delay_margin(replace(SYSTEM, weights=negative)) == 0


def test_an_output_and_uneven_noise():
    output, levels = oracles.random_output(3, N), np.linspace(0.5, 2, N)
    assert jd.rho_ss(SYSTEM, TAU, output=output) == pytest.approx(oracles.rho(L, TAU, output), rel=1e-11)
    assert jd.rho_ss(SYSTEM, TAU, noise=output.T + 1) == pytest.approx(oracles.rho(L, TAU, output), rel=1e-11)
    assert jd.rho_ss(SYSTEM, TAU, noise=levels) == pytest.approx(oracles.rho(L, TAU, np.diag(levels)), rel=1e-11)
    np.testing.assert_allclose(
        jd.sensitivity(SYSTEM, TAU, EDGES, noise=levels), slopes(EDGES, np.diag(levels)), atol=1e-6
    )


def test_a_tree_whose_weights_span_thirty_decades():
    """With no delay, a link that parts k nodes from the rest adds k(n - k)/(2nw)."""
    weights, sides = 10 ** np.random.default_rng(1).uniform(-15, 15, N - 1), np.arange(1, N)
    system = jd.System(N, ring(N)[:-1], weights, evaluator="sparse")
    assert jd.rho_ss(system, 0.0) == pytest.approx(np.sum(sides * (N - sides) / (2 * N * weights)), rel=1e-12)


def test_a_lattice_past_the_dense_limit():
    path = 4 * np.sin(np.pi * np.arange(101) / 202) ** 2
    values, tau = np.add.outer(path, path).ravel()[1:], 0.19
    exact = np.sum(np.tan(np.pi / 4 + tau * values / 2) / (2 * values))
    assert jd.rho_ss(jd.System(101**2, lattice(101)), tau) == pytest.approx(exact, rel=1e-11)


def test_it_lowers_for_cuda_without_the_host():
    def everything(evaluator, weights):
        value = jax.value_and_grad(lambda w: evaluator.with_weights(w).value(jnp.array(TAU)))(weights)
        return value, evaluator.margin()

    lowered = jax.jit(everything).trace(evaluator_for(SYSTEM), WEIGHTS).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


def test_a_second_derivative_of_the_margin_is_refused():
    with pytest.raises(jd.InputError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda w: jd.delay_margin(replace(SYSTEM, weights=w))), WEIGHTS)


def test_the_choice_follows_the_fill():
    shuffled = np.concatenate([np.random.default_rng(seed).permutation(1600)[ring(1600)] for seed in range(4)])
    assert isinstance(evaluator_for(jd.System(1600, ring(1600))), Sparse)
    assert plan_for(1600, ring(1600)) is plan_for(1600, ring(1600))
    for system in jd.System(1600, shuffled), jd.System(1600, ring(1600), evaluator="dense"), jd.System(N, EDGES):
        assert isinstance(jax.eval_shape(lambda system=system: evaluator_for(system)), Spectral)


def test_what_cannot_be_done_is_refused_by_name():
    n = 12_000
    large = jd.System(n, ring(n))
    with pytest.raises(FillError, match="fills in"):
        jd.rho_ss(jd.System(n, np.random.default_rng(0).integers(n, size=(8 * n, 2))), 0.01)
    with pytest.raises(jd.InputError, match="covariance needs a dense matrix"):
        jd.covariance(large, 0.1)
    with pytest.raises(jd.InputError, match="close over the edges"):
        jax.jit(jd.rho_ss)(large, 0.1)
