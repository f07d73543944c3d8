import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import (
    absent,
    check_design,
    dense,
    frequency_integral,
    margin,
    present,
    random_graph,
    random_output,
    rho,
    with_link,
)

GRAPH = random_graph(10, 20, seed=0, decades=1)
L = dense(GRAPH)


def test_the_parts_equal_their_own_measures():
    tau, analysis = 0.5 * margin(L), jd.analyze(GRAPH, "50%")
    assert (analysis.tau, analysis.rho_ss) == pytest.approx((tau, rho(L, tau)))
    assert analysis.variance == pytest.approx([rho(L, tau, row[None]) for row in jd.average_output(10)])
    assert analysis.share == pytest.approx(analysis.variance / analysis.rho_ss)
    slopes = [
        (rho(with_link(L, i, j, 1e-6), tau) - rho(with_link(L, i, j, -1e-6), tau)) / 2e-6
        for i, j in analysis.network.edges
    ]
    assert analysis.sensitivity == pytest.approx(slopes, rel=1e-5)


def test_output_and_noise_together():
    output, noise = random_output(2, 10), np.linspace(0, 2, 10)
    analysis = jd.analyze(GRAPH, "50%", output=output, noise=noise)
    assert analysis.rho_ss == pytest.approx(frequency_integral(L, analysis.tau, output, np.diag(noise)))
    assert analysis.share.sum() == pytest.approx(1)
    assert analysis.rho_tilde is None


@pytest.mark.parametrize("share", [0, 0.7, 0.99])
def test_advice_equals_trying_small_changes(share):
    tau = share * margin(L)
    advice = jd.analyze(GRAPH, tau).advice
    for remedy, links in (("grow", absent(GRAPH)), ("sparsify", present(GRAPH))):
        gains = {(i, j): rho(L, tau) - rho(with_link(L, i, j, 1e-7 * np.sign(w)), tau) for i, j, w in links}
        expected = [pair for pair in sorted(gains, key=gains.get, reverse=True)[:3] if gains[pair] > 0]
        assert [link[:2] for link in advice[remedy].links] == expected
        assert advice[remedy].can_help == bool(expected)
    assert advice["reweight"].can_help


def test_nothing_helps_the_optimal_network():
    analysis = jd.analyze(nx.complete_graph(10), jd.Z_STAR / 10)
    assert not any(advice.can_help for advice in analysis.advice.values())


def test_an_unstable_network_is_an_answer():
    analysis = jd.analyze(GRAPH, "100%")
    assert (analysis.stable, analysis.rho_ss, analysis.rho_tilde) == (False, np.inf, np.inf)
    assert np.isposinf(analysis.variance).all()


@pytest.mark.parametrize(
    ("tau", "remedies"),
    [
        ("50%", "grow sparsify rewire rescale reweight"),
        (0, "grow sparsify rewire reweight"),
        ("300%", "sparsify rescale reweight"),
    ],
)
def test_improve_keeps_the_best_remedy(tau, remedies):
    design = jd.improve(GRAPH, tau)
    assert list(design.alternatives) == remedies.split()
    assert design.after == design.alternatives[design.verb].after == min(d.after for d in design.alternatives.values())
    assert design.after < design.before
    check_design(design)
