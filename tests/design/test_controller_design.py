"""The verbs with sensors, effort, a period and lost packets, against exhaustive search on the second moments."""

import itertools
import math

import numpy as np
import pytest
import second_moments
import state_space

import jaxdelay as jd

TAU = 0.08
EDGES = np.array([(0, 1), (1, 2), (2, 3), (0, 2)])
ABSENT = [(0, 3), (1, 3)]
WEIGHTS = np.array([1.0, 0.6, 0.8, 1.3])
UNEVEN = np.array([1.0, 1.5, 0.8, 1.2])
DRONE = jd.Agent.second_order(0.5, 1.2)
NEW_LATENCY = 0.03
NEW_LOSS = 0.3


def sampled(**model):
    return jd.System(4, EDGES, WEIGHTS, period=0.05, **model)


def thorough(name):
    return pytest.param(name, marks=pytest.mark.thorough)


# Each is a system, and the keywords of the verb.
CASES = {
    "effort": (sampled(), {"effort_weight": 0.3}),
    "sensors": (sampled(agent=DRONE, sensor_noise=[0.4, 0.2]), {"effort_weight": 0.05}),
    "radio": (sampled(agent=DRONE, sensor_noise=0.3, link_loss=[0.1, 0.4, 0.2, 0.3]), {}),
    "radio in modes": (sampled(sensor_noise=0.3, packet_loss=0.2), {}),
    "arcs": (
        sampled(directed=True, leaders=[0.8, 0, 0, 0], latency=[0.02, 0.09, 0.04, 0.06], packet_loss=0.2),
        {"noise": UNEVEN, "effort_weight": 0.1},
    ),
    "unlike": (
        sampled(agent=jd.Agent.second_order(0.5, 1.2, 0.3, UNEVEN), sensor_noise=0.5),
        {"output": np.array([[1.0, 0, 0, -1]])},
    ),
}
SOME = ["effort", "sensors", thorough("radio"), thorough("unlike")]


def radios(system):
    """The system, and the same on a radio that loses nothing."""
    is_lossy = system.link_loss is not None or system.packet_loss
    return [system, system.changed(link_loss=None, packet_loss=0.0)] if is_lossy else [system]


def value_of(system, tau=TAU, effort_weight=0.0, output=None, noise=None):
    found = [second_moments.moments(each, tau, output, noise) for each in radios(system)]
    return max(rho + effort_weight * effort if rho < math.inf else rho for rho, effort, _ in found)


def relinked(system, removed=(), added=(), weight=0.0):
    kept = np.delete(np.arange(len(system.edges)), list(removed))
    columns = {"edges": np.vstack([np.asarray(system.edges)[kept], np.reshape(added, (-1, 2))]).astype(int)}
    for name, new in (("weights", weight), ("latency", NEW_LATENCY), ("link_loss", NEW_LOSS)):
        if getattr(system, name) is not None:
            columns[name] = np.r_[np.asarray(getattr(system, name))[kept], [new] * len(added)]
    return system.changed(**columns)


def of_new_links(system):
    return {
        "candidates": ABSENT,
        "latency": None if system.latency is None else NEW_LATENCY,
        "new_link_loss": None if system.link_loss is None else NEW_LOSS,
    }


def with_gains(system, gains):
    return system.changed(agent=jd.Agent(system.agent.a, list(gains)))


def assert_figures(design, keywords):
    """What it reports is the oracle's, for the network that it returns."""
    system = design.final_model.system
    rho, effort, _ = second_moments.moments(system, TAU, keywords.get("output"), keywords.get("noise"))
    assert design.after == pytest.approx(value_of(system, **keywords), rel=1e-6)
    assert (design.rho_ss, design.control_effort) == pytest.approx((rho, effort), rel=1e-6)
    assert design.hard_limit <= design.lower_bound <= design.after


@pytest.mark.parametrize("case", [*SOME, thorough("arcs")])
def test_grow_finds_the_best_links(case):
    system, keywords = CASES[case]
    design = jd.grow(system, TAU, 2, weights=0.7, **of_new_links(system), **keywords)
    choices = [added for count in range(3) for added in itertools.combinations(ABSENT, count)]
    values = [value_of(relinked(system, added=added, weight=0.7), **keywords) for added in choices]
    assert (design.before, design.after) == pytest.approx((values[0], min(values)), rel=1e-6)
    assert design.status == "optimal"
    assert_figures(design, keywords)


@pytest.mark.parametrize("case", SOME)
def test_sparsify_finds_the_best_link_to_drop(case):
    system, keywords = CASES[case]
    design = jd.sparsify(system, TAU, 1, exactly=True, **keywords)
    assert design.after == pytest.approx(min(value_of(relinked(system, [row]), **keywords) for row in range(4)))
    assert_figures(design, keywords)


@pytest.mark.parametrize("case", SOME)
def test_rewire_finds_the_best_move(case):
    system, keywords = CASES[case]
    design = jd.rewire(system, TAU, 1, weights=0.7, measure="exact", **of_new_links(system), **keywords)
    moved = [relinked(system, [row], [pair], 0.7) for row in range(4) for pair in ABSENT]
    assert design.after == pytest.approx(min(value_of(each, **keywords) for each in [system, *moved]))
    assert_figures(design, keywords)


@pytest.mark.parametrize("case", ["sensors", thorough("unlike")])
@pytest.mark.parametrize("gain", [0.8, math.inf])
def test_pin_finds_the_best_leaders(case, gain):
    system, keywords = CASES[case]
    design = jd.pin(system, TAU, 2, gain=gain, **keywords)
    choices = [np.where(np.isin(range(4), pair), gain, 0) for pair in itertools.combinations(range(4), 2)]
    assert design.after == pytest.approx(min(value_of(system.changed(leaders=each), **keywords) for each in choices))
    assert_figures(design, keywords)


@pytest.mark.parametrize("case", [*SOME, "radio in modes"])
def test_no_factor_beats_that_of_rescale(case):
    system, keywords = CASES[case]
    design = jd.rescale(system, TAU, **keywords)
    factors = design.scale * np.array([0.25, 0.5, 0.98, 1.02, 2, 4])
    assert design.after < min(value_of(system.changed(weights=each * WEIGHTS), **keywords) for each in factors)
    assert_figures(design, keywords)


@pytest.mark.parametrize("case", ["effort", thorough("sensors"), thorough("radio"), thorough("radio in modes")])
def test_no_weights_nearby_beat_those_of_reweight(case):
    system, keywords = CASES[case]
    design = jd.reweight(system, TAU, budget=2.0, **keywords)
    found = design.final_model.system
    assert design.network.weights.sum() <= 2 * (1 + 1e-9)
    for factors in np.random.default_rng(0).uniform(0.9, 1.1, (8, design.network.m)):
        weights = factors * design.network.weights
        rival = found.changed(weights=weights * min(1, 2 / weights.sum()))
        assert design.after <= value_of(rival, **keywords) * (1 + 1e-5)
    assert_figures(design, keywords)


def test_a_relaxation_with_effort_bounds_every_choice_closely():
    system, keywords = CASES["effort"]
    design = jd.relax_growth(system, TAU, 1, weights=0.3, **keywords)
    best = min(value_of(relinked(system, added=[pair], weight=0.3), **keywords) for pair in ABSENT)
    assert 0.99 * best < design.lower_bound <= best
    assert_figures(design, keywords)


@pytest.mark.thorough
def test_every_remedy_of_improve_counts_the_sensors_and_the_effort():
    system, keywords = CASES["sensors"]
    design = jd.improve(system, TAU, 1, **keywords)
    assert len(design.alternatives) == 5
    for remedy in design.alternatives.values():
        assert_figures(remedy, keywords)
    assert design.after == min(remedy.after for remedy in design.alternatives.values())


@pytest.mark.parametrize("case", ["effort", "sensors"])
def test_the_worst_failure_counts_the_sensors_and_the_effort(case):
    system, keywords = CASES[case]
    design = jd.grow(system, TAU, 1, weights=0.7, objective="worst-failure", **keywords)

    def worst(grown):
        return max(value_of(relinked(grown, rows), **keywords) for rows in [(), *zip(range(5))])

    assert design.after == pytest.approx(min(worst(relinked(system, added=[pair], weight=0.7)) for pair in ABSENT))


def test_in_continuous_time_a_new_link_brings_its_sensors_noise():
    def with_sensors(system):
        squares = np.bincount(np.ravel(system.edges), np.repeat(system.weights, 2) ** 2)
        return state_space.rho(system, TAU, noise=np.sqrt(1 + squares * 0.8**2))

    system = jd.System(4, EDGES, WEIGHTS)
    design = jd.grow(system, TAU, 2, weights=2.0, sensor_noise=0.8)
    choices = [added for count in range(3) for added in itertools.combinations(ABSENT, count)]
    best = min(with_sensors(relinked(system, added=added, weight=2.0)) for added in choices)
    assert design.after == pytest.approx(best, rel=1e-4)
    assert len(design.changes) < len(jd.grow(system, TAU, 2, weights=2.0).changes)


@pytest.mark.thorough
def test_a_link_that_only_its_loss_keeps_stable_is_added_only_for_that_radio():
    path = jd.System(4, EDGES[:3], period=0.05, link_loss=[0.05, 0, 0])
    link = {"candidates": [(0, 3)], "weights": 2.5, "new_link_loss": 0.6}
    assert not jd.grow(path, 0.25, 1, **link).changes
    grown = jd.grow(path, 0.25, 1, least_loss=0.6, **link)
    assert grown.after == pytest.approx(second_moments.moments(grown.final_model.system, 0.25)[0])
    assert value_of(grown.final_model.system, 0.25) == math.inf


@pytest.mark.parametrize("case", ["effort", "sensors", thorough("unlike")])
def test_no_gains_on_a_grid_beat_those_of_tune(case):
    system, keywords = CASES[case]
    design = jd.tune(system, TAU, headroom=0, **keywords)
    grid = itertools.product([0.3, 0.95, 1, 1.05, 3], repeat=len(design.gains))
    rivals = [value_of(with_gains(system, np.multiply(design.gains, factors)), **keywords) for factors in grid]
    assert design.after == pytest.approx(min(rivals), rel=1e-5)
    assert design.before == pytest.approx(value_of(system, **keywords))
    assert_figures(design, keywords)


@pytest.mark.thorough
def test_tune_gives_up_some_variance_for_a_headroom():
    system = sampled(agent=DRONE)
    free, careful = (jd.tune(system, TAU, headroom=room) for room in (0, 2.0))
    assert value_of(free.final_model.system, 3 * TAU) == math.inf
    assert value_of(careful.final_model.system, 3 * TAU) < math.inf
    assert free.after < careful.after
    assert_figures(careful, {})


@pytest.mark.thorough
def test_tune_for_the_worst_node_beats_the_gains_for_the_total_there():
    system, _ = CASES["sensors"]
    designs = [jd.tune(system, TAU, objective=objective) for objective in ("worst-node", "total")]
    own, rival = (second_moments.moments(each.final_model.system, TAU)[2].diagonal().max() for each in designs)
    assert designs[0].after == pytest.approx(own)
    assert own < rival * (1 - 1e-4)


@pytest.mark.thorough
def test_a_worst_radio_inside_the_range_is_reported_and_proves_nothing():
    """Strong links bring their sensors' noise, so here it helps that they lose more than the feeds."""
    system = sampled(leaders=[0.8, 0, 0, 0.5], packet_loss=0.2, sensor_noise=0.3, link_loss=[0.4, 0.14, 0.18, 0.3])
    system = system.changed(agent=jd.Agent((0, 1), (1.9,)))
    design = jd.grow(system, TAU, 1, weights=0.05, new_link_loss=0.1, method="exhaustive")
    result = design.final_model.system
    at_the_feeds_loss = second_moments.moments(result.changed(link_loss=None), TAU)[0]
    assert design.after == pytest.approx(at_the_feeds_loss)
    assert design.lower_bound <= value_of(result) * (1 + 1e-6) < design.after
    assert design.status != "optimal"
