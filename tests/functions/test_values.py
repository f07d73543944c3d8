import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import jaxdelay as jd

from oracles import dense, frequency_integral, karate, margin, random_graph, random_output, rho

L = dense(random_graph(8, 13, seed=0, decades=1))
C = random_output(2, 8)
B = np.random.default_rng(1).normal(size=(8, 3))
TAU = 0.7 * margin(L)


@pytest.mark.parametrize(("output", "noise"), [(None, None), (C, None), (None, B), (C, B)])
def test_equals_the_frequency_integral(output, noise):
    expected = frequency_integral(L, TAU, output, noise)
    assert jd.rho_ss(L, TAU, output=output, noise=noise) == pytest.approx(expected, rel=1e-7)
    seen = np.eye(8) if output is None else output
    assert np.trace(seen @ jd.covariance(L, TAU, noise=noise) @ seen.T) == pytest.approx(expected, rel=1e-7)


def test_equals_the_delay_lyapunov_problem():
    """U' = V A and V' = -AᵀU on [0, τ], with U(0) = V(τ) and V(0) A + AᵀU(τ) = -CᵀC. Then ρ_ss = Tr[BᵀU(0) B]."""
    A, eye, zero, one = -(L + 1 / 8), np.eye(8), np.zeros((64, 64)), np.eye(64)
    right, left = np.kron(A.T, eye), np.kron(eye, A.T)
    flow = expm(TAU * np.block([[zero, right], [-left, zero]]))
    boundary = np.block([[zero, right], [one, zero]]) + np.block([[left, zero], [zero, -one]]) @ flow
    U = np.linalg.solve(boundary, np.r_[-(C.T @ C).ravel(), np.zeros(64)])[:64].reshape(8, 8)
    assert jd.rho_ss(L, TAU, output=C) == pytest.approx(np.trace(U), rel=1e-10)
    assert jd.rho_ss(L, TAU, output=C, noise=B) == pytest.approx(np.trace(B.T @ U @ B), rel=1e-10)


@pytest.mark.parametrize("closeness", [1e-3, 1e-5, 1e-7])
def test_equals_mpmath_near_the_margin(closeness):
    tau = (1 - closeness) * margin(L)
    with mpmath.workdps(50):
        values = sorted(mpmath.eigsy(mpmath.matrix(L), eigvals_only=True))[1:]
        expected = sum(mpmath.cos(tau * v) / (1 - mpmath.sin(tau * v)) / (2 * v) for v in values)
    assert jd.rho_ss(L, tau) == pytest.approx(float(expected), rel=3e-15 / closeness)
    assert np.trace(jd.covariance(L, tau)) == pytest.approx(float(expected), rel=3e-15 / closeness)


def test_known_answers_on_the_karate_club():
    network = jd.Network.from_networkx(karate())
    assert jd.rho_ss(network, 0.8 * jd.delay_margin(network)) == pytest.approx(8.47141249, rel=1e-8)
    assert 2 * 34 * jax.jit(jd.rho_ss)(network, 0.0) == pytest.approx(nx.effective_graph_resistance(karate()))


def test_surrogate_lies_just_below():
    taus = np.linspace(0, 0.9999, 2000) * np.pi / 4
    link = jd.laplacian(2, [[0, 1]])
    error = 1 - jd.rho_tilde(link, taus) / jd.rho_ss(link, taus)
    assert error.min() >= -1e-15
    assert 1.9e-4 < error.max() <= 1.95e-4
    np.testing.assert_allclose(jd.rho_ss(link, taus), np.tan(np.pi / 4 + taus) / 4, rtol=1e-11)


def test_noise_and_output_are_dual():
    centred = B - B.mean(axis=0)
    assert jd.rho_ss(L, TAU, noise=B, output=jd.average_output(8)) == pytest.approx(rho(L, TAU, centred.T), rel=1e-12)
    levels = np.arange(8.0)
    assert jd.rho_ss(L, TAU, noise=levels) == pytest.approx(frequency_integral(L, TAU, noise=np.diag(levels)), rel=1e-7)


@pytest.mark.parametrize("build", [jd.average_output, jd.pairwise_output, jd.orthonormal_output])
def test_the_papers_outputs_agree(build):
    assert jd.rho_ss(L, TAU, output=build(8)) == pytest.approx(rho(L, TAU), rel=1e-12)


def test_outputs_by_label():
    network = jd.Network.from_networkx(nx.path_graph("abcd"))
    x = np.array([1.0, 2, 4, 9])
    np.testing.assert_allclose(jd.pair_output(network, [("d", "b")]) @ x, [7])
    np.testing.assert_allclose(jd.group_output(network, [["a", "b"], ["c", "d"]]) @ x, [-0.5, 0.5, -2.5, 2.5])
    np.testing.assert_allclose(jd.node_output(network, ["d"]) @ x, [5])
    with pytest.raises(jd.InputError, match="unknown node 'z'"):
        jd.pair_output(network, [("a", "z")])


def test_hard_limit_is_reached_by_the_optimal_complete_graph():
    for output in (None, C):
        best = rho(np.asarray(jd.optimal_complete_graph(8, TAU)), TAU, output)
        assert jd.hard_limit(8, TAU, output=output) == pytest.approx(best, rel=1e-12)
        assert best < rho(L, TAU, output)


def test_bad_networks_give_infinity_and_spare_their_neighbours():
    apart = dense(nx.disjoint_union(nx.complete_graph(4), nx.path_graph(4))) / 7
    batch = jnp.stack([L, 2 * L, apart, 0 * L, np.nan * L, L + np.eye(8)])
    for options in ({}, {"output": C}, {"output": C, "noise": B}):
        values, slopes = jax.vmap(jax.value_and_grad(lambda L, o=options: jd.rho_ss(L, TAU, **o)))(batch)
        assert values[0] == pytest.approx(float(jd.rho_ss(L, TAU, **options)))
        assert np.isposinf(values[1:]).all()
        assert np.isfinite(slopes).all()
    assert np.isposinf(jd.covariance(apart, TAU)).all()


def test_no_delay_from_the_margin_on_is_finite():
    assert np.isposinf(jd.rho_ss(L, margin(L) * np.array([1, 1.001, 2, 4.5, 5.5, np.inf]))).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_never_connects_two_parts(dtype):
    parts = [[random_graph(20, 150, seed + s, decades=3) for s in (0, 50)] for seed in range(20)]
    batch = np.array([dense(nx.disjoint_union(*pair)) for pair in parts], dtype)
    assert np.isposinf(jax.vmap(jd.rho_ss, (0, None))(batch, 0.0)).all()


def test_a_faint_link_still_connects():
    assert jd.rho_ss(jd.laplacian(3, [[0, 1], [1, 2]], [1, 1e-14]), 0.0) == pytest.approx(2e14 / 6, rel=0.05)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_the_unit_of_time_does_not_matter(unit, dtype, tolerance):
    scaled, edges = (L * unit).astype(dtype), [[0, 5], [2, 3]]
    value = jd.rho_ss(scaled, TAU / unit, output=C)
    assert value.dtype == dtype
    assert value * unit == pytest.approx(rho(L, TAU, C), rel=tolerance)
    slopes = jd.sensitivity(scaled, TAU / unit, edges)
    assert slopes.dtype == dtype
    np.testing.assert_allclose(slopes * unit**2, jd.sensitivity(L, TAU, edges), rtol=10 * tolerance)


def test_many_delays_cost_one_decomposition():
    curve = jax.vmap(lambda tau: (jax.value_and_grad(jd.rho_ss, 1)(L, tau), jax.hessian(jd.rho_ss, 1)(L, tau)))
    text = jax.jit(curve).lower(jnp.linspace(0, TAU, 1000)).as_text()
    assert "1000x8x8" not in text
    assert "1000x7" in text


def test_cutting_float64_warns_once():
    script = (
        "import warnings, numpy as np, jax, jaxdelay as jd\n"
        "warnings.simplefilter('always')\n"
        "L = np.array([[1.0, -1], [-1, 1]])\n"
        "print(jd.rho_ss(L, 0.1).dtype, jd.rho_tilde(L, 0.1).dtype, jax.config.jax_enable_x64)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["float32", "float32", "False"]
    assert run.stderr.count("cut to float32") == 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jd.rho_ss(L, TAU, output=np.eye(8)), "sees the average"),
        (lambda: jd.rho_ss(L, TAU, output=C[:, :4]), "one column to each"),
        (lambda: jd.rho_ss(L, -0.1), "zero or more"),
        (lambda: jd.rho_ss(L, "fast"), "real numbers"),
        (lambda: jd.rho_ss(np.abs(L), TAU), "not a Laplacian"),
        (lambda: jd.rho_ss(L[:3], TAU), "square"),
        (lambda: jd.rho_ss(nx.path_graph(3), TAU), "from_networkx"),
        (lambda: jd.rho_ss(L, TAU, noise=np.ones(3)), "one level to each"),
        (lambda: jd.laplacian(3, [[0, 3]]), "positions from 0 to 2"),
        (lambda: jd.laplacian(3, [[0, 1]], [1, 2]), "one to each of the 1 links"),
        (lambda: jd.sensitivity(L, TAU, [[0, 1]], measure="exakt"), "did you mean 'exact'"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(jd.InputError, match=cause):
        call()


def test_a_traced_output_that_sees_the_average_gives_infinity():
    assert jax.jit(lambda C: jd.rho_ss(L, TAU, output=C))(np.eye(8)) == np.inf
