"""Seeded random problems, against exhaustive search by the tests' own formula."""

import numpy as np
import pytest

import jaxdelay as jd

from oracles import absent, best_subset, check_design, dense, margin, present, random_graph, random_output

pytestmark = pytest.mark.thorough


@pytest.fixture(autouse=True)
def short_relaxations(with_effort):
    """Every iterate's bound must hold, so a few show as much as many."""
    with_effort(iterations=40)


def problem(verb, seed):
    random = np.random.default_rng(seed)
    graph = random_graph(10, 27 if verb is jd.grow else 17, seed, decades=random.choice([0, 1, 4]))
    share = random.choice([0, 0.3, 0.6, 0.9] if verb is jd.grow else [0.5, 0.9, 0.99, 1.1])
    weight = random.choice([0.3, 1, 3])
    links = absent(graph, weight) if verb is jd.grow else present(graph)
    settings = {"output": random_output(random.choice([1, 3]), 10, seed) if seed % 2 else None}
    settings |= {"weights": weight} if verb is jd.grow else {}
    return graph, share * margin(dense(graph)), int(random.integers(1, 4)), links, settings


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("verb", [jd.grow, jd.sparsify])
def test_every_method_is_bracketed_by_the_optimum(verb, seed, without_exhaustion):
    graph, tau, k, links, settings = problem(verb, seed)
    optimum = best_subset(dense(graph), tau, links, k, settings["output"])
    designs = {method: verb(graph, tau, k, method=method, **settings) for method in ("exhaustive", "greedy", "auto")}
    assert designs["exhaustive"].after == pytest.approx(optimum, rel=1e-8)
    assert designs["auto"].after <= designs["greedy"].after <= designs["greedy"].before
    for design in designs.values():
        assert len(design.changes) == len(design.history) - 1 <= k
        assert design.lower_bound <= optimum * (1 + 1e-9)
        if design.status != "unstable":
            check_design(design, settings["output"])


@pytest.mark.parametrize("seed", range(0, 8, 2))
def test_auto_leaves_no_exchange_that_helps(seed, without_exhaustion):
    graph = random_graph(10, 12, seed, decades=1)
    design = jd.grow(graph, "50%", 8, weights=1.5)
    for change in design.changes:
        without = design.network.to_networkx()
        without.remove_edge(change.source, change.target)
        assert best_subset(dense(without), design.tau, absent(without, 1.5), 1) >= design.after * (1 - 2e-4)


@pytest.mark.parametrize("method", ["exhaustive", "auto"])
def test_exactly_k_are_removed(method, without_exhaustion):
    graph = random_graph(10, 17, 0, decades=1)
    design = jd.sparsify(graph, "30%", 5, method=method, exactly=True)
    assert len(design.changes) == 5
    assert design.before < design.after <= jd.sparsify(graph, "30%", 5, method="greedy", exactly=True).after
    check_design(design)
