import itertools
import json
import math
from pathlib import Path
from types import SimpleNamespace

import jax
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.evaluate.evaluator import Answer, Assessment
from jaxdelay.plot import saving
from jaxdelay.plot.sweep import Band, sweep_figure
from jaxdelay.sweep import kernel
from jaxdelay.sweep.figure import FamilyCurve

import oracles

RING = oracles.dense(nx.cycle_graph(6))


def laplacian_in(path):
    return oracles.dense(nx.read_graphml(path))


def test_rows_are_right_and_in_order(sweep, rows, out):
    graphs = {("ring:6", ""): nx.cycle_graph(6)}
    graphs |= {(f"ba:{n},2", str(seed)): nx.barabasi_albert_graph(n, 2, seed) for n in (7, 6) for seed in range(3)}
    outputs = {"average": lambda n: None, "ends": lambda n: np.eye(n)[[0]] - np.eye(n)[[3]]}
    delays = {"0.0": (0, 0), "0.02": (0.02, 0), "80%": (0, 0.8), "100%": (0, 1 + 1e-14), "9.0": (9, 0)}
    result = sweep(
        networks=["ring:6", {"source": "ba:N,2", "sizes": [7, 6], "seeds": 3}],
        outputs=["average", {"name": "ends", "pairs": [[0, 3]]}],
        delays=[0, "20ms", "80%", "100%", 9, 0.02],
    )
    assert (result.cases, result.new, result.tasks, result.statuses) == (70, 70, 1, {"ok": 42, "unstable": 28})
    for row, (name, output, delay) in zip(rows(out), itertools.product(graphs, outputs, delays), strict=True):
        L = oracles.dense(graphs[name])
        tau = delays[delay][0] + delays[delay][1] * oracles.margin(L)
        expected = oracles.rho(L, tau, outputs[output](len(L)))
        assert ((row["network"], row["seed"]), row["output"], row["delay"]) == (name, output, delay)
        assert (int(row["nodes"]), int(row["links"])) == (len(L), graphs[name].number_of_edges())
        assert [float(row[key]) for key in ("tau", "delay_margin", "rho_ss")] == pytest.approx(
            [tau, oracles.margin(L), expected], rel=1e-10
        )
        assert row["status"] == ("ok" if expected < np.inf else "unstable")


def test_each_verb_reports_the_network_it_wrote(sweep, rows, out):
    methods = [{"verb": verb, "k": 1, "method": "greedy"} for verb in ("grow", "sparsify", "rewire")]
    sweep(methods=[*methods, "reweight", "rescale"], delays=["90%", "150%"])
    table = rows(out)
    assert [row["verb"] for row in table[::2]] == ["grow", "sparsify", "rewire", "reweight", "rescale"]
    assert [row["status"] == "unstable" for row in table[1::2]] == [True, True, True, False, False]
    for row in table:
        tau = float(row["tau"])
        assert float(row["before"]) == pytest.approx(oracles.rho(RING, tau))
        final = laplacian_in(out / row["file"]) if row["file"] else RING
        assert float(row["rho_ss"]) == pytest.approx(oracles.rho(final, tau))
    removals = [(i, (i + 1) % 6, -1.0) for i in range(6)]
    assert float(table[2]["rho_ss"]) == pytest.approx(oracles.best_subset(RING, float(table[2]["tau"]), removals, 1))


def test_settings_are_crossed_and_reach_the_verb(sweep, rows, out):
    method = {"verb": "grow", "method": "greedy", "k": [0, 1], "weights": [0.25, 0.5], "candidates": [[0, 3]]}
    sweep(methods=method, delays=0.01)
    for row, (k, weight) in zip(rows(out), itertools.product([0, 1], [0.25, 0.5]), strict=True):
        assert (row["method"], row["k"], row["changes"]) == ("greedy", str(k), str(k))
        assert f"weights={weight}" in row["settings"]
        assert float(row["rho_ss"]) == pytest.approx(oracles.rho(oracles.with_link(RING, 0, 3, k * weight), 0.01))


def test_a_failing_case_is_a_row(sweep, rows, out, tmp_path):
    (tmp_path / "apart.edges").write_text("0 1\n2 3\n")
    sweep(
        networks=[str(tmp_path / "apart.edges"), "ring:6"],
        outputs=["average", {"observe": ["nobody"]}],
        methods=["analyze", "rescale"],
        delays=0,
    )
    table = rows(out)
    assert [row["status"] for row in table] == 4 * ["error"] + ["ok"] + 3 * ["error"]
    notes = 4 * ["2 components"] + ["", "tau = 0"] + 2 * ["unknown node 'nobody'"]
    assert all(words in row["note"] for words, row in zip(notes, table, strict=True))
    assert [row["rho_ss"] for row in table if row["status"] == "error"] == 7 * [""]


def test_float32_is_near_and_knows_its_limits(sweep, rows, out, tmp_path):
    (tmp_path / "wide.edges").write_text("".join(f"{i} {i + 1} {1e-11 if i == 2 else 1}\n" for i in range(5)))
    sweep(networks=["ring:6", str(tmp_path / "wide.edges")], delays=["50%", "100%"], precision="float32")
    ring, at_margin, wide, _ = rows(out)
    assert float(ring["rho_ss"]) == np.float32(ring["rho_ss"]).item()
    assert float(ring["rho_ss"]) == pytest.approx(oracles.rho(RING, oracles.margin(RING) / 2), rel=1e-5)
    assert (at_margin["rho_ss"], wide["status"], wide["rho_ss"]) == ("inf", "error", "")
    assert jax.config.jax_enable_x64


def test_float64_needs_no_global_flag(sweep, rows, out):
    with jax.enable_x64(False):
        sweep()
        assert not jax.config.jax_enable_x64
    assert float(rows(out)[0]["rho_ss"]) == pytest.approx(oracles.rho(RING, oracles.margin(RING) / 2), rel=1e-12)


def test_batches_fit_the_budget_and_share_one_shape(sweep, monkeypatch):
    shapes, measure = [], kernel.measure_batch

    def watched(*arguments):
        shapes.append(tuple(leaf.shape for leaf in jax.tree.leaves(arguments)))
        return measure(*arguments)

    monkeypatch.setattr(kernel, "measure_batch", watched)
    networks = {"source": "tree:N", "sizes": range(6, 16)}
    sweep(networks=networks, delays=[0, "10%"], memory_mb=0.3)
    sweep(networks=networks, delays=["20%", 0.01, 0.02], memory_mb=0.3)
    assert (len(shapes), len(set(shapes))) == (6, 1)


def test_one_decomposition_serves_all_and_lowers_for_cuda():
    signals = [(None, None), (np.zeros((2, 1, 6)), None)]
    arguments = jd.stack([nx.cycle_graph(6), nx.path_graph(4)]), signals, np.linspace(0, 1, 32), np.arange(32) > 9
    assert kernel.measure_batch.lower(*arguments).compile().as_text().count('custom_call_target="lapack_dsyevd') == 1
    module = jax.export.export(kernel.measure_batch, platforms=["cuda"])(*arguments).mlir_module()
    assert "cusolver" in module
    assert "callback" not in module


def test_designs_go_in_batches_and_give_the_table_of_one_at_a_time(sweep, rows, out, tmp_path):
    config = {"networks": {"source": "ba:N,2", "sizes": [6, 9]}, "delays": ["50%", "150%"]}
    config["methods"] = {"verb": "grow", "method": "greedy", "k": 1}
    assert (sweep(**config).tasks, sweep(tmp_path / "alone", **config, batch_size=1).tasks) == (1, 4)
    for together, alone in zip(rows(out), rows(tmp_path / "alone"), strict=True):
        assert float(together.pop("rho_ss")) == pytest.approx(float(alone.pop("rho_ss")), rel=1e-12)
        assert all(together[key] == alone[key] for key in ("network", "delay", "status", "changes", "file", "note"))
        assert (
            not alone["file"] or (out / alone["file"]).read_bytes() == (tmp_path / "alone" / alone["file"]).read_bytes()
        )


def test_the_last_batch_of_designs_compiles_nothing(sweep, tmp_path, caplog):
    config = {"methods": {"verb": "grow", "method": "greedy", "k": 1}, "batch_size": 4}
    sweep(tmp_path / "full", networks={"source": "tree:6", "seeds": 4}, **config)
    with jax.log_compiles():
        assert sweep(networks={"source": "tree:9", "seeds": 6}, **config).tasks == 2
    assert "Compiling" not in caplog.text


def test_noise_comes_from_a_file_a_number_or_a_table(sweep, rows, out, tmp_path):
    levels = np.arange(1.0, 7)
    path = tmp_path / "noise.csv"
    path.write_text("".join(f"{node},{levels[node]}\n" for node in range(6)[::-1]))
    by_name = {str(node): levels[node] for node in range(6)[::-1]}
    sweep(networks=["ring:6", "ring:7"], delays=0.1, noise=[path, 0.5, by_name])
    table, expected = rows(out), oracles.frequency_integral(RING, 0.1, np.eye(6) - 1 / 6, np.diag(levels))
    assert [float(row["rho_ss"]) for row in table[:3]] == pytest.approx(
        [expected, oracles.rho(RING, 0.1) / 4, expected]
    )
    assert [row["status"] for row in table[3:]] == ["error", "ok", "error"]
    assert float(table[4]["rho_ss"]) == pytest.approx(oracles.rho(oracles.dense(nx.cycle_graph(7)), 0.1) / 4)


def test_latencies_directions_and_agents_are_honoured(sweep, rows, out, tmp_path):
    (tmp_path / "ring.csv").write_text("source,target,lag\n" + "".join(f"{i},{(i + 1) % 6},50\n" for i in range(6)))
    sweep(networks={"source": tmp_path / "ring.csv", "latency": "lag:ms"}, delays=[0.1, "100%"])
    late, at_margin = rows(out)
    assert float(late["rho_ss"]) == pytest.approx(oracles.rho(RING, 0.15), rel=1e-6)
    assert (float(late["delay_margin"]), at_margin["status"]) == (pytest.approx(np.pi / 8 - 0.05), "unstable")

    methods = ["analyze", {"verb": "grow", "k": 1, "method": "greedy", "latency": "10ms"}]
    arcs = {"source": tmp_path / "ring.csv", "latency": "lag:ms", "directed": True}
    sweep(networks=arcs, delays=0.01, methods=methods, own_latency=False, agent=[0.1, 1])
    for row, network in zip(
        rows(out), [jd.read_network(**arcs), jd.read_network(out / rows(out)[1]["file"])], strict=True
    ):
        system = jd.System.from_network(network, own_latency=False, agent=jd.Agent.second_order(0.1, 1))
        assert (network.directed, float(row["rho_ss"])) == (True, pytest.approx(float(jd.rho_ss(system, 0.01))))
    assert network.latency.tolist().count(0.01) == 1


def test_a_share_of_no_margin_is_an_error(sweep, rows, out):
    sweep(delays=["50%", 0.01], agent=[1, 0])
    assert [row["status"] for row in rows(out)] == ["error", "unstable"]
    assert "the delay margin is 0" in rows(out)[0]["note"]


def test_candidates_and_prices_come_from_files_and_are_known_by_content(sweep, rows, out, tmp_path):
    links = tmp_path / "links.csv"
    links.write_text("source,target,weight\n0,3,0.5\n0,2,0.25\n")
    method = {"verb": "grow", "method": "greedy", "candidates": links, "costs": tmp_path / "prices.csv", "budget": 4}
    for price, new, link in ((3, 1, (0, 3, 0.5)), (3, 0, (0, 3, 0.5)), (5, 1, (0, 2, 0.25))):
        method["costs"].write_text(f"source,target,price\n0,2,3\n3,0,{price}\n")
        assert sweep(methods=method | {"headroom": "10%"}).new == new
        (row,) = rows(out)
        final, tau = oracles.with_link(RING, *link), float(row["tau"])
        found = [float(row[key]) for key in ("rho_ss", "room", "cost", "budget", "headroom")]
        assert found == pytest.approx([oracles.rho(final, tau), oracles.margin(final) / tau - 1, 3, 4, 0.1])


def test_one_delay_is_drawn_against_the_setting_that_varies(sweep, rows, out, monkeypatch):
    drawn = []
    monkeypatch.setattr(saving, "save_figure", lambda figure, _: drawn.extend(figure.axes[0].lines))
    sweep(methods=["analyze", {"verb": "grow", "method": "greedy", "k": [1, 0]}], figure="png")
    given, one, none = (float(row["rho_ss"]) for row in rows(out))
    assert [line.get_xydata().tolist() for line in drawn] == [[[0, given], [1, given]], [[0, none], [1, one]]]


def test_a_sweep_gives_its_rows_to_pandas_and_to_a_notebook(sweep):
    result = sweep(
        networks={"source": "tree:6", "seeds": [2**70]}, outputs={"name": "=<b>", "observe": 0}, delays=[0, 9]
    )
    table = result.to_pandas()
    assert (table.seed[0], table.output[0], table.rho_ss[1], table.nodes.sum()) == (2**70, "=<b>", np.inf, 12)
    assert "=&lt;b&gt;" in result._repr_html_()


def test_names_stay_text_and_files_stay_inside(cli, rows, out, tmp_path):
    names = ["=1+1.edges", "a/ring.edges", "b/ring.edges", "b/$\\x$ ..,.edges"]
    for weight, name in enumerate(names, 1):
        (tmp_path / "study" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "study" / name).write_text("".join(f"{i} {(i + 1) % 6} {weight}\n" for i in range(6)))
    config = tmp_path / "study" / "study.toml"
    config.write_text(
        'networks = ["*.edges", "../study/*/*.edges"]\ndelays = 0.01\nmethods = "rescale"\n'
        'outputs = { name = "@cmd", observe = [0] }\nfigure = "svg"'
    )
    assert cli("sweep", config, "-o", out)[0] == 0
    table = rows(out)
    assert (table[0]["network"], table[0]["output"]) == ("'=1+1.edges", "'@cmd")
    assert {out / row["file"] for row in table} == set((out / "designs").iterdir())
    assert len({row["file"] for row in table}) == 4


def test_the_quick_config(cli, rows, out):
    config = Path(__file__).parents[2] / "configs" / "quick.toml"
    code, printed, _ = cli("sweep", config, "-o", out, "--json", "--set", 'delays=["80%"]')
    assert (code, json.loads(printed)["cases"]) == (0, 6)
    assert float(rows(out)[0]["rho_ss"]) == pytest.approx(8.47141249)
    assert (out / "figure.png").read_bytes().startswith(b"\x89PNG")
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["complete"], manifest["precision"]) == (2, True, "float64")
    assert (manifest["versions"]["jax"], manifest["device"]) == (jax.__version__, jax.devices()[0].device_kind)
    assert jd.run_sweep(manifest["config"], out, dry_run=True).new == 0


def test_only_flags_that_are_given_override_the_config(cli, out, tmp_path):
    config = tmp_path / "study.toml"
    config.write_text('networks = "ring:6"\ndelays = 0\nprecision = "float32"')
    for flags, precision in (([], "float32"), (["--precision", "float64"], "float64")):
        code, printed, _ = cli("sweep", config, "-o", out, "--set", "figure=none", *flags)
        assert (code, printed.partition(",")[0]) == (0, "1 case: 1 run in 1 task")
        assert json.loads((out / "manifest.json").read_text())["precision"] == precision


def test_a_family_is_one_line_that_ends_where_any_member_is_unstable():
    curve = FamilyCurve()
    for rho_ss in ([1, 2, 3], [3, 6, np.inf], [np.nan] * 3):
        curve.add(np.array([0.2, 0.1, 0.3]), np.array(rho_ss), np.ones(3))
    _, tau, _, *spread = curve.summary()
    band = Band("trees", "as given", 2, tau, *spread)
    (line,) = sweep_figure([band], "delay").axes[0].lines
    np.testing.assert_allclose(line.get_xydata(), [[0.1, 4], [0.2, 2], [0.3, np.nan]])


def test_only_methods_with_leaders_take_a_network_in_parts(sweep, rows, out, tmp_path):
    (tmp_path / "parts.txt").write_text("a b\nc d\n")
    sweep(networks=str(tmp_path / "parts.txt"), delays=0, leaders=[[], ["a", "c"]])
    without, led = rows(out)
    assert (without["status"], "not connected" in without["note"]) == ("error", True)
    assert (float(led["rho_ss"]), led["leaders"]) == (pytest.approx(1), "a; c")


def test_with_a_period_the_whole_margin_is_stable(sweep, rows, out):
    sweep(delays=[0, "100%"], period=["100ms"])
    at_once, at_margin = rows(out)
    modes = np.array([1, 1, 3, 3, 4])
    assert float(at_once["rho_ss"]) == pytest.approx(np.sum(1 / (modes * (2 - 0.1 * modes))))
    assert (at_margin["status"], float(at_margin["tau"]), at_margin["period"]) == ("ok", pytest.approx(0.3), "0.1")


def test_each_estimate_has_its_own_standard_error(sweep, rows, out, monkeypatch):
    """A stand-in for the probes, which take long to compile."""
    estimator = SimpleNamespace(
        dtype=np.dtype(float),
        find_margin=lambda: Answer(2.0),
        evaluate=lambda tau: Answer(5 + tau, "an estimate"),
        effort=lambda tau: Answer(7 + tau, "an estimate"),
        assess=lambda delay: Assessment(delay.amount, 2.0, 5 + delay.amount, "an estimate", 0.1 + delay.amount),
    )
    monkeypatch.setattr("jaxdelay.sweep.tasks.evaluator_of", lambda _: estimator)
    sweep(delays=[0, "50%"], evaluator="estimate")
    cells = [(row["rho_ss"], row["standard_error"], row["note"]) for row in rows(out)]
    assert cells == [("5.0", "0.1", "an estimate"), ("6.0", "1.1", "an estimate")]


def test_running_out_of_memory_is_a_row(sweep, rows, out, monkeypatch):
    def fail(*_):
        raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory\nallocating 3 GB")

    monkeypatch.setattr("jaxdelay.sweep.kernel.measure_on", fail)
    assert sweep().statuses == {"error": 1}
    assert rows(out)[0]["note"].startswith("out of memory; ")


def test_an_infinite_budget_is_a_level_line_beside_the_others(sweep, rows, out):
    config = {"methods": {"verb": "reweight", "budget": [3, 6, math.inf]}, "figure": "png"}
    sweep(**config)
    values = [float(row["rho_ss"]) for row in rows(out)]
    assert values[0] > values[1] > values[2] == pytest.approx(jd.rescale(jd.read_network("ring:6"), "50%").after)
    recorded = json.loads((out / "manifest.json").read_text())["config"]
    assert sweep(**recorded).tasks == 0
