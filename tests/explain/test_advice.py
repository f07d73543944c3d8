"""A link that the advice names must help, whole."""

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import absent, dense, margin, present, random_graph, rho, with_link


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("share", [0, 0.7, 0.99])
def test_advice_equals_trying_every_whole_change(seed, share):
    graph = random_graph(9, 13 + 3 * seed, seed, decades=0.5)
    L = dense(graph)
    tau = share * margin(L)
    weight = np.median([weight for *_, weight in graph.edges.data("weight")])
    advice = jd.analyze(graph, tau).advice
    bridges = set(nx.bridges(graph))
    spare = [link for link in present(graph) if link[:2] not in bridges and link[1::-1] not in bridges]
    for remedy, links in (("grow", absent(graph, weight)), ("sparsify", spare)):
        gains = {(min(i, j), max(i, j)): rho(L, tau) - rho(with_link(L, i, j, w), tau) for i, j, w in links}
        expected = [pair for pair in sorted(gains, key=gains.get, reverse=True)[:3] if gains[pair] > 0]
        assert [link[:2] for link in advice[remedy].links] == expected
        assert advice[remedy].gains == pytest.approx([gains[pair] for pair in expected])
    for link, made in zip(advice["sparsify"].links, advice["sparsify"].new_bridges, strict=True):
        assert made == len(list(nx.bridges(nx.restricted_view(graph, [], [link[:2]])))) - len(bridges)


def test_where_only_a_lighter_link_helps(cli):
    advice = jd.analyze(jd.read_network("ring:10"), "90%").advice["grow"]
    assert (advice.can_help, advice.links, advice.only_lighter) == (True, (), True)
    assert jd.grow(jd.read_network("ring:10"), "90%", 1, method="sensitivity").changes
    out = cli("analyze", "ring:10", "--tau", "90%")[1]
    assert "only a lighter link" in out
    assert "add " not in out


def test_a_removal_that_makes_a_bridge_says_so(cli, tmp_path):
    (tmp_path / "triangle.edges").write_text("a b 3\nb c 1\na c 1\n")
    out = cli("analyze", tmp_path / "triangle.edges", "--tau", "99%")[1]
    assert "remove a - b" in out
    assert "makes 2 bridges" in out


@pytest.mark.parametrize(
    "model",
    [
        {"leaders": {0: 2.0, 5: np.inf}, "period": 0.01},
        {"output": jd.pair_output(8, [(0, 7)]), "noise": np.linspace(1, 2, 8)},
        pytest.param({"agent": jd.Agent.second_order(0.2, 0.7).with_lag(0.5)}, marks=pytest.mark.thorough),
        pytest.param({"period": 0.01, "packet_loss": 0.2}, marks=pytest.mark.thorough),
        pytest.param({"evaluator": "sparse"}, marks=pytest.mark.thorough),
    ],
    ids=lambda model: "-".join(model),
)
def test_each_gain_is_that_of_the_changed_network(model):
    graph = random_graph(8, 13, seed=1)
    analysis = jd.analyze(graph, "75%", **model)
    named = 0
    for remedy in ("grow", "sparsify"):
        advice = analysis.advice[remedy]
        for (source, target, _), gain in zip(advice.links, advice.gains, strict=True):
            changed = graph.copy()
            changed.add_edge(source, target, weight=advice.weight)
            if remedy == "sparsify":
                changed.remove_edge(source, target)
            assert 0 < gain == pytest.approx(analysis.rho_ss - jd.analyze(changed, analysis.tau, **model).rho_ss, 1e-4)
            named += 1
    assert named


@pytest.mark.thorough
def test_a_platoon_is_advised_the_link_that_grow_finds():
    model = {"agent": jd.Agent.second_order(0.2, 0.7).with_lag(0.5), "leaders": [0]}
    trucks = nx.path_graph(10, nx.DiGraph)
    network = jd.read_network(trucks, directed=True)
    design = jd.grow(network, 0.1, 1, **model)
    advice = jd.analyze(network, 0.1, **model).advice["grow"]
    assert advice.links[0][:2] == design.changes[0][:2]
    assert advice.gains[0] == pytest.approx(design.before - design.after, rel=1e-5)


@pytest.mark.thorough
def test_a_few_links_tried_in_vain_prove_nothing():
    network = jd.read_network("grid:6,6")
    assert jd.analyze(network, "99.5%").advice["grow"].links
    assert not jd.analyze(network, "99.5%", evaluator="sparse").advice["grow"].only_lighter


def test_with_no_noise_no_link_is_named():
    report = jd.analyze(jd.read_network("ring:6"), 0.1, period=0.03, packet_loss=0.2, noise=0)
    assert report.rho_ss == 0
    assert not any(advice.links for advice in report.advice.values())
