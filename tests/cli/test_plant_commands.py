"""Real plants on the command line, in saved designs, in sweeps and in pictures."""

import json
from pathlib import Path

import pytest

import jaxdelay as jd

CONFIGS = Path(__file__).parents[2] / "configs"
LINES = CONFIGS / "lines.csv"
GENERATORS = CONFIGS / "generators.csv"
GRID = ("--physical", LINES, "--agents", GENERATORS, "--second-order", "0,1", "--velocity", "--tau", "80ms")
OTHER_FORMATS = [pytest.param(each, marks=pytest.mark.thorough) for each in ("edges", "gml", "gexf", "mtx")]


def plant(**terms):
    agent = jd.read_agents(GENERATORS, **{"position_gain": 0, "velocity_gain": 1} | terms)
    return {"physical": jd.read_network(LINES), "agent": agent, "output_derivative": 1}


@pytest.fixture(scope="module")
def design():
    return jd.grow("empty", 0.08, 1, weights=0.3, **plant(lag=0.002, headway=0.002))


@pytest.fixture
def rho(cli):
    def of(*words):
        code, out, err = cli("analyze", *words, "--json", "--no-failures")
        assert code == 0, err
        return json.loads(out)["rho_ss"], err

    return of


def test_the_command_gives_the_design_that_python_does(cli, design):
    code, out, err = cli("grow", "empty", *GRID, "--lag", "2ms", "--headway", "2ms", "-k", 1, "--link-weight", 0.3)
    assert code == 0
    assert f"{design.after:.6g}" in out
    assert "eliminated the 5 nodes" in err


@pytest.mark.parametrize("extension", ["csv", "graphml", *OTHER_FORMATS])
def test_a_saved_design_brings_its_plant(rho, design, tmp_path, extension):
    path = tmp_path / f"design.{extension}"
    jd.write_network(design, path)
    assert "jaxdelay format 5" in path.read_text("utf-8")
    value, notes = rho(path)
    assert value == pytest.approx(design.after, rel=1e-9)
    assert "do not hold" not in notes
    assert jd.analyze(jd.read_network(path)).rho_ss == pytest.approx(design.after, rel=1e-9)


def test_a_flag_overrules_only_its_own_part_of_a_saved_plant(rho, design, tmp_path):
    path = tmp_path / "design.graphml"
    jd.write_network(design, path)
    value, notes = rho(path, "--second-order", "0,0.5", "--lag", "1.5ms")
    expected = jd.analyze(design.network, 0.08, **plant(velocity_gain=0.5, lag=0.0015, headway=0.002))
    assert value == pytest.approx(expected.rho_ss, rel=1e-9)
    assert "do not hold" in notes
    assert "do not hold" not in rho(path, *GRID)[1]
    (tmp_path / "heavy.csv").write_text(GENERATORS.read_text().replace("0.42", "0.84"))
    assert "now runs with other --agents" in rho(path, "--agents", tmp_path / "heavy.csv")[1]


@pytest.mark.parametrize(
    ("table", "words", "message"),
    [
        ("hydro,1\nsolar,1\n", ("empty", "--physical", LINES), "unknown node 'solar'"),
        ("0,1\n1,1\n7,1\n", ("path:2",), "unknown node '7'"),
        ("0,1\n1,1\n", ("path:3",), "node '2' has no agent"),
        ("1,1\n1.0,2\n0,1\n", ("path:2",), "node '1' has two agents"),
        ("0,1\n1,2\n", ("path:2", "--second-order", "1,1", "--headway", 1), "neutral; give it a lag"),
        ("0,1\n1,2\n", ("empty",), "give one (--physical)"),
        (None, ("path:2", "--velocity"), "give them inertia (--second-order)"),
        (None, ("path:3", "--physical", LINES), "name them alike"),
    ],
)
def test_a_plant_that_cannot_be_is_refused_with_the_remedy(cli, tmp_path, table, words, message):
    (tmp_path / "agents.csv").write_text(f"node,inertia\n{table}")
    agents = ("--agents", tmp_path / "agents.csv") if table else ()
    code, _, err = cli("analyze", *words, *agents, "--tau", 0.1)
    assert code == 2
    assert message in err


def test_a_sweep_takes_a_plant_and_a_saved_one(design, tmp_path):
    jd.write_network(design, tmp_path / "design.graphml")
    model = {"physical": str(LINES), "agents": str(GENERATORS), "agent": [0, 1], "output_derivative": 1, "lag": 2e-3}
    methods = [{"verb": "analyze"}, {"verb": "grow", "k": 1, "weights": 0.3}]
    config = {"networks": ["empty"], "delays": [0.08], "methods": methods, "headway": 0.002, **model}
    table = jd.run_sweep(config, tmp_path / "first").to_pandas()
    assert table.rho_ss.tolist() == pytest.approx([design.before, design.after], rel=1e-9)
    saved = jd.run_sweep({"networks": [str(tmp_path / "design.graphml")]}, tmp_path / "second").to_pandas()
    assert saved.rho_ss.tolist() == pytest.approx([design.after], rel=1e-9)
    assert len(saved.settings[0]) < 200


def test_a_sweep_stacks_no_plant_with_like_agents(tmp_path):
    config = {"networks": ["ring:4"], "delays": [0.05], "agent": [1, 2], "lag": 0.1, "headway": [0, 0.1]}
    table = jd.run_sweep(config, tmp_path).to_pandas()
    agents = [jd.Agent.second_order(1, 2).with_lag(0.1).with_headway(each) for each in table.headway]
    expected = [jd.analyze(jd.read_network("ring:4"), 0.05, agent=agent).rho_ss for agent in agents]
    assert table.rho_ss.tolist() == pytest.approx(expected, rel=1e-6)
    assert expected[0] != pytest.approx(expected[1], rel=1e-3)


def test_the_physical_layer_is_drawn_under_the_delayed_one(design):
    ax = jd.plot.network(design)
    lines = {each.get_label(): each for each in ax.collections}
    assert len(lines["physical"].get_segments()) == design.model.physical.m
    assert lines["physical"].get_zorder() < lines["added"].get_zorder()


def test_a_config_may_name_the_table_as_its_agent_and_hears_what_is_not_used(tmp_path):
    (tmp_path / "a.csv").write_text("node,position_gain,lag\n0,1,0.1\n1,2,0.2\n")
    config = {"networks": ["path:2"], "delays": [0.05], "agent": str(tmp_path / "a.csv"), "lag": 0.5}
    row = jd.run_sweep(config, tmp_path / "out").to_pandas().iloc[0]
    expected = jd.analyze(jd.read_network("path:2"), 0.05, agent=jd.read_agents(tmp_path / "a.csv"))
    assert row.rho_ss == pytest.approx(expected.rho_ss, rel=1e-9)
    assert "--lag is not used" in row.note
