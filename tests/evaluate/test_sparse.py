"""The sparse evaluator, against NumPy's eigenvalues and against closed forms."""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.evaluate.sparse.ordering import Tree, adjacency, elimination_order, has_no_small_cuts
from jaxdelay.evaluate.sparse.plan import FillError, plan_for
from jaxdelay.evaluate.sparse.resolvents import Terms, laid_out
from jaxdelay.functions.arguments import evaluator_for
from jaxdelay.model.branches import Branches
from jaxdelay.model.clock import Clock
from jaxdelay.model.measure import EXACT, SURROGATE, Measure, with_few_poles
from jaxdelay.progress import reporting_to
from jaxdelay.search.shortlists.changed import Inverse

import oracles
from sparse_stages import in_stages

N = 60
# Random links, a tail of bridges, and then a link given twice, one of no weight, and padding.
EDGES = np.array([*oracles.random_graph(57, 90, 1).edges, (56, 57), (57, 58), (58, 59), (57, 56), (3, 40), (0, 0)])
WEIGHTS = np.r_[np.random.default_rng(0).uniform(0.3, 3, 94), 0, 7]
SYSTEM = jd.System(N, EDGES, WEIGHTS, evaluator="sparse")
BRIDGE = 91
# Two linked nodes are the reference, and two others have feeds.
LEADERS = np.zeros(N)
LEADERS[[*EDGES[0], 20, 59]] = np.inf, np.inf, 2, 0.7
POLES = 4e-10
"""How far the four terms of the sparse evaluator may be from ρ_ss."""


@pytest.fixture(scope="module", autouse=True)
def plan_in_stages():
    """Every small graph here takes two stages and a core. The large ones are planned as they would be anyway."""
    with in_stages((1, 4), (4, 12), up_to=N):
        yield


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


def test_the_small_graph_takes_several_stages():
    stages = evaluator_for(SYSTEM).plan.stages
    assert [stage.pivots for stage in stages[:2]] == [1, 4] and len(stages) == 3
    assert all(len(stage.targets) > 1 for stage in stages[:2])


def test_values_variances_and_the_ends_of_the_spectrum():
    values, vectors = (each[..., 1:] for each in np.linalg.eigh(L))
    assert jd.rho_ss(SYSTEM, TAU) == pytest.approx(oracles.rho(L, TAU), rel=POLES)
    modes = np.tan(np.pi / 4 + TAU * values / 2) / (2 * values)
    np.testing.assert_allclose(jd.node_variance(SYSTEM, TAU), vectors**2 @ modes, rtol=POLES)
    assert evaluator_for(SYSTEM).slowest() == pytest.approx(values[0], rel=1e-8)
    margin = jd.delay_margin(SYSTEM)
    assert margin == pytest.approx(oracles.margin(L), rel=1e-12)
    assert jd.rho_ss(SYSTEM, margin) == np.inf > jd.rho_ss(SYSTEM, margin * (1 - 1e-11))


def test_sensitivity_and_curvature_of_its_own_links():
    np.testing.assert_allclose(jd.sensitivity(SYSTEM, TAU, EDGES[::-1, ::-1]), slopes(EDGES)[::-1], atol=1e-7)
    at, forms = evaluator_for(SYSTEM).forms(np.float64(TAU), EDGES)
    bends = [np.diff(around(edge, 1e-3), 2)[0] / 1e-6 for edge in EDGES[:5]]
    np.testing.assert_allclose(forms.curvature(at.measure)[:5], bends, rtol=1e-4)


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
    np.testing.assert_allclose(values[:2], [oracles.rho(matrix(w), TAU) for w in weights[:2]], rtol=POLES)
    np.testing.assert_allclose(in_weights[0], slopes(EDGES), atol=1e-7)
    assert in_delay[0] == pytest.approx(np.sum(0.5 / (1 - np.sin(TAU * np.linalg.eigvalsh(L)[1:]))), rel=1e-8)
    assert np.all(values[2:] == np.inf) and not in_weights[2:].any() and not in_delay[2:].any()
    assert jd.delay_margin(replace(SYSTEM, weights=negative)) == 0


def test_an_output_and_uneven_noise():
    output, levels = oracles.random_output(3, N), np.linspace(0.5, 2, N)
    assert jd.rho_ss(SYSTEM, TAU, output=output) == pytest.approx(oracles.rho(L, TAU, output), rel=POLES)
    assert jd.rho_ss(SYSTEM, TAU, noise=output.T + 1) == pytest.approx(oracles.rho(L, TAU, output), rel=POLES)
    assert jd.rho_ss(SYSTEM, TAU, noise=levels) == pytest.approx(oracles.rho(L, TAU, np.diag(levels)), rel=POLES)
    np.testing.assert_allclose(
        jd.sensitivity(SYSTEM, TAU, EDGES, noise=levels), slopes(EDGES, np.diag(levels)), atol=1e-6
    )


@pytest.mark.parametrize("periods", [None, 0, 1, 2, 3, 5, 1000])
def test_few_poles_stand_for_all(periods):
    lags = np.linspace(0.001, 0.999, 200)
    if periods is None:
        lags *= np.pi / 2
        measures = [Measure(EXACT, 1.0)]
        expected = np.tan(np.pi / 4 + lags / 2) / (2 * lags)
    else:
        ticks = periods + 0.5
        lags *= 2 * ticks * np.sin(np.pi / 4 / ticks)
        measures = [Clock(1.0).measure(delay)._replace(delay=1.0) for delay in (float(periods), jnp.float64(periods))]
        angles = 2 * np.arcsin(lags / ticks / 2)
        expected = np.tan(np.pi / 4 + ticks * angles / 2) / np.cos(angles / 2) / (2 * lags)
    for measure in map(with_few_poles, measures):
        assert len(measure.poles.pairs) <= 3
        np.testing.assert_allclose(measure.of_mode(lags), expected, rtol=POLES)


def test_leaders_and_a_period_against_the_dense_evaluator():
    system = replace(SYSTEM, leaders=LEADERS, period=TAU / 4.5)
    sparse = evaluator_for(system)
    dense = evaluator_for(replace(system, evaluator="dense"))
    tau = np.float64(0.8 * TAU)
    nodes = np.arange(N, dtype="int32")
    questions = [
        lambda each: each.value(tau),
        lambda each: each.margin(),
        lambda each: each.node_variance(tau),
        lambda each: each.gain(tau, system.branches().negated()),
        lambda each: each.gain(tau, Branches.feeds(nodes, np.where(nodes % 2, np.inf, 1.5))),
    ]
    for question in questions:
        expected = question(dense)
        assert np.isfinite(expected).any()
        np.testing.assert_allclose(question(sparse), expected, rtol=1e-7, atol=1e-10)


def test_gains_of_leaders_against_the_grounded_matrix():
    output = np.random.default_rng(2).normal(size=(3, N))

    def rho(leaders):
        moving = leaders < np.inf
        values, vectors = np.linalg.eigh(L[moving][:, moving] + np.diag(leaders[moving]))
        seen = np.sum((output[:, moving] @ vectors) ** 2, axis=0)
        return np.sum(seen * np.tan(np.pi / 4 + TAU * values / 2) / (2 * values))

    def sparse(leaders):
        return evaluator_for(replace(SYSTEM, leaders=leaders), output)

    units = np.eye(N)
    slope = (rho(LEADERS + 1e-5 * units[20]) - rho(LEADERS - 1e-5 * units[20])) / 2e-5
    assert jax.grad(lambda leaders: sparse(leaders).value(TAU))(LEADERS)[20] == pytest.approx(slope, rel=1e-6)
    pinned = [rho(LEADERS) - rho(np.where(units[node], np.inf, LEADERS)) for node in (20, 41)]
    np.testing.assert_allclose(
        sparse(LEADERS).gain(np.float64(TAU), Branches.feeds(np.array([20, 41]), np.full(2, np.inf))), pinned, 1e-8
    )


def test_an_inverse_takes_new_links():
    evaluator = evaluator_for(replace(SYSTEM, leaders=LEADERS))
    layout, weights, _ = laid_out(evaluator.system, evaluator.plan)
    inverse = Inverse.of_each(layout, Terms(weights[None], np.zeros(1)))[0].with_links(
        np.array([(5, 50)]), np.array([2.0])
    )
    leaders = LEADERS
    moving = np.flatnonzero(leaders < np.inf)
    expected = np.linalg.inv(oracles.with_link(L, 5, 50, 2.0)[moving][:, moving] + np.diag(leaders[moving]))
    np.testing.assert_allclose(inverse.at(moving)[moving], expected, atol=1e-12)
    np.testing.assert_allclose(inverse.diagonal[moving], expected.diagonal(), atol=1e-12)


def test_questions_at_one_delay_share_four_eliminations():
    plain = evaluator_for(SYSTEM)
    tau = np.float64(TAU)
    questions = [
        lambda each: each.value(tau),
        lambda each: replace(each, surrogate=SURROGATE).value(tau),
        lambda each: each.node_variance(tau),
        lambda each: each.sensitivity(tau, SYSTEM.branches()),
        lambda each: each.delay_slope(tau),
    ]
    stages = []
    with reporting_to(lambda *words: stages.append(words)):
        sharing = plain.sharing_work(tau)
        answers = [question(sharing) for question in questions]
        plain.value(np.float64(0))
    assert stages == [("eliminating", done, 4) for done in range(4)] + [("eliminating", 0, 1)]
    for question, answer in zip(questions, answers, strict=True):
        np.testing.assert_allclose(answer, question(plain), rtol=1e-12)
    assert sharing.value(tau / 2) == pytest.approx(oracles.rho(L, TAU / 2), rel=POLES)


@pytest.mark.parametrize("links", [0, 20, 60, 400])
def test_the_tree_foretells_the_fill(links):
    n = 40
    pattern = adjacency(n, np.random.default_rng(links).integers(n, size=(links, 2)))
    tree = Tree.of(pattern, elimination_order(pattern))
    filled = pattern.toarray()[tree.names][:, tree.names]
    for node in range(n):
        later = node + 1 + np.flatnonzero(filled[node, node + 1 :])
        filled[np.ix_(later, later)] = True
        assert (tree.widths[node], tree.parents[node]) == (len(later), later.min(initial=n))
    fronts, neighbours = tree.neighbours_of(np.arange(n), np.arange(n))
    assert sorted(zip(fronts, neighbours, strict=True)) == sorted(zip(*np.nonzero(np.triu(filled, 1)), strict=True))


def test_without_pymetis_a_mesh_has_the_same_value_and_little_more_fill(monkeypatch):
    side = 61
    mesh = jd.read_network(f"grid:{side},{side}")
    pattern = adjacency(mesh.n, mesh.edges)
    usual = Tree.of(pattern, elimination_order(pattern)).widths.sum()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    with pytest.warns(UserWarning, match="large meshes are slower"):
        order = elimination_order(pattern)
        value = jd.rho_ss(jd.System(mesh.n, mesh.edges, mesh.weights, evaluator="sparse"), 0.0)
    assert sorted(order) == list(range(mesh.n))
    assert Tree.of(pattern, order).widths.sum() < min(1.3 * usual, side * mesh.n / 2)  # row by row, it is side · n
    of_path = 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
    assert value == pytest.approx(np.sum(0.5 / np.add.outer(of_path, of_path).ravel()[1:]), rel=1e-9)


def test_only_a_random_graph_is_refused_without_an_ordering():
    n = 150**2
    random = np.random.default_rng(0)
    mesh = lattice(150)
    with_hub = np.r_[mesh, np.c_[np.zeros(n, int), np.arange(n)]]
    tree = np.c_[np.arange(1, n), np.arange(n - 1) // 3]
    with_long_links = np.r_[mesh, random.integers(n, size=(2000, 2))]
    through_hubs = np.c_[np.arange(200, n).repeat(5), random.integers(200, size=5 * (n - 200))]
    for edges in mesh, with_hub, tree, with_long_links, through_hubs:
        assert not has_no_small_cuts(adjacency(n, edges), 1000)
    assert has_no_small_cuts(adjacency(n, random.integers(n, size=(4 * n, 2))), 1000)


def test_a_tree_whose_weights_span_thirty_decades():
    """With no delay, a link that parts k nodes from the rest adds k(n - k)/(2nw)."""
    weights, sides = 10 ** np.random.default_rng(1).uniform(-15, 15, N - 1), np.arange(1, N)
    system = jd.System(N, ring(N)[:-1], weights, evaluator="sparse")
    assert jd.rho_ss(system, 0.0) == pytest.approx(np.sum(sides * (N - sides) / (2 * N * weights)), rel=1e-12)


@pytest.mark.thorough
def test_a_lattice_past_the_dense_limit():
    path = 4 * np.sin(np.pi * np.arange(101) / 202) ** 2
    values, tau = np.add.outer(path, path).ravel()[1:], 0.19
    exact = np.sum(np.tan(np.pi / 4 + tau * values / 2) / (2 * values))
    assert jd.rho_ss(jd.System(101**2, lattice(101)), tau) == pytest.approx(exact, rel=POLES)


def test_it_lowers_for_cuda_without_the_host():
    def everything(evaluator, weights):
        value = jax.value_and_grad(lambda w: evaluator.changed(weights=w).value(jnp.array(TAU)))(weights)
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
        assert isinstance(jax.eval_shape(lambda system=system: evaluator_for(system)), Dense)


def test_what_cannot_be_done_is_refused_by_name():
    n = 20_000
    large = jd.System(n, ring(n))
    with pytest.raises(FillError, match="fills in"):
        plan_for(n, np.random.default_rng(0).integers(n, size=(8 * n, 2)))
    with pytest.raises(jd.InputError, match="covariance needs a dense matrix"):
        jd.covariance(large, 0.1)
    with pytest.raises(jd.InputError, match="close over the edges"):
        jax.jit(jd.rho_ss)(large, 0.1)
