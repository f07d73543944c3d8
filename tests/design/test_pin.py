import itertools

import networkx as nx
import numpy as np
import pytest
import state_space
from brute_force import best_leaders, rank_of

import jaxdelay as jd

from oracles import dense, karate, margin, random_graph, random_output


def seeded_case(seed, n=8):
    """A small network, its delay, and the other arguments."""
    rng = np.random.default_rng(seed)
    graph = random_graph(n, int(rng.integers(n, 2 * n)), seed, decades=rng.choice([0, 1.5]))
    tau = rng.choice([0, 0.1, 0.4]) * margin(dense(graph))
    case = {"k": int(rng.integers(1, 4)), "gain": rng.choice([np.inf, np.inf, 0.3, 3.0])}
    options = {
        "leaders": {0: rng.choice([np.inf, 0.5])},
        "period": margin(dense(graph)) / 8,
        "output": random_output(2, n, seed),
        "headroom": 0.3,
    }
    case |= {name: value for name, value in options.items() if rng.random() < 0.3}
    if rng.random() < 0.3:
        case |= {"costs": dict(enumerate(rng.uniform(0.5, 2, n))), "budget": 2.5}
    case["objective"] = "total" if "output" in case else rng.choice(["total", "total", "worst-node", "worst-failure"])
    return graph, tau, case


@pytest.mark.parametrize("seed", range(30))
def test_it_finds_the_best_and_no_bound_is_above_that(seed):
    graph, tau, case = seeded_case(seed)
    best = best_leaders(graph, tau, **case)
    model = {name: case[name] for name in ("objective", "period", "output", "headroom") if name in case}
    found = jd.pin(graph, tau, **case)
    assert rank_of(found, **model) == pytest.approx(best, rel=1e-8)
    assert (found.after, found.status) == (pytest.approx(best[1], rel=1e-8), "optimal")
    greedy = jd.pin(graph, tau, method="greedy", **case)
    assert greedy.after == pytest.approx(rank_of(greedy, **model)[1], rel=1e-8)
    assert greedy.hard_limit <= greedy.lower_bound <= best[1] * (1 + 1e-9)
    assert greedy.lower_bound > 0
    assert (greedy.cost or 0) <= case.get("budget", 0)


def test_the_best_three_of_the_karate_club():
    design = jd.pin(karate(), "50%", 3, method="greedy")
    assert design.after == pytest.approx(7.03131525)
    assert design.leaders == dict.fromkeys([0, 16, 33], np.inf)
    assert design.changes[0] == jd.Change(None, 33, 0, np.inf)
    assert design.history[[0, -1]] == pytest.approx([design.before, design.after])
    assert design.gap < 0.2
    assert "the two outputs differ" in design.notes[-1]
    assert not jd.pin(karate(), "50%", 1, leaders=[0]).notes


@pytest.mark.parametrize("method", ["greedy", "auto"])
def test_leaders_at_the_hubs_win_a_headroom(method):
    design = jd.pin(karate(), "80%", 4, headroom=0.5, method=method)
    assert {0, 33} < set(design.leaders)
    assert rank_of(design, headroom=0.5)[1] == pytest.approx(design.after)


def test_exchanges_improve_on_greedy(without_exhaustion):
    path = nx.path_graph(15)
    design = jd.pin(path, 0.1, 2)
    assert design.after < 0.9 * jd.pin(path, 0.1, 2, method="greedy").after
    assert design.after == pytest.approx(best_leaders(path, 0.1, 2, np.inf)[1])


@pytest.mark.parametrize(("method", "leaders"), [("greedy", None), ("auto", None), ("greedy", {1: 2.0})])
def test_each_part_gets_a_leader(method, leaders):
    graph = nx.disjoint_union(nx.path_graph(5), nx.star_graph(3))
    design = jd.pin(graph, "50%", 1 if leaders else 2, method=method, leaders=leaders)
    assert design.before == np.inf
    assert set(design.leaders) == {1 if leaders else 2, 5}
    assert design.lower_bound <= design.after == pytest.approx(rank_of(design)[1])
    assert leaders or design.tau == pytest.approx(margin(dense(graph)) / 2, rel=1e-6)


@pytest.mark.parametrize(("directed", "gain"), [(False, np.inf), (True, 1.0)])
def test_with_latencies_and_arcs(directed, gain):
    system = state_space.random_system(1, directed=directed)

    def rho(nodes):
        gains = np.where(np.isin(np.arange(5), nodes), gain, 0)
        arrays = (system.edges, system.weights, system.latency)
        return state_space.rho(jd.System(5, *arrays, directed=directed, leaders=gains), 0.05)

    pairs = [nodes for nodes in itertools.combinations(range(5), 2) if not directed or 0 in nodes]
    design = jd.pin(system, 0.05, 2, gain=gain, candidates=range(5))
    assert design.after <= min(map(rho, pairs)) * (1 + 1e-5)
    assert design.after == pytest.approx(rho(list(design.leaders)), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing limits"),
        ({"k": 1}, "2 parts"),
        ({"k": 2, "gain": 0}, "above zero"),
        ({"k": 2, "candidates": [0, 1]}, "no candidate or leader reaches"),
        ({"k": 2, "costs": {0: 1}, "budget": 2}, "missing for '1'"),
        ({"costs": 1, "budget": 1}, "no leaders within the limits"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        jd.pin(nx.disjoint_union(nx.path_graph(3), nx.path_graph(3)), 0.1, **arguments)


@pytest.mark.parametrize("method", ["greedy", "exhaustive"])
def test_a_first_leader_may_serve_chosen_nodes(method):
    line = jd.read_network("path:6")
    watched = jd.node_output(line, [0, 2], from_reference=True)
    design = jd.pin(line, 0.1, 1, gain=1.0, output=watched, method=method)
    values = [jd.rho_ss(jd.System.from_network(line, leaders=gains), 0.1, output=watched) for gains in np.eye(6)]
    assert design.after == pytest.approx(min(values))
    assert design.lower_bound <= design.after
    assert design.before == pytest.approx(jd.rho_ss(line, 0.1, output=jd.node_output(line, [0, 2])))
