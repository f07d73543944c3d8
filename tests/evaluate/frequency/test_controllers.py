"""A period, lost packets and noisy sensors for every agent, against the second moments of the stacked past states."""

import math
from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import pytest
from second_moments import moments, random_controller

import jaxdelay as jd

pytestmark = pytest.mark.filterwarnings("error::jaxdelay.errors.PrecisionWarning")

PERIOD = 0.05
EDGES = np.array([(0, 1), (1, 2), (2, 3), (0, 3), (0, 2)])
DRONES = {
    "weights": np.array([1, 0.8, 1.2, 0.9, 0.5]),
    "gains": np.array([1, 1.5]),
    "period": PERIOD,
    "link_loss": np.array([0.1, 0.2, 0.01, 0.3, 0.05]),
    "packet_loss": 0.1,
    "sensor_noise": np.array([0.1, 0.2]),
}


def seeds(quick, count):
    return [pytest.param(seed, marks=pytest.mark.thorough if seed >= quick else ()) for seed in range(count)]


def drones(weights, gains, n=4, edges=EDGES, **model):
    return jd.System(n, edges, weights, agent=jd.Agent.second_order(*gains), **model)


def with_links(system, kept, **changed):
    along = {name: getattr(system, name) for name in ("edges", "weights", "latency", "link_loss")}
    return replace(system, **{name: each[kept] for name, each in along.items() if each is not None} | changed)


def is_rooted(system):
    """Agents that are stable alone have a finite variance even where they are cut off, and count as +inf."""
    graph = (nx.DiGraph if system.directed else nx.Graph)(system.edges.tolist())
    graph.add_nodes_from(range(system.n))
    if system.leaders is None:
        return any(len(nx.descendants(graph, node)) == system.n - 1 for node in graph)
    graph.add_edges_from((-1, node) for node in np.flatnonzero(system.leaders).tolist())
    return len(nx.descendants(graph, -1)) == system.n


@pytest.mark.parametrize("seed", seeds(16, 120))
def test_values_are_those_of_the_stacked_states(seed):
    random = np.random.default_rng(seed)
    system = random_controller(seed)
    tau = (0, 0.07, 0.1, 0.2)[seed % 4]
    noise = (None, random.uniform(0, 1, 4), random.normal(size=(4, 2)))[seed % 3]
    output = None if seed % 5 else np.array([[1.0, -1, 0, 0]])
    rho, effort, covariance = moments(system, tau, output, noise)
    assert jd.rho_ss(system, tau, output=output, noise=noise) == pytest.approx(rho, rel=1e-6)
    assert jd.control_effort(system, tau, noise=noise) == pytest.approx(effort, rel=1e-6)
    if rho < math.inf:
        assert jd.node_variance(system, tau, noise=noise) == pytest.approx(covariance.diagonal(), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("seed", seeds(4, 30))
def test_the_margin_is_the_last_stable_period(seed):
    system = random_controller(seed)
    margin = float(jd.delay_margin(system))
    delays = PERIOD * np.arange(min(margin / PERIOD + 1.5, 16))
    is_stable = [moments(system, tau)[0] < math.inf for tau in delays]
    assert is_stable[1:] == [tau < margin + PERIOD / 2 for tau in delays[1:]]


@pytest.mark.parametrize("seed", seeds(5, 40))
def test_a_failure_takes_its_sensors_and_its_losses_along(seed):
    system = random_controller(seed)
    count = len(system.edges)
    rests = [with_links(system, np.arange(count) != link) for link in range(count)]
    expected = [moments(rest, 0.07)[0] if is_rooted(rest) else math.inf for rest in rests]
    if moments(system, 0.07)[0] == math.inf:
        expected = [math.inf] * count
    assert jd.rho_after_failure(system, 0.07) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("seed", seeds(5, 40))
def test_sensitivities_are_the_slopes_of_the_oracle(seed):
    system = random_controller(seed)
    rho = moments(system, 0.07)[0]
    steps = 1e-5 * np.eye(len(system.edges))
    moved = [
        [moments(replace(system, weights=system.weights + each), 0.07)[0] for each in way * steps] for way in (1, -1)
    ]
    expected = np.subtract(*moved) / 2e-5 if rho < math.inf else np.full(len(steps), math.inf)
    assert jd.sensitivity(system, 0.07, system.edges) == pytest.approx(expected, rel=1e-3, abs=1e-5 * min(rho, 1e3))


def test_a_new_link_brings_its_own_loss_and_sensor():
    system = drones(**DRONES)
    more = {"weights": np.append(DRONES["weights"], 0.7), "link_loss": np.append(DRONES["link_loss"], 0.4)}
    grown = drones(edges=np.vstack([EDGES, (1, 3)]), **DRONES | more)
    fall = moments(system, 0.07)[0] - moments(grown, 0.07)[0]
    assert jd.link_gain(system, 0.07, [(1, 3)], 0.7, link_loss=0.4) == pytest.approx([fall], rel=1e-5)
    with pytest.raises(jd.InputError, match="link_loss"):
        jd.link_gain(system, 0.07, [(1, 3)], 0.7)


def test_a_stable_mean_whose_variance_grows_is_unstable():
    system = drones(**DRONES | {"gains": (6, 9), "packet_loss": 0.8, "link_loss": None})
    system = replace(system, weights=2 * system.weights)
    mean = replace(system, weights=0.2 * system.weights, packet_loss=0.0)
    assert moments(mean, 0.05)[0] < moments(system, 0.05)[0] == math.inf
    assert jd.rho_ss(system, 0.05) == jd.control_effort(system, 0.05) == math.inf


def test_a_short_period_tends_to_continuous_time():
    system = drones(DRONES["weights"], (1, 1.5), latency=np.linspace(0, 0.04, 5), sensor_noise=(0.1, 0.2))
    assert jd.rho_ss(replace(system, period=1e-4), 0.07) == pytest.approx(float(jd.rho_ss(system, 0.07)), rel=1e-3)


@pytest.mark.thorough
def test_the_search_for_a_stretch_ends_where_no_delay_destabilises():
    with pytest.warns(jd.PrecisionWarning, match="may be higher"):
        assert jd.delay_stretch(random_controller(52), 0.0) > 10


@pytest.mark.thorough
@pytest.mark.parametrize("which", [0, 1], ids=["rho_ss", "control_effort"])
def test_derivatives_reach_every_part(which):
    measure = (jd.rho_ss, jd.control_effort)[which]
    slopes = jax.jit(jax.grad(lambda parts: measure(drones(**parts), 0.07)))(DRONES)
    for name, value in DRONES.items():
        step = 1e-6 * np.random.default_rng(0).uniform(size=np.shape(value))
        above, below = (moments(drones(**DRONES | {name: value + way * step}), 0.07)[which] for way in (1, -1))
        assert np.sum(slopes[name] * step) == pytest.approx((above - below) / 2, rel=1e-4), name


@pytest.mark.thorough
def test_a_stack_keeps_each_members_losses_and_sensors():
    smaller = {"weights": np.ones(2), "link_loss": np.array([0.3, 0]), "sensor_noise": np.array([0.5, 0])}
    members = [drones(**DRONES), drones(n=3, edges=EDGES[:2], **DRONES | smaller)]
    values = jax.vmap(jd.rho_ss, (0, None))(jd.stack(members), 0.07)
    assert values == pytest.approx([moments(member, 0.07)[0] for member in members], rel=1e-6)


@pytest.mark.parametrize("verb", [jd.rescale, jd.tune])
def test_a_headroom_that_ends_between_two_ticks_is_kept_with_latencies(verb):
    design = verb(jd.System(3, [(0, 1), (1, 2)], [1.0, 1.0], [0.02, 0.06], period=PERIOD), 0.08, headroom=1.0)
    result = jd.System.from_network(design.network, agent=design.agent, period=PERIOD)
    assert design.room >= 1
    assert moments(result, 0.16)[0] < math.inf


@pytest.mark.parametrize("weight", [1.0, 3.0])
def test_a_lossy_new_link_must_bear_a_better_radio_though_the_start_loses_nothing(weight):
    path = jd.System(4, EDGES[:3], period=PERIOD)
    design = jd.grow(path, 0.25, 1, weights=weight, new_link_loss=0.6)
    grown = jd.System.from_network(design.network, period=PERIOD)
    assert design.after >= moments(replace(grown, link_loss=None), 0.25)[0] * (1 - 1e-6)
    assert design.after < math.inf
