"""One small problem through every evaluator, compiled and not, and every part of the model through every verb."""

import itertools
import math
from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import pytest
import second_moments
import state_space

import jaxdelay as jd
from jaxdelay.compute.backend import always_compiled
from jaxdelay.model.keywords import ModelKeywords

from sparse_stages import in_stages

TAU = 0.15
EDGES = np.array([*nx.cycle_graph(8).edges, (0, 4), (1, 4), (4, 6)])
NETWORK = jd.Network(range(8), EDGES, np.random.default_rng(0).uniform(0.8, 1.4, len(EDGES)))
WITH_ZERO_LATENCIES = replace(NETWORK, latency=np.zeros(NETWORK.m))
NEW = {"candidates": [(2, 6), (3, 7), (1, 5), (2, 7), (0, 3)], "weights": 0.5}

JOBS = {
    "greedy": (jd.grow, {"k": 2, "method": "greedy", **NEW}),
    "exhaustive": (jd.grow, {"k": 2, "method": "exhaustive", **NEW}),
    "auto": (jd.grow, {"k": 2, **NEW}),
    "budget": (jd.grow, {"costs": 0.1, "budget": 0.3, "method": "exhaustive", **NEW}),
    "ports": (jd.grow, {"max_degree": 3, "method": "greedy", **NEW}),
    "headroom": (jd.sparsify, {"k": 2, "headroom": 0.5}),
    "rewire": (jd.rewire, {"k": 1, **NEW}),
    "pin": (jd.pin, {"k": 2, "gain": 1.0, "leaders": {2: 1.0}}),
    "rescale": (jd.rescale, {"headroom": 0.5}),
    "reweight": (jd.reweight, {}),
}


def run(job, network=NETWORK, **model):
    verb, settings = JOBS[job]
    if network.latency is not None and "candidates" in settings:
        model["latency"] = 0.0
    return verb(network, TAU, **settings | model)


@pytest.mark.parametrize("job", JOBS)
def test_every_evaluator_gives_one_design(job):
    dense = run(job, evaluator="dense")
    assert dense.changes
    with in_stages():
        sparse = run(job, evaluator="sparse")
    for design in (sparse, run(job, WITH_ZERO_LATENCIES)):
        assert design.before == pytest.approx(dense.before, rel=1e-6)
        assert design.after == pytest.approx(dense.after, rel=1e-4)
        assert design.lower_bound <= dense.after * (1 + 1e-6)
        assert design.room >= design.headroom - 1e-6


def test_a_budget_is_spent_to_the_last_link_despite_rounding():
    assert len(run("budget").changes) == 3


@pytest.mark.thorough
def test_the_integral_gives_the_same_design_when_it_is_compiled():
    with always_compiled():
        design = run("greedy", WITH_ZERO_LATENCIES)
    assert design.changes == run("greedy").changes


def test_the_compiler_options_that_ship_give_the_same_design():
    lighter = jd.Network(range(3), [(0, 1), (1, 2)], [1.0, 2.0])
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        value = jd.rho_ss(lighter, np.array([0.0, 0.1, 0.1]))
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
    assert value[1] == pytest.approx(state_space.rho(jd.System.from_network(lighter), 0.1))


SMALL = jd.Network(range(4), [(0, 1), (1, 2), (2, 3), (0, 2)], [1.0, 3.0, 0.5, 2.5])
PARTS = {
    "output": {"output": jd.pair_output(4, [(0, 3), (1, 2)])},
    "noise": {"noise": np.array([1, 2, 0.5, 1])},
    "output and noise": {"output": jd.pair_output(4, [(0, 3), (1, 2)]), "noise": np.array([1, 2, 0.5, 1])},
    "own_latency": {"own_latency": False},
    "agent": {"agent": jd.Agent.second_order(0.5, 0.5, 1.0)},
    "leaders": {"leaders": {0: math.inf, 3: 0.5}},
    "period": {"period": 0.05},
    "packet_loss": {"period": 0.05, "packet_loss": 0.2},
    "unlike": {"agent": jd.Agent((0, [1.0, 1.5, 0.8, 1.2]), (1,))},
    "headway": {"agent": jd.Agent((0, 1, 1), (0.5,), headway=0.7)},
    "physical": {"physical": jd.Network(range(4), [(0, 3), (1, 3)], [0.5, 1.0], allow_parts=True)},
    "velocities": {"agent": jd.Agent((0.3, 0.2, 1), (0.1, 0.5)), "output_derivative": 1},
    "sensor_noise": {"sensor_noise": 0.4},
    "link_loss": {"period": 0.05, "link_loss": np.array([0.1, 0.3, 0.0, 0.2])},
}
VERBS = {
    "analyze": lambda network, **model: jd.analyze(network, 0.1, **model),
    "grow": lambda network, **model: jd.grow(network, 0.1, 1, method="greedy", **model),
    "sparsify": lambda network, **model: jd.sparsify(network, 0.1, 1, method="greedy", exactly=True, **model),
    "rewire": lambda network, **model: jd.rewire(network, 0.1, 1, **model),
    "pin": lambda network, **model: jd.pin(network, 0.1, 1, method="greedy", **model),
    "rescale": lambda network, **model: jd.rescale(network, 0.1, **model),
    "reweight": lambda network, **model: jd.reweight(network, 0.1, tolerance=1e-2, **model),
    "tune": lambda network, **model: jd.tune(network, 0.1, **model),
}


def by_an_oracle(network, leaders, output=None, noise=None, **model):
    gains = np.array([leaders.get(node, 0) for node in network.nodes], float) if leaders else None
    system = jd.System.from_network(network, leaders=gains, **model)
    if system.period is not None:
        return second_moments.moments(system, 0.1, output, noise)[0]
    if "sensor_noise" in model:
        heard = np.bincount(network.edges.ravel(), np.repeat(network.weights**2, 2))
        heard += 0 if gains is None else np.where(gains < math.inf, gains, 0) ** 2
        noise = np.sqrt(1 + heard * (model["sensor_noise"] * system.agent.k[0]) ** 2)
    return state_space.rho(system, 0.1, output=output, noise=noise, order=14)


def test_every_keyword_of_the_model_is_among_the_parts():
    assert set().union(*PARTS.values()) | {"evaluator"} == ModelKeywords.__annotations__.keys()


def pairing(part, verb):
    is_slow = part == "link_loss" or verb == "tune"
    return pytest.param(part, verb, marks=[pytest.mark.thorough] * is_slow)


@pytest.mark.parametrize(("part", "verb"), list(itertools.starmap(pairing, itertools.product(PARTS, VERBS))))
def test_no_verb_ignores_a_part_of_the_model(part, verb):
    model = dict(PARTS[part])
    network = SMALL
    links = {}
    if part == "own_latency":
        network = replace(SMALL, latency=np.array([0.05, 0.02, 0.1, 0.03]))
        links = {"latency": 0.04} if verb in ("grow", "rewire") else {}
    if part == "link_loss" and verb in ("grow", "rewire"):
        links = {"new_link_loss": 0.25}
    result = VERBS[verb](network, **model, **links)
    model.pop("link_loss", None)  # the result's network has them
    if verb == "tune":
        model["agent"] = result.agent
    given = model.pop("leaders", {})
    leaders = result.leaders if verb == "pin" else given
    assert result.rho_ss == pytest.approx(by_an_oracle(result.network, leaders, **model), rel=1e-5)
    assert getattr(result, "lower_bound", 0) <= result.rho_ss


def test_a_system_brings_its_model_to_the_design_verbs():
    system = jd.System.from_network(SMALL, period=0.05)
    assert VERBS["grow"](system).after == VERBS["grow"](SMALL, period=0.05).after
