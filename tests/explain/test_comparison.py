import itertools

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import dense, frequency_integral, margin, random_graph, random_output, rho


def connected_graphs(n):
    return [graph for graph in nx.graph_atlas_g()[:209] if len(graph) == n and nx.is_connected(graph)]


def with_spectrum(*values):
    """A complete graph of 4 nodes with these eigenvalues."""
    modes = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / 2
    return modes.T @ np.diag(values) @ modes


@pytest.mark.parametrize("output", [None, random_output(2, 6)])
def test_crossovers_and_winners_match_a_fine_scan(output):
    graphs = {f"g{seed}": random_graph(6, 6 + seed, seed, decades=0.5) for seed in range(5)}
    matrices = {name: dense(graph) for name, graph in graphs.items()}
    comparison = jd.compare(graphs, output=output)
    assert comparison.margins == pytest.approx({name: margin(L) for name, L in matrices.items()})
    for name, L in matrices.items():
        expected = [rho(L, tau, output) for tau in comparison.delays[::9]]
        np.testing.assert_allclose(comparison.curves[name][::9], expected, rtol=1e-7)
        assert np.all(comparison.hard_limit <= comparison.curves[name])
    for one, other in itertools.combinations(matrices, 2):
        delays = min(margin(matrices[one]), margin(matrices[other])) * (1 - np.geomspace(1, 1e-9, 200))
        signs = [rho(matrices[one], tau, output) < rho(matrices[other], tau, output) for tau in delays]
        assert sum({one, other} == set(each[2:]) for each in comparison.crossovers) == np.count_nonzero(np.diff(signs))
    assert comparison.crossovers
    for tau, value, before, after in comparison.crossovers:
        assert [rho(matrices[name], tau, output) for name in (before, after)] == pytest.approx([value, value])
        assert rho(matrices[before], tau - 1e-9, output) < rho(matrices[after], tau - 1e-9, output)
    for start, end, winners in comparison.intervals:
        for tau in np.linspace(start, end, 9)[1:-1]:
            assert winners == (min(matrices, key=lambda name: rho(matrices[name], tau, output)),)


@pytest.mark.parametrize("n", [3, 4, 5, 6])
def test_the_theorems_on_every_small_graph(n):
    """Near the margin the path beats all other graphs, and the ring all others with a cycle."""
    path, ring = nx.path_graph(n), nx.cycle_graph(n)
    for graph in connected_graphs(n):
        for champion in (path, ring) if graph.number_of_edges() >= n else (path,):
            if nx.is_isomorphic(graph, champion):
                continue
            comparison = jd.compare({"champion": champion, "rival": graph})
            assert comparison.intervals[-1].winners == ("champion",)
            if interval := comparison.sufficient_interval("rival", "champion"):
                assert comparison.intervals[-1].start <= interval[0] < interval[1]
            else:
                assert margin(dense(graph)) == pytest.approx(margin(dense(champion)))


def test_twins_tie_and_never_cross():
    graph = random_graph(6, 9, seed=1, decades=2)
    order = [3, 1, 5, 0, 2, 4]
    comparison = jd.compare([graph, dense(graph)[np.ix_(order, order)], graph])
    assert comparison.crossovers == ()
    assert [each.winners for each in comparison.intervals] == [("network 1", "network 2", "network 3")]


def test_two_crossings_closer_than_the_samples():
    # Loudness is tuned so that two curves just overlap where they would touch.
    one, other = with_spectrum(1.0, 1.9, 1.9), with_spectrum(1.3, 1.3, 2.0)
    delays = np.linspace(0.6, 0.78, 3001)
    ratios = np.array([rho(one, tau) / rho(other, tau) for tau in delays])
    assert 0 < ratios.argmax() < len(delays) - 1
    level = np.sqrt(ratios.max() * (1 - 1e-8))
    comparison = jd.compare({"one": one, "other": other}, noise={"one": None, "other": np.full(4, level)})
    first, second = comparison.crossovers
    assert first.tau < delays[ratios.argmax()] < second.tau < first.tau + 5e-4
    assert [each.winners for each in comparison.intervals] == [("one",), ("other",), ("one",)]


@pytest.mark.parametrize("seen", [1e-5, 0.0])
def test_a_crossing_at_the_very_margin(seen):
    one, other = with_spectrum(1.5, 1.6, 2.0), with_spectrum(0.3, 1.6, 1.7)
    output = np.array([1, 1, -1, -1]) + seen * np.array([1, -1, -1, 1])
    comparison = jd.compare({"one": one, "other": other}, output=output)
    (crossover,) = comparison.crossovers
    assert crossover[2:] == ("one", "other")
    assert 1 - 1e-9 < crossover.tau / (np.pi / 4) < 1 + 1e-15
    assert (crossover.rho_ss == np.inf) == (seen == 0)
    assert [each.winners for each in comparison.intervals] == [("one",), ("other",)]


def test_output_and_noise_together():
    graphs, output, noise = [nx.star_graph(3), nx.path_graph(4)], random_output(2, 4), np.array([1.0, 2, 0, 3])
    comparison = jd.compare(graphs, output=output, noise=noise)
    expected = frequency_integral(dense(graphs[1]), 0.3, output, np.diag(noise))
    assert comparison.rho_ss(0.3)["network 2"] == pytest.approx(expected, rel=1e-5)
    assert all((comparison.hard_limit <= values).all() for values in comparison.curves.values())


@pytest.mark.parametrize("output", [None, 0.01 * random_output(2, 6)])
def test_sufficient_interval_counts_the_whole_top_eigenspace(output):
    complete, ring = dense(nx.complete_graph(6)), dense(nx.cycle_graph(6))
    start, end = jd.crossover_interval(complete, ring, output=output)
    level, seen = rho(ring, np.pi / 12, output), 5 if output is None else np.sum(output**2)
    assert (start, end) == pytest.approx((np.pi * level / (12 * level + seen), np.pi / 12))
    assert rho(complete, start, output) > rho(ring, start, output)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.compare([]), "no networks"),
        (lambda: jd.compare(itertools.repeat(nx.path_graph(4))), "limit of 500"),
        (lambda: jd.compare(nx.path_graph(4)), "list or a dict"),
        (lambda: jd.compare([nx.path_graph(4)], output={"other": None}), "network 1"),
        (lambda: jd.compare([nx.path_graph(4)], output=np.ones(4)), "sees the average"),
        (lambda: jd.crossover_interval(nx.path_graph(4), nx.star_graph(3)), "swap"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jd.InputError, match=words):
        call()


def test_a_crossover_with_a_short_period_is_the_last_tick_at_which_the_first_leads():
    networks = {"ring": jd.read_network("ring:12"), "mesh": jd.read_network("gnm:12,24")}
    (crossover,) = jd.compare(networks, period=0.0005).crossovers
    systems = {name: jd.System.from_network(network, period=0.0005) for name, network in networks.items()}
    delays = np.array([crossover.tau, crossover.tau + 0.0005])
    lead = jd.rho_ss(systems[crossover.better_after], delays) - jd.rho_ss(systems[crossover.better_before], delays)
    assert lead[0] > 0 > lead[1]
