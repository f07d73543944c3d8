"""`greedy_leaders` against a search that solves each candidate anew, and against `pin`."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import dense, margin, random_graph

N = 9


def rho_with(L, gains, tau, Lo):
    moving = gains < np.inf
    values, vectors = np.linalg.eigh((L + np.diag(np.where(moving, gains, 0)))[np.ix_(moving, moving)])
    if tau * values[-1] >= np.pi / 2:
        return np.inf
    seen = np.diag(vectors.T @ Lo[np.ix_(moving, moving)] @ vectors)
    return seen @ (np.cos(tau * values) / (1 - np.sin(tau * values)) / values / 2)


def by_solving_anew(L, gains, tau, k, gain, Lo):
    order, history = [], []
    now = rho_with(L, gains, tau, Lo) if gains.any() else np.inf
    for _ in range(k):
        trials = [np.where(np.arange(len(L)) == node, gain, gains) for node in range(len(L))]
        values = [rho_with(L, trial, tau, Lo) if not gains[node] else np.inf for node, trial in enumerate(trials)]
        best = int(np.argmin(values))
        if not values[best] < now:
            break
        gains, now = trials[best], values[best]
        order.append(best)
        history.append(now)
    return order, history


@pytest.mark.parametrize("signal", ["default", "output", "noise"])
def test_a_stack_gets_the_leaders_that_solving_anew_finds(signal):
    random = np.random.default_rng(0)
    sizes = random.integers(5, N + 1, 12).tolist()
    graphs = [random_graph(n, n + 2, seed=seed, decades=1) for seed, n in enumerate(sizes)]
    taus = np.array([margin(dense(graph)) for graph in graphs]) * random.uniform(0, 0.95, 12)
    gains = random.choice([np.inf, 0.3, 8.0], 12)
    given = np.zeros((12, N))
    given[::3, 1] = [np.inf, 0.01, np.inf, 0.02]
    levels = random.uniform(0.5, 2, N)
    rows = random.normal(size=(2, N)) * (np.arange(N) < 5)
    keywords = {"default": {}, "output": {"output": rows}, "noise": {"noise": levels}}[signal]
    Lo = {"default": np.eye(N), "output": rows.T @ rows, "noise": np.diag(levels**2)}[signal]

    def pick(system, tau, gain, leaders):
        return jd.greedy_leaders(system.changed(leaders=leaders), tau, 3, gain=gain, **keywords)

    picks = jax.device_get(jax.jit(jax.vmap(pick))(jd.stack(graphs, nodes=N), taus, gains, given))
    for at, (graph, n) in enumerate(zip(graphs, sizes, strict=True)):
        order, history = by_solving_anew(dense(graph), given[at, :n], taus[at], 3, gains[at], Lo[:n, :n])
        count = picks.count[at]
        assert picks.order[at].tolist() == order + [-1] * (3 - len(order))
        np.testing.assert_allclose(picks.history[at, 1 : count + 1], history, rtol=1e-9)
        assert picks.weights[at].tolist() == [gains[at] if node in order else 0 for node in range(N)]


@pytest.mark.parametrize(
    ("tau", "keywords"),
    [(0.04, {}), (0.07, {"gain": 2.0}), (0.1, {}), (0.04, {"period": 0.02}), (0.04, {"candidates": [20, 4, 9, 16]})],
)
def test_it_picks_what_pin_does(tau, keywords):
    net = jd.read_network("karate")
    design = jd.pin(net, tau, 3, method="greedy", **keywords)
    keywords = dict(keywords)
    picks = jd.greedy_leaders(jd.System.from_network(net, period=keywords.pop("period", None)), tau, 3, **keywords)
    nodes = np.array(keywords.get("candidates", range(34)))[np.asarray(picks.order)[: picks.count]]
    assert nodes.tolist() == [change.target for change in design.changes]
    np.testing.assert_allclose(picks.history[: picks.count + 1], design.history, rtol=1e-9)


@pytest.mark.thorough
def test_bad_members_get_none_and_one_node_is_left_to_follow():
    unstable = jd.System(4, [(0, 1), (1, 2), (2, 3)], 50.0)
    cut = jd.System(4, [(0, 1), (2, 3)])
    batch = jd.stack([nx.path_graph(2), unstable, cut])
    picks = jax.vmap(lambda system, k: jd.greedy_leaders(system, 0.1, k))(batch, jnp.array([3, 3, 1]))
    assert picks.count.tolist() == [1, 0, 0]
    assert picks.history[0, -1] == pytest.approx(np.cos(0.1) / (1 - np.sin(0.1)) / 2)
    assert np.isposinf(picks.history[1:]).all()
    assert not picks.weights[1:].any()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"gain": 0.0}, "above zero"),
        ({"candidates": [0, 3]}, "from 0 to 2"),
        ({"candidates": [True, False, True]}, "positions"),
        ({"output": np.eye(3), "noise": 2.0}, "both an output and noise"),
    ],
)
def test_bad_input_is_refused(keywords, words):
    with pytest.raises(jd.InputError, match=words):
        jd.greedy_leaders(dense(nx.path_graph(3)), 0.1, 1, **keywords)
