import math

import jax
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import dense, frequency_integral, margin, random_output, rho

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)])
L, EDGES, KEY = dense(GRAPH), np.array(GRAPH.edges), jax.random.key(0)
START = np.array([1.0, -2.0, 0.5, 3.0])


def by_steps(tau, time):
    """The noise-free solution from START and a zero past, exactly: a polynomial on each delay's length."""
    powers = range(int(time / tau) + 1)
    return sum(np.linalg.matrix_power(-L * (time - k * tau), k) / math.factorial(k) for k in powers) @ START


@pytest.mark.parametrize("share", [0, 1e-9, 0.05, 0.9])
def test_the_default_run_meets_the_closed_form(share, optimised):
    run = jd.simulate(GRAPH, f"{100 * share}%")
    exact = rho(L, share * margin(L))
    assert run.rho_ss == pytest.approx(exact)
    assert run.step_bias < run.standard_error < 0.01 * exact
    assert abs(run.estimate - exact) < 3 * run.standard_error
    assert run.steps < 50_000
    assert (run.notes, run.states) == ((), None)


def test_the_standard_error_is_the_scatter_between_seeds(optimised):
    runs = [jd.simulate(GRAPH, 0.0, horizon=30, seed=seed) for seed in range(60)]
    scores = [(run.estimate - rho(L, 0)) / run.standard_error for run in runs]
    assert 0.75 < np.std(scores) < 1.3
    assert abs(np.mean(scores)) < 0.6
    assert jd.simulate(GRAPH, 0.0, horizon=30, seed=3).estimate == runs[3].estimate


def test_a_coarse_step_stays_within_its_stated_bias(optimised):
    tau = 0.9 * margin(L)
    with pytest.warns(UserWarning, match="step may bias"):
        run = jd.simulate(GRAPH, tau, step=tau / 2.5, horizon=3000)
    assert abs(run.estimate - rho(L, tau)) < run.step_bias + 3 * run.standard_error


def test_output_and_noise_together_in_float32():
    output, noise = random_output(2, 4), np.random.default_rng(1).normal(size=(4, 3))
    run = jd.simulate(GRAPH, "200ms", output=output, noise=noise, precision="float32")
    assert run.final.dtype == "float32"
    assert abs(run.estimate - frequency_integral(L, 0.2, output, noise)) < 3 * run.standard_error


def test_without_noise_it_follows_the_exact_solution():
    with jax.enable_x64(False):
        run = jd.simulate(GRAPH, 0.3, noise=0, initial=START, horizon=3, keep=1)
    assert run.states.dtype == "float64"
    assert (run.rho_ss, run.standard_error, run.paths) == (0, 0, 1)
    assert run.times[[0, -1]] == pytest.approx([0, 3], abs=0.01)
    np.testing.assert_allclose(run.states[0], [by_steps(0.3, time) for time in run.times], atol=1e-4)


@pytest.mark.parametrize(("tau", "horizon"), [("100%", None), ("120%", None), ("300%", 2000)])
@pytest.mark.filterwarnings("ignore:by time")
def test_an_unstable_network_diverges_without_nan(tau, horizon):
    run = jd.simulate(GRAPH, tau, horizon=horizon, paths=2, keep=1)
    assert not run.stable
    assert run.estimate == run.standard_error == run.rho_ss == np.inf
    assert np.isfinite(run.states).all()
    assert np.ptp(run.states[0], axis=1).max() > (5 if tau == "100%" else 100)


def test_a_short_horizon_warns_and_progress_is_reported():
    reports = []
    with pytest.warns(UserWarning, match="short for the slowest mode"):
        run = jd.simulate(GRAPH, 0.0, horizon=1, progress=lambda *report: reports.append(report))
    assert reports[-1] == ("simulating", run.steps, run.steps)


def test_paths_map_over_delays_and_have_gradients():
    def last(tau):
        run = jd.simulate_paths(KEY, 4, EDGES, 1.0, tau, step=0.01, steps=100, initial=START, noise=0, delay_steps=30)
        return run.final[0, 0], run.mean_square[0]

    delays = np.array([0.004, 0.015, 0.123, 0.275, 0.5])
    (values, squares), slopes = jax.jit(jax.vmap(jax.value_and_grad(last, has_aux=True)))(delays)
    np.testing.assert_allclose(values[2:4], [by_steps(tau, 1)[0] for tau in delays[2:4]], atol=5e-4)
    assert slopes[3] == pytest.approx((by_steps(0.2751, 1) - by_steps(0.2749, 1))[0] / 2e-4, rel=0.02)
    assert np.isfinite(squares).tolist() == [True] * 4 + [False]


def test_hidden_bad_input_gives_no_believable_paths():
    run = jax.jit(lambda edges, weights: jd.simulate_paths(KEY, 4, edges, weights, 0.1, step=0.05, steps=9))
    assert all(np.isposinf(part).all() for part in run(EDGES + 1, np.ones(4))[:2])
    verdicts, incidence = set(), np.eye(4)[EDGES[:, 0]] - np.eye(4)[EDGES[:, 1]]
    for weights in np.random.default_rng(0).uniform(-0.4, 1, (60, 4)):
        diverges = np.linalg.eigvalsh(incidence.T * weights @ incidence)[0] < -1e-9
        assert np.isposinf(run(EDGES, weights).mean_square[0]) == diverges
        verdicts.add((diverges, weights.min() < 0))
    assert len(verdicts) == 3


def test_any_seed_will_do_and_the_start_goes_by_label():
    start = {3: 3.0, 2: 0.5, 1: -2.0, 0: 1.0}
    with pytest.warns(UserWarning, match="short for the slowest"):
        one, other = (jd.simulate(GRAPH, 0, horizon=1, initial=start, keep=1, seed=2**70 + k) for k in (0, 1))
    assert one.states[0, 0].tolist() == START.tolist()
    assert one.estimate != other.estimate
    assert one.to_pandas().state.tolist() == one.states.ravel().tolist()


def test_paths_export_for_cuda_and_their_memory_ignores_the_horizon():
    def run(steps):
        return jax.jit(lambda key: jd.simulate_paths(key, 4, EDGES, 1.0, 0.2, step=0.05, steps=steps).mean_square)

    module = jax.export.export(run(987_654), platforms=["cuda"])(KEY).mlir_module()
    assert "callback" not in module
    assert "987654x" not in module


def test_keeping_states_changes_no_path():
    plain, kept = (
        jd.simulate_paths(KEY, 4, EDGES, 1.0, 0.2, step=0.05, steps=21, warmup=5, paths=3, keep_every=every)
        for every in (None, 1)
    )
    assert kept.states.shape == (3, 22, 4)
    np.testing.assert_allclose(kept.states[:, -1], plain.final)
    np.testing.assert_allclose(plain.mean_square, 4 * kept.states[:, 6:].var(axis=2).mean(axis=1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 1e14}, "limit"),
        ({"keep": 10**8}, "limit"),
        ({"paths": 0}, "paths"),
        ({"paths": 10**9}, "GB"),
        ({"step": 1e-12}, "GB"),
        ({"step": 1.0}, "fastest mode"),
        ({"keep": 3, "paths": 2}, "keep"),
        ({"initial": [1, 2]}, "initial state"),
        ({"initial": [1, 2, 3, np.nan]}, "finite"),
        ({"noise": [1, 2]}, "noise"),
        ({"precision": "half"}, "precision"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(jd.InputError, match=words):
        jd.simulate(GRAPH, 0.1, **options)


def test_a_run_that_overflows_ends_there_and_says_so():
    with pytest.warns(UserWarning, match="outgrown float64"):
        run = jd.simulate(jd.read_network("ring:4"), "500%", horizon=1000)
    assert run.horizon == pytest.approx(0.4 * np.log(np.finfo(float).max) / -run.settling_rate, rel=0.1)
