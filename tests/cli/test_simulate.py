import json

import networkx as nx
import pytest

from oracles import dense, rho


def test_json_sets_the_estimate_beside_the_closed_form(cli, tmp_path):
    code, out, _ = cli("simulate", "ring:4", "--tau", "0", "--horizon", "20", "--json", "--plot", tmp_path / "a.png")
    result = json.loads(out)
    assert code == 0
    assert result["rho_ss"] == pytest.approx(rho(dense(nx.cycle_graph(4)), 0))
    assert abs(result["estimate"] - result["rho_ss"]) < 3 * result["standard_error"] < 0.1
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_short_horizon_warns_beside_the_table(cli):
    code, out, err = cli("simulate", "ring:4", "--tau", "0", "--horizon", "0.5")
    assert code == 0
    assert "closed form" in out
    assert "short for the slowest mode" in err


def test_an_unstable_network_has_no_estimate(cli):
    words = ("simulate", "ring:4", "--tau", "150%", "--no-noise")
    result = json.loads(cli(*words, "--json")[1])
    assert [result[key] for key in ("stable", "estimate", "standard_error", "rho_ss")] == [False, None, None, None]
    assert "unstable" in cli(*words)[1]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--paths", "0"], "paths"),
        (["--horizon", "-1"], "horizon"),
        (["--horizon", "1e14"], "limit"),
        (["--initial", "missing.csv"], "missing.csv"),
        (["--no-noise", "--noise-attribute", "level"], "contradicts"),
    ],
)
def test_bad_input_exits_2(cli, words, cause):
    code, out, err = cli("simulate", "ring:4", "--tau", "0.1", *words)
    assert (code, out) == (2, "")
    assert cause in err
