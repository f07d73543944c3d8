"""A design must bear a better radio. The oracle is the second moments of the sampled updates."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import jaxdelay as jd

from oracles import karate, sampled_covariance

N = 5
PAIRS = list(itertools.combinations(range(N), 2))
LINKS = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 2)]
RADIO = {"period": 0.1, "packet_loss": 0.4}


def network(weight, links=LINKS):
    return jd.Network(range(N), links, np.broadcast_to(weight, len(links)))


def rho(links, weights, loss, leaders=None, periods=1):
    sigma = sampled_covariance(N, links, np.broadcast_to(weights, len(links)), 0.1, periods, loss, leaders)
    return np.inf if sigma is None else np.trace(sigma)


def worst(links, weights, leaders=None, least=0.0):
    return max(rho(links, weights, loss, leaders) for loss in np.linspace(least, 0.4, 3))


def check(design, least=0.0):
    result = design.network
    leaders = design.final_model.system.leaders
    assert design.after == pytest.approx(worst(result.edges, result.weights, leaders, least), rel=1e-8)
    assert design.rho_ss == pytest.approx(rho(result.edges, result.weights, 0.4, leaders), rel=1e-8)


@pytest.mark.thorough
def test_the_best_factor_on_karate():
    radio = {"period": "40ms", "packet_loss": "30%"}
    design = jd.rescale(karate(), "40ms", **radio)
    assert (design.scale, design.after, design.rho_ss) == pytest.approx((1.36004, 8.683432, 8.683432), rel=2e-6)
    assert jd.rescale(karate(), "40ms", least_loss="30%", **radio).after == pytest.approx(7.50782046)


@pytest.mark.parametrize("least", [0, 0.1, 0.4])
def test_the_best_factor_beats_a_scan(least):
    design = jd.rescale(network(1), 0.1, least_loss=least, **RADIO)
    check(design, least)
    scan = min(worst(LINKS, factor, least=least) for factor in np.linspace(1, 4, 25))
    assert design.lower_bound <= design.after <= scan
    assert (rho(LINKS, design.scale, 0) == np.inf) == (least == 0.4)


@pytest.mark.thorough
def test_the_best_weights_match_a_general_solver():
    design = jd.reweight(network(1), 0.1, budget=np.inf, **RADIO)
    check(design)
    ends = [{"type": "ineq", "fun": lambda z, p=p: z[-1] - min(rho(LINKS, z[:-1], p), 99)} for p in (0, 0.4)]
    start = np.append(np.full(5, 1.5), worst(LINKS, 1.5))
    best = minimize(lambda z: z[-1], start, constraints=ends, bounds=[(0, None)] * 6, options={"ftol": 1e-9})
    assert design.after == pytest.approx(best.fun, rel=3e-5)
    assert design.after > jd.reweight(network(1), 0.1, budget=np.inf, least_loss=0.4, **RADIO).after * 1.01


@pytest.mark.parametrize("method", ["greedy", "auto"])
def test_growing_leaves_out_the_link_that_no_loss_would_destabilise(method):
    absent = [pair for pair in PAIRS if pair not in LINKS]
    design = jd.grow(network(2.1), 0.1, 2, method=method, **RADIO)
    check(design)
    best = min(worst(LINKS + list(new), 2.1) for size in range(3) for new in itertools.combinations(absent, size))
    assert design.lower_bound <= best
    assert design.after == pytest.approx(best, rel=1e-8)
    reckless = jd.grow(network(2.1), 0.1, 3, method=method, least_loss=0.4, **RADIO)
    assert worst(reckless.network.edges, 2.1) > design.after


@pytest.mark.thorough
def test_a_start_that_a_better_radio_breaks():
    start = network(2.5)
    assert rho(LINKS, 2.5, 0.4) < rho(LINKS, 2.5, 0) == np.inf
    with pytest.raises(jd.InputError, match=r"not at every loss down to 0%.*--least-loss"):
        jd.grow(start, 0.1, 1, **RADIO)
    mended = jd.sparsify(start, 0.1, 1, **RADIO)
    check(mended)
    assert (mended.before, mended.stable) == (np.inf, True)
    assert not jd.sparsify(start, 0.1, 0, **RADIO).stable


@pytest.mark.thorough
@pytest.mark.parametrize("gain", [np.inf, 3.0])
def test_the_best_leader(gain):
    design = jd.pin(network(2), 0.1, 1, gain=gain, **RADIO)
    check(design)
    assert design.after == pytest.approx(min(worst(LINKS, 2, np.where(row, gain, 0)) for row in np.eye(N)))


@pytest.mark.thorough
@pytest.mark.parametrize("verb", ["rescale", "reweight", "improve"])
def test_a_headroom_holds_at_every_loss(verb):
    design = getattr(jd, verb)(network(3), 0.1, headroom=1, **RADIO)
    check(design)
    result = design.network
    largest = np.linalg.eigvalsh(result.laplacian())[-1]
    assert 0.999 < 0.1 * largest / (2 * np.sin(np.pi / 12)) <= 1 + 1e-9
    later = max(rho(result.edges, result.weights, loss, periods=2) for loss in (0, 0.4))
    assert design.rho_one_period_later == pytest.approx(later)


@pytest.mark.thorough
def test_the_worst_node_is_the_worst_at_any_loss():
    def worst_node(weights):
        sigmas = [sampled_covariance(N, LINKS, np.broadcast_to(weights, 5), 0.1, 1, loss) for loss in (0, 0.4)]
        return max(np.inf if sigma is None else sigma.diagonal().max() for sigma in sigmas)

    design = jd.rescale(network(1), 0.1, objective="worst-node", **RADIO)
    assert design.after == pytest.approx(worst_node(design.scale))
    assert design.after <= min(map(worst_node, np.linspace(1, 3, 21)))


@pytest.mark.parametrize("keywords", [{"least_loss": 0.5, **RADIO}, {"least_loss": 0.1}, {"least_loss": -1, **RADIO}])
def test_a_least_loss_outside_the_range_is_refused(keywords):
    with pytest.raises(jd.InputError, match="least_loss"):
        jd.rescale(network(1), 0.1, **keywords)


@pytest.mark.thorough
def test_an_analysis_tells_the_stable_losses():
    analysis = jd.analyze(network(2.7), 0.1, **RADIO)
    ((least, most),) = analysis.stable_losses
    assert rho(LINKS, 2.7, least - 0.001) == np.inf > max(rho(LINKS, 2.7, least), rho(LINKS, 2.7, most))
    assert any("better radio" in note for note in analysis.notes)
    assert analysis.rho_one_period_later == pytest.approx(rho(LINKS, 2.7, 0.4, periods=2))
    assert jd.analyze(network(1), 0.1).stable_losses is None


def worst_case(links, objective):
    """Over both ends of the losses. No set of links that it is asked about has a bridge."""
    if objective == "worst-failure":
        kept = [links, *([other for other in links if other != link] for link in links)]
        return max(rho(each, 1.0, loss) for each in kept for loss in (0.0, 0.4))
    covariances = [sampled_covariance(N, links, np.ones(len(links)), 0.1, 1, loss) for loss in (0.0, 0.4)]
    return max(sigma.diagonal().max() for sigma in covariances)


@pytest.mark.thorough
@pytest.mark.parametrize("objective", ["worst-failure", "worst-node"])
def test_a_worst_case_is_the_worst_over_the_losses_too(objective):
    links = [*LINKS, (0, 4)]
    design = jd.grow(network(1.0, links), 0.1, 1, objective=objective, method="greedy", **RADIO)
    best = min(worst_case([*links, pair], objective) for pair in PAIRS if pair not in links)
    assert design.after == pytest.approx(worst_case(list(map(tuple, design.network.edges)), objective), rel=1e-8)
    assert design.lower_bound <= best
    assert design.after == pytest.approx(best, rel=0.01)
