"""What a report must not hide."""

import csv
import json

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import dense, rho


def test_removed_links_come_first_and_new_bridges_are_counted(cli, tmp_path):
    graph = nx.cycle_graph(30)
    nx.set_edge_attributes(graph, {edge: 1 + place for place, edge in enumerate(graph.edges)}, "weight")
    nx.write_weighted_edgelist(graph, tmp_path / "ring.edges")
    (tmp_path / "upper.edges").write_text("0 1 0\n")
    _, out, err = cli("reweight", tmp_path / "ring.edges", "--tau", "10%", "--upper", tmp_path / "upper.edges")
    assert out.split("weight before")[1].splitlines()[1].split() == ["0", "1", "1", "removed"]
    assert "29 more than before" in out
    assert "every failure cuts the network" in out
    assert "29 bridges, where the start has 0" in err


def test_a_design_for_one_pair_shows_what_it_does_to_all(cli, tmp_path):
    words = ("grow", "path:6", "--tau", 0.1, "-k", 1, "--pair", 0, 2, "-o", tmp_path / "a.gml")
    assert "all nodes" in cli(*words)[1]
    found = json.loads(cli(*words, "--json")[1])
    for key, source in (("rho_of_all_nodes_before", "path:6"), ("rho_of_all_nodes", tmp_path / "a.gml")):
        assert found[key] == pytest.approx(rho(jd.read_network(source).laplacian(), 0.1))


def test_a_tree_has_no_worst_link(cli):
    out = cli("analyze", "path:5", "--tau", "50%")[1]
    assert "every failure cuts the network" in out
    assert "worst link" not in out


def test_a_report_shows_rho_one_period_later(cli):
    flags = ("ring:6", "--period", "20ms", "--json")
    found = json.loads(cli("analyze", *flags, "--tau", "30ms")[1])
    later = json.loads(cli("analyze", *flags, "--tau", "60ms")[1])
    assert found["rho_one_period_later"] == pytest.approx(later["rho_ss"])
    assert "one period later" in cli("rescale", *flags[:-1], "--tau", "30ms")[1]


def test_one_noise_level_serves_all_nodes(cli):
    found = json.loads(cli("analyze", "ring:6", "--tau", 0.1, "--noise", 0.01, "--json")[1])
    assert found["rho_ss"] == pytest.approx(1e-4 * rho(jd.read_network("ring:6").laplacian(), 0.1))
    for level in (-1, np.nan, np.inf):
        code, _, err = cli("analyze", "ring:6", "--tau", 0.1, "--noise", level)
        assert (code, "finite level" in err) == (2, True)


def test_lost_nodes_are_shown_listed_and_written(cli, tmp_path):
    graph = nx.lollipop_graph(4, 2)
    nx.write_edgelist(graph, tmp_path / "a.edges", data=False)
    after = {node: rho(dense(nx.restricted_view(graph, [node], [])), 0.1) for node in graph}
    words = ("analyze", tmp_path / "a.edges", "--tau", 0.1)
    found = json.loads(cli(*words, "--json", "--node-table", tmp_path / "nodes.csv")[1])
    assert found["worst_node_failure"] == pytest.approx(after[0])
    assert (found["cut_nodes"], found["worst_leader_failure"]) == (["3", "4"], None)
    with (tmp_path / "nodes.csv").open(encoding="utf-8-sig") as table:
        written = {int(row["node"]): float(row["rho_after_failure"]) for row in csv.DictReader(table)}
    assert written == pytest.approx(after)
    assert f"{after[0]:.6g}" in cli(*words)[1].split("one failed node")[1]
    design = json.loads(cli("grow", *words[1:], "-k", 1, "--json")[1])
    assert (design["cut_nodes_before"], design["worst_node_failure_before"]) == (["3", "4"], pytest.approx(after[0]))


def test_lost_nodes_are_left_out_where_slow_and_refused_past_the_limit(cli, monkeypatch):
    words = ("analyze", "ring:9", "--tau", 0.1, "--json")
    monkeypatch.setattr("jaxdelay.evaluate.choice._LOST_NODES_QUICKLY", (8, 8, 8, 8))
    _, out, err = cli(*words)
    assert json.loads(out)["worst_node_failure"] is None
    assert "--failures finds it" in err
    assert json.loads(cli(*words, "--failures")[1])["top_nodes"][0]["rho_after_failure"] > 0
    monkeypatch.setattr("jaxdelay.evaluate.choice._LOST_NODES", (8, 8, 8, 8))
    for flags in ((), ("--failures",)):
        _, out, err = cli(*words, *flags)
        assert (json.loads(out)["worst_node_failure"], err.count("limited to 8 nodes")) == (None, 1)


@pytest.mark.parametrize("verb", [("analyze",), ("sparsify", "-k", 0)])
def test_every_report_says_what_a_lost_leader_does(cli, verb):
    words = (*verb, "star:7", "--tau", 0.3, "--leaders", 0)
    assert "leaves nodes with no leader: 0" in cli(*words)[1]
    assert "UNSTABLE after the loss of 0" in cli(*words, 1)[1]
    _, out, err = cli(*words, 1, "--json")
    assert [json.loads(out)[key] for key in ("worst_leader_failure", "worst_leader", "sole_leaders")] == [None, 0, []]
    assert "unstable if the leader 0 fails" in err


def test_gaps_stand_for_a_pair_to_each_link(cli):
    words = ("analyze", "path:4", "--tau", 0.1, "--leaders", 0, "--json")
    assert cli(*words, "--gaps")[1] == cli(*words, "--pair", 0, 1, "--pair", 1, 2, "--pair", 2, 3)[1]
