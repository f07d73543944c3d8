"""Estimates by random probes, against dense algebra. One small shape serves nearly all, since the time is compiling."""

import warnings
from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse

import jaxdelay as jd
from jaxdelay.evaluate import choice
from jaxdelay.evaluate.choice import Purpose, evaluator_of
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.probes.evaluator import Probes
from jaxdelay.evaluate.sparse.plan import FillError
from jaxdelay.model.keywords import as_model
from jaxdelay.network.delay import Delay
from tests import oracles

N = 200
EDGES = np.array(nx.barabasi_albert_graph(N, 3, seed=1).edges)
NETWORK = jd.Network(range(N), EDGES, np.random.default_rng(0).uniform(0.5, 2, len(EDGES)))
SYSTEM = jd.System.from_network(NETWORK, evaluator="estimate")
L = NETWORK.laplacian()
MARGIN = oracles.margin(L)
TAU = 0.6 * MARGIN


def with_weights(weights):
    return replace(SYSTEM, weights=weights)


def rho_with_leaders(grounded, tau, levels=1.0):
    values, vectors = np.linalg.eigh(grounded)
    return np.sum(levels**2 * (vectors**2 @ (np.tan(np.pi / 4 + tau * values / 2) / (2 * values))))


def faint_pair():
    """Two linked nodes that hang on the rest by a thread. Their one mode carries much of ρ_ss, and of its error."""
    at_pair = np.isin(NETWORK.edges, NETWORK.edges[-1]).sum(axis=1)
    return np.where(at_pair == 1, 1e-3, NETWORK.weights)


@pytest.mark.parametrize(
    ("weights", "leaders", "share", "tolerance"),
    [
        (NETWORK.weights, None, 0.6, 0.05),
        (NETWORK.weights, None, 0.99, 0.02),
        (faint_pair(), None, 0.5, 0.15),
        (NETWORK.weights, 0.1 * np.eye(N)[-1], 0.5, 1e-3),
    ],
    ids=["fewest probes", "near the margin", "one slow mode", "one weak leader"],
)
def test_error_bars_cover_the_exact_value(weights, leaders, share, tolerance):
    matrix = NETWORK.with_links(NETWORK.edges, weights).laplacian()
    tau = share * oracles.margin(matrix)
    exact = oracles.rho(matrix, tau) if leaders is None else rho_with_leaders(matrix + np.diag(leaders), tau)
    system = replace(SYSTEM, weights=weights, leaders=leaders)
    found = [jd.estimate(system, tau, tolerance=tolerance, seed=seed) for seed in range(100)]
    values, errors, converged, probes = np.array(found).T
    assert probes.mean() < 50
    assert converged.all()
    assert np.all(errors <= tolerance * values)
    scores = (values - exact) / errors
    assert np.mean(abs(scores) < 2) >= 0.89  # 0.95, less three standard deviations of so few trials
    assert 0.78 < scores.std() < 1.22
    assert abs(scores.mean()) < 0.35


def test_probes_are_added_until_the_tolerance_is_met_and_repeat_for_a_seed():
    rough = jd.estimate(NETWORK, TAU, tolerance=1e-2)
    fine = jd.estimate(NETWORK, TAU, tolerance=2e-3)
    assert fine.probes > 15 * rough.probes
    assert 1.9e-3 < fine.standard_error / fine.value <= 2e-3
    assert jd.estimate(scipy.sparse.csr_array(L), TAU, tolerance=1e-2).value == pytest.approx(
        float(rough.value), rel=1e-9
    )
    assert jd.estimate(NETWORK, TAU, tolerance=1e-2, seed=1).value != rough.value


def test_derivatives_under_jit_are_those_of_the_same_probes():
    gains = np.zeros(N)
    gains[[3, 150, 199]] = np.inf, 2.0, 0.5
    levels = np.linspace(0.5, 2, N)

    def value(scales):
        system = replace(SYSTEM, weights=NETWORK.weights ** scales[0], leaders=gains + scales[1] * (1.0 * (gains == 2)))
        return jd.estimate(system, scales[2] * TAU, noise=levels * scales[3], tolerance=0.5).value

    both = jax.jit(jax.value_and_grad(value))
    point = np.ones(4)
    found, gradient = both(point)
    differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-3 for step in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(gradient, differences, rtol=2e-3)

    grounded = (L + np.diag(gains.clip(max=2) + (gains == 2)))[np.ix_(gains < np.inf, gains < np.inf)]
    exact = rho_with_leaders(grounded, TAU, levels[gains < np.inf])
    assert float(found) == pytest.approx(exact, rel=0.15)
    unstable, flat = both(np.array([1, 1, 3.0, 1]))
    assert unstable == np.inf
    assert not flat.any()


def test_an_output_of_low_rank_is_exact_with_leaders_and_a_period():
    gains = np.zeros(N)
    gains[[3, 150]] = np.inf, 2.0
    output = np.random.default_rng(0).normal(size=(10, N))
    system = replace(SYSTEM, leaders=gains, period=TAU / 3.5)
    found = jd.estimate(system, TAU, output=output)
    exact = jd.rho_ss(replace(system, evaluator="dense"), TAU, output=output)
    assert abs(found.value - exact) < found.standard_error < 1e-6 * exact


def test_a_diagonal_output_weighs_each_nodes_deviation():
    levels = np.linspace(0, 2, N)
    found = jd.estimate(SYSTEM, TAU, output=scipy.sparse.diags_array(levels), tolerance=5e-3)
    assert abs(found.value - oracles.rho(L, TAU, np.diag(levels))) < 3 * found.standard_error


@pytest.mark.parametrize("weights", [NETWORK.weights, 1 / np.diag(L)[NETWORK.edges].max(axis=1)], ids=["hub", "even"])
def test_only_a_stable_network_gets_a_finite_estimate(weights):
    system = with_weights(weights)
    margin = oracles.margin(NETWORK.with_links(NETWORK.edges, weights).laplacian())
    assert margin * (1 - 1e-8) < jd.delay_margin(system) < margin
    assert jd.estimate(system, margin * (1 - 1e-6), tolerance=0.5).value < np.inf
    for share in 1 + 1e-7, 1.01, 30:
        assert tuple(jd.estimate(system, share * margin))[:3] == (np.inf, 0, True)
    with pytest.warns(jd.PrecisionWarning, match="too near the delay margin to tell"):
        assert tuple(jd.estimate(system, margin * (1 - 1e-13)))[:3] == (np.inf, np.inf, False)


def test_a_disconnected_network_gives_infinity():
    assert jd.estimate(with_weights(np.where(faint_pair() == 1e-3, 0, NETWORK.weights)), TAU).value == np.inf


def test_what_does_not_converge_is_said():
    decades = 10 ** np.random.default_rng(0).uniform(-150, 0, NETWORK.m)
    with pytest.warns(jd.PrecisionWarning, match="solves did not converge"):
        assert tuple(jd.estimate(with_weights(decades), 0.0, tolerance=1))[:3] == (np.inf, np.inf, False)
    few = Probes.of(SYSTEM, None, None).for_searching(2)
    found, trouble = few.estimate(np.asarray(TAU))
    assert not found.converged
    assert "probes did not converge" in trouble
    assert "16 probes" in trouble


@pytest.mark.thorough
def test_an_analysis_agrees_with_the_dense_one():
    exact = jd.analyze(NETWORK, "60%")
    with pytest.warns(jd.PrecisionWarning, match="an estimate"):
        found = jd.analyze(NETWORK, "60%", evaluator="estimate")
    assert exact.standard_error is None
    assert abs(found.rho_ss - exact.rho_ss) < 3 * found.standard_error
    assert found.delay_slope == pytest.approx(exact.delay_slope, rel=0.01)
    assert found.share.sum() == pytest.approx(1)
    np.testing.assert_allclose(found.variance, exact.variance, rtol=0.08)
    assert np.linalg.norm(found.sensitivity - exact.sensitivity) < 0.03 * np.linalg.norm(exact.sensitivity)
    rises = found.failures.rho - found.rho_ss
    np.testing.assert_allclose(rises, exact.failures.rho - exact.rho_ss, rtol=0.3, atol=1e-3)
    assert found.worst_failure - found.rho_ss == pytest.approx(exact.worst_failure - exact.rho_ss, rel=1e-7)


def test_a_few_links_are_solved_for():
    pairs = np.array([(0, 199), (150, 198), (1, 2)])
    weights = [100.0, 2.0, 0.5]
    after = [oracles.rho(oracles.with_link(L, *pair, weight), TAU) for pair, weight in zip(pairs, weights, strict=True)]
    assert after[0] == np.inf
    np.testing.assert_allclose(jd.link_gain(SYSTEM, TAU, pairs, weights), oracles.rho(L, TAU) - np.array(after), 1e-6)


@pytest.mark.thorough
def test_weights_are_judged_on_fresh_probes_and_bounded_with_an_allowance():
    best = jd.rescale(NETWORK, TAU, headroom=0.2)
    found = jd.rescale(NETWORK, TAU, headroom=0.2, evaluator="estimate")
    assert found.scale == pytest.approx(best.scale, rel=1e-6)
    assert 0.95 * best.after < found.lower_bound < best.after - 2 * found.standard_error
    assert found.after == pytest.approx(float(jd.estimate(found.network, TAU).value), rel=1e-9)
    searching = Probes.of(SYSTEM, None, None).for_searching(0)
    assert searching.value(np.asarray(TAU)) != found.before == searching.assess(Delay(TAU)).rho


@pytest.mark.thorough
def test_a_shortlist_is_scored_exactly():
    found = jd.grow(NETWORK, TAU, 3, method="greedy", headroom=0.5, evaluator="estimate")
    grown = found.network.laplacian()
    fall = oracles.rho(L, TAU) - oracles.rho(grown, TAU)
    assert found.history[0] - found.history[-1] == pytest.approx(fall, rel=1e-3)  # it scores by the surrogate
    assert fall > 0.9 * (oracles.rho(L, TAU) - jd.grow(NETWORK, TAU, 3, method="greedy").after)
    assert oracles.margin(grown) >= 1.5 * TAU
    assert abs(found.after - oracles.rho(grown, TAU)) < 3 * found.standard_error


@pytest.mark.thorough
def test_a_bound_on_removals_allows_for_the_error():
    tau = 0.98 * MARGIN
    found = jd.sparsify(NETWORK, tau, 2, method="greedy", evaluator="estimate")
    exact = jd.sparsify(NETWORK, tau, 2, method="greedy")
    assert found.changes == exact.changes
    assert found.hard_limit < found.lower_bound < exact.lower_bound


def test_verbs_estimate_only_where_no_exact_way_fits(monkeypatch):
    def fills_in(*_, **__):
        raise FillError("it fills in")

    monkeypatch.setattr(choice, "plan_for", fills_in)
    monkeypatch.setitem(choice.DENSE_UP_TO, Purpose.VALUES, 10)
    assert isinstance(evaluator_of(as_model(NETWORK)), Dense)
    monkeypatch.setattr(choice, "SLOW_DENSE_NODES", N)
    with pytest.warns(UserWarning, match="minutes.*--evaluator estimate"):
        evaluator_of(as_model(NETWORK))

    monkeypatch.setattr(choice, "DENSE_LIMIT", 10)
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        evaluator = evaluator_of(as_model(NETWORK))
    assert isinstance(evaluator, Probes)
    assert evaluator.dtype == np.float64
    with pytest.raises(FillError):
        evaluator_of(as_model(NETWORK, evaluator="sparse"))
    with pytest.raises(FillError, match=r"jaxdelay\.estimate"):
        jd.rho_ss(NETWORK, TAU)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: jd.estimate(replace(SYSTEM, latency=0.01), TAU), "latencies"),
        (lambda: jd.rho_ss(replace(SYSTEM, directed=True), TAU), "directions"),
        (lambda: jd.analyze(SYSTEM, TAU, agent=jd.Agent((0, 1, 1), (1,))), "other agents"),
        (lambda: jd.analyze(SYSTEM, TAU, period=TAU, packet_loss=0.1), "packet loss"),
        (lambda: jd.estimate(SYSTEM, TAU, output=oracles.random_output(1, N), noise=2.0), "both an output and noise"),
        (lambda: jd.estimate(with_weights(-NETWORK.weights), TAU), "zero or more"),
        (lambda: jd.estimate(SYSTEM, TAU, tolerance=0), "tolerance"),
        (lambda: jd.node_variance(SYSTEM, TAU, noise=2.0), "uneven noise"),
    ],
)
def test_what_probes_cannot_give_is_refused_by_name(ask, cause):
    with pytest.raises(jd.InputError, match=cause):
        ask()


def test_a_second_derivative_of_the_margin_is_refused():
    def margin(weight):
        weights = jax.numpy.array([weight, 2.0, 0.5])
        return jd.delay_margin(jd.System(4, [(0, 1), (1, 2), (2, 3)], weights, evaluator="estimate"))

    with pytest.raises(jd.InputError, match="no second derivative"):
        jax.eval_shape(jax.hessian(margin), 1.0)
