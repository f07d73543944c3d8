"""The public solvers under JAX's transformations."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.search.grids import AllPairs

from oracles import absent, dense, margin, naive_greedy, present, random_graph, rho, with_link

GRAPH = random_graph(10, 20, seed=0, decades=1)
L = dense(GRAPH)
TAU = 0.7 * margin(L)
EDGES, ABSENT = np.array(GRAPH.edges), np.array([link[:2] for link in absent(GRAPH)])


def test_greedy_in_a_batch_of_delays_and_weights():
    links = absent(GRAPH) + present(GRAPH)
    edges, weights = np.array([link[:2] for link in links]), np.array([link[2] for link in links])
    taus, batch = np.array([0, 1.4, 2]) * TAU, np.stack([np.where(weights > 0, w, weights) for w in (1, 0.5, 1)])
    picks = jax.jit(jax.vmap(lambda tau, w: jd.greedy(L, tau, edges, w, 5, measure="exact")))(taus, batch)
    for run in range(2):
        offered = [(i, j, w) for (i, j), w in zip(edges.tolist(), batch[run], strict=True)]
        assert [offered[e] for e in picks.order[run]] == naive_greedy(L, taus[run], offered, 5)
        after = L + np.asarray(jd.laplacian(10, edges, picks.weights[run]))
        assert picks.history[run, -1] == pytest.approx(rho(after, taus[run]))
    assert picks.count[2] == 0
    assert np.isposinf(picks.history[2]).all()


def test_greedy_in_float32_with_a_traced_k():
    picks = jax.jit(jd.greedy)(L.astype("float32"), TAU, ABSENT, 1.0, 3)
    assert picks.history.dtype == jnp.float32
    assert [(*ABSENT[e], 1) for e in picks.order[: picks.count]] == naive_greedy(L, TAU, absent(GRAPH), 3)


def test_random_greedy_draws_evenly_among_the_k_best_and_dummies():
    gains = np.array([rho(L, 1.3 * TAU) - rho(with_link(L, *link), 1.3 * TAU) for link in absent(GRAPH)])
    helpful = np.flatnonzero(gains > 0)
    keys = jax.random.split(jax.random.key(0), 600)
    run = jax.jit(jax.vmap(lambda key, k: jd.random_greedy(L, 1.3 * TAU, ABSENT, 1.0, k, key), (0, None)))
    counts = np.bincount(run(keys, 3).order[:, 0], minlength=len(ABSENT))
    assert set(np.flatnonzero(counts)) == set(np.argsort(-gains)[:3])
    assert counts[counts > 0].min() > 160
    many = run(keys, 2 * len(helpful))
    assert set(many.order[:, 0].tolist()) - {-1} == set(helpful)
    assert (np.diff(many.history) <= 0).all()


def test_random_greedy_draws_evenly_among_ties():
    ring = nx.cycle_graph(10)
    across = np.array([(i, i + 5) for i in range(5)])
    keys = jax.random.split(jax.random.key(0), 200)
    picks = jax.vmap(lambda key: jd.random_greedy(dense(ring), 0.0, across, 1.0, 4, key))(keys)
    assert len(set(picks.order[:, 0].tolist())) == 4


def test_sensitivity_greedy_equals_its_verb():
    picks = jax.vmap(lambda tau: jd.sensitivity_greedy(L, tau, ABSENT, 3))(jnp.array([TAU]))
    design = jd.grow(GRAPH, TAU, 3, method="sensitivity")
    np.testing.assert_allclose(picks.history[0], design.history, rtol=1e-10)


@pytest.mark.parametrize("n", [2, 7, 8])
def test_the_folded_triangle_holds_each_pair_once(n):
    grid, pairs = AllPairs(np.int32(n), 10), np.transpose(np.triu_indices(n, 1))
    indices = grid.index(pairs)
    assert sorted(indices) == np.flatnonzero(grid.filled(1.0)).tolist()
    np.testing.assert_array_equal(np.transpose(grid.ends(indices)), pairs)
    np.testing.assert_array_equal(
        jax.jit(grid.adjacency, static_argnums=1)(grid.filled(1.0), 10), np.pad(1 - np.eye(n), (0, 10 - n))
    )


def optimum(tau, budget, start):
    def objective(weights):
        return jd.rho_ss(jd.laplacian(10, EDGES, weights), tau)

    return jd.projected_gradient(objective, start, jd.Budget(budget, 0.1, 2.0), convex=True, tolerance=1e-10)


def test_projected_gradient_in_a_batch_and_differentiated():
    def value(tau, budget, start):
        solution = optimum(tau, budget, start)
        return solution.value, solution

    h, solve = 1e-4, jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1), has_aux=True)))
    taus = TAU + h * np.array([0, 1, -1, 0, 0, 2000, 0])
    budgets = 20 + h * np.array([0, 0, 0, 1, -1, 0, -190000])
    starts = np.random.default_rng(0).uniform(0.5, 2, (7, 20))
    (values, solutions), (by_tau, by_budget) = jax.device_get(solve(taus, budgets, starts))
    assert solutions.converged.tolist() == [True] * 6 + [False]
    assert values[0] == pytest.approx(jd.reweight(GRAPH, TAU, budget=20, lower=0.1, upper=2).after, rel=1e-6)
    assert by_tau[0] == pytest.approx((values[1] - values[2]) / (2 * h), rel=1e-5)
    assert by_budget[0] == pytest.approx((values[3] - values[4]) / (2 * h), rel=1e-5)
    assert values[6] == np.inf  # the lower bounds cost more than this budget
    assert np.isfinite([by_tau, by_budget]).all()


def test_any_objective_and_no_proof_unless_convex():
    target = np.array([3.0, 2, -1])
    solution = jd.projected_gradient(lambda w: 1 + jnp.sum((w - target) ** 2), np.ones(3), 3.0)
    np.testing.assert_allclose(solution.weights, [2, 1, 0], atol=1e-6)
    assert solution.converged
    assert solution.lower_bound == -np.inf
    with pytest.raises(jd.InputError, match="impossible"):
        jd.projected_gradient(jnp.sum, np.ones(3), jd.Budget(1.0, lower=1.0))


LOWERED = {
    "measure": lambda L, tau: jax.value_and_grad(lambda *a: jd.rho_ss(*a) + jd.rho_tilde(*a), (0, 1))(L, tau),
    "covariance": lambda L, tau: jax.grad(lambda L: jd.covariance(L, tau)[0, 0])(L),
    "links": lambda L, tau: jd.sensitivity(L, tau, EDGES) + jd.link_gain(L, tau, EDGES, 1.0),
    "greedy": lambda L, tau: jd.greedy(L, tau, EDGES, -L[tuple(EDGES.T)], 3),
    "projected gradient": lambda L, tau: optimum(tau, 20.0, -L[tuple(EDGES.T)]),
}


@pytest.mark.parametrize("name", LOWERED)
def test_lowers_for_cuda_and_stays_on_the_device(name):
    exported = jax.export.export(jax.jit(lambda *a: jax.tree.leaves(LOWERED[name](*a))), platforms=["cuda"])(L, TAU)
    text = exported.mlir_module()
    assert "cusolver" in text
    assert "callback" not in text
    assert "lapack" not in text
