import json

import networkx as nx
import pytest

from oracles import dense, margin, rho

RING, PATH = dense(nx.cycle_graph(6)), dense(nx.path_graph(6))


def test_json_has_margins_crossovers_and_winners(cli, tmp_path):
    code, out, _ = cli("compare", "ring:6", "path:6", "--json", "--plot", tmp_path / "curves.svg")
    result = json.loads(out)
    assert code == 0
    assert [each["delay_margin"] for each in result["networks"]] == pytest.approx([margin(RING), margin(PATH)])
    assert result["networks"][0]["rho_ss"][-1] is None
    (crossover,) = result["crossovers"]
    assert rho(RING, crossover["tau"]) == pytest.approx(rho(PATH, crossover["tau"]))
    assert [each["winners"] for each in result["intervals"]] == [["ring:6"], ["path:6"]]
    assert crossover["tau"] < result["sufficient_intervals"][0]["start"] < margin(RING)
    assert (tmp_path / "curves.svg").exists()


def test_the_table_shows_a_tie(cli):
    code, out, _ = cli("compare", "ring:6", "ring:6")
    assert code == 0
    assert "ring:6 (1) = ring:6 (2)" in out
    assert "No two curves cross" in out


def test_a_pair_goes_by_label_in_each_network(cli, tmp_path):
    (tmp_path / "one.txt").write_text("a b\nb c\n")
    (tmp_path / "two.txt").write_text("a c\nc b\n")
    _, out, _ = cli("compare", tmp_path / "one.txt", tmp_path / "two.txt", "--pair", "a", "c", "--json")
    # With no delay, a pair's variance is half its effective resistance.
    assert [each["rho_ss"][0] for each in json.loads(out)["networks"]] == pytest.approx([1, 0.5])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["ring:6"], "two or more"),
        (["ring:6", "path:3", "--observe", "5"], "in path:3"),
        (["ring:6", "path:6", "--plot", "curves.doc"], "picture format"),
    ],
)
def test_bad_input_exits_2(cli, words, cause):
    code, out, err = cli("compare", *words)
    assert (code, out) == (2, "")
    assert cause in err
