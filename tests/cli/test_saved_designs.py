"""A saved design brings its model and its delay to the next command, sweep or verb."""

import json

import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.network.mark import about_saved
from jaxdelay.settings.lookup import keywords_of, over_saved

RING = jd.read_network("ring:6")
FLAGS = "--leaders 0 3 --leader-gain 2 --period 0.02"


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """A command's JSON, and its notes."""
    monkeypatch.chdir(tmp_path)

    def as_json(command):
        code, out, err = cli(*command.split(), "--json")
        assert code == 0, err
        return json.loads(out), err

    return as_json


@pytest.mark.parametrize("extension", ["csv", "edges", "graphml", "gml", "gexf", "mtx"])
def test_the_next_command_needs_no_flag(run, extension):
    design, _ = run(f"rescale ring:6 --tau 0.04 {FLAGS} -o tuned.{extension}")
    analysis, notes = run(f"analyze tuned.{extension}")
    assert (analysis["rho_ss"], analysis["tau"]) == pytest.approx((design["after"], 0.04))
    assert notes.count(f"brings {FLAGS} --tau 0.04") == 1
    again = jd.analyze(jd.read_network(f"tuned.{extension}"))
    assert again.rho_ss == pytest.approx(design["after"])
    assert FLAGS in again.notes[0]


@pytest.mark.parametrize(
    ("saved", "given", "meant"),
    [
        (FLAGS, "--period 0.01", "--leaders 0 3 --leader-gain 2 --period 0.01"),
        (FLAGS, "--leader-gain 5", "--leaders 0 3 --leader-gain 5 --period 0.02"),
        (FLAGS, "--leaders 1", "--leaders 1 --leader-gain 2 --period 0.02"),
        (FLAGS, "--observe 1", f"{FLAGS} --observe 1"),
        (FLAGS, "--no-saved-model", ""),
    ],
)
def test_each_flag_overrides_its_part(run, saved, given, meant):
    run(f"sparsify ring:6 -k 0 --tau 0.04 {saved} -o same.csv")
    found, _ = run(f"analyze same.csv --tau 0.03 {given}")
    assert found["rho_ss"] == pytest.approx(run(f"analyze ring:6 --tau 0.03 {meant}")[0]["rho_ss"])


@pytest.mark.parametrize(
    ("given", "a", "k"),
    [
        ({}, np.convolve([0, 0.5, 1], [1, 0.3]), (1, 2)),
        ({"lag": 0.1}, np.convolve([0, 0.5, 1], [1, 0.1]), (1, 2)),
        ({"lag": 0.0}, [0, 0.5, 1], (1, 2)),
        ({"agent": {"position": 3, "velocity": 4}}, [0, 0, 1, 0.3], (3, 4)),
    ],
)
def test_an_agent_and_its_lag_are_two_parts(tmp_path, given, a, k):
    jd.write_network(RING, tmp_path / "a.gml", model={"agent": jd.Agent.second_order(1, 2, 0.5).with_lag(0.3)})
    network = jd.read_network(tmp_path / "a.gml")
    keywords = keywords_of("analyze", over_saved(given, network.saved_model), network, {})
    assert keywords["agent"].a == pytest.approx(a)
    assert keywords["agent"].k == k
    note = about_saved(network, keywords, takes_delay=False)
    assert "do not hold" in note if given else "brings --second-order 1,2,0.5 --lag 0.3," in note


def test_a_share_that_comes_to_another_delay_gets_a_note(run):
    first, _ = run("rescale ring:6 --tau 20% -o once.csv")
    assert f"was designed for tau = {first['tau']:.6g}" in run("rescale once.csv --tau 20%")[1]
    assert run("rescale once.csv")[0]["scale"] == pytest.approx(1)
    run("sparsify ring:6 -k 0 --tau 20% -o same.csv")
    assert "designed for" not in run("analyze same.csv --tau 20%")[1]


def test_units_and_a_delay_of_zero_are_kept(run, cli):
    run("sparsify ring:6 -k 0 --tau 40ms -o a.csv")
    assert "40 ms" in cli("analyze", "a.csv")[1]
    run("sparsify ring:6 -k 0 --tau 0 -o b.csv")
    assert run("analyze b.csv")[0]["tau"] == 0


def test_a_missing_or_damaged_delay_is_refused(run, cli, tmp_path):
    run("rescale ring:6 --tau 0.1 -o a.edges")
    for words in (["ring:6"], ["a.edges", "--no-saved-model"]):
        code, _, err = cli("analyze", *words)
        assert (code, "give tau (--tau)" in err) == (2, True)
    (tmp_path / "b.edges").write_text("# jaxdelay format 4 tau=soon\na b\n")
    assert "no time" in cli("analyze", "b.edges")[2]
    (tmp_path / "c.edges").write_text("# jaxdelay format 4 tau=0.1 model={'leaders':{'z':1}}\na b\n")
    assert "records the leader 'z'" in cli("analyze", "c.edges")[2]


def test_a_file_of_format_3_brings_its_model(run, tmp_path):
    (tmp_path / "old.edges").write_text("# jaxdelay format 3 parts model={'leaders':{'a':Infinity}}\na b 2\n")
    assert run("analyze old.edges --tau 0")[0]["rho_ss"] == pytest.approx(1 / 4)
    assert run("analyze old.edges --tau 0 --no-saved-model")[0]["rho_ss"] == pytest.approx(1 / 8)


def test_verbs_pass_the_model_on(tmp_path):
    jd.write_network(RING, tmp_path / "a.gml", model={"leaders": [0], "period": 0.02}, tau="40ms")
    network = jd.read_network(tmp_path / "a.gml")
    pinned = jd.pin(network, k=1)
    assert set(pinned.leaders) == {"0", "3"}
    assert jd.analyze(pinned.network).rho_ss == pytest.approx(pinned.after)
    assert jd.analyze(network.to_networkx()).rho_ss == pytest.approx(pinned.before)
    assert jd.analyze(network, leaders=None, period=None).rho_ss == pytest.approx(float(jd.rho_ss(RING, 0.04)))
    assert jd.rescale(RING, 0.04, period=0.02).network.saved_model is None


def test_a_comparison_tells_of_unlike_models(run):
    run("pin ring:6 -k 1 --tau 0.1 -o led.csv")
    found, notes = run("compare ring:6 led.csv")
    assert "different models" in notes
    assert found["networks"][1]["rho_ss"][0] == pytest.approx(jd.analyze(RING, 0, leaders=[0]).rho_ss)
    assert "different models" not in run("compare ring:6 led.csv --leaders 0")[1]
