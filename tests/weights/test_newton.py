"""Newton's step rule, against the other two methods, finite differences and known optima."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import state_space
from numpy.testing import assert_allclose

import jaxdelay as jd
from jaxdelay.design.problem.problem import Problem
from jaxdelay.model.branches import Branches
from jaxdelay.weights.task import objective_of

from oracles import check_design, karate, random_graph

HOUSE = jd.read_network(nx.house_graph())
LATENCY = np.array([0.03, 0.01, 0.05, 0.02, 0.04, 0.015])
LATE = HOUSE.with_links(HOUSE.edges, HOUSE.weights, LATENCY)
ARCS = jd.read_network(nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 1)]), directed=True)
PAIR = np.asarray(jd.pair_output(5, [(0, 4)]))
NOISE = np.linspace(0.5, 2, 5)
FORMATION = jd.Agent.second_order(1, 2)


def test_the_three_methods_agree():
    graph = random_graph(10, 20, seed=0, decades=1)
    settings = {"budget": 150, "headroom": 1.5, "costs": np.linspace(0.5, 2, 20), "lower": 0.1, "leaders": {0: 1.0}}
    newton, gradient, sdp = (
        jd.reweight(graph, "70%", method=each, **settings) for each in ("newton", "gradient", "sdp")
    )
    assert (newton.method, newton.status, gradient.status) == ("newton", "optimal", "optimal")
    assert newton.after == pytest.approx(gradient.after, rel=1e-6)
    assert newton.after == pytest.approx(sdp.after, rel=2e-4)
    assert newton.lower_bound <= min(gradient.after, sdp.after)
    assert newton.headroom_price == pytest.approx(gradient.headroom_price, rel=1e-2)
    assert jd.reweight(graph, "70%", headroom=0.01, budget=5).headroom_price == 0
    assert len(newton.history) <= 15 < len(gradient.history)


@pytest.mark.parametrize("seed", range(40))
def test_a_proof_in_few_steps_whatever_is_asked(seed):
    random = np.random.default_rng(seed)
    graph = [nx.complete_graph(9), nx.cycle_graph(20), nx.barbell_graph(4, 3), random_graph(12, 20, seed)][seed % 4]
    net = jd.read_network(graph)
    net = net.with_links(net.edges, 10 ** random.uniform(-1, 1, net.m) * 10.0 ** random.integers(-4, 5))
    tau = random.choice([0, 0.01, 0.5, 3]) * float(jd.delay_margin(net))
    offered = [
        {"headroom": random.choice([0.1, 2])},
        {"budget": net.weights.sum() * 10 ** random.uniform(-1, 2)},
        {"leaders": [0]},
        {"period": tau / 2.5 or None},
        [{"objective": "worst-node"}, {"noise": np.linspace(0, 1, net.n)}, {"objective": "worst-failure"}][seed % 3],
        {"costs": 10 ** random.uniform(-2, 1, net.m)} if seed % 2 else {"upper": 2 * net.weights},
    ]
    settings = {name: value for each in offered if random.random() < 0.5 for name, value in each.items()}
    design = jd.reweight(net, tau, method="newton", **settings)
    assert design.status == "optimal"
    assert len(design.history) <= 25
    assert design.gap <= (1.01e-3 if "objective" in settings else 1.01e-6)


def test_the_default_picks_by_size_and_stiffness_and_links_of_no_use_are_dropped():
    graph = random_graph(125, 500, seed=1)
    plain = jd.reweight(graph, "70%")
    stiff = jd.reweight(graph, "70%", headroom=1.0)
    assert (plain.method, stiff.method) == ("gradient", "newton")
    newton = jd.reweight(graph, "70%", method="newton")
    check_design(newton)
    assert newton.network.m == plain.network.m < 500


def test_past_the_memory_it_takes_the_gradient_method(monkeypatch):
    monkeypatch.setattr("jaxdelay.weights.choice.has_memory", lambda floats: False)
    design = jd.reweight(karate(), "50%", method="newton")
    assert (design.method, design.status) == ("gradient", "optimal")
    assert "would not fit" in design.notes[0]


@pytest.mark.parametrize(
    ("net", "model"),
    [
        (HOUSE, {"output": PAIR, "leaders": {1: 2.0}, "period": 0.02}),
        (HOUSE, {"objective": "worst-node"}),
        (HOUSE, {"objective": "worst-failure", "noise": NOISE, "leaders": {1: 2.0, 2: 1.0}}),
        (HOUSE, {"agent": FORMATION}),
        (HOUSE, {"agent": FORMATION, "output": PAIR}),
        (LATE, {"output": PAIR, "noise": NOISE, "total_headroom": 0.3}),
        (LATE, {"own_latency": False, "agent": FORMATION, "leaders": {1: 2.0}, "objective": "worst-node"}),
        (LATE, {"own_latency": False, "headroom": 0.5, "objective": "worst-failure"}),
        (ARCS, {"headroom": 0.5}),
        pytest.param(HOUSE, {"period": 0.02, "packet_loss": 0.3, "headroom": 0.5}, marks=pytest.mark.thorough),
    ],
)
def test_an_expansion_has_the_derivatives_of_its_values(net, model):
    problem = Problem.pose("reweight", net, 0.04, model)
    task = problem.task_on(Branches.of(net))._replace(padding=None)
    objective = objective_of(task, problem.evaluator)
    x = np.linspace(0.7, 1.1, net.m)
    shares = np.random.default_rng(0).dirichlet(np.ones(objective.case_count))
    found = objective.expand(x, shares)
    assert_allclose(found.values, objective.values(x), rtol=1e-6)

    def slope_of(read):
        pairs = [
            (objective.expand(x + step, shares), objective.expand(x - step, shares)) for step in 1e-4 * np.eye(net.m)
        ]
        return np.transpose([(read(above) - read(below)) / 2e-4 for above, below in pairs])

    assert_allclose(found.gradients, slope_of(lambda each: each.values), atol=1e-4 * abs(found.gradients).max())
    assert_allclose(found.hessian, slope_of(lambda each: shares @ each.gradients), atol=3e-3 * found.hessian.max())
    if found.guard is not None:
        bends = slope_of(lambda each: each.guard.slopes)
        assert_allclose(found.guard.hessian, bends, atol=3e-3 * abs(bends).max())


def test_a_total_headroom_in_few_steps():
    design = jd.reweight(LATE, 1e-3, budget=1e4, total_headroom=1.5)
    assert (design.method, design.status) == ("newton", "stationary")
    assert len(design.history) <= 60
    system = jd.System.from_network(design.network)
    rates = [state_space.growth_rate(replace(system, latency=f * system.latency), f * 1e-3) for f in (1.5, 2.499, 2.52)]
    assert max(rates[:2]) < 0 < rates[2]
    assert design.after < jd.rescale(LATE, 1e-3, total_headroom=1.5).after


@pytest.mark.thorough
def test_a_window_of_instability_before_the_longest_delays_is_kept_out(request):
    path = request.config.rootpath / "configs" / "backbone.gml"
    design = jd.reweight(jd.read_network(path, latency="distance", gain=20), 1e-4, budget=1e4, total_headroom=1.0)
    assert design.status == "stalled"
    assert "unstable at some shorter ones" in " ".join(design.notes)
    assert jd.delay_stretch(design.network, 1e-4) >= 2
    assert design.after < 0.134  # the weights that have the window give 0.13282


def test_optimal_weights_in_float32():
    system = jd.System(34, jd.read_network("karate").edges, np.ones(78, "float32"))
    found = jax.jit(jax.vmap(lambda room: jd.optimal_weights(system, 0.04, 150.0, headroom=room)))(
        np.array([0, 0.5, 1], "float32")
    )
    best = np.array([jd.reweight(karate(), 0.04, budget=150, headroom=room).after for room in (0, 0.5, 1)])
    assert found.value.dtype == jnp.float32
    assert found.converged.all()
    assert found.iterations.max() <= 12
    assert_allclose(found.value, best, rtol=1e-3)
    assert (np.asarray(found.lower_bound) <= best * (1 + 1e-6)).all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("net", "model", "keywords", "room"),
    [
        (HOUSE, {}, {"objective": "worst-node", "tolerance": 1e-9}, "headroom"),
        (HOUSE, {}, {"objective": "worst-failure", "tolerance": 1e-9}, "total_headroom"),
        (HOUSE, {}, {"method": "gradient", "tolerance": 1e-9}, "headroom"),
        (HOUSE, {"agent": FORMATION}, {}, "headroom"),
        (HOUSE, {"period": 0.05, "packet_loss": 0.3}, {}, "headroom"),
        (LATE, {}, {}, "total_headroom"),
        (LATE, {}, {"objective": "worst-failure"}, "headroom"),
    ],
)
def test_optimal_weights_is_all_of_reweight_with_its_prices(net, model, keywords, room):
    system = jd.System.from_network(net, **model)
    costs = np.linspace(1, 1.5, 6)
    total = 4.5 if "agent" in model else 11.0

    def best(inputs):
        found = jd.optimal_weights(system, 0.1, jd.Budget(inputs[0], costs=costs), **{room: inputs[1]}, **keywords)
        return found.value, found

    def design(budget, share):
        one_loss = {"least_loss": model.get("packet_loss", 0)}
        return jd.reweight(net, 0.1, budget=budget, costs=costs, **{room: share}, **model, **keywords, **one_loss)

    share = 1.2 if (room == "total_headroom" and net is LATE) or "agent" in model else 1.9
    (value, found), prices = jax.jit(jax.value_and_grad(best, has_aux=True))(np.array([total, share]))
    assert found.converged
    assert value == pytest.approx(design(total, share).after, rel=5e-4)
    differences = [
        (design(total + a, share + b).after - design(total - a, share - b).after) / 0.1 for a, b in 0.05 * np.eye(2)
    ]
    assert_allclose(prices, differences, rtol=0.1, atol=4e-3 * value)


@pytest.mark.thorough
@pytest.mark.parametrize("objective", ["worst-node", "worst-failure"])
def test_the_best_weights_of_a_worst_case_follow_the_budget(objective):
    @jax.jit
    def best(total):
        budget = jd.Budget(total, costs=np.linspace(1, 1.5, 6))
        return jd.optimal_weights(HOUSE, 0.1, budget, objective=objective, headroom=1.9, tolerance=1e-8).weights

    assert_allclose(jax.jacrev(best)(9.0), (best(9.01) - best(8.99)) / 0.02, atol=5e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jd.reweight(HOUSE, 0.1, method="newton", evaluator="sparse"), "needs dense matrices"),
        (lambda: jd.reweight(HOUSE, 0.1, method="newton", optimizer=jd.barzilai_borwein()), "leave out the method"),
        (lambda: jd.optimal_weights(HOUSE, 0.1, 6.0, method="gradient", objective="worst-node"), "needs Newton"),
        (lambda: jd.optimal_weights(HOUSE, 0.1, 6.0, total_headroom=-1), "total_headroom must be"),
    ],
)
def test_what_is_not_offered_is_named(call, cause):
    with pytest.raises(jd.InputError, match=cause):
        call()


def test_a_relaxation_whose_links_use_up_the_headroom():
    design = jd.relax_growth(HOUSE, "50%", 2, headroom=1.0, max_iterations=20)
    assert design.room >= 1 - 1e-8
    assert design.lower_bound <= design.after <= design.before
