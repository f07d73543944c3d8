"""Derivatives through the optimum, against finite differences and known optima."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdelay as jd


def central_differences(function, point, step):
    return np.stack(
        [(function(point + unit) - function(point - unit)) / (2 * step) for unit in step * np.eye(len(point))], -1
    )


@pytest.mark.parametrize("total", [2.0, 50.0], ids=["budget binds", "budget is slack"])
def test_weights_follow_the_budget_the_bounds_the_costs_and_the_objective(total):
    def best(inputs):
        total, lower, upper, cost, pull = inputs

        def objective(weights):
            flat = jnp.append(weights["links"], weights["gain"])
            return 1 + jnp.sum(jnp.cosh(flat - pull * jnp.array([-1, 0.5, 0.7, 3]))) + flat[1] * flat[2] / 4

        costs = {"links": jnp.array([1, cost, 1]), "gain": 0.5}
        start = {"links": np.ones(3), "gain": 1.0}
        found = jd.projected_gradient(objective, start, jd.Budget(total, lower, upper, costs), tolerance=1e-11)
        return jnp.append(found.weights["links"], jnp.array([found.weights["gain"], found.value]))

    inputs = np.array([total, 0.1, 1.5, 3.0, 1.2])
    solve = jax.jit(best)
    assert_allclose(solve(inputs)[np.array([0, 3])], [0.1, 1.5])
    expected = central_differences(solve, inputs, 1e-4)
    assert_allclose(jax.jit(jax.jacrev(solve))(inputs), expected, atol=1e-5)


def test_the_value_has_a_second_derivative_and_an_optimum_that_is_not_unique_has_none():
    def found(target, flat):
        # With `flat`, only the sum of the weights matters.
        return jd.projected_gradient(
            lambda w: (w.sum() - target) ** 2 + (1 - flat) * jnp.sum(w**2) + 1, np.ones(2), 10.0, tolerance=1e-11
        )

    def derivatives(flat):
        def value(target):
            return found(target, flat).value

        return jax.jacfwd(lambda t: found(t, flat).weights[0])(3.0), jax.grad(value)(3.0), jax.hessian(value)(3.0)

    # Each weight is then target/3, and the value 1 + target²/3.
    unique, flat = np.transpose(jax.jit(jax.vmap(derivatives))(np.array([0.0, 1.0])))
    assert_allclose(unique, [1 / 3, 2, 2 / 3], rtol=1e-8)
    assert_allclose(flat, [np.nan, 0, np.nan], atol=1e-8)


@pytest.mark.thorough
def test_optimal_weights_over_a_stack_is_reweight_with_shadow_prices():
    graphs = [nx.house_graph(), nx.star_graph(3)]
    systems = [
        replace(jd.System.from_network(jd.read_network(graph)), leaders=np.eye(len(graph))[1]) for graph in graphs
    ]

    def best(inputs, system):
        tau, budget, headroom = inputs
        found = jd.optimal_weights(system, tau, budget, headroom=headroom, tolerance=1e-9)
        results = jnp.append(found.weights, found.value)
        return results, results

    solve = jax.jit(jax.vmap(jax.jacfwd(best, has_aux=True), (None, 0)))
    inputs = np.array([0.1, 7.0, 1.5])
    stack = jd.stack(systems)
    slopes, results = solve(inputs, stack)
    for graph, value in zip(graphs, results[:, -1], strict=True):
        design = jd.reweight(graph, 0.1, budget=7, headroom=1.5, leaders={1: 1.0})
        assert design.lower_bound <= value <= design.after
    assert (slopes[:, -1, 2] > 0).all()
    assert_allclose(
        slopes, central_differences(lambda inputs: solve(inputs, stack)[1], inputs, 1e-4), rtol=2e-3, atol=2e-3
    )


@pytest.mark.thorough
def test_the_best_weights_under_loss_follow_the_budget():
    system = jd.System(4, [(0, 1), (1, 2), (2, 3), (0, 2)], period=0.05, packet_loss=0.4)

    def best(inputs):
        return jd.optimal_weights(replace(system, packet_loss=inputs[1]), 0.1, inputs[0]).weights

    inputs = np.array([9.0, 0.4])
    assert_allclose(jax.jit(jax.jacrev(best))(inputs), central_differences(best, inputs, 0.03), rtol=0.02, atol=5e-3)
