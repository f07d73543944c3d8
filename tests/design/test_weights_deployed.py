"""The continuous verbs with leaders, a clock, lost packets and worst cases, against general-purpose solvers."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import state_space
from scipy.optimize import minimize, minimize_scalar

import jaxdelay as jd

from oracles import karate, sampled_covariance

pytestmark = pytest.mark.thorough

N = 7
EDGES = np.array([(0, 1), (1, 2), (2, 3), (0, 3), (0, 2), (3, 4), (4, 5), (3, 5), (5, 6)])
BRIDGE = 8
NETWORK = jd.Network(tuple(range(N)), EDGES, np.linspace(0.6, 1.4, 9))
INCIDENCE = np.eye(N)[EDGES[:, 0]] - np.eye(N)[EDGES[:, 1]]
TAU = 0.1
LED = {"leaders": {0: np.inf, 4: 1.5}, "period": 0.05}
GAINS = np.array([np.inf, 0, 0, 0, 1.5, 0, 0])


def modes(weights, gains):
    L = INCIDENCE.T @ (weights[:, None] * INCIDENCE)
    if gains is None:
        values, vectors = np.linalg.eigh(L)
        return values[1:], vectors[:, 1:]
    moving = np.eye(N)[:, gains < np.inf]
    values, vectors = np.linalg.eigh(moving.T @ L @ moving + np.diag(gains[gains < np.inf]))
    return values, moving @ vectors


def variances(weights, gains=None, period=1e-7, output=None):
    """Of each node or output, from the variance of each mode of the sampled network. A tiny period is none."""
    values, vectors = modes(weights, gains)
    half_step = np.arcsin(period * values / 2)
    angle = np.minimum((2 * round(TAU / period) + 1) * half_step, np.pi / 2 - 1e-4)
    of_modes = np.cos(angle) / np.cos(half_step) / (2 * np.maximum(values, 1e-9) * (1 - np.sin(angle)))
    return (vectors if output is None else output @ vectors) ** 2 @ of_modes


def cases(objective, weights, gains=None, **model):
    intact = variances(weights, gains, **model)
    if objective == "worst-node":
        return intact
    failed = [intact]
    if objective == "worst-failure":
        failed += [variances(weights * (np.arange(9) != link), gains, **model) for link in range(BRIDGE)]
        if gains is not None:
            failed.append(variances(weights, np.where(gains < np.inf, 0, gains), **model))
    return np.sum(failed, axis=1)


def least_worst(cases_at, slack_at):
    """The least t with every case below it."""
    start = np.full(9, 0.5)
    found = minimize(
        lambda z: z[-1],
        np.append(start, cases_at(start).max()),
        bounds=[(0, None)] * 10,
        constraints={"type": "ineq", "fun": lambda z: np.append(1 - cases_at(z[:-1]) / z[-1], slack_at(z[:-1]))},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    # Where two eigenvalues meet on the ceiling it creeps, within seven digits of its end.
    assert found.success or min(slack_at(found.x[:-1])) > -1e-5
    return found.fun


def weights_of(design):
    return -design.network.laplacian()[tuple(EDGES.T)]


@pytest.mark.parametrize(
    ("objective", "method"),
    [("total", "gradient"), ("total", "sdp"), ("worst-failure", "gradient"), ("worst-node", "gradient")],
)
def test_reweight_with_leaders_a_period_costs_and_a_headroom(objective, method):
    costs = np.linspace(2, 1, 9)
    design = jd.reweight(NETWORK, TAU, budget=14, costs=costs, headroom=2, objective=objective, method=method, **LED)
    ceiling = 2 * np.sin(np.pi / 4 / 7) / 0.05  # for a delay of six periods, and half of one to spare

    def cases_at(weights):
        return cases(objective, weights, GAINS, period=0.05)

    best = least_worst(cases_at, lambda weights: [14 - costs @ weights, *(ceiling - modes(weights, GAINS)[0])])
    found = weights_of(design)
    assert design.status == "optimal" and design.gap <= (
        1.01e-6 if (objective, method) == ("total", "gradient") else 1e-3
    )
    assert design.lower_bound <= best * (1 + 1e-8) <= design.after * (1 + 2e-8)
    assert design.after == pytest.approx(cases_at(found).max(), rel=1e-9)
    assert 0.99 * ceiling < modes(found, GAINS)[0][-1] < ceiling
    assert design.headroom_price is None


@pytest.mark.parametrize("objective", ["total", "worst-failure", "worst-node"])
def test_rescale_leaves_the_gains_as_they_are(objective):
    best = minimize_scalar(
        lambda factor: cases(objective, factor * NETWORK.weights, GAINS, period=0.05).max(),
        bounds=(0.1, 2.2),
        options={"xatol": 1e-10},
    )
    design = jd.rescale(NETWORK, TAU, objective=objective, **LED)
    assert design.scale == pytest.approx(best.x, rel=1e-6)
    assert design.after == pytest.approx(best.fun, rel=1e-7)
    assert design.status == "optimal" and design.gap < 1e-8


def test_a_blind_output_makes_no_new_bridge():
    """It sees nothing past node 3, so weight there is wasted. Yet with none, the triangle there would open."""
    output = np.asarray(jd.pair_output(N, [(0, 2)]))
    design = jd.reweight(NETWORK, TAU, budget=4, objective="worst-failure", output=output)
    best = least_worst(lambda weights: cases("worst-failure", weights + 1e-7, output=output), lambda w: 4 - w.sum())
    assert design.bridges == [(5, 6)]
    assert design.status == "optimal" and design.lower_bound <= best * (1 + 1e-5) <= design.after


def test_the_known_optima_of_sampled_updates():
    assert jd.reweight(karate(), 0.04, period=0.04, budget=1000).after == pytest.approx(5.61229083, rel=1e-6)
    assert jd.rescale(nx.complete_graph(5), 0, period=1).scale == pytest.approx(1 / 5)  # agreement in one step


def test_under_packet_loss_the_true_value_is_least_and_the_mean_network_bounds_it():
    edges = EDGES[:5]
    network = jd.Network(tuple(range(4)), edges, np.ones(5))
    lossy = {"period": 0.1, "packet_loss": 0.3, "least_loss": 0.3}

    def value(weights):
        covariance = sampled_covariance(4, edges, weights, 0.1, 1, 0.3)
        return 1e3 if covariance is None else np.trace(covariance)

    best = minimize(value, np.full(5, 0.5), constraints={"type": "ineq", "fun": lambda w: 4 - w.sum()}, tol=1e-12)
    design = jd.reweight(network, TAU, budget=4, **lossy)
    assert design.after == pytest.approx(best.fun, rel=1e-6)
    assert design.lower_bound == pytest.approx(jd.reweight(network, TAU, budget=2.8, period=0.1).after, rel=2e-6)
    scaled = jd.rescale(network, TAU, **lossy)
    assert scaled.after == pytest.approx(minimize_scalar(lambda k: value(np.full(5, k)), bounds=(0.1, 3)).fun, rel=1e-7)
    assert scaled.lower_bound == pytest.approx(jd.rescale(network, TAU, period=0.1).after, rel=1e-9)


def test_shadow_prices_are_the_slopes_of_the_optimum():
    def design(budget=9.0, headroom=2.5):
        return jd.reweight(NETWORK, TAU, budget=budget, headroom=headroom, tolerance=1e-7)

    here = design()
    in_budget = (design(budget=9.01).after - design(budget=8.99).after) / 0.02
    in_headroom = (design(headroom=2.51).after - design(headroom=2.49).after) / 0.02
    assert in_budget < -1e-3 and in_headroom > 1e-3
    assert (here.budget_price, here.headroom_price) == pytest.approx((in_budget, in_headroom), rel=5e-3)
    assert design(budget=100).budget_price == 0


LATE = jd.System(4, np.array([(0, 1), (0, 2), (1, 3), (1, 2)]), np.ones(4), np.array([0.08, 0.06, 0.07, 0.05]))
LATE_NETWORK = jd.Network(tuple(range(4)), np.asarray(LATE.edges), np.asarray(LATE.weights), latency=LATE.latency)


def test_a_total_headroom_stretches_the_latencies_too():
    scaled = jd.rescale(LATE_NETWORK, 0.01, total_headroom=0.8)
    design = jd.reweight(LATE_NETWORK, 0.01, budget=100, total_headroom=0.8)
    assert design.after < scaled.after
    for each in (scaled, design):
        system = jd.System.from_network(each.network)
        stretched = [(replace(system, latency=factor * system.latency), factor * 0.01) for factor in (1.799, 1.802)]
        assert state_space.growth_rate(*stretched[0]) < 0 < state_space.growth_rate(*stretched[1])
    # Without a budget, the weights for more room are those for less, scaled down.
    system = jd.System.from_network(design.network)
    laxer, stricter = (state_space.rho(replace(system, weights=system.weights * 1.8 / s), 0.01) for s in (1.79, 1.81))
    # The price is that of where the barrier ended, a little inside the headroom, so it errs on the high side.
    assert 0.98 < design.headroom_price / ((stricter - laxer) / 0.02) < 1.08


@pytest.mark.parametrize("objective", ["worst-failure", "worst-node"])
def test_worst_cases_with_latencies_are_stationary(objective):
    def worst(weights):
        system = replace(LATE, weights=weights, leaders=np.array([2.0, 0, 0, 1]))
        if objective == "worst-node":
            return max(state_space.rho(system, 0.01, output=row[None]) for row in np.eye(4))
        failed = [replace(system, weights=weights * kept) for kept in 1 - np.eye(4)]
        failed += [replace(system, leaders=system.leaders * kept) for kept in 1 - np.eye(4)[[0, 3]]]
        is_bridge = design.failures.cuts
        return max(state_space.rho(each, 0.01) for each, cuts in zip(failed, is_bridge, strict=True) if not cuts)

    design = jd.reweight(LATE_NETWORK, 0.01, objective=objective, leaders={0: 2, 3: 1})
    found = -design.network.laplacian()[tuple(np.asarray(LATE.edges).T)]
    assert design.status == "stationary" and design.lower_bound < design.after < design.before
    assert design.after == pytest.approx(worst(found), rel=1e-5)
    for link in np.eye(4):
        assert worst(0.95 * found + 0.05 * found.sum() * link) > design.after * (1 - 1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: jd.reweight(NETWORK, TAU, objective="worst-node", method="sdp"),
            "SDP is not offered for the objective",
        ),
        (lambda: jd.relax_growth(NETWORK, TAU, 2, objective="worst-failure"), "does not offer the objective"),
        (lambda: jd.reweight(NETWORK, TAU, leaders={0: 20}), "leaders' gains.* alone are unstable"),
        (lambda: jd.rescale(NETWORK, TAU, leaders={0: 20}), "no multiple.*leaders' gains"),
        (lambda: jd.reweight(NETWORK, TAU, leaders=[0], upper={(5, 6): 0}), "too few links"),
    ],
)
def test_what_is_not_offered_or_not_possible_is_named(call, cause):
    with pytest.raises(jd.InputError, match=cause):
        call()
