"""Unlike agents, a headway, a physical layer and velocities, against a state-space model."""

import itertools
import math
import pickle
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
import pandas as pd
import pytest
import state_space
from numpy.testing import assert_allclose

import jaxdelay as jd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdelay.PrecisionWarning")  # some cases have roots on the axis

PADE = 3e-5  # velocities fall off so slowly that the rational delays show
ORDER = 14
PATH = np.array([(0, 1), (1, 2), (2, 3)])
RING = np.array([(0, 1), (1, 2), (2, 3), (0, 3)])
MASSES = np.array([1.0, 1.5, 0.8, 1.2])


def seeds(by_default, count):
    return [pytest.param(seed, marks=() if seed < by_default else pytest.mark.thorough) for seed in range(count)]


def oracle(system, tau, **signals):
    return state_space.rho(system, tau, order=ORDER, **signals)


@pytest.mark.parametrize("seed", seeds(40, 120))
def test_the_value_and_the_margin_are_those_of_the_state_space_model(seed):
    system = state_space.random_plant(seed)
    signals = {"noise": np.array([1, 2, 0.5, 1]), "output": jd.pair_output(4, [(0, 2), (1, 3)])} if seed % 2 else {}
    for tau in (0.0, 0.1, 0.3):
        assert jd.rho_ss(system, tau, **signals) == pytest.approx(oracle(system, tau, **signals), rel=10 * PADE)
    margin = float(jd.delay_margin(system))
    if margin:
        assert all(oracle(system, share * min(margin, 3)) < math.inf for share in (0, 0.3, 0.6, 0.999))
    if margin < 3:
        assert oracle(system, 1.001 * margin) == math.inf


@pytest.mark.parametrize("seed", seeds(12, 60))
def test_each_new_link_and_each_lost_node_is_as_if_built_so(seed):
    system = state_space.random_plant(seed)
    rho = float(jd.rho_ss(system, 0.05))
    pairs = list(itertools.permutations(range(4), 2) if system.directed else itertools.combinations(range(4), 2))
    latency = None if system.latency is None else 0.03
    gains = jd.link_gain(system, 0.05, pairs, 0.5, latency=latency)
    if rho == math.inf:
        assert np.all(gains == -math.inf)
        return
    for pair, gain in zip(pairs, gains, strict=True):
        late = None if latency is None else np.r_[system.latency, latency]
        grown = replace(system, edges=np.vstack([system.edges, pair]), weights=np.r_[system.weights, 0.5], latency=late)
        assert rho - gain == pytest.approx(oracle(grown, 0.05), rel=PADE)
    assert jd.node_variance(system, 0.05).sum() == pytest.approx(rho, rel=1e-6)


def test_a_lost_node_takes_its_agent_and_its_lines():
    agent = jd.Agent.second_order(0, 1, MASSES / 5, MASSES)
    system = jd.System(4, [(0, 2), (1, 3)], agent=agent, physical=(RING, [1, 2, 3, 4]))
    rest = jd.Agent.second_order(0, 1, MASSES[1:] / 5, MASSES[1:])
    without_first = jd.System(3, [(0, 2)], agent=rest, physical=([(0, 1), (1, 2)], [2, 3]))
    assert jd.rho_after_node_failure(system, 0.1)[0] == pytest.approx(oracle(without_first, 0.1), rel=1e-6)


@pytest.mark.parametrize("a", [(-0.5, 1), (1, 0, 1), (0, 0, 1), (0, -0.3, 1)], ids=str)
def test_agents_that_are_alike_but_for_a_factor_drift_at_each_root_of_a(a):
    k = (1.0,) if len(a) == 2 else (1.0, 2.0)
    like = jd.System(4, RING, agent=jd.Agent(a, k))
    scaled = replace(like, agent=jd.Agent(*([MASSES * each for each in polynomial] for polynomial in (a, k))))
    assert jd.rho_ss(scaled, 0.05) == pytest.approx(float(jd.rho_ss(like, 0.05, noise=1 / MASSES)), rel=1e-6)
    assert jd.rho_ss(scaled, 0.05) < math.inf
    assert jd.delay_margin(scaled) == pytest.approx(float(jd.delay_margin(like)), rel=1e-6)


def test_unstable_agents_agree_only_if_they_are_alike():
    assert jd.rho_ss(jd.System(4, RING, agent=jd.Agent(([-0.4] * 4, 1), (1,))), 0.05) < math.inf
    unlike = jd.System(4, RING, agent=jd.Agent(([-0.4, -0.4, -0.4, -0.41], 1), (1,)))
    assert jd.rho_ss(unlike, 0.05) == math.inf
    assert jd.delay_margin(unlike) == 0


@pytest.mark.parametrize("damping", [0.0, 1e-4, 1e-2])
def test_a_grid_with_next_to_no_damping_has_only_what_its_link_gives(damping):
    agent = jd.Agent.second_order(0, 1, damping * MASSES[::-1], MASSES)
    grid = jd.System(4, [(0, 3)], 0.3, agent=agent, physical=(PATH, [4, 6, 5]), output_derivative=1)
    for tau in (0.05, 0.3, 0.6):
        assert jd.rho_ss(grid, tau) == pytest.approx(oracle(grid, tau), rel=PADE)
    alone = replace(grid, edges=[], weights=[])
    assert jd.rho_ss(alone, 0.1) == pytest.approx(oracle(alone, 0.1), rel=1e-6)
    assert jd.delay_margin(alone) == (math.inf if damping else 0)


@pytest.mark.filterwarnings("error::jaxdelay.PrecisionWarning")
def test_parts_that_only_velocities_couple_drift_apart_beyond_doubt():
    agent = jd.Agent.second_order(0, 1, 0.2, MASSES)
    islands = jd.System(4, [(1, 2)], agent=agent, physical=([(0, 1), (2, 3)], 1.0))
    assert jd.rho_ss(islands, 0.1) == math.inf == oracle(islands, 0.1)
    platoon = jd.System(4, PATH, directed=True, agent=jd.Agent.second_order(1, 1).with_lag(0.1).with_headway(1))
    assert jd.rho_ss(platoon, 0.1) == math.inf == oracle(platoon, 0.1)


def test_some_agents_may_have_no_lag():
    system = jd.System(4, RING, agent=jd.Agent.second_order(1, 2, 0.1).with_lag([0.1, 0, 0.05, 0]))
    assert jd.rho_ss(system, 0.02) == pytest.approx(oracle(system, 0.02), rel=1e-6)


VALUES = {"inertia": MASSES, "damping": MASSES[::-1] / 4, "headway": MASSES / 4, "lines": np.array([1, 2, 0.5])}


def trucks(inertia, damping, headway, lines):
    agent = jd.Agent.second_order(0.5, 1, damping, inertia).with_lag(0.15).with_headway(headway)
    return jd.System(4, PATH, 0.7, agent=agent, physical=([(0, 2), (1, 3), (0, 1)], lines), output_derivative=1)


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(lambda system: jd.rho_ss(system, 0.05), id="value"),
        pytest.param(jd.delay_margin, id="margin", marks=pytest.mark.thorough),
        pytest.param(lambda system: jd.training_loss(system, 0.6), id="loss", marks=pytest.mark.thorough),
    ],
)
def test_derivatives_in_each_agent_the_headway_and_the_lines(function):
    slopes = jax.jit(jax.grad(lambda values: function(trucks(**values))))(VALUES)
    for name, values in VALUES.items():
        step = 1e-5 * np.random.default_rng(0).normal(size=len(values))
        above, below = (function(trucks(**VALUES | {name: values + sign * step})) for sign in (1, -1))
        assert slopes[name] @ step == pytest.approx(float(above - below) / 2, rel=1e-4)


def test_a_stack_may_mix_plants_and_its_bad_members_spoil_no_others():
    like = jd.System(3, PATH[:2], agent=jd.Agent.second_order(1, 2).with_lag(0.1), output_derivative=1)
    grid = replace(trucks(**VALUES), edges=[], weights=[])
    members = [trucks(**VALUES), like, grid, trucks(**VALUES)]
    stack = replace(jd.stack(members), latency=None)  # as many members as nodes, through the checks again
    negative = jax.tree.map(lambda leaf: leaf.at[3].multiply(-1.0), stack.agent)
    values = jax.jit(jax.vmap(lambda system: jd.rho_ss(system, 0.05)))(stack.changed(agent=negative))
    assert_allclose(values, [*(oracle(member, 0.05) for member in members[:3]), math.inf], rtol=PADE)
    assert jd.analyze(stack[1], 0.05).rho_ss == pytest.approx(float(values[1]), rel=1e-6)


def test_agents_go_by_their_labels():
    network = jd.Network("abcd", PATH, np.ones(3))
    by_position = jd.Agent.second_order(1, 2, 0.3, MASSES)
    by_label = jd.Agent.second_order(1, 2, 0.3, pd.Series(MASSES, list("abcd"))[::-1])
    assert jd.System.from_network(network, agent=by_label).agent == by_position
    assert pickle.loads(pickle.dumps(by_label)) == by_label != by_position
    with pytest.raises(jd.InputError, match="go by label"):
        jd.System(4, PATH, agent=by_label)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jd.Agent((0, 0, 1), (1, 1), headway=1), "neutral; give it a lag"),
        (lambda: jd.Agent((0, 0, 1, [0.1, 0]), (1, 1), headway=1), "node 1, which makes the equation neutral"),
        (lambda: jax.grad(lambda h: jd.Agent((0, 1), (1,), h).headway)(1.0), "neutral"),
        (lambda: jd.Agent((0, 0, 1), (1,), headway=-1), "zero or more"),
        (lambda: jd.Agent((0, 0, [1, -1]), (1, 1)), "node 1 has an inertia or a lag that is not positive"),
        (lambda: jd.Agent((0, 1, [1, 0]), (1, 1)), "not positive"),
        (lambda: jd.Agent((0, [1, 2], [1, 2, 3]), (1,)), "lists of 2 and 3"),
        (lambda: jd.System(3, PATH[:2], agent=jd.Agent((0, MASSES), (1,))), "for 4 nodes, not 3"),
        (lambda: jd.System(4, PATH, output_derivative=1), "first-order agents have no finite velocity"),
        (lambda: jd.System(4, PATH, output_derivative=2), "0 for positions or 1"),
        (lambda: jd.System(4, PATH, physical=(PATH, [1, 2])), "one to each of the 3 links"),
        (lambda: jd.System(4, PATH, physical=(PATH, 1), period=0.1), "a period is not offered with a physical layer"),
        (lambda: jd.settling_rate(jd.System(4, PATH, physical=(PATH, 1)), 0.1), "not offered with a physical layer"),
    ],
)
def test_what_has_no_meaning_is_refused_with_its_cause(build, message):
    with pytest.raises(jd.InputError, match=message):
        build()


def test_a_headway_needs_no_lag_where_the_velocity_gain_is_zero():
    system = jd.System(4, PATH, directed=True, leaders=[np.inf, 0, 0, 0], agent=jd.Agent((0, 0, 1), (1, 0), 1.5))
    assert jd.rho_ss(system, 0.1) == pytest.approx(oracle(system, 0.1), rel=1e-6)


CUT_LOOSE = {
    "from a leak": jd.System(2, [(0, 1), (1, 0)], [0.7, 1], directed=True, agent=jd.Agent(([0.1, 0], 1, 1), (1, 1))),
    "from the last spring": jd.System(
        3, [(0, 2), (1, 2)], [1, 1.1], physical=([(0, 1)], [2]), agent=jd.Agent.second_order([0, 1, 0], 1, 0.1, 0.7)
    ),
    "with no lag at the head": jd.System(
        2, [(0, 1), (1, 0)], [1.1, 0.8], directed=True, agent=jd.Agent.second_order(0.7, 1).with_lag([0, 0.25])
    ),
}


@pytest.mark.parametrize("output_derivative", [0, 1])
@pytest.mark.parametrize("system", CUT_LOOSE.values(), ids=CUT_LOOSE)
def test_a_failure_that_changes_the_roots_at_rest_has_the_value_of_what_is_left(system, output_derivative):
    system = replace(system, output_derivative=output_derivative)
    links = {name: getattr(system, name) for name in ("edges", "weights", "latency")}
    left = [system.changed(**jax.tree.map(itemgetter(kept), links)) for kept in ~np.eye(len(system.edges), dtype=bool)]
    values = [float(jd.rho_ss(each, 0.05)) for each in left]
    assert_allclose(jd.rho_after_failure(system, 0.05), values, rtol=1e-5)
    assert_allclose(values, [oracle(each, 0.05) for each in left], rtol=10 * PADE)


def test_oscillators_drift_freely_again_without_their_last_stale_link():
    agent = jd.Agent((0.57, 0, 1), (0.7, 1))
    stale = jd.System(3, [(0, 1), (0, 2), (1, 2)], [1, 1, 1], [0, 0, 0.07], own_latency=False, agent=agent)
    by_modes = float(jd.rho_ss(jd.System(3, [(0, 1), (0, 2)], agent=agent), 0.05))
    assert jd.rho_after_failure(stale, 0.05)[2] == pytest.approx(by_modes, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("system", CUT_LOOSE.values(), ids=CUT_LOOSE)
def test_such_a_failure_has_the_same_value_when_compiled(system):
    assert_allclose(jax.jit(jd.rho_after_failure)(system, 0.05), jd.rho_after_failure(system, 0.05), rtol=1e-6)
