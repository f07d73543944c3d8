"""The compiled integral and its derivatives, against plain calls and their differences."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from state_space import random_system

import jaxdelay as jd
from jaxdelay.compute import backend
from jaxdelay.evaluate.frequency import evaluator as module
from jaxdelay.evaluate.frequency.evaluator import Frequency
from jaxdelay.evaluate.frequency.gains import low_rank_gains
from jaxdelay.model.branches import Branches

pytestmark = pytest.mark.thorough


def model(system, p):
    """The system with a weight, a latency and the agent's three gains taken from p."""
    xp, first = np if isinstance(p, np.ndarray) else jnp, np.arange(len(system.edges)) == 0
    weights, latency = xp.where(first, p[0], system.weights), xp.where(first, p[1], system.latency)
    return replace(system, weights=weights, latency=latency, agent=jd.Agent.second_order(*p[2:5]))


def differences(function, p, step=1e-5):
    return np.array([(function(p + step * e) - function(p - step * e)) / (2 * step) for e in np.eye(len(p))])


def test_gradients_in_a_stack_with_an_unstable_and_a_rootless_member():
    small, large = (random_system(n, n, 2, directed=True, own_latency=False) for n in (4, 5))
    rootless = jd.System(3, [(0, 1), (2, 1)], 1.0, 0.1, directed=True, own_latency=False)
    batch = jd.stack([small, large, replace(large, weights=50 * large.weights), rootless])
    p = np.array([0.9, 0.08, 1.0, 1.5, 0.3, 0.05])

    def value(p, system):
        return jd.rho_ss(model(system, p), p[5])

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(p, batch)
    assert_allclose(values, [value(p, small), value(p, large), np.inf, np.inf], rtol=1e-7)
    assert_allclose(np.asarray(slopes)[0], differences(lambda p: float(value(p, small)), p), rtol=1e-5)
    assert not np.asarray(slopes)[2:].any()


def test_a_hessian_in_float32():
    system, p = random_system(2, 4, 1), np.array([0.9, 0.05])
    single = jax.tree.map(lambda leaf: leaf.astype("float32") if leaf.dtype == float else leaf, system)

    def slopes(p):
        scaled = replace(system, weights=p[0] * np.asarray(system.weights))
        along_scale = np.asarray(jd.sensitivity(scaled, p[1], system.edges)) @ np.asarray(system.weights)
        return np.array([along_scale, jd.delay_slope(scaled, p[1])])

    curvature = jax.hessian(lambda p: jd.rho_ss(replace(single, weights=p[0] * single.weights), p[1]))
    found = jax.jit(curvature)(p.astype("float32"))
    assert found.dtype == jd.rho_ss(single, 0.05).dtype == np.float32
    assert_allclose(found, differences(slopes, p, 1e-4), rtol=5e-3)


def test_the_margins_derivatives():
    system, p = random_system(3, 4, 1), np.array([0.9, 0.02, 0.5, 0.7, 0.3])

    def margin(p):
        return jd.delay_margin(model(system, p))

    assert_allclose(jax.jit(jax.jacfwd(margin))(p), differences(lambda p: float(margin(p)), p), rtol=1e-4)


def test_the_stretchs_derivatives_with_leaders():
    system, p = random_system(3, 4, 1), np.array([0.9, 0.02, 0.5, 0.7, 0.3, 0.05, 1.3])

    def stretch(p):
        leaders = p[6] * np.array([0, 1.0, 0, 0]) + np.array([0, 0, np.inf, 0])
        return jd.delay_stretch(replace(model(system, p), leaders=leaders), p[5])

    assert_allclose(jax.jit(jax.grad(stretch))(p), differences(lambda p: float(stretch(p)), p), rtol=1e-4, atol=1e-7)


def test_any_number_of_candidates_share_compiled_code(monkeypatch):
    evaluator = Frequency(random_system(0, 4, 1, leaders=[0.5, 0, 0, np.inf]))
    gains = np.array([np.inf, -0.5, 0.3, 1.0])
    nodes = np.array([1, 0, 2, 3])
    expected = evaluator.gain(np.float64(0.05), Branches.feeds(nodes, gains))
    traces = []
    monkeypatch.setattr(module, "low_rank_gains", lambda *args: traces.append(1) or low_rank_gains(*args))
    with backend.always_compiled():
        for count in (3, 4):
            assert_allclose(
                evaluator.gain(np.float64(0.05), Branches.feeds(nodes[:count], gains[:count])), expected[:count], 1e-6
            )
    assert len(traces) == 1


def test_everything_lowers_for_cuda():
    def answers(system):
        slope = jax.grad(lambda weights: jd.rho_ss(replace(system, weights=weights), 0.1))(system.weights)
        return slope, jd.delay_margin(system), jd.link_gain(system, 0.1, system.edges, 1.0)

    exported = jax.export.export(
        jax.jit(lambda weights: answers(replace(random_system(0), weights=weights))), platforms=["cuda"]
    )
    text = exported(random_system(0).weights).mlir_module()
    assert "cusolver" in text and "lapack" not in text and "callback" not in text


def test_compiled_gains_and_their_derivatives_match_plain_calls():
    system = random_system(4, 4, 1, own_latency=False)
    edges = np.array([(0, 3), (2, 1)])

    def gains(weight):
        return jd.link_gain(system, 0.05, edges, weight, latency=0.1)

    falls, slopes = jax.jvp(gains, (0.4,), (1.0,))
    assert_allclose(falls, gains(0.4), rtol=1e-7)
    assert_allclose(slopes, (gains(0.4001) - gains(0.3999)) / 2e-4, rtol=1e-4)


def test_only_large_work_goes_to_an_accelerator(monkeypatch):
    @backend.eager_or_compiled
    def marked(array):
        return backend.put(array, np.array([0, len(array)]), 1.0)  # the second position is dropped

    small = np.zeros(3)
    large = np.zeros(backend.LARGE)
    monkeypatch.setattr(backend, "current_device", lambda: SimpleNamespace(platform="cpu"))
    assert isinstance(marked(large), np.ndarray)
    monkeypatch.setattr(backend, "current_device", lambda: SimpleNamespace(platform="gpu"))
    assert isinstance(marked(large), jax.Array)
    assert isinstance(marked(small), np.ndarray)
    assert marked(small).tolist() == [1, 0, 0]
    with backend.always_compiled():
        assert isinstance(marked(small), jax.Array)
        assert marked(small).tolist() == [1, 0, 0]
