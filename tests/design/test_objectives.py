"""Each evaluator's objective, and the gradient solver on it as a pure function."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.evaluate.choice import evaluator_of
from jaxdelay.model.branches import Branches
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.keywords import as_model
from jaxdelay.weights.solver import rounds
from jaxdelay.weights.solver.record import Fixed, Setup
from jaxdelay.weights.task import WeightTask, objective_of

from oracles import absent, dense, margin, random_graph, rho, with_link

GRAPH = random_graph(10, 20, seed=0, decades=1)
NETWORK = jd.Network.from_networkx(GRAPH)
L = dense(GRAPH)
TAU = 0.7 * margin(L)


@pytest.mark.parametrize("latency", [None, np.zeros(20)], ids=["closed forms", "integral"])
def test_an_objective_adds_new_links_and_takes_from_old_ones(latency):
    model = as_model(replace(NETWORK, latency=latency))
    edges = np.array([absent(GRAPH)[0][:2], NETWORK.edges[3]])
    unit = np.array([0.5, -NETWORK.weights[3]])
    links = Branches(edges, unit, None if latency is None else np.zeros(2))
    objective = objective_of(WeightTask(model, Headroom.of(model.system, TAU, 0.1), links, True), evaluator_of(model))

    def changed(x):
        return with_link(with_link(L, *edges[0], unit[0] * x[0]), *edges[1], unit[1] * x[1])

    x = np.array([0.4, 0.7])
    reading = objective.read(objective.pad(x), np.float64(0))
    slopes = [(rho(changed(x + step), TAU) - rho(changed(x - step), TAU)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert float(reading.value) == pytest.approx(rho(changed(x), TAU), rel=1e-6)
    np.testing.assert_allclose(np.asarray(reading.gradient)[:2], slopes, rtol=1e-4)
    assert objective.load(objective.pad(x)) == pytest.approx(1.1 * TAU / margin(changed(x)), rel=1e-6)


@pytest.mark.thorough
def test_one_vmap_solves_for_several_headrooms_and_prices_them():
    model = as_model(NETWORK)
    objective = objective_of(
        WeightTask(model, Headroom.of(model.system, TAU, 2), Branches(NETWORK.edges, np.ones(20))), evaluator_of(model)
    )
    ones = objective.pad(np.ones(20))
    budget = jd.Budget(np.float64(20), 0 * ones, 20 * ones, np.ones_like(ones))

    def solve(longest_delay):
        guarded = replace(objective, height=np.pi / 2 / longest_delay)
        setup = Setup(Fixed(guarded.traits), budget, guarded.ceilings(), np.float64(1e-6))
        state, _ = rounds.run(guarded, setup, rounds.begin(setup, 0.1 * ones), np.int32(2000), np.zeros((1, 2)))
        return state

    delays = 3 * TAU * np.array([1, 0.99, 1.01])
    states = jax.device_get(jax.jit(jax.vmap(solve))(delays))
    assert states.record.has_converged(1e-6).all()
    for weights, value, delay in zip(states.record.best, states.record.value, delays, strict=True):
        found = NETWORK.with_links(NETWORK.edges, weights[:20]).laplacian()
        assert value == pytest.approx(rho(found, TAU), rel=1e-10)
        assert delay <= margin(found) <= delay * (1 + 1e-4)
    price = np.sum(states.multipliers[0].columns[0] ** 2)
    assert price == pytest.approx((states.record.value[2] - states.record.value[1]) / 0.02, rel=1e-2)
