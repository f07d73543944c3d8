import networkx as nx
import numpy as np
import optax
import pytest
import state_space
from scipy.optimize import minimize, minimize_scalar

import jaxdelay as jd
from jaxdelay.model.measure import Z_STAR

from oracles import absent, best_subset, check_design, dense, margin, random_graph, random_output, rho

GRAPH = random_graph(10, 20, seed=0, decades=1)
NETWORK = jd.Network.from_networkx(GRAPH)
L = dense(GRAPH)
TAU = 0.7 * margin(L)
C = random_output(4, 10)


def weights_of(design):
    return -design.network.laplacian()[tuple(design.original.edges.T)]


def check_certified(design, output=None):
    check_design(design, output)
    assert design.status == "optimal"
    assert design.gap <= 1.01e-6


def test_the_best_weights_on_a_tree():
    design = jd.reweight(nx.path_graph(10), 0, budget=1)
    roots = np.sqrt(np.arange(1, 10) * np.arange(9, 0, -1))
    np.testing.assert_allclose(weights_of(design), roots / roots.sum(), rtol=1e-5)
    assert 12 * jd.reweight(nx.path_graph(6), 0, budget=1).after == pytest.approx(172.370384, rel=1e-8)


def test_even_weights_are_best_on_petersens_graph():
    design = jd.reweight(nx.petersen_graph(), 0, budget=1, upper={(0, 1): 0.5})
    assert 20 * design.after == pytest.approx(495, rel=1e-7)


def test_a_complete_graph_reaches_the_hard_limit_and_leaves_budget_unspent():
    everything = [link[:2] for link in absent(GRAPH)]
    design = jd.reweight(GRAPH, TAU, budget=1e9, candidates=everything)
    check_certified(design)
    assert design.after == pytest.approx(design.hard_limit, rel=1e-6)
    np.testing.assert_allclose(design.network.weights, np.full(45, Z_STAR / (10 * TAU)), rtol=1e-2)
    assert "unspent" in design.notes[0]


@pytest.mark.parametrize("output", [None, C])
def test_constraints_equal_a_general_purpose_solver(output):
    costs, held = np.linspace(0.5, 2, 20), tuple(NETWORK.edges[3].tolist())
    design = jd.reweight(GRAPH, TAU, budget=18, lower=0.4, upper=1.2, costs=costs, fixed=[held], output=output)
    check_certified(design, output)
    bounds = [(NETWORK.weights[3],) * 2 if e == 3 else (0.4, 1.2) for e in range(20)]
    reference = minimize(
        lambda w: rho(NETWORK.with_links(NETWORK.edges, w).laplacian(), TAU, output),
        np.full(20, 0.5),
        bounds=bounds,
        constraints={"type": "ineq", "fun": lambda w: 18 - costs @ w},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert design.lower_bound <= reference.fun * (1 + 1e-9)
    assert design.after == pytest.approx(reference.fun, rel=1e-6)
    found = weights_of(design)
    assert costs @ found <= 18 * (1 + 1e-12)
    assert all(low <= weight <= high for weight, (low, high) in zip(found, bounds, strict=True))


@pytest.mark.parametrize("tau", [0, "99.9%", "500%"])
@pytest.mark.parametrize("hemmed_in", [False, True])
def test_hard_starts_over_six_decades(tau, hemmed_in):
    network = jd.Network.from_networkx(random_graph(10, 20, seed=1, decades=6))
    bounds = {"lower": network.weights / 30, "upper": network.weights * 3} if hemmed_in else {}
    design = jd.reweight(network, tau, **bounds)
    check_certified(design)
    assert design.network.weights.sum() <= network.weights.sum() * (1 + 1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(unit):
    scaled = jd.reweight(NETWORK.with_links(NETWORK.edges, NETWORK.weights * unit), TAU / unit)
    assert scaled.after * unit == pytest.approx(jd.reweight(NETWORK, TAU).after, rel=1e-6)


def test_an_output_on_one_pair_puts_the_budget_on_a_shortest_path():
    hops = nx.shortest_path_length(GRAPH, 0, 7)
    design = jd.reweight(GRAPH, 0, budget=1, output=jd.pair_output(10, [(0, 7)]))
    assert design.status == "optimal"
    assert design.lower_bound <= hops**2 / 2 <= design.after <= hops**2 / 2 * (1 + 2e-6)


def test_running_out_of_iterations_keeps_a_true_bound():
    early, optimum = jd.reweight(GRAPH, TAU, max_iterations=3), jd.reweight(GRAPH, TAU)
    assert early.status == "iteration_limit"
    assert early.lower_bound < optimum.lower_bound <= optimum.after < early.after <= early.before
    again = jd.reweight(optimum.network, TAU, max_iterations=1)
    assert again.after <= again.before


def test_a_users_optimiser():
    design = jd.reweight(GRAPH, TAU, optimizer=optax.adam(0.03), tolerance=1e-4)
    assert design.status == "optimal"
    assert design.after == pytest.approx(jd.reweight(GRAPH, TAU).after, rel=1e-4)


@pytest.mark.parametrize(("tau", "output"), [(TAU, None), (TAU, C), (0, None), (0, C), (3 * TAU, None)])
def test_the_sdp_agrees(tau, output):
    sdp, gradient = (jd.reweight(GRAPH, tau, method=method, output=output) for method in ("sdp", "gradient"))
    check_design(sdp, output)
    assert sdp.after == pytest.approx(gradient.after, rel=2e-4)
    assert sdp.lower_bound <= gradient.after
    assert sdp.network.weights.sum() <= NETWORK.weights.sum() * (1 + 1e-12)


def test_the_sdp_agrees_in_scs_and_in_any_unit():
    network = jd.Network.from_networkx(random_graph(34, 70, seed=0))
    network = network.with_links(network.edges, network.weights * 1e6)
    sdp = jd.reweight(network, "70%", method="sdp")
    assert "SCS" in sdp.details[0]
    assert sdp.after == pytest.approx(jd.reweight(network, "70%").after, rel=2e-4)
    assert sdp.network.weights.sum() <= network.weights.sum() * (1 + 1e-12)


def test_a_failing_sdp_solver_is_reported(monkeypatch):
    import cvxpy

    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "unpack_results", fail)
    design = jd.reweight(GRAPH, TAU, method="sdp")
    assert design.status == "failed"
    assert "broke down" in design.notes[0]
    check_design(design)


@pytest.mark.parametrize(("tau", "output"), [(TAU, None), (0, C)])
def test_relaxations_of_growth_bound_the_optimum(tau, output):
    settings = {"weights": 0.8, "output": output}
    designs = {form: jd.relax_growth(GRAPH, tau, 2, form=form, **settings) for form in ("budget", "shares")}
    for form, design in designs.items():
        check_certified(design, output)
        assert sum(change.after for change in design.changes) <= 1.6 * (1 + 1e-12)
        assert jd.relax_growth(GRAPH, tau, 2, form=form, method="sdp", **settings).after == pytest.approx(
            design.after, rel=2e-4
        )
    assert max(change.after for change in designs["shares"].changes) <= 0.8
    assert (
        designs["budget"].lower_bound <= designs["shares"].after <= best_subset(L, tau, absent(GRAPH, 0.8), 2, output)
    )


@pytest.mark.parametrize(("share", "output"), [(0.01, None), (0.9, C), (7, None)])
def test_rescale_equals_a_scalar_search(share, output):
    tau = share * margin(L)
    best = minimize_scalar(
        lambda kappa: rho(kappa * L, tau, output), bounds=(1e-3, 0.999 / share), options={"xatol": 1e-10}
    )
    design = jd.rescale(GRAPH, tau, output=output)
    assert design.scale == pytest.approx(best.x, rel=1e-6)
    check_design(design, output)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jd.reweight(GRAPH, TAU, budget=0), "budget must be"),
        (lambda: jd.reweight(GRAPH, TAU, budget=1, lower=1), "cost 20, more than the budget 1"),
        (lambda: jd.reweight(GRAPH, TAU, lower=2, upper=1), "exceeds its upper bound"),
        (lambda: jd.reweight(GRAPH, TAU, costs=0), "cost above zero"),
        (lambda: jd.reweight(GRAPH, TAU, upper=dict.fromkeys(GRAPH.edges(0), 0)), "too few links to connect"),
        (lambda: jd.reweight(GRAPH, "200%", fixed=GRAPH.edges), "alone are unstable"),
        (lambda: jd.reweight(nx.path_graph(400), 0.1, method="sdp"), "use the default method"),
        (lambda: jd.rescale(GRAPH, 0), "no scale is best"),
    ],
)
def test_impossible_problems_are_named(call, cause):
    with pytest.raises(jd.InputError, match=cause):
        call()


def test_the_sdp_is_called_optimal_only_with_a_proof():
    ring = nx.cycle_graph(6)
    design = jd.reweight(ring, 0.0, output=jd.pair_output(ring, [(0, 1)]), method="sdp")
    assert design.status == "optimal"
    assert design.lower_bound == pytest.approx(1 / 12, rel=4e-4)  # all six units of weight on that link


def test_an_output_together_with_noise_reaches_a_stationary_point():
    seen = {"output": C, "noise": np.linspace(0.5, 2, 10)}
    design = jd.reweight(GRAPH, TAU, measure="surrogate", **seen)
    assert design.status == "stationary"
    assert "no surrogate" in design.notes[0]
    assert design.bound_history is None

    def value(weights):
        return state_space.rho(jd.System(10, NETWORK.edges, weights), TAU, **seen)

    found = weights_of(design)
    assert design.after == pytest.approx(value(found), rel=1e-6)
    for link in range(0, 20, 4):
        nearby = 0.99 * found
        nearby[link] += 0.01 * found.sum()
        assert value(nearby) > design.after
    with pytest.raises(jd.InputError, match="both an output and noise"):
        jd.relax_growth(GRAPH, TAU, 2, **seen)


def test_a_stability_window_that_reopens_is_no_headroom():
    """At today's weights τ and 1.1 τ are both stable, though a shorter delay is not."""
    star = jd.Network.from_networkx(nx.star_graph(3))
    agent = jd.Agent((2.25, 0.02, 1), (0, 0.05))
    design = jd.rescale(star, 8.5, headroom=0.1, agent=agent)
    assert design.margin_before < 8.5 and design.before < np.inf
    scaled = jd.System(4, star.edges, design.scale, agent=agent)
    assert all(state_space.growth_rate(scaled, delay) < 0 for delay in (2, 3.2, 8.5, 9.3))
    assert design.margin_after >= 9.35


def test_an_impossible_headroom_is_refused_without_trying_every_octave():
    trials = []
    undamped = jd.Agent((2.25, 0, 1), (0, 0.05))
    with pytest.raises(jd.InputError, match="no multiple of the weights"):
        jd.rescale(nx.star_graph(3), 8.5, headroom=5, agent=undamped, progress=lambda *stage: trials.append(stage))
    assert len(trials) < 30
