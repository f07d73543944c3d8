import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxdelay as jd
from jaxdelay.model.measure import Z_STAR

from oracles import (
    check_design,
    dense,
    frequency_integral,
    margin,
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


@pytest.mark.parametrize("graph", [GRAPH, nx.cycle_graph(10)], ids=["distinct modes", "repeated modes"])
def test_derivatives_with_output_and_noise(graph):
    def at(tau=0.1, extra=0.0):
        changed = with_link(dense(graph), *edge, extra)
        return jd.analyze(changed, tau, output=random_output(2, 10), noise=np.linspace(0, 2, 10))

    edge = jd.Network.from_matrix(dense(graph)).edges[0]
    assert at().sensitivity[0] == pytest.approx((at(extra=1e-5).rho_ss - at(extra=-1e-5).rho_ss) / 2e-5, rel=1e-6)
    assert at().delay_slope == pytest.approx((at(0.1 + 1e-6).rho_ss - at(0.1 - 1e-6).rho_ss) / 2e-6, rel=1e-6)


def test_no_size_compiles(caplog):
    with jax.log_compiles():
        for n in range(41, 61):
            jd.analyze(nx.wheel_graph(n), "50%", output=jd.pair_output(n, [(0, 1)]), noise=0.5)
            assert jd.analyze(nx.wheel_graph(n), "50%", leaders=[1]).worst_failure < np.inf
            jd.compare([nx.wheel_graph(n), nx.path_graph(n)], noise=dict.fromkeys(range(n), 2))
    assert not caplog.records


def test_labels_win_over_positions():
    path, noise = nx.Graph([("b", "a"), ("a", "c")]), pd.Series({"a": 3, "b": 1, "c": 1})
    expected = rho(dense(path), 0.05, np.diag([1, 3, 1]))
    assert jd.analyze(path, 0.05, noise=noise).rho_ss == pytest.approx(expected)
    assert jd.compare([path], noise=noise.to_dict()).rho_ss(0.05)["network 1"] == pytest.approx(expected)
    assert jd.analyze(path, 0.05, noise=0.5).rho_ss == pytest.approx(rho(dense(path), 0.05) / 4)


def test_weights_that_span_decades_are_right_or_say_so():
    def path(middle):
        return jd.Network(range(4), [(0, 1), (1, 2), (2, 3)], [1, middle, 1])

    analysis = jd.analyze(path(1e14), 0)
    assert analysis.rho_ss == pytest.approx(0.75, rel=1e-9)
    assert "sensitivities" in analysis.notes[0]
    with pytest.warns(jd.PrecisionWarning, match="too many decades"):
        assert jd.analyze(path(1e19), 0).rho_ss == pytest.approx(0.75, rel=1e-4)
    with pytest.raises(jd.InputError, match="too many decades"):
        jd.analyze(path(1e30), 0)
    assert jd.analyze(path(1e-3), 0, precision="float32").rho_ss == pytest.approx(500.75, rel=1e-6)


def test_a_padded_system_is_its_network():
    system = jax.tree.map(lambda leaf: np.asarray(leaf)[0], jd.stack([GRAPH], nodes=12, links=25))
    assert jd.analyze(system, 0.05).rho_ss == pytest.approx(rho(L, 0.05))


def test_a_notebook_and_pandas_get_the_table():
    analysis = jd.analyze(nx.Graph([("<b>", "a"), ("a", "c"), ("c", "d"), ("d", "a")]), 0.1)
    assert "&lt;b&gt;" in analysis._repr_html_()
    assert "<b>" not in analysis._repr_html_()
    nodes, links = analysis.to_pandas(), analysis.to_pandas("links")
    assert (nodes.node[0], nodes.variance.sum()) == ("<b>", pytest.approx(analysis.rho_ss))
    assert list(links) == ["source", "target", "weight", "sensitivity", "rho_after_failure"]


def test_the_sparse_evaluator_tells_the_same():
    exact, sparse = (jd.analyze(GRAPH, "90%", evaluator=each) for each in ("dense", "sparse"))
    for name in ("rho_ss", "rho_tilde", "delay_slope", "settling_rate", "eigenvalues", "share", "sensitivity"):
        assert getattr(sparse, name) == pytest.approx(getattr(exact, name), rel=1e-7), name
    assert sparse.advice["sparsify"].links[0] == pytest.approx(exact.advice["sparsify"].links[0])
    assert "far-apart" in sparse.notes[0]

    heavier = 1.5 * L
    found = jd.compare({"light": L, "heavy": heavier}, evaluator="sparse")
    ((tau, value, *order),) = found.crossovers
    assert [rho(L, tau), rho(heavier, tau)] == pytest.approx([value, value])
    assert order == ["heavy", "light"]
    np.testing.assert_allclose(found.curves["light"], [rho(L, tau) for tau in found.delays], rtol=1e-7)


def test_what_needs_a_dense_matrix_is_left_out_with_a_note(monkeypatch):
    for module in ("evaluate.choice", "evaluate.dense.evaluator", "explain.modes"):
        monkeypatch.setattr(f"jaxdelay.{module}.DENSE_LIMIT", 5)
    analysis = jd.analyze(GRAPH, 0.05, noise=2, evaluator="sparse")
    assert analysis.rho_ss == pytest.approx(4 * rho(L, 0.05))
    assert (analysis.eigenvalues, analysis.variance, analysis.share) == (None, None, None)
    assert sum("dense matrix" in note for note in analysis.notes) == 2


def test_nothing_helps_the_optimal_network():
    analysis = jd.analyze(nx.complete_graph(10), Z_STAR / 10)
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
