"""Families by their parameters, against models, against methods."""

import itertools
import json

import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.plot import saving

import oracles

SMALL_WORLDS = {"source": "ws:N,K,P", "sizes": [8], "parameters": {"K": [2, 4], "P": [0.1, 0.5]}, "seeds": 2}
MODELS = {
    "plain": ({}, {}),
    "led": ({"leaders": [0], "leader_gain": 2}, {"leaders": {0: 2}}),
    "sampled": ({"period": "20ms", "noise": 2}, {"period": 0.02, "noise": 2.0}),
    "lagged": ({"agent": [1, 2], "lag": "50ms"}, {"agent": jd.Agent.second_order(1.0, 2.0).with_lag(0.05)}),
}
TABLES = [{"name": name, **written} for name, (written, _) in MODELS.items()]


def test_each_model_is_one_stack_and_each_row_its_own_analysis(sweep, rows, out):
    result = sweep(networks=SMALL_WORLDS, models=TABLES, delays=[0.03, "50%", "100%"])
    assert (result.cases, result.tasks) == (96, 4)
    cases = itertools.product([2, 4], [0.1, 0.5], range(2), MODELS, [0.03, "50%", "100%"])
    for row, (k, p, seed, model, delay) in zip(rows(out), cases, strict=True):
        assert [row[name] for name in ("family", "K", "P", "model")] == ["ws", str(k), str(p), model]
        expected = jd.analyze(jd.read_network(f"ws:8,{k},{p},{seed}"), delay, **MODELS[model][1]).rho_ss
        is_on_the_margin = delay == "100%" and model != "sampled"
        assert float(row["rho_ss"]) == pytest.approx(np.inf if is_on_the_margin else expected, rel=1e-9)
        gains = [row[name] for name in ("position_gain", "velocity_gain", "damping", "lag")]
        assert gains == (["1.0", "2.0", "0.0", "0.05"] if model == "lagged" else [""] * 4)
        assert row["leaders"] == ("0" if model == "led" else "")


def test_rows_do_not_depend_on_how_the_config_says_them(sweep, out):
    sweep(networks={"source": "ws:8,4,0.5", "seeds": 2}, methods=["analyze", "rescale"], period="20ms")
    networks = {"source": "ws: 8, 2half, rewired", "parameters": {"half": 2.0, "rewired": [0.5]}, "seeds": 2}
    models = [{"name": "by the top"}, {"name": "its own", "period": 0.02}]
    again = sweep(networks=networks, models=models, methods=["analyze", "rescale"], period="20ms")
    assert (again.cases, again.new) == (8, 0)
    assert again.to_pandas()["rewired"].tolist() == [0.5] * 8
    assert sweep(**json.loads((out / "manifest.json").read_text())["config"]).new == 0


def test_a_model_that_suits_some_networks_fails_for_the_others_alone(sweep, rows, out):
    sweep(networks={"source": "ring:N", "sizes": [4, 9]}, models={"name": "led", "leaders": [7]}, delays=0)
    small, large = rows(out)
    assert (small["status"], "unknown node" in small["note"]) == ("error", True)
    assert float(large["rho_ss"]) == pytest.approx((9**2 - 1) / 12)


def test_designs_are_saved_only_when_wanted_and_found_again_when_they_are(sweep, rows, out):
    config = {"methods": ["analyze", "rescale"]}
    assert sweep(**config, designs=False).new == 2
    assert not (out / "designs").exists()
    without = rows(out)
    assert (sweep(**config, designs=False).new, sweep(**config).new, sweep(**config).new) == (0, 1, 0)
    saved = rows(out)[1]
    assert saved | {"file": ""} == without[1]
    assert (sweep(**config, designs=False).new, rows(out)[1]) == (0, saved)
    (out / saved["file"]).unlink()
    assert (sweep(**config, designs=False).new, rows(out)) == (0, without)


def test_one_latency_is_a_longer_delay_and_random_ones_follow_the_seed(sweep, rows, out):
    networks = [{"source": "ring:6", "latency": latency} for latency in ("30ms", 0.03)]
    sweep(networks=[*networks, {"source": "ring:6", "latency": "10ms..30ms", "seeds": 2}], delays=0.1)
    values = [float(row["rho_ss"]) for row in rows(out)]
    assert values[:2] == pytest.approx([oracles.rho(jd.read_network("ring:6").laplacian(), 0.13)] * 2)
    drawn = [jd.read_network(f"ring:6,{seed}", latency="10ms..30ms") for seed in range(2)]
    assert values[2:] == pytest.approx([jd.analyze(network, 0.1).rho_ss for network in drawn])
    latencies = np.concatenate([network.latency for network in drawn])
    assert len(set(latencies)) == 12
    assert 0.01 <= latencies.min() < latencies.max() <= 0.03


def test_a_file_of_latencies_may_start_like_a_time(sweep, rows, out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "5ms.csv").write_text("from,to,latency\n0,1,0.25\n")
    sweep(networks={"source": "path:2", "latency": "5ms.csv"}, delays=0)
    assert float(rows(out)[0]["rho_ss"]) == pytest.approx(oracles.rho(np.array([[1.0, -1], [-1, 1]]), 0.25))


def test_latencies_leave_the_links_alone_and_pass_the_other_rules():
    late = jd.read_network("gnm:9,14,3", latency="0..4ms", gain=2, round_trip=True)
    np.testing.assert_array_equal(late.edges, jd.read_network("gnm:9,14,3").edges)
    np.testing.assert_allclose(2 * late.latency, jd.read_network("gnm:9,14,3", latency="0..4ms").latency)
    assert set(late.weights) == {2}


@pytest.mark.parametrize(
    "latency", ["5ms..1ms", "1..5000ms", "-1ms", "5%", "1ms-5ms", "1..2..3", "0...5", [0.001, 0.005]]
)
def test_a_latency_that_could_be_misread_is_refused(latency):
    with pytest.raises(jd.InputError, match=r"1ms\.\.5ms"):
        jd.read_network("ring:5", latency=latency)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"networks": {"source": "ws:8,4,P", "parameters": {"P": 0.1, "Q": 1}}}, "does not use the parameter Q"),
        ({"networks": {"source": "ws:8,4,0.1", "parameters": {"W": 1}}}, "does not use the parameter W"),
        ({"networks": {"source": "ws:8,4,P", "parameters": {"P": []}}}, "one or more numbers"),
        ({"networks": {"source": "ws:8,4,P", "parameters": {"P": [0.1, 7]}}}, "P ≤ 1"),
        ({"networks": {"source": "ws:8,k,0", "parameters": {"k": 2}}}, "call that parameter K"),
        ({"networks": {"source": "ring:N", "sizes": 5, "parameters": {"N": 6}}}, "both give N"),
        ({"networks": {"source": "ring:6", "latency": "5ms", "seeds": 2}}, "the same network for every seed"),
        ({"models": [{"name": "a"}, {"name": "a", "period": 1}]}, "two models are named 'a'"),
        ({"models": [{"period": 1}]}, "a table with a name"),
        ({"models": "second order"}, "a table with a name"),
        ({"models": {"name": "a", "periods": 1}}, "did you mean 'period'"),
        ({"models": {"name": "a", "lag": 1}, "methods": {"verb": "analyze", "lag": 2}}, "here and in a model"),
        ({"models": {"name": "a", "leader_gain": 1}}, "name them with leaders"),
        ({"models": {"name": "a", "noise": 1}, "noise_attribute": "x"}, "both give the noise levels"),
        ({"networks": [{"source": f"ring:{name}", "parameters": {name: 5}} for name in "Mm"]}, "only in case"),
        ({"networks": {"source": "ring:within", "parameters": {"within": 5}}}, "a column or a setting"),
        ({"networks": {"source": "ring:9M", "parameters": {"M": 1e308}}}, "numbers from 0 to"),
        ({"networks": {"source": "ring:6", "latency": [0.001, 0.005]}}, r"1ms\.\.5ms"),
        ({"against": "P"}, "against"),
        ({"against": "model", "figure": "png"}, "there are no models"),
    ],
)
def test_a_mistake_is_named_before_any_work(sweep, out, config, words):
    with pytest.raises(jd.InputError, match=words):
        sweep(**config)
    assert not out.exists()


@pytest.mark.parametrize(
    ("source", "parameters", "name"),
    [
        ("grid:rowsxcols", {"rows": 2, "cols": 3}, "grid:2x3"),
        ("GRID: 2r X r", {"R": 2}, "grid:4x2"),
        ("ws:n,4,exp", {"n": 9, "exp": 1e-5}, "ws:9,4,1e-05"),
        ("gnm:N,links", {"N": 6, "LINKS": 7.0}, "gnm:6,7"),
    ],
)
def test_parameters_may_have_any_names(sweep, rows, out, source, parameters, name):
    sweep(networks={"source": source, "parameters": parameters})
    assert rows(out)[0]["network"] == name


def test_an_override_reaches_a_parameter_and_a_model_may_opt_out_of_the_leaders(sweep, rows, out):
    config = {"networks": {"source": "ring:M", "parameters": {"M": 5}}, "leaders": [0], "leader_gain": 2}
    models = [{"name": "led"}, {"name": "free", "leaders": []}, {"name": "led too"}]
    assert sweep(**config, models=models, options={"overrides": {"networks.parameters.M": 7}}).new == 2
    assert [(row["M"], row["leaders"]) for row in rows(out)] == [("7", "0"), ("7", ""), ("7", "0")]


@pytest.fixture
def drawn(sweep, monkeypatch):
    """The lines of the first panel, by their labels."""

    def draw(**config):
        figures = []
        monkeypatch.setattr(saving, "save_figure", lambda figure, _: figures.append(figure))
        sweep(figure="png", **config)
        return {line.get_label(): line.get_xydata() for line in figures[0].axes[0].lines}

    return draw


def test_the_figure_draws_against_a_parameter_a_name_or_the_size(drawn, rows, out):
    networks = {"source": "gnm:N,M", "sizes": [6, 7], "parameters": {"M": [8, 10]}, "seeds": 2}
    config = {"networks": networks, "models": [{"name": "soft"}, {"name": "loud", "noise": 2}]}
    by_links = drawn(**config)
    values = np.array([float(row["rho_ss"]) for row in rows(out)]).reshape(2, 2, 2, 2).mean(axis=2)
    np.testing.assert_allclose(by_links["loud"], np.c_[[8, 10], values[0, :, 1]])
    np.testing.assert_allclose(drawn(**config, against="nodes")["soft"], np.c_[[6, 7], values[:, 0, 0]])
    np.testing.assert_allclose(drawn(**config, against="family")["soft"][:, 1], values[:, :, 0].ravel())
    by_model = drawn(**config, against="model")
    np.testing.assert_allclose(by_model["gnm:7,10"][:, 1], values[1, 1])


def test_a_method_without_the_setting_is_a_level_line_of_its_own(drawn, rows, out):
    lines = drawn(methods=["analyze", {"verb": "analyze", "period": [0.01, 0.02]}], delays=0.04)
    continuous, *sampled = (float(row["rho_ss"]) for row in rows(out))
    np.testing.assert_allclose(lines.pop("as given, no period")[:, 1], continuous)
    np.testing.assert_allclose(lines.popitem()[1][:, 1], sampled)


def test_a_study_takes_gaps_and_the_objectives_of_failures(sweep, rows, out):
    networks = [{"source": "ws:N,2,0.3", "sizes": [7, 9]}, "ring:7"]
    sweep(networks=networks, outputs=["gaps", {"gaps": True, "observe": [0]}], delays=0.1)
    sources = itertools.product(["ws:7,2,0.3,0", "ws:9,2,0.3,0", "ring:7"], [0, 1])
    for row, (source, observed) in zip(rows(out), sources, strict=True):
        network = jd.read_network(source)
        output = np.vstack([jd.pair_output(network, network.edges.tolist()), jd.node_output(network, [0])[:observed]])
        assert float(row["rho_ss"]) == pytest.approx(oracles.rho(network.laplacian(), 0.1, output))
    methods = [
        {"verb": "pin", "k": 2, "objective": "worst-leader"},
        {"verb": "pin", "k": 2, "objective": "worst-failure", "ignore_bridges": [False, True]},
    ]
    sweep(networks="path:6", methods=methods, delays=0.1)
    settings = [
        {"objective": "worst-leader"},
        *({"objective": "worst-failure", "ignore_bridges": each} for each in (False, True)),
    ]
    expected = [jd.pin(jd.read_network("path:6"), 0.1, 2, **each).after for each in settings]
    assert [float(row["after"]) for row in rows(out)] == pytest.approx(expected)
