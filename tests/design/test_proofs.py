"""Bounds where they are hardest to keep true, and what becomes of one that is false."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import state_space

import jaxdelay as jd
from jaxdelay.bounds import heavy_factors
from jaxdelay.design.problem.problem import Problem
from jaxdelay.weights.driver import Minimum

HOUSE = jd.read_network(nx.house_graph())
CEILING = math.pi / 2 / 0.3  # at a delay of 0.1 with a headroom of 2


@pytest.mark.parametrize("share", [0.9, 0.97, 0.995])
@pytest.mark.parametrize("held", ["link", "feed"])
def test_a_fixed_part_near_the_ceiling_leaves_a_true_proof(held, share):
    network = HOUSE
    settings = {"headroom": 2, "budget": 10, "max_iterations": 600, "leaders": {4: share * CEILING}}
    if held == "link":
        network = HOUSE.with_links(HOUSE.edges, np.r_[share * CEILING / 2, HOUSE.weights[1:]])
        settings |= {"leaders": None, "fixed": [tuple(HOUSE.edges[0])]}
    design = jd.reweight(network, 0.1, **settings)
    reference = jd.reweight(network, 0.1, **settings, method="sdp")
    assert design.status == "optimal" or (share > 0.99 and design.gap < 1e-5)
    assert design.after == pytest.approx(reference.after, rel=3e-4)
    assert design.bound_history.max() <= reference.after


@pytest.mark.parametrize(("method", "most"), [("gradient", 12), ("newton", 3)])
def test_a_search_cut_short_ends_its_history_at_its_result(method, most):
    design = jd.reweight(
        HOUSE, 0.1, headroom=2, budget=10, leaders={4: 0.9 * CEILING}, method=method, max_iterations=most
    )
    assert design.status == "iteration_limit"
    assert design.history[-1] == pytest.approx(design.after)


def test_a_feed_acts_before_any_latency_has_passed():
    network = jd.Network(range(3), [(0, 1), (1, 2)], [0.1, 0.1], latency=[0.9, 1.0])
    model = {"leaders": {0: 10, 1: 9, 2: 10}}
    reached = state_space.rho(jd.System.from_network(network, leaders=[10, 9, 10]), 0.06)
    assert reached < 3 * 0.9
    designs = [
        jd.reweight(network, 0.06, max_iterations=1, **model),
        jd.grow(network, 0.06, 1, latency=0.9, method="greedy", **model),
    ]
    for design in designs:
        assert 3 * 0.06 <= design.lower_bound < min(reached, design.after)


def test_the_bound_of_rescale_stays_useful_for_all_factors():
    network = replace(HOUSE, latency=np.linspace(0.02, 0.2, HOUSE.m))
    design = jd.rescale(network, 0.01)
    assert 0.5 * design.after < design.lower_bound < design.after
    assert design.has_useful_bound


@pytest.mark.thorough
def test_a_window_where_stability_returns_misleads_neither_the_search_nor_the_bound():
    edges = [(0, 1), (0, 2), (1, 2)]
    latency = [0, 1, 3.0]
    weights = np.array([2, 0.1, 0.038])
    output = jd.pair_output(3, [(0, 1)])

    def rho(factor):
        return state_space.rho(jd.System(3, edges, factor * weights, latency), 0.005, output, order=16)

    assert rho(14) == math.inf > rho(16)
    design = jd.rescale(jd.Network(range(3), edges, weights, latency=latency), 0.005, output=output)
    assert design.after <= min(rho(0.98 * design.scale), rho(1.02 * design.scale))
    assert design.lower_bound <= min(map(rho, np.linspace(14.7, 16.7, 20)))


def test_no_stable_factor_is_ever_ruled_out(monkeypatch):
    """Asked to begin far below the first unstable factor, the walk must leave all that beat its target."""
    network = replace(HOUSE, latency=np.linspace(0.02, 0.2, HOUSE.m))
    answers = []

    def from_far_below(model, fitted, factor, bound):
        answers.append(heavy_factors.beyond(model, fitted, factor / 3, 6 * bound))
        return answers[0]

    monkeypatch.setattr("jaxdelay.design.rescale.beyond", from_far_below)
    best = jd.rescale(network, 0.01)
    ((factor, bound),) = answers
    assert factor > best.scale
    for larger in factor * np.geomspace(1, 3, 12):
        assert state_space.rho(jd.System(5, network.edges, larger, network.latency), 0.01) >= bound


@pytest.mark.parametrize("factor", [1 + 1e-4, math.inf, -math.inf, math.nan])
def test_a_false_bound_is_dropped_and_proves_nothing(factor, monkeypatch):
    true = jd.reweight(HOUSE, 0.1)
    monkeypatch.setattr(Minimum, "bound", factor * true.after)
    with pytest.warns(jd.ProofWarning, match="dropped"):
        design = jd.reweight(HOUSE, 0.1)
    assert (design.status, design.after, design.lower_bound) == ("inaccurate", true.after, true.hard_limit)
    assert not design.has_useful_bound
    assert "dropped" in design.notes[-1]


@pytest.mark.parametrize(
    ("target", "verb"),
    [
        (("jaxdelay.design.discrete.choice.by_interlacing",), lambda: jd.grow(HOUSE, 0.1, 1, method="greedy")),
        (("jaxdelay.design.pin.leader_bound",), lambda: jd.pin(HOUSE, 0.1, 1, method="greedy")),
        ((Problem, "trivial_bound"), lambda: jd.rescale(replace(HOUSE, latency=np.full(6, 0.1)), 0.1)),
    ],
    ids=["grow", "pin", "rescale"],
)
@pytest.mark.parametrize("bound", [100.0, math.nan])
def test_every_verb_tells_of_a_false_bound(target, verb, bound, monkeypatch):
    monkeypatch.setattr(*target, lambda *_: bound)
    with pytest.warns(jd.ProofWarning):
        design = verb()
    assert 0 <= design.lower_bound < 0.9 * design.after


def test_an_objective_that_is_not_convex_as_declared_loses_its_bound():
    def with_a_ledge(weights):
        # Its gradient, like a false proof, says that no step helps.
        return jnp.where(weights[0] > 0.99, 5 + 1e-3 * weights[0], 1 + (weights[0] - 0.2) ** 2)

    with pytest.warns(jd.ProofWarning, match="not convex"):
        found = jd.projected_gradient(with_a_ledge, np.ones(1), 1.0, convex=True)
    assert (found.lower_bound, found.converged) == (-np.inf, False)


def test_an_infinite_budget_is_none():
    slack = jd.reweight(HOUSE, 0.1, budget=1000)
    design = jd.reweight(HOUSE, 0.1, budget=math.inf)
    assert (design.status, design.budget_price, design.notes) == ("optimal", 0, ())
    assert design.after == pytest.approx(slack.after, rel=1e-6)
    assert jd.reweight(HOUSE, 0, budget=math.inf, upper=2).network.weights == pytest.approx(2)
    with pytest.raises(jd.InputError, match="no weights are best"):
        jd.reweight(HOUSE, 0, budget=math.inf)
    for verb in (jd.grow, jd.rewire, jd.pin):
        limitless = verb(HOUSE, 0.1, 2, budget=math.inf, method="greedy")
        plain = verb(HOUSE, 0.1, 2, method="greedy")
        assert (limitless.changes, limitless.notes) == (plain.changes, plain.notes)


@pytest.mark.thorough
def test_an_infinite_budget_under_transformations():
    def value(tau, budget):
        found = jd.optimal_weights(HOUSE, tau, budget)
        return found.value, found

    (after, found), slopes = jax.jit(jax.value_and_grad(value, (0, 1), has_aux=True))(0.1, np.inf)
    assert found.converged
    assert found.lower_bound <= jd.reweight(HOUSE, 0.1, budget=1000).after == pytest.approx(float(after), rel=1e-6)
    # With no budget, the best weights scale with 1/τ, and so the least value with τ.
    assert np.array(slopes) == pytest.approx([float(after) / 0.1, 0], rel=1e-4)

    def best(target):
        found = jd.projected_gradient(lambda w: 1 + jnp.sum((w - target) ** 2), np.zeros(2), np.inf, convex=True)
        return found.weights[0], found

    slope, found = jax.grad(best, has_aux=True)(300.0)
    assert (found.converged, found.lower_bound) == (True, -np.inf)
    assert (slope, *found.weights) == pytest.approx((1, 300, 300), rel=1e-6)
