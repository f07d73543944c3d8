"""What a report must not hide."""

import json

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd

from oracles import rho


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
