"""Sensors, effort, lossy links and `tune` on the command line, in saved designs and in sweeps."""

import csv
import json

import numpy as np
import pytest
from second_moments import moments

import jaxdelay as jd

DRONES = ("--second-order", "1,1", "--tau", "40ms", "--period", "20ms", "--noise", 0.05, "--sensor-noise", "0.03,0.01")
RADIO = "from,to,pdr\na,b,0.9\nb,c,0.7\nc,d,1\n"


@pytest.fixture
def result(cli):
    def of(*words):
        code, out, err = cli(*words, "--json", *["--no-failures"] * (words[0] != "simulate"))
        assert code == 0, err
        return json.loads(out)

    return of


def test_tune_finds_the_gains_for_real_sensors_and_its_file_brings_them(result, tmp_path):
    radio = ("--packet-loss", "15%", "--least-loss", "15%", "--headroom", 0)
    design = result("tune", "ring:8", *DRONES, *radio, "-o", tmp_path / "tuned.csv")
    assert design["gains"] == pytest.approx([2.678, 7.296], abs=2e-3)
    model = {"period": 0.02, "packet_loss": 0.15, "sensor_noise": (0.03, 0.01)}
    system = jd.System.from_network(jd.read_network("ring:8"), agent=jd.Agent.second_order(*design["gains"]), **model)
    expected = moments(system, 0.04, noise=np.full(8, 0.05))[:2]
    assert (design["after"], design["control_effort"]) == pytest.approx(expected, rel=1e-6)
    again = result("rescale", tmp_path / "tuned.csv", "--noise", 0.05, "--least-loss", "15%")
    assert (again["before"], again["control_effort_before"]) == pytest.approx(expected, rel=1e-6)


def test_the_best_gains_of_analyze_are_those_of_tune(result):
    best = result("analyze", "ring:5", *DRONES)["best_gains"]
    design = result("tune", "ring:5", *DRONES)
    assert [best["position"], best["velocity"]] == pytest.approx(design["gains"])
    assert design["total_room"] >= 0.2


@pytest.mark.parametrize("words", [("analyze",), ("grow", "-k", 1), ("rescale",), ("tune",), ("simulate",)], ids=str)
def test_every_report_gives_the_effort(cli, words):
    _, out, _ = cli(*words, "ring:5", "--tau", 0.1)
    assert (
        f"{jd.control_effort(jd.read_network('ring:5'), 0.1):.6g}" in out.partition("control effort")[2].split("\n")[0]
    )


@pytest.mark.thorough
def test_new_links_take_their_losses_from_the_candidates_or_a_flag(cli, result, tmp_path):
    (tmp_path / "radio.csv").write_text(RADIO)
    (tmp_path / "new.csv").write_text("from,to,pdr\na,d,0.1\na,c,0.95\n")
    grow = ("grow", tmp_path / "radio.csv", "--link-delivery", "pdr", "--tau", 0.1, "--period", 0.05, "-k", 1)
    assert "--new-link-loss" in cli(*grow)[2]
    for more, added, loss in [
        (("--candidates", tmp_path / "new.csv"), "c", 0.05),
        (("--new-link-loss", "20%"), "d", 0.2),
    ]:
        design = result(*grow, *more, "-o", tmp_path / "grown.gml")
        assert [(change["source"], change["target"]) for change in design["changes"]] == [("a", added)]
        grown = jd.read_network(tmp_path / "grown.gml")
        assert sorted(grown.link_loss) == pytest.approx(sorted([0.1, 0.3, 0, loss]))
        assert design["rho_ss"] == pytest.approx(moments(jd.System.from_network(grown, period=0.05), 0.1)[0])


@pytest.mark.parametrize("words", [("grow", "-k", 1), pytest.param(("reweight",), marks=pytest.mark.thorough)], ids=str)
def test_candidates_bring_their_losses_to_a_network_that_has_none(cli, result, tmp_path, words):
    verb, *limit = words
    command = (verb, "path:4", "--tau", 0.1, "--period", 0.05, *limit, "--candidates", tmp_path / "new.csv")
    (tmp_path / "new.csv").write_text("from,to,link_delivery\n0,3,0.6\n")
    result(*command, "-o", tmp_path / "grown.gml")
    assert sorted(jd.read_network(tmp_path / "grown.gml").link_loss) == pytest.approx([0, 0, 0, 0.4])
    assert jd.read_network(tmp_path / "grown.gml", saved_model=False).link_loss is None
    (tmp_path / "new.csv").write_text("from,to,pdr\n0,3,0.6\n")
    assert "call it link_delivery" in cli(*command, "--no-failures")[2]


def test_a_tuned_agent_keeps_its_kind_so_that_its_lag_may_be_given_again(result, tmp_path):
    design = result("tune", "ring:5", "--tau", 0.1, "--lag", 0.2, "-o", tmp_path / "tuned.gml")
    assert len(design["gains"]) == 1
    assert result("rescale", tmp_path / "tuned.gml", "--lag", 0.2)["before"] == pytest.approx(design["after"])


def test_a_sweep_tells_a_saved_network_from_the_same_without_its_losses(tmp_path):
    network = jd.read_network("ring:4", link_loss=0.3)
    jd.write_network(network, tmp_path / "radio.gml")
    for is_saved in (True, False):
        source = {"source": str(tmp_path / "radio.gml"), "saved_model": is_saved}
        config = {"networks": [source], "delays": 0.1, "period": 0.05, "methods": ["analyze"], "figure": "none"}
        sweep = jd.run_sweep(config, tmp_path / "out")
        *_, row = csv.DictReader(sweep.table.read_text("utf-8").splitlines())
        system = jd.System.from_network(network if is_saved else network.with_link_loss(None), period=0.05)
        assert float(row["rho_ss"]) == pytest.approx(moments(system, 0.1)[0])


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (("--tau", 0.1, "--sensor-noise=-1"), "standard deviation"),
        (("--tau", 0.1, "--second-order", "1,1", "--sensor-noise", "0,03"), "decimal comma"),
        (("--tau", 0.1, "--sensor-noise", "1,2"), "give one"),
        (("--tau", 0.1, "--effort-weight=-1"), "zero or more"),
        (("--tau", 0), "--effort-weight"),
        (("--tau", 0.1, "--noise", 0, "--sensor-noise", 0.1), "--noise"),
        (("--tau", 0.1, "--period", 0.1, "--packet-loss", "100%"), "below"),
    ],
)
def test_a_mistake_gets_one_line_with_its_remedy(cli, words, remedy):
    code, out, err = cli("tune", "ring:5", *words)
    assert (code, out) == (2, "")
    assert remedy in err.splitlines()[-1]


def test_a_sweep_draws_the_variance_against_the_effort(tmp_path):
    methods = ["analyze", {"verb": "tune", "effort_weight": [0.01, 0.1, 1]}]
    config = {"networks": "ring:5", "delays": 0.1, "sensor_noise": 0.2, "methods": methods, "figure": "svg"}
    for new in (4, 0):
        sweep = jd.run_sweep(config, tmp_path)
        rows = list(csv.DictReader(sweep.table.read_text("utf-8").splitlines()))
        assert sweep.new == new
        for row in rows:
            system = jd.System.from_network(jd.read_network("ring:5", gain=float(row["gains"] or 1)), sensor_noise=0.2)
            assert float(row["rho_ss"]) == pytest.approx(jd.rho_ss(system, 0.1))
            assert float(row["control_effort"]) == pytest.approx(jd.control_effort(system, 0.1))
    efforts = [float(row["control_effort"]) for row in rows[1:]]
    assert efforts == sorted(efforts, reverse=True)
    assert "control effort" in (tmp_path / "figure.svg").read_text("utf-8")
